"""Eight floats that compiled code treats as one value; ``jit.vectors`` has their operators.

The compiler cannot vectorise a loop over a handful of classes, nor one whose body iterates until it
converges. Loads and stores do not check bounds: size arrays with ``padded``.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skbayesmix._numerics.jit import compiled, inlined
from skbayesmix._numerics.jit.vectors import LANES, MASK, VECTOR, WIDTH, as_simd, square_root
from skbayesmix._typing import Array

SimdVector: TypeAlias = Any
Mask: TypeAlias = Any


@compiled
def padded(size: int) -> int:
    """Round up to whole lanes."""
    return -(-size // WIDTH) * WIDTH


def aligned_zeros(n_rows: int, width: int) -> Array:
    """Return a matrix that starts on a cache line, so that no lanes straddle two."""
    memory = np.zeros(n_rows * width + WIDTH)
    first = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[first : first + n_rows * width].reshape(n_rows, width)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """Return the address of lanes at a flat offset into a contiguous array, and their type."""
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), WIDTH)
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer()), vector


@intrinsic
def load(_context: Any, array: Any, _offset: Any) -> Any:
    """Read lanes at a flat offset into a contiguous array of float64 or int32."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = _pointer(context, builder, signature, args)
        values = builder.load(pointer, align=4)
        return values if vector == VECTOR else builder.sitofp(values, VECTOR)

    return LANES(array, types.int64), generate


@intrinsic
def store(_context: Any, array: Any, _offset: Any, _lanes: Any) -> Any:
    """Write lanes at a flat offset into a contiguous array of float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args)[0], align=8)

    return types.void(array, types.int64, LANES), generate


@intrinsic
def pick(_context: Any, array: Any, places: Any) -> Any:
    """Read each lane of a vector of float64 from its own place."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, index = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args, args, strict=True)
        )
        lanes = ir.Constant(VECTOR, ir.Undefined)
        for i in map(ir.IntType(32), range(WIDTH)):
            entry = builder.gep(values, [builder.load(builder.gep(index, [i]))])
            lanes = builder.insert_element(lanes, builder.load(entry), i)
        return lanes

    return LANES(array, places), generate


@intrinsic
def splat(_context: Any, _value: Any) -> Any:
    """Repeat a number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return as_simd(context, builder, args[0], signature.args[0])

    return LANES(types.float64), generate


@intrinsic
def where(_context: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """Choose without a branch: between lanes or numbers by a mask, or numbers by a boolean."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        options = args[1:]
        if condition == MASK:
            options = [as_simd(context, builder, args[i], signature.args[i]) for i in (1, 2)]
        return builder.select(args[0], *options)

    if condition == MASK:
        return LANES(MASK, chosen, other), generate
    return types.float64(types.boolean, types.float64, types.float64), generate


@intrinsic
def any_of(_context: Any, _mask: Any) -> Any:
    """Tell whether a mask holds in any lane."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(MASK), generate


@intrinsic
def lane(_context: Any, _lanes: Any, _index: Any) -> Any:
    """Return the number in one lane."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(LANES, types.int64), generate


@intrinsic
def sum_of(_context: Any, _lanes: Any) -> Any:
    """Return the sum over the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(WIDTH)]
        while len(terms) > 1:
            terms = list(map(builder.fadd, terms[::2], terms[1::2]))
        return terms[0]

    return types.float64(LANES), generate


@intrinsic
def root(_context: Any, _lanes: Any) -> Any:
    """Return the square root in each lane."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return square_root(builder, args[0])

    return LANES(LANES), generate


@inlined
def larger(left: SimdVector, right: SimdVector) -> SimdVector:
    """Return the larger in each lane, or the second if either is NaN."""
    return where(left > right, left, right)


@inlined
def smaller(left: SimdVector, right: SimdVector) -> SimdVector:
    """Return the smaller in each lane, or the second if either is NaN."""
    return where(left < right, left, right)


@inlined
def increase(array: Array, offset: int, lanes: SimdVector) -> None:
    """Add to the lanes at a flat offset."""
    store(array, offset, load(array, offset) + lanes)
