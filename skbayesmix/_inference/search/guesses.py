"""The first partitions of the rows from which a search runs EM, before any fit is known.

Each partition is an array of memberships (n_components, n_rows). A *heap* is a row, or a value in
one column, that occurs far more often than the others do, such as zero in a column of incomes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.search.partitions import Points
from skbayesmix._inference.target import Problem
from skbayesmix._typing import Array

# A heap occurs more than this many times as often as the average distinct row or value.
HEAP_RATIO = 3.0
# The most heaps that get a component each in one guess.
_MAX_HEAPS = 3
# The parts for each component in a fine partition, whose parts are then merged at random.
_FINE_PARTS = 3


class EmbeddedRows(NamedTuple):
    """The distinct rows of a problem, in both sets of coordinates that its families offer."""

    points: Points  # from ``Model.embed``
    other_points: (
        Points  # from ``Model.alternative_embedding``, or else the same object as ``points``
    )
    counts: Array  # (n_rows,): how often each row occurs


def embed_rows(problem: Problem) -> EmbeddedRows:
    """Return the rows of a problem as points, among which neighbours tend to share a component."""
    values, counts = problem.rows
    points = Points(problem.model.embed(values))
    other_values = problem.model.alternative_embedding(values)
    other_points = points if other_values is None else Points(other_values)
    return EmbeddedRows(points, other_points, counts)


def first_guesses(
    rows: EmbeddedRows, n_components: int, n_rounds: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield partitions (n_components, n_rows) of several kinds, none of which depends on a fit.

    The kinds that are based on k-means alone are drawn ``n_rounds`` times.
    """
    yield rows.points.shells(rows.counts, n_components)
    if n_components == 1:
        return
    yield _partition_by_cuts(rows, n_components)
    yield from _partitions_with_heaps(rows, n_components, rng)
    for _ in range(n_rounds):
        yield rows.points.k_means(rows.counts, n_components, rng)
        yield rows.other_points.k_means(rows.counts, n_components, rng)
        fine_parts = rows.points.k_means(rows.counts, _FINE_PARTS * n_components, rng)
        yield rng.permutation(fine_parts).reshape(n_components, _FINE_PARTS, -1).sum(axis=1)


def _partition_by_cuts(rows: EmbeddedRows, n_components: int) -> Array:
    """Return the leaves (n_components, n_rows) of a tree that is grown by the best cut each time.

    Each cut runs along one axis, so unlike k-means the tree is not misled by columns of noise.
    """
    leaves = [np.ones_like(rows.counts)]
    cuts_of_leaves = [rows.points.cuts(rows.counts)]
    while len(leaves) < n_components:
        best_leaf = int(np.argmax([cuts.gains.max() for cuts in cuts_of_leaves]))
        cuts = cuts_of_leaves.pop(best_leaf)
        halves = leaves.pop(best_leaf) * cuts.halves(int(cuts.gains.argmax()))
        leaves.extend(halves)
        if len(leaves) < n_components:
            cuts_of_leaves.extend(rows.points.cuts(half * rows.counts) for half in halves)
    return np.array(leaves)


def _partitions_with_heaps(
    rows: EmbeddedRows, n_components: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield partitions (n_components, n_rows) in which very common rows have a component each.

    The first partition sets the commonest row apart, the next the two commonest, and so on. The
    other rows are divided by k-means. Nothing is yielded if no row is common enough to be a heap.
    """
    counts = rows.counts
    commonest = np.argsort(-counts, kind="stable")[: min(n_components - 1, _MAX_HEAPS)]
    heaps = commonest[counts[commonest] > HEAP_RATIO * counts.mean()]
    for n_heaps in range(1, heaps.size + 1):
        heap_parts = heaps[:n_heaps, None] == np.arange(counts.size)
        is_other_row = ~heap_parts.any(axis=0)
        other_parts = rows.points.k_means(counts * is_other_row, n_components - n_heaps, rng)
        yield np.vstack([heap_parts, other_parts * is_other_row])
