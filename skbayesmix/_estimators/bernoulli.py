"""The Bernoulli mixture."""

from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from skbayesmix._checks import check_prior, check_values
from skbayesmix._data.binary_coding import BinaryCoding, learn_binary_coding
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.encoder import Coding, Encoder
from skbayesmix._data.sample_weights import with_positive_weight
from skbayesmix._data.table import Table
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.units import Units
from skbayesmix._estimators.docstrings import documented
from skbayesmix._estimators.fitting.preparation import ModelOfRows
from skbayesmix._estimators.fitting.settings import Settings
from skbayesmix._estimators.mixins import ClusteringMixin, ImputationMixin
from skbayesmix._model.families.bernoulli.family import BernoulliFamily, default_prior
from skbayesmix._model.families.bernoulli.indicators import row_keys, to_indicators
from skbayesmix._model.families.common.given import check_given, check_given_weights
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import merge_by
from skbayesmix._results.result import Result
from skbayesmix._typing import Seed


@documented
class BernoulliMixture(ClusteringMixin, ImputationMixin):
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

    _input_kind = "answers"
    _is_conjugate = True

    mean_prior: tuple[float, float] | None
    binarize: Any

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

    def _learn_coding(self, table: Table, training: TrainingRows) -> Coding:
        """Return each column's threshold between no and yes, and its codes for missing."""
        return learn_binary_coding(self.binarize, training)

    def _learn_units(self, coding: Coding, training: TrainingRows) -> Units:
        """Return units without a support or a resolution, which answers do not have."""
        return Units.unknown(training.columns.count)

    def _build_model(
        self, encoder: Encoder, training: TrainingRows, settings: Settings
    ) -> ModelOfRows:
        """Return the Bernoulli model with its prior, and the distinct rows as sparse indicators."""
        coding = encoder.coding
        assert isinstance(coding, BinaryCoding)
        given_prior = check_prior("mean_prior", self.mean_prior, "a, b")
        X, counts = with_positive_weight(training.values, training.counts)
        indicators = to_indicators(X, coding.thresholds)
        rows = merge_by(row_keys(indicators), indicators, counts)
        if given_prior is None:
            prior = default_prior(rows.values, rows.counts, settings.counts_components)
        else:
            shapes = np.c_[list(given_prior)]
            prior = check_values("mean_prior", shapes, (2, X.shape[1]), 1e-12, 1e12)
        family = BernoulliFamily(coding.thresholds, coding.levels, prior)
        return ModelOfRows.of_one_family(family, rows, settings.concentration)

    def _fitted_attributes(self, result: Result) -> dict[str, Any]:
        """Return the public attributes, with ``thresholds_``."""
        coding = result.encoder.coding
        assert isinstance(coding, BinaryCoding)
        return super()._fitted_attributes(result) | {"thresholds_": coding.thresholds.copy()}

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
        weights = check_given_weights(weights)
        parameters = {"weights": weights, **check_given(weights.size, means=(means, 0, 1))}
        n_features = parameters["means"].shape[1]
        coding = BinaryCoding.of_thresholds(np.full(n_features, 0.5), is_paired=True)
        unused_prior = np.ones((2, n_features))
        model = Model((Group(BernoulliFamily(coding.thresholds, coding.levels, unused_prior)),))
        mixture = cls(weights.size)
        return mixture._adopt_parameters(ColumnNames(n_features), coding, model, parameters)
