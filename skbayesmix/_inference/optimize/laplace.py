"""Laplace's approximation at a mode, from which a chain's own approximation starts.

The Hessian comes from differences of the gradient. Where the unknown allocations inflate a variance
greatly, the posterior is a curved ridge, and that is traced to give ``Approximation.offsets``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from skbayesmix._inference.adaptation.repeats import table_cost
from skbayesmix._inference.kernels.approximation import REACH, Approximation, make_approximation
from skbayesmix._inference.kernels.slow_axes import with_slow_axes
from skbayesmix._inference.optimize.modes import MAX_DENSE_DIMENSION, conditional_scales
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.optimize.priors import Moments
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import State
from skbayesmix._numerics.special import LOG_SQRT_2PI
from skbayesmix._typing import Array

_MOST_TABLE_COST = 800e3  # nanoseconds; a marginal move makes every table anew
_MANY_BLOCKS = 4
_NUDGE = 0.25  # in conditional sds; a difference this wide smooths over cusps
_LEAST_PRECISION = 0.1  # keeps a flat direction, as between twin components, to a few units
_MOST_CONDITION = 1e10
_RIDGE_INFLATION = 40.0  # of a variance by the unknown allocations, from which a ridge is traced
_RIDGE_DEPTH = 12.0  # in log posterior, below which it is only extended
_NEWTON_STEPS, _NEWTON_GAIN = 6, 0.02  # across the ridge: the most, and the gain that ends them


class Mode(NamedTuple):
    """A mode, with its normal approximation unless a marginal move would cost too much."""

    state: State
    log_posterior: float
    scales: Array  # the conditional sds
    approximation: Approximation | None
    log_mass: float  # Laplace's estimate, all labellings included


def _is_affordable(problem: Problem, dimension: int) -> bool:
    return dimension <= MAX_DENSE_DIMENSION and table_cost(problem) <= _MOST_TABLE_COST


def _falls_apart(objective: Objective) -> bool:
    """Tell if the posterior is a product over many blocks, which the sweep moves one by one."""
    n_blocks = sum(family.n_blocks for family in objective.target.model.groups)
    return objective.n_components == 1 and n_blocks >= _MANY_BLOCKS and not objective.walks.any()


def describe_mode(
    problem: Problem,
    objective: Objective,
    point: Snapshot,
    rough_log_mass: float,
    is_only_size: bool = True,
) -> Mode:
    """Measure the posterior around a mode. Unless the chains have its size, leaps need it whole."""
    scales = conditional_scales(problem.model, objective, point.state)
    mode = Mode(point.state, point.log_posterior, scales, None, rough_log_mass)
    if not _is_affordable(problem, scales.size) or (is_only_size and _falls_apart(objective)):
        return mode
    covariance, size = _covariance(objective, mode), objective.n_components
    approximation = make_approximation(point.state, covariance)
    volume = np.log(np.diag(approximation.factor)).sum() + scales.size * LOG_SQRT_2PI
    log_mass = point.log_posterior + volume + math.lgamma(size + 1)
    if np.max(np.diag(covariance) / scales**2) >= _RIDGE_INFLATION:
        for side in (-1, 1):
            offsets = _follow_ridge(objective, mode.log_posterior, approximation, covariance, side)
            approximation.offsets[REACH::side] = offsets
    approximation = with_slow_axes(approximation, scales)
    return mode._replace(approximation=approximation, log_mass=log_mass)


def with_empty_component(problem: Problem, target: Target, mode: Mode, prior: Moments) -> Mode:
    """Put a component that holds no rows first. The mass stays that of the others."""
    logits, theta, shared = mode.state
    empty = problem.model.weights.empty_logits(target.total_exponent)
    logits = np.vstack([empty[0] + np.r_[0, logits[:, 1:].mean(axis=0)], logits])
    logits[:, 0] -= logsumexp(logits[:, 0])
    state = State(logits, np.vstack([prior.means, theta]), shared)
    is_new = np.zeros(state.vector().size, dtype=bool)
    is_new[: theta.shape[1]] = is_new[state.theta.size + shared.size :][: logits.shape[1]] = True
    scales, approximation = np.empty(is_new.size), None
    scales[is_new], scales[~is_new] = np.r_[prior.sds, empty[1]], mode.scales
    if mode.approximation is not None and _is_affordable(problem, scales.size):
        covariance = np.diag(scales**2)
        covariance[np.ix_(~is_new, ~is_new)] = mode.approximation.covariance
        approximation = make_approximation(state, covariance)
    height = Objective(target, state.n_components).evaluate(state).log_posterior
    return Mode(state, height, scales, approximation, mode.log_mass)


def _covariance(objective: Objective, mode: Mode) -> Array:
    centre, scales, walks = mode.state.vector(), mode.scales, objective.walks
    leasts = np.where(walks, -np.inf, np.inf)  # the costly slopes, for their own rows alone
    with np.errstate(invalid="ignore", over="ignore"):  # a slope may be infinite
        rows = [
            objective.value_and_gradient(centre - nudge, scales, least)[1]
            - objective.value_and_gradient(centre + nudge, scales, least)[1]
            for nudge, least in zip(np.diag(_NUDGE * scales), leasts, strict=True)
        ]
    curvature = np.nan_to_num(np.array(rows), posinf=0.0, neginf=0.0) / (2 * _NUDGE)
    curvature = np.where(walks & ~walks[:, None], curvature.T, curvature)  # left out above
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    floor = np.diag(_LEAST_PRECISION * np.minimum(scales**2, 1.0))
    values, axes = np.linalg.eigh((axes * np.abs(values)) @ axes.T + floor)
    axes = scales[:, None] * axes
    return (axes / np.maximum(values, values[-1] / _MOST_CONDITION)) @ axes.T


def _follow_ridge(
    objective: Objective, top: float, approximation: Approximation, covariance: Array, side: int
) -> Array:
    """Return the ridge's offset from a straight line at each whole ridge coordinate, outwards."""
    along = np.einsum("pq,q->p", covariance, approximation.axis)
    across = covariance - np.outer(along, along)
    scales = np.sqrt(np.diag(covariance))
    offsets, height = np.zeros((REACH + 1, along.size)), top
    for t in range(1, REACH + 1):
        offsets[t] = 2 * offsets[t - 1] - offsets[max(t - 2, 0)]
        if not height > top - _RIDGE_DEPTH:
            continue
        line, height, trial = approximation.centre + side * t * along, -np.inf, offsets[t].copy()
        step = np.zeros_like(trial)
        for _ in range(_NEWTON_STEPS):  # each is halved where it overshoots
            value, slope = objective.value_and_gradient(line + trial, scales, height)
            if value > height and np.isfinite(slope).all():
                offsets[t], gain, height = trial, value - height, value
                if gain < _NEWTON_GAIN:
                    break
                step = 2 * np.einsum("pq,q->p", across, slope / scales)
            step = step / 2
            trial = offsets[t] + step
    return offsets
