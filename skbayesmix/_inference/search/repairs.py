"""Repairs: partitions of the rows that are derived from a fit, to escape its local optimum.

A repair takes the memberships of a fit with one component too few, and adds a component. The new
component either *splits* an existing one, or *adopts* a few rows that the fit explains badly.
"""

import functools

import numpy as np
from scipy.special import log_softmax

from skbayesmix._inference.search.guesses import HEAP_RATIO, EmbeddedRows
from skbayesmix._inference.search.partitions import Points
from skbayesmix._typing import Array

# The probability that a choice by rank takes the best of the candidates that it has not passed.
_TAKE_BEST_PROBABILITY = 0.5
# The least weight of a row in a random choice, so that the weights never sum to zero.
_MIN_WEIGHT = 1e-12
# The most that one row's log density is taken to lose with a component. Without this limit, the
# component of a small group far from the others would never be chosen for removal.
_MAX_ROW_LOSS = 50.0
# One repair in so many adopts rows, and the others split a component.
_ADOPTION_PERIOD = 3
# A row's surprise is minus its log density. This power of the surprise favours the worst rows.
_SURPRISE_POWER = 4
# The upper limit of a surprise, which keeps that power finite.
_MAX_SURPRISE = 1e9
# The squared radius within which rows are adopted around a surprising row, as a share of the mean
# squared distance between that row and the rows of its present component.
_SURPRISE_RADIUS = 0.15
# The range of the same share around a row that occurs too often, which is drawn log-uniformly.
_WINDOW_RADIUS_RANGE = (0.001, 0.3)


def choose_by_rank(losses: Array, rng: np.random.Generator) -> int:
    """Return a random index into ``losses`` that favours the smallest.

    The rank of the chosen loss is geometric: the smallest has probability 1/2, the next 1/4, and
    the largest has all the probability that remains.
    """
    rank = min(rng.geometric(_TAKE_BEST_PROBABILITY), losses.size) - 1
    return int(np.argsort(losses, kind="stable")[rank])


def removal_losses(memberships: Array, counts: Array) -> Array:
    """Return the log-likelihood (n_components,) that a fit would lose without each component.

    ``memberships`` is (n_components, n_rows) and ``counts`` is (n_rows,). The weights of the other
    components are not renormalised.
    """
    rows = np.arange(counts.size)
    largest = memberships.argmax(axis=0)
    smaller_memberships = memberships.copy()
    smaller_memberships[largest, rows] = 0.0
    remaining_density = 1 - smaller_memberships
    # One minus a row's largest membership would lose its digits, so the others are summed.
    remaining_density[largest, rows] = smaller_memberships.sum(axis=0)
    return np.minimum(-np.log(remaining_density), _MAX_ROW_LOSS) @ counts


def remove_component(memberships: Array, component: int) -> Array:
    """Return the memberships (n_components - 1, n_rows) after the others take over a component."""
    others = np.delete(memberships, component, axis=0)
    return others / others.sum(axis=0)


