"""The base class of all mixtures: one ``fit``, and all that can be asked of any fitted mixture."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skbayesmix._checks import check_integer, check_memory
from skbayesmix._data.inputs import check_weights, feature_names, with_positive_weight
from skbayesmix._data.layout import check_layout
from skbayesmix._data.numbers import read_numbers
from skbayesmix._data.reading import read_table
from skbayesmix._data.sample_weights import (
    are_sampling_weights,
    refuse_ambiguous_weights,
    to_counts,
    warn_if_left_out,
)
from skbayesmix._data.table import SharedEncoding, Table
from skbayesmix._data.unseen import NewRows, score_corrections
from skbayesmix._estimators import constant, criteria
from skbayesmix._estimators.continuous import given_resolution
from skbayesmix._estimators.design import design_of
from skbayesmix._estimators.fit_warnings import warn_if_prior_empties
from skbayesmix._estimators.settings import Settings, check_counts, check_settings, check_size
from skbayesmix._estimators.storing import order_components, store_estimate, store_posterior
from skbayesmix._estimators.training import TrainingRows, read_training_rows, without_empty_rows
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._inference.execution import sample_posterior
from skbayesmix._inference.plan import SamplingOptions
from skbayesmix._inference.target import Problem
from skbayesmix._model.families.base import Family
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Encoded, Rows
from skbayesmix._model.weights.base import WeightModel
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._numerics.random import as_generator
from skbayesmix._persistence import atomic_fit, restore_state, versioned_state
from skbayesmix._results.export import pointwise_log_likelihood, to_arviz
from skbayesmix._results.parameter_table import summarise
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._results.profile import Profile, make_profile
from skbayesmix._results.summary import Axis, Summary, axis_of_columns
from skbayesmix._typing import Array, Label, Parameters, Seed
from skbayesmix._warnings import warn


class BaseMixture(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A subclass names its family and learns it from the rows.

    A mixture of several families replaces the methods from ``_read`` to ``_axes``.

    One that clusters any table also takes ``ClusterMixin``, and lists ``fit_predict`` in its body,
    since the mixin's takes no weights by position.

    Methods that only some mixtures have are plain functions in ``continuous``, ``evidence`` and
    ``missing``, which a subclass lists in its body. Private attributes hold only built-ins and
    arrays, so that a pickle names no private class.
    """

    _family_class: ClassVar[type[Family]]
    _constant_class: ClassVar[type[Family] | None] = None  # that of constant columns, if another
    _takes_tables: ClassVar[bool] = False  # whether X may hold any text, and columns of any family
    _takes_answers: ClassVar[bool] = False  # whether it may hold "yes" and "no"
    _has_shares: ClassVar[bool] = False  # whether ``means_`` are probabilities
    _has_null: ClassVar[bool] = False  # whether component 0 is fixed, and not in ``n_components_``
    _has_process: ClassVar[bool] = False  # whether K may have a Dirichlet process as its prior

    _family_fields: dict[str, Any]
    _fitted_columns: Array | None  # of a single family, if any column is constant or empty
    _constants: dict[str, Any] | None  # see ``constant``
    _column_names_: list[Label] | None  # of a frame, also where they are no strings
    _n_training_rows: float  # the sum of their counts
    _n_weighted_rows: int  # the number of training rows, if they had weights other than one
    _has_sampling_weights: bool
    _n_first_draws: int  # see ``Predictor``
    _component_draws: Parameters  # relabelled, from the best mode
    _mixture_draws: Parameters  # from all chains and sizes, for what needs no labels
    _maximum: Parameters  # the likelihood's maximum, as a single draw
    _empty: Array  # (n_components,): wins no training row
    _twins: Array  # (n_components,): see ``_results.redundancy``

    _edge_widths_: Array  # (2, n_features), of a bounded family

    weight_type: str
    weights_: Array
    posterior_: Parameters
    best_chains_: Array
    n_components_: int
    n_features_in_: int
    converged_: bool

    __getstate__, __setstate__ = versioned_state, restore_state
    bic, aic, icl, waic = criteria.bic, criteria.aic, criteria.icl, criteria.waic
    entropy = criteria.entropy

    def _learn(self, training: TrainingRows) -> tuple[Family, Rows]:
        """Check the family's parameters; return the family and the merged, encoded rows."""
        raise NotImplementedError

    def _read_table(self, X: Any, reset: bool) -> Table:
        """Return X as a table, having stored or checked the names of its columns."""
        return (read_table if self._takes_tables else read_numbers)(self, X, reset)

    def _read(self, table: Table, training: TrainingRows) -> Any:
        """Learn any coding of the training rows' values, and return the numbers to be fitted."""
        return training.values

    def _read_training(self, table: Table, sample_weight: Any) -> TrainingRows:
        """Check the training rows and their weights, and return them as numbers and counts."""
        training = read_training_rows(self, table, sample_weight)
        # A classifier has made these checks on all its rows. A family says what a lone column is.
        is_lone = table.shape[1] == 1 and getattr(self, "families", None) is not None
        if not table.shared and not is_lone:
            check_layout(table, training.counts)
        training = training._replace(values=self._read(table, training))
        if not (table.shared or training.has_sampling_weights or self.weight_type == "count"):
            refuse_ambiguous_weights(training.values, training.counts)
        return training

    def _read_new(self, table: Table) -> NewRows:
        """Return rows for prediction as numbers, with any values that the model cannot produce."""
        return NewRows(table.values)

    def _write(self, X: Array) -> Any:
        """Return such numbers as users have them."""
        return X

    def _problem(self, training: TrainingRows, weight_model: DirichletWeights) -> Problem:
        """Return what is to be fitted."""
        family, rows = self._learn(training)
        resolution = given_resolution(self, training) if hasattr(self, "resolution") else None
        group, rows = constant.leave_out_empty(family, rows, training)
        whole = Model((group,))
        (group,), constants, rows = constant.split_constants(whole, rows, training, resolution)
        self._store_group(group, constants)
        return Problem(Model((group,), weight_model), rows)

    def _store_group(self, group: Group, constants: constant.Constants | None) -> None:
        """Store the family and the columns of a mixture of a single family."""
        self._family_fields = dict(vars(group.family))
        self._fitted_columns = None if isinstance(group.columns, slice) else group.columns
        self._constants = constant.to_stored(constants)

    def _encoding(self) -> SharedEncoding:
        """Return what was learned of the columns, for fits to parts of the same rows."""
        encoding: SharedEncoding = {"resolution": self.resolution_}
        if hasattr(self, "support_"):
            encoding |= {"support": self.support_, "edge_widths": self._edge_widths_}
        return encoding

    def _learn_shared_encoding(
        self, table: Table, sample_weight: Any
    ) -> tuple[TrainingRows, SharedEncoding]:
        """Read all the rows of a classifier without sampling, and return what its classes share."""
        settings = check_settings(self)
        training = self._read_training(self._read_table(table, reset=True), sample_weight)
        self._problem(training, DirichletWeights(settings.concentration))
        constants, encoding = self._constant_distribution(), self._encoding()
        encoding["has_sampling_weights"] = training.has_sampling_weights
        encoding["constant_columns"] = np.empty(0, int) if constants is None else constants.columns
        return training, encoding

    def _groups_of_model(self) -> tuple[Group, ...]:
        columns = slice(None) if self._fitted_columns is None else self._fitted_columns
        return (Group(self._family_class(**self._family_fields), columns),)

    def _constant_distribution(self) -> constant.Constants | None:
        return constant.from_stored(self._constants, self._constant_class or self._family_class)

    def _empty_columns(self) -> Array:
        """Return the positions of the columns in which no training row had a value."""
        if self._fitted_columns is None:
            return np.empty(0, dtype=int)
        constant_columns = () if self._constants is None else self._constants["columns"]
        return np.setdiff1d(range(self.n_features_in_), [*self._fitted_columns, *constant_columns])

    def _complete_draws(self) -> None:
        """Turn the stored draws into those of ``_model``, if another model was sampled."""

    def _publish(self) -> None:
        """Turn the estimates and ``posterior_``, which are as the model takes them, into users'."""
        constant.report_all_columns(self)

    def _retrieve(self, draws: Parameters) -> Parameters:
        """Turn public draws back into the parameters that the model takes."""
        return constant.only_fitted_columns(self, draws)

    def _axes(self) -> dict[str, Axis]:
        """Return the last axis of each public parameter but the weights."""
        shared, features = self._model().shared_names, feature_names(self)
        others = {name: v for name, v in self._estimates().items() if name != "weights"}
        return {name: axis_of_columns(v, features, name in shared) for name, v in others.items()}

    def _sampling_options(self, problem: Problem, settings: Settings) -> SamplingOptions:
        """Return what this estimator asks of the sampling."""
        schedules = tuple(settings.schedules)
        return SamplingOptions(settings.sizes, schedules, settings.workers, self.compress)

    def _weight_model(self) -> WeightModel:
        """Return the fitted one, whose prior plays no part any more."""
        return DirichletWeights()

    def _draw_labels(self, X: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a draw and a component for each row of X, and write any covariates to it."""
        weights = self._component_draws["weights"]
        picks = rng.choice(weights.size, len(X), p=weights.ravel() / weights.sum())
        return np.divmod(picks, weights.shape[1])

    def _items(self) -> list[tuple[str, int]]:
        """Return the rows of the profile, each as a parameter and a place on its last axis."""
        name = "means" if hasattr(self, "means_") else "locations"
        empty = self._empty_columns()
        return [(name, j) for j in range(self.n_features_in_) if j not in empty]

    def _warn_of_unreliable_estimates(self, problem: Problem) -> None:
        """Warn of any estimates that lie where the family cannot be trusted."""

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store the constructor's arguments unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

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
        settings = check_settings(self)
        training = self._read_training(self._read_table(X, reset=True), sample_weight)
        X, weights = training.values, training.counts
        check_counts(settings, weights, training.n_counted)
        problem = self._problem(training, DirichletWeights(settings.concentration))
        check_size(settings, problem)
        self._n_training_rows = float(problem.rows.counts.sum())
        self._has_sampling_weights = training.has_sampling_weights
        if design := design_of(problem.model, training):
            problem = problem._replace(model=design.model)
        if settings.algorithm == "mcmc":
            options = self._sampling_options(problem, settings)
            sampler = partial(sample_posterior, options=options, rng=settings.rng)
            runs = design.runs(sampler, problem) if design else sampler(problem)
            warning = store_posterior(self, problem, runs, settings, design)
        else:
            warning = store_estimate(self, problem, settings)
        self.converged_ = warning is None
        is_weighted = sample_weight is not None and weights is not None and np.any(weights != 1)
        self._n_weighted_rows = X.shape[0] if is_weighted else 0
        self._complete_draws()
        order_components(self, X, weights)
        if settings.algorithm == "mcmc" and settings.n_components and not self._has_null:
            warn_if_prior_empties(self, problem)
        self._warn_of_unreliable_estimates(problem)
        self._publish()
        if warning is not None:
            warn(warning)
        return self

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = hasattr(self, "impute")
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "weights_" in vars(self)

    def __getattr__(self, name: str) -> Any:
        if name == "posterior_" and "weights_" in vars(self):
            raise AttributeError(_needs_draws(name))
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _model(self) -> Model:
        """Return the fitted model."""
        check_is_fitted(self)
        return Model(self._groups_of_model(), self._weight_model())

    def _predictors(self) -> list[Predictor]:
        """Return that of the label-free draws, and that of any constant columns."""
        own = Predictor(self._model(), self._mixture_draws, self._n_first_draws)
        law = self._constant_distribution()
        return [own] if law is None else [own, law.predictor]

    def _estimates(self) -> Parameters:
        return {name: getattr(self, f"{name}_") for name in self._component_draws}

    def _require_draws(self, purpose: str) -> Parameters:
        """Return all the draws of ``posterior_``, chains end to end, as the model takes them."""
        check_is_fitted(self)
        if "posterior_" not in vars(self):
            raise ValueError(_needs_draws(purpose))
        draws = {name: each.reshape(-1, *each.shape[2:]) for name, each in self.posterior_.items()}
        return self._retrieve(draws)

    def _best_draws(self, purpose: str, most: int) -> Parameters:
        """Return at most so many of those, evenly from the best chains."""
        draws = self._require_draws(purpose)
        best = np.flatnonzero(self.best_chains_.repeat(self.posterior_["weights"].shape[1]))
        return select(draws, best[evenly_spaced(best.size, most)])

    def _new_rows(self, X: Any) -> NewRows:
        check_is_fitted(self)
        return self._read_new(self._read_table(X, reset=False))

    def _check_new_rows(self, X: Any) -> Any:
        """Return rows for prediction as the numbers that the memberships take."""
        return self._new_rows(X).values

    def _encode_values(self, values: Any, ignored_columns: Array | None = None) -> Encoded:
        """Encode such numbers, with the log density of the constant columns but any ignored."""
        constants = self._constant_distribution()
        if constants is not None and ignored_columns is not None:
            constants = constants.without(ignored_columns, values)
        terms = None if constants is None else constants.log_density(values)
        return replace(self._model().encode(values), constant_terms=terms)

    def _log_density(self, Z: Encoded) -> Array:
        return Predictor(self._model(), self._mixture_draws, self._n_first_draws).log_density(Z)

    def _encode(self, X: Any) -> Encoded:
        """Check and encode rows to be scored."""
        new_rows = self._new_rows(X)
        Z = self._encode_values(new_rows.values)
        corrections = score_corrections(
            new_rows, lambda values: self._log_density(self._encode_values(values))
        )
        if corrections is None:
            return Z
        terms = corrections if Z.constant_terms is None else corrections + Z.constant_terms
        return replace(Z, constant_terms=terms)

    def _read_weights(
        self, table: Table, sample_weight: Any, with_empty_rows: bool = False
    ) -> tuple[Array, bool]:
        """Return the count of each row, and whether the weights are sampling weights."""
        weights = check_weights(sample_weight, table.row_index, table.shape[0])
        if not with_empty_rows:
            weights = without_empty_rows(table.values, weights)
        is_sampling = are_sampling_weights(self, weights, self._has_sampling_weights)
        counts = to_counts(weights, is_sampling)
        return np.ones(table.shape[0]) if counts is None else counts, is_sampling

    def _encode_weighted(
        self, X: Any, sample_weight: Any, with_empty_rows: bool = False
    ) -> tuple[Encoded, Array, bool]:
        """Return the encoded rows that count, and the two results of ``_read_weights`` for them."""
        check_is_fitted(self)
        table = self._read_table(X, reset=False)
        counts, is_sampling = self._read_weights(table, sample_weight, with_empty_rows)
        return *with_positive_weight(self._encode(table), counts), is_sampling

    def _memberships(self, Z: Encoded) -> Array:
        model = self._model()
        memberships = Predictor(model, self._component_draws, self._n_first_draws).memberships(Z)
        memberships[model.all_missing(Z)] = self.weights_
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
        return self._memberships(self._model().encode(self._check_new_rows(X)))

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
        return self._log_density(self._encode(X))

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
        Z, counts, _ = self._encode_weighted(X, sample_weight)
        return float(np.average(self._log_density(Z), weights=counts))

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
        model, rng = self._model(), as_generator(random_state)
        n_samples = check_integer("n_samples", n_samples, 1)
        check_memory(n_samples * self.n_features_in_, f"n_samples={n_samples}", "Draw in batches.")
        X = np.full((n_samples, self.n_features_in_), np.nan)
        draw, labels = self._draw_labels(X, rng)
        parameters = {
            name: values[draw] if name in model.shared_names else values[draw, labels]
            for name, values in self._component_draws.items()
        }
        model.write_sample(parameters, X, rng)
        if (law := self._constant_distribution()) is not None:
            law.write_sample(X, rng)
        return self._write(X), labels

    def summary(self) -> Summary:
        """Return a table of every parameter's mean, sd, 95% interval, ESS and R-hat.

        Returns
        -------
        Summary
            It prints as text or HTML, and ``to_frame()`` turns it into a pandas frame. After a
            point fit it holds the estimates alone.
        """
        return summarise(self, self._axes())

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
        check_is_fitted(self)
        return make_profile(self, self._items())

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
        draws, log_likelihood = self._require_draws("to_arviz"), None
        if X is not None:
            Z, counts, is_sampling = self._encode_weighted(X, sample_weight, with_empty_rows=True)
            warn_if_left_out(self, sample_weight, len(Z))
            predictor = Predictor(self._model(), draws)
            values = pointwise_log_likelihood(predictor, Z, counts, not is_sampling)
            log_likelihood = values.reshape(*self.posterior_["weights"].shape[:2], -1)
        elif sample_weight is not None:
            raise ValueError("sample_weight needs the rows that it weighs. Pass X too.")
        return to_arviz(self.posterior_, self._axes(), log_likelihood)


def _needs_draws(purpose: str) -> str:
    return (
        f"{purpose} needs a posterior, and this mixture holds a point estimate. "
        "Fit it with algorithm='mcmc'."
    )
