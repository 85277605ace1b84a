"""The parameters of a Student block, and the rows that it describes.

The inverse of the scale matrix is A'A for a lower triangular *root* A. Row i of A (x - mean) is the
error of regressing column i on those before it, in units of its scale. A block's ``theta`` holds:

- the means;
- the log of each of those scales, less a shift that makes them orthogonal to the degrees of freedom
  in the Fisher information;
- if the matrix is full, the *slopes*: each row of A over its diagonal entry;
- and the log of the degrees of freedom less one, so that a mean always exists.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import Struct, allocating, compiled, inlined
from skbayesmix._numerics.linear import fill, flat
from skbayesmix._numerics.simd import padded
from skbayesmix._numerics.squares import first_of, row_of, solve, transpose
from skbayesmix._typing import Array, IntVector, Matrix, Vector

MOST_FREEDOM = 1e6  # approached smoothly; beyond it, log gamma functions would cancel badly


class StudentData(Struct):
    """Rows and prior. The rows are sorted by their *pattern*: the columns that they lack."""

    size: int  # the number of columns
    height: int  # of a square: the same, or one if the matrix is diagonal
    values: Matrix  # (size, n_rows + WIDTH), with zero where one is missing
    rows: IntVector  # where each came from
    density_caps: Vector  # (n_rows + WIDTH,): see ``Family.compile``
    starts: IntVector  # (n_patterns + 1,): of each pattern's rows
    gaps: IntVector  # the missing columns of all patterns, end to end
    gap_starts: IntVector  # (n_patterns + 1,)
    most_gaps: int
    blurs: Vector  # (size,): the sd of the error of recording
    are_rounded: Vector  # (size,): one or zero
    heaps: Vector  # (size,): the commonest value
    has_intervals: bool
    series_limit: float  # see ``cells``
    strength: float  # see ``prior``
    common_strength: float


@allocating
def new_squares(data: StudentData, count: int) -> Array:
    """Return some squares of zeros."""
    squares = np.empty((count, data.height, padded(data.size)))
    fill(flat(squares), 0.0)
    return squares


@inlined
def slope_place(size: int, i: int, j: int) -> int:
    """Return the place in ``theta`` of column i's slope on an earlier column j."""
    return 2 * size + i * (i - 1) // 2 + j


@compiled
def freedom_of(coordinate: float) -> tuple[float, float]:
    """Return the degrees of freedom, and their derivative by the coordinate."""
    excess = 1.0 / (math.exp(-coordinate) + 1.0 / MOST_FREEDOM)
    return 1.0 + excess, excess * (1.0 - excess / MOST_FREEDOM)


@compiled
def shift_of(freedom: float, size: int) -> float:
    """Return a log scale less its coordinate."""
    return -math.log1p(size / freedom) / size


@compiled
def write_root(data: StudentData, blocks: Blocks, k: int, shift: float, root: Array) -> None:
    """Write the root of component k, whose log scales are their coordinates plus ``shift``."""
    size, theta = data.size, blocks.theta
    for i in range(size):
        row, inverse = root[row_of(root, i)], math.exp(-theta[k, 0, size + i] - shift)
        row[i] = inverse
        for j in range(first_of(root, i), i):
            row[j] = inverse * theta[k, 0, slope_place(size, i, j)]


@compiled
def read_root(data: StudentData, blocks: Blocks, k: int, root: Array) -> None:
    """Invert ``write_root``, without a shift."""
    size, theta = data.size, blocks.theta
    for i in range(size):
        row = root[row_of(root, i)]
        theta[k, 0, size + i] = -math.log(row[i])
        for j in range(first_of(root, i), i):
            theta[k, 0, slope_place(size, i, j)] = row[j] / row[i]


@compiled
def write_gradient(
    size: int, root: Array, slopes: Array, workspace: Array, gradient: Array
) -> None:
    """Write the gradient by the log scales and the slopes, given that by E in (I + E) A at zero."""
    transpose(slopes, workspace)
    solve(root, workspace, False)
    for i in range(size):
        own = row_of(root, i)
        gradient[size + i] = -slopes[own, i]
        for j in range(first_of(root, i), i):
            gradient[slope_place(size, i, j)] = root[own, i] * workspace[j, i]
