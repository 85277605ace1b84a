"""Partitions of the rows from which a search starts, as memberships (n_components, n_rows).

First guesses know no fit. *Repairs* take a fit with a component fewer, and use the spare one to
split another, or to adopt a few rows.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.special import log_softmax

from skbayesmix._inference.search.partitions import Points
from skbayesmix._inference.target import Problem
from skbayesmix._typing import Array

_FINE_PARTS = 3  # per component, before they are merged at random
_HEAP, _MOST_HEAPS = 3.0, 3  # a heap has this many times the mean count of a row
_BEST_CHANCE = 0.5  # that a choice by rank takes the best, and so on down the ranks
_LEAST_CHANCE = 1e-12  # so that what is normalised never sums to zero
_MOST_LOSS = 50.0  # in one row's log density, so that a small far group can still be freed
_SURPRISE_POWER = 4  # how strongly the worst explained rows are favoured
_MOST_SURPRISE = 1e9  # its power stays finite
_ADOPTED_RADIUS = 0.15  # squared, as a share of that of the rows' present component
_WINDOW_RADII = (0.001, 0.3)  # likewise, the range of those around a common value


def by_rank(losses: Array, rng: np.random.Generator) -> int:
    """Return the position of the least loss, or by chance that of one of the next."""
    return int(np.argsort(losses, kind="stable")[min(rng.geometric(_BEST_CHANCE), losses.size) - 1])


def losses_without(memberships: Array, counts: Array) -> Array:
    """Return what the log-likelihood would lose without each component."""
    best, rows = memberships.argmax(axis=0), np.arange(counts.size)
    others = memberships.copy()
    others[best, rows] = 0.0
    rest = 1 - others
    rest[best, rows] = others.sum(axis=0)  # one minus the largest would lose its digits
    return np.minimum(-np.log(rest), _MOST_LOSS) @ counts


def without(memberships: Array, k: int) -> Array:
    """Hand the rows of a component to the others."""
    others = np.delete(memberships, k, axis=0)
    return others / others.sum(axis=0)


def _split(memberships: Array, k: int, halves: Array) -> Array:
    return np.vstack([np.delete(memberships, k, axis=0), memberships[k] * halves])


class Guesses:
    """The rows of a problem, in each of the coordinates that its families offer."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        model, (values, self.counts), self.rng = problem.model, problem.rows, rng
        self.points, other = Points(model.embed(values)), model.embed_otherwise(values)
        self.other = self.points if other is None else Points(other)

    def first(self, size: int, n_rounds: int) -> Iterator[Array]:
        """Yield independent guesses."""
        yield self.points.shells(self.counts, size)
        if size == 1:
            return
        yield self._tree(size)
        yield from self._with_heaps(size)
        for _ in range(n_rounds):
            yield self.points.k_means(self.counts, size, self.rng)
            yield self.other.k_means(self.counts, size, self.rng)
            fine = self.points.k_means(self.counts, _FINE_PARTS * size, self.rng)
            yield self.rng.permutation(fine).reshape(size, _FINE_PARTS, -1).sum(axis=1)

    def _tree(self, size: int) -> Array:
        """Make the best cut again and again. Unlike k-means, this is blind to columns of noise."""
        leaves = [np.ones_like(self.counts)]
        cuts = [self.points.cuts(self.counts)]
        while len(leaves) < size:
            best = int(np.argmax([each.gains.max() for each in cuts]))
            chosen = cuts.pop(best)
            parts = leaves.pop(best) * chosen.halves(int(chosen.gains.argmax()))
            leaves += list(parts)
            cuts += [self.points.cuts(part * self.counts) for part in parts if len(leaves) < size]
        return np.array(leaves)

    def _with_heaps(self, size: int) -> Iterator[Array]:
        """Give the commonest row a component of its own, then the two commonest, and so on."""
        ranked = np.argsort(-self.counts, kind="stable")[: min(size - 1, _MOST_HEAPS)]
        heaps = ranked[self.counts[ranked] > _HEAP * self.counts.mean()]
        for count in range(1, heaps.size + 1):
            own = heaps[:count, None] == np.arange(self.counts.size)
            rest = ~own.any(axis=0)
            others = self.points.k_means(self.counts * rest, size - count, self.rng)
            yield np.vstack([own, others * rest])

    def repair(self, memberships: Array, log_density: Array, attempt: int) -> Array:
        """Add a component in one of several ways, which take turns."""
        if attempt % 3 == 0:
            adopted = self._adopt(memberships, log_density, attempt // 3)
            return np.vstack([memberships * ~adopted, adopted])
        splits = (self._by_cut, self._by_chance, self._by_k_means, self._by_shells, self._by_chance)
        k = self._pick(np.sqrt(memberships @ self.counts))
        split = splits[(attempt - attempt // 3 - 1) % len(splits)]
        return _split(memberships, k, split(memberships[k] * self.counts))

    def _adopt(self, memberships: Array, log_density: Array, turn: int) -> Array:
        turn %= 3 if self._heaped.any() else 2
        if turn == 2:
            return self._on_heaps(log_density)
        points, seed, radius = (self._around_surprise, self._around_heap)[turn](log_density)
        distances = points.from_rows([seed])[0]
        weights = memberships[memberships[:, seed].argmax()] * self.counts
        radius *= np.average(distances, weights=weights)
        return np.asarray(distances <= max(radius, distances[seed]))

    @functools.cached_property
    def _heaped(self) -> Array:
        """Mark the values of a dense table that are heaps in their columns."""
        values = self.points.values
        if self.points.is_sparse or values.shape[1] == 1:
            return np.zeros(0, dtype=bool)
        marks = np.empty(values.shape, dtype=bool)
        for j, column in enumerate(values.T):
            index = np.unique(column, return_inverse=True)[1]
            sizes = np.bincount(index, self.counts)
            marks[:, j] = (sizes > _HEAP * sizes.mean())[index] & (np.bincount(index) > 1)[index]
        return marks

    def _on_heaps(self, log_density: Array) -> Array:
        """Mark the rows that share all the heaps of one, however far apart they are elsewhere.

        A row of high density is seldom picked, since its heaps may have their component already.
        """
        unexplained = np.exp(-np.maximum(log_density - np.median(log_density), 0.0))
        seed = self._pick(self.counts * self._heaped.sum(axis=1) * (unexplained + _LEAST_CHANCE))
        values = self.points.values[:, self._heaped[seed]]
        return np.asarray((values == values[seed]).all(axis=1))

    def _pick(self, chances: Array) -> int:
        cumulative = np.cumsum(chances)
        return int(cumulative.searchsorted(self.rng.random() * cumulative[-1]))

    def _either(self) -> Points:
        return self.points if self.rng.random() < 0.5 else self.other

    def _by_cut(self, weights: Array) -> Array:
        cuts = self._either().cuts(weights)
        return cuts.halves(by_rank(-cuts.gains, self.rng))

    def _by_chance(self, weights: Array) -> Array:
        """Cut at a random row, along a good axis. The edge of a flat top may rest at any."""
        cuts = self._either().cuts(weights)
        along = cuts.coordinates[by_rank(-cuts.gains, self.rng)]
        is_above = along > along[self._pick(weights)]
        return np.array([is_above, ~is_above])

    def _by_k_means(self, weights: Array) -> Array:
        return self.points.k_means(weights, 2, self.rng)

    def _by_shells(self, weights: Array) -> Array:
        """Part the inner rows from the outer, in all columns or the one with the longest tails."""
        points = self.points if self.rng.random() < 0.5 else self.points.most_peaked(weights)
        return points.shells(weights, 2)

    def _around_surprise(self, log_density: Array) -> tuple[Points, int, float]:
        """Pick a badly explained row. This finds small far groups, which k-means passes over."""
        surprise = np.minimum(-log_density, _MOST_SURPRISE)
        excess = np.maximum(surprise - np.average(surprise, weights=self.counts), 0.0)
        seed = self._pick(self.counts * (excess**_SURPRISE_POWER + _LEAST_CHANCE))
        return self._either(), seed, _ADOPTED_RADIUS

    def _around_heap(self, log_density: Array) -> tuple[Points, int, float]:
        """Pick a row that occurs more often than the fit expects, for a narrow group in a wide."""
        shares = self.counts / self.counts.sum()
        log_ratios = np.log(shares) - log_softmax(np.maximum(log_density, -_MOST_SURPRISE))
        excess = shares * np.clip(log_ratios, _LEAST_CHANCE, 1.0) ** 2
        radius = np.exp(self.rng.uniform(*np.log(_WINDOW_RADII)))
        return self.points, self._pick((excess / excess.max()) ** 2), radius
