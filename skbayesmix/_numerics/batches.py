"""Work on long arrays a batch of rows at a time, so that temporaries stay in the cache."""

from collections.abc import Callable, Iterator

import numpy as np

from skbayesmix._typing import Array

_ENTRIES = 2**15


def batches(n_rows: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of ``size`` rows, and at least one row each."""
    size = max(size, 1)
    return (slice(first, first + size) for first in range(0, n_rows, size))


def by_batches(function: Callable[[Array], Array], X: Array) -> Array:
    """Return ``function(X)``, which gives floats for each row from that row alone."""
    if X.size <= _ENTRIES:
        return function(X)
    result = np.empty((len(X), *function(X[:0]).shape[1:]))
    for batch in batches(len(X), _ENTRIES // X.shape[1]):
        result[batch] = function(X[batch])
    return result
