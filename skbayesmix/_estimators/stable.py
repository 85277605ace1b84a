"""The stable mixture."""

from typing import Any, Self

import numpy as np

from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.one_family import OneFamilyMixture
from skbayesmix._model.families.stable.entry import STABLE
from skbayesmix._typing import Seed


@documented
class StableMixtureRJ(OneFamilyMixture):
    """A mixture of skewed alpha-stable distributions, for heavy tails, of any number of components.

    Columns are independent within a component. In each column, all components share alpha and
    beta. NaN is not accepted.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The number of components. "auto" infers it by reversible jump.
    n_components_prior : {"uniform", "geometric"} or array-like, default="uniform"
    %(size_prior)s
    weight_concentration_prior : float, default=1.0
        The Dirichlet prior's parameter for each weight.
    alpha : float, optional
        A fixed stability index. By default it is uniform from 0.2 to 2.
    beta : float, optional
        A fixed skewness. By default it is uniform from -1 to 1, or zero if ``alpha=2``.
    location_prior : (mean, variance), optional
        A normal prior on the locations. The default is centred on the column's median and spans
        it, and is on the S0 location.
    scale_prior : (shape, scale), optional
        An inverse gamma prior on the scales. The default is broad, and follows the column's spread.
    parameterization : {"S0", "S1"}, default="S0"
        What ``locations_`` and ``location_prior`` mean. The S1 location diverges at alpha = 1.
    %(continuous)s
    %(weight_type)s
    %(compress)s
    %(schedule)s
    %(running)s

    Attributes
    ----------
    locations_, scales_ : ndarray of shape (n_components, n_features)
        Each component's location and scale.
    alpha_, beta_ : ndarray of shape (n_features,)
        Each column's stability index and skewness.
    %(inferred_)s
    %(resolution_)s
    %(fitted_)s

    Examples
    --------
    >>> from skbayesmix import StableMixtureRJ
    >>> truth = StableMixtureRJ.from_parameters(
    ...     [0.5, 0.5], locations=[-5, 5], scales=1, alpha=1.5, beta=0
    ... )
    >>> X, _ = truth.sample(1000, random_state=0)
    >>> StableMixtureRJ(random_state=0).fit(X).n_components_
    2
    """

    _family = STABLE

    alpha: float | None
    beta: float | None
    location_prior: tuple[float, float] | None
    scale_prior: tuple[float, float] | None
    parameterization: str

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_components_prior: Any = "uniform",
        max_components: int = 10,
        weight_concentration_prior: float = 1.0,
        alpha: float | None = None,
        beta: float | None = None,
        location_prior: tuple[float, float] | None = None,
        scale_prior: tuple[float, float] | None = None,
        parameterization: str = "S0",
        resolution: Any = None,
        weight_type: str = "auto",
        compress: bool = True,
        n_draws: int = 1000,
        n_warmup: int = 500,
        n_chains: int = 4,
        thin: int | str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _family_options(self) -> dict[str, Any]:
        """Return the parameters that the family checks and uses."""
        return {
            "alpha": self.alpha,
            "beta": self.beta,
            "location_prior": self.location_prior,
            "scale_prior": self.scale_prior,
            "parameterization": self.parameterization,
        }

    @classmethod
    def from_parameters(
        cls,
        weights: Any,
        *,
        locations: Any,
        scales: Any,
        alpha: Any,
        beta: Any,
        parameterization: str = "S0",
    ) -> Self:
        """Return a fitted mixture with known parameters, in the order given.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            The weights, which sum to one.
        locations, scales : array-like of shape (n_components, n_features) or (n_components,)
            A scalar holds for all components.
        alpha, beta : float or array-like of shape (n_features,)
            The stability index, from 0.2 to 2, and the skewness, from -1 to 1.
        parameterization : {"S0", "S1"}, default="S0"
            What the locations mean.

        Returns
        -------
        StableMixtureRJ
        """
        mixture = cls(np.size(weights), parameterization=parameterization)
        return mixture._with_parameters(
            weights,
            locations=locations,
            scales=scales,
            alpha=alpha,
            beta=beta,
            parameterization=parameterization,
        )