class Repairs:
    """The ways of adding a component to a partition of some rows."""

    def __init__(self, rows: EmbeddedRows, rng: np.random.Generator) -> None:
        """Keep the rows to be partitioned, and the generator for all random choices."""
        self.points = rows.points
        self.other_points = rows.other_points
        self.counts = rows.counts
        self.rng = rng

    def add_component(self, memberships: Array, log_density: Array, attempt: int) -> Array:
        """Return memberships (n_components + 1, n_rows) that have one more component.

        Parameters
        ----------
        memberships : array of shape (n_components, n_rows)
            The memberships under the fit that is repaired.
        log_density : array of shape (n_rows,)
            The log density of each row under that fit.
        attempt : int
            The number of earlier repairs. It selects the kind of repair, so that kinds take turns.
        """
        n_cycles, place_in_cycle = divmod(attempt, _ADOPTION_PERIOD)
        if place_in_cycle == 0:
            is_adopted = self._rows_to_adopt(memberships, log_density, turn=n_cycles)
            return np.vstack([memberships * ~is_adopted, is_adopted])
        return self._split_a_component(memberships, turn=attempt - n_cycles - 1)

    def _draw_index(self, weights: Array) -> int:
        """Return a random index, with probabilities in proportion to ``weights``."""
        cumulative = np.cumsum(weights)
        return int(cumulative.searchsorted(self.rng.random() * cumulative[-1]))

    def _draw_embedding(self) -> Points:
        """Return the rows in one of their two sets of coordinates, chosen at random."""
        return self.points if self.rng.random() < 0.5 else self.other_points

    def _split_a_component(self, memberships: Array, turn: int) -> Array:
        """Return memberships (n_components + 1, n_rows) in which a random component is split.

        A component is chosen in proportion to the root of its number of rows. ``turn`` counts the
        earlier splits, and selects the way of splitting.
        """
        splits = (
            self._split_at_best_cut,
            self._split_at_random_row,
            self._split_by_k_means,
            self._split_into_shells,
            self._split_at_random_row,
        )
        component = self._draw_index(np.sqrt(memberships @ self.counts))
        halves = splits[turn % len(splits)](memberships[component] * self.counts)
        others = np.delete(memberships, component, axis=0)
        return np.vstack([others, memberships[component] * halves])

    def _split_at_best_cut(self, weights: Array) -> Array:
        """Return the halves (2, n_rows) of weighted rows at the best cut along a good axis."""
        cuts = self._draw_embedding().cuts(weights)
        return cuts.halves(choose_by_rank(-cuts.gains, self.rng))

    def _split_at_random_row(self, weights: Array) -> Array:
        """Return the halves (2, n_rows) of weighted rows, cut at a random row along a good axis.

        This serves components with a flat top, whose edge has a local optimum at almost any row.
        """
        cuts = self._draw_embedding().cuts(weights)
        positions = cuts.coordinates[choose_by_rank(-cuts.gains, self.rng)]
        is_above = positions > positions[self._draw_index(weights)]
        return np.array([is_above, ~is_above])

    def _split_by_k_means(self, weights: Array) -> Array:
        """Return the halves (2, n_rows) into which k-means divides weighted rows."""
        return self.points.k_means(weights, 2, self.rng)

    def _split_into_shells(self, weights: Array) -> Array:
        """Return the inner and the outer half (2, n_rows) of weighted rows.

        The distance from the centre is measured in all columns, or in the column with the longest
        tails, with equal probability.
        """
        if self.rng.random() < 0.5:
            return self.points.shells(weights, 2)
        return self.points.most_peaked_column(weights).shells(weights, 2)

    def _rows_to_adopt(self, memberships: Array, log_density: Array, turn: int) -> Array:
        """Return a mask (n_rows,) of the rows that a new component takes from a fit.

        The fit has ``memberships`` (n_components, n_rows) and ``log_density`` (n_rows,). ``turn``
        counts the earlier adoptions, and selects the way of choosing the rows.
        """
        adoptions = [self._rows_near_surprising_row, self._rows_near_frequent_row]
        if self._is_heap.any():
            adoptions.append(self._rows_sharing_heaps)
        return adoptions[turn % len(adoptions)](memberships, log_density)

    def _rows_near_surprising_row(self, memberships: Array, log_density: Array) -> Array:
        """Return a mask (n_rows,) of the neighbours of a random row whose density is very low.

        This finds small groups far from the rest, which k-means passes over.
        """
        surprise = np.minimum(-log_density, _MAX_SURPRISE)
        excess = np.maximum(surprise - np.average(surprise, weights=self.counts), 0.0)
        seed = self._draw_index(self.counts * (excess**_SURPRISE_POWER + _MIN_WEIGHT))
        return self._neighbours(self._draw_embedding(), memberships, seed, _SURPRISE_RADIUS)

    def _rows_near_frequent_row(self, memberships: Array, log_density: Array) -> Array:
        """Return a mask (n_rows,) of the neighbours of a row that occurs more often than expected.

        The expected share of a row is in proportion to its density under the fit. This finds a
        narrow group inside a wide one.
        """
        shares = self.counts / self.counts.sum()
        log_expected_shares = log_softmax(np.maximum(log_density, -_MAX_SURPRISE))
        log_ratios = np.log(shares) - log_expected_shares
        excess = shares * np.clip(log_ratios, _MIN_WEIGHT, 1.0) ** 2
        relative_radius = np.exp(self.rng.uniform(*np.log(_WINDOW_RADIUS_RANGE)))
        seed = self._draw_index((excess / excess.max()) ** 2)
        return self._neighbours(self.points, memberships, seed, relative_radius)

    def _neighbours(
        self, points: Points, memberships: Array, seed: int, relative_radius: float
    ) -> Array:
        """Return a mask (n_rows,) of the row with index ``seed`` and of the rows close to it.

        A row is close if its squared distance from the seed is at most ``relative_radius`` times
        the mean squared distance from the seed within the seed's likeliest component.
        """
        distances = points.squared_distances_to_rows([seed])[0]
        weights = memberships[memberships[:, seed].argmax()] * self.counts
        squared_radius = relative_radius * np.average(distances, weights=weights)
        # Rounding can leave the seed at a small positive distance from itself.
        return np.asarray(distances <= max(squared_radius, distances[seed]))

    @functools.cached_property
    def _is_heap(self) -> Array:
        """A mask (n_rows, n_columns) of the values that are very common in their columns.

        Such a value must occur in several distinct rows. The mask is empty for sparse points and
        for a single column.
        """
        values = self.points.values
        if self.points.is_sparse or values.shape[1] == 1:
            return np.zeros(0, dtype=bool)
        is_heap = np.empty(values.shape, dtype=bool)
        for j, column in enumerate(values.T):
            value_of_row = np.unique(column, return_inverse=True)[1]
            value_counts = np.bincount(value_of_row, self.counts)
            is_common = value_counts > HEAP_RATIO * value_counts.mean()
            is_in_several_rows = np.bincount(value_of_row) > 1
            is_heap[:, j] = (is_common & is_in_several_rows)[value_of_row]
        return is_heap

    def _rows_sharing_heaps(self, memberships: Array, log_density: Array) -> Array:
        """Return a mask (n_rows,) of the rows that have all the very common values of a random row.

        These rows may lie far apart in the other columns. A row of high density is seldom drawn,
        since its common values may have their component already. ``memberships`` is not used.
        """
        unexplained = np.exp(-np.maximum(log_density - np.median(log_density), 0.0))
        n_heaps = self._is_heap.sum(axis=1)
        seed = self._draw_index(self.counts * n_heaps * (unexplained + _MIN_WEIGHT))
        values = self.points.values[:, self._is_heap[seed]]
        return np.asarray((values == values[seed]).all(axis=1))
