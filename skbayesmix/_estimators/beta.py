"""The beta mixture."""

from typing import Any, Self

import numpy as np

from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.mixins import EvidenceMixin, ImputationMixin
from skbayesmix._estimators.one_family import OneFamilyMixture
from skbayesmix._model.families.beta.entry import BETA
from skbayesmix._results.result import Result
from skbayesmix._typing import Seed


@documented
class BayesianBetaMixture(EvidenceMixin, ImputationMixin, OneFamilyMixture):
    """A mixture of beta distributions, for proportions and other bounded values.

    Columns are independent within a component, and NaN is summed out.

    Parameters
    ----------
    %(size)s
    shape_prior : (delta, rho, kappa), optional
        Robert and Rousseau's prior on each concentration s and mean m. By default m is uniform and
        log s is normal with median log 20 and sd 2.5.
    %(support)s
    %(continuous)s
    %(weight_type)s
    %(compress)s
    %(schedule)s
    %(algorithm)s
    %(running)s

    Attributes
    ----------
    means_ : ndarray of shape (n_components, n_features)
        The means, in the data's units.
    concentrations_ : ndarray of shape (n_components, n_features)
        The sums of the two shapes.
    alpha_, beta_ : ndarray of shape (n_components, n_features)
        The two shapes.
    edge_masses_ : ndarray of shape (2, n_features)
        The probability of a point mass on the low and on the high edge, which all components
        share. It is zero where no training row lies; the attributes above leave it out.
    %(support_)s
    %(resolution_)s
    %(inferred_)s
    %(fitted_)s

    Examples
    --------
    >>> from skbayesmix import BayesianBetaMixture
    >>> truth = BayesianBetaMixture.from_parameters([0.3, 0.7], alpha=[4, 14], beta=[16, 6])
    >>> X, _ = truth.sample(2000, random_state=0)
    >>> BayesianBetaMixture(2, random_state=0).fit(X).means_.round(1).tolist()
    [[0.2], [0.7]]
    """

    _family = BETA

    shape_prior: tuple[float, float, float] | None

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        n_components_prior: Any = "geometric",
        max_components: int = 10,
        weight_concentration_prior: float = 1.0,
        shape_prior: tuple[float, float, float] | None = None,
        support: Any = "auto",
        resolution: Any = None,
        weight_type: str = "auto",
        compress: bool = True,
        n_draws: int = 1000,
        n_warmup: int = 500,
        n_chains: int = 4,
        thin: int | str = "auto",
        algorithm: str = "mcmc",
        max_iter: int = 2000,
        tol: float = 1e-7,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _family_options(self) -> dict[str, Any]:
        """Return the parameters that the family checks and uses."""
        return {"shape_prior": self.shape_prior}

    def _fitted_attributes(self, result: Result) -> dict[str, Any]:
        """Return the public attributes, with ``edge_masses_`` also where no mass was fitted."""
        return {"edge_masses_": result.edge_masses()} | super()._fitted_attributes(result)

    @classmethod
    def from_parameters(cls, weights: Any, *, alpha: Any, beta: Any, support: Any = (0, 1)) -> Self:
        """Return a fitted mixture with known parameters, in the order given.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            The weights, which sum to one.
        alpha, beta : array-like of shape (n_components, n_features) or (n_components,)
            The two shapes.
        support : (low, high), default=(0, 1)
            Scalars, or one value per column.

        Returns
        -------
        BayesianBetaMixture
        """
        mixture = cls(np.size(weights), support=support)
        return mixture._with_parameters(weights, alpha=alpha, beta=beta, support=support)
