"""The likelihood of rounded beta values; see ``_model/intervals/likelihood.py``.

``common/bounded.py`` defines the extent of the intervals. In logits z the log density is
a z - (a + b) log(1 + e^z) plus a constant, whose derivatives g1 to g4 at an interval's middle give
its mean density. The probability of an interval that reaches an edge, or is wide for the component,
is a difference of incomplete beta functions. With its middle x in the support, its ends are
x (1 - p) and x (1 + p), and their distances from one are (1 - x) (1 + q) and (1 - x) (1 - q).

A variable ``by_a`` or ``by_b`` is a derivative with respect to that shape.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit, log_expit

from skbayesmix._model.families.beta.likelihood import (
    COMMON_GRADIENT,
    N_WORK_ROWS,
    SHAPES,
    BetaData,
    edge_odds,
    find_shapes,
    log_beta_share,
)
from skbayesmix._model.families.common.bounded import Intervals
from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.intervals.likelihood import SCORES, VALUE, IntervalSet, is_wanted
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.expansion import allowed_error, approximate
from skbayesmix._numerics.integrals import beta_ratio, difference
from skbayesmix._numerics.jit import allocating, callback, compiled, hot, inlined
from skbayesmix._numerics.simd import WIDTH, Mask, SimdVector, any_of, load, splat, store, where
from skbayesmix._numerics.special import digamma
from skbayesmix._typing import Array, Matrix

# The features of an interval. The first five describe it in logits, around its middle there.
_LOG_PART = 0  # the log of the value at that middle
_LOG_OTHER_PART = 1  # the log of one minus that value
_PART = 2  # the value itself
_HALF_WIDTH = 3
_LOG_WIDTH = 4
LOG_UNIT = 5  # the encoded density is the probability over the exponential of this
_SIDE = 6  # negative or positive for the interval of the low or the high edge, and otherwise zero
# The last four describe it around its middle x in the support.
_LOG_X = 7
_LOG_COMPLEMENT = 8  # log(1 - x)
_P = 9  # the half-width over x
_Q = 10  # the half-width over 1 - x
N_INTERVAL_FEATURES = 11

_FINITE_DIFFERENCE = 1e-6  # the relative step in a shape, to differentiate a continued fraction
_REACHES_EDGE = 1 - 1e-12  # an interval reaches an edge if its p or q is at least this
_LOG_ZERO = -1e300  # stands for log(0)

# The shapes a and b; the log normalising constant; the peak of the log density in logits, without
# that constant; and the constant's derivatives by a and b.
_Distribution: TypeAlias = tuple[float, float, float, float, float, float]


def interval_features(intervals: Intervals, sides: Array | float = 0.0) -> Array:
    """Return the features (N_INTERVAL_FEATURES, n_intervals) of one column's intervals.

    ``sides`` is negative or positive for the interval of the low or the high edge itself.
    """
    features = np.empty((N_INTERVAL_FEATURES, intervals.middle.size))
    logit_middle, logit_half_width = intervals.in_logits()
    features[_LOG_PART] = log_expit(logit_middle)
    features[_LOG_OTHER_PART] = log_expit(-logit_middle)
    features[_PART] = expit(logit_middle)
    features[_HALF_WIDTH] = logit_half_width
    features[_LOG_WIDTH] = np.log(2 * logit_half_width)
    features[LOG_UNIT] = intervals.log_unit
    features[_SIDE] = sides

    # Close to one, a value's logarithm is in the digits of its distance from there.
    is_low = intervals.middle < intervals.complement
    to_nearer_edge = np.minimum(intervals.middle, intervals.complement)
    log_nearer = np.log(to_nearer_edge)
    log_farther = np.log1p(-to_nearer_edge)
    features[_LOG_X] = np.where(is_low, log_nearer, log_farther)
    features[_LOG_COMPLEMENT] = np.where(is_low, log_farther, log_nearer)
    features[_P] = intervals.half_width / intervals.middle
    features[_Q] = intervals.half_width / intervals.complement
    return features


def write_exact_features(z: Array, features: Array) -> Array:
    """Write the features of exact logits ``z`` (n_rows,), as intervals of zero width.

    ``features`` (N_INTERVAL_FEATURES, n_rows) must arrive zeroed. Returns the log density of each
    logit if the values are uniform, (n_rows,).
    """
    features[_LOG_PART] = np.minimum(z, 0.0) - np.log1p(np.exp(-np.abs(z)))
    features[_LOG_OTHER_PART] = features[_LOG_PART] - z
    return features[_LOG_PART] + features[_LOG_OTHER_PART]


@inlined
def logit_derivatives(
    concentration: float, part: SimdVector, half_width: SimdVector
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return the second, third and fourth derivatives of -concentration * log(1 + e^z).

    They are taken where expit(z) equals ``part``, with z measured in units of ``half_width``.
    """
    variance = part * (1.0 - part)
    g2 = -concentration * variance * half_width * half_width
    g3 = g2 * half_width * (1.0 - 2.0 * part)
    g4 = g2 * half_width * half_width * (1.0 - 6.0 * variance)
    return g2, g3, g4


