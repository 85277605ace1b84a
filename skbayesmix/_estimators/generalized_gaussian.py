"""The generalized Gaussian mixture."""

from typing import Any, Self

import numpy as np

from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.mixins import EvidenceMixin, ImputationMixin
from skbayesmix._estimators.one_family import OneFamilyMixture
from skbayesmix._model.families.generalized_gaussian.entry import GENERALIZED_GAUSSIAN
from skbayesmix._typing import Seed


@documented
class GGMixture(EvidenceMixin, ImputationMixin, OneFamilyMixture):
    """A mixture of generalized Gaussians, for peaked or flat-topped signals.

    The density is that of ``scipy.stats.gennorm``. Columns are independent within a component, and
    NaN is summed out.

    Parameters
    ----------
    %(size)s
    shape : float, optional
        A fixed shape: 2 gives a Gaussian mixture and 1 a Laplace mixture. By default it is sampled.
    mean_prior : (mean, variance), optional
        A normal prior on the means. The default is centred on the column's median and spans it.
    scale_prior : (shape, scale), optional
        An inverse gamma prior on the scales. The default is broad, and follows the column's spread.
    shape_prior : (shape, rate), optional
        A gamma prior on the shapes. By default the log shape is normal around log 2, with sd 0.8.
    %(continuous)s
    %(weight_type)s
    %(compress)s
    %(schedule)s
    %(algorithm)s
    %(running)s

    Attributes
    ----------
    means_, scales_, shapes_ : ndarray of shape (n_components, n_features)
        ``gennorm``'s ``loc``, ``scale`` and ``beta``.
    %(resolution_)s
    %(inferred_)s
    %(fitted_)s

    Examples
    --------
    >>> from skbayesmix import GGMixture
    >>> truth = GGMixture.from_parameters([0.5, 0.5], means=[2, 9], scales=1, shapes=[1, 3])
    >>> X, _ = truth.sample(5000, random_state=0)
    >>> GGMixture(2, random_state=0).fit(X).shapes_.round().tolist()
    [[1.0], [3.0]]
    """

    _family = GENERALIZED_GAUSSIAN

    shape: float | None
    mean_prior: tuple[float, float] | None
    scale_prior: tuple[float, float] | None
    shape_prior: tuple[float, float] | None

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        n_components_prior: Any = "geometric",
        max_components: int = 10,
        weight_concentration_prior: float = 1.0,
        shape: float | None = None,
        mean_prior: tuple[float, float] | None = None,
        scale_prior: tuple[float, float] | None = None,
        shape_prior: tuple[float, float] | None = None,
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
        return {
            "shape": self.shape,
            "mean_prior": self.mean_prior,
            "scale_prior": self.scale_prior,
            "shape_prior": self.shape_prior,
        }

    @classmethod
    def from_parameters(cls, weights: Any, *, means: Any, scales: Any, shapes: Any) -> Self:
        """Return a fitted mixture with known parameters, in the order given.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            The weights, which sum to one.
        means, scales, shapes : array-like of shape (n_components, n_features) or (n_components,)
            ``gennorm``'s ``loc``, ``scale`` and ``beta``. A scalar holds for all components.

        Returns
        -------
        GGMixture
        """
        mixture = cls(np.size(weights))
        return mixture._with_parameters(weights, means=means, scales=scales, shapes=shapes)
