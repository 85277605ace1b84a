"""The compiled likelihood of exact values, and the priors, of both beta families.

They are made of Dirichlet blocks. A beta column is a Dirichlet with two parts. In a bivariate beta
row, the odds of the columns and a one, normalised, are Dirichlet too. A block's ``theta`` is the
log ratio of each mean part to the last one, then ``u``, with ``1 / concentration = exp(-u) +
least_dispersion``. Its sums are those of the log of each part, then the number of rows.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import Struct, allocating, callback, compiled, hot, inlined, kernel
from skbayesmix._numerics.linear import assign, fill, flat
from skbayesmix._numerics.products import STRETCH, add_combinations, add_dots
from skbayesmix._numerics.simd import WIDTH, load, padded, store
from skbayesmix._numerics.special import log_gamma_derivatives, score_normal
from skbayesmix._numerics.variates import draw_normal, log_gamma_variate
from skbayesmix._typing import Array, Array3D, IntMatrix, IntVector, Matrix, Strided3D, Vector

DEFAULT, ROBERT_ROUSSEAU, CONJUGATE = range(3)
CONCENTRATION_PER_PART = 10.0  # the default prior's median
_LOG_CONCENTRATION_VARIANCE = 2.5**2
# Of a point mass on an edge, as mean and variance. Most of this prior lies on masses too small to
# matter, so a mass takes only the rows that the components cannot explain.
LOG_ODDS_PRIOR, MAX_LOG_ODDS = (-7.0, 3.5**2), 50.0
_MAX_LOGIT, _MAX_U = 200.0, 30.0  # within these, no product of shapes overflows or vanishes
_LEAST_CURVATURE = 0.2  # of a logit's prior, whose true curvature vanishes in the tails

# The rows of the matrix (3, n_parts) in which a block is worked out: the shapes; the part of
# d log(shape) / d theta that all shapes have in common; and the row sums of their information.
SHAPES, SLOPES, _ROW_SUMS = range(3)
_ARGUMENT, _LOG_GAMMA, _DIGAMMA, _TRIGAMMA = range(4)


class BetaData(Struct):
    """Rows and prior of Dirichlet blocks."""

    exact: IntVector  # the blocks that have exact values
    features: Matrix  # (n_features, n_rows)
    # (n_exact, n_parts + 1): among those, the log of each part, then a 1 where the row counts.
    # Blocks in which all rows count share the last.
    places: IntMatrix
    steps: Matrix  # (n_blocks, n_parts - 1): each column's resolution, as a share of its width
    masses: IntMatrix  # (n_blocks, 2): each edge's place among the shared parameters, or -1
    least_dispersion: float
    tolerance: float  # on the log density of a cell
    far_tolerance: float
    prior_kind: int
    prior: Vector  # (delta, rho, kappa), or the sums of the conjugate prior's pseudo-rows
    typical_u: float  # the mean of its default prior
    log_flat_density: float  # of the means


@compiled
def find_shapes(data: BetaData, theta: Array, work: Array) -> float:
    """Write the shapes and the slopes, and return the concentration, which is the shapes' sum."""
    shapes, slopes, last = work[SHAPES], work[SLOPES], theta.size - 1
    mass = shapes[last] = 1.0
    for p in range(last):
        shapes[p] = math.exp(theta[p])
        mass += shapes[p]
    free = math.exp(-theta[last])
    concentration = 1.0 / (free + data.least_dispersion)
    for p in range(last):
        slopes[p] = -shapes[p] / mass
    slopes[last] = concentration * free
    for p in range(last + 1):
        shapes[p] *= concentration / mass
    return concentration


@compiled
def edge_odds(data: BetaData, blocks: Blocks, j: int) -> tuple[float, float]:
    """Return the odds of a block's point masses, low and high; see ``edge_masses``."""
    low, high = data.masses[j, 0], data.masses[j, 1]
    return (
        math.exp(blocks.shared[0, low]) if low >= 0 else 0.0,
        math.exp(blocks.shared[0, high]) if high >= 0 else 0.0,
    )


@compiled
def log_share_kept(data: BetaData, blocks: Blocks, j: int) -> float:
    """Return the log of the probability that the point masses leave."""
    if blocks.shared.size == 0:
        return 0.0
    low, high = edge_odds(data, blocks, j)
    return -math.log1p(low + high)


