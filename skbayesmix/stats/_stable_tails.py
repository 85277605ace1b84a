"""The standard S0 stable distribution function, its inverse and its integral."""

import math
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre

from skbayesmix._numerics.jit import Struct, allocating, compiled, kernel
from skbayesmix._numerics.linear import assign, dot
from skbayesmix._numerics.roots import invert
from skbayesmix._typing import Array, Matrix, Vector
from skbayesmix.stats._stable_grid import (
    LEVEL,
    N_GRID_ROWS,
    WEIGHT,
    make_grid,
    make_side,
    point_level,
)
from skbayesmix.stats._stable_integral import StableHalf, half_from_grid, half_probability
from skbayesmix.stats._stable_standard import ACCURACY

# The first buffer for a grid holds this many nodes. A larger grid has to be built a second time.
_USUAL_NODES = 8192
# Once a light tail is below about exp(-this), close to underflow, a series replaces quadrature.
_FAR_EXPONENT = 650.0
# The error allowed in the log tail probability of a quantile.
_QUANTILE_TOLERANCE = 1e-13

# The distribution function is integrated over arcsinh(z), in Gauss-Lobatto panels of this order.
_N_NODES = 16
# The limit on the relative size of a panel's last Legendre coefficients. The error of the panel is
# about the square of that size.
_PANEL_TOLERANCE = 1e-6
# The length of the first trial panel.
_FIRST_PANEL = 0.5
# A panel this short, relative to its position, is accepted whatever its error.
_SHORTEST_PANEL = 1e-14
# The nodes on [-1, 1], and the matrix that maps values at the nodes to Legendre coefficients.
_NODES = np.r_[-1.0, legendre.Legendre.basis(_N_NODES - 1).deriv().roots().real, 1.0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _N_NODES - 1))

# The right half of a distribution, its weight sums, the mirrored left half, and its weight sums.
_Halves: TypeAlias = tuple[StableHalf, Array, StableHalf, Array]


class _Grids(Struct):
    """The quadrature grids of both sides of a stable distribution, kept between kernel calls."""

    alpha: float
    beta: float
    right: Matrix  # (N_GRID_ROWS, n_right_nodes): the grid for beta
    right_sums: Matrix  # (2, n_right_nodes + 1): its weights summed before, and from, each node
    left: Matrix  # (N_GRID_ROWS, n_left_nodes): the grid for -beta
    left_sums: Matrix  # (2, n_left_nodes + 1): its weights summed before, and from, each node


@kernel
@allocating
def _write_grid(alpha: float, beta: float, buffer: Vector) -> int:
    """Write the flattened quadrature grid of a stable distribution's right side to ``buffer``.

    Return the grid's number of entries. If the buffer is shorter than that, nothing is written.
    """
    grid = make_grid(make_side(alpha, beta, ACCURACY.truncation), ACCURACY)
    if grid.size <= buffer.size:
        assign(buffer[: grid.size], grid.ravel())
    return grid.size


def _grid_with_sums(alpha: float, beta: float) -> tuple[Array, Array]:
    """Return the quadrature grid (N_GRID_ROWS, n_nodes) of a right side, and its weight sums.

    The sums have shape (2, n_nodes + 1): the weight before each node, and from each node on.
    """
    buffer = np.empty(N_GRID_ROWS * _USUAL_NODES)
    size = _write_grid(alpha, beta, buffer)
    if size > buffer.size:
        buffer = np.empty(size)
        _write_grid(alpha, beta, buffer)
    grid = buffer[:size].reshape(N_GRID_ROWS, -1).copy()
    sums = np.zeros((2, grid.shape[1] + 1))
    np.cumsum(grid[WEIGHT], out=sums[0, 1:])
    np.cumsum(grid[WEIGHT, ::-1], out=sums[1, :-1][::-1])
    return grid, sums


