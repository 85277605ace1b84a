"""Splitting long work into batches, to keep temporaries in the CPU cache or to let Ctrl-C act."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from skbayesmix._typing import Array

# The number of array entries in a batch of rows: 256 KiB of floats, which fit in the CPU cache.
_BATCH_ENTRIES = 2**15
# The time that one span of ``paced`` should take, and so the longest wait after a Ctrl-C.
_SPAN_SECONDS = 0.1
# A span is at most this many times as long as the previous one, as short timings are unreliable.
_MAX_SPAN_GROWTH = 32


def batches(n_rows: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices that cover ``n_rows`` rows, ``size`` rows (at least 1) at a time."""
    size = max(size, 1)
    return (slice(first, first + size) for first in range(0, n_rows, size))


def paced(n_steps: int) -> Iterator[tuple[int, int]]:
    """Split ``range(n_steps)`` into consecutive (first, stop) spans of about 0.1 seconds' work.

    Python handles Ctrl-C only between calls of compiled code, so a caller makes one call per span.
    The time that the caller spends on one span sets the length of the next. The lengths thus
    depend on the clock, and the caller's result must not depend on the lengths.
    """
    first = 0
    length = 1
    while first < n_steps:
        stop = min(first + length, n_steps)
        start_time = time.perf_counter()
        yield first, stop
        elapsed = time.perf_counter() - start_time
        growth = _SPAN_SECONDS / max(elapsed, _SPAN_SECONDS / _MAX_SPAN_GROWTH)
        first = stop
        length = max(int(length * growth), 1)


def by_batches(function: Callable[[Array], Array], X: Array) -> Array:
    """Return ``function(X)``, computed on batches of rows so that temporaries stay small.

    ``X`` has shape (n_rows, n_columns). ``function`` must return floats of shape (n_rows, ...), in
    which each row depends only on the corresponding row of its argument.
    """
    if X.size <= _BATCH_ENTRIES:
        return function(X)
    row_shape = function(X[:0]).shape[1:]
    result = np.empty((len(X), *row_shape))
    for batch in batches(len(X), _BATCH_ENTRIES // X.shape[1]):
        result[batch] = function(X[batch])
    return result
