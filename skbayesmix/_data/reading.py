"""Reads a frame, an array or a list of rows into a ``Table``. Frames are read through narwhals."""

import datetime
import sys
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.validation import check_array

from skbayesmix._checks import unmasked
from skbayesmix._data.column_types import declared_categories, native_dtypes
from skbayesmix._data.table import (
    BOOLEAN,
    CATEGORY,
    LISTED_CATEGORY,
    NUMBER,
    TEXT,
    Column,
    NumberFormat,
    Table,
)
from skbayesmix._typing import Array, Label

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
DATE_ADVICE = "Drop that column, or turn it into a number such as an age or days since a start."


def as_frame(X: Any) -> Any:
    """Return X as a narwhals frame of pandas, polars or pyarrow, or None if it is no frame."""
    frame = nw.from_native(X, pass_through=True, allow_series=True)
    if isinstance(frame, nw.Series):
        raise ValueError("X is a series, and must be 2D. Reshape your data with X.to_frame().")
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        is_served = frame.implementation.value in ("pandas", "polars", "pyarrow")
        return frame if is_served else nw.from_native(frame.to_pandas())
    return nw.from_arrow(X, backend="pyarrow") if hasattr(X, "__arrow_c_stream__") else None


def _is_missing(entry: Any) -> bool:
    """Return whether an entry is None, NaN, blank text or one of pandas' missing values."""
    if isinstance(entry, str):
        return not entry.strip()
    pandas = sys.modules.get("pandas")
    if entry is None or (pandas and (entry is pandas.NA or entry is pandas.NaT)):
        return True
    return isinstance(entry, Real | Decimal) and entry != entry


def _refuse_times(label: Label, example: Any) -> NoReturn:
    """Raise the error about a column of dates or times."""
    raise TypeError(f"Column {label!r} of X holds dates or times ({example}). {DATE_ADVICE}")


def integer_format(dtype_name: str) -> NumberFormat:
    """Return the format of a NumPy integer type. The highest value is one that a float can hold."""
    limits = np.iinfo(dtype_name)
    return 0, float(limits.min), float(np.floor(np.nextafter(limits.max + 1.0, 0)))


def _number_format(dtype: Any) -> NumberFormat | None:
    """Return the format of a narwhals type of numbers, or None for floats."""
    if dtype.is_integer():
        return integer_format(str(dtype).lower().replace("128", "64"))
    if dtype == nw.Decimal:
        highest = (1 - 1e-15) * 10.0 ** (dtype.precision - dtype.scale) - 10.0**-dtype.scale
        return dtype.scale, -highest, highest
    return None


def _index_entries(label: Label, objects: Iterable[Any], listed: list[Any]) -> tuple[Array, list]:
    """Return each object's index among the distinct entries, and the entries, listed first."""
    try:
        indices = {entry: index for index, entry in enumerate(listed)}
        codes = np.array([indices.setdefault(entry, len(indices)) for entry in objects], dtype=int)
    except TypeError as error:
        raise TypeError(
            f"Column {label!r} of X holds a list or the like ({error}). Each entry of the argument "
            "must be a string or a number: spread them over several columns."
        ) from error
    if any(isinstance(entry, complex) for entry in indices):
        raise ValueError(f"Complex data not supported, as column {label!r} of X holds.")
    return codes, [e.decode(errors="replace") if isinstance(e, bytes) else e for e in indices]


def _read_objects(
    label: Label, objects: Iterable[Any], dtype: Any, categories: list[Any] | None = None
) -> tuple[Array, Column]:
    """Return a column of Python objects as floats (n_rows,), with the description of the column.

    Numbers and booleans become themselves, and other entries become their index among the column's
    distinct entries. ``categories`` is None unless the column's type is categorical.
    """
    codes, entries = _index_entries(label, objects, categories or [])
    is_present = np.array([not _is_missing(entry) for entry in entries], dtype=bool)
    present = [entry for entry, is_kept in zip(entries, is_present, strict=True) if is_kept]
    values = np.full(len(entries), np.nan)
    values[is_present] = np.arange(len(present))
    if categories is not None:
        kind = LISTED_CATEGORY if categories else CATEGORY
        return values[codes], Column(kind, dtype, tuple(present))
    times = [entry for entry in present if isinstance(entry, _TIMES) or hasattr(entry, "freq")]
    if times:
        _refuse_times(label, times[0])
    if not all(isinstance(entry, Real | Decimal | np.bool_) for entry in present):
        return values[codes], Column(TEXT, dtype, tuple(present))
    values[is_present] = np.array(present, dtype=float)
    if present and all(isinstance(entry, bool | np.bool_) for entry in present):
        return values[codes], Column(BOOLEAN, dtype)
    are_integers = bool(present) and all(isinstance(entry, Integral) for entry in present)
    number_format = integer_format("int64") if are_integers else None
    return values[codes], Column(NUMBER, dtype, number_format=number_format)


