"""The memberships and the scores of new rows under a fitted mixture, and samples from it."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._data.sample_weights import with_positive_weight
from skbayesmix._data.schema import WITH_LEVELS
from skbayesmix._data.unseen import max_log_probability_of_level, score_corrections
from skbayesmix._model.rows import Encoded
from skbayesmix._model.weights.logit import LogitWeights
from skbayesmix._results.predictive import Predictor
from skbayesmix._results.result import Result
from skbayesmix._typing import Array, Parameters


class WeightedRows(NamedTuple):
    """Encoded rows that have a positive weight, ready to be scored."""

    rows: Encoded
    counts: Array  # (n_rows,)
    has_sampling_weights: bool


def memberships_under(predictor: Predictor, rows: Encoded, weights: Array) -> Array:
    """Return the memberships (n_rows, n_components). A row without any value gets the weights."""
    probabilities = predictor.memberships(rows)
    probabilities[predictor.model.all_missing(rows)] = weights
    return probabilities


def memberships(result: Result, rows: Encoded) -> Array:
    """Return each row's probability of each component, averaged over the relabelled draws."""
    predictor = result.predictor(result.prediction_draws.relabelled)
    return memberships_under(predictor, rows, result.weights)


def log_density(result: Result, rows: Encoded) -> Array:
    """Return each row's log posterior predictive density, in the data's units."""
    return result.density_predictor().log_density(rows)


def encode_values(result: Result, values: Any, ignored_columns: Array | None = None) -> Encoded:
    """Return an encoder's numbers as the model's rows, with the score of the constant columns.

    The constant columns among ``ignored_columns`` add nothing to the score.
    """
    constants = result.constants
    if constants is not None and ignored_columns is not None:
        constants = constants.without(ignored_columns, values)
    terms = None if constants is None else constants.log_density(values)
    return replace(result.model.encode(values), constant_terms=terms)


def _log_cap_of_unseen(result: Result, j: int) -> float:
    """Return the highest log density of a value of column j that the model cannot produce."""
    low, high = result.encoder.units.support[:, j]
    if np.isfinite(low):
        return float(-np.log((result.n_training_rows + 2) * (high - low)))
    schema = result.encoder.schema
    if schema is None:  # a yes/no column
        of_yes = result.estimates["means"][:, j]
        probabilities = np.c_[1 - of_yes, of_yes]
    else:
        first = sum(len(schema.levels[i]) for i in schema.columns_of(*WITH_LEVELS) if i < j)
        probabilities = result.estimates["probabilities"][:, first : first + len(schema.levels[j])]
    return max_log_probability_of_level(probabilities, result.n_training_rows)


def encode_for_scores(result: Result, X: Any) -> Encoded:
    """Check and encode a user's rows, with lower scores for values that no training row had."""
    new_rows = result.encoder.encode(X)
    rows = encode_values(result, new_rows.values)
    corrections = score_corrections(
        new_rows,
        log_density=lambda values: log_density(result, encode_values(result, values)),
        log_cap=partial(_log_cap_of_unseen, result),
    )
    if corrections is None:
        return rows
    if rows.constant_terms is not None:
        corrections = corrections + rows.constant_terms
    return replace(rows, constant_terms=corrections)


def encode_weighted(
    result: Result, X: Any, sample_weight: Any, weight_type: str, with_empty_rows: bool = False
) -> WeightedRows:
    """Check and encode a user's rows and their weights, and leave out the rows that do not count.

    A row without any value does not count, unless ``with_empty_rows`` is set.
    """
    table = result.encoder.read(X)
    counts, is_sampling = result.encoder.read_weights(
        table, sample_weight, weight_type, with_empty_rows
    )
    rows, counts = with_positive_weight(encode_for_scores(result, table), counts)
    return WeightedRows(rows, counts, is_sampling)


def sample_rows(result: Result, n_rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return predictive rows as numbers (n_rows, n_features), and the component of each row."""
    model = result.model
    draws = result.prediction_draws.relabelled
    X = np.full((n_rows, result.encoder.columns.count), np.nan)
    if isinstance(model.weights, LogitWeights):
        draw_of_row, labels = _draw_covariates_and_labels(model.weights, draws, X, rng)
    else:
        weights = draws["weights"]
        picks = rng.choice(weights.size, n_rows, p=weights.ravel() / weights.sum())
        draw_of_row, labels = np.divmod(picks, weights.shape[1])
    parameters_of_rows = {
        name: values[draw_of_row] if name in model.shared_names else values[draw_of_row, labels]
        for name, values in draws.items()
    }
    model.write_sample(parameters_of_rows, X, rng)
    if result.constants is not None:
        result.constants.write_sample(X, rng)
    return X, labels


def _draw_covariates_and_labels(
    weights: LogitWeights, draws: Parameters, X: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Write simulated covariates to each row of X, and return a draw and a component for each row.

    The component is that with the largest logit plus Gumbel noise, which samples the softmax.
    """
    covariates = weights.covariates
    values = weights.distribution.sample(len(X), rng)
    X[:, covariates.columns] = values
    logits = covariates.to_logits(draws["coef"])  # (n_draws, n_components, n_terms)
    draw_of_row = rng.integers(len(logits), size=len(X))
    noisy_logits = logits[draw_of_row, :, 0] + rng.gumbel(size=(len(X), logits.shape[1]))
    for place, term in enumerate(covariates.terms(values).T, start=1):
        noisy_logits += logits[draw_of_row, :, place] * term[:, None]
    return draw_of_row, noisy_logits.argmax(axis=1)
