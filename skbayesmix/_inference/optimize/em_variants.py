"""One iteration of EM and of its four stochastic variants, which differ in the allocation they fit.

Each variant is a function of an objective, the present point, the number of earlier iterations and
a generator. It returns the next state.
"""

from collections.abc import Callable

import numpy as np

from skbayesmix._inference.kernels.allocation import draw_allocation
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.target import Target
from skbayesmix._model.model import State
from skbayesmix._typing import Array

# The first iterations of SAEM, which are those of SEM.
_HOT_ITERATIONS = 10
# The share of SEM then falls as this power of the iteration. Any power in (0.5, 1] converges.
_COOLING_POWER = 0.75
# The simulated allocations in the first iteration of MCEM, which adds one every second iteration.
_FIRST_SIMULATIONS = 2
# The simulated allocations in each iteration of ICE.
_ICE_SIMULATIONS = 3


def average_states(states: list[State], shares: Array) -> State:
    """Return the mean of some states, weighted by ``shares`` (n_states,), which sum to one.

    The mixing weights are averaged as probabilities, and all other parameters as they are stored.
    """
    logits = np.array([state.logits for state in states])
    mean_logits = np.einsum("s,skq->kq", shares, logits)
    mean_logits[:, 0] = np.log(np.einsum("s,sk->k", shares, np.exp(logits[..., 0])))
    theta = np.einsum("s,skp->kp", shares, np.array([state.theta for state in states]))
    shared = np.einsum("s,sp->p", shares, np.array([state.shared for state in states]))
    return State(mean_logits, theta, shared)


def _simulate_allocation(
    target: Target, point: Snapshot, n_simulations: int, rng: np.random.Generator
) -> Array:
    """Return the mean (n_components, n_rows) of allocations drawn from a point's memberships.

    A row with a fractional count is divided into equal pieces, which are allocated independently.
    """
    n_pieces = n_simulations * np.ceil(target.counts)
    allocation = draw_allocation(point.memberships, n_pieces, rng) * (target.counts / n_pieces)
    # A component that is dealt too few rows to estimate keeps its expected share, or it would be
    # lost for good.
    largest_block_size = max(family.block_size for family in target.model.groups)
    has_too_few_rows = np.count_nonzero(allocation, axis=1) <= largest_block_size
    allocation[has_too_few_rows] = point.memberships[has_too_few_rows] * target.counts
    return allocation


def _em(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Maximise the expected complete log-likelihood (EM; Dempster, Laird and Rubin, 1977)."""
    return objective.maximise(point.state, point.memberships * objective.target.counts)


def _sem(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Maximise the likelihood given one simulated allocation (SEM; Celeux and Diebolt, 1985)."""
    return objective.maximise(point.state, _simulate_allocation(objective.target, point, 1, rng))


def _saem(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Average the SEM and EM updates, cooling from SEM to EM (SAEM; Celeux and Diebolt)."""
    temperature = min(1.0, (_HOT_ITERATIONS / (iteration + 1)) ** _COOLING_POWER)
    updates = [_sem(objective, point, iteration, rng), _em(objective, point, iteration, rng)]
    return average_states(updates, np.array([temperature, 1 - temperature]))


def _mcem(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Maximise given the mean of ever more simulated allocations (MCEM; Wei and Tanner, 1990)."""
    n_simulations = _FIRST_SIMULATIONS + iteration // 2
    allocation = _simulate_allocation(objective.target, point, n_simulations, rng)
    return objective.maximise(point.state, allocation)


def _ice(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Return the conditional expectation of the complete-data estimators (ICE; Pieczynski).

    The expectation is exact for the weights. For the components it is a mean over a few simulated
    allocations.
    """
    estimates = [_sem(objective, point, iteration, rng) for _ in range(_ICE_SIMULATIONS)]
    state = average_states(estimates, np.full(_ICE_SIMULATIONS, 1 / _ICE_SIMULATIONS))
    expected_allocation = point.memberships * objective.target.counts
    return state._replace(logits=objective.maximise(point.state, expected_allocation, 1).logits)


Step = Callable[[Objective, Snapshot, int, np.random.Generator], State]
# The iteration of each variant, by the name that an estimator's ``algorithm`` takes.
VARIANTS: dict[str, Step] = {"em": _em, "sem": _sem, "saem": _saem, "mcem": _mcem, "ice": _ice}
