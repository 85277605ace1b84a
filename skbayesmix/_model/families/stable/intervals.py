"""The likelihood of rounded stable values; see ``_model/intervals/likelihood.py``.

The one feature of a rounding interval is its centre. A stable distribution function has no closed
form, so the table of densities is integrated. An interval's *span* is its half-width times the rate
at which the density changes there. The span picks the rule: the density at the centre, two
Gauss-Legendre nodes, or panels that lengthen away from the peak.

Below, z is a standardised value, f its density, and a *derivative* is that of log f by z.
"""

import math
from typing import TypeAlias

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.families.stable.likelihood import (
    ALPHA,
    LOCATION,
    LOG_SCALE,
    StableData,
    read_table,
    standard_log_density,
    standard_log_density_simd,
)
from skbayesmix._model.intervals.likelihood import SCORES, VALUE, WEIGHT, IntervalSet, is_wanted
from skbayesmix._numerics.jit import callback, compiled, hot
from skbayesmix._numerics.simd import WIDTH, any_of, lane, larger, load, splat, store, where
from skbayesmix._typing import Array, Matrix, Vector
from skbayesmix.stats._stable_grid import MIN_ALPHA
from skbayesmix.stats._stable_table import BLUNT_PEAK, peak_of

# The longest spans at which the error of each rule is below that of the table.
_MAX_TWO_NODE_SPAN = 0.3
_MAX_PANEL_SPAN = 1.8
_MIN_SPAN = 1e-12  # floats barely tell the ends of a narrower interval apart
_CURVATURE_RATE = 4.0  # over the distance from the peak: how fast the derivative itself changes
_TWO_NODE_OFFSET = 3.0**-0.5  # of the two Gauss-Legendre nodes from the centre, in half-widths
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(5)
_MIN_PANEL = 1e-4  # of the distance from the peak; a steeper density is taken as an exponential
_NEGLIGIBLE_SHARE = 1e-9  # integration stops when what remains is this small beside the integral
# In distances from the peak: a tail holds less than this length at the density of its start.
_TAIL_LENGTH = 2 / MIN_ALPHA
_PEAK_WIDTH = 0.7  # times the cube of alpha, since the peak sharpens as alpha falls
_CAUCHY_INFORMATION = 0.5  # in the log scale, and in the location per squared scale

# A standard distribution: its table, whether it is the Gaussian, and its peak's position and width.
_Standard: TypeAlias = tuple[Array, bool, float, float]
# The log of a unit, then in that unit the integrals of f, f * derivative and f * derivative * z.
_Integrals: TypeAlias = tuple[float, float, float, float]


@compiled
def _add_panels(standard: _Standard, start: float, stop: float, sums: _Integrals) -> _Integrals:
    """Return ``sums`` plus the integrals of a standard stable density f from ``start`` to ``stop``.

    ``sums`` holds the log of a unit, then in that unit the integrals of f, of f (log f)' and of
    f (log f)' z. The unit rises to the largest density seen, which prevents underflow. The range
    must lead away from the peak, and is covered by Gauss-Legendre panels that lengthen as they go.
    """
    table, is_gaussian, peak, peak_width = standard
    log_unit, mass, derivative_sum, moment_sum = sums
    direction = math.copysign(1.0, stop - start)
    remaining = abs(stop - start)
    log_density, derivative = standard_log_density(table, is_gaussian, start)
    while remaining > 0.0:
        distance = abs(start - peak) + peak_width
        half_panel = _MAX_PANEL_SPAN / (abs(derivative) + _CURVATURE_RATE / distance)
        # At a cliff the density falls so fast that all the rest is integrated as an exponential.
        is_cliff = half_panel < _MIN_PANEL * distance and direction * derivative < 0.0
        half_panel = min(max(half_panel, _MIN_PANEL * distance), 0.5 * remaining)
        for node in range(1 if is_cliff else _PANEL_NODES.size):
            if is_cliff:
                z = start
                weight = math.expm1(direction * derivative * remaining) / (direction * derivative)
            else:
                z = start + direction * half_panel * (1.0 + _PANEL_NODES[node])
                weight = half_panel * _PANEL_WEIGHTS[node]
                log_density, derivative = standard_log_density(table, is_gaussian, z)
            if log_density > log_unit:
                rescale = math.exp(log_unit - log_density)
                log_unit = log_density
                mass = rescale * mass
                derivative_sum = rescale * derivative_sum
                moment_sum = rescale * moment_sum
            weight *= math.exp(log_density - log_unit)
            mass += weight
            derivative_sum += weight * derivative
            moment_sum += weight * derivative * z
        start = start + 2.0 * direction * half_panel
        remaining = remaining - 2.0 * half_panel
        mass_left = math.exp(log_density - log_unit) * min(remaining, _TAIL_LENGTH * distance)
        if is_cliff or (mass_left < _NEGLIGIBLE_SHARE * mass and direction * derivative <= 0.0):
            break
    return log_unit, mass, derivative_sum, moment_sum


