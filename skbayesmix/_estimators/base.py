"""The base class of all mixtures: one ``fit``, and all that can be asked of any fitted mixture."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from skbayesmix._checks import check_integer, check_memory
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.encoder import Coding, Encoder
from skbayesmix._data.input_rules import InputKind, InputRules, read_training_table
from skbayesmix._data.layout import check_layout
from skbayesmix._data.sample_weights import (
    check_weights,
    refuse_ambiguous_weights,
    warn_if_weights_are_left_out,
)
from skbayesmix._data.table import Table
from skbayesmix._data.training import TrainingRows, read_training_rows
from skbayesmix._data.units import Units
from skbayesmix._estimators.fitting.constant_columns import leave_out_empty, split_constants
from skbayesmix._estimators.fitting.fit_warnings import warn_of_unreliable_result
from skbayesmix._estimators.fitting.inference import Inference, infer
from skbayesmix._estimators.fitting.preparation import ModelOfRows, PreparedFit, RowsOfClass
from skbayesmix._estimators.fitting.reporting import (
    make_result,
    order_components,
    result_of_parameters,
)
from skbayesmix._estimators.fitting.settings import (
    Settings,
    check_enough_rows,
    check_fits_in_memory,
    check_settings,
)
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._numerics.random import as_generator
from skbayesmix._persistence import VersionedEstimator, atomic_fit
from skbayesmix._results import prediction
from skbayesmix._results.criteria import Criteria, predictive_entropy
from skbayesmix._results.export import pointwise_log_likelihood, to_arviz
from skbayesmix._results.parameter_table import summarise
from skbayesmix._results.predictive import Predictor
from skbayesmix._results.profile import Profile, make_profile
from skbayesmix._results.result import Result, explain_missing_posterior
from skbayesmix._results.summary import Summary
from skbayesmix._typing import Array, Parameters, Seed
from skbayesmix._warnings import warn


class BaseMixture(ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator, ABC):
    """A preset of the fitting pipeline: encoder, model, plan and result.

    A subclass has a constructor and three hooks: ``_learn_coding``, ``_learn_units`` and
    ``_build_model``. A hook returns a value, and stores nothing. A fitted mixture holds one
    immutable ``Result``, from which its public attributes are copied. The methods that only some
    mixtures have are in ``mixins``.
    """

    _input_kind: ClassVar[InputKind] = "numbers"
    _is_conjugate: ClassVar[bool] = False  # whether the collapsed samplers suit the model

    n_components: int | str
    n_components_prior: Any
    max_components: int
    weight_concentration_prior: float
    weight_type: str
    compress: bool
    n_draws: int
    n_warmup: int
    n_chains: int
    thin: int | str
    n_jobs: int | None
    random_state: Seed
    verbose: int
    # A mixture that has no point estimates lacks these parameters, and keeps these values.
    algorithm: str = "mcmc"
    max_iter: int = 1
    tol: float = 0.0

    _result_: Result
    weights_: Array
    labels_: Array
    n_components_: int
    n_features_in_: int
    converged_: bool

    @abstractmethod
    def _learn_coding(self, table: Table, training: TrainingRows) -> Coding:
        """Return the coding that turns the entries of the training table into numbers."""

    @abstractmethod
    def _learn_units(self, coding: Coding, training: TrainingRows) -> Units:
        """Return each column's support, and any resolution that the parameters give."""

    @abstractmethod
    def _build_model(
        self, encoder: Encoder, training: TrainingRows, settings: Settings
    ) -> ModelOfRows:
        """Check the families' parameters, and return the model with the rows that it encoded."""

    def _infer(self, prepared: PreparedFit, settings: Settings) -> Inference:
        """Sample or optimise a prepared fit. A subclass may then turn it into another model."""
        return infer(prepared, settings)

    def _fitted_attributes(self, result: Result) -> dict[str, Any]:
        """Return the public attributes of a result, by name. A subclass adds its own."""
        attributes = result.encoder.columns.fitted_attributes()
        attributes |= {f"{name}_": values.copy() for name, values in result.estimates.items()}
        attributes["n_components_"] = result.n_components
        attributes["converged_"] = result.converged
        attributes["n_iter_"] = result.n_iter
        posterior = result.posterior
        if posterior is not None:
            attributes["best_chains_"] = posterior.best_chains
            if posterior.n_components_trace is not None:
                attributes["n_components_trace_"] = posterior.n_components_trace
                attributes["n_components_posterior_"] = posterior.n_components_probabilities
        return attributes

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store the constructor's arguments unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _check_settings(self) -> Settings:
        """Check the parameters that all mixtures have, and return them as settings."""
        needs_evidence = hasattr(self, "log_marginal_likelihood")
        return check_settings(self, self._is_conjugate, needs_evidence)

    def _input_rules(self) -> InputRules:
        """Return what this mixture accepts as X."""
        tags = get_tags(self).input_tags
        return InputRules(type(self).__name__, self._input_kind, tags.allow_nan, tags.sparse)

    def _learn_encoder(self, table: Table, training: TrainingRows) -> tuple[Encoder, TrainingRows]:
        """Check a whole training table, and return its encoder and its rows as numbers.

        The encoder's units still have NaN for what the families will read from the rows.
        """
        if training.empty_columns.size:
            where = training.columns.describe(training.empty_columns)
            found = f"Every value is missing (NaN) in {where}"
            warn(UserWarning(f"{found}. The fit and its predictions leave such columns out."))
        # A lone column may be a misread file, unless the user has said what the column is.
        if table.shape[1] > 1 or getattr(self, "families", None) is None:
            check_layout(table, training.counts)
        coding = self._learn_coding(table, training)
        training = training._replace(values=coding.encode_training(table, training.counts))
        if not training.has_sampling_weights and self.weight_type != "count":
            refuse_ambiguous_weights(training.values, training.counts)
        encoder = Encoder(
            rules=self._input_rules(),
            columns=training.columns,
            coding=coding,
            units=self._learn_units(coding, training),
            empty_columns=training.empty_columns,
            has_sampling_weights=training.has_sampling_weights,
        )
        return encoder, training

    def _prepare(self, X: Any, sample_weight: Any, settings: Settings) -> PreparedFit:
        """Read the training rows, and learn the encoder and the model, without any sampling."""
        if isinstance(X, PreparedFit):
            return X
        is_class = isinstance(X, RowsOfClass)
        table = X.table if is_class else read_training_table(X, self._input_rules())
        weights = check_weights(sample_weight, table.row_index, table.shape[0])
        known_as_sampling = is_class and X.encoder.has_sampling_weights
        training = read_training_rows(table, weights, self.weight_type, known_as_sampling)
        if is_class:
            encoder = X.encoder
            values = encoder.coding.encode_training(table, training.counts)
            training = training._replace(values=values)
        else:
            encoder, training = self._learn_encoder(table, training)

        built = self._build_model(encoder, training, settings)
        model, rows = leave_out_empty(built.model, built.rows, training)
        constants = None
        if not built.fits_constant_columns:
            always_left_out = X.constant_columns if is_class else np.empty(0, dtype=int)
            groups, rows, constants = split_constants(
                model, rows, training, encoder.units, always_left_out
            )
            model = Model(groups, model.weights)
        return PreparedFit(
            table=table,
            sample_weight=weights,
            training=training,
            encoder=replace(encoder, units=encoder.units.completed_by(built.model.groups)),
            problem=Problem(model, rows),
            constants=constants,
            coefficient_labels=built.coefficient_labels,
        )

    def _adopt(self, result: Result) -> Self:
        """Make this mixture a fitted one that holds a result, and return the mixture."""
        self._result_ = result
        self.__dict__.update(self._fitted_attributes(result))
        return self

    def _adopt_parameters(
        self,
        columns: ColumnNames,
        coding: Coding,
        model: Model,
        parameters: Parameters,
        has_null: bool = False,
    ) -> Self:
        """Make this mixture a fitted one with a model's given parameters, and return it."""
        no_columns = np.empty(0, dtype=int)
        units = Units.unknown(columns.count)
        encoder = Encoder(self._input_rules(), columns, coding, units, empty_columns=no_columns)
        return self._adopt(result_of_parameters(encoder, model, parameters, has_null))

    @atomic_fit
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Draw from the posterior, or find a point estimate.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How often each row occurs, so a histogram is ``fit(levels, sample_weight=counts)``.
            Fractions are sampling weights, here and in every method: see ``weight_type``.

        Returns
        -------
        self
        """
        settings = self._check_settings()
        prepared = self._prepare(X, sample_weight, settings)
        check_enough_rows(settings, prepared.training)
        check_fits_in_memory(settings, prepared.problem)
        inference = self._infer(prepared, settings)
        ordering = order_components(inference, prepared.training.values, prepared.training.counts)
        result = make_result(prepared, inference, ordering)
        warn_of_unreliable_result(result, prepared.problem, settings)
        if inference.convergence_warning is not None:
            warn(inference.convergence_warning)
        self.labels_ = ordering.labels
        return self._adopt(result)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How often each row occurs.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self.fit(X, y, sample_weight).labels_

    def __sklearn_is_fitted__(self) -> bool:
        return "_result_" in vars(self)

    @property
    def posterior_(self) -> Parameters:
        """The relabelled draws of each parameter, of shape (n_chains, n_draws, ...)."""
        posterior = result_of(self).posterior
        if posterior is None:
            raise AttributeError(explain_missing_posterior("posterior_"))
        return posterior.draws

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
        result = result_of(self)
        return prediction.memberships(result, result.model.encode(result.encoder.encode(X).values))

    def transform(self, X: Any) -> Any:
        """Return `predict_proba` as features, so that a mixture can be a step of a pipeline.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            Or the frame that `set_output` asks for, with the names of `get_feature_names_out`.
        """
        return self.predict_proba(X)

    @property
    def _n_features_out(self) -> int:
        """The number of columns that ``transform`` returns, as scikit-learn asks for it."""
        return self.weights_.size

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
        result = result_of(self)
        return prediction.log_density(result, prediction.encode_for_scores(result, X))

    def _encode_weighted(self, X: Any, sample_weight: Any) -> prediction.WeightedRows:
        """Check and encode the rows that count, with weights of this mixture's ``weight_type``."""
        return prediction.encode_weighted(result_of(self), X, sample_weight, self.weight_type)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean of `score_samples` over the rows that have any value. Higher is better.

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
        rows, counts, _ = self._encode_weighted(X, sample_weight)
        return float(np.average(prediction.log_density(result_of(self), rows), weights=counts))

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
        return Criteria(result_of(self), self._encode_weighted(X, sample_weight)).bic()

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
        return Criteria(result_of(self), self._encode_weighted(X, sample_weight)).aic()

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
        return Criteria(result_of(self), self._encode_weighted(X, sample_weight)).icl()

    def waic(self, X: Any, sample_weight: Any = None) -> float:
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
        result = result_of(self)
        result.require_posterior("waic")
        return Criteria(result, self._encode_weighted(X, sample_weight)).waic()

    def entropy(self, X: Any, sample_weight: Any = None) -> float:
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
        return predictive_entropy(result_of(self), self._encode_weighted(X, sample_weight))

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> tuple[Any, Array]:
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
            A `TableMixture` gives the kind of table that it was fitted to, with its types.
        labels : ndarray of shape (n_samples,)
            The component that each row came from.
        """
        result = result_of(self)
        rng = as_generator(random_state)
        n_samples = check_integer("n_samples", n_samples, 1)
        check_memory(n_samples * self.n_features_in_, f"n_samples={n_samples}", "Draw in batches.")
        values, labels = prediction.sample_rows(result, n_samples, rng)
        return result.encoder.decode(values), labels

    def summary(self) -> Summary:
        """Return a table of every parameter's mean, sd, 95% interval, ESS and R-hat.

        Returns
        -------
        Summary
            It prints as text or HTML, and ``to_frame()`` turns it into a pandas frame. After a
            point fit it holds the estimates alone.
        """
        return summarise(result_of(self), type(self).__name__)

    def profile(self) -> Profile:
        """Return a table of what each component is like in each column, with 95% intervals.

        Its rows are the weights, the probability of each level, and the mean of each numeric
        column, or the location of a stable one.

        Returns
        -------
        Profile
            It prints as text or HTML, and ``to_frame()`` turns it into a pandas frame. After a
            point fit it holds the estimates alone.
        """
        return make_profile(result_of(self), type(self).__name__)

    def to_arviz(self, X: Any = None, sample_weight: Any = None) -> Any:
        """Return ``posterior_`` in ArviZ's container. This needs the ``arviz`` extra.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), optional
            Rows whose pointwise log-likelihood to include, as ``arviz.loo`` needs.
        sample_weight : array-like of shape (n_samples,), optional
            Their weights. Whole counts repeat the rows. Any others multiply their log-likelihood.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first under ArviZ 0.23, the second under 1.x.
        """
        result = result_of(self)
        posterior = result.require_posterior("to_arviz")
        log_likelihood = None
        if X is not None:
            rows, counts, is_sampling = prediction.encode_weighted(
                result, X, sample_weight, self.weight_type, with_empty_rows=True
            )
            warn_if_weights_are_left_out(sample_weight, len(rows), result.n_weighted_rows)
            predictor = Predictor(result.model, result.all_draws("to_arviz"))
            values = pointwise_log_likelihood(predictor, rows, counts, not is_sampling)
            log_likelihood = values.reshape(*posterior.draws["weights"].shape[:2], -1)
        elif sample_weight is not None:
            raise ValueError("sample_weight needs the rows that it weighs. Pass X too.")
        return to_arviz(posterior.draws, result.layout.axes(), log_likelihood)


# The three functions below are all that the search, the classifier and the plots see of a mixture,
# beyond its public methods and attributes.


def result_of(mixture: BaseMixture) -> Result:
    """Return the result of a fitted mixture, and raise ``NotFittedError`` for any other."""
    if not mixture.__sklearn_is_fitted__():
        check_is_fitted(mixture)
    return mixture._result_


def input_rules_of(mixture: BaseMixture) -> InputRules:
    """Return what a mixture accepts as X."""
    return mixture._input_rules()


def prepare_fit(mixture: BaseMixture, X: Any, sample_weight: Any) -> PreparedFit:
    """Return what a mixture learns from some rows before it samples. The mixture stays unfitted."""
    return mixture._prepare(X, sample_weight, mixture._check_settings())
