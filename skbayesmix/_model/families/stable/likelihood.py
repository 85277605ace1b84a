"""The compiled likelihood of exact values, and the priors, of stable columns.

A block's ``theta`` is the S0 location and the log scale. The shared parameters are the logits of
whichever of alpha and beta are sampled. Each column's table holds the standard log density for its
alpha and beta, followed by alpha itself.

Throughout, k indexes components, j all columns (or blocks), and e the columns of exact values.
"""

import math
from typing import Annotated

import numpy as np

from skbayesmix._model.families.common.location_scale import MAX_LOG_SCALE
from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import Struct, allocating, callback, compiled, hot, inlined
from skbayesmix._numerics.simd import (
    WIDTH,
    SimdVector,
    larger,
    load,
    smaller,
    splat,
    store,
    sum_of,
    where,
)
from skbayesmix._numerics.special import score_log_gamma, score_normal, softplus
from skbayesmix._numerics.variates import draw_normal, log_gamma_variate
from skbayesmix._typing import Array, IntVector, Layout, Matrix, Vector
from skbayesmix.stats._stable_grid import MIN_ALPHA
from skbayesmix.stats._stable_lattice import Lattice, write_table
from skbayesmix.stats._stable_table import TABLE_SIZE, lookup, lookup_simd

# The coordinates of a block.
LOCATION = 0
LOG_SCALE = 1
ALPHA = TABLE_SIZE  # the index of alpha in a column's table

_LOG_SCALE_PRIOR = (-1.0, 1.5**2)  # the default: a normal's mean and variance, in encoded units
# Alpha and beta have uniform priors, from these lower bounds and over these ranges.
SHARED_LOWER_BOUNDS = (MIN_ALPHA, -1.0)
SHARED_RANGES = (2.0 - MIN_ALPHA, 2.0)
_LOG_GAUSSIAN_PEAK = -0.5 * math.log(4.0 * math.pi)  # at alpha = 2, the variance is 2

# The entries of a block's sums. Each is a sum over rows, weighted by the allocation. A score is a
# derivative of the log density, and the squared scores stand in for the information.
_SUM_LOG_DENSITY = 0
_SUM_LOCATION_SCORE = 1  # by the location, in units of the scale
_SUM_SCALE_SCORE = 2  # by the log scale
_SUM_SQUARED_LOCATION_SCORE = 3
_SUM_SQUARED_SCALE_SCORE = 4
N_SUMS = 5

# A squared score is huge in a light tail, and that of the location vanishes in a heavy tail.
_MAX_SQUARED_LOCATION_SCORE = 400.0
_MIN_SQUARED_LOCATION_SCORE = 0.02
_SCALE_SCORE_OFFSET = 15.0  # a squared scale score s^2 is limited to 2 |s| plus this

# The rows of the workspace in which ``sum_rows`` gathers a batch.
_VALUES = 0
_WEIGHTS = 1
_DENSITY_CAPS = 2

_NEGLIGIBLE_WEIGHT = 1e-12  # a row with a smaller count in a component is skipped
_MAX_DISTANCE = 1e120  # from the location, in scales; its square stays finite
# Rows are sorted in batches this long, so that neighbours use the same piece of the table while
# the batch still fits in the cache.
SORTED_BATCH = 1024
_RowIndices = Annotated[Array, Layout(2, "uint32")]


class StableData(Struct):
    """The exact values and the prior of stable columns, all in encoded units."""

    exact_columns: IntVector  # (n_exact,): the columns that are not rounded
    values: Matrix  # (n_exact, n_rows padded to SIMD vectors): sorted within batches, NaN last
    rows: _RowIndices  # (n_exact, n_rows): the row that each value came from
    density_caps: Vector  # (n_rows,): upper limits on the log density; infinite unless compressed
    half_steps: Vector  # (n_features,): half the width of a rounding interval, or zero
    tolerance: float  # the error allowed in the log density of a rounding interval
    min_log_widths: Vector  # (n_features,): the prior is zero if log(2 scale) is smaller
    location_prior: Matrix  # (n_features, 2): the mean and variance of a normal
    scale_prior: Matrix  # (n_features, 2): an inverse gamma's shape and scale; zeros for default
    fixed: Matrix  # (n_features, 2): alpha and beta, NaN where sampled
    log_spreads: Vector  # (n_features,): the encoding, on which an S1 location depends at alpha = 1
    prior_is_s1: bool  # whether the location prior applies to the S1 location
    lattice: Lattice  # makes tables quickly where many are needed, and otherwise is ``NO_LATTICE``


