"""Products and solves with small square matrices, full or diagonal, for compiled code.

A matrix of order ``size`` is stored in one of two layouts, where ``width = padded(size)`` and the
padding is zero:

- a full matrix has shape (size, width);
- a diagonal matrix has shape (1, width), and its single row holds the diagonal.

The same code thus serves both, and a diagonal matrix costs only its length. An argument named
``square`` is a matrix in either layout. One named ``factor`` also has zeros above its diagonal. The
matrices of one call all have the same layout.
"""

import math

from skbayesmix._numerics.jit import compiled, hot, inlined
from skbayesmix._numerics.linear import factorise, fill, flat
from skbayesmix._numerics.simd import WIDTH, load, splat, store
from skbayesmix._typing import Array


@inlined
def row_of(square: Array, i: int) -> int:
    """Return the array row that stores matrix row i: 0 for a diagonal matrix, which has one row."""
    return i if len(square) > 1 else 0


@inlined
def first_column_of(square: Array, i: int) -> int:
    """Return the first column of matrix row i that can be nonzero: i if diagonal, and else 0."""
    return 0 if len(square) > 1 else i


@inlined
def diagonal_of(square: Array, i: int) -> float:
    """Return entry (i, i) of a full matrix, or of a diagonal matrix stored as a single row."""
    return square[row_of(square, i), i]


@compiled
def add_to_diagonal(square: Array, size: int, value: float) -> None:
    """Add ``value``, in place, to the ``size`` diagonal entries of a full or diagonal matrix."""
    for i in range(size):
        square[row_of(square, i), i] += value


@hot
def transpose(square: Array, result: Array) -> None:
    """Write the transpose of a matrix to ``result``, another array of the same shape.

    The shape is (size, width) with zero padding, or (1, width) for a diagonal matrix.
    """
    size = len(square)
    fill(flat(result), 0.0)
    if size == 1:
        for j in range(square.shape[1]):
            result[0, j] = square[0, j]
        return
    for i in range(size):
        for j in range(size):
            result[j, i] = square[i, j]


@hot
def multiply(factor: Array, right: Array, result: Array, is_transposed: bool) -> None:
    """Write ``factor @ right``, or ``factor.T @ right`` if ``is_transposed``, to ``result``.

    ``factor`` is lower triangular. All three arrays have shape (size, width), padded to whole SIMD
    vectors, or all have shape (1, width) and hold diagonal matrices.
    """
    size, width = factor.shape
    if size == 1:
        for start in range(0, width, WIDTH):
            store(result, start, load(factor, start) * load(right, start))
        return
    for i in range(size):
        first = i if is_transposed else 0
        stop = size if is_transposed else i + 1
        for start in range(0, width, WIDTH):
            sums = splat(0.0)
            for k in range(first, stop):
                entry = factor[k, i] if is_transposed else factor[i, k]
                sums += entry * load(right, k * width + start)
            store(result, i * width + start, sums)


@hot
def solve(factor: Array, square: Array, is_transposed: bool) -> None:
    """Overwrite ``square`` with ``inv(factor) @ square``, or ``inv(factor.T) @ square``.

    ``factor`` is lower triangular. Both arrays have shape (size, width), padded to whole SIMD
    vectors, or both have shape (1, width) and hold diagonal matrices.
    """
    size, width = factor.shape
    if size == 1:
        for j in range(width):
            square[0, j] = square[0, j] / factor[0, j] if factor[0, j] else 0.0  # padding stays 0
        return
    for step in range(size):
        # Back substitution for the transpose, and forward substitution otherwise.
        i = size - 1 - step if is_transposed else step
        first = i + 1 if is_transposed else 0
        stop = size if is_transposed else i
        scale = 1.0 / factor[i, i]
        for start in range(0, width, WIDTH):
            sums = load(square, i * width + start)
            for k in range(first, stop):
                entry = factor[k, i] if is_transposed else factor[i, k]
                sums -= entry * load(square, k * width + start)
            store(square, i * width + start, scale * sums)


@compiled
def to_factor(square: Array) -> None:
    """Overwrite a positive definite matrix, full or diagonal, with its lower Cholesky factor."""
    if len(square) == 1:
        for j in range(square.shape[1]):
            square[0, j] = math.sqrt(square[0, j])
        return
    factorise(square)
    for i in range(len(square)):
        fill(square[i][i + 1 :], 0.0)


@compiled
def solve_vector(factor: Array, vector: Array) -> None:
    """Overwrite ``vector`` (size,) with ``inv(factor) @ vector``.

    ``factor`` is lower triangular, or is a single row that holds a diagonal matrix.
    """
    for i in range(vector.size):
        row = factor[row_of(factor, i)]
        for j in range(first_column_of(factor, i), i):
            vector[i] -= row[j] * vector[j]
        vector[i] /= row[i]


@compiled
def solve_vector_transposed(factor: Array, vector: Array) -> None:
    """Overwrite ``vector`` (size,) with ``inv(factor.T) @ vector``.

    ``factor`` is lower triangular, or is a single row that holds a diagonal matrix.
    """
    for i in range(vector.size - 1, -1, -1):
        row = factor[row_of(factor, i)]
        vector[i] /= row[i]
        for j in range(first_column_of(factor, i), i):
            vector[j] -= row[j] * vector[i]
