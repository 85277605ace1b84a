"""The base class of all mixtures: one ``fit``, and all that can be asked of any fitted mixture."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skbayesmix._checks import check_integer, check_memory
from skbayesmix._families.base import Family
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._inference.model import Group, Model
from skbayesmix._inference.rows import Encoded, Rows
from skbayesmix._inference.sampling import Run, sample
from skbayesmix._inference.target import Problem
from skbayesmix._inputs import feature_names, with_positive_weight
from skbayesmix._mixtures import constant, criteria
from skbayesmix._mixtures.design import design_of
from skbayesmix._mixtures.profile import Profile, make_profile
from skbayesmix._mixtures.settings import Settings, check_counts, check_settings, check_size
from skbayesmix._mixtures.storing import order_components, store_estimate, store_posterior
from skbayesmix._mixtures.summary import summarise
from skbayesmix._mixtures.verdicts import warn_if_prior_empties
from skbayesmix._mixtures.weighting import (
    are_sampling,
    read_weights,
    warn_if_left_out,
    warn_if_not_counts,
)
from skbayesmix._numerics.random import as_generator
from skbayesmix._persistence import atomic_fit, restore_state, versioned_state
from skbayesmix._posterior.export import pointwise_log_likelihood, to_arviz
from skbayesmix._posterior.predictive import Predictor, select
from skbayesmix._posterior.summary import Axis, Summary, axis_of_columns
from skbayesmix._tables.numbers import read_numbers
from skbayesmix._typing import Array, Parameters, Seed
from skbayesmix._warnings import warn
from skbayesmix._weights.base import WeightModel
from skbayesmix._weights.dirichlet import DirichletWeights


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
    _constants: dict[str, Any] | None = None  # see ``constant``
    _n_weighted_rows: int = 0  # of the training rows, if they had weights other than one
    _component_draws: Parameters  # relabelled, from the best mode
    _mixture_draws: Parameters  # from all chains and sizes, for what needs no labels
    _maximum: Parameters  # the likelihood's maximum, as a single draw
    _empty: Array  # (n_components,): wins no training row
    _twins: Array  # (n_components,): see ``_posterior.twins``

    weights_: Array
    posterior_: Parameters
    best_chains_: Array
    n_components_: int
    n_features_in_: int
    converged_: bool

    __getstate__, __setstate__ = versioned_state, restore_state
    bic, aic, icl, waic = criteria.bic, criteria.aic, criteria.icl, criteria.waic
    entropy = criteria.entropy

    def _learn(self, X: Any, weights: Array | None) -> tuple[Family, Rows]:
        """Check the family's parameters; return the family and the merged, encoded rows."""
        raise NotImplementedError

    def _read(self, X: Any, sample_weight: Any) -> tuple[Any, Array | None]:
        """Return the training rows as numbers, and their weights."""
        rows = read_numbers(self, X, reset=True).values
        return rows, read_weights(self, sample_weight, X, rows.shape[0])

    def _read_new(self, X: Any) -> Any:
        """Return rows for prediction as numbers."""
        X = read_numbers(self, X, reset=False).values
        self._check_values(X)
        return X

    def _write(self, X: Array) -> Any:
        """Return such numbers as users have them."""
        return X

    def _problem(self, X: Any, weights: Array | None, weight_model: DirichletWeights) -> Problem:
        """Return what is to be fitted."""
        group, rows = constant.set_constants_aside(self, *self._learn(X, weights))
        self._family_fields = dict(vars(group.family))
        return Problem(Model((group,), weight_model), rows)

    def _groups_of_model(self) -> tuple[Group, ...]:
        columns = slice(None) if self._constants is None else self._constants["others"]
        return (Group(self._family_class(**self._family_fields), columns),)

    def _constant_law(self) -> constant.Constants | None:
        return constant.constants_of(self)

    def _complete_draws(self) -> None:
        """Turn the stored draws into those of ``_model``, if another model was sampled."""

    def _publish(self) -> None:
        """Turn the estimates and ``posterior_``, which are as the model takes them, into users'."""
        constant.report_constants(self)

    def _retrieve(self, draws: Parameters) -> Parameters:
        """Invert that."""
        return constant.without_constants(self, draws)

    def _axes(self) -> dict[str, Axis]:
        """Return the last axis of each public parameter but the weights."""
        shared, features = self._model().shared_names, feature_names(self)
        others = {name: v for name, v in self._estimates().items() if name != "weights"}
        return {name: axis_of_columns(v, features, name in shared) for name, v in others.items()}

    def _sample(self, problem: Problem, settings: Settings) -> Iterator[Run]:
        """Yield runs of the chains, each longer than the last."""
        return sample(problem, settings.sizes, self.compress, *settings.running)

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
        return [(name, j) for j in range(self.n_features_in_)]

    def _check_values(self, X: Any) -> None:
        """Make the family's own checks of rows for prediction."""

    def _warn_of_doubts(self, problem: Problem) -> None:
        """Warn of any estimates that lie where the family cannot be trusted."""

    def _explain_twins(self) -> str:
        """Return what in the components' prior may inflate an inferred K, if anything does."""
        return ""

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
            With ``weight_type="sampling"``, here and in every method, the rows' sampling weights.

        Returns
        -------
        self
        """
        settings = check_settings(self)
        X, weights = self._read(X, sample_weight)
        check_counts(settings, weights, X.shape[0])
        problem = self._problem(X, weights, DirichletWeights(settings.concentration))
        check_size(settings, problem)
        warn_if_not_counts(self, weights, problem)
        if design := design_of(self, problem.model, X, weights):
            problem = problem._replace(model=design.model)
        if settings.algorithm == "mcmc":
            sampler = partial(self._sample, settings=settings)
            runs = design.runs(sampler, problem) if design else sampler(problem)
            warning = store_posterior(self, problem, runs, settings, design)
        else:
            warning = store_estimate(self, problem, settings)
        self.converged_ = warning is None
        self._n_weighted_rows = 0 if weights is None or np.all(weights == 1) else weights.size
        self._complete_draws()
        order_components(self, X, weights)
        if settings.algorithm == "mcmc" and settings.n_components and not self._has_null:
            warn_if_prior_empties(self, problem)
        self._warn_of_doubts(problem)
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
        own, law = Predictor(self._model(), self._mixture_draws), self._constant_law()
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

    def _check_new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._read_new(X)

    def _encode(self, X: Any) -> Encoded:
        """Check and encode rows to be scored."""
        model, X, law = self._model(), self._check_new_rows(X), self._constant_law()
        terms = None if law is None else law.log_density(X)
        return replace(model.encode(X), constant_terms=terms)

    def _encode_weighted(self, X: Any, sample_weight: Any) -> tuple[Encoded, Array]:
        """Return the encoded rows that have a positive weight, and their weights."""
        Z = self._encode(X)
        weights = read_weights(self, sample_weight, X, len(Z))
        return with_positive_weight(Z, np.ones(len(Z)) if weights is None else weights)

    def _memberships(self, Z: Encoded) -> Array:
        model = self._model()
        memberships = Predictor(model, self._component_draws).memberships(Z)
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
        return Predictor(self._model(), self._mixture_draws).log_density(self._encode(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean of `score_samples`. Higher is better.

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
        Z, weights = self._encode_weighted(X, sample_weight)
        scores = Predictor(self._model(), self._mixture_draws).log_density(Z)
        return float(np.average(scores, weights=weights))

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
        X = np.empty((n_samples, self.n_features_in_))
        draw, labels = self._draw_labels(X, rng)
        parameters = {
            name: values[draw] if name in model.shared_names else values[draw, labels]
            for name, values in self._component_draws.items()
        }
        model.write_sample(parameters, X, rng)
        if (law := self._constant_law()) is not None:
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
            rows = self._encode_weighted(X, sample_weight)
            warn_if_left_out(self, sample_weight, len(rows[0]))
            predictor = Predictor(self._model(), draws)
            values = pointwise_log_likelihood(predictor, *rows, not are_sampling(self))
            log_likelihood = values.reshape(*self.posterior_["weights"].shape[:2], -1)
        elif sample_weight is not None:
            raise ValueError("sample_weight needs the rows that it weighs. Pass X too.")
        return to_arviz(self.posterior_, self._axes(), log_likelihood)


def _needs_draws(purpose: str) -> str:
    return (
        f"{purpose} needs a posterior, and this mixture holds a point estimate. "
        "Fit it with algorithm='mcmc'."
    )
