"""The estimator. It samples an ``AlternativeFamily``, and keeps the draws as a mixture of betas."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from skbayesmix._data.table import Table
from skbayesmix._data.unseen import NewRows
from skbayesmix._estimators import continuous, evidence, missing
from skbayesmix._estimators.base import BaseMixture
from skbayesmix._estimators.constant import leave_out_empty
from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.given import adopt, check_given, check_weights_given
from skbayesmix._estimators.p_values import rates, reading
from skbayesmix._estimators.p_values.null_shape import with_uniform_null
from skbayesmix._estimators.settings import Settings
from skbayesmix._estimators.storing import store_means
from skbayesmix._estimators.support import given_support, settle_edges
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._inference.plan import SamplingOptions
from skbayesmix._inference.target import Problem
from skbayesmix._model.families.p_values.family import (
    AlternativeFamily,
    PValueFamily,
    with_null_first,
)
from skbayesmix._model.model import Model
from skbayesmix._model.rows import Rows
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._typing import Array, Seed

_SIMULATED_ROWS = 200_000  # stand for the training rows of a mixture whose parameters are given


@documented
class PValueMixture(BaseMixture):
    """A mixture for p-values: a uniform null, and beta alternatives that decrease.

    A row is one hypothesis. X usually has one column; several are independent tests of the same
    hypotheses, and the null then holds in all of them or in none. NaN is summed out. Component 0
    is the null, so there are ``n_components + 1`` in all.

    Parameters
    ----------
    %(size)s
    %(continuous)s
    %(weight_type)s
    %(compress)s
    %(schedule)s
    %(running)s

    Attributes
    ----------
    null_share_ : float
        The share of true nulls, which is ``weights_[0]``. Its draws are
        ``posterior_["null_share"]``. Effects too weak to show count as nulls.
    alpha_, beta_, means_, concentrations_ : ndarray of shape (n_components + 1, n_features)
        As in `BayesianBetaMixture`. An alternative has ``alpha_ < 1`` and ``beta_ > 2``.
    %(support_)s
    %(resolution_)s
    %(inferred_)s
    %(fitted_)s

    Warns
    -----
    UserWarning
        If the null does not look uniform. Every test that Benjamini and Hochberg's procedure
        cannot detect then counts as a null.

    Examples
    --------
    >>> import numpy as np
    >>> from skbayesmix import PValueMixture
    >>> rng = np.random.default_rng(0)
    >>> X = np.r_[rng.random(8000), rng.beta(0.2, 30, 2000)][:, None]
    >>> model = PValueMixture(random_state=0).fit(X)
    >>> round(model.null_share_, 1)
    0.8
    >>> discoveries = model.q_values(X) <= 0.05
    >>> float(discoveries[:8000].sum() / discoveries.sum()) < 0.07
    True
    """

    _family_class = PValueFamily
    _has_null = True

    cdf, ppf, expected_shortfall = continuous.cdf, continuous.ppf, continuous.expected_shortfall
    component_densities = continuous.component_densities
    log_marginal_likelihood = evidence.log_marginal_likelihood
    impute = missing.impute

    compress: bool
    _steps: dict[str, Array]  # see ``rates``

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        n_components_prior: Any = "geometric",
        max_components: int = 10,
        weight_concentration_prior: float = 1.0,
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    def _read(self, table: Table, training: TrainingRows) -> Array:
        return reading.to_unit_interval(self, training.values)

    def _read_new(self, table: Table) -> NewRows:
        return NewRows(reading.to_unit_interval(self, table.values))

    def _make_family(
        self, rows: Rows, resolution: Array | None, training: TrainingRows
    ) -> AlternativeFamily:
        fields = reading.learn_cells(rows, resolution)
        return AlternativeFamily(**settle_edges(self, fields, training.shared))

    def _problem(self, training: TrainingRows, weight_model: DirichletWeights) -> Problem:
        family, rows = continuous.learn_family(self, training, self._make_family)
        values, counts = with_uniform_null(self, rows, family)
        group, rows = leave_out_empty(family, Rows(family.encode(values), counts), training)
        self._store_group(group, None)
        self._steps = rates.learn_steps(self._null_probabilities(training.values), training.counts)
        return Problem(Model((group,), weight_model), rows)

    def _sampling_options(self, problem: Problem, settings: Settings) -> SamplingOptions:
        may_compress = self.compress and problem.rows.values.column is not None
        return replace(super()._sampling_options(problem, settings), may_compress=may_compress)

    def _complete_draws(self) -> None:
        family = PValueFamily(**self._family_fields)
        del self.null_share_
        for name in ("posterior_", "_component_draws", "_mixture_draws", "_maximum"):
            setattr(self, name, with_null_first(family, getattr(self, name)))
        store_means(self)
        self._twins = np.r_[False, self._twins]

    def _publish(self) -> None:
        super()._publish()
        self.null_share_, self.n_components_ = float(self.weights_[0]), self.weights_.size - 1
        if "posterior_" in vars(self):
            self.posterior_["null_share"] = self.posterior_["weights"][..., 0].copy()

    def _null_probabilities(self, X: Array) -> Array:
        (group,) = self._groups_of_model()
        return rates.null_probabilities(PValueFamily(**self._family_fields), group.select(X))

    def local_fdr(self, X: Any) -> Array:
        """Return the local false discovery rate: the probability that a row's null is true.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            P-values.

        Returns
        -------
        ndarray of shape (n_samples,)
            It never falls as a p-value rises. NaN where all of a row is missing.
        """
        return rates.local_rates(self._predictors()[0], self._encode(X))

    def q_values(self, X: Any) -> Array:
        """Return the least false discovery rate, among the training rows, at which a row is found.

        So reject the rows with ``q_values(X) <= 0.1`` for a rate of 10%. This is `null_share_`
        times Benjamini and Hochberg's adjusted p-value. A rounded value counts as its cell's top.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            P-values, usually the training rows. No row's result depends on the others in X.

        Returns
        -------
        ndarray of shape (n_samples,)
            It never falls as a p-value rises. NaN where all of a row is missing.
        """
        chances = self._null_probabilities(self._check_new_rows(X))
        return self.null_share_ * rates.adjust(chances, self._steps)

    @classmethod
    def from_parameters(cls, weights: Any, *, alpha: Any, beta: Any) -> Self:
        """Return a fitted mixture with known parameters. Its q-values are of simulated rows.

        Parameters
        ----------
        weights : array-like of shape (n_components + 1,)
            The weights, the null's first, which sum to one.
        alpha, beta : array-like of shape (n_components, n_features) or (n_components,)
            The shapes of the alternatives: up to one, and from one.

        Returns
        -------
        PValueMixture
        """
        weights = check_weights_given(weights)
        if weights.size < 2:
            raise ValueError("weights needs the null's, and then one for each alternative.")
        even = np.full(weights.size - 1, 1 / (weights.size - 1))
        _, given = check_given(even, alpha=(alpha, 1e-12, 1), beta=(beta, 1, 1e12))
        shapes = {name: np.insert(values, 0, 1.0, axis=0) for name, values in given.items()}
        mixture = cls(even.size)
        fields = given_support(mixture, (0, 1), shapes["alpha"].shape[1])
        fields["edge_widths"][0] = reading.SMALLEST
        family = PValueFamily(**fields)
        adopt(mixture, family, weights, family.describe(**shapes))._publish()
        X = mixture.sample(_SIMULATED_ROWS, 0)[0]
        mixture._steps = rates.learn_steps(mixture._null_probabilities(X), None)
        return mixture
