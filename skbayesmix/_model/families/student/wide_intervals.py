"""The probability of a row's *wide* intervals, where rounding is much of the conditional variance.

The corrections of ``intervals.py`` each assume that the other columns are blurred. With wide
intervals they would not sum to one over the grid of possible values, and a fit would seek out the
excess. So wide columns are left out of the blurred density, as if missing, and are then scored one
after another. Each gets the exact probability of its interval under a Student distribution, given
the other columns and the wide ones before it. This sums to one however that distribution is found,
and is exact for a single wide column.

The distributions come from L, the Cholesky factor of the wide columns' blurred conditional scale
matrix. L turns their errors of prediction into the standardised offsets z of ``intervals.py``.

Each column passes one more degree of freedom to the next, and adds to the *rest*, which is the
degrees of freedom plus the squared distance so far. An exact value would add z^2. But a share x of
the variance is rounding error, which must not count as evidence about the row's scale. So the
column adds (1 - x) z^2, plus x times the sum of the unblurred squared distance to the interval and
the present squared scale.
"""

import math

from skbayesmix._model.families.student import intervals
from skbayesmix._model.families.student.workspace import (
    BY_P_R,
    BY_PRECISION,
    BY_REST,
    BY_SHARE,
    BY_Z,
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
from skbayesmix._numerics.squares import first_column_of, row_of
from skbayesmix._typing import Array


@inlined
def _rest_increment(z: SimdVector, share: float) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return what a wide column adds to the squared distance that the next column conditions on.

    For the standardised offset z and the ``share`` x of rounding in the variance, this is
    (1 - x) z^2 plus x times the unblurred squared distance to the rounding interval. The
    derivatives by z and by log x follow it.
    """
    half = math.sqrt(3.0 * share)  # of the interval's width
    gap = larger(abs(z) - half, splat(0.0))  # from the conditional mean to the interval
    scaled_gap = gap * (1.0 / (1.0 - share))  # over the unblurred variance
    by_log_mixing = share * (gap * scaled_gap - z * z)  # through the two weights, 1 - x and x
    by_z = 2.0 * ((1.0 - share) * z + share * where(z < 0.0, -scaled_gap, scaled_gap))
    increment = (1.0 - share) * z * z + share * gap * scaled_gap
    by_log_share = by_log_mixing + share * scaled_gap * (share * scaled_gap - half)
    return increment, by_z, by_log_share


@hot
def score_wide(
    workspace: Workspace, n_wide: int, rest: SimdVector, m: float, freedom: float
) -> tuple[SimdVector, SimdVector]:
    """Return the log density of the current rows' wide columns, and its direct derivative by m.

    The columns are scored in turn, each given those before it. The first has ``m`` conditional
    degrees of freedom, and ``rest`` is the component's degrees of freedom ``freedom`` plus the
    squared distance of the other columns. Constant terms are in ``PatternTerms.log_constant``.

    The workspace's ``WIDE_Z`` holds the errors of prediction, and is overwritten with standardised
    offsets. ``RESTS``, ``BY_Z``, ``BY_REST`` and ``BY_SHARE`` are written for
    ``differentiate_wide``.
    """
    vectors = workspace.vectors
    factor = workspace.wide_factor
    value = splat(0.0)
    by_m = splat(0.0)
    for a in range(n_wide):
        at = a * WIDTH
        row = factor[row_of(factor, a)]
        share = workspace.column_terms[WIDE_SHARES, a]
        z = load(vectors[WIDE_Z], at)
        for b in range(first_column_of(factor, a), a):  # forward substitution
            z -= row[b] * load(vectors[WIDE_Z], b * WIDTH)
        z = z * (1.0 / row[a])

        # The column's term is its blurred conditional log density plus the interval's correction.
        correction, by_z, by_log_share, by_rest, correction_by_m = intervals.quadrature(
            z, rest, share, m + a
        )
        total = rest + z * z
        log_kernel = -0.5 * log(total / rest)
        by_total = -0.5 * (m + a + 1.0) / total
        value += correction + (m + a + 1.0) * log_kernel - 0.5 * log(rest * (1.0 / freedom))
        by_m += correction_by_m + log_kernel
        store(vectors[WIDE_Z], at, z)
        store(vectors[RESTS], at, rest)
        store(vectors[BY_Z], at, by_z + 2.0 * z * by_total)
        store(vectors[BY_REST], at, by_rest + by_total + 0.5 * (m + a) / rest)
        store(vectors[BY_SHARE], at, by_log_share)
        rest = rest * (1.0 + share / (m + a)) + _rest_increment(z, share)[0]
    return value, by_m


@hot
def differentiate_wide(
    workspace: Workspace, excluded: Array, n_wide: int, m: float, weights: SimdVector
) -> tuple[SimdVector, SimdVector]:
    """Differentiate the wide columns' log density, by a backward pass over ``score_wide``'s steps.

    The wide columns are the last ``n_wide`` of the ``excluded`` columns, and the first of them has
    ``m`` conditional degrees of freedom. The derivatives through the offsets and through the
    Cholesky factor are multiplied by the rows' ``weights``, and added to the workspace's ``BY_P_R``
    and ``wide_scatter``.

    Return the unweighted derivative by the squared distance of the other columns, and the part of
    the derivative by m that ``score_wide`` leaves out.
    """
    vectors = workspace.vectors
    scatter = workspace.wide_scatter
    loadings = workspace.loadings
    is_full = len(scatter) > 1
    by_rest = splat(0.0)  # of the terms of all later columns
    by_m = splat(0.0)
    for a in range(n_wide - 1, -1, -1):
        at = a * WIDTH
        share = workspace.column_terms[WIDE_SHARES, a]
        z = load(vectors[WIDE_Z], at)
        # The next rest is rest + rest * share / (m + a) + increment. This is the derivative by the
        # log of its middle term.
        by_log_growth = by_rest * load(vectors[RESTS], at) * (share / (m + a))
        _, increment_by_z, increment_by_log_share = _rest_increment(z, share)
        by_z = weights * (load(vectors[BY_Z], at) + by_rest * increment_by_z)
        by_log_share = (
            load(vectors[BY_SHARE], at) + by_rest * increment_by_log_share + by_log_growth
        )
        by_m -= by_log_growth * (1.0 / (m + a))
        by_rest = load(vectors[BY_REST], at) + by_rest * (1.0 + share / (m + a))

        row = scatter[row_of(scatter, a)]
        increase(row, at, weights * (1.0 + 2.0 * by_log_share))
        for b in range(first_column_of(scatter, a), a + 1):
            increase(row, b * WIDTH, by_z * load(vectors[WIDE_Z], b * WIDTH))
        # With a diagonal matrix, z depends on no excluded column but its own.
        position = excluded.size - n_wide + a
        first = 0 if is_full else position
        stop = excluded.size if is_full else position + 1
        for t in range(first, stop):
            increase(vectors[BY_P_R], excluded[t] * WIDTH, loadings[row_of(loadings, t), a] * by_z)
    return by_rest, by_m


@hot
def flush_wide_scatter(workspace: Workspace, excluded: Array, n_wide: int) -> None:
    """Convert the derivatives by the wide columns' Cholesky factor L to those by the precision P.

    ``workspace.wide_scatter`` holds minus the derivative by E, when L changes to L (I + E). The
    result is added to the square ``BY_PRECISION``, and the scatter is reset to zero. The wide
    columns are the last ``n_wide`` of the ``excluded`` columns.
    """
    scatter = workspace.wide_scatter
    loadings = workspace.loadings
    by_precision = workspace.squares[BY_PRECISION]
    for a in range(n_wide):
        row = scatter[row_of(scatter, a)]
        for b in range(first_column_of(scatter, a), a + 1):
            entry = 0.5 * sum_of(load(row, b * WIDTH)) * (0.5 if a == b else 1.0)
            store(row, b * WIDTH, splat(0.0))
            if len(scatter) == 1:  # a diagonal matrix
                j = excluded[excluded.size - n_wide + a]
                by_precision[0, j] += 2.0 * entry * loadings[0, a] ** 2
                continue
            for t in range(excluded.size):
                left = entry * loadings[t, a]
                right = entry * loadings[t, b]
                for s in range(excluded.size):
                    change = left * loadings[s, b] + right * loadings[s, a]
                    by_precision[excluded[t], excluded[s]] += change
