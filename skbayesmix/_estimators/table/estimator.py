"""The mixture over a table."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from skbayesmix._checks import check_flag
from skbayesmix._data.inputs import check_columns, feature_names, name_columns, with_positive_weight
from skbayesmix._data.reading import as_frame
from skbayesmix._data.sample_weights import count_occurrences
from skbayesmix._data.schema import WITH_LEVELS, Schema
from skbayesmix._data.table import SharedEncoding, Table
from skbayesmix._data.unseen import NewRows, UnseenValues, max_log_probability_of_level
from skbayesmix._data.writing import averaged_columns, fill_in, to_table
from skbayesmix._estimators import continuous, evidence, missing
from skbayesmix._estimators.base import BaseMixture
from skbayesmix._estimators.constant import ConstantNumbers, Constants, split_constants
from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.given import check_weights_given, store_given
from skbayesmix._estimators.support import find_far_outside
from skbayesmix._estimators.table import covariates, groups
from skbayesmix._estimators.table.given import given_groups
from skbayesmix._estimators.table.report import Report
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._inference.target import Problem
from skbayesmix._model.families.student.family import StudentFamily
from skbayesmix._model.model import Model
from skbayesmix._model.rows import Rows, merge_rows
from skbayesmix._model.weights.base import WeightModel
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._model.weights.logit import LogitWeights
from skbayesmix._results.predictive import select
from skbayesmix._results.summary import Axis
from skbayesmix._typing import Array, Parameters, Seed
from skbayesmix._warnings import warn

_DRAWS_JUDGED = 15


@documented
class TableMixture(ClusterMixin, BaseMixture):
    """A mixture over a table of categories, counts and correlated measurements.

    Each column, or group of columns, has a family of its own, and groups are independent within a
    component. X may be a pandas, polars or pyarrow table, an array or a list of rows. Missing cells
    and empty strings are summed out. Words that differ only by case or outer spaces are one level.
    A level first seen at prediction lowers its row's score, with a warning.

    Parameters
    ----------
    %(size)s
    families : dict or str, optional
        The family of a column, or of a tuple of columns, given by name or position: "categorical",
        "bernoulli", "count", "student", "beta", "bivariate_beta", "generalized_gaussian" or
        "stable". The columns of a "student" or "bivariate_beta" tuple are dependent. A single name
        holds for all columns. Of the columns left out, text, categories, booleans and numbers with
        2 to 10 repeated values are categorical, and the other numbers form one Student group.
    covariance_type : {"full", "diag"}, default="full"
        Whether the columns of a Student group are correlated.
    covariates : list, optional
        Columns, by name or position, on which the weights depend by a multinomial logit. They have
        no family, and all scores are conditional on them. Text, categories, booleans and what
        ``families`` calls "categorical" are levels. A missing covariate is averaged over, given the
        row's other covariates.
    support : {"auto", "data"}, (low, high) or dict, default="auto"
        The interval of the beta columns, as in `BayesianBetaMixture`, or a dict of it by column.
    resolution : float, array-like of shape (n_features,) or dict, optional
        The step to which the continuous columns were recorded, or a dict of it by column; by
        default it is read from the data. Zero means exact points.
    %(weight_type)s
    %(compress)s
    %(schedule)s
    %(algorithm)s
    %(running)s

    Attributes
    ----------
    families_ : dict
        The family of every column but the covariates, in the form that ``families`` takes.
    categories_ : dict of list
        The levels of each categorical or Bernoulli column.
    parameter_labels_ : dict of list
        For each parameter below that the families have, what the entries of its last axis are.
    coef_ : ndarray of shape (n_components, n_terms)
        With covariates, each component's log odds against the first: the intercept, then a slope
        for each number in its own units, and for each level against its column's first.
        ``weights_`` is then the average over the training rows.
    probabilities_ : ndarray of shape (n_components, n_levels)
        The probability of each level of each column, labelled ``column=level``.
    means_ : ndarray of shape (n_components, n_columns)
        The means of the numeric columns, in the table's order. Stable ones have ``locations_``.
    scales_ : ndarray of shape (n_components, n_columns)
        The scales of the Student, generalized Gaussian and stable columns.
    correlations_ : ndarray of shape (n_components, n_pairs)
        Those of the pairs within each Student group, labelled ``first & second``.
    degrees_of_freedom_ : ndarray of shape (n_components, n_groups)
        Those of each Student group.
    dispersions_ : ndarray of shape (n_components, n_columns)
        Of the counts, whose variance is ``mean + dispersion * mean**2``.
    support_ : ndarray of shape (2, n_features)
        The edges of the beta columns, and infinite for the others.
    %(resolution_)s
    %(inferred_)s
    %(fitted_)s

    Notes
    -----
    The other families' parameters have the names that their own estimators give them, except for
    ``stable_alpha_``, ``stable_beta_`` and ``bivariate_shapes_``.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skbayesmix import TableMixture
    >>> table = load_iris(as_frame=True).frame
    >>> model = TableMixture(3, random_state=0).fit(table)
    >>> list(model.families_.values())
    ['student', 'categorical']
    >>> model.probabilities_.argmax(axis=1).tolist()
    [0, 1, 2]
    """

    _takes_tables = True

    fit_predict = BaseMixture.fit_predict
    cdf, ppf, expected_shortfall = continuous.cdf, continuous.ppf, continuous.expected_shortfall
    component_densities = continuous.component_densities
    log_marginal_likelihood = evidence.log_marginal_likelihood

    families: Any
    covariates: Any
    compress: bool
    _covariates: dict[str, Any] | None  # see ``covariates``
    _columns_: dict[str, Any]  # the fields of the schema and of the units
    _groups: list[tuple]
    probabilities_: Array

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        families: Any = None,
        covariance_type: str = "full",
        covariates: Any = None,
        n_components_prior: Any = "geometric",
        max_components: int = 10,
        weight_concentration_prior: float = 1.0,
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

    def __sklearn_tags__(self) -> Tags:
        tags, given = super().__sklearn_tags__(), self.families
        names = list(given.values()) if isinstance(given, Mapping) else [given]
        # scikit-learn's checks then hand over whole numbers from zero up.
        tags.input_tags.categorical = "count" in names or "categorical" in names
        tags.input_tags.positive_only = "count" in names
        return tags

    def _schema(self) -> Schema:
        return Schema(**self._columns_["schema"])

    def _store_columns(self, schema: Schema, units: groups.Units) -> None:
        self._columns_ = {"schema": schema._asdict(), "units": units._asdict()}
        self.families_ = schema.families()
        self.categories_ = {schema.labels[j]: list(own) for j, own in schema.levels.items()}
        self.resolution_, self.support_ = units.resolution.copy(), units.support.copy()

    def _read(self, table: Table, training: TrainingRows) -> Array:
        if "schema" in training.shared:
            schema = Schema(**training.shared["schema"])
        else:
            occurrences = count_occurrences(training.counts, training.has_sampling_weights)
            empty = set(training.empty_columns.tolist())
            schema = Schema.learn(table, self.families, self.covariates, occurrences, empty)
        self._columns_ = {"schema": schema._asdict()}
        values = schema.encode(table, is_quiet=True).values
        schema.check_counts(with_positive_weight(values, training.counts)[0])
        return values

    def _problem(self, training: TrainingRows, weight_model: DirichletWeights) -> Problem:
        check_flag("compress", self.compress)
        schema, rows = self._schema(), merge_rows(training.values, training.counts)
        units = groups.given_units(self, schema, training)
        given_resolution = units.resolution.copy()
        self._covariates = None
        if schema.covariates:
            weight_model = covariates.learn_weights(schema, training, weight_model.concentration)
            labels = covariates.label_coefficients(schema, feature_names(self))
            self._covariates = covariates.to_stored(weight_model, labels)
        whole = Model(groups.learn_groups(self, schema, rows, units), weight_model)
        if not whole.n_parameters:
            raise ValueError(
                f"Every column of X has a single level in all n_samples={len(training.values)} "
                "rows, so the model has no parameter. Add a column that varies."
            )
        self._store_columns(schema, units)
        rows = Rows(whole.encode(rows.values), rows.counts)
        fitted, constants, rows = split_constants(whole, rows, training, given_resolution)
        self._groups, self._constants = groups.to_stored(fitted), None
        if constants is not None:
            self._constants = {
                "groups": groups.to_stored(constants.model.groups),
                "parameters": constants.parameters,
                "numbers": constants.numbers._asdict(),
            }
        return Problem(Model(fitted, weight_model), rows)

    def _encoding(self) -> SharedEncoding:
        units = groups.Units(**self._columns_["units"])
        return {
            "schema": self._columns_["schema"],
            "resolution": units.resolution,
            "support": units.support,
            "edge_widths": units.edge_widths,
        }

    def _groups_of_model(self) -> tuple:
        return groups.from_stored(self._groups)

    def _weight_model(self) -> WeightModel:
        stored = self._covariates
        return super()._weight_model() if stored is None else covariates.from_stored(stored)

    def _draw_labels(self, X: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if self._covariates is None:
            return super()._draw_labels(X, rng)
        weights = covariates.from_stored(self._covariates)
        return covariates.draw_labels(weights, self._component_draws, X, rng)

    def _constant_distribution(self) -> Constants | None:
        if (stored := self._constants) is None:
            return None
        model = Model(groups.from_stored(stored["groups"]))
        return Constants(model, stored["parameters"], ConstantNumbers(**stored["numbers"]))

    def _empty_columns(self) -> Array:
        return np.array(self._schema().empty_columns, dtype=int)

    def _warn_of_unreliable_estimates(self, problem: Problem) -> None:
        if isinstance(problem.model.weights, LogitWeights) and "posterior_" not in vars(self):
            covariates.warn_if_undetermined(problem.model.weights, self._estimates()["coef"])
        index, columns = evenly_spaced(len(self._component_draws["weights"]), _DRAWS_JUDGED), []
        for group in self._model().groups:
            if isinstance(group.family, StudentFamily):
                draws = (select(group.own(self._component_draws), (s, ~self._empty)) for s in index)
                marks = np.mean([group.family.entangled_intervals(draw) for draw in draws], axis=0)
                columns += group.columns[marks > 0.5].tolist()
        if columns:
            warn(
                UserWarning(
                    f"Within a component, {name_columns(self, sorted(columns))} fix each other "
                    "more finely than they were recorded. The Student family is then only "
                    "approximate, and its correlations and degrees of freedom may be biased. Drop "
                    "a column that follows from the others, or make coarse ones 'categorical'."
                )
            )

    def _report(self) -> Report:
        own = self._model().groups, list(self._component_draws), self._constant_distribution()
        terms = [] if self._covariates is None else self._covariates["labels"]
        return Report(*own, self._schema(), feature_names(self), terms)

    def _publish(self) -> None:
        report = self._report()
        private = self._estimates()
        for name in private:
            delattr(self, f"{name}_")
        for name, values in report.publish(private).items():
            setattr(self, f"{name}_", values)
        self.parameter_labels_ = {name: axis.labels for name, axis in report.axes().items()}
        if "posterior_" in vars(self):
            self.posterior_ = report.publish(self.posterior_)

    def _retrieve(self, draws: Parameters) -> Parameters:
        return self._report().retrieve(draws)

    def _axes(self) -> dict[str, Axis]:
        return self._report().axes()

    def _items(self) -> list[tuple[str, int]]:
        return self._report().items()

    def _level_probabilities(self, j: int) -> Array:
        """Return the estimated probabilities of one column's levels, (n_components, n_levels)."""
        schema = self._schema()
        first = sum(len(schema.levels[i]) for i in schema.columns_of(*WITH_LEVELS) if i < j)
        return self.probabilities_[:, first : first + len(schema.levels[j])]

    def _read_new(self, table: Table) -> NewRows:
        schema = self._schema()
        values, new_levels = schema.encode(table)
        schema.check_counts(values)
        unseen = find_far_outside(self, values)
        for j, (rows, steps) in new_levels.items():
            if j not in schema.covariates:  # on which the scores are conditional
                ceiling = max_log_probability_of_level(
                    self._level_probabilities(j), self._n_training_rows
                )
                unseen.append(UnseenValues(j, rows, steps, ceiling))
        return NewRows(values, unseen)

    def _write(self, X: Array) -> Any:
        return to_table(self._schema(), X)

    def impute(self, X: Any, *, power: float = 1.0) -> Any:
        """Return a copy of X with each missing cell filled in from the rest of its row.

        A number is the conditional mean, also in a column of a few numeric levels such as ratings.
        It is rounded for a count, or where the column's type holds integers. Text, booleans and
        categories get the likeliest level. A missing covariate stays missing.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            Rows with missing cells.
        power : float, default=1.0
            That of the observed cells' likelihood, as in `BernoulliMixture.impute`.

        Returns
        -------
        table of shape (n_samples, n_features)
            Of the same kind as X, and with its types.
        """
        self._model()
        frame = as_frame(X)  # a lazy frame is collected only once
        X = X if frame is None else frame
        table, schema = self._read_table(X, reset=False), self._schema()
        decode = partial(groups.decode_means, schema, averaged_columns(table, schema))
        return fill_in(X, table, schema, missing.with_means(self, table, power, decode))

    @classmethod
    def from_parameters(cls, weights: Any, *, columns: dict[Any, dict[str, Any]]) -> Self:
        """Return a fitted mixture with known parameters, in the order given.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            The weights, which sum to one.
        columns : dict
            From a column, or a tuple of them, to a dict of its ``family`` and its parameters, with
            a row for each component. Columns have names, or count from 0. A categorical column
            takes ``levels`` and ``probabilities``, and a count ``means`` and ``dispersions``. A
            Student group takes ``means``, ``scales``, ``degrees_of_freedom`` and optional matrices
            of ``correlations``. The others take what their own estimators do.

        Returns
        -------
        TableMixture
        """
        weights = check_weights_given(weights)
        schema, own, parameters = given_groups(weights, columns)
        mixture, size = cls(weights.size, families=schema.families()), len(schema.labels)
        support = np.tile([[-np.inf], [np.inf]], size)
        for group in own:
            support[:, group.columns] = getattr(group.family, "support", support[:, group.columns])
        mixture._store_columns(schema, groups.Units(np.zeros(size), support, support * np.nan))
        mixture._groups = groups.to_stored(own)
        mixture._constants = mixture._covariates = None
        store_given(mixture, weights, parameters, size)
        check_columns(mixture, schema.labels if schema.library == "pandas" else None, size, True)
        mixture._publish()
        return mixture
