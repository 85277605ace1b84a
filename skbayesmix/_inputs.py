"""The names of columns, parameters that have an entry for each label, and the rows' weights."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from skbayesmix._checks import unmasked
from skbayesmix._typing import Array
from skbayesmix._warnings import warn


def feature_names(estimator: Any) -> list[str]:
    """Return the columns' names, or ``x0``, ``x1`` and so on."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return [f"x{j}" for j in range(estimator.n_features_in_)]


def name_columns(estimator: Any, columns: Sequence[int] | Array) -> str:
    """Return, say, ``column 3`` or ``columns 'a', 'b' and 7 more``."""
    names = getattr(estimator, "feature_names_in_", None)
    listed = [str(j) if names is None else repr(names[j]) for j in columns[:5]]
    rest = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
    return f"column{'s' * (len(columns) > 1)} {', '.join(listed)}{rest}"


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
    labels = list(getattr(estimator, "feature_names_in_", []))
    entries = labelled(value, labels) if labels else None
    return value if entries is None else in_order(name, entries, labels, "column")


def check_weights(sample_weight: Any, X: Any, n_rows: int) -> Array | None:
    """Return non-negative weights, one per row of X and not all zero, or None."""
    if sample_weight is None:
        return None
    _warn_if_reordered(X, sample_weight)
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
    return np.asarray(weights)


def _warn_if_reordered(X: Any, sample_weight: Any) -> None:
    """Warn of a pandas series of weights that has the labels of X's rows, in another order."""
    if not all(hasattr(each, "iloc") for each in (X, sample_weight)):
        return
    rows, own = X.index, sample_weight.index
    if len(rows) == len(own) and not rows.equals(own) and rows.isin(own).all():
        warn(
            UserWarning(
                "sample_weight has the index of X in another order, and goes by position. To match "
                "the labels, pass sample_weight.loc[X.index]."
            )
        )


def with_positive_weight(rows: Any, weights: Array | None) -> tuple[Any, Any]:
    """Leave out any rows whose weight is zero, and their weights."""
    if weights is None or weights.all():
        return rows, weights
    return rows[weights > 0], weights[weights > 0]


def count_rows(weights: Array | None, n_rows: int) -> int:
    """Return the number of rows that weights stand for; any fraction of a row counts as one."""
    return n_rows if weights is None else int(np.ceil(weights).sum())
