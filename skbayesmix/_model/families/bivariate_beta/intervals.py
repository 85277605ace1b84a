"""The likelihood of bivariate beta rows that are *boxes*, with one interval for each column.

See ``_model/intervals/likelihood.py``, and ``common/bounded.py`` for the extent of the intervals.

**A tiny box** has the density at its middle, times one plus a sixth of its second derivatives
over it.

**A small box.** In logits the log density is the sum of a_j z_j, minus s log(1 + sum of e^z_j),
where s, the concentration, is the sum of all shapes. Each axis is expanded as a beta interval is,
in the position t from -1 to 1. Axes j and k are coupled by s w_j w_k t_j t_k, with w the half-width
times the Dirichlet part, which adds its first two cumulants.

**Any other.** Given the common gamma variable g, the odds r_j of the columns are independent, and
g r_j is gamma. So the probability is an integral over log g of a product of gamma intervals. That
integrand is log-concave and analytic, which suits the trapezoidal rule. A SIMD vector holds
consecutive nodes. Under a small common shape the left tail is very long, so there the nodes spread
out exponentially.
"""

import math
from typing import TypeAlias

import numpy as np

from skbayesmix._model.families.base import TOTAL_TOLERANCE
from skbayesmix._model.families.beta.intervals import logit_derivatives
from skbayesmix._model.families.beta.likelihood import (
    COMMON_GRADIENT,
    N_WORK_ROWS,
    SHAPES,
    BetaData,
    find_shapes,
)
from skbayesmix._model.families.common.bounded import LOG_LARGEST, Intervals
from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.intervals.likelihood import SCORES, VALUE, WEIGHT, IntervalSet
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.expansion import MAX_DERIVATIVE_GROWTH, allowed_error, expand, remainder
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

# The first features of a box describe all of it.
_LOG_LAST_PART = 0  # at the box's middle in logits
_LOG_SCALE = 1  # added to the log mean density in logits, this gives the encoded log density
_N_BOX_FEATURES = 2
# Each column then has these features.
_LOG_PART = 0  # at the box's middle in logits
_PART = 1
_HALF_WIDTH = 2  # in logits
_MIDDLE_ODDS = 3  # halfway between the odds of the two ends
_LOG_MIDDLE_ODDS = 4
_RELATIVE_WIDTH = 5  # the half-width in odds, over the middle odds
_LOW_ODDS = 6
_HIGH_ODDS = 7
_LOG_LOW_ODDS = 8
_LOG_HIGH_ODDS = 9
_N_COLUMN_FEATURES = 10

# The rows of the ``work`` matrix after those of ``find_shapes``. It has a column for each part.
_LOG_GAMMAS = N_WORK_ROWS  # of the shapes
_DIGAMMAS = N_WORK_ROWS + 1  # of the shapes
_BOX_SCORES = N_WORK_ROWS + 2  # the derivatives by the shapes that ``_integrate_box`` finds
_N_BOX_WORK_ROWS = N_WORK_ROWS + 3

# The matrix ``scores`` has a row of three SIMD vectors for each part, at these offsets.
_SCORE = 0  # the derivative of a log density by the part's shape
_MEAN_T = WIDTH  # workspace for the mean of the position t
_MEAN_SQUARE_T = 2 * WIDTH  # workspace for its mean square
_SCORES_WIDTH = 3 * WIDTH

# The nodes are _SPACING / sqrt(s + _SPACING_OFFSET) apart in log g, for an error under 2e-5.
_SPACING = 1.28
_SPACING_OFFSET = 4.0
_NEGLIGIBLE_TAIL = 2e-5  # as a share of the integral
_MAX_ROUNDS = 100  # SIMD vectors of nodes for one box
_NODES = np.arange(WIDTH) - WIDTH / 2 + 0.25  # the first round's; the left tail is the longer
_SMALL_SHAPE = 1.0  # below this common shape, the nodes spread out to the left
_SPREAD_FROM = 12.0  # how far left of the peak, in log g, they begin to spread
_SPREAD_LENGTH = 1.5  # the distance in which their spacing then grows e-fold
_MAX_BISECTIONS = 40  # in the search for the peak
_MAX_FACTORS = 32  # in a product, before it could overflow

# The concentration; the log normalising constant; the digamma of the concentration; the log density
# in logits of a typical row, without that constant; and the error allowed in a log density.
_Constants: TypeAlias = tuple[float, float, float, float, float]


