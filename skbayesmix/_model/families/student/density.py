"""The log density of Student rows, eight at a time.

A row's offset r is completed by the conditional mean of its missing values. Then q = r' P r is the
squared distance of the d observed ones, whose own law is Student's with the same degrees of freedom
n. With the *total* T = n + q, its log density is

    c(n, d) + (log det P - log det P_MM) / 2 - (n + d) / 2 * log(T / n).

Each rounded column adds its correction from ``cells``, unless it is ``wide``.
"""

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.families.student import intervals
from skbayesmix._model.families.student.coordinates import StudentData
from skbayesmix._model.families.student.wide_intervals import score_wide
from skbayesmix._model.families.student.workspace import (
    BLURRED,
    BY_OWN,
    OFFSETS,
    PUSHES,
    SHARES,
    UNITS,
    VALUE,
    WHITE,
    WIDE_Z,
    Law,
    Pattern,
    Workspace,
    begin_pattern,
    new_workspace,
    prepare,
)
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import allocating, callback, hot, inlined
from skbayesmix._numerics.simd import WIDTH, SimdVector, increase, larger, load, splat, store, where
from skbayesmix._numerics.simd_products import apply, apply_transposed
from skbayesmix._typing import Array, Matrix

_LEAST_REST = 1e-12  # as a share of the total, of which it is a difference

# The log density less its peak, and its derivatives by T and by the power n + d.
Scores = tuple[SimdVector, SimdVector, SimdVector]


@inlined
def complete(swept: Array, gaps: Array, lanes: Array, spare: Array) -> None:
    """Replace the lanes of the missing columns by their regression on the others."""
    for t in range(gaps.size):
        store(lanes, gaps[t] * WIDTH, splat(0.0))
    for t in range(min(gaps.size, len(swept))):
        sums = splat(0.0)
        for j in range(len(lanes)):
            sums -= swept[t, j] * load(lanes, j * WIDTH)
        store(spare, t * WIDTH, sums)
    for t in range(min(gaps.size, len(swept))):
        store(lanes, gaps[t] * WIDTH, load(spare, t * WIDTH))


@hot
def _correct(
    data: StudentData, workspace: Workspace, total: SimdVector, m: float, weights: SimdVector
) -> Scores:
    """Return the narrow cells' corrections. Write ``PUSHES`` and add to ``BY_OWN``, weighted."""
    pushes, by_own, figures = workspace.lanes[PUSHES], workspace.lanes[BY_OWN], workspace.figures
    apply_transposed(workspace.squares[BLURRED], workspace.lanes[WHITE], pushes)
    factors, limit = intervals.factors(total, m), data.series_limit
    value = by_total = by_m = splat(0.0)
    for j in range(len(pushes)):
        share, unit, at = figures[SHARES, j], figures[UNITS, j], j * WIDTH
        if not share > 0.0:
            store(pushes, at, splat(0.0))
            continue
        z = load(pushes, at) * unit
        if share < limit:
            own = intervals.series(z, factors, share, m)
        else:
            own = intervals.quadrature(z, larger(total - z * z, _LEAST_REST * total), share, m)
            own = (own[0], own[1] - 2.0 * z * own[3], own[2], own[3], own[4])
        value, by_total, by_m = value + own[0], by_total + own[3], by_m + own[4]
        store(pushes, at, weights * own[1] * unit)
        increase(by_own, at, weights * (own[2] - 0.5 * z * own[1]) * (unit * unit))
    return value, by_total, by_m


@inlined
def score_simd(
    data: StudentData, workspace: Workspace, law: Law, pattern: Pattern, weights: SimdVector
) -> Scores:
    """Score the offsets at hand. The slopes lack what ``sum_wide`` returns."""
    offsets, white, errors = (
        workspace.lanes[OFFSETS],
        workspace.lanes[WHITE],
        workspace.lanes[WIDE_Z],
    )
    gaps, power = workspace.gaps[: pattern.n_gaps], law.freedom + (len(offsets) - pattern.n_gaps)
    wide = gaps[gaps.size - pattern.n_wide :]
    for a in range(wide.size):
        store(errors, a * WIDTH, load(offsets, wide[a] * WIDTH))
    complete(workspace.swept, gaps, offsets, white)
    total = law.freedom + apply(workspace.squares[BLURRED], offsets, white)
    by_power = -0.5 * log(total * (1.0 / law.freedom))
    value, by_total = power * by_power, -0.5 * power / total
    if data.has_intervals:
        own = _correct(data, workspace, total, power - 1.0, weights)
        value, by_total, by_power = value + own[0], by_total + own[1], by_power + own[2]
    if wide.size:
        for a in range(wide.size):
            increase(errors, a * WIDTH, -load(offsets, wide[a] * WIDTH))
        of_wide, by_m = score_wide(workspace, wide.size, total, power, law.freedom)
        value, by_power = value + of_wide, by_power + by_m
    return value, by_total, by_power


@hot
def _add_pattern(
    data: StudentData, workspace: Workspace, pattern: int, law: Law, result: Array
) -> None:
    shared, stop = begin_pattern(data, workspace, pattern, law), data.starts[pattern + 1]
    offsets, stride, values = (
        workspace.lanes[OFFSETS],
        data.values.shape[1],
        workspace.totals[VALUE],
    )
    for first in range(data.starts[pattern], stop, WIDTH):
        for j in range(data.size):
            store(offsets, j * WIDTH, load(data.values, j * stride + first) - workspace.means[j])
        value = shared.peak + score_simd(data, workspace, law, shared, splat(0.0))[0]
        density_caps = load(data.density_caps, first)
        store(values, 0, where(density_caps < value, density_caps, value))
        for i in range(min(WIDTH, stop - first)):
            result[np.uint64(data.rows[first + i])] += values[i]


@callback
@allocating
def add_log_densities(data: StudentData, blocks: Blocks, result: Matrix) -> None:
    """See ``CompiledFamily``."""
    workspace = new_workspace(data, False)
    for k in range(blocks.n_components):
        law = prepare(data, blocks, k, workspace)
        for pattern in range(data.starts.size - 1):
            _add_pattern(data, workspace, pattern, law, result[k])
