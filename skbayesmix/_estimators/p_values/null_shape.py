"""Checks that p-values have a uniform null, and what is fitted where they do not.

The model reads the null's share from the height of the histogram near 1. If large p-values are
scarce for any other reason, as with conservative tests, it would take nearly every test for a
signal. So where the null does not look uniform, only the smallest p-values are trusted: those that
Benjamini and Hochberg's procedure rejects. All others are fitted as if they lay evenly above those.
The null's share is then about that of the two-stage procedure of Benjamini, Krieger and Yekutieli
(2006).

The functions below take one column as its sorted distinct ``values``, their ``counts``, and the
``step`` to which the column was rounded, which is zero for exact values.
"""

import numpy as np
from scipy.special import betainc

from skbayesmix._data.columns import ColumnNames
from skbayesmix._model.families.common.bounded import BoundedFamily
from skbayesmix._model.families.common.columns import distinct_values
from skbayesmix._model.rows import Rows
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_FIRST_STAGE_RATE = 0.1  # the false discovery rate at which a p-value is trusted as a signal
_TEST_LEVEL = 1e-5  # the probability below which a gap or a rise is no accident
_HIGHEST_TOP = 0.95  # a gap at the top matters if the largest p-value is below this
_LOWEST_BOTTOM = 1e-3  # a gap at the bottom matters if the least p-value is above this
_VALUES_AT_TOP = 20  # whose spread shows whether the gap above them is natural
# A list ends abruptly if the upper half of its range has so many values, and the upper quarter has
# this share of those. A density that tails off has fewer. A list that ends among the significant
# values needs less evidence than one that ends higher, as that of conservative tests does.
_ABRUPT_IF_SIGNIFICANT = (5, 0.3)
_ABRUPT_OTHERWISE = (100, 0.4)
_STRETCHES = ((0.1, 0.5), (0.4, 0.8), (0.6, 0.95))  # each is compared with all that lies above it
_LEAST_RISE = 1.15  # of the density; dependent tests make a long histogram wave by less
# P-values above one of these limits are scarce if they are under the first share of what the
# undetected tests would give as nulls, and if chance rarely gives so few where the second share of
# them are nulls.
_LARGE_P_VALUES = (0.7, 0.8, 0.9, 0.95)
_SCARCE_SHARE = 1 / 3
_USUAL_SHARE = 0.75
_LEVEL_OF_SCARCITY = 0.005


def _rejection_threshold(values: Array, counts: Array) -> float:
    """Return the p-value up to which Benjamini and Hochberg's procedure rejects, or zero."""
    bounds = _FIRST_STAGE_RATE * np.cumsum(counts) / counts.sum()
    return float(bounds[values <= bounds].max(initial=0.0))


def _has_gap_at_top(values: Array, counts: Array, step: float) -> bool:
    """Return whether the largest p-value is too low for any share of uniform nulls."""
    top = values[-1] + step / 2
    from_top = np.cumsum(counts[::-1])
    size = min(int(np.searchsorted(from_top, _VALUES_AT_TOP)), values.size - 2)
    if size < 0 or top >= _HIGHEST_TOP:
        return False
    below = values[-2 - size]
    return bool(((top - below) / (1 - below)) ** from_top[size] < _TEST_LEVEL)


def _ends_abruptly(values: Array, counts: Array) -> bool:
    """Return whether p-values stay dense up to their largest, as if the list had been cut."""
    in_half = counts[values > 0.5 * values[-1]].sum()
    in_quarter = counts[values > 0.75 * values[-1]].sum()
    fewest, share = _ABRUPT_IF_SIGNIFICANT if values[-1] <= _FIRST_STAGE_RATE else _ABRUPT_OTHERWISE
    return bool(in_half >= fewest and in_quarter >= share * in_half)


def _has_gap_at_bottom(values: Array, counts: Array, step: float, zero_width: float) -> bool:
    """Return whether the least p-value is higher than uniform nulls alone would leave it."""
    bottom = values[0] - step / 2
    n_tests = counts.sum() if step else min(counts.sum(), values.size)  # ties may be copies
    is_far = values[0] > max(zero_width, _LOWEST_BOTTOM) and bottom > 0
    return bool(is_far and (1 - bottom) ** n_tests < _TEST_LEVEL)


