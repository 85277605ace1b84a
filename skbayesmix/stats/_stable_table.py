"""The standard S0 stable log density as a piecewise polynomial, for compiled code.

On either side of a centre, the log density is tabulated against ``w = log(distance)``, where
``distance = |z - centre| + width``. Power-law tails are straight lines in w. The pieces are laid
outwards, each as long as its error allows.

A *table* is a flat vector. It holds the centre, the width, a block of pieces for the right side and
an equal block for the left. A piece holds the distance and the w at its start, and then its
polynomial's coefficients in ``w - start``, lowest power first. Unused pieces start at an infinite
distance. In the code, ``piece`` is the index in the table of a piece's first entry.

Indices are cast to ``np.uint64`` in the look-ups, which spares numba's check for a negative index.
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

# A piece that lies wholly below this log density may be only a straight line between its ends.
NEGLIGIBLE_LOG_DENSITY = math.log(5e-11)
# Tables use this finite value in place of the logarithm of zero.
LOG_DENSITY_FLOOR = -750.0
# Below this alpha the density has a sharp spike at its split, on which the table is then centred.
SPIKED_ALPHA = 0.75
# The centre and the width of a table for any larger alpha.
BLUNT_PEAK = (0.0, 2.0)
# The number of coefficients of a piece's polynomial.
N_TERMS = 10

# The entries at the start of a table.
_CENTRE = 0
_PEAK_WIDTH = 1
_HEADER_SIZE = 2
# The entries of a piece, counted from its first entry, which is the distance at its start.
_START_W = 1
_COEFFICIENTS = 2
_PIECE_SIZE = _COEFFICIENTS + N_TERMS
# A search passes this many pieces at a time. As many stay unused on each side, to stop the search.
_SCAN = 4
# The length in w of the shortest piece, which is accepted whatever its error.
_MIN_LENGTH = 1e-4
_LARGEST_FLOAT = sys.float_info.max

# The accuracy of the tables that the sampler uses: their log density is right to within 1e-4.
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
    """Return the length of a table that can hold ``n_pieces`` pieces on each side."""
    return _HEADER_SIZE + 2 * (n_pieces + _SCAN) * _PIECE_SIZE


def _interpolation_matrices() -> tuple[Array, Array, Array]:
    """Return the Chebyshev-Lobatto nodes (N_TERMS,) on [0, 1], and two matrices (N_TERMS, N_TERMS).

    The matrices map a polynomial's values at the nodes to its Chebyshev coefficients, and to its
    coefficients by power.
    """
    nodes = 0.5 - 0.5 * np.cos(np.linspace(0.0, np.pi, N_TERMS))
    chebyshev_values = np.polynomial.chebyshev.chebvander(2.0 * nodes - 1.0, N_TERMS - 1)
    to_chebyshev = np.linalg.inv(chebyshev_values)
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
    return nodes, to_chebyshev, to_powers


# The length of the tables that the sampler uses.
TABLE_SIZE = table_size(n_pieces=32)
NODES, TO_CHEBYSHEV, TO_POWERS = _interpolation_matrices()


@allocating
def fill_table(alpha: float, beta: float, table: Array) -> None:
    """Overwrite ``table`` (TABLE_SIZE,) with a stable log density, by quadrature, to within 1e-4.

    The caller keeps ``alpha`` within [0.2, 2] and ``beta`` within [-1, 1].
    """
    right = make_half(alpha, beta, SAMPLER_ACCURACY)
    left = make_half(alpha, -beta, SAMPLER_ACCURACY)
    tabulate(right, left, SAMPLER_ACCURACY.tolerance, table)


@inlined
def peak_of(table: Array) -> tuple[float, float]:
    """Return the centre and width of a table, whose variable is log(|z - centre| + width)."""
    return table[_CENTRE], table[_PEAK_WIDTH]


@inlined
def _block_size(table: Array) -> int:
    """Return the number of a table's entries that hold the pieces of one side."""
    return (table.size - _HEADER_SIZE) >> 1


@inlined
def _first_piece(table: Array, is_left: bool) -> int:
    """Return the index in a table of the innermost piece on the left or on the right."""
    return _HEADER_SIZE + (_block_size(table) if is_left else 0)


