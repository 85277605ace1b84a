"""The compiled likelihood of exact values, and the priors, of generalized Gaussian columns.

The log density is -log(width) - energy, with energy = |(x - mean) / scale|^shape and the *width*
2 scale Gamma(1 + 1 / shape), which is one over the peak density.

A block's ``theta`` is (mean, entropy, log shape), without the last if the shape is fixed. The
entropy, log(width) + 1 / shape, is orthogonal to the shape, whereas scale and shape can have a
correlation above 0.9.

The sampler calls the five functions marked ``callback``; ``CompiledFamily`` states their contracts.
Throughout, k indexes components, j all columns (or blocks), and e the columns of exact values.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from skbayesmix._model.families.common.location_scale import MAX_LOG_SCALE
from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import Struct, allocating, callback, compiled, hot, inlined, reduction
from skbayesmix._numerics.products import STRETCH
from skbayesmix._numerics.simd import where
from skbayesmix._numerics.special import digamma, score_log_gamma, score_normal, trigamma
from skbayesmix._numerics.variates import draw_normal, log_gamma_variate
from skbayesmix._typing import Array, IntVector, Matrix, Vector

# The coordinates of a block.
MEAN = 0
ENTROPY = 1
LOG_SHAPE = 2

# The default priors, as the (mean, variance) of a normal.
_ENTROPY_PRIOR = (0.7, 2.0**2)  # an entropy of 1.4 is that of the whole encoded column
_LOG_SHAPE_PRIOR = (math.log(2.0), 0.8**2)  # centred on the Gaussian

# The prior is zero outside this range of shapes.
MIN_SHAPE = 0.01
MAX_SHAPE = 1000.0
_MIN_LOG_SHAPE = math.log(MIN_SHAPE)
_MAX_LOG_SHAPE = math.log(MAX_SHAPE)
# Below this shape the peak counts as a cusp. The information in the mean is infinite from 0.5 down.
SHARP_SHAPE = 0.6

# The entries of a block's sums. Each is a sum over rows, weighted by the allocation.
_SUM_WEIGHT = 0  # of 1
_SUM_ENERGY = 1  # of the energy
_SUM_ENERGY_LOG_DISTANCE = 2  # of energy * log|(x - mean) / scale|
_SUM_ENERGY_OVER_OFFSET = 3  # of energy / (x - mean)
N_SUMS = 4

# The rows of the workspace in which a batch of values is processed.
_LOG_DISTANCES = 0
_ENERGIES = 1

_MAX_LOG_ENERGY = 300.0  # low enough that sums and squares of energies stay finite
_LOG_ZERO = -1e5  # stands for log(0): times the smallest shape, its exponential still underflows
_SMOOTHING = 1e-4  # of the squared width: see ``gradient_smoothing``
_NODE_DISTANCE_SHARE = 0.25  # of a node's width: see ``min_distance_share``

# The mean, shape, log width and log scale of one column in one component.
_Distribution: TypeAlias = tuple[float, float, float, float]


class GeneralizedGaussianData(Struct):
    """The exact values and the prior of generalized Gaussian columns, all in encoded units.

    In compressed data each row is a *node*: a weighted point that stands for many nearby rows.
    """

    exact_columns: IntVector  # (n_exact,): the columns that are not rounded
    values: Matrix  # (n_exact, n_rows): their values, with zero for a missing one
    observed: Matrix  # (n_exact, n_rows): 1.0 for an observed value, and 0.0 for a missing one
    density_caps: Vector  # (n_rows,): upper limits on the log density; infinite unless compressed
    node_widths: Vector  # exp(-density_caps), padded with zeros to whole SIMD vectors
    half_steps: Vector  # (n_features,): half the width of a rounding interval, or zero
    tolerance: float  # the error allowed in the log density of a rounding interval
    far_tolerance: float  # the error allowed far out in a tail
    min_log_widths: Vector  # (n_features,): the prior is zero for a narrower component
    mean_prior: Matrix  # (n_features, 2): the mean and variance of a normal
    scale_prior: Matrix  # (n_features, 2): an inverse gamma's shape and scale; zeros for default
    shape_prior: Vector  # (2,): a gamma's shape and rate; zeros for the default
    fixed_shape: float  # zero if the shape is sampled


@compiled
def read_distribution(
    data: GeneralizedGaussianData, blocks: Blocks, k: int, j: int
) -> _Distribution:
    """Return the mean, shape, log width and log scale of column j in component k."""
    shape = data.fixed_shape or math.exp(blocks.theta[k, j, LOG_SHAPE])
    log_width = blocks.theta[k, j, ENTROPY] - 1.0 / shape
    log_scale = log_width - math.log(2.0) - math.lgamma(1.0 + 1.0 / shape)
    return blocks.theta[k, j, MEAN], shape, log_width, log_scale


@inlined
def finite_exp(exponent: Any) -> Any:
    """Return e**exponent of a float or SIMD vector, continued as a straight line near overflow."""
    capped = where(exponent > _MAX_LOG_ENERGY, _MAX_LOG_ENERGY, exponent)
    return exp(capped) * (1.0 + (exponent - capped))


@compiled
def gradient_smoothing(shape: float, log_width: float) -> float:
    """Return what to add to (x - mean)^2 in the denominator of the gradient by the mean.

    Below a shape of one, the true gradient is unbounded as a value x nears the mean. Gradients
    only steer proposals, so smoothing them leaves the posterior as it is.
    """
    return _SMOOTHING * max(1.0 - shape, 0.0) * math.exp(2.0 * log_width) + 1e-200


@compiled
def min_distance_share(shape: float) -> float:
    """Return the least distance from a mean to a node of compressed data, in node widths.

    Below a shape of one, the peak is far above the density around it, and under any density cap a
    spare component would gain by sitting on a node. The energy at this distance is about the mean
    energy of the rows that the node stands for.
    """
    return _NODE_DISTANCE_SHARE * max(1.0 - shape * shape, 0.0)


@inlined
def _log_distance(offset: float, min_distance: float, log_scale: float) -> float:
    """Return log(max(|offset|, min_distance) / scale), with a finite number in place of log(0)."""
    distance = min_distance if abs(offset) < min_distance else abs(offset)
    return _LOG_ZERO if distance == 0.0 else log(distance) - log_scale


@inlined
def _floored_energy(log_energy: float, min_energy: float) -> float:
    """Return the energy with the given logarithm, or ``min_energy`` if that is larger."""
    energy = finite_exp(log_energy)
    return min_energy if energy < min_energy else energy


@hot
def _write_energies(
    data: GeneralizedGaussianData, distribution: _Distribution, e: int, start: int, workspace: Array
) -> int:
    """Compute the energies of one batch of values, and return the length of the batch.

    The batch is up to ``STRETCH`` rows of exact column e, from row ``start`` on. The two rows of
    ``workspace`` (2, STRETCH) receive log|(x - mean) / scale| and the energy. An energy is raised
    where the density would exceed the row's density cap.
    """
    mean, shape, log_width, log_scale = distribution
    log_distances = workspace[_LOG_DISTANCES]
    energies = workspace[_ENERGIES]
    values = data.values[e][start : start + STRETCH]
    node_widths = data.node_widths[start:]
    density_caps = data.density_caps[start:]
    share = min_distance_share(shape)
    # In a single loop, the processor would wait for each logarithm and each exponential.
    for i in range(values.size):
        log_distances[i] = _log_distance(values[i] - mean, share * node_widths[i], log_scale)
    for i in range(values.size):
        energies[i] = _floored_energy(shape * log_distances[i], -density_caps[i] - log_width)
    return values.size


@hot
def _add_column_log_densities(
    data: GeneralizedGaussianData,
    distribution: _Distribution,
    e: int,
    workspace: Array,
    result: Array,
) -> None:
    """Add the log densities of exact column e under one distribution to ``result`` (n_rows,).

    A missing value adds nothing. ``workspace`` (2, STRETCH) is overwritten.
    """
    _, _, log_width, _ = distribution
    for start in range(0, result.size, STRETCH):
        batch_size = _write_energies(data, distribution, e, start, workspace)
        batch_result = result[start:]
        observed = data.observed[e][start:]
        energies = workspace[_ENERGIES]
        for i in range(batch_size):
            batch_result[i] -= observed[i] * (log_width + energies[i])


@callback
@allocating
def add_log_densities(data: GeneralizedGaussianData, blocks: Blocks, result: Matrix) -> None:
    """Add the log density of each row's exact values to ``result`` (n_components, n_rows)."""
    workspace = np.empty((2, STRETCH))
    for e in range(data.exact_columns.size):
        j = data.exact_columns[e]
        for k in range(blocks.n_components):
            distribution = read_distribution(data, blocks, k, j)
            _add_column_log_densities(data, distribution, e, workspace, result[k])


