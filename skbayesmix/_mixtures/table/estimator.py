"""The mixture over a table."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from skbayesmix._checks import check_flag
from skbayesmix._families.student.family import StudentFamily
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._inference.model import Model
from skbayesmix._inference.rows import Rows, merge_rows
from skbayesmix._inference.target import Problem
from skbayesmix._inputs import feature_names, name_columns
from skbayesmix._mixtures import continuous, evidence, missing
from skbayesmix._mixtures.base import BaseMixture
from skbayesmix._mixtures.constant import Constants, split_constants
from skbayesmix._mixtures.docstrings import documented
from skbayesmix._mixtures.given import check_weights_given, store_given
from skbayesmix._mixtures.sharing import clone_with_shared
from skbayesmix._mixtures.support import warn_if_far_outside
from skbayesmix._mixtures.table import covariates, groups
from skbayesmix._mixtures.table.given import given_groups
from skbayesmix._mixtures.table.report import Report
from skbayesmix._mixtures.weighting import count_occurrences, read_weights
from skbayesmix._posterior.predictive import select
from skbayesmix._posterior.summary import Axis
from skbayesmix._tables.layout import check_layout
from skbayesmix._tables.reading import read_table
from skbayesmix._tables.schema import Schema
from skbayesmix._tables.writing import fill_in, to_table
from skbayesmix._typing import Array, Parameters, Seed
from skbayesmix._warnings import warn
from skbayesmix._weights.base import WeightModel
from skbayesmix._weights.dirichlet import DirichletWeights
from skbayesmix._weights.logit import LogitWeights

_DRAWS_JUDGED = 15


@documented
class TableMixture(ClusterMixin, BaseMixture):
    """A mixture over a table of categories, counts and correlated measurements.

    Each column, or group of columns, has a family of its own, and groups are independent within a
    component. X may be a pandas or polars frame, an array or a list of rows. Missing cells and
    empty strings are summed out. Levels that differ only by case or outer spaces are one, and a
    level first seen at prediction counts as missing, with a warning.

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
        ``families`` calls "categorical" are levels. Rows that miss any covariate share weights of
        their own, or get ``weights_`` if no training row did.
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
    __sklearn_clone__ = clone_with_shared

    families: Any
    covariates: Any
    compress: bool
    _covariates: dict[str, Any] | None = None  # see ``covariates``
    _columns_: dict[str, Any]  # the fields of the schema and of the units
    _groups: list[tuple]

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
        weight_type: str = "count",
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

    def _read(self, X: Any, sample_weight: Any) -> tuple[Array, Array | None]:
        table = read_table(self, X, reset=True)
        weights = read_weights(self, sample_weight, X, table.shape[0])
        kept = slice(None) if weights is None else weights > 0
        shared = vars(self).get("_shared_columns")
        if shared is None and (self.families is None or table.shape[1] > 1):
            check_layout(X, table, weights)
        missing.refuse_unobserved(self, np.asarray(np.isnan(table.values[kept]).all(axis=0)))
        if shared is not None:
            schema = Schema(**shared["schema"])
        else:
            occurrences = count_occurrences(self, weights)
            schema = Schema.learn(table, self.families, self.covariates, occurrences)
        self._columns_ = shared or {"schema": schema._asdict()}
        values = schema.encode(table, is_quiet=True)
        schema.check_counts(values[kept])
        return values, weights

    def _problem(self, X: Array, weights: Array | None, weight_model: DirichletWeights) -> Problem:
        check_flag("compress", self.compress)
        schema, rows = self._schema(), merge_rows(X, weights)
        if "units" in self._columns_:
            units = groups.Units(**{name: v.copy() for name, v in self._columns_["units"].items()})
        else:
            units = groups.given_units(self, schema, rows.values)
        self._covariates = None
        if schema.covariates:
            weight_model = covariates.learn_weights(self, schema, rows, weight_model.concentration)
        whole = Model(groups.learn_groups(self, schema, rows, units), weight_model)
        if not whole.n_parameters:
            raise ValueError(
                f"Every column of X has a single level in all n_samples={len(X)} rows, so the "
                "model has no parameter. Add a column that varies."
            )
        self._store_columns(schema, units)
        fitted, law, rows = split_constants(whole, Rows(whole.encode(rows.values), rows.counts))
        self._groups, self._constants = groups.to_stored(fitted), None
        if law is not None:
            stored = groups.to_stored(law.model.groups)
            self._constants = {"groups": stored, "parameters": law.parameters}
        return Problem(Model(fitted, weight_model), rows)

    def _groups_of_model(self) -> tuple:
        return groups.from_stored(self._groups)

    def _weight_model(self) -> WeightModel:
        stored = self._covariates
        return super()._weight_model() if stored is None else covariates.fitted_weights(stored)

    def _draw_labels(self, X: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if self._covariates is None:
            return super()._draw_labels(X, rng)
        return covariates.draw_labels(self._covariates, self._component_draws, X, rng)

    def _constant_law(self) -> Constants | None:
        if (stored := self._constants) is None:
            return None
        return Constants(Model(groups.from_stored(stored["groups"])), stored["parameters"])

    def _warn_of_doubts(self, problem: Problem) -> None:
        if isinstance(problem.model.weights, LogitWeights) and "posterior_" not in vars(self):
            covariates.warn_if_undetermined(problem.model.weights, self._estimates()["coef"])
        index, columns = evenly_spaced(len(self._component_draws["weights"]), _DRAWS_JUDGED), []
        for group in self._model().groups:
            if isinstance(group.family, StudentFamily):
                draws = (select(group.own(self._component_draws), (s, ~self._empty)) for s in index)
                marks = np.mean([group.family.entangled_cells(draw) for draw in draws], axis=0)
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
        own = self._model().groups, list(self._component_draws), self._constant_law()
        columns, stored = (self._schema(), feature_names(self)), self._covariates
        terms = [] if stored is None else covariates.label_coefficients(stored, *columns)
        return Report(*own, *columns, terms)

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

    def _read_new(self, X: Any) -> Array:
        schema = self._schema()
        values = schema.encode(read_table(self, X, reset=False))
        schema.check_counts(values)
        warn_if_far_outside(self, values)
        return values

    def _write(self, X: Array) -> Any:
        return to_table(self._schema(), X)

    def impute(self, X: Any, *, power: float = 1.0) -> Any:
        """Return a copy of X with each missing cell filled in from the rest of its row.

        A level is the likeliest one, and a number is the mean, rounded for a count or where the
        column holds integers. Both are averaged over draws and chains. A missing covariate stays.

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
        table = read_table(self, X, reset=False)
        return fill_in(X, table, self._schema(), missing.with_means(self, table, power))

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
        if schema.container == "pandas":
            mixture.feature_names_in_ = np.array(schema.labels, dtype=object)
        store_given(mixture, weights, parameters, size)
        mixture._publish()
        return mixture
