"""What a fitted mixture stores, and everything that can be asked of it."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import xlogy
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from skbayesmix._checks import check_integer, check_memory
from skbayesmix._families.base import Family
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._inputs import check_rows, check_weights, feature_names
from skbayesmix._numerics.random import as_generator
from skbayesmix._persistence import VersionedEstimator
from skbayesmix._posterior.export import to_arviz
from skbayesmix._posterior.predictive import Predictor, select
from skbayesmix._posterior.summary import Summary, label_rows, statistics_of_draws
from skbayesmix._typing import Array, Parameters, Seed

_WAIC_DRAWS = 4000


class FittedMixture(ClusterMixin, VersionedEstimator):
    """The methods that all mixtures have once they are fitted.

    Private attributes hold only built-ins and arrays, so that a pickle names no private class.
    """

    _family_class: ClassVar[type[Family]]

    _family_fields: dict[str, Any]
    _component_draws: Parameters  # relabelled, from the best mode
    _mixture_draws: Parameters  # from all chains and sizes, for what needs no labels
    _maximum: Parameters  # the likelihood's maximum, as a single draw
    _empty: Array  # (n_components,): wins no training row

    weights_: Array
    posterior_: Parameters
    best_chains_: Array
    n_components_: int
    n_features_in_: int
    converged_: bool

    def __sklearn_is_fitted__(self) -> bool:
        return "weights_" in vars(self)

    def __getattr__(self, name: str) -> Any:
        if name == "posterior_" and "weights_" in vars(self):
            raise AttributeError(_needs_draws(name))
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _family(self) -> Any:
        check_is_fitted(self)
        return self._family_class(**self._family_fields)

    def _require_draws(self, purpose: str) -> Parameters:
        """Return all the draws of ``posterior_``, chains end to end."""
        check_is_fitted(self)
        if "posterior_" not in vars(self):
            raise ValueError(_needs_draws(purpose))
        return {
            name: draws.reshape(-1, *draws.shape[2:]) for name, draws in self.posterior_.items()
        }

    def _check_new_rows(self, X: Any) -> Any:
        """Validate rows for prediction. A family may add its own checks."""
        check_is_fitted(self)
        return check_rows(self, X, reset=False)

    def _encode(self, X: Any) -> Any:
        return self._family().encode(self._check_new_rows(X))

    def _encode_weighted(self, X: Any, sample_weight: Any) -> tuple[Any, Array]:
        """Return the encoded rows that have a positive weight, and their weights."""
        Z = self._encode(X)
        weights = check_weights(sample_weight, Z.shape[0])
        return (
            (Z, np.ones(Z.shape[0])) if weights is None else (Z[weights > 0], weights[weights > 0])
        )

    def _memberships(self, Z: Any) -> Array:
        family = self._family()
        memberships = Predictor(family, self._component_draws).memberships(Z)
        memberships[family.all_missing(Z)] = self.weights_
        return memberships

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each component, averaged over relabelled draws.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
        """
        return self._memberships(self._encode(X))

    def predict(self, X: Any) -> Array:
        """Return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self.predict_proba(X).argmax(axis=1)

    def score_samples(self, X: Any) -> Array:
        """Return each row's log posterior predictive density, in the data's own units.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return Predictor(self._family(), self._mixture_draws).log_density(self._encode(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean of `score_samples`. Higher is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How often each row occurs.

        Returns
        -------
        float
        """
        Z, weights = self._encode_weighted(X, sample_weight)
        scores = Predictor(self._family(), self._mixture_draws).log_density(Z)
        return float(np.average(scores, weights=weights))

    def _deviance(self, Z: Any, weights: Array, penalty: float) -> float:
        """Return minus twice the log-likelihood at its maximum, plus ``penalty`` a parameter."""
        family = self._family()
        scores = Predictor(family, self._maximum).log_density(Z)
        return float(-2 * np.sum(weights * scores) + penalty * family.dimension(self.n_components_))

    def bic(self, X: Any, sample_weight: Any = None) -> float:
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
        Z, weights = self._encode_weighted(X, sample_weight)
        return self._deviance(Z, weights, np.log(weights.sum()))

    def aic(self, X: Any, sample_weight: Any = None) -> float:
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
        return self._deviance(*self._encode_weighted(X, sample_weight), 2.0)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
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
        Z, weights = self._encode_weighted(X, sample_weight)
        memberships = Predictor(self._family(), self._maximum).memberships(Z)
        entropy = -np.sum(weights * xlogy(memberships, memberships).sum(axis=1))
        return self._deviance(Z, weights, np.log(weights.sum())) + 2 * float(entropy)

    def waic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the widely applicable information criterion of ``posterior_``, as a deviance.

        Like ``posterior_``, it is conditional on ``n_components_``.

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
        draws = self._require_draws("waic")
        Z, weights = self._encode_weighted(X, sample_weight)
        draws = select(draws, evenly_spaced(len(draws["weights"]), _WAIC_DRAWS))
        return float(-2 * np.sum(weights * Predictor(self._family(), draws).pointwise_waic(Z)))

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> tuple[Array, Array]:
        """Draw rows from the posterior predictive distribution, in random order.

        So that labels have a meaning, this is conditional on ``n_components_`` and the best mode.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        random_state : int, Generator or RandomState, optional
            The seed. Without one, every call gives new rows.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
        labels : ndarray of shape (n_samples,)
            The component that each row came from.
        """
        family, rng = self._family(), as_generator(random_state)
        n_samples = check_integer("n_samples", n_samples, 1)
        check_memory(n_samples * self.n_features_in_, f"n_samples={n_samples}", "Draw in batches.")
        weights = self._component_draws["weights"]
        picks = rng.choice(weights.size, n_samples, p=weights.ravel() / weights.sum())
        draw, labels = np.divmod(picks, self.n_components_)
        parameters = {
            name: values[draw] if name in family.shared_names else values[draw, labels]
            for name, values in self._component_draws.items()
        }
        return family.sample(parameters, rng), labels

    def summary(self) -> Summary:
        """Return a table of every parameter's mean, sd, 95% interval, ESS and R-hat.

        Returns
        -------
        Summary
            It prints as text or HTML, and ``to_frame()`` turns it into a pandas frame. After a
            point fit it holds the estimates alone.
        """
        shared = self._family().shared_names
        estimates = {name: getattr(self, f"{name}_") for name in self._component_draws}
        labels, empty = label_rows(estimates, shared, feature_names(self), self._empty)
        title, notes = f"{type(self).__name__}, K = {self.n_components_}", []
        if "posterior_" in vars(self):
            parts = [statistics_of_draws(v, self.best_chains_) for v in self.posterior_.values()]
            title += ", {} chains of {} draws".format(*self.posterior_["weights"].shape)
            if not self.best_chains_.all():
                notes.append("Chains found different modes: means and intervals are of the best.")
        else:
            parts = [{"estimate": values.ravel()} for values in estimates.values()]
            notes.append("Point estimates. Intervals need a posterior: fit with algorithm='mcmc'.")
        if "n_components_posterior_" in vars(self):
            chance = self.n_components_posterior_[self.n_components_]
            notes.append(f"All rows are conditional on K, whose probability is {chance:.2f}.")
        if not self.converged_:
            notes.append("The fit has not converged.")
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return Summary(labels, {**columns, "empty": empty}, title, notes)

    def to_arviz(self, X: Any = None) -> Any:
        """Return ``posterior_`` in ArviZ's container. This needs the ``arviz`` extra.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), optional
            Rows whose pointwise log-likelihood to include, as ``arviz.loo`` needs.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first under ArviZ 0.23, the second under 1.x.
        """
        draws, family, log_likelihood = self._require_draws("to_arviz"), self._family(), None
        if X is not None:
            Z = self._encode(X)
            size = len(draws["weights"]) * Z.shape[0]
            check_memory(size, "The pointwise log-likelihood", "Pass fewer rows, or use waic.")
            each = [values for _, values in Predictor(family, draws).each_draw(Z)]
            layout = (*self.posterior_["weights"].shape[:2], -1)
            log_likelihood = np.reshape(each, layout) + family.log_jacobian(Z)
        return to_arviz(self.posterior_, family.shared_names, feature_names(self), log_likelihood)


def _needs_draws(purpose: str) -> str:
    return (
        f"{purpose} needs a posterior, and this mixture holds a point estimate. "
        "Fit it with algorithm='mcmc'."
    )
