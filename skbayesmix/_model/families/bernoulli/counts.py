"""The counts of ones and missing values in each class, for the collapsed samplers.

With a beta prior of shapes a and b, a class predicts a one in a column with the probability (a +
ones) / (a + b + observed). Each class keeps the log probability of an all-zero row. A row corrects
that only at its own indicators, so it costs as much as it has ones and missing values.

Where rows are dense, the corrections are kept in a table of logarithms. Where they are sparse,
rebuilding that table would cost far more than a row does, so the corrections are multiplied out
from the counts.

A *member* is a row that the class's counts include. It is predicted with itself left out.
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

# The number of independent running products in ``_refresh``, so that its loop vectorises.
_MIN_PRODUCTS = 32
# The table of corrections pays once this fraction of the entries are ones or missing.
_DENSE_FRACTION = 0.05
# The largest count in a class that the bound on products allows for.
_LARGEST_COUNT = 1e9
# The decimal digits that a product may grow to, safely below the 308 of a float.
_SAFE_DIGITS = 280
_Counts = Annotated[Array, Layout(2, "int32")]


class BernoulliCounts(Struct):
    """The rows, the prior, and the count of each indicator in each slot, which stores a class.

    Indicator j is a one in column j, and indicator n_features + j is a missing value there.
    """

    starts: IntVector  # (n_rows + 1,): where each row's indicators start
    indicators: Slots  # those of all rows end to end, ascending within a row
    prior: Matrix  # (2, n_features): the beta shapes a and b
    sizes: Vector  # (n_slots,): the number of rows in each slot
    by_indicator: _Counts  # (2 * n_features, n_slots): the counts, laid out for a loop over slots
    by_slot: _Counts  # (n_slots, 2 * n_features): the counts, laid out for a loop over columns
    # (2, n_slots): the log probability of an all-zero row, as a non-member and as a member.
    zero_row_logs: Matrix
    # (n_tabulated, n_slots): what each indicator adds to the log probability of a non-member.
    # n_tabulated is zero for sparse data, and n_features for dense data without missing values.
    corrections: Matrix
    member_corrections: Matrix  # (n_slots, n_tabulated): what each indicator adds for a member
    numerators: Vector  # workspace for products of counts, or for sums of logs
    denominators: Vector  # workspace for products of counts
    max_factors: int  # how many counts can be multiplied without overflow


def empty_counts(starts: Array, indicators: Array, prior: Array, n_slots: int) -> ClassStatistics:
    """Return the statistics of at least ``n_slots`` classes that hold no row.

    Row i has the indicators ``indicators[starts[i]:starts[i + 1]]``. ``prior`` (2, n_features)
    holds the beta shapes.
    """
    n_rows = starts.size - 1
    n_features = prior.shape[1]
    n_indicators = 2 * n_features
    n_slots = padded(n_slots)
    if indicators.size < _DENSE_FRACTION * n_rows * n_features:
        n_tabulated = 0
    elif np.any(indicators >= n_features):  # some values are missing
        n_tabulated = n_indicators
    else:
        n_tabulated = n_features
    largest_ratio = (2 * prior.max() + _LARGEST_COUNT) / min(prior.min(), 1.0)
    data = BernoulliCounts(
        starts=starts,
        indicators=indicators,
        prior=prior,
        sizes=np.zeros(n_slots),
        by_indicator=np.zeros((n_indicators, n_slots), dtype=np.int32),
        by_slot=np.zeros((n_slots, n_indicators), dtype=np.int32),
        zero_row_logs=np.zeros((2, n_slots)),
        corrections=np.zeros((n_tabulated, n_slots)),
        member_corrections=np.zeros((n_slots, n_tabulated)),
        numerators=np.zeros(max(n_slots, n_indicators)),
        denominators=np.zeros(max(n_slots, n_indicators)),
        max_factors=int(_SAFE_DIGITS / math.log10(largest_ratio)),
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
    """Add a row to a slot's counts if ``change`` is 1, or remove the row if it is -1."""
    data.sizes[slot] += change
    for position in range(data.starts[row], data.starts[row + 1]):
        indicator = data.indicators[position]
        data.by_indicator[indicator, slot] += change
        data.by_slot[slot, indicator] += change


