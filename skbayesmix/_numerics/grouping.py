"""Finding equal rows, several times faster than ``np.unique(axis=0)``, and typical ones."""

import numpy as np

from skbayesmix._typing import Array


def dense_keys(X: Array) -> Array:
    """Return rows as keys, in which missing values are equal and sort last."""
    return np.where(missing, np.inf, X) if (missing := np.isnan(X)).any() else X


def _changes(ordered: Array) -> Array:
    return np.asarray((ordered[1:] != ordered[:-1]).any(axis=1))


def group_rows(keys: Array) -> tuple[Array, Array]:
    """Return one index per distinct row of ``keys``, in sorted order, and each row's group."""
    order = np.argsort(keys[:, 0])
    changes = _changes(keys[order, :1])
    # Rows with equal first columns may differ in the others.
    if not changes.all() and np.any(_changes(keys.take(order, axis=0)) != changes):
        order = np.lexsort(keys.T[::-1])
        changes = _changes(keys.take(order, axis=0))
    is_first = np.concatenate([[True], changes])
    groups = np.empty(len(keys), dtype=np.intp)
    groups[order] = np.cumsum(is_first) - 1
    return order[is_first], groups


def count_values(column: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the observed values that have any weight, sorted and distinct, and that of each."""
    values = np.ascontiguousarray(column)
    weights = np.ones(values.size) if weights is None else weights
    if not (seen := ~np.isnan(values) & (weights > 0)).all():
        values, weights = values[seen], weights[seen]
    if np.all(values[1:] > values[:-1]):  # as merged rows of a single column are
        return values, weights
    if np.all(weights == 1):  # sorting values is much faster than sorting indices
        values, repeats = np.unique(values, return_counts=True)
        return values, repeats.astype(float)
    values, index = np.unique(values, return_inverse=True)
    return values, np.bincount(index, weights)


def systematic_sample(sizes: Array, most: int) -> tuple[Array, Array]:
    """Pick rows at even steps through their summed sizes, unless there are at most so many.

    Return their indices, and the factors by which sums over them stand for sums over all.
    """
    if np.count_nonzero(sizes) <= most:
        index = np.flatnonzero(sizes)
        return index, np.ones(index.size)
    sums = np.cumsum(sizes)
    step = sums[-1] / most
    picks = np.searchsorted(sums, (np.arange(most) + 0.5) * step)
    index, repeats = np.unique(picks, return_counts=True)
    return index, repeats * step / sizes[index]
