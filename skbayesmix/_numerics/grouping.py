"""Grouping equal rows, several times faster than ``np.unique(axis=0)``."""

import numpy as np

from skbayesmix._typing import Array


def dense_keys(X: Array) -> Array:
    """Return ``X`` with NaN replaced by infinity, so that missing values are equal and sort last.

    If nothing is missing, ``X`` itself is returned.
    """
    is_missing = np.isnan(X)
    if is_missing.any():
        return np.where(is_missing, np.inf, X)
    return X


def _differs_from_next(rows: Array) -> Array:
    """Return whether each row of a matrix differs from the next row, with shape (n_rows - 1,)."""
    return np.asarray((rows[1:] != rows[:-1]).any(axis=1))


def group_rows(keys: Array) -> tuple[Array, Array]:
    """Group the equal rows of ``keys``, a matrix (n_rows, n_columns) without NaN.

    Returns
    -------
    representatives : ndarray of shape (n_groups,)
        The index of one row of each group. The groups are in lexicographic order.
    groups : ndarray of shape (n_rows,)
        The group of each row.
    """
    # Sorting by the first column is enough, unless rows tie there and differ in another column.
    order = np.argsort(keys[:, 0])
    changes = _differs_from_next(keys[order, :1])
    if not changes.all() and np.any(_differs_from_next(keys.take(order, axis=0)) != changes):
        order = np.lexsort(keys.T[::-1])
        changes = _differs_from_next(keys.take(order, axis=0))
    is_first = np.concatenate([[True], changes])
    groups = np.empty(len(keys), dtype=np.intp)
    groups[order] = np.cumsum(is_first) - 1
    return order[is_first], groups


def count_values(column: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the sorted distinct values of a column, and the total weight of each value.

    ``column`` and ``weights`` have shape (n_rows,); None gives every row a weight of one. Missing
    values and rows of zero weight are left out.
    """
    values = np.ascontiguousarray(column)
    if weights is None:
        weights = np.ones(values.size)
    is_counted = ~np.isnan(values) & (weights > 0)
    if not is_counted.all():
        values = values[is_counted]
        weights = weights[is_counted]
    if np.all(values[1:] > values[:-1]):  # true of a single column whose equal rows were merged
        return values, weights
    if np.all(weights == 1):  # sorting values is much faster than sorting indices
        values, repeats = np.unique(values, return_counts=True)
        return values, repeats.astype(float)
    values, index = np.unique(values, return_inverse=True)
    return values, np.bincount(index, weights)
