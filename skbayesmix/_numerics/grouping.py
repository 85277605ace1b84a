"""Finding equal rows, several times faster than ``np.unique(axis=0)``."""

import numpy as np

from skbayesmix._typing import Array


def dense_keys(X: Array) -> Array:
    """Return rows as keys, in which missing values are equal and sort last."""
    return np.where(np.isnan(X), np.inf, X)


def group_rows(keys: Array) -> tuple[Array, Array]:
    """Return one index per distinct row of ``keys``, in sorted order, and each row's group."""
    order = np.argsort(keys[:, 0])
    ordered = keys[order]
    changes = (ordered[1:] != ordered[:-1]).any(axis=1)
    if np.any(changes & (ordered[1:, 0] == ordered[:-1, 0])):  # the first column cannot order them
        order = np.lexsort(keys.T[::-1])
        ordered = keys[order]
        changes = (ordered[1:] != ordered[:-1]).any(axis=1)
    is_first = np.concatenate([[True], changes])
    groups = np.empty(len(keys), dtype=np.intp)
    groups[order] = np.cumsum(is_first) - 1
    return order[is_first], groups
