"""Rows sorted by their *pattern*: the columns that they lack."""

from typing import Any, NamedTuple

import numpy as np

from skbayesmix._numerics.grouping import group_rows
from skbayesmix._typing import Array


class Patterns(NamedTuple):
    """The fields of ``StudentData`` with the same names."""

    rows: Array
    starts: Array
    gaps: Array
    gap_starts: Array


def sort_by_pattern(missing: Array) -> Patterns:
    """Sort rows by a mask of their missing values. Complete ones keep their order."""
    n_rows, parts = len(missing), tuple[Any, ...]()
    if not missing.any():
        parts = np.arange(n_rows), [0, n_rows], [], [0, 0]
    else:
        firsts, groups = group_rows(np.packbits(missing, axis=1))
        sizes, lengths = np.bincount(groups), missing[firsts].sum(axis=1)
        rows, gaps = np.argsort(groups, kind="stable"), np.nonzero(missing[firsts])[1]
        parts = rows, np.r_[0, np.cumsum(sizes)], gaps, np.r_[0, np.cumsum(lengths)]
    return Patterns(*(np.ascontiguousarray(part, dtype=np.int64) for part in parts))
