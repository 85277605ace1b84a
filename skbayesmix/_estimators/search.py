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
from skbayesmix._data.numbers import as_output
from skbayesmix._estimators.base import BaseMixture, prepare_fit, result_of
from skbayesmix._estimators.fitting.preparation import PreparedFit
from skbayesmix._estimators.meta import MetaEstimator, fix_seed
from skbayesmix._persistence import atomic_fit
from skbayesmix._results.criteria import WAIC_DRAWS, Criteria
from skbayesmix._results.fit_table import FitTable, SearchSummary
from skbayesmix._results.prediction import encode_weighted
from skbayesmix._results.profile import Profile
from skbayesmix._typing import Array, Seed
from skbayesmix._warnings import holding_warnings, warn, warn_each_once

# The method of a mixture that computes each criterion.
_METHODS = {
    "bic": "bic",
    "aic": "aic",
    "icl": "icl",
    "waic": "waic",
    "evidence": "log_marginal_likelihood",
}
_NEED_DRAWS = ("waic", "evidence")
_CLOSE = 10.0  # a difference of deviances; a greater one is usually called decisive
# A WAIC that is only shown, and does not choose, takes about so many draws times rows.
_DRAWS_TIMES_ROWS = 20_000_000
_FEWEST_DRAWS = 20


class _Candidate(NamedTuple):
    """A mixture that was fitted with one number of components."""

    mixture: BaseMixture
    deviance: float  # the criterion on BIC's scale, where lower is better
    warnings: list[Warning]  # those of the fit, held back
    statistics: dict[str, float]  # the mixture's row in the table of fits


