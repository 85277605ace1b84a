"""The posterior density with the allocations summed out, and its gradient.

The density is that of a *vector*: every ``theta``, then the shared parameters, then the log ratio
of each weight to the last.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families.base import Family
from skbayesmix._families.hooks import (
    Model,
    State,
    block_likelihood,
    block_prior,
    log_densities,
    statistics,
    tabulate,
)
from skbayesmix._inference.rows import Rows
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import jitable
from skbayesmix._numerics.linear import assign, dot, log_normalise, total
from skbayesmix._numerics.special import softplus
from skbayesmix._typing import Array

# Maximum likelihood keeps this trace of the prior, which pins down an empty component.
TRACE_OF_PRIOR = 1e-8


class Target(NamedTuple):
    """A posterior, as compiled code sees it."""

    model: Model
    counts: Array
    concentration: float  # of the Dirichlet prior on each weight
    prior_weight: float  # the power of the whole prior: 1, or TRACE_OF_PRIOR


class Problem(NamedTuple):
    """A posterior, as Python code sees it."""

    family: Family
    rows: Rows
    concentration: float
    ceilings: Array | None = None  # for compressed rows: see ``Family.capped``

    def target(self, prior_weight: float = 1.0) -> Target:
        """Return the form that kernels take."""
        model = self.family.model(self.rows.values)
        if self.ceilings is not None:
            model = self.family.capped(model, self.ceilings)
        return Target(model, self.rows.counts, self.concentration, prior_weight)


class Point(NamedTuple):
    """A state, evaluated."""

    state: State
    memberships: Array  # (n_components, n_rows)
    log_likelihood: float
    log_posterior: float


@jitable
def mix(model: Model, state: State) -> tuple[Array, Array]:
    """Return the memberships (n_components, n_rows), and each row's log mixture density."""
    memberships = log_densities(model, state)
    n_components, n_rows = memberships.shape
    peak, mass = np.empty(n_rows), np.zeros(n_rows)
    for i in range(n_rows):
        peak[i] = -np.inf
    for k in range(n_components):
        row, log_weight = memberships[k], state.log_weights[k]
        for i in range(n_rows):
            value = row[i] = row[i] + log_weight
            peak[i] = peak[i] if peak[i] > value else value
    for k in range(n_components):
        row = memberships[k]
        for i in range(n_rows):
            # The cut at -500 keeps slow subnormal numbers out of the sums that follow.
            gap = row[i] - peak[i]
            row[i] = exp(-500.0 if gap < -500.0 else gap)
            mass[i] += row[i]
    for i in range(n_rows):
        peak[i] += log(mass[i]) + 0.0 * mass[i]  # the product carries a NaN through
        mass[i] = 1.0 / mass[i]
    for k in range(n_components):
        row = memberships[k]
        for i in range(n_rows):
            row[i] *= mass[i]
    return memberships, peak


@jitable
def component_log_prior(model: Model, theta: Array, shared: Array) -> float:
    """Return the log prior of one component's blocks, ``theta`` (n_blocks, block_size)."""
    gradient, information = np.zeros(theta.shape[1]), np.zeros(theta.shape[1])
    value = 0.0
    for j in range(theta.shape[0]):
        value += block_prior(model, j, theta[j], shared, gradient, information)
    return value


@jitable
def _logistic_log_density(x: float) -> float:
    """Return the log density of the logit of a uniform variable."""
    return x - 2.0 * softplus(x)


@jitable
def log_prior(target: Target, state: State) -> float:
    """Return the log prior of the state's vector."""
    n_components, alpha = state.log_weights.size, target.concentration
    value = math.lgamma(n_components * alpha) - n_components * math.lgamma(alpha)
    value += alpha * total(state.log_weights)  # (alpha - 1) from the density, 1 from the Jacobian
    for k in range(n_components):
        value += component_log_prior(target.model, state.theta[k], state.shared)
    for logit in state.shared.ravel():
        value += _logistic_log_density(logit)
    return value


