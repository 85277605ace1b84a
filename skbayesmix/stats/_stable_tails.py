"""The distribution function of the standard S0 stable law, its inverse and its integral."""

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
    PREFIX,
    WEIGHT,
    make_grid,
    make_side,
    point_level,
)
from skbayesmix.stats._stable_integral import StableHalf, half_probability, half_with
from skbayesmix.stats._stable_standard import ACCURACY

_USUAL_NODES = 8192  # of a grid; a larger one is built twice
_FAR_EXPONENT = 650.0  # a light tail is about exp(-this) where its series takes over
_QUANTILE_TOLERANCE = 1e-13  # of the log of a tail
# Gauss-Lobatto panels, whose error is about the square of their last Legendre coefficients.
_N_NODES, _PANEL_TOLERANCE, _FIRST_PANEL, _SHORTEST_PANEL = 16, 1e-6, 0.5, 1e-14
_NODES = np.r_[-1.0, legendre.Legendre.basis(_N_NODES - 1).deriv().roots().real, 1.0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _N_NODES - 1))

_Halves: TypeAlias = tuple[StableHalf, Array, StableHalf, Array]  # each with its sums, right first


class _Grids(Struct):
    """Those of both sides of a law, with the sums that ``half_probability`` takes."""

    alpha: float
    beta: float
    right: Matrix
    right_sums: Matrix
    left: Matrix
    left_sums: Matrix


@kernel
@allocating
def _write_grid(alpha: float, beta: float, room: Vector) -> int:
    """Write the grid of a right side if it fits, and return its size."""
    grid = make_grid(make_side(alpha, beta, ACCURACY.truncation), ACCURACY)
    if grid.size <= room.size:
        assign(room[: grid.size], grid.ravel())
    return grid.size


def _grid_with_sums(alpha: float, beta: float) -> tuple[Array, Array]:
    room = np.empty((PREFIX + 1) * _USUAL_NODES)
    while (size := _write_grid(alpha, beta, room)) > room.size:
        room = np.empty(size)
    grid = room[:size].reshape(PREFIX + 1, -1).copy()
    sums = np.zeros((2, grid.shape[1] + 1))
    np.cumsum(grid[WEIGHT], out=sums[0, 1:])
    np.cumsum(grid[WEIGHT, ::-1], out=sums[1, :-1][::-1])
    return grid, sums


@allocating
def _halves(grids: _Grids) -> _Halves:
    right = half_with(
        make_side(grids.alpha, grids.beta, ACCURACY.truncation), grids.right, ACCURACY
    )
    left = half_with(make_side(grids.alpha, -grids.beta, ACCURACY.truncation), grids.left, ACCURACY)
    return right, grids.right_sums, left, grids.left_sums


@compiled
def _log_light_tail(alpha: float, exponent: float) -> float:
    """Return the saddle-point series of a totally skewed law's light tail, to its second term."""
    second = (alpha - 2.0) * ((alpha - 7.0) / 8.0 - 5.0 * (alpha - 2.0) / 24.0) - 1.0
    scale = alpha * exponent
    return -exponent - 0.5 * math.log(2.0 * math.pi * scale) + math.log1p(second / scale)


@compiled
def _log_tail(halves: _Halves, z: float, is_upper: bool) -> float:
    """Return the log of the tail above a z from zero up, or below one from zero down."""
    side = halves[0].side
    inside = min(max(z, -side.reach), side.reach)
    on_left = inside + side.shift < 0.0
    half, sums = (halves[2], halves[3]) if on_left else (halves[0], halves[1])
    sign, beyond, own = -1.0 if on_left else 1.0, is_upper != on_left, half.side
    is_light = own.scaled_gap == 0.0 if beyond else own.gap == 0.0
    if is_light and half.grid.size:
        if not sign * z + own.shift > 0.0 and not beyond:  # the edge of the support
            return -math.inf
        exponent = math.exp(point_level(own, sign * z) + half.grid[LEVEL, 0])
        if exponent > _FAR_EXPONENT:
            return _log_light_tail(own.alpha, exponent)
    tail = half_probability(half, sums, sign * inside, beyond)
    if not beyond:
        tail += own.gap / math.pi
    value = math.log(min(max(tail, 0.0), 1.0))
    return value if inside == z else value - side.alpha * math.log(z / inside)


