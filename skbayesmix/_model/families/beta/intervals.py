"""The beta distribution over cells; see ``cells``, and ``bounded`` for their extent.

In logits the log density is a z - (a + b) log(1 + e^z), whose derivatives at a cell's middle give
its mean density. A cell that reaches an edge, or is wide for the component, is a difference of
incomplete beta functions. Its ends are x (1 - p) and x (1 + p), where q is to 1 - x as p is to x.
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from skbayesmix._model.families.beta.likelihood import (
    SHAPES,
    SLOPES,
    BetaData,
    edge_odds,
    find_shapes,
    log_share_kept,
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

# A cell's features. At its middle in logits: the logs of the value and of one minus it; the value;
# and the half-width. Then the log of the whole width. SIDE is negative or positive for the value of
# an edge itself, and otherwise zero. The rest describe its middle in the support.
_LOG_PART, _LOG_OTHER, _PART, _HALF, _LOG_LENGTH, LOG_UNIT, _SIDE = range(7)
N_FEATURES = 11
_LOG_X, _LOG_REST, _P, _Q = range(7, N_FEATURES)
_NUDGE = 1e-6  # of a shape, for the slope of a continued fraction
_WHOLE = 1 - 1e-12  # a p or a q from this on reaches the edge
_LOG_NOTHING = -1e300


def features(intervals: Intervals, sides: Array | float = 0.0) -> Array:
    """Return the features of a column's cells."""
    p, q = intervals.half / intervals.middle, intervals.half / intervals.rest
    # Close to one, a value's logarithm is in the digits of its distance from there.
    near = np.minimum(intervals.middle, intervals.rest)
    logs, is_low = (np.log(near), np.log1p(-near)), intervals.middle < intervals.rest
    exact = np.where(is_low, logs, logs[::-1])
    middle, half = intervals.in_logits()
    own = [log_expit(middle), log_expit(-middle), expit(middle), half, np.log(2 * half)]
    return np.array([*own, intervals.log_unit, sides + 0 * p, *exact, p, q])


def write_points(z: Array, result: Array) -> Array:
    """Write to zeroed features those of exact logits; return their log density if uniform."""
    result[_LOG_PART] = np.minimum(z, 0.0) - np.log1p(np.exp(-np.abs(z)))
    result[_LOG_OTHER] = result[_LOG_PART] - z
    return result[_LOG_PART] + result[_LOG_OTHER]