@inlined
def _clip_at_zero(count: float) -> float:
    """Return a count, or zero if leaving a member out made it negative.

    A term with such a count always cancels, and the clipping only keeps it finite.
    """
    return count if count > 0.0 else 0.0


@hot
def _tabulate_corrections(data: BernoulliCounts, slot: int, first: int) -> None:
    """Write what each indicator adds to the log probability of an all-zero row in one slot.

    This fills n_features entries of ``corrections`` and ``member_corrections``, from index
    ``first``: 0 for the ones, or n_features for the missing values. A one adds the log odds of a
    one, and a missing value takes back the log probability of a zero.
    """
    a = data.prior[0]
    b = data.prior[1]
    logs = data.numerators
    size = data.sizes[slot]
    ones = data.by_slot[slot]
    missing = data.by_slot[slot][a.size :]
    for j in range(a.size):
        observed = size - missing[j]
        numerator = a[j] + b[j] + observed if first else a[j] + ones[j]
        logs[j] = log(numerator / (b[j] + (observed - ones[j])))
    for j in range(a.size):
        data.corrections[first + j, slot] = logs[j]
    member_logs = data.member_corrections[slot][first:]
    for j in range(a.size):
        observed = size - 1.0 - missing[j]
        if first:
            numerator = a[j] + b[j] + _clip_at_zero(observed)
        else:
            numerator = a[j] + _clip_at_zero(ones[j] - 1.0)
        member_logs[j] = log(numerator / (b[j] + _clip_at_zero(observed - ones[j])))


@callback
@hot
def _refresh(data: BernoulliCounts, slot: int) -> None:
    """Recompute a slot's log probabilities of an all-zero row, and any tables of corrections.

    The columns' probabilities are multiplied before a logarithm is taken. Several running products,
    each over some of the columns, avoid overflow and let the loop vectorise.
    """
    n_features = data.prior.shape[1]
    n_needed = (n_features + data.max_factors - 1) // data.max_factors
    n_products = min(max(_MIN_PRODUCTS, n_needed), n_features)
    numerators = data.numerators
    denominators = data.denominators
    counts = data.by_slot[slot]
    for n_left_out in range(2):  # for a non-member, and then for a member
        size = data.sizes[slot] - n_left_out
        fill(numerators[:n_products], 1.0)
        fill(denominators[:n_products], 1.0)
        for first in range(0, n_features, n_products):
            a = data.prior[0][first:]
            b = data.prior[1][first:]
            ones = counts[first:]
            missing = counts[n_features + first :]
            for i in range(min(n_products, n_features - first)):
                numerators[i] *= b[i] + _clip_at_zero(size - missing[i] - ones[i])
                denominators[i] *= a[i] + b[i] + _clip_at_zero(size - missing[i])
        for i in range(n_products):
            numerators[i] = log(numerators[i] / denominators[i])
        data.zero_row_logs[n_left_out, slot] = total(numerators[:n_products])
    for first in range(0, len(data.corrections), n_features):
        _tabulate_corrections(data, slot, first)


@reduction
def _sum_at(values: Array, indicators: Array) -> float:
    """Return the sum of ``values[indicators]``, without creating an array."""
    result = 0.0
    for position in range(indicators.size):
        result += values[indicators[position]]
    return result


@callback
@hot
def _log_predictive(data: BernoulliCounts, row: int, slot: int, is_member: bool) -> float:
    """Return the log probability of a row given the other rows of a slot.

    ``is_member`` says that the slot's counts include the row, which is then left out of them.
    """
    n_features = data.prior.shape[1]
    counts = data.by_slot[slot]
    n_left_out = 1 if is_member else 0
    size = data.sizes[slot] - n_left_out
    value = data.zero_row_logs[n_left_out, slot]
    indicators = data.indicators[data.starts[row] : data.starts[row + 1]]
    if is_member and data.corrections.size:
        return value + _sum_at(data.member_corrections[slot], indicators)
    for first in range(0, indicators.size, data.max_factors):
        numerator = 1.0
        denominator = 1.0
        for position in range(first, min(first + data.max_factors, indicators.size)):
            indicator = np.int64(indicators[position])
            is_one = indicator < n_features
            j = np.uint64(indicator if is_one else indicator - n_features)
            a = data.prior[0, j]
            b = data.prior[1, j]
            observed = size - counts[j + np.uint64(n_features)]
            numerator *= a + (counts[j] - n_left_out) if is_one else a + b + _clip_at_zero(observed)
            denominator *= b + _clip_at_zero(observed - counts[j])
        value += log(numerator / denominator)
    return value