@kernel
@allocating
def _write_log_cdf(grids: _Grids, z: Vector, out: Vector) -> None:
    halves = _halves(grids)
    for i in range(z.size):
        if math.isnan(z[i]):
            out[i] = math.nan
            continue
        # The smaller tail is integrated, as only it keeps its relative precision.
        value = _log_tail(halves, z[i], z[i] > 0.0)
        out[i] = math.log1p(-math.exp(value)) if z[i] > 0.0 else value


@compiled
def _integrate_tail(halves: _Halves, low: float, high: float, values: Array) -> float:
    """Integrate the smaller tail between two points on one side of zero, downwards in arcsinh."""
    end, top, length, total = math.asinh(low), math.asinh(high), _FIRST_PANEL, 0.0
    is_upper = high > 0.0
    while top > end:
        length = min(length, top - end)
        for node in range(_N_NODES):
            w = top - 0.5 * length * (1.0 - _NODES[node])
            values[node] = math.exp(_log_tail(halves, math.sinh(w), is_upper)) * math.cosh(w)
        area = length * dot(_TO_LEGENDRE[0], values)
        error = length * (abs(dot(_TO_LEGENDRE[-1], values)) + abs(dot(_TO_LEGENDRE[-2], values)))
        # An upper tail is taken from an area of about one, so it needs no relative precision.
        allowed = _PANEL_TOLERANCE * (total + area + is_upper)
        if error > allowed and length > _SHORTEST_PANEL * max(abs(top), 1.0):
            length *= 0.4
            continue
        top, total = top - length, total + area
        length *= 2.0 if error <= 0.01 * allowed else 1.0
    return total


@kernel
@allocating
def _write_areas(grids: _Grids, z: Vector, out: Vector) -> None:
    """Write the integral of the distribution function up to each of some finite, ascending z."""
    halves, values = _halves(grids), np.empty(_N_NODES)
    alpha, reach = grids.alpha, halves[0].side.reach
    last, total = -math.inf, 0.0
    for i in range(z.size):
        if last < -reach:  # out there the tail is a power law
            last = min(z[i], -reach)
            tail = math.exp(_log_tail(halves, last, False))
            total = tail * -last / (alpha - 1.0) if tail else 0.0
        if last < 0.0:
            total += _integrate_tail(halves, last, min(z[i], 0.0), values)
        if z[i] > 0.0:
            total -= _integrate_tail(halves, max(last, 0.0), z[i], values)
        last, out[i] = z[i], total + max(z[i], 0.0)


class StableTails:
    """One law, prepared for many calls. Its methods take and return contiguous vectors."""

    def __init__(self, alpha: float, beta: float) -> None:
        (right, right_sums), (left, left_sums) = (_grid_with_sums(alpha, b) for b in (beta, -beta))
        self._grids = _Grids(
            alpha=alpha,
            beta=beta,
            right=right,
            right_sums=right_sums,
            left=left,
            left_sums=left_sums,
        )

    def log_cdf(self, z: Array) -> Array:
        """Return the log of the distribution function."""
        result = np.empty(z.size)
        _write_log_cdf(self._grids, z, result)
        return result

    def lower_quantiles(self, q: Array) -> Array:
        """Return its inverse at levels up to a half."""
        alpha, beta = self._grids.alpha, self._grids.beta
        is_bounded = alpha < 1 and beta == 1
        edge = -make_side(alpha, beta, ACCURACY.truncation).shift if is_bounded else -np.inf
        with np.errstate(divide="ignore"):
            return np.maximum(invert(self.log_cdf, np.log(q), _QUANTILE_TOLERANCE), edge)

    def areas_below(self, z: Array) -> Array:
        """Return its integral up to z, which is infinite if the lower tail has no mean."""
        result = np.maximum(z, 0.0)
        if self._grids.alpha <= 1 and self._grids.beta < 1:
            return np.where(np.isnan(z), np.nan, np.inf)
        order = np.argsort(z)
        order = order[np.isfinite(z[order])]
        areas = np.empty(order.size)
        _write_areas(self._grids, z[order], areas)
        result[order] = areas
        return result


def standard_quantiles(q: Array, alpha: float, beta: float) -> Array:
    """Invert the smaller tail. An upper tail is the lower one of the law with ``-beta``."""
    result = np.full(q.size, np.nan)
    for sign, tails, own in ((1, q, (q >= 0) & (q <= 0.5)), (-1, 1 - q, (q > 0.5) & (q <= 1))):
        if own.any():
            result[own] = sign * StableTails(alpha, sign * beta).lower_quantiles(tails[own])
    return result