@reduction
def _sum_column(
    data: GeneralizedGaussianData,
    distribution: _Distribution,
    e: int,
    workspace: Array,
    allocation: Array,
    sums: Array,
) -> None:
    """Write to ``sums`` (N_SUMS,) the weighted sums of exact column e under one distribution.

    ``allocation`` (n_rows,) is each row's count in the component. The sums give the log-likelihood
    and its gradient at this distribution only. ``workspace`` (2, STRETCH) is overwritten.
    """
    mean, shape, log_width, _ = distribution
    smoothing = gradient_smoothing(shape, log_width)
    log_distances = workspace[_LOG_DISTANCES]
    energies = workspace[_ENERGIES]
    total_weight = 0.0
    energy = 0.0
    energy_log_distance = 0.0
    energy_over_offset = 0.0
    for start in range(0, allocation.size, STRETCH):
        values = data.values[e][start:]
        observed = data.observed[e][start:]
        weights = allocation[start:]
        batch_size = _write_energies(data, distribution, e, start, workspace)
        for i in range(batch_size):
            offset = values[i] - mean
            weight = weights[i] * observed[i]
            weighted_energy = weight * energies[i]
            total_weight += weight
            energy += weighted_energy
            energy_log_distance += weighted_energy * log_distances[i]
            energy_over_offset += weighted_energy * (offset / (offset * offset + smoothing))
    sums[_SUM_WEIGHT] = total_weight
    sums[_SUM_ENERGY] = energy
    sums[_SUM_ENERGY_LOG_DISTANCE] = energy_log_distance
    sums[_SUM_ENERGY_OVER_OFFSET] = energy_over_offset


