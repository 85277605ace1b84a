"""Rough partitions of weighted points, dense or sparse, as memberships (n_parts, n_rows).

A search makes dozens of these on a few hundred rows, where scikit-learn's k-means would spend most
of its time on checking the input.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import entr
from sklearn.utils.extmath import row_norms

from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_K_MEANS_STEPS = 4
_POWER_STEPS = 8
_FEW_COLUMNS = 64  # with so few, a sparse product spends its time on getting ready
_MOST_AXES = 200  # of the columns that are tried for a cut; those with the lightest tails
_LEAST_WITHIN = 0.01  # as a share of the variance, so that ties alone do not decide a cut


def _one_hot(labels: Array, n_parts: int) -> Array:
    return (labels == np.arange(n_parts)[:, None]).astype(float)


class Cuts(NamedTuple):
    """The best cut in two along each of some axes."""

    coordinates: Array  # (n_axes, n_rows)
    thresholds: Array
    gains: Array

    def halves(self, axis: int) -> Array:
        """Return the parts of one cut."""
        return _one_hot(self.coordinates[axis] > self.thresholds[axis], 2)


def _best_cuts(coordinates: Array, orders: Array, weights: Array) -> Cuts:
    """Score cuts by the likelihood of two normals with one variance, each holding its side's rows.

    The cost of saying which side a row is on counts half, or groups that overlap would lose to a
    cut at the very end.
    """
    values, total = np.take_along_axis(coordinates, orders, axis=1), weights.sum() + TINY
    shares = weights[orders] / total
    centred = values - np.einsum("an,an->a", shares, values)[:, None]
    below, pulls = np.cumsum(shares, axis=1).clip(0, 1), np.cumsum(shares * centred, axis=1)
    variances = np.einsum("an,an->a", shares, centred**2)[:, None]
    between = pulls**2 / (variances * np.maximum(below * (1 - below), _LEAST_WITHIN**2) + TINY)
    gains = -np.log(np.maximum(1 - between, _LEAST_WITHIN)) - entr(below) - entr(1 - below)
    gains[np.diff(values, axis=1, append=values[:, -1:]) <= 0] = -1.0  # within a tie
    best, axes = gains.argmax(axis=1), np.arange(len(values))
    return Cuts(coordinates, values[axes, best], total / 2 * gains[axes, best])


class Points:
    """Rows as a family embeds them."""

    def __init__(self, values: Any) -> None:
        self.is_sparse, self.norms = sparse.issparse(values), row_norms(values, squared=True)
        is_narrow = self.is_sparse and values.shape[1] <= _FEW_COLUMNS
        self.values = values.toarray() if is_narrow else values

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

    def _principal_coordinates(self, weights: Array) -> Array:
        """Return the rows' positions along their first principal axis."""
        shares = weights / (weights.sum() + TINY)
        positions = np.cos(np.arange(weights.size) ** 2.0)
        for _ in range(_POWER_STEPS):
            axis = self.values.T @ (shares * (positions - shares @ positions))
            positions = self.values @ (axis / (np.abs(axis).max() + TINY))
        return positions

    def _kurtoses(self, weights: Array) -> Array:
        shares = weights / (weights.sum() + TINY)
        squares = (self.values - shares @ self.values) ** 2
        return shares @ squares**2 / ((shares @ squares) ** 2 + TINY)

    @functools.cached_property
    def _columns(self) -> tuple[Array, Array]:
        """The columns to cut along, and their orders. Sparse ones say too little one by one."""
        n_rows, n_columns = self.values.shape
        columns = np.empty((0, n_rows)) if self.is_sparse else self.values.T
        if len(columns) and n_columns > _MOST_AXES:
            columns = columns[np.argsort(self._kurtoses(np.ones(n_rows)))[:_MOST_AXES]]
        return np.ascontiguousarray(columns), np.argsort(columns, axis=1, kind="stable")

    def cuts(self, weights: Array) -> Cuts:
        """Return the best cut along each column, and along the first principal axis."""
        coordinates, orders = self._columns
        if len(coordinates) != 1:
            positions = self._principal_coordinates(weights)
            coordinates = np.vstack([coordinates, positions])
            orders = np.vstack([orders, np.argsort(positions, kind="stable")])
        return _best_cuts(coordinates, orders, weights)

    def most_peaked(self, weights: Array) -> "Points":
        """Return the rows in the column of the greatest kurtosis."""
        if self.is_sparse or self.values.shape[1] == 1:
            return self
        return Points(self.values[:, [self._kurtoses(weights).argmax()]])
