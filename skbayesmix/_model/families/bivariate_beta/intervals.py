"""The bivariate beta over cells, each a box with a side per column; see ``cells`` and ``bounded``.

**A tiny box** has the density at its middle, times one plus a sixth of its second derivatives
over it.

**A small box.** In logits the log density is the sum of a_j z_j, minus s log(1 + sum of e^z_j),
where s is the sum of all shapes. Each axis is expanded as a beta cell is. Axes j and k are coupled
by s w_j w_k t_j t_k, with w the half-width times the Dirichlet part, which adds its first two
cumulants.

**Any other.** Given the common gamma variable g, the odds r_j of the columns are independent, and
g r_j is gamma. So the probability is an integral over log g of a product of gamma intervals. That
integrand is log-concave and analytic, which suits the trapezoidal rule. Each lane is a node.
Under a small common shape its left tail is very long, so there the nodes spread out exponentially.
"""

import math

import numpy as np

from skbayesmix._model.families.base import TOTAL_TOLERANCE
from skbayesmix._model.families.beta.intervals import logit_derivatives
from skbayesmix._model.families.beta.likelihood import SHAPES, SLOPES, BetaData, find_shapes
from skbayesmix._model.families.common.bounded import LOG_LARGEST, Intervals
from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.intervals.likelihood import SCORES, VALUE, WEIGHT, IntervalSet
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.expansion import MOST_GROWTH, allowed_error, expand, remainder
from skbayesmix._numerics.integrals import gamma_interval, gamma_series, has_gamma_series
from skbayesmix._numerics.jit import allocating, callback, compiled, hot, inlined
from skbayesmix._numerics.simd import (
    WIDTH,
    Mask,
    SimdVector,
    any_of,
    lane,
    larger,
    load,
    splat,
    store,
    sum_of,
    where,
)
from skbayesmix._numerics.special import TINY, digamma
from skbayesmix._typing import Array, Matrix

# The features of a box: the log of the last part at its middle in logits, and what turns its mean
# density in logits into the encoded one. Then, for each column, the log part and the part at that
# middle; the half-width in logits; the odds halfway between the ends, their log, and the
# half-width as a share of them; and the odds of both ends, and their logs.
_LOG_LAST, _LOG_SCALE, _N_COMMON = range(3)
_LOG_PART, _PART, _HALF, _ODDS, _LOG_ODDS, _REACH = range(6)
_LOW, _HIGH, _LOG_LOW, _LOG_HIGH, _N_OWN = range(6, 11)
# The rows of the work matrix, past those of ``find_shapes``.
_LOG_GAMMAS, _DIGAMMAS, _SUMS, _N_WORK = range(3, 7)

# The rows of lanes that each column has: its slope, then the mean and the mean square of t.
_MEAN, _SQUARE, _N_LANES = range(1, 4)
# The nodes are this far apart in log g, over the root of s plus the second: an error under 2e-5.
_SPACING = (1.28, 4.0)
_NEGLIGIBLE_TAIL, _MOST_ROUNDS = 2e-5, 100
# Below this common shape, the nodes spread from this far left of the peak, e-fold in this length.
_SMALL_SHAPE, _SPREAD_FROM, _SPREAD_LENGTH = 1.0, 12.0, 1.5
_MOST_BISECTIONS = 40
_MOST_FACTORS = 32  # in a product, before it could overflow
_NODES = np.arange(WIDTH) - WIDTH / 2 + 0.25  # the left tail is the longer


def features(intervals: Intervals) -> Array:
    """Return the features of boxes whose sides are given as arrays (n_boxes, n_features)."""
    log_low, log_high, middle, half_width = (
        v.T for v in (*intervals.log_odds(), *intervals.in_logits())
    )
    log_last = -np.logaddexp.reduce(middle, axis=0, initial=0.0)
    log_odds = np.logaddexp(log_low, log_high) - math.log(2.0)
    is_interval, log_unit = half_width > 0, intervals.log_unit.T
    log_scale = np.where(is_interval, np.log(2 * half_width + ~is_interval) - log_unit, 0.0).sum(
        axis=0
    )
    own = [middle + log_last, np.exp(middle + log_last), half_width, np.exp(log_odds), log_odds]
    own += [np.tanh(half_width), np.exp(log_low), np.exp(log_high), log_low, log_high]
    return np.vstack([log_last, log_scale, np.stack(own, axis=1).reshape(-1, log_last.size)])


