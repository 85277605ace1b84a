"""Arrange a family's rounding intervals in the sets that ``likelihood.py`` works on."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._model.families.common.lookup import EXTRA_ROWS, SlotRows
from skbayesmix._model.families.interface import IntervalLikelihood
from skbayesmix._model.intervals import likelihood
from skbayesmix._model.intervals.likelihood import IntervalData, IntervalSet
from skbayesmix._numerics.simd import padded
from skbayesmix._typing import Array

# Rows look their intervals up in a table if the distinct intervals are within both these limits.
MAX_LOOKUP_INTERVALS = 16_384
_MAX_LOOKUP_INTERVALS_PER_ROW = 0.75
_LOOKUP_COST = 0.3  # nanoseconds per row and component


class ColumnIntervals(NamedTuple):
    """Some distinct intervals of one block, as a family hands them to ``lay_out``."""

    block: int | np.integer  # the index of the block whose parameters give their probabilities
    features: Array  # (n_interval_features, n_distinct): what the family's ``integrate`` reads
    row_indices: Array  # (n_rows,): each row's interval, or -1 if the row has none of these


def distinct_intervals(values: Array) -> tuple[Array, Array]:
    """Return a column's sorted, distinct values, and each row's index among them (-1 for NaN)."""
    is_increasing = np.all(values[1:] > values[:-1]) and not np.isnan(values[:1]).any()
    if is_increasing:
        return values, np.arange(values.size)
    distinct, row_indices = np.unique(values, return_inverse=True)
    return distinct[~np.isnan(distinct)], np.where(np.isnan(values), -1, row_indices)


def _is_worth_lookup(n_intervals: int, n_rows: int) -> bool:
    """Return whether the distinct intervals are few enough to compute once and look up by row."""
    return n_intervals <= min(MAX_LOOKUP_INTERVALS, _MAX_LOOKUP_INTERVALS_PER_ROW * n_rows)


def cost_of_intervals(values: Array, interval_cost: float) -> float:
    """Return the rough nanoseconds that one component spends on a rounded column.

    ``values`` (n_rows,) is the column, and ``interval_cost`` the nanoseconds for one interval.
    """
    n_intervals = distinct_intervals(values)[0].size
    if _is_worth_lookup(n_intervals, values.size):
        return interval_cost * n_intervals + _LOOKUP_COST * values.size
    return interval_cost * values.size


def lay_out(
    described: Sequence[ColumnIntervals],
    density_caps: Array | None,
    looked_up: Collection[int] = (),
) -> tuple[tuple[IntervalSet, ...], SlotRows]:
    """Build the structs through which compiled code reads a family's intervals.

    A set that is *looked up* lists each distinct interval once, and gives each a slot in a table.
    Any other set has one interval for each row.

    Parameters
    ----------
    described : sequence of ColumnIntervals
        The distinct intervals of each set, and which of them each row has.
    density_caps : array of shape (n_rows,), or None
        Upper limits on the log density of each row. They apply only to sets that are not looked up.
    looked_up : collection of int
        The indices of the sets that must be looked up. Others are if they have few distinct
        intervals and there are no density caps.

    Returns
    -------
    sets : tuple of IntervalSet
        One for each entry of ``described``.
    rows : SlotRows
        Each row's slots in the sets that are looked up.
    """
    n_sets = len(described)
    n_rows = described[0].row_indices.size
    are_looked_up = []
    slot_counts = []
    for s, column in enumerate(described):
        n_distinct = column.features.shape[1]
        has_few = density_caps is None and _is_worth_lookup(n_distinct, n_rows)
        is_looked_up = s in looked_up or has_few
        are_looked_up.append(is_looked_up)
        slot_counts.append(n_distinct if is_looked_up else 0)
    first_slots = np.cumsum([0, *slot_counts])
    n_slots = first_slots[-1]
    no_density_caps = np.full(max(n_rows, *slot_counts), np.inf)

    sets = []
    slots = [np.empty((0, n_rows), np.int64)]
    for s, (block, features, row_indices) in enumerate(described):
        if are_looked_up[s]:
            slots.append(np.where(row_indices < 0, -1, first_slots[s] + row_indices)[None])
            listed = np.arange(features.shape[1])
            first_count = n_sets + first_slots[s]
            caps = no_density_caps
        else:
            listed = row_indices
            first_count = n_sets + n_slots
            caps = no_density_caps if density_caps is None else density_caps
        padding = np.full(padded(listed.size) - listed.size, -1)
        listed_features = features.take(np.concatenate([listed, padding]), axis=1)
        interval_set = IntervalSet(
            block=int(block),
            features=np.ascontiguousarray(listed_features),
            size=listed.size,
            is_looked_up=are_looked_up[s],
            first_count=first_count,
            first_slot=first_slots[s],
            observed=(listed >= 0).astype(float),
            density_caps=caps,
        )
        sets.append(interval_set)

    slots_by_row = np.concatenate(slots).T
    has_slot = slots_by_row >= 0
    starts = np.concatenate([[0], np.cumsum(has_slot.sum(axis=1))], dtype=np.int64)
    return tuple(sets), SlotRows(starts=starts, slots=slots_by_row[has_slot].astype(np.uint32))


def interval_fields(sets: tuple[IntervalSet, ...], rows: SlotRows, **family: Any) -> dict[str, Any]:
    """Return the fields ``intervals`` and ``scratch_rows`` of a ``CompiledFamily``.

    ``sets`` and ``rows`` come from ``lay_out``. The keywords are the family's own fields of
    ``IntervalData``: ``data``, ``has_information``, ``integrate`` and ``describe_row``.
    """
    n_slots = sum(interval_set.size for interval_set in sets if interval_set.is_looked_up)
    intervals = IntervalLikelihood(
        data=IntervalData(sets=sets, rows=rows, n_slots=n_slots, **family),
        n_sums=max(interval_set.first_count + interval_set.size for interval_set in sets),
        n_blocks=len({interval_set.block for interval_set in sets}),
        add_log_densities=likelihood.add_log_densities,
        sum_rows=likelihood.sum_rows,
        score_sums=likelihood.score_sums,
    )
    return {"intervals": intervals, "scratch_rows": n_slots + EXTRA_ROWS}
