"""The directions in which a Student block's posterior is about a unit normal.

Take the mean to mean + A^-1 u, and the root A to (I + E) A with E lower triangular. Whatever the
block's correlations, each row then has about a unit of information in every entry of u and of E,
and two on E's diagonal, with none between them. Only the volume has less, as the tails grow heavy.
These moves form a group, whose invariant measure is the plain one on ``theta``.

Rows on a column's *heap*, its commonest value, only say that they lie in its cell. So a component
that has few others takes longer steps in that column, as far as later columns, which regress on it,
allow. That is why the most heaped columns come last.

The last coordinate has far more information where the tails are heavy. It moves at a steady pace in
a *position* whose derivative is about the root of that information.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import MOVE_COUNTS, Blocks, Preconditioner
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    freedom_of,
    new_squares,
    read_root,
    slope_place,
    write_root,
)
from skbayesmix._model.families.student.prior import FREEDOM_PRIOR, MEAN_FREEDOM, VOLUME_PRIOR
from skbayesmix._numerics.jit import allocating, callback, compiled
from skbayesmix._numerics.linear import add_scaled, assign, flat, total
from skbayesmix._numerics.special import softplus
from skbayesmix._numerics.squares import (
    diagonal_of,
    first_of,
    multiply,
    row_of,
    solve,
    solve_vector,
    solve_vector_transposed,
)
from skbayesmix._typing import Array, Vector

# The sds of each column: of its entry of u, of its row of E, and of its mean within a cell.
_OF_MEAN, _OF_ROOT, _IN_INTERVAL = range(3)
_ON_DIAGONAL = math.sqrt(0.5)
_PRIOR_ROWS = 0.5  # the worth of a unit of precision in the prior of the mean
# A row off the heap lies about three scales out, so it tells as much as this many. The rows of
# later columns count by this share, a usual squared partial correlation.
_WALL_ROWS, _COUPLING = 9.0, 0.04
_INTERVAL_PACE = 0.25  # in sds of a uniform value in the cell
# The root of a row's information in the log degrees of freedom n is about a b / (n + b). This is a,
# and b over the root of d (d + 2).
_STEEPEST, _KNEE = 0.8, 1.05
_PRIOR_PACE = FREEDOM_PRIOR[1] ** -0.5
_NEWTON_STEPS, _CLOSE = 60, 1e-13


@compiled
def _position(coordinate: float, n_rows: float, size: int) -> tuple[float, float, float]:
    """Return the position of the last coordinate, and its first two derivatives."""
    height = _STEEPEST * math.sqrt(n_rows)
    knee = coordinate - math.log1p(_KNEE * math.sqrt(size * (size + 2.0)))
    first, second = 1.0 / (1.0 + math.exp(-coordinate)), 1.0 / (1.0 + math.exp(-knee))
    return (
        _PRIOR_PACE * coordinate + height * (softplus(coordinate) - softplus(knee)),
        _PRIOR_PACE + height * (first - second),
        height * (first * (1.0 - first) - second * (1.0 - second)),
    )


@compiled
def _advance(coordinate: float, step: float, n_rows: float, size: int) -> tuple[float, float]:
    """Return the coordinate whose position is a step further on, and the log Jacobian."""
    position, first_pace, _ = _position(coordinate, n_rows, size)
    goal, pace, farthest = position + step, first_pace, coordinate + step / _PRIOR_PACE
    low, high = min(coordinate, farthest), max(coordinate, farthest)
    for _ in range(_NEWTON_STEPS):
        if not abs(goal - position) > _CLOSE * (1.0 + abs(goal)):
            return coordinate, math.log(first_pace / pace)
        low, high = (coordinate, high) if position < goal else (low, coordinate)
        coordinate += (goal - position) / pace
        coordinate = coordinate if low <= coordinate <= high else 0.5 * (low + high)
        position, pace, _ = _position(coordinate, n_rows, size)
    return coordinate, -np.inf  # which refuses the path


@allocating
def _units(data: StudentData, tallies: Array) -> tuple[Array, float, float]:
    """Return each column's sds, and the most and the mean of the rows that inform one."""
    units, n_rows = np.empty((3, data.size)), max(tallies[0], 0.0)
    most = mean = 0.0
    for i in range(data.size - 1, -1, -1):
        off_heap = max(tallies[1 + i], 0.0) if data.are_rounded[i] else n_rows
        own = min(max(_WALL_ROWS * (off_heap + 1.0), _COUPLING * most * (data.height > 1)), n_rows)
        units[_OF_MEAN, i], units[_OF_ROOT, i] = (
            (own + _PRIOR_ROWS * (1.0 + data.size / MEAN_FREEDOM)) ** -0.5,
            (own + data.strength) ** -0.5,
        )
        units[_IN_INTERVAL, i] = (
            _INTERVAL_PACE * data.blurs[i] * (off_heap < 1.0 <= n_rows) * data.are_rounded[i]
        )
        most, mean = max(most, own), mean + own / data.size
    return units, most, mean


