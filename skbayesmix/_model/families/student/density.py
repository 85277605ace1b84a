"""The log density of Student rows, computed for one SIMD vector of rows at a time.

P is the inverse of the blurred scale matrix, and M are the missing columns. A row's offset r from
the mean is completed by the conditional mean of its missing values. Then q = r' P r is the squared
distance of the d observed values, whose marginal distribution is Student's with the same degrees of
freedom n. With the *total* T = n + q and the *power* n + d, the log density is

    c(n, d) + (log det P - log det P_MM) / 2 - (n + d) / 2 * log(T / n).

Each rounded column adds its correction from ``intervals.py``. A column whose interval is too wide
for that joins M instead, and is scored by ``wide_intervals.py``.
"""

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.families.student import intervals
from skbayesmix._model.families.student.coordinates import StudentData
from skbayesmix._model.families.student.wide_intervals import score_wide
from skbayesmix._model.families.student.workspace import (
    BLURRED_ROOT,
    BY_CONDITIONAL_PRECISION,
    BY_P_R,
    CONDITIONAL_SCALES,
    OFFSETS,
    SHARES,
    VALUE,
    WHITENED,
    WIDE_Z,
    ComponentTerms,
    PatternTerms,
    Workspace,
    begin_component,
    begin_pattern,
    new_workspace,
)
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import allocating, callback, hot, inlined
from skbayesmix._numerics.simd import WIDTH, SimdVector, increase, larger, load, splat, store, where
from skbayesmix._numerics.simd_products import apply, apply_transposed
from skbayesmix._typing import Array, Matrix

# The lower limit on T - z^2, as a fraction of T. Rounding could make the difference negative.
_MIN_REST = 1e-12

# A term of the log density, and its derivatives by the total T and by the power n + d.
Scores = tuple[SimdVector, SimdVector, SimdVector]


@inlined
def regress_excluded(swept: Array, excluded: Array, vectors: Array, spare: Array) -> None:
    """Overwrite the excluded columns of some offsets with their regression on the other columns.

    ``vectors`` (n_features, WIDTH) holds one SIMD vector of rows. Row t of ``swept`` holds minus
    the regression coefficients of column ``excluded[t]``. For a diagonal matrix ``swept`` has no
    rows, and the excluded columns become zero. ``spare``, shaped like ``vectors``, is overwritten.
    """
    for t in range(excluded.size):
        store(vectors, excluded[t] * WIDTH, splat(0.0))
    for t in range(min(excluded.size, len(swept))):
        prediction = splat(0.0)
        for j in range(len(vectors)):
            prediction -= swept[t, j] * load(vectors, j * WIDTH)
        store(spare, t * WIDTH, prediction)
    for t in range(min(excluded.size, len(swept))):
        store(vectors, excluded[t] * WIDTH, load(spare, t * WIDTH))


@hot
def _correct_narrow_intervals(
    data: StudentData, workspace: Workspace, total: SimdVector, m: float, weights: SimdVector
) -> Scores:
    """Return the narrow rounding intervals' correction to the log density of the current rows.

    The result is the sum over the columns, with its derivatives by ``total`` and by ``m``.
    ``total`` is the degrees of freedom plus the squared distance, and ``m`` is the degrees of
    freedom of one column given the others. The workspace must hold the ``WHITENED`` offsets.

    Two more derivatives, multiplied by the rows' ``weights``, go to the workspace: this writes
    ``BY_P_R`` and adds to ``BY_CONDITIONAL_PRECISION``.
    """
    by_p_r = workspace.vectors[BY_P_R]
    by_conditional_precision = workspace.vectors[BY_CONDITIONAL_PRECISION]
    column_terms = workspace.column_terms
    series_limit = data.series_limit
    # This holds P r at first, and each column is replaced by its derivative in turn.
    apply_transposed(workspace.squares[BLURRED_ROOT], workspace.vectors[WHITENED], by_p_r)
    factors = intervals.series_factors(total, m)
    value = splat(0.0)
    by_total = splat(0.0)
    by_m = splat(0.0)
    for j in range(len(by_p_r)):
        share = column_terms[SHARES, j]
        scale = column_terms[CONDITIONAL_SCALES, j]
        at = j * WIDTH
        if not share > 0.0:  # the column is exact, missing or wide
            store(by_p_r, at, splat(0.0))
            continue
        z = load(by_p_r, at) * scale
        if share < series_limit:
            term, by_z, by_log_precision, term_by_total, term_by_m = intervals.series(
                z, factors, share, m
            )
        else:
            rest = larger(total - z * z, _MIN_REST * total)
            term, by_z, by_log_precision, term_by_total, term_by_m = intervals.quadrature(
                z, rest, share, m
            )
            by_z = by_z - 2.0 * z * term_by_total  # at a fixed total, in place of a fixed rest
        value += term
        by_total += term_by_total
        by_m += term_by_m
        store(by_p_r, at, weights * by_z * scale)
        by_precision = weights * (by_log_precision - 0.5 * z * by_z) * (scale * scale)
        increase(by_conditional_precision, at, by_precision)
    return value, by_total, by_m


