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
from skbayesmix._inference.rows import are_whole
from skbayesmix._inputs import check_weights, count_rows, in_order, labelled
from skbayesmix._meta import MetaEstimator, with_seed
from skbayesmix._mixtures.sharing import share
from skbayesmix._mixtures.weighting import are_sampling, are_shares, to_effective_counts
from skbayesmix._numerics.ranges import column_ranges
from skbayesmix._persistence import atomic_fit
from skbayesmix._search import ComponentSearch
from skbayesmix._tables.reading import Table
from skbayesmix._typing import Array
from skbayesmix._warnings import holding_warnings, warn, warn_each_once

# What a fit learns about the columns, and the parameter that hands it to another fit.
_SHARED = {"support_": "support", "resolution_": "resolution", "thresholds_": "binarize"}


def _fit_class(estimator: Any, X: Any, weights: Array | None) -> tuple[Any, list[Warning]]:
    with holding_warnings() as held:
        return estimator.fit(X, sample_weight=weights), held


def _are_relative(weights: Array, members: list[Array]) -> bool:
    """Tell whether weights can only mean how much the rows, or the classes, matter."""
    by_class = np.ptp(weights[weights > 0]) > 0 and not any(np.ptp(weights[m]) for m in members)
    return not are_whole(weights) and bool(by_class or are_shares(weights))


class MixtureClassifier(ClassifierMixin, MetaEstimator):
    """Bayes' rule over one mixture per class.

    All classes get the same support, resolution, binarisation, families and levels, learned from
    all training rows, so that their densities compare.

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
            The rows' weights, of the mixture's ``weight_type``. Fractions that sum to one, as in
            boosting, or that vary only between classes, are always taken as sampling weights.

        Returns
        -------
        self
        """
        n_jobs = check_n_jobs(self.n_jobs)
        self._mixture(self.estimator)
        if y is None:
            raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
        rows = self._read(X, reset=True)
        y = column_or_1d(unmasked(y), warn=True)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(np.empty(rows.shape[0]), y)
        check_classification_targets(y)
        weights = check_weights(sample_weight, X, len(y))
        weights = np.ones(len(y)) if weights is None else weights
        self.classes_ = np.unique(y[weights > 0])
        members = [(y == label) & (weights > 0) for label in self.classes_]
        self.class_prior_ = self._check_priors(np.array([weights[own].sum() for own in members]))
        template = clone(self.estimator)
        if _are_relative(weights, members):
            self._mixture(template).set_params(weight_type="sampling")
        # The probe reads X itself, whose index can show that a file was misread.
        probe = self._learn_columns(with_seed(self._mixture(template)), X, weights)
        kept = slice(None) if weights.all() else weights > 0
        rows = rows.with_values(rows.values[kept])
        if self._takes_answers:  # codes for missing may be all that a class has in a column
            rows = rows.with_values(probe._read_new(rows))
        tasks = [
            delayed(_fit_class)(*self._for_class(template, rows, weights[kept], own[kept]))
            for own in members
        ]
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

    def _learn_columns(self, mixture: Any, X: Any, weights: Array) -> Any:
        """Give a mixture what all classes share, from the briefest fit to all rows. Return that."""
        probe = clone(mixture).set_params(n_components=1, n_chains=1, n_warmup=0, n_draws=1)
        _, held = _fit_class(probe.set_params(thin=1, verbose=0), X, weights)
        warn_each_once([warning for warning in held if not isinstance(warning, ConvergenceWarning)])
        names = probe.get_params()
        shared = {name: getattr(probe, key) for key, name in _SHARED.items() if name in names}
        if self._takes_tables:  # which hands on all that in another way
            shared = {"families": probe.families_}
        if getattr(mixture, "binarize", 0) is None:  # which must go on refusing other values
            del shared["binarize"]
        share(probe, mixture.set_params(**shared))
        return probe

    def _for_class(
        self, template: Any, X: Table, weights: Array, own: Array
    ) -> tuple[Any, Table, Array]:
        """Return one class's estimator, rows and weights."""
        estimator = clone(template)
        mixture = self._mixture(estimator)
        rows, counts = X.values[own], weights[own]
        if are_sampling(mixture):
            counts = to_effective_counts(counts)
        if isinstance(mixture.n_components, int | np.integer):
            mixture.set_params(n_components=min(mixture.n_components, count_rows(counts, 0)))
        unseen = np.isnan(column_ranges(rows).low)
        covariates = list(
            mixture._shared_columns["schema"]["covariates"] if self._takes_tables else ()
        )
        if covariates and np.isnan(rows[:, covariates]).any(axis=1).all():
            unseen[covariates] = True
        if unseen.any():
            rows, counts = _with_pooled_rows(rows, counts, X.values, unseen)
        return estimator, X.with_values(rows), counts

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
        X = self._read(X, reset=False)
        with holding_warnings() as held:
            scores = np.column_stack([estimator.score_samples(X) for estimator in self.estimators_])
        warn_each_once(held)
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


def _with_pooled_rows(rows: Any, counts: Array, pooled: Any, unseen: Array) -> tuple[Any, Array]:
    """Give a class that never shows a column that column's two extremes among all classes.

    They come as two more rows, missing elsewhere, which leaves the class vague in that column.
    """
    ranges = column_ranges(pooled)
    extra = np.where(unseen, [ranges.low, ranges.high], np.nan)
    rows = (
        sparse.vstack([rows, extra], "csr") if sparse.issparse(rows) else np.vstack([rows, extra])
    )
    return rows, np.r_[counts, 1, 1]
