"""Work on long arrays a batch of rows at a time, so that temporaries stay in the cache."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from skbayesmix._typing import Array

_ENTRIES = 2**15
_SECONDS, _MOST_GROWTH = 0.1, 32  # of a span, and from one span to the next


def batches(n_rows: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of ``size`` rows, and at least one row each."""
    size = max(size, 1)
    return (slice(first, first + size) for first in range(0, n_rows, size))


def paced(n_steps: int) -> Iterator[tuple[int, int]]:
    """Yield consecutive (first, stop) spans, each short enough that Ctrl-C is heard after it.

    Their lengths follow the clock, so the caller's result must not depend on them.
    """
    first, length = 0, 1
    while first < n_steps:
        stop, began = min(first + length, n_steps), time.perf_counter()
        yield first, stop
        factor = _SECONDS / max(time.perf_counter() - began, _SECONDS / _MOST_GROWTH)
        first, length = stop, max(int(length * factor), 1)


def by_batches(function: Callable[[Array], Array], X: Array) -> Array:
    """Return ``function(X)``, which gives floats for each row from that row alone."""
    if X.size <= _ENTRIES:
        return function(X)
    result = np.empty((len(X), *function(X[:0]).shape[1:]))
    for batch in batches(len(X), _ENTRIES // X.shape[1]):
        result[batch] = function(X[batch])
    return result