@allocating
def _new_tables(n_blocks: int, n_parts: int) -> tuple[Array, Array]:
    """Return room for some blocks' work, and for the gamma functions of their shapes and sums."""
    return np.empty((n_blocks, 3, n_parts)), np.empty((4, padded(n_blocks * (n_parts + 1))))


@inlined
def _enter(data: BetaData, theta: Array, work: Array, arguments: Array) -> None:
    arguments[theta.size] = find_shapes(data, theta, work)
    for p in range(theta.size):
        arguments[p] = work[SHAPES, p]


@hot
def _fill_gammas(gammas: Array, size: int) -> None:
    fill(gammas[_ARGUMENT][size:], 1.0)
    for i in range(0, size, WIDTH):
        value, psi, bend = log_gamma_derivatives(load(gammas[_ARGUMENT], i))
        store(gammas[_LOG_GAMMA], i, value)
        store(gammas[_DIGAMMA], i, psi)
        store(gammas[_TRIGAMMA], i, bend)


@allocating
@hot
def _work_out_all(data: BetaData, blocks: Blocks) -> tuple[Array, Array]:
    """Return the tables of the blocks that have exact values, each in all components in turn."""
    n_components, n_parts = blocks.n_components, blocks.theta.shape[2]
    works, gammas = _new_tables(data.exact.size * n_components, n_parts)
    for e in range(data.exact.size):
        for k in range(n_components):
            b, theta = e * n_components + k, blocks.theta[k, data.exact[e]]
            _enter(data, theta, works[b], gammas[_ARGUMENT][b * (n_parts + 1) :])
    _fill_gammas(gammas, len(works) * (n_parts + 1))
    return works, gammas


@allocating
def _work_out(data: BetaData, theta: Array) -> tuple[Array, Array]:
    works, gammas = _new_tables(1, theta.size)
    _enter(data, theta, works[0], gammas[_ARGUMENT])
    _fill_gammas(gammas, theta.size + 1)
    return works[0], gammas


@callback
@allocating
@hot
def add_log_densities(data: BetaData, blocks: Blocks, result: Matrix) -> None:
    """See ``CompiledFamily``, as for the other callbacks."""
    n_components, n_parts = blocks.n_components, blocks.theta.shape[2]
    gammas = _work_out_all(data, blocks)[1]
    factors, log_gammas = gammas[_ARGUMENT], gammas[_LOG_GAMMA]  # each sum becomes a constant
    for e in range(data.exact.size):
        log_kept = log_share_kept(data, blocks, data.exact[e])
        for k in range(n_components):
            first = (e * n_components + k) * (n_parts + 1)
            constant = log_kept + log_gammas[first + n_parts]
            for p in range(n_parts):
                constant -= log_gammas[first + p]
            factors[first + n_parts] = constant
    _add_stretches(data, factors, result[:n_components])


@hot
def _add_stretches(data: BetaData, factors: Array, result: Array) -> None:
    for start in range(0, result.shape[1], STRETCH):
        for e in range(data.exact.size):
            places = data.places[e]
            for k in range(len(result)):
                own, row = factors[(e * len(result) + k) * places.size :], result[k]
                add_combinations(row[start : start + STRETCH], own, data.features, places, start)


@callback
@hot
def sum_rows(data: BetaData, blocks: Blocks, allocation: Matrix) -> None:
    """Sum the log parts, and count the rows."""
    fill(flat(blocks.sums[: blocks.n_components]), 0.0)
    for start in range(0, allocation.shape[1], STRETCH):
        for e in range(data.exact.size):
            for k in range(blocks.n_components):
                weights = allocation[k][start : start + STRETCH]
                sums = blocks.sums[k, data.exact[e]]
                add_dots(sums, weights, data.features, data.places[e], start)


