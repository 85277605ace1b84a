"""Log densities and counts of discrete values, by lookup in a table.

The table has a row for each *slot* and a column for each component, padded to whole SIMD vectors.
A slot is a one or a missing value of a binary column, or a level of a categorical or rounded one.
A data row is stored as the list of its slots, and costs one SIMD addition for each.

After the slots, a table has one base row, which applies to every data row, and then workspace.
"""

from typing import Annotated, TypeAlias

import numpy as np

from skbayesmix._numerics.jit import Struct, hot
from skbayesmix._numerics.linear import fill, flat
from skbayesmix._numerics.simd import WIDTH, load, store
from skbayesmix._typing import Array, IntVector, Layout

Slots: TypeAlias = Annotated[Array, Layout(1, "uint32")]
# The data rows that are transposed at once. A SIMD load stalls on numbers that were just stored.
_BATCH = 32
EXTRA_ROWS = _BATCH + 1  # the rows of a table after those of the slots
BASE = -EXTRA_ROWS  # the index of the base row
_WORKSPACE = -_BATCH  # the index of the first row of workspace


class SlotRows(Struct):
    """The slots of all data rows. Those of row i are ``slots[starts[i] : starts[i + 1]]``."""

    starts: IntVector  # (n_rows + 1,)
    slots: Slots  # (starts[-1],)


@hot
def add_up_rows(rows: SlotRows, table: Array, result: Array) -> None:
    """Add to ``result[k, i]`` the table's entries for component k at the slots of data row i.

    The table's base row is added for every data row. ``result`` has shape (n_components, n_rows),
    and ``table`` (n_slots + EXTRA_ROWS, padded n_components). The table's workspace is overwritten.
    """
    n_components, n_rows = result.shape
    width = table.shape[1]
    starts = rows.starts
    slots = rows.slots
    base_offset = (len(table) + BASE) * width
    batch_sums = table[_WORKSPACE:]
    for start in range(0, n_rows, _BATCH):
        batch_size = min(_BATCH, n_rows - start)
        for first_component in range(0, n_components, WIDTH):
            for i in range(batch_size):
                total = load(table, base_offset + first_component)
                for position in range(starts[start + i], starts[start + i + 1]):
                    total += load(table, slots[np.uint64(position)] * width + first_component)
                store(batch_sums, i * width + first_component, total)
        for k in range(n_components):
            batch_result = result[k][start:]
            for i in range(batch_size):
                batch_result[i] += batch_sums[i, k]


@hot
def count_slots(rows: SlotRows, allocation: Array, table: Array) -> None:
    """Write to ``table[slot, k]`` the total count in component k of the data rows with that slot.

    ``allocation`` (n_components, n_rows) is each data row's count in each component. ``table`` has
    shape (n_slots + EXTRA_ROWS, padded n_components), and all its rows are overwritten.
    """
    n_components, n_rows = allocation.shape
    width = table.shape[1]
    starts = rows.starts
    slots = rows.slots
    transposed = table[_WORKSPACE:]
    fill(flat(table[:_WORKSPACE]), 0.0)
    for start in range(0, n_rows, _BATCH):
        batch_size = min(_BATCH, n_rows - start)
        for k in range(n_components):
            batch_allocation = allocation[k][start:]
            for i in range(batch_size):
                transposed[i, k] = batch_allocation[i]
        for i in range(batch_size):
            for first_component in range(0, n_components, WIDTH):
                counts = load(transposed, i * width + first_component)
                for position in range(starts[start + i], starts[start + i + 1]):
                    offset = slots[np.uint64(position)] * width + first_component
                    store(table, offset, load(table, offset) + counts)
