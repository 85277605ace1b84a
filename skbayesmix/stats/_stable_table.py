"""The standard S0 log density as a piecewise polynomial, for compiled code.

Either side of a centre, the log density is tabulated against ``w = log(|z - centre| + width)``, in
which power tails are straight lines. Pieces are laid outwards, each as long as its error allows.

A table holds the centre, the width and then a block of pieces for each side, right first. A piece
holds ``exp(w)`` and ``w`` at its start, and then its coefficients in ``w - start``. Unused pieces
start at infinity.
"""

import math
import sys
from typing import Any

import numpy as np

from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import allocating, compiled, hot, inlined
from skbayesmix._numerics.simd import WIDTH, SimdVector, any_of, lane, splat, where
from skbayesmix._typing import Array
from skbayesmix.stats._stable_grid import StableAccuracy, peak_width
from skbayesmix.stats._stable_integral import StableHalf, log_density, make_half

# Pieces that lie wholly below this log density may be mere chords.
NEGLIGIBLE = math.log(5e-11)
BLUNT_PEAK = (0.0, 2.0)  # the centre and the width, unless alpha is below the next
SPIKED_ALPHA = 0.75

TERMS = 10
_HEADER = 2
_PIECE = 2 + TERMS
_SCAN = 4  # pieces that a search passes at a time; as many stay unused, to stop it
FLOOR = -750.0  # stands for the logarithm of zero
_MIN_STEP = 1e-4
_LARGEST = sys.float_info.max
SAMPLER_ACCURACY = StableAccuracy(
    truncation=5e-7,
    top_level=4.0,
    panel_rise=3.1,
    min_panels=1,
    steep_slope=25.0,
    steep_panels=2,
    tolerance=4e-5,
)


def table_size(n_pieces: int) -> int:
    """Return the length of a table with room for this many pieces on each side."""
    return _HEADER + 2 * (n_pieces + _SCAN) * _PIECE


def _interpolation_matrices() -> tuple[Array, Array, Array]:
    """Return Lobatto nodes on [0, 1] and the maps from values to Chebyshev and power series."""
    nodes = 0.5 - 0.5 * np.cos(np.linspace(0.0, np.pi, TERMS))
    to_chebyshev = np.linalg.inv(np.polynomial.chebyshev.chebvander(2.0 * nodes - 1.0, TERMS - 1))
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
    return nodes, to_chebyshev, to_powers


TABLE_SIZE = table_size(32)
NODES, TO_CHEBYSHEV, TO_POWERS = _interpolation_matrices()


@allocating
def fill_table(alpha: float, beta: float, table: Array) -> None:
    """Tabulate the log density to within 1e-4 in ``table``, of shape (TABLE_SIZE,).

    The caller keeps ``alpha`` within [0.2, 2] and ``beta`` within [-1, 1].
    """
    right = make_half(alpha, beta, SAMPLER_ACCURACY)
    left = make_half(alpha, -beta, SAMPLER_ACCURACY)
    tabulate(right, left, SAMPLER_ACCURACY.tolerance, table)


@inlined
def peak_of(table: Array) -> tuple[float, float]:
    """Return the centre and the width."""
    return table[0], table[1]


@inlined
def _find_piece(table: Array, is_left: bool, distance: float) -> int:
    # Searching by distance, not by its logarithm, lets the processor overlap the two.
    group = _HEADER + is_left * ((table.size - _HEADER) >> 1)
    while table[np.uint64(group + _SCAN * _PIECE)] <= distance:
        group += _SCAN * _PIECE
    piece = group
    for k in range(1, _SCAN):
        piece += _PIECE * (table[np.uint64(group + k * _PIECE)] <= distance)
    return piece


@inlined
def _polynomial(table: Array, piece: int, log_distance: Any) -> tuple[Any, Any]:
    """Return a piece's value and its slope by the log distance, for a number or lanes."""
    along, last = log_distance - table[np.uint64(piece + 1)], piece + _PIECE - 1
    square = along * along
    value = table[np.uint64(last - 1)] + table[np.uint64(last)] * along
    slope = table[np.uint64(last)] + 0.0 * along
    for power in range(TERMS - 4, -1, -2):  # two terms at a time halve the chain of dependencies
        even, odd = table[np.uint64(piece + 2 + power)], table[np.uint64(piece + 3 + power)]
        slope = slope * square + (2.0 * along * value + odd)
        value = value * square + (even + odd * along)
    return value, slope


@inlined
def lookup(table: Array, z: float) -> tuple[float, float]:
    """Return the log density and its derivative, which are finite if ``z`` is."""
    centred = z - table[0]
    # The cap lets the search end for infinite z too.
    distance = min(abs(centred) + table[1], _LARGEST)
    piece = _find_piece(table, centred < 0.0, distance)
    value, slope = _polynomial(table, piece, math.log(distance))
    return value, slope * (math.copysign(1.0, centred) / distance)


