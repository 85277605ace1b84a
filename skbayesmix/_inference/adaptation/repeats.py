"""How often each move runs in an iteration.

A move's worth is its expected squared jump distance (Pasarica and Gelman, 2010) for its cost. The
distance is taken for each parameter, in units where an independent draw goes one. Costs come from
a formula and never from a clock, so that a seed fixes the draws.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.kernels.crank_nicolson import TRUSTING_STEP, antithetic_gain
from skbayesmix._inference.kernels.hamiltonian import mean_steps
from skbayesmix._inference.kernels.iteration import CRANK_NICOLSON, HAMILTONIAN, MODE_JUMP, SWEEP
from skbayesmix._inference.kernels.regions import Regions
from skbayesmix._inference.kernels.reversible_jump import can_split
from skbayesmix._inference.target import Problem, Target
from skbayesmix._typing import Array

_DISTANCE_GOAL = 1.3  # of the slowest parameter, per iteration
_TYPICAL_GOAL = 1.0  # of their harmonic mean, where that is a fair measure
_LEAST_DISTANCE = 1e-9  # of a move that never ran or was never accepted
_LEARNING_SHARE = 0.5  # of the repeats, before the last stage; those draws only tune
_BUDGET = 300e3  # nanoseconds per iteration that repeats may add up to
_REPEAT_CAPS = (3.0, 24.0)  # what the budget always allows, and what it never exceeds
_MOST_PARTIAL_SWEEPS = 4.0  # in place of a whole one
_TABLE_REPEATS = 2.0  # where each needs new tables, but goes far
_SIDE_SHARES = (0.1, 0.5)  # of the best move's cost for each other move, which may reach elsewhere
_FEWEST_REPEATS, _FEWEST_WHILE_LEARNING = 0.03, 0.1
_FIRST_HAMILTONIAN_REPEATS = 0.3  # a path costs several sweeps
# A sweep that goes less than this means a long thin ridge, whose curved ends may not have shown in
# warm-up. Hamiltonian moves then get a share of the budget, up to some repeats.
_RIDGE_DISTANCE, _RIDGE_BUDGET, _RIDGE_REPEATS = 0.005, 0.2, 0.4
# Leaps get this share of the other moves' cost if the lesser regions hold so much of the mass.
_MODE_JUMP_SHARE, _FULL_RIVALRY = 0.5, 0.1
_OTHER_SIZES = 0.25  # what the mass at other sizes counts in that, as jumps go there too
_LEAST_RIVALRY, _FIRST_MODE_JUMPS = 0.1, 3.0
_USEFUL_MODE_JUMPS = 0.003  # the acceptance below which they are tried less often
SPLITS, BIRTHS = 12, 6  # attempts in an iteration, if they fit in the budget for jumps
_JUMP_BUDGET = 200e3

# Rough nanoseconds for one component: to mix or to allocate a row, to deal out a repeated one, to
# evaluate or to update a parameter, and to make a pass at all.
_MIX_ROW, _ALLOCATE_ROW, _DEAL_REPEATS = 1.2, 2.0, 30.0
_EVALUATE_PARAMETER, _UPDATE_PARAMETER, _PASS = 60.0, 200.0, 200.0
_MIX_TERM, _PAIR_OF_TERMS = 0.2, 0.1  # in a row: for a slope of the weights, and to update two
_ALGEBRA = 0.5  # per entry of the approximation's covariance
_SWEEP_PASSES, _LEAPFROG_PASSES = 2.5, 2.0  # over the rows
_GRADIENT_SHARE = 0.3  # of the cost of an update


class Costs(NamedTuple):
    """Rough nanoseconds per component."""

    evaluation: float
    allocation: float
    update: float
    interval_scores: float  # what the derivatives of cells add to a pass
    tables: float  # in total, not per component
    # Shared parameters that walk have no gradient, so away from normality the sweep must move them.
    has_walks: bool


def table_cost(problem: Problem) -> float:
    """Return the nanoseconds that a change in all shared parameters costs."""
    sharing = [family for family in problem.model.families if family.initial_shared().size]
    return sum(family.table_cost * family.block_shape[0] for family in sharing)


def row_costs(problem: Problem) -> tuple[float, float]:
    """Return the nanoseconds of one component's pass over the rows, and of their cells beside."""
    groups = zip(problem.model.families, problem.rows.values.groups, strict=True)
    of_points, of_intervals = np.sum([family.evaluation_costs(Z) for family, Z in groups], axis=0)
    of_terms = _MIX_TERM * problem.rows.counts.size * (problem.model.weights.n_terms - 1)
    return _MIX_ROW * problem.rows.counts.size + of_terms + of_points, of_intervals


def estimate_costs(problem: Problem, target: Target) -> Costs:
    """Return the cost of the parts that moves are made of."""
    model, counts, (of_points, of_intervals) = (
        problem.model,
        problem.rows.counts,
        row_costs(problem),
    )
    of_summarised = problem.summarised.cost if problem.summarised else 0.0
    n_slopes = model.weights.n_terms - 1
    return Costs(
        of_points + of_intervals + of_summarised + _EVALUATE_PARAMETER * model.n_parameters + _PASS,
        _ALLOCATE_ROW * counts.size + _DEAL_REPEATS * np.count_nonzero(counts > 1),
        _UPDATE_PARAMETER * model.n_parameters + _PAIR_OF_TERMS * counts.size * n_slopes**2,
        of_intervals,
        table_cost(problem),
        any(family.walks for family in target.model.groups),
    )


