"""The likelihood of values that stand for cells, for any family that can integrate over one.

A value recorded to a step h has the likelihood (F(x + h/2) - F(x - h/2)) / h. The cells of a block
come in *sets*. A set with few distinct cells lists each once, and its rows look them up; any other
has a cell for each row. The sums are the counts in the cells, so they hold for any ``theta``.

A family gives each cell's log density and *scores*, its derivatives by ``theta``. Where one cell
holds much of a component, the rows tell far less than exact values would. The information is then
the scores' outer product, plus what one row tells.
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

# The rows of the matrix that a family fills for a batch of cells. The scores take one each, and
# SPARE is the family's own.
WEIGHT, VALUE, SPARE, SCORES = range(4)
_BATCH = 512
_NEGLIGIBLE_WEIGHT = 1e-12
_CROWDED = 0.35  # the share of one cell from which the information is an outer product
_LONGEST_SCORE = 400.0  # squared, in sds; a longer one is from a far row, and is shortened
_UNIFORM_VARIANCE = 1 / 12


class IntervalSet(Struct):
    """Some cells of one block."""

    block: int
    features: Matrix  # (n_features, size rounded up to whole lanes): what describes each cell
    size: int
    is_looked_up: bool
    first: int  # where its counts start among the sums
    first_slot: int
    observed: Vector  # (size,): zero for a row that has no cell in this set
    density_caps: Vector  # (size,): see ``Family.compile``


class IntervalData(Struct):
    """The cells of a group. Its sums are each set's size, each slot's count, then each row's."""

    data: Any
    sets: tuple[IntervalSet, ...]
    rows: SlotRows
    n_slots: int
    has_information: bool  # if not, the information is always an outer product

    # For component k and the cells of a set from a first one on, fill a batch with so many values.
    # If the flag is set, add the scores; cells whose ``WEIGHT`` is zero may then be passed over.
    integrate: Callable[[Any, Blocks, int, IntervalSet, int, int, bool, Matrix], None]
    # For component k and a block, write the information in one exact row. Write also how far a
    # step of one cell moves each coordinate that is a location.
    describe_row: Callable[[Any, Blocks, int, int, Matrix, Vector], None]


@inlined
def is_wanted(batch: Array, i: int, with_scores: bool) -> bool:
    """Tell if ``integrate`` has to work out the lanes of cells from i on."""
    return not with_scores or any_of(abs(load(batch[WEIGHT], i)) > 0.0)


@callback
@allocating
@hot
def add_log_densities(intervals: IntervalData, blocks: Blocks, result: Matrix) -> None:
    """See ``IntervalLikelihood``."""
    table, batch = blocks.scratch, np.empty((SCORES, _BATCH))
    for s in range(len(intervals.sets)):
        own = intervals.sets[s]
        for k in range(blocks.n_components):
            for first in range(0, own.size, _BATCH):
                size, values = min(own.size - first, _BATCH), batch[VALUE]
                intervals.integrate(intervals.data, blocks, k, own, first, size, False, batch)
                if own.is_looked_up:
                    for i in range(size):
                        table[own.first_slot + first + i, k] = values[i]
                    continue
                row = result[k][first:]
                observed, density_caps = own.observed[first:], own.density_caps[first:]
                for i in range(size):
                    row[i] += observed[i] * (
                        density_caps[i] if density_caps[i] < values[i] else values[i]
                    )
    if intervals.n_slots:
        fill(table[BASE], 0.0)
        add_up_rows(intervals.rows, table, result[: blocks.n_components])


@callback
def sum_rows(intervals: IntervalData, blocks: Blocks, allocation: Matrix) -> None:
    """See ``IntervalLikelihood``."""
    n_sets, table = len(intervals.sets), blocks.scratch
    if intervals.n_slots:
        count_slots(intervals.rows, allocation[: blocks.n_components], table)
    for k in range(blocks.n_components):
        sums = blocks.interval_sums[k]
        for slot in range(intervals.n_slots):
            sums[n_sets + slot] = table[slot, k]
        if sums.size > n_sets + intervals.n_slots:
            assign(sums[n_sets + intervals.n_slots :], allocation[k])
        for s in range(n_sets):
            own = intervals.sets[s]
            sums[s] = dot(own.observed, sums[own.first :])


@compiled
def _weighted_sum(batch: Array, row: int, size: int) -> float:
    result = splat(0.0)
    for i in range(0, size, WIDTH):
        weights = load(batch[WEIGHT], i)
        result += where(abs(weights) > 0.0, weights * load(batch[row], i), 0.0)
    return sum_of(result)


