"""The standard S0 stable density and distribution function at one point, by Zolotarev's integral.

``_stable_grid`` defines the terms: the split, g, levels, positions and the rows of a grid. The
density integrates ``g exp(-g)`` over an angle, and the distribution function integrates
``exp(-g)``.

As a function of ``log g``, the integrand ``g exp(-g)`` is the density of the logarithm of an
exponential variable. Where the level is steep, as it is near alpha = 1, the integrand is a spike
that no shared grid resolves. There the angle is locally a polynomial in ``log g``, and the integral
follows from the moments of the spike.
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
    """Return the moments of order 0 to ``count - 1`` of the log of a unit exponential variable."""
    cumulants = [-np.euler_gamma]
    cumulants += [(-1) ** n * math.factorial(n - 1) * zeta(n) for n in range(2, count)]
    moments = [1.0]
    for n in range(count - 1):
        moments.append(sum(math.comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1)))
    return np.array(moments)


# The moments of log g under the spike g exp(-g).
_MOMENTS = _log_exponential_moments(ORDER)
# Interpolation nodes differ in level by at least this, or they would amplify rounding errors.
_MIN_SPACING = 0.7


class StableHalf(NamedTuple):
    """All that is needed to evaluate a standard stable distribution to the right of its split."""

    side: StableSide  # the constants of the integral
    grid: Array  # (N_GRID_ROWS, n_nodes): the quadrature grid
    workspace: Array  # (2, ORDER): overwritten by ``_fit_angle``
    steep_slope: float  # the level's rise per unit position from which a series replaces quadrature
    bottom_level: float  # below this log g, exp(-g) counts as 1
    top_level: float  # above this log g, exp(-g) counts as 0


@allocating
def make_half(alpha: float, beta: float, accuracy: StableAccuracy) -> StableHalf:
    """Prepare the right side of a standard stable distribution for evaluation.

    Passing ``-beta`` gives the mirror image of the left side.
    """
    side = make_side(alpha, beta, accuracy.truncation)
    return half_from_grid(side, make_grid(side, accuracy), accuracy)


@allocating
def half_from_grid(side: StableSide, grid: Array, accuracy: StableAccuracy) -> StableHalf:
    """Prepare one side of a stable distribution for evaluation, given its quadrature grid."""
    bottom_level = 0.5 * math.log(accuracy.truncation) / min(1.0, math.sqrt(side.alpha))
    workspace = np.empty((2, ORDER))
    return StableHalf(side, grid, workspace, accuracy.steep_slope, bottom_level, accuracy.top_level)


@compiled
def log_density(right: StableHalf, left: StableHalf, z: float) -> float:
    """Return the standard stable log density at ``z``, which must not be NaN, by quadrature.

    ``right`` and ``left`` come from ``make_half`` with beta and -beta. Beyond ``side.reach`` the
    density is continued as a power law.
    """
    side = right.side
    clipped = min(max(z, -side.reach), side.reach)
    is_left = clipped + side.shift < 0.0
    half = left if is_left else right
    value = math.log(_half_density(half, -clipped if is_left else clipped))
    if clipped == z:
        return value
    return value - (1.0 + side.alpha) * math.log(z / clipped)


@hot
def _half_density(half: StableHalf, z: float) -> float:
    """Return the standard stable density at a point to the right of the split, within reach.

    The density is a multiple of the integral of g exp(-g) over the angle.
    """
    side = half.side
    grid = half.grid
    if grid.shape[1] == 0:
        return 0.0
    offset = point_level(side, z)
    peak = _count_below(grid, -offset)  # the node where g passes 1 and the integrand is largest
    if _is_steep(grid, peak, half.steep_slope):
        # Differences of angles are exact only when they are measured from the nearer end.
        angle_row = BELOW if grid[POSITION, peak] < 0.0 else ABOVE
        _fit_angle(grid, angle_row, peak, offset, half.workspace)
        # The integral is the mean, under the spike, of the angle's derivative by log g.
        integral = 0.0
        for power in range(1, ORDER):
            integral += power * half.workspace[0, power] * _MOMENTS[power - 1]
    else:
        first, stop = _window(grid, offset, half.bottom_level, half.top_level)
        point_root = math.exp(offset / 16.0)
        integral = _sum_spike(grid, first, stop, point_root) + _sum_before(grid, first, point_root)
    distance = max(z + side.shift, side.nearest)
    return abs(integral * side.alpha / (math.pi * (side.alpha - 1.0) * distance))


@hot
def half_probability(half: StableHalf, weight_sums: Array, z: float, beyond: bool) -> float:
    """Return the probability above ``z`` if ``beyond``, and else that between the split and ``z``.

    ``z`` lies to the right of the split, within ``side.reach``. ``weight_sums`` has shape
    (2, n_nodes + 1). Its rows sum the grid's weights before each node, and from each node on.
    """
    grid = half.grid
    if grid.shape[1] == 0:
        return 0.0
    is_survival = beyond == (half.side.alpha > 1.0)  # integrate exp(-g), or else 1 - exp(-g)
    offset = point_level(half.side, z)
    peak = _count_below(grid, -offset)  # the node where g passes 1
    if _is_steep(grid, peak, half.steep_slope):
        # Integration by parts turns the integral into the mean of the angle under g exp(-g).
        _fit_angle(grid, BELOW if is_survival else ABOVE, peak, offset, half.workspace)
        integral = 0.0
        for power in range(ORDER):
            integral += half.workspace[0, power] * _MOMENTS[power]
        return integral / math.pi
    first, stop = _window(grid, offset, half.bottom_level, half.top_level)
    point_root = math.exp(offset / 16.0)
    # Before the window exp(-g) is about 1 - g, and after the window it is 0.
    before = _sum_before(grid, first, point_root)
    outside = weight_sums[0, first] - before if is_survival else weight_sums[1, stop] + before
    return (outside + _sum_step(grid, first, stop, point_root, is_survival)) / math.pi


@inlined
def _count_below(grid: Array, level: float) -> int:
    """Return how many of a grid's nodes lie below ``level``, by a bisection without branches."""
    base = 0
    size = grid.shape[1]
    while size > 1:
        step = size >> 1
        base += step if grid[LEVEL, np.uint64(base + step)] < level else 0
        size -= step
    return base + 1 if grid[LEVEL, base] < level else base


