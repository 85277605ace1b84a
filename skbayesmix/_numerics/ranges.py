"""The range of each column of a dense or sparse matrix."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbayesmix._typing import Array


class ColumnRanges(NamedTuple):
    """The observed extremes of each column: NaN where nothing is observed."""

    low: Array
    high: Array
    has_between: Array  # whether any value lies strictly between them


def column_ranges(X: Any) -> ColumnRanges:
    """Scan a dense or CSR matrix."""
    if not sparse.issparse(X):
        low, high = np.fmin.reduce(X), np.fmax.reduce(X)
        return ColumnRanges(low, high, ((X > low) & (X < high)).any(axis=0))
    has_zero = np.bincount(X.indices, minlength=X.shape[1]) < X.shape[0]
    low, high = np.where([has_zero, has_zero], 0.0, np.nan)
    np.fmin.at(low, X.indices, X.data)
    np.fmax.at(high, X.indices, X.data)
    has_between = has_zero & (low < 0) & (high > 0)
    has_between[X.indices[(X.data > low[X.indices]) & (X.data < high[X.indices])]] = True
    return ColumnRanges(low, high, has_between)
