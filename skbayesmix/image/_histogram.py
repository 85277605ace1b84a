"""An image's pixels as distinct values and counts."""

import numpy as np

from skbayesmix._numerics.grouping import group_rows
from skbayesmix._typing import Array

_MAX_PACKED_CHANNELS = 6  # of 8 bits each in one sort key, which a float then holds exactly


def distinct_pixels(pixels: Array, present: Array) -> tuple[Array, Array, Array]:
    """Return an image's sorted distinct pixel values, their counts, and each pixel's index in them.

    ``pixels`` has its channels last, and ``present`` marks the pixels to use. The results have the
    shapes (n_values, n_channels), (n_values,) and (n_present,). Channels that are all equal, as in
    a grey image saved in colour, become one.
    """
    rows = pixels.reshape(-1, pixels.shape[-1]) if present.all() else pixels[present]
    if rows.shape[1] == 1 and rows.dtype.kind in "bu" and rows.itemsize <= 2:  # needs no sorting
        levels = rows[:, 0].astype(np.intp)
        counts = np.bincount(levels)
        is_used = counts > 0
        values = np.flatnonzero(is_used)[:, None].astype(float)
        index_of_level = np.cumsum(is_used) - 1
        return values, counts[is_used], index_of_level[levels]
    keys = rows
    if (
        rows.dtype == np.uint8 and rows.shape[1] <= _MAX_PACKED_CHANNELS
    ):  # one key sorts much faster
        keys = rows @ 256 ** np.arange(rows.shape[1], dtype=np.int64)[::-1, None]
    first, index = group_rows(keys)
    values = rows[first].astype(float)
    if (values == values[:, :1]).all():  # equal columns would count the evidence again
        values = values[:, :1]
    return values, np.bincount(index), index


def thin(values: Array, counts: Array, max_values: int | None) -> tuple[Array, Array]:
    """Return the values and counts of ``max_values`` pixels that are evenly spaced in sorted order.

    ``values`` (n_values, n_channels) and ``counts`` (n_values,) are returned as they are if there
    are no more distinct values than that.
    """
    if max_values is None or len(values) <= max_values:
        return values, counts
    new_counts = np.diff(np.rint(np.cumsum(counts) * (max_values / counts.sum())), prepend=0)
    is_kept = new_counts > 0
    return values[is_kept], new_counts[is_kept]
