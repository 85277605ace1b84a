"""Reads X for a mixture that takes only numbers, and gives numbers back in the user's container."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.utils import get_tags
from sklearn.utils.validation import check_array

from skbayesmix._checks import unmasked
from skbayesmix._data import suspects
from skbayesmix._data.inputs import check_columns, feature_names, name_columns
from skbayesmix._data.reading import as_frame, as_table, frame_table, read_table, refuse_structured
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
    return (
        f"Column {label!r} of X holds text ({word!r}) that is neither yes nor no. If it means "
        "missing, replace it with NaN. TableMixture takes any answers."
    )


def _numbers_of(label: Label, entries: Sequence[Any], answers: bool, parse: bool) -> Array:
    """Return the number that each entry is. Text may be yes or no, or with ``parse`` a numeral."""
    numbers = np.empty(len(entries))
    for index, entry in enumerate(entries):
        is_text = isinstance(entry, str)
        if is_text and answers and (key := folded(entry)) in _ANSWERS:
            numbers[index] = _ANSWERS[key]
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
    """Tell whether all columns are sparse, with gaps that are zeros, as scikit-learn takes them."""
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


def _check_matrix(estimator: Any, X: Any) -> Any:
    """Return a matrix of numbers as float64, dense or as CSR without repeated entries."""
    rows = check_array(
        X,
        accept_sparse="csr" if get_tags(estimator).input_tags.sparse else False,
        ensure_all_finite=False,
        estimator=estimator,
        input_name="X",
    )
    if sparse.issparse(rows) and not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()  # which is what an entry that is stored twice means
    return rows.astype(float, copy=False)


def _read_frame(estimator: Any, frame: Any) -> Table:
    native = frame.to_native()
    takes_sparse = get_tags(estimator).input_tags.sparse
    if frame.implementation.is_pandas() and _is_sparse_frame(native, takes_sparse):
        has_nan_gaps = np.isnan(native.dtypes.iloc[0].fill_value)
        rows = _check_matrix(estimator, native.fillna(0) if has_nan_gaps else native)
        return frame_table(frame, rows, [_FLOATS] * rows.shape[1])
    return _without_text(as_table(frame), estimator._takes_answers, parse=True)


def _read_matrix(estimator: Any, X: Any) -> Table:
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
            return _without_text(as_table(X), estimator._takes_answers, parse)
        X = array
    rows = _check_matrix(estimator, X)
    return Table(rows, (_FLOATS,) * rows.shape[1], tuple(range(rows.shape[1])), "numpy")


def _unexpected_gaps(estimator: Any, rows: Array, reset: bool) -> Array:
    """Mark the NaN that a mixture which takes no gaps must refuse.

    Those are all but the gaps of a column that was empty in training, and of a row that lacks all
    of several values. Such columns and rows are left out.
    """
    is_gap = np.isnan(rows)
    if reset:
        is_empty = is_gap.all(axis=0)
        estimator._columns_with_gaps_ = np.flatnonzero(is_empty & ~is_empty.all())
    if rows.shape[1] - estimator._columns_with_gaps_.size > 1:
        is_gap[is_gap.all(axis=1)] = False
    is_gap[:, estimator._columns_with_gaps_] = False
    return is_gap


def _refuse_non_finite(estimator: Any, rows: Any, reset: bool) -> None:
    allows_nan = get_tags(estimator).input_tags.allow_nan
    entries = rows.data if sparse.issparse(rows) else rows
    wrong = np.isinf(entries)
    if not allows_nan:
        wrong |= _unexpected_gaps(estimator, rows, reset)
    if wrong.any():
        column = rows.indices[wrong][0] if sparse.issparse(rows) else wrong.any(axis=0).argmax()
        remedy = "Replace it with NaN if it is missing."
        if not allows_nan:
            remedy = f"{type(estimator).__name__} takes no gaps or infinity: drop those rows."
        kind = "infinity" if np.isinf(entries[wrong][0]) else "NaN"
        raise ValueError(f"X contains {kind} in {name_columns(estimator, [column])}. {remedy}")


def read_numbers(estimator: Any, X: Any, reset: bool) -> Table:
    """Return X as a table of float64, dense or CSR, which may share its memory."""
    if isinstance(X, Table):
        if reset and not get_tags(estimator).input_tags.allow_nan:
            _unexpected_gaps(estimator, X.values, reset)
        return read_table(estimator, X, reset)
    frame = as_frame(X)
    table = _read_matrix(estimator, X) if frame is None else _read_frame(estimator, frame)
    check_columns(estimator, table.names, table.shape[1], reset)
    _refuse_non_finite(estimator, table.values, reset)
    return table


def as_output(estimator: Any, X: Any, values: Any) -> Any:
    """Return an array of X's shape in the container that ``set_output`` asks for."""
    own = getattr(estimator, "_sklearn_output_config", {})
    container = own.get("transform", get_config()["transform_output"])
    if container == "default" or not isinstance(values, np.ndarray):
        return values
    library = require(container, f"set_output(transform={container!r})")
    if container == "polars":
        return library.DataFrame(values, feature_names(estimator), orient="row")
    if isinstance(X, library.DataFrame):
        return library.DataFrame(values, X.index, X.columns)
    return library.DataFrame(values, columns=feature_names(estimator))
