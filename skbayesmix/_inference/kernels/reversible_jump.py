"""Reversible jumps between numbers of components (Green, 1995), with the allocations summed out.

The moves are the split and combine, and the birth and death, of Richardson and Green (1997), except
that any two components may combine and any may die. A move that adds a component, by a map of the
state and of random numbers u, is accepted with probability

    min(1, posterior ratio * |Jacobian| / density of u),

and its reverse with the reciprocal. The *proposal factor* is that Jacobian over that density.
Adding and removing are equally likely, and the posterior includes the prior of K. A state
stands for its unordered set of components, whose density is k! times that of one labelling. Each
move picks what it acts on uniformly, and the k! then cancels against the number of ways to pick.

This file moves the weights, and the families move their own blocks. Weights with slopes on
covariates have births and deaths alone: a new component draws its slopes from their prior given
the other components' slopes.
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

_LOGISTIC_SCALE = math.sqrt(3) / math.pi  # gives a logistic distribution a unit variance


class Jumps(NamedTuple):
    """Which reversible jumps each iteration tries, and what they need to know."""

    # (max_components + 1,): the log prior of each K from zero, with any constant of the components'
    # prior that the target leaves out.
    log_size_prior: Array
    # (n_parameters,) each: the prior moments of a component's ``theta``. They scale the births of
    # families that cannot draw from their prior.
    prior_means: Array
    prior_sds: Array
    n_splits: int  # attempts to split or combine
    n_births: int  # attempts at a birth or a death

    @property
    def max_components(self) -> int:
        """The largest number of components."""
        return self.log_size_prior.size - 1


class _JumpData(Struct):
    """What an attempt at a jump reads. The first three fields are those of ``Jumps``."""

    log_size_prior: Vector  # (max_components + 1,)
    prior_means: Vector  # (n_parameters,)
    prior_sds: Vector  # (n_parameters,)
    draws_prior: IntVector  # (n_groups,): one where a family has ``draw_prior``, and otherwise zero


class CompiledJumps(Struct):
    """The reversible jumps, as the sampler's loop calls them.

    ``attempt`` is a callback, so that a fit with a fixed K never compiles the jumps.
    """

    data: Any  # the first argument of ``attempt``
    log_size_prior: Vector  # (max_components + 1,), or empty with a fixed K
    n_splits: int = 0  # attempts to split or combine in each iteration
    n_births: int = 0  # attempts at a birth or a death in each iteration
    attempt: Callable[[Any, Target, Point, Point, bool, np.random.Generator], bool] = ABSENT


def can_split(target: Target) -> bool:
    """Return whether all families can split a component, and the weights have no covariates."""
    model = target.model
    families_can_split = all(family.split is not ABSENT for family in model.groups)
    return model.weights.n_terms == 1 and families_can_split


def compile_jumps(jumps: Jumps | None, target: Target) -> CompiledJumps:
    """Return the jumps in the form that ``iterate`` takes. None gives jumps that are never tried.

    Raise a TypeError if splits are asked of a model that cannot make them.
    """
    if jumps is None:
        return CompiledJumps(data=target, log_size_prior=np.empty(0))
    if jumps.n_splits and not can_split(target):
        raise TypeError("All splits need families that have one, and weights without covariates.")
    draws_prior = [family.draw_prior is not ABSENT for family in target.model.groups]
    data = _JumpData(
        log_size_prior=jumps.log_size_prior,
        prior_means=jumps.prior_means,
        prior_sds=jumps.prior_sds,
        draws_prior=np.array(draws_prior, dtype=np.int64),
    )
    return CompiledJumps(
        data=data,
        log_size_prior=jumps.log_size_prior,
        n_splits=jumps.n_splits,
        n_births=jumps.n_births,
        attempt=_attempt,
    )


@compiled
def _remove(point: Point, k: int) -> None:
    """Remove component k from a point, by moving the last component into its place."""
    copy_component(point, k, point, point.n_components - 1)
    resize(point, point.n_components - 1)


@compiled
def _log_weight_split_factor(share: float, log_weight: float) -> float:
    """Return the log proposal factor of splitting a weight into ``share`` of it and the rest.

    The Jacobian is the weight, and the share has the density of Beta(2, 2).
    """
    return log_weight - math.log(6.0 * share * (1.0 - share))


@compiled
def _split(target: Target, point: Point, rng: np.random.Generator) -> float:
    """Split a random component of a point in two, in place; return the log proposal factor."""
    new = point.n_components
    logits = point.logits
    k = random_index(point.n_components, rng)
    share = beta_2_2(rng)  # of its weight, which component k keeps
    resize(point, new + 1)
    log_factor = _log_weight_split_factor(share, logits[k, 0])
    logits[new, 0] = logits[k, 0] + math.log(1.0 - share)
    logits[k, 0] += math.log(share)
    for g in range(len(point.groups)):
        family = target.model.groups[g]
        log_factor += family.split(family.data, point.groups[g], k, new, share, rng)
    return log_factor


@compiled
def _combine(target: Target, point: Point, rng: np.random.Generator) -> float:
    """Combine two random components of a point, in place; return the log proposal factor.

    The factor is the reciprocal of that of the split which would undo the combination.
    """
    n_components = point.n_components
    logits = point.logits
    k = random_index(n_components, rng)
    other = (k + 1 + random_index(n_components - 1, rng)) % n_components
    share = 1.0 / (1.0 + math.exp(logits[other, 0] - logits[k, 0]))  # k's part of the pair's weight
    logits[k, 0] -= math.log(share)
    log_factor = _log_weight_split_factor(share, logits[k, 0])
    for g in range(len(point.groups)):
        family = target.model.groups[g]
        log_factor += family.combine(family.data, point.groups[g], k, other, share)
    _remove(point, other)
    return -log_factor


@compiled
def _slope_prior(target: Target, point: Point, k: int, q: int) -> tuple[float, float]:
    """Return the prior mean and variance of component k's slope on term q of the covariates.

    The prior is normal, and is conditional on the other components' slopes on that term.
    """
    n_others = point.n_components - 1
    mean = 0.0
    for other in range(point.n_components):
        if other != k:
            mean += point.logits[other, q] / n_others
    return mean, target.model.weights.slope_sd**2 * (1.0 + 1.0 / n_others)


@compiled
def _log_birth_factor(
    data: _JumpData, target: Target, larger: Point, k: int, excess: float
) -> float:
    """Return the log proposal factor of the birth that adds component k to give ``larger``.

    That is the Jacobian of rescaling the other weights, over the density of the new component's
    parameters, slopes and weight. The weight is Beta(1, number of other components + ``excess``).
    """
    log_proposal = 0.0
    first = 0  # the place of the group's parameters within one component's
    for g in range(len(larger.groups)):
        family = target.model.groups[g]
        blocks = larger.groups[g]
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
    # The Jacobian (1 - w)^(n_others - 1) cancels against that part of the weight's density.
    n_others = larger.n_components - 1
    log_other_weights = math.log(-math.expm1(larger.logits[k, 0]))
    return -log_proposal - math.log(n_others + excess) - excess * log_other_weights


@compiled
def _birth(
    data: _JumpData, target: Target, point: Point, excess: float, rng: np.random.Generator
) -> float:
    """Add a random component to a point, in place, and return the log proposal factor.

    Its weight is Beta(1, K + ``excess``), for the K components before the birth. Its parameters
    come from the family's prior, or else from logistic distributions with the prior's moments.
    """
    new = point.n_components
    resize(point, new + 1)
    point.logits[new, 0] = math.log(math.expm1(-log_uniform(rng) / (new + excess)))  # log odds
    log_normalise(point.logits, new + 1)
    for q in range(1, point.logits.shape[1]):
        point.logits[new, q] = draw_normal(_slope_prior(target, point, new, q), rng)
    first = 0  # the place of the group's parameters within one component's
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
    """Remove a random component from a point, in place, and return the log proposal factor.

    The factor is the reciprocal of that of the birth, with this ``excess``, that would undo it.
    """
    k = random_index(point.n_components, rng)
    log_factor = _log_birth_factor(data, target, point, k, excess)
    _remove(point, k)
    log_normalise(point.logits, point.n_components)
    return -log_factor


@compiled
def _log_weight_product(point: Point) -> float:
    """Return the sum of a point's log weights: the log Jacobian from log ratios to the simplex."""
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
    """Write to ``trial`` a state with one component more or fewer; return whether to accept it.

    The jump from the evaluated ``point`` is a split or a combination if ``by_splitting``, and
    otherwise a birth or a death. The trial is evaluated, but neither relabelled nor given a region.
    """
    grows = uniform(rng) < 0.5
    log_size_prior = data.log_size_prior
    n_proposed = point.n_components + (1 if grows else -1)
    if n_proposed == log_size_prior.size or log_size_prior[n_proposed] == -np.inf:
        return False
    copy_state(trial, point)
    if by_splitting:
        log_factor = _split(target, trial, rng) if grows else _combine(target, trial, rng)
    else:
        # The excess ranges from zero to the number of rows. So a new component may have any weight,
        # down to that of a component without rows.
        excess = math.expm1(math.sqrt(uniform(rng)) * math.log1p(total(target.exponents)))
        if grows:
            log_factor = _birth(data, target, trial, excess, rng)
        else:
            log_factor = _death(data, target, trial, excess, rng)
    if not abs(log_factor) < np.inf:
        return False
    evaluate(target, trial)
    # The factors take weights on the simplex, while the target takes their log ratios.
    log_factor += _log_weight_product(point) - _log_weight_product(trial)
    log_factor += log_size_prior[n_proposed] - log_size_prior[point.n_components]
    return trial.log_posterior - point.log_posterior + log_factor > log_uniform(rng)