@inlined
def _tiny_boxes(
    work: Array, law: tuple[float, ...], intervals: Array, i: int, slopes: Array
) -> tuple[SimdVector, Mask]:
    """Return the log mean density in logits, and where it is close enough; write its slopes."""
    total, log_constant, psi, typical, tolerance = law
    shapes, last = work[SHAPES], len(slopes) - 1
    log_last = load(intervals[_LOG_LAST], i)
    height = shapes[last] * log_last
    squares = bend = drift = widest = splat(0.0)
    for j in range(last):
        own = _N_COMMON + j * _N_OWN
        log_part, part = load(intervals[own + _LOG_PART], i), load(intervals[own + _PART], i)
        half = load(intervals[own + _HALF], i)
        slope = half * (shapes[j] - total * part)
        height += shapes[j] * log_part
        squares, bend = squares + slope * slope, bend + half * half * part * (1.0 - part)
        drift, widest = drift + half * part * slope, larger(widest, half)
        store(slopes[j], 0, log_part + (1 / 3) * half * slope - work[_DIGAMMAS, j])
    common, size = psi - (1 / 3) * drift - (1 / 6) * bend, squares + total * bend
    for j in range(last):
        store(slopes[j], 0, load(slopes[j], 0) + common)
    store(slopes[last], 0, log_last - work[_DIGAMMAS, last] + common)
    allowed = allowed_error(typical - height, tolerance, TOTAL_TOLERANCE)
    is_close = ((1 / 60) * size * (size + widest * widest) < allowed) & (widest < MOST_GROWTH)
    return height + log_constant + (1 / 6) * (squares - total * bend), is_close


@hot
def _small_boxes(
    work: Array, law: tuple[float, ...], intervals: Array, i: int, slopes: Array
) -> tuple[SimdVector, Mask]:
    """Do the same by a longer expansion."""
    total, log_constant, psi, typical, tolerance = law
    shapes, last = work[SHAPES], len(slopes) - 1
    log_last = load(intervals[_LOG_LAST], i)
    height = shapes[last] * log_last
    value = by_total = drift = error = bend = splat(0.0)
    for j in range(last):
        own = _N_COMMON + j * _N_OWN
        part, half = load(intervals[own + _PART], i), load(intervals[own + _HALF], i)
        slope = half * (shapes[j] - total * part)
        g2, g3, g4 = logit_derivatives(total, part, half)
        terms = expand(slope, g2, g3, g4)
        height += shapes[j] * load(intervals[own + _LOG_PART], i)
        value += terms[0]
        by_total += g2 * terms[2] + g3 * terms[3] + g4 * terms[4]
        drift += half * part * terms[1]
        error += where(half < MOST_GROWTH, remainder(slope, g2, half), np.inf)
        bend = larger(bend, -g2)
        store(slopes[j], _MEAN * WIDTH, terms[1])
        store(slopes[j], _SQUARE * WIDTH, 2.0 * terms[2])
    first = second = shift = variance = own_squares = leverage = widest = splat(0.0)
    for j in range(last):
        own = _N_COMMON + j * _N_OWN
        part, half = load(intervals[own + _PART], i), load(intervals[own + _HALF], i)
        mean, square = load(slopes[j], _MEAN * WIDTH), load(slopes[j], _SQUARE * WIDTH)
        share, spread = half * part, abs(square - mean * mean)
        pull = total * share * (drift - share * mean)  # the slope that the other axes add
        first += 0.5 * pull * (mean + half * (1.0 - 2.0 * part) * square)
        second += 0.5 * pull * pull * spread
        mean += pull * spread
        shift += share * mean
        spread *= total * share * share
        variance, own_squares = variance + spread, own_squares + spread * spread
        leverage, widest = leverage + abs(share * mean), larger(widest, half)
        store(slopes[j], 0, load(intervals[own + _LOG_PART], i) + half * mean - work[_DIGAMMAS, j])
    pairs = 0.25 * abs(variance * variance - own_squares)
    common = psi - shift + (by_total + first + 2.0 * pairs) * (1.0 / total)
    for j in range(last):
        store(slopes[j], 0, load(slopes[j], 0) + common)
    # The terms left out, with rough coefficients that the tests hold against the other rule.
    error += (second + pairs) * (variance + 0.2 * bend + 0.3 * widest)
    error += 0.3 * abs(first) * (leverage + widest * widest)
    error += 0.05 * (last > 1) * variance * widest * widest
    is_close = error < allowed_error(typical - height - value, tolerance, TOTAL_TOLERANCE)
    value += height + log_constant + first + second + pairs
    store(slopes[last], 0, log_last - work[_DIGAMMAS, last] + common)
    return value, is_close


