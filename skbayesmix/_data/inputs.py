"""The names of columns, parameters that have an entry for each label, and the rows' weights."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from skbayesmix._checks import unmasked
from skbayesmix._typing import Array, Label
from skbayesmix._warnings import warn

_MOST_LISTED = 5  # columns in a message
_RELATIVE_ERROR, _MOST_ERROR = 1e-6, 0.01  # of a whole weight, as float32 leaves it


def _as_text(label: Label) -> str:
    """Return a column's name as text. The parts of a name in a MultiIndex are joined by slashes."""
    if isinstance(label, tuple):
        return "/".join(_as_text(part) for part in label if part != "")
    return str(label)


def feature_names(estimator: Any) -> list[str]:
    """Return the columns' names as text, or ``x0``, ``x1`` and so on."""
    if (names := estimator._column_names_) is None:
        return [f"x{j}" for j in range(estimator.n_features_in_)]
    return [_as_text(name) for name in names]


def name_columns(estimator: Any, columns: Sequence[int] | Array) -> str:
    """Return, say, ``column 3`` or ``columns 'a', 'b' and 7 more``."""
    names = estimator._column_names_
    listed = [str(j) if names is None else repr(names[j]) for j in columns[:_MOST_LISTED]]
    rest = f" and {len(columns) - _MOST_LISTED} more" if len(columns) > _MOST_LISTED else ""
    noun = "columns" if len(columns) > 1 else "column"
    return f"{noun} {', '.join(listed)}{rest}"


def _describe_other_names(fitted: Sequence[Label], found: Sequence[Label]) -> str:
    """Say how a frame's column names differ from those in ``fit``, in scikit-learn's format."""
    lines = ["The feature names should match those that were passed during fit."]
    differences = {
        "Feature names unseen at fit time:": set(found) - set(fitted),
        "Feature names seen at fit time, yet now missing:": set(fitted) - set(found),
    }
    for heading, names in differences.items():
        listed = sorted(map(str, names))
        if len(listed) > _MOST_LISTED:
            listed[_MOST_LISTED:] = ["..."]
        if listed:
            lines += [heading, *(f"- {name}" for name in listed)]
    if len(lines) == 1:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join(lines) + "\n"


def _check_names(estimator: Any, found: Sequence[Label] | None) -> None:
    """Refuse other names than in ``fit``, and warn if only one of the two tables had any."""
    fitted = estimator._column_names_
    # A pandas frame that was given no names has the positions of its columns as labels.
    was_named, is_named = (
        names is not None and list(names) != list(range(len(names))) for names in (fitted, found)
    )
    if fitted is not None and found is not None and list(fitted) != list(found):
        are_comparable = (was_named and is_named) or set(fitted) == set(found)
        if are_comparable:
            raise ValueError(_describe_other_names(fitted, found))
    name = type(estimator).__name__
    if was_named and not is_named:
        message = f"X does not have valid feature names, but {name} was fitted with feature names"
        warn(UserWarning(message))
    elif is_named and not was_named:
        warn(UserWarning(f"X has feature names, but {name} was fitted without feature names"))


def check_columns(
    estimator: Any, names: Sequence[Label] | None, n_columns: int, reset: bool
) -> None:
    """Store the number and the names of X's columns in ``fit``, or check them against the stored.

    scikit-learn's own check passes over names that are not all strings, so it would miss swapped
    columns with integer or MultiIndex names. ``names`` is None for an array.
    """
    if reset:
        estimator.n_features_in_ = n_columns
        estimator._column_names_ = None if names is None else list(names)
        if names is not None and all(isinstance(name, str) for name in names):
            estimator.feature_names_in_ = np.array(names, dtype=object)
        return
    _check_names(estimator, names)
    if n_columns != estimator.n_features_in_:
        raise ValueError(
            f"X has {n_columns} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )


def labelled(value: Any, labels: Sequence[Any]) -> dict[Any, Any] | None:
    """Return a mapping or a pandas series as a dict, and None for what goes by position.

    A series does if it only counts its entries, and those numbers are not the labels.
    """
    if isinstance(value, Mapping):
        return dict(value)
    if "pandas" not in sys.modules or not isinstance(value, sys.modules["pandas"].Series):
        return None
    # The counts of a frame of one column have tuples for labels.
    keys = list(value.index.get_level_values(0) if value.index.nlevels == 1 else value.index)
    is_counted = keys == list(range(len(keys))) and not set(labels) <= set(keys)
    return None if is_counted else dict(zip(keys, value, strict=True))


def in_order(name: str, entries: Mapping[Any, Any], labels: Sequence[Any], kind: str) -> list[Any]:
    """Return the entry for each label."""
    if absent := [label for label in labels if label not in entries]:
        raise ValueError(
            f"{name} has no entry for the {kind} {absent[0]!r}; its labels are "
            f"{list(entries)[:20]}. Give it one for each {kind}, or pass a plain array."
        )
    return [entries[label] for label in labels]


def by_column(estimator: Any, name: str, value: Any) -> Any:
    """Return a parameter, with a series or a dict in the order of the named columns."""
    labels = estimator._column_names_
    entries = labelled(value, labels) if labels else None
    return value if entries is None else in_order(name, entries, labels, "column")


def check_weights(sample_weight: Any, row_index: Any, n_rows: int) -> Array | None:
    """Return non-negative weights, one per row and not all zero, or None.

    ``row_index`` is that of X if X is a pandas frame, and otherwise None.
    """
    if sample_weight is None:
        return None
    _refuse_reordered(row_index, sample_weight)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        unmasked(sample_weight), ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; give one weight per row, shape ({n_rows},)."
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative; got {weights.min():g}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero; give at least one row a positive weight.")
    # Counts that were rebuilt from shares are whole only up to rounding error.
    errors = np.abs(weights - np.rint(weights))
    are_whole = np.all(errors <= np.minimum(_RELATIVE_ERROR * weights, _MOST_ERROR))
    return np.asarray(np.rint(weights) if are_whole else weights)


def _refuse_reordered(row_index: Any, sample_weight: Any) -> None:
    """Refuse a pandas series of weights that has the labels of X's rows in another order."""
    if row_index is None or not hasattr(sample_weight, "iloc"):
        return
    own = sample_weight.index
    if len(row_index) == len(own) and not row_index.equals(own) and row_index.isin(own).all():
        raise ValueError(
            "sample_weight has the index of X in another order. To align the weights by label, "
            "pass sample_weight.loc[X.index]. To take them by position, pass "
            "sample_weight.to_numpy()."
        )


def with_positive_weight(rows: Any, weights: Array | None) -> tuple[Any, Any]:
    """Leave out any rows whose weight is zero, and their weights."""
    if weights is None or weights.all():
        return rows, weights
    return rows[weights > 0], weights[weights > 0]


def count_rows(weights: Array | None, n_rows: int) -> int:
    """Return the number of rows that weights stand for; any fraction of a row counts as one."""
    return n_rows if weights is None else int(np.ceil(weights).sum())
