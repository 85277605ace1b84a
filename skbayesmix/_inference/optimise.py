"""Climbing to a mode of a target, and the normal picture of the posterior around it."""

import math

import numpy as np

from skbayesmix._families.hooks import State, maximise, tabulate
from skbayesmix._inference.draws import from_state
from skbayesmix._inference.marginal import REACH, Proposal, make_proposal
from skbayesmix._inference.target import (
    Point,
    Target,
    evaluate,
    expected_allocation,
    from_vector,
    gradient,
    shared_log_posterior,
)
from skbayesmix._numerics.bfgs import minimise
from skbayesmix._numerics.jit import jitable, kernel
from skbayesmix._numerics.linear import log_normalise, total
from skbayesmix._typing import Array

# Beyond this many parameters a dense covariance costs more than it gives: the sweep runs alone.
MAX_DENSE_DIMENSION = 200
_RIDGE_INFLATION = 40.0  # of a variance by the unknown allocations, from which a ridge is traced
_RIDGE_DEPTH = 12.0  # in log posterior, below which it is only extended
_NOT_WANTED = np.empty(0)


@jitable
def m_step(target: Target, state: State, weights: Array, max_steps: int) -> State:
    """Return the state that best explains rows weighted by ``weights`` (n_components, n_rows)."""
    log_weights = np.empty(state.log_weights.size)
    for k in range(log_weights.size):
        log_weights[k] = math.log(total(weights[k]) + target.prior_weight * target.concentration)
    log_normalise(log_weights)
    theta = maximise(target.model, state, weights, target.prior_weight, max_steps)
    return State(log_weights, theta, state.shared, state.table)


@kernel
def run_em(target: Target, state: State, n_steps: int, least_gain: float) -> Point:
    """Take up to ``n_steps`` quick EM steps, whose M-step improves without converging."""
    point = evaluate(target, state)
    for step in range(n_steps):
        before = point.log_posterior
        weights = expected_allocation(target, point)
        point = evaluate(target, m_step(target, point.state, weights, 6 if step == 0 else 2))
        if point.log_posterior - before < least_gain:
            break
    return point


@kernel
def _evaluate_vectors(
    target: Target, like: State, vectors: Array, differentiate: bool, curvatures: Array
) -> tuple[Array, Point, Array]:
    """Return every log posterior, the last point, and its gradient if asked for.

    It does three jobs because each kernel adds a second to the time that compiling takes.
    """
    values = np.empty(vectors.shape[0])
    for s in range(values.size):
        point = evaluate(target, from_vector(target.model, like, vectors[s]))
        values[s] = point.log_posterior
    return values, point, gradient(target, point, curvatures) if differentiate else values


def log_posteriors(target: Target, like: State, vectors: Array) -> Array:
    """Return the log posterior of each of one or more vectors."""
    return _evaluate_vectors(target, like, vectors, False, _NOT_WANTED)[0]


def point_at(target: Target, like: State, vector: Array) -> Point:
    """Evaluate the state with the given vector."""
    return _evaluate_vectors(target, like, vector[None], False, _NOT_WANTED)[1]


def vector_of(state: State) -> Array:
    """Flatten a state."""
    return from_state(state).vectors()[0]


def conditional_scales(target: Target, point: Point) -> Array:
    """Return each parameter's posterior sd were the allocations and all others known."""
    size, weights = target.counts.sum(), np.exp(point.state.log_weights[:-1])
    curvatures = np.empty(point.state.theta.size)
    _evaluate_vectors(target, point.state, vector_of(point.state)[None], True, curvatures)
    information = [
        curvatures,
        np.full(point.state.shared.size, 0.05 * size + 0.3),
        size * weights * (1 - weights) + min(target.concentration, 1.0),
    ]
    return 1 / np.sqrt(np.concatenate(information))


@kernel
def _shared_slopes(target: Target, point: Point, nudge: float) -> Array:
    """Differentiate by the shared parameters, in all blocks at once.

    Given the expected allocation the blocks are separate, and by Fisher's identity the slope is
    still that of the log posterior.
    """
    state, weights = point.state, expected_allocation(target, point)
    slopes = np.zeros(state.shared.shape)
    for side in range(2 * state.shared.shape[1]):
        p, step = side // 2, nudge if side % 2 else -nudge
        shared = state.shared.copy()
        for j in range(len(shared)):
            shared[j, p] += step
        moved = State(state.log_weights, state.theta, shared, tabulate(target.model, shared))
        values = shared_log_posterior(target.model, moved, weights, target.prior_weight)
        for j in range(len(shared)):
            slopes[j, p] += values[j] / (2.0 * step)
    return slopes


