"""Counts of ones and missing values per class, for the collapsed sampler.

Each class keeps the log probability of an all-zero row. A row corrects it at its own indicators
only, so it costs its non-zeros. Where rows are dense, the corrections are kept in a table of
logarithms. Where they are sparse, rebuilding that table would cost far more than a row does, and
they are multiplied out from the counts.
"""

import math
from typing import Annotated

import numpy as np

from skbayesmix._model.families.common.lookup import Slots
from skbayesmix._model.families.conjugate import ClassStatistics
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import Struct, callback, compiled, hot, inlined, reduction
from skbayesmix._numerics.linear import add_scaled, assign, fill, total
from skbayesmix._numerics.simd import WIDTH, load, padded, splat, store
from skbayesmix._typing import Array, IntVector, Layout, Matrix, Vector

_FEWEST_PRODUCTS = 32
_DENSE = 0.05  # the share of entries with an indicator from which the table pays
_LARGEST_COUNT, _SAFE_DIGITS = 1e9, 280
_Counts = Annotated[Array, Layout(2, "int32")]


class BernoulliCounts(Struct):
    """The rows, the prior, and the count of each indicator in each slot."""

    starts: IntVector  # (n_rows + 1,): where each row's indicators start
    indicators: Slots  # ascending within a row
    prior: Matrix  # (2, n_features)
    sizes: Vector  # (n_slots,)
    by_indicator: _Counts  # (2 * n_features, n_slots): laid out for a loop over slots
    by_slot: _Counts  # (n_slots, 2 * n_features): the same, for a loop over columns
    bases: Matrix  # (2, n_slots): log probability of an all-zero row, for an outsider and a member
    corrections: Matrix  # (n_indicators that occur, n_slots), or no rows for sparse data
    own_corrections: Matrix  # (n_slots, n_indicators that occur): the same, for a member
    above: Vector  # room for numerators, or for sums of logs
    below: Vector  # room for denominators
    run: int  # how many counts can be multiplied without overflow


