"""The Gibbs sweep: allocations, then weights, components and shared parameters given them."""

import math

import numpy as np

from skbayesmix._families.hooks import (
    Model,
    State,
    tabulate,
    update,
)
from skbayesmix._inference.target import Point, Target, shared_log_posterior
from skbayesmix._numerics.jit import jitable, kernel
from skbayesmix._numerics.linear import assign, log_normalise, total
from skbayesmix._numerics.random import log_gamma_variate, log_uniform, random_index
from skbayesmix._typing import Array

_FEW = 8  # up to this count, drawing each copy of a row beats drawing binomials


@jitable
def allocate(memberships: Array, counts: Array, rng: np.random.Generator) -> Array:
    """Deal out each row's count at random; return the shares, (n_components, n_rows)."""
    n_components, n_rows = memberships.shape
    allocation = np.zeros((n_components, n_rows))
    cumulative = np.empty(n_components)
    for i in range(n_rows):
        left, mass = int(counts[i]), 0.0
        for k in range(n_components):
            mass += memberships[k, i]
            cumulative[k] = mass
        top = n_components - 1
        while left > _FEW and top > 0:
            taken = rng.binomial(left, min(memberships[top, i] / cumulative[top], 1.0))
            allocation[top, i] = taken
            left -= taken
            top -= 1
        if top == 0:
            allocation[0, i] = left
            continue
        for _ in range(left):
            level, chosen = rng.random() * cumulative[top], 0
            for k in range(top):
                chosen += cumulative[k] <= level
            allocation[chosen, i] += 1.0
    return allocation


@kernel
def draw_allocation(memberships: Array, counts: Array, rng: np.random.Generator) -> Array:
    """Run ``allocate`` from Python."""
    return allocate(memberships, counts, rng)


@jitable
def sweep(
    target: Target,
    point: Point,
    shared_steps: Array | None,
    adapt_rate: float,
    rng: np.random.Generator,
) -> State:
    """Return the state after one sweep. ``shared_steps`` is None if the family shares nothing."""
    state = point.state
    allocation = allocate(point.memberships, target.counts, rng)
    log_weights = np.empty(state.log_weights.size)
    for k in range(log_weights.size):
        log_weights[k] = log_gamma_variate(target.concentration + total(allocation[k]), rng)
    log_normalise(log_weights)
    theta = update(target.model, state, allocation, rng)
    state = State(log_weights, theta, state.shared, state.table)
    if shared_steps is not None:  # noqa: SIM102 (numba drops the branch only if it stands alone)
        if state.shared.size:
            state = _update_shared(target.model, state, allocation, shared_steps, adapt_rate, rng)
    return state


@jitable
def _update_shared(
    model: Model,
    state: State,
    allocation: Array,
    steps: Array,
    adapt_rate: float,
    rng: np.random.Generator,
) -> State:
    """Make a random-walk step in one shared parameter, in every block at once."""
    n_blocks, n_shared = state.shared.shape
    p = random_index(n_shared, rng)
    shared = state.shared.copy()
    for j in range(n_blocks):
        shared[j, p] += steps[j, p] * rng.standard_normal()
    trial = State(state.log_weights, state.theta, shared, tabulate(model, shared))
    before = shared_log_posterior(model, state, allocation, 1.0)
    after = shared_log_posterior(model, trial, allocation, 1.0)
    for j in range(n_blocks):
        accepted = after[j] - before[j] > log_uniform(rng)
        steps[j, p] *= math.exp(adapt_rate * (accepted - 0.44))
        if not accepted:
            shared[j, p] = state.shared[j, p]
            assign(trial.table[j], state.table[j])
    return trial
