"""Choosing the number of components by a criterion."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skbayesmix._checks import check_choice, check_integer, check_n_jobs, is_auto
from skbayesmix._data.inputs import check_weights, count_rows
from skbayesmix._data.numbers import as_output
from skbayesmix._data.sample_weights import are_sampling_weights, to_counts
from skbayesmix._estimators.criteria import WAIC_DRAWS, Criteria
from skbayesmix._estimators.meta import MetaEstimator, with_seed
from skbayesmix._persistence import atomic_fit
from skbayesmix._results.fit_table import FitTable, SearchSummary
from skbayesmix._results.profile import Profile
from skbayesmix._typing import Array, Seed
from skbayesmix._warnings import holding_warnings, warn, warn_each_once

_METHODS = {name: name for name in ("bic", "aic", "icl", "waic")}
_METHODS["evidence"] = "log_marginal_likelihood"
_CLOSE = 10.0  # as a deviance; a greater difference is usually called decisive
_DRAWS_TIMES_ROWS, _FEWEST_DRAWS = 20_000_000, 20  # of a WAIC that is only shown


class _Candidate(NamedTuple):
    mixture: Any
    deviance: float  # the criterion on BIC's scale
    held: list[Warning]
    statistics: dict[str, float]


def _statistics(mixture: Any, X: Any, weights: Array | None, criterion: str) -> dict[str, float]:
    """Return the mixture's row in the table of fits, with the criterion by its own method."""
    criteria, method = Criteria(mixture, X, weights), getattr(mixture, _METHODS[criterion])
    found = criteria.at_maximum()
    if hasattr(mixture, "posterior_") and criterion != "waic":
        afforded = np.clip(_DRAWS_TIMES_ROWS // criteria.n_distinct, _FEWEST_DRAWS, WAIC_DRAWS)
        found["waic"] = criteria.waic(int(afforded))
    found[criterion] = method() if criterion == "evidence" else method(X, sample_weight=weights)
    return found


def _fit_one(mixture: Any, X: Any, weights: Array | None, criterion: str) -> _Candidate:
    with holding_warnings() as held:
        mixture.fit(X, sample_weight=weights)
        found = _statistics(mixture, X, weights, criterion)
    deviance = found[criterion] * (-2 if criterion == "evidence" else 1)
    return _Candidate(mixture, deviance, held, found)


def _doubts(loser: _Candidate, best: _Candidate, criterion: str) -> list[Warning]:
    """Return a loser's convergence warning if that bears on the criterion, and it might have won.

    Slow mixing does not bear on the likelihood's maximum.
    """
    is_only_slow = hasattr(loser.mixture, "best_chains_") and loser.mixture.best_chains_.all()
    if is_only_slow and criterion not in ("waic", "evidence"):
        return []
    deficit = loser.deviance - best.deviance
    held = (each for each in loser.held if isinstance(each, ConvergenceWarning))
    return [each for each in held if deficit < _CLOSE + 2 * each.doubt]


def _best_of(candidates: dict[int, _Candidate]) -> _Candidate:
    return min(candidates.values(), key=lambda each: np.nan_to_num(each.deviance, nan=np.inf))


def _estimator_has(name: str) -> Callable[[Any], bool]:
    return lambda search: hasattr(search.estimator, name)


class ComponentSearch(
    ClusterMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin, MetaEstimator
):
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
        criterion's name, ``"converged"`` and ``"rank"``, which is 1 for the winner. `summary`
        has all the other criteria.
    converged_ : bool
        Whether the winner has converged.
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
            The rows' weights, of the mixture's ``weight_type``.

        Returns
        -------
        self
        """
        sizes, n_jobs = self._check_parameters(), check_n_jobs(self.n_jobs)
        table = self._read(X, reset=True)
        weights = check_weights(sample_weight, table.row_index, table.shape[0])
        known = table.shared.get("has_sampling_weights")
        counts = to_counts(weights, are_sampling_weights(self.estimator, weights, known))
        most = count_rows(counts, table.shape[0])
        sizes = [k for k in sizes if k <= most] or sizes[:1]
        found = self._fit_all(sizes, table, weights, n_jobs)
        best = _best_of(found)
        order = np.argsort([each.deviance for each in found.values()], kind="stable")
        self._statistics_ = {
            name: np.array([each.statistics[name] for each in found.values()])
            for name in best.statistics
        }
        self.results_ = {
            "n_components": np.array(sizes),
            self.criterion: self._statistics_[self.criterion].copy(),
            "converged": np.array([each.mixture.converged_ for each in found.values()]),
            "rank": np.argsort(order) + 1,
        }
        self.best_estimator_ = best.mixture
        self.n_components_, self.labels_ = best.mixture.n_components_, best.mixture.labels_
        warn_each_once(best.held)
        for size, each in found.items():
            for doubt in () if each is best else _doubts(each, best, self.criterion):
                lost = f"n_components={size} lost narrowly, and the choice may be wrong."
                warn(ConvergenceWarning(f"{lost} {doubt}"))
        return self

    def _fit_all(
        self, sizes: list[int], X: Any, weights: Array | None, n_jobs: int | None
    ) -> dict[int, _Candidate]:
        """Fit each size. Only those that might win get the longer runs of ``thin="auto"``."""
        template = with_seed(clone(self.estimator))

        def fit_each(sizes: list[int], **settings: Any) -> dict[int, _Candidate]:
            mixtures = (clone(template).set_params(n_components=k, **settings) for k in sizes)
            jobs = (delayed(_fit_one)(each, X, weights, self.criterion) for each in mixtures)
            return dict(zip(sizes, Parallel(n_jobs, prefer="threads")(jobs), strict=True))

        is_sampled = getattr(self.estimator, "algorithm", "mcmc") == "mcmc"
        if not (is_sampled and is_auto(self.estimator.thin)):
            return fit_each(sizes)
        found = fit_each(sizes, thin=1)
        unfinished = {k for k, each in found.items() if not each.mixture.converged_}
        while True:
            best = _best_of(found)
            again = [
                k
                for k in sorted(unfinished)
                if found[k] is best or _doubts(found[k], best, self.criterion)
            ]
            if not again:
                best.mixture.set_params(thin="auto")
                return found
            found |= fit_each(again)
            unfinished -= set(again)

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

    def transform(self, X: Any) -> Any:
        """Return the same as features, in the container that ``set_output`` names."""
        return self.predict_proba(X)

    @property
    def _n_features_out(self) -> int:
        return int(self._best().weights_.size)

    def score_samples(self, X: Any) -> Array:
        """Return each row's log predictive density under the best mixture."""
        return self._best().score_samples(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean of `score_samples`, with optional weights. ``y`` is ignored."""
        return self._best().score(X, sample_weight=sample_weight)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> tuple[Any, Array]:
        """Return rows drawn from the best mixture, and their components."""
        return self._best().sample(n_samples, random_state)

    @property
    def converged_(self) -> bool:
        """Whether the best mixture has converged."""
        return bool(self._best().converged_)

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the best mixture's BIC on some rows, with optional weights."""
        return self._best().bic(X, sample_weight)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Return its AIC."""
        return self._best().aic(X, sample_weight)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """Return its ICL."""
        return self._best().icl(X, sample_weight)

    def waic(self, X: Any, sample_weight: Any = None) -> float:
        """Return its WAIC."""
        return self._best().waic(X, sample_weight)

    def entropy(self, X: Any, sample_weight: Any = None) -> float:
        """Return the relative entropy of its memberships."""
        return self._best().entropy(X, sample_weight)

    def profile(self) -> Profile:
        """Return its table of items by components."""
        return self._best().profile()

    def to_arviz(self, X: Any = None, sample_weight: Any = None) -> Any:
        """Return its draws in ArviZ's container, with the log-likelihood of any rows."""
        return self._best().to_arviz(X, sample_weight)

    def summary(self) -> SearchSummary:
        """Return the fit statistics of every number of components, and the winner's parameters.

        Returns
        -------
        SearchSummary
            It prints both tables, as text or HTML. ``summary.fits`` is the table of fits, and
            ``summary.parameters`` is the winner's `Summary`.
        """
        winner = self._best().summary()
        (criterion,) = self.results_.keys() & _METHODS.keys()
        name = type(self.best_estimator_).__name__
        title = f"{name}: criterion={criterion!r} chooses K = {self.n_components_}"
        return SearchSummary(FitTable(self._statistics_ | self.results_, title), winner)

    @available_if(_estimator_has("cdf"))
    def cdf(self, X: Any) -> Array:
        """Return each column's marginal distribution function under the best mixture."""
        return self._best().cdf(X)

    @available_if(_estimator_has("ppf"))
    def ppf(self, q: Any, per_draw: bool = False) -> Array:
        """Return each column's quantiles under the best mixture, or under each of its draws."""
        return self._best().ppf(q, per_draw)

    @available_if(_estimator_has("expected_shortfall"))
    def expected_shortfall(self, q: Any, per_draw: bool = False) -> Array:
        """Return each column's mean below those quantiles."""
        return self._best().expected_shortfall(q, per_draw)

    @available_if(_estimator_has("local_fdr"))
    def local_fdr(self, X: Any) -> Array:
        """Return each row's probability of the null under the best mixture of p-values."""
        return self._best().local_fdr(X)

    @available_if(_estimator_has("q_values"))
    def q_values(self, X: Any) -> Array:
        """Return each row's q-value under it."""
        return self._best().q_values(X)

    @available_if(_estimator_has("impute"))
    def impute(self, X: Any, *, power: float = 1.0) -> Any:
        """Return a copy of X with each NaN filled in by the best mixture."""
        return as_output(self, X, self._best().impute(X, power=power))