@inlined
def _find_piece(table: Array, is_left: bool, distance: float) -> int:
    """Return the index in a table of the piece on one side that contains a finite ``distance``."""
    # Searching by distance, not by its logarithm, lets the processor compute the log meanwhile.
    group = _first_piece(table, is_left)
    while table[np.uint64(group + _SCAN * _PIECE_SIZE)] <= distance:
        group += _SCAN * _PIECE_SIZE
    piece = group
    for k in range(1, _SCAN):
        piece += _PIECE_SIZE if table[np.uint64(group + k * _PIECE_SIZE)] <= distance else 0
    return piece


@inlined
def _evaluate_piece(table: Array, piece: int, w: Any) -> tuple[Any, Any]:
    """Return the value and the derivative of one piece's polynomial at a float or SIMD vector w."""
    x = w - table[np.uint64(piece + _START_W)]
    last = piece + _PIECE_SIZE - 1
    x2 = x * x
    value = table[np.uint64(last - 1)] + table[np.uint64(last)] * x
    derivative = table[np.uint64(last)] + 0.0 * x  # the zero term gives it the type of w
    # Horner's rule, two terms at a time, which halves the chain of dependent operations.
    for power in range(N_TERMS - 4, -1, -2):
        even = table[np.uint64(piece + _COEFFICIENTS + power)]
        odd = table[np.uint64(piece + _COEFFICIENTS + power + 1)]
        derivative = derivative * x2 + (2.0 * x * value + odd)
        value = value * x2 + (even + odd * x)
    return value, derivative


@inlined
def lookup(table: Array, z: float) -> tuple[float, float]:
    """Return a tabulated log density at ``z`` and its derivative; both are finite if ``z`` is."""
    centred = z - table[_CENTRE]
    # The cap lets the search end for infinite z too.
    distance = min(abs(centred) + table[_PEAK_WIDTH], _LARGEST_FLOAT)
    piece = _find_piece(table, centred < 0.0, distance)
    value, derivative = _evaluate_piece(table, piece, math.log(distance))
    return value, derivative * (math.copysign(1.0, centred) / distance)


@inlined
def lookup_simd(table: Array, z: SimdVector) -> tuple[SimdVector, SimdVector]:
    """Return a tabulated log density and its derivative at a SIMD vector of finite points.

    Each pass finds the piece of one unfinished lane, and evaluates all the lanes in that piece.
    Sorted points mostly share a piece, and then need a single pass.
    """
    centred = z - table[_CENTRE]
    distance = abs(centred) + table[_PEAK_WIDTH]
    signed_distance = where(centred < 0.0, -distance, distance)
    w = log(distance)
    values = splat(0.0)
    derivatives = splat(0.0)
    pending = distance  # positive in the unfinished lanes, and zero in the others
    for i in range(WIDTH):
        if not lane(pending, i) > 0.0:
            continue
        lane_distance = lane(distance, i)
        sign = math.copysign(1.0, lane(signed_distance, i))
        piece = _find_piece(table, sign < 0.0, lane_distance)
        start = min(table[np.uint64(piece)], lane_distance)
        stop = table[np.uint64(piece + _PIECE_SIZE)]
        is_inside = ~(sign * signed_distance < start) & (sign * signed_distance < stop)
        value, derivative = _evaluate_piece(table, piece, w)
        values = where(is_inside, value, values)
        derivatives = where(is_inside, derivative, derivatives)
        pending = where(is_inside, 0.0, pending)
        if not any_of(pending > 0.0):
            break
    return values, derivatives / signed_distance


@compiled
def start_table(peak: tuple[float, float], table: Array) -> None:
    """Reset a table in place: store ``peak``, its centre and width, and mark all pieces unused."""
    for index in range(table.size):
        table[index] = 0.0
    for piece in range(_HEADER_SIZE, table.size, _PIECE_SIZE):
        table[piece] = math.inf
    table[_CENTRE], table[_PEAK_WIDTH] = peak


@compiled
def store_piece(is_left: bool, number: int, start: float, polynomial: Array, table: Array) -> None:
    """Write the piece with the given number, counted outwards, on one side of ``table``.

    ``polynomial`` (N_TERMS,) has the coefficients in ``w - start``, lowest power first.
    """
    piece = _first_piece(table, is_left) + number * _PIECE_SIZE
    _store_start(start, polynomial[0], table, piece)
    for power in range(1, N_TERMS):
        table[piece + _COEFFICIENTS + power] = polynomial[power]


