"""The directions along which a Student block's posterior is about a standard normal.

With A'A the inverse of the scale matrix, move the mean to mean + A^-1 u, and the root A to (I + E)
A with E lower triangular. Whatever the block's correlations, each row then has about one unit of
information in every entry of u and of E, and two on E's diagonal, with none between them.
Only the volume, which is the mean log scale, has less as the tails grow heavy. These moves form a
group, whose invariant measure is Lebesgue measure on ``theta``.

Rows on a rounded column's *heap*, its commonest value, only say that they lie in its rounding
interval. So a component that has few other rows takes longer steps in that column, as far as later
columns, which regress on it, allow. That is why the most heaped columns come last.

The last coordinate, for the degrees of freedom, has far more information where the tails are heavy.
It moves at a steady speed in a *position*, a transformation whose derivative is about the square
root of that information.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import ROW_COUNTS, Blocks, Preconditioner
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    degrees_of_freedom,
    new_squares,
    read_root,
    slope_index,
    write_root,
)
from skbayesmix._model.families.student.prior import FREEDOM_PRIOR, MEAN_FREEDOM, VOLUME_PRIOR
from skbayesmix._numerics.jit import allocating, callback, compiled
from skbayesmix._numerics.linear import add_scaled, assign, flat, total
from skbayesmix._numerics.special import softplus
from skbayesmix._numerics.squares import (
    diagonal_of,
    first_column_of,
    multiply,
    row_of,
    solve,
    solve_vector,
    solve_vector_transposed,
)
from skbayesmix._typing import Array, Vector

# The rows of the array of step sizes, each a rough posterior sd for every column.
_OF_MEAN = 0  # of the column's entry of u
_OF_ROOT = 1  # of the entries in its row of E
_IN_INTERVAL = 2  # of its mean within the heap's rounding interval, if all rows lie there
# E's diagonal has twice the information of its other entries, and so this times their sd.
_ON_DIAGONAL = math.sqrt(0.5)
# How many rows a unit of precision in the prior of the mean is worth.
_PRIOR_ROWS = 0.5
# A row off the heap lies about three scales out, so it is as informative as this many rows.
_OFF_HEAP_ROWS = 9.0
# The rows that inform later columns count by this fraction, a usual squared partial correlation.
_COUPLING = 0.04
# The step of a mean within a rounding interval, in sds of a uniform value in the interval.
_INTERVAL_STEP = 0.25
# The square root of a row's information in the log degrees of freedom n is about a b / (n + b).
_MAX_ROOT_INFORMATION = 0.8  # a
_KNEE = 1.05  # b / sqrt(d (d + 2)), for d columns
# The square root of the prior's information in the last coordinate.
_PRIOR_ROOT_INFORMATION = FREEDOM_PRIOR[1] ** -0.5
# The limit on the iterations that invert a position. A move that needs more is rejected.
_MAX_NEWTON_STEPS = 60
# The relative error at which those iterations stop.
_NEWTON_TOLERANCE = 1e-13


@compiled
def _freedom_position(coordinate: float, n_rows: float, size: int) -> tuple[float, float, float]:
    """Return the position of the degrees of freedom's coordinate, and its first two derivatives.

    The position is an increasing transformation with a posterior sd of about one. Its derivative
    approximates the square root of the information in the prior, plus that in ``n_rows`` rows of
    ``size`` columns.
    """
    amplitude = _MAX_ROOT_INFORMATION * math.sqrt(n_rows)
    past_knee = coordinate - math.log1p(_KNEE * math.sqrt(size * (size + 2.0)))
    rise = 1.0 / (1.0 + math.exp(-coordinate))
    fall = 1.0 / (1.0 + math.exp(-past_knee))
    position = _PRIOR_ROOT_INFORMATION * coordinate
    position += amplitude * (softplus(coordinate) - softplus(past_knee))
    derivative = _PRIOR_ROOT_INFORMATION + amplitude * (rise - fall)
    second_derivative = amplitude * (rise * (1.0 - rise) - fall * (1.0 - fall))
    return position, derivative, second_derivative


@compiled
def _advance_freedom(
    coordinate: float, step: float, n_rows: float, size: int
) -> tuple[float, float]:
    """Return the degrees of freedom's coordinate after a step in position, and the log Jacobian.

    The position is ``_freedom_position`` for ``n_rows`` rows of ``size`` columns. It is inverted by
    Newton's method, with bisection whenever a step leaves the bracket. If that does not converge,
    the log Jacobian is -inf, which rejects the proposal.
    """
    position, first_derivative, _ = _freedom_position(coordinate, n_rows, size)
    goal = position + step
    derivative = first_derivative
    farthest = coordinate + step / _PRIOR_ROOT_INFORMATION  # the derivative is never smaller
    low = min(coordinate, farthest)
    high = max(coordinate, farthest)
    for _ in range(_MAX_NEWTON_STEPS):
        if not abs(goal - position) > _NEWTON_TOLERANCE * (1.0 + abs(goal)):
            return coordinate, math.log(first_derivative / derivative)
        if position < goal:
            low = coordinate
        else:
            high = coordinate
        coordinate += (goal - position) / derivative
        if not low <= coordinate <= high:
            coordinate = 0.5 * (low + high)
        position, derivative, _ = _freedom_position(coordinate, n_rows, size)
    return coordinate, -np.inf


@allocating
def _step_sizes(data: StudentData, counts: Array) -> tuple[Array, float, float]:
    """Return each column's step sizes, and the largest and the mean effective number of rows.

    ``counts`` holds a component's weight of rows, and then its weight off each column's heap, the
    commonest value. Rows on the heap of a rounded column say little, so that column has fewer
    effective rows. The step sizes (3, n_features) are rough posterior sds, with the rows
    ``_OF_MEAN``, ``_OF_ROOT`` and ``_IN_INTERVAL``.
    """
    d = data.n_features
    sds = np.empty((3, d))
    n_rows = max(counts[0], 0.0)
    max_rows = 0.0
    mean_rows = 0.0
    for i in range(d - 1, -1, -1):
        off_heap = max(counts[1 + i], 0.0) if data.are_rounded[i] else n_rows
        # With a full matrix, later columns regress on this one, and so inform it too.
        from_later_columns = _COUPLING * max_rows if data.height > 1 else 0.0
        effective_rows = min(max(_OFF_HEAP_ROWS * (off_heap + 1.0), from_later_columns), n_rows)
        sds[_OF_MEAN, i] = (effective_rows + _PRIOR_ROWS * (1.0 + d / MEAN_FREEDOM)) ** -0.5
        sds[_OF_ROOT, i] = (effective_rows + data.strength) ** -0.5
        if data.are_rounded[i] and off_heap < 1.0 <= n_rows:  # all rows lie on the heap
            sds[_IN_INTERVAL, i] = _INTERVAL_STEP * data.blurs[i]
        else:
            sds[_IN_INTERVAL, i] = 0.0
        max_rows = max(max_rows, effective_rows)
        mean_rows += effective_rows / d
    return sds, max_rows, mean_rows


@compiled
def _volume_step_size(n_features: int, n_rows: float, coordinate: float) -> float:
    """Return the step size in the direction that changes all log scales alike.

    It is one over the square root of the information per column, from ``n_rows`` rows and the
    prior. Heavy tails lower the information, and ``coordinate`` is that of the degrees of freedom.
    """
    freedom = degrees_of_freedom(coordinate)[0]
    from_rows = 2.0 * n_rows * freedom / (freedom + n_features + 2.0)
    from_prior = 1.0 / (VOLUME_PRIOR[1] * n_features)
    return (from_rows + from_prior) ** -0.5


@callback
@allocating
def _whiten(data: StudentData, blocks: Blocks, k: int, j: int, with_jacobian: bool) -> float:
    """Overwrite ``blocks.gradient[k, j]`` with the derivatives by the step that ``_move`` takes.

    If ``with_jacobian``, they include the derivative of the move's log Jacobian, which only the
    degrees of freedom have. Return the log volume in ``theta`` that unit steps span.
    """
    d = data.n_features
    gradient = blocks.gradient[k, j]
    coordinate = blocks.theta[k, j, -1]
    sds, max_rows, mean_rows = _step_sizes(data, blocks.information[k, j, ROW_COUNTS])
    volume_sd = _volume_step_size(d, mean_rows, coordinate)
    _, derivative, second_derivative = _freedom_position(coordinate, max_rows, d)

    # Find the derivatives by u and by E, for the moves mean + A^-1 u and (I + E) A.
    squares = new_squares(data, 3)
    root = squares[0]
    by_root = squares[1]  # transposed
    by_change = squares[2]  # by E, transposed
    write_root(data, blocks, k, 0.0, root)
    in_interval = sds[_IN_INTERVAL]  # becomes the derivative through the steps within intervals
    for i in range(d):
        in_interval[i] *= gradient[i]
        for c in range(first_column_of(root, i), i):
            by_root[c, i] = gradient[slope_index(d, i, c)] / root[i, i]
    solve_vector_transposed(root, gradient[:d])
    multiply(root, by_root, by_change, False)

    # Multiply by the step sizes. The mean of the log scales' steps has a step size of its own.
    log_volume = 0.0
    mean_inverse_sd = 0.0  # of the log scales
    through_volume = 0.0
    for i in range(d):
        root_sd = sds[_OF_ROOT, i]
        n_slopes = i - first_column_of(root, i)
        gradient[i] = sds[_OF_MEAN, i] * gradient[i] + in_interval[i]
        for c in range(first_column_of(root, i), i):
            gradient[slope_index(d, i, c)] = root_sd * by_change[c, i]
        through_volume += (volume_sd - _ON_DIAGONAL * root_sd) * gradient[d + i] / d
        gradient[d + i] *= _ON_DIAGONAL * root_sd
        log_volume += (len(root) - 2.0 - 2.0 * n_slopes) * math.log(diagonal_of(root, i))
        log_mean_sd = math.log(_ON_DIAGONAL * sds[_OF_MEAN, i])  # with the diagonal's factor
        log_volume += (n_slopes + 1) * math.log(root_sd) + log_mean_sd
        mean_inverse_sd += 1.0 / (_ON_DIAGONAL * root_sd * d)
    for i in range(d):
        gradient[d + i] += through_volume

    if with_jacobian:
        gradient[-1] -= second_derivative / derivative
    gradient[-1] /= derivative
    return log_volume + math.log(mean_inverse_sd * volume_sd / derivative)


@compiled
def _move_mean(root: Array, step: Array, sds: Array, workspace: Array, theta: Array) -> None:
    """Move the means at the start of ``theta``, in place, by half of their part of ``step``.

    The whole move is A^-1 u for the triangular ``root`` A, where u is the step times the step sizes
    ``sds[_OF_MEAN]``, plus any step within a rounding interval. ``workspace`` (n_features,) is
    overwritten.
    """
    for i in range(workspace.size):
        workspace[i] = sds[_OF_MEAN, i] * step[i]
    solve_vector(root, workspace)
    for i in range(workspace.size):
        theta[i] += 0.5 * (workspace[i] + sds[_IN_INTERVAL, i] * step[i])


@compiled
def _scale_rows(root: Array, step: Array, sds: Array, volume_sd: float) -> None:
    """Rescale the rows of ``root`` in place, by half of a ``step`` (n_features,) in the log scales.

    The mean of the step changes all log scales alike, with the step size ``volume_sd``. The
    deviations from that mean have each column's own step size, from ``sds[_OF_ROOT]``.
    """
    mean = total(step) / step.size
    for i in range(step.size):
        change = (step[i] - mean) * _ON_DIAGONAL * sds[_OF_ROOT, i] + mean * volume_sd
        factor = math.exp(-0.5 * change)
        row = root[row_of(root, i)]
        for j in range(first_column_of(root, i), i + 1):
            row[j] *= factor


@callback
@allocating
def _move(data: StudentData, blocks: Blocks, k: int, j: int, step: Vector) -> float:
    """Move ``blocks.theta[k, j]`` in place by a whitened ``step``, and return the log Jacobian.

    ``step`` is laid out like ``theta``. The means and the log scales each move in two halves around
    the move of the slopes, and the volume's step size is taken halfway through the move of the
    degrees of freedom. This symmetry makes the opposite step undo the whole move.
    """
    d = data.n_features
    theta = blocks.theta[k, j]
    squares = new_squares(data, 3)
    root = squares[0]
    shear = squares[1]
    new_root = squares[2]
    workspace = np.empty(d)
    sds, max_rows, mean_rows = _step_sizes(data, blocks.information[k, j, ROW_COUNTS])

    halfway, first_log_jacobian = _advance_freedom(theta[-1], 0.5 * step[-1], max_rows, d)
    theta[-1], second_log_jacobian = _advance_freedom(halfway, 0.5 * step[-1], max_rows, d)
    volume_sd = _volume_step_size(d, mean_rows, halfway)

    write_root(data, blocks, k, 0.0, root)
    _move_mean(root, step, sds, workspace, theta)
    _scale_rows(root, step[d : 2 * d], sds, volume_sd)
    # The slopes move by Cayley's map (I - E / 2)^-1 (I + E / 2), whose inverse is the map of -E.
    # It equals shear^-1 - I, where shear = (I - E / 2) / 2.
    for i in range(d):
        shear[row_of(shear, i), i] = 0.5
        for c in range(first_column_of(shear, i), i):
            shear[i, c] = -0.25 * sds[_OF_ROOT, i] * step[slope_index(d, i, c)]
    assign(flat(new_root), flat(root))
    solve(shear, new_root, False)
    add_scaled(flat(new_root), -1.0, flat(root))
    _scale_rows(new_root, step[d : 2 * d], sds, volume_sd)
    _move_mean(new_root, step, sds, workspace, theta)
    read_root(data, blocks, k, new_root)
    return first_log_jacobian + second_log_jacobian


def make_preconditioner(data: StudentData) -> Preconditioner:
    """Return the preconditioner with which the sampler moves a Student block."""
    return Preconditioner(data=data, is_present=True, whiten=_whiten, move=_move)
