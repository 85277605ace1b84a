"""The range of each column of a dense or sparse matrix."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbayesmix._typing import Array


class ColumnRanges(NamedTuple):
    """The extremes of the observed values in each column of a matrix."""

    low: Array  # (n_columns,): the minimum, or NaN if the column has no observed value
    high: Array  # (n_columns,): the maximum, or NaN if the column has no observed value
    has_between: Array  # (n_columns,): whether any value lies strictly between low and high


def column_ranges(X: Any) -> ColumnRanges:
    """Return the range of each column of a dense or CSR matrix, ignoring NaN.

    The entries that a sparse matrix does not store count as zeros.
    """
    if not sparse.issparse(X):
        low = np.fmin.reduce(X)
        high = np.fmax.reduce(X)
        return ColumnRanges(low, high, ((X > low) & (X < high)).any(axis=0))
    has_implicit_zero = np.bincount(X.indices, minlength=X.shape[1]) < X.shape[0]
    low = np.where(has_implicit_zero, 0.0, np.nan)
    high = low.copy()
    np.fmin.at(low, X.indices, X.data)
    np.fmax.at(high, X.indices, X.data)
    has_between = has_implicit_zero & (low < 0) & (high > 0)
    is_between = (X.data > low[X.indices]) & (X.data < high[X.indices])
    has_between[X.indices[is_between]] = True
    return ColumnRanges(low, high, has_between)
