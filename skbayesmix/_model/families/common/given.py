"""Checks of the parameters that a user gives to ``from_parameters``."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_values
from skbayesmix._typing import Array, Parameters

SUM_TOLERANCE = 1e-3  # by which given probabilities may miss a sum of one
_GIVEN_EDGE_WIDTH = 2e-12  # as a share of the support, where no rows say what an edge stands for


def check_given_weights(weights: Any) -> Array:
    """Return a user's weights of the components, scaled to sum to exactly one."""
    weights = check_values("weights", weights, (np.size(weights),), 0, 1)
    if abs(weights.sum() - 1) > SUM_TOLERANCE:
        raise ValueError(f"weights must sum to 1; they sum to {weights.sum():g}.")
    return weights / weights.sum()


def check_given(n_components: int, **given: tuple[Any, float, float]) -> Parameters:
    """Return a user's parameters as arrays (n_components, n_features).

    Each keyword is a parameter's name, with its value, its lowest and its highest allowed entry. A
    one-dimensional value has an entry for each component, and a scalar holds for all of them.
    """
    matrices = {
        name: np.reshape(value, (-1, 1)) if np.ndim(value) < 2 else value
        for name, (value, _, _) in given.items()
    }
    shape = (n_components, max(np.shape(matrix)[-1] for matrix in matrices.values()))
    return {
        name: check_values(name, matrices[name], shape, low, high)
        for name, (_, low, high) in given.items()
    }


def check_bounds(support: Any, n_features: int) -> Array:
    """Return an explicit support, given as (low, high), as an array (2, n_features)."""
    if isinstance(support, str) or not np.iterable(support) or len(list(support)) != 2:
        raise ValueError(f"support must be 'auto', 'data' or (low, high); got {support!r}.")
    bounds = np.array([check_values("support", edge, (n_features,)) for edge in support])
    if np.any(bounds[0] >= bounds[1]):
        raise ValueError(f"support must have low < high in every column; got {support!r}.")
    return bounds


def fields_of_support(support: Any, n_features: int) -> dict[str, Any]:
    """Return the fields of a ``BoundedFamily`` of exact values, with no point mass on an edge."""
    return {
        "support": check_bounds(support, n_features),
        "resolution": np.zeros(n_features),
        "edge_widths": np.full((2, n_features), _GIVEN_EDGE_WIDTH),
        "edge_shares": np.zeros((2, n_features)),
    }
