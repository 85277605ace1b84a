"""The Bernoulli mixture."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from skbayesmix._checks import check_flag, check_prior, check_values
from skbayesmix._data import binary_coding as coding
from skbayesmix._data.inputs import with_positive_weight
from skbayesmix._data.table import SharedEncoding, Table
from skbayesmix._data.unseen import NewRows
from skbayesmix._estimators import missing
from skbayesmix._estimators.base import BaseMixture
from skbayesmix._estimators.component_numbers import has_prior_on_size
from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.given import adopt, check_given
from skbayesmix._estimators.settings import Settings
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._inference.plan import SamplingOptions
from skbayesmix._inference.target import Problem
from skbayesmix._model.families.bernoulli.family import BernoulliFamily, default_prior
from skbayesmix._model.families.bernoulli.indicators import row_keys, to_indicators
from skbayesmix._model.rows import Rows, merge_by
from skbayesmix._numerics.ranges import column_ranges
from skbayesmix._typing import Seed


@documented
class BernoulliMixture(ClusterMixin, BaseMixture):
    """A mixture of independent yes/no answers: latent class analysis.

    X holds numbers, or the words "yes" and "no", or "true" and "false", in any case. NaN is summed
    out, and sparse matrices stay sparse.

    Parameters
    ----------
    n_components : int or "auto", default=2
        The number of classes. "auto" infers it.
    n_components_prior : {"geometric", "uniform", "dirichlet_process"} or array-like
        The default is "geometric". The Dirichlet process has no cap and predicts well, but adds
        small classes as the rows grow, so it does not count them.

    %(size_prior)s
    weight_concentration_prior : float, default=1.0
        The Dirichlet prior's parameter for each weight, or the Dirichlet process's concentration.
    mean_prior : (a, b), optional
        A beta prior on every probability. The default is worth about one row, and is centred on
        each column's share of ones. Under a prior on the number of classes it is flatter, and with
        few columns uniform, so that a class has to differ from the others to be counted.
    binarize : "auto", float, array-like of shape (n_features,) or None, default="auto"
        "auto" takes a column's low value as 0 and its high value as 1. With a warning, it reads a
        value such as 9 or -1 that lies apart as missing, and cuts a column that has more values.
        A number is a threshold, above which a value is 1. None accepts only 0 and 1.
    %(weight_type)s
    %(compress)s
    %(schedule)s
    %(algorithm)s
    %(running)s

    Attributes
    ----------
    means_ : ndarray of shape (n_components, n_features)
        The probabilities of a one.
    thresholds_ : ndarray of shape (n_features,)
        The thresholds that were used.
    %(inferred_)s
    %(fitted_)s

    Notes
    -----
    ``impute`` and ``sample`` keep a coding of two values that "auto" found, such as 1 and 2. In
    other columns they give the probability of a one, and 0 or 1.

    Examples
    --------
    >>> from skbayesmix import BernoulliMixture
    >>> truth = BernoulliMixture.from_parameters([0.3, 0.7], means=[[0.1] * 8, [0.8] * 8])
    >>> X, _ = truth.sample(2000, random_state=0)
    >>> BernoulliMixture(2, random_state=0).fit(X).weights_.round(1).tolist()
    [0.3, 0.7]
    """

    _family_class = BernoulliFamily
    _has_process = _has_shares = _takes_answers = True

    fit_predict = BaseMixture.fit_predict
    impute = missing.impute

    mean_prior: tuple[float, float] | None
    binarize: Any
    compress: bool
    _coding_: dict[str, Any]  # the fields of a ``Coding``

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        n_components_prior: Any = "geometric",
        max_components: int = 10,
        weight_concentration_prior: float = 1.0,
        mean_prior: tuple[float, float] | None = None,
        binarize: Any = "auto",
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
        tags.input_tags.sparse = True
        return tags

    def _keep_coding(self, found: coding.Coding) -> None:
        self._coding_, self.thresholds_ = found._asdict(), found.thresholds.copy()

    def _read(self, table: Table, training: TrainingRows) -> Any:
        if "coding" in training.shared:
            self._keep_coding(coding.Coding(**training.shared["coding"]))
        else:
            X, counts = with_positive_weight(training.values, training.counts)
            self._keep_coding(coding.learn(self, X, counts, column_ranges(X)))
        return coding.without_codes(training.values, self._coding_["codes"])

    def _read_new(self, table: Table) -> NewRows:
        if self.binarize is None:
            coding.require_binary(self, column_ranges(table.values))
        return coding.read_new(self, table, coding.Coding(**self._coding_))

    def _encoding(self) -> SharedEncoding:
        return {"coding": self._coding_}

    def _learn(self, training: TrainingRows) -> tuple[BernoulliFamily, Rows]:
        check_flag("compress", self.compress)
        given = check_prior("mean_prior", self.mean_prior, "a, b")
        X, weights = with_positive_weight(training.values, training.counts)
        Z = to_indicators(X, self.thresholds_)
        rows = merge_by(row_keys(Z), Z, weights)
        if given is not None:
            prior = check_values("mean_prior", np.c_[list(given)], (2, X.shape[1]), 1e-12, 1e12)
        else:
            prior = default_prior(*rows, counts_classes=has_prior_on_size(self))
        return BernoulliFamily(self.thresholds_.copy(), self._coding_["levels"].copy(), prior), rows

    def _sampling_options(self, problem: Problem, settings: Settings) -> SamplingOptions:
        return replace(super()._sampling_options(problem, settings), may_collapse=True)

    @classmethod
    def from_parameters(cls, weights: Any, *, means: Any) -> Self:
        """Return a fitted mixture with known parameters, in the order given.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            The weights, which sum to one.
        means : array-like of shape (n_components, n_features)
            The probabilities of a one.

        Returns
        -------
        BernoulliMixture
        """
        weights, given = check_given(weights, means=(means, 0, 1))
        ones = np.ones(given["means"].shape[1])
        mixture = cls(weights.size)
        mixture._keep_coding(coding.Coding.of_thresholds(ones / 2, is_paired=True))
        family = BernoulliFamily(ones / 2, np.array([0 * ones, ones]), np.array([ones, ones]))
        return adopt(mixture, family, weights, given)
