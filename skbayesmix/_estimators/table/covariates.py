"""The columns of a table on which the weights depend."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skbayesmix._data.sample_weights import count_occurrences
from skbayesmix._data.schema import Schema
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._model.rows import merge_rows
from skbayesmix._model.weights.covariate_distribution import CovariateDistribution
from skbayesmix._model.weights.covariates import Covariates
from skbayesmix._model.weights.logit import LogitWeights
from skbayesmix._typing import Array, Parameters
from skbayesmix._warnings import warn

_LEAST_INFORMATION = 1e-3  # a standard error of 30 in a slope, whose prior's sd would be 2.5


def learn_weights(schema: Schema, training: TrainingRows, concentration: float) -> LogitWeights:
    """Return the model of the weights, with the covariates of the training rows."""
    columns = list(schema.covariates)
    values, counts = merge_rows(training.values[:, columns], training.counts)
    occurrences = count_occurrences(training.counts, training.has_sampling_weights)
    n_rows = merge_rows(training.values[:, columns], occurrences).counts
    n_levels = [len(schema.levels.get(j, ())) for j in columns]
    return LogitWeights(
        concentration,
        covariates=Covariates.learn(values, counts, columns, n_levels),
        distribution=CovariateDistribution.learn(values, counts, n_rows, n_levels),
        training=(values, counts),
    )


def label_coefficients(schema: Schema, features: Sequence[str]) -> list[str]:
    """Return what the entries of ``coef_`` are."""
    labels = ["intercept"]
    for j in schema.covariates:
        levels = schema.levels.get(j)
        labels += [f"{features[j]}={level}" for level in levels[1:]] if levels else [features[j]]
    return labels


def to_stored(weights: LogitWeights, labels: list[str]) -> dict[str, Any]:
    """Return what a fitted mixture keeps of that model, which is none of the training rows."""
    return {
        "fields": weights.covariates._asdict(),
        "distribution": weights.distribution._asdict(),
        "labels": labels,
    }


def from_stored(stored: dict[str, Any]) -> LogitWeights:
    """Return the model of the weights from the result of ``to_stored``."""
    return LogitWeights(
        covariates=Covariates(**stored["fields"]),
        distribution=CovariateDistribution(**stored["distribution"]),
    )


def draw_labels(
    weights: LogitWeights, draws: Parameters, X: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Write simulated covariates to each row of X, and return a draw and a component for it."""
    covariates = weights.covariates
    X[:, covariates.columns] = values = weights.distribution.sample(len(X), rng)
    logits = covariates.to_logits(draws["coef"])
    draw = rng.integers(len(logits), size=len(X))
    odds = logits[draw, :, 0] + rng.gumbel(size=(len(X), logits.shape[1]))
    for q, term in enumerate(covariates.terms(values).T, start=1):
        odds += logits[draw, :, q] * term[:, None]
    return draw, odds.argmax(axis=1)


def warn_if_undetermined(weights: LogitWeights, coefficients: Array) -> None:
    """Warn of a point estimate that the rows leave free in some direction."""
    if weights.least_information(weights.covariates.to_logits(coefficients)) < _LEAST_INFORMATION:
        warn(
            UserWarning(
                "The likelihood does not fix every entry of coef_, so some are arbitrary: the "
                "covariates separate the components, or follow from each other, or a component is "
                "empty. With algorithm='mcmc', a prior holds them."
            )
        )
