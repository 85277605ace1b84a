"""What is learned from a training column before any sampling."""

from collections.abc import Iterator

import numpy as np

from skbayesmix._typing import Array


def distinct_values(X: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each column's observed values, sorted and distinct, with their counts."""
    for column in X.T:
        observed = ~np.isnan(column)
        values, weights = column[observed], counts[observed]
        if np.all(values[1:] > values[:-1]):  # as merged rows of a single column are
            yield values, weights
        else:
            values, inverse = np.unique(values, return_inverse=True)
            yield values, np.bincount(inverse, weights)


def find_resolution(values: Array, counts: Array, constant: float) -> float:
    """Return the step to which a column was recorded, or ``constant`` if it has a single value.

    Without ties, this is the smallest gap between values. With ties, it is the gap that a tenth
    of the gaps are below, so that a few values off the grid do not hide the grid.
    """
    gaps = np.diff(values)
    gaps = gaps[gaps > 4 * np.spacing(np.abs(values[1:]))]  # not 0.3 against 0.1 + 0.2
    if gaps.size == 0:
        return constant
    rank = gaps.size // 10 if counts.max() > 1 else 0
    return float(np.partition(gaps, rank)[rank])


def weighted_quantiles(values: Array, counts: Array, levels: list[float]) -> Array:
    """Return quantiles of sorted values that each occur ``counts`` times."""
    cumulative = np.cumsum(counts)
    return values[np.searchsorted(cumulative, np.multiply(levels, cumulative[-1]))]
