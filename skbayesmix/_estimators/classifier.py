"""Classification with one mixture per class."""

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
from skbayesmix._data.inputs import check_weights, count_rows, in_order, labelled
from skbayesmix._data.sample_weights import to_counts
from skbayesmix._data.table import SharedEncoding, Table
from skbayesmix._estimators.meta import MetaEstimator, with_seed
from skbayesmix._estimators.search import ComponentSearch
from skbayesmix._estimators.training import count_missing
from skbayesmix._numerics.ranges import column_ranges
from skbayesmix._persistence import atomic_fit
from skbayesmix._typing import Array
from skbayesmix._warnings import holding_warnings, warn, warn_each_once


def _fit_class(template: Any, table: Table, weights: Array) -> tuple[Any, list[Warning]]:
    """Fit a clone to the rows of one class, with no more components than the class has rows."""
    estimator = clone(template)
    n_components = estimator.n_components
    if isinstance(n_components, int | np.integer) and not isinstance(estimator, ComponentSearch):
        counts = to_counts(weights, table.shared["has_sampling_weights"])
        estimator.n_components = min(n_components, count_rows(counts, 0))
    with holding_warnings() as held:
        estimator.fit(table, sample_weight=weights)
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
        self._mixture(self.estimator)
        if y is None:
            raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
        table = self._read(X, reset=True)
        y = column_or_1d(unmasked(y), warn=True)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(np.empty(table.shape[0]), y)
        check_classification_targets(y)
        weights = check_weights(sample_weight, table.row_index, len(y))
        weights = np.ones(len(y)) if weights is None else weights
        self.classes_ = np.unique(y[weights > 0])
        members = [(y == label) & (weights > 0) for label in self.classes_]
        self.class_prior_ = self._check_priors(np.array([weights[own].sum() for own in members]))
        template = clone(self.estimator)
        mixture = with_seed(self._mixture(template))
        training, shared = clone(mixture)._learn_shared_encoding(table, weights)
        self._constant_columns_ = shared["constant_columns"]
        # A yes/no column's codes for missing may be all that one class has in that column.
        values = training.values if self._takes_answers else table.values
        tasks = []
        for own in members:
            rows, own_weights = _rows_of_class(values, weights, own, training.empty_columns, shared)
            tasks.append(delayed(_fit_class)(template, table.with_rows(rows, shared), own_weights))
        results = Parallel(n_jobs, prefer="threads")(tasks)
        self.estimators_ = [estimator for estimator, _ in results]
        self._pass_on([held for _, held in results])
        return self

    @staticmethod
    def _mixture(estimator: Any) -> Any:
        mixture = estimator.estimator if isinstance(estimator, ComponentSearch) else estimator
        if not hasattr(mixture, "from_parameters") or isinstance(mixture, type):
            raise TypeError(
                f"estimator must be a skbayesmix mixture or a ComponentSearch of one; got "
                f"{estimator!r}. Put any preprocessing before the classifier in a Pipeline."
            )
        return mixture

    def _check_priors(self, sizes: Array) -> Array:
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

    def _pass_on(self, held: list[list[Warning]]) -> None:
        """Issue the classes' warnings, with one for all that did not converge."""
        slow = [[w for w in own if isinstance(w, ConvergenceWarning)] for own in held]
        labels = [label for label, own in zip(self.classes_.tolist(), slow, strict=True) if own]
        if labels:
            first = next(own[0] for own in slow if own)
            warn(ConvergenceWarning(f"In classes {labels}, starting with the first: {first}"))
        warn_each_once([w for own in held for w in own if not isinstance(w, ConvergenceWarning)])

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
        check_is_fitted(self)
        mixtures = [getattr(own, "best_estimator_", own) for own in self.estimators_]
        # The classes share one encoding. A value that none of them can produce, and a column that
        # was constant in all of them, say nothing about the class, so neither enters the scores.
        values = mixtures[0]._check_new_rows(self._read(X, reset=False))
        encoded = (mixture._encode_values(values, self._constant_columns_) for mixture in mixtures)
        scores = np.column_stack(
            [m._log_density(Z) for m, Z in zip(mixtures, encoded, strict=True)]
        )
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
        check_is_fitted(self)
        table = self._read(X, reset=False)
        return super().score(
            table, y, check_weights(sample_weight, table.row_index, table.shape[0])
        )


def _rows_of_class(
    values: Any, weights: Array, is_member: Array, empty_columns: Array, shared: SharedEncoding
) -> tuple[Any, Array]:
    """Return the rows of one class and their weights.

    A class that never shows some column gets two more rows, with that column's extremes among all
    classes and no other value. They leave the class vague in that column.
    """
    rows, own_weights = values[is_member], weights[is_member]
    is_unseen = count_missing(rows, axis=0) == rows.shape[0]
    is_unseen[empty_columns] = False
    if not is_unseen.any():
        return rows, own_weights
    ranges = column_ranges(values[weights > 0])
    extra = np.where(is_unseen, [ranges.low, ranges.high], np.nan)
    is_sparse = sparse.issparse(rows)
    rows = sparse.vstack([rows, extra], "csr") if is_sparse else np.vstack([rows, extra])
    one_row = own_weights.mean() if shared["has_sampling_weights"] else 1.0
    return rows, np.r_[own_weights, one_row, one_row]