def _fit_statistics(
    mixture: BaseMixture, prepared: PreparedFit, criterion: str
) -> dict[str, float]:
    """Return a fitted mixture's row in the table of fits, with the criterion by its own method."""
    result = result_of(mixture)
    weighted = encode_weighted(result, prepared.table, prepared.sample_weight, mixture.weight_type)
    criteria = Criteria(result, weighted)
    statistics = criteria.at_maximum()
    if result.posterior is not None and criterion != "waic":
        n_draws = np.clip(_DRAWS_TIMES_ROWS // len(weighted.rows), _FEWEST_DRAWS, WAIC_DRAWS)
        statistics["waic"] = criteria.waic(int(n_draws))
    method = getattr(mixture, _METHODS[criterion])
    if criterion == "evidence":
        statistics[criterion] = method()
    else:
        statistics[criterion] = method(prepared.table, sample_weight=prepared.sample_weight)
    return statistics


def _fit_candidate(mixture: BaseMixture, prepared: PreparedFit, criterion: str) -> _Candidate:
    """Fit a mixture to prepared rows, and return it with its statistics and its warnings."""
    with holding_warnings() as held:
        mixture.fit(prepared)
        statistics = _fit_statistics(mixture, prepared, criterion)
    deviance = -2 * statistics[criterion] if criterion == "evidence" else statistics[criterion]
    return _Candidate(mixture, deviance, held, statistics)


def _warnings_that_matter(loser: _Candidate, best: _Candidate, criterion: str) -> list[Warning]:
    """Return a losing candidate's convergence warnings, if a converged fit might have won.

    That needs a criterion within 10 of the best, plus the gap between the candidate's chains. Slow
    mixing within one mode does not matter to a criterion that uses the likelihood's maximum.
    """
    posterior = result_of(loser.mixture).posterior
    is_only_slow = posterior is not None and posterior.best_chains.all()
    if is_only_slow and criterion not in _NEED_DRAWS:
        return []
    deficit = loser.deviance - best.deviance
    return [
        warning
        for warning in loser.warnings
        if isinstance(warning, ConvergenceWarning)
        and deficit < _CLOSE + 2 * warning.log_likelihood_gap
    ]


def _best_of(candidates: dict[int, _Candidate]) -> _Candidate:
    """Return the candidate with the lowest deviance. A NaN never wins."""
    return min(candidates.values(), key=lambda fit: np.nan_to_num(fit.deviance, nan=np.inf))


def _estimator_has(name: str) -> Callable[[Any], bool]:
    """Return the test, for ``available_if``, of whether a search's mixture has a method."""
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
        """Check the parameters, and return the numbers of components to try, ascending."""
        criterion = check_choice("criterion", self.criterion, _METHODS)
        is_mixture = isinstance(self.estimator, BaseMixture)
        if not (is_mixture and hasattr(self.estimator, _METHODS[criterion])):
            raise ValueError(
                f"criterion={criterion!r} needs a skbayesmix mixture with {_METHODS[criterion]}(); "
                f"got estimator={self.estimator!r}."
            )
        algorithm = self.estimator.algorithm
        if criterion in _NEED_DRAWS and algorithm != "mcmc":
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
        numbers = self._check_parameters()
        n_jobs = check_n_jobs(self.n_jobs)
        template = clone(self.estimator).set_params(n_components=numbers[0])
        fix_seed(template)
        prepared = prepare_fit(clone(template), X, sample_weight)
        numbers = [k for k in numbers if k <= prepared.training.n_counted] or numbers[:1]
        candidates = self._fit_all(template, numbers, prepared, n_jobs)
        best = _best_of(candidates)

        fits = list(candidates.values())
        order = np.argsort([fit.deviance for fit in fits], kind="stable")
        self._statistics_ = {
            name: np.array([fit.statistics[name] for fit in fits]) for name in best.statistics
        }
        self.results_ = {
            "n_components": np.array(numbers),
            self.criterion: self._statistics_[self.criterion].copy(),
            "converged": np.array([fit.mixture.converged_ for fit in fits]),
            "rank": np.argsort(order) + 1,
        }
        self.best_estimator_ = best.mixture
        self.n_components_ = best.mixture.n_components_
        self.labels_ = best.mixture.labels_
        self.__dict__.update(prepared.encoder.columns.fitted_attributes())

        warn_each_once(best.warnings)
        for k, fit in candidates.items():
            if fit is not best:
                for warning in _warnings_that_matter(fit, best, self.criterion):
                    lost = f"n_components={k} lost narrowly, and the choice may be wrong."
                    warn(ConvergenceWarning(f"{lost} {warning}"))
        return self

    def _fit_all(
        self, template: BaseMixture, numbers: list[int], prepared: PreparedFit, n_jobs: int | None
    ) -> dict[int, _Candidate]:
        """Fit a clone of the template with each number of components.

        Only the candidates that might win get the longer runs of ``thin="auto"``.
        """

        def fit_each(numbers: list[int], **changes: Any) -> dict[int, _Candidate]:
            """Fit some numbers of components in parallel, with changes to other parameters."""
            mixtures = (clone(template).set_params(n_components=k, **changes) for k in numbers)
            jobs = (delayed(_fit_candidate)(each, prepared, self.criterion) for each in mixtures)
            return dict(zip(numbers, Parallel(n_jobs, prefer="threads")(jobs), strict=True))

        if template.algorithm != "mcmc" or not is_auto(template.thin):
            return fit_each(numbers)
        candidates = fit_each(numbers, thin=1)
        unfinished = {k for k, fit in candidates.items() if not fit.mixture.converged_}
        while True:
            best = _best_of(candidates)
            to_repeat = [
                k
                for k in sorted(unfinished)
                if candidates[k] is best
                or _warnings_that_matter(candidates[k], best, self.criterion)
            ]
            if not to_repeat:
                best.mixture.set_params(thin="auto")
                return candidates
            candidates |= fit_each(to_repeat)
            unfinished -= set(to_repeat)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return the winner's ``labels_``. The parameters are those of `fit`."""
        return self.fit(X, y, sample_weight).labels_

    def _best(self) -> Any:
        """Return the winner, whose optional methods ``available_if`` has checked."""
        check_is_fitted(self)
        return self.best_estimator_

    def predict(self, X: Any) -> Array:
        """Return each row's most probable component under the best mixture."""
        return self._best().predict(X)

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each component of the best mixture."""
        return self._best().predict_proba(X)

    def transform(self, X: Any) -> Any:
        """Return `predict_proba` as features, in the container that ``set_output`` names."""
        return self.predict_proba(X)

    @property
    def _n_features_out(self) -> int:
        """The number of columns that ``transform`` returns, as scikit-learn asks for it."""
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
        """Return the best mixture's AIC on some rows, with optional weights."""
        return self._best().aic(X, sample_weight)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """Return the best mixture's ICL on some rows, with optional weights."""
        return self._best().icl(X, sample_weight)

    def waic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the best mixture's WAIC on some rows, with optional weights."""
        return self._best().waic(X, sample_weight)

    def entropy(self, X: Any, sample_weight: Any = None) -> float:
        """Return the relative entropy of some rows' memberships under the best mixture."""
        return self._best().entropy(X, sample_weight)

    def profile(self) -> Profile:
        """Return the best mixture's table of items by components."""
        return self._best().profile()

    def to_arviz(self, X: Any = None, sample_weight: Any = None) -> Any:
        """Return the best mixture's draws for ArviZ, with the log-likelihood of any rows."""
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
        """Return each column's mean below its quantiles, under the best mixture."""
        return self._best().expected_shortfall(q, per_draw)

    @available_if(_estimator_has("local_fdr"))
    def local_fdr(self, X: Any) -> Array:
        """Return each row's probability of the null under the best mixture of p-values."""
        return self._best().local_fdr(X)

    @available_if(_estimator_has("q_values"))
    def q_values(self, X: Any) -> Array:
        """Return each row's q-value under the best mixture of p-values."""
        return self._best().q_values(X)

    @available_if(_estimator_has("impute"))
    def impute(self, X: Any, *, power: float = 1.0) -> Any:
        """Return a copy of X with each NaN filled in by the best mixture."""
        filled = self._best().impute(X, power=power)
        columns = result_of(self.best_estimator_).encoder.columns
        return as_output(filled, X, columns, getattr(self, "_sklearn_output_config", {}))


def best_mixture(estimator: BaseMixture | ComponentSearch) -> BaseMixture:
    """Return a fitted mixture itself, or the winner of a fitted search."""
    check_is_fitted(estimator)
    return estimator.best_estimator_ if isinstance(estimator, ComponentSearch) else estimator
