"""numba types for SIMD vectors of eight floats and for masks of eight booleans, with operators.

Arithmetic and ``abs`` work lane by lane, and a number stands for itself in every lane. ``<`` and
``>`` give a mask, and masks combine by ``&``, ``|`` and ``~``. ``intrinsics`` has the functions.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

# The number of lanes. Eight floats fill one 64-byte cache line.
WIDTH = 8
# LLVM's types of a SIMD vector and of a mask.
LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LLVM_MASK = ir.VectorType(ir.IntType(1), WIDTH)


class _SimdVectorType(types.Type):
    """The numba type of ``WIDTH`` floats."""


class _MaskType(types.Type):
    """The numba type of ``WIDTH`` booleans."""


SIMD_VECTOR = _SimdVectorType("SimdVector")
MASK = _MaskType("Mask")


@register_model(_SimdVectorType)
@register_model(_MaskType)
class _Model(models.PrimitiveModel):
    """Tells numba to hold a SIMD vector or a mask as a single LLVM vector value."""

    def __init__(self, manager: Any, value_type: Any) -> None:
        """Pair the numba type ``value_type`` with its LLVM type."""
        llvm_type = LLVM_VECTOR if value_type == SIMD_VECTOR else _LLVM_MASK
        super().__init__(manager, value_type, llvm_type)


def as_simd(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    """Emit the broadcast of a number to a SIMD vector. A SIMD vector is returned as it is."""
    if value_type == SIMD_VECTOR:
        return value
    number = context.cast(builder, value, value_type, types.float64)
    index_type = ir.IntType(32)
    first = builder.insert_element(ir.Constant(LLVM_VECTOR, ir.Undefined), number, index_type(0))
    zero_indices = ir.Constant(ir.VectorType(index_type, WIDTH), None)
    return builder.shuffle_vector(first, first, zero_indices)


def _define(function: Any, operand_type: Any, result_type: Any, emit: Callable[..., Any]) -> None:
    """Teach numba the operator ``function`` for SIMD vectors or for masks.

    ``emit(builder, *operands)`` emits the operator's LLVM instruction. One operand of a binary
    operator on SIMD vectors may be a number, which is first broadcast.
    """
    is_unary = function in (operator.neg, operator.invert, abs)

    def type_unary(operand: Any) -> Any:
        """Return the result's type, or None if the operator does not apply to this operand."""
        return result_type if operand == operand_type else None

    def type_binary(left: Any, right: Any) -> Any:
        """Return the result's type, or None if the operator does not apply to these operands."""
        return result_type if operand_type in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        """Emit the operator, after broadcasting any operand that is a number."""
        if operand_type == SIMD_VECTOR:
            pairs = zip(operands, signature.args, strict=True)
            operands = [as_simd(context, builder, *pair) for pair in pairs]
        return emit(builder, *operands)

    type_class = type(operand_type)
    if is_unary:
        type_callable(function)(lambda _context: type_unary)
        lower_builtin(function, type_class)(lower)
    else:
        type_callable(function)(lambda _context: type_binary)
        lower_builtin(function, type_class, type_class)(lower)
        lower_builtin(function, type_class, types.Number)(lower)
        lower_builtin(function, types.Number, type_class)(lower)


def _emit_abs(builder: Any, value: Any) -> Any:
    """Emit the absolute value of each lane of a SIMD vector."""
    is_negative = builder.fcmp_ordered("<", value, LLVM_VECTOR(None))
    return builder.select(is_negative, builder.fneg(value), value)


def _emit_less(builder: Any, left: Any, right: Any) -> Any:
    """Emit the mask ``left < right`` of two SIMD vectors, which is false where either is NaN."""
    return builder.fcmp_ordered("<", left, right)


def _emit_greater(builder: Any, left: Any, right: Any) -> Any:
    """Emit the mask ``left > right`` of two SIMD vectors, which is false where either is NaN."""
    return builder.fcmp_ordered(">", left, right)


def _define_all() -> None:
    """Teach numba every operator that SIMD vectors and masks support."""
    _define(operator.add, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fadd)
    _define(operator.iadd, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fadd)
    _define(operator.sub, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fsub)
    _define(operator.isub, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fsub)
    _define(operator.mul, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fmul)
    _define(operator.imul, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fmul)
    _define(operator.truediv, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fdiv)
    _define(operator.neg, SIMD_VECTOR, SIMD_VECTOR, ir.IRBuilder.fneg)
    _define(abs, SIMD_VECTOR, SIMD_VECTOR, _emit_abs)
    _define(operator.lt, SIMD_VECTOR, MASK, _emit_less)
    _define(operator.gt, SIMD_VECTOR, MASK, _emit_greater)
    _define(operator.and_, MASK, MASK, ir.IRBuilder.and_)
    _define(operator.or_, MASK, MASK, ir.IRBuilder.or_)
    _define(operator.invert, MASK, MASK, ir.IRBuilder.not_)


_define_all()