@compiled
def _peak(shapes: Array, total: float, intervals: Array, i: int, spacing: float) -> float:
    """Return about the log g at which the integrand peaks, by bisection.

    There s = g (1 + sum of r_j), with each r_j the point of its side that is nearest to a_j / g.
    """
    last, least, most = shapes.size - 1, 1.0, 1.0
    for j in range(last):
        least += intervals[_N_COMMON + j * _N_OWN + _LOW, i]
        most += intervals[_N_COMMON + j * _N_OWN + _HIGH, i]
    low, high = max(total / most, shapes[last] / least), total / least
    for _ in range(_MOST_BISECTIONS):
        if not high > low * (1.0 + spacing):
            break
        g = math.sqrt(low) * math.sqrt(high)
        balance = total - g
        for j in range(last):
            own = _N_COMMON + j * _N_OWN
            balance -= min(
                max(shapes[j], g * intervals[own + _LOW, i]), g * intervals[own + _HIGH, i]
            )
        low, high = (g, high) if balance > 0.0 else (low, g)
    return math.log(math.sqrt(low) * math.sqrt(high))


@hot
def _at_nodes(
    work: Array, intervals: Array, i: int, log_g: SimdVector, with_scores: bool, slopes: Array
) -> SimdVector:
    """Return the log integrand, as a mean density in logits, and write its slopes by the shapes."""
    shapes, log_gammas, psis = work[SHAPES], work[_LOG_GAMMAS], work[_DIGAMMAS]
    g, product, last = exp(log_g), splat(1.0), len(slopes) - 1
    value = shapes[last] * log_g - g - log_gammas[last]
    store(slopes[last], 0, log_g - psis[last])
    for j in range(last):
        own, a = _N_COMMON + j * _N_OWN, shapes[j]
        y, log_y = g * intervals[own + _ODDS, i], log_g + intervals[own + _LOG_ODDS, i]
        p, half = intervals[own + _REACH, i], intervals[own + _HALF, i]
        if any_of(~has_gamma_series(a, y, p)):
            high = intervals[
                own + _LOG_HIGH, i
            ]  # an edge stays beyond all mass, however small g is
            top = log_g + high if high < LOG_LARGEST else splat(high)
            ends = (log_g + intervals[own + _LOG_LOW, i], top)
            term, slope = gamma_interval(a, log_gammas[j], psis[j], ends, with_scores)
            value += term - math.log(2.0 * half)
        else:
            mean, by_shape = gamma_series(a, y, p, with_scores)
            value += a * log_y - y - log_gammas[j]
            product *= mean * (p / half if half else 1.0)
            slope = log_y - psis[j] + by_shape / mean
        store(slopes[j], 0, slope)
        if (j + 1) % _MOST_FACTORS == 0 or j == last - 1:
            value, product = value + log(product), splat(1.0)
    return value


