"""Reversible jumps between numbers of components (Green, 1995), with the allocations summed out.

The moves are the split and combine, and the birth and death, of Richardson and Green (1997), except
that any two components may combine and any may die. A move that adds a component, by a map of the
state and of random numbers u, is accepted with probability

    min(1, posterior ratio * |Jacobian| / density of u),

and its reverse with the reciprocal. The functions below return the log of the second *factor*.
Adding and removing are equally likely, and the posterior includes the prior of K. A state
stands for its unordered set of components, whose density is k! times that of one labelling. Each
move picks what it acts on uniformly, and the k! then cancels against the number of ways to pick.

This file moves the weights, and the families move their own blocks. Weights with slopes have births
and deaths alone: a newborn draws its slopes from their prior given the others'.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._inference.point import Point, copy_component, copy_state, resize
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._numerics.jit import ABSENT, Struct, callback, compiled
from skbayesmix._numerics.linear import log_normalise, total
from skbayesmix._numerics.special import LOG_SQRT_2PI, softplus
from skbayesmix._numerics.variates import beta_2_2, draw_normal, log_uniform, random_index, uniform
from skbayesmix._typing import Array, IntVector, Vector

_LOGISTIC_SCALE = math.sqrt(3) / math.pi  # for a unit sd


class Jumps(NamedTuple):
    """Which jumps each iteration tries, and what they need to know."""

    log_size_prior: Array  # of each K from zero, with any constant that the target leaves out
    prior_means: Array  # of a component's ``theta``, for families that cannot draw from their prior
    prior_sds: Array
    n_splits: int  # attempts to split or combine
    n_births: int  # attempts at a birth or a death

    @property
    def max_components(self) -> int:
        """The largest K."""
        return self.log_size_prior.size - 1


class _JumpData(Struct):
    log_size_prior: Vector
    prior_means: Vector
    prior_sds: Vector
    draws_prior: IntVector  # (n_groups,): one where a family has ``draw_prior``


class CompiledJumps(Struct):
    """The same for compiled code. A fit with a fixed K never compiles ``attempt``."""

    data: Any
    log_size_prior: Vector
    n_splits: int = 0
    n_births: int = 0
    attempt: Callable[[Any, Target, Point, Point, bool, np.random.Generator], bool] = ABSENT


def can_split(target: Target) -> bool:
    """Tell whether all families, and the weights, can split and combine."""
    model = target.model
    return model.weights.n_terms == 1 and all(each.split is not ABSENT for each in model.groups)


def compile_jumps(jumps: Jumps | None, target: Target) -> CompiledJumps:
    """Return the form that ``iterate`` takes, if the model can make those jumps."""
    if jumps is None:
        return CompiledJumps(data=target, log_size_prior=np.empty(0))
    if jumps.n_splits and not can_split(target):
        raise TypeError("All splits need families that have one, and weights without covariates.")
    draws_prior = [family.draw_prior is not ABSENT for family in target.model.groups]
    fields = jumps._asdict()
    data = _JumpData(
        log_size_prior=jumps.log_size_prior,
        prior_means=fields.pop("prior_means"),
        prior_sds=fields.pop("prior_sds"),
        draws_prior=np.array(draws_prior, dtype=np.int64),
    )
    return CompiledJumps(data=data, **fields, attempt=_attempt)


@compiled
def _remove(point: Point, k: int) -> None:
    copy_component(point, k, point, point.n_components - 1)
    resize(point, point.n_components - 1)


@compiled
def _log_share_factor(share: float, log_weight: float) -> float:
    """Return the factor of splitting a weight by a Beta(2, 2) share."""
    return log_weight - math.log(6.0 * share * (1.0 - share))


@compiled
def _split(target: Target, point: Point, rng: np.random.Generator) -> float:
    new, logits = point.n_components, point.logits
    k, share = random_index(new, rng), beta_2_2(rng)
    resize(point, new + 1)
    log_factor = _log_share_factor(share, logits[k, 0])
    logits[new, 0] = logits[k, 0] + math.log(1.0 - share)
    logits[k, 0] += math.log(share)
    for g in range(len(point.groups)):
        family = target.model.groups[g]
        log_factor += family.split(family.data, point.groups[g], k, new, share, rng)
    return log_factor


@compiled
def _combine(target: Target, point: Point, rng: np.random.Generator) -> float:
    count, logits = point.n_components, point.logits
    k = random_index(count, rng)
    other = (k + 1 + random_index(count - 1, rng)) % count
    share = 1.0 / (1.0 + math.exp(logits[other, 0] - logits[k, 0]))
    logits[k, 0] -= math.log(share)
    log_factor = _log_share_factor(share, logits[k, 0])
    for g in range(len(point.groups)):
        family = target.model.groups[g]
        log_factor += family.combine(family.data, point.groups[g], k, other, share)
    _remove(point, other)
    return -log_factor


@compiled
def _slope_prior(target: Target, point: Point, k: int, q: int) -> tuple[float, float]:
    """Return the mean and the variance of a slope of component k, given those of the others."""
    count, mean = point.n_components - 1, 0.0
    for other in range(point.n_components):
        mean += point.logits[other, q] / count if other != k else 0.0
    return mean, target.model.weights.slope_sd**2 * (1.0 + 1.0 / count)


@compiled
def _log_birth_factor(
    data: _JumpData, target: Target, larger: Point, k: int, excess: float
) -> float:
    """Return the factor of component k's birth."""
    count, log_proposal, first = larger.n_components - 1, 0.0, 0
    for g in range(len(larger.groups)):
        family, blocks = target.model.groups[g], larger.groups[g]
        stop = first + family.n_blocks * family.block_size
        if data.draws_prior[g]:
            family.score_prior(family.data, blocks)
            log_proposal += total(blocks.log_prior[k])
        else:
            for p in range(first, stop):
                scale = _LOGISTIC_SCALE * data.prior_sds[p]
                noise = (larger.theta[k, p] - data.prior_means[p]) / scale
                log_proposal += noise - 2.0 * softplus(noise) - math.log(scale)
        first = stop
    for q in range(1, larger.logits.shape[1]):
        mean, variance = _slope_prior(target, larger, k, q)
        squares = (larger.logits[k, q] - mean) ** 2 / variance
        log_proposal -= 0.5 * (squares + math.log(variance)) + LOG_SQRT_2PI
    log_rest = math.log(-math.expm1(larger.logits[k, 0]))
    return -log_proposal - math.log(count + excess) - excess * log_rest


