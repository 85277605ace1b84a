"""The parameters of a Student block, and the struct of the rows that it describes.

The inverse of the scale matrix is A'A for a lower triangular *root* A. Entry i of A (x - mean) is
the error of regressing column i on the columns before it, divided by that error's *conditional
scale*. With d columns, a block's ``theta`` holds, in this order:

- the d means;
- the d log conditional scales, less a shift that makes them orthogonal to the degrees of freedom
  in the Fisher information;
- if the matrix is full, the d (d - 1) / 2 *slopes* A[i, j] / A[i, i] for j < i, which are minus the
  regression coefficients;
- and log(degrees of freedom - 1), so that a mean always exists.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import Struct, allocating, compiled, inlined
from skbayesmix._numerics.linear import fill, flat
from skbayesmix._numerics.simd import padded
from skbayesmix._numerics.squares import first_column_of, row_of, solve, transpose
from skbayesmix._typing import Array, IntVector, Matrix, Vector

# The degrees of freedom approach this limit smoothly. Beyond it, differences of log gamma functions
# would lose too many digits.
MAX_DEGREES_OF_FREEDOM = 1e6


class StudentData(Struct):
    """The rows and the prior. Rows are sorted by their *pattern*: the columns that they lack."""

    n_features: int
    height: int  # the rows stored of a matrix: n_features if it is full, and one if it is diagonal
    values: Matrix  # (n_features, n_rows + WIDTH): the sorted rows, with zero for a missing value
    rows: IntVector  # (n_rows,): the original index of each sorted row
    density_caps: Vector  # (n_rows + WIDTH,): upper limits on the sorted rows' log densities
    starts: IntVector  # (n_patterns + 1,): where each pattern starts among the sorted rows
    missing_columns: IntVector  # the missing columns of all patterns, end to end
    missing_starts: IntVector  # (n_patterns + 1,): where each pattern starts in ``missing_columns``
    max_missing: int  # the most columns that one pattern lacks
    blurs: Vector  # (n_features,): the sd of the rounding error, or a tiny one for exact values
    are_rounded: Vector  # (n_features,): one for a rounded column, and zero for an exact one
    heaps: Vector  # (n_features,): each column's commonest value
    has_intervals: bool  # whether any column is rounded
    series_limit: float  # the blur's share of the variance up to which ``intervals.series`` serves
    strength: float  # how many rows the prior of a component's shape is worth
    common_strength: float  # the degrees of freedom of the prior of the common shape


@allocating
def new_squares(data: StudentData, count: int) -> Array:
    """Return ``count`` zero matrices, (count, height, n_features padded to whole SIMD vectors)."""
    squares = np.empty((count, data.height, padded(data.n_features)))
    fill(flat(squares), 0.0)
    return squares


@inlined
def slope_index(size: int, i: int, j: int) -> int:
    """Return the index in ``theta`` of column i's slope on column j < i, among ``size`` columns."""
    return 2 * size + i * (i - 1) // 2 + j


@compiled
def degrees_of_freedom(coordinate: float) -> tuple[float, float]:
    """Return the degrees of freedom for a block's last coordinate, and their derivative by it.

    They are 1 + exp(coordinate), except that they level off at ``MAX_DEGREES_OF_FREEDOM``.
    """
    excess = 1.0 / (math.exp(-coordinate) + 1.0 / MAX_DEGREES_OF_FREEDOM)
    return 1.0 + excess, excess * (1.0 - excess / MAX_DEGREES_OF_FREEDOM)


@compiled
def log_scale_shift(freedom: float, size: int) -> float:
    """Return what to add to a scale coordinate of ``theta`` to get the log conditional scale.

    The shift depends on the degrees of freedom and on the number of columns ``size``. It makes the
    scale coordinates orthogonal to the degrees of freedom in the Fisher information.
    """
    return -math.log1p(size / freedom) / size


@compiled
def write_root(data: StudentData, blocks: Blocks, k: int, shift: float, root: Array) -> None:
    """Write the triangular root A of component k, where A'A is the inverse of the scale matrix.

    The log conditional scales are their coordinates in ``theta`` plus ``shift``. Only the lower
    triangle of the square ``root`` is written.
    """
    n_features = data.n_features
    theta = blocks.theta
    for i in range(n_features):
        row = root[row_of(root, i)]
        inverse_scale = math.exp(-theta[k, 0, n_features + i] - shift)
        row[i] = inverse_scale
        for j in range(first_column_of(root, i), i):
            row[j] = inverse_scale * theta[k, 0, slope_index(n_features, i, j)]


@compiled
def read_root(data: StudentData, blocks: Blocks, k: int, root: Array) -> None:
    """Set component k's log scales and slopes in ``theta`` from a triangular root A.

    A'A is the inverse of the scale matrix. This is the inverse of ``write_root`` with no shift.
    """
    size = data.n_features
    theta = blocks.theta
    for i in range(size):
        row = root[row_of(root, i)]
        theta[k, 0, size + i] = -math.log(row[i])
        for j in range(first_column_of(root, i), i):
            theta[k, 0, slope_index(size, i, j)] = row[j] / row[i]


@compiled
def write_gradient(
    size: int, root: Array, by_change: Array, workspace: Array, gradient: Array
) -> None:
    """Convert a gradient by a relative change of the root A to one by log scales and slopes.

    The square ``by_change`` is the gradient by E at zero, when A changes to (I + E) A. The result
    goes to the entries of ``gradient`` (block_size,) for the log scales and the slopes. ``size`` is
    the number of columns, and the square ``workspace`` is overwritten.
    """
    transpose(by_change, workspace)
    solve(root, workspace, False)
    for i in range(size):
        row = row_of(root, i)
        gradient[size + i] = -by_change[row, i]
        for j in range(first_column_of(root, i), i):
            gradient[slope_index(size, i, j)] = root[row, i] * workspace[j, i]