def _value_and_slope(
    target: Target, like: State, vector: Array, scales: Array
) -> tuple[float, Array]:
    """Return the log posterior and its gradient per unit of ``scales``."""
    _, point, slope = _evaluate_vectors(target, like, vector[None], True, _NOT_WANTED)
    slope *= scales
    if like.shared.size:
        part = slice(like.theta.size, like.theta.size + like.shared.size)
        slope[part] = scales[part] * _shared_slopes(target, point, 0.05 * scales[part][0]).ravel()
    return point.log_posterior, slope


def climb(target: Target, point: Point, tolerance: float) -> Point:
    """Return the nearby mode. Where components overlap, EM alone would take thousands of steps."""
    point = run_em(target, point.state, 10, tolerance)
    origin = vector_of(point.state)
    if origin.size > MAX_DENSE_DIMENSION:
        return run_em(target, point.state, 200, 10 * tolerance * origin.size**0.5)
    scales = conditional_scales(target, point)

    def loss(offset: Array) -> tuple[float, Array]:
        value, slope = _value_and_slope(target, point.state, origin + scales * offset, scales)
        return point.log_posterior - value, -slope

    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may leave the support
        offset = minimise(loss, origin.size, tolerance)
    found = point_at(target, point.state, origin + scales * offset)
    return found if found.log_posterior > point.log_posterior else point


def laplace_proposal(target: Target, mode: Point) -> Proposal:
    """Return the normal distribution with the target's curvature at ``mode``.

    The differences span half a standard deviation, which smooths over cusps.
    """
    centre, scales = vector_of(mode.state), conditional_scales(target, mode)
    rows = [
        _value_and_slope(target, mode.state, centre - nudge, scales)[1]
        - _value_and_slope(target, mode.state, centre + nudge, scales)[1]
        for nudge in np.diag(0.25 * scales)
    ]
    curvature = 2 * np.nan_to_num(np.array(rows), posinf=0.0, neginf=0.0)
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    # The ridge keeps a flat direction, as between twin components, to a few units.
    precision = (axes * np.abs(values)) @ axes.T + np.diag(0.1 * np.minimum(scales**2, 1.0))
    values, axes = np.linalg.eigh(precision)
    axes = scales[:, None] * axes
    covariance = (axes / np.maximum(values, 1e-10 * values[-1])) @ axes.T
    proposal = make_proposal(mode.state.log_weights.size, centre, covariance)
    if np.max(np.diag(covariance) / scales**2) < _RIDGE_INFLATION:
        return proposal
    left, right = (_follow_ridge(target, mode, proposal, covariance, side) for side in (-1, 1))
    return proposal._replace(bends=np.vstack([left[:0:-1], right]))


def _follow_ridge(
    target: Target, mode: Point, proposal: Proposal, covariance: Array, side: int
) -> Array:
    """Return the ridge's offset from a straight line at each whole place, going outwards."""
    along = np.einsum("pq,q->p", covariance, proposal.axis)
    across = covariance - np.outer(along, along)
    scales = np.sqrt(np.diag(covariance))
    bends, height = np.zeros((REACH + 1, along.size)), mode.log_posterior
    for place in range(1, REACH + 1):
        bends[place] = 2 * bends[place - 1] - bends[max(place - 2, 0)]
        if not height > mode.log_posterior - _RIDGE_DEPTH:
            continue
        line, height, trial = proposal.centre + side * place * along, -np.inf, bends[place].copy()
        step = np.zeros_like(trial)
        for _ in range(6):  # Newton's steps across the ridge, halved where they overshoot
            value, slope = _value_and_slope(target, mode.state, line + trial, scales)
            if value > height and np.isfinite(slope).all():
                bends[place], gain, height = trial, value - height, value
                if gain < 0.02:
                    break
                step = 2 * np.einsum("pq,q->p", across, slope / scales)
            step = step / 2
            trial = bends[place] + step
    return bends
