"""Summaries of a training column, from which the families learn their encodings."""

from collections.abc import Iterator

import numpy as np

from skbayesmix._numerics.grouping import count_values
from skbayesmix._typing import Array


def distinct_values(X: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each column's observed values, sorted and distinct, with the total count of each.

    ``X`` has shape (n_rows, n_features), and ``counts`` (n_rows,) says how often each row occurs.
    An empty column gets one arbitrary value, so that a family can be built before the column is
    left out.
    """
    for column in X.T:
        values, value_counts = count_values(column, counts)
        if values.size:
            yield values, value_counts
        else:
            yield np.array([0.5]), np.ones(1)


def smallest_gap(values: Array) -> float:
    """Return the smallest gap between sorted values, or zero if there is none.

    A gap that is only floating-point error, as between 0.3 and 0.1 + 0.2, does not count.
    """
    gaps = np.diff(values)
    gaps = gaps[gaps > 4 * np.spacing(np.abs(values[1:]))]
    return float(gaps.min()) if gaps.size else 0.0


def weighted_quantiles(values: Array, counts: Array, levels: list[float]) -> Array:
    """Return the quantiles at ``levels`` of sorted values that each occur ``counts`` times."""
    cumulative = np.cumsum(counts)
    return values[np.searchsorted(cumulative, np.multiply(levels, cumulative[-1]))]
