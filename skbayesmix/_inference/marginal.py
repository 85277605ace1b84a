"""Moves of all parameters at once, with the allocations summed out.

Where components overlap, allocations and parameters hold each other in place and the Gibbs sweep
crawls. These moves use a normal picture of the posterior instead. That picture belongs to one
labelling, so they work within a *cell*: the states whose components, matched greedily to the
picture's, are already in order. Every state has exactly one relabelling in the cell, so rejecting
what leaves it keeps the posterior of everything that does not depend on labels.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import State
from skbayesmix._inference.target import Point, Target, evaluate, from_vector, gradient, to_vector
from skbayesmix._numerics.jit import borrowing, jitable
from skbayesmix._numerics.linear import add_scaled, assign, cholesky, dot, solve_lower
from skbayesmix._numerics.random import log_uniform, normal_vector
from skbayesmix._typing import Array

_DEGREES_OF_FREEDOM = 8.0
_PATH_LENGTH = 1.5  # a quarter turn takes a normal target to an independent draw
_MAX_LEAPS = 12
REACH = 8
FINE_SHARE, FINE_FACTOR = 0.25, 4  # of Hamiltonian moves go twice as far, in shorter leaps


class Proposal(NamedTuple):
    """A normal picture of the posterior over *straightened* vectors.

    Overlapping components make a long curved ridge. Its *place* ``axis @ vector - origin`` counts
    standard deviations along it, and taking away the ``bends`` interpolated at that place makes it
    straight. That shear keeps the place, and keeps volumes.
    """

    n_components: int
    centre: Array  # (dimension,)
    factor: Array  # (dimension, dimension): lower Cholesky factor of the covariance
    precision: Array  # (dimension,): one over each variance
    axis: Array  # (dimension,)
    origin: float
    bends: Array  # (2 * REACH + 1, dimension): at each whole place, orthogonal to the axis


NO_PROPOSAL = Proposal(
    0, np.empty(0), np.empty((0, 0)), np.empty(0), np.empty(0), 0.0, np.empty((0, 0))
)


def make_proposal(n_components: int, centre: Array, covariance: Array) -> Proposal:
    """Return an unbent proposal, whose axis is the first principal one of the correlations."""
    scales = np.sqrt(np.diag(covariance))
    correlations, direction = covariance / np.outer(scales, scales), np.cos(np.arange(scales.size))
    for _ in range(20):
        direction = np.einsum("pq,q->p", correlations, direction)
        direction /= np.sqrt(np.einsum("p,pq,q", direction, correlations, direction))
    axis = direction / scales
    shape = (cholesky(covariance), scales**-2.0)
    bends = np.zeros((2 * REACH + 1, axis.size))
    return Proposal(n_components, centre, *shape, axis, float(np.sum(axis * centre)), bends)


@borrowing
def _segment(vector: Array, proposal: Proposal) -> tuple[int, float]:
    """Return the row of ``bends`` below the vector's place, and how far past that row it is."""
    position = dot(proposal.axis, vector) - proposal.origin + REACH
    row = int(min(position, 2 * REACH - 1.0)) if position > 0 else 0
    return row, position - row


@jitable
def _sheared(vector: Array, proposal: Proposal, sign: float) -> Array:
    """Bend a straightened vector, or with a ``sign`` of -1 straighten one."""
    (row, past), result = _segment(vector, proposal), vector.copy()
    add_scaled(result, sign * (1.0 - past), proposal.bends[row])
    add_scaled(result, sign * past, proposal.bends[row + 1])
    return result


def straightened(vectors: Array, proposal: Proposal) -> Array:
    """Straighten each row, as ``_sheared`` does."""
    positions = np.einsum("np,p->n", vectors, proposal.axis) - proposal.origin + REACH
    rows = np.clip(positions, 0, 2 * REACH - 1).astype(int)
    past = (positions - rows)[:, None]
    return vectors - (1 - past) * proposal.bends[rows] - past * proposal.bends[rows + 1]


@jitable
def match(theta: Array, centre: Array, precision: Array) -> Array:
    """Return the component that takes each place, closest pairs first."""
    n_components, flat = theta.shape[0], theta.ravel()
    size = flat.size // n_components
    distances = np.zeros((n_components, n_components))
    for place in range(n_components):
        for k in range(n_components):
            for p in range(size):
                gap = flat[k * size + p] - centre[place * size + p]
                distances[place, k] += min(gap * gap * precision[place * size + p], 1e290)
    order = np.zeros(n_components, dtype=np.int64)
    for _ in range(n_components):
        least, best_place, best = np.inf, 0, 0
        for place in range(n_components):
            for k in range(n_components):
                if distances[place, k] < least:
                    least, best_place, best = distances[place, k], place, k
        order[best_place] = best
        for other in range(n_components):
            distances[best_place, other] = distances[other, best] = np.inf
    return order