def _move_costs(costs: Costs, regions: Regions, steps: Array) -> Array:
    main = regions.members[0]
    evaluation, allocation, update, scores = np.multiply(costs[:4], main.n_components)
    algebra = _ALGEBRA * main.centre.size**2
    leapfrog = _LEAPFROG_PASSES * evaluation + scores + _GRADIENT_SHARE * update + algebra
    lookup = (len(regions.members) > 1) * len(regions.members) * (algebra + _PASS)
    sweep = _SWEEP_PASSES * (evaluation + scores) + allocation + update + costs.tables
    return lookup + np.array(
        [
            sweep + (main.slow_axes.size > 0) * (evaluation + costs.tables),
            evaluation + algebra + costs.tables,
            mean_steps(steps[HAMILTONIAN]) * leapfrog,
            evaluation + algebra + costs.tables + lookup,
        ]
    )


def first_repeats(costs: Costs, regions: Regions) -> Array:
    """Return the repeats of the first stage of warm-up."""
    if not regions.members:
        return np.array([1.0, 0.0, 0.0, 0.0])
    hamiltonian = 0.0 if costs.has_walks else _FIRST_HAMILTONIAN_REPEATS
    return np.array([1.0, 1.0, hamiltonian, _FIRST_MODE_JUMPS * _rivalry(regions)])


def count_sweeps(costs: Costs, n_components: int, has_proposals: bool, share: float) -> float:
    """Return the sweeps in an iteration that has no other move.

    Langevin's steps go less far, and so does a sweep that changes only a ``share`` of the blocks.
    """
    price = n_components * (
        _SWEEP_PASSES * (costs.evaluation + costs.interval_scores) + costs.update
    )
    affordable = np.clip(_BUDGET // (price + costs.tables), 1.0, _REPEAT_CAPS[0])
    return (1.0 if has_proposals else float(affordable)) * min(1 / share, _MOST_PARTIAL_SWEEPS)


def _rivalry(regions: Regions) -> float:
    """Return how much effort leaps deserve, from none with a single region to one."""
    masses, sizes = regions.shares**2, np.array([each.n_components for each in regions.members])
    rest = np.where(sizes == sizes[0], 1.0, _OTHER_SIZES)[1:] @ masses[1:] / masses.sum()
    return float(np.clip(rest / _FULL_RIVALRY, _LEAST_RIVALRY, 1.0)) * (masses.size > 1)


def choose_repeats(
    costs: Costs, regions: Regions, steps: Array, distances: Array, final: bool
) -> Array:
    """Repeat the move that takes its slowest parameters farthest for its cost, and add leaps."""
    price, mode_jump_price = np.split(_move_costs(costs, regions, steps), [MODE_JUMP])
    distances = distances[:MODE_JUMP] + _LEAST_DISTANCE
    # Only means have that gain, and the tails need as many repeats as ever.
    distances[CRANK_NICOLSON] /= antithetic_gain(steps[CRANK_NICOLSON], distances.shape[1])
    # The harmonic mean follows the slowest parameters, with less noise than the minimum has.
    cost_per_distance = price * np.mean(1 / distances, axis=1)
    slowest, best = distances.min(axis=1), int(np.argmin(cost_per_distance))
    affordable = np.clip(_BUDGET / price[best], *_REPEAT_CAPS)
    is_normal = best == CRANK_NICOLSON and steps[best] > TRUSTING_STEP and len(regions.members) == 1
    if is_normal and costs.has_walks:
        affordable = _TABLE_REPEATS
    # Steps along the slow axes leave a sweep no hidden crawl, and do the Crank-Nicolson move's job.
    has_axes = best == SWEEP and regions.members[0].slow_axes.size > 0
    typical = price[best] / cost_per_distance[best]
    wanted = _TYPICAL_GOAL / typical if has_axes else _DISTANCE_GOAL / slowest[best]
    needed = np.clip(wanted, 1.0, affordable)
    if not final:
        needed = max(1.0, needed * _LEARNING_SHARE)
    shares = np.clip(cost_per_distance[best] / cost_per_distance, *_SIDE_SHARES)
    fewest = _FEWEST_REPEATS if final else _FEWEST_WHILE_LEARNING
    repeats = np.clip(shares * needed * price[best] / price, fewest, needed)
    repeats[best] = needed
    if has_axes:
        repeats[CRANK_NICOLSON] = fewest
    if costs.has_walks:
        repeats[HAMILTONIAN] = 0.0
        repeats[SWEEP] = max(repeats[SWEEP], float(not is_normal))
    elif slowest[SWEEP] < _RIDGE_DISTANCE:
        spare = min(_RIDGE_REPEATS, _RIDGE_BUDGET * _BUDGET / price[HAMILTONIAN])
        repeats[HAMILTONIAN] = max(repeats[HAMILTONIAN], spare)
    return np.r_[
        repeats, _rivalry(regions) * _MODE_JUMP_SHARE * (repeats @ price) / mode_jump_price
    ]


def worth_of_mode_jumps(n_tried: float, n_accepted: float) -> float:
    """Return the share of its leaps that a run keeps, given how they fared in its last stage."""
    return min((n_accepted + 1) / (n_tried + 1) / _USEFUL_MODE_JUMPS, 1.0)


def count_jumps(costs: Costs, target: Target, n_components: int) -> tuple[int, int]:
    """Return the attempts in an iteration to split or combine, and at a birth or a death."""
    wanted = np.array([SPLITS, BIRTHS] if can_split(target) else [0, BIRTHS])
    affordable = _JUMP_BUDGET / (wanted.sum() * (n_components + 1) * costs.evaluation)
    n_splits, n_births = np.ceil(wanted * min(affordable, 1.0)).astype(int).tolist()
    return n_splits, n_births
