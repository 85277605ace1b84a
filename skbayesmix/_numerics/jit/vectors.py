"""The type of eight floats that compiled code treats as one value, with its operators.

Arithmetic and ``abs`` work lane by lane, and a number stands for itself in every lane. A comparison
gives a mask, and masks combine by ``&``, ``|`` and ``~``. ``lanes`` has the functions.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _SimdVectorType(types.Type):
    pass


class _MaskType(types.Type):
    pass


LANES, MASK = _SimdVectorType("Lanes"), _MaskType("Mask")


@register_model(_SimdVectorType)
@register_model(_MaskType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        machine_type = VECTOR if kind == LANES else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, machine_type)


def as_simd(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Generate lanes from lanes or from a number."""
    if kind == LANES:
        return value
    number, index = context.cast(builder, value, kind, types.float64), ir.IntType(32)
    first = builder.insert_element(ir.Constant(VECTOR, ir.Undefined), number, index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, WIDTH), None))


def _define(function: Any, kind: Any, result: Any, generate: Callable[..., Any]) -> None:
    """Give an operator a meaning for one or two operands of a kind."""
    is_unary = function in (operator.neg, operator.invert, abs)

    def typer(_context: Any) -> Any:
        def unary(operand: Any) -> Any:
            return result if operand == kind else None

        def binary(left: Any, right: Any) -> Any:
            return result if kind in (left, right) else None

        return unary if is_unary else binary

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        if kind == LANES:
            pairs = zip(operands, signature.args, strict=True)
            operands = [as_simd(context, builder, *pair) for pair in pairs]
        return generate(builder, *operands)

    type_callable(function)(typer)
    own = type(kind)
    for pattern in [(own,)] if is_unary else [(own, own), (own, types.Number), (types.Number, own)]:
        lower_builtin(function, *pattern)(lower)


def _absolute(builder: Any, value: Any) -> Any:
    return builder.select(
        builder.fcmp_ordered("<", value, VECTOR(None)), builder.fneg(value), value
    )


def square_root(builder: Any, value: Any) -> Any:
    """Generate the root of lanes."""
    name = f"llvm.sqrt.v{WIDTH}f64"
    function = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(VECTOR, [VECTOR]), name
    )
    return builder.call(function, [value])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


def _define_all() -> None:
    for name, instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul")):
        for prefix in ("", "i"):
            _define(
                getattr(operator, prefix + name), LANES, LANES, getattr(ir.IRBuilder, instruction)
            )
    _define(operator.truediv, LANES, LANES, ir.IRBuilder.fdiv)
    _define(operator.neg, LANES, LANES, ir.IRBuilder.fneg)
    _define(abs, LANES, LANES, _absolute)
    _define(operator.lt, LANES, MASK, _comparison("<"))
    _define(operator.gt, LANES, MASK, _comparison(">"))
    _define(operator.and_, MASK, MASK, ir.IRBuilder.and_)
    _define(operator.or_, MASK, MASK, ir.IRBuilder.or_)
    _define(operator.invert, MASK, MASK, ir.IRBuilder.not_)


_define_all()