def box_features(intervals: Intervals) -> Array:
    """Return the features of boxes whose intervals are given as arrays (n_boxes, n_features).

    The result has a column for each box. Its rows are the features of the whole box, and then
    ``_N_COLUMN_FEATURES`` for each data column.
    """
    log_low, log_high = (ends.T for ends in intervals.log_odds())
    middle, half_width = (values.T for values in intervals.in_logits())
    n_features, n_boxes = middle.shape
    log_last_part = -np.logaddexp.reduce(middle, axis=0, initial=0.0)
    is_interval = half_width > 0
    log_widths = np.log(np.where(is_interval, 2 * half_width, 1.0))
    log_scale = np.where(is_interval, log_widths - intervals.log_unit.T, 0.0).sum(axis=0)
    log_middle_odds = np.logaddexp(log_low, log_high) - math.log(2.0)

    columns = np.empty((n_features, _N_COLUMN_FEATURES, n_boxes))
    columns[:, _LOG_PART] = middle + log_last_part
    columns[:, _PART] = np.exp(middle + log_last_part)
    columns[:, _HALF_WIDTH] = half_width
    columns[:, _MIDDLE_ODDS] = np.exp(log_middle_odds)
    columns[:, _LOG_MIDDLE_ODDS] = log_middle_odds
    columns[:, _RELATIVE_WIDTH] = np.tanh(half_width)
    columns[:, _LOW_ODDS] = np.exp(log_low)
    columns[:, _HIGH_ODDS] = np.exp(log_high)
    columns[:, _LOG_LOW_ODDS] = log_low
    columns[:, _LOG_HIGH_ODDS] = log_high
    return np.vstack([log_last_part, log_scale, columns.reshape(-1, n_boxes)])


@inlined
def _first_feature(j: int) -> int:
    """Return the index at which the features of data column j start among those of a box."""
    return _N_BOX_FEATURES + j * _N_COLUMN_FEATURES


@inlined
def _expand_tiny_boxes(
    work: Array, constants: _Constants, features: Array, i: int, scores: Array
) -> tuple[SimdVector, Mask]:
    """Approximate the SIMD vector of boxes that starts at index i, to second order in their widths.

    Returns the log mean densities in logits, and a mask of those that are accurate enough. ``work``
    holds the shapes and their digammas. The derivatives by shape p go to the start of
    ``scores[p]``.
    """
    concentration, log_constant, psi, typical_height, tolerance = constants
    shapes = work[SHAPES]
    last = len(scores) - 1
    log_last_part = load(features[_LOG_LAST_PART], i)
    height = shapes[last] * log_last_part
    squared_gradient = curvature = drift = widest = splat(0.0)
    for j in range(last):
        column = _first_feature(j)
        log_part = load(features[column + _LOG_PART], i)
        part = load(features[column + _PART], i)
        half_width = load(features[column + _HALF_WIDTH], i)
        g1 = half_width * (shapes[j] - concentration * part)  # the first derivative along this axis
        height += shapes[j] * log_part
        squared_gradient += g1 * g1
        curvature += half_width * half_width * part * (1.0 - part)  # per unit of concentration
        drift += half_width * part * g1
        widest = larger(widest, half_width)
        store(scores[j], _SCORE, log_part + (1 / 3) * half_width * g1 - work[_DIGAMMAS, j])

    by_concentration = psi - (1 / 3) * drift - (1 / 6) * curvature
    variation = squared_gradient + concentration * curvature
    for j in range(last):
        store(scores[j], _SCORE, load(scores[j], _SCORE) + by_concentration)
    store(scores[last], _SCORE, log_last_part - work[_DIGAMMAS, last] + by_concentration)

    allowed = allowed_error(typical_height - height, tolerance, TOTAL_TOLERANCE)
    error = (1 / 60) * variation * (variation + widest * widest)
    is_accurate = (error < allowed) & (widest < MAX_DERIVATIVE_GROWTH)
    value = height + log_constant + (1 / 6) * (squared_gradient - concentration * curvature)
    return value, is_accurate


