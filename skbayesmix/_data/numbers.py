"""Reads X for a mixture that takes only numbers, and gives numbers back in the user's container."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.utils.validation import check_array

from skbayesmix._checks import unmasked
from skbayesmix._data import suspects
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.reading import as_frame, as_table, frame_table, refuse_structured
from skbayesmix._data.spelling import folded
from skbayesmix._data.table import BOOLEAN, NUMBER, Column, Table
from skbayesmix._extras import require
from skbayesmix._typing import Array, Label
from skbayesmix._warnings import warn

_FLOATS = Column(NUMBER, np.dtype(float))
_YES_OR_NO = Column(BOOLEAN, np.dtype(float))  # a column that was written as words
_ANSWERS = dict.fromkeys(["no", "n", "false", "f"], 0.0)
_ANSWERS |= dict.fromkeys(["yes", "y", "true", "t"], 1.0)


def _explain_word(label: Label, word: Any) -> str:
    """Return the error message about a word that is neither yes nor no."""
    return (
        f"Column {label!r} of X holds text ({word!r}) that is neither yes nor no. If it means "
        "missing, replace it with NaN. TableMixture takes any answers."
    )


def _numbers_of(label: Label, entries: Sequence[Any], answers: bool, parse: bool) -> Array:
    """Return the number that each distinct entry of a column stands for, and refuse other text.

    With ``answers``, text may be a word for yes or no. With ``parse``, text may be a numeral.
    """
    numbers = np.empty(len(entries))
    for index, entry in enumerate(entries):
        is_text = isinstance(entry, str)
        if is_text and answers and folded(entry) in _ANSWERS:
            numbers[index] = _ANSWERS[folded(entry)]
        elif is_text and not (parse and suspects.is_numeral(entry)):
            is_word = answers and not suspects.is_numeral(entry)
            explain = suspects.explain_text(label, entries)
            raise ValueError(_explain_word(label, entry) if is_word else explain)
        else:
            try:
                numbers[index] = float(entry)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"Column {label!r} of X holds {entry!r} where numbers are needed ({error}). "
                    "Drop that column, or convert it."
                ) from error
    return numbers


def _without_text(table: Table, answers: bool, parse: bool) -> Table:
    """Return a table whose text and categories have become the numbers that they stand for."""
    with_entries = [j for j, column in enumerate(table.columns) if column.entries]
    values = table.values.copy() if with_entries else table.values
    columns = [_FLOATS] * len(table.labels)
    for j in with_entries:
        seen = ~np.isnan(values[:, j])
        used, index = np.unique(values[seen, j].astype(int), return_inverse=True)
        entries = [table.columns[j].entries[number] for number in used]
        values[seen, j] = _numbers_of(table.labels[j], entries, answers, parse)[index]
        if any(isinstance(entry, str) and folded(entry) in _ANSWERS for entry in entries):
            columns[j] = _YES_OR_NO
    return replace(table, values=values, columns=tuple(columns))


def _is_sparse_frame(frame: Any, takes_sparse: bool) -> bool:
    """Return whether all columns of a pandas frame are sparse, with gaps that stand for zeros."""
    fills = {str(getattr(dtype, "fill_value", "dense")) for dtype in frame.dtypes}
    if fills and fills <= {"0", "0.0", "False"}:
        return True
    if not takes_sparse or fills != {"nan"}:
        return False
    if any(0 in column.array.sp_values for _, column in frame.items()):
        return False
    warn(
        UserWarning(  # pandas 3.0 makes such a frame of any sparse matrix of floats
            "X has sparse columns whose fill_value is NaN, but which hold no zero, so their gaps "
            "are read as zeros. If they are missing values, pass X.sparse.to_dense()."
        )
    )
    return True


def _check_matrix(X: Any, takes_sparse: bool, estimator_name: str) -> Any:
    """Return a matrix of numbers as float64, dense or as CSR without repeated entries."""
    rows = check_array(
        X,
        accept_sparse="csr" if takes_sparse else False,
        ensure_all_finite=False,
        estimator=estimator_name,
        input_name="X",
    )
    if sparse.issparse(rows) and not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()  # which is what an entry that is stored twice means
    return rows.astype(float, copy=False)


def _read_matrix(X: Any, takes_answers: bool, takes_sparse: bool, estimator_name: str) -> Table:
    """Return an array, a sparse matrix or a list of rows as a table of numbers."""
    refuse_structured(X)
    X = unmasked(X)
    if not sparse.issparse(X):
        array = np.asarray(X)
        if array.dtype.kind == "O":
            with contextlib.suppress(TypeError, ValueError):  # far quicker than entry by entry
                array = array.astype(float)
        if array.dtype.kind not in "biufc":
            # Numerals in an array of strings are more likely a mistake.
            parse = array.dtype.kind not in "SUT"
            return _without_text(as_table(X), takes_answers, parse)
        X = array
    rows = _check_matrix(X, takes_sparse, estimator_name)
    return Table(rows, (_FLOATS,) * rows.shape[1], tuple(range(rows.shape[1])), "numpy")


def read_numbers(X: Any, takes_answers: bool, takes_sparse: bool, estimator_name: str) -> Table:
    """Return X as a table of float64, dense or CSR, which may share its memory.

    With ``takes_answers``, the words for no and yes become 0 and 1. Other text is refused.
    """
    frame = as_frame(X)
    if frame is None:
        return _read_matrix(X, takes_answers, takes_sparse, estimator_name)
    native = frame.to_native()
    if frame.implementation.is_pandas() and _is_sparse_frame(native, takes_sparse):
        if np.isnan(native.dtypes.iloc[0].fill_value):
            native = native.fillna(0)
        rows = _check_matrix(native, takes_sparse, estimator_name)
        return frame_table(frame, rows, [_FLOATS] * rows.shape[1])
    return _without_text(as_table(frame), takes_answers, parse=True)


def as_output(values: Any, X: Any, columns: ColumnNames, output_config: dict[str, str]) -> Any:
    """Return an array of X's shape in the container that ``set_output`` asks for.

    ``output_config`` is what scikit-learn's ``set_output`` has stored in the estimator.
    """
    container = output_config.get("transform", get_config()["transform_output"])
    if container == "default" or not isinstance(values, np.ndarray):
        return values
    library = require(container, f"set_output(transform={container!r})")
    if container == "polars":
        return library.DataFrame(values, columns.as_text(), orient="row")
    if isinstance(X, library.DataFrame):
        return library.DataFrame(values, X.index, X.columns)
    return library.DataFrame(values, columns=columns.as_text())
