"""The Kullback-Leibler divergence between two generalized Gaussians, compiled.

All of it has a closed form but the moment E|Z + d|**p. Here Z follows the first distribution in
standard form, d is the gap between the means in units of the first scale, and p (``power`` in the
code) is the second distribution's shape. Folded onto z > 0, that moment is

    d**p + integral of density(z) * ((z + d)**p + |z - d|**p - 2 * d**p) dz.

In log z the integrand dies quickly at both ends and is smooth except at z = d, so the trapezoid
rule converges geometrically once its nodes crowd towards that cusp.
"""

import math

import numpy as np
from scipy.special import expit, gammaln

from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import inlined, reduction
from skbayesmix._typing import Array

# Flat-topped distributions overflow. This cap leaves room to add divergences up.
MAX_DIVERGENCE = 1e250
_LOG_TAIL = math.log(1e-7)  # the share of the integral that is cut off near zero
_SIMD_BLOCK = 8  # node counts are multiples of this, which leaves no scalar remainder loop
WORKSPACE_SHAPE = (2, 128)  # a buffer of quadrature nodes, and of their weights


def _crowded_nodes() -> tuple[Array, Array]:
    """Return trapezoid nodes and weights on (0, inf) that crowd at zero and tend to the integers.

    The nodes are a smooth map of an even grid, and the weights are the map's derivative.
    """
    points_per_unit = 2.0
    x = np.arange(-5, 45) / points_per_unit
    warped = x - np.exp(-x)
    return points_per_unit * np.logaddexp(0, warped), expit(warped) * (1 + np.exp(-x))


_NODES, _WEIGHTS = _crowded_nodes()
_N_CROWDED = _NODES.size
_N_EXTRA = _N_CROWDED - 1 - round(_NODES[-1])  # node k tends to k - _N_EXTRA


def pack_distributions(means: Array, scales: Array, shapes: Array) -> Array:
    """Return generalized Gaussians as ``divergence`` takes them, along a new last axis of length 4.

    Its entries are the mean, the log scale, the shape, and log Gamma(1 / shape).
    """
    return np.stack([means, np.log(scales), shapes, gammaln(1 / shapes)], axis=-1)


@inlined
def _integrand(u: float, shape: float, power: float, offsets: tuple[float, float, float]) -> float:
    """Return z density(z) ((z + d)**p + |z - d|**p - 2 d**p) at u = log(z / d), rescaled.

    The density is a standard generalized Gaussian with ``shape``, and p is ``power``. ``offsets``
    holds log d, the log of the density's normalising constant, and the log of the factor that
    replaces d**p: the gap between the means in units of the second scale, to the power p.
    """
    log_gap, log_constant, log_gap_term = offsets
    log_z = u + log_gap
    ratio = exp(-abs(u))  # the smaller of z and d over the larger
    log_base = log_constant + log_z - exp(shape * log_z) + log_gap_term
    log_larger = log_base + power * max(u, 0.0)
    sides = exp(log_larger + power * log(1.0 + ratio)) + exp(log_larger + power * log(1.0 - ratio))
    return sides - 2.0 * exp(log_base)


@reduction
def _weighted_sum(
    workspace: Array, size: int, shape: float, power: float, offsets: tuple[float, float, float]
) -> float:
    """Return the weighted sum of ``_integrand`` over the first ``size`` nodes in ``workspace``.

    Row 0 of ``workspace`` holds the nodes, and row 1 their weights. ``shape``, ``power`` and
    ``offsets`` are passed on to the integrand.
    """
    total = 0.0
    for k in range(size):
        total += workspace[1, k] * _integrand(workspace[0, k], shape, power, offsets)
    return total


@inlined
def _integrate(
    window: tuple[float, float, float],
    shape: float,
    power: float,
    offsets: tuple[float, float, float],
    workspace: Array,
) -> float:
    """Return the integral of ``_integrand`` over u = log(z / d), by the trapezoid rule.

    ``window`` holds the lowest and highest u, and the step. On each side of the cusp at u = 0, the
    nodes crowd toward the cusp. They are gathered in ``workspace`` (2, n), which is overwritten,
    and summed whenever it is full, so that the sum can use SIMD instructions.
    """
    low, high, step = window
    total = 0.0
    size = 0
    for sign, near, far in ((1.0, low, high), (-1.0, -high, -low)):
        first = int(near / step) + _N_EXTRA if near > 0 else 0
        last = int(far / step) + _N_EXTRA + 3 if far > 0 else 0
        for k in range(first, last):
            crowded = k < _N_CROWDED
            workspace[0, size] = sign * step * (_NODES[k] if crowded else k - _N_EXTRA)
            workspace[1, size] = _WEIGHTS[k] if crowded else 1.0
            size += 1
            if size == workspace.shape[1]:
                total += _weighted_sum(workspace, size, shape, power, offsets)
                size = 0
    while size % _SIMD_BLOCK:  # pad with nodes of weight zero
        workspace[0, size] = workspace[0, size - 1]
        workspace[1, size] = 0.0
        size += 1
    return step * (total + _weighted_sum(workspace, size, shape, power, offsets))


@inlined
def _integration_window(shape: float, power: float, log_gap: float) -> tuple[float, float, float]:
    """Return the lowest and highest log(z / d) at which the integrand matters, and a step for it.

    ``shape`` and ``power`` are the shapes of the first and second distribution, and ``log_gap`` is
    log d. As a function of z**shape, the integrand lies between two gamma densities, whose tails
    give the range and whose width gives the step.
    """
    low_order = (1.0 + min(power, 2.0)) / shape
    high_order = (1.0 + max(power, 2.0)) / shape
    low = _LOG_TAIL / low_order + math.log(low_order) - 1.0
    high = math.log(high_order + 6.0 * math.sqrt(high_order) + 16.0)
    step = 1.0 / max(shape * (1.3 + 0.9 * math.sqrt(high_order)), 1.0)
    return low / shape - log_gap, high / shape - log_gap, step


@inlined
def divergence(first: Array, second: Array, workspace: Array) -> float:
    """Return KL(first || second) for two generalized Gaussians from ``pack_distributions``.

    The result is capped at ``MAX_DIVERGENCE``. ``workspace`` has ``WORKSPACE_SHAPE``, and is
    overwritten.
    """
    shape = first[2]
    power = second[2]
    first_log_gamma = first[3]
    second_log_gamma = second[3]
    log_scale_ratio = first[1] - second[1]
    gap = abs(first[0] - second[0])
    if gap == 0.0 and log_scale_ratio == 0.0 and shape == power:
        return 0.0
    # The moment is the mean, under the first distribution, of the second's |standardised x|**power.
    if gap == 0.0 or power == 2.0:  # a square splits into the variance and the squared gap
        log_gamma = math.lgamma((power + 1.0) / shape)
        moment = math.exp(power * log_scale_ratio + log_gamma - first_log_gamma)
        moment += (gap * math.exp(-second[1])) ** 2
    else:
        log_gap = math.log(gap) - first[1]
        log_gap_term = power * (log_gap + log_scale_ratio)
        offsets = (log_gap, math.log(shape / 2.0) - first_log_gamma, log_gap_term)
        window = _integration_window(shape, power, log_gap)
        moment = math.exp(log_gap_term) + _integrate(window, shape, power, offsets, workspace)
    log_constants = math.log(shape / power) - log_scale_ratio + second_log_gamma - first_log_gamma
    value = log_constants + moment - 1.0 / shape
    return max(value, 0.0) if abs(value) < MAX_DIVERGENCE else MAX_DIVERGENCE
