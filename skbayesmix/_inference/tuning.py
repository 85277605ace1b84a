"""What warm-up learns: the proposal of the marginal moves, and how often each move runs.

Costs come from a formula and never from a clock, so that a seed fixes the draws.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import State
from skbayesmix._inference.iteration import HAMILTONIAN, SWEEP, Plan
from skbayesmix._inference.marginal import (
    FINE_FACTOR,
    FINE_SHARE,
    Proposal,
    count_leaps,
    straightened,
)
from skbayesmix._inference.target import Problem
from skbayesmix._numerics.linear import cholesky
from skbayesmix._typing import Array

_TRAVEL_GOAL = 1.3  # per iteration; an independent draw travels 1
_BUDGET = 300e3  # nanoseconds per iteration that repeats may add up to
_RIDGE_TRAVEL = 0.005  # a sweep this slow means that the posterior is a long thin ridge
_MAX_REPEATS = 24.0
_SIDE_SHARES = (0.1, 0.5)  # of the best move's cost for each other move, which may reach elsewhere


class Costs(NamedTuple):
    """Rough nanoseconds per component."""

    evaluation: float
    allocation: float
    blocks: float
    tables: float  # in total, not per component
    has_table: bool  # then there is no Hamiltonian move, and the sweep runs every iteration


def estimate_costs(problem: Problem, state: State) -> Costs:
    """Return the cost of the parts that moves are made of."""
    family, counts = problem.family, problem.rows.counts
    n_blocks, size = family.block_shape
    evaluation = counts.size * (1.2 + family.row_cost * n_blocks * size) + 60 * n_blocks * size
    allocation = 2.0 * counts.size + 30.0 * np.count_nonzero(counts > 1)
    tables = 100e3 * n_blocks if state.shared.size else 0.0
    return Costs(
        evaluation + 200, allocation, 200.0 * n_blocks * size, tables, state.table.size > 0
    )


def _move_costs(costs: Costs, proposal: Proposal, plan: Plan) -> Array:
    evaluation, allocation, blocks = np.multiply(costs[:3], proposal.n_components)
    algebra = 0.5 * proposal.centre.size**2
    leaps = count_leaps(plan.steps[HAMILTONIAN]) * (1 + FINE_SHARE * (2 * FINE_FACTOR - 1))
    return np.array(
        [
            2.5 * evaluation + allocation + blocks + costs.tables,
            evaluation + algebra + costs.tables,
            leaps * (2 * evaluation + 0.3 * blocks + algebra),
        ]
    )


def first_repeats(costs: Costs, proposal: Proposal) -> Array:
    """Return the repeats of the first stage of warm-up."""
    if proposal.n_components == 0:
        return np.array([1.0, 0.0, 0.0])
    return np.array([1.0, 1.0, 0.0 if costs.has_table else 0.3])


def choose_repeats(costs: Costs, proposal: Proposal, plan: Plan, final: bool) -> Array:
    """Repeat the move that takes its slowest parameters farthest for its cost."""
    price = _move_costs(costs, proposal, plan)
    each = plan.travel * proposal.precision / (2 * np.maximum(plan.runs, 1))[:, None] + 1e-9
    # The harmonic mean follows the slowest parameters, with less noise than the minimum has.
    dearness = price * np.mean(1 / each, axis=1)
    travel, best = each.min(axis=1), int(np.argmin(dearness))
    affordable = np.clip(_BUDGET / price[best], 3.0, _MAX_REPEATS)
    needed = np.clip(_TRAVEL_GOAL / travel[best], 1.0, affordable)
    if not final:
        needed = max(1.0, needed / 2)
    shares = np.clip(dearness[best] / dearness, *_SIDE_SHARES)
    repeats = np.clip(shares * needed * price[best] / price, 0.03 if final else 0.1, needed)
    repeats[best] = needed
    if costs.has_table:
        repeats[HAMILTONIAN] = 0.0
        repeats[SWEEP] = max(repeats[SWEEP], 1.0)
    elif travel[SWEEP] < _RIDGE_TRAVEL:  # its curved ends may not have shown in warm-up
        spare = min(0.4, 0.2 * _BUDGET / price[HAMILTONIAN])
        repeats[HAMILTONIAN] = max(repeats[HAMILTONIAN], spare)
    return repeats


def refit_proposal(proposal: Proposal, vectors: Array) -> Proposal:
    """Move the proposal towards the shape of some draws, as far as their number warrants."""
    size, dimension = vectors.shape
    travel = np.mean(np.diff(vectors, axis=0) ** 2, axis=0) / (2 * vectors.var(axis=0) + 1e-300)
    effective = size * np.clip(travel.min() / max(2 - travel.min(), 1), 0.125, 1.0)
    straight = straightened(vectors, proposal)
    shift, centred = straight.mean(axis=0) - proposal.centre, straight - straight.mean(axis=0)
    share = effective / (effective + 3 * dimension + dimension**2 / 4)
    previous = np.einsum("pi,qi->pq", proposal.factor, proposal.factor)
    blend = (1 - share) * (previous + share * np.outer(shift, shift))
    blend += share * np.einsum("np,nq->pq", centred, centred) / size
    return proposal._replace(
        centre=proposal.centre + share * shift,
        factor=cholesky(blend),
        precision=1 / np.diag(blend),
    )
