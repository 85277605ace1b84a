"""What the mixtures of densities have in common.

An estimator takes ``cdf``, ``ppf``, ``expected_shortfall`` and ``component_densities`` as methods.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from skbayesmix._checks import check_flag, check_integer, check_memory, check_values
from skbayesmix._data.inputs import by_column
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._model.families.base import ContinuousFamily
from skbayesmix._model.rows import Rows, merge_rows
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._results.quantiles import Column, ordered_columns, write_cdf
from skbayesmix._typing import Array, Parameters

F = TypeVar("F", bound=ContinuousFamily)

_FEWEST_FOR_INTERVALS, _MOST_FOR_INTERVALS = 200, 1000  # draws


def given_resolution(mixture: Any, training: TrainingRows) -> Array | None:
    """Return each column's resolution if a classifier or the parameter gives one, or else None."""
    resolution = by_column(mixture, "resolution", mixture.resolution)
    if resolution is not None:
        resolution = check_values("resolution", resolution, training.values.shape[1:], 0)
    return training.shared.get("resolution", resolution)


def learn_family(
    mixture: Any, training: TrainingRows, make_family: Callable[[Rows, Any, TrainingRows], F]
) -> tuple[F, Rows]:
    """Return the family and the merged rows. ``make_family`` takes those and any resolution."""
    check_flag("compress", mixture.compress)
    rows = merge_rows(training.values, training.counts)
    family = make_family(rows, given_resolution(mixture, training), training)
    mixture.resolution_ = family.resolution.copy()
    return family.for_rows(rows.counts.sum()), rows


def learn(mixture: Any, training: TrainingRows) -> tuple[ContinuousFamily, Rows]:
    """Serve as ``_learn`` for a mixture that has a ``_make_family``."""
    family, rows = learn_family(mixture, training, mixture._make_family)
    return family, Rows(family.encode(rows.values), rows.counts)


def cdf(self: Any, X: Any) -> Array:
    """Return each column's marginal distribution function, under the posterior predictive.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Where to evaluate it.

    Returns
    -------
    ndarray of shape (n_samples, n_features)
        NaN where X is NaN, and in a categorical column or a covariate.
    """
    X = self._check_new_rows(X)
    result = np.full(X.shape, np.nan)
    for predictor in self._predictors():
        write_cdf(predictor, X, result)
    return result


def column_distribution(mixture: Any, feature: int, draws: Parameters, most: int) -> Column:
    """Return the law of a column that has an order, under at most so many of some draws."""
    predictors = mixture._predictors()
    few = select(draws, evenly_spaced(len(draws["weights"]), most))
    predictors[0] = Predictor(predictors[0].model, few)
    laws = (each for own in predictors for each in ordered_columns(own, mixture.n_features_in_))
    return dict(laws)[feature]


def _draws_of_intervals(mixture: Any) -> Parameters:
    """Return those of ``posterior_``, or with K inferred those of all K, if enough are kept."""
    if "posterior_" not in vars(mixture):
        return mixture._mixture_draws
    has_enough = len(mixture._mixture_draws["weights"]) >= _FEWEST_FOR_INTERVALS
    # Only ``posterior_`` is adjusted for sampling weights.
    if "n_components_trace_" in vars(mixture) and has_enough and not mixture._has_sampling_weights:
        return mixture._mixture_draws
    return mixture._best_draws("per_draw", _MOST_FOR_INTERVALS)


def _at_levels(mixture: Any, q: Any, per_draw: Any, is_shortfall: bool) -> Array:
    """Return quantiles or shortfalls."""
    predictors, per_draw = mixture._predictors(), check_flag("per_draw", per_draw)
    q = check_values("q", q, (np.size(q),), 0, 1)
    if is_shortfall and np.isin(q, (0, 1)).any():
        raise ValueError(f"q must lie strictly between 0 and 1; got {q[np.isin(q, (0, 1))][0]:g}.")
    if per_draw:
        predictors[0] = Predictor(predictors[0].model, _draws_of_intervals(mixture))
    shape = (predictors[0].draws.size,) * per_draw + (q.size, mixture.n_features_in_)
    check_memory(np.prod(shape), f"A result of shape {shape}", "Pass fewer levels at a time.")
    result = np.full(shape, np.nan)
    compute = Column.of_each_draw if per_draw else Column.of_predictive
    for predictor in predictors:
        for place, column in ordered_columns(predictor, mixture.n_features_in_):
            result[..., place] = compute(column, q, is_shortfall)
    return result


def ppf(self: Any, q: Any, per_draw: bool = False) -> Array:
    """Return each column's marginal quantiles, which invert `cdf`.

    Of returns, a low quantile is minus the value at risk.

    Parameters
    ----------
    q : float or array-like of shape (n_levels,)
        Probabilities, from 0 to 1.
    per_draw : bool, default=False
        Whether to give those of each of up to 1,000 draws, whose spread is a credible interval,
        in place of the posterior predictive's. A point estimate is one draw.

    Returns
    -------
    ndarray of shape (n_levels, n_features) or (n_draws, n_levels, n_features)
        Of the values before any rounding. NaN in a categorical column or a covariate.
    """
    return _at_levels(self, q, per_draw, is_shortfall=False)


def expected_shortfall(self: Any, q: Any, per_draw: bool = False) -> Array:
    """Return each column's mean below its quantile: that of the lowest share q of its values.

    Parameters
    ----------
    q : float or array-like of shape (n_levels,)
        Probabilities, strictly between 0 and 1.
    per_draw : bool, default=False
        Whether to give that of each of the draws that `ppf` uses, in place of the posterior
        predictive's.

    Returns
    -------
    ndarray of shape (n_levels, n_features) or (n_draws, n_levels, n_features)
        Minus infinity where the lower tail has no mean, as with a stable index of 1 or less. For
        the predictive, one such draw is enough. NaN in a categorical column or a covariate.
    """
    return _at_levels(self, q, per_draw, is_shortfall=True)


def component_densities(self: Any, x: Any, feature: int = 0, n_draws: int = 200) -> Array:
    """Return each component's weight times its density in one column, draw by draw.

    Summing over components gives draws of that column's marginal density, before any rounding and
    without point masses. A count has the probability of the nearest one, and a level has NaN.

    Parameters
    ----------
    x : array-like of shape (n_points,)
        Values of the column.
    feature : int, default=0
        The column's position.
    n_draws : int, default=200
        The most draws to use, from the best mode. A point fit has one.

    Returns
    -------
    ndarray of shape (n_draws, n_components, n_points)
    """
    model, x = self._model(), check_values("x", np.ravel(x), (np.size(x),))
    if check_integer("feature", feature, 0) >= self.n_features_in_:
        raise ValueError(f"feature must be below {self.n_features_in_}; got {feature}.")
    stored, law = len(self._component_draws["weights"]), self._constant_distribution()
    index = evenly_spaced(stored, check_integer("n_draws", n_draws, 1))
    constant = {} if law is None else law.parameters
    for group in model.groups + (() if law is None else law.model.groups):
        if (places := np.flatnonzero(group.places(self.n_features_in_) == feature)).size:
            break
    else:
        raise ValueError(
            f"feature={feature} is a covariate or an empty column, which has no density."
        )
    is_fitted, densities = any(group is each for each in model.groups), []
    for draw in (select(self._component_draws, s) for s in index):
        own = group.family.pdf(group.own(draw if is_fitted else constant), places[0], x)
        densities.append(draw["weights"][:, None] * own)
    return np.array(densities)
