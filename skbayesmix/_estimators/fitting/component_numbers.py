"""The prior on the number of components."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from skbayesmix._checks import check_integer, check_memory, check_values
from skbayesmix._typing import Array

# For each named prior, the log of the ratio of a number's probability to that of the number before.
_LOG_RATIOS = {"geometric": -np.log(2), "uniform": 0.0}
_PROCESS = "dirichlet_process"


def check_prior_on_components(
    prior: Any, max_components: int, is_inferred: bool, allows_process: bool
) -> Array | None:
    """Check ``n_components_prior``, and return the log prior of each number from zero.

    The result is None for a Dirichlet process, and if the number is not inferred.
    """
    max_components = check_integer("max_components", max_components, 1)
    names = [*_LOG_RATIOS, _PROCESS] if allows_process else list(_LOG_RATIOS)
    if not (prior in names if isinstance(prior, str) else np.iterable(prior)):
        raise ValueError(
            f"n_components_prior must be {', '.join(map(repr, names))}, or the probability of each "
            f"number of components from 1; got {prior!r}."
        )
    if not isinstance(prior, str):
        log_probabilities = _check_probabilities(prior)
    elif is_inferred and prior != _PROCESS:
        tables = f"The tables of {max_components:,} components"
        check_memory(max_components**2, tables, "Lower max_components.")
        log_probabilities = _LOG_RATIOS[prior] * np.arange(max_components)
    else:
        return None
    if not is_inferred:
        return None
    return np.r_[-np.inf, log_probabilities - logsumexp(log_probabilities)]


def _check_probabilities(prior: Any) -> Array:
    """Return the logs of a user's probabilities of 1, 2, ... components, which have no hole."""
    values = list(prior)
    probabilities = check_values("n_components_prior", values, (len(values),), 0)
    possible = np.flatnonzero(probabilities)
    if not possible.size or np.any(np.diff(possible) > 1):
        raise ValueError(
            "n_components_prior must be positive on one unbroken range, since the sampler adds and "
            f"removes one component at a time; got {prior!r}."
        )
    with np.errstate(divide="ignore"):
        return np.log(probabilities)
