"""A small model of the covariates, which holds no training row.

The weights are conditional on the covariates, so this model is no part of the likelihood. It serves
to draw covariates in ``sample``, and to average a row's weights over the covariates that it lacks.

Each covariate has indicators or a normal score: see ``covariate_marginal``. The model keeps the
mean and the covariance of all these scores. They are estimated by EM for a multivariate normal,
which allows for values that are missing at random. Given some of the covariates, each further one
follows from the linear regression of its scores on theirs: a normal score is normal around that
regression, and the regressions of indicators are probabilities.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from skbayesmix._model.weights.covariate_marginal import CovariateMarginal
from skbayesmix._numerics.grouping import group_rows
from skbayesmix._typing import Array

N_COMPLETIONS = 16  # of a row with missing covariates
_N_CANDIDATE_ORDERS = 4000  # among which the quantiles of each further missing covariate are sought
_RIDGE = 1e-6  # on the covariance of the scores, which is singular where covariates are collinear
_MOST_EM_STEPS, _EM_TOLERANCE = 200, 1e-5


def _estimate_moments(scores: Array, is_observed: Array, counts: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of scores (n_rows, n_scores) with gaps, by EM."""
    n_scores = scores.shape[1]
    if not n_scores:
        return np.empty(0), np.empty((0, 0))
    # Each pattern of gaps needs only the sums of products of a one and its observed scores.
    first_rows, patterns = group_rows(is_observed)
    known_parts = np.c_[np.ones(first_rows.size, dtype=bool), is_observed[first_rows]]
    sums_of_patterns = []
    for pattern, is_known in enumerate(known_parts):
        members = np.flatnonzero(patterns == pattern)
        known = np.c_[np.ones(members.size), scores[members]][:, is_known]
        shares = counts[members] / counts.sum()
        sums_of_patterns.append(np.einsum("np,nq->pq", known * shares[:, None], known))
    ridge = np.diag(np.r_[0.0, np.full(n_scores, _RIDGE)])
    moments = np.eye(1 + n_scores)  # the expected products of a one and all the scores
    for _ in range(_MOST_EM_STEPS):
        expected = ridge.copy()
        for is_known, sums in zip(known_parts, sums_of_patterns, strict=True):
            regression = np.linalg.solve(moments[np.ix_(is_known, is_known)], moments[is_known])
            residual = moments - moments[:, is_known] @ regression
            expected += regression.T @ sums @ regression + sums[0, 0] * residual
        change, moments = np.abs(expected - moments).max(), (expected + expected.T) / 2
        if change < _EM_TOLERANCE:
            break
    means = moments[0, 1:]
    return means, moments[1:, 1:] - np.outer(means, means)


@functools.cache
def _latin_hypercube(n_columns: int) -> Array:
    """Return quantile levels (N_COMPLETIONS, n_columns) whose columns are nearly uncorrelated."""
    places = np.arange(_N_CANDIDATE_ORDERS * N_COMPLETIONS, dtype=float)
    orders = np.argsort(np.sin(places**2).reshape(-1, N_COMPLETIONS), axis=1, kind="stable")
    levels = (np.vstack([np.arange(N_COMPLETIONS), orders]) + 0.5) / N_COMPLETIONS
    chosen, overlaps = [0], np.zeros(len(levels))
    while len(chosen) < n_columns:
        overlaps += (ndtri(levels) @ ndtri(levels[chosen[-1]])) ** 2
        chosen.append(int(overlaps.round(6).argmin()))
    return np.asarray(levels[chosen].T)


def _choose_levels(means: Array, quantiles: Array, covers_all: bool) -> tuple[Array, Array]:
    """Return each row's index of a level, and its importance weight.

    ``means`` (n_rows, n_levels - 1) are the regressions of the indicators. With ``covers_all``,
    each level gets a whole number of the completions, and at least one if there are enough, so that
    a rare level is not lost.
    """
    probabilities = np.maximum(np.c_[1 - means.sum(axis=1), means], 0.0)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    n_levels, offered = probabilities.shape[1], probabilities
    if covers_all and n_levels <= N_COMPLETIONS:
        spare = np.rint(probabilities.cumsum(axis=1) * (N_COMPLETIONS - n_levels))
        offered = (1 + np.diff(spare, prepend=0.0)) / N_COMPLETIONS
    levels = (offered.cumsum(axis=1)[:, :-1] <= quantiles[:, None]).sum(axis=1)
    chosen = np.arange(levels.size), levels
    return levels, probabilities[chosen] / np.maximum(offered[chosen], np.finfo(float).tiny)


