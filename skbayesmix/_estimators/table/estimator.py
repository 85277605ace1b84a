"""The mixture over a table."""

from collections.abc import Mapping
from typing import Any, Self

from sklearn.utils import Tags

from skbayesmix._checks import check_choice, check_number
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.encoder import Coding, Encoder
from skbayesmix._data.sample_weights import count_occurrences
from skbayesmix._data.schema import Schema
from skbayesmix._data.table import Table
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.units import Units
from skbayesmix._estimators.base import result_of
from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.fitting.preparation import ModelOfRows
from skbayesmix._estimators.fitting.settings import Settings
from skbayesmix._estimators.mixins import (
    ClusteringMixin,
    DistributionMixin,
    EvidenceMixin,
    ImputationMixin,
)
from skbayesmix._estimators.table.covariates import label_coefficients, learn_logit_weights
from skbayesmix._estimators.table.given import given_table
from skbayesmix._estimators.table.groups import given_units, learn_groups
from skbayesmix._model.families.common.given import check_given_weights
from skbayesmix._model.model import Model
from skbayesmix._model.rows import Rows, merge_rows
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._results.imputation import impute_table
from skbayesmix._results.result import Result
from skbayesmix._typing import Seed


@documented
class TableMixture(ClusteringMixin, DistributionMixin, EvidenceMixin, ImputationMixin):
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

    _input_kind = "table"

    families: Any
    covariance_type: str
    covariates: Any
    support: Any
    resolution: Any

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
        tags = super().__sklearn_tags__()
        given = self.families
        names = list(given.values()) if isinstance(given, Mapping) else [given]
        # scikit-learn's checks then hand over whole numbers from zero up.
        tags.input_tags.categorical = "count" in names or "categorical" in names
        tags.input_tags.positive_only = "count" in names
        return tags

    def _learn_coding(self, table: Table, training: TrainingRows) -> Coding:
        """Return the table's schema: the family and the levels of each column."""
        occurrences = count_occurrences(training.counts, training.has_sampling_weights)
        empty_columns = set(training.empty_columns.tolist())
        return Schema.learn(table, self.families, self.covariates, occurrences, empty_columns)

    def _learn_units(self, coding: Coding, training: TrainingRows) -> Units:
        """Return the units that the parameters ``resolution`` and ``support`` give the columns."""
        assert isinstance(coding, Schema)
        return given_units(coding, training, self.resolution, self.support)

    def _build_model(
        self, encoder: Encoder, training: TrainingRows, settings: Settings
    ) -> ModelOfRows:
        """Return the model with a family for each group of columns, and with any covariates."""
        schema = encoder.schema
        assert schema is not None
        structure = check_choice("covariance_type", self.covariance_type, ["full", "diag"])
        rows = merge_rows(training.values, training.counts)
        groups = learn_groups(
            schema,
            rows,
            encoder.units,
            has_correlations=structure == "full",
            counts_classes=settings.counts_components,
        )
        if schema.covariates:
            model = Model(groups, learn_logit_weights(schema, training, settings.concentration))
            labels = label_coefficients(schema, encoder.columns.as_text())
        else:
            model = Model(groups, DirichletWeights(settings.concentration))
            labels = ()
        if not model.n_parameters:
            raise ValueError(
                f"Every column of X has a single level in all n_samples={len(training.values)} "
                "rows, so the model has no parameter. Add a column that varies."
            )
        encoded = Rows(model.encode(rows.values), rows.counts)
        return ModelOfRows(model, encoded, coefficient_labels=labels)

    def _fitted_attributes(self, result: Result) -> dict[str, Any]:
        """Return the public attributes, with those that describe the table's columns."""
        schema = result.encoder.schema
        assert schema is not None
        return super()._fitted_attributes(result) | {
            "families_": schema.families(),
            "categories_": {schema.labels[j]: list(levels) for j, levels in schema.levels.items()},
            "parameter_labels_": {name: axis.labels for name, axis in result.layout.axes().items()},
            "resolution_": result.encoder.units.resolution.copy(),
            "support_": result.encoder.units.support.copy(),
        }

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
            The power of the observed cells' likelihood, as in `BernoulliMixture.impute`.

        Returns
        -------
        table of shape (n_samples, n_features)
            Of the same kind as X, and with its types.
        """
        return impute_table(result_of(self), X, check_number("power", power, 0, 1))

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
        weights = check_given_weights(weights)
        schema, model, parameters = given_table(weights, columns)
        names = ColumnNames(
            len(schema.labels), None if schema.library == "numpy" else schema.labels
        )
        mixture = cls(weights.size, families=schema.families())
        return mixture._adopt_parameters(names, schema, model, parameters)
