"""The compiled likelihood of exact values, and the priors, of generalized Gaussian columns.

The log density is -log(width) - energy, with energy = |(x - mean) / scale|^shape and the *width*
2 scale Gamma(1 + 1 / shape), which is one over the peak density.

A block's ``theta`` is (mean, entropy, log shape), without the last if the shape is fixed. The
entropy is orthogonal to the shape, whereas scale and shape can have a correlation above 0.9.
"""

import math
from typing import Any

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

# Default priors as (mean, variance) of a normal. An entropy of 1.4 is that of the whole column.
_ENTROPY_PRIOR = (0.7, 2.0**2)
_LOG_SHAPE_PRIOR = (math.log(2.0), 0.8**2)
MIN_SHAPE, MAX_SHAPE = 0.01, 1000.0
_LOG_SHAPE_RANGE = (math.log(MIN_SHAPE), math.log(MAX_SHAPE))
MEAN, ENTROPY, LOG_SHAPE = range(3)  # the coordinates of a block
# The weighted sums: of 1, the energy, energy * log|(x - mean) / scale|, and energy / (x - mean).
N_SUMS = 4
_SIZE, _ENERGY, _STRETCH, _PULL = range(N_SUMS)
_LARGEST_EXPONENT = 300.0  # leaves room to sum and square energies
_LOG_ZERO = -1e5  # times the least shape, its exponential still underflows
_BLUR = 1e-4  # of the squared width
_NEAREST_SHARE = 0.25
SHARP_SHAPE = 0.6  # the information in the mean is infinite from 0.5 down


class GeneralizedGaussianData(Struct):
    """Rows and prior of generalized Gaussian columns."""

    exact: IntVector  # the columns whose values are points
    values: Matrix  # (n_exact, n_rows)
    observed: Matrix  # (n_exact, n_rows)
    density_caps: Vector  # (n_rows,): see ``Family.compile``
    gaps: Vector  # the same as widths, padded with zeros: see ``nearest_share``
    half_steps: Vector  # (n_features,)
    tolerance: float  # on the log density of a cell
    far_tolerance: float
    least_log_widths: Vector  # (n_features,)
    mean_prior: Matrix  # (n_features, 2)
    scale_prior: Matrix  # (n_features, 2)
    shape_prior: Vector  # (2,); zeros stand for the default
    fixed_shape: float  # zero if it is sampled


@compiled
def unpack(data: GeneralizedGaussianData, blocks: Blocks, k: int, j: int) -> tuple[float, ...]:
    """Return the shape, the log width and the log scale."""
    shape = data.fixed_shape or math.exp(blocks.theta[k, j, LOG_SHAPE])
    log_width = blocks.theta[k, j, ENTROPY] - 1.0 / shape
    return shape, log_width, log_width - math.log(2.0) - math.lgamma(1.0 + 1.0 / shape)


@inlined
def energy_of(exponent: Any) -> Any:
    """Return e**exponent. Near overflow it goes on as a line, to stay finite."""
    capped = where(exponent > _LARGEST_EXPONENT, _LARGEST_EXPONENT, exponent)
    return exp(capped) * (1.0 + (exponent - capped))


@inlined
def _energy(exponent: float, least: float) -> float:
    energy = energy_of(exponent)
    return least if energy < least else energy


@compiled
def blur_of(shape: float, log_width: float) -> float:
    """Return what to add to a squared offset, as below a shape of one a row's pull is unbounded."""
    return _BLUR * max(1.0 - shape, 0.0) * math.exp(2.0 * log_width) + 1e-200


@compiled
def nearest_share(shape: float) -> float:
    """Return the least distance from the mean to a node, as a share of the width it stands for.

    Below a shape of one, the peak is far above the density around it, and under any ceiling a spare
    component would gain by sitting on a node. The energy at this distance is about the mean of that
    of the node's rows.
    """
    return _NEAREST_SHARE * max(1.0 - shape * shape, 0.0)


@inlined
def _log_distance(offset: float, nearest: float, log_scale: float) -> float:
    distance = nearest if abs(offset) < nearest else abs(offset)
    return _LOG_ZERO if distance == 0.0 else log(distance) - log_scale


