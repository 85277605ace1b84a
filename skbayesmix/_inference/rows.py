"""Training rows, merged so that inference sees each distinct row once."""

from typing import Any, NamedTuple

import numpy as np

from skbayesmix._numerics.grouping import group_rows
from skbayesmix._typing import Array


class Rows(NamedTuple):
    """Distinct rows, in an order that depends on their values alone, and how often each occurs."""

    values: Any  # an array or a CSR matrix
    counts: Array


def merge_rows(X: Array, weights: Array | None) -> Rows:
    """Drop rows of weight zero, sort the rest, and merge those that are equal."""
    if weights is None and X.shape[1] == 1:  # sorting values is much faster than sorting indices
        values, counts = np.unique(X[:, 0], return_counts=True)
        return Rows(values[:, None] + 0.0, counts.astype(float))
    if weights is not None:
        X, weights = X[weights > 0], weights[weights > 0]
    first, groups = group_rows(np.where(np.isnan(X), np.inf, X))
    return Rows(X[first] + 0.0, np.bincount(groups, weights).astype(float))  # no negative zero
