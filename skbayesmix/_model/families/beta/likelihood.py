"""The compiled likelihood of exact values, and the priors, of both beta families.

They are made of Dirichlet blocks. A beta column is a Dirichlet with two parts. In a bivariate beta
row, the odds of the columns and a one, normalised, are Dirichlet too. A block's ``theta`` is the
log ratio of each mean part to the last one, then ``u``, with ``1 / concentration = exp(-u) +
min_dispersion``. Its sums are those of the log of each part, then the number of rows.

Throughout, k indexes components, j all blocks, e the blocks of exact values, and p the parts.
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

# The kinds of prior.
DEFAULT_PRIOR = 0  # uniform means, and a normal u
ROBERT_ROUSSEAU_PRIOR = 1  # for a beta column
CONJUGATE_PRIOR = 2  # the likelihood of pseudo-rows

CONCENTRATION_PER_PART = 10.0  # the default prior's median
_U_PRIOR_VARIANCE = 2.5**2  # of the default prior
# The mean and variance of a point mass's log odds. Most of this prior lies on masses too small to
# matter, so a mass takes only the rows that the components cannot explain.
LOG_ODDS_PRIOR = (-7.0, 3.5**2)
MAX_LOG_ODDS = 50.0  # that prior is zero beyond this magnitude
# Within these bounds on ``theta``, no product of shapes overflows or vanishes.
_MAX_LOGIT = 200.0
_MAX_U = 30.0
_MIN_CURVATURE = 0.2  # added to that of a logit's prior, which vanishes in the tails

# The rows of a block's ``work`` matrix, which has a column for each part.
SHAPES = 0
# d log(shape_p) / d theta_q is this row's entry q, plus one if p == q and the part is not the last.
COMMON_GRADIENT = 1
_ROW_SUMS = 2  # of the information matrix of the log shapes
N_WORK_ROWS = 3

# The rows of a *gamma table*. A block has n_parts + 1 columns in it: its shapes, then their sum.
_ARGUMENT = 0
_LOG_GAMMA = 1
_DIGAMMA = 2
_TRIGAMMA = 3


class BetaData(Struct):
    """The exact values and the prior of Dirichlet blocks."""

    exact_blocks: IntVector  # (n_exact,): the blocks in which no column is rounded
    features: Matrix  # (n_statistics, n_rows): log parts, and indicators of the rows that count
    # (n_exact, n_parts + 1): a block's rows of ``features``: each log part, then its indicator.
    # The blocks in which all rows count share one indicator.
    feature_indices: IntMatrix
    steps: Matrix  # (n_blocks, n_parts - 1): each column's resolution, as a share of its width
    mass_indices: IntMatrix  # (n_blocks, 2): each edge's index among the shared parameters, or -1
    min_dispersion: float  # one over the largest concentration, or zero for no limit
    tolerance: float  # the error allowed in the log density of a rounding interval
    far_tolerance: float  # the error allowed far out in a tail
    prior_kind: int  # DEFAULT_PRIOR, ROBERT_ROUSSEAU_PRIOR or CONJUGATE_PRIOR
    prior: Vector  # for those kinds: empty, (delta, rho, kappa), or the sums of the pseudo-rows
    u_prior_mean: float  # under the default prior
    log_flat_density: float  # the log density of uniform mean parts


@compiled
def find_shapes(data: BetaData, theta: Array, work: Array) -> float:
    """Convert one block's ``theta`` (n_parts,) to Dirichlet shapes, and return their sum.

    The shapes go to ``work[SHAPES]``. ``work[COMMON_GRADIENT]`` receives the term that the
    gradients of all the log shapes by ``theta`` have in common.
    """
    shapes = work[SHAPES]
    common_gradient = work[COMMON_GRADIENT]
    last = theta.size - 1
    shapes[last] = 1.0
    total = 1.0
    for p in range(last):
        shapes[p] = math.exp(theta[p])
        total += shapes[p]
    free_dispersion = math.exp(-theta[last])
    concentration = 1.0 / (free_dispersion + data.min_dispersion)
    for p in range(last):
        common_gradient[p] = -shapes[p] / total
    common_gradient[last] = concentration * free_dispersion
    for p in range(last + 1):
        shapes[p] *= concentration / total
    return concentration


@compiled
def edge_odds(data: BetaData, blocks: Blocks, j: int) -> tuple[float, float]:
    """Return the odds of block j's low and high point masses against its beta; zero if absent."""
    low_index = data.mass_indices[j, 0]
    high_index = data.mass_indices[j, 1]
    low_odds = math.exp(blocks.shared[0, low_index]) if low_index >= 0 else 0.0
    high_odds = math.exp(blocks.shared[0, high_index]) if high_index >= 0 else 0.0
    return low_odds, high_odds


