"""The bivariate beta mixture."""

from typing import Any, Self

import numpy as np

from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.mixins import EvidenceMixin
from skbayesmix._estimators.one_family import OneFamilyMixture
from skbayesmix._model.families.bivariate_beta.entry import BIVARIATE_BETA
from skbayesmix._typing import Seed


@documented
class BivariateBetaMixture(EvidenceMixin, OneFamilyMixture):
    """A mixture of Olkin and Liu's bivariate betas, for bounded values that rise together.

    Within a component, column j is G_j / (G_j + G_0) for independent gamma variables. That holds
    for any number of columns, and allows positive dependence only. NaN is not accepted.

    Parameters
    ----------
    %(size)s
    prior_strength : float, optional
        The conjugate prior's number of pseudo-rows, which carry the data's average statistics. By
        default the shapes' proportions are uniform and their sum is broadly log-normal.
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
    shapes_ : ndarray of shape (n_components, n_features + 1)
        The shape of each column's gamma variable, then that of the common one.
    %(support_)s
    %(resolution_)s
    %(inferred_)s
    %(fitted_)s

    Examples
    --------
    >>> from skbayesmix import BivariateBetaMixture
    >>> truth = BivariateBetaMixture.from_parameters([0.5, 0.5], shapes=[[2, 8, 8], [16, 6, 4]])
    >>> X, _ = truth.sample(2000, random_state=0)
    >>> BivariateBetaMixture(2, random_state=0).fit(X).means_.round(1).tolist()
    [[0.2, 0.5], [0.8, 0.6]]
    """

    _family = BIVARIATE_BETA

    prior_strength: float | None

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        n_components_prior: Any = "geometric",
        max_components: int = 10,
        weight_concentration_prior: float = 1.0,
        prior_strength: float | None = None,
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
        return {"prior_strength": self.prior_strength}

    @classmethod
    def from_parameters(cls, weights: Any, *, shapes: Any, support: Any = (0, 1)) -> Self:
        """Return a fitted mixture with known parameters, in the order given.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            The weights, which sum to one.
        shapes : array-like of shape (n_components, n_features + 1)
            Each column's shape, then the common one.
        support : (low, high), default=(0, 1)
            Scalars, or one value per column.

        Returns
        -------
        BivariateBetaMixture
        """
        mixture = cls(np.size(weights), support=support)
        return mixture._with_parameters(weights, shapes=shapes, support=support)