@compiled
def _alpha_beta(data: StableData, blocks: Blocks, j: int) -> tuple[float, float]:
    """Return the alpha and beta of column j: their fixed values, or those of the shared logits."""
    alpha = data.fixed[j, 0]
    beta = data.fixed[j, 1]
    if math.isnan(alpha):
        above_bound = SHARED_RANGES[0] / (1.0 + math.exp(-blocks.shared[j, 0]))
        alpha = min(SHARED_LOWER_BOUNDS[0] + above_bound, 2.0)
    if math.isnan(beta):
        above_bound = SHARED_RANGES[1] / (1.0 + math.exp(-blocks.shared[j, -1]))
        beta = SHARED_LOWER_BOUNDS[1] + above_bound
    return alpha, beta


@callback
def tabulate(data: StableData, blocks: Blocks) -> None:
    """Write to ``blocks.table`` each column's standard log density for its alpha and beta."""
    for j in range(len(data.fixed)):
        alpha, beta = _alpha_beta(data, blocks, j)
        table = blocks.table[j]
        if alpha < 2.0 and abs(beta) <= 1.0:
            table[ALPHA] = alpha
            write_table(data.lattice, alpha, beta, table[:TABLE_SIZE])
        else:
            # The Gaussian needs no table. It also serves a diverged proposal, which the prior
            # rejects anyway.
            table[ALPHA] = 2.0


@inlined
def read_table(blocks: Blocks, j: int) -> tuple[Array, bool]:
    """Return the density table of column j, and whether alpha is 2, which leaves it unwritten."""
    return blocks.table[j][:TABLE_SIZE], blocks.table[j, ALPHA] == 2.0


@inlined
def standard_log_density(table: Array, is_gaussian: bool, z: float) -> tuple[float, float]:
    """Return the standard stable log density at z and its derivative. NaN counts as a huge z.

    The Gaussian has a formula, because a table would flatten its tails.
    """
    z = min(max(z, -_MAX_DISTANCE), _MAX_DISTANCE) if z == z else _MAX_DISTANCE
    if is_gaussian:
        return _LOG_GAUSSIAN_PEAK - 0.25 * z * z, -0.5 * z
    return lookup(table, z)


@inlined
def standard_log_density_simd(
    table: Array, is_gaussian: bool, z: SimdVector
) -> tuple[SimdVector, SimdVector]:
    """Return the standard stable log density and its derivative at a SIMD vector of values z.

    NaN counts as a huge z. The Gaussian has a formula, because a table would flatten its tails.
    """
    z = larger(where(z < _MAX_DISTANCE, z, _MAX_DISTANCE), splat(-_MAX_DISTANCE))
    if is_gaussian:
        return _LOG_GAUSSIAN_PEAK - 0.25 * z * z, -0.5 * z
    return lookup_simd(table, z)


@hot
def _add_column_log_densities(
    data: StableData, blocks: Blocks, k: int, e: int, workspace: Array, result: Array
) -> None:
    """Add the capped log densities of exact column e in component k to ``result`` (n_rows,).

    A missing value adds nothing. ``workspace`` (SORTED_BATCH,) is overwritten.
    """
    j = data.exact_columns[e]
    density_caps = data.density_caps
    table, is_gaussian = read_table(blocks, j)
    location = blocks.theta[k, j, LOCATION]
    log_scale = blocks.theta[k, j, LOG_SCALE]
    inverse_scale = math.exp(-log_scale)
    for start in range(0, result.size, SORTED_BATCH):
        values = data.values[e][start:]
        rows = data.rows[e][start : start + SORTED_BATCH]
        for i in range(0, rows.size, WIDTH):
            z = (load(values, i) - location) * inverse_scale
            log_density, _ = standard_log_density_simd(table, is_gaussian, z)
            store(workspace, i, log_density - log_scale)
        for i in range(rows.size):
            is_observed = values[i] == values[i]
            result[rows[i]] += min(workspace[i], density_caps[rows[i]]) if is_observed else 0.0


@callback
@allocating
def add_log_densities(data: StableData, blocks: Blocks, result: Matrix) -> None:
    """Add the log density of each row's exact values to ``result`` (n_components, n_rows)."""
    workspace = np.empty(SORTED_BATCH)
    for e in range(data.exact_columns.size):
        for k in range(blocks.n_components):
            _add_column_log_densities(data, blocks, k, e, workspace, result[k])


