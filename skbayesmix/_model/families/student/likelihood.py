"""The log-likelihood of weighted Student rows, and its derivatives."""

import numpy as np

from skbayesmix._model.families.interface import DIAGONAL, MOVE_COUNTS, Blocks
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    freedom_of,
    slope_place,
    write_gradient,
)
from skbayesmix._model.families.student.density import complete, score_simd
from skbayesmix._model.families.student.wide_intervals import end_wide, sum_wide
from skbayesmix._model.families.student.workspace import (
    BLUR,
    BLURRED,
    BY_FREEDOM,
    BY_OWN,
    BY_PRECISION,
    DENSITY_CAPS,
    FIRST,
    OFF_HEAP,
    OFFSETS,
    PRECISION,
    PULLS,
    PUSHES,
    ROOT,
    SECOND,
    SIZE,
    VALUE,
    WEIGHTS,
    WHITE,
    Law,
    Pattern,
    Workspace,
    begin_pattern,
    new_workspace,
    prepare,
)
from skbayesmix._numerics.jit import allocating, callback, compiled, hot, inlined
from skbayesmix._numerics.linear import add_scaled, fill, flat
from skbayesmix._numerics.simd import WIDTH, increase, load, pick, splat, store, sum_of, where
from skbayesmix._numerics.simd_products import add_outer
from skbayesmix._numerics.special import trigamma
from skbayesmix._numerics.squares import (
    add_to_diagonal,
    diagonal_of,
    first_of,
    multiply,
    row_of,
    solve,
    transpose,
)
from skbayesmix._typing import Array, Matrix

# A block's sums are parts as long as its ``theta``: the gradient, the diagonal of the information,
# and the tallies. The log-likelihood comes last.
_GRADIENT, _INFORMATION, _TALLIED, N_PARTS = range(4)
_NEGLIGIBLE_WEIGHT = 1e-12


@inlined
def _pick(
    rows: Array, allocation: Array, first: int, stop: int, picks: Array, weights: Array
) -> tuple[int, int]:
    """Write up to eight of the next rows that have weight. Return the stop and the count."""
    at, count = np.uint64(first), np.uint64(0)
    while at < np.uint64(stop) and count < np.uint64(WIDTH):
        picks[count], weights[count] = at, allocation[np.uint64(rows[at])]
        count += np.uint64(abs(weights[count]) > _NEGLIGIBLE_WEIGHT)
        at += np.uint64(1)
    return int(np.int64(at)), int(np.int64(count))


@inlined
def _gather(data: StudentData, workspace: Workspace, count: int) -> None:
    """Load the offsets of the rows picked, and give the other lanes no weight."""
    picks, offsets = workspace.picks, workspace.lanes[OFFSETS]
    for i in range(count, WIDTH):
        picks[i], workspace.totals[WEIGHTS, i] = picks[0], 0.0
    weights = load(workspace.totals[WEIGHTS], 0)
    are_adjacent = count == WIDTH and picks[WIDTH - 1] - picks[0] == WIDTH - 1
    for j in range(len(offsets)):
        own = load(data.values[j], picks[0]) if are_adjacent else pick(data.values[j], picks)
        store(offsets, j * WIDTH, own - workspace.means[j])
        if data.has_intervals:
            is_off = abs(own - data.heaps[j]) > data.blurs[j]
            increase(workspace.lanes[OFF_HEAP], j * WIDTH, where(is_off, weights, 0.0))
    store(workspace.totals[DENSITY_CAPS], 0, pick(data.density_caps, picks))


