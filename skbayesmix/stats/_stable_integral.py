"""The standard S0 density and distribution function at one point, from Zolotarev's integral.

As a function of ``log g``, the integrand ``g exp(-g)`` is the density of the logarithm of an
exponential variable. Where the level is steep, as it is near alpha = 1, that is a spike which no
shared grid resolves. There the angle is locally a polynomial in ``log g``, and the integral follows
from the moments of the spike.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import zeta

from skbayesmix._numerics.elementary import exp
from skbayesmix._numerics.jit import allocating, compiled, hot, inlined
from skbayesmix._numerics.simd import WIDTH, load, splat, sum_of, where
from skbayesmix._typing import Array
from skbayesmix.stats._stable_grid import (
    ABOVE,
    BELOW,
    LEVEL,
    ORDER,
    POSITION,
    PREFIX,
    ROOT,
    UNDERFLOW_LEVEL,
    WEIGHT,
    StableAccuracy,
    StableSide,
    make_grid,
    make_side,
    point_level,
)


def _log_exponential_moments(count: int) -> Array:
    """Return the first moments of the logarithm of a unit exponential, from its cumulants."""
    cumulants = [-np.euler_gamma]
    cumulants += [(-1) ** n * math.factorial(n - 1) * zeta(n) for n in range(2, count)]
    moments = [1.0]
    for n in range(count - 1):
        moments.append(sum(math.comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1)))
    return np.array(moments)


_MOMENTS = _log_exponential_moments(ORDER)
_MIN_SPACING = 0.7


class StableHalf(NamedTuple):
    """All that is needed to evaluate a standard stable law to the right of its split."""

    side: StableSide
    grid: Array
    scratch: Array  # shape (2, ORDER)
    steep_slope: float
    bottom_level: float  # below this log g, exp(-g) counts as 1
    top_level: float  # above this, it counts as 0


@allocating
def make_half(alpha: float, beta: float, accuracy: StableAccuracy) -> StableHalf:
    """Prepare the right side of a law; pass ``-beta`` for the mirror image of the left."""
    side = make_side(alpha, beta, accuracy.truncation)
    return half_with(side, make_grid(side, accuracy), accuracy)


@allocating
def half_with(side: StableSide, grid: Array, accuracy: StableAccuracy) -> StableHalf:
    """Do the same for a side whose grid is at hand."""
    bottom_level = 0.5 * math.log(accuracy.truncation) / min(1.0, math.sqrt(side.alpha))
    scratch = np.empty((2, ORDER))
    return StableHalf(side, grid, scratch, accuracy.steep_slope, bottom_level, accuracy.top_level)


@compiled
def log_density(right: StableHalf, left: StableHalf, z: float) -> float:
    """Return the log density at ``z``, which must not be NaN."""
    side = right.side
    inside = min(max(z, -side.reach), side.reach)
    on_left = inside + side.shift < 0.0
    value = math.log(_half_density(left if on_left else right, -inside if on_left else inside))
    return value if inside == z else value - (1.0 + side.alpha) * math.log(z / inside)


@hot
def _half_density(half: StableHalf, z: float) -> float:
    side, grid = half.side, half.grid
    if grid.shape[1] == 0:
        return 0.0
    offset = point_level(side, z)
    peak = _count_below(grid, -offset)
    if _is_steep(grid, peak, half.steep_slope):
        # Differences of angles are exact only when they are measured from the nearer end.
        _fit_angle(grid, BELOW if grid[POSITION, peak] < 0.0 else ABOVE, peak, offset, half.scratch)
        integral = 0.0
        for power in range(1, ORDER):
            integral += power * half.scratch[0, power] * _MOMENTS[power - 1]
    else:
        first, stop = _window(grid, offset, half.bottom_level, half.top_level)
        root = math.exp(offset / 16.0)
        integral = _sum_spike(grid, first, stop, root) + _sum_before(grid, first, root)
    distance = max(z + side.shift, side.nearest)
    return abs(integral * side.alpha / (math.pi * (side.alpha - 1.0) * distance))


@hot
def half_probability(half: StableHalf, sums: Array, z: float, beyond: bool) -> float:
    """Return the probability beyond ``z``, or else that between the split and ``z``.

    ``z`` is within reach. ``sums`` (2, n_nodes + 1) has the angle before each node, and from it on.
    """
    grid = half.grid
    if grid.shape[1] == 0:
        return 0.0
    survival = beyond == (half.side.alpha > 1.0)  # integrate exp(-g), or else 1 - exp(-g)
    offset = point_level(half.side, z)
    peak = _count_below(grid, -offset)
    if _is_steep(grid, peak, half.steep_slope):
        _fit_angle(grid, BELOW if survival else ABOVE, peak, offset, half.scratch)
        integral = 0.0
        for power in range(ORDER):
            integral += half.scratch[0, power] * _MOMENTS[power]
        return integral / math.pi
    first, stop = _window(grid, offset, half.bottom_level, half.top_level)
    root = math.exp(offset / 16.0)
    before = _sum_before(grid, first, root)
    outside = sums[0, first] - before if survival else sums[1, stop] + before
    return (outside + _sum_step(grid, first, stop, root, survival)) / math.pi


@inlined
def _count_below(grid: Array, level: float) -> int:
    """Return how many nodes lie below a level, by a bisection without branches."""
    base, size = 0, grid.shape[1]
    while size > 1:
        step = size >> 1
        base += step if grid[LEVEL, np.uint64(base + step)] < level else 0
        size -= step
    return base + 1 if grid[LEVEL, base] < level else base


@inlined
def _is_steep(grid: Array, node: int, steep_slope: float) -> bool:
    # The grid runs a whole interval past the last spike, so only a light tail gets near its ends.
    if node < ORDER or node > grid.shape[1] - ORDER:
        return False
    rise = grid[LEVEL, node] - grid[LEVEL, node - 1]
    return bool(rise > steep_slope * (grid[POSITION, node] - grid[POSITION, node - 1]))


@inlined
def _window(grid: Array, offset: float, bottom_level: float, top_level: float) -> tuple[int, int]:
    """Return the nodes at which exp(-g) is neither 0 nor 1, widened to whole panels."""
    first = _count_below(grid, bottom_level - offset)
    # In a light tail g is large everywhere, and what matters is its excess over the minimum.
    top_level = min(max(top_level, grid[LEVEL, 0] + offset + 1.0), UNDERFLOW_LEVEL)
    stop = _count_below(grid, top_level - offset)
    return first & -ORDER, (stop + ORDER - 1) & -ORDER


@inlined
def _g(roots: Any, root: float) -> Any:
    """Return g from ROOT and exp(point level / 16), capped so that g exp(-g) is never NaN."""
    g = roots * root
    g = where(g < 2.0, g, 2.0)
    g *= g
    g *= g
    g *= g
    return g * g


@inlined
def _sum_before(grid: Array, first: int, root: float) -> float:
    """Return the integral of g over the nodes before ``first``."""
    return float(grid[PREFIX, first - 1] * _g(grid[ROOT, first - 1], root)) if first else 0.0


@hot
def _sum_spike(grid: Array, first: int, stop: int, root: float) -> float:
    total = splat(0.0)
    for node in range(first, stop, WIDTH):
        g = _g(load(grid[ROOT], node), root)
        total += load(grid[WEIGHT], node) * g * exp(-g)
    return sum_of(total)


@hot
def _sum_step(grid: Array, first: int, stop: int, root: float, survival: bool) -> float:
    total = splat(0.0)
    for node in range(first, stop, WIDTH):
        step = exp(-_g(load(grid[ROOT], node), root))
        total += load(grid[WEIGHT], node) * (step if survival else 1.0 - step)
    return sum_of(total)


@inlined
def _next_node(grid: Array, node: int, direction: int) -> int:
    """Step along the grid, past nodes so close that interpolation would amplify rounding errors."""
    level = grid[LEVEL, node]
    while 0 < node < grid.shape[1] - 1 and abs(grid[LEVEL, node] - level) < _MIN_SPACING:
        node += direction
    return node


@hot
def _fit_angle(grid: Array, row: int, peak: int, offset: float, scratch: Array) -> None:
    """Interpolate a row of angles by a polynomial in log g, left in ``scratch[0]`` by power."""
    lower = upper = peak
    for k in range(ORDER // 2):
        lower = _next_node(grid, lower, -1)
        upper = _next_node(grid, upper, 1) if k else peak
        scratch[0, 2 * k], scratch[1, 2 * k] = grid[row, lower], grid[LEVEL, lower] + offset
        scratch[0, 2 * k + 1], scratch[1, 2 * k + 1] = grid[row, upper], grid[LEVEL, upper] + offset
    for order in range(1, ORDER):  # divided differences
        for k in range(ORDER - 1, order - 1, -1):
            span = scratch[1, k] - scratch[1, k - order]
            scratch[0, k] = (scratch[0, k] - scratch[0, k - 1]) / span
    for order in range(ORDER - 2, -1, -1):  # from Newton's form to powers
        for k in range(order, ORDER - 1):
            scratch[0, k] -= scratch[1, order] * scratch[0, k + 1]