@hot
def _average_over_interval(
    standard: _Standard, z: float, half_width: float, span: float
) -> tuple[float, float, float]:
    """Average a standard stable density f over the interval with centre z.

    Returns the log of the mean of f, and the f-weighted means of (log f)' and of (log f)' z. Two
    nodes serve if ``span``, the half-width times the rate at which the derivative changes, is small
    and the density is not steep. Otherwise panels run from the point nearest the peak to each end.
    """
    table, is_gaussian, peak, _ = standard
    if span < _MAX_TWO_NODE_SPAN:
        low = z - _TWO_NODE_OFFSET * half_width
        high = z + _TWO_NODE_OFFSET * half_width
        low_value, low_derivative = standard_log_density(table, is_gaussian, low)
        high_value, high_derivative = standard_log_density(table, is_gaussian, high)
        steepest = max(abs(low_derivative), abs(high_derivative))
        if span + half_width * steepest < _MAX_TWO_NODE_SPAN:
            gap = 0.5 * (high_value - low_value)  # so small that tanh and log cosh are short series
            tanh = gap - gap * gap * gap / 3.0
            low_term = 0.5 * (1.0 - tanh) * low_derivative
            high_term = 0.5 * (1.0 + tanh) * high_derivative
            log_mean = low_value + gap + gap * gap * (0.5 - gap * gap / 12.0)
            return log_mean, low_term + high_term, low_term * low + high_term * high

    sums = (-np.inf, 0.0, 0.0, 0.0)
    nearest_to_peak = min(max(peak, z - half_width), z + half_width)
    for end in (z - half_width, z + half_width):
        sums = _add_panels(standard, nearest_to_peak, end, sums)
    log_unit, mass, derivative_sum, moment_sum = sums
    return log_unit + math.log(0.5 * mass / half_width), derivative_sum / mass, moment_sum / mass


@callback
@hot
def integrate(
    data: StableData,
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
    rows from ``batch[SCORES]`` on, and intervals of zero weight may be skipped.
    """
    j = intervals.block
    table, is_gaussian = read_table(blocks, j)
    peak, peak_width = BLUNT_PEAK if is_gaussian else peak_of(table)
    peak_width = min(peak_width, _PEAK_WIDTH * blocks.table[j, ALPHA] ** 3)
    standard = (table, is_gaussian, peak, peak_width)
    location = blocks.theta[k, j, LOCATION]
    log_scale = blocks.theta[k, j, LOG_SCALE]
    inverse_scale = math.exp(-log_scale)
    half_width = data.half_steps[j] * inverse_scale
    centres = intervals.features[0][first:]
    for i in range(0, size, WIDTH):
        if not is_wanted(batch, i, with_scores):
            continue

        # First take the density at the centre, whose error is about the squared span over six.
        z = (load(centres, i) - location) * inverse_scale
        log_density, derivative = standard_log_density_simd(table, is_gaussian, z)
        distance = larger(abs(z - peak) - half_width, splat(0.0)) + peak_width
        span = half_width * _CURVATURE_RATE / distance
        largest_span = larger(span, where(span < _MIN_SPAN, 0.0, half_width * abs(derivative)))
        excess_error = largest_span * largest_span - 6.0 * data.tolerance
        store(batch[VALUE], i, log_density - log_scale)
        if with_scores:
            store(batch[SCORES + LOCATION], i, -derivative * inverse_scale)
            store(batch[SCORES + LOG_SCALE], i, -1.0 - derivative * z)
        if not any_of(excess_error > 0.0):
            continue

        # Then integrate, one by one, the intervals where that error is too large.
        for m in range(min(WIDTH, size - i)):
            if not lane(excess_error, m) > 0.0 or (with_scores and batch[WEIGHT, i + m] == 0.0):
                continue
            log_mean, mean_derivative, mean_moment = _average_over_interval(
                standard, lane(z, m), half_width, lane(span, m)
            )
            batch[VALUE, i + m] = log_mean - log_scale
            if with_scores:
                batch[SCORES + LOCATION, i + m] = -mean_derivative * inverse_scale
                batch[SCORES + LOG_SCALE, i + m] = -1.0 - mean_moment


@callback
def describe_row(
    data: StableData, blocks: Blocks, k: int, j: int, row_information: Matrix, steps: Vector
) -> None:
    """Write roughly what one value of column j tells about the parameters of component k.

    ``row_information`` (2, 2) receives the Fisher information of one exact Cauchy value, and
    ``steps`` (2,) the rounding step at the location's index. Both arrive zeroed.
    """
    log_scale = blocks.theta[k, j, LOG_SCALE]
    row_information[LOCATION, LOCATION] = _CAUCHY_INFORMATION * math.exp(-2.0 * log_scale)
    row_information[LOG_SCALE, LOG_SCALE] = _CAUCHY_INFORMATION
    steps[LOCATION] = 2.0 * data.half_steps[j]
