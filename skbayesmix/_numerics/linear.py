"""Small dense linear algebra for compiled code.

These loops compile in a fraction of the time numba's ``np.linalg`` takes, and unlike BLAS they
round the same way whatever the number of threads, which keeps draws identical across backends.
"""

import math

import numpy as np

from skbayesmix._numerics.jit import compiled, hot, kernel, reduction
from skbayesmix._numerics.jit.intrinsics import flat as flat  # callers import it from here
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array, Matrix

# A Cholesky pivot below this fraction of its diagonal entry is only rounding error.
_MIN_RELATIVE_PIVOT = 1e-13
# An inner product of fewer terms than this is summed by a plain loop, not by the vectorised one.
_MIN_VECTORISED_TERMS = 24


@reduction
def dot(left: Array, right: Array) -> float:
    """Return the inner product of the vector ``left`` with the start of the vector ``right``."""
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
    """Copy the vector ``source`` to the start of the vector ``target``.

    This replaces slice assignment, which takes numba seconds to compile.
    """
    for i in range(source.size):
        target[i] = source[i]


@hot
def fill(target: Array, value: float) -> None:
    """Set every entry of the vector ``target`` to ``value``."""
    for i in range(target.size):
        target[i] = value


@compiled
def are_equal(left: Array, right: Array) -> bool:
    """Return whether two vectors of the same length have equal entries."""
    equal = True
    for i in range(left.size):
        equal &= left[i] == right[i]
    return equal


@hot
def add_scaled(target: Array, factor: float, source: Array) -> None:
    """Add ``factor * source[:target.size]`` to the vector ``target``, in place."""
    for i in range(target.size):
        target[i] += factor * source[i]


@compiled
def log_normalise(logs: Array, size: int) -> None:
    """Shift ``logs[:size, 0]`` by a constant, in place, so that its exponentials sum to one."""
    largest = -np.inf
    for i in range(size):
        largest = max(largest, logs[i, 0])
    mass = 0.0
    for i in range(size):
        mass += math.exp(logs[i, 0] - largest)
    for i in range(size):
        logs[i, 0] = (logs[i, 0] - largest) - math.log(mass)


@compiled
def _leading_dot(left: Array, right: Array, size: int) -> float:
    """Return ``left[:size] @ right[:size]``, where ``size`` is often too small to vectorise."""
    if size >= _MIN_VECTORISED_TERMS:
        return dot(left[:size], right)
    result = 0.0
    for i in range(size):
        result += left[i] * right[i]
    return result


@compiled
def factorise(matrix: Array) -> None:
    """Overwrite the lower triangle of a positive semi-definite matrix with its Cholesky factor.

    The entries above the diagonal are neither read nor written. A pivot that is lost to rounding
    is raised to a small positive value, so a singular matrix gives an invertible factor too.
    """
    for row in range(matrix.shape[0]):
        for column in range(row + 1):
            value = matrix[row, column] - _leading_dot(matrix[row], matrix[column], column)
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            else:
                min_pivot = _MIN_RELATIVE_PIVOT * abs(matrix[row, row]) + TINY
                matrix[row, row] = math.sqrt(max(value, min_pivot))


@kernel
def _factorise(matrix: Matrix) -> None:
    """Overwrite a matrix's lower triangle with its Cholesky factor; Python can call this kernel."""
    factorise(matrix)


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor (n, n) of a positive semi-definite matrix (n, n)."""
    factor = np.array(matrix, dtype=float, order="C")
    _factorise(factor)
    return np.tril(factor)


@compiled
def solve_lower(factor: Array, vector: Array) -> None:
    """Overwrite ``vector`` (n,) with the solution x of L x = vector.

    L is the lower triangle of ``factor[:n, :n]``.
    """
    for row in range(vector.size):
        vector[row] = (vector[row] - _leading_dot(vector, factor[row], row)) / factor[row, row]


@compiled
def solve_transposed(factor: Array, vector: Array) -> None:
    """Overwrite ``vector`` (n,) with the solution x of L' x = vector.

    L' is the transpose of the lower triangle of ``factor[:n, :n]``.
    """
    for row in range(vector.size - 1, -1, -1):
        vector[row] /= factor[row, row]
        for i in range(row):
            vector[i] -= factor[row, i] * vector[row]
