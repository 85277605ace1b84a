"""The prior on the number of components, and what there is to say about its posterior."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from skbayesmix._checks import check_integer, check_memory, check_values, is_auto
from skbayesmix._estimators.evidence import warn_of_lost_mass
from skbayesmix._model.model import Model
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_LOG_RATIOS = {"geometric": -np.log(2), "uniform": 0.0}  # of each K's probability to the last one's
PROCESS = "dirichlet_process"
_MOST_AT_CAP = 0.1  # of the posterior
_SMALL_WEIGHT, _MANY_SURPLUS = 0.02, 2


def check_size_prior(mixture: Any, is_inferred: bool) -> Array | None:
    """Return the log prior of each K from zero; None for the process, or if K is fixed."""
    prior: Any = mixture.n_components_prior
    most = check_integer("max_components", mixture.max_components, 1)
    names = [*_LOG_RATIOS, *[PROCESS] * mixture._has_process]
    if not (prior in names if isinstance(prior, str) else np.iterable(prior)):
        raise ValueError(
            f"n_components_prior must be {', '.join(map(repr, names))}, or the probability of each "
            f"number of components from 1; got {prior!r}."
        )
    if not isinstance(prior, str):
        logs = _check_probabilities(prior)
    elif is_inferred and prior != PROCESS:
        check_memory(most**2, f"The tables of {most:,} components", "Lower max_components.")
        logs = _LOG_RATIOS[prior] * np.arange(most)
    else:
        return None
    return np.r_[-np.inf, logs - logsumexp(logs)] if is_inferred else None


def has_prior_on_size(mixture: Any) -> bool:
    """Tell whether a mixture infers its number of components under a prior, and not a process."""
    is_process = (
        isinstance(mixture.n_components_prior, str) and mixture.n_components_prior == PROCESS
    )
    return is_auto(mixture.n_components) and not is_process


def _check_probabilities(prior: Any) -> Array:
    values = list(prior)
    chances = check_values("n_components_prior", values, (len(values),), 0)
    possible = np.flatnonzero(chances)
    if not possible.size or np.any(np.diff(possible) > 1):
        raise ValueError(
            "n_components_prior must be positive on one unbroken range, since the sampler adds and "
            f"removes one component at a time; got {prior!r}."
        )
    with np.errstate(divide="ignore"):
        return np.log(chances)


def store_sizes(mixture: Any, model: Model, trace: Array, prior: Array | None) -> None:
    """Store the posterior of K, and warn if the prior has an unexpected say in it."""
    warn_of_lost_mass(model, "the posterior of the number of components")
    counts = np.bincount(trace.ravel(), minlength=2 if prior is None else prior.size)
    chances = mixture.n_components_posterior_ = counts / counts.sum()
    mixture.n_components_trace_, cap = trace, chances.size - 1
    if prior is None:
        _warn_of_overcount(mixture)
    elif isinstance(mixture.n_components_prior, str) and cap > 1:
        _warn_of_cap(chances)


def _warn_of_cap(chances: Array) -> None:
    if chances[-1] > min(_MOST_AT_CAP, chances[:-1].max()):
        warn(
            UserWarning(
                f"The number of components reached its cap, max_components={chances.size - 1}, in "
                f"{chances[-1]:.0%} of the draws, so it may be too low. Raise max_components."
            )
        )


def _warn_of_overcount(mixture: Any) -> None:
    small = mixture.weights_ < _SMALL_WEIGHT
    surplus = small.sum() + max(np.count_nonzero(mixture._twins & ~small) - 1, 0)
    if surplus >= _MANY_SURPLUS:
        warn(
            UserWarning(
                f"{surplus} of the {small.size} classes are small, or share their rows with "
                "another. A Dirichlet process overcounts the classes, though it predicts well. To "
                "count them, use n_components_prior='geometric'."
            )
        )