@hot
def _expand_small_boxes(
    work: Array, constants: _Constants, features: Array, i: int, scores: Array
) -> tuple[SimdVector, Mask]:
    """Approximate the SIMD vector of boxes that starts at index i, by a cumulant expansion.

    Each axis is expanded alone to fourth order, and the coupling between axes then adds its first
    two cumulants. Returns the log mean densities in logits, and a mask of those that are accurate
    enough. ``work`` holds the shapes and their digammas. The derivatives by shape p go to the start
    of ``scores[p]``, and the rest of that row is overwritten.
    """
    concentration, log_constant, psi, typical_height, tolerance = constants
    shapes = work[SHAPES]
    last = len(scores) - 1
    log_last_part = load(features[_LOG_LAST_PART], i)
    height = shapes[last] * log_last_part

    # Expand each axis alone, and keep the moments of the position t along it.
    value = by_log_concentration = drift = error = max_curvature = splat(0.0)
    for j in range(last):
        column = _first_feature(j)
        part = load(features[column + _PART], i)
        half_width = load(features[column + _HALF_WIDTH], i)
        g1 = half_width * (shapes[j] - concentration * part)
        g2, g3, g4 = logit_derivatives(concentration, part, half_width)
        correction, by_g1, by_g2, by_g3, by_g4 = expand(g1, g2, g3, g4)
        height += shapes[j] * load(features[column + _LOG_PART], i)
        value += correction
        by_log_concentration += g2 * by_g2 + g3 * by_g3 + g4 * by_g4
        drift += half_width * part * by_g1
        error += where(half_width < MAX_DERIVATIVE_GROWTH, remainder(g1, g2, half_width), np.inf)
        max_curvature = larger(max_curvature, -g2)
        store(scores[j], _MEAN_T, by_g1)
        store(scores[j], _MEAN_SQUARE_T, 2.0 * by_g2)

    # Couple the axes. ``first_order`` is the coupling's mean, and half its variance is
    # ``second_order + pairs``.
    first_order = second_order = shift = variance = variance_squares = splat(0.0)
    absolute_shift = widest = splat(0.0)
    for j in range(last):
        column = _first_feature(j)
        part = load(features[column + _PART], i)
        half_width = load(features[column + _HALF_WIDTH], i)
        mean_t = load(scores[j], _MEAN_T)
        mean_square_t = load(scores[j], _MEAN_SQUARE_T)
        w = half_width * part
        variance_t = abs(mean_square_t - mean_t * mean_t)
        pull = concentration * w * (drift - w * mean_t)  # what the other axes add to this one's g1
        first_order += 0.5 * pull * (mean_t + half_width * (1.0 - 2.0 * part) * mean_square_t)
        second_order += 0.5 * pull * pull * variance_t
        mean_t += pull * variance_t
        shift += w * mean_t
        axis_variance = variance_t * (concentration * w * w)
        variance += axis_variance
        variance_squares += axis_variance * axis_variance
        absolute_shift += abs(w * mean_t)
        widest = larger(widest, half_width)
        log_part = load(features[column + _LOG_PART], i)
        store(scores[j], _SCORE, log_part + half_width * mean_t - work[_DIGAMMAS, j])
    pairs = 0.25 * abs(variance * variance - variance_squares)
    by_concentration = (
        psi - shift + (by_log_concentration + first_order + 2.0 * pairs) * (1.0 / concentration)
    )
    for j in range(last):
        store(scores[j], _SCORE, load(scores[j], _SCORE) + by_concentration)

    # The terms left out, with rough coefficients that the tests hold against the trapezoidal rule.
    error += (second_order + pairs) * (variance + 0.2 * max_curvature + 0.3 * widest)
    error += 0.3 * abs(first_order) * (absolute_shift + widest * widest)
    error += (0.05 if last > 1 else 0.0) * variance * widest * widest
    is_accurate = error < allowed_error(typical_height - height - value, tolerance, TOTAL_TOLERANCE)
    value += height + log_constant + first_order + second_order + pairs
    store(scores[last], _SCORE, log_last_part - work[_DIGAMMAS, last] + by_concentration)
    return value, is_accurate


@compiled
def _find_peak(
    shapes: Array, concentration: float, features: Array, i: int, spacing: float
) -> float:
    """Return the log of the common gamma variable g at which the integrand of box i about peaks.

    The peak solves concentration = g (1 + sum of r_j), where r_j is the odds within column j's
    interval that are nearest to shapes[j] / g. Bisection finds log g to within about ``spacing``.
    """
    last = shapes.size - 1
    min_odds_sum = 1.0
    max_odds_sum = 1.0
    for j in range(last):
        min_odds_sum += features[_first_feature(j) + _LOW_ODDS, i]
        max_odds_sum += features[_first_feature(j) + _HIGH_ODDS, i]
    low = max(concentration / max_odds_sum, shapes[last] / min_odds_sum)
    high = concentration / min_odds_sum
    for _ in range(_MAX_BISECTIONS):
        if not high > low * (1.0 + spacing):
            break
        g = math.sqrt(low) * math.sqrt(high)
        balance = concentration - g
        for j in range(last):
            low_odds = features[_first_feature(j) + _LOW_ODDS, i]
            high_odds = features[_first_feature(j) + _HIGH_ODDS, i]
            balance -= min(max(shapes[j], g * low_odds), g * high_odds)
        if balance > 0.0:
            low = g
        else:
            high = g
    return math.log(math.sqrt(low) * math.sqrt(high))