@hot
def _weigh(own: IntervalSet, counts: Array, first: int, size: int, weights: Array) -> None:
    counts, observed = counts[first:], own.observed[first:]
    store(weights, padded(size) - WIDTH, splat(0.0))
    for i in range(size):
        weights[i] = counts[i] * observed[i] if abs(counts[i]) > _NEGLIGIBLE_WEIGHT else 0.0


@hot
def _has_more_than(own: IntervalSet, counts: Array, limit: float) -> bool:
    found, observed = False, own.observed
    for i in range(own.size):
        found |= counts[i] * observed[i] > limit
    return found


@hot
def _cap(values: Array, density_caps: Array) -> None:
    for i in range(values.size):
        values[i] = density_caps[i] if density_caps[i] < values[i] else values[i]


@compiled
def _add_outer_products(batch: Array, size: int, unit: Array, information: Array) -> None:
    for i in range(0, size, WIDTH):
        weights, length = load(batch[WEIGHT], i), splat(0.0)
        for p in range(len(unit)):
            score = where(weights > 0.0, load(batch[SCORES + p], i), 0.0)
            length += score * score / unit[p, p]
            store(batch[SCORES + p], i, score)
        weights = weights / (1.0 + length / _LONGEST_SCORE)
        for p in range(len(unit)):
            left = weights * load(batch[SCORES + p], i)
            for q in range(p + 1):
                information[p, q] += sum_of(left * load(batch[SCORES + q], i))


@compiled
def _add_rows(size: float, is_crowded: bool, unit: Array, steps: Array, information: Array) -> None:
    """Add the information in exact rows, or in one row whose place in its cell is unknown."""
    for p in range(len(unit)):
        if is_crowded:
            variance = 1.0 / unit[p, p] + _UNIFORM_VARIANCE * steps[p] * steps[p]
            information[p, p] += min(size, 1.0) / variance
            continue
        for q in range(p + 1):
            information[p, q] += size * unit[p, q]


@callback
@allocating
def score_sums(intervals: IntervalData, blocks: Blocks, with_information: bool) -> None:
    """See ``IntervalLikelihood``."""
    block_size = blocks.theta.shape[2]
    batch, room = np.empty((SCORES + block_size, _BATCH)), np.empty((block_size + 1, block_size))
    unit, steps = room[:block_size], room[block_size]
    for s in range(len(intervals.sets)):
        own = intervals.sets[s]
        for k in range(blocks.n_components):
            j, n_rows, counts = (
                own.block,
                blocks.interval_sums[k, s],
                blocks.interval_sums[k][own.first :],
            )
            if not (abs(n_rows) > _NEGLIGIBLE_WEIGHT and blocks.log_prior[k, j] > -np.inf):
                continue
            information, is_crowded = blocks.information[k, j], False
            if with_information:
                fill(flat(room), 0.0)
                intervals.describe_row(intervals.data, blocks, k, j, unit, steps)
                is_crowded = not intervals.has_information or _has_more_than(
                    own, counts, _CROWDED * n_rows
                )
                _add_rows(n_rows, is_crowded, unit, steps, information)
            for first in range(0, own.size, _BATCH):
                size = min(own.size - first, _BATCH)
                _weigh(own, counts, first, size, batch[WEIGHT])
                intervals.integrate(intervals.data, blocks, k, own, first, size, True, batch)
                _cap(batch[VALUE][:size], own.density_caps[first:])
                blocks.log_likelihood[k, j] += _weighted_sum(batch, VALUE, size)
                for p in range(block_size):
                    blocks.gradient[k, j, p] += _weighted_sum(batch, SCORES + p, size)
                if is_crowded:
                    _add_outer_products(batch, size, unit, information)


@callback
def _pass_over_rows(data: Any, blocks: Blocks, rows: Matrix) -> None:
    """Do nothing, as no value is exact."""


@callback
def _pass_over_sums(data: Any, blocks: Blocks, with_information: bool) -> None:
    """Do nothing likewise."""


# The fields of a ``CompiledFamily`` all of whose values are cells.
NO_EXACT_VALUES: dict[str, Any] = {
    "n_sums": 0,
    "has_sufficient_sums": True,
    "add_log_densities": _pass_over_rows,
    "sum_rows": _pass_over_rows,
    "score_sums": _pass_over_sums,
}
