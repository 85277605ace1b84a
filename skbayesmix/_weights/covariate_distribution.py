"""A small model of the covariates, which holds no training row.

The weights are conditional on the covariates, so this model is no part of the likelihood. It serves
to draw covariates in ``sample``, and to average a row's weights over the covariates that it lacks.

Each covariate has some *scores*. A covariate with a few values has an indicator of each value but
the first. Any other has one normal score, which is interpolated between the means of groups of
neighbouring values. The model keeps the mean and the covariance of all the scores. Given some of
the covariates, each further one follows from the linear regression of its scores on theirs: a
normal score is normal around that regression, and the regressions of indicators are probabilities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri
from scipy.stats import qmc

from skbayesmix._numerics.grouping import count_values, group_rows
from skbayesmix._typing import Array

N_COMPLETIONS = 16  # of a row with missing covariates; a power of two, as Sobol's points need
_FEW_VALUES = 10
_MOST_GROUPS = 16
_FEWEST_IN_GROUP = 3  # distinct values, so that a group's mean is nobody's own value
_LEAST_VARIANCE = 1e-8  # of the scores, in any direction


class _Marginal(NamedTuple):
    """One covariate's values, and how they map to its scores."""

    values: Array  # all of its values, or else the means of groups of them, ascending
    normal_scores: Array  # of those means; empty if the covariate has indicators instead

    @classmethod
    def learn(cls, column: Array, counts: Array, n_levels: int) -> "_Marginal":
        """Summarise a column. ``n_levels`` is zero unless it holds the indices of levels."""
        values, sizes = count_values(column, counts)
        if n_levels:
            return cls(np.arange(float(n_levels)), np.empty(0))
        if values.size <= min(_FEW_VALUES, sizes.sum() / 2):
            return cls(values, np.empty(0))
        n_groups = int(np.clip(values.size // _FEWEST_IN_GROUP, 1, _MOST_GROUPS))
        groups = np.arange(values.size) * n_groups // values.size
        shares = np.bincount(groups, sizes) / sizes.sum()
        means = np.bincount(groups, values * (sizes / sizes.sum())) / shares
        return cls(means, ndtri(np.cumsum(shares) - shares / 2))

    @property
    def n_scores(self) -> int:
        """The number of its scores."""
        return 1 if self.normal_scores.size else self.values.size - 1

    def scores(self, column: Array) -> Array:
        """Return the scores of some values, (n_rows, n_scores). Those of NaN are arbitrary."""
        column = np.nan_to_num(column)
        if self.normal_scores.size:
            return np.interp(column, self.values, self.normal_scores)[:, None]
        nearest = np.searchsorted(self.values[:-1] / 2 + self.values[1:] / 2, column)
        return (nearest[:, None] == np.arange(1, self.values.size)).astype(float)

    def draw(self, means: Array, factor: Array, uniforms: Array) -> tuple[Array, Array]:
        """Return values and their scores, given the scores' conditional means (n_rows, n_scores).

        ``factor`` is the Cholesky factor of their conditional covariance, and each of the
        ``uniforms`` is the quantile to take in one row.
        """
        if self.normal_scores.size:
            scores = means + factor * ndtri(uniforms)[:, None]
            return np.interp(scores[:, 0], self.normal_scores, self.values), scores
        probabilities = np.maximum(np.c_[1 - means.sum(axis=1), means], 0.0)
        cumulative = probabilities.cumsum(axis=1) / probabilities.sum(axis=1, keepdims=True)
        values = self.values[(cumulative[:, :-1] <= uniforms[:, None]).sum(axis=1)]
        return values, self.scores(values)


def _pairwise_moments(scores: Array, is_observed: Array, counts: Array) -> tuple[Array, Array]:
    """Return the means and a positive definite covariance, each from the rows that bear on it."""
    weights = is_observed * counts[:, None]
    means = np.einsum("np,np->p", weights, scores) / weights.sum(axis=0)
    offsets = np.where(is_observed, scores - means, 0.0)
    sizes = np.einsum("np,nq->pq", weights, is_observed)
    covariance = np.einsum("np,nq->pq", weights * offsets, offsets) / np.where(sizes > 0, sizes, 1)
    variances, axes = np.linalg.eigh(covariance)
    # A negative variance measures how far the pairs disagree, so no direction is surer than that.
    least = max(-variances.min(initial=0.0), _LEAST_VARIANCE)
    return means, (axes * np.maximum(variances, least)) @ axes.T


class CovariateDistribution(NamedTuple):
    """The joint distribution of the covariates. It holds only built-ins and arrays."""

    marginals: list[tuple[Array, Array]]  # the fields of each covariate's ``_Marginal``
    means: Array  # (n_scores,)
    covariance: Array  # (n_scores, n_scores)

    @classmethod
    def learn(cls, rows: Array, counts: Array, n_levels: Sequence[int]) -> "CovariateDistribution":
        """Fit it to rows (n_rows, n_covariates), in which NaN is missing."""
        marginals = [_Marginal.learn(x, counts, n) for x, n in zip(rows.T, n_levels, strict=True)]
        scores = np.hstack([own.scores(x) for own, x in zip(marginals, rows.T, strict=True)])
        is_observed = ~np.isnan(rows).repeat([own.n_scores for own in marginals], axis=1)
        stored = [(own.values, own.normal_scores) for own in marginals]
        return cls(stored, *_pairwise_moments(scores, is_observed, counts))

    def _fill(self, rows: Array, is_missing: Array, uniforms: Array) -> None:
        """Write the covariates that all of some rows lack, each given those before it.

        ``uniforms`` (n_rows, n_missing) are the conditional quantiles to take.
        """
        marginals = [_Marginal(*fields) for fields in self.marginals]
        owners = np.repeat(np.arange(len(marginals)), [own.n_scores for own in marginals])
        order = np.argsort(is_missing[owners], kind="stable")  # the observed scores come first
        factor = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        innovations = np.zeros((len(rows), order.size))
        quantiles = iter(uniforms.T)
        for j in np.argsort(is_missing, kind="stable"):
            places = np.flatnonzero(owners[order] == j)
            means = self.means[order[places]] + np.einsum("nq,pq->np", innovations, factor[places])
            own_factor = factor[np.ix_(places, places)]
            if is_missing[j]:
                rows[:, j], scores = marginals[j].draw(means, own_factor, next(quantiles))
            else:
                scores = marginals[j].scores(rows[:, j])
            if places.size:
                inverse = solve_triangular(own_factor, np.eye(places.size), lower=True)
                innovations[:, places] = np.einsum("nq,pq->np", scores - means, inverse)

    def sample(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Draw the covariates of some rows, (n_rows, n_covariates)."""
        rows = np.empty((n_rows, len(self.marginals)))
        uniforms = np.maximum(rng.random(rows.shape), np.finfo(float).tiny)
        self._fill(rows, np.ones(rows.shape[1], dtype=bool), uniforms)
        return rows

    def completions(self, rows: Array) -> Array:
        """Return equally likely fillings of each row, (n_rows, N_COMPLETIONS, n_covariates).

        They are quasi-random and depend on the row alone, so predictions stay deterministic.
        """
        result = np.repeat(rows[:, None], N_COMPLETIONS, axis=1)
        if not len(rows):
            return result
        are_missing = np.isnan(rows)
        first_rows, patterns = group_rows(are_missing)
        points = qmc.Sobol(rows.shape[1], scramble=False).random(N_COMPLETIONS)
        points += 0.5 / N_COMPLETIONS
        for pattern, is_missing in enumerate(are_missing[first_rows]):
            members = np.flatnonzero(patterns == pattern)
            own = result[members].reshape(-1, rows.shape[1])
            self._fill(own, is_missing, np.tile(points[:, : is_missing.sum()], (members.size, 1)))
            result[members] = own.reshape(members.size, N_COMPLETIONS, -1)
        return result