def _describe_numbers(dtype: Any, native_dtype: Any) -> Column | None:
    """Return the description of a column whose narwhals type is numeric or boolean, else None."""
    if dtype == nw.Boolean:
        return Column(BOOLEAN, native_dtype)
    return Column(NUMBER, native_dtype, (), _number_format(dtype)) if dtype.is_numeric() else None


def _read_series(label: Label, series: Any, native_dtype: Any) -> tuple[Array, Column]:
    """Return a narwhals series as floats (n_rows,), with the description of the column."""
    column = _describe_numbers(series.dtype, native_dtype)
    if column is not None:
        return series.cast(nw.Float64).to_numpy(), column
    if series.dtype.is_temporal():
        _refuse_times(label, native_dtype)
    is_categorical = series.dtype in (nw.Categorical, nw.Enum)
    categories = declared_categories(series.to_native()) if is_categorical else None
    return _read_objects(label, series.to_list(), native_dtype, categories)


def _to_label(name: Any) -> Label:
    """Return a column's name as a built-in, which a pickle can hold."""
    if isinstance(name, tuple):
        return tuple(map(_to_label, name))
    if isinstance(name, Integral):
        return int(name)
    return float(name) if isinstance(name, Real) and name == name else str(name)


def frame_table(frame: Any, values: Any, columns: Iterable[Column]) -> Table:
    """Return a table of some values, with the column names and the index of a narwhals frame."""
    labels = tuple(map(_to_label, frame.columns))
    library = frame.implementation.value
    return Table(values, tuple(columns), labels, library, nw.maybe_get_index(frame))


def _read_frame(frame: Any) -> Table:
    """Return a narwhals frame as a table, and refuse a frame without rows or columns."""
    check_array(np.empty(frame.shape, dtype=bool))  # for scikit-learn's words about an empty one
    dtypes = native_dtypes(frame.to_native())
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        # pandas holds such columns in blocks, which are far quicker to read at once.
        described = {dtype: _describe_array(dtype) for dtype in set(dtypes)}
        values = frame.to_native().to_numpy(dtype=float)
        return frame_table(frame, values, map(described.__getitem__, dtypes))
    labels = map(_to_label, frame.columns)
    values, columns = zip(*map(_read_series, labels, frame.iter_columns(), dtypes), strict=True)
    return frame_table(frame, np.array(values, dtype=float).T, columns)


def refuse_structured(X: Any) -> None:
    """Refuse a NumPy array with named fields, which has one dimension and no columns."""
    if isinstance(X, np.ndarray) and X.dtype.names:
        raise TypeError(
            f"X is a structured array, with the fields {X.dtype.names[:5]}. Make it a frame first, "
            "as with pandas.DataFrame(X)."
        )


def to_array(X: Any) -> Array:
    """Return anything but a frame as a checked array. Text does not turn numbers into text."""
    refuse_structured(X)
    X = unmasked(X)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "SU":
        X = np.array(X, dtype=object)
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def _describe_array(dtype: np.dtype) -> Column:
    """Return the description of a column of a NumPy type of numbers or booleans."""
    number_format = integer_format(dtype.name) if dtype.kind in "iu" else None
    return Column(BOOLEAN if dtype.kind == "b" else NUMBER, dtype, (), number_format)


def _read_array(X: Array) -> Table:
    """Return a two-dimensional NumPy array of numbers, text or objects as a table."""
    labels = tuple(range(X.shape[1]))
    if X.dtype.kind in "mM":
        _refuse_times(0, X.dtype)
    if X.dtype.kind in "biuf":
        columns = (_describe_array(X.dtype),) * len(labels)
        return Table(np.asarray(X, dtype=float), columns, labels, "numpy")
    dtype = np.dtype(str) if X.dtype.kind in "SUT" else X.dtype
    values, columns = zip(*(_read_objects(j, X[:, j].tolist(), dtype) for j in labels), strict=True)
    return Table(np.column_stack(values), columns, labels, "numpy")


def as_table(X: Any) -> Table:
    """Return any kind of X as a table, which may share its memory."""
    frame = as_frame(X)
    return _read_array(to_array(X)) if frame is None else _read_frame(frame)
