"""The stable law over cells; see ``cells``. A cell's one feature is its centre.

The law has no distribution function in closed form, so its table of densities is integrated. A
cell's *span* is its half-width times the rate at which the density changes there. The span picks
the rule: the density at the centre, two Gauss-Legendre nodes, or panels that lengthen away from the
peak.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.families.stable.likelihood import (
    ALPHA,
    LOCATION,
    LOG_SCALE,
    StableData,
    standard,
    standard_simd,
    table_of,
)
from skbayesmix._model.intervals.likelihood import SCORES, VALUE, WEIGHT, IntervalSet, is_wanted
from skbayesmix._numerics.jit import callback, compiled, hot
from skbayesmix._numerics.simd import WIDTH, any_of, lane, larger, load, splat, store, where
from skbayesmix._typing import Matrix, Vector
from skbayesmix.stats._stable_grid import MIN_ALPHA
from skbayesmix.stats._stable_table import BLUNT_PEAK, peak_of

# The longest spans of two nodes and of a panel, at which their error is below that of the table.
_PAIR_SPAN, _PANEL_SPAN = 0.3, 1.8
_LEAST_SPAN = 1e-12  # floats barely tell the ends of a narrower cell apart
_BEND = 4.0  # over the distance from the peak, the rate at which the slope itself changes
_PAIR = 3.0**-0.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_SHORTEST_PANEL = 1e-4  # of the distance from the peak; a steeper density is an exponential
_NEGLIGIBLE_REST = 1e-9
# In distances from the peak: a tail holds less than this length at the density of its start.
_TAIL_LENGTH = 2 / MIN_ALPHA
_PEAK_WIDTH = 0.7  # times the cube of alpha, for the peak sharpens as that falls
_UNIT_INFORMATION = (0.5, 0.5)  # in the location, per squared scale, and the log scale: a Cauchy's


@compiled
def _add_panels(
    law: tuple, start: float, stop: float, sums: tuple[float, ...]
) -> tuple[float, float, float, float]:
    """Integrate away from the peak. The sums are a level, then of 1, the slope and z times it."""
    table, gaussian, centre, width = law
    sign = math.copysign(1.0, stop - start)
    level, mass, shift, stretch = sums[0], sums[1], sums[2], sums[3]
    left, (value, slope) = abs(stop - start), standard(table, gaussian, start)
    while left > 0.0:
        distance = abs(start - centre) + width
        half = _PANEL_SPAN / (abs(slope) + _BEND / distance)
        is_cliff = half < _SHORTEST_PANEL * distance and sign * slope < 0.0
        half = min(max(half, _SHORTEST_PANEL * distance), 0.5 * left)
        for node in range(1 if is_cliff else _NODES.size):
            if is_cliff:
                z, weight = start, math.expm1(sign * slope * left) / (sign * slope)
            else:
                z, weight = start + sign * half * (1.0 + _NODES[node]), half * _WEIGHTS[node]
                value, slope = standard(table, gaussian, z)
            if value > level:
                fade, level = math.exp(level - value), value
                mass, shift, stretch = fade * mass, fade * shift, fade * stretch
            weight *= math.exp(value - level)
            mass += weight
            shift += weight * slope
            stretch += weight * slope * z
        start, left = start + 2.0 * sign * half, left - 2.0 * half
        rest = math.exp(value - level) * min(left, _TAIL_LENGTH * distance)
        if is_cliff or (rest < _NEGLIGIBLE_REST * mass and sign * slope <= 0.0):
            break
    return level, mass, shift, stretch


@hot
def _mean_over(law: tuple, z: float, half: float, span: float) -> tuple[float, float, float]:
    """Return the log of a cell's mean density, and the means in it of the slope and z times it."""
    table, gaussian, centre, _ = law
    if span < _PAIR_SPAN:
        low, high = z - _PAIR * half, z + _PAIR * half
        first, left = standard(table, gaussian, low)
        second, right = standard(table, gaussian, high)
        if span + half * max(abs(left), abs(right)) < _PAIR_SPAN:
            gap = 0.5 * (second - first)  # so small that cosh and tanh are short series
            tilt = gap - gap * gap * gap / 3.0
            left, right = 0.5 * (1.0 - tilt) * left, 0.5 * (1.0 + tilt) * right
            value = first + gap + gap * gap * (0.5 - gap * gap / 12.0)
            return value, left + right, left * low + right * high
    sums, nearest = (-np.inf, 0.0, 0.0, 0.0), min(max(centre, z - half), z + half)
    for end in (z - half, z + half):
        sums = _add_panels(law, nearest, end, sums)
    return sums[0] + math.log(0.5 * sums[1] / half), sums[2] / sums[1], sums[3] / sums[1]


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
    """See ``IntervalData``."""
    j = intervals.block
    table, gaussian = table_of(blocks, j)
    centre, width = BLUNT_PEAK if gaussian else peak_of(table)
    law = (table, gaussian, centre, min(width, _PEAK_WIDTH * blocks.table[j, ALPHA] ** 3))
    location, log_scale = blocks.theta[k, j, LOCATION], blocks.theta[k, j, LOG_SCALE]
    inverse = math.exp(-log_scale)
    half, centres = data.half_steps[j] * inverse, intervals.features[0][first:]
    for i in range(0, size, WIDTH):
        if not is_wanted(batch, i, with_scores):
            continue
        z = (load(centres, i) - location) * inverse
        value, slope = standard_simd(table, gaussian, z)
        span = half * _BEND / (larger(abs(z - centre) - half, splat(0.0)) + law[3])
        steepest = larger(span, where(span < _LEAST_SPAN, 0.0, half * abs(slope)))
        excess = steepest * steepest - 6.0 * data.tolerance
        store(batch[VALUE], i, value - log_scale)
        if with_scores:
            store(batch[SCORES + LOCATION], i, -slope * inverse)
            store(batch[SCORES + LOG_SCALE], i, -1.0 - slope * z)
        for at in range(min(WIDTH, size - i) if any_of(excess > 0.0) else 0):
            if not lane(excess, at) > 0.0 or (with_scores and batch[WEIGHT, i + at] == 0.0):
                continue
            mean, shift, stretch = _mean_over(law, lane(z, at), half, lane(span, at))
            batch[VALUE, i + at] = mean - log_scale
            if with_scores:
                batch[SCORES + LOCATION, i + at] = -shift * inverse
                batch[SCORES + LOG_SCALE, i + at] = -1.0 - stretch


@callback
def describe_row(
    data: StableData, blocks: Blocks, k: int, j: int, unit: Matrix, steps: Vector
) -> None:
    """See ``IntervalData``."""
    unit[LOCATION, LOCATION] = _UNIT_INFORMATION[0] * math.exp(-2.0 * blocks.theta[k, j, LOG_SCALE])
    unit[LOG_SCALE, LOG_SCALE] = _UNIT_INFORMATION[1]
    steps[LOCATION] = 2.0 * data.half_steps[j]