@inlined
def _is_steep(grid: Array, node: int, steep_slope: float) -> bool:
    """Return whether the level rises by more than ``steep_slope`` per unit position at a node."""
    # The grid runs a whole interval past the last spike, so only a light tail gets near its ends.
    if node < ORDER or node > grid.shape[1] - ORDER:
        return False
    rise = grid[LEVEL, node] - grid[LEVEL, node - 1]
    return bool(rise > steep_slope * (grid[POSITION, node] - grid[POSITION, node - 1]))


@inlined
def _window(grid: Array, offset: float, bottom_level: float, top_level: float) -> tuple[int, int]:
    """Return the range (first, stop) of the nodes at which exp(-g) is neither about 1 nor about 0.

    At those nodes ``log g = offset + level`` lies between the two given levels. The range is
    widened to whole panels.
    """
    first = _count_below(grid, bottom_level - offset)
    # In a light tail g is large everywhere, and what matters is its excess over the minimum.
    top_level = min(max(top_level, grid[LEVEL, 0] + offset + 1.0), UNDERFLOW_LEVEL)
    stop = _count_below(grid, top_level - offset)
    # ORDER is a power of two, so "& -ORDER" rounds down to a multiple of it.
    return first & -ORDER, (stop + ORDER - 1) & -ORDER


@inlined
def _g_from_roots(node_roots: Any, point_root: float) -> Any:
    """Return g = (node_roots * point_root)**16, for a float or SIMD vector from a grid's row ROOT.

    The result is capped at 2**16, so that g exp(-g) is never NaN.
    """
    g = node_roots * point_root
    g = where(g < 2.0, g, 2.0)
    g *= g
    g *= g
    g *= g
    return g * g


@inlined
def _sum_before(grid: Array, first: int, point_root: float) -> float:
    """Return the quadrature sum of g over the nodes before ``first``, from the grid's prefix sums.

    ``point_root`` is ``exp(point_level / 16)``.
    """
    if first == 0:
        return 0.0
    return float(grid[PREFIX, first - 1] * _g_from_roots(grid[ROOT, first - 1], point_root))


@hot
def _sum_spike(grid: Array, first: int, stop: int, point_root: float) -> float:
    """Return the quadrature sum of g exp(-g) over the whole panels from node ``first`` to ``stop``.

    ``point_root`` is ``exp(point_level / 16)``.
    """
    total = splat(0.0)
    for node in range(first, stop, WIDTH):
        g = _g_from_roots(load(grid[ROOT], node), point_root)
        total += load(grid[WEIGHT], node) * g * exp(-g)
    return sum_of(total)


@hot
def _sum_step(grid: Array, first: int, stop: int, point_root: float, is_survival: bool) -> float:
    """Return the quadrature sum of exp(-g) if ``is_survival``, and else that of 1 - exp(-g).

    The sum covers the whole panels from node ``first`` to ``stop``. ``point_root`` is
    ``exp(point_level / 16)``.
    """
    total = splat(0.0)
    for node in range(first, stop, WIDTH):
        survival = exp(-_g_from_roots(load(grid[ROOT], node), point_root))
        total += load(grid[WEIGHT], node) * (survival if is_survival else 1.0 - survival)
    return sum_of(total)


@inlined
def _next_node(grid: Array, node: int, direction: int) -> int:
    """Return the nearest node, in direction +1 or -1, whose level differs by ``_MIN_SPACING``.

    If there is no such node, return the end of the grid.
    """
    level = grid[LEVEL, node]
    while 0 < node < grid.shape[1] - 1 and abs(grid[LEVEL, node] - level) < _MIN_SPACING:
        node += direction
    return node


@hot
def _fit_angle(grid: Array, angle_row: int, peak: int, offset: float, workspace: Array) -> None:
    """Interpolate the angle near the node ``peak`` by a polynomial in ``log g = offset + level``.

    ``angle_row`` is the grid's row BELOW or ABOVE. ``workspace`` (2, ORDER) is overwritten: row 0
    gets the polynomial's coefficients, lowest power first, and row 1 gets log g at the nodes used.
    """
    lower = peak
    upper = peak
    for k in range(ORDER // 2):  # take nodes on alternate sides, moving outwards
        lower = _next_node(grid, lower, -1)
        if k > 0:
            upper = _next_node(grid, upper, 1)
        workspace[0, 2 * k] = grid[angle_row, lower]
        workspace[1, 2 * k] = grid[LEVEL, lower] + offset
        workspace[0, 2 * k + 1] = grid[angle_row, upper]
        workspace[1, 2 * k + 1] = grid[LEVEL, upper] + offset
    for order in range(1, ORDER):  # divided differences
        for k in range(ORDER - 1, order - 1, -1):
            span = workspace[1, k] - workspace[1, k - order]
            workspace[0, k] = (workspace[0, k] - workspace[0, k - 1]) / span
    for order in range(ORDER - 2, -1, -1):  # from Newton's form to powers
        for k in range(order, ORDER - 1):
            workspace[0, k] -= workspace[1, order] * workspace[0, k + 1]
