"""Rows as lists of *slots* in a table that has a number for each component.

A slot is a one or a missing value of a binary column, or a level of a rounded one. A row then costs
one addition of lanes for each of its slots. A table's last rows are room to work in.
"""

from typing import Annotated, TypeAlias

import numpy as np

from skbayesmix._numerics.jit import Struct, hot
from skbayesmix._numerics.linear import fill, flat
from skbayesmix._numerics.simd import WIDTH, load, store
from skbayesmix._typing import Array, IntVector, Layout

Slots: TypeAlias = Annotated[Array, Layout(1, "uint32")]
_BATCH = 32  # data rows whose shares are turned at once; lanes stall on numbers just stored
EXTRA_ROWS = _BATCH + 1  # of a table, after one for each slot
BASE, _WORK = -EXTRA_ROWS, -_BATCH


class SlotRows(Struct):
    """The slots of all rows, end to end."""

    starts: IntVector  # (n_rows + 1,)
    slots: Slots


@hot
def add_up_rows(rows: SlotRows, table: Array, result: Array) -> None:
    """Add the table's base row, and its rows at a data row's slots, to each result."""
    n_components, width, starts, slots = len(result), table.shape[1], rows.starts, rows.slots
    base, sums, n_rows = (len(table) + BASE) * width, table[_WORK:], result.shape[1]
    for start in range(0, n_rows, _BATCH):
        size = min(_BATCH, n_rows - start)
        for first in range(0, n_components, WIDTH):
            for i in range(size):
                lanes = load(table, base + first)
                for position in range(starts[start + i], starts[start + i + 1]):
                    lanes += load(table, slots[np.uint64(position)] * width + first)
                store(sums, i * width + first, lanes)
        for k in range(n_components):
            own = result[k][start:]
            for i in range(size):
                own[i] += sums[i, k]


@hot
def count_slots(rows: SlotRows, allocation: Array, table: Array) -> None:
    """Write each slot's count in each component of an allocation."""
    n_components, width, starts, slots = len(allocation), table.shape[1], rows.starts, rows.slots
    shares, n_rows = table[_WORK:], allocation.shape[1]
    fill(flat(table[:_WORK]), 0.0)
    for start in range(0, n_rows, _BATCH):
        size = min(_BATCH, n_rows - start)
        for k in range(n_components):
            own = allocation[k][start:]
            for i in range(size):
                shares[i, k] = own[i]
        for i in range(size):
            for first in range(0, n_components, WIDTH):
                lanes = load(shares, i * width + first)
                for position in range(starts[start + i], starts[start + i + 1]):
                    offset = slots[np.uint64(position)] * width + first
                    store(table, offset, load(table, offset) + lanes)
