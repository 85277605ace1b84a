"""Turns encoded rows back into a user's kind of table, with each column's type."""

from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skbayesmix._data import column_types
from skbayesmix._data.levels import match
from skbayesmix._data.reading import as_frame, to_array
from skbayesmix._data.schema import Schema
from skbayesmix._data.table import BOOLEAN, CATEGORIES, NUMBER, Column, Table
from skbayesmix._model.families.count.family import MAX_COUNT
from skbayesmix._typing import Array


def _as_numbers(values: Array, column: Column) -> Array:
    """Round floats to what a column of booleans, integers or decimals can hold."""
    if column.kind == BOOLEAN:
        return values > 0.5
    if column.kind in CATEGORIES:  # of numbers, which a family of measurements was given
        numbers = np.array(column.entries, dtype=float)
        nearest = np.abs(values[:, None] - numbers).argmin(axis=1)
        return _object_array(column.entries)[nearest]
    if column.number_format is None:
        return values
    n_decimals, lowest, highest = column.number_format
    rounded = np.round(values.clip(lowest, highest), n_decimals)
    if n_decimals or highest > np.iinfo(np.uint64).max:
        return _object_array([Decimal(f"{value:.{n_decimals}f}") for value in rounded])
    return rounded.astype(np.int64 if lowest < 0 else np.uint64)


def _object_array(entries: Any) -> Array:
    """Return a vector of objects, also where they are tuples."""
    return np.fromiter(entries, dtype=object, count=len(entries))


def _spell_levels(levels: list[Any], column: Column) -> Array:
    """Return each level in the spelling that a column's entries have.

    A level stays as it is if the column lacks the level, or holds that exact spelling too.
    """
    spelled = _object_array(levels)
    exact_entries = {entry for entry in column.entries if entry in levels}
    for entry, index in zip(column.entries, match(column.entries, levels), strict=True):
        if not np.isnan(index) and (
            entry in exact_entries or levels[int(index)] not in exact_entries
        ):
            spelled[int(index)] = entry
    return spelled


def _decode(schema: Schema, j: int, values: Array, column: Column) -> Array:
    """Return the entries of column j, given its numbers or the indices of its levels."""
    if j in schema.columns_of("count"):
        values = np.minimum(np.rint(values), MAX_COUNT)
    if j not in schema.levels:
        return _as_numbers(values, column)
    if column.kind == NUMBER and schema.has_numeric_levels(j):
        return _as_numbers(np.array(schema.levels[j], dtype=float)[values.astype(int)], column)
    return _spell_levels(schema.levels[j], column)[values.astype(int)]


def _make_column(schema: Schema, j: int, library: str, entries: Array, column: Column) -> Any:
    """Return a column of a frame. A categorical one gets its own categories, then any others."""
    categories = list(column.entries)
    if column.kind in CATEGORIES and j in schema.levels:
        categories = list(dict.fromkeys([*categories, *_spell_levels(schema.levels[j], column)]))
    return column_types.make_column(library, entries, column.dtype, categories)


def to_table(schema: Schema, values: Array) -> Any:
    """Return encoded rows (n_rows, n_features) as the kind of table that the schema describes."""
    columns = []
    for j in range(len(schema.labels)):
        column = schema.training_column(j)
        if j in schema.empty_columns:
            entries = np.full(len(values), None if schema.library != "numpy" else np.nan)
        else:
            entries = _decode(schema, j, values[:, j], column)
        if schema.library == "numpy":
            columns.append(entries.astype(column.dtype))
        else:
            columns.append(_make_column(schema, j, schema.library, entries, column))
    if schema.library == "numpy":
        return np.column_stack(columns)
    return column_types.make_frame(schema.library, schema.labels, columns)


def averaged_columns(table: Table, schema: Schema) -> list[int]:
    """Return the columns of levels whose gaps are filled with a mean: those of plain numbers."""
    return [
        j
        for j in schema.levels
        if table.columns[j].kind == NUMBER
        and schema.has_numeric_levels(j)
        and schema.column_types[j]["kind"] == NUMBER
    ]


def _fill_array(X: Any, table: Table, schema: Schema, fills: dict[int, tuple[Array, Array]]) -> Any:
    """Return a copy of an array with its gaps filled. ``fills`` has (rows, entries) by column."""
    is_text = table.columns[0].dtype.kind == "U"
    has_text = any(isinstance(levels[0], str) for levels in schema.levels.values())
    filled = np.array(to_array(X), dtype=object if is_text or has_text else None)
    for j, (rows, entries) in fills.items():
        filled[rows, j] = entries
    return filled.astype(str) if is_text else filled


def _fill_frame(
    frame: Any, table: Table, schema: Schema, fills: dict[int, tuple[Array, Array]]
) -> Any:
    """Return a copy of a frame with its gaps filled. ``fills`` has (rows, entries) by column."""
    columns = {}
    for j, (rows, new_entries) in fills.items():
        series = frame[:, j]
        column = table.columns[j]
        entries = _object_array(series.to_list())
        entries[rows] = new_entries
        if rows.size == len(entries) and column.kind not in CATEGORIES:
            # A column without any value has whatever type its reader guessed.
            is_text = isinstance(new_entries[0], str)
            is_fitting = series.dtype == nw.String if is_text else series.dtype.is_numeric()
            column = column if is_fitting or column.kind == BOOLEAN else column._replace(dtype=None)
        columns[j] = _make_column(schema, j, table.library, entries, column)
    return column_types.replace_columns(frame.to_native(), columns)


def fill_in(X: Any, table: Table, schema: Schema, values: Array) -> Any:
    """Return a copy of X, which was read as ``table``, with entries from ``values`` in its gaps.

    ``values`` has the indices of levels, except in ``averaged_columns``, where it has numbers.
    """
    is_filled = np.isnan(table.values) & ~np.isnan(values)
    averaged = averaged_columns(table, schema)
    fills = {}
    for j in np.flatnonzero(is_filled.any(axis=0)).tolist():
        rows = np.flatnonzero(is_filled[:, j])
        column = table.columns[j]
        if j in averaged:
            fills[j] = rows, _as_numbers(values[rows, j], column)
        else:
            fills[j] = rows, _decode(schema, j, values[rows, j], column)
    frame = as_frame(X)
    if frame is None:
        return _fill_array(X, table, schema, fills)
    return _fill_frame(frame, table, schema, fills)
