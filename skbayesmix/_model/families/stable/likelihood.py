"""The compiled likelihood of exact values, and the priors, of stable columns.

A block's ``theta`` is the S0 location and the log scale. The shared parameters are the logits of
whichever of alpha and beta are free, and each column's table holds the standard log density for
them, followed by alpha itself.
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

_LOG_SCALE_PRIOR = (-1.0, 1.5**2)  # the default: mean and variance, in units of the spread
LOWEST, RANGES = (MIN_ALPHA, -1.0), (2.0 - MIN_ALPHA, 2.0)  # of alpha and beta
_LOG_GAUSSIAN_PEAK = -0.5 * math.log(4.0 * math.pi)
LOCATION, LOG_SCALE = range(2)  # the coordinates of a block
ALPHA = TABLE_SIZE  # where a table holds it
# The weighted sums: of the log density, its slopes by the standardised location and by the log
# scale, and their squares, which stand in for the information.
N_SUMS = 5
_VALUE, _SHIFT, _STRETCH, _SHIFT_SQUARED, _STRETCH_SQUARED = range(N_SUMS)
# In a light tail a squared slope is huge, and far out in a heavy one it vanishes. Both are tamed.
_MOST_SHIFT, _LEAST_SHIFT, _STRETCH_KNEE = 400.0, 0.02, 15.0
_NEGLIGIBLE_WEIGHT = 1e-12
_FARTHEST = 1e120  # in scales; its square stays finite
SORTED_ROWS = 1024  # in a stretch: enough to share the table's pieces, few enough for the cache
_Rows = Annotated[Array, Layout(2, "uint32")]


class StableData(Struct):
    """Rows and prior of stable columns."""

    exact: IntVector  # the columns whose values are points
    values: Matrix  # (n_exact, n_rows rounded up to whole lanes): sorted in stretches, NaN last
    rows: _Rows  # (n_exact, n_rows): where each came from
    density_caps: Vector  # (n_rows,): see ``Family.compile``
    half_steps: Vector  # (n_features,)
    tolerance: float  # on the log density of a cell
    least_log_widths: Vector  # (n_features,); a width is taken as twice the scale
    location_prior: Matrix  # (n_features, 2)
    scale_prior: Matrix  # (n_features, 2)
    fixed: Matrix  # (n_features, 2): alpha and beta, NaN where free
    log_spreads: Vector  # (n_features,), which the S1 location depends on at alpha = 1
    prior_is_s1: bool
    lattice: Lattice


@compiled
def _law(data: StableData, blocks: Blocks, j: int) -> tuple[float, float]:
    """Return alpha and beta."""
    alpha, beta, shared = data.fixed[j, 0], data.fixed[j, 1], blocks.shared
    if math.isnan(alpha):
        alpha = min(LOWEST[0] + RANGES[0] / (1.0 + math.exp(-shared[j, 0])), 2.0)
    if math.isnan(beta):
        beta = LOWEST[1] + RANGES[1] / (1.0 + math.exp(-shared[j, -1]))
    return alpha, beta


@callback
def tabulate(data: StableData, blocks: Blocks) -> None:
    """See ``CompiledFamily``."""
    for j in range(len(data.fixed)):
        (alpha, beta), table = _law(data, blocks, j), blocks.table[j]
        # A diverged proposal is rejected by its prior; it only needs a harmless table.
        table[ALPHA] = alpha if alpha < 2.0 and abs(beta) <= 1.0 else 2.0
        if table[ALPHA] < 2.0:
            write_table(data.lattice, alpha, beta, table[:TABLE_SIZE])


@inlined
def table_of(blocks: Blocks, j: int) -> tuple[Array, bool]:
    """Return a column's table, and whether its law is the Gaussian, which has none."""
    return blocks.table[j][:TABLE_SIZE], blocks.table[j, ALPHA] == 2.0


@inlined
def standard(table: Array, gaussian: bool, z: float) -> tuple[float, float]:
    """Return the standard log density and its slope. A table would flatten the Gaussian's tails."""
    z = min(max(z, -_FARTHEST), _FARTHEST) if z == z else _FARTHEST
    return (_LOG_GAUSSIAN_PEAK - 0.25 * z * z, -0.5 * z) if gaussian else lookup(table, z)


