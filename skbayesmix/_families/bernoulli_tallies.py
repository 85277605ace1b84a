"""Counts of ones and missing values per class, for the collapsed sampler.

Each class keeps the log probability of an all-zero row. A row corrects it at its own tokens only,
so it costs its non-zeros. Where rows are dense, the corrections are kept in a table of logarithms.
Where they are sparse, rebuilding that table would cost far more than a row does, and they are
multiplied out from the counts.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families import hooks
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import borrowing, inlined, reduction
from skbayesmix._numerics.lanes import WIDTH, add, load, multiply, padded, splat, store, subtract
from skbayesmix._numerics.linear import add_scaled, assign, total
from skbayesmix._typing import Array

_FEWEST_PRODUCTS = 32
_DENSE = 0.05  # the share of cells with a token from which the table pays


class BernoulliTallies(NamedTuple):
    """See ``conjugate``. Token j is a one in column j, and token n_features + j a missing value."""

    starts: Array  # (n_rows + 1,): where each row's tokens start
    tokens: Array  # ascending within a row
    prior: Array  # (2, n_features)
    sizes: Array  # (n_slots,)
    by_token: Array  # (2 * n_features, n_slots): counts, laid out for a loop over slots
    by_slot: Array  # (n_slots, 2 * n_features): the same, for a loop over columns
    bases: Array  # (2, n_slots): log probability of an all-zero row, for an outsider and a member
    corrections: Array  # (n_tokens that occur, n_slots), or no rows for sparse data
    own_corrections: Array  # (n_slots, n_tokens that occur): the same, for a member
    work: Array  # (2, room)
    run: int  # how many counts can be multiplied without overflow


def empty_tallies(starts: Array, tokens: Array, prior: Array, n_slots: int) -> BernoulliTallies:
    """Return at least ``n_slots`` slots that hold no row."""
    n_tokens, n_slots = 2 * prior.shape[1], padded(n_slots)
    is_dense = tokens.size >= _DENSE * (starts.size - 1) * prior.shape[1]
    n_tabulated = is_dense * (n_tokens if np.any(tokens >= n_tokens // 2) else n_tokens // 2)
    digits = math.log10((2 * prior.max() + 1e9) / min(prior.min(), 1.0))  # of the largest ratio
    return BernoulliTallies(
        starts,
        tokens,
        prior,
        np.zeros(n_slots),
        np.zeros((n_tokens, n_slots), dtype=np.int32),
        np.zeros((n_slots, n_tokens), dtype=np.int32),
        np.zeros((2, n_slots)),
        np.zeros((n_tabulated, n_slots)),
        np.zeros((n_slots, n_tabulated)),
        np.zeros((2, max(n_slots, n_tokens))),
        int(280 / digits),
    )


def _shift(tallies: BernoulliTallies, row: int, slot: int, change: int) -> None:
    tallies.sizes[slot] += change
    for position in range(tallies.starts[row], tallies.starts[row + 1]):
        token = tallies.tokens[position]
        tallies.by_token[token, slot] += change
        tallies.by_slot[slot, token] += change


@inlined
def _positive(count: float) -> float:
    """Clip a count that leaving a member out made negative. Such a term always cancels."""
    return count if count > 0.0 else 0.0


@borrowing
def _reset(products: Array, size: int) -> None:
    for i in range(size):
        products[i] = 1.0


@borrowing
def _tabulate(tallies: BernoulliTallies, slot: int, first: int) -> None:
    """Fill in a slot's corrections for the ones, or from ``n_features`` on for missing values."""
    a, b, logs = tallies.prior[0], tallies.prior[1], tallies.work[0]
    size, ones, missing = (
        tallies.sizes[slot],
        tallies.by_slot[slot],
        tallies.by_slot[slot][a.size :],
    )
    for j in range(a.size):
        observed = size - missing[j]
        above = a[j] + b[j] + observed if first else a[j] + ones[j]
        logs[j] = log(above / (b[j] + (observed - ones[j])))
    for j in range(a.size):
        tallies.corrections[first + j, slot] = logs[j]
    own = tallies.own_corrections[slot][first:]
    for j in range(a.size):
        observed = size - 1.0 - missing[j]
        above = a[j] + b[j] + _positive(observed) if first else a[j] + _positive(ones[j] - 1.0)
        own[j] = log(above / (b[j] + _positive(observed - ones[j])))


