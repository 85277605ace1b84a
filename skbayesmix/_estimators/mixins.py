"""The methods that only some mixtures have."""

from typing import Any

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from skbayesmix._checks import check_choice, check_flag, check_integer, check_number, check_values
from skbayesmix._data.numbers import as_output
from skbayesmix._estimators.base import BaseMixture, result_of
from skbayesmix._estimators.fitting.fit_warnings import warn_of_lost_prior_mass
from skbayesmix._results.imputation import impute_numbers
from skbayesmix._results.marginal import (
    marginal_cdf,
    quantiles_or_shortfalls,
    weighted_component_densities,
)
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_LARGEST_QUIET_ERROR = 0.25  # the Monte Carlo error of the log evidence, above which it warns


class ClusteringMixin(ClusterMixin, BaseMixture):
    """Marks a mixture as a clusterer for scikit-learn."""

    # scikit-learn's own method takes no weights by position.
    fit_predict = BaseMixture.fit_predict


class DistributionMixin(BaseMixture):
    """The marginal distribution of each column, for a mixture whose columns can have an order."""

    def cdf(self, X: Any) -> Array:
        """Return each column's marginal distribution function, under the posterior predictive.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Where to evaluate it.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            NaN where X is NaN, and in a categorical column or a covariate.
        """
        return marginal_cdf(result_of(self), X)

    def ppf(self, q: Any, per_draw: bool = False) -> Array:
        """Return each column's marginal quantiles, which invert `cdf`.

        Of returns, a low quantile is minus the value at risk.

        Parameters
        ----------
        q : float or array-like of shape (n_levels,)
            Probabilities, from 0 to 1.
        per_draw : bool, default=False
            Whether to give those of each of up to 1,000 draws, whose spread is a credible interval,
            in place of the posterior predictive's. A point estimate is one draw.

        Returns
        -------
        ndarray of shape (n_levels, n_features) or (n_draws, n_levels, n_features)
            Of the values before any rounding. NaN in a categorical column or a covariate.
        """
        result = result_of(self)
        per_draw = check_flag("per_draw", per_draw)
        levels = check_values("q", q, (np.size(q),), 0, 1)
        return quantiles_or_shortfalls(result, levels, per_draw, is_shortfall=False)

    def expected_shortfall(self, q: Any, per_draw: bool = False) -> Array:
        """Return each column's mean below its quantile: that of the lowest share q of its values.

        Parameters
        ----------
        q : float or array-like of shape (n_levels,)
            Probabilities, strictly between 0 and 1.
        per_draw : bool, default=False
            Whether to give that of each of the draws that `ppf` uses, in place of the posterior
            predictive's.

        Returns
        -------
        ndarray of shape (n_levels, n_features) or (n_draws, n_levels, n_features)
            Minus infinity where the lower tail has no mean, as with a stable index of 1 or less.
            For the predictive, one such draw is enough. NaN in a categorical column or a covariate.
        """
        result = result_of(self)
        per_draw = check_flag("per_draw", per_draw)
        levels = check_values("q", q, (np.size(q),), 0, 1)
        at_ends = levels[np.isin(levels, (0, 1))]
        if at_ends.size:
            raise ValueError(f"q must lie strictly between 0 and 1; got {at_ends[0]:g}.")
        return quantiles_or_shortfalls(result, levels, per_draw, is_shortfall=True)

    def component_densities(self, x: Any, feature: int = 0, n_draws: int = 200) -> Array:
        """Return each component's weight times its density in one column, draw by draw.

        Summing over components gives draws of that column's marginal density, before any rounding
        and without point masses. A count has the probability of the nearest one, and a level has
        NaN.

        Parameters
        ----------
        x : array-like of shape (n_points,)
            Values of the column.
        feature : int, default=0
            The column's position.
        n_draws : int, default=200
            The most draws to use, from the best mode. A point fit has one.

        Returns
        -------
        ndarray of shape (n_draws, n_components, n_points)
        """
        result = result_of(self)
        points = check_values("x", np.ravel(x), (np.size(x),))
        if check_integer("feature", feature, 0) >= self.n_features_in_:
            raise ValueError(f"feature must be below {self.n_features_in_}; got {feature}.")
        max_draws = check_integer("n_draws", n_draws, 1)
        return weighted_component_densities(result, points, feature, max_draws)


class EvidenceMixin(BaseMixture):
    """The evidence, for a mixture whose priors are normalised."""

    def log_marginal_likelihood(self, method: str = "bridge") -> float:
        """Return the log evidence of the training rows, in the data's units.

        The priors are normalised, and all K! labellings are counted. With ``n_components="auto"``
        it is the evidence for ``n_components_``.

        Parameters
        ----------
        method : {"bridge", "laplace"}, default="bridge"
            Bridge sampling, which warns when its Monte Carlo error exceeds 0.25; or the
            Laplace-Metropolis estimate, which is biased where the posterior is far from normal.

        Returns
        -------
        float
            Higher is better.
        """
        result = result_of(self)
        evidence = result.require_posterior("log_marginal_likelihood").evidence
        check_choice("method", method, ["bridge", "laplace"])
        if evidence is None:
            raise ValueError(
                "Unequal sampling weights give no evidence, as their likelihood is no probability "
                "of the rows. Compare by bic or waic."
            )
        if not evidence:
            raise ValueError("There are too few draws to estimate the evidence. Raise n_draws.")
        warn_of_lost_prior_mass(result.model, "the evidence wherever a component may be empty")
        if method == "bridge" and evidence["error"] > _LARGEST_QUIET_ERROR:
            found = f"The log evidence has a Monte Carlo error of at least {evidence['error']:.2g}."
            warn(UserWarning(f"{found} Raise n_draws, or compare by waic or bic."))
        return evidence[method]


class ImputationMixin(BaseMixture):
    """Makes a mixture accept NaN, which it sums out, and fill such gaps."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def impute(self, X: Any, *, power: float = 1.0) -> Any:
        """Return a copy of X with each NaN replaced by its mean given the rest of the row.

        The mean is averaged over draws and chains.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with missing values.
        power : float, default=1.0
            From 0 to 1: the power of the observed cells' likelihood in weighing the components.
            With many related columns that likelihood is too sure of one component, and a lower
            power fills in better. Choose it on training rows with some cells hidden.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            Sparse if X is, and otherwise in the frame that `set_output` asks for, with X's names.
        """
        result = result_of(self)
        filled = impute_numbers(result, X, check_number("power", power, 0, 1))
        output_config = getattr(self, "_sklearn_output_config", {})
        return as_output(filled, X, result.encoder.columns, output_config)