@inlined
def _score_block(work: Array, gammas: Array, first: int, sums: Array, gradient: Array) -> float:
    """Return the log-likelihood of a block that is worked out, and add its gradient."""
    n_parts, log_gammas, psis = gradient.size, gammas[_LOG_GAMMA][first:], gammas[_DIGAMMA][first:]
    size = sums[n_parts]
    value, common = size * log_gammas[n_parts], 0.0
    for p in range(n_parts):
        shape = work[SHAPES, p]
        value += shape * sums[p] - size * log_gammas[p]
        slope = shape * (sums[p] + size * (psis[n_parts] - psis[p]))
        common += slope
        gradient[p] += slope if p < n_parts - 1 else 0.0
    for p in range(n_parts):
        gradient[p] += common * work[SLOPES, p]
    return value


@inlined
def _add_information(
    work: Array, gammas: Array, first: int, size: float, information: Array
) -> None:
    """Carry the information in the log shapes, a diagonal minus a rank one, over to ``theta``."""
    shapes, slopes, row_sums = work[SHAPES], work[SLOPES], work[_ROW_SUMS]
    last, bends, overall = shapes.size - 1, gammas[_TRIGAMMA][first:], 0.0
    concentration, coupling = gammas[_ARGUMENT, first + shapes.size], bends[shapes.size]
    for p in range(last + 1):
        own = shapes[p] * shapes[p] * bends[p]
        row_sums[p] = own - coupling * concentration * shapes[p]
        overall += row_sums[p]
        if p < last:
            information[p, p] += size * own
    shapes[last] = row_sums[last] = 0.0  # the last shape has no coordinate of its own
    for p in range(last + 1):
        for q in range(p + 1):
            cross = slopes[p] * (row_sums[q] + slopes[q] * overall) + slopes[q] * row_sums[p]
            information[p, q] += size * (cross - coupling * shapes[p] * shapes[q])


@compiled
def _score_blocks(
    data: BetaData, blocks: Blocks, works: Array, gammas: Array, with_information: bool
) -> None:
    n_components, n_parts = blocks.n_components, blocks.theta.shape[2]
    for e in range(data.exact.size):
        j = data.exact[e]
        log_kept = log_share_kept(data, blocks, j)
        for k in range(n_components):
            work, first = works[e * n_components + k], (e * n_components + k) * (n_parts + 1)
            sums = blocks.sums[k, j]
            value = _score_block(work, gammas, first, sums, blocks.gradient[k, j])
            blocks.log_likelihood[k, j] = value + log_kept * sums[n_parts]
            if with_information:
                _add_information(work, gammas, first, sums[n_parts], blocks.information[k, j])


@callback
@allocating
def score_sums(data: BetaData, blocks: Blocks, with_information: bool) -> None:
    """Score the blocks that have exact values."""
    works, gammas = _work_out_all(data, blocks)
    _score_blocks(data, blocks, works, gammas, with_information)


@callback
@allocating
def describe_row(
    data: BetaData, blocks: Blocks, k: int, j: int, unit: Matrix, steps: Vector
) -> None:
    """See ``IntervalData``."""
    (work, gammas), last = _work_out(data, blocks.theta[k, j]), steps.size - 1
    for p in range(last):  # the slope of the logit at a column's mean
        odds = work[SHAPES, p] / work[SHAPES, last]
        steps[p] = data.steps[j, p] * (2.0 + odds + 1.0 / odds)
    _add_information(work, gammas, 0, 1.0, unit)


@compiled
def _robert_rousseau(prior: Array, theta: Array, gradient: Array, curvature: Array) -> float:
    """Score their density on the mean m and the concentration s, and add its derivatives.

    It is (1 - exp(-delta ((s - 2)^2 + (m - 1/2)^2))) exp(-rho / (s^2 m (1 - m)) - kappa s^2 / 2).
    """
    delta, rho, kappa = prior[0], prior[1], prior[2]
    m, s = 1.0 / (1.0 + math.exp(-theta[0])), math.exp(theta[1])
    spread = m / (1.0 + math.exp(theta[0]))
    distance = delta * ((s - 2.0) * (s - 2.0) + (m - 0.5) * (m - 0.5))
    barrier, push = rho / (s * s * spread), 2.0 * delta / math.expm1(distance)
    gradient[0] += push * (m - 0.5) * spread + barrier * (1.0 - 2.0 * m)
    gradient[1] += push * (s - 2.0) * s + 2.0 * barrier - kappa * s * s
    curvature[0] += barrier
    curvature[1] += 4.0 * barrier + 2.0 * kappa * s * s + 0.5
    return math.log(-math.expm1(-distance)) - barrier - 0.5 * kappa * s * s