@hot
def _multiply_indicators(data: BernoulliCounts, indicators: Array, first_slot: int) -> None:
    """Write the factor by which some indicators change the probability of an all-zero row.

    The factor is for a non-member, and is left as a ratio in ``data.numerators`` and
    ``data.denominators``, for one SIMD vector of slots from ``first_slot`` on. There must be at
    most ``data.max_factors`` indicators.
    """
    n_features = data.prior.shape[1]
    n_slots = data.sizes.size
    sizes = load(data.sizes, first_slot)
    numerators = splat(1.0)
    denominators = splat(1.0)
    for position in range(indicators.size):
        indicator = np.int64(indicators[position])
        j = indicator if indicator < n_features else indicator - n_features
        a = data.prior[0, np.uint64(j)]
        b = data.prior[1, np.uint64(j)]
        ones = load(data.by_indicator, j * n_slots + first_slot)
        observed = sizes - load(data.by_indicator, (n_features + j) * n_slots + first_slot)
        numerators *= a + ones if indicator < n_features else (a + b) + observed
        denominators *= b + (observed - ones)
    store(data.numerators, first_slot, numerators)
    store(data.denominators, first_slot, denominators)


@hot
def _add_corrections(data: BernoulliCounts, indicators: Array, first_slot: int) -> None:
    """Write the sum of some indicators' tabulated log corrections to ``data.numerators``.

    This covers one SIMD vector of slots, from ``first_slot`` on.
    """
    table = data.corrections
    n_slots = data.sizes.size
    # There are two sums, so that an addition need not wait for the one before.
    even = splat(0.0)
    odd = splat(0.0)
    for pair in range(indicators.size // 2):
        even += load(table, indicators[2 * pair] * n_slots + first_slot)
        odd += load(table, indicators[2 * pair + 1] * n_slots + first_slot)
    if indicators.size % 2:
        even += load(table, indicators[indicators.size - 1] * n_slots + first_slot)
    store(data.numerators, first_slot, even + odd)


@callback
@hot
def _log_predictives(data: BernoulliCounts, row: int, result: Vector) -> None:
    """Write a row's log probability as a non-member of each of the first ``result.size`` slots."""
    numerators = data.numerators
    denominators = data.denominators
    indicators = data.indicators[data.starts[row] : data.starts[row + 1]]
    assign(result, data.zero_row_logs[0][: result.size])
    if data.corrections.size:
        for first_slot in range(0, result.size, WIDTH):
            _add_corrections(data, indicators, first_slot)
        add_scaled(result, 1.0, numerators)
        return
    for first in range(0, indicators.size, data.max_factors):
        for first_slot in range(0, result.size, WIDTH):
            _multiply_indicators(data, indicators[first : first + data.max_factors], first_slot)
        for k in range(result.size):
            result[k] += log(numerators[k] / denominators[k])


@compiled
def _log_beta(a: float, b: float) -> float:
    """Return the log of the beta function."""
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@callback
def _log_merge_ratio(data: BernoulliCounts, first: int, second: int) -> float:
    """Return the log marginal likelihood of two slots' rows as one class, minus that as two."""
    n_features = data.prior.shape[1]
    left = data.by_slot[first]
    right = data.by_slot[second]
    value = 0.0
    for j in range(n_features):
        a = data.prior[0, j]
        b = data.prior[1, j]
        left_zeros = data.sizes[first] - left[j] - left[n_features + j]
        right_zeros = data.sizes[second] - right[j] - right[n_features + j]
        value += _log_beta(a + left[j] + right[j], b + left_zeros + right_zeros) + _log_beta(a, b)
        value -= _log_beta(a + left[j], b + left_zeros) + _log_beta(a + right[j], b + right_zeros)
    return value