@hot
def _sum_simd(data: StudentData, workspace: Workspace, law: Law, shared: Pattern) -> float:
    """Add the rows at hand to the sums, and return the weight of those under their ceilings."""
    totals, lanes, scatter, size = workspace.totals, workspace.lanes, workspace.scatter, data.size
    weights, density_caps = load(totals[WEIGHTS], 0), load(totals[DENSITY_CAPS], 0)
    value, by_distance, by_power = score_simd(data, workspace, law, shared, weights)
    is_capped = density_caps < shared.peak + value
    increase(totals[VALUE], 0, weights * where(is_capped, density_caps, shared.peak + value))
    increase(totals[SIZE], 0, weights)
    weights = where(is_capped, 0.0, weights)
    offsets, pushes, gaps = lanes[OFFSETS], lanes[PUSHES], workspace.gaps[: shared.n_gaps]
    if data.has_intervals:
        complete(workspace.swept, gaps, pushes, lanes[WHITE])
    if shared.n_wide:
        further = sum_wide(
            workspace, gaps, shared.n_wide, law.freedom + (size - gaps.size), weights
        )
        by_distance, by_power = by_distance + further[0], by_power + further[1]
    increase(totals[BY_FREEDOM], 0, weights * ((by_distance + 0.5) + (by_power + shared.digamma)))
    by_distance = weights * by_distance
    left = lanes[WHITE]
    for at in range(0, size * WIDTH, WIDTH):
        store(left, at, by_distance * load(offsets, at) + 0.5 * load(pushes, at))
        increase(lanes[PULLS], at, 2.0 * load(left, at))
    add_outer(left, offsets, scatter)
    if data.has_intervals:
        for at in range(0, size * WIDTH, WIDTH):
            store(left, at, 0.5 * load(offsets, at))
        add_outer(left, pushes, scatter)
    return sum_of(weights)


@hot
def _end_pattern(data: StudentData, workspace: Workspace, gaps: Array, weight: float) -> None:
    """Add the derivatives by P of the terms that a pattern's rows share."""
    sums, swept, by_own = workspace.squares[BY_PRECISION], workspace.swept, workspace.lanes[BY_OWN]
    for t in range(gaps.size):
        i = gaps[t]
        if len(sums) == 1:
            sums[0, i] -= 0.5 * weight / workspace.squares[PRECISION, 0, i]
        for s in range(gaps.size * (len(sums) > 1)):
            sums[i, gaps[s]] -= 0.5 * weight * swept[t, gaps[s]]
    for j in range(data.size * data.has_intervals):
        factor = sum_of(load(by_own, j * WIDTH))
        store(by_own, j * WIDTH, splat(0.0))
        sums[row_of(sums, j), j] += factor
        for t in range(gaps.size * (len(sums) > 1)):
            sums[gaps[t], j] -= factor * swept[t, j]
            sums[j, gaps[t]] -= factor * swept[t, j]
            for s in range(gaps.size):
                sums[gaps[t], gaps[s]] += factor * swept[t, j] * swept[s, j]


@hot
def _sum_pattern(
    data: StudentData, workspace: Workspace, pattern: int, law: Law, allocation: Array
) -> float:
    """Add a pattern's rows to the sums, and return the weight of those under their ceilings."""
    stop, weights = data.starts[pattern + 1], workspace.totals[WEIGHTS]
    first, count = _pick(
        data.rows, allocation, data.starts[pattern], stop, workspace.picks, weights
    )
    if not count:
        return 0.0
    shared, weight = begin_pattern(data, workspace, pattern, law), 0.0
    while count:
        _gather(data, workspace, count)
        weight += _sum_simd(data, workspace, law, shared)
        first, count = _pick(data.rows, allocation, first, stop, workspace.picks, weights)
    _end_pattern(data, workspace, workspace.gaps[: shared.n_gaps], weight)
    end_wide(workspace, workspace.gaps[: shared.n_gaps], shared.n_wide)
    return weight