class Completions(NamedTuple):
    """Typical values of the covariates that some rows lack, beside those that they have."""

    values: Array  # (n_rows, N_COMPLETIONS, n_covariates)
    probabilities: Array  # (n_rows, N_COMPLETIONS)


class CovariateDistribution(NamedTuple):
    """The joint distribution of the covariates. It holds only built-ins and arrays."""

    marginals: list[tuple[Array, ...]]  # the fields of each ``CovariateMarginal``
    means: Array  # (n_scores,)
    covariance: Array  # (n_scores, n_scores)

    @classmethod
    def learn(
        cls, rows: Array, counts: Array, n_rows: Array, n_levels: Sequence[int]
    ) -> "CovariateDistribution":
        """Fit it to covariates (n_distinct, n_covariates), in which NaN is missing.

        ``counts`` has the weight of each, and ``n_rows`` how many training rows have it.
        """
        marginals = [
            CovariateMarginal.learn(column, counts, n_rows, size)
            for column, size in zip(rows.T, n_levels, strict=True)
        ]
        scores = np.hstack([own.scores(x) for own, x in zip(marginals, rows.T, strict=True)])
        is_observed = ~np.isnan(rows).repeat([own.n_scores for own in marginals], axis=1)
        means, covariance = _estimate_moments(scores, is_observed, counts)
        covariance += np.diag(np.concatenate([own.hidden_variances() for own in marginals]))
        return cls([tuple(own) for own in marginals], means, covariance)

    def _fill(self, rows: Array, is_missing: Array, quantiles: Array, covers_all: bool) -> Array:
        """Write the covariates that all of some rows lack, and return the rows' importance weights.

        Each is taken at its conditional quantile, given the observed covariates and those before
        it. ``quantiles`` is (n_rows, n_missing). See ``_choose_levels`` for ``covers_all``.
        """
        marginals = [CovariateMarginal(*fields) for fields in self.marginals]
        owners = np.repeat(np.arange(len(marginals)), [own.n_scores for own in marginals])
        order = np.argsort(is_missing[owners], kind="stable")  # the observed scores come first
        factor = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        innovations, weights = np.zeros((len(rows), order.size)), np.ones(len(rows))
        remaining_quantiles = iter(quantiles.T)
        for j in np.argsort(is_missing, kind="stable"):
            marginal, places = marginals[j], np.flatnonzero(owners[order] == j)
            means = self.means[order[places]] + np.einsum("nq,pq->np", innovations, factor[places])
            own_factor = factor[np.ix_(places, places)]
            if is_missing[j] and marginal.bounds.size:
                scores = means + own_factor * ndtri(next(remaining_quantiles))[:, None]
                rows[:, j] = marginal.from_normal_scores(scores[:, 0])
            else:
                if is_missing[j]:
                    levels, ratios = _choose_levels(means, next(remaining_quantiles), covers_all)
                    rows[:, j] = marginal.values[levels]
                    weights *= ratios
                scores = marginal.scores(rows[:, j])
            if places.size:
                inverse = solve_triangular(own_factor, np.eye(places.size), lower=True)
                innovations[:, places] = np.einsum("nq,pq->np", scores - means, inverse)
        return weights

    def sample(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Draw the covariates of some rows, (n_rows, n_covariates)."""
        rows = np.empty((n_rows, len(self.marginals)))
        quantiles = np.maximum(rng.random(rows.shape), np.finfo(float).tiny)
        self._fill(rows, np.ones(rows.shape[1], dtype=bool), quantiles, covers_all=False)
        return rows

    def complete(self, rows: Array) -> Completions:
        """Return the completions of rows (n_rows, n_covariates) that have gaps.

        They are quasi-random and depend on the row alone, so predictions stay deterministic.
        """
        values = np.repeat(rows[:, None], N_COMPLETIONS, axis=1)
        weights = np.empty(values.shape[:2])
        are_missing = np.isnan(rows)
        first_rows, patterns = group_rows(are_missing) if len(rows) else np.empty((2, 0), int)
        for pattern, is_missing in enumerate(are_missing[first_rows]):
            members = np.flatnonzero(patterns == pattern)
            own = values[members].reshape(-1, rows.shape[1])
            quantiles = np.tile(_latin_hypercube(int(is_missing.sum())), (members.size, 1))
            own_weights = self._fill(own, is_missing, quantiles, covers_all=True)
            values[members] = own.reshape(members.size, N_COMPLETIONS, -1)
            weights[members] = own_weights.reshape(members.size, -1) + np.finfo(float).tiny
        return Completions(values, weights / weights.sum(axis=1, keepdims=True))
