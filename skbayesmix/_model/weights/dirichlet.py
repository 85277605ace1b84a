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

_LEAST_EMPTY_SHAPE = 0.01  # below it, the mean weight of an empty component would underflow


class DirichletPrior(Struct):
    """The prior's parameter for each weight."""

    concentration: float
    summarised: Vector = np.empty(0)  # any rows in each component beside those of an allocation


@compiled
def _size(prior: DirichletPrior, allocation: Array, k: int) -> float:
    return total(allocation[k]) + (prior.summarised[k] if prior.summarised.size else 0.0)


@callback
def _write_log_weights(prior: DirichletPrior, logits: Matrix, result: Matrix) -> None:
    for k in range(len(logits)):
        fill(result[k], logits[k, 0])


@compiled
def log_dirichlet(concentration: float, logits: Array) -> float:
    """Return the log prior of the first column of the logits."""
    n_components = len(logits)
    value = math.lgamma(n_components * concentration) - n_components * math.lgamma(concentration)
    for k in range(n_components):
        value += concentration * logits[k, 0]
    return value


@callback
def _log_prior(prior: DirichletPrior, logits: Matrix) -> float:
    return log_dirichlet(prior.concentration, logits)


@callback
def _differentiate(
    prior: DirichletPrior, logits: Matrix, allocation: Matrix, prior_power: float, result: Matrix
) -> None:
    overall = 0.0
    for k in range(len(logits)):
        result[k, 0] = _size(prior, allocation, k) + prior_power * prior.concentration
        overall += result[k, 0]
    for k in range(len(logits)):
        result[k, 0] -= overall * math.exp(logits[k, 0])


@callback
def _update(
    prior: DirichletPrior, logits: Matrix, allocation: Matrix, rng: np.random.Generator
) -> None:
    for k in range(len(logits)):
        logits[k, 0] = log_gamma_variate(prior.concentration + _size(prior, allocation, k), rng)
    log_normalise(logits, len(logits))


@callback
def _maximise(
    prior: DirichletPrior, logits: Matrix, allocation: Matrix, prior_power: float
) -> None:
    for k in range(len(logits)):
        logits[k, 0] = math.log(_size(prior, allocation, k) + prior_power * prior.concentration)
    log_normalise(logits, len(logits))


@functools.lru_cache
def _compile(concentration: float) -> CompiledWeights:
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
    """One weight per component."""

    concentration: float = 1.0

    def compile(self, covariates: Array) -> CompiledWeights:
        """Return the prior with its functions."""
        return _compile(self.concentration)

    def with_summarised(self, sizes: Array) -> CompiledWeights:
        """Return the prior with those rows."""
        prior = DirichletPrior(concentration=self.concentration, summarised=sizes)
        return _compile(self.concentration).replace(data=prior)

    def without_prior(self) -> Self:
        """Return flat weights."""
        return replace(self, concentration=1.0)

    def information(self, logits: Array, n_rows: float) -> Array:
        """Return a binomial's information, and at most one row's worth from the prior."""
        weights = np.exp(logits)
        return n_rows * weights * (1 - weights) + min(self.concentration, 1.0)

    def log_probability_of_empty(self, n_rows: float, n_components: int, n_occupied: int) -> float:
        """Return the number of ways to choose them, times the mean of their weight ** n_rows."""
        if n_occupied == n_components:
            return 0.0
        of_all, of_some = self.concentration * n_components, self.concentration * n_occupied
        ways = math.log(math.comb(n_components, n_occupied))
        return ways + float(betaln(of_all, n_rows) - betaln(of_some, n_rows))

    def empty_logits(self, n_rows: float) -> Array:
        """Return the moments of the log of a gamma variate, over the number of rows."""
        shape = max(self.concentration, _LEAST_EMPTY_SHAPE)
        mean = digamma(shape) - math.log(n_rows + shape)
        return np.array([[mean], [math.sqrt(polygamma(1, shape))]])