@inlined
def score_simd(
    data: StudentData,
    workspace: Workspace,
    component: ComponentTerms,
    pattern: PatternTerms,
    weights: SimdVector,
) -> Scores:
    """Return the log density of the SIMD vector of rows whose ``OFFSETS`` are in the workspace.

    The log density lacks ``pattern.log_constant``. It comes with its derivatives by the total
    (degrees of freedom plus squared distance) and by the power (degrees of freedom plus included
    columns). These lack the terms that ``differentiate_wide`` returns.

    The offsets of the missing and wide columns are overwritten with their conditional means.
    ``weights`` only multiply the derivatives that the narrow intervals leave in the workspace.
    """
    offsets = workspace.vectors[OFFSETS]
    whitened = workspace.vectors[WHITENED]
    wide_errors = workspace.vectors[WIDE_Z]
    excluded = workspace.excluded[: pattern.n_excluded]
    wide = excluded[excluded.size - pattern.n_wide :]
    for a in range(wide.size):  # keep the observed offsets, which the regression overwrites
        store(wide_errors, a * WIDTH, load(offsets, wide[a] * WIDTH))
    regress_excluded(workspace.swept, excluded, offsets, whitened)

    power = component.freedom + (len(offsets) - pattern.n_excluded)
    total = component.freedom + apply(workspace.squares[BLURRED_ROOT], offsets, whitened)
    by_power = -0.5 * log(total * (1.0 / component.freedom))
    value = power * by_power
    by_total = -0.5 * power / total
    if data.has_intervals:
        correction, correction_by_total, correction_by_power = _correct_narrow_intervals(
            data, workspace, total, power - 1.0, weights
        )
        value += correction
        by_total += correction_by_total
        by_power += correction_by_power
    if wide.size:
        for a in range(wide.size):
            increase(wide_errors, a * WIDTH, -load(offsets, wide[a] * WIDTH))
        wide_value, wide_by_power = score_wide(
            workspace, wide.size, total, power, component.freedom
        )
        value += wide_value
        by_power += wide_by_power
    return value, by_total, by_power


@hot
def _add_pattern(
    data: StudentData, workspace: Workspace, pattern: int, component: ComponentTerms, result: Array
) -> None:
    """Add one component's log densities to ``result`` (n_rows,), for the rows of one pattern.

    A pattern is a set of missing columns. Each log density is limited by its row's density cap.
    """
    terms = begin_pattern(data, workspace, pattern, component)
    stop = data.starts[pattern + 1]
    offsets = workspace.vectors[OFFSETS]
    stride = data.values.shape[1]
    values = workspace.totals[VALUE]
    for first in range(data.starts[pattern], stop, WIDTH):
        for j in range(data.n_features):
            store(offsets, j * WIDTH, load(data.values, j * stride + first) - workspace.means[j])
        value = terms.log_constant + score_simd(data, workspace, component, terms, splat(0.0))[0]
        density_caps = load(data.density_caps, first)
        store(values, 0, where(density_caps < value, density_caps, value))
        for i in range(min(WIDTH, stop - first)):
            result[np.uint64(data.rows[first + i])] += values[i]


@callback
@allocating
def add_log_densities(data: StudentData, blocks: Blocks, result: Matrix) -> None:
    """Add each row's Student log density in each component to ``result`` (n_components, n_rows).

    Missing values are integrated out, and rounded values are averaged over their intervals.
    """
    workspace = new_workspace(data, False)
    for k in range(blocks.n_components):
        component = begin_component(data, blocks, k, workspace)
        for pattern in range(data.starts.size - 1):
            _add_pattern(data, workspace, pattern, component, result[k])
