"""Between a scale matrix as users read it, and as ``coordinates`` holds it.

Correlations and slopes both lie in the order of ``np.tril_indices``. A diagonal matrix has none.
"""

import math
from typing import Any

import numpy as np

from skbayesmix._model.families.student.patterns import Patterns
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.jit import allocating, compiled, kernel
from skbayesmix._numerics.linear import dot, factorise, fill, solve_lower, solve_transposed
from skbayesmix._typing import Array, IntVector, Matrix, Vector

_WORK_PER_CALL = 100_000_000  # multiplications, so that Ctrl-C is heard between calls


@compiled
def _unpack(pairs: Array, matrix: Array) -> None:
    """Write a lower triangle with ones on its diagonal."""
    for i in range(len(matrix)):
        fill(matrix[i], 0.0)
        matrix[i, i] = 1.0
        for j in range(i):
            matrix[i, j] = pairs[i * (i - 1) // 2 + j]


@compiled
def _write_inverse(factor: Array, result: Array) -> None:
    """Write the inverse of a lower triangle, row by row."""
    for i in range(len(factor)):
        fill(result[i], 0.0)
        result[i, i] = 1.0
        solve_transposed(factor, result[i][: i + 1])


@kernel
@allocating
def _to_matrices(diagonals: Matrix, pairs: Matrix) -> None:
    size = diagonals.shape[1]
    unit, factor = np.empty((size, size)), np.empty((size, size))
    for s in range(len(pairs)):
        _unpack(pairs[s], unit)
        _write_inverse(unit, factor)
        for i in range(size):
            for j in range(i + 1):
                factor[i, j] *= diagonals[s, j]
        for i in range(size):
            diagonals[s, i] = math.sqrt(dot(factor[i], factor[i]))
            for j in range(i):
                product = dot(factor[i], factor[j]) / diagonals[s, i]
                pairs[s, i * (i - 1) // 2 + j] = product / diagonals[s, j]


@kernel
@allocating
def _from_matrices(diagonals: Matrix, pairs: Matrix) -> None:
    size = diagonals.shape[1]
    factor, root = np.empty((size, size)), np.empty((size, size))
    for s in range(len(pairs)):
        _unpack(pairs[s], factor)
        factorise(factor)
        _write_inverse(factor, root)
        for i in range(size):
            for j in range(i):
                ratio = diagonals[s, i] / diagonals[s, j]
                pairs[s, i * (i - 1) // 2 + j] = root[i, j] * factor[i, i] * ratio
        for i in range(size):
            diagonals[s, i] *= factor[i, i]


def _converted(function: Any, diagonals: Array, pairs: Array) -> tuple[Array, Array]:
    diagonals, pairs = (np.array(each, dtype=float, order="C") for each in (diagonals, pairs))
    if pairs.size:
        own, others = (each.reshape(-1, each.shape[-1]) for each in (diagonals, pairs))
        for batch in batches(len(own), _WORK_PER_CALL // own.shape[1] ** 3):
            function(own[batch], others[batch])
    return diagonals, pairs


def to_matrices(log_scales: Array, slopes: Array) -> tuple[Array, Array]:
    """Return each column's own scale, and the correlations."""
    return _converted(_to_matrices, np.exp(log_scales), slopes)


def from_matrices(scales: Array, correlations: Array) -> tuple[Array, Array]:
    """Invert ``to_matrices``."""
    conditional, slopes = _converted(_from_matrices, scales, correlations)
    return np.log(conditional), slopes


@kernel
@allocating
def _regress(
    offsets: Matrix,
    pairs: Vector,
    blurs: Vector,
    rows: IntVector,
    starts: IntVector,
    result: Matrix,
) -> None:
    size = blurs.size
    matrix, factor, pulls = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    _unpack(pairs, matrix)
    for pattern in range(starts.size - 1):
        first = offsets[rows[starts[pattern]]]
        for i in range(size):  # a missing column is cut loose from the others
            for j in range(i):
                factor[i, j] = 0.0 if math.isnan(first[i] + first[j]) else matrix[i, j]
            factor[i, i] = 1.0 + blurs[i] ** 2
        factorise(factor)
        for position in range(starts[pattern], starts[pattern + 1]):
            row = rows[position]
            for i in range(size):
                pulls[i] = 0.0 if math.isnan(first[i]) else offsets[row, i]
            solve_lower(factor, pulls)
            solve_transposed(factor, pulls)
            for i in range(size):
                for j in range(size * math.isnan(first[i])):
                    result[row, i] += matrix[max(i, j), min(i, j)] * pulls[j]


def regress_missing(offsets: Array, correlations: Array, blurs: Array, patterns: Patterns) -> Array:
    """Return the mean of each missing standardised offset given its row, and zero elsewhere."""
    result, offsets = np.zeros(offsets.shape), np.array(offsets, order="C")
    _regress(offsets, correlations.copy(), blurs.copy(), patterns.rows, patterns.starts, result)
    return result
