"""An update and an M-step for any family, built on Fisher scoring.

Both take their scale from the information in the rows that a component holds at that moment, so
neither has a step size to tune, and both treat all labels alike.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import Model, State, block_likelihood, block_prior, statistics
from skbayesmix._numerics.jit import borrowing, jitable
from skbayesmix._numerics.linear import factorise, solve_lower, solve_transposed
from skbayesmix._numerics.random import log_uniform
from skbayesmix._typing import Array

_GAIN_TOLERANCE = 1e-10


class Scores(NamedTuple):
    """A quadratic picture of every block's log posterior, given weights on the rows."""

    value: Array  # (n_components, n_blocks)
    slope: Array  # (n_components, n_blocks, block_size): the gradient, whitened by ``factor``
    factor: Array  # (n_components, n_blocks, block_size, block_size): Cholesky of the information


@jitable
def _score_blocks(model: Model, state: State, sums: Array, prior_weight: float) -> Scores:
    """Evaluate every block from the statistics ``sums``."""
    n_components, n_blocks, size = state.theta.shape
    value = np.empty((n_components, n_blocks))
    slope = np.zeros((n_components, n_blocks, size))
    factor = np.zeros((n_components, n_blocks, size, size))
    curvature = np.ones(size)
    for k in range(n_components):
        for j in range(n_blocks):
            theta, gradient, information = state.theta[k, j], slope[k, j], factor[k, j]
            prior = block_prior(model, j, theta, state.shared, gradient, curvature)
            for p in range(size):
                gradient[p] *= prior_weight
                information[p, p] = prior_weight * curvature[p]
            likelihood = block_likelihood(model, j, theta, sums[k, j], gradient, information)
            value[k, j] = likelihood + prior_weight * prior
            factorise(information)
            solve_lower(information, gradient)
    return Scores(value, slope, factor)


@jitable
def _score_trial(
    model: Model, state: State, theta: Array, weights: Array, sums: Array, prior_weight: float
) -> Scores:
    trial = State(state.log_weights, theta, state.shared, state.table)
    trial_sums = sums if model.sufficient else statistics(model, trial, weights)
    return _score_blocks(model, trial, trial_sums, prior_weight)


@borrowing
def _squared_slope(scores: Scores, k: int, j: int) -> float:
    result = 0.0
    for p in range(scores.slope.shape[2]):
        result += scores.slope[k, j, p] * scores.slope[k, j, p]
    return result


@borrowing
def _damping(scores: Scores, k: int, j: int) -> float:
    """Return the factor that keeps a Newton step within a few standard deviations."""
    reach = 2.0 + 1.5 * math.sqrt(scores.slope.shape[2])
    return min(1.0, reach / math.sqrt(_squared_slope(scores, k, j) + 1e-300))


@borrowing
def _spread(share: float, p: int) -> float:
    """Return the sd of the noise in whitened coordinate ``p``."""
    if share > 0:
        return math.sqrt(share * (2.0 - share))
    return 3.5 if p == 0 else 0.4


def scoring_update(
    model: Model, state: State, allocation: Array, rng: np.random.Generator
) -> Array:
    """Make one Metropolis-Hastings step in every block.

    A block moves a random share of its Newton step, plus the noise that makes the proposal exact
    for a normal target. A share of one gives a nearly independent draw in a well-filled component;
    small shares carry the skewed targets of nearly empty ones. A share of zero stands for a long
    stride in the location, which hops between the cusps that tied rows make.
    """
    n_components, n_blocks, size = state.theta.shape
    sums = statistics(model, state, allocation)
    current = _score_blocks(model, state, sums, 1.0)
    theta = state.theta.copy()
    shares = np.empty((n_components, n_blocks))
    log_ratio = np.zeros((n_components, n_blocks))
    step = np.empty(size)
    for k in range(n_components):
        for j in range(n_blocks):
            root = 2.6 * rng.random() - 0.5
            share = shares[k, j] = min((0.1 + root) * (0.1 + root), 1.0) if root > 0 else 0.0
            drift = share * _damping(current, k, j)
            for p in range(size):
                noise = rng.standard_normal()
                step[p] = drift * current.slope[k, j, p] + _spread(share, p) * noise
                log_ratio[k, j] += 0.5 * noise * noise
            solve_transposed(current.factor[k, j], step)
            for p in range(size):
                theta[k, j, p] += step[p]
    trial = _score_trial(model, state, theta, allocation, sums, 1.0)
    for k in range(n_components):
        for j in range(n_blocks):
            share = shares[k, j]
            drift = share * _damping(trial, k, j)
            ratio = log_ratio[k, j] + trial.value[k, j] - current.value[k, j]
            for p in range(size):
                back = -drift * trial.slope[k, j, p]
                for q in range(p, size):
                    back += trial.factor[k, j, q, p] * (state.theta[k, j, q] - theta[k, j, q])
                back /= _spread(share, p)
                ratio -= 0.5 * back * back
                ratio += math.log(trial.factor[k, j, p, p] / current.factor[k, j, p, p])
            if not ratio > log_uniform(rng):
                for p in range(size):
                    theta[k, j, p] = state.theta[k, j, p]
    return theta


def scoring_maximise(
    model: Model, state: State, weights: Array, prior_weight: float, max_steps: int
) -> Array:
    """Climb by Fisher scoring, shortening the step of each block that fails to improve."""
    n_components, n_blocks, size = state.theta.shape
    sums = statistics(model, state, weights)
    best = _score_blocks(model, state, sums, prior_weight)
    theta = state.theta.copy()
    failures = np.zeros((n_components, n_blocks))
    step = np.empty(size)
    for attempt in range(max_steps):
        proposed = theta.copy()
        promise = 0.0
        for k in range(n_components):
            for j in range(n_blocks):
                length = math.exp(-1.2 * failures[k, j])
                promise = max(promise, length * _squared_slope(best, k, j))
                for p in range(size):
                    step[p] = length * best.slope[k, j, p]
                solve_transposed(best.factor[k, j], step)
                # A location that sits on a cusp would veto every step, so it rests at times.
                first = 1 if failures[k, j] >= 2 and attempt % 2 == 1 else 0
                for p in range(first, size):
                    proposed[k, j, p] += step[p]
        if promise < _GAIN_TOLERANCE:
            break
        trial = _score_trial(model, state, proposed, weights, sums, prior_weight)
        for k in range(n_components):
            for j in range(n_blocks):
                if not trial.value[k, j] > best.value[k, j]:
                    failures[k, j] += 1.0
                    continue
                failures[k, j] = max(failures[k, j] - 0.5, 0.0)
                best.value[k, j] = trial.value[k, j]
                for p in range(size):
                    theta[k, j, p] = proposed[k, j, p]
                    best.slope[k, j, p] = trial.slope[k, j, p]
                    for q in range(p + 1):
                        best.factor[k, j, p, q] = trial.factor[k, j, p, q]
    return theta
