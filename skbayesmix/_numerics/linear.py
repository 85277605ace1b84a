"""Small dense linear algebra for compiled code.

These loops compile in a fraction of the time numba's ``np.linalg`` takes, and unlike BLAS they
round the same way whatever the number of threads, which keeps draws identical across backends.
"""

import math

import numpy as np

from skbayesmix._numerics.jit import borrowing, kernel, reduction
from skbayesmix._typing import Array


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


@borrowing
def assign(target: Array, source: Array) -> None:
    """Copy a vector to the start of another; slice assignment takes seconds to compile."""
    for i in range(source.size):
        target[i] = source[i]


@borrowing
def add_scaled(target: Array, factor: float, source: Array) -> None:
    """Add ``factor * source`` to the vector ``target``."""
    for i in range(target.size):
        target[i] += factor * source[i]


@borrowing
def log_normalise(logs: Array) -> None:
    """Shift ``logs`` in place so that their exponentials sum to one."""
    peak = -np.inf
    for i in range(logs.size):
        peak = max(peak, logs[i])
    mass = 0.0
    for i in range(logs.size):
        mass += math.exp(logs[i] - peak)
    for i in range(logs.size):
        logs[i] = (logs[i] - peak) - math.log(mass)


@borrowing
def factorise(matrix: Array) -> None:
    """Overwrite the lower triangle with the Cholesky factor, raising pivots that rounding ate."""
    for row in range(matrix.shape[0]):
        for column in range(row + 1):
            value = matrix[row, column]
            for i in range(column):
                value -= matrix[row, i] * matrix[column, i]
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(max(value, 1e-13 * abs(matrix[row, row]) + 1e-300))


@kernel
def _factorise(matrix: Array) -> None:
    factorise(matrix)


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor of a positive semi-definite matrix."""
    factor = np.array(matrix, dtype=float, order="C")
    _factorise(factor)
    return np.tril(factor)


@borrowing
def solve_lower(factor: Array, vector: Array) -> None:
    """Multiply ``vector`` in place by the inverse of a lower triangular matrix."""
    for row in range(vector.size):
        value = vector[row]
        for i in range(row):
            value -= factor[row, i] * vector[i]
        vector[row] = value / factor[row, row]


@borrowing
def solve_transposed(factor: Array, vector: Array) -> None:
    """Multiply ``vector`` in place by the inverse of a lower triangular matrix's transpose."""
    for row in range(vector.size - 1, -1, -1):
        vector[row] /= factor[row, row]
        for i in range(row):
            vector[i] -= factor[row, i] * vector[row]
