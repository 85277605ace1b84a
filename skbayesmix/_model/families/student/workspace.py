"""The memory of one call of the Student likelihood, and the terms that many rows share.

Rounding errors add a diagonal matrix V, the *blur*, to the scale matrix: see ``intervals.py``. P is
the inverse of this blurred scale matrix, and r is a row's offset from the mean.

The *excluded* columns M are left out of the blurred density. They are the missing columns, and the
rounded ones whose intervals are wide (see ``wide_intervals.py``). The distribution of the other
columns needs only the inverse of P_MM. So a pattern of missing values costs the cube of the number
of excluded columns, and not of the number of the others.

Rows are processed one SIMD vector at a time, with a row in each of its ``WIDTH`` positions.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.families.student import intervals
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    degrees_of_freedom,
    log_scale_shift,
    new_squares,
    write_root,
)
from skbayesmix._numerics.jit import allocating, compiled, hot
from skbayesmix._numerics.linear import assign, fill, flat
from skbayesmix._numerics.simd import WIDTH, load, padded, store
from skbayesmix._numerics.special import digamma
from skbayesmix._numerics.squares import (
    add_to_diagonal,
    diagonal_of,
    multiply,
    solve,
    to_factor,
    transpose,
)
from skbayesmix._typing import Array

# The matrices in ``Workspace.squares``.
ROOT = 0  # the root A, where A'A is the inverse of the unblurred scale matrix
BLUR_FACTOR = 1  # the Cholesky factor C of I + A V A'
BLURRED_ROOT = 2  # B = C^-1 A, so that P = B'B
PRECISION = 3  # P
BY_PRECISION = 4  # the derivative of the log-likelihood by P
FIRST = 5  # for intermediate results
SECOND = 6  # for intermediate results
_N_SQUARES = 7

# The entries of ``Workspace.vectors``. The first six have a SIMD vector for each column.
OFFSETS = 0  # r
WHITENED = 1  # B r; later reused for intermediate results
BY_P_R = 2  # the weighted derivatives of the rounding intervals' terms by P r
MEAN_SUMS = 3  # a running sum, which -P turns into the gradient by the means
BY_CONDITIONAL_PRECISION = 4  # the running derivative by a column's precision given the others
OFF_HEAP = 5  # the running weight of the rows that differ from the column's commonest value
# The other five have a SIMD vector for each wide column: see ``wide_intervals.py``.
WIDE_Z = 6  # the column's error of prediction, and later its standardised offset z
RESTS = 7  # the column's rest: the degrees of freedom plus the earlier squared distance
BY_Z = 8  # the derivative of the column's own term by z
BY_REST = 9  # the derivative of that term by the rest
BY_SHARE = 10  # the derivative of that term by the log of the blur's share of the variance
_N_VECTORS = 11

# The SIMD vectors in ``Workspace.totals``, which belong to the whole block.
VALUE = 0  # log densities, or their running weighted sum
BY_FREEDOM = 1  # the running derivative by the degrees of freedom
TOTAL_WEIGHT = 2  # the running weight of the rows
WEIGHTS = 3  # the weights of the current rows
DENSITY_CAPS = 4  # the upper limits on the log densities of the current rows
_N_TOTALS = 5

# The rows of ``Workspace.column_terms``, which hold for one pattern of missing values.
SHARES = 0  # the blur's share of a column's conditional variance; zero without a narrow interval
CONDITIONAL_SCALES = 1  # the square root of that variance, given the other columns
WIDE_SHARES = 2  # the blur's share for each wide column, given the wide columns before it
_N_COLUMN_TERMS = 3

# A pivot is raised to this fraction of its diagonal entry, so that rounding leaves it positive.
_MIN_PIVOT = 1e-15


class Workspace(NamedTuple):
    """The arrays that one call of the likelihood works in, for d columns.

    ``height`` is d for a full scale matrix, and one for a diagonal one. ``padded`` is d rounded up
    to whole SIMD vectors. An array that a call does not need has no rows.
    """

    squares: Array  # (_N_SQUARES, height, padded)
    vectors: Array  # (_N_VECTORS, d, WIDTH)
    totals: Array  # (_N_TOTALS, WIDTH)
    scatter: Array  # (height, d, WIDTH): running outer products, part of the derivative by P
    # (most excluded columns, padded): P_MM^-1 in the columns M, and P_MM^-1 P_Mj in a column j.
    swept: Array
    precisions: Array  # (padded,): of each included column given the others; zero if excluded
    column_terms: Array  # (_N_COLUMN_TERMS, d)
    means: Array  # (d,): of the current component
    current_rows: Array  # (WIDTH,): the indices of the current rows among the sorted rows
    excluded: Array  # (d,): starts with the columns M, first the missing ones and then the wide
    wide_factor: Array  # (height, d): L, the Cholesky factor of the wide columns' part of P_MM^-1
    loadings: Array  # (height, d): the wide columns of P_MM^-1, times the inverse of L'
    wide_scatter: Array  # (height, d, WIDTH): minus the running derivative by E in L (I + E)


class ComponentTerms(NamedTuple):
    """The numbers that all rows share in one component."""

    freedom: float  # the degrees of freedom n
    log_constant: float  # log(det P) / 2 - log Gamma(n / 2)
    digamma: float  # digamma(n / 2) / 2


class PatternTerms(NamedTuple):
    """The numbers that the rows with one pattern of missing values share in one component."""

    log_constant: float  # the terms of the log density that do not depend on the row
    digamma: float  # the derivative of their log gamma functions by the degrees of freedom
    n_excluded: int  # the number of missing and wide columns
    n_wide: int  # the number of wide columns


@allocating
def new_workspace(data: StudentData, with_sums: bool) -> Workspace:
    """Return the arrays for one call of the likelihood. Only the squares are initialised.

    ``with_sums`` adds the arrays that accumulate derivatives, which scoring rows does not need.
    """
    n_features = data.n_features
    width = padded(n_features)
    wide_height = data.height if data.has_intervals else 0
    n_swept = max(data.max_missing, wide_height) if data.height > 1 else 0
    return Workspace(
        squares=new_squares(data, _N_SQUARES),
        vectors=np.empty((_N_VECTORS, n_features, WIDTH)),
        totals=np.empty((_N_TOTALS, WIDTH)),
        scatter=np.empty((data.height if with_sums else 0, n_features, WIDTH)),
        swept=np.empty((n_swept, width)),
        precisions=np.empty(width),
        column_terms=np.empty((_N_COLUMN_TERMS, n_features)),
        means=np.empty(n_features),
        current_rows=np.empty(WIDTH, np.int64),
        excluded=np.empty(n_features, np.int64),
        wide_factor=np.empty((wide_height, n_features)),
        loadings=np.empty((wide_height, n_features)),
        wide_scatter=np.empty((wide_height if with_sums else 0, n_features, WIDTH)),
    )


@compiled
def begin_component(
    data: StudentData, blocks: Blocks, k: int, workspace: Workspace
) -> ComponentTerms:
    """Prepare the workspace for component k, and return the terms that all its rows share.

    This writes the means and four squares: the root A, the Cholesky factor C of I + A V A' for the
    rounding variances V, the blurred root B = C^-1 A, and the blurred precision P = B'B. It also
    sets ``workspace.vectors`` to zero.
    """
    n_features = data.n_features
    freedom = degrees_of_freedom(blocks.theta[k, 0, -1])[0]
    squares = workspace.squares
    root = squares[ROOT]
    write_root(data, blocks, k, log_scale_shift(freedom, n_features), root)

    scaled_root = squares[FIRST]  # A sqrt(V)
    for i in range(len(root)):
        for j in range(n_features):
            scaled_root[i, j] = root[i, j] * data.blurs[j]
    transpose(scaled_root, squares[SECOND])
    multiply(scaled_root, squares[SECOND], squares[BLUR_FACTOR], False)
    add_to_diagonal(squares[BLUR_FACTOR], n_features, 1.0)
    to_factor(squares[BLUR_FACTOR])

    blurred_root = squares[BLURRED_ROOT]
    assign(flat(blurred_root), flat(root))
    solve(squares[BLUR_FACTOR], blurred_root, False)
    multiply(blurred_root, blurred_root, squares[PRECISION], True)

    fill(flat(workspace.vectors), 0.0)
    log_determinant = 0.0  # of B
    for j in range(n_features):
        workspace.means[j] = blocks.theta[k, 0, j]
        log_determinant += math.log(diagonal_of(blurred_root, j))
    log_constant = log_determinant - math.lgamma(0.5 * freedom)
    return ComponentTerms(freedom, log_constant, 0.5 * digamma(0.5 * freedom))


@hot
def _sweep(workspace: Workspace, excluded: Array) -> float:
    """Eliminate the ``excluded`` columns M from the precision matrix P, and return log det P_MM.

    This is Gauss-Jordan elimination on the rows M of P. Row t of ``workspace.swept`` becomes row t
    of P_MM^-1 in the columns M, and of P_MM^-1 P_Mj in any other column j. ``workspace.precisions``
    becomes each remaining column's precision given the other remaining ones, and zero for M.
    """
    precision = workspace.squares[PRECISION]
    swept = workspace.swept
    conditional = workspace.precisions
    is_full = len(precision) > 1
    width = conditional.size
    for j in range(workspace.means.size):
        conditional[j] = diagonal_of(precision, j)
    if is_full:
        for t in range(excluded.size):
            assign(swept[t], precision[excluded[t]])
    log_determinant = 0.0
    for t in range(excluded.size):
        j = excluded[t]
        pivot = diagonal_of(precision, j)
        if is_full:
            pivot = max(swept[t, j], _MIN_PIVOT * pivot)
            swept[t, j] = 1.0
            for start in range(0, width, WIDTH):
                row = load(swept[t], start)
                store(swept[t], start, row * (1.0 / pivot))
                store(conditional, start, load(conditional, start) - row * row * (1.0 / pivot))
            for s in range(excluded.size):
                if s != t:
                    factor = swept[s, j]
                    swept[s, j] = 0.0
                    for start in range(0, width, WIDTH):
                        row = load(swept[s], start) - factor * load(swept[t], start)
                        store(swept[s], start, row)
        log_determinant += math.log(pivot)
    for t in range(excluded.size):
        conditional[excluded[t]] = 0.0
    return log_determinant


@compiled
def _blur_share(data: StudentData, j: int, precision: float) -> float:
    """Return the fraction of column j's variance, 1 / ``precision``, that is due to rounding.

    The fraction is zero for an exact column, and is kept below one.
    """
    share = data.are_rounded[j] * data.blurs[j] * data.blurs[j] * precision
    return min(share, intervals.MAX_SHARE)


@compiled
def _factorise_wide(data: StudentData, workspace: Workspace, excluded: Array, n_wide: int) -> float:
    """Factorise the wide columns' conditional scale matrix as L L', and return log det L.

    The wide columns are the last ``n_wide`` of the ``excluded`` columns M. Their matrix is part of
    P_MM^-1, which ``_sweep`` must have left in ``workspace.swept``. This writes the workspace's
    ``wide_factor`` (L), its ``loadings`` (the wide columns of P_MM^-1, times the inverse of L'),
    and the ``WIDE_SHARES``.
    """
    factor = workspace.wide_factor
    loadings = workspace.loadings
    n_missing = excluded.size - n_wide
    log_determinant = 0.0
    for a in range(n_wide):
        j = excluded[n_missing + a]
        if len(factor) == 1:  # a diagonal matrix
            factor[0, a] = workspace.squares[PRECISION, 0, j] ** -0.5
            loadings[0, a] = factor[0, a]
        else:
            for t in range(excluded.size):
                loadings[t, a] = workspace.swept[t, j]
                for b in range(a):
                    loadings[t, a] -= loadings[t, b] * loadings[n_missing + a, b]
            scale = math.sqrt(max(loadings[n_missing + a, a], data.blurs[j] ** 2))
            for t in range(excluded.size):
                loadings[t, a] /= scale
            assign(factor[a], loadings[n_missing + a][:a])
            factor[a, a] = scale
        workspace.column_terms[WIDE_SHARES, a] = _blur_share(data, j, diagonal_of(factor, a) ** -2)
        log_determinant += math.log(diagonal_of(factor, a))
    return log_determinant


@compiled
def begin_pattern(
    data: StudentData, workspace: Workspace, pattern: int, component: ComponentTerms
) -> PatternTerms:
    """Prepare the workspace for one pattern of missing values, and return the terms its rows share.

    ``begin_component`` must have been called. This finds the rounded columns whose intervals are
    wide given the other observed columns, and lists them after the missing columns in
    ``workspace.excluded``. It eliminates both kinds from the precision matrix, and writes
    ``workspace.column_terms``.
    """
    missing = data.missing_columns[data.missing_starts[pattern] : data.missing_starts[pattern + 1]]
    assign(workspace.excluded, missing)
    log_determinant = _sweep(workspace, missing)

    n_excluded = missing.size
    if data.has_intervals:
        for j in range(data.n_features):
            if _blur_share(data, j, workspace.precisions[j]) > intervals.WIDE_SHARE:
                workspace.excluded[n_excluded] = j
                n_excluded += 1
    n_wide = n_excluded - missing.size
    if n_wide > 0:
        excluded = workspace.excluded[:n_excluded]
        log_determinant = _sweep(workspace, excluded)
        log_determinant += 2.0 * _factorise_wide(data, workspace, excluded, n_wide)
    if data.has_intervals:
        for j in range(data.n_features):
            workspace.column_terms[SHARES, j] = _blur_share(data, j, workspace.precisions[j])
            workspace.column_terms[CONDITIONAL_SCALES, j] = 1.0 / math.sqrt(workspace.precisions[j])

    n_observed = data.n_features - missing.size
    half_power = 0.5 * (component.freedom + n_observed)
    log_constant = component.log_constant - 0.5 * log_determinant
    log_pi_n = math.log(math.pi * component.freedom)
    log_constant += math.lgamma(half_power) - 0.5 * n_observed * log_pi_n
    by_freedom = 0.5 * digamma(half_power) - component.digamma
    return PatternTerms(log_constant, by_freedom, n_excluded, n_wide)
