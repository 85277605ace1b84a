"""The support of bounded columns: how it is chosen, and which new values lie far outside."""

from typing import Any

import numpy as np

from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.sample_weights import with_positive_weight
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.unseen import UnseenValues
from skbayesmix._model.families.common.bounded import ROUNDING
from skbayesmix._model.families.common.given import check_bounds
from skbayesmix._numerics.grouping import count_values
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_PADDING = 0.05  # of the data's range, on each side
# A new value up to this share of the support's width outside is scored at the edge, quietly.
_QUIET_EXCESS = 0.1
# Values outside [0, 1] are strays if they are at most this share of a column's distinct values.
_FEW_STRAYS = 0.05
_MOST_NEAR_STRAYS = 0.2  # the same share, for values that are all just outside
_MOST_CODES = 3  # the number of distinct values outside [0, 1] that may be codes for missing
_FAR_CODE = 3.0  # the distance from [0, 1] at which a value looks like such a code
_MANY_PROPORTIONS = 10  # distinct values inside [0, 1], beside which nearer values look like codes


def _excess(X: Array, support: Array) -> Array:
    """Return how far each column of X reaches outside its support, as a share of the width."""
    low, high = support
    return np.fmax(low - np.fmin.reduce(X), np.fmax.reduce(X) - high) / (high - low)


def _padded_range(X: Array) -> Array:
    """Return each column's range, widened a little on both sides, as an array (2, n_columns)."""
    low, high = np.nan_to_num([np.fmin.reduce(X), np.fmax.reduce(X)])  # NaN in an empty column
    padding = _PADDING * np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
    padding = np.maximum(padding, 16 * np.spacing(np.maximum(np.abs(low), np.abs(high))))
    return np.array([low - padding, high + padding])


def _are_strays(excesses: Array, n_values: int, share_of_rows: float) -> bool:
    """Return whether values outside [0, 1] are mistakes among proportions, not another scale.

    They are mistakes if they are few, or all just outside, or a few codes that most rows do not
    hold. ``excesses`` has each such value's distance from [0, 1], ``share_of_rows`` of the rows
    hold one, and the column has ``n_values`` distinct values in all.
    """
    share_of_values = excesses.size / n_values
    are_near = share_of_values <= _MOST_NEAR_STRAYS and excesses.max() <= _QUIET_EXCESS
    must_stay_exact = excesses.min() >= _FAR_CODE or n_values - excesses.size >= _MANY_PROPORTIONS
    are_codes = excesses.size <= _MOST_CODES and share_of_rows < 0.5 and must_stay_exact
    return bool(share_of_values <= _FEW_STRAYS or are_near or are_codes)


def _refuse_strays(training: TrainingRows, j: int) -> None:
    """Refuse a column of proportions with a few values outside [0, 1], and name the first row."""
    column = training.values[:, j]
    values, counts = count_values(column, training.counts)
    excesses = np.maximum(-values, values - 1)
    is_stray = excesses > ROUNDING
    if not _are_strays(excesses[is_stray], values.size, counts[is_stray].sum() / counts.sum()):
        return
    is_counted = True if training.counts is None else training.counts > 0
    rows = np.flatnonzero(np.isin(column, values[is_stray]) & is_counted)
    more = f", as do {rows.size - 1} more rows" if rows.size > 1 else ""
    raise ValueError(
        f"X is outside the support in {training.columns.describe([j])}: row {rows[0]} holds "
        f"{column[rows[0]]:g}, which lies outside [0, 1]{more}, while the other values look like "
        "proportions. Correct such values, or replace them with NaN if they mean missing. If the "
        "column has other bounds, pass support=(low, high) or support='data'."
    )


def _describe_excess(values: Array, edges: Array, where: str) -> str:
    """Return the sentence that names a column's farthest value outside its two edges."""
    low, high = edges
    worst = values[np.nanargmax(np.abs(values - (low + high) / 2))]
    return f"X is outside the support in {where}: {worst:g} is not in [{low:g}, {high:g}]."


def choose_support(given: Any, training: TrainingRows, positions: Array) -> Array:
    """Return the support (2, n_positions) that the parameter ``support`` gives some columns."""
    X = with_positive_weight(training.values[:, positions], training.counts)[0]
    rule = given if isinstance(given, str) else None
    if rule == "data":
        return _padded_range(X)
    support = check_bounds((0, 1) if rule == "auto" else given, positions.size)
    outside = np.flatnonzero(_excess(X, support) > ROUNDING)
    if not outside.size:
        return support
    where = training.columns.describe(positions[outside])
    found = _describe_excess(X[:, outside[0]], support[:, outside[0]], where)
    if rule != "auto":
        raise ValueError(f"{found} Widen support, or use support='data'.")
    for j in positions[outside].tolist():
        _refuse_strays(training, j)
    support[:, outside] = _padded_range(X[:, outside])
    advice = "Pass support=(low, high), or support='data' to do this quietly."
    warn(UserWarning(f"{found} The padded range is used instead. {advice}"))
    return support


def find_far_outside(
    X: Any, support: Array, empty_columns: Array, columns: ColumnNames
) -> list[UnseenValues]:
    """Return the values of new rows that lie far outside their column's support, with a warning."""
    is_bounded = np.isfinite(support[0])
    is_bounded[empty_columns] = False
    bounded = np.flatnonzero(is_bounded)
    if not bounded.size:
        return []
    bounded_values = X if bounded.size == X.shape[1] else X[:, bounded]
    far = bounded[_excess(bounded_values, support[:, bounded]) > _QUIET_EXCESS]
    if far.size:
        found = _describe_excess(X[:, far[0]], support[:, far[0]], columns.describe(far))
        advice = (
            "Such rows are scored at the edge, or lower if the edge is a likely value. Fit with a "
            "wider support to cover them."
        )
        warn(UserWarning(f"{found} {advice}"))
    unseen = []
    for j in far.tolist():
        low, high = support[:, j]
        excess = np.maximum(low - X[:, j], X[:, j] - high) / (high - low)
        rows = np.flatnonzero(excess > _QUIET_EXCESS)
        unseen.append(UnseenValues(j, rows, excess[rows] / _QUIET_EXCESS))
    return unseen