@hot
def _log_integrand(
    work: Array, features: Array, i: int, log_g: SimdVector, with_scores: bool, scores: Array
) -> SimdVector:
    """Return the log integrand of box i at a SIMD vector of nodes ``log_g``.

    The integrand is the density of log g, the common gamma variable, times each column's mean
    density in logits given g. ``work`` holds the shapes and their gamma functions. If
    ``with_scores``, the start of ``scores[p]`` receives the derivatives by shape p.
    """
    shapes = work[SHAPES]
    log_gammas = work[_LOG_GAMMAS]
    digammas = work[_DIGAMMAS]
    last = len(scores) - 1
    g = exp(log_g)
    value = shapes[last] * log_g - g - log_gammas[last]
    product = splat(1.0)  # of factors whose logarithm is taken together, to save calls
    store(scores[last], _SCORE, log_g - digammas[last])
    for j in range(last):
        column = _first_feature(j)
        a = shapes[j]
        y = g * features[column + _MIDDLE_ODDS, i]  # the middle of the column's gamma interval
        log_y = log_g + features[column + _LOG_MIDDLE_ODDS, i]
        relative_width = features[column + _RELATIVE_WIDTH, i]
        half_width = features[column + _HALF_WIDTH, i]
        if any_of(~has_gamma_series(a, y, relative_width)):
            log_high_odds = features[column + _LOG_HIGH_ODDS, i]
            # An edge stays beyond all the mass, however small g is.
            log_high = (
                log_g + log_high_odds if log_high_odds < LOG_LARGEST else splat(log_high_odds)
            )
            log_low = log_g + features[column + _LOG_LOW_ODDS, i]
            log_probability, score = gamma_interval(
                a, log_gammas[j], digammas[j], (log_low, log_high), with_scores
            )
            value += log_probability - math.log(2.0 * half_width)
        else:
            mean, mean_by_shape = gamma_series(a, y, relative_width, with_scores)
            value += a * log_y - y - log_gammas[j]
            product *= mean * (relative_width / half_width if half_width else 1.0)
            score = log_y - digammas[j] + mean_by_shape / mean
        store(scores[j], _SCORE, score)
        if (j + 1) % _MAX_FACTORS == 0 or j == last - 1:
            value += log(product)
            product = splat(1.0)
    return value


@hot
def _integrate_box(
    work: Array, concentration: float, features: Array, i: int, with_scores: bool, scores: Array
) -> float:
    """Return the log mean density in logits of box i, by the trapezoidal rule over log g.

    g is the common gamma variable. Nodes are added around the peak, one SIMD vector per round,
    until both tails are negligible. ``work`` holds the shapes and their gamma functions. If
    ``with_scores``, ``work[_BOX_SCORES]`` receives the derivatives by the shapes. ``scores`` is
    overwritten.
    """
    spacing = _SPACING / math.sqrt(concentration + _SPACING_OFFSET)
    score_sums = work[_BOX_SCORES]
    n_parts = score_sums.size
    peak = _find_peak(work[SHAPES], concentration, features, i, spacing)
    log_unit = -np.inf  # the sums are in units of the largest integrand so far
    mass = 0.0
    for p in range(n_parts):
        score_sums[p] = 0.0
    n_left = 0
    n_right = 0
    is_left_open = True
    is_right_open = True
    for turn in range(_MAX_ROUNDS):
        # The first round is at the peak. Later ones finish the left tail, and then the right.
        goes_left = turn > 0 and is_left_open
        if goes_left:
            n_left += 1
        elif turn > 0:
            n_right += 1
        node_offset = WIDTH * (-n_left if goes_left else n_right)
        log_g = peak + spacing * (load(_NODES, 0) + float(node_offset))
        log_jacobian = splat(0.0)
        if work[SHAPES, n_parts - 1] < _SMALL_SHAPE:
            spread = exp((peak - _SPREAD_FROM - log_g) * (1 / _SPREAD_LENGTH))
            log_g = log_g - _SPREAD_LENGTH * spread
            log_jacobian = log(1.0 + spread)
        values = _log_integrand(work, features, i, log_g, with_scores, scores) + log_jacobian

        highest = log_unit
        for m in range(WIDTH):
            highest = max(highest, lane(values, m))
        if highest > log_unit:
            rescale = math.exp(log_unit - highest)
            log_unit = highest
            mass *= rescale
            for p in range(n_parts):
                score_sums[p] *= rescale
        weights = exp(values - log_unit)
        mass += sum_of(weights)
        if with_scores:
            for p in range(n_parts):
                terms = where(weights > 0.0, weights * load(scores[p], _SCORE), 0.0)
                score_sums[p] += sum_of(terms)

        negligible = _NEGLIGIBLE_TAIL * mass
        if goes_left or turn == 0:
            is_left_open = _tail_matters(lane(weights, 0), lane(weights, 1), negligible)
        if not goes_left:
            outermost = lane(weights, WIDTH - 1)
            is_right_open = _tail_matters(outermost, lane(weights, WIDTH - 2), negligible)
        if not (is_left_open or is_right_open):
            break
    for p in range(n_parts):
        score_sums[p] /= mass
    return log_unit + math.log(spacing * mass + TINY)


