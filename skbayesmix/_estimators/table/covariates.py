"""The columns of a table on which the weights depend."""

from collections.abc import Sequence

from skbayesmix._data.sample_weights import count_occurrences
from skbayesmix._data.schema import Schema
from skbayesmix._data.training import TrainingRows
from skbayesmix._model.rows import merge_rows
from skbayesmix._model.weights.covariate_distribution import CovariateDistribution
from skbayesmix._model.weights.covariates import Covariates
from skbayesmix._model.weights.logit import LogitWeights


def learn_logit_weights(
    schema: Schema, training: TrainingRows, concentration: float
) -> LogitWeights:
    """Return the model of weights that depend on the covariates of the training rows."""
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


def label_coefficients(schema: Schema, features: Sequence[str]) -> tuple[str, ...]:
    """Label the entries of ``coef_``: the intercept, each number, and each level but the first."""
    labels = ["intercept"]
    for j in schema.covariates:
        if j in schema.levels:
            labels += [f"{features[j]}={level}" for level in schema.levels[j][1:]]
        else:
            labels.append(features[j])
    return tuple(labels)