@compiled
def _birth(
    data: _JumpData, target: Target, point: Point, excess: float, rng: np.random.Generator
) -> float:
    """Add a component with a Beta(1, K + excess) weight, from the prior or laws like it."""
    new, first = point.n_components, 0
    resize(point, new + 1)
    point.logits[new, 0] = math.log(math.expm1(-log_uniform(rng) / (new + excess)))
    log_normalise(point.logits, new + 1)
    for q in range(1, point.logits.shape[1]):
        point.logits[new, q] = draw_normal(_slope_prior(target, point, new, q), rng)
    for g in range(len(point.groups)):
        family = target.model.groups[g]
        stop = first + family.n_blocks * family.block_size
        if data.draws_prior[g]:
            family.draw_prior(family.data, point.groups[g], new, rng)
        else:
            for p in range(first, stop):
                noise = _LOGISTIC_SCALE * math.log(math.expm1(-log_uniform(rng)))
                point.theta[new, p] = data.prior_means[p] + data.prior_sds[p] * noise
        first = stop
    return _log_birth_factor(data, target, point, new, excess)


@compiled
def _death(
    data: _JumpData, target: Target, point: Point, excess: float, rng: np.random.Generator
) -> float:
    k = random_index(point.n_components, rng)
    log_factor = _log_birth_factor(data, target, point, k, excess)
    _remove(point, k)
    log_normalise(point.logits, point.n_components)
    return -log_factor


@compiled
def _log_weight_product(point: Point) -> float:
    result = 0.0
    for k in range(point.n_components):
        result += point.logits[k, 0]
    return result


@callback
def _attempt(
    data: _JumpData,
    target: Target,
    point: Point,
    trial: Point,
    by_splitting: bool,
    rng: np.random.Generator,
) -> bool:
    grow = uniform(rng) < 0.5
    prior, new = data.log_size_prior, point.n_components + (1 if grow else -1)
    if new == prior.size or prior[new] == -np.inf:
        return False
    copy_state(trial, point)
    if by_splitting:
        log_factor = _split(target, trial, rng) if grow else _combine(target, trial, rng)
    else:
        # The newborn may be of any size, down to that of a component without rows.
        excess = math.expm1(math.sqrt(uniform(rng)) * math.log1p(total(target.exponents)))
        log_factor = (
            _birth(data, target, trial, excess, rng)
            if grow
            else _death(data, target, trial, excess, rng)
        )
    if not abs(log_factor) < np.inf:
        return False
    evaluate(target, trial)
    # The factors take weights on the simplex, while the target takes their log ratios.
    log_factor += _log_weight_product(point) - _log_weight_product(trial)
    log_factor += prior[new] - prior[point.n_components]
    return trial.log_posterior - point.log_posterior + log_factor > log_uniform(rng)