@callback
@allocating
def sum_rows(data: GeneralizedGaussianData, blocks: Blocks, allocation: Matrix) -> None:
    """Write ``blocks.sums``: all that ``score_sums`` needs of the exact values.

    ``allocation`` (n_components, n_rows) is each row's count in each component.
    """
    workspace = np.empty((2, STRETCH))
    for e in range(data.exact_columns.size):
        j = data.exact_columns[e]
        for k in range(blocks.n_components):
            distribution = read_distribution(data, blocks, k, j)
            _sum_column(data, distribution, e, workspace, allocation[k], blocks.sums[k, j])


@compiled
def add_information(
    data: GeneralizedGaussianData, shape: float, log_width: float, n_rows: float, information: Array
) -> None:
    """Add the Fisher information of ``n_rows`` exact values to a matrix (block_size, block_size).

    The coordinates are orthogonal, so only the diagonal changes. For the mean, the shape is taken
    as at least ``SHARP_SHAPE``, which keeps the information finite.
    """
    inverse_shape = 1.0 / shape
    capped_inverse = 1.0 / max(shape, SHARP_SHAPE)
    log_gammas = math.lgamma(capped_inverse) + math.lgamma(2.0 - capped_inverse)
    information[MEAN, MEAN] += 4.0 * n_rows * math.exp(log_gammas - 2.0 * log_width)
    information[ENTROPY, ENTROPY] += n_rows * shape
    if not data.fixed_shape:
        factor = (1.0 + inverse_shape) * trigamma(1.0 + inverse_shape) - 1.0
        information[LOG_SHAPE, LOG_SHAPE] += n_rows * inverse_shape * factor


@callback
def score_sums(data: GeneralizedGaussianData, blocks: Blocks, with_information: bool) -> None:
    """Compute the log-likelihood of each exact column in each component from ``blocks.sums``.

    This writes ``blocks.log_likelihood`` and adds to ``blocks.gradient``. With
    ``with_information``, it also adds the Fisher information to ``blocks.information``.
    """
    for k in range(blocks.n_components):
        for e in range(data.exact_columns.size):
            j = data.exact_columns[e]
            _, shape, log_width, _ = read_distribution(data, blocks, k, j)
            sums = blocks.sums[k, j]
            gradient = blocks.gradient[k, j]
            n_rows = sums[_SUM_WEIGHT]
            energy = sums[_SUM_ENERGY]
            blocks.log_likelihood[k, j] = -n_rows * log_width - energy
            gradient[MEAN] += shape * sums[_SUM_ENERGY_OVER_OFFSET]
            gradient[ENTROPY] += shape * energy - n_rows
            if not data.fixed_shape:
                gradient[LOG_SHAPE] += (
                    energy * (1.0 + digamma(1.0 + 1.0 / shape)) - n_rows / shape
                ) - shape * sums[_SUM_ENERGY_LOG_DISTANCE]
            if with_information:
                add_information(data, shape, log_width, n_rows, blocks.information[k, j])


