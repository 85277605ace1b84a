"""Small dense linear algebra for compiled code.

These loops compile in a fraction of the time numba's ``np.linalg`` takes, and unlike BLAS they
round the same way whatever the number of threads, which keeps draws identical across backends.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from skbayesmix._numerics.jit import compiled, hot, kernel, reduction
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array, Matrix

_LEAST_PIVOT = 1e-13  # as a share of the diagonal entry; below it, a pivot is rounding error
_MANY_TERMS = 24


@intrinsic
def flat(_context: Any, array: Any) -> Any:
    """View a contiguous array as a vector, where ``ravel`` would have to count references.

    The view does not keep the array alive, so something else must.
    """
    if array.layout != "C":
        return None
    vector = types.Array(array.dtype, 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(vector)(context, builder)
        sizes = {"shape": [whole.nitems], "strides": [whole.itemsize], "itemsize": whole.itemsize}
        context.populate_array(view, data=whole.data, meminfo=None, **sizes)
        return view._getvalue()

    return vector(array), generate


@reduction
def dot(left: Array, right: Array) -> float:
    """Return the inner product of two vectors."""
    result = 0.0
    for i in range(left.size):
        result += left[i] * right[i]
    return result


@reduction
def total(values: Array) -> float:
    """Return the sum of a vector."""
    result = 0.0
    for i in range(values.size):
        result += values[i]
    return result


@hot
def assign(target: Array, source: Array) -> None:
    """Copy a vector to the start of another; slice assignment takes seconds to compile."""
    for i in range(source.size):
        target[i] = source[i]


@hot
def fill(target: Array, value: float) -> None:
    """Set every entry of a vector."""
    for i in range(target.size):
        target[i] = value


@compiled
def are_equal(left: Array, right: Array) -> bool:
    """Tell whether two vectors have the same entries."""
    equal = True
    for i in range(left.size):
        equal &= left[i] == right[i]
    return equal


@hot
def add_scaled(target: Array, factor: float, source: Array) -> None:
    """Add ``factor * source`` to the vector ``target``."""
    for i in range(target.size):
        target[i] += factor * source[i]


@compiled
def log_normalise(logs: Array, size: int) -> None:
    """Shift the top of a matrix's first column so that its exponentials sum to one."""
    peak = -np.inf
    for i in range(size):
        peak = max(peak, logs[i, 0])
    mass = 0.0
    for i in range(size):
        mass += math.exp(logs[i, 0] - peak)
    for i in range(size):
        logs[i, 0] = (logs[i, 0] - peak) - math.log(mass)


@compiled
def _inner(left: Array, right: Array, size: int) -> float:
    """Return the inner product of the first entries, which are often too few to vectorise."""
    if size >= _MANY_TERMS:
        return dot(left[:size], right)
    result = 0.0
    for i in range(size):
        result += left[i] * right[i]
    return result


@compiled
def factorise(matrix: Array) -> None:
    """Overwrite the lower triangle with the Cholesky factor, raising pivots that rounding ate."""
    for row in range(matrix.shape[0]):
        for column in range(row + 1):
            value = matrix[row, column] - _inner(matrix[row], matrix[column], column)
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(
                    max(value, _LEAST_PIVOT * abs(matrix[row, row]) + TINY)
                )


@kernel
def _factorise(matrix: Matrix) -> None:
    factorise(matrix)


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor of a positive semi-definite matrix."""
    factor = np.array(matrix, dtype=float, order="C")
    _factorise(factor)
    return np.tril(factor)


@compiled
def solve_lower(factor: Array, vector: Array) -> None:
    """Multiply ``vector`` in place by the inverse of a lower triangular matrix."""
    for row in range(vector.size):
        vector[row] = (vector[row] - _inner(vector, factor[row], row)) / factor[row, row]


@compiled
def solve_transposed(factor: Array, vector: Array) -> None:
    """Multiply ``vector`` in place by the inverse of a lower triangular matrix's transpose."""
    for row in range(vector.size - 1, -1, -1):
        vector[row] /= factor[row, row]
        for i in range(row):
            vector[i] -= factor[row, i] * vector[row]
