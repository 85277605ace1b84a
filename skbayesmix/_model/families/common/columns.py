"""What is learned from a training column before any sampling."""

from collections.abc import Iterator

import numpy as np

from skbayesmix._numerics.grouping import count_values
from skbayesmix._typing import Array


def distinct_values(X: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each column's observed values, sorted and distinct, with their counts.

    An empty column gets one arbitrary value, so that a family can be built before it is left out.
    """
    for column in X.T:
        values, sizes = count_values(column, counts)
        yield (values, sizes) if values.size else (np.array([0.5]), np.ones(1))


def smallest_gap(values: Array) -> float:
    """Return the smallest gap between sorted values, or zero if there is none."""
    gaps = np.diff(values)
    gaps = gaps[gaps > 4 * np.spacing(np.abs(values[1:]))]  # not 0.3 against 0.1 + 0.2
    return float(gaps.min()) if gaps.size else 0.0


def weighted_quantiles(values: Array, counts: Array, levels: list[float]) -> Array:
    """Return quantiles of sorted values that each occur ``counts`` times."""
    cumulative = np.cumsum(counts)
    return values[np.searchsorted(cumulative, np.multiply(levels, cumulative[-1]))]
