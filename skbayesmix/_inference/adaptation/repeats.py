"""Chooses how often each move runs in an iteration.

A move's worth is its expected squared jump distance (Pasarica and Gelman, 2010) for its cost. The
distance is taken for each parameter, in units where an independent draw goes one. Costs come from
a formula and never from a clock, so that a seed fixes the draws.

The *local* moves are those that stay near a mode: the sweep, and the Crank-Nicolson and Hamiltonian
moves. The best of them is repeated until an iteration goes far enough, and the others get a share
of its cost. Mode jumps and reversible jumps are added to those.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.kernels.crank_nicolson import TRUSTED_STEP_SIZE, antithetic_gain
from skbayesmix._inference.kernels.hamiltonian import mean_steps
from skbayesmix._inference.kernels.iteration import (
    CRANK_NICOLSON,
    HAMILTONIAN,
    MODE_JUMP,
    N_MOVES,
    SWEEP,
)
from skbayesmix._inference.kernels.regions import Regions
from skbayesmix._inference.kernels.reversible_jump import can_split
from skbayesmix._inference.target import Problem, Target
from skbayesmix._typing import Array

# The repeats of the best local move.
# The distance that the slowest parameter should go in an iteration.
_SLOWEST_DISTANCE_GOAL = 1.3
# The goal for the harmonic mean of the distances instead, where that is a fair measure.
_TYPICAL_DISTANCE_GOAL = 1.0
# Added to every distance, for a move that never ran or was never accepted.
_LEAST_DISTANCE = 1e-9
# The share of the repeats that a stage of warm-up gets, since its draws only serve to tune.
_WARMUP_SHARE = 0.5
# The nanoseconds per iteration that the repeats may add up to.
_BUDGET = 300e3
# The repeats that are allowed whatever they cost, and those that are never exceeded.
_ALWAYS_AFFORDED_REPEATS = 3.0
_MOST_REPEATS = 24.0
# The most repeats of a Crank-Nicolson move that needs new lookup tables each time, but goes far.
_MOST_REPEATS_WITH_TABLES = 2.0
# The most sweeps that each change a fraction of the blocks, in place of one whole sweep.
_MOST_PARTIAL_SWEEPS = 4.0

# The repeats of the other local moves, which may reach states that the best move does not.
# Each gets a share of the best move's cost within this range.
_LEAST_SIDE_SHARE = 0.1
_MOST_SIDE_SHARE = 0.5
# The fewest repeats of any local move: after warm-up, and while its distance is being measured.
_FEWEST_REPEATS = 0.03
_FEWEST_REPEATS_IN_WARMUP = 0.1
# The Hamiltonian repeats of the first stage. A path costs several sweeps.
_FIRST_HAMILTONIAN_REPEATS = 0.3
# A sweep that goes less far than this means a long thin ridge, whose curved ends may not have shown
# in warm-up. Hamiltonian moves then get a share of the budget, up to some number of repeats.
_RIDGE_DISTANCE = 0.005
_RIDGE_BUDGET_SHARE = 0.2
_MOST_RIDGE_REPEATS = 0.4

# The repeats of mode jumps.
# At full effort they get this share of the local moves' cost, and in the first stage these repeats.
_MODE_JUMP_COST_SHARE = 0.5
_FIRST_MODE_JUMP_REPEATS = 3.0
# The effort is full if the regions after the first hold this share of the mass.
_FULL_EFFORT_MASS = 0.1
# What the mass at other numbers of components counts in that share, as reversible jumps go there.
_WEIGHT_OF_OTHER_SIZES = 0.25
# The least effort, if there are several regions.
_LEAST_EFFORT = 0.1
# The acceptance rate below which mode jumps are tried less often.
_USEFUL_MODE_JUMP_ACCEPTANCE = 0.003

# The attempts at reversible jumps in an iteration, if they fit in so many nanoseconds.
SPLITS = 12
BIRTHS = 6
_JUMP_BUDGET = 200e3

# The cost model, in rough nanoseconds for one component.
_MIX_ROW = 1.2  # to turn a row's log density into a membership
_ALLOCATE_ROW = 2.0  # to allocate a row
_ALLOCATE_REPEATED_ROW = 30.0  # in addition, if the row's count exceeds one
_EVALUATE_PARAMETER = 60.0  # for each parameter in an evaluation
_UPDATE_PARAMETER = 200.0  # for each parameter in a sweep
_PASS = 200.0  # to make a pass over the rows at all
_MIX_TERM = 0.2  # for each row and each slope of the weights, in an evaluation
_PAIR_OF_TERMS = 0.1  # for each row and each pair of those slopes, in a sweep
_COVARIANCE_ENTRY = 0.5  # for each entry of an approximation's covariance, not per component
_SWEEP_PASSES = 2.5  # the passes over the rows in a sweep
_LEAPFROG_PASSES = 2.0  # the passes over the rows in a leapfrog step
_GRADIENT_SHARE = 0.3  # the cost of a gradient, as a share of that of updating the parameters


class Costs(NamedTuple):
    """The rough nanoseconds that the parts of the moves take, for each component."""

    evaluation: float  # of the log posterior
    allocation: float  # of the rows, in a sweep
    update: float  # of the parameters given their row sums, in a sweep
    interval_scores: float  # what the derivatives of rounding intervals add to a pass
    tables: float  # of recomputing all lookup tables: in total, not per component
    # Whether any shared parameters take a random walk. Those have no gradient, so the sweep must
    # move them unless the posterior is nearly normal.
    has_walks: bool


def table_cost(problem: Problem) -> float:
    """Return the nanoseconds of recomputing the lookup tables when all shared parameters change."""
    sharing = [family for family in problem.model.families if family.initial_shared().size]
    return sum(family.table_cost * family.block_shape[0] for family in sharing)


def row_costs(problem: Problem) -> tuple[float, float]:
    """Return the nanoseconds of one component's pass over the rows, in two parts.

    The first part is for the exact values and the weights, and the second for rounding intervals.
    """
    n_rows = problem.rows.counts.size
    groups = zip(problem.model.families, problem.rows.values.groups, strict=True)
    group_costs = [family.evaluation_costs(values) for family, values in groups]
    of_values, of_intervals = np.sum(group_costs, axis=0)
    of_covariates = _MIX_TERM * n_rows * (problem.model.weights.n_terms - 1)
    return _MIX_ROW * n_rows + of_covariates + of_values, of_intervals


def estimate_costs(problem: Problem, target: Target) -> Costs:
    """Return the rough costs of the parts of the moves, for a problem and its compiled target."""
    model = problem.model
    counts = problem.rows.counts
    of_values, of_intervals = row_costs(problem)
    of_summarised = problem.summarised.cost if problem.summarised else 0.0
    of_parameters = _EVALUATE_PARAMETER * model.n_parameters
    n_repeated_rows = np.count_nonzero(counts > 1)
    n_slopes = model.weights.n_terms - 1
    return Costs(
        evaluation=of_values + of_intervals + of_summarised + of_parameters + _PASS,
        allocation=_ALLOCATE_ROW * counts.size + _ALLOCATE_REPEATED_ROW * n_repeated_rows,
        update=_UPDATE_PARAMETER * model.n_parameters + _PAIR_OF_TERMS * counts.size * n_slopes**2,
        interval_scores=of_intervals,
        tables=table_cost(problem),
        has_walks=any(family.walks for family in target.model.groups),
    )


def _move_costs(costs: Costs, regions: Regions, step_sizes: Array) -> Array:
    """Return the nanoseconds of one run of each move in the first region, (N_MOVES,).

    ``step_sizes`` (N_MOVES,) gives the number of leapfrog steps in a Hamiltonian move.
    """
    main = regions.members[0]
    evaluation = costs.evaluation * main.n_components
    allocation = costs.allocation * main.n_components
    update = costs.update * main.n_components
    interval_scores = costs.interval_scores * main.n_components
    algebra = _COVARIANCE_ENTRY * main.centre.size**2
    n_regions = len(regions.members)
    region_lookup = n_regions * (algebra + _PASS) if n_regions > 1 else 0.0

    sweep = _SWEEP_PASSES * (evaluation + interval_scores) + allocation + update + costs.tables
    if main.slow_axes.size > 0:
        sweep += evaluation + costs.tables
    crank_nicolson = evaluation + algebra + costs.tables
    leapfrog = _LEAPFROG_PASSES * evaluation + interval_scores + _GRADIENT_SHARE * update + algebra
    hamiltonian = mean_steps(step_sizes[HAMILTONIAN]) * leapfrog
    mode_jump = crank_nicolson + region_lookup  # it needs the mixture's density at both ends
    return region_lookup + np.array([sweep, crank_nicolson, hamiltonian, mode_jump])


def first_repeats(costs: Costs, regions: Regions) -> Array:
    """Return each move's repeats in the first stage of warm-up, (N_MOVES,)."""
    repeats = np.zeros(N_MOVES)
    repeats[SWEEP] = 1.0
    if regions.members:
        repeats[CRANK_NICOLSON] = 1.0
        repeats[HAMILTONIAN] = 0.0 if costs.has_walks else _FIRST_HAMILTONIAN_REPEATS
        repeats[MODE_JUMP] = _FIRST_MODE_JUMP_REPEATS * _mode_jump_effort(regions)
    return repeats