@compiled
def log_beta_share(data: BetaData, blocks: Blocks, j: int) -> float:
    """Return the log probability that a value of block j is not from a point mass on an edge."""
    if blocks.shared.size == 0:
        return 0.0
    low_odds, high_odds = edge_odds(data, blocks, j)
    return -math.log1p(low_odds + high_odds)


@allocating
def _new_workspace(n_blocks: int, n_parts: int) -> tuple[Array, Array]:
    """Return empty work matrices (n_blocks, N_WORK_ROWS, n_parts) and a gamma table for them.

    The table has four rows, and n_parts + 1 columns per block, padded to whole SIMD vectors.
    """
    works = np.empty((n_blocks, N_WORK_ROWS, n_parts))
    gammas = np.empty((4, padded(n_blocks * (n_parts + 1))))
    return works, gammas


@inlined
def _write_arguments(data: BetaData, theta: Array, work: Array, arguments: Array) -> None:
    """Write the shapes of one block's ``theta``, then their sum, to the start of ``arguments``.

    ``work`` (N_WORK_ROWS, n_parts) is filled by ``find_shapes``.
    """
    arguments[theta.size] = find_shapes(data, theta, work)
    for p in range(theta.size):
        arguments[p] = work[SHAPES, p]


@hot
def _fill_gamma_table(gammas: Array, size: int) -> None:
    """Write log gamma, digamma and trigamma of the first ``size`` arguments of a gamma table."""
    fill(gammas[_ARGUMENT][size:], 1.0)
    for i in range(0, size, WIDTH):
        log_gamma, digamma, trigamma = log_gamma_derivatives(load(gammas[_ARGUMENT], i))
        store(gammas[_LOG_GAMMA], i, log_gamma)
        store(gammas[_DIGAMMA], i, digamma)
        store(gammas[_TRIGAMMA], i, trigamma)


@allocating
@hot
def _prepare_exact_blocks(data: BetaData, blocks: Blocks) -> tuple[Array, Array]:
    """Compute the shapes, and their gamma functions, of every exact block in every component.

    Returns the work matrices and the gamma table. Exact block e of component k has the work matrix
    number e * n_components + k, and the n_parts + 1 columns of the table at that position.
    """
    n_components = blocks.n_components
    n_parts = blocks.theta.shape[2]
    works, gammas = _new_workspace(data.exact_blocks.size * n_components, n_parts)
    for e in range(data.exact_blocks.size):
        for k in range(n_components):
            index = e * n_components + k
            theta = blocks.theta[k, data.exact_blocks[e]]
            _write_arguments(data, theta, works[index], gammas[_ARGUMENT][index * (n_parts + 1) :])
    _fill_gamma_table(gammas, len(works) * (n_parts + 1))
    return works, gammas


@allocating
def _prepare_block(data: BetaData, theta: Array) -> tuple[Array, Array]:
    """Return the work matrix, with the shapes, and the gamma table of one block's ``theta``."""
    works, gammas = _new_workspace(1, theta.size)
    _write_arguments(data, theta, works[0], gammas[_ARGUMENT])
    _fill_gamma_table(gammas, theta.size + 1)
    return works[0], gammas


@callback
@allocating
@hot
def add_log_densities(data: BetaData, blocks: Blocks, result: Matrix) -> None:
    """Add the log density of each row's exact values to ``result`` (n_components, n_rows).

    A block's encoded log density is its shapes times the log parts, plus a normalising constant.
    """
    n_components = blocks.n_components
    n_parts = blocks.theta.shape[2]
    _, gammas = _prepare_exact_blocks(data, blocks)
    log_gammas = gammas[_LOG_GAMMA]
    # The shapes are in place already. Each block's constant replaces the sum of its shapes.
    coefficients = gammas[_ARGUMENT]
    for e in range(data.exact_blocks.size):
        log_share = log_beta_share(data, blocks, data.exact_blocks[e])
        for k in range(n_components):
            first = (e * n_components + k) * (n_parts + 1)
            constant = log_share + log_gammas[first + n_parts]
            for p in range(n_parts):
                constant -= log_gammas[first + p]
            coefficients[first + n_parts] = constant
    _add_linear_terms(data, coefficients, result[:n_components])