@inlined
def standard_simd(table: Array, gaussian: bool, z: SimdVector) -> tuple[SimdVector, SimdVector]:
    """Do the same in lanes."""
    z = larger(where(z < _FARTHEST, z, _FARTHEST), splat(-_FARTHEST))
    return (_LOG_GAUSSIAN_PEAK - 0.25 * z * z, -0.5 * z) if gaussian else lookup_simd(table, z)


@compiled
def _scale(blocks: Blocks, k: int, j: int) -> float:
    return math.exp(blocks.theta[k, j, LOG_SCALE])


@hot
def _add_block(data: StableData, blocks: Blocks, k: int, e: int, room: Array, row: Array) -> None:
    j, density_caps = data.exact[e], data.density_caps
    (table, gaussian), log_scale = table_of(blocks, j), blocks.theta[k, j, LOG_SCALE]
    location, inverse = blocks.theta[k, j, LOCATION], math.exp(-log_scale)
    for start in range(0, row.size, SORTED_ROWS):
        values, rows = data.values[e][start:], data.rows[e][start : start + SORTED_ROWS]
        for i in range(0, rows.size, WIDTH):
            z = (load(values, i) - location) * inverse
            store(room, i, standard_simd(table, gaussian, z)[0] - log_scale)
        for i in range(rows.size):
            row[rows[i]] += min(room[i], density_caps[rows[i]]) if values[i] == values[i] else 0.0


@callback
@allocating
def add_log_densities(data: StableData, blocks: Blocks, result: Matrix) -> None:
    """See ``CompiledFamily``."""
    room = np.empty(SORTED_ROWS)
    for e in range(data.exact.size):
        for k in range(blocks.n_components):
            _add_block(data, blocks, k, e, room, result[k])


@hot
def _gather(data: StableData, e: int, start: int, allocation: Array, room: Array) -> int:
    """Write the values, weights and ceilings of a stretch's rows that have weight. Count them."""
    values, rows, size = data.values[e][start:], data.rows[e][start : start + SORTED_ROWS], 0
    for i in range(rows.size):
        at, weight = np.uint64(size), allocation[rows[i]]
        room[0, at], room[1, at], room[2, at] = values[i], weight, data.density_caps[rows[i]]
        size += (abs(weight) > _NEGLIGIBLE_WEIGHT) & (values[i] == values[i])
    for each in range(3):
        store(room[each], size, splat(0.0))
    return size


@hot
def _sum_block(
    data: StableData, blocks: Blocks, k: int, e: int, room: Array, allocation: Array
) -> None:
    j = data.exact[e]
    (table, gaussian), log_scale = table_of(blocks, j), blocks.theta[k, j, LOG_SCALE]
    location, inverse = blocks.theta[k, j, LOCATION], math.exp(-log_scale)
    values = shifts = stretches = shift_squares = stretch_squares = splat(0.0)
    for start in range(0, allocation.size, SORTED_ROWS):
        for i in range(0, _gather(data, e, start, allocation, room), WIDTH):
            z, weight = (load(room[0], i) - location) * inverse, load(room[1], i)
            value, slope = standard_simd(table, gaussian, z)
            stretch = -1.0 - z * slope
            values += weight * smaller(value - log_scale, load(room[2], i))
            shifts -= weight * slope
            stretches += where(abs(weight) > 0.0, weight * stretch, 0.0)
            shift_squares += weight * (smaller(slope * slope, _MOST_SHIFT) + _LEAST_SHIFT)
            tamed = smaller(stretch * stretch, 2.0 * abs(stretch) + _STRETCH_KNEE)
            stretch_squares += where(abs(weight) > 0.0, weight * tamed, 0.0)
    sums = blocks.sums[k, j]
    sums[_VALUE], sums[_SHIFT], sums[_STRETCH] = sum_of(values), sum_of(shifts), sum_of(stretches)
    sums[_SHIFT_SQUARED], sums[_STRETCH_SQUARED] = sum_of(shift_squares), sum_of(stretch_squares)