def empty_counts(starts: Array, indicators: Array, prior: Array, n_slots: int) -> ClassStatistics:
    """Return at least ``n_slots`` slots that hold no row."""
    n_indicators, n_slots = 2 * prior.shape[1], padded(n_slots)
    is_dense = indicators.size >= _DENSE * (starts.size - 1) * prior.shape[1]
    n_tabulated = is_dense * (
        n_indicators if np.any(indicators >= n_indicators // 2) else n_indicators // 2
    )
    largest_ratio = (2 * prior.max() + _LARGEST_COUNT) / min(prior.min(), 1.0)
    data = BernoulliCounts(
        starts=starts,
        indicators=indicators,
        prior=prior,
        sizes=np.zeros(n_slots),
        by_indicator=np.zeros((n_indicators, n_slots), dtype=np.int32),
        by_slot=np.zeros((n_slots, n_indicators), dtype=np.int32),
        bases=np.zeros((2, n_slots)),
        corrections=np.zeros((n_tabulated, n_slots)),
        own_corrections=np.zeros((n_slots, n_tabulated)),
        above=np.zeros(max(n_slots, n_indicators)),
        below=np.zeros(max(n_slots, n_indicators)),
        run=int(_SAFE_DIGITS / math.log10(largest_ratio)),
    )
    return ClassStatistics(
        data=data,
        sizes=data.sizes,
        shift=_shift,
        refresh=_refresh,
        log_predictive=_log_predictive,
        log_predictives=_log_predictives,
        log_merge_ratio=_log_merge_ratio,
    )


@callback
@hot
def _shift(data: BernoulliCounts, row: int, slot: int, change: int) -> None:
    data.sizes[slot] += change
    for position in range(data.starts[row], data.starts[row + 1]):
        indicator = data.indicators[position]
        data.by_indicator[indicator, slot] += change
        data.by_slot[slot, indicator] += change


@inlined
def _positive(count: float) -> float:
    """Clip a count that leaving a member out made negative. Such a term always cancels."""
    return count if count > 0.0 else 0.0


@hot
def _tabulate(data: BernoulliCounts, slot: int, first: int) -> None:
    """Fill in a slot's corrections for the ones, or from ``n_features`` on for missing values."""
    a, b, logs = data.prior[0], data.prior[1], data.above
    size = data.sizes[slot]
    ones = data.by_slot[slot]
    missing = data.by_slot[slot][a.size :]
    for j in range(a.size):
        observed = size - missing[j]
        above = a[j] + b[j] + observed if first else a[j] + ones[j]
        logs[j] = log(above / (b[j] + (observed - ones[j])))
    for j in range(a.size):
        data.corrections[first + j, slot] = logs[j]
    own = data.own_corrections[slot][first:]
    for j in range(a.size):
        observed = size - 1.0 - missing[j]
        above = a[j] + b[j] + _positive(observed) if first else a[j] + _positive(ones[j] - 1.0)
        own[j] = log(above / (b[j] + _positive(observed - ones[j])))


@callback
@hot
def _refresh(data: BernoulliCounts, slot: int) -> None:
    n_features = data.prior.shape[1]
    # Several running products, each over a share of the columns, let the loop vectorise.
    count = min(max(_FEWEST_PRODUCTS, -(-n_features // data.run)), n_features)
    above, below, counts = data.above, data.below, data.by_slot[slot]
    for member in range(2):
        size = data.sizes[slot] - member
        fill(above[:count], 1.0)
        fill(below[:count], 1.0)
        for first in range(0, n_features, count):
            a, b = data.prior[0][first:], data.prior[1][first:]
            ones, missing = counts[first:], counts[n_features + first :]
            for i in range(min(count, n_features - first)):
                above[i] *= b[i] + _positive(size - missing[i] - ones[i])
                below[i] *= a[i] + b[i] + _positive(size - missing[i])
        for i in range(count):
            above[i] = log(above[i] / below[i])
        data.bases[member, slot] = total(above[:count])
    for first in range(0, len(data.corrections), n_features):
        _tabulate(data, slot, first)


@reduction
def _sum_at(values: Array, indicators: Array) -> float:
    result = 0.0
    for position in range(indicators.size):
        result += values[indicators[position]]
    return result


@callback
@hot
def _log_predictive(data: BernoulliCounts, row: int, slot: int, is_member: bool) -> float:
    n_features, counts = data.prior.shape[1], data.by_slot[slot]
    size, value = data.sizes[slot] - is_member, data.bases[int(is_member), slot]
    indicators = data.indicators[data.starts[row] : data.starts[row + 1]]
    if is_member and data.corrections.size:
        return value + _sum_at(data.own_corrections[slot], indicators)
    for first in range(0, indicators.size, data.run):
        above = below = 1.0
        for position in range(first, min(first + data.run, indicators.size)):
            indicator = np.int64(indicators[position])
            j = np.uint64(indicator if indicator < n_features else indicator - n_features)
            a, b = data.prior[0, j], data.prior[1, j]
            observed = size - counts[j + np.uint64(n_features)]
            above *= (
                a + (counts[j] - is_member)
                if indicator < n_features
                else a + b + _positive(observed)
            )
            below *= b + _positive(observed - counts[j])
        value += log(above / below)
    return value


@hot
def _multiply_indicators(data: BernoulliCounts, indicators: Array, first_slot: int) -> None:
    """Write the products of some indicators' counts for eight slots."""
    n_features, n_slots = data.prior.shape[1], data.sizes.size
    sizes = load(data.sizes, first_slot)
    above = below = splat(1.0)
    for position in range(indicators.size):
        indicator = np.int64(indicators[position])
        j = indicator if indicator < n_features else indicator - n_features
        a, b = data.prior[0, np.uint64(j)], data.prior[1, np.uint64(j)]
        ones = load(data.by_indicator, j * n_slots + first_slot)
        observed = sizes - load(data.by_indicator, (n_features + j) * n_slots + first_slot)
        above *= a + ones if indicator < n_features else (a + b) + observed
        below *= b + (observed - ones)
    store(data.above, first_slot, above)
    store(data.below, first_slot, below)


@hot
def _add_corrections(data: BernoulliCounts, indicators: Array, first_slot: int) -> None:
    """Write the sums of some indicators' corrections for eight slots."""
    table, n_slots = data.corrections, data.sizes.size
    even = odd = splat(0.0)  # two sums, so that an addition need not wait for the last
    for pair in range(indicators.size // 2):
        even += load(table, indicators[2 * pair] * n_slots + first_slot)
        odd += load(table, indicators[2 * pair + 1] * n_slots + first_slot)
    if indicators.size % 2:
        even += load(table, indicators[indicators.size - 1] * n_slots + first_slot)
    store(data.above, first_slot, even + odd)


@callback
@hot
def _log_predictives(data: BernoulliCounts, row: int, result: Vector) -> None:
    above, below = data.above, data.below
    indicators = data.indicators[data.starts[row] : data.starts[row + 1]]
    assign(result, data.bases[0][: result.size])
    if data.corrections.size:
        for first_slot in range(0, result.size, WIDTH):
            _add_corrections(data, indicators, first_slot)
        add_scaled(result, 1.0, above)
        return
    for first in range(0, indicators.size, data.run):
        for first_slot in range(0, result.size, WIDTH):
            _multiply_indicators(data, indicators[first : first + data.run], first_slot)
        for k in range(result.size):
            result[k] += log(above[k] / below[k])


@compiled
def _log_beta(a: float, b: float) -> float:
    """Return the log of the beta function."""
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@callback
def _log_merge_ratio(data: BernoulliCounts, first: int, second: int) -> float:
    n_features = data.prior.shape[1]
    left = data.by_slot[first]
    right = data.by_slot[second]
    value = 0.0
    for j in range(n_features):
        a, b = data.prior[0, j], data.prior[1, j]
        left_zeros = data.sizes[first] - left[j] - left[n_features + j]
        right_zeros = data.sizes[second] - right[j] - right[n_features + j]
        value += _log_beta(a + left[j] + right[j], b + left_zeros + right_zeros) + _log_beta(a, b)
        value -= _log_beta(a + left[j], b + left_zeros) + _log_beta(a + right[j], b + right_zeros)
    return value
