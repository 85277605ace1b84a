"""The support of the two beta mixtures."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_values
from skbayesmix._data.inputs import by_column, name_columns, with_positive_weight
from skbayesmix._data.table import SharedEncoding, Table
from skbayesmix._data.unseen import NewRows, UnseenValues
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._model.families.common.bounded import ROUNDING, learn_edges
from skbayesmix._model.rows import Rows
from skbayesmix._numerics.grouping import count_values
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_PADDING = 0.05  # of the data's range, on each side
_QUIET_EXCESS = (
    0.1  # of the support's width; a new value up to so far outside is scored at the edge
)
# See ``_are_strays``.
_FEW_STRAYS, _MOST_NEAR_STRAYS = 0.05, 0.2  # as shares of a column's distinct values
_MOST_CODES, _FAR_CODE, _MANY_PROPORTIONS = 3, 3.0, 10
_GIVEN_EDGE_WIDTH = 2e-12  # of the support, where no rows say what an edge stands for


def check_bounds(support: Any, n_features: int) -> Array:
    """Return an explicit support as an array (2, n_features)."""
    if isinstance(support, str) or not np.iterable(support) or len(list(support)) != 2:
        raise ValueError(f"support must be 'auto', 'data' or (low, high); got {support!r}.")
    bounds = np.array([check_values("support", edge, (n_features,)) for edge in support])
    if np.any(bounds[0] >= bounds[1]):
        raise ValueError(f"support must have low < high in every column; got {support!r}.")
    return bounds


def _excess(X: Array, support: Array) -> Array:
    """Return how far each column reaches outside the support, as a share of the width."""
    low, high = support
    return np.fmax(low - np.fmin.reduce(X), np.fmax.reduce(X) - high) / (high - low)


def _padded_range(X: Array) -> Array:
    low, high = np.nan_to_num([np.fmin.reduce(X), np.fmax.reduce(X)])  # NaN in an empty column
    padding = _PADDING * np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
    padding = np.maximum(padding, 16 * np.spacing(np.maximum(np.abs(low), np.abs(high))))
    return np.array([low - padding, high + padding])


def _are_strays(excesses: Array, n_values: int, share_of_rows: float) -> bool:
    """Tell whether the values outside [0, 1] are mistakes among proportions, and not another scale.

    They are if they are few, or all just outside, or a few codes that most rows do not hold.
    ``excesses`` has each one's distance from [0, 1], and the column has ``n_values`` distinct
    values.
    """
    share_of_values = excesses.size / n_values
    are_near = share_of_values <= _MOST_NEAR_STRAYS and excesses.max() <= _QUIET_EXCESS
    stand_apart = excesses.min() >= _FAR_CODE or n_values - excesses.size >= _MANY_PROPORTIONS
    are_codes = excesses.size <= _MOST_CODES and share_of_rows < 0.5 and stand_apart
    return bool(share_of_values <= _FEW_STRAYS or are_near or are_codes)


def _refuse_strays(mixture: Any, training: TrainingRows, j: int) -> None:
    """Refuse a column of proportions with a few values outside [0, 1], and name the first row."""
    column = training.values[:, j]
    values, sizes = count_values(column, training.counts)
    excesses = np.maximum(-values, values - 1)
    is_stray = excesses > ROUNDING
    if not _are_strays(excesses[is_stray], values.size, sizes[is_stray].sum() / sizes.sum()):
        return
    is_counted = True if training.counts is None else training.counts > 0
    rows = np.flatnonzero(np.isin(column, values[is_stray]) & is_counted)
    more = f", as do {rows.size - 1} more rows" if rows.size > 1 else ""
    raise ValueError(
        f"X is outside the support in {name_columns(mixture, [j])}: row {rows[0]} holds "
        f"{column[rows[0]]:g}, which lies outside [0, 1]{more}, while the other values look like "
        "proportions. Correct such values, or replace them with NaN if they mean missing. If the "
        "column has other bounds, pass support=(low, high) or support='data'."
    )


def choose_support(mixture: Any, given: Any, training: TrainingRows, columns: Array) -> Array:
    """Return the support (2, n_columns) that a parameter gives some of the training columns."""
    X = with_positive_weight(training.values[:, columns], training.counts)[0]
    rule = given if isinstance(given, str) else None
    if rule == "data":
        return _padded_range(X)
    support = check_bounds((0, 1) if rule == "auto" else given, columns.size)
    if (outside := np.flatnonzero(_excess(X, support) > ROUNDING)).size:
        found = _describe_excess(
            mixture, X[:, outside[0]], support[:, outside[0]], columns[outside]
        )
        if rule != "auto":
            raise ValueError(f"{found} Widen support, or use support='data'.")
        for j in columns[outside].tolist():
            _refuse_strays(mixture, training, j)
        support[:, outside] = _padded_range(X[:, outside])
        advice = "Pass support=(low, high), or support='data' to do this quietly."
        warn(UserWarning(f"{found} The padded range is used instead. {advice}"))
    return support


def learn_support(
    mixture: Any, rows: Rows, resolution: Array | None, training: TrainingRows
) -> dict[str, Any]:
    """Set ``support_``, and return the fields of a ``BoundedFamily``."""
    given, support = mixture.support, training.shared.get("support")
    if support is None:
        if isinstance(given, tuple | list):
            given = type(given)(by_column(mixture, "support", edge) for edge in given)
        support = choose_support(mixture, given, training, np.arange(rows.values.shape[1]))
    return settle_edges(mixture, learn_edges(*rows, support, resolution), training.shared)


def settle_edges(mixture: Any, fields: dict[str, Any], shared: SharedEncoding) -> dict[str, Any]:
    """Store the support, and return such fields with any widths of the edges that are shared."""
    mixture.support_ = fields["support"].copy()
    fields["edge_widths"] = shared.get("edge_widths", fields["edge_widths"])
    mixture._edge_widths_ = fields["edge_widths"].copy()
    return fields


def given_support(mixture: Any, support: Any, n_features: int) -> dict[str, Any]:
    """Do the same without rows, for ``from_parameters``."""
    mixture.support_ = check_bounds(support, n_features)
    return {
        "support": mixture.support_.copy(),
        "resolution": np.zeros(n_features),
        "edge_widths": np.full((2, n_features), _GIVEN_EDGE_WIDTH),
        "edge_shares": np.zeros((2, n_features)),
    }


def _describe_excess(mixture: Any, values: Array, edges: Array, columns: Array) -> str:
    """Name the columns, and the worst of the first one's values."""
    low, high = edges
    worst = values[np.nanargmax(np.abs(values - (low + high) / 2))]
    return (
        f"X is outside the support in {name_columns(mixture, columns)}: "
        f"{worst:g} is not in [{low:g}, {high:g}]."
    )


def find_far_outside(mixture: Any, X: Array) -> list[UnseenValues]:
    """Return the values of new rows that lie far outside their column's support, with a warning."""
    support = mixture.support_
    bounded = np.setdiff1d(np.flatnonzero(np.isfinite(support[0])), mixture._empty_columns())
    own = X if bounded.size == X.shape[1] else X[:, bounded]
    far = bounded[_excess(own, support[:, bounded]) > _QUIET_EXCESS]
    if far.size:
        found = _describe_excess(mixture, X[:, far[0]], support[:, far[0]], far)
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
        max_log_density = -np.log((mixture._n_training_rows + 2) * (high - low))
        unseen.append(UnseenValues(j, rows, excess[rows] / _QUIET_EXCESS, max_log_density))
    return unseen


def read_within_support(mixture: Any, table: Table) -> NewRows:
    """Serve as ``_read_new`` for a mixture whose columns are all bounded."""
    return NewRows(table.values, find_far_outside(mixture, table.values))
