"""Weights that depend on covariates by a multinomial logit (Dayton and Macready, 1988).

    weight_k(row) is proportional to exp(logits[k, 0] + logits[k, 1:] . terms of the row)

The weights of the typical row, whose terms are zero, have a Dirichlet prior, and all slopes have
independent normal ones. So no component is the reference, and any subset of the components has the
prior of a mixture of their number.

A row that lacks some covariates has the mean of the weights of its *completions*, which are typical
values of those covariates given its others: see ``covariate_distribution``.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from skbayesmix._model.weights import logit_steps
from skbayesmix._model.weights.base import CompiledWeights
from skbayesmix._model.weights.covariate_distribution import N_COMPLETIONS, CovariateDistribution
from skbayesmix._model.weights.covariates import Covariates
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._numerics.batches import batches, paced
from skbayesmix._numerics.grouping import dense_keys, group_rows
from skbayesmix._numerics.random import subsample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array, Parameters

# The prior sd of each slope. The log odds of two components then have slopes with an sd of 2.5.
SLOPE_SD = 2.5 / math.sqrt(2)
# Where a rough answer will do, a weighted sample of at most so many patterns replaces all of them.
_FEW_PATTERNS = 300
# The number of draws whose weights in those patterns are held in memory at once.
_DRAWS_AT_ONCE = 500


@dataclass(frozen=True, kw_only=True)
class LogitWeights(DirichletWeights):
    """Mixing weights that follow a multinomial logit in some covariates.

    The named parameters are ``coef``, and ``weights`` averaged over the training rows. A *pattern*
    is a distinct combination of the covariates' values.
    """

    covariates: Covariates  # the map from the covariates to the logits' terms
    distribution: CovariateDistribution  # completes the rows that lack a covariate
    # The training rows' covariates (n_rows, n_covariates) and counts (n_rows,). No other field
    # holds a training row, and a fitted model has None here.
    training: tuple[Array, Array] | None = None

    @property
    def n_terms(self) -> int:
        """The number of logits of one component: one, plus the number of slopes."""
        return 1 + len(self.covariates.inverse)

    def encode(self, X: Any) -> Array:
        """Return the covariates (n_rows, n_covariates) of the data, with NaN for missing values."""
        return np.asarray(X[:, self.covariates.columns])

    def _data(self, covariates: Array) -> logit_steps.LogitData:
        """Reduce rows of ``covariates`` (n_rows, n_covariates) to patterns, for compiled code.

        A complete row points to its pattern. A row with NaN points to its completions, each of
        which is a pattern.
        """
        first_rows, distinct_indices = group_rows(dense_keys(covariates))
        distinct = covariates[first_rows]
        is_incomplete = np.isnan(distinct).any(axis=1)
        completions, probabilities = self.distribution.complete(distinct[is_incomplete])
        n_complete = np.count_nonzero(~is_incomplete)
        rows = np.vstack([distinct[~is_incomplete], completions.reshape(-1, covariates.shape[1])])
        first_of_pattern, patterns = group_rows(rows)
        patterns = patterns.astype(np.int64) + 1  # pattern 0 is the typical row
        terms = np.zeros((self.n_terms, 1 + first_of_pattern.size))
        terms[0] = 1.0
        terms[1:, 1:] = self.covariates.terms(rows[first_of_pattern]).T
        slots = np.empty(len(distinct), dtype=np.int64)
        slots[~is_incomplete] = patterns[:n_complete]
        slots[is_incomplete] = terms.shape[1] + np.arange(len(completions))
        return logit_steps.LogitData(
            terms=terms,
            term_indices=np.arange(self.n_terms, dtype=np.int64),
            slots=slots[distinct_indices],
            completions=patterns[n_complete:].reshape(-1, N_COMPLETIONS),
            probabilities=probabilities,
            concentration=self.concentration,
            slope_sd=SLOPE_SD,
        )

    def compile(self, covariates: Array) -> CompiledWeights:
        """Bind the model to rows with ``covariates`` (n_rows, n_covariates), for compiled code."""
        return CompiledWeights(
            data=self._data(covariates),
            n_terms=self.n_terms,
            slope_sd=SLOPE_SD,
            write_log_weights=logit_steps.write_log_weights,
            log_prior=logit_steps.log_prior,
            differentiate=logit_steps.differentiate,
            update=logit_steps.update,
            maximise=logit_steps.maximise,
        )

    @functools.cached_property
    def _patterns(self) -> tuple[logit_steps.LogitData, Array]:
        """The training rows' patterns, and each pattern's share (n_patterns,) of those rows.

        An incomplete row is shared among its completions by their probabilities.
        """
        assert self.training is not None
        covariates, counts = self.training
        data = self._data(covariates)
        n_patterns = data.terms.shape[1]
        n_slots = n_patterns + len(data.completions)
        slot_shares = np.bincount(data.slots, counts / counts.sum(), n_slots)
        completion_shares = (slot_shares[n_patterns:, None] * data.probabilities).ravel()
        of_incomplete = np.bincount(data.completions.ravel(), completion_shares, n_patterns)
        return data, slot_shares[:n_patterns] + of_incomplete

    @functools.cached_property
    def _few_patterns(self) -> tuple[Array, Array]:
        """A weighted sample of the training patterns: terms (n_terms, n) and shares (n,)."""
        data, shares = self._patterns
        index, factors = subsample(shares, _FEW_PATTERNS)
        return data.terms[:, index], shares[index] * factors

    def information(self, logits: Array, n_rows: float) -> Array:
        """Return a logistic regression's information in each logit, plus that of the prior.

        The result is shaped like ``logits``, (n_components, n_terms).
        """
        terms, shares = self._few_patterns
        weights = softmax(np.einsum("kq,qp->kp", logits, terms), axis=0)
        of_row = np.einsum("kp,qp->kq", weights * (1 - weights) * shares, terms**2)
        of_prior = np.r_[min(self.concentration, 1.0), np.full(self.n_terms - 1, SLOPE_SD**-2 / 2)]
        return np.asarray(n_rows * of_row + of_prior)

    def least_information(self, logits: Array) -> float:
        """Return the training rows' information in the least certain direction of the free logits.

        This is the smallest eigenvalue of the multinomial logit's information matrix at ``logits``
        (n_components, n_terms), without the prior. It is infinite for a single component.
        """
        assert self.training is not None
        if len(logits) == 1:
            return math.inf
        data, shares = self._patterns
        counts = self.training[1]
        n_rows = max(float(counts.sum()), counts.size)
        weights = softmax(logits @ data.terms, axis=0)
        identity = np.eye(len(logits))
        blocks = []
        for k in range(1, len(logits)):
            covariances = shares * weights[k] * (identity[k, 1:, None] - weights[1:])
            blocks.append([data.terms * covariance @ data.terms.T for covariance in covariances])
        return n_rows * float(np.linalg.eigvalsh(np.block(blocks))[0])

    def empty_logits(self, n_rows: float) -> Array:
        """Return the mean and the sd (2, n_terms) of the logits of a component without rows.

        The slopes are measured from the mean of the other components' slopes.
        """
        slopes = np.tile([[0.0], [math.sqrt(2) * SLOPE_SD]], self.n_terms - 1)
        return np.c_[super().empty_logits(n_rows), slopes]

    def average(self, logits: Array) -> Array:
        """Return the weights (..., n_components) averaged over the training rows.

        ``logits`` is (..., n_components, n_terms).
        """
        data, shares = self._patterns
        draws = np.ascontiguousarray(logits.reshape(-1, *logits.shape[-2:]))
        result = np.empty(draws.shape[:2])
        for span in paced(len(draws)):
            logit_steps.average_weights(data, draws, shares, span, result)
        return result.reshape(logits.shape[:-1])

    def draw_sizes(self, logits: Array, n_rows: float, rng: np.random.Generator) -> Array:
        """Draw the components' shares of the population under each draw, (n_draws, n_components).

        The weights are averaged over a Bayesian bootstrap of ``n_rows`` covariates (Rubin, 1981).
        To save time, only a sample of the patterns is bootstrapped. That sample gives the ratio of
        the bootstrap's average to the plain average, which then scales the average over all rows.
        """
        terms, shares = self._few_patterns
        averages = self.average(logits)
        for batch in batches(len(averages), _DRAWS_AT_ONCE):
            weights = softmax(np.einsum("skq,qp->skp", logits[batch], terms), axis=1) + TINY
            bootstrap = rng.gamma(n_rows * shares, size=(len(weights), shares.size)) + TINY**0.5
            averages[batch] *= np.einsum("skp,sp->sk", weights, bootstrap)
            averages[batch] /= np.einsum("skp,p->sk", weights, shares)
        return np.asarray(averages / averages.sum(axis=1, keepdims=True))

    def constrain(self, logits: Array) -> Parameters:
        """Return the named ``weights`` and ``coef`` of logits (..., n_components, n_terms).

        The coefficients are defined only up to an offset that all components share.
        """
        return {"weights": self.average(logits), "coef": self.covariates.to_coefficients(logits)}

    def unconstrain(self, parameters: Parameters) -> Array:
        """Return the logits (..., n_components, n_terms) of the named parameter ``coef``.

        The logits are not normalised, so they may have a shift that all components share.
        """
        return self.covariates.to_logits(parameters["coef"])