@hot
def _cdf_at_end(
    a: float, b: float, p: SimdVector, q: SimdVector, is_needed: Mask, with_scores: bool
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return the terms of the Beta(a, b) distribution function at one end of some intervals.

    For an interval's middle x, the end is y = x (1 + p), and 1 - y = (1 - x) (1 - q). The function
    there is ``whole + factor(y) * ratio``, with factor(y) = y^a (1 - y)^b / B(a, b). Entries that
    ``is_needed`` does not mark get meaningless results.

    Returns
    -------
    whole
        0 in the lower tail, and 1 in the upper tail, where the ratio is negative.
    log_factor
        The log of r = factor(y) / factor(x).
    ratio
        The continued fraction.
    by_a, by_b
        The derivatives of ``r * ratio`` by the shapes, over r. They need ``with_scores``.
    """
    is_inside = (p > -_REACHES_EDGE) & (q < _REACHES_EDGE)
    y = where(is_needed & is_inside, q * (1.0 + p) / (p + q), 0.0)
    complement = where(is_needed & is_inside, p * (1.0 - q) / (p + q), 0.0)
    is_upper = ~(q < _REACHES_EDGE) | (y * (b + 1.0) > complement * (a + 1.0))
    log_y_change = log(1.0 + p)
    log_complement_change = log(1.0 - q)
    ratio = beta_ratio(a, b, y, complement, is_upper)
    by_a = ratio * log_y_change
    by_b = ratio * log_complement_change
    if with_scores:
        with_larger_a = beta_ratio(a + _FINITE_DIFFERENCE * a, b, y, complement, is_upper)
        by_a += (with_larger_a - ratio) / (_FINITE_DIFFERENCE * a)
        with_larger_b = beta_ratio(a, b + _FINITE_DIFFERENCE * b, y, complement, is_upper)
        by_b += (with_larger_b - ratio) / (_FINITE_DIFFERENCE * b)
    log_factor = where(is_inside, a * log_y_change + b * log_complement_change, _LOG_ZERO)
    whole = where(is_upper, 1.0, 0.0)
    return whole, log_factor, ratio, where(is_inside, by_a, 0.0), where(is_inside, by_b, 0.0)


@inlined
def log_probabilities(
    data: Any, distribution: _Distribution, features: Array, i: int, with_scores: bool
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return the beta log probabilities of the SIMD vector of intervals that starts at index i.

    The second and third results are their derivatives by the two shapes, if ``with_scores``.
    ``distribution`` comes from ``describe_distribution``, and ``features`` from
    ``interval_features``. Of ``data``, only ``tolerance`` and ``far_tolerance`` are read.
    """
    a, b, log_constant, peak, constant_by_a, constant_by_b = distribution
    log_part = load(features[_LOG_PART], i)
    log_other_part = load(features[_LOG_OTHER_PART], i)
    part = load(features[_PART], i)
    half_width = load(features[_HALF_WIDTH], i)

    # Expand the log density around the middle in logits.
    g1 = half_width * (a - (a + b) * part)
    g2, g3, g4 = logit_derivatives(a + b, part, half_width)
    height = a * log_part + b * log_other_part
    allowed = allowed_error(peak - height, data.tolerance, data.far_tolerance)
    terms, is_narrow = approximate((g1, g2, g3, g4), half_width, allowed)
    correction, by_g1, by_g2, by_g3, by_g4 = terms
    value = by_a = by_b = splat(0.0)
    if any_of(is_narrow):
        value = height + log_constant + correction + load(features[_LOG_WIDTH], i)
        if with_scores:
            mean_shift = half_width * by_g1  # of the logit within the interval, from its middle
            by_concentration = (g2 * by_g2 + g3 * by_g3 + g4 * by_g4) * (1.0 / (a + b))
            common = by_concentration - part * mean_shift
            by_a = log_part + constant_by_a + mean_shift + common
            by_b = log_other_part + constant_by_b + common

    # Where the expansion fails, subtract the distribution function at the two ends.
    if any_of(~is_narrow):
        log_x = load(features[_LOG_X], i)
        log_complement = load(features[_LOG_COMPLEMENT], i)
        p = load(features[_P], i)
        q = load(features[_Q], i)
        log_factor = a * log_x + b * log_complement + log_constant  # at the middle
        factor_by_a = log_x + constant_by_a
        factor_by_b = log_complement + constant_by_b
        low_whole, low_log_factor, low_ratio, low_by_a, low_by_b = _cdf_at_end(
            a, b, -p, -q, ~is_narrow, with_scores
        )
        high_whole, high_log_factor, high_ratio, high_by_a, high_by_b = _cdf_at_end(
            a, b, p, q, ~is_narrow, with_scores
        )
        # A weight is an end's factor over the interval's probability.
        log_probability, low_weight, high_weight = difference(
            high_whole - low_whole,
            (log_factor + low_log_factor, log_factor + high_log_factor),
            (low_ratio, high_ratio),
        )
        value = where(is_narrow, value, log_probability)
        by_log_factor = high_weight * high_ratio - low_weight * low_ratio
        wide_by_a = by_log_factor * factor_by_a + high_weight * high_by_a - low_weight * low_by_a
        by_a = where(is_narrow, by_a, wide_by_a)
        wide_by_b = by_log_factor * factor_by_b + high_weight * high_by_b - low_weight * low_by_b
        by_b = where(is_narrow, by_b, wide_by_b)
    return value, by_a, by_b


@compiled
def describe_distribution(a: float, b: float, with_scores: bool) -> _Distribution:
    """Return the constants of Beta(a, b) that ``log_probabilities`` needs.

    They are a, b, the log normalising constant, the peak of the log density in logits without that
    constant, and the constant's derivatives by a and b, which are zero unless ``with_scores``.
    """
    log_constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    peak = a * math.log(a / (a + b)) + b * math.log(b / (a + b))
    if not with_scores:
        return a, b, log_constant, peak, 0.0, 0.0
    common = digamma(a + b)
    return a, b, log_constant, peak, common - digamma(a), common - digamma(b)


@hot
def edge_probabilities(data: BetaData, shapes: Array, intervals: IntervalSet) -> SimdVector:
    """Return the probabilities of a set's first intervals under a beta with two given shapes.

    Point masses are left out. For a set of edges, entry 0 is the low edge and entry 1 the high one.
    """
    distribution = describe_distribution(shapes[0], shapes[1], False)
    values, _, _ = log_probabilities(data, distribution, intervals.features, 0, False)
    return exp(values)


@callback
@allocating
@hot
def integrate(
    data: BetaData,
    blocks: Blocks,
    k: int,
    intervals: IntervalSet,
    first: int,
    size: int,
    with_scores: bool,
    batch: Matrix,
) -> None:
    """Write the encoded log density of component k for ``size`` intervals, from ``first`` on.

    The values include any point masses, and go to ``batch[VALUE]``. With ``with_scores``, their
    gradients by ``theta`` go to the rows from ``batch[SCORES]`` on, and intervals of zero weight
    may be skipped.
    """
    j = intervals.block
    work = np.empty((N_WORK_ROWS, 2))
    low_odds, high_odds = edge_odds(data, blocks, j)
    find_shapes(data, blocks.theta[k, j], work)
    a = work[SHAPES, 0]
    b = work[SHAPES, 1]
    distribution = describe_distribution(a, b, with_scores)
    log_share = log_beta_share(data, blocks, j)
    for i in range(0, size, WIDTH):
        if not is_wanted(batch, i, with_scores):
            continue
        value, by_a, by_b = log_probabilities(
            data, distribution, intervals.features, first + i, with_scores
        )

        # The interval of an edge also holds that edge's point mass.
        side = load(intervals.features[_SIDE], first + i)
        odds = where(side < 0.0, low_odds, where(side > 0.0, high_odds, 0.0))
        if any_of(odds > 0.0):
            probability = exp(value)
            from_beta = where(odds > 0.0, probability / (probability + odds), 1.0)
            value = where(odds > 0.0, log(probability + odds), value)
            by_a = from_beta * by_a
            by_b = from_beta * by_b

        store(batch[VALUE], i, value + log_share - load(intervals.features[LOG_UNIT], first + i))
        if with_scores:  # the chain rule, from the shapes to ``theta``
            common = a * by_a + b * by_b
            store(batch[SCORES], i, a * by_a + common * work[COMMON_GRADIENT, 0])
            store(batch[SCORES + 1], i, common * work[COMMON_GRADIENT, 1])
