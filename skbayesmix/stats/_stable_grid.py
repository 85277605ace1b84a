"""A quadrature grid for Zolotarev's integral, shared by every point on one side of a stable law.

The standard S0 law is split at ``z = -shift``, where ``shift = beta tan(pi alpha / 2)``. To the
right of the split, the density is a multiple of the integral of ``g exp(-g)`` over an angle, and
``log g = point_level(z) + level(angle)``. Only the first term depends on the point and the second
is monotone, so one sorted grid of levels serves all points. The left side is the right side of
the law with ``-beta``.

Angles are placed by their logit within their range, called the position. Levels are asymptotically
linear in it, and the distances to both ends of the range keep their relative precision.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import allocating, compiled, hot, inlined
from skbayesmix._numerics.simd import WIDTH
from skbayesmix._typing import Array

MIN_ALPHA = 0.2
# This stands in for alpha = 1: the S0 law is smooth in alpha, and no formula here cancels near 1.
NEXT_AFTER_ONE = 1.0 + 2.0**-52

# The rows of a grid. BELOW and ABOVE are the angles between a node and the two ends of the range.
# PREFIX is the sum of weight * exp(level - this node's level) up to and including a node.
# ROOT is exp(level / 16), which gives g by multiplication and, unlike exp(level), stays in range.
POSITION, LEVEL, BELOW, ABOVE, WEIGHT, ROOT, PREFIX = range(7)
ORDER = WIDTH  # Gauss-Legendre nodes in a panel
UNDERFLOW_LEVEL = 6.6  # exp(-g) underflows once log g is above this

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_S = tuple((-1.0) ** power / math.factorial(2 * power + 1) for power in range(11))


class StableAccuracy(NamedTuple):
    """How finely a stable law is resolved."""

    truncation: float  # relative size of the terms that are left out
    top_level: float  # log g beyond which the integrand is dropped, except in a light tail
    panel_rise: float  # most that the level may rise across a panel
    min_panels: int  # panels in a unit interval of positions
    steep_slope: float  # slope of the level from which a series replaces the quadrature
    steep_panels: int  # panels in a unit interval that only the series reads
    tolerance: float  # size of the last Chebyshev coefficients of a piece of a table


class StableSide(NamedTuple):
    """The constants of the right side of a standard stable law."""

    alpha: float
    shift: float
    cosine: float  # cos(arctan(shift))
    length: float  # of the range of angles; over pi, it is the probability of the side
    gap: float  # pi - length
    scaled_gap: float  # pi - alpha * length
    nearest: float  # the density is constant within this distance of the split
    reach: float  # the tails are power laws beyond this


@compiled
def peak_width(alpha: float) -> float:
    """Return the scale on which a symmetric density changes at its mode."""
    return math.exp(math.lgamma(1.0 / alpha) - math.lgamma(2.0 / alpha))


@compiled
def make_side(alpha: float, beta: float, truncation: float) -> StableSide:
    """Return the constants of the right side, each to full relative precision."""
    alpha = NEXT_AFTER_ONE if alpha == 1.0 else alpha
    if alpha > 1.5:
        tangent = math.tan(0.5 * math.pi * (2.0 - alpha))
    else:
        tangent = 1.0 / math.tan(0.5 * math.pi * abs(alpha - 1.0))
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
    """Return the part of ``log g`` that depends on the point."""
    power = side.alpha / (side.alpha - 1.0)
    ratio = max(z + side.shift, side.nearest) * side.cosine
    if side.shift > 100.0 and ratio > 0.5:
        # Near alpha = 1 the ratio tends to 1 while the power diverges.
        deficit = side.cosine / (1.0 + side.shift * side.cosine)
        return power * math.log1p((z - deficit) * side.cosine)
    return power * math.log(ratio)


@allocating
@hot
def make_grid(side: StableSide, accuracy: StableAccuracy) -> Array:
    """Return the grid, of shape (7, n_nodes), with levels increasing along it."""
    # A small gap makes a faint heavy tail, which lies that much closer to the end of the range.
    smallest_gap = min(side.gap, side.scaled_gap) or 1.0
    extent = int(20.0 - 2.0 * math.log(accuracy.truncation) - math.log(smallest_gap))
    edges = np.empty((ABOVE + 1, 2 * extent + 1))
    for interval in range(edges.shape[1]):
        edges[POSITION, interval] = interval - extent
    _fill_levels(side, edges)
    first, stop = _needed_intervals(side, edges, accuracy.truncation)
    n_panels = 0
    for interval in range(first, stop):
        n_panels += _count_panels(edges, interval, accuracy)
    grid = np.empty((PREFIX + 1, ORDER * n_panels))
    node = 0
    for interval in range(first, stop):
        n_panels = _count_panels(edges, interval, accuracy)
        half_width = 0.5 / n_panels
        for panel in range(n_panels):
            middle = edges[POSITION, interval] + (2 * panel + 1) * half_width
            for k in range(ORDER):
                grid[POSITION, np.uint64(node + k)] = middle + half_width * _NODES[k]
                grid[WEIGHT, np.uint64(node + k)] = half_width * _WEIGHTS[k]
            node += ORDER
    _fill_levels(side, grid)
    _fill_sums(side, grid, edges[BELOW, first], edges[ABOVE, stop])
    return grid


@compiled
def _needed_intervals(side: StableSide, edges: Array, truncation: float) -> tuple[int, int]:
    """Return the range of unit intervals in which some point within reach has its integrand."""
    middle = edges.shape[1] // 2
    if side.length == 0.0 or side.shift < -side.reach:
        return middle, middle
    inner, outer = point_level(side, -side.reach), point_level(side, side.reach)
    bottom = math.log(truncation) * min(side.alpha, 1.0) - max(inner, outer)
    top = UNDERFLOW_LEVEL - min(inner, outer)
    # With a light tail the level never falls to the bottom, but soon becomes constant.
    light = side.gap == 0.0 or side.scaled_gap == 0.0
    lowest = middle + int(0.5 * math.log(truncation)) if light else 1
    first = stop = middle
    while first > lowest and edges[LEVEL, first] > bottom:
        first -= 1
    while stop < 2 * middle - 1 and edges[LEVEL, stop] < top:
        stop += 1
    return max(first - 1, 1), min(stop + 1, 2 * middle - 1)  # room for interpolation


@compiled
def _count_panels(edges: Array, interval: int, accuracy: StableAccuracy) -> int:
    """Return enough panels to resolve a interval, unless it and its neighbours are all steep."""
    rise = edges[LEVEL, interval + 1] - edges[LEVEL, interval]
    rise_before = edges[LEVEL, interval] - edges[LEVEL, interval - 1]
    rise_after = edges[LEVEL, interval + 2] - edges[LEVEL, interval + 1]
    if min(rise, min(rise_before, rise_after)) > 1.2 * accuracy.steep_slope:
        return accuracy.steep_panels
    steepest = math.sqrt(abs(rise * max(rise, max(rise_before, rise_after))))  # at an edge
    return max(int(steepest / accuracy.panel_rise) + 1, accuracy.min_panels)


@hot
def _fill_levels(side: StableSide, grid: Array) -> None:
    """Fill the levels and the angles from the positions."""
    for node in range(grid.shape[1]):
        odds = exp(grid[POSITION, node])
        above = side.length / (1.0 + odds)
        grid[ABOVE, node] = above
        grid[BELOW, node] = above * odds
    start, end = (BELOW, ABOVE) if side.alpha < 1.0 else (ABOVE, BELOW)
    for node in range(grid.shape[1]):
        grid[LEVEL, node] = _level(side, grid[start, node], grid[end, node])


@hot
def _fill_sums(side: StableSide, grid: Array, before: float, after: float) -> None:
    """Turn weights of positions into weights of angles, and fill the roots and prefix sums.

    The angles ``before`` and ``after`` the grid are given to its first and last node.
    """
    for node in range(grid.shape[1]):
        grid[WEIGHT, node] *= grid[BELOW, node] * grid[ABOVE, node] / side.length
    if grid.shape[1] > 0:
        grid[WEIGHT, 0] += before
        grid[WEIGHT, -1] += after
    for node in range(grid.shape[1]):
        grid[ROOT, node] = exp(grid[LEVEL, node] / 16.0)
    for node in range(grid.shape[1] - 1):
        grid[PREFIX, node + 1] = exp(grid[LEVEL, node] - grid[LEVEL, node + 1])
    total = 0.0
    for node in range(grid.shape[1]):
        total = grid[WEIGHT, node] + (total * grid[PREFIX, node] if node else 0.0)
        grid[PREFIX, node] = total


@inlined
def _level(side: StableSide, from_start: float, to_end: float) -> float:
    """Return the part of ``log g`` that depends on the angle, given its distances to the ends.

    Every sine is taken of the smaller of an angle and its supplement, both sums of positive terms.
    """
    alpha = side.alpha
    scaled = alpha * from_start
    if alpha < 1.0:
        rest = side.gap + (1.0 - alpha) * from_start
    else:
        rest = side.scaled_gap + (alpha - 1.0) * to_end
    # scaled, to_end and rest add up to pi.
    cosecant = 1.0 / _sine(min(to_end, side.gap + from_start))
    ratio = _sine(min(scaled, side.scaled_gap + alpha * to_end)) * cosecant
    half_sine = _sine(0.5 * rest)
    excess = 2.0 * half_sine * _sine(0.5 * (scaled - to_end)) * cosecant  # ratio - 1
    close = abs(ratio - 1.0) < 1e-3
    log_ratio = _log1p_small(excess) if close else log(ratio)
    factor = _sine(min(rest, scaled + to_end)) * cosecant / side.cosine
    return log(factor) - alpha / (alpha - 1.0) * log_ratio


@inlined
def _log1p_small(x: float) -> float:
    return x * (1.0 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5)))))


@inlined
def _sine(x: float) -> float:
    """Return the sine for ``|x| <= pi / 2``, by a polynomial so that loops vectorise."""
    y = x * x
    y2 = y * y
    y4 = y2 * y2
    low = _S[1] + _S[2] * y + (_S[3] + _S[4] * y) * y2
    middle = _S[5] + _S[6] * y + (_S[7] + _S[8] * y) * y2
    return x + x * y * (low + y4 * (middle + y4 * (_S[9] + _S[10] * y)))