@hot
def _write_energies(
    data: GeneralizedGaussianData, law: tuple[float, ...], e: int, start: int, room: Array
) -> int:
    """Write a stretch's log distances, in scales, and energies. Return its length.

    In one long loop, the processor would wait for each logarithm and each exponential.
    """
    (mean, shape, log_width, log_scale), logs, energies = law, room[0], room[1]
    values, gaps = data.values[e][start : start + STRETCH], data.gaps[start:]
    density_caps, share = data.density_caps[start:], nearest_share(shape)
    for i in range(values.size):
        logs[i] = _log_distance(values[i] - mean, share * gaps[i], log_scale)
    for i in range(values.size):
        energies[i] = _energy(shape * logs[i], -density_caps[i] - log_width)
    return values.size


@compiled
def _law(data: GeneralizedGaussianData, blocks: Blocks, k: int, j: int) -> tuple[float, ...]:
    shape, log_width, log_scale = unpack(data, blocks, k, j)
    return blocks.theta[k, j, MEAN], shape, log_width, log_scale


@hot
def _add_block(
    data: GeneralizedGaussianData, law: tuple[float, ...], e: int, room: Array, result: Array
) -> None:
    for start in range(0, result.size, STRETCH):
        size = _write_energies(data, law, e, start, room)
        row, observed, energies = result[start:], data.observed[e][start:], room[1]
        for i in range(size):
            row[i] -= observed[i] * (law[2] + energies[i])


@callback
@allocating
def add_log_densities(data: GeneralizedGaussianData, blocks: Blocks, result: Matrix) -> None:
    """See ``CompiledFamily``."""
    room = np.empty((2, STRETCH))
    for e in range(data.exact.size):
        for k in range(blocks.n_components):
            _add_block(data, _law(data, blocks, k, data.exact[e]), e, room, result[k])


@reduction
def _sum_block(
    data: GeneralizedGaussianData,
    law: tuple[float, ...],
    e: int,
    room: Array,
    allocation: Array,
    sums: Array,
) -> None:
    mean, blur, logs, energies = law[0], blur_of(law[1], law[2]), room[0], room[1]
    size = energy = stretch = pull = 0.0
    for start in range(0, allocation.size, STRETCH):
        values, observed = data.values[e][start:], data.observed[e][start:]
        weights = allocation[start:]
        for i in range(_write_energies(data, law, e, start, room)):
            offset, weight = values[i] - mean, weights[i] * observed[i]
            term = weight * energies[i]
            size += weight
            energy += term
            stretch += term * logs[i]
            pull += term * (offset / (offset * offset + blur))
    sums[_SIZE], sums[_ENERGY], sums[_STRETCH], sums[_PULL] = size, energy, stretch, pull


@callback
@allocating
def sum_rows(data: GeneralizedGaussianData, blocks: Blocks, allocation: Matrix) -> None:
    """See ``CompiledFamily``."""
    room = np.empty((2, STRETCH))
    for e in range(data.exact.size):
        j = data.exact[e]
        for k in range(blocks.n_components):
            _sum_block(data, _law(data, blocks, k, j), e, room, allocation[k], blocks.sums[k, j])


@compiled
def add_information(
    data: GeneralizedGaussianData, shape: float, log_width: float, size: float, information: Array
) -> None:
    """Add the Fisher information in ``size`` exact values."""
    inverse, blunt = 1.0 / shape, 1.0 / max(shape, SHARP_SHAPE)
    log_sharpness = math.lgamma(blunt) + math.lgamma(2.0 - blunt) - 2.0 * log_width
    information[MEAN, MEAN] += 4.0 * size * math.exp(log_sharpness)
    information[ENTROPY, ENTROPY] += size * shape
    if not data.fixed_shape:
        own = (1.0 + inverse) * trigamma(1.0 + inverse) - 1.0
        information[LOG_SHAPE, LOG_SHAPE] += size * inverse * own