@hot
def _gather_weighted_rows(
    data: StableData, e: int, start: int, allocation: Array, workspace: Array
) -> int:
    """Pack one batch's observed values that have weight into ``workspace``; return their number.

    The batch is that of exact column e from ``start`` on. ``allocation`` (n_rows,) is each row's
    count in one component. The rows of ``workspace`` (3, SORTED_BATCH + WIDTH) receive the values,
    the counts and the density caps, each followed by a SIMD vector of zeros.
    """
    values = data.values[e][start:]
    rows = data.rows[e][start : start + SORTED_BATCH]
    n_kept = 0
    for i in range(rows.size):
        # Every row is written, and one that is not kept is overwritten. This avoids a branch.
        position = np.uint64(n_kept)
        value = values[i]
        weight = allocation[rows[i]]
        density_cap = data.density_caps[rows[i]]
        workspace[_VALUES, position] = value
        workspace[_WEIGHTS, position] = weight
        workspace[_DENSITY_CAPS, position] = density_cap
        is_kept = (abs(weight) > _NEGLIGIBLE_WEIGHT) & (value == value)
        n_kept += 1 if is_kept else 0
    for row in range(3):
        store(workspace[row], n_kept, splat(0.0))
    return n_kept


@hot
def _sum_column(
    data: StableData, blocks: Blocks, k: int, e: int, workspace: Array, allocation: Array
) -> None:
    """Write to ``blocks.sums`` the weighted sums of exact column e in component k.

    The sums are of the log density, its two scores, and their squares. ``allocation`` (n_rows,) is
    each row's count in the component. ``workspace`` (3, SORTED_BATCH + WIDTH) is overwritten.
    """
    j = data.exact_columns[e]
    table, is_gaussian = read_table(blocks, j)
    location = blocks.theta[k, j, LOCATION]
    log_scale = blocks.theta[k, j, LOG_SCALE]
    inverse_scale = math.exp(-log_scale)
    log_densities = location_scores = scale_scores = splat(0.0)
    location_squares = scale_squares = splat(0.0)
    for start in range(0, allocation.size, SORTED_BATCH):
        n_kept = _gather_weighted_rows(data, e, start, allocation, workspace)
        for i in range(0, n_kept, WIDTH):
            z = (load(workspace[_VALUES], i) - location) * inverse_scale
            weight = load(workspace[_WEIGHTS], i)
            log_density, derivative = standard_log_density_simd(table, is_gaussian, z)
            scale_score = -1.0 - z * derivative
            capped = smaller(log_density - log_scale, load(workspace[_DENSITY_CAPS], i))
            log_densities += weight * capped
            location_scores -= weight * derivative
            scale_scores += where(abs(weight) > 0.0, weight * scale_score, 0.0)

            square = smaller(derivative * derivative, _MAX_SQUARED_LOCATION_SCORE)
            location_squares += weight * (square + _MIN_SQUARED_LOCATION_SCORE)
            limit = 2.0 * abs(scale_score) + _SCALE_SCORE_OFFSET
            square = smaller(scale_score * scale_score, limit)
            scale_squares += where(abs(weight) > 0.0, weight * square, 0.0)
    sums = blocks.sums[k, j]
    sums[_SUM_LOG_DENSITY] = sum_of(log_densities)
    sums[_SUM_LOCATION_SCORE] = sum_of(location_scores)
    sums[_SUM_SCALE_SCORE] = sum_of(scale_scores)
    sums[_SUM_SQUARED_LOCATION_SCORE] = sum_of(location_squares)
    sums[_SUM_SQUARED_SCALE_SCORE] = sum_of(scale_squares)


@callback
@allocating
def sum_rows(data: StableData, blocks: Blocks, allocation: Matrix) -> None:
    """Write ``blocks.sums``: all that ``score_sums`` needs of the exact values.

    ``allocation`` (n_components, n_rows) is each row's count in each component.
    """
    workspace = np.empty((3, SORTED_BATCH + WIDTH))
    for e in range(data.exact_columns.size):
        for k in range(blocks.n_components):
            _sum_column(data, blocks, k, e, workspace, allocation[k])


