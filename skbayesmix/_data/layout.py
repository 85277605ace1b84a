"""Signs that a file was not read as it is laid out: separators, titles, headers and totals."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from skbayesmix._data import suspects
from skbayesmix._data.spelling import folded
from skbayesmix._data.table import NUMBER, TEXT, Table
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_NAMELESS = re.compile(r"Unnamed: \d+|_duplicated_\d+|")  # as pandas and polars call such a column
_RULE = re.compile(r"[-=_:+~`\s]{3,}\w*")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum)(\W*|\s*\(.*)", re.IGNORECASE)
_AVERAGE = re.compile(r"(mean|average)(\W*|\s*\(.*)", re.IGNORECASE)
_END_ROWS = 6  # at either end, in which a header or a footer is sought
_FEWEST_ROWS = 10  # with fewer, many a row has entries of its own
_SAME_SUM = 1e-3  # relative; it allows for a total that was rounded
_SAME_MEAN = 0.02  # in standard deviations
# A sum of rows must be so many times the largest of them. One number alone matches more easily.
_STANDS_OUT, _STANDS_OUT_ALONE = 2.0, 3.0
_STANDS_FAR_OUT = 10.0  # where most of the row's numbers are no sums
_FIRST_ROWS = 100
_FOOTER_ADVICE = "Drop it, or read the file with skiprows or skipfooter."


def _entries(table: Table, row: int) -> dict[int, Any]:
    """Return what a row holds, by column."""
    present = np.flatnonzero(~np.isnan(table.values[row])).tolist()
    pairs = ((j, table.values[row, j], table.columns[j].entries) for j in present)
    return {j: entries[int(value)] if entries else float(value) for j, value, entries in pairs}


def _own_words(table: Table, row: int) -> dict[int, str]:
    """Return a row's text that no other row has, and that is no number."""
    return {
        j: entry
        for j, entry in _entries(table, row).items()
        if isinstance(entry, str)
        and not suspects.is_like_number(entry)
        and np.count_nonzero(table.values[:, j] == table.values[row, j]) == 1
    }


def _spilt(table: Table) -> Any:
    """Return the index of a lone column, in which pandas puts the fields that have no name."""
    index = table.row_index
    if len(table.labels) > 1 or index is None or any(index.names):
        return None
    return index if index.dtype.kind in "fO" else None


def _check_separator(table: Table) -> None:
    label, index = str(table.labels[0]), _spilt(table)
    line = "".join(map(str, [*_entries(table, 0).values(), "" if index is None else index[0]]))
    for mark, name in _SEPARATORS.items():
        if 0 < label.count(mark) <= line.count(mark) and not (mark == "," and ", " in line):
            raise ValueError(
                f"X has the single column {label!r}, so its file has {name} between the columns. "
                f"Read it with sep={mark!r}, and with decimal=',' if its numbers have commas."
            )


def _has_no_names(table: Table, j: int) -> bool:
    """Tell whether a word of its own is unusual in a column, which holds levels or numbers."""
    entries = table.columns[j].entries
    return 2 * len(entries) <= table.shape[0] or suspects.holds_numbers(entries)


def _is_header(table: Table, row: int) -> bool:
    """Tell whether a row has words of its own in nearly all columns, where others have none."""
    words, size = _own_words(table, row), len(table.labels)
    if len(words) < size - (size > 2) or len(words) < len(_entries(table, row)):
        return False
    return any(_has_no_names(table, j) and not _RULE.fullmatch(words[j]) for j in words)


def _check_top(table: Table) -> None:
    nameless = sum(bool(_NAMELESS.fullmatch(str(label))) for label in table.labels)
    is_titled = 2 * nameless >= len(table.labels)
    if (index := _spilt(table)) is not None:  # which rows' names would not be
        is_titled |= index.nlevels > 1 or not index.is_unique or suspects.holds_numbers(list(index))
    has_numbers = any(suspects.holds_numbers(column.entries) for column in table.columns)
    for row in range(min(_END_ROWS, table.shape[0])):
        if not _is_header(table, row):
            continue
        found = f"Row {row} of X looks like a header: it holds {_show(table, row)}."
        if is_titled:
            raise ValueError(
                f"{found} The file seems to have a title row above that. Read it with skiprows."
            )
        advice = "If the file has a title row or a second header, read it with skiprows."
        if has_numbers and len(table.labels) > 1:
            raise ValueError(f"{found} {advice}")
        if table.shape[0] >= _FEWEST_ROWS and len(table.labels) > 1 + (row > 0):
            warn(UserWarning(f"{found} It is fitted like any other. {advice}"))
            return


def _show(table: Table, row: int) -> str:
    entries = list(_entries(table, row).values())
    return ", ".join(map(repr, entries[:3])) + ", ..." * (len(entries) > 3)


def _numbers_in_row(table: Table, row: int) -> Array:
    """Return the columns of numbers in which a row has a value."""
    is_number = np.array([column.kind == NUMBER for column in table.columns])
    return np.flatnonzero(is_number & ~np.isnan(table.values[row]))