@borrowing
def is_identity(order: Array) -> bool:
    """Tell whether a permutation moves nothing."""
    moved = False
    for k in range(order.size):
        moved |= order[k] != k
    return not moved


@jitable
def into_cell(state: State, proposal: Proposal) -> State:
    """Relabel a state to fit the proposal, if they have the same number of components."""
    if state.log_weights.size != proposal.n_components:
        return state
    order = match(state.theta, proposal.centre, proposal.precision)
    if is_identity(order):
        return state
    log_weights, theta = np.empty(order.size), np.empty(state.theta.shape)
    for k in range(order.size):
        log_weights[k] = state.log_weights[order[k]]
        assign(theta[k].ravel(), state.theta[order[k]].ravel())
    return State(log_weights, theta, state.shared, state.table)


@jitable
def _accepts(trial: Point, log_ratio: float, proposal: Proposal, rng: np.random.Generator) -> bool:
    return log_ratio > log_uniform(rng) and is_identity(
        match(trial.state.theta, proposal.centre, proposal.precision)
    )


@borrowing
def _shift(vector: Array, length: float, proposal: Proposal, whitened: Array) -> None:
    for p in range(vector.size):
        vector[p] += length * dot(proposal.factor[p], whitened)


@jitable
def student_move(
    target: Target, point: Point, proposal: Proposal, step: float, rng: np.random.Generator
) -> tuple[Point, bool]:
    """Make a Crank-Nicolson step that is reversible for a Student t around the proposal.

    A ``step`` of one forgets the direction of the current state; a small one is a random walk.
    """
    if rng.random() < 0.25:  # long steps cannot leave a place that the proposal underrates
        step *= 0.45
    whitened = _sheared(to_vector(point.state), proposal, -1.0)
    add_scaled(whitened, -1.0, proposal.centre)
    solve_lower(proposal.factor, whitened)
    order = 0.5 * (_DEGREES_OF_FREEDOM + whitened.size)
    before = _DEGREES_OF_FREEDOM + dot(whitened, whitened)
    spread = step * math.sqrt(0.5 * before / rng.standard_gamma(order))
    memory = math.sqrt(1.0 - step * step)
    for p in range(whitened.size):
        whitened[p] = memory * whitened[p] + spread * rng.standard_normal()
    after = _DEGREES_OF_FREEDOM + dot(whitened, whitened)
    vector = proposal.centre.copy()
    _shift(vector, 1.0, proposal, whitened)
    trial = evaluate(
        target, from_vector(target.model, point.state, _sheared(vector, proposal, 1.0))
    )
    log_ratio = trial.log_posterior - point.log_posterior + order * math.log(after / before)
    return (trial, True) if _accepts(trial, log_ratio, proposal, rng) else (point, False)


@jitable
def count_leaps(step: float) -> int:
    """Return the number of leapfrog steps in a Hamiltonian move."""
    return min(int(_PATH_LENGTH / step) + 1, _MAX_LEAPS)


@jitable
def hamiltonian_move(
    target: Target, point: Point, proposal: Proposal, step: float, rng: np.random.Generator
) -> tuple[Point, bool]:
    """Make a Hamiltonian step, with the proposal's covariance as the inverse mass."""
    n_leaps = count_leaps(step)
    length = step * (0.6 + 0.6 * rng.random())
    if rng.random() < FINE_SHARE:  # only short leaps can follow a ridge where it curves away
        n_leaps, length = 2 * FINE_FACTOR * n_leaps, length / FINE_FACTOR
    vector = _sheared(to_vector(point.state), proposal, -1.0)
    momentum = normal_vector(vector.size, rng)
    energy = 0.5 * dot(momentum, momentum) - point.log_posterior
    trial = point
    for leap in range(n_leaps + 1):
        force = gradient(target, trial, vector[:0])
        row = _segment(vector, proposal)[0]
        pull = dot(force, proposal.bends[row + 1]) - dot(force, proposal.bends[row])
        add_scaled(force, pull, proposal.axis)
        kick = 0.5 * length if leap == 0 or leap == n_leaps else length
        for p in range(vector.size):
            add_scaled(momentum, kick * force[p], proposal.factor[p])
        if leap < n_leaps:
            _shift(vector, length, proposal, momentum)
            bent = _sheared(vector, proposal, 1.0)
            trial = evaluate(target, from_vector(target.model, point.state, bent))
            if trial.log_posterior == -np.inf:
                return point, False
    log_ratio = energy + trial.log_posterior - 0.5 * dot(momentum, momentum)
    return (trial, True) if _accepts(trial, log_ratio, proposal, rng) else (point, False)
