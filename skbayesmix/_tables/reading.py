"""Reads a pandas or polars frame, an array or a list of rows into one form."""

import datetime
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from skbayesmix._checks import unmasked
from skbayesmix._typing import Array

NUMBER, BOOLEAN, TEXT, CATEGORY = "number", "boolean", "text", "category"
ORDERED = "ordered category"  # in place of pandas' own name of that type, which omits the order
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
DATE_ADVICE = "Drop that column, or turn it into a number such as an age or days since a start."


class Column(NamedTuple):
    """What is known of a column beside its values."""

    kind: str
    dtype: str  # as its container names it
    entries: tuple[Any, ...] = ()  # of text or a category: the distinct ones, as they are written


@dataclass(frozen=True)
class Table:
    """Rows as floats. Where a column has ``entries``, a value is the number of one of them."""

    values: Array  # (n_rows, n_columns), with NaN where one is missing; CSR if X was sparse
    described: tuple[Column, ...]
    labels: tuple[str | int, ...]  # a frame's own, or the positions
    container: str  # "pandas", "polars" or "numpy"

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of rows and of columns."""
        return self.values.shape

    def with_values(self, values: Array) -> "Table":
        """Return other rows of the same columns."""
        return replace(self, values=values)


def container_of(X: Any) -> str:
    """Return the library whose frame X is, or "numpy"."""
    for name in ("pandas", "polars"):
        if name in sys.modules and isinstance(X, sys.modules[name].DataFrame):
            return name
    return "numpy"


def refuse_series(X: Any) -> None:
    """Refuse a pandas or polars series, with advice that fits one."""
    if container_of(X) == "numpy" and hasattr(X, "to_frame") and len(X.shape) == 1:
        raise ValueError("X is a series, and must be 2D. Reshape your data with X.to_frame().")


def _is_missing(entry: Any) -> bool:
    if isinstance(entry, str):
        return not entry.strip()
    pandas = sys.modules.get("pandas")
    if entry is None or (pandas and (entry is pandas.NA or entry is pandas.NaT)):
        return True
    return isinstance(entry, Real | Decimal) and entry != entry


def _refuse_times(label: str | int, example: Any) -> None:
    raise TypeError(f"Column {label!r} of X holds dates or times ({example}). {DATE_ADVICE}")


def _from_entries(
    label: str | int, codes: Array, entries: Iterable[Any], dtype: str, kind: str = TEXT
) -> tuple[Array, Column]:
    """Read a column that is given as its distinct entries, and each row's number or -1."""
    own = tuple(e.decode(errors="replace") if isinstance(e, bytes) else e for e in entries)
    is_present = np.array([not _is_missing(entry) for entry in own], dtype=bool)
    present, numbers = (
        [e for e, kept in zip(own, is_present, strict=True) if kept],
        np.arange(len(own), dtype=float),
    )
    if kind == TEXT:
        if times := [entry for entry in present if isinstance(entry, _TIMES)]:
            _refuse_times(label, times[0])
        if all(isinstance(entry, Real | Decimal | np.bool_) for entry in present):
            is_boolean = bool(present) and all(isinstance(e, bool | np.bool_) for e in present)
            kind, numbers = BOOLEAN if is_boolean else NUMBER, np.zeros(len(own))
            numbers[is_present], own = np.array(present, dtype=float), ()
    return np.append(np.where(is_present, numbers, np.nan), np.nan)[codes], Column(kind, dtype, own)


def _from_objects(label: str | int, objects: Iterable[Any], dtype: str) -> tuple[Array, Column]:
    numbers: dict[Any, int] = {}
    try:
        codes = np.array([numbers.setdefault(entry, len(numbers)) for entry in objects])
    except TypeError as error:
        raise TypeError(
            f"Column {label!r} of X holds a list or the like ({error}). Each entry of the argument "
            "must be a string or a number: spread them over several columns."
        ) from error
    if any(isinstance(entry, complex) for entry in numbers):
        raise ValueError(f"Complex data not supported, as column {label!r} of X holds.")
    return _from_entries(label, codes, numbers, dtype)


