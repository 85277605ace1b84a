"""The probability of a row's *wide* cells: those whose blur is much of their conditional variance.

Corrections that each assume the others' blur would not sum to one over the grid, and a fit would
seek out their excess. So wide columns are left out of the blurred density, as if missing, and
then scored one after another: each by the exact probability of its cell under a Student law, given
the other columns and the wide ones before it. That sums to one however the law is found, and is
exact for a single wide column.

The laws come from L, the Cholesky factor of the wide columns' blurred conditional matrix, which
turns their errors of prediction into the offsets z of ``cells``. Each adds one degree of freedom to
the next. It adds to the rest its z^2 but for its share x, in which the error of rounding must not
pass for news of the row's scale. There it adds the unblurred squared distance to the cell, and the
present squared scale.
"""

import math

from skbayesmix._model.families.student import intervals
from skbayesmix._model.families.student.workspace import (
    BY_PRECISION,
    BY_REST,
    BY_SHARE,
    BY_Z,
    PUSHES,
    RESTS,
    WIDE_SHARES,
    WIDE_Z,
    Workspace,
)
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import hot, inlined
from skbayesmix._numerics.simd import (
    WIDTH,
    SimdVector,
    increase,
    larger,
    load,
    splat,
    store,
    sum_of,
    where,
)
from skbayesmix._numerics.squares import first_of, row_of
from skbayesmix._typing import Array


@inlined
def _increment(z: SimdVector, share: float) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return the part of the addition that depends on z, and its derivatives by z and by log x."""
    half, inverse = math.sqrt(3.0 * share), 1.0 / (1.0 - share)
    gap = larger(abs(z) - half, splat(0.0))
    pull = gap * inverse
    change = share * (gap * pull - z * z)
    by_z = 2.0 * ((1.0 - share) * z + share * where(z < 0.0, -pull, pull))
    return (
        (1.0 - share) * z * z + share * gap * pull,
        by_z,
        change + share * pull * (share * pull - half),
    )


@hot
def score_wide(
    workspace: Workspace, n_wide: int, rest: SimdVector, m: float, freedom: float
) -> tuple[SimdVector, SimdVector]:
    """Turn the errors of prediction into z. Return the log density, and its slope by ``m``."""
    lanes, factor = workspace.lanes, workspace.wide_factor
    value = by_m = splat(0.0)
    for a in range(n_wide):
        at, row, share = a * WIDTH, factor[row_of(factor, a)], workspace.figures[WIDE_SHARES, a]
        z = load(lanes[WIDE_Z], at)
        for b in range(first_of(factor, a), a):
            z -= row[b] * load(lanes[WIDE_Z], b * WIDTH)
        z = z * (1.0 / row[a])
        own, total = intervals.quadrature(z, rest, share, m + a), rest + z * z
        height, slope = -0.5 * log(total / rest), -0.5 * (m + a + 1.0) / total
        value += own[0] + (m + a + 1.0) * height - 0.5 * log(rest * (1.0 / freedom))
        by_m += own[4] + height
        store(lanes[WIDE_Z], at, z)
        store(lanes[RESTS], at, rest)
        store(lanes[BY_Z], at, own[1] + 2.0 * z * slope)
        store(lanes[BY_REST], at, own[3] + slope + 0.5 * (m + a) / rest)
        store(lanes[BY_SHARE], at, own[2])
        rest = rest * (1.0 + share / (m + a)) + _increment(z, share)[0]
    return value, by_m


@hot
def sum_wide(
    workspace: Workspace, gaps: Array, n_wide: int, m: float, weights: SimdVector
) -> tuple[SimdVector, SimdVector]:
    """Add to ``PUSHES`` and ``wide_scatter``. Return further slopes by the first rest and m."""
    lanes, scatter, loadings = workspace.lanes, workspace.wide_scatter, workspace.loadings
    by_rest = by_m = splat(0.0)
    for a in range(n_wide - 1, -1, -1):
        at, share, row = a * WIDTH, workspace.figures[WIDE_SHARES, a], scatter[row_of(scatter, a)]
        z, carried = load(lanes[WIDE_Z], at), by_rest * load(lanes[RESTS], at) * (share / (m + a))
        _, by_z, by_share = _increment(z, share)
        by_z = weights * (load(lanes[BY_Z], at) + by_rest * by_z)
        by_share = load(lanes[BY_SHARE], at) + by_rest * by_share + carried
        by_m -= carried * (1.0 / (m + a))
        by_rest = load(lanes[BY_REST], at) + by_rest * (1.0 + share / (m + a))
        increase(row, at, weights * (1.0 + 2.0 * by_share))
        for b in range(first_of(scatter, a), a + 1):
            increase(row, b * WIDTH, by_z * load(lanes[WIDE_Z], b * WIDTH))
        own = gaps.size - n_wide + a
        for t in range(0 if len(scatter) > 1 else own, gaps.size if len(scatter) > 1 else own + 1):
            increase(lanes[PUSHES], gaps[t] * WIDTH, loadings[row_of(loadings, t), a] * by_z)
    return by_rest, by_m


@hot
def end_wide(workspace: Workspace, gaps: Array, n_wide: int) -> None:
    """Empty ``wide_scatter``, minus the derivative by E in L (I + E), into that by P."""
    scatter, loadings, sums = (
        workspace.wide_scatter,
        workspace.loadings,
        workspace.squares[BY_PRECISION],
    )
    for a in range(n_wide):
        row = scatter[row_of(scatter, a)]
        for b in range(first_of(scatter, a), a + 1):
            entry = 0.5 * sum_of(load(row, b * WIDTH)) * (0.5 if a == b else 1.0)
            store(row, b * WIDTH, splat(0.0))
            if len(scatter) == 1:
                sums[0, gaps[gaps.size - n_wide + a]] += 2.0 * entry * loadings[0, a] ** 2
            for t in range(gaps.size * (len(scatter) > 1)):
                left, right = entry * loadings[t, a], entry * loadings[t, b]
                for s in range(gaps.size):
                    sums[gaps[t], gaps[s]] += left * loadings[s, b] + right * loadings[s, a]