def _is_sum(table: Table, row: int) -> bool:
    """Tell whether a row is the sum of those above it, and stands out from them.

    Some of its numbers may be no sums, as a year or a rate is not.
    """
    columns = _numbers_in_row(table, row)
    values = table.values[row, columns]
    first_rows = np.nan_to_num(table.values[: min(row, _FIRST_ROWS), columns])
    if not np.any(np.abs(values) / _STANDS_OUT > np.abs(first_rows).max(axis=0)):
        return False  # as nearly every row is, without a pass over all rows
    above = np.nan_to_num(table.values[:row, columns])
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        is_sum = np.isclose(values, above.sum(axis=0), rtol=_SAME_SUM, atol=0)
        ratios = np.nan_to_num(np.abs(values) / np.abs(above).max(axis=0))[is_sum]
    if np.count_nonzero(ratios) < np.count_nonzero(values) / 2:
        return bool(np.any(ratios > _STANDS_FAR_OUT))
    return bool(
        np.any(ratios > (_STANDS_OUT if np.count_nonzero(ratios) > 1 else _STANDS_OUT_ALONE))
    )


def _is_mean(table: Table, row: int) -> bool:
    """Tell whether a row has numbers, and all of them are the means of the rows above it."""
    columns = _numbers_in_row(table, row)
    above = np.ma.masked_invalid(table.values[:row, columns])
    errors = np.abs(table.values[row, columns] - above.mean(axis=0))
    return bool(columns.size and (errors <= _SAME_MEAN * above.std(axis=0)).filled(False).all())


def _kind_of_row(table: Table, row: int) -> str | None:
    """Return what a row at either end is, if it is certainly no record."""
    entries, words = _entries(table, row), _own_words(table, row)
    if words and len(words) == len(entries) and all(map(_RULE.fullmatch, words.values())):
        return "a rule"
    if row < table.shape[0] - _END_ROWS:
        return None
    heading = words.get(min(entries, default=0), "").strip()
    # "Total" may be an answer, but then the rest of its row holds ordinary answers too.
    others = [entry for entry in entries.values() if isinstance(entry, str) and entry != heading]
    is_headed = _TOTAL.fullmatch(heading) and all(map(suspects.is_like_number, others))
    if _is_sum(table, row) or (is_headed and len(table.labels) > 1):
        return "totals"
    return "averages" if _AVERAGE.fullmatch(heading) and _is_mean(table, row) else None


def _is_note(table: Table, row: int) -> bool:
    """Tell whether a row holds only text in its first column, which no other row has."""
    is_alone = list(_entries(table, row)) == list(_own_words(table, row)) == [0]
    return is_alone and len(table.labels) > 2 and _has_no_names(table, 0)


def _repeated_header(table: Table) -> int | None:
    """Return the first row that holds the columns' names, as where two files were joined."""
    if not all(column.entries for column in table.columns):
        return None
    is_header = np.ones(table.shape[0], dtype=bool)
    for j, (label, column) in enumerate(zip(table.labels, table.columns, strict=True)):
        name = folded(str(label))
        numbers = [n for n, entry in enumerate(column.entries) if folded(str(entry)) == name]
        if not (numbers and isinstance(label, str)):
            return None
        is_header &= np.isin(table.values[:, j], numbers)
    is_rare = len(table.labels) > 1 and 0 < is_header.mean() < 1 / _FEWEST_ROWS
    return int(is_header.argmax()) if is_rare else None


def _describe_row(table: Table, row: int, kind: str) -> str:
    return f"Row {row} of X looks like {kind}, not a record: it holds {_show(table, row)}."


def check_layout(table: Table, weights: Array | None) -> None:
    """Refuse training rows that show a misread file, or a row that is no record.

    A row that may be a note, but may also be a record with a single answer, draws a warning.
    """
    if sparse.issparse(table.values):
        return
    if len(table.labels) == 1:
        _check_separator(table)
    if any(column.kind == TEXT for column in table.columns):
        _check_top(table)
    if (n_rows := table.shape[0]) < _FEWEST_ROWS:
        return
    last_rows = range(n_rows - _END_ROWS, n_rows)
    has_text = any(column.entries for column in table.columns)
    if has_text:
        kinds = {row: _kind_of_row(table, row) for row in [0, 1, *last_rows]}
    else:
        kinds = {row: "totals" for row in last_rows if _is_sum(table, row)}
    if (row := _repeated_header(table)) is not None:
        kinds[row] = "the header again"
    for row, kind in kinds.items():
        if kind and (weights is None or weights[row]):
            raise ValueError(f"{_describe_row(table, row, kind)} {_FOOTER_ADVICE}")
    for row in last_rows if has_text else ():
        if _is_note(table, row) and (weights is None or weights[row]):
            message = _describe_row(table, row, "a note")
            if suspects.holds_numbers(table.columns[0].entries):
                raise ValueError(f"{message} {_FOOTER_ADVICE}")
            warn(UserWarning(f"{message} It is fitted like any other. {_FOOTER_ADVICE}"))
            return