@compiled
def _write_gradient(
    data: StudentData, workspace: Workspace, coordinate: float, weight: float, gradient: Array
) -> None:
    squares, size, (freedom, slope) = workspace.squares, data.size, freedom_of(coordinate)
    sums, first, second = squares[BY_PRECISION], squares[FIRST], squares[SECOND]
    fill(gradient, 0.0)
    for i in range(size):
        pull, own = sum_of(load(workspace.lanes[PULLS], i * WIDTH)), row_of(sums, i)
        for j in range(first_of(sums, i), size if len(sums) > 1 else i + 1):
            gradient[j] -= squares[PRECISION, own, j] * pull
        for j in range(first_of(sums, i), i + 1):
            entry = sum_of(load(workspace.scatter[own], j * WIDTH))
            sums[own, j] += entry
            sums[row_of(sums, j), i] += entry * (j < i)
    multiply(squares[BLURRED], sums, first, False)
    transpose(first, second)
    multiply(squares[BLURRED], second, first, False)
    add_scaled(flat(first), 1.0, flat(first))
    add_to_diagonal(first, size, weight)
    solve(squares[BLUR], first, True)
    transpose(first, second)
    solve(squares[BLUR], second, True)
    write_gradient(size, squares[ROOT], second, first, gradient)
    by_freedom = sum_of(load(workspace.totals[BY_FREEDOM], 0))
    for i in range(size):
        by_freedom += gradient[size + i] / (freedom * (freedom + size))
    gradient[-1] = slope * by_freedom


@compiled
def _write_information(
    data: StudentData, workspace: Workspace, coordinate: float, weight: float, information: Array
) -> None:
    squares, size, (n, slope) = workspace.squares, data.size, freedom_of(coordinate)
    for i in range(size):
        kept = diagonal_of(squares[BLUR], i) ** -2
        information[i] = weight * diagonal_of(squares[PRECISION], i)
        information[size + i] = 2.0 * weight * kept * kept
        for j in range(first_of(squares[ROOT], i), i):
            spread = 2.0 * abs(squares[BY_PRECISION, j, j])
            information[slope_place(size, i, j)] = spread * squares[BLURRED, i, i] ** 2
    own = 0.25 * (trigamma(0.5 * n) - trigamma(0.5 * (n + size)))
    own -= size * (0.5 * (n + size + 4.0) + 2.0 / (n + size)) / (n * (n + size) * (n + size + 2.0))
    information[-1] = weight * slope * slope * max(own, 0.0)


@callback
@allocating
def sum_rows(data: StudentData, blocks: Blocks, allocation: Matrix) -> None:
    """See ``CompiledFamily``."""
    workspace, width = new_workspace(data, True), blocks.theta.shape[2]
    for k in range(blocks.n_components):
        law, weight, sums = prepare(data, blocks, k, workspace), 0.0, blocks.sums[k, 0]
        fill(flat(workspace.squares[BY_PRECISION]), 0.0)
        fill(flat(workspace.totals), 0.0)
        fill(flat(workspace.scatter), 0.0)
        fill(flat(workspace.wide_scatter), 0.0)
        for pattern in range(data.starts.size - 1):
            weight += _sum_pattern(data, workspace, pattern, law, allocation[k])
        coordinate, tallies = blocks.theta[k, 0, -1], sums[_TALLIED * width :]
        _write_gradient(data, workspace, coordinate, weight, sums[_GRADIENT * width :][:width])
        _write_information(
            data, workspace, coordinate, weight, sums[_INFORMATION * width :][:width]
        )
        tallies[0], sums[-1] = (
            sum_of(load(workspace.totals[SIZE], 0)),
            sum_of(load(workspace.totals[VALUE], 0)),
        )
        for j in range(data.size):
            tallies[1 + j] = sum_of(load(workspace.lanes[OFF_HEAP], j * WIDTH))


@callback
def score_sums(data: StudentData, blocks: Blocks, with_information: bool) -> None:
    """See ``CompiledFamily``. The tallies are the rows, then those off each column's heap."""
    for k in range(blocks.n_components):
        sums, information, width = (
            blocks.sums[k, 0],
            blocks.information[k, 0],
            blocks.theta.shape[2],
        )
        blocks.log_likelihood[k, 0] = sums[-1]
        add_scaled(blocks.gradient[k, 0], 1.0, sums[_GRADIENT * width :])
        if with_information:
            add_scaled(information[DIAGONAL], 1.0, sums[_INFORMATION * width :])
            add_scaled(information[MOVE_COUNTS], 1.0, sums[_TALLIED * width :])