@hot
def _add_linear_terms(data: BetaData, coefficients: Array, result: Array) -> None:
    """Add each exact block's features times its coefficients to ``result`` (n_components, n_rows).

    ``coefficients`` holds n_parts + 1 numbers for each exact block and, within it, each component.
    The rows are taken in batches that stay in the cache.
    """
    n_components, n_rows = result.shape
    for start in range(0, n_rows, STRETCH):
        for e in range(data.exact_blocks.size):
            indices = data.feature_indices[e]
            for k in range(n_components):
                block_coefficients = coefficients[(e * n_components + k) * indices.size :]
                batch_result = result[k][start : start + STRETCH]
                add_combinations(batch_result, block_coefficients, data.features, indices, start)


@callback
@hot
def sum_rows(data: BetaData, blocks: Blocks, allocation: Matrix) -> None:
    """Write ``blocks.sums``: each block's summed log parts, then its number of exact rows.

    ``allocation`` (n_components, n_rows) is each row's count in each component.
    """
    fill(flat(blocks.sums[: blocks.n_components]), 0.0)
    for start in range(0, allocation.shape[1], STRETCH):
        for e in range(data.exact_blocks.size):
            for k in range(blocks.n_components):
                weights = allocation[k][start : start + STRETCH]
                sums = blocks.sums[k, data.exact_blocks[e]]
                add_dots(sums, weights, data.features, data.feature_indices[e], start)


@inlined
def _score_block(work: Array, gammas: Array, first: int, sums: Array, gradient: Array) -> float:
    """Return one Dirichlet block's log-likelihood, and add its gradient to ``gradient`` (n_parts,).

    ``work`` holds the block's shapes, and its columns of the gamma table start at ``first``.
    ``sums`` (n_parts + 1,) holds the summed log parts, then the number of rows.
    """
    n_parts = gradient.size
    log_gammas = gammas[_LOG_GAMMA][first:]
    digammas = gammas[_DIGAMMA][first:]
    n_rows = sums[n_parts]
    value = n_rows * log_gammas[n_parts]
    by_all_log_shapes = 0.0
    for p in range(n_parts):
        shape = work[SHAPES, p]
        value += shape * sums[p] - n_rows * log_gammas[p]
        by_log_shape = shape * (sums[p] + n_rows * (digammas[n_parts] - digammas[p]))
        by_all_log_shapes += by_log_shape
        gradient[p] += by_log_shape if p < n_parts - 1 else 0.0
    for p in range(n_parts):
        gradient[p] += by_all_log_shapes * work[COMMON_GRADIENT, p]
    return value


@inlined
def _add_information(
    work: Array, gammas: Array, first: int, n_rows: float, information: Array
) -> None:
    """Add the Fisher information of ``n_rows`` exact rows to the lower triangle of ``information``.

    The information in the log shapes is a diagonal minus a matrix of rank one, and the chain rule
    carries it over to ``theta``. The block's columns of the gamma table start at ``first``.
    ``work`` holds its shapes, and is spoiled: the last shape is set to zero.
    """
    shapes = work[SHAPES]
    common = work[COMMON_GRADIENT]
    row_sums = work[_ROW_SUMS]
    n_parts = shapes.size
    last = n_parts - 1
    trigammas = gammas[_TRIGAMMA][first:]
    concentration = gammas[_ARGUMENT, first + n_parts]
    coupling = trigammas[n_parts]
    grand_sum = 0.0
    for p in range(n_parts):
        diagonal = shapes[p] * shapes[p] * trigammas[p]
        row_sums[p] = diagonal - coupling * concentration * shapes[p]
        grand_sum += row_sums[p]
        if p < last:
            information[p, p] += n_rows * diagonal
    # The last shape has no coordinate of its own.
    shapes[last] = 0.0
    row_sums[last] = 0.0
    for p in range(n_parts):
        for q in range(p + 1):
            cross = common[p] * (row_sums[q] + common[q] * grand_sum) + common[q] * row_sums[p]
            information[p, q] += n_rows * (cross - coupling * shapes[p] * shapes[q])


