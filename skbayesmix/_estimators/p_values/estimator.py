"""The p-value mixture. It samples an ``AlternativeFamily``, and reports a mixture of betas."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.encoder import Coding, Encoder
from skbayesmix._data.p_value_coding import PValueCoding
from skbayesmix._data.table import Table
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.units import Units
from skbayesmix._estimators.base import result_of
from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.fitting.inference import Inference
from skbayesmix._estimators.fitting.preparation import ModelOfRows, PreparedFit
from skbayesmix._estimators.fitting.settings import Settings
from skbayesmix._estimators.mixins import (
    DistributionMixin,
    EvidenceMixin,
    ImputationMixin,
)
from skbayesmix._estimators.one_family import units_with_resolution
from skbayesmix._estimators.p_values import rates
from skbayesmix._estimators.p_values.null_shape import with_uniform_null
from skbayesmix._model.families.common.given import (
    check_given,
    check_given_weights,
    fields_of_support,
)
from skbayesmix._model.families.entry import GroupRows
from skbayesmix._model.families.p_values.family import PValueFamily, with_null_first
from skbayesmix._model.families.p_values.rounding import SMALLEST, learn_alternative_family
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Rows, merge_rows
from skbayesmix._results.prediction import encode_for_scores
from skbayesmix._results.result import PredictionDraws, Result
from skbayesmix._typing import Array, Seed

_SIMULATED_ROWS = 200_000  # stand for the training rows of a mixture whose parameters are given


def _with_null_component(inference: Inference) -> Inference:
    """Return a fit of the alternatives as a mixture of betas, whose component 0 is the null."""
    (group,) = inference.model.groups
    family = PValueFamily(**vars(group.family))
    draws = inference.prediction_draws
    assert inference.posterior is not None
    posterior = replace(
        inference.posterior, draws=with_null_first(family, inference.posterior.draws)
    )
    return replace(
        inference,
        model=Model((group._replace(family=family),)),
        estimates=posterior.means(),
        prediction_draws=PredictionDraws(
            relabelled=with_null_first(family, draws.relabelled),
            unlabelled=with_null_first(family, draws.unlabelled),
            maximum=with_null_first(family, draws.maximum),
            n_first=draws.n_first,
        ),
        posterior=posterior,
        is_redundant=np.r_[False, inference.is_redundant],
        has_null=True,
    )


@documented
class PValueMixture(DistributionMixin, EvidenceMixin, ImputationMixin):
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

    resolution: Any
    null_share_: float
    _adjustment_: dict[str, Array]  # the steps of the adjusted p-value: see ``rates.learn_steps``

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

    def _learn_coding(self, table: Table, training: TrainingRows) -> Coding:
        """Return the coding that refuses values outside [0, 1]."""
        return PValueCoding()

    def _learn_units(self, coding: Coding, training: TrainingRows) -> Units:
        """Return the support [0, 1] for each column, with any resolution that was given."""
        units = units_with_resolution(self.resolution, training.columns)
        return units._replace(support=np.tile([[0.0], [1.0]], training.columns.count))

    def _build_model(
        self, encoder: Encoder, training: TrainingRows, settings: Settings
    ) -> ModelOfRows:
        """Return the model of the alternatives, with rows whose null has been made uniform."""
        rows = merge_rows(training.values, training.counts)
        family = learn_alternative_family(GroupRows(*rows, *encoder.units))
        values, counts = with_uniform_null(rows, family, training.columns)
        encoded = Rows(family.encode(values), counts)
        built = ModelOfRows.of_one_family(family, encoded, settings.concentration)
        return built._replace(fits_constant_columns=True)

    def _infer(self, prepared: PreparedFit, settings: Settings) -> Inference:
        """Sample the alternatives, add the null as a component, and learn the q-values' steps."""
        if prepared.problem.rows.values.column is None:  # only one column can be compressed
            settings = replace(settings, may_compress=False)
        inference = _with_null_component(super()._infer(prepared, settings))
        training = prepared.training
        probabilities = rates.null_probabilities(inference.model, training.values)
        self._adjustment_ = rates.learn_steps(probabilities, training.counts)
        return inference

    def _fitted_attributes(self, result: Result) -> dict[str, Any]:
        """Return the public attributes, with the null's share and the columns' units."""
        return super()._fitted_attributes(result) | {
            "null_share_": float(result.weights[0]),
            "resolution_": result.encoder.units.resolution.copy(),
            "support_": result.encoder.units.support.copy(),
        }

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
        result = result_of(self)
        predictor = result.density_predictor()
        return rates.local_rates(predictor, encode_for_scores(result, X))

    def q_values(self, X: Any) -> Array:
        """Return the least false discovery rate, among the training rows, at which a row is found.

        So reject the rows with ``q_values(X) <= 0.1`` for a rate of 10%. This is `null_share_`
        times Benjamini and Hochberg's adjusted p-value. A rounded value counts as the top of its
        rounding interval.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            P-values, usually the training rows. No row's result depends on the others in X.

        Returns
        -------
        ndarray of shape (n_samples,)
            It never falls as a p-value rises. NaN where all of a row is missing.
        """
        result = result_of(self)
        probabilities = rates.null_probabilities(result.model, result.encoder.encode(X).values)
        return self.null_share_ * rates.adjust(probabilities, self._adjustment_)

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
        weights = check_given_weights(weights)
        if weights.size < 2:
            raise ValueError("weights needs the null's, and then one for each alternative.")
        n_alternatives = weights.size - 1
        given = check_given(n_alternatives, alpha=(alpha, 1e-12, 1), beta=(beta, 1, 1e12))
        alphas = np.insert(given["alpha"], 0, 1.0, axis=0)
        betas = np.insert(given["beta"], 0, 1.0, axis=0)
        n_features = alphas.shape[1]
        fields = fields_of_support((0, 1), n_features)
        fields["edge_widths"][0] = SMALLEST
        family = PValueFamily(**fields)
        model = Model((Group(family),))
        parameters = {"weights": weights, **family.describe(alphas, betas)}
        mixture = cls(n_alternatives)._adopt_parameters(
            ColumnNames(n_features), PValueCoding(), model, parameters, has_null=True
        )
        simulated = mixture.sample(_SIMULATED_ROWS, 0)[0]
        mixture._adjustment_ = rates.learn_steps(rates.null_probabilities(model, simulated), None)
        return mixture
