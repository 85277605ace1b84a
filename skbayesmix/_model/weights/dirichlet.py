"""Weights that are the same in every row, under a symmetric Dirichlet prior.

With concentration a, the density of the log ratios is Gamma(K a) / Gamma(a)^K prod w_k^a: the
Jacobian, prod w_k, raises each exponent from a - 1. Given n_k rows in each component, the weights
are Dirichlet(a + n_k).
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln, digamma, polygamma

from skbayesmix._model.weights.base import CompiledWeights, WeightModel
from skbayesmix._numerics.jit import Struct, callback, compiled
from skbayesmix._numerics.linear import fill, log_normalise, total
from skbayesmix._numerics.variates import log_gamma_variate
from skbayesmix._typing import Array, Matrix, Vector

# With a smaller gamma shape, the typical weight of an empty component would underflow.
_MIN_EMPTY_SHAPE = 0.01


class DirichletPrior(Struct):
    """A symmetric Dirichlet prior, and any rows whose components are fixed."""

    concentration: float  # the prior's parameter for each weight
    # (n_components,), or empty: the count of a surrogate's summarised rows in each component
    summarised: Vector = np.empty(0)


@compiled
def _count_rows(prior: DirichletPrior, allocation: Array, k: int) -> float:
    """Return the count of rows in component k: those of the allocation, and any summarised ones."""
    return total(allocation[k]) + (prior.summarised[k] if prior.summarised.size else 0.0)


@callback
def _write_log_weights(prior: DirichletPrior, logits: Matrix, result: Matrix) -> None:
    """Fill each component's row of ``result`` (n_components, n_rows) with its log weight."""
    for k in range(len(logits)):
        fill(result[k], logits[k, 0])


@compiled
def log_dirichlet(concentration: float, logits: Array) -> float:
    """Return the log density of the weights' log ratios under a symmetric Dirichlet prior.

    The first column of ``logits`` (n_components, n_terms) holds the normalised log weights.
    """
    n_components = len(logits)
    value = math.lgamma(n_components * concentration) - n_components * math.lgamma(concentration)
    for k in range(n_components):
        value += concentration * logits[k, 0]
    return value


@callback
def _log_prior(prior: DirichletPrior, logits: Matrix) -> float:
    """Return the Dirichlet log prior of log weights (n_components, 1), with its Jacobian."""
    return log_dirichlet(prior.concentration, logits)


@callback
def _differentiate(
    prior: DirichletPrior, logits: Matrix, allocation: Matrix, prior_power: float, result: Matrix
) -> None:
    """Write the log posterior's gradient by the logits, given an allocation, to ``result``.

    Each entry of ``result`` (n_components, 1) is the component's count of rows, the prior's
    included, minus the count that its weight would lead one to expect.
    """
    total_count = 0.0
    for k in range(len(logits)):
        result[k, 0] = _count_rows(prior, allocation, k) + prior_power * prior.concentration
        total_count += result[k, 0]
    for k in range(len(logits)):
        result[k, 0] -= total_count * math.exp(logits[k, 0])


@callback
def _update(
    prior: DirichletPrior, logits: Matrix, allocation: Matrix, rng: np.random.Generator
) -> None:
    """Overwrite the log weights with a draw from their Dirichlet posterior given an allocation."""
    for k in range(len(logits)):
        shape = prior.concentration + _count_rows(prior, allocation, k)
        logits[k, 0] = log_gamma_variate(shape, rng)
    log_normalise(logits, len(logits))


@callback
def _maximise(
    prior: DirichletPrior, logits: Matrix, allocation: Matrix, prior_power: float
) -> None:
    """Overwrite the log weights with the posterior mode of the logits given an allocation."""
    for k in range(len(logits)):
        count = _count_rows(prior, allocation, k) + prior_power * prior.concentration
        logits[k, 0] = math.log(count)
    log_normalise(logits, len(logits))


@functools.lru_cache
def _compile(concentration: float) -> CompiledWeights:
    """Return the compiled Dirichlet weights of a concentration, which suit any rows."""
    return CompiledWeights(
        data=DirichletPrior(concentration=concentration),
        n_terms=1,
        write_log_weights=_write_log_weights,
        log_prior=_log_prior,
        differentiate=_differentiate,
        update=_update,
        maximise=_maximise,
    )


@dataclass(frozen=True)
class DirichletWeights(WeightModel):
    """One weight for each component, under a symmetric Dirichlet prior."""

    concentration: float = 1.0  # the prior's parameter for each weight

    def compile(self, covariates: Array) -> CompiledWeights:
        """Return the Dirichlet prior with its callbacks. The covariates are not used."""
        return _compile(self.concentration)

    def with_summarised(self, counts: Array) -> CompiledWeights:
        """Return the compiled weights, with ``counts`` (n_components,) of summarised rows added."""
        prior = DirichletPrior(concentration=self.concentration, summarised=counts)
        return _compile(self.concentration).replace(data=prior)

    def without_prior(self) -> Self:
        """Return the model with a concentration of one, which is a flat prior on the weights."""
        return replace(self, concentration=1.0)

    def information(self, logits: Array, n_rows: float) -> Array:
        """Return a binomial's information in each logit, plus at most one from the prior."""
        weights = np.exp(logits)
        return n_rows * weights * (1 - weights) + min(self.concentration, 1.0)

    def log_probability_of_empty(self, n_rows: float, n_components: int, n_occupied: int) -> float:
        """Return the log prior probability that some ``n_occupied`` components hold all rows.

        This is taken as the number of ways to choose those components, times the prior mean of
        their total weight to the power ``n_rows``.
        """
        if n_occupied == n_components:
            return 0.0
        log_ways = math.log(math.comb(n_components, n_occupied))
        of_all = betaln(self.concentration * n_components, n_rows)
        of_occupied = betaln(self.concentration * n_occupied, n_rows)
        return log_ways + float(of_all - of_occupied)

    def empty_logits(self, n_rows: float) -> Array:
        """Return the mean and the sd (2, 1) of the log weight of a component without rows.

        That weight is about a gamma variate, divided by the ``n_rows`` of the other components.
        """
        shape = max(self.concentration, _MIN_EMPTY_SHAPE)
        mean = digamma(shape) - math.log(n_rows + shape)
        return np.array([[mean], [math.sqrt(polygamma(1, shape))]])