@callback
def score_sums(data: GeneralizedGaussianData, blocks: Blocks, with_information: bool) -> None:
    """See ``CompiledFamily``."""
    for k in range(blocks.n_components):
        for e in range(data.exact.size):
            j = data.exact[e]
            shape, log_width, _ = unpack(data, blocks, k, j)
            sums, gradient = blocks.sums[k, j], blocks.gradient[k, j]
            size, energy = sums[_SIZE], sums[_ENERGY]
            blocks.log_likelihood[k, j] = -size * log_width - energy
            gradient[MEAN] += shape * sums[_PULL]
            gradient[ENTROPY] += shape * energy - size
            if not data.fixed_shape:
                gradient[LOG_SHAPE] += (
                    energy * (1.0 + digamma(1.0 + 1.0 / shape)) - size / shape
                ) - shape * sums[_STRETCH]
            if with_information:
                add_information(data, shape, log_width, size, blocks.information[k, j])


@compiled
def _block_prior(data: GeneralizedGaussianData, blocks: Blocks, k: int, j: int) -> float:
    theta, gradient = blocks.theta[k, j], blocks.gradient[k, j]
    curvature = blocks.prior_curvature[k, j]
    log_width = theta[ENTROPY] - 1.0 / (data.fixed_shape or math.exp(theta[-1]))
    if not abs(theta[ENTROPY]) < MAX_LOG_SCALE or log_width < data.least_log_widths[j]:
        return -np.inf
    mean_prior = (data.mean_prior[j, 0], data.mean_prior[j, 1])
    value, gradient[MEAN], curvature[MEAN] = score_normal(theta[MEAN], mean_prior)
    if not data.fixed_shape:
        log_shape, order, rate = theta[LOG_SHAPE], data.shape_prior[0], data.shape_prior[1]
        if not _LOG_SHAPE_RANGE[0] < log_shape < _LOG_SHAPE_RANGE[1]:
            return -np.inf
        term, gradient[LOG_SHAPE], curvature[LOG_SHAPE] = (
            score_log_gamma(log_shape, order, rate)
            if order
            else score_normal(log_shape, _LOG_SHAPE_PRIOR)
        )
        value += term
    order, rate = data.scale_prior[j, 0], data.scale_prior[j, 1]
    if order == 0:
        term, gradient[ENTROPY], curvature[ENTROPY] = score_normal(theta[ENTROPY], _ENTROPY_PRIOR)
        return value + term
    shape, _, log_scale = unpack(data, blocks, k, j)
    term, slope, curvature[ENTROPY] = score_log_gamma(-log_scale, order, rate)
    gradient[ENTROPY] = -slope
    if not data.fixed_shape:
        coupling = (1.0 + digamma(1.0 + 1.0 / shape)) / shape  # d log(scale) / d log(shape)
        gradient[LOG_SHAPE] -= coupling * slope
        curvature[LOG_SHAPE] += coupling * coupling * curvature[ENTROPY]
    return value + term


@callback
def score_prior(data: GeneralizedGaussianData, blocks: Blocks) -> None:
    """See ``CompiledFamily``."""
    for k in range(blocks.n_components):
        for j in range(blocks.theta.shape[1]):
            blocks.log_prior[k, j] = _block_prior(data, blocks, k, j)


@callback
def draw_prior(
    data: GeneralizedGaussianData, blocks: Blocks, k: int, rng: np.random.Generator
) -> None:
    """See ``CompiledFamily``."""
    for j in range(blocks.theta.shape[1]):
        theta = blocks.theta[k, j]
        theta[MEAN] = draw_normal((data.mean_prior[j, 0], data.mean_prior[j, 1]), rng)
        if not data.fixed_shape:
            order, rate = data.shape_prior[0], data.shape_prior[1]
            theta[LOG_SHAPE] = (
                log_gamma_variate(order, rng) - math.log(rate)
                if order
                else draw_normal(_LOG_SHAPE_PRIOR, rng)
            )
        theta[ENTROPY] = draw_normal(_ENTROPY_PRIOR, rng)
        order, rate = data.scale_prior[j, 0], data.scale_prior[j, 1]
        if order:  # the entropy is the log scale plus a function of the shape
            log_scale = math.log(rate) - log_gamma_variate(order, rng)
            theta[ENTROPY] += log_scale - unpack(data, blocks, k, j)[2]
