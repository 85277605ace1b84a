"""Reversible jumps between numbers of components, with the allocations summed out.

The number of components has a uniform prior. A state stands for its unordered set of components,
whose density is k! times that of one labelling. Each move picks what it acts on uniformly, and the
k! then cancels against the number of ways to pick. Blocks must be (location, log scale).
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import State, draw_prior
from skbayesmix._inference.target import Point, Target, component_log_prior, evaluate
from skbayesmix._numerics.jit import jitable
from skbayesmix._numerics.linear import assign, log_normalise, total
from skbayesmix._numerics.random import log_uniform, random_index


class Jumps(NamedTuple):
    """Which jumps each iteration tries."""

    max_components: int
    n_splits: int  # attempts to split or combine
    n_births: int  # attempts at a birth or a death


@jitable
def _beta_2_2(rng: np.random.Generator) -> float:
    """Draw the median of three uniforms."""
    a, b, c = rng.random(), rng.random(), rng.random()
    return max(min(a, b), min(max(a, b), c))


@jitable
def _resized(state: State, dropped: int) -> State:
    """Copy a state without one component, or with room for one more if ``dropped`` is negative."""
    count, n_blocks, size = state.theta.shape
    new_count = count + 1 if dropped < 0 else count - 1
    log_weights, theta = np.zeros(new_count), np.zeros((new_count, n_blocks, size))
    for k in range(min(count, new_count)):
        source = count - 1 if k == dropped else k
        log_weights[k] = state.log_weights[source]
        assign(theta[k].ravel(), state.theta[source].ravel())
    return State(log_weights, theta, state.shared, state.table)


@jitable
def _log_split_factor(share: float, offset: float, part: float, log_scale: float) -> float:
    """Return one block's log Jacobian, minus the log density of its ``offset`` and ``part``.

    The map takes (location, log scale, offset, part) to two locations and two log scales. The
    offset is a Beta(2, 2) with a random sign, and the part is uniform.
    """
    rest = 2.0 * (1.0 - offset * offset) * part * (1.0 - part) * math.sqrt(share * (1.0 - share))
    return log_scale - math.log(rest * 3.0 * abs(offset) * (1.0 - abs(offset)))


@jitable
def _log_share_factor(share: float, log_weight: float) -> float:
    """Return the same for the weight, which is split by a Beta(2, 2) share."""
    return log_weight - math.log(6.0 * share * (1.0 - share))


@jitable
def _split(state: State, rng: np.random.Generator) -> tuple[State, float]:
    """Split a component in two that keep its weight, mean location and mean square."""
    count = state.log_weights.size
    k, share = random_index(count, rng), _beta_2_2(rng)
    new = _resized(state, -count)
    new.log_weights[k] = state.log_weights[k] + math.log(share)
    new.log_weights[count] = state.log_weights[k] + math.log(1.0 - share)
    log_factor = _log_share_factor(share, state.log_weights[k])
    odds = math.sqrt((1.0 - share) / share)
    for j in range(state.theta.shape[1]):
        location, log_scale = state.theta[k, j, 0], state.theta[k, j, 1]
        offset, part = math.copysign(_beta_2_2(rng), rng.random() - 0.5), rng.random()
        left = 1.0 - offset * offset
        new.theta[k, j, 0] = location - offset * math.exp(log_scale) * odds
        new.theta[count, j, 0] = location + offset * math.exp(log_scale) / odds
        new.theta[k, j, 1] = log_scale + 0.5 * math.log(left * part / share)
        new.theta[count, j, 1] = log_scale + 0.5 * math.log(left * (1.0 - part) / (1.0 - share))
        log_factor += _log_split_factor(share, offset, part, log_scale)
    return new, log_factor


@jitable
def _combine(state: State, rng: np.random.Generator) -> tuple[State, float]:
    """Undo a split, for any two components."""
    count = state.log_weights.size
    k = random_index(count, rng)
    other = (k + 1 + random_index(count - 1, rng)) % count
    k, other = min(k, other), max(k, other)
    share = 1.0 / (1.0 + math.exp(state.log_weights[other] - state.log_weights[k]))
    new = _resized(state, other)
    new.log_weights[k] = state.log_weights[k] - math.log(share)
    log_factor = _log_share_factor(share, new.log_weights[k])
    for j in range(state.theta.shape[1]):
        gap = state.theta[other, j, 0] - state.theta[k, j, 0]
        first = share * math.exp(2.0 * state.theta[k, j, 1])
        within = first + (1.0 - share) * math.exp(2.0 * state.theta[other, j, 1])
        between = gap * math.sqrt(share * (1.0 - share))
        scale = math.sqrt(within + between * between)
        new.theta[k, j, 0] = state.theta[k, j, 0] + (1.0 - share) * gap
        new.theta[k, j, 1] = math.log(scale)
        log_factor += _log_split_factor(share, between / scale, first / within, math.log(scale))
    return new, -log_factor


@jitable
def _log_birth_factor(target: Target, larger: State, k: int, excess: float) -> float:
    """Return the log Jacobian of component k's birth, minus the log density of proposing it."""
    count = larger.log_weights.size - 1
    log_rest = math.log(-math.expm1(larger.log_weights[k]))
    log_prior = component_log_prior(target.model, larger.theta[k], larger.shared)
    return -log_prior - math.log(count + excess) - excess * log_rest


@jitable
def _birth(
    target: Target, state: State, excess: float, rng: np.random.Generator
) -> tuple[State, float]:
    """Add a component from the prior, with a Beta(1, k + excess) weight."""
    count = state.log_weights.size
    new = _resized(state, -count)
    new.log_weights[count] = math.log(math.expm1(-log_uniform(rng) / (count + excess)))
    log_normalise(new.log_weights)
    theta = draw_prior(target.model, state.shared, rng)
    assign(new.theta[count].ravel(), theta.ravel())
    return new, _log_birth_factor(target, new, count, excess)


@jitable
def _death(
    target: Target, state: State, excess: float, rng: np.random.Generator
) -> tuple[State, float]:
    """Remove any component, empty or not."""
    k = random_index(state.log_weights.size, rng)
    new = _resized(state, k)
    log_normalise(new.log_weights)
    return new, -_log_birth_factor(target, state, k, excess)


@jitable
def jump(target: Target, point: Point, jumps: Jumps, rng: np.random.Generator) -> Point:
    """Try every jump of one iteration."""
    for attempt in range(jumps.n_splits + jumps.n_births):
        state, grow = point.state, rng.random() < 0.5
        if state.log_weights.size == (jumps.max_components if grow else 1):
            continue
        if attempt < jumps.n_splits:
            new, log_factor = _split(state, rng) if grow else _combine(state, rng)
        else:
            # The newborn may be of any size, down to that of a component without rows.
            excess = math.expm1(math.sqrt(rng.random()) * math.log1p(total(target.counts)))
            if grow:
                new, log_factor = _birth(target, state, excess, rng)
            else:
                new, log_factor = _death(target, state, excess, rng)
        if not abs(log_factor) < np.inf:
            continue
        trial = evaluate(target, new)
        # The factors take weights on the simplex, while the target takes their log ratios.
        log_factor += total(state.log_weights) - total(new.log_weights)
        if trial.log_posterior - point.log_posterior + log_factor > log_uniform(rng):
            point = trial
    return point