def count_sweeps(
    costs: Costs, n_components: int, has_proposals: bool, block_fraction: float
) -> float:
    """Return the number of sweeps in an iteration that has no other move.

    One sweep is enough if it mostly takes independence steps, as ``has_proposals`` says. Langevin
    steps go less far, and get as many sweeps as the budget allows. A sweep that changes only a
    ``block_fraction`` of the blocks is repeated more often to make up for that.
    """
    if has_proposals:
        n_whole_sweeps = 1.0
    else:
        passes = _SWEEP_PASSES * (costs.evaluation + costs.interval_scores)
        sweep_cost = n_components * (passes + costs.update) + costs.tables
        n_whole_sweeps = float(np.clip(_BUDGET // sweep_cost, 1.0, _ALWAYS_AFFORDED_REPEATS))
    return n_whole_sweeps * min(1 / block_fraction, _MOST_PARTIAL_SWEEPS)


def _mode_jump_effort(regions: Regions) -> float:
    """Return the effort that mode jumps deserve, from zero with a single region up to one.

    The effort grows with the share of the posterior mass that lies outside the first region.
    """
    if len(regions.members) == 1:
        return 0.0
    masses = regions.weights**2  # the mixture's weights go by the roots of the masses
    n_components = np.array([member.n_components for member in regions.members])
    relevance = np.where(n_components == n_components[0], 1.0, _WEIGHT_OF_OTHER_SIZES)
    other_mass = relevance[1:] @ masses[1:] / masses.sum()
    return float(np.clip(other_mass / _FULL_EFFORT_MASS, _LEAST_EFFORT, 1.0))


def choose_repeats(
    costs: Costs, regions: Regions, step_sizes: Array, distances: Array, is_final: bool
) -> Array:
    """Return each move's repeats in an iteration, (N_MOVES,), from what warm-up has measured.

    Parameters
    ----------
    costs : Costs
        The rough costs of the parts of the moves.
    regions : Regions
        The approximations of the modes, of which there must be at least one.
    step_sizes : ndarray of shape (N_MOVES,)
        The step sizes that warm-up has reached.
    distances : ndarray of shape (N_MOVES, dimension)
        Each parameter's mean squared jump in one run of each move. An independent draw has one.
    is_final : bool
        Whether the repeats are for the kept draws, and not for another stage of warm-up.
    """
    move_costs = _move_costs(costs, regions, step_sizes)
    local_costs = move_costs[:MODE_JUMP]
    local_repeats = _choose_local_repeats(
        costs, regions, step_sizes, local_costs, distances[:MODE_JUMP], is_final
    )
    cost_share = _mode_jump_effort(regions) * _MODE_JUMP_COST_SHARE
    mode_jump_repeats = cost_share * (local_repeats @ local_costs) / move_costs[MODE_JUMP]
    return np.append(local_repeats, mode_jump_repeats)


def _choose_local_repeats(
    costs: Costs,
    regions: Regions,
    step_sizes: Array,
    move_costs: Array,
    distances: Array,
    is_final: bool,
) -> Array:
    """Return the repeats of the sweep, the Crank-Nicolson move and the Hamiltonian move, (3,).

    ``move_costs`` (3,) are their nanoseconds, and ``distances`` (3, dimension) each parameter's
    mean squared jump under each. The move that takes the slow parameters farthest for its cost is
    repeated until an iteration goes far enough, within a budget. Unless ``is_final``, that move
    gets a share of those repeats.
    """
    distances = distances + _LEAST_DISTANCE
    # Only means gain from antithetic steps, and the tails need as many repeats as ever.
    distances[CRANK_NICOLSON] /= antithetic_gain(step_sizes[CRANK_NICOLSON], distances.shape[1])
    slowest = distances.min(axis=1)
    # The harmonic mean follows the slowest parameters, with less noise than the minimum has.
    cost_per_distance = move_costs * np.mean(1 / distances, axis=1)
    best = int(np.argmin(cost_per_distance))

    # The best move.
    is_nearly_normal = (
        best == CRANK_NICOLSON
        and step_sizes[CRANK_NICOLSON] > TRUSTED_STEP_SIZE
        and len(regions.members) == 1
    )
    if is_nearly_normal and costs.has_walks:
        affordable = _MOST_REPEATS_WITH_TABLES
    else:
        affordable = np.clip(_BUDGET / move_costs[best], _ALWAYS_AFFORDED_REPEATS, _MOST_REPEATS)
    # Steps along the slow axes leave a sweep no hidden slow direction, and do the job of the
    # Crank-Nicolson move.
    has_slow_axes = best == SWEEP and regions.members[0].slow_axes.size > 0
    if has_slow_axes:
        typical_distance = move_costs[best] / cost_per_distance[best]
        wanted = _TYPICAL_DISTANCE_GOAL / typical_distance
    else:
        wanted = _SLOWEST_DISTANCE_GOAL / slowest[best]
    best_repeats = np.clip(wanted, 1.0, affordable)
    if not is_final:
        best_repeats = max(1.0, best_repeats * _WARMUP_SHARE)

    # The other moves.
    relative_worth = cost_per_distance[best] / cost_per_distance
    shares = np.clip(relative_worth, _LEAST_SIDE_SHARE, _MOST_SIDE_SHARE)
    fewest = _FEWEST_REPEATS if is_final else _FEWEST_REPEATS_IN_WARMUP
    repeats = np.clip(shares * best_repeats * move_costs[best] / move_costs, fewest, best_repeats)
    repeats[best] = best_repeats
    if has_slow_axes:
        repeats[CRANK_NICOLSON] = fewest
    if costs.has_walks:
        repeats[HAMILTONIAN] = 0.0
        if not is_nearly_normal:
            repeats[SWEEP] = max(repeats[SWEEP], 1.0)
    elif slowest[SWEEP] < _RIDGE_DISTANCE:
        on_ridge = _RIDGE_BUDGET_SHARE * _BUDGET / move_costs[HAMILTONIAN]
        repeats[HAMILTONIAN] = max(repeats[HAMILTONIAN], min(_MOST_RIDGE_REPEATS, on_ridge))
    return repeats


def share_of_mode_jumps_kept(n_tried: float, n_accepted: float) -> float:
    """Return the factor, up to one, on the repeats of mode jumps that warm-up seldom accepted."""
    acceptance = (n_accepted + 1) / (n_tried + 1)
    return min(acceptance / _USEFUL_MODE_JUMP_ACCEPTANCE, 1.0)


def count_jumps(costs: Costs, target: Target, n_components: int) -> tuple[int, int]:
    """Return the attempts in an iteration to split or combine, and those at a birth or a death.

    Both are cut in proportion if, near ``n_components``, their evaluations exceed their budget.
    """
    wanted = np.array([SPLITS if can_split(target) else 0, BIRTHS])
    affordable_share = _JUMP_BUDGET / (wanted.sum() * (n_components + 1) * costs.evaluation)
    n_splits, n_births = np.ceil(wanted * min(affordable_share, 1.0)).astype(int).tolist()
    return n_splits, n_births
