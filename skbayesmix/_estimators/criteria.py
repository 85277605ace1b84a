"""The statistics of a fit by which numbers of components are compared.

Every mixture takes the functions from ``bic`` on as methods.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import xlogy

from skbayesmix._numerics.special import TINY
from skbayesmix._results.predictive import Predictor
from skbayesmix._typing import Array

WAIC_DRAWS = 4000
_SCLOVE_ROWS = (2, 24)  # the sample-size-adjusted BIC takes (n + 2) / 24 for n (Sclove, 1987)


def _total_entropy(memberships: Array, weights: Array) -> float:
    """Return the entropy of the rows' components, summed over the rows."""
    return float(-np.sum(weights * xlogy(memberships, memberships).sum(axis=1)))


def _relative_entropy(entropy: float, n_rows: float, n_components: int) -> float:
    """Return one minus an entropy's share of the greatest possible. One component has none."""
    return 1 - entropy / (n_rows * math.log(n_components)) if n_components > 1 else math.nan


class Criteria:
    """Those of a fitted mixture on some rows. All but WAIC are at the likelihood's maximum."""

    def __init__(self, mixture: Any, X: Any, sample_weight: Any) -> None:
        self._mixture, self._model = mixture, mixture._model()
        self._rows, self._weights, self._is_sampling = mixture._encode_weighted(X, sample_weight)
        self.n_rows, self.n_distinct = float(self._weights.sum()), len(self._rows)
        self.n_parameters = self._model.count_fitted(mixture.n_components_) + mixture._has_null

    @functools.cached_property
    def _maximum(self) -> Predictor:
        return Predictor(self._model, self._mixture._maximum)

    @functools.cached_property
    def log_likelihood(self) -> float:
        """Its value, in the data's units."""
        return float(np.sum(self._weights * self._maximum.log_density(self._rows)))

    @functools.cached_property
    def _memberships(self) -> Array:
        return self._maximum.memberships(self._rows)

    @functools.cached_property
    def _entropy(self) -> float:
        return _total_entropy(self._memberships, self._weights)

    @functools.cached_property
    def _design_effect(self) -> float:
        """What a parameter gains by chance under sampling weights, over what it gains without.

        For a component's, that is the mean weight of its rows (after Lumley and Scott, 2015).
        """
        if not self._is_sampling:
            return 1.0
        sums, squares = (np.einsum("n,nk->k", self._weights**p, self._memberships) for p in (1, 2))
        return float(np.mean((squares + TINY) / (sums + TINY)))

    def _deviance(self, penalty: float) -> float:
        return -2 * self.log_likelihood + penalty * self.n_parameters * self._design_effect

    def aic(self) -> float:
        """Return Akaike's criterion."""
        return self._deviance(2.0)

    def bic(self) -> float:
        """Return Schwarz's."""
        return self._deviance(math.log(self.n_rows))

    def icl(self) -> float:
        """Return BIC plus twice the entropy."""
        return self.bic() + 2 * self._entropy

    def waic(self, n_draws: int = WAIC_DRAWS) -> float:
        """Return Watanabe's, from at most so many draws of the best chains."""
        predictor = Predictor(self._model, self._mixture._best_draws("waic", n_draws))
        return float(-2 * np.sum(self._weights * predictor.pointwise_waic(self._rows)))

    def at_maximum(self) -> dict[str, float]:
        """Return all that need no draws."""
        added, divisor = _SCLOVE_ROWS
        return {
            "log_likelihood": self.log_likelihood,
            "n_parameters": self.n_parameters,
            "aic": self.aic(),
            "bic": self.bic(),
            "sabic": self._deviance(math.log((self.n_rows + added) / divisor)),
            "caic": self._deviance(math.log(self.n_rows) + 1),
            "icl": self.icl(),
            "entropy": _relative_entropy(self._entropy, self.n_rows, self._mixture.weights_.size),
            "smallest_class": float(self._mixture._maximum["weights"].min()),
        }


def bic(self: Any, X: Any, sample_weight: Any = None) -> float:
    """Return the Bayesian information criterion, on ``GaussianMixture.bic``'s scale.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Usually the training rows, whose likelihood's maximum supplies the parameters.
    sample_weight : array-like of shape (n_samples,), optional
        How often each row occurs.

    Returns
    -------
    float
        Lower is better.
    """
    return Criteria(self, X, sample_weight).bic()


def aic(self: Any, X: Any, sample_weight: Any = None) -> float:
    """Return Akaike's information criterion, on ``GaussianMixture.aic``'s scale.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Usually the training rows, whose likelihood's maximum supplies the parameters.
    sample_weight : array-like of shape (n_samples,), optional
        How often each row occurs.

    Returns
    -------
    float
        Lower is better.
    """
    return Criteria(self, X, sample_weight).aic()


def icl(self: Any, X: Any, sample_weight: Any = None) -> float:
    """Return the integrated completed likelihood: BIC plus twice the memberships' entropy.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Usually the training rows, whose likelihood's maximum supplies the parameters.
    sample_weight : array-like of shape (n_samples,), optional
        How often each row occurs.

    Returns
    -------
    float
        Lower is better. It favours components that do not overlap.
    """
    return Criteria(self, X, sample_weight).icl()


def waic(self: Any, X: Any, sample_weight: Any = None) -> float:
    """Return the widely applicable information criterion of ``posterior_``, as a deviance.

    Like ``posterior_``, it is conditional on ``n_components_``. Only ``best_chains_`` count.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The training rows.
    sample_weight : array-like of shape (n_samples,), optional
        How often each row occurs.

    Returns
    -------
    float
        Lower is better.
    """
    self._require_draws("waic")
    return Criteria(self, X, sample_weight).waic()


def entropy(self: Any, X: Any, sample_weight: Any = None) -> float:
    """Return the relative entropy of `predict_proba`: how surely the rows are classified.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The rows.
    sample_weight : array-like of shape (n_samples,), optional
        How often each row occurs.

    Returns
    -------
    float
        One if every row's component is certain, and zero if all are equally likely. It is NaN
        for a single component.
    """
    Z, weights, _ = self._encode_weighted(X, sample_weight)
    total = _total_entropy(self._memberships(Z), weights)
    return _relative_entropy(total, float(weights.sum()), self.weights_.size)