@allocating
def _make_halves(grids: _Grids) -> _Halves:
    """Return the right half of a distribution, its weight sums, the left half and its sums."""
    right_side = make_side(grids.alpha, grids.beta, ACCURACY.truncation)
    left_side = make_side(grids.alpha, -grids.beta, ACCURACY.truncation)
    right = half_from_grid(right_side, grids.right, ACCURACY)
    left = half_from_grid(left_side, grids.left, ACCURACY)
    return right, grids.right_sums, left, grids.left_sums


@compiled
def _log_light_tail(alpha: float, exponent: float) -> float:
    """Return the log probability far out in the light tail of a totally skewed stable distribution.

    The probability is roughly ``exp(-exponent)``. This is its saddle-point series, to two terms.
    """
    second_term = (alpha - 2.0) * ((alpha - 7.0) / 8.0 - 5.0 * (alpha - 2.0) / 24.0) - 1.0
    scale = alpha * exponent
    return -exponent - 0.5 * math.log(2.0 * math.pi * scale) + math.log1p(second_term / scale)


@compiled
def _log_tail(halves: _Halves, z: float, is_upper: bool) -> float:
    """Return log P(Z > z) for z >= 0 if ``is_upper``, and else log P(Z < z) for z <= 0.

    Z is the standard stable variable that ``halves`` describes. Beyond ``side.reach`` a heavy tail
    is continued as a power law.
    """
    right, right_sums, left, left_sums = halves
    clipped = min(max(z, -right.side.reach), right.side.reach)
    is_left = clipped + right.side.shift < 0.0  # of the split
    half = left if is_left else right
    weight_sums = left_sums if is_left else right_sums
    sign = -1.0 if is_left else 1.0
    side = half.side
    beyond = is_upper != is_left  # the tail runs away from the split, and does not contain it
    is_light = side.scaled_gap == 0.0 if beyond else side.gap == 0.0
    if is_light and half.grid.size:
        if not sign * z + side.shift > 0.0 and not beyond:  # the edge of the support
            return -math.inf
        exponent = math.exp(point_level(side, sign * z) + half.grid[LEVEL, 0])  # the minimum of g
        if exponent > _FAR_EXPONENT:
            return _log_light_tail(side.alpha, exponent)
    tail = half_probability(half, weight_sums, sign * clipped, beyond)
    if not beyond:
        tail += side.gap / math.pi  # the probability of the whole other side
    value = math.log(min(max(tail, 0.0), 1.0))
    if clipped == z:
        return value
    return value - side.alpha * math.log(z / clipped)


@kernel
@allocating
def _write_log_cdf(grids: _Grids, z: Vector, out: Vector) -> None:
    """Write the log of the stable distribution function at ``z`` (n,) to ``out`` (n,)."""
    halves = _make_halves(grids)
    for i in range(z.size):
        if math.isnan(z[i]):
            out[i] = math.nan
            continue
        # The tail that points away from zero is integrated, as a small tail keeps its precision.
        is_upper = z[i] > 0.0
        log_tail = _log_tail(halves, z[i], is_upper)
        out[i] = math.log1p(-math.exp(log_tail)) if is_upper else log_tail


@compiled
def _integrate_tail(halves: _Halves, low: float, high: float, workspace: Array) -> float:
    """Integrate a stable tail probability from ``low`` to ``high``, both on one side of zero.

    The integrand is P(Z < z) below zero and P(Z > z) above zero. Adaptive panels in w = arcsinh(z)
    are laid from the upper end downwards. ``workspace`` (_N_NODES,) is overwritten.
    """
    bottom = math.asinh(low)
    top = math.asinh(high)
    length = _FIRST_PANEL
    total = 0.0
    is_upper = high > 0.0
    # The caller subtracts an upper tail's integral from about one, so absolute precision is enough.
    baseline = 1.0 if is_upper else 0.0
    while top > bottom:
        length = min(length, top - bottom)
        for node in range(_N_NODES):
            w = top - 0.5 * length * (1.0 - _NODES[node])
            workspace[node] = math.exp(_log_tail(halves, math.sinh(w), is_upper)) * math.cosh(w)
        area = length * dot(_TO_LEGENDRE[0], workspace)
        last_terms = abs(dot(_TO_LEGENDRE[-1], workspace)) + abs(dot(_TO_LEGENDRE[-2], workspace))
        error = length * last_terms
        allowed = _PANEL_TOLERANCE * (total + area + baseline)
        if error > allowed and length > _SHORTEST_PANEL * max(abs(top), 1.0):
            length *= 0.4
            continue
        top -= length
        total += area
        if error <= 0.01 * allowed:
            length *= 2.0
    return total