@hot
def _any_box(
    work: Array, total: float, intervals: Array, i: int, with_scores: bool, slopes: Array
) -> float:
    """Return the log mean density in logits, and write its slopes by the shapes to ``work``."""
    spacing, sums = _SPACING[0] / math.sqrt(total + _SPACING[1]), work[_SUMS]
    peak = _peak(work[SHAPES], total, intervals, i, spacing)
    level, mass, left, right = -np.inf, 0.0, 0, 0
    is_left_open = is_right_open = True
    for p in range(sums.size):
        sums[p] = 0.0
    for turn in range(_MOST_ROUNDS):
        goes_left = turn > 0 and is_left_open
        left, right = left + goes_left, right + (turn > 0 and not goes_left)
        log_g = peak + spacing * (load(_NODES, 0) + float(WIDTH * (-left if goes_left else right)))
        log_jacobian = splat(0.0)
        if work[SHAPES, sums.size - 1] < _SMALL_SHAPE:
            spread = exp((peak - _SPREAD_FROM - log_g) * (1 / _SPREAD_LENGTH))
            log_g, log_jacobian = log_g - _SPREAD_LENGTH * spread, log(1.0 + spread)
        values = _at_nodes(work, intervals, i, log_g, with_scores, slopes) + log_jacobian
        highest = level
        for m in range(WIDTH):
            highest = max(highest, lane(values, m))
        if highest > level:
            fade, level = math.exp(level - highest), highest
            mass *= fade
            for p in range(sums.size):
                sums[p] *= fade
        weights = exp(values - level)
        mass += sum_of(weights)
        for p in range(sums.size if with_scores else 0):
            sums[p] += sum_of(where(weights > 0.0, weights * load(slopes[p], 0), 0.0))
        least = _NEGLIGIBLE_TAIL * mass
        if goes_left or turn == 0:
            is_left_open = _goes_on(lane(weights, 0), lane(weights, 1), least)
        if not goes_left:
            is_right_open = _goes_on(lane(weights, WIDTH - 1), lane(weights, WIDTH - 2), least)
        if not (is_left_open or is_right_open):
            break
    for p in range(sums.size):
        sums[p] /= mass
    return level + math.log(spacing * mass + TINY)


@inlined
def _goes_on(end: float, before: float, least: float) -> bool:
    """Tell if the tail past the last node may count. It falls at least geometrically."""
    return end * end > least * (before - end)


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
    n_parts = blocks.theta.shape[2]
    work, slopes = np.empty((_N_WORK, n_parts)), np.empty((n_parts, _N_LANES * WIDTH))
    total, shapes, last = find_shapes(data, blocks.theta[k, 0], work), work[SHAPES], n_parts - 1
    log_constant, typical = math.lgamma(total), float(-last)  # a row lies so far below the peak
    for p in range(n_parts):
        work[_LOG_GAMMAS, p] = math.lgamma(shapes[p])
        work[_DIGAMMAS, p] = digamma(shapes[p]) if with_scores else 0.0
        log_constant -= work[_LOG_GAMMAS, p]
        typical += shapes[p] * math.log(shapes[p] / total)
    law = (total, log_constant, digamma(total) if with_scores else 0.0, typical, data.tolerance)
    for i in range(0, size, WIDTH):
        is_needed = abs(load(batch[WEIGHT], i) if with_scores else splat(1.0)) > 0.0
        if not any_of(is_needed):
            continue
        value, is_close = _tiny_boxes(work, law, intervals.features, first + i, slopes)
        if any_of(is_needed & ~is_close):
            better, is_small = _small_boxes(work, law, intervals.features, first + i, slopes)
            value, is_close = where(is_close, value, better), is_close | is_small
        store(batch[VALUE], i, value)
        for p in range(n_parts if with_scores else 0):
            store(batch[SCORES + p], i, load(slopes[p], 0))
        left = where(is_needed & ~is_close, 1.0, 0.0)
        for m in range(min(WIDTH, size - i) if any_of(left > 0.0) else 0):
            if not lane(left, m):
                continue
            row = first + i + m
            batch[VALUE, i + m] = _any_box(
                work, total, intervals.features, row, with_scores, slopes
            )
            for p in range(n_parts if with_scores else 0):
                batch[SCORES + p, i + m] = work[_SUMS, p]
        store(
            batch[VALUE], i, load(batch[VALUE], i) + load(intervals.features[_LOG_SCALE], first + i)
        )
        if with_scores:  # from the shapes to ``theta``
            common = splat(0.0)
            for p in range(n_parts):
                common += shapes[p] * load(batch[SCORES + p], i)
            for p in range(n_parts):
                own = (p < last) * shapes[p] * load(batch[SCORES + p], i)
                store(batch[SCORES + p], i, own + common * work[SLOPES, p])
