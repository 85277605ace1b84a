"""The statistics of a fit by which numbers of components are compared."""

import functools
import math

import numpy as np
from scipy.special import xlogy

from skbayesmix._numerics.special import TINY
from skbayesmix._results.prediction import WeightedRows, memberships
from skbayesmix._results.predictive import Predictor
from skbayesmix._results.result import Result
from skbayesmix._typing import Array

WAIC_DRAWS = 4000  # the most draws from which WAIC is computed


def _total_entropy(probabilities: Array, counts: Array) -> float:
    """Return the entropy of memberships (n_rows, n_components), summed over the counted rows."""
    return float(-np.sum(counts * xlogy(probabilities, probabilities).sum(axis=1)))


def _relative_entropy(entropy: float, n_rows: float, n_components: int) -> float:
    """Return one minus a total entropy's share of the greatest possible; NaN for one component."""
    return 1 - entropy / (n_rows * math.log(n_components)) if n_components > 1 else math.nan


def predictive_entropy(result: Result, weighted: WeightedRows) -> float:
    """Return the relative entropy of the rows' memberships, which are averaged over the draws."""
    total = _total_entropy(memberships(result, weighted.rows), weighted.counts)
    return _relative_entropy(total, float(weighted.counts.sum()), result.weights.size)


class Criteria:
    """The information criteria of a fit on some rows. All but WAIC use the likelihood's maximum."""

    def __init__(self, result: Result, weighted: WeightedRows) -> None:
        self._result = result
        self._rows, self._counts, self._has_sampling_weights = weighted
        self.n_rows = float(self._counts.sum())
        self.n_parameters = result.model.count_fitted(result.n_components)
        if result.has_null:  # whose weight is one more parameter
            self.n_parameters += 1

    @functools.cached_property
    def _maximum(self) -> Predictor:
        """The predictor at the maximum of the training rows' likelihood."""
        return Predictor(self._result.model, self._result.prediction_draws.maximum)

    @functools.cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of the rows at the fitted maximum, in the data's units."""
        return float(np.sum(self._counts * self._maximum.log_density(self._rows)))

    @functools.cached_property
    def _memberships(self) -> Array:
        """The rows' memberships (n_rows, n_components) at the fitted maximum."""
        return self._maximum.memberships(self._rows)

    @functools.cached_property
    def _entropy(self) -> float:
        """The entropy of the memberships at the fitted maximum, summed over the rows."""
        return _total_entropy(self._memberships, self._counts)

    @functools.cached_property
    def _design_effect(self) -> float:
        """The factor by which sampling weights inflate what a needless parameter gains in fit.

        For a component's parameter, the factor is the mean weight of the component's rows (after
        Lumley and Scott, 2015). The components' factors are averaged.
        """
        if not self._has_sampling_weights:
            return 1.0
        sums = np.einsum("n,nk->k", self._counts, self._memberships)
        squares = np.einsum("n,nk->k", self._counts**2, self._memberships)
        return float(np.mean((squares + TINY) / (sums + TINY)))

    def _penalised_deviance(self, penalty: float) -> float:
        """Return minus twice the log-likelihood, plus a penalty for each parameter."""
        return -2 * self.log_likelihood + penalty * self.n_parameters * self._design_effect

    def aic(self) -> float:
        """Return Akaike's information criterion."""
        return self._penalised_deviance(2.0)

    def bic(self) -> float:
        """Return Schwarz's Bayesian information criterion."""
        return self._penalised_deviance(math.log(self.n_rows))

    def icl(self) -> float:
        """Return the integrated completed likelihood: BIC plus twice the entropy."""
        return self.bic() + 2 * self._entropy

    def waic(self, max_draws: int = WAIC_DRAWS) -> float:
        """Return Watanabe's criterion as a deviance, from the draws of the best chains."""
        predictor = Predictor(self._result.model, self._result.best_draws("waic", max_draws))
        return float(-2 * np.sum(self._counts * predictor.pointwise_waic(self._rows)))

    def at_maximum(self) -> dict[str, float]:
        """Return, by name, all the statistics that need no draws."""
        adjusted_n_rows = (self.n_rows + 2) / 24  # of the sample-size-adjusted BIC (Sclove, 1987)
        return {
            "log_likelihood": self.log_likelihood,
            "n_parameters": self.n_parameters,
            "aic": self.aic(),
            "bic": self.bic(),
            "sabic": self._penalised_deviance(math.log(adjusted_n_rows)),
            "caic": self._penalised_deviance(math.log(self.n_rows) + 1),
            "icl": self.icl(),
            "entropy": _relative_entropy(self._entropy, self.n_rows, self._result.weights.size),
            "smallest_class": float(self._result.prediction_draws.maximum["weights"].min()),
        }