@inlined
def logit_derivatives(
    total: float, part: SimdVector, half: SimdVector
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return the second to fourth, per half-width, of -total log(1 + e^z) at expit(z) = part."""
    variance = part * (1.0 - part)
    g2 = -total * variance * half * half
    return g2, g2 * half * (1.0 - 2.0 * part), g2 * half * half * (1.0 - 6.0 * variance)


@hot
def _end(
    a: float, b: float, p: SimdVector, q: SimdVector, is_needed: Mask, with_scores: bool
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """Describe the distribution function at x (1 + p), where 1 - x becomes (1 - x) (1 - q).

    Return ``whole``, the log factor over that at x, the ratio, and the slopes by a and b of the
    ratio times that factor, over the latter.
    """
    is_inside = (p > -_WHOLE) & (q < _WHOLE)
    x = where(is_needed & is_inside, q * (1.0 + p) / (p + q), 0.0)
    rest = where(is_needed & is_inside, p * (1.0 - q) / (p + q), 0.0)
    is_upper = ~(q < _WHOLE) | (x * (b + 1.0) > rest * (a + 1.0))
    stretch, shrink = log(1.0 + p), log(1.0 - q)
    ratio = beta_ratio(a, b, x, rest, is_upper)
    by_a, by_b = ratio * stretch, ratio * shrink
    if with_scores:
        by_a += (beta_ratio(a + _NUDGE * a, b, x, rest, is_upper) - ratio) / (_NUDGE * a)
        by_b += (beta_ratio(a, b + _NUDGE * b, x, rest, is_upper) - ratio) / (_NUDGE * b)
    log_factor = where(is_inside, a * stretch + b * shrink, _LOG_NOTHING)
    whole = where(is_upper, 1.0, 0.0)
    return whole, log_factor, ratio, where(is_inside, by_a, 0.0), where(is_inside, by_b, 0.0)


@inlined
def log_probabilities(
    data: Any, law: tuple[float, ...], intervals: Array, i: int, with_scores: bool
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return those of the cells from i on, with their slopes by the two shapes.

    Of ``data``, only the two tolerances are read.
    """
    a, b, log_constant, peak, a_offset, b_offset = law
    log_part, log_other = load(intervals[_LOG_PART], i), load(intervals[_LOG_OTHER], i)
    part, half = load(intervals[_PART], i), load(intervals[_HALF], i)
    slope, (g2, g3, g4) = half * (a - (a + b) * part), logit_derivatives(a + b, part, half)
    height = a * log_part + b * log_other
    allowed = allowed_error(peak - height, data.tolerance, data.far_tolerance)
    terms, is_short = approximate((slope, g2, g3, g4), half, allowed)
    value = by_a = by_b = splat(0.0)
    if any_of(is_short):
        value = height + log_constant + terms[0] + load(intervals[_LOG_LENGTH], i)
        if with_scores:
            shift = half * terms[1]
            by_total = (g2 * terms[2] + g3 * terms[3] + g4 * terms[4]) * (1.0 / (a + b))
            common = by_total - part * shift
            by_a, by_b = log_part + a_offset + shift + common, log_other + b_offset + common
    if any_of(~is_short):
        log_x, log_rest = load(intervals[_LOG_X], i), load(intervals[_LOG_REST], i)
        p, q = load(intervals[_P], i), load(intervals[_Q], i)
        at_middle = a * log_x + b * log_rest + log_constant
        a_middle, b_middle = log_x + a_offset, log_rest + b_offset
        low = _end(a, b, -p, -q, ~is_short, with_scores)
        high = _end(a, b, p, q, ~is_short, with_scores)
        log_factors = (at_middle + low[1], at_middle + high[1])
        log_mass, first, second = difference(high[0] - low[0], log_factors, (low[2], high[2]))
        value, moving = where(is_short, value, log_mass), second * high[2] - first * low[2]
        by_a = where(is_short, by_a, moving * a_middle + second * high[3] - first * low[3])
        by_b = where(is_short, by_b, moving * b_middle + second * high[4] - first * low[4])
    return value, by_a, by_b


@compiled
def describe_distribution(a: float, b: float, with_scores: bool) -> tuple[float, ...]:
    """Return the shapes, the log constant, the peak without it, and the constant's slopes."""
    log_constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    peak = a * math.log(a / (a + b)) + b * math.log(b / (a + b))
    if not with_scores:
        return a, b, log_constant, peak, 0.0, 0.0
    common = digamma(a + b)
    return a, b, log_constant, peak, common - digamma(a), common - digamma(b)


@hot
def edge_probabilities(data: BetaData, shapes: Array, intervals: IntervalSet) -> SimdVector:
    """Return the probabilities of the first cells of a set under the beta alone."""
    law = describe_distribution(shapes[0], shapes[1], False)
    return exp(log_probabilities(data, law, intervals.features, 0, False)[0])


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
    """See ``IntervalData``."""
    work, (low_odds, high_odds) = np.empty((3, 2)), edge_odds(data, blocks, intervals.block)
    find_shapes(data, blocks.theta[k, intervals.block], work)
    law = describe_distribution(work[SHAPES, 0], work[SHAPES, 1], with_scores)
    log_kept = log_share_kept(data, blocks, intervals.block)
    for i in range(0, size, WIDTH):
        if not is_wanted(batch, i, with_scores):
            continue
        value, by_a, by_b = log_probabilities(data, law, intervals.features, first + i, with_scores)
        side = load(intervals.features[_SIDE], first + i)
        odds = where(side < 0.0, low_odds, where(side > 0.0, high_odds, 0.0))
        if any_of(odds > 0.0):
            own = exp(value)
            share = where(odds > 0.0, own / (own + odds), 1.0)
            value = where(odds > 0.0, log(own + odds), value)
            by_a, by_b = share * by_a, share * by_b
        store(batch[VALUE], i, value + log_kept - load(intervals.features[LOG_UNIT], first + i))
        if with_scores:
            common = law[0] * by_a + law[1] * by_b
            store(batch[SCORES], i, law[0] * by_a + common * work[SLOPES, 0])
            store(batch[SCORES + 1], i, common * work[SLOPES, 1])
