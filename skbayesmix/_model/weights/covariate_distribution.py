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

# The number of completions over which the weights of a row with missing covariates are averaged.
N_COMPLETIONS = 16
# The quantiles of each further missing covariate come in the best of so many candidate orders.
_N_CANDIDATE_ORDERS = 4000
# The ridge on the covariance of the scores, which is singular where covariates are collinear.
_RIDGE = 1e-6
# The limit on the EM steps that estimate the moments of the scores.
_MAX_EM_STEPS = 200
# EM stops when no moment changes by as much as this.
_EM_TOLERANCE = 1e-5


def _estimate_moments(scores: Array, is_observed: Array, counts: Array) -> tuple[Array, Array]:
    """Estimate the mean and the covariance of partly missing scores, by EM for a normal model.

    ``scores`` and ``is_observed`` are (n_rows, n_scores), and ``counts`` weights the rows. The
    results are (n_scores,) and (n_scores, n_scores).
    """
    n_scores = scores.shape[1]
    if not n_scores:
        return np.empty(0), np.empty((0, 0))
    # A pattern of missing values needs only the sums of products of a one and its observed scores.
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
    for _ in range(_MAX_EM_STEPS):
        expected = ridge.copy()
        for is_known, sums in zip(known_parts, sums_of_patterns, strict=True):
            regression = np.linalg.solve(moments[np.ix_(is_known, is_known)], moments[is_known])
            residual = moments - moments[:, is_known] @ regression
            expected += regression.T @ sums @ regression + sums[0, 0] * residual
        change = np.abs(expected - moments).max()
        moments = (expected + expected.T) / 2
        if change < _EM_TOLERANCE:
            break
    means = moments[0, 1:]
    return means, moments[1:, 1:] - np.outer(means, means)


@functools.cache
def _latin_hypercube(n_columns: int) -> Array:
    """Return a fixed Latin hypercube of quantile levels, (N_COMPLETIONS, n_columns).

    Every column holds the same evenly spaced levels. Each further column takes the pseudo-random
    order whose normal scores are least correlated with those of the earlier columns.
    """
    positions = np.arange(_N_CANDIDATE_ORDERS * N_COMPLETIONS, dtype=float)
    orders = np.argsort(np.sin(positions**2).reshape(-1, N_COMPLETIONS), axis=1, kind="stable")
    levels = (np.vstack([np.arange(N_COMPLETIONS), orders]) + 0.5) / N_COMPLETIONS
    chosen = [0]
    overlaps = np.zeros(len(levels))
    while len(chosen) < n_columns:
        overlaps += (ndtri(levels) @ ndtri(levels[chosen[-1]])) ** 2
        chosen.append(int(overlaps.round(6).argmin()))
    return np.asarray(levels[chosen].T)


def _choose_levels(means: Array, quantiles: Array, covers_all: bool) -> tuple[Array, Array]:
    """Choose each row's level of a covariate; return the levels' indices and importance weights.

    ``means`` (n_rows, n_levels - 1) are the regressions of the indicators, which give the levels'
    probabilities. Each row takes the level at its ``quantiles`` (n_rows,). With ``covers_all``,
    each level gets a whole number of the completions, and at least one if there are enough, so that
    a rare level is not lost.
    """
    probabilities = np.maximum(np.c_[1 - means.sum(axis=1), means], 0.0)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    n_levels = probabilities.shape[1]
    offered = probabilities
    if covers_all and n_levels <= N_COMPLETIONS:
        spare = np.rint(probabilities.cumsum(axis=1) * (N_COMPLETIONS - n_levels))
        offered = (1 + np.diff(spare, prepend=0.0)) / N_COMPLETIONS
    levels = (offered.cumsum(axis=1)[:, :-1] <= quantiles[:, None]).sum(axis=1)
    chosen = (np.arange(levels.size), levels)
    return levels, probabilities[chosen] / np.maximum(offered[chosen], np.finfo(float).tiny)


class Completions(NamedTuple):
    """Typical values of the covariates that some rows lack, beside those that they have."""

    values: Array  # (n_rows, N_COMPLETIONS, n_covariates)
    probabilities: Array  # (n_rows, N_COMPLETIONS): of each completion, summing to one in a row