@inlined
def _tail_matters(outermost: float, previous: float, negligible: float) -> bool:
    """Return whether the terms of a log-concave sum past its last two may exceed ``negligible``.

    Those terms fall at least geometrically, by the ratio of ``outermost`` to ``previous``.
    """
    return outermost * outermost > negligible * (previous - outermost)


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
    """Write the encoded log density of component k for ``size`` boxes, from ``first`` on.

    The values go to ``batch[VALUE]``. With ``with_scores``, their gradients by ``theta`` go to the
    rows from ``batch[SCORES]`` on, and boxes of zero weight may be skipped. Each box takes the
    cheapest of three rules that is accurate enough.
    """
    n_parts = blocks.theta.shape[2]
    last = n_parts - 1
    features = intervals.features
    work = np.empty((_N_BOX_WORK_ROWS, n_parts))
    scores = np.empty((n_parts, _SCORES_WIDTH))
    concentration = find_shapes(data, blocks.theta[k, 0], work)
    shapes = work[SHAPES]
    log_constant = math.lgamma(concentration)
    typical_height = float(-last)  # a typical row is this far below the peak, which is added next
    for p in range(n_parts):
        work[_LOG_GAMMAS, p] = math.lgamma(shapes[p])
        work[_DIGAMMAS, p] = digamma(shapes[p]) if with_scores else 0.0
        log_constant -= work[_LOG_GAMMAS, p]
        typical_height += shapes[p] * math.log(shapes[p] / concentration)
    psi = digamma(concentration) if with_scores else 0.0
    constants = (concentration, log_constant, psi, typical_height, data.tolerance)

    for i in range(0, size, WIDTH):
        is_needed = abs(load(batch[WEIGHT], i) if with_scores else splat(1.0)) > 0.0
        if not any_of(is_needed):
            continue

        # Try the two expansions, on a SIMD vector of boxes at once.
        value, is_done = _expand_tiny_boxes(work, constants, features, first + i, scores)
        if any_of(is_needed & ~is_done):
            better, is_small = _expand_small_boxes(work, constants, features, first + i, scores)
            value = where(is_done, value, better)
            is_done = is_done | is_small
        store(batch[VALUE], i, value)
        if with_scores:
            for p in range(n_parts):
                store(batch[SCORES + p], i, load(scores[p], _SCORE))

        # Integrate the remaining boxes numerically, one by one.
        remaining = where(is_needed & ~is_done, 1.0, 0.0)
        if any_of(remaining > 0.0):
            for m in range(min(WIDTH, size - i)):
                if not lane(remaining, m):
                    continue
                batch[VALUE, i + m] = _integrate_box(
                    work, concentration, features, first + i + m, with_scores, scores
                )
                if with_scores:
                    for p in range(n_parts):
                        batch[SCORES + p, i + m] = work[_BOX_SCORES, p]

        store(batch[VALUE], i, load(batch[VALUE], i) + load(features[_LOG_SCALE], first + i))
        if with_scores:  # the chain rule, from the shapes to ``theta``
            common = splat(0.0)
            for p in range(n_parts):
                common += shapes[p] * load(batch[SCORES + p], i)
            for p in range(n_parts):
                # The last shape has no coordinate of its own.
                direct = (shapes[p] if p < last else 0.0) * load(batch[SCORES + p], i)
                store(batch[SCORES + p], i, direct + common * work[COMMON_GRADIENT, p])
