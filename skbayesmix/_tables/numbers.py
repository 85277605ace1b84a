"""Reads X for a mixture that takes only numbers, and gives numbers back in the user's container."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.utils import get_tags
from sklearn.utils.validation import check_array, validate_data

from skbayesmix._checks import unmasked
from skbayesmix._extras import require
from skbayesmix._inputs import feature_names, name_columns
from skbayesmix._tables import suspects
from skbayesmix._tables.levels import key_of
from skbayesmix._tables.reading import (
    BOOLEAN,
    NUMBER,
    Column,
    Table,
    as_table,
    container_of,
    refuse_series,
    take_over,
)
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_ANSWERS = dict.fromkeys(["no", "n", "false", "f"], 0.0)
_ANSWERS |= dict.fromkeys(["yes", "y", "true", "t"], 1.0)


def _explain_word(label: str | int, word: Any) -> str:
    return (
        f"Column {label!r} of X holds text ({word!r}) that is neither yes nor no. If it means "
        "missing, replace it with NaN. TableMixture takes any answers."
    )


def _numbers_of(label: str | int, entries: Sequence[Any], answers: bool, parse: bool) -> Array:
    """Return the number that each entry is. Text may be yes or no, or with ``parse`` a numeral."""
    numbers = np.empty(len(entries))
    for index, entry in enumerate(entries):
        is_text = isinstance(entry, str)
        if is_text and answers and (key := str(key_of(entry))) in _ANSWERS:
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


def _from_table(table: Table, answers: bool, parse: bool) -> tuple[Array, list[int]]:
    values, with_words = table.values.copy(), []
    for j, column in enumerate(table.described):
        if column.entries:
            seen = ~np.isnan(values[:, j])
            used, index = np.unique(values[seen, j].astype(int), return_inverse=True)
            entries = [column.entries[number] for number in used]
            values[seen, j] = _numbers_of(table.labels[j], entries, answers, parse)[index]
            with_words += [j] * any(key_of(entry) in _ANSWERS for entry in entries)
    return values, with_words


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


def _without_text(X: Any, answers: bool, takes_sparse: bool) -> tuple[Any, list[int]]:
    """Return X with NaN in every kind of gap and no text or categories; and the yes/no columns."""
    refuse_series(X)
    container, X = container_of(X), unmasked(X)
    if sparse.issparse(X):
        return X, []
    if container == "pandas" and _is_sparse_frame(X, takes_sparse):
        return X.fillna(0) if np.isnan(X.dtypes.iloc[0].fill_value) else X, []
    if container == "polars":
        kinds = {"f" if dtype.is_integer() or dtype.is_float() else "?" for dtype in X.dtypes}
    elif container == "pandas":
        kinds = {dtype.kind if isinstance(dtype, np.dtype) else "?" for dtype in X.dtypes}
    else:
        kinds = {np.asarray(X).dtype.kind}
    if kinds <= set("biufc"):
        return np.asarray(X) if container == "numpy" else X, []
    if kinds <= set("biufO"):
        with contextlib.suppress(TypeError, ValueError):  # far quicker than entry by entry
            return np.asarray(X, dtype=float), []
    # Numerals in an array of strings are more likely a mistake.
    return _from_table(as_table(X), answers, parse=not kinds & set("SUT"))


def _refuse_non_finite(estimator: Any, rows: Any, allow_nan: bool) -> None:
    entries = rows.data if sparse.issparse(rows) else rows
    wrong = np.isinf(entries) if allow_nan else ~np.isfinite(entries)
    if wrong.any():
        column = rows.indices[wrong][0] if sparse.issparse(rows) else wrong.any(axis=0).argmax()
        remedy = "Replace it with NaN if it is missing."
        if not allow_nan:
            remedy = f"{type(estimator).__name__} takes no gaps or infinity: drop those rows."
        kind = "infinity" if np.isinf(entries[wrong][0]) else "NaN"
        raise ValueError(f"X contains {kind} in {name_columns(estimator, [column])}. {remedy}")


def read_numbers(estimator: Any, X: Any, reset: bool) -> Table:
    """Return X as a table of float64, dense or CSR, which may share its memory."""
    if isinstance(X, Table):
        return take_over(estimator, X, reset)
    tags = get_tags(estimator).input_tags
    numbers, with_words = _without_text(X, estimator._takes_answers, tags.sparse)
    rows = check_array(
        numbers,
        accept_sparse="csr" if tags.sparse else False,
        ensure_all_finite=False,
        estimator=estimator,
        input_name="X",
    )
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    if sparse.issparse(rows) and not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()  # which is what an entry that is stored twice means
    rows = rows.astype(float, copy=False)
    _refuse_non_finite(estimator, rows, tags.allow_nan)
    labels = tuple(getattr(estimator, "feature_names_in_", range(rows.shape[1])))
    described = [Column(NUMBER, "float64")] * len(labels)
    for j in with_words:
        described[j] = Column(BOOLEAN, "float64")
    return Table(rows, tuple(described), labels, "numpy")


def as_output(estimator: Any, X: Any, values: Any) -> Any:
    """Return an array of X's shape in the container that ``set_output`` asks for."""
    own = getattr(estimator, "_sklearn_output_config", {})
    container = own.get("transform", get_config()["transform_output"])
    if container == "default" or not isinstance(values, np.ndarray):
        return values
    library = require(container, f"set_output(transform={container!r})")
    if container == "polars":
        return library.DataFrame(values, feature_names(estimator), orient="row")
    if container_of(X) == "pandas":
        return library.DataFrame(values, X.index, X.columns)
    return library.DataFrame(values, columns=feature_names(estimator))