@jitable
def evaluate(target: Target, state: State) -> Point:
    """Evaluate a state. One outside the prior's support gets a log posterior of minus infinity."""
    memberships, log_density = mix(target.model, state)
    log_likelihood = dot(target.counts, log_density)
    value = log_likelihood + target.prior_weight * log_prior(target, state)
    return Point(state, memberships, log_likelihood, value if value < np.inf else -np.inf)


@jitable
def expected_allocation(target: Target, point: Point) -> Array:
    """Return the memberships times the counts."""
    weights = point.memberships.copy()
    for k in range(weights.shape[0]):
        row = weights[k]
        for i in range(row.size):
            row[i] *= target.counts[i]
    return weights


@jitable
def gradient(target: Target, point: Point, curvatures: Array) -> Array:
    """Return the gradient of the log posterior, with zeros for the shared parameters.

    Unless ``curvatures`` is empty, it gets the information in each ``theta`` given allocations.
    """
    model, state = target.model, point.state
    n_components, n_blocks, size = state.theta.shape
    weights = expected_allocation(target, point)
    sums = statistics(model, state, weights)
    result = np.zeros(state.theta.size + state.shared.size + n_components - 1)
    n_wanted = size if curvatures.size else 0
    prior, information = np.ones(size), np.zeros((n_wanted, n_wanted))
    for k in range(n_components):
        for j in range(n_blocks):
            first = (k * n_blocks + j) * size
            theta, slope = state.theta[k, j], result[first : first + size]
            block_prior(model, j, theta, state.shared, slope, prior)
            for p in range(size):
                slope[p] *= target.prior_weight
            block_likelihood(model, j, theta, sums[k, j], slope, information)
            for p in range(n_wanted):
                curvatures[first + p] = prior[p] + abs(information[p, p])
                information[p, p] = 0.0
    pseudo = target.prior_weight * target.concentration
    overall = total(target.counts) + n_components * pseudo
    for k in range(n_components - 1):
        expected = overall * math.exp(state.log_weights[k])
        result[state.theta.size + state.shared.size + k] = total(weights[k]) + pseudo - expected
    return result


@jitable
def shared_log_posterior(
    model: Model, state: State, allocation: Array, prior_weight: float
) -> Array:
    """Return the terms of the log posterior that involve each block's shared parameters."""
    n_components, n_blocks, size = state.theta.shape
    sums = statistics(model, state, allocation)
    values, gradient, unused = np.zeros(n_blocks), np.zeros(size), np.zeros(size)
    no_information = np.empty((0, 0))
    for j in range(n_blocks):
        for k in range(n_components):
            theta = state.theta[k, j]
            values[j] += prior_weight * block_prior(model, j, theta, state.shared, gradient, unused)
            values[j] += block_likelihood(model, j, theta, sums[k, j], gradient, no_information)
        for logit in state.shared[j]:
            values[j] += prior_weight * _logistic_log_density(logit)
    return values


@jitable
def to_vector(state: State) -> Array:
    """Flatten a state."""
    n_ratios, first = state.log_weights.size - 1, state.theta.size + state.shared.size
    vector = np.empty(first + n_ratios)
    assign(vector, state.theta.ravel())
    assign(vector[state.theta.size :], state.shared.ravel())
    for k in range(n_ratios):
        vector[first + k] = state.log_weights[k] - state.log_weights[n_ratios]
    return vector


@jitable
def from_vector(model: Model, like: State, vector: Array) -> State:
    """Invert ``to_vector``, taking the shapes from ``like``."""
    theta, shared = np.empty(like.theta.shape), np.empty(like.shared.shape)
    first = theta.size + shared.size
    assign(theta.ravel(), vector[: theta.size])
    assign(shared.ravel(), vector[theta.size : first])
    log_weights = np.zeros(like.log_weights.size)
    assign(log_weights, vector[first:])
    log_normalise(log_weights)
    changed = False
    for j in range(like.shared.shape[0]):
        for p in range(like.shared.shape[1]):
            changed |= shared[j, p] != like.shared[j, p]
    return State(log_weights, theta, shared, tabulate(model, shared) if changed else like.table)
