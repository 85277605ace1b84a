"""Gives clipped noise its tail back.

Noise that reaches past an image's range piles up on the darkest or brightest value. That heap is
censored, and no region, yet the likeliest mixture spends a component on it.
"""

import numpy as np

from skbayesmix._numerics.grouping import group_rows
from skbayesmix._typing import Array
from skbayesmix.image._regions import Pairs

_FLAT_REGION = 0.5  # the least share of a heap's pixels whose partners are in it too
_HEAP = 2.0  # times the pixels at the next value
_GROWTHS = np.array([2.0, 4.0])  # of the heap's count, at the two depths that give the tail's shape


def _is_region(channel: Array, end: float) -> bool:
    """Tell from pairs of nearby pixels, (2, n_pairs), whether those at a value lie together."""
    at_end = channel == end
    return bool(2 * at_end.all(axis=0).sum() > _FLAT_REGION * at_end.sum())


def _tail(depths: Array, counts: Array) -> Array | None:
    """Return how far out each pixel of depth zero lay, or None if they are not a clipped tail.

    The log of the count beyond a depth is continued as a parabola, which suits exponential and
    normal tails. The result holds only depths that occur, so it keeps to the image's grid.
    """
    levels, index = np.unique(depths, return_inverse=True)
    totals = np.bincount(index, counts).cumsum()
    heap, edges = totals[0], (levels[1:] + levels[:-1]) / 2
    if not edges.size or totals[-2] <= _GROWTHS[-1] * heap or heap <= _HEAP * (totals[1] - heap):
        return None
    first, second = np.interp(_GROWTHS * heap, totals[:-1], edges) - edges[0]
    if levels[1] > first / 2:  # a gap parts the heap from the others, as with dead pixels
        return None
    slopes = np.log(_GROWTHS) / [first, second]
    bend = max((slopes[0] - slopes[1]) / (second - first), 0.0)
    slope, falls = slopes[0] + bend * first, -np.log((np.arange(heap) + 0.5) / heap)
    beyond = 2 * falls / (slope + np.sqrt(slope**2 + 4 * bend * falls)) - edges[0]
    return np.asarray(levels[edges.searchsorted(beyond)])


def unclipped(
    values: Array, counts: Array, pairs: Pairs, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the distinct values and their counts, with each clipped end spread outwards."""
    for c in range(values.shape[1]):
        for sign, end in ((-1, values[:, c].min()), (1, values[:, c].max())):
            depths = sign * (end - values[:, c])
            tail = _tail(depths, counts)
            if tail is None or _is_region(pairs.values[pairs.rows, c], end):
                continue
            moved = values[depths == 0].repeat(counts[depths == 0].astype(int), axis=0)
            moved[:, c] += sign * rng.permutation(tail)
            first, index = group_rows(moved)
            values = np.r_[values[depths > 0], moved[first]]
            counts = np.r_[counts[depths > 0], np.bincount(index)]
    return values, counts
