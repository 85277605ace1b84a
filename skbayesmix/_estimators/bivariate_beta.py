"""The bivariate beta mixture."""

from typing import Any, Self

from sklearn.base import ClusterMixin

from skbayesmix._checks import check_number
from skbayesmix._estimators import continuous, evidence
from skbayesmix._estimators.base import BaseMixture
from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.given import adopt, check_given
from skbayesmix._estimators.support import given_support, learn_support, read_within_support
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.bivariate_beta.family import BivariateBetaFamily
from skbayesmix._model.rows import Rows
from skbayesmix._typing import Array, Seed


@documented
class BivariateBetaMixture(ClusterMixin, BaseMixture):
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

    _family_class, _constant_class = BivariateBetaFamily, BetaFamily

    _learn = continuous.learn
    fit_predict = BaseMixture.fit_predict
    cdf, ppf, expected_shortfall = continuous.cdf, continuous.ppf, continuous.expected_shortfall
    component_densities = continuous.component_densities
    log_marginal_likelihood = evidence.log_marginal_likelihood
    _read_new = read_within_support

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

    def _make_family(
        self, rows: Rows, resolution: Array | None, training: TrainingRows
    ) -> BivariateBetaFamily:
        family = BivariateBetaFamily(**learn_support(self, rows, resolution, training))
        if self.prior_strength is None:
            return family
        strength = check_number("prior_strength", self.prior_strength, 1e-6, 1e9)
        return family.with_conjugate_prior(family.encode(rows.values), rows.counts, strength)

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
        weights, given = check_given(weights, shapes=(shapes, 1e-12, 1e12))
        n_features = given["shapes"].shape[1] - 1
        if n_features < 1:
            raise ValueError(f"shapes needs a row of two or more per component; got {shapes!r}.")
        mixture = cls(weights.size, support=support)
        family = BivariateBetaFamily(**given_support(mixture, support, n_features))
        return adopt(mixture, family, weights, family.describe(**given))
