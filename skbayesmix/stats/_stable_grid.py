"""A quadrature grid for Zolotarev's integral, shared by all points on one side of a stable density.

The standard S0 distribution is divided at the *split* ``z = -shift``, where
``shift = beta tan(pi alpha / 2)``. To the right of the split, the density is a multiple of the
integral of ``g exp(-g)`` over an angle, and

    log g = point_level(z) + level(angle).

Only the first term depends on the point, and the second is monotone, so one sorted grid of levels
serves all points. The left side is the mirror image of the right side for ``-beta``.

An angle is placed by its *position*, the logit of its fraction of the range of angles. Levels are
asymptotically linear in the position, and the distances to both ends of the range keep their
relative precision. Each unit interval of positions is divided into Gauss-Legendre *panels*.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import allocating, compiled, hot, inlined
from skbayesmix._numerics.simd import WIDTH
from skbayesmix._typing import Array

# The smallest stability index that the package supports.
MIN_ALPHA = 0.2
# This replaces alpha = 1: the S0 density is smooth in alpha, and no formula here cancels near 1.
NEXT_AFTER_ONE = 1.0 + 2.0**-52

# The rows of a grid, which has one column for each quadrature node.
POSITION = 0  # the logit of the angle's fraction of its range
LEVEL = 1  # the part of log g that depends on the angle
BELOW = 2  # the angle from the node to the end of the range where the level is lowest
ABOVE = 3  # the angle from the node to the other end
WEIGHT = 4  # the quadrature weight, for an integral over the angle
ROOT = 5  # exp(level / 16), which gives g by multiplication and, unlike exp(level), stays in range
PREFIX = 6  # the sum of weight * exp(level - this node's level) up to and including this node
N_GRID_ROWS = 7

# The number of Gauss-Legendre nodes in a panel, so that a panel is one SIMD vector.
ORDER = WIDTH
# exp(-g) underflows once log g is above this.
UNDERFLOW_LEVEL = 6.6

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
# The Taylor coefficients of sin(x) / x, by power of x^2.
_SINE = tuple((-1.0) ** power / math.factorial(2 * power + 1) for power in range(11))


class StableAccuracy(NamedTuple):
    """The settings that decide how accurately a stable density is computed."""

    truncation: float  # the relative size of the terms that are left out
    top_level: float  # the log g beyond which the integrand is dropped, except in a light tail
    panel_rise: float  # the most that the level may rise across a panel
    min_panels: int  # the fewest panels in a unit interval of positions
    steep_slope: float  # the level's rise per unit position from which a series replaces quadrature
    steep_panels: int  # the number of panels in a unit interval that only that series reads
    tolerance: float  # the allowed size of the last Chebyshev coefficients of a table's piece


class StableSide(NamedTuple):
    """The constants of Zolotarev's integral to the right of a standard stable density's split."""

    alpha: float  # the stability index, which is never exactly 1
    shift: float  # beta tan(pi alpha / 2); the split is at -shift
    cosine: float  # cos(arctan(shift))
    length: float  # the length of the range of angles; length / pi is the probability of this side
    gap: float  # pi - length
    scaled_gap: float  # pi - alpha * length
    nearest: float  # the density counts as constant within this distance of the split
    reach: float  # the tails count as power laws where |z| exceeds this


@compiled
def peak_width(alpha: float) -> float:
    """Return the distance over which a symmetric standard stable density changes at its mode."""
    return math.exp(math.lgamma(1.0 / alpha) - math.lgamma(2.0 / alpha))


@compiled
def make_side(alpha: float, beta: float, truncation: float) -> StableSide:
    """Return the constants of a stable density's right side, each to full relative precision.

    ``truncation`` is the relative error allowed next to the split and in the power-law tails.
    """
    if alpha == 1.0:
        alpha = NEXT_AFTER_ONE
    # Both branches give |tan(pi alpha / 2)|.
    if alpha > 1.5:
        tangent = math.tan(0.5 * math.pi * (2.0 - alpha))
    else:
        tangent = 1.0 / math.tan(0.5 * math.pi * abs(alpha - 1.0))
    # Each angle is a sum or difference of two arctangents, combined so that it does not cancel.
    product = beta * tangent * tangent
    if alpha < 1.0:
        shift = beta * tangent
        length = math.atan2((1.0 + beta) * tangent, 1.0 - product) / alpha
        gap = math.atan2((1.0 - beta) * tangent, 1.0 + product) / alpha
        scaled_gap = alpha * gap + math.pi * (1.0 - alpha)
    else:
        shift = -beta * tangent
        length = math.atan2((1.0 + beta) * tangent, product - 1.0) / alpha
        scaled_gap = math.atan2((1.0 + beta) * tangent, 1.0 - product)
        gap = (scaled_gap + math.pi * (alpha - 1.0)) / alpha
    cosine = 1.0 / math.sqrt(1.0 + shift * shift)
    nearest = truncation * peak_width(alpha) / cosine
    reach = math.exp(-math.log(truncation) / min(alpha, 1.0))
    return StableSide(alpha, shift, cosine, length, gap, scaled_gap, nearest, reach)


@compiled
def point_level(side: StableSide, z: float) -> float:
    """Return the part of ``log g``, in Zolotarev's integrand g exp(-g), that depends on the point.

    That part is ``alpha / (alpha - 1) * log((z + shift) * cosine)``.
    """
    power = side.alpha / (side.alpha - 1.0)
    ratio = max(z + side.shift, side.nearest) * side.cosine
    if side.shift > 100.0 and ratio > 0.5:
        # Near alpha = 1 the ratio tends to 1 while the power diverges, so compute ratio - 1.
        deficit = side.cosine / (1.0 + side.shift * side.cosine)
        return power * math.log1p((z - deficit) * side.cosine)
    return power * math.log(ratio)


@allocating
@hot
def make_grid(side: StableSide, accuracy: StableAccuracy) -> Array:
    """Return the quadrature grid of Zolotarev's integral for one side of a stable density.

    The grid has shape (N_GRID_ROWS, n_nodes), and its levels increase from node to node. It has no
    nodes if the side has no mass within ``side.reach`` of zero.
    """
    # A small gap makes a faint heavy tail, which lies that much closer to the end of the range.
    smallest_gap = min(side.gap, side.scaled_gap) or 1.0
    extent = int(20.0 - 2.0 * math.log(accuracy.truncation) - math.log(smallest_gap))
    # A coarse grid at the integer positions shows which unit intervals matter, and how steep each
    # is.
    edges = np.empty((ABOVE + 1, 2 * extent + 1))
    for interval in range(edges.shape[1]):
        edges[POSITION, interval] = interval - extent
    _fill_levels(side, edges)
    first, stop = _needed_intervals(side, edges, accuracy.truncation)
    total_panels = 0
    for interval in range(first, stop):
        total_panels += _count_panels(edges, interval, accuracy)
    grid = np.empty((N_GRID_ROWS, ORDER * total_panels))
    node = 0
    for interval in range(first, stop):
        n_panels = _count_panels(edges, interval, accuracy)
        half_width = 0.5 / n_panels
        for panel in range(n_panels):
            middle = edges[POSITION, interval] + (2 * panel + 1) * half_width
            for k in range(ORDER):  # an unsigned index spares numba's check for a negative one
                grid[POSITION, np.uint64(node + k)] = middle + half_width * _NODES[k]
                grid[WEIGHT, np.uint64(node + k)] = half_width * _WEIGHTS[k]
            node += ORDER
    _fill_levels(side, grid)
    _fill_sums(side, grid, edges[BELOW, first], edges[ABOVE, stop])
    return grid


@compiled
def _needed_intervals(side: StableSide, edges: Array, truncation: float) -> tuple[int, int]:
    """Return the range (first, stop) of the unit intervals of positions that a grid must cover.

    ``edges`` is a coarse grid at the integer positions, centred on position zero. An interval is
    needed if the integrand there is not negligible for some point with ``|z| <= side.reach``.
    """
    middle = edges.shape[1] // 2
    if side.length == 0.0 or side.shift < -side.reach:
        return middle, middle
    inner_level = point_level(side, -side.reach)
    outer_level = point_level(side, side.reach)
    bottom_level = math.log(truncation) * min(side.alpha, 1.0) - max(inner_level, outer_level)
    top_level = UNDERFLOW_LEVEL - min(inner_level, outer_level)
    # With a light tail the level never falls to bottom_level, but soon becomes constant.
    has_light_tail = side.gap == 0.0 or side.scaled_gap == 0.0
    min_first = middle + int(0.5 * math.log(truncation)) if has_light_tail else 1
    first = middle
    while first > min_first and edges[LEVEL, first] > bottom_level:
        first -= 1
    stop = middle
    while stop < 2 * middle - 1 and edges[LEVEL, stop] < top_level:
        stop += 1
    # One more interval at each end supplies nodes for interpolation.
    return max(first - 1, 1), min(stop + 1, 2 * middle - 1)


@compiled
def _count_panels(edges: Array, interval: int, accuracy: StableAccuracy) -> int:
    """Return the number of quadrature panels for one unit interval of positions.

    ``edges`` is a coarse grid at the integer positions. The level may rise by about
    ``accuracy.panel_rise`` across a panel. If the interval and both its neighbours are steep, a
    series replaces the quadrature there, and few panels are needed.
    """
    rise = edges[LEVEL, interval + 1] - edges[LEVEL, interval]
    rise_before = edges[LEVEL, interval] - edges[LEVEL, interval - 1]
    rise_after = edges[LEVEL, interval + 2] - edges[LEVEL, interval + 1]
    if min(rise, min(rise_before, rise_after)) > 1.2 * accuracy.steep_slope:
        return accuracy.steep_panels
    # A geometric mean of two rises estimates the derivative at the interval's steeper edge.
    steepest = math.sqrt(abs(rise * max(rise, max(rise_before, rise_after))))
    return max(int(steepest / accuracy.panel_rise) + 1, accuracy.min_panels)


@hot
def _fill_levels(side: StableSide, grid: Array) -> None:
    """Fill the rows BELOW, ABOVE and LEVEL of a grid in place, from its row POSITION."""
    for node in range(grid.shape[1]):
        odds = exp(grid[POSITION, node])
        above = side.length / (1.0 + odds)
        grid[ABOVE, node] = above
        grid[BELOW, node] = above * odds
    # The level rises with the angle if alpha < 1 and falls otherwise, so the grid is then reversed.
    start_row = BELOW if side.alpha < 1.0 else ABOVE
    end_row = ABOVE if side.alpha < 1.0 else BELOW
    for node in range(grid.shape[1]):
        grid[LEVEL, node] = _angle_level(side, grid[start_row, node], grid[end_row, node])


@hot
def _fill_sums(side: StableSide, grid: Array, angle_before: float, angle_after: float) -> None:
    """Convert a grid's row WEIGHT from positions to angles, and fill ROOT and PREFIX, in place.

    The angles that the grid does not cover, at its two ends, are added to the weights of its first
    and last node.
    """
    for node in range(grid.shape[1]):
        grid[WEIGHT, node] *= grid[BELOW, node] * grid[ABOVE, node] / side.length
    if grid.shape[1] > 0:
        grid[WEIGHT, 0] += angle_before
        grid[WEIGHT, -1] += angle_after
    for node in range(grid.shape[1]):
        grid[ROOT, node] = exp(grid[LEVEL, node] / 16.0)
    # PREFIX first holds the ratios of g at consecutive nodes, so that this loop can vectorise.
    for node in range(grid.shape[1] - 1):
        grid[PREFIX, node + 1] = exp(grid[LEVEL, node] - grid[LEVEL, node + 1])
    total = 0.0
    for node in range(grid.shape[1]):
        carried = total * grid[PREFIX, node] if node > 0 else 0.0
        total = grid[WEIGHT, node] + carried
        grid[PREFIX, node] = total


@inlined
def _angle_level(side: StableSide, from_start: float, to_end: float) -> float:
    """Return the part of ``log g``, in Zolotarev's integrand g exp(-g), that depends on the angle.

    ``from_start`` and ``to_end`` are the angle's distances to the two ends of its range. With
    ``scaled = alpha * from_start`` and ``rest = pi - scaled - to_end``, the result is

        log(sin(rest) / sin(to_end) / cosine) - alpha / (alpha - 1) * log(sin(scaled) /
        sin(to_end)).

    To keep relative precision, every sine is taken of the smaller of an angle and its supplement,
    and both of those are computed as sums of positive terms.
    """
    alpha = side.alpha
    scaled = alpha * from_start
    if alpha < 1.0:
        rest = side.gap + (1.0 - alpha) * from_start
    else:
        rest = side.scaled_gap + (alpha - 1.0) * to_end
    cosecant = 1.0 / _sine(min(to_end, side.gap + from_start))
    ratio = _sine(min(scaled, side.scaled_gap + alpha * to_end)) * cosecant
    half_sine = _sine(0.5 * rest)
    ratio_minus_one = 2.0 * half_sine * _sine(0.5 * (scaled - to_end)) * cosecant
    is_near_one = abs(ratio - 1.0) < 1e-3
    log_ratio = _log1p_small(ratio_minus_one) if is_near_one else log(ratio)
    factor = _sine(min(rest, scaled + to_end)) * cosecant / side.cosine
    return log(factor) - alpha / (alpha - 1.0) * log_ratio


@inlined
def _log1p_small(x: float) -> float:
    """Return log(1 + x) for ``|x| < 1e-3``, by five terms of its Taylor series."""
    return x * (1.0 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5)))))


@inlined
def _sine(x: float) -> float:
    """Return sin(x) for ``|x| <= pi / 2``, by its Taylor polynomial, so that loops vectorise."""
    x2 = x * x
    x4 = x2 * x2
    x8 = x4 * x4
    low = _SINE[1] + _SINE[2] * x2 + (_SINE[3] + _SINE[4] * x2) * x4
    middle = _SINE[5] + _SINE[6] * x2 + (_SINE[7] + _SINE[8] * x2) * x4
    return x + x * x2 * (low + x8 * (middle + x8 * (_SINE[9] + _SINE[10] * x2)))
