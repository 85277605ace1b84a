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
from skbayesmix._numerics.grouping import dense_keys, group_rows, systematic_sample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array, Parameters

SLOPE_SD = 2.5 / math.sqrt(2)  # the log odds of two components then have slopes with an sd of 2.5
_FEW_PATTERNS, _DRAWS_AT_ONCE = 300, 500  # the first serve where a rough answer will do


@dataclass(frozen=True, kw_only=True)
class LogitWeights(DirichletWeights):
    """The named parameters are ``coef``, and ``weights`` averaged over the training rows.

    Only ``training`` holds their covariates and counts, and a fitted model has none.
    """

    covariates: Covariates
    distribution: CovariateDistribution
    training: tuple[Array, Array] | None = None

    @property
    def n_terms(self) -> int:
        """The width of the logits."""
        return 1 + len(self.covariates.inverse)

    def encode(self, X: Any) -> Array:
        """Return the rows' covariates, with NaN where one is missing."""
        return np.asarray(X[:, self.covariates.columns])

    def _data(self, covariates: Array) -> logit_steps.LogitData:
        first_rows, distinct_indices = group_rows(dense_keys(covariates))
        distinct = covariates[first_rows]
        has_gap = np.isnan(distinct).any(axis=1)
        completions, probabilities = self.distribution.complete(distinct[has_gap])
        n_complete = np.count_nonzero(~has_gap)
        rows = np.vstack([distinct[~has_gap], completions.reshape(-1, covariates.shape[1])])
        first_of_pattern, patterns = group_rows(rows)
        patterns = patterns.astype(np.int64) + 1  # pattern 0 is the typical row
        terms = np.zeros((self.n_terms, 1 + first_of_pattern.size))
        terms[0] = 1.0
        terms[1:, 1:] = self.covariates.terms(rows[first_of_pattern]).T
        slots = np.empty(len(distinct), dtype=np.int64)
        slots[~has_gap] = patterns[:n_complete]
        slots[has_gap] = terms.shape[1] + np.arange(len(completions))
        return logit_steps.LogitData(
            terms=terms,
            places=np.arange(self.n_terms, dtype=np.int64),
            slots=slots[distinct_indices],
            completions=patterns[n_complete:].reshape(-1, N_COMPLETIONS),
            probabilities=probabilities,
            concentration=self.concentration,
            slope_sd=SLOPE_SD,
        )

    def compile(self, covariates: Array) -> CompiledWeights:
        """Return the rows' patterns and the prior, with their functions."""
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
        """Those of the training rows, and the share of each."""
        assert self.training is not None
        data, counts = self._data(self.training[0]), self.training[1]
        n_patterns = data.terms.shape[1]
        shares = np.bincount(data.slots, counts / counts.sum(), n_patterns + len(data.completions))
        of_completions = (shares[n_patterns:, None] * data.probabilities).ravel()
        spread = np.bincount(data.completions.ravel(), of_completions, n_patterns)
        return data, shares[:n_patterns] + spread

    @functools.cached_property
    def _few_patterns(self) -> tuple[Array, Array]:
        data, shares = self._patterns
        index, factors = systematic_sample(shares, _FEW_PATTERNS)
        return data.terms[:, index], shares[index] * factors

    def information(self, logits: Array, n_rows: float) -> Array:
        """Return a logistic regression's information, and the prior's."""
        terms, shares = self._few_patterns
        weights = softmax(np.einsum("kq,qp->kp", logits, terms), axis=0)
        of_rows = np.einsum("kp,qp->kq", weights * (1 - weights) * shares, terms**2)
        of_prior = np.r_[min(self.concentration, 1.0), np.full(self.n_terms - 1, SLOPE_SD**-2 / 2)]
        return np.asarray(n_rows * of_rows + of_prior)

    def least_information(self, logits: Array) -> float:
        """Return what the rows say of the free logits in their least certain direction."""
        assert self.training is not None
        (data, shares), free = self._patterns, range(1, len(logits))
        n_rows = max(float(self.training[1].sum()), self.training[1].size)
        terms, weights = data.terms, softmax(logits @ data.terms, axis=0)
        blocks = [
            [terms * (shares * weights[k] * ((k == j) - weights[j])) @ terms.T for j in free]
            for k in free
        ]
        return n_rows * float(np.linalg.eigvalsh(np.block(blocks))[0]) if free else math.inf

    def empty_logits(self, n_rows: float) -> Array:
        """Return those of the log weight, and of slopes about the mean of the others'."""
        slopes = np.tile([[0.0], [math.sqrt(2) * SLOPE_SD]], self.n_terms - 1)
        return np.c_[super().empty_logits(n_rows), slopes]

    def average(self, logits: Array) -> Array:
        """Return the weights averaged over the training rows."""
        (data, shares), draws = self._patterns, logits.reshape(-1, *logits.shape[-2:])
        draws, result = np.ascontiguousarray(draws), np.empty(draws.shape[:2])
        for span in paced(len(draws)):
            logit_steps.average_weights(data, draws, shares, span, result)
        return result.reshape(logits.shape[:-1])

    def draw_sizes(self, logits: Array, n_rows: float, rng: np.random.Generator) -> Array:
        """Average over a Bayesian bootstrap of the covariates (Rubin, 1981).

        Some of the patterns show by how much that differs from the average over all.
        """
        (terms, shares), sizes = self._few_patterns, self.average(logits)
        for batch in batches(len(sizes), _DRAWS_AT_ONCE):
            weights = softmax(np.einsum("skq,qp->skp", logits[batch], terms), axis=1) + TINY
            drawn = rng.gamma(n_rows * shares, size=(len(weights), shares.size)) + TINY**0.5
            sizes[batch] *= np.einsum("skp,sp->sk", weights, drawn)
            sizes[batch] /= np.einsum("skp,p->sk", weights, shares)
        return np.asarray(sizes / sizes.sum(axis=1, keepdims=True))

    def constrain(self, logits: Array) -> Parameters:
        """Return the parameters. The coefficients of all components may share any offset."""
        return {"weights": self.average(logits), "coef": self.covariates.to_coefficients(logits)}

    def unconstrain(self, parameters: Parameters) -> Array:
        """Invert ``constrain``, but for a shift that is common to the components."""
        return self.covariates.to_logits(parameters["coef"])
