"""The likelihood of rounded values, for any family that can integrate over an interval.

A value recorded to a step h has the likelihood (F(x + h/2) - F(x - h/2)) / h. The rounding
intervals of a block come in *sets*. A set with few distinct intervals lists each once, and its rows
look them up; any other has an interval for each row. The sums are the counts in the intervals, so
they hold for any ``theta``.

A family gives each interval's log density and *scores*, its derivatives by ``theta``. Where one
interval holds much of a component, the rows tell far less than exact values would. The information
is then the scores' outer product, plus what one row tells.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skbayesmix._model.families.common.lookup import BASE, SlotRows, add_up_rows, count_slots
from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import Struct, allocating, callback, compiled, hot, inlined
from skbayesmix._numerics.linear import assign, dot, fill, flat
from skbayesmix._numerics.simd import WIDTH, any_of, load, padded, splat, store, sum_of, where
from skbayesmix._typing import Array, Matrix, Vector

# The rows of ``batch``, the matrix with a column for each interval that ``integrate`` works on.
WEIGHT = 0  # the interval's count in the component; given only when scores are asked for
VALUE = 1  # its log density
SPARE = 2  # the family's own workspace
SCORES = 3  # the first of the scores, which take one row for each parameter of the block

_BATCH_SIZE = 512  # intervals
_NEGLIGIBLE_WEIGHT = 1e-12  # a smaller count is taken as zero
_CROWDED_SHARE = 0.35  # if one interval holds more of a component, use the scores' outer product
_MAX_SQUARED_SCORE = 400.0  # in variances; a longer score is from a far row, and is shortened
_UNIFORM_VARIANCE = 1 / 12  # of a value's place in an interval of unit width


class IntervalSet(Struct):
    """Some rounding intervals of one block: either its distinct ones, or one for each row."""

    block: int  # the index of the block whose parameters give the probabilities
    features: Matrix  # (n_interval_features, size padded to whole SIMD vectors): the family's own
    size: int  # the number of intervals
    is_looked_up: bool  # whether the intervals are the distinct ones, each with a slot in a table
    first_count: int  # where the intervals' counts start in a row of ``Blocks.interval_sums``
    first_slot: int  # where their slots start in the table
    observed: Vector  # (size,): 0.0 for a row that has no interval in this set, and otherwise 1.0
    density_caps: Vector  # at least (size,): upper limits on the log densities


class IntervalData(Struct):
    """All rounding intervals of a group of columns, with the family's functions for them.

    A component's row of ``Blocks.interval_sums`` holds the total count of each set, then the count
    of each slot, and then, if any set is not looked up, the count of each data row.
    """

    data: Any  # the family's own struct, which is passed to the two callbacks
    sets: tuple[IntervalSet, ...]
    rows: SlotRows  # each data row's slots in the sets that are looked up
    n_slots: int
    has_information: bool  # whether ``describe_row`` is accurate; if not, use outer products

    # integrate(data, blocks, k, intervals, first, size, with_scores, batch) writes to
    # ``batch[VALUE]`` the log densities in component k of ``size`` intervals of a set, from
    # ``first`` on. With ``with_scores`` it also writes their scores, and may skip the intervals
    # whose ``WEIGHT`` is zero.
    integrate: Callable[[Any, Blocks, int, IntervalSet, int, int, bool, Matrix], None]
    # describe_row(data, blocks, k, j, row_information, steps) writes the Fisher information of one
    # exact row in block j of component k, and how far one rounding step moves each coordinate that
    # is a location. The arrays, (block_size, block_size) and (block_size,), arrive zeroed.
    describe_row: Callable[[Any, Blocks, int, int, Matrix, Vector], None]


@inlined
def is_wanted(batch: Array, i: int, with_scores: bool) -> bool:
    """Return whether ``integrate`` must compute the SIMD vector of intervals that starts at i.

    When scores are asked for, a vector whose weights in ``batch`` are all zero may be skipped.
    """
    return not with_scores or any_of(abs(load(batch[WEIGHT], i)) > 0.0)


@callback
@allocating
@hot
def add_log_densities(intervals: IntervalData, blocks: Blocks, result: Matrix) -> None:
    """Add the log density of each row's rounded values to ``result`` (n_components, n_rows).

    ``blocks.scratch`` is overwritten, as the table of the sets that are looked up.
    """
    table = blocks.scratch
    batch = np.empty((SCORES, _BATCH_SIZE))
    for s in range(len(intervals.sets)):
        interval_set = intervals.sets[s]
        for k in range(blocks.n_components):
            for first in range(0, interval_set.size, _BATCH_SIZE):
                size = min(interval_set.size - first, _BATCH_SIZE)
                values = batch[VALUE]
                intervals.integrate(
                    intervals.data, blocks, k, interval_set, first, size, False, batch
                )
                if interval_set.is_looked_up:
                    for i in range(size):
                        table[interval_set.first_slot + first + i, k] = values[i]
                else:
                    batch_result = result[k][first:]
                    observed = interval_set.observed[first:]
                    density_caps = interval_set.density_caps[first:]
                    for i in range(size):
                        capped = density_caps[i] if density_caps[i] < values[i] else values[i]
                        batch_result[i] += observed[i] * capped
    if intervals.n_slots:
        fill(table[BASE], 0.0)
        add_up_rows(intervals.rows, table, result[: blocks.n_components])


@callback
def sum_rows(intervals: IntervalData, blocks: Blocks, allocation: Matrix) -> None:
    """Write ``blocks.interval_sums``: each component's count in each set and in each interval.

    ``allocation`` (n_components, n_rows) is each row's count in each component. ``blocks.scratch``
    is overwritten.
    """
    n_sets = len(intervals.sets)
    table = blocks.scratch
    if intervals.n_slots:
        count_slots(intervals.rows, allocation[: blocks.n_components], table)
    first_row_count = n_sets + intervals.n_slots
    for k in range(blocks.n_components):
        sums = blocks.interval_sums[k]
        for slot in range(intervals.n_slots):
            sums[n_sets + slot] = table[slot, k]
        if sums.size > first_row_count:
            assign(sums[first_row_count:], allocation[k])
        for s in range(n_sets):
            interval_set = intervals.sets[s]
            sums[s] = dot(interval_set.observed, sums[interval_set.first_count :])


@compiled
def _weighted_sum(batch: Array, row: int, size: int) -> float:
    """Return the sum of the first ``size`` entries of ``batch[row]`` times ``batch[WEIGHT]``.

    An entry of zero weight is left out, because it may never have been written.
    """
    total = splat(0.0)
    for i in range(0, size, WIDTH):
        weights = load(batch[WEIGHT], i)
        total += where(abs(weights) > 0.0, weights * load(batch[row], i), 0.0)
    return sum_of(total)


@hot
def _write_weights(
    interval_set: IntervalSet, counts: Array, first: int, size: int, weights: Array
) -> None:
    """Copy to ``weights`` the counts of ``size`` intervals of a set, from ``first`` on.

    The weight is zero for a negligible count, a row without an interval, and the SIMD padding.
    """
    counts = counts[first:]
    observed = interval_set.observed[first:]
    store(weights, padded(size) - WIDTH, splat(0.0))
    for i in range(size):
        weights[i] = counts[i] * observed[i] if abs(counts[i]) > _NEGLIGIBLE_WEIGHT else 0.0


@hot
def _has_count_above(interval_set: IntervalSet, counts: Array, limit: float) -> bool:
    """Return whether any interval of a set has an entry of ``counts`` above ``limit``."""
    found = False
    observed = interval_set.observed
    for i in range(interval_set.size):
        found |= counts[i] * observed[i] > limit
    return found


@hot
def _apply_density_caps(values: Array, density_caps: Array) -> None:
    """Lower each log density in ``values``, in place, to its cap if it exceeds the cap."""
    for i in range(values.size):
        values[i] = density_caps[i] if density_caps[i] < values[i] else values[i]


@compiled
def _add_outer_products(
    batch: Array, size: int, row_information: Array, information: Array
) -> None:
    """Add the weighted outer products of a batch's scores to the lower triangle of ``information``.

    An interval is weighted down if its score is long, as measured by the diagonal of
    ``row_information``, which is the information of one exact row. Both matrices have shape
    (block_size, block_size). In ``batch``, the scores without a positive weight are set to zero.
    """
    block_size = len(row_information)
    for i in range(0, size, WIDTH):
        weights = load(batch[WEIGHT], i)
        squared_length = splat(0.0)
        for p in range(block_size):
            score = where(weights > 0.0, load(batch[SCORES + p], i), 0.0)
            squared_length += score * score / row_information[p, p]
            store(batch[SCORES + p], i, score)
        weights = weights / (1.0 + squared_length / _MAX_SQUARED_SCORE)
        for p in range(block_size):
            weighted_score = weights * load(batch[SCORES + p], i)
            for q in range(p + 1):
                information[p, q] += sum_of(weighted_score * load(batch[SCORES + q], i))


@compiled
def _add_row_information(
    n_rows: float, is_crowded: bool, row_information: Array, steps: Array, information: Array
) -> None:
    """Add the information of ``n_rows`` exact rows to the lower triangle of ``information``.

    If ``is_crowded``, add only that of one row whose place in its rounding interval is unknown.
    ``row_information`` (block_size, block_size) is the information of one exact row, and ``steps``
    (block_size,) says how far one rounding step moves each coordinate.
    """
    for p in range(len(row_information)):
        if is_crowded:
            variance = 1.0 / row_information[p, p] + _UNIFORM_VARIANCE * steps[p] * steps[p]
            information[p, p] += min(n_rows, 1.0) / variance
        else:
            for q in range(p + 1):
                information[p, q] += n_rows * row_information[p, q]


@callback
@allocating
def score_sums(intervals: IntervalData, blocks: Blocks, with_information: bool) -> None:
    """Add the rounded values' terms to ``blocks.log_likelihood`` and ``blocks.gradient``.

    The counts come from ``blocks.interval_sums``. With ``with_information``, this also adds to
    ``blocks.information``. A block that holds no rows, or whose prior is zero, is skipped.
    """
    block_size = blocks.theta.shape[2]
    batch = np.empty((SCORES + block_size, _BATCH_SIZE))
    workspace = np.empty((block_size + 1, block_size))
    row_information = workspace[:block_size]
    steps = workspace[block_size]
    for s in range(len(intervals.sets)):
        interval_set = intervals.sets[s]
        j = interval_set.block
        for k in range(blocks.n_components):
            n_rows = blocks.interval_sums[k, s]
            counts = blocks.interval_sums[k][interval_set.first_count :]
            if not (abs(n_rows) > _NEGLIGIBLE_WEIGHT and blocks.log_prior[k, j] > -np.inf):
                continue

            information = blocks.information[k, j]
            is_crowded = False  # whether the information comes from the scores' outer products
            if with_information:
                fill(flat(workspace), 0.0)
                intervals.describe_row(intervals.data, blocks, k, j, row_information, steps)
                is_crowded = not intervals.has_information or _has_count_above(
                    interval_set, counts, _CROWDED_SHARE * n_rows
                )
                _add_row_information(n_rows, is_crowded, row_information, steps, information)

            for first in range(0, interval_set.size, _BATCH_SIZE):
                size = min(interval_set.size - first, _BATCH_SIZE)
                _write_weights(interval_set, counts, first, size, batch[WEIGHT])
                intervals.integrate(
                    intervals.data, blocks, k, interval_set, first, size, True, batch
                )
                _apply_density_caps(batch[VALUE][:size], interval_set.density_caps[first:])
                blocks.log_likelihood[k, j] += _weighted_sum(batch, VALUE, size)
                for p in range(block_size):
                    blocks.gradient[k, j, p] += _weighted_sum(batch, SCORES + p, size)
                if is_crowded:
                    _add_outer_products(batch, size, row_information, information)


@callback
def _ignore_rows(data: Any, blocks: Blocks, rows: Matrix) -> None:
    """Do nothing, as ``add_log_densities`` or ``sum_rows`` of a family without exact values."""


@callback
def _ignore_sums(data: Any, blocks: Blocks, with_information: bool) -> None:
    """Do nothing, as ``score_sums`` of a family without exact values."""


# The fields of a ``CompiledFamily`` that treats all its values as intervals.
NO_EXACT_VALUES: dict[str, Any] = {
    "n_sums": 0,
    "has_sufficient_sums": True,
    "add_log_densities": _ignore_rows,
    "sum_rows": _ignore_rows,
    "score_sums": _ignore_sums,
}
