"""The likelihood of rounded generalized Gaussian values; see ``_model/intervals/likelihood.py``.

The one feature of a rounding interval is its centre. Let E be the energy at the centre, b the
shape, and r the *relative width*: the half-step over the distance to the mean. The log density over
the interval is then -E (1 + r t)^b plus a constant, for t from -1 to 1. Where its derivatives g1 to
g4 fall quickly, they give the mean density. The probability of any other interval is a difference
of incomplete gamma functions, of shape 1 / b, at the energies of its ends.

A variable ``by_x`` is the derivative of the log mean density with respect to x.
"""

import math

from skbayesmix._model.families.generalized_gaussian.likelihood import (
    ENTROPY,
    LOG_SHAPE,
    MEAN,
    GeneralizedGaussianData,
    add_information,
    finite_exp,
    gradient_smoothing,
    min_distance_share,
    read_distribution,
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

_MIN_RELATIVE_WIDTH = 1e-9  # floats barely tell the ends of a narrower interval apart
_MIN_END_DISTANCE = 1e-12  # in half-steps: the end of an interval is kept this far from the mean
_FAR_AWAY = 1e300  # a distance at which the incomplete gamma function converges at once


@inlined
def _probability_within(
    distance: SimdVector, shape: float, log_scale: float, psi: float, with_scores: bool
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return the terms of P(|X - mean| < distance), in a form that keeps far tails accurate.

    The probability is ``whole + factor * ratio``, with factor = exp(log_factor) / Gamma(1 + 1 /
    shape). The results are ``whole`` (0 or 1), ``log_factor``, ``ratio``, and the probability's
    derivative by the log shape over the factor. Only the last needs ``with_scores`` and ``psi``,
    which is digamma(1 + 1 / shape).
    """
    inverse_shape = 1.0 / shape
    log_distance = log(distance) - log_scale
    energy = finite_exp(shape * log_distance)
    whole, ratio, ratio_derivative = gamma_tail(inverse_shape, energy, with_scores)
    by_log_shape = log_distance * (1.0 - ratio) + inverse_shape * (ratio * psi - ratio_derivative)
    return whole, log_distance - energy, ratio, by_log_shape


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
    """Write the log mean density of component k over ``size`` intervals, from ``first`` on.

    The values go to ``batch[VALUE]``. With ``with_scores``, their gradients by ``theta`` go to the
    rows from ``batch[SCORES]`` on, and intervals of zero weight may be skipped. A short expansion
    serves narrow intervals, and incomplete gamma functions the wide ones.
    """
    j = intervals.block
    mean, shape, log_width, log_scale = read_distribution(data, blocks, k, j)
    half_step = data.half_steps[j]
    log_gamma = log_width - log_scale - math.log(2.0)  # of 1 + 1 / shape
    log_two_steps = math.log(4.0 * half_step)
    psi = digamma(1.0 + 1.0 / shape) if with_scores else 0.0
    smoothing = gradient_smoothing(shape, log_width) if with_scores else 0.0
    # Times the relative width, this bounds the ratio of each higher derivative to the one before.
    steepness = max(abs(shape - 2.0), abs(shape - 5.0), 2.0)
    node_widths = data.node_widths[first:]
    share = min_distance_share(shape)
    centres = intervals.features[0][first:]

    # In a single loop, the processor would wait for each logarithm and each exponential.
    log_distances = batch[SPARE]
    energies = batch[VALUE]
    for i in range(0, size, WIDTH):
        if is_wanted(batch, i, with_scores):
            distance = larger(abs(load(centres, i) - mean), share * load(node_widths, i))
            store(log_distances, i, log(distance) - log_scale)
    for i in range(0, size, WIDTH):
        if is_wanted(batch, i, with_scores):
            store(energies, i, finite_exp(shape * load(log_distances, i)))

    for i in range(0, size, WIDTH):
        if not is_wanted(batch, i, with_scores):
            continue
        offset = load(centres, i) - mean
        distance = larger(abs(offset), share * load(node_widths, i))
        r = half_step / distance
        log_distance = load(log_distances, i)
        energy = load(energies, i)

        # Expand the log density around the centre. A remote interval is taken as a point.
        is_remote = (r < _MIN_RELATIVE_WIDTH) & (energy > 1.0 / _MIN_RELATIVE_WIDTH)
        g1 = where(is_remote, 0.0, -shape * energy * r)
        g2 = g1 * (shape - 1.0) * r
        g3 = g2 * (shape - 2.0) * r
        g4 = g3 * (shape - 3.0) * r
        allowed = allowed_error(energy - 1.0 / shape, data.tolerance, data.far_tolerance)
        terms, is_accurate = approximate((g1, g2, g3, g4), steepness * r, allowed)
        correction, by_g1, by_g2, by_g3, by_g4 = terms
        value = correction - log_width - energy
        by_mean = by_log_scale = by_log_shape = splat(0.0)
        if with_scores:
            # Each g_n is proportional to the energy, and to r to the power n.
            t1 = by_g1 * g1
            t2 = by_g2 * g2
            t3 = by_g3 * g3
            t4 = by_g4 * g4
            by_log_energy = t1 + t2 + t3 + t4 - energy
            by_log_r = t1 + 2.0 * t2 + 3.0 * t3 + 4.0 * t4
            # d_n is the derivative of g_n by the shape, with g1 held fixed.
            d2 = g1 * r
            d3 = (d2 * (shape - 2.0) + g2) * r
            d4 = (d3 * (shape - 3.0) + g3) * r
            direct = by_log_energy + energy + shape * (by_g2 * d2 + by_g3 * d3 + by_g4 * d4)
            by_mean = (by_log_r - shape * by_log_energy) * offset / (offset * offset + smoothing)
            by_log_scale = -shape * by_log_energy - 1.0
            by_log_shape = psi / shape + shape * log_distance * by_log_energy + direct

        # Where the expansion fails, subtract the probabilities within the two ends' distances.
        is_wide = ~is_accurate
        if any_of(is_wide):
            inner = larger(abs(distance - half_step), _MIN_END_DISTANCE * half_step)
            inner = where(is_wide, inner, _FAR_AWAY)
            outer = where(is_wide, distance + half_step, _FAR_AWAY)
            sign = where(distance < half_step, -1.0, 1.0)  # around the mean, the two are added
            inner_whole, inner_log_factor, inner_ratio, inner_by_shape = _probability_within(
                inner, shape, log_scale, psi, with_scores
            )
            outer_whole, outer_log_factor, outer_ratio, outer_by_shape = _probability_within(
                outer, shape, log_scale, psi, with_scores
            )
            # The mass is twice the interval's probability. A weight is an end's factor over it.
            log_mass, inner_weight, outer_weight = difference(
                outer_whole - sign * inner_whole,
                (inner_log_factor - log_gamma, outer_log_factor - log_gamma),
                (sign * inner_ratio, outer_ratio),
            )
            value = where(is_wide, log_mass - log_two_steps, value)
            if with_scores:
                pull = inner_weight / inner - outer_weight / outer
                by_mean = where(is_wide, where(offset < 0.0, -pull, pull), by_mean)
                by_log_scale = where(is_wide, sign * inner_weight - outer_weight, by_log_scale)
                of_ends = outer_weight * outer_by_shape - sign * inner_weight * inner_by_shape
                by_log_shape = where(is_wide, of_ends, by_log_shape)

        store(batch[VALUE], i, value)
        if with_scores:
            store(batch[SCORES + MEAN], i, by_mean)
            store(batch[SCORES + ENTROPY], i, by_log_scale)
            if not data.fixed_shape:
                # At a fixed entropy, the scale moves with the shape.
                coupling = (1.0 + psi) / shape
                store(batch[SCORES + LOG_SHAPE], i, by_log_shape + coupling * by_log_scale)


@callback
def describe_row(
    data: GeneralizedGaussianData,
    blocks: Blocks,
    k: int,
    j: int,
    row_information: Matrix,
    steps: Vector,
) -> None:
    """Write what one value of column j tells about the parameters of component k.

    ``row_information`` (block_size, block_size) receives the Fisher information of one exact value,
    and ``steps`` (block_size,) the rounding step at the mean's index. Both arrive zeroed.
    """
    _, shape, log_width, _ = read_distribution(data, blocks, k, j)
    add_information(data, shape, log_width, 1.0, row_information)
    steps[MEAN] = 2.0 * data.half_steps[j]