class CovariateDistribution(NamedTuple):
    """The joint distribution of the covariates. The fields hold only built-ins and arrays."""

    marginals: list[tuple[Array, ...]]  # the fields of each ``CovariateMarginal``
    means: Array  # (n_scores,): of the scores of all covariates, end to end
    covariance: Array  # (n_scores, n_scores): of those scores

    @classmethod
    def learn(
        cls, rows: Array, counts: Array, n_rows: Array, n_levels: Sequence[int]
    ) -> "CovariateDistribution":
        """Fit the distribution to covariates (n_distinct, n_covariates), in which NaN is missing.

        ``counts`` is each distinct row's weight, and ``n_rows`` is the number of training rows that
        equal it. ``n_levels`` has each covariate's number of levels, or zero for a numeric one.
        """
        marginals = [
            CovariateMarginal.learn(column, counts, n_rows, count)
            for column, count in zip(rows.T, n_levels, strict=True)
        ]
        scores = np.hstack(
            [marginal.scores(column) for marginal, column in zip(marginals, rows.T, strict=True)]
        )
        is_observed = ~np.isnan(rows).repeat([marginal.n_scores for marginal in marginals], axis=1)
        means, covariance = _estimate_moments(scores, is_observed, counts)
        covariance += np.diag(
            np.concatenate([marginal.hidden_variances() for marginal in marginals])
        )
        return cls([tuple(marginal) for marginal in marginals], means, covariance)

    def _fill(self, rows: Array, is_missing: Array, quantiles: Array, covers_all: bool) -> Array:
        """Fill in missing covariates in place, and return the rows' importance weights (n_rows,).

        All ``rows`` (n_rows, n_covariates) lack the covariates that ``is_missing`` (n_covariates,)
        marks. Each of these is set to a quantile of its distribution given the observed covariates
        and those filled before it. ``quantiles`` (n_rows, n_missing) holds the quantiles' levels.
        With ``covers_all``, rare levels are oversampled, and the importance weights undo that.
        """
        marginals = [CovariateMarginal(*fields) for fields in self.marginals]
        owners = np.repeat(np.arange(len(marginals)), [marginal.n_scores for marginal in marginals])
        order = np.argsort(is_missing[owners], kind="stable")  # the observed scores come first
        factor = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        # The scores are their means plus the Cholesky factor times these independent innovations.
        innovations = np.zeros((len(rows), order.size))
        weights = np.ones(len(rows))
        remaining_quantiles = iter(quantiles.T)
        for j in np.argsort(is_missing, kind="stable"):
            marginal = marginals[j]
            positions = np.flatnonzero(owners[order] == j)
            means = self.means[order[positions]] + np.einsum(
                "nq,pq->np", innovations, factor[positions]
            )
            diagonal_block = factor[np.ix_(positions, positions)]
            if is_missing[j] and marginal.bounds.size:
                scores = means + diagonal_block * ndtri(next(remaining_quantiles))[:, None]
                rows[:, j] = marginal.from_normal_scores(scores[:, 0])
            else:
                if is_missing[j]:
                    levels, ratios = _choose_levels(means, next(remaining_quantiles), covers_all)
                    rows[:, j] = marginal.values[levels]
                    weights *= ratios
                scores = marginal.scores(rows[:, j])
            if positions.size:
                inverse = solve_triangular(diagonal_block, np.eye(positions.size), lower=True)
                innovations[:, positions] = np.einsum("nq,pq->np", scores - means, inverse)
        return weights

    def sample(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Draw covariates (n_rows, n_covariates) from their joint distribution."""
        rows = np.empty((n_rows, len(self.marginals)))
        quantiles = np.maximum(rng.random(rows.shape), np.finfo(float).tiny)
        self._fill(rows, np.ones(rows.shape[1], dtype=bool), quantiles, covers_all=False)
        return rows

    def complete(self, rows: Array) -> Completions:
        """Return ``N_COMPLETIONS`` ways to fill in the NaN of each of some rows of covariates.

        ``rows`` is (n_rows, n_covariates). The completions are quasi-random and depend on the row
        alone, so predictions stay deterministic.
        """
        values = np.repeat(rows[:, None], N_COMPLETIONS, axis=1)
        weights = np.empty(values.shape[:2])
        if not len(rows):
            return Completions(values, weights)
        are_missing = np.isnan(rows)
        first_rows, patterns = group_rows(are_missing)
        for pattern, is_missing in enumerate(are_missing[first_rows]):
            members = np.flatnonzero(patterns == pattern)
            filled = values[members].reshape(-1, rows.shape[1])
            quantiles = np.tile(_latin_hypercube(int(is_missing.sum())), (members.size, 1))
            filled_weights = self._fill(filled, is_missing, quantiles, covers_all=True)
            values[members] = filled.reshape(members.size, N_COMPLETIONS, -1)
            weights[members] = filled_weights.reshape(members.size, -1) + np.finfo(float).tiny
        return Completions(values, weights / weights.sum(axis=1, keepdims=True))