@compiled
def _volume_unit(size: int, n_rows: float, coordinate: float) -> float:
    freedom = freedom_of(coordinate)[0]
    return (
        2.0 * n_rows * freedom / (freedom + size + 2.0) + 1.0 / (VOLUME_PRIOR[1] * size)
    ) ** -0.5


@callback
@allocating
def _whiten(data: StudentData, blocks: Blocks, k: int, j: int, with_jacobian: bool) -> float:
    squares, size, gradient = new_squares(data, 3), data.size, blocks.gradient[k, j]
    root, by_root, by_step = squares[0], squares[1], squares[2]
    (units, most, mean), coordinate = (
        _units(data, blocks.information[k, j, MOVE_COUNTS]),
        blocks.theta[k, j, -1],
    )
    of_volume, (_, pace, bend) = (
        _volume_unit(size, mean, coordinate),
        _position(coordinate, most, size),
    )
    write_root(data, blocks, k, 0.0, root)
    for i in range(size):
        units[_IN_INTERVAL, i] *= gradient[i]
        for c in range(first_of(root, i), i):
            by_root[c, i] = gradient[slope_place(size, i, c)] / root[i, i]
    solve_vector_transposed(root, gradient[:size])
    multiply(root, by_root, by_step, False)
    volume = widths = common = 0.0
    for i in range(size):
        unit, n_earlier = units[_OF_ROOT, i], i - first_of(root, i)
        gradient[i] = units[_OF_MEAN, i] * gradient[i] + units[_IN_INTERVAL, i]
        for c in range(first_of(root, i), i):
            gradient[slope_place(size, i, c)] = unit * by_step[c, i]
        common += (of_volume - _ON_DIAGONAL * unit) * gradient[size + i] / size
        gradient[size + i] *= _ON_DIAGONAL * unit
        volume += (len(root) - 2.0 - 2.0 * n_earlier) * math.log(diagonal_of(root, i))
        volume += (n_earlier + 1) * math.log(unit) + math.log(_ON_DIAGONAL * units[_OF_MEAN, i])
        widths += 1.0 / (_ON_DIAGONAL * unit * size)
    for i in range(size):
        gradient[size + i] += common
    gradient[-1] = (gradient[-1] - with_jacobian * bend / pace) / pace
    return volume + math.log(widths * of_volume / pace)


@compiled
def _move_mean(root: Array, step: Array, units: Array, workspace: Array, theta: Array) -> None:
    """Take half of the mean's step."""
    for i in range(workspace.size):
        workspace[i] = units[_OF_MEAN, i] * step[i]
    solve_vector(root, workspace)
    for i in range(workspace.size):
        theta[i] += 0.5 * (workspace[i] + units[_IN_INTERVAL, i] * step[i])


@compiled
def _scale_rows(root: Array, step: Array, units: Array, of_volume: float) -> None:
    """Take half of the step in the log scales."""
    mean = total(step) / step.size
    for i in range(step.size):
        change = (step[i] - mean) * _ON_DIAGONAL * units[_OF_ROOT, i] + mean * of_volume
        factor, row = math.exp(-0.5 * change), root[row_of(root, i)]
        for j in range(first_of(root, i), i + 1):
            row[j] *= factor


@callback
@allocating
def _move(data: StudentData, blocks: Blocks, k: int, j: int, step: Vector) -> float:
    """Take each part in two halves around the next, so that the opposite step undoes the whole."""
    squares, size, theta = new_squares(data, 3), data.size, blocks.theta[k, j]
    root, shear, solved, workspace = squares[0], squares[1], squares[2], np.empty(size)
    units, most, mean = _units(data, blocks.information[k, j, MOVE_COUNTS])
    middle, first = _advance(theta[-1], 0.5 * step[-1], most, size)
    theta[-1], second = _advance(middle, 0.5 * step[-1], most, size)
    of_volume = _volume_unit(size, mean, middle)
    write_root(data, blocks, k, 0.0, root)
    _move_mean(root, step, units, workspace, theta)
    _scale_rows(root, step[size : 2 * size], units, of_volume)
    # Cayley's map (I - E / 2)^-1 (I + E / 2), which is 2 (I - E / 2)^-1 - I.
    for i in range(size):
        shear[row_of(shear, i), i] = 0.5
        for c in range(first_of(shear, i), i):
            shear[i, c] = -0.25 * units[_OF_ROOT, i] * step[slope_place(size, i, c)]
    assign(flat(solved), flat(root))
    solve(shear, solved, False)
    add_scaled(flat(solved), -1.0, flat(root))
    _scale_rows(solved, step[size : 2 * size], units, of_volume)
    _move_mean(solved, step, units, workspace, theta)
    read_root(data, blocks, k, solved)
    return first + second


def preconditioner_of(data: StudentData) -> Preconditioner:
    """Return the frame."""
    return Preconditioner(data=data, is_present=True, whiten=_whiten, move=_move)
