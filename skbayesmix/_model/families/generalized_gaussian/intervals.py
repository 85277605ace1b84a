"""The generalized Gaussian over cells; see ``cells``. A cell's one feature is its centre.

With the energy E at the centre, the shape b, and the *reach* r, the half-step over the distance to
the mean, the log density over a cell is -E (1 + r t)^b for t from -1 to 1. Where its derivatives
fall quickly, they give the mean density. Any other cell is a difference of incomplete gamma
functions, of shape 1 / b, at the energies of its ends.
"""

import math

from skbayesmix._model.families.generalized_gaussian.likelihood import (
    ENTROPY,
    LOG_SHAPE,
    MEAN,
    GeneralizedGaussianData,
    add_information,
    blur_of,
    energy_of,
    nearest_share,
    unpack,
)
from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.intervals.likelihood import SCORES, SPARE, VALUE, IntervalSet, is_wanted
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.expansion import allowed_error, approximate
from skbayesmix._numerics.integrals import difference, gamma_tail
from skbayesmix._numerics.jit import callback, hot, inlined
from skbayesmix._numerics.simd import WIDTH, SimdVector, any_of, larger, load, splat, store, where
from skbayesmix._numerics.special import digamma
from skbayesmix._typing import Matrix, Vector

_LEAST_REACH = 1e-9  # a narrower cell has ends that floats barely tell apart
_NEAREST = 1e-12  # in half-steps; an end is kept this far from the mean


@inlined
def _end(
    distance: SimdVector, shape: float, log_scale: float, psi: float, with_scores: bool
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return the terms of the mass within a distance, and its slope by the log shape per factor."""
    inverse, log_distance = 1.0 / shape, log(distance) - log_scale
    energy = energy_of(shape * log_distance)
    whole, ratio, slope = gamma_tail(inverse, energy, with_scores)
    by_shape = log_distance * (1.0 - ratio) + inverse * (ratio * psi - slope)
    return whole, log_distance - energy, ratio, by_shape


@callback
@hot
def integrate(
    data: GeneralizedGaussianData,
    blocks: Blocks,
    k: int,
    intervals: IntervalSet,
    first: int,
    size: int,
    with_scores: bool,
    batch: Matrix,
) -> None:
    """See ``IntervalData``."""
    j = intervals.block
    shape, log_width, log_scale = unpack(data, blocks, k, j)
    mean, half = blocks.theta[k, j, MEAN], data.half_steps[j]
    log_gamma, log_intervals = log_width - log_scale - math.log(2.0), math.log(4.0 * half)
    psi = digamma(1.0 + 1.0 / shape) if with_scores else 0.0
    blur = blur_of(shape, log_width) if with_scores else 0.0
    steepness = max(abs(shape - 2.0), abs(shape - 5.0), 2.0)
    gaps, share = data.gaps[first:], nearest_share(shape)
    # In one long loop, the processor would wait for each logarithm and each exponential.
    centres, log_distances, energies = intervals.features[0][first:], batch[SPARE], batch[VALUE]
    for i in range(0, size, WIDTH):
        if is_wanted(batch, i, with_scores):
            distance = larger(abs(load(centres, i) - mean), share * load(gaps, i))
            store(log_distances, i, log(distance) - log_scale)
    for i in range(0, size, WIDTH):
        if is_wanted(batch, i, with_scores):
            store(energies, i, energy_of(shape * load(log_distances, i)))
    for i in range(0, size, WIDTH):
        if not is_wanted(batch, i, with_scores):
            continue
        offset = load(centres, i) - mean
        distance = larger(abs(offset), share * load(gaps, i))
        reach = half / distance
        log_distance, energy = load(log_distances, i), load(energies, i)
        growth, is_far = steepness * reach, reach < _LEAST_REACH
        g1 = where(is_far & (energy > 1.0 / _LEAST_REACH), 0.0, -shape * energy * reach)
        g2 = g1 * (shape - 1.0) * reach
        g3 = g2 * (shape - 2.0) * reach
        g4 = g3 * (shape - 3.0) * reach
        allowed = allowed_error(energy - 1.0 / shape, data.tolerance, data.far_tolerance)
        terms, is_close = approximate((g1, g2, g3, g4), growth, allowed)
        is_wide = ~is_close
        value = terms[0] - log_width - energy
        by_mean = by_scale = by_shape = splat(0.0)
        if with_scores:
            # Each derivative is proportional to the energy, and g_n to the reach to the power n.
            t1, t2, t3, t4 = terms[1] * g1, terms[2] * g2, terms[3] * g3, terms[4] * g4
            by_energy, by_reach = t1 + t2 + t3 + t4 - energy, t1 + 2.0 * t2 + 3.0 * t3 + 4.0 * t4
            d2 = g1 * reach  # by the shape, past its leading factor
            d3 = (d2 * (shape - 2.0) + g2) * reach
            d4 = (d3 * (shape - 3.0) + g3) * reach
            own = by_energy + energy + shape * (terms[2] * d2 + terms[3] * d3 + terms[4] * d4)
            by_mean = (by_reach - shape * by_energy) * offset / (offset * offset + blur)
            by_scale = -shape * by_energy - 1.0
            by_shape = psi / shape + shape * log_distance * by_energy + own
        if any_of(is_wide):
            # Lanes that are done get a cell whose ends converge at once.
            inner = where(is_wide, larger(abs(distance - half), _NEAREST * half), 1e300)
            outer = where(is_wide, distance + half, 1e300)
            side = where(distance < half, -1.0, 1.0)  # a cell around the mean adds two masses
            near = _end(inner, shape, log_scale, psi, with_scores)
            far = _end(outer, shape, log_scale, psi, with_scores)
            log_mass, low, high = difference(
                far[0] - side * near[0],
                (near[1] - log_gamma, far[1] - log_gamma),
                (side * near[2], far[2]),
            )
            value = where(is_wide, log_mass - log_intervals, value)
            if with_scores:
                pull = low / inner - high / outer
                by_mean = where(is_wide, where(offset < 0.0, -pull, pull), by_mean)
                by_scale = where(is_wide, side * low - high, by_scale)
                by_shape = where(is_wide, high * far[3] - side * low * near[3], by_shape)
        store(batch[VALUE], i, value)
        if with_scores:
            store(batch[SCORES + MEAN], i, by_mean)
            store(batch[SCORES + ENTROPY], i, by_scale)
            if not data.fixed_shape:  # at a fixed entropy, the scale moves with the shape
                store(batch[SCORES + LOG_SHAPE], i, by_shape + (1.0 + psi) / shape * by_scale)


@callback
def describe_row(
    data: GeneralizedGaussianData, blocks: Blocks, k: int, j: int, unit: Matrix, steps: Vector
) -> None:
    """See ``IntervalData``."""
    shape, log_width, _ = unpack(data, blocks, k, j)
    add_information(data, shape, log_width, 1.0, unit)
    steps[MEAN] = 2.0 * data.half_steps[j]