@callback
def score_sums(data: StableData, blocks: Blocks, with_information: bool) -> None:
    """Compute the log-likelihood of each exact column in each component from ``blocks.sums``.

    This writes ``blocks.log_likelihood`` and adds to ``blocks.gradient``. With
    ``with_information``, it also adds the squared scores to the diagonal of ``blocks.information``.
    """
    for k in range(blocks.n_components):
        for e in range(data.exact_columns.size):
            j = data.exact_columns[e]
            scale = math.exp(blocks.theta[k, j, LOG_SCALE])
            sums = blocks.sums[k, j]
            blocks.log_likelihood[k, j] = sums[_SUM_LOG_DENSITY]
            gradient = blocks.gradient[k, j]
            gradient[LOCATION] += sums[_SUM_LOCATION_SCORE] / scale
            gradient[LOG_SCALE] += sums[_SUM_SCALE_SCORE]
            if with_information:
                information = blocks.information[k, j]
                squared_scale = scale * scale
                information[LOCATION, LOCATION] += sums[_SUM_SQUARED_LOCATION_SCORE] / squared_scale
                information[LOG_SCALE, LOG_SCALE] += sums[_SUM_SQUARED_SCALE_SCORE]


@compiled
def _prior_shift(data: StableData, blocks: Blocks, k: int, j: int) -> float:
    """Return the S0 location of column j in component k, minus the location that the prior is on.

    The result is zero unless the user gave a prior on the S1 location.
    """
    if not data.prior_is_s1:
        return 0.0
    alpha, beta = _alpha_beta(data, blocks, j)
    scale = math.exp(blocks.theta[k, j, LOG_SCALE])
    if alpha == 1.0:
        return beta * scale * 2.0 / math.pi * (math.log(scale) + data.log_spreads[j])
    return beta * scale * math.tan(0.5 * math.pi * alpha)


@compiled
def _score_block_prior(data: StableData, blocks: Blocks, k: int, j: int) -> float:
    """Return the log prior of column j in component k, as a density of ``theta``.

    Where the prior is positive, this also writes the block's gradient and prior curvature.
    """
    gradient = blocks.gradient[k, j]
    curvature = blocks.prior_curvature[k, j]
    log_scale = blocks.theta[k, j, LOG_SCALE]
    if not abs(log_scale) < MAX_LOG_SCALE or log_scale + math.log(2.0) < data.min_log_widths[j]:
        return -np.inf

    # By default the log scale is normal. Under the user's prior, 1 / scale is gamma.
    gamma_shape = data.scale_prior[j, 0]
    rate = data.scale_prior[j, 1]
    if gamma_shape == 0:
        of_scale, derivative, curvature[LOG_SCALE] = score_normal(log_scale, _LOG_SCALE_PRIOR)
        gradient[LOG_SCALE] = derivative
    else:
        of_scale, derivative, curvature[LOG_SCALE] = score_log_gamma(-log_scale, gamma_shape, rate)
        gradient[LOG_SCALE] = -derivative

    # The location is normal. An S1 location depends on the scale too.
    shift = _prior_shift(data, blocks, k, j)
    location = blocks.theta[k, j, LOCATION] - shift
    prior = (data.location_prior[j, 0], data.location_prior[j, 1])
    of_location, gradient[LOCATION], curvature[LOCATION] = score_normal(location, prior)
    gradient[LOG_SCALE] -= gradient[LOCATION] * shift
    curvature[LOG_SCALE] += shift * shift * curvature[LOCATION]
    return of_scale + of_location


@callback
def score_prior(data: StableData, blocks: Blocks) -> None:
    """Write ``log_prior``, ``gradient`` and ``prior_curvature`` for every block of ``blocks``.

    The log prior of each column's sampled alpha and beta goes to ``shared_log_prior``.
    """
    for j in range(len(data.fixed)):
        for k in range(blocks.n_components):
            blocks.log_prior[k, j] = _score_block_prior(data, blocks, k, j)
        blocks.shared_log_prior[j] = 0.0
        for p in range(blocks.shared.shape[1]):  # the logit of a uniform variable is logistic
            blocks.shared_log_prior[j] += blocks.shared[j, p] - 2.0 * softplus(blocks.shared[j, p])


@callback
def draw_prior(data: StableData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Overwrite ``blocks.theta[k]`` with a draw from the prior, given the shared alpha and beta."""
    for j in range(len(data.fixed)):
        theta = blocks.theta[k, j]
        gamma_shape = data.scale_prior[j, 0]
        rate = data.scale_prior[j, 1]
        if gamma_shape == 0:
            theta[LOG_SCALE] = draw_normal(_LOG_SCALE_PRIOR, rng)
        else:
            theta[LOG_SCALE] = math.log(rate) - log_gamma_variate(gamma_shape, rng)
        prior = (data.location_prior[j, 0], data.location_prior[j, 1])
        theta[LOCATION] = draw_normal(prior, rng) + _prior_shift(data, blocks, k, j)