@compiled
def _score_exact_blocks(
    data: BetaData, blocks: Blocks, works: Array, gammas: Array, with_information: bool
) -> None:
    """Write each exact block's log-likelihood to ``blocks``, and add its gradient and information.

    ``works`` and ``gammas`` come from ``_prepare_exact_blocks``. The information is added only if
    ``with_information`` is set.
    """
    n_components = blocks.n_components
    n_parts = blocks.theta.shape[2]
    for e in range(data.exact_blocks.size):
        j = data.exact_blocks[e]
        log_share = log_beta_share(data, blocks, j)
        for k in range(n_components):
            index = e * n_components + k
            work = works[index]
            first = index * (n_parts + 1)
            sums = blocks.sums[k, j]
            value = _score_block(work, gammas, first, sums, blocks.gradient[k, j])
            blocks.log_likelihood[k, j] = value + log_share * sums[n_parts]
            if with_information:
                _add_information(work, gammas, first, sums[n_parts], blocks.information[k, j])


@callback
@allocating
def score_sums(data: BetaData, blocks: Blocks, with_information: bool) -> None:
    """Compute the log-likelihood of each exact block in each component from ``blocks.sums``.

    This writes ``blocks.log_likelihood`` and adds to ``blocks.gradient``. With
    ``with_information``, it also adds the Fisher information to ``blocks.information``.
    """
    works, gammas = _prepare_exact_blocks(data, blocks)
    _score_exact_blocks(data, blocks, works, gammas, with_information)


@callback
@allocating
def describe_row(
    data: BetaData, blocks: Blocks, k: int, j: int, row_information: Matrix, steps: Vector
) -> None:
    """Write what one row tells about the parameters of block j in component k.

    ``row_information`` (n_parts, n_parts) receives the Fisher information of one exact row, and
    ``steps`` (n_parts,) how far one rounding step moves each column's logit mean. Both arrive
    zeroed.
    """
    work, gammas = _prepare_block(data, blocks.theta[k, j])
    last = steps.size - 1
    for p in range(last):
        odds = work[SHAPES, p] / work[SHAPES, last]
        logit_derivative = 2.0 + odds + 1.0 / odds  # at the column's mean
        steps[p] = data.steps[j, p] * logit_derivative
    _add_information(work, gammas, 0, 1.0, row_information)


@compiled
def _score_robert_rousseau(prior: Array, theta: Array, gradient: Array, curvature: Array) -> float:
    """Return Robert and Rousseau's unnormalised log prior on a beta's mean m and concentration s.

    The density is

        (1 - exp(-delta ((s - 2)^2 + (m - 1/2)^2))) exp(-rho / (s^2 m (1 - m)) - kappa s^2 / 2).

    ``prior`` is (delta, rho, kappa), and ``theta`` is (logit m, log s). The derivatives by
    ``theta`` are added to ``gradient``, and a rough positive curvature to ``curvature``.
    """
    delta = prior[0]
    rho = prior[1]
    kappa = prior[2]
    m = 1.0 / (1.0 + math.exp(-theta[0]))
    s = math.exp(theta[1])
    variance = m / (1.0 + math.exp(theta[0]))  # m (1 - m)
    distance = delta * ((s - 2.0) * (s - 2.0) + (m - 0.5) * (m - 0.5))  # from the uniform
    barrier = rho / (s * s * variance)
    repulsion = 2.0 * delta / math.expm1(distance)
    gradient[0] += repulsion * (m - 0.5) * variance + barrier * (1.0 - 2.0 * m)
    gradient[1] += repulsion * (s - 2.0) * s + 2.0 * barrier - kappa * s * s
    curvature[0] += barrier
    curvature[1] += 4.0 * barrier + 2.0 * kappa * s * s + 0.5
    return math.log(-math.expm1(-distance)) - barrier - 0.5 * kappa * s * s


@allocating
def _score_conjugate(data: BetaData, theta: Array, gradient: Array, curvature: Array) -> float:
    """Return the log-likelihood of the conjugate prior's pseudo-rows at one block's ``theta``.

    Its derivatives are added to ``gradient``, and a rough positive curvature to ``curvature``. All
    three arrays have shape (n_parts,).
    """
    n_parts = theta.size
    work, gammas = _prepare_block(data, theta)
    information = np.empty((n_parts, n_parts))
    fill(flat(information), 0.0)
    value = _score_block(work, gammas, 0, data.prior, gradient)
    _add_information(work, gammas, 0, data.prior[n_parts], information)
    for p in range(n_parts):
        curvature[p] += information[p, p] + 1.0
    return value


