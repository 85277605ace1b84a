"""SIMD vectors: ``WIDTH`` (eight) floats, the lanes, that compiled code treats as one value.

They serve loops that the compiler cannot vectorise: a loop over a handful of components, or one
whose body iterates until it converges. Arithmetic and ``abs`` work lane by lane, and a comparison
gives a mask. Loads and stores do not check bounds, so size arrays with ``padded``.

Import everything from this module. The operators are implemented in ``jit.vectors``, and the
primitive functions in ``jit.intrinsics``.
"""

from typing import Any, TypeAlias

import numpy as np

from skbayesmix._numerics.jit import compiled, inlined
from skbayesmix._numerics.jit.intrinsics import (
    any_of,
    lane,
    load,
    pick,
    root,
    splat,
    store,
    sum_of,
    where,
)
from skbayesmix._numerics.jit.vectors import WIDTH
from skbayesmix._typing import Array

__all__ = [
    "WIDTH",
    "Mask",
    "SimdVector",
    "aligned_zeros",
    "any_of",
    "increase",
    "lane",
    "larger",
    "load",
    "padded",
    "pick",
    "root",
    "smaller",
    "splat",
    "store",
    "sum_of",
    "where",
]

# These types exist only in compiled code, so the aliases serve only the reader.
SimdVector: TypeAlias = Any  # WIDTH floats
Mask: TypeAlias = Any  # WIDTH booleans


@compiled
def padded(size: int) -> int:
    """Round ``size`` up to a multiple of the SIMD width."""
    return -(-size // WIDTH) * WIDTH


def aligned_zeros(n_rows: int, width: int) -> Array:
    """Return zeros (n_rows, width) that start on a cache line, so no SIMD load straddles two."""
    memory = np.zeros(n_rows * width + WIDTH)
    first = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[first : first + n_rows * width].reshape(n_rows, width)


@inlined
def larger(left: SimdVector, right: SimdVector) -> SimdVector:
    """Return the lane-wise maximum of two SIMD vectors, or ``right`` where either is NaN."""
    return where(left > right, left, right)


@inlined
def smaller(left: SimdVector, right: SimdVector) -> SimdVector:
    """Return the lane-wise minimum of two SIMD vectors, or ``right`` where either is NaN."""
    return where(left < right, left, right)


@inlined
def increase(array: Array, offset: int, values: SimdVector) -> None:
    """Add a SIMD vector, in place, to the entries of a contiguous array from a flat offset on."""
    store(array, offset, load(array, offset) + values)
