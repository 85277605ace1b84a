"""The standard S0 log density as a piecewise polynomial, for compiled code.

Either side of a centre, the log density is tabulated against ``w = log(|z - centre| + width)``, in
which power tails are straight lines. Pieces are laid outwards, each as long as its error allows.

A table holds the centre, the width and then a block for each side, right first. A block holds the
start of every piece, padded with infinity, and then each piece's coefficients in ``w - start``.
"""

import math

import numpy as np

from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import inlined, jitable
from skbayesmix._typing import Array
from skbayesmix.stats._stable_grid import StableAccuracy, peak_width
from skbayesmix.stats._stable_integral import StableHalf, log_density, make_half

# Pieces that lie wholly below this log density may be mere chords.
NEGLIGIBLE = math.log(5e-11)

_TERMS = 10
_HEADER = 2
_FLOOR = -750.0  # stands for the logarithm of zero
_MIN_STEP = 1e-4
_SAMPLER_DEPTH = 5
_SAMPLER_ACCURACY = StableAccuracy(
    truncation=3e-7, panel_rise=2.5, min_panels=1, steep_slope=20.0, steep_panels=2, tolerance=6e-5
)


def table_size(depth: int) -> int:
    """Return the length of a table with room for ``2**depth`` pieces on each side."""
    return _HEADER + (2 << depth) * (_TERMS + 1)


def _interpolation_matrices() -> tuple[Array, Array, Array]:
    """Return Lobatto nodes on [0, 1] and the maps from values to Chebyshev and power series."""
    nodes = 0.5 - 0.5 * np.cos(np.linspace(0.0, np.pi, _TERMS))
    to_chebyshev = np.linalg.inv(np.polynomial.chebyshev.chebvander(2.0 * nodes - 1.0, _TERMS - 1))
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
    return nodes, to_chebyshev, to_powers


TABLE_SIZE = table_size(_SAMPLER_DEPTH)
_NODES, _TO_CHEBYSHEV, _TO_POWERS = _interpolation_matrices()


def table_constants() -> Array:
    """Return the precomputed data that ``fill_table`` takes, of which there is none."""
    return np.empty(0)


@jitable
def fill_table(alpha: float, beta: float, constants: Array, table: Array) -> None:
    """Tabulate the log density to within 1e-4 in ``table``, of shape (TABLE_SIZE,)."""
    right = make_half(alpha, beta, _SAMPLER_ACCURACY)
    left = make_half(alpha, -beta, _SAMPLER_ACCURACY)
    tabulate(right, left, _SAMPLER_ACCURACY.tolerance, table)


@inlined
def lookup(table: Array, z: float) -> tuple[float, float]:
    """Return the log density and its derivative from ``fill_table``'s table; both are finite."""
    return interpolate(table, _SAMPLER_DEPTH, z)


@inlined
def interpolate(table: Array, depth: int, z: float) -> tuple[float, float]:
    """Return the log density and its derivative from a table of length ``table_size(depth)``."""
    capacity = 1 << depth
    centred = z - table[0]
    distance = abs(centred) + table[1]
    w = log(distance)
    block = _HEADER + (capacity * (_TERMS + 1) if centred < 0.0 else 0)
    piece = 0
    for level in range(depth):
        step = capacity >> (level + 1)
        piece += step if table[np.uint64(block + piece + step)] <= w else 0
    along = w - table[np.uint64(block + piece)]
    last = block + capacity + piece * _TERMS + _TERMS - 1
    value, slope = table[np.uint64(last)], 0.0
    for power in range(1, _TERMS):
        slope = slope * along + value
        value = value * along + table[np.uint64(last - power)]
    return value, (-slope if centred < 0.0 else slope) / distance


@jitable
def tabulate(right: StableHalf, left: StableHalf, tolerance: float, table: Array) -> None:
    """Fill a table whose length comes from ``table_size``."""
    for index in range(table.size):
        table[index] = 0.0
    # For small alpha all the fine detail is at the split, which runs away as alpha nears 1.
    spiked = right.side.alpha < 0.75
    table[0] = -right.side.shift if spiked else 0.0
    table[1] = 0.3 * peak_width(right.side.alpha) if spiked else 2.0
    for block in range(2):
        _tabulate_side(right, left, tolerance, table, block)


@jitable
def _tabulate_side(
    right: StableHalf, left: StableHalf, tolerance: float, table: Array, block: int
) -> None:
    capacity = (table.size - _HEADER) // (2 * (_TERMS + 1))
    starts = _HEADER + block * capacity * (_TERMS + 1)
    sign = 1.0 - 2.0 * block
    start, end = math.log(table[1]), math.log(right.side.reach)
    longest_chord = 0.6 / right.side.alpha
    values = np.empty(_TERMS)
    values[0] = max(log_density(right, left, table[0]), _FLOOR)
    piece, step = 0, 0.7
    while start < end and piece < capacity - 1:
        step = min(step, end - start + _MIN_STEP)
        highest = values[0]
        for k in range(1, _TERMS):
            z = table[0] + sign * (math.exp(start + step * _NODES[k]) - table[1])
            values[k] = max(log_density(right, left, z), _FLOOR)
            highest = max(highest, values[k])
        error = _estimate_error(values) / tolerance
        next_step = step * _step_factor(error)
        first = starts + capacity + piece * _TERMS
        if error <= 1.0 or step <= _MIN_STEP:
            _store_polynomial(values, step, table, first)
        elif highest < NEGLIGIBLE and step <= longest_chord:
            table[first] = values[0]
            table[first + 1] = (values[_TERMS - 1] - values[0]) / step
            next_step = longest_chord
        else:
            step = max(next_step, longest_chord if highest < NEGLIGIBLE else _MIN_STEP)
            continue
        table[starts + piece] = start
        values[0] = values[_TERMS - 1]
        piece, start, step = piece + 1, start + step, max(next_step, _MIN_STEP)
    table[starts + capacity + piece * _TERMS] = values[0]
    table[starts + capacity + piece * _TERMS + 1] = -1.0 - right.side.alpha
    for unused in range(piece, capacity):
        table[starts + unused] = start if unused == piece else math.inf


@jitable
def _estimate_error(values: Array) -> float:
    """Return the size of the last two Chebyshev coefficients; one alone may vanish by chance."""
    last = before_last = 0.0
    for k in range(_TERMS):
        last += _TO_CHEBYSHEV[_TERMS - 1, k] * values[k]
        before_last += _TO_CHEBYSHEV[_TERMS - 2, k] * values[k]
    return abs(last) + abs(before_last)


@inlined
def _step_factor(error: float) -> float:
    """Return the change of length that should bring a piece's error a little under 1."""
    return min(max(0.8 * math.exp(-math.log(error) / (_TERMS - 2)), 0.3), 2.5)


@jitable
def _store_polynomial(values: Array, step: float, table: Array, first: int) -> None:
    table[first] = values[0]
    scale = 1.0
    for power in range(1, _TERMS):
        scale /= step
        total = 0.0
        for k in range(1, _TERMS):
            total += _TO_POWERS[power, k] * (values[k] - values[0])
        table[first + power] = total * scale
