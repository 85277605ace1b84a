"""Classification with one mixture per class."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
)

from skbayesmix._checks import check_n_jobs, check_values, unmasked
from skbayesmix._data.columns import ColumnNames, in_order, labelled
from skbayesmix._data.encoder import Encoder
from skbayesmix._data.input_rules import read_training_table
from skbayesmix._data.sample_weights import check_weights, count_rows, to_counts
from skbayesmix._data.training import count_missing
from skbayesmix._estimators.base import BaseMixture, input_rules_of, prepare_fit, result_of
from skbayesmix._estimators.fitting.preparation import PreparedFit, RowsOfClass
from skbayesmix._estimators.meta import MetaEstimator, fix_seed
from skbayesmix._estimators.search import ComponentSearch, best_mixture
from skbayesmix._numerics.ranges import column_ranges
from skbayesmix._persistence import atomic_fit
from skbayesmix._results.prediction import encode_values, log_density
from skbayesmix._typing import Array
from skbayesmix._warnings import holding_warnings, warn, warn_each_once


def _mixture_within(estimator: Any) -> BaseMixture:
    """Return a classifier's ``estimator`` or the mixture that it searches, and refuse all else."""
    mixture = estimator.estimator if isinstance(estimator, ComponentSearch) else estimator
    if not isinstance(mixture, BaseMixture):
        raise TypeError(
            f"estimator must be a skbayesmix mixture or a ComponentSearch of one; got "
            f"{estimator!r}. Put any preprocessing before the classifier in a Pipeline."
        )
    return mixture


def _select_class(
    whole: PreparedFit, constant_columns: Array, is_member: Array
) -> tuple[RowsOfClass, Array]:
    """Return the rows of one class with the whole table's encoder, and the weights of those rows.

    A class that never shows some column gets two more rows, with that column's extremes among all
    classes and no other value. Those rows leave the class vague in that column.
    """
    assert whole.sample_weight is not None
    # A yes/no column's codes for missing may be all that one class has in that column.
    values = whole.training.values if whole.encoder.rules.kind == "answers" else whole.table.values
    rows = values[is_member]
    weights = whole.sample_weight[is_member]
    is_unseen = count_missing(rows, axis=0) == rows.shape[0]
    is_unseen[whole.encoder.empty_columns] = False
    if is_unseen.any():
        ranges = column_ranges(values[whole.sample_weight > 0])
        extremes = np.where(is_unseen, [ranges.low, ranges.high], np.nan)
        if sparse.issparse(rows):
            rows = sparse.vstack([rows, extremes], "csr")
        else:
            rows = np.vstack([rows, extremes])
        weight_of_one_row = weights.mean() if whole.encoder.has_sampling_weights else 1.0
        weights = np.r_[weights, weight_of_one_row, weight_of_one_row]
    return RowsOfClass(whole.table.with_rows(rows), whole.encoder, constant_columns), weights


def _fit_class(
    template: BaseMixture | ComponentSearch, rows: RowsOfClass, weights: Array
) -> tuple[BaseMixture | ComponentSearch, list[Warning]]:
    """Fit a clone to the rows of one class, and return the clone with the warnings of its fit.

    A mixture gets no more components than the class has rows.
    """
    estimator = clone(template)
    n_components = estimator.n_components
    if isinstance(n_components, int | np.integer) and not isinstance(estimator, ComponentSearch):
        counts = to_counts(weights, rows.encoder.has_sampling_weights)
        estimator.n_components = min(n_components, count_rows(counts, 0))
    with holding_warnings() as held:
        estimator.fit(rows, sample_weight=weights)
    estimator.n_components = n_components  # so that a clone remembers nothing of these rows
    return estimator, held


