"""Arranges a family's cells in the sets that ``cells`` works on."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._model.families.common.lookup import EXTRA_ROWS, SlotRows
from skbayesmix._model.families.interface import IntervalLikelihood
from skbayesmix._model.intervals import likelihood as intervals
from skbayesmix._model.intervals.likelihood import IntervalData, IntervalSet
from skbayesmix._numerics.simd import padded
from skbayesmix._typing import Array

# Cells are looked up if there are at most this many, and at most this many for each row.
MOST_LEVELS, _MOST_LEVELS_PER_ROW = 16_384, 0.75
_LOOKUP_COST = 0.3  # nanoseconds per row and component


class ColumnIntervals(NamedTuple):
    """A set as a family describes it."""

    block: int | np.integer
    features: Array  # (n_features, n_distinct)
    of_rows: Array  # (n_rows,): each row's cell, or -1


def distinct_intervals(values: Array) -> tuple[Array, Array]:
    """Return a column's distinct values, and each row's index among them, or -1 for NaN."""
    if np.all(values[1:] > values[:-1]) and not np.isnan(values[:1]).any():
        return values, np.arange(values.size)
    levels, index = np.unique(values, return_inverse=True)
    return levels[~np.isnan(levels)], np.where(np.isnan(values), -1, index)


def _is_looked_up(n_intervals: int, n_rows: int) -> bool:
    return n_intervals <= min(MOST_LEVELS, _MOST_LEVELS_PER_ROW * n_rows)


def cost_of_intervals(values: Array, interval_cost: float) -> float:
    """Return the rough nanoseconds that one component spends on a rounded column."""
    n_intervals = distinct_intervals(values)[0].size
    if _is_looked_up(n_intervals, values.size):
        return interval_cost * n_intervals + _LOOKUP_COST * values.size
    return interval_cost * values.size


def lay_out(
    described: Sequence[ColumnIntervals],
    density_caps: Array | None,
    looked_up: Collection[int] = (),
) -> tuple[tuple[IntervalSet, ...], SlotRows]:
    """Return the sets and their rows' slots. Those listed in ``looked_up`` always are."""
    n_rows = described[0].of_rows.size
    has_slots = [
        s in looked_up or (density_caps is None and _is_looked_up(each.features.shape[1], n_rows))
        for s, each in enumerate(described)
    ]
    counts = [each.features.shape[1] * own for each, own in zip(described, has_slots, strict=True)]
    sets, slots, firsts = [], [np.empty((0, n_rows), np.int64)], np.cumsum([0, *counts])
    no_density_caps = np.full(max(n_rows, *counts), np.inf)
    for (block, features, index), own, first in zip(described, has_slots, firsts, strict=False):
        if own:
            slots.append(np.where(index < 0, -1, first + index)[None])
            index = np.arange(features.shape[1])
        padding = np.full(padded(index.size) - index.size, -1)
        interval_set = IntervalSet(
            block=int(block),
            features=np.ascontiguousarray(features.take(np.concatenate([index, padding]), axis=1)),
            size=index.size,
            is_looked_up=own,
            first=len(described) + (first if own else firsts[-1]),
            first_slot=first,
            observed=(index >= 0).astype(float),
            density_caps=no_density_caps if own or density_caps is None else density_caps,
        )
        sets.append(interval_set)
    by_row = np.concatenate(slots).T
    starts = np.concatenate([[0], np.cumsum((by_row >= 0).sum(axis=1))], dtype=np.int64)
    return tuple(sets), SlotRows(starts=starts, slots=by_row[by_row >= 0].astype(np.uint32))


def interval_fields(sets: tuple[IntervalSet, ...], rows: SlotRows, **family: Any) -> dict[str, Any]:
    """Return the fields of a ``CompiledFamily`` that has cells, given those of ``IntervalData``."""
    n_slots = sum(each.size for each in sets if each.is_looked_up)
    likelihood = IntervalLikelihood(
        data=IntervalData(sets=sets, rows=rows, n_slots=n_slots, **family),
        n_sums=max(each.first + each.size for each in sets),
        n_blocks=len({each.block for each in sets}),
        add_log_densities=intervals.add_log_densities,
        sum_rows=intervals.sum_rows,
        score_sums=intervals.score_sums,
    )
    return {"intervals": likelihood, "scratch_rows": n_slots + EXTRA_ROWS}
