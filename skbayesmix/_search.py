"""Choosing the number of components by a criterion."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import ClusterMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skbayesmix._checks import check_choice, check_integer, check_n_jobs
from skbayesmix._inputs import check_rows, check_weights, count_rows
from skbayesmix._meta import MetaEstimator
from skbayesmix._persistence import atomic_fit
from skbayesmix._typing import Array, Seed
from skbayesmix._warnings import holding_warnings, warn, warn_each_once

_METHODS = {name: name for name in ("bic", "aic", "icl", "waic")}
_METHODS["evidence"] = "log_marginal_likelihood"
_CLOSE = 10.0  # as a deviance; a greater difference is usually called decisive


def _fit_one(
    mixture: Any, X: Any, weights: Array | None, criterion: str
) -> tuple[Any, float, list[Warning]]:
    with holding_warnings() as held:
        mixture.fit(X, sample_weight=weights)
        method = getattr(mixture, _METHODS[criterion])
        value = method() if criterion == "evidence" else method(X, sample_weight=weights)
    return mixture, value, held


def _has_doubtful_maximum(mixture: Any) -> bool:
    """Tell if a failure to converge bears on the likelihood's maximum. Slow mixing does not."""
    return not hasattr(mixture, "best_chains_") or not mixture.best_chains_.all()


def _pass_on(held: list[Warning], n_components: int, deficit: float) -> None:
    """Issue a loser's convergence warning if it lost by no more than is in doubt."""
    for warning in held:
        if isinstance(warning, ConvergenceWarning) and deficit < _CLOSE + 2 * warning.doubt:
            found = f"n_components={n_components} lost narrowly, and the choice may be wrong."
            warn(ConvergenceWarning(f"{found} {warning}"))


def _estimator_has(name: str) -> Callable[[Any], bool]:
    return lambda search: hasattr(search.estimator, name)


class ComponentSearch(ClusterMixin, MetaEstimator):
    """Fit a mixture for each of several numbers of components, and keep the best.

    It then predicts and scores like that mixture. A number of components that loses raises a
    convergence warning only if it might have won, and one above the number of rows is passed over.

    Parameters
    ----------
    estimator : mixture
        Any of this package's mixtures. Its ``n_components`` is ignored.
    n_components : sequence of int, default=(1, 2, 3, 4, 5, 6)
        The numbers to try.
    criterion : {"bic", "aic", "icl", "waic", "evidence"}, default="bic"
        What to choose by. The last two need ``algorithm="mcmc"``, and the evidence a mixture with
        ``log_marginal_likelihood``.
    n_jobs : int, optional
        The number of mixtures to fit at once, through joblib.

    Attributes
    ----------
    best_estimator_ : mixture
        The winner, fitted.
    n_components_ : int
        Its number of components.
    results_ : dict of ndarray
        A table that ``pandas.DataFrame`` accepts, with the columns ``"n_components"``, the
        criterion's name, ``"converged"`` and ``"rank"``, which is 1 for the winner.
    labels_ : ndarray of shape (n_samples,)
        The winner's labels of the training rows.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> from skbayesmix import BayesianBetaMixture, ComponentSearch
    >>> truth = BayesianBetaMixture.from_parameters([0.3, 0.7], alpha=[4, 14], beta=[16, 6])
    >>> X, _ = truth.sample(500, random_state=0)
    >>> ComponentSearch(BayesianBetaMixture(random_state=0), [1, 2, 3]).fit(X).n_components_
    2
    """

    def __init__(
        self,
        estimator: Any,
        n_components: Any = (1, 2, 3, 4, 5, 6),
        *,
        criterion: str = "bic",
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_components = n_components
        self.criterion = criterion
        self.n_jobs = n_jobs

    def _check_parameters(self) -> list[int]:
        """Return the numbers of components to try, ascending."""
        criterion = check_choice("criterion", self.criterion, _METHODS)
        if not hasattr(self.estimator, _METHODS[criterion]) or not hasattr(self.estimator, "icl"):
            raise ValueError(
                f"criterion={criterion!r} needs a skbayesmix mixture with {_METHODS[criterion]}(); "
                f"got estimator={self.estimator!r}."
            )
        algorithm = getattr(self.estimator, "algorithm", "mcmc")
        if criterion in ("waic", "evidence") and algorithm != "mcmc":
            raise ValueError(
                f"criterion={criterion!r} needs a posterior, which algorithm={algorithm!r} does "
                "not give. Use algorithm='mcmc' or criterion='bic'."
            )
        is_sequence = np.iterable(self.n_components) and not isinstance(self.n_components, str)
        given = list(self.n_components) if is_sequence else [self.n_components]
        if not given:
            raise ValueError("n_components is empty; give the numbers of components to try.")
        return sorted(
            {check_integer("n_components", k, 1, ", or a sequence of them") for k in given}
        )

    @atomic_fit
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit every candidate.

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
        self
        """
        sizes, n_jobs = self._check_parameters(), check_n_jobs(self.n_jobs)
        n_rows = check_rows(self, X, reset=True).shape[0]
        weights = check_weights(sample_weight, n_rows)
        sizes = [k for k in sizes if k <= count_rows(weights, n_rows)] or sizes[:1]
        mixtures = [clone(self.estimator).set_params(n_components=k) for k in sizes]
        results = Parallel(n_jobs, prefer="threads")(
            delayed(_fit_one)(mixture, X, weights, self.criterion) for mixture in mixtures
        )
        mixtures, values, held = (list(column) for column in zip(*results, strict=True))
        losses = np.multiply(values, -1 if self.criterion == "evidence" else 1)
        order = np.argsort(losses, kind="stable")
        self.results_ = {
            "n_components": np.array(sizes),
            self.criterion: np.array(values),
            "converged": np.array([mixture.converged_ for mixture in mixtures]),
            "rank": np.argsort(order) + 1,
        }
        self.best_estimator_ = mixtures[order[0]]
        self.n_components_, self.labels_ = sizes[order[0]], self.best_estimator_.labels_
        warn_each_once(held[order[0]])
        deviances = losses * (2 if self.criterion == "evidence" else 1)
        for loser in order[1:]:
            if self.criterion in ("waic", "evidence") or _has_doubtful_maximum(mixtures[loser]):
                _pass_on(held[loser], sizes[loser], deviances[loser] - deviances[order[0]])
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return the winner's ``labels_``. The parameters are those of `fit`."""
        return self.fit(X, y, sample_weight).labels_

    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    def predict(self, X: Any) -> Array:
        """Return each row's most probable component under the best mixture."""
        return self._best().predict(X)

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each component of the best mixture."""
        return self._best().predict_proba(X)

    def score_samples(self, X: Any) -> Array:
        """Return each row's log predictive density under the best mixture."""
        return self._best().score_samples(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean of `score_samples`, with optional weights. ``y`` is ignored."""
        return self._best().score(X, sample_weight=sample_weight)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> tuple[Array, Array]:
        """Return rows drawn from the best mixture, and their components."""
        return self._best().sample(n_samples, random_state)

    def summary(self) -> Any:
        """Return the best mixture's table of parameters."""
        return self._best().summary()

    @available_if(_estimator_has("cdf"))
    def cdf(self, X: Any) -> Array:
        """Return each column's marginal distribution function under the best mixture."""
        return self._best().cdf(X)

    @available_if(_estimator_has("impute"))
    def impute(self, X: Any) -> Any:
        """Return a copy of X with each NaN filled in by the best mixture."""
        return self._best().impute(X)
