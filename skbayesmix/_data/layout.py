"""Detect a misread file: a wrong separator, a title above the header, or a row of totals.

The checks look at the first and last few rows of a training table, and name the cause. A *unique
word* is an entry of text that is not a number and that occurs only once in its column. Headers,
rules and notes consist of unique words, and ordinary records seldom do.
"""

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
# The names that pandas and polars give to a column whose header is empty.
_NAMELESS = re.compile(r"Unnamed: \d+|_duplicated_\d+|")
_RULE = re.compile(r"[-=_:+~`\s]{3,}\w*")  # a horizontal rule, such as "-----"
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum)(\W*|\s*\(.*)", re.IGNORECASE)
_AVERAGE = re.compile(r"(mean|average)(\W*|\s*\(.*)", re.IGNORECASE)
_END_ROWS = 6  # at either end of the table, in which a header or a footer is sought
_MIN_ROWS = 10  # in a shorter table, ordinary rows often consist of unique words
_SUM_TOLERANCE = 1e-3  # relative; it allows for a total that was rounded
_MEAN_TOLERANCE = 0.02  # in standard deviations
# A total must exceed this multiple of the largest number above it. The less of its row matches the
# sums, the likelier a coincidence is, and the larger the multiple.
_MIN_RATIO_OF_SEVERAL_SUMS = 2.0
_MIN_RATIO_OF_ONE_SUM = 3.0
_MIN_RATIO_IF_MOST_ARE_NOT_SUMS = 10.0
_N_SCREENING_ROWS = 100  # the first rows, which rule out most candidates for a total cheaply
_FOOTER_ADVICE = "Drop it, or read the file with skiprows or skipfooter."


def _row_entries(table: Table, row: int) -> dict[int, Any]:
    """Return a row's entries as the user wrote them, by column position, without missing ones."""
    result = {}
    for j in np.flatnonzero(~np.isnan(table.values[row])).tolist():
        value = table.values[row, j]
        entries = table.columns[j].entries
        result[j] = entries[int(value)] if entries else float(value)
    return result


def _unique_words(table: Table, row: int) -> dict[int, str]:
    """Return a row's non-numeric text that occurs once in its column, by column position."""
    return {
        j: entry
        for j, entry in _row_entries(table, row).items()
        if isinstance(entry, str)
        and not suspects.is_like_number(entry)
        and np.count_nonzero(table.values[:, j] == table.values[row, j]) == 1
    }


def _overflow_index(table: Table) -> Any:
    """Return the index of a one-column pandas table if it may hold the file's fields, else None.

    When a file's first line has fewer fields than the others, as a title has, pandas moves the
    extra fields into an unnamed index of text or floats.
    """
    index = table.row_index
    if len(table.labels) > 1 or index is None or any(index.names):
        return None
    return index if index.dtype.kind in "fO" else None


def _check_separator(table: Table) -> None:
    """Raise ValueError if a table's only column holds whole lines of a delimited file.

    The sign is a separator in the column's name that occurs at least as often in the first row.
    """
    label = str(table.labels[0])
    first_line = "".join(map(str, _row_entries(table, 0).values()))
    index = _overflow_index(table)
    if index is not None:
        first_line += str(index[0])
    for separator, name in _SEPARATORS.items():
        if separator == "," and ", " in first_line:  # ordinary text, such as "Austin, TX"
            continue
        if 0 < label.count(separator) <= first_line.count(separator):
            raise ValueError(
                f"X has the single column {label!r}, so its file has {name} between the columns. "
                f"Read it with sep={separator!r}, and with decimal=',' if its numbers have commas."
            )


def _rarely_has_unique_words(table: Table, j: int) -> bool:
    """Return whether column ``j`` holds numbers or repeated levels, and not names or free text."""
    entries = table.columns[j].entries
    return 2 * len(entries) <= table.shape[0] or suspects.holds_numbers(entries)


def _is_header(table: Table, row: int) -> bool:
    """Return whether a row looks like a header: it holds only words that no other row has.

    The row must fill every column, or all but one of three or more. One of its words must stand
    in a column of numbers or levels, and not be a rule of dashes.
    """
    words = _unique_words(table, row)
    n_columns = len(table.labels)
    min_words = n_columns - 1 if n_columns > 2 else n_columns
    if len(words) < min_words or len(words) < len(_row_entries(table, row)):
        return False
    return any(_rarely_has_unique_words(table, j) and not _RULE.fullmatch(words[j]) for j in words)


def _has_title_as_header(table: Table) -> bool:
    """Return whether a table's column names seem to come from a title line.

    A title has fewer fields than the data. So half of the columns have no name, or pandas has
    moved fields into an index that does not look like the names of rows.
    """
    nameless = [label for label in table.labels if _NAMELESS.fullmatch(str(label))]
    if 2 * len(nameless) >= len(table.labels):
        return True
    index = _overflow_index(table)
    if index is None:
        return False
    return index.nlevels > 1 or not index.is_unique or suspects.holds_numbers(list(index))


def _check_header(table: Table) -> None:
    """Raise ValueError or warn if one of the first rows of a table looks like a header.

    It is an error if the column names look like a title, or if a column of numbers was read as
    text. Otherwise the row could be a record with rare levels, and draws a warning.
    """
    n_rows, n_columns = table.shape
    for row in range(min(_END_ROWS, n_rows)):
        if not _is_header(table, row):
            continue
        found = f"Row {row} of X looks like a header: it holds {_quote_row(table, row)}."
        if _has_title_as_header(table):
            raise ValueError(
                f"{found} The file seems to have a title row above that. Read it with skiprows."
            )
        advice = "If the file has a title row or a second header, read it with skiprows."
        has_numbers = any(suspects.holds_numbers(column.entries) for column in table.columns)
        if has_numbers and n_columns > 1:
            raise ValueError(f"{found} {advice}")
        # In a narrow table, a record can have rare levels in every column by chance.
        min_columns = 2 if row == 0 else 3
        if n_rows >= _MIN_ROWS and n_columns >= min_columns:
            warn(UserWarning(f"{found} It is fitted like any other. {advice}"))
            return


def _quote_row(table: Table, row: int) -> str:
    """Return the first three entries of a row as text for a message."""
    entries = list(_row_entries(table, row).values())
    shown = ", ".join(map(repr, entries[:3]))
    return f"{shown}, ..." if len(entries) > 3 else shown


def _numeric_columns_of_row(table: Table, row: int) -> Array:
    """Return the positions of the columns of numbers in which a row has a value."""
    is_number = np.array([column.kind == NUMBER for column in table.columns])
    return np.flatnonzero(is_number & ~np.isnan(table.values[row]))


def _is_sum(table: Table, row: int) -> bool:
    """Return whether a row holds the sums of the rows above it, and is much larger than they are.

    Not all of the row's numbers need be sums, since a year or a rate is not added up.
    """
    columns = _numeric_columns_of_row(table, row)
    values = table.values[row, columns]
    first_rows = np.nan_to_num(table.values[: min(row, _N_SCREENING_ROWS), columns])
    if not np.any(np.abs(values) / _MIN_RATIO_OF_SEVERAL_SUMS > np.abs(first_rows).max(axis=0)):
        return False  # which settles nearly every case without a pass over all rows
    above = np.nan_to_num(table.values[:row, columns])
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        is_sum = np.isclose(values, above.sum(axis=0), rtol=_SUM_TOLERANCE, atol=0)
        ratios = np.nan_to_num(np.abs(values) / np.abs(above).max(axis=0))[is_sum]
    n_sums = np.count_nonzero(ratios)
    if n_sums < np.count_nonzero(values) / 2:
        min_ratio = _MIN_RATIO_IF_MOST_ARE_NOT_SUMS
    elif n_sums > 1:
        min_ratio = _MIN_RATIO_OF_SEVERAL_SUMS
    else:
        min_ratio = _MIN_RATIO_OF_ONE_SUM
    return bool(np.any(ratios > min_ratio))


def _is_mean(table: Table, row: int) -> bool:
    """Return whether a row has numbers, and each is the mean of the rows above it."""
    columns = _numeric_columns_of_row(table, row)
    above = np.ma.masked_invalid(table.values[:row, columns])
    errors = np.abs(table.values[row, columns] - above.mean(axis=0))
    is_close = (errors <= _MEAN_TOLERANCE * above.std(axis=0)).filled(False)
    return bool(columns.size and is_close.all())


def _kind_of_non_record(table: Table, row: int) -> str | None:
    """Return "a rule", "totals" or "averages" if a row is one of these, and otherwise None.

    Totals and averages are recognised only among the last rows of the table.
    """
    entries = _row_entries(table, row)
    words = _unique_words(table, row)
    if words and len(words) == len(entries) and all(map(_RULE.fullmatch, words.values())):
        return "a rule"
    if row < table.shape[0] - _END_ROWS:
        return None
    heading = words.get(min(entries, default=0), "").strip()  # the first entry, if it is unique
    # "Total" may be an answer, but then the rest of its row holds ordinary answers too.
    others = [entry for entry in entries.values() if isinstance(entry, str) and entry != heading]
    is_labelled_total = _TOTAL.fullmatch(heading) and all(map(suspects.is_like_number, others))
    if _is_sum(table, row) or (is_labelled_total and len(table.labels) > 1):
        return "totals"
    if _AVERAGE.fullmatch(heading) and _is_mean(table, row):
        return "averages"
    return None


def _is_note(table: Table, row: int) -> bool:
    """Return whether a row looks like a footnote: only a unique word, in the first column.

    The table needs three columns or more, of which the first holds numbers or levels.
    """
    is_alone = list(_row_entries(table, row)) == [0] and list(_unique_words(table, row)) == [0]
    return is_alone and len(table.labels) > 2 and _rarely_has_unique_words(table, 0)


def _repeated_header(table: Table) -> int | None:
    """Return the first row that repeats the column names, as where two files were joined.

    Return None if no row does, or if so many rows do that the names must be ordinary levels.
    """
    if not all(column.entries for column in table.columns):
        return None
    is_header = np.ones(table.shape[0], dtype=bool)
    for j, (label, column) in enumerate(zip(table.labels, table.columns, strict=True)):
        name = folded(str(label))
        matches = [n for n, entry in enumerate(column.entries) if folded(str(entry)) == name]
        if not (matches and isinstance(label, str)):
            return None
        is_header &= np.isin(table.values[:, j], matches)
    is_rare = len(table.labels) > 1 and 0 < is_header.mean() < 1 / _MIN_ROWS
    return int(is_header.argmax()) if is_rare else None


def _describe_row(table: Table, row: int, kind: str) -> str:
    """Return the sentence that says that a row looks like ``kind``, and quotes the row."""
    return f"Row {row} of X looks like {kind}, not a record: it holds {_quote_row(table, row)}."


def _check_non_records(table: Table, weights: Array | None) -> None:
    """Raise ValueError if a row is a rule, totals, averages or a repeat of the header.

    A row of weight zero is not fitted, so it is let through.
    """
    n_rows = table.shape[0]
    last_rows = range(n_rows - _END_ROWS, n_rows)
    if any(column.entries for column in table.columns):
        kinds = {row: _kind_of_non_record(table, row) for row in [0, 1, *last_rows]}
    else:
        kinds = {row: "totals" for row in last_rows if _is_sum(table, row)}
    header_row = _repeated_header(table)
    if header_row is not None:
        kinds[header_row] = "the header again"
    for row, kind in kinds.items():
        if kind and (weights is None or weights[row]):
            raise ValueError(f"{_describe_row(table, row, kind)} {_FOOTER_ADVICE}")


def _check_notes(table: Table, weights: Array | None) -> None:
    """Raise ValueError or warn if one of the last rows looks like a footnote and has weight.

    It is an error if the note turned a column of numbers into text. Otherwise the row could be a
    record with a single answer, and draws a warning.
    """
    n_rows = table.shape[0]
    for row in range(n_rows - _END_ROWS, n_rows):
        if _is_note(table, row) and (weights is None or weights[row]):
            message = _describe_row(table, row, "a note")
            if suspects.holds_numbers(table.columns[0].entries):
                raise ValueError(f"{message} {_FOOTER_ADVICE}")
            warn(UserWarning(f"{message} It is fitted like any other. {_FOOTER_ADVICE}"))
            return


def check_layout(table: Table, weights: Array | None) -> None:
    """Raise ValueError if a training table shows a misread file, or has a row that is no record.

    A row that could also be an unusual record draws a warning instead. ``weights`` (n_rows,) are
    the sample weights, if any. Sparse tables are not checked.
    """
    if sparse.issparse(table.values):
        return
    if len(table.labels) == 1:
        _check_separator(table)
    if any(column.kind == TEXT for column in table.columns):
        _check_header(table)
    if table.shape[0] < _MIN_ROWS:
        return
    _check_non_records(table, weights)
    if table.columns[0].entries:
        _check_notes(table, weights)
