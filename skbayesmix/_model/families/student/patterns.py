"""Rows sorted by their *pattern*, which is the set of columns that they lack."""

from typing import NamedTuple

import numpy as np

from skbayesmix._numerics.grouping import group_rows
from skbayesmix._typing import Array


class Patterns(NamedTuple):
    """Rows grouped by their pattern of missing values. All fields are contiguous int64 arrays."""

    rows: Array  # (n_rows,): the indices of the rows, pattern after pattern
    starts: Array  # (n_patterns + 1,): where each pattern starts in ``rows``
    missing_columns: Array  # the missing columns of all patterns, end to end
    missing_starts: Array  # (n_patterns + 1,): where each pattern starts in ``missing_columns``


def sort_by_pattern(missing: Array) -> Patterns:
    """Group rows by their missing values, given as a mask (n_rows, n_features).

    The rows of one pattern keep their order.
    """
    n_rows = len(missing)
    if not missing.any():
        return Patterns(
            rows=np.arange(n_rows, dtype=np.int64),
            starts=np.array([0, n_rows], dtype=np.int64),
            missing_columns=np.empty(0, dtype=np.int64),
            missing_starts=np.zeros(2, dtype=np.int64),
        )
    examples, pattern_of_row = group_rows(np.packbits(missing, axis=1))
    masks = missing[examples]  # one for each pattern
    rows = np.argsort(pattern_of_row, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(pattern_of_row))]
    missing_columns = np.nonzero(masks)[1]
    missing_starts = np.r_[0, np.cumsum(masks.sum(axis=1))]
    fields = (rows, starts, missing_columns, missing_starts)
    return Patterns(*(np.ascontiguousarray(field, dtype=np.int64) for field in fields))
