"""The compiled loop of the shared sampler."""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import State
from skbayesmix._inference.draws import Draws, record
from skbayesmix._inference.jumps import Jumps, jump
from skbayesmix._inference.marginal import Proposal, hamiltonian_move, into_cell, student_move
from skbayesmix._inference.sweep import sweep
from skbayesmix._inference.target import Point, Target, evaluate, to_vector
from skbayesmix._numerics.jit import jitable, kernel
from skbayesmix._typing import Array

SWEEP, STUDENT, HAMILTONIAN = range(3)
_TARGET_ACCEPTANCE = (0.0, 0.35, 0.8)


class Plan(NamedTuple):
    """How often each move runs and how far it steps, and what warm-up measures about it."""

    repeats: Array  # (3,): runs per iteration, which may be fractional
    steps: Array  # (3,): at most one
    adapting: bool
    runs: Array  # (3,)
    travel: Array  # (3, dimension): summed squares of each move's changes to the vector


@jitable
def _tally(plan: Plan, move: int, before: Point, after: Point, accepted: bool) -> None:
    plan.runs[move] += 1.0
    if move != SWEEP:
        change = (accepted - _TARGET_ACCEPTANCE[move]) * 1.5 / math.sqrt(4.0 + plan.runs[move])
        plan.steps[move] = min(max(plan.steps[move] * math.exp(change), 1e-3), 1.0)
    old, new = to_vector(before.state), to_vector(after.state)
    for p in range(old.size):
        plan.travel[move, p] += (new[p] - old[p]) * (new[p] - old[p])


@kernel
def iterate(
    target: Target,
    state: State,
    proposal: Proposal,
    plan: Plan,
    shared_steps: Array | None,
    jumps: Jumps | None,
    has_gradient: bool | None,
    span: tuple[int, int, int],
    draws: Draws,
    rng: np.random.Generator,
) -> State:
    """Run the iterations from ``span[0]`` up to ``span[1]``, recording each ``span[2]``-th.

    The result does not depend on how a run is cut into spans. Nothing is compiled for a move whose
    argument is None.
    """
    first, stop, thin = span
    point = evaluate(target, into_cell(state, proposal))
    for iteration in range(first, stop):
        if jumps is not None:
            jumped = jump(target, point, jumps, rng)
            if jumped.log_posterior != point.log_posterior:
                point = evaluate(target, into_cell(jumped.state, proposal))
        in_cell = point.state.log_weights.size == proposal.n_components
        rate = 1.5 / math.sqrt(4.0 + iteration) if plan.adapting else 0.0
        for move in range(3):
            repeats = plan.repeats[move]
            for _ in range(int((iteration + 1) * repeats) - int(iteration * repeats)):
                step, moved, accepted = plan.steps[move], point, False
                if move == SWEEP or not in_cell:
                    swept = sweep(target, point, shared_steps, rate, rng)
                    moved, accepted = evaluate(target, into_cell(swept, proposal)), True
                elif move == STUDENT:
                    moved, accepted = student_move(target, point, proposal, step, rng)
                elif has_gradient is not None:
                    moved, accepted = hamiltonian_move(target, point, proposal, step, rng)
                if plan.adapting and in_cell:
                    _tally(plan, move, point, moved, accepted)
                point = moved
        if (iteration + 1) % thin == 0:
            record(draws, iteration // thin - first // thin, point)
    return point.state
