"""Conversions of scale matrices between the form that users read and the form in ``theta``.

Users read each column's marginal scale, and the correlations. ``theta`` holds conditional scales
and slopes: see ``coordinates.py``. Correlations and slopes are both *pairs*: the entries below a
diagonal, in the order of ``np.tril_indices``. A diagonal matrix has no pairs.
"""

import math
from typing import Any

import numpy as np

from skbayesmix._model.families.student.patterns import Patterns
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.jit import allocating, compiled, kernel
from skbayesmix._numerics.linear import dot, factorise, fill, solve_lower, solve_transposed
from skbayesmix._typing import Array, IntVector, Matrix, Vector

# The multiplications in one compiled call. Ctrl-C is heard only between calls.
_WORK_PER_CALL = 100_000_000


@compiled
def _write_unit_triangle(pairs: Array, matrix: Array) -> None:
    """Overwrite ``matrix`` (d, d) with ones on the diagonal, ``pairs`` below it and zeros above.

    ``pairs`` (d (d - 1) / 2,) lists the entries row by row.
    """
    for i in range(len(matrix)):
        fill(matrix[i], 0.0)
        matrix[i, i] = 1.0
        for j in range(i):
            matrix[i, j] = pairs[i * (i - 1) // 2 + j]


@compiled
def _write_inverse(factor: Array, result: Array) -> None:
    """Write the inverse of the lower triangular ``factor`` (d, d) to ``result`` (d, d)."""
    for i in range(len(factor)):
        fill(result[i], 0.0)
        result[i, i] = 1.0
        solve_transposed(factor, result[i][: i + 1])


@kernel
@allocating
def _to_matrices(diagonals: Matrix, pairs: Matrix) -> None:
    """Convert conditional scales and slopes, in place, to marginal scales and correlations.

    ``diagonals`` (n_matrices, d) holds the scales, and ``pairs`` (n_matrices, d (d - 1) / 2) the
    slopes. The scale matrix is F F', where the factor F is the inverse of the unit triangle of
    slopes, with its columns multiplied by the conditional scales.
    """
    size = diagonals.shape[1]
    unit = np.empty((size, size))
    factor = np.empty((size, size))
    for s in range(len(pairs)):
        _write_unit_triangle(pairs[s], unit)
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
    """Convert marginal scales and correlations, in place, to conditional scales and slopes.

    ``diagonals`` (n_matrices, d) holds the scales, and ``pairs`` (n_matrices, d (d - 1) / 2) the
    correlations. The slopes come from the inverse of the correlations' Cholesky factor.
    """
    size = diagonals.shape[1]
    factor = np.empty((size, size))
    root = np.empty((size, size))
    for s in range(len(pairs)):
        _write_unit_triangle(pairs[s], factor)
        factorise(factor)
        _write_inverse(factor, root)
        for i in range(size):
            for j in range(i):
                ratio = diagonals[s, i] / diagonals[s, j]
                pairs[s, i * (i - 1) // 2 + j] = root[i, j] * factor[i, i] * ratio
        for i in range(size):
            diagonals[s, i] *= factor[i, i]


def _convert_in_batches(function: Any, diagonals: Array, pairs: Array) -> tuple[Array, Array]:
    """Return copies of ``diagonals`` (..., d) and ``pairs`` (..., n_pairs) after a conversion.

    ``function`` is a kernel that converts a batch of matrices in place. Diagonal matrices, which
    have no pairs, need no conversion.
    """
    diagonals = np.array(diagonals, dtype=float, order="C")
    pairs = np.array(pairs, dtype=float, order="C")
    if pairs.size:
        n_features = diagonals.shape[-1]
        flat_diagonals = diagonals.reshape(-1, n_features)
        flat_pairs = pairs.reshape(-1, pairs.shape[-1])
        for batch in batches(len(flat_diagonals), _WORK_PER_CALL // n_features**3):
            function(flat_diagonals[batch], flat_pairs[batch])
    return diagonals, pairs


def to_matrices(log_scales: Array, slopes: Array) -> tuple[Array, Array]:
    """Return marginal scales (..., d) and correlations (..., n_pairs) of scale matrices.

    The arguments are the log conditional scales and the regression slopes, of the same shapes.
    """
    return _convert_in_batches(_to_matrices, np.exp(log_scales), slopes)


def from_matrices(scales: Array, correlations: Array) -> tuple[Array, Array]:
    """Return log conditional scales (..., d) and slopes (..., n_pairs) of scale matrices.

    The arguments are the marginal scales and the correlations, of the same shapes.
    """
    conditional, slopes = _convert_in_batches(_from_matrices, scales, correlations)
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
    """Add to ``result`` the regression of each missing value on the observed values of its row.

    ``offsets`` and ``result`` (n_rows, d) are in standardised units, and NaN marks a missing
    offset. ``pairs`` holds the correlations below the diagonal, and ``blurs`` (d,) the standardised
    sds of the rounding errors. The rows ``rows[starts[p]:starts[p + 1]]`` all lack the same
    columns, and so share one Cholesky factor.
    """
    n_features = blurs.size
    correlations = np.empty((n_features, n_features))
    factor = np.empty((n_features, n_features))
    solved = np.empty(n_features)
    _write_unit_triangle(pairs, correlations)
    for pattern in range(starts.size - 1):
        example = offsets[rows[starts[pattern]]]
        for i in range(n_features):  # a missing column is made independent of the others
            for j in range(i):
                factor[i, j] = 0.0 if math.isnan(example[i] + example[j]) else correlations[i, j]
            factor[i, i] = 1.0 + blurs[i] ** 2
        factorise(factor)
        for position in range(starts[pattern], starts[pattern + 1]):
            row = rows[position]
            for i in range(n_features):
                solved[i] = 0.0 if math.isnan(example[i]) else offsets[row, i]
            solve_lower(factor, solved)
            solve_transposed(factor, solved)
            for i in range(n_features):
                if math.isnan(example[i]):
                    for j in range(n_features):
                        result[row, i] += correlations[max(i, j), min(i, j)] * solved[j]


def regress_missing(offsets: Array, correlations: Array, blurs: Array, patterns: Patterns) -> Array:
    """Return the conditional mean of each missing offset given its row, and zero where observed.

    ``offsets`` (n_rows, d) are (value - mean) / scale, with NaN where missing, and the result has
    their shape. ``correlations`` lists those below the diagonal, ``blurs`` (d,) are the sds of the
    rounding errors over the scales, and ``patterns`` groups the rows by their missing columns.
    """
    offsets = np.array(offsets, order="C")
    result = np.zeros(offsets.shape)
    _regress(offsets, correlations.copy(), blurs.copy(), patterns.rows, patterns.starts, result)
    return result