@allocating
def _conjugate(data: BetaData, theta: Array, gradient: Array, curvature: Array) -> float:
    """Score the likelihood of the pseudo-rows, and add its derivatives."""
    (work, gammas), information = _work_out(data, theta), np.empty((theta.size, theta.size))
    fill(flat(information), 0.0)
    value = _score_block(work, gammas, 0, data.prior, gradient)
    _add_information(work, gammas, 0, data.prior[theta.size], information)
    for p in range(theta.size):
        curvature[p] += information[p, p] + 1.0
    return value


@compiled
def _block_prior(data: BetaData, theta: Array, gradient: Array, curvature: Array) -> float:
    n_parts, last = theta.size, theta.size - 1
    mass, value, u = 1.0, 0.0, theta[last]
    is_inside = -_MAX_LOGIT < u < _MAX_U
    for p in range(last):
        is_inside &= abs(theta[p]) < _MAX_LOGIT
    if not is_inside:
        return -np.inf
    for p in range(last):
        gradient[p] = math.exp(theta[p])
        mass += gradient[p]
        value += theta[p]
    value -= n_parts * math.log(mass)  # the Jacobian of the mean: the product of its parts
    for p in range(last):
        part = gradient[p] / mass
        gradient[p] = 1.0 - n_parts * part
        curvature[p] = n_parts * part * (1.0 - part) + _LEAST_CURVATURE
    term, gradient[last], curvature[last] = score_normal(
        u, (data.typical_u, _LOG_CONCENTRATION_VARIANCE)
    )
    if data.prior_kind == DEFAULT:
        return value + term + data.log_flat_density
    if data.prior_kind == ROBERT_ROUSSEAU:  # a density on (concentration, mean)
        gradient[last] = 1.0
        return value + u + _robert_rousseau(data.prior, theta, gradient, curvature)
    gradient[last] = n_parts  # a density on the shapes
    return value + _conjugate(data, theta, gradient, curvature) + n_parts * u


@callback
def score_prior(data: BetaData, blocks: Blocks) -> None:
    """Score every block's prior, and that of its point masses."""
    for j in range(len(data.masses) if blocks.shared.size else 0):
        blocks.shared_log_prior[j] = 0.0
        for side in range(2):
            if data.masses[j, side] >= 0:
                log_odds = blocks.shared[0, data.masses[j, side]]
                value = score_normal(log_odds, LOG_ODDS_PRIOR)[0]
                blocks.shared_log_prior[j] += value if abs(log_odds) < MAX_LOG_ODDS else -np.inf
    for k in range(blocks.n_components):
        for j in range(len(data.masses)):
            gradient, curvature = blocks.gradient[k, j], blocks.prior_curvature[k, j]
            blocks.log_prior[k, j] = _block_prior(data, blocks.theta[k, j], gradient, curvature)


@callback
def draw_default_prior(data: BetaData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Draw flat Dirichlet means, and the concentrations."""
    _, n_blocks, n_parts = blocks.theta.shape
    for j in range(n_blocks):
        theta, last = blocks.theta[k, j], log_gamma_variate(1.0, rng)
        for p in range(n_parts - 1):
            theta[p] = log_gamma_variate(1.0, rng) - last
        theta[n_parts - 1] = draw_normal((data.typical_u, _LOG_CONCENTRATION_VARIANCE), rng)


@kernel
@allocating
def write_log_priors(data: BetaData, theta: Strided3D, values: Vector) -> None:
    """Write the unnormalised log prior of each component's first block."""
    unused = np.empty((2, theta.shape[2]))
    for k in range(values.size):
        values[k] = _block_prior(data, theta[k, 0], unused[0], unused[1])


@kernel
@allocating
def write_shapes(data: BetaData, theta: Strided3D, shapes: Array3D) -> None:
    """Write the shapes of every block."""
    work = np.empty((3, theta.shape[2]))
    for k in range(theta.shape[0]):
        for j in range(theta.shape[1]):
            find_shapes(data, theta[k, j], work)
            assign(shapes[k, j], work[SHAPES])