@compiled
def _score_block_prior(data: BetaData, theta: Array, gradient: Array, curvature: Array) -> float:
    """Return the log prior density of one block's ``theta``; only the default is normalised.

    Where the prior is positive, this also writes its ``gradient`` and a rough positive
    ``curvature``. All three arrays have shape (n_parts,).
    """
    n_parts = theta.size
    last = n_parts - 1
    u = theta[last]
    is_inside = -_MAX_LOGIT < u < _MAX_U
    for p in range(last):
        is_inside &= abs(theta[p]) < _MAX_LOGIT
    if not is_inside:
        return -np.inf

    # The Jacobian of the mean parts is their product.
    total = 1.0
    log_jacobian = 0.0
    for p in range(last):
        gradient[p] = math.exp(theta[p])  # holds the odds until the next loop
        total += gradient[p]
        log_jacobian += theta[p]
    log_jacobian -= n_parts * math.log(total)
    for p in range(last):
        part = gradient[p] / total
        gradient[p] = 1.0 - n_parts * part
        curvature[p] = n_parts * part * (1.0 - part) + _MIN_CURVATURE

    u_prior = (data.u_prior_mean, _U_PRIOR_VARIANCE)
    of_u, gradient[last], curvature[last] = score_normal(u, u_prior)
    if data.prior_kind == DEFAULT_PRIOR:
        return log_jacobian + of_u + data.log_flat_density
    if data.prior_kind == ROBERT_ROUSSEAU_PRIOR:
        # A density on the concentration and the mean, so u adds to the log Jacobian.
        gradient[last] = 1.0
        return log_jacobian + u + _score_robert_rousseau(data.prior, theta, gradient, curvature)
    # A density on the shapes, so n_parts * u adds to the log Jacobian.
    gradient[last] = n_parts
    return log_jacobian + _score_conjugate(data, theta, gradient, curvature) + n_parts * u


@callback
def score_prior(data: BetaData, blocks: Blocks) -> None:
    """Write ``log_prior``, ``gradient`` and ``prior_curvature`` for every block of ``blocks``.

    The log prior of any point masses goes to ``shared_log_prior``.
    """
    n_blocks = len(data.mass_indices)
    if blocks.shared.size:
        for j in range(n_blocks):
            blocks.shared_log_prior[j] = 0.0
            for side in range(2):
                if data.mass_indices[j, side] < 0:
                    continue
                log_odds = blocks.shared[0, data.mass_indices[j, side]]
                value = score_normal(log_odds, LOG_ODDS_PRIOR)[0]
                blocks.shared_log_prior[j] += value if abs(log_odds) < MAX_LOG_ODDS else -np.inf
    for k in range(blocks.n_components):
        for j in range(n_blocks):
            theta = blocks.theta[k, j]
            gradient = blocks.gradient[k, j]
            curvature = blocks.prior_curvature[k, j]
            blocks.log_prior[k, j] = _score_block_prior(data, theta, gradient, curvature)


@callback
def draw_default_prior(data: BetaData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Overwrite ``blocks.theta[k]`` with a draw from the default prior.

    Each block's mean parts are a flat Dirichlet, drawn as gamma variates, and its u is normal.
    """
    _, n_blocks, n_parts = blocks.theta.shape
    for j in range(n_blocks):
        theta = blocks.theta[k, j]
        log_last_part = log_gamma_variate(1.0, rng)
        for p in range(n_parts - 1):
            theta[p] = log_gamma_variate(1.0, rng) - log_last_part
        theta[n_parts - 1] = draw_normal((data.u_prior_mean, _U_PRIOR_VARIANCE), rng)


@kernel
@allocating
def write_log_priors(data: BetaData, theta: Strided3D, values: Vector) -> None:
    """Write to ``values`` (n_points,) the unnormalised log prior of each point's first block.

    ``theta`` has shape (n_points, n_blocks, n_parts).
    """
    unused = np.empty((2, theta.shape[2]))  # for the gradient and the curvature
    for k in range(values.size):
        values[k] = _score_block_prior(data, theta[k, 0], unused[0], unused[1])


@kernel
@allocating
def write_shapes(data: BetaData, theta: Strided3D, shapes: Array3D) -> None:
    """Write to ``shapes`` the Dirichlet shapes of ``theta``, both (n_points, n_blocks, n_parts)."""
    work = np.empty((N_WORK_ROWS, theta.shape[2]))
    for k in range(theta.shape[0]):
        for j in range(theta.shape[1]):
            find_shapes(data, theta[k, j], work)
            assign(shapes[k, j], work[SHAPES])