@inlined
def lookup_simd(table: Array, z: SimdVector) -> tuple[SimdVector, SimdVector]:
    """Do the same for finite lanes, a piece at a time. Sorted values mostly share one."""
    centred = z - table[0]
    distance = abs(centred) + table[1]
    signed, log_distance = where(centred < 0.0, -distance, distance), log(distance)
    values, slopes, pending = splat(0.0), splat(0.0), distance
    for i in range(WIDTH):
        if not lane(pending, i) > 0.0:
            continue
        own, sign = lane(distance, i), math.copysign(1.0, lane(signed, i))
        piece = _find_piece(table, sign < 0.0, own)
        start, stop = min(table[np.uint64(piece)], own), table[np.uint64(piece + _PIECE)]
        is_inside = ~(sign * signed < start) & (sign * signed < stop)
        value, slope = _polynomial(table, piece, log_distance)
        values, slopes = where(is_inside, value, values), where(is_inside, slope, slopes)
        pending = where(is_inside, 0.0, pending)
        if not any_of(pending > 0.0):
            break
    return values, slopes / signed


@compiled
def start_table(peak: tuple[float, float], table: Array) -> None:
    """Write the centre and the width, and leave all pieces unused."""
    for index in range(table.size):
        table[index] = 0.0
    for piece in range(_HEADER, table.size, _PIECE):
        table[piece] = math.inf
    table[0], table[1] = peak


@compiled
def store_piece(side: int, index: int, start: float, polynomial: Array, table: Array) -> None:
    """Write one of the pieces on the right (side 0) or on the left."""
    piece = _HEADER + side * ((table.size - _HEADER) >> 1) + index * _PIECE
    _store_start(start, polynomial[0], table, piece)
    for power in range(1, TERMS):
        table[piece + 2 + power] = polynomial[power]


@compiled
def tabulate(right: StableHalf, left: StableHalf, tolerance: float, table: Array) -> None:
    """Fill a table whose length comes from ``table_size``."""
    # For small alpha all the fine detail is at the split, which runs away as alpha nears 1.
    spike = -right.side.shift, 0.1 * peak_width(right.side.alpha)
    start_table(spike if right.side.alpha < SPIKED_ALPHA else BLUNT_PEAK, table)
    for block in range(2):
        _tabulate_side(right, left, tolerance, table, block)


@allocating
def _tabulate_side(
    right: StableHalf, left: StableHalf, tolerance: float, table: Array, block: int
) -> None:
    block_size = (table.size - _HEADER) >> 1
    piece = _HEADER + block * block_size
    last_piece = piece + block_size - (_SCAN + 1) * _PIECE
    sign = 1.0 - 2.0 * block
    start, end = math.log(table[1]), math.log(right.side.reach)
    longest_chord = 0.6 / right.side.alpha
    values = np.empty(TERMS)
    values[0] = max(log_density(right, left, table[0]), FLOOR)
    step = 0.7
    while start < end and piece < last_piece:
        step = min(step, end - start + _MIN_STEP)
        highest = values[0]
        for k in range(1, TERMS):
            z = table[0] + sign * (math.exp(start + step * NODES[k]) - table[1])
            values[k] = max(log_density(right, left, z), FLOOR)
            highest = max(highest, values[k])
        error = _estimate_error(values) / tolerance
        next_step = step * _step_factor(error)
        if error <= 1.0 or step <= _MIN_STEP:
            _store_polynomial(values, step, table, piece + 2)
        elif highest < NEGLIGIBLE and step <= longest_chord:
            table[piece + 3] = (values[TERMS - 1] - values[0]) / step
            next_step = longest_chord
        else:
            step = max(next_step, longest_chord if highest < NEGLIGIBLE else _MIN_STEP)
            continue
        _store_start(start, values[0], table, piece)
        values[0] = values[TERMS - 1]
        piece, start, step = piece + _PIECE, start + step, max(next_step, _MIN_STEP)
    _store_start(start, values[0], table, piece)
    table[piece + 3] = -1.0 - right.side.alpha


@hot
def _estimate_error(values: Array) -> float:
    """Return the size of the last Chebyshev coefficients; one or two may vanish by chance."""
    error = 0.0
    for degree in range(TERMS - 3, TERMS):
        coefficient = 0.0
        for k in range(TERMS):
            coefficient += TO_CHEBYSHEV[degree, k] * values[k]
        error = 0.2 * error + abs(coefficient)
    return error


@inlined
def _step_factor(error: float) -> float:
    """Return the change of length that should bring a piece's error a little under 1."""
    return min(max(0.8 * math.exp(-math.log(error) / (TERMS - 2)), 0.3), 2.5)


@inlined
def _store_start(start: float, value: float, table: Array, piece: int) -> None:
    table[piece], table[piece + 1], table[piece + 2] = math.exp(start), start, value


@hot
def _store_polynomial(values: Array, step: float, table: Array, first: int) -> None:
    """Store the coefficients of all powers but the zeroth."""
    scale = 1.0
    for power in range(1, TERMS):
        scale /= step
        total = 0.0
        for k in range(1, TERMS):
            total += TO_POWERS[power, k] * (values[k] - values[0])
        table[first + power] = total * scale