@callback
@allocating
def sum_rows(data: StableData, blocks: Blocks, allocation: Matrix) -> None:
    """See ``CompiledFamily``."""
    room = np.empty((3, SORTED_ROWS + WIDTH))
    for e in range(data.exact.size):
        for k in range(blocks.n_components):
            _sum_block(data, blocks, k, e, room, allocation[k])


@callback
def score_sums(data: StableData, blocks: Blocks, with_information: bool) -> None:
    """See ``CompiledFamily``."""
    for k in range(blocks.n_components):
        for e in range(data.exact.size):
            j = data.exact[e]
            scale, sums = _scale(blocks, k, j), blocks.sums[k, j]
            blocks.log_likelihood[k, j] = sums[_VALUE]
            gradient, information = blocks.gradient[k, j], blocks.information[k, j]
            gradient[LOCATION] += sums[_SHIFT] / scale
            gradient[LOG_SCALE] += sums[_STRETCH]
            if with_information:
                information[LOCATION, LOCATION] += sums[_SHIFT_SQUARED] / (scale * scale)
                information[LOG_SCALE, LOG_SCALE] += sums[_STRETCH_SQUARED]


@compiled
def _prior_shift(data: StableData, blocks: Blocks, k: int, j: int) -> float:
    """Return the S0 location minus the location that the prior is on."""
    if not data.prior_is_s1:
        return 0.0
    (alpha, beta), scale = _law(data, blocks, j), _scale(blocks, k, j)
    if alpha == 1.0:
        return beta * scale * 2.0 / math.pi * (math.log(scale) + data.log_spreads[j])
    return beta * scale * math.tan(0.5 * math.pi * alpha)


@compiled
def _block_prior(data: StableData, blocks: Blocks, k: int, j: int) -> float:
    gradient, curvature = blocks.gradient[k, j], blocks.prior_curvature[k, j]
    u, order, rate = blocks.theta[k, j, LOG_SCALE], data.scale_prior[j, 0], data.scale_prior[j, 1]
    if not abs(u) < MAX_LOG_SCALE or u + math.log(2.0) < data.least_log_widths[j]:
        return -np.inf
    if order == 0:
        value, gradient[LOG_SCALE], curvature[LOG_SCALE] = score_normal(u, _LOG_SCALE_PRIOR)
    else:
        value, slope, curvature[LOG_SCALE] = score_log_gamma(-u, order, rate)
        gradient[LOG_SCALE] = -slope
    shift, prior = _prior_shift(data, blocks, k, j), data.location_prior[j]
    location = blocks.theta[k, j, LOCATION] - shift
    term, gradient[LOCATION], curvature[LOCATION] = score_normal(location, (prior[0], prior[1]))
    gradient[LOG_SCALE] -= gradient[LOCATION] * shift
    curvature[LOG_SCALE] += shift * shift * curvature[LOCATION]
    return value + term


@callback
def score_prior(data: StableData, blocks: Blocks) -> None:
    """See ``CompiledFamily``."""
    for j in range(len(data.fixed)):
        for k in range(blocks.n_components):
            blocks.log_prior[k, j] = _block_prior(data, blocks, k, j)
        blocks.shared_log_prior[j] = 0.0
        for p in range(blocks.shared.shape[1]):  # the logit of a uniform variable is logistic
            blocks.shared_log_prior[j] += blocks.shared[j, p] - 2.0 * softplus(blocks.shared[j, p])


@callback
def draw_prior(data: StableData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """See ``CompiledFamily``."""
    for j in range(len(data.fixed)):
        theta, order, rate = blocks.theta[k, j], data.scale_prior[j, 0], data.scale_prior[j, 1]
        if order == 0:
            theta[LOG_SCALE] = draw_normal(_LOG_SCALE_PRIOR, rng)
        else:
            theta[LOG_SCALE] = math.log(rate) - log_gamma_variate(order, rng)
        prior = (data.location_prior[j, 0], data.location_prior[j, 1])
        theta[LOCATION] = draw_normal(prior, rng) + _prior_shift(data, blocks, k, j)