@compiled
def _score_block_prior(data: GeneralizedGaussianData, blocks: Blocks, k: int, j: int) -> float:
    """Return the log prior of column j in component k, as a density of ``theta``.

    Where the prior is positive, this also writes the block's gradient and prior curvature.
    """
    theta = blocks.theta[k, j]
    gradient = blocks.gradient[k, j]
    curvature = blocks.prior_curvature[k, j]
    log_width = theta[ENTROPY] - 1.0 / (data.fixed_shape or math.exp(theta[LOG_SHAPE]))
    if not abs(theta[ENTROPY]) < MAX_LOG_SCALE or log_width < data.min_log_widths[j]:
        return -np.inf

    # The mean is normal.
    mean_prior = (data.mean_prior[j, 0], data.mean_prior[j, 1])
    log_prior, gradient[MEAN], curvature[MEAN] = score_normal(theta[MEAN], mean_prior)

    # The shape is gamma if the user gave a prior, and otherwise log-normal.
    if not data.fixed_shape:
        log_shape = theta[LOG_SHAPE]
        if not _MIN_LOG_SHAPE < log_shape < _MAX_LOG_SHAPE:
            return -np.inf
        if data.shape_prior[0]:
            scores = score_log_gamma(log_shape, data.shape_prior[0], data.shape_prior[1])
        else:
            scores = score_normal(log_shape, _LOG_SHAPE_PRIOR)
        term, gradient[LOG_SHAPE], curvature[LOG_SHAPE] = scores
        log_prior += term

    # By default the entropy is normal.
    gamma_shape = data.scale_prior[j, 0]
    if gamma_shape == 0:
        term, gradient[ENTROPY], curvature[ENTROPY] = score_normal(theta[ENTROPY], _ENTROPY_PRIOR)
        return log_prior + term

    # Under the user's prior, 1 / scale is gamma. The scale depends on the entropy and the shape.
    rate = data.scale_prior[j, 1]
    _, shape, _, log_scale = read_distribution(data, blocks, k, j)
    term, derivative, curvature[ENTROPY] = score_log_gamma(-log_scale, gamma_shape, rate)
    gradient[ENTROPY] = -derivative
    if not data.fixed_shape:
        coupling = (1.0 + digamma(1.0 + 1.0 / shape)) / shape  # d log(scale) / d log(shape)
        gradient[LOG_SHAPE] -= coupling * derivative
        curvature[LOG_SHAPE] += coupling * coupling * curvature[ENTROPY]
    return log_prior + term


@callback
def score_prior(data: GeneralizedGaussianData, blocks: Blocks) -> None:
    """Write ``log_prior``, ``gradient`` and ``prior_curvature`` for every block of ``blocks``."""
    for k in range(blocks.n_components):
        for j in range(blocks.theta.shape[1]):
            blocks.log_prior[k, j] = _score_block_prior(data, blocks, k, j)


@callback
def draw_prior(
    data: GeneralizedGaussianData, blocks: Blocks, k: int, rng: np.random.Generator
) -> None:
    """Overwrite ``blocks.theta[k]``, the parameters of component k, with a draw from the prior."""
    for j in range(blocks.theta.shape[1]):
        theta = blocks.theta[k, j]
        theta[MEAN] = draw_normal((data.mean_prior[j, 0], data.mean_prior[j, 1]), rng)

        if not data.fixed_shape:
            gamma_shape = data.shape_prior[0]
            rate = data.shape_prior[1]
            if gamma_shape:
                theta[LOG_SHAPE] = log_gamma_variate(gamma_shape, rng) - math.log(rate)
            else:
                theta[LOG_SHAPE] = draw_normal(_LOG_SHAPE_PRIOR, rng)

        theta[ENTROPY] = draw_normal(_ENTROPY_PRIOR, rng)
        gamma_shape = data.scale_prior[j, 0]
        rate = data.scale_prior[j, 1]
        if gamma_shape:
            # The entropy is the log scale plus a function of the shape, so a shift sets the scale.
            log_scale = math.log(rate) - log_gamma_variate(gamma_shape, rng)
            _, _, _, current_log_scale = read_distribution(data, blocks, k, j)
            theta[ENTROPY] += log_scale - current_log_scale