@compiled
def tabulate(right: StableHalf, left: StableHalf, tolerance: float, table: Array) -> None:
    """Overwrite ``table`` with the log density of the stable distribution with these two halves.

    The table's length comes from ``table_size``. ``tolerance`` bounds each piece's estimated error.
    """
    # For small alpha all the fine detail is at the split, which moves far away as alpha nears 1.
    spike = (-right.side.shift, 0.1 * peak_width(right.side.alpha))
    start_table(spike if right.side.alpha < SPIKED_ALPHA else BLUNT_PEAK, table)
    for is_left in (False, True):
        _tabulate_side(right, left, tolerance, table, is_left)


@allocating
def _tabulate_side(
    right: StableHalf, left: StableHalf, tolerance: float, table: Array, is_left: bool
) -> None:
    """Write the pieces on one side of a table's centre, working outwards with adaptive lengths.

    The log density is interpolated on a trial interval of w. If the estimated error exceeds
    ``tolerance``, the interval is shortened and tried again. The last piece is the power-law tail.
    """
    piece = _first_piece(table, is_left)
    last_piece = piece + _block_size(table) - (_SCAN + 1) * _PIECE_SIZE
    sign = -1.0 if is_left else 1.0
    start = math.log(table[_PEAK_WIDTH])
    end = math.log(right.side.reach)
    max_line_length = 0.6 / right.side.alpha
    values = np.empty(N_TERMS)  # the log density at the trial interval's nodes
    values[0] = max(log_density(right, left, table[_CENTRE]), LOG_DENSITY_FLOOR)
    length = 0.7
    while start < end and piece < last_piece:
        length = min(length, end - start + _MIN_LENGTH)
        highest = values[0]
        for k in range(1, N_TERMS):
            z = table[_CENTRE] + sign * (math.exp(start + length * NODES[k]) - table[_PEAK_WIDTH])
            values[k] = max(log_density(right, left, z), LOG_DENSITY_FLOOR)
            highest = max(highest, values[k])
        is_negligible = highest < NEGLIGIBLE_LOG_DENSITY
        error_ratio = _estimate_error(values) / tolerance
        next_length = length * _length_factor(error_ratio)
        if error_ratio <= 1.0 or length <= _MIN_LENGTH:
            _store_polynomial(values, length, table, piece)
        elif is_negligible and length <= max_line_length:  # a straight line is good enough
            table[piece + _COEFFICIENTS + 1] = (values[N_TERMS - 1] - values[0]) / length
            next_length = max_line_length
        else:
            length = max(next_length, max_line_length if is_negligible else _MIN_LENGTH)
            continue
        _store_start(start, values[0], table, piece)
        values[0] = values[N_TERMS - 1]
        piece += _PIECE_SIZE
        start += length
        length = max(next_length, _MIN_LENGTH)
    _store_start(start, values[0], table, piece)
    table[piece + _COEFFICIENTS + 1] = -1.0 - right.side.alpha


@hot
def _estimate_error(values: Array) -> float:
    """Estimate the error of the polynomial through ``values`` (N_TERMS,), given at ``NODES``.

    The estimate is a weighted sum of the sizes of the last three Chebyshev coefficients, since one
    or two of them may vanish by accident.
    """
    error = 0.0
    for degree in range(N_TERMS - 3, N_TERMS):
        coefficient = 0.0
        for k in range(N_TERMS):
            coefficient += TO_CHEBYSHEV[degree, k] * values[k]
        error = 0.2 * error + abs(coefficient)
    return error


@inlined
def _length_factor(error_ratio: float) -> float:
    """Return the factor on a piece's length that should bring error / tolerance just under 1."""
    return min(max(0.8 * math.exp(-math.log(error_ratio) / (N_TERMS - 2)), 0.3), 2.5)


@inlined
def _store_start(start: float, value: float, table: Array, piece: int) -> None:
    """Write the w at which a table's piece starts, and the log density ``value`` at that start."""
    table[piece] = math.exp(start)
    table[piece + _START_W] = start
    table[piece + _COEFFICIENTS] = value


@hot
def _store_polynomial(values: Array, length: float, table: Array, piece: int) -> None:
    """Write a piece's coefficients, except the constant, so that it interpolates ``values``.

    ``values`` (N_TERMS,) is the log density at the ``NODES`` of a piece of this ``length`` in w.
    """
    scale = 1.0
    for power in range(1, N_TERMS):
        scale /= length
        total = 0.0
        for k in range(1, N_TERMS):
            total += TO_POWERS[power, k] * (values[k] - values[0])
        table[piece + _COEFFICIENTS + power] = total * scale