def _refresh(tallies: BernoulliTallies, slot: int) -> None:
    n_features = tallies.prior.shape[1]
    # Several running products, each over a share of the columns, let the loop vectorise.
    count = min(max(_FEWEST_PRODUCTS, -(-n_features // tallies.run)), n_features)
    above, below, counts = tallies.work[0], tallies.work[1], tallies.by_slot[slot]
    for member in range(2):
        size = tallies.sizes[slot] - member
        _reset(above, count)
        _reset(below, count)
        for first in range(0, n_features, count):
            a, b = tallies.prior[0][first:], tallies.prior[1][first:]
            ones, missing = counts[first:], counts[n_features + first :]
            for i in range(min(count, n_features - first)):
                above[i] *= b[i] + _positive(size - missing[i] - ones[i])
                below[i] *= a[i] + b[i] + _positive(size - missing[i])
        for i in range(count):
            above[i] = log(above[i] / below[i])
        tallies.bases[member, slot] = total(above[:count])
    for first in range(0, len(tallies.corrections), n_features):
        _tabulate(tallies, slot, first)


@reduction
def _sum_at(values: Array, tokens: Array) -> float:
    result = 0.0
    for position in range(tokens.size):
        result += values[tokens[position]]
    return result


def _log_predictive(tallies: BernoulliTallies, row: int, slot: int, is_member: bool) -> float:
    n_features, counts = tallies.prior.shape[1], tallies.by_slot[slot]
    size, value = tallies.sizes[slot] - is_member, tallies.bases[int(is_member), slot]
    tokens = tallies.tokens[tallies.starts[row] : tallies.starts[row + 1]]
    if is_member and tallies.corrections.size:
        return value + _sum_at(tallies.own_corrections[slot], tokens)
    for first in range(0, tokens.size, tallies.run):
        above = below = 1.0
        for position in range(first, min(first + tallies.run, tokens.size)):
            token = np.int64(tokens[position])
            j = np.uint64(token if token < n_features else token - n_features)
            a, b = tallies.prior[0, j], tallies.prior[1, j]
            observed = size - counts[j + np.uint64(n_features)]
            above *= (
                a + (counts[j] - is_member) if token < n_features else a + b + _positive(observed)
            )
            below *= b + _positive(observed - counts[j])
        value += log(above / below)
    return value


@borrowing
def _multiply_tokens(tallies: BernoulliTallies, tokens: Array, first_slot: int) -> None:
    """Write the products of some tokens' counts for eight slots."""
    n_features, n_slots = tallies.prior.shape[1], tallies.sizes.size
    sizes = load(tallies.sizes, first_slot)
    above = below = splat(1.0)
    for position in range(tokens.size):
        token = np.int64(tokens[position])
        j = token if token < n_features else token - n_features
        a, b = tallies.prior[0, np.uint64(j)], tallies.prior[1, np.uint64(j)]
        ones = load(tallies.by_token, j * n_slots + first_slot)
        observed = subtract(sizes, load(tallies.by_token, (n_features + j) * n_slots + first_slot))
        count = add(splat(a), ones) if token < n_features else add(splat(a + b), observed)
        above = multiply(above, count)
        below = multiply(below, add(splat(b), subtract(observed, ones)))
    store(tallies.work[0], first_slot, above)
    store(tallies.work[1], first_slot, below)


@borrowing
def _add_corrections(tallies: BernoulliTallies, tokens: Array, first_slot: int) -> None:
    """Write the sums of some tokens' corrections for eight slots."""
    table, n_slots = tallies.corrections, tallies.sizes.size
    even = odd = splat(0.0)  # two sums, so that an addition need not wait for the last
    for pair in range(tokens.size // 2):
        even = add(even, load(table, tokens[2 * pair] * n_slots + first_slot))
        odd = add(odd, load(table, tokens[2 * pair + 1] * n_slots + first_slot))
    if tokens.size % 2:
        even = add(even, load(table, tokens[tokens.size - 1] * n_slots + first_slot))
    store(tallies.work[0], first_slot, add(even, odd))


def _log_predictives(tallies: BernoulliTallies, row: int, result: Array) -> None:
    above, below = tallies.work[0], tallies.work[1]
    tokens = tallies.tokens[tallies.starts[row] : tallies.starts[row + 1]]
    assign(result, tallies.bases[0][: result.size])
    if tallies.corrections.size:
        for first_slot in range(0, result.size, WIDTH):
            _add_corrections(tallies, tokens, first_slot)
        add_scaled(result, 1.0, above)
        return
    for first in range(0, tokens.size, tallies.run):
        for first_slot in range(0, result.size, WIDTH):
            _multiply_tokens(tallies, tokens[first : first + tallies.run], first_slot)
        for k in range(result.size):
            result[k] += log(above[k] / below[k])


@borrowing
def _log_beta(a: float, b: float) -> float:
    """Return the log of the beta function."""
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


def _log_affinity(tallies: BernoulliTallies, first: int, second: int) -> float:
    n_features, left, right = (
        tallies.prior.shape[1],
        tallies.by_slot[first],
        tallies.by_slot[second],
    )
    value = 0.0
    for j in range(n_features):
        a, b = tallies.prior[0, j], tallies.prior[1, j]
        left_zeros = tallies.sizes[first] - left[j] - left[n_features + j]
        right_zeros = tallies.sizes[second] - right[j] - right[n_features + j]
        value += _log_beta(a + left[j] + right[j], b + left_zeros + right_zeros) + _log_beta(a, b)
        value -= _log_beta(a + left[j], b + left_zeros) + _log_beta(a + right[j], b + right_zeros)
    return value


hooks.implement(
    BernoulliTallies,
    shift=_shift,
    refresh=_refresh,
    log_predictive=_log_predictive,
    log_predictives=_log_predictives,
    log_affinity=_log_affinity,
)