def _describe_rise(values: Array, counts: Array, step: float) -> str | None:
    """Describe p-values that are significantly denser near 1 than below, or return None."""
    for ends in _STRETCHES:
        low, high = (np.floor(np.divide(ends, step)) + 0.5) * step if step else ends
        if not low < high < 1:
            continue
        before = counts[(values > low) & (values <= high)].sum()
        after = counts[values > high].sum()
        # The interval of one is whole where p-values were rounded up, as a permutation test's are.
        odds = _LEAST_RISE * (1 + step / 2 - high) / (high - low)
        if after and betainc(after, before + 1, odds / (1 + odds)) < _TEST_LEVEL:
            return (
                f"they rise toward 1, with {after:.0f} above {high:.3g} and {before:.0f} from "
                f"{low:.3g} up to there"
            )
    return None


def _describe_scarcity(values: Array, counts: Array, step: float) -> str | None:
    """Describe a lack of large p-values that detectable signals do not explain, or return None."""
    threshold = _rejection_threshold(values, counts)
    n_undetected = counts[values > threshold].sum()
    for limit in _LARGE_P_VALUES:
        limit = (np.floor(limit / step) + 0.5) * step if step else limit
        n_large = counts[values > limit].sum()
        probability = (1 - limit) / (1 - threshold)  # that an undetected null lies above the limit
        if n_large >= _SCARCE_SHARE * probability * n_undetected:
            continue
        if (
            betainc(n_undetected - n_large, n_large + 1, 1 - _USUAL_SHARE * probability)
            < _LEVEL_OF_SCARCITY
        ):
            return (
                f"only {n_large:.0f} lie above {limit:.3g}, though {n_undetected:.0f} are too "
                "large to be detected as signals"
            )
    return None


def _describe_fault(
    where: str, values: Array, counts: Array, step: float, zero: float
) -> str | None:
    """Say how a column's null differs from a uniform one. Refuse a list of significant results."""
    if _has_gap_at_top(values, counts, step):
        is_cut = _ends_abruptly(values, counts)
        if is_cut and values[-1] <= _FIRST_STAGE_RATE:
            raise ValueError(
                f"The p-values in {where} look truncated: none is above {values[-1]:.3g}. The "
                "share of nulls, and so every rate, cannot be known without the other tests. Pass "
                "the unadjusted p-values of all tests, not only the significant ones."
            )
        if is_cut or values[-1] <= _FIRST_STAGE_RATE:
            return f"they look truncated: none is above {values[-1]:.3g}"
        return f"none is above {values[-1]:.3g}"
    if _has_gap_at_bottom(values, counts, step, zero):
        return f"none is below {values[0]:.3g}"
    return _describe_rise(values, counts, step) or _describe_scarcity(values, counts, step)


def _spread_evenly(column: Array, values: Array, counts: Array) -> Array:
    """Move a column's undetected p-values to even places above the detected, in their order."""
    threshold = _rejection_threshold(values, counts)
    is_moved = values > threshold
    if not is_moved.any():
        return column
    ranks = (np.cumsum(counts[is_moved]) - counts[is_moved] / 2) / counts[is_moved].sum()
    spread = np.interp(column, values[is_moved], threshold + (1 - threshold) * ranks)
    return np.where(column > threshold, spread, column)


def with_uniform_null(rows: Rows, family: BoundedFamily, columns: ColumnNames) -> Rows:
    """Return the rows to fit, and warn of the first column whose null does not look uniform."""
    X = rows.values
    faults: list[str] = []
    for j, (values, counts) in enumerate(distinct_values(*rows)):
        where = columns.describe([j])
        fault = _describe_fault(
            where, values, counts, family.resolution[j], family.edge_widths[0, j]
        )
        if fault:
            X = X if faults else X.copy()
            X[:, j] = _spread_evenly(X[:, j], values, counts)
            faults.append(f"The null of the p-values in {where} does not look uniform, as {fault}.")
    if faults:
        warn(
            UserWarning(
                f"{faults[0]} So every test that Benjamini and Hochberg's procedure cannot detect "
                "counts as a null, and null_share_ and the rates err on the safe side. The cause "
                "may be conservative, one-sided, discrete or strongly dependent tests, adjusted "
                "p-values, or a list that omits some tests."
            )
        )
    return Rows(X, rows.counts)
