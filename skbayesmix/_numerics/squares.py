"""Products and solves with small triangular matrices, for compiled code.

A *square* has its rows padded with zeros to whole lanes. A diagonal one is stored as a single row,
so the same code serves both, and a diagonal costs only its length. A *factor* is a square with
zeros above its diagonal.
"""

import math

from skbayesmix._numerics.jit import compiled, hot, inlined
from skbayesmix._numerics.linear import factorise, fill, flat
from skbayesmix._numerics.simd import WIDTH, load, splat, store
from skbayesmix._typing import Array


@inlined
def row_of(square: Array, i: int) -> int:
    """Return where row i is stored."""
    return i if len(square) > 1 else 0


@inlined
def first_of(square: Array, i: int) -> int:
    """Return the first column of row i that may be other than zero."""
    return 0 if len(square) > 1 else i


@inlined
def diagonal_of(square: Array, i: int) -> float:
    """Return an entry of the diagonal."""
    return square[row_of(square, i), i]


@compiled
def add_to_diagonal(square: Array, size: int, value: float) -> None:
    """Add a multiple of the identity."""
    for i in range(size):
        square[row_of(square, i), i] += value


@hot
def transpose(square: Array, result: Array) -> None:
    """Write the transpose to another square."""
    size = len(square)
    fill(flat(result), 0.0)
    for i in range(size):
        for j in range(size if size > 1 else square.shape[1]):
            result[j if size > 1 else 0, i if size > 1 else j] = square[i, j]


@hot
def multiply(factor: Array, right: Array, result: Array, is_transposed: bool) -> None:
    """Write the product of a factor, or of its transpose, with a square, to another square."""
    size, width = factor.shape
    for i in range(size):
        first, stop = (i, size) if is_transposed else (0, i + 1)
        for start in range(0, width, WIDTH):
            sums = splat(0.0)
            if size == 1:
                sums = load(factor, start) * load(right, start)
            for k in range(first, stop * (size > 1)):
                entry = factor[k, i] if is_transposed else factor[i, k]
                sums += entry * load(right, k * width + start)
            store(result, i * width + start, sums)


@hot
def solve(factor: Array, square: Array, is_transposed: bool) -> None:
    """Multiply a square in place by the inverse of a factor, or of its transpose."""
    size, width = factor.shape
    if size == 1:
        for j in range(width):
            square[0, j] = square[0, j] / factor[0, j] if factor[0, j] else 0.0
        return
    for turn in range(size):
        i = size - 1 - turn if is_transposed else turn
        first, stop = (i + 1, size) if is_transposed else (0, i)
        scale = 1.0 / factor[i, i]
        for start in range(0, width, WIDTH):
            sums = load(square, i * width + start)
            for k in range(first, stop):
                entry = factor[k, i] if is_transposed else factor[i, k]
                sums -= entry * load(square, k * width + start)
            store(square, i * width + start, scale * sums)


@compiled
def to_factor(square: Array) -> None:
    """Overwrite a positive definite square with its Cholesky factor."""
    if len(square) == 1:
        for j in range(square.shape[1]):
            square[0, j] = math.sqrt(square[0, j])
        return
    factorise(square)
    for i in range(len(square)):
        fill(square[i][i + 1 :], 0.0)


@compiled
def solve_vector(factor: Array, vector: Array) -> None:
    """Multiply a vector in place by the inverse of a factor."""
    for i in range(vector.size):
        row = factor[row_of(factor, i)]
        for j in range(first_of(factor, i), i):
            vector[i] -= row[j] * vector[j]
        vector[i] /= row[i]


@compiled
def solve_vector_transposed(factor: Array, vector: Array) -> None:
    """Multiply a vector in place by the inverse of a factor's transpose."""
    for i in range(vector.size - 1, -1, -1):
        row = factor[row_of(factor, i)]
        vector[i] /= row[i]
        for j in range(first_of(factor, i), i):
            vector[j] -= row[j] * vector[i]
