"""Mixtures whose parameters are given, for ``from_parameters``."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_values
from skbayesmix._estimators.storing import store_point
from skbayesmix._model.families.base import Family
from skbayesmix._model.model import Group
from skbayesmix._results.predictive import select
from skbayesmix._typing import Array, Parameters


def check_weights_given(weights: Any) -> Array:
    """Return weights that sum to one."""
    weights = check_values("weights", weights, (np.size(weights),), 0, 1)
    if abs(weights.sum() - 1) > 1e-3:
        raise ValueError(f"weights must sum to 1; they sum to {weights.sum():g}.")
    return weights / weights.sum()


def check_given(weights: Any, **given: tuple[Any, float, float]) -> tuple[Array, Parameters]:
    """Check the arguments of ``from_parameters``, each given as (value, low, high).

    They become arrays (n_components, n_features); a 1-D one has a value per component.
    """
    weights = check_weights_given(weights)
    columns = {
        name: np.reshape(value, (-1, 1)) if np.ndim(value) < 2 else value
        for name, (value, _, _) in given.items()
    }
    shape = (weights.size, max(np.shape(value)[-1] for value in columns.values()))
    checked = {name: check_values(name, columns[name], shape, *given[name][1:]) for name in given}
    return weights, checked


def store_given(mixture: Any, weights: Array, parameters: Parameters, n_features: int) -> None:
    """Store the parameters as if they had been fitted."""
    store_point(mixture, select({"weights": weights, **parameters}, None))
    mixture.n_features_in_ = n_features
    mixture._column_names_ = None
    mixture._columns_with_gaps_ = np.empty(0, dtype=int)
    mixture._n_training_rows = mixture._n_weighted_rows = 0
    mixture._has_sampling_weights = False
    mixture._empty, mixture.converged_, mixture.n_iter_ = weights == 0, True, 0


def adopt(mixture: Any, family: Family, weights: Array, parameters: Parameters) -> Any:
    """Make a mixture of one family a fitted one with the given parameters, and return it."""
    mixture._store_group(Group(family), None)
    store_given(mixture, weights, parameters, family.centres(parameters).shape[1])
    return mixture
