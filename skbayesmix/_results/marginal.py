"""The marginal distribution of each column under a fitted mixture."""

import math
from typing import Any

import numpy as np

from skbayesmix._checks import check_memory
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._model.model import Group, Model
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._results.quantiles import ColumnDistribution, ordered_columns, write_cdf
from skbayesmix._results.result import Result
from skbayesmix._typing import Array, Parameters

# The numbers of draws from which the credible interval of a quantile is computed.
_FEWEST_FOR_INTERVALS = 200
_MOST_FOR_INTERVALS = 1000


def marginal_cdf(result: Result, X: Any) -> Array:
    """Return each column's predictive distribution function at a user's rows, or NaN if none."""
    values = result.encoder.encode(X).values
    probabilities = np.full(values.shape, np.nan)
    for predictor in result.with_constants(result.density_predictor()):
        write_cdf(predictor, values, probabilities)
    return probabilities


def column_distribution(
    result: Result, feature: int, draws: Parameters, max_draws: int
) -> ColumnDistribution:
    """Return the distribution of an ordered column, under up to ``max_draws`` of some draws."""
    few_draws = select(draws, evenly_spaced(len(draws["weights"]), max_draws))
    distributions: dict[int, ColumnDistribution] = {}
    for predictor in result.with_constants(Predictor(result.model, few_draws)):
        distributions.update(ordered_columns(predictor, result.encoder.columns.count))
    return distributions[feature]


def _draws_for_intervals(result: Result) -> Parameters:
    """Return the draws whose quantiles give a credible interval.

    These come from the best mode. If the number of components was inferred, they come from all
    numbers, provided that enough such draws were kept.
    """
    unlabelled = result.prediction_draws.unlabelled
    if result.posterior is None:
        return unlabelled
    is_inferred = result.posterior.n_components_trace is not None
    has_enough = len(unlabelled["weights"]) >= _FEWEST_FOR_INTERVALS
    # Only the relabelled draws are adjusted for sampling weights.
    if is_inferred and has_enough and not result.encoder.has_sampling_weights:
        return unlabelled
    return result.best_draws("per_draw", _MOST_FOR_INTERVALS)


def quantiles_or_shortfalls(
    result: Result, levels: Array, per_draw: bool, is_shortfall: bool
) -> Array:
    """Return each column's quantiles at some levels, or its means below those quantiles.

    The shape is (n_levels, n_features) for the posterior predictive, and with ``per_draw`` it is
    (n_draws, n_levels, n_features). A column without an order has NaN.
    """
    n_features = result.encoder.columns.count
    shape: tuple[int, ...] = (levels.size, n_features)
    if per_draw:
        fitted = Predictor(result.model, _draws_for_intervals(result))
        shape = (fitted.draws.size, *shape)
    else:
        fitted = result.density_predictor()
    check_memory(math.prod(shape), f"A result of shape {shape}", "Pass fewer levels at a time.")
    values = np.full(shape, np.nan)
    compute = (
        ColumnDistribution.quantiles_by_draw
        if per_draw
        else ColumnDistribution.predictive_quantiles
    )
    for predictor in result.with_constants(fitted):
        for j, column in ordered_columns(predictor, n_features):
            values[..., j] = compute(column, levels, is_shortfall)
    return values


def _find_column(model: Model, feature: int, n_features: int) -> tuple[Group, int] | None:
    """Return the group that has a column and the column's place in that group, or None."""
    for group in model.groups:
        places = np.flatnonzero(group.places(n_features) == feature)
        if places.size:
            return group, int(places[0])
    return None


def weighted_component_densities(result: Result, x: Array, feature: int, max_draws: int) -> Array:
    """Return each component's weight times its density in one column at the points x.

    The shape is (n_draws, n_components, n_points), for up to ``max_draws`` relabelled draws.
    """
    n_features = result.encoder.columns.count
    relabelled = result.prediction_draws.relabelled
    draws = [select(relabelled, s) for s in evenly_spaced(len(relabelled["weights"]), max_draws)]
    parameters_by_draw = draws
    found = _find_column(result.model, feature, n_features)
    if found is None and result.constants is not None:
        found = _find_column(result.constants.model, feature, n_features)
        parameters_by_draw = [result.constants.parameters] * len(draws)
    if found is None:
        raise ValueError(
            f"feature={feature} is a covariate or an empty column, which has no density."
        )
    group, place = found
    return np.array(
        [
            draw["weights"][:, None] * group.family.pdf(group.own(parameters), place, x)
            for draw, parameters in zip(draws, parameters_by_draw, strict=True)
        ]
    )
