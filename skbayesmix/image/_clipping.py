"""Restore the tail of noise that was clipped at an end of an image's range.

Noise that reaches past the range piles up in a *heap* on the darkest or brightest value. The heap
is censored data and not a region, yet the likeliest mixture spends a component on it. A value's
*depth* is its distance from that end of the range.
"""

import numpy as np

from skbayesmix._numerics.grouping import group_rows
from skbayesmix._typing import Array
from skbayesmix.image._regions import Pairs

_FLAT_REGION_SHARE = 0.5  # a heap is a region if more of its pixels have a nearby pixel in it too
_MIN_HEAP_RATIO = 2.0  # a heap has more than this multiple of the pixels at the next value
# The tail's shape is read at the depths where the cumulative count is these multiples of the heap.
_HEAP_MULTIPLES = np.array([2.0, 4.0])


def _is_region(pair_values: Array, end: float) -> bool:
    """Return whether the pixels with the value ``end`` lie together, as in a saturated region.

    ``pair_values`` (2, n_pairs) holds one channel's values at pairs of nearby pixels.
    """
    is_at_end = pair_values == end
    n_with_partner_at_end = 2 * is_at_end.all(axis=0).sum()
    return bool(n_with_partner_at_end > _FLAT_REGION_SHARE * is_at_end.sum())


def _extrapolate_tail(depths: Array, counts: Array) -> Array | None:
    """Return how far beyond the end each pixel of the heap at depth zero lay, (n_heap_pixels,).

    ``depths`` and ``counts`` have shape (n_values,). Return None if the heap is no clipped tail.
    The log of the count beyond a depth is continued as a parabola, which suits exponential and
    normal tails. The result holds only depths that occur, so it keeps to the image's grid.
    """
    levels, index = np.unique(depths, return_inverse=True)
    cumulative = np.bincount(index, counts).cumsum()
    heap = cumulative[0]
    edges = (levels[1:] + levels[:-1]) / 2
    if not edges.size or cumulative[-2] <= _HEAP_MULTIPLES[-1] * heap:
        return None  # too few other pixels to show the tail's shape
    if heap <= _MIN_HEAP_RATIO * (cumulative[1] - heap):
        return None
    near, far = np.interp(_HEAP_MULTIPLES * heap, cumulative[:-1], edges) - edges[0]
    if levels[1] > near / 2:  # a gap parts the heap from the others, as with dead pixels
        return None
    # At a distance t beyond the heap's edge, the log count has fallen by rate t + curvature t^2.
    mean_rates = np.log(_HEAP_MULTIPLES) / [near, far]
    curvature = max((mean_rates[0] - mean_rates[1]) / (far - near), 0.0)
    rate = mean_rates[0] + curvature * near
    # Solve that for t at evenly spaced quantiles of the heap.
    falls = -np.log((np.arange(heap) + 0.5) / heap)
    beyond = 2 * falls / (rate + np.sqrt(rate**2 + 4 * curvature * falls)) - edges[0]
    return np.asarray(levels[edges.searchsorted(beyond)])


def unclipped(
    values: Array, counts: Array, pairs: Pairs, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return pixel values and their counts, with the heap at each clipped end spread outwards.

    ``values`` has shape (n_values, n_channels), and ``counts`` (n_values,). Both ends of every
    channel are tried. A heap stays if the ``pairs`` of nearby pixels show that it is a real region.
    """
    for channel in range(values.shape[1]):
        for sign, end in ((-1, values[:, channel].min()), (1, values[:, channel].max())):
            depths = sign * (end - values[:, channel])
            tail = _extrapolate_tail(depths, counts)
            if tail is None or _is_region(pairs.values[pairs.rows, channel], end):
                continue
            moved = values[depths == 0].repeat(counts[depths == 0].astype(int), axis=0)
            moved[:, channel] += sign * rng.permutation(tail)
            first, index = group_rows(moved)
            values = np.r_[values[depths > 0], moved[first]]
            counts = np.r_[counts[depths > 0], np.bincount(index)]
    return values, counts