@kernel
@allocating
def _write_areas(grids: _Grids, z: Vector, out: Vector) -> None:
    """Write to ``out`` (n,) the integral of the stable distribution function up to each ``z`` (n,).

    The points must be finite and ascending, since each integral continues the previous one. Above
    zero the integrand is 1 - P(Z > z), and the integral of the 1 is added separately.
    """
    halves = _make_halves(grids)
    workspace = np.empty(_N_NODES)
    reach = halves[0].side.reach
    previous = -math.inf
    total = 0.0
    for i in range(z.size):
        if previous < -reach:  # out there the tail is a power law, whose integral is known
            previous = min(z[i], -reach)
            tail = math.exp(_log_tail(halves, previous, False))
            total = tail * -previous / (grids.alpha - 1.0) if tail else 0.0
        if previous < 0.0:
            total += _integrate_tail(halves, previous, min(z[i], 0.0), workspace)
        if z[i] > 0.0:
            total -= _integrate_tail(halves, max(previous, 0.0), z[i], workspace)
        previous = z[i]
        out[i] = total + max(z[i], 0.0)


class StableTails:
    """The distribution function of one standard S0 stable distribution, prepared for many calls.

    Each method takes a contiguous vector (n,) and returns a vector (n,).
    """

    def __init__(self, alpha: float, beta: float) -> None:
        """Build the quadrature grids of both sides of the distribution."""
        right, right_sums = _grid_with_sums(alpha, beta)
        left, left_sums = _grid_with_sums(alpha, -beta)
        self._grids = _Grids(
            alpha=alpha,
            beta=beta,
            right=right,
            right_sums=right_sums,
            left=left,
            left_sums=left_sums,
        )

    def log_cdf(self, z: Array) -> Array:
        """Return the log of the distribution function at the points ``z``."""
        result = np.empty(z.size)
        _write_log_cdf(self._grids, z, result)
        return result

    def lower_quantiles(self, q: Array) -> Array:
        """Return the quantiles at the probabilities ``q``, which must be at most one half."""
        alpha = self._grids.alpha
        beta = self._grids.beta
        support_start = -np.inf
        if alpha < 1 and beta == 1:
            support_start = -make_side(alpha, beta, ACCURACY.truncation).shift
        with np.errstate(divide="ignore"):
            quantiles = invert(self.log_cdf, np.log(q), _QUANTILE_TOLERANCE)
        return np.maximum(quantiles, support_start)

    def areas_below(self, z: Array) -> Array:
        """Return the integral of the distribution function from minus infinity to each ``z``.

        The integral is infinite if the lower tail has no mean.
        """
        if self._grids.alpha <= 1 and self._grids.beta < 1:
            return np.where(np.isnan(z), np.nan, np.inf)
        result = np.maximum(z, 0.0)  # this is already right where z is infinite or NaN
        order = np.argsort(z)
        order = order[np.isfinite(z[order])]
        areas = np.empty(order.size)
        _write_areas(self._grids, z[order], areas)
        result[order] = areas
        return result


def standard_quantiles(q: Array, alpha: float, beta: float) -> Array:
    """Return the standard S0 stable quantiles (n,) at probabilities ``q``; NaN outside [0, 1].

    The smaller tail is inverted. An upper tail is the mirror image of the lower tail for ``-beta``.
    """
    result = np.full(q.size, np.nan)
    is_lower = (q >= 0) & (q <= 0.5)
    if is_lower.any():
        result[is_lower] = StableTails(alpha, beta).lower_quantiles(q[is_lower])
    is_upper = (q > 0.5) & (q <= 1)
    if is_upper.any():
        result[is_upper] = -StableTails(alpha, -beta).lower_quantiles(1 - q[is_upper])
    return result