class MixtureClassifier(ClassifierMixin, MetaEstimator):
    """Bayes' rule over one mixture per class.

    All classes get the same support, resolution, binarisation, families and levels, learned from
    all training rows, so that their densities compare. A column that is constant in all training
    rows never changes a prediction.

    Parameters
    ----------
    estimator : mixture or ComponentSearch
        What to fit to each class. A search gives each class its own number of components. A class
        with fewer rows than components gets as many components as it has rows.
    priors : array-like of shape (n_classes,), dict or pandas.Series, optional
        The classes' probabilities, by label or in the order of ``classes_``. By default, their
        frequencies. Labels that no training row has are left out, and the others scaled up.
    n_jobs : int, optional
        The number of classes to fit at once, through joblib.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels of the rows that have a positive weight, sorted.
    class_prior_ : ndarray of shape (n_classes,)
        Their probabilities.
    estimators_ : list
        Their fitted estimators.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skbayesmix import GGMixture, MixtureClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> classifier = MixtureClassifier(GGMixture(1, shape=2, random_state=0)).fit(X, y)
    >>> classifier.predict([[5.0, 3.4, 1.5, 0.2]])
    array([0])
    """

    _columns_: ColumnNames
    _constant_columns_: Array  # the positions of the columns that were constant in all classes

    def __init__(self, estimator: Any, *, priors: Any = None, n_jobs: int | None = None) -> None:
        self.estimator = estimator
        self.priors = priors
        self.n_jobs = n_jobs

    @atomic_fit
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a mixture to the rows of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), optional
            The rows' weights, of the mixture's ``weight_type``. By default fractions, as boosting
            and balanced class weights give, are sampling weights.

        Returns
        -------
        self
        """
        n_jobs = check_n_jobs(self.n_jobs)
        rules = replace(
            input_rules_of(_mixture_within(self.estimator)), estimator_name=type(self).__name__
        )
        if y is None:
            raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
        table = read_training_table(X, rules)
        y = column_or_1d(unmasked(y), warn=True)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(np.empty(table.shape[0]), y)
        check_classification_targets(y)
        weights = check_weights(sample_weight, table.row_index, len(y))
        if weights is None:
            weights = np.ones(len(y))
        self.classes_ = np.unique(y[weights > 0])
        memberships = [(y == label) & (weights > 0) for label in self.classes_]
        class_sizes = np.array([weights[is_member].sum() for is_member in memberships])
        self.class_prior_ = self._check_priors(class_sizes)

        template = clone(self.estimator)
        mixture = _mixture_within(template)
        fix_seed(mixture)
        whole = prepare_fit(clone(mixture), table, weights)
        self._columns_ = table.column_names
        self._constant_columns_ = np.empty(0, dtype=int)
        if whole.constants is not None:
            self._constant_columns_ = whole.constants.columns
        classes = (_select_class(whole, self._constant_columns_, marks) for marks in memberships)
        tasks = [delayed(_fit_class)(template, *rows_and_weights) for rows_and_weights in classes]
        outcomes = Parallel(n_jobs, prefer="threads")(tasks)
        self.estimators_ = [estimator for estimator, _ in outcomes]
        self.__dict__.update(self._columns_.fitted_attributes())
        self._pass_on_warnings([held for _, held in outcomes])
        return self

    def _check_priors(self, sizes: Array) -> Array:
        """Return the classes' probabilities: ``priors``, or else their shares of the weight."""
        if self.priors is None:
            return sizes / sizes.sum()
        labels = self.classes_.tolist()
        entries = labelled(self.priors, labels)
        given = self.priors if entries is None else list(entries.values())
        priors = check_values("priors", given, np.shape(given), 0, 1)
        if (entries is None and priors.shape != sizes.shape) or abs(priors.sum() - 1) > 1e-6:
            raise ValueError(
                f"priors must be {sizes.size} probabilities that sum to 1, one for each class; "
                f"got {self.priors!r}."
            )
        if entries is None:
            return priors
        priors = np.array(in_order("priors", entries, labels, "class"), dtype=float)
        if not priors.any():
            raise ValueError(f"priors gives none of the classes {labels} any probability.")
        return priors / priors.sum()

    def _pass_on_warnings(self, warnings_by_class: list[list[Warning]]) -> None:
        """Issue the warnings of the classes' fits, with one for all that did not converge."""
        unconverged: dict[Any, Warning] = {}
        others = []
        for label, held in zip(self.classes_.tolist(), warnings_by_class, strict=True):
            for warning in held:
                if isinstance(warning, ConvergenceWarning):
                    unconverged.setdefault(label, warning)
                else:
                    others.append(warning)
        if unconverged:
            first = next(iter(unconverged.values()))
            where = f"In classes {list(unconverged)}"
            warn(ConvergenceWarning(f"{where}, starting with the first: {first}"))
        warn_each_once(others)

    def _encoder(self) -> Encoder:
        """Return the encoder that all classes share, with this classifier's name for messages."""
        check_is_fitted(self)
        encoder = result_of(best_mixture(self.estimators_[0])).encoder
        rules = replace(encoder.rules, estimator_name=type(self).__name__)
        return replace(encoder, rules=rules, columns=self._columns_)

    def predict_log_proba(self, X: Any) -> Array:
        """Return the log of each row's probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        # A value that no class can produce, and a column that was constant in all of them, say
        # nothing about the class, so neither enters the scores.
        values = self._encoder().encode(X).values
        scores = np.empty((values.shape[0], self.classes_.size))
        for c, estimator in enumerate(self.estimators_):
            result = result_of(best_mixture(estimator))
            rows = encode_values(result, values, ignored_columns=self._constant_columns_)
            scores[:, c] = log_density(result, rows)
        with np.errstate(divide="ignore"):
            return log_softmax(scores + np.log(self.class_prior_), axis=1)

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """Return each row's most probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), optional
            The rows' weights.

        Returns
        -------
        float
        """
        table = self._encoder().read(X)
        weights = check_weights(sample_weight, table.row_index, table.shape[0])
        return super().score(table, y, weights)
