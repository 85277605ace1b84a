"""Rough partitions of weighted points, dense or sparse, as memberships (n_parts, n_rows).

A search makes dozens of these on a few hundred rows, where scikit-learn's k-means would spend most
of its time on checking the input.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import row_norms

from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_K_MEANS_STEPS = 4


def _one_hot(labels: Array, n_parts: int) -> Array:
    return (labels == np.arange(n_parts)[:, None]).astype(float)


class Points:
    """Rows as a family embeds them."""

    def __init__(self, values: Any) -> None:
        self.values, self.norms = values, row_norms(values, squared=True)

    def _squared_distances(self, centres: Array) -> Array:
        products = np.asarray(self.values @ centres.T).T
        return np.maximum(self.norms - 2 * products + (centres**2).sum(axis=1)[:, None], 0.0)

    def from_rows(self, index: Any) -> Array:
        """Return the squared distances from some rows, (len(index), n_rows)."""
        rows = self.values[index]
        return self._squared_distances(rows.toarray() if sparse.issparse(rows) else rows)

    def from_means(self, weights: Array) -> Array:
        """Return those from the mean under each row of ``weights``."""
        sums = np.asarray(self.values.T @ weights.T).T
        return self._squared_distances(sums / (weights.sum(axis=1)[:, None] + TINY))

    def _from_seeds(self, counts: Array, n_seeds: int, rng: np.random.Generator) -> Array:
        """Return those from the seeds of greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
        distances, nearest, chances = [], np.full(counts.size, np.inf), counts
        for n_trials in [1] + [2 + int(math.log(n_seeds))] * (n_seeds - 1):
            cumulative = np.cumsum(chances)
            trials = self.from_rows(cumulative.searchsorted(rng.random(n_trials) * cumulative[-1]))
            distances.append(trials[(np.minimum(trials, nearest) @ counts).argmin()])
            nearest = np.minimum(nearest, distances[-1])
            chances = counts * nearest
        return np.array(distances)

    def k_means(self, counts: Array, n_parts: int, rng: np.random.Generator) -> Array:
        """Return the parts after a few steps of k-means."""
        n_seeds = min(n_parts, int(np.count_nonzero(counts)))
        labels = self._from_seeds(counts, n_seeds, rng).argmin(axis=0)
        for _ in range(_K_MEANS_STEPS - 1):
            labels = self.from_means(_one_hot(labels, n_seeds) * counts).argmin(axis=0)
        return _one_hot(labels, n_parts)

    def shells(self, counts: Array, n_parts: int) -> Array:
        """Return equal shells around the centre, for components that differ in spread only."""
        order = np.argsort(self.from_means(counts[None])[0], kind="stable")
        labels = np.empty(len(counts), dtype=int)
        labels[order] = n_parts * (np.cumsum(counts[order]) - counts[order] / 2) / counts.sum()
        return _one_hot(np.minimum(labels, n_parts - 1), n_parts)
