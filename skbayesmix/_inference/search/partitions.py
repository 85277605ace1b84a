"""Rough partitions of weighted points, dense or sparse.

A partition is returned as memberships of shape (n_parts, n_rows), which hold ones and zeros.

A search makes dozens of partitions of a few hundred rows, where scikit-learn's k-means would spend
most of its time on checking the input.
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

# The assignment steps of k-means. A rough partition is enough, because EM goes on from it.
_K_MEANS_STEPS = 4
# The steps of the power iteration that finds the first principal axis.
_POWER_STEPS = 8
# Sparse points with at most so many columns are stored densely, because a sparse product would
# spend most of its time on setting up.
_FEW_COLUMNS = 64
# The most columns along which a cut is tried. The columns with the lightest tails are chosen.
_MAX_CUT_COLUMNS = 200
# The least share of the variance that is taken to remain within the two sides of a cut, so that
# tied values alone do not decide the cut.
_MIN_WITHIN_SHARE = 0.01


def _one_hot(labels: Array, n_parts: int) -> Array:
    """Return the memberships (n_parts, n_rows) of rows with integer ``labels`` (n_rows,)."""
    return (labels == np.arange(n_parts)[:, None]).astype(float)


def scrambled_vector(length: int) -> Array:
    """Return a fixed vector (length,) in [-1, 1] that looks random but uses no random draws."""
    return np.cos(np.arange(length) ** 2.0)


class Cuts(NamedTuple):
    """The best cut of the rows into two parts along each of several axes."""

    coordinates: Array  # (n_axes, n_rows): the position of each row along each axis
    thresholds: Array  # (n_axes,): the highest position in the lower part
    gains: Array  # (n_axes,): roughly the log-likelihood that each cut gains

    def halves(self, axis: int) -> Array:
        """Return the memberships (2, n_rows) of the lower and the upper part along one axis."""
        return _one_hot(self.coordinates[axis] > self.thresholds[axis], 2)


def _best_cuts(coordinates: Array, orders: Array, weights: Array) -> Cuts:
    """Return the best cut of weighted rows along each axis.

    A cut is scored by the likelihood of two normals with a common variance, each of which holds
    the rows on one side. The entropy of the sides is charged at half its cost, because at the full
    cost a cut between overlapping groups would lose to a cut at the very end of the axis.

    Parameters
    ----------
    coordinates : array of shape (n_axes, n_rows)
        The position of each row along each axis.
    orders : array of shape (n_axes, n_rows)
        The indices that sort the rows along each axis.
    weights : array of shape (n_rows,)
        The weight of each row.
    """
    values = np.take_along_axis(coordinates, orders, axis=1)
    total_weight = weights.sum() + TINY
    shares = weights[orders] / total_weight
    centred = values - np.einsum("an,an->a", shares, values)[:, None]
    variances = np.einsum("an,an->a", shares, centred**2)[:, None]

    # Entry (a, n) of the next arrays describes the cut just above the n-th lowest row on axis a.
    share_below = np.cumsum(shares, axis=1).clip(0, 1)
    moment_below = np.cumsum(shares * centred, axis=1)
    balance = np.maximum(share_below * (1 - share_below), _MIN_WITHIN_SHARE**2)
    between_share = moment_below**2 / (variances * balance + TINY)
    within_share = np.maximum(1 - between_share, _MIN_WITHIN_SHARE)
    gains = -np.log(within_share) - entr(share_below) - entr(1 - share_below)
    is_inside_tie = np.diff(values, axis=1, append=values[:, -1:]) <= 0
    gains[is_inside_tie] = -1.0

    best = gains.argmax(axis=1)
    axes = np.arange(len(values))
    return Cuts(coordinates, values[axes, best], total_weight / 2 * gains[axes, best])


class Points:
    """The rows of a problem as points in Euclidean space, as ``Model.embed`` places them.

    Attributes
    ----------
    values : array or sparse matrix of shape (n_rows, n_columns)
        The coordinates of the points.
    is_sparse : bool
        Whether the coordinates were given as a sparse matrix, even if they are stored densely.
    squared_norms : array of shape (n_rows,)
        The squared distance of each point from the origin.
    """

    def __init__(self, values: Any) -> None:
        """Store the coordinates (n_rows, n_columns), densely if there are few columns."""
        self.is_sparse = sparse.issparse(values)
        self.squared_norms = row_norms(values, squared=True)
        if self.is_sparse and values.shape[1] <= _FEW_COLUMNS:
            values = values.toarray()
        self.values = values

    def _squared_distances(self, centres: Array) -> Array:
        """Return the squared distances (n_centres, n_rows) to centres (n_centres, n_columns)."""
        products = np.asarray(self.values @ centres.T).T
        centre_norms = (centres**2).sum(axis=1)[:, None]
        return np.maximum(self.squared_norms - 2 * products + centre_norms, 0.0)

    def squared_distances_to_rows(self, index: Any) -> Array:
        """Return the squared distances (len(index), n_rows) from all rows to the indexed rows."""
        rows = self.values[index]
        if sparse.issparse(rows):
            rows = rows.toarray()
        return self._squared_distances(rows)

    def squared_distances_to_means(self, weights: Array) -> Array:
        """Return the squared distances (n_means, n_rows) from all rows to several weighted means.

        Each row of ``weights`` (n_means, n_rows) defines one mean of the points.
        """
        sums = np.asarray(self.values.T @ weights.T).T
        means = sums / (weights.sum(axis=1)[:, None] + TINY)
        return self._squared_distances(means)

    def _squared_distances_to_seeds(
        self, weights: Array, n_seeds: int, rng: np.random.Generator
    ) -> Array:
        """Draw seeds for k-means, and return the squared distances (n_seeds, n_rows) to the seeds.

        The seeding is greedy k-means++ (Arthur and Vassilvitskii, 2007), for rows that have
        ``weights`` (n_rows,). Each seed after the first is the best of a few candidate rows.
        """
        distances = []
        to_nearest_seed = np.full(weights.size, np.inf)
        seed_weights = weights
        for seed in range(n_seeds):
            n_candidates = 1 if seed == 0 else 2 + int(math.log(n_seeds))
            cumulative = np.cumsum(seed_weights)
            candidates = cumulative.searchsorted(rng.random(n_candidates) * cumulative[-1])
            to_candidates = self.squared_distances_to_rows(candidates)
            inertias = np.minimum(to_candidates, to_nearest_seed) @ weights
            distances.append(to_candidates[inertias.argmin()])
            to_nearest_seed = np.minimum(to_nearest_seed, distances[-1])
            seed_weights = weights * to_nearest_seed
        return np.array(distances)

    def k_means(self, weights: Array, n_parts: int, rng: np.random.Generator) -> Array:
        """Return the memberships (n_parts, n_rows) after a few steps of weighted k-means.

        Some parts stay empty if fewer than ``n_parts`` of the ``weights`` (n_rows,) are positive.
        """
        n_seeds = min(n_parts, int(np.count_nonzero(weights)))
        labels = self._squared_distances_to_seeds(weights, n_seeds, rng).argmin(axis=0)
        for _ in range(_K_MEANS_STEPS - 1):
            allocation = _one_hot(labels, n_seeds) * weights
            labels = self.squared_distances_to_means(allocation).argmin(axis=0)
        return _one_hot(labels, n_parts)

    def shells(self, weights: Array, n_parts: int) -> Array:
        """Return the memberships (n_parts, n_rows) of concentric shells around the weighted mean.

        Each shell holds an equal share of the ``weights`` (n_rows,). This partition suits
        components that differ in their spread only.
        """
        order = np.argsort(self.squared_distances_to_means(weights[None])[0], kind="stable")
        weight_inside = np.cumsum(weights[order]) - weights[order] / 2
        labels = np.empty(len(weights), dtype=int)
        labels[order] = n_parts * weight_inside / weights.sum()
        return _one_hot(np.minimum(labels, n_parts - 1), n_parts)

    def _principal_coordinates(self, weights: Array) -> Array:
        """Return the rows' positions (n_rows,) along the first principal axis, in any unit.

        The axis is that of the rows with ``weights`` (n_rows,), and is found by power iteration.
        """
        shares = weights / (weights.sum() + TINY)
        positions = scrambled_vector(weights.size)
        for _ in range(_POWER_STEPS):
            axis = self.values.T @ (shares * (positions - shares @ positions))
            positions = self.values @ (axis / (np.abs(axis).max() + TINY))
        return positions

    def _kurtoses(self, weights: Array) -> Array:
        """Return the kurtosis (n_columns,) of each dense column, under ``weights`` (n_rows,)."""
        shares = weights / (weights.sum() + TINY)
        squares = (self.values - shares @ self.values) ** 2
        return shares @ squares**2 / ((shares @ squares) ** 2 + TINY)

    @functools.cached_property
    def _columns_to_cut(self) -> tuple[Array, Array]:
        """The columns along which to cut, and the indices that sort each, both (n_axes, n_rows).

        Sparse points have no such columns, because a single sparse column says too little.
        """
        n_rows, n_columns = self.values.shape
        if self.is_sparse:
            columns = np.empty((0, n_rows))
        elif n_columns > _MAX_CUT_COLUMNS:
            lightest_tails = np.argsort(self._kurtoses(np.ones(n_rows)))[:_MAX_CUT_COLUMNS]
            columns = self.values.T[lightest_tails]
        else:
            columns = self.values.T
        return np.ascontiguousarray(columns), np.argsort(columns, axis=1, kind="stable")

    def cuts(self, weights: Array) -> Cuts:
        """Return the best cut along each column and along the first principal axis.

        The rows have ``weights`` (n_rows,). A single column is its own principal axis.
        """
        coordinates, orders = self._columns_to_cut
        if len(coordinates) != 1:
            positions = self._principal_coordinates(weights)
            coordinates = np.vstack([coordinates, positions])
            orders = np.vstack([orders, np.argsort(positions, kind="stable")])
        return _best_cuts(coordinates, orders, weights)

    def most_peaked_column(self, weights: Array) -> "Points":
        """Return the points reduced to the column of greatest kurtosis under ``weights`` (n_rows,).

        Sparse points are returned whole.
        """
        if self.is_sparse or self.values.shape[1] == 1:
            return self
        return Points(self.values[:, [self._kurtoses(weights).argmax()]])