def _from_pandas(label: str | int, series: Any) -> tuple[Array, Column]:
    dtype, types = series.dtype, sys.modules["pandas"].api.types
    if str(dtype) == "category":
        name = ORDERED if dtype.ordered else CATEGORY
        return _from_entries(label, series.cat.codes.to_numpy(), dtype.categories, name, CATEGORY)
    if dtype.kind in "mM" or str(dtype).startswith("period"):
        _refuse_times(label, dtype)
    if types.is_numeric_dtype(dtype) and dtype.kind != "c":
        kind = BOOLEAN if types.is_bool_dtype(dtype) else NUMBER
        return series.to_numpy(dtype=float, na_value=np.nan), Column(kind, str(dtype))
    return _from_objects(label, series.tolist(), str(dtype))


def _from_polars(label: str | int, series: Any) -> tuple[Array, Column]:
    dtype, polars = series.dtype, sys.modules["polars"]
    name = str(dtype.base_type())
    if dtype.is_temporal():
        _refuse_times(label, dtype)
    if dtype.is_numeric() or dtype == polars.Boolean:
        kind = BOOLEAN if dtype == polars.Boolean else NUMBER
        return series.cast(polars.Float64).to_numpy(), Column(kind, name)
    if name == "Enum":
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return _from_entries(label, codes, dtype.categories.to_list(), name, CATEGORY)
    return _from_objects(label, series.to_list(), name)


def to_array(X: Any) -> Array:
    """Return anything but a frame as a checked array. Text does not turn numbers into text."""
    X = unmasked(X)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "SU":
        X = np.array(X, dtype=object)
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def _from_array(X: Array) -> Table:
    labels, dtype = tuple(range(X.shape[1])), "str" if X.dtype.kind in "SUT" else str(X.dtype)
    if X.dtype.kind in "mM":
        _refuse_times(0, dtype)
    if X.dtype.kind in "biuf":
        column = Column(BOOLEAN if X.dtype == bool else NUMBER, dtype)
        return Table(np.asarray(X, dtype=float), (column,) * len(labels), labels, "numpy")
    values, columns = zip(*(_from_objects(j, X[:, j].tolist(), dtype) for j in labels), strict=True)
    return Table(np.column_stack(values), columns, labels, "numpy")


def _from_frame(X: Any, container: str) -> Table:
    check_array(np.empty(X.shape, dtype=bool))  # for scikit-learn's words about an empty one
    names = [int(name) if isinstance(name, Integral) else name for name in X.columns]
    are_plain = all(isinstance(name, str | int) for name in names) and len({*names}) == len(names)
    labels = tuple(names if are_plain else range(len(names)))
    if container == "pandas":
        read = [_from_pandas(label, X.iloc[:, j]) for j, label in enumerate(labels)]
    else:
        read = list(map(_from_polars, labels, X.get_columns()))
    values, columns = zip(*read, strict=True)
    return Table(np.column_stack(values), columns, labels, container)


def as_table(X: Any) -> Table:
    """Return any kind of X as a table, which may share its memory."""
    refuse_series(X)
    container = container_of(X)
    return _from_array(to_array(X)) if container == "numpy" else _from_frame(X, container)


def take_over(estimator: Any, table: Table, reset: bool) -> Table:
    """Return a table that another estimator has read, and in a fit take its columns' names."""
    if reset:
        estimator.n_features_in_ = len(table.labels)
        if all(isinstance(label, str) for label in table.labels):
            estimator.feature_names_in_ = np.array(table.labels, dtype=object)
    return table


def read_table(estimator: Any, X: Any, reset: bool) -> Table:
    """Return X as a table, having set or checked the number of columns and their names."""
    if isinstance(X, Table):
        return take_over(estimator, X, reset)
    table = as_table(X)
    seen = table.values if table.container == "numpy" else X
    validate_data(estimator, seen, reset=reset, skip_check_array=True)
    if (infinite := np.isinf(table.values)).any():
        label = table.labels[infinite.any(axis=0).argmax()]
        raise ValueError(
            f"X contains infinity in column {label!r}. Replace it with NaN if it is missing."
        )
    return table
