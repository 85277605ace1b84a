"""The sampler's loop: in each iteration the jumps, then each other move some number of times.

Every move keeps the posterior, so any fixed sequence of them does (Tierney, 1994). A marginal move
needs a region for the present number of components, and a sweep takes its turn where there is none.
That choice depends only on K, which neither changes.
"""

import math

import numpy as np

from skbayesmix._inference.draws import Draws, record
from skbayesmix._inference.kernels.crank_nicolson import crank_nicolson_move
from skbayesmix._inference.kernels.gibbs import gibbs_sweep
from skbayesmix._inference.kernels.hamiltonian import hamiltonian_move
from skbayesmix._inference.kernels.independence import BlockSteps
from skbayesmix._inference.kernels.mode_jump import jump_between_modes
from skbayesmix._inference.kernels.random_walk import Walks
from skbayesmix._inference.kernels.regions import NOWHERE, Regions, relabel_and_evaluate
from skbayesmix._inference.kernels.reversible_jump import CompiledJumps
from skbayesmix._inference.kernels.slow_axes import slow_axes_move
from skbayesmix._inference.point import Point, copy_state, to_vector
from skbayesmix._inference.target import Target
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import Struct, compiled, kernel
from skbayesmix._typing import Array, Matrix, Vector

N_MOVES = 4
SWEEP, CRANK_NICOLSON, HAMILTONIAN, MODE_JUMP = range(N_MOVES)
# Near each move's optimum. A sweep's step is that along the slow axes, and a leap has none.
_TARGET_ACCEPTANCE = (0.35, 0.35, 0.8, 0.0)
_STEP_RANGE = (1e-3, 1.0)  # a Crank-Nicolson step cannot exceed one
_PIECES_ACCEPTANCE, _LEAST_SHARE = 0.25, 0.02  # of a sweep with fractional counts
_GAIN, _GAIN_DELAY = 1.5, 4.0  # a log step size adapts at the rate gain / sqrt(delay + time)


class Tuning(Struct):
    """How often each move runs and how far it steps, and what warm-up measures about it."""

    repeats: Vector  # (N_MOVES,): runs per iteration, which may be fractional
    steps: Vector  # (N_MOVES,)
    walks: Walks
    block_steps: tuple[BlockSteps, ...]  # for each group, or none
    share: float = 1.0  # of the blocks, that a sweep changes
    adapting: bool
    runs: Vector  # (N_MOVES,)
    accepted: Vector  # (N_MOVES,)
    # The runs at the first region's K, and the summed squares of their changes within a region.
    measured: Vector  # (N_MOVES,)
    squared_distances: Matrix  # (N_MOVES, dimension), in units of that region's variances


def new_tuning(
    repeats: Array,
    steps: Array,
    walks: Walks,
    regions: Regions,
    block_steps: tuple[BlockSteps, ...] = (),
) -> Tuning:
    """Return a tuning that has measured nothing yet."""
    dimension = regions.members[0].centre.size if regions.members else 0
    return Tuning(
        repeats=repeats.copy(),
        steps=steps.copy(),
        walks=walks.fresh(),
        block_steps=tuple(each.fresh() for each in block_steps),
        adapting=False,
        runs=np.zeros(N_MOVES),
        accepted=np.zeros(N_MOVES),
        measured=np.zeros(N_MOVES),
        squared_distances=np.zeros((N_MOVES, dimension)),
    )


@compiled
def _adapt_rate(time: float) -> float:
    return _GAIN / math.sqrt(_GAIN_DELAY + time)


@compiled
def _steer(tuning: Tuning, move: int, accepted: bool) -> None:
    """Adapt a move's step size to its acceptance."""
    tuning.runs[move] += 1.0
    tuning.accepted[move] += accepted
    change = (accepted - _TARGET_ACCEPTANCE[move]) * _adapt_rate(tuning.runs[move])
    step = tuning.steps[move] * math.exp(change)
    tuning.steps[move] = min(max(step, _STEP_RANGE[0]), _STEP_RANGE[1])


@compiled
def _measure(
    tuning: Tuning, work: Workspace, regions: Regions, move: int, point: Point, trial: Point
) -> None:
    """Add up how far an accepted move went."""
    old, new, precision = work.position, work.vector, regions.members[point.region].precision
    to_vector(point, old, work.same_order)
    to_vector(trial, new, work.same_order)
    for p in range(precision.size):
        tuning.squared_distances[move, p] += (new[p] - old[p]) ** 2 * precision[p]


@compiled
def _has_slow_axes(point: Point, regions: Regions) -> bool:
    return point.region != NOWHERE and regions.members[point.region].slow_axes.size > 0


@kernel
def iterate(
    target: Target,
    work: Workspace,
    regions: Regions,
    tuning: Tuning,
    jumps: CompiledJumps,
    span: tuple[int, int, int],
    draws: Draws,
    rng: np.random.Generator,
) -> None:
    """Advance ``work.current`` over a span of iterations, given as (first, stop, thin).

    The result does not depend on how a run is cut into spans.
    """
    first, stop, thin = span
    point, trial = work.current, work.trial
    relabel_and_evaluate(target, work, point, regions)
    for iteration in range(first, stop):
        jumped = False
        for attempt in range(jumps.n_splits + jumps.n_births):
            by_splitting = attempt < jumps.n_splits
            if jumps.attempt(jumps.data, target, point, trial, by_splitting, rng):
                point, trial, jumped = trial, point, True
        if jumped:
            relabel_and_evaluate(target, work, point, regions)
        rate = _adapt_rate(float(iteration)) if tuning.adapting else 0.0
        for move in range(N_MOVES):
            repeats = tuning.repeats[move]
            n_parts = 2 if move == SWEEP else 1
            for run in range(n_parts * (int((iteration + 1) * repeats) - int(iteration * repeats))):
                step, is_second = tuning.steps[move], run % n_parts == 1
                if is_second and not _has_slow_axes(point, regions):
                    continue
                if is_second:
                    accepted = slow_axes_move(target, work, point, trial, regions, step, rng)
                elif move == MODE_JUMP:
                    accepted = jump_between_modes(
                        target, work, point, trial, regions, jumps.log_size_prior, rng
                    )
                elif move == SWEEP or point.region == NOWHERE:
                    own, walks, share = tuning.block_steps, tuning.walks, tuning.share
                    accepted = gibbs_sweep(
                        target, work, point, trial, regions, own, walks, share, rate, rng
                    )
                    if not target.has_whole_exponents:
                        share *= math.exp(rate * (accepted - _PIECES_ACCEPTANCE))
                        tuning.share = min(max(share, _LEAST_SHARE), 1.0)
                elif move == CRANK_NICOLSON:
                    accepted = crank_nicolson_move(target, work, point, trial, regions, step, rng)
                else:
                    accepted = hamiltonian_move(target, work, point, trial, regions, step, rng)
                if tuning.adapting and point.region != NOWHERE:
                    if is_second or move != SWEEP:
                        _steer(tuning, move, accepted)
                    if point.n_components == regions.members[0].n_components:
                        tuning.measured[move] += not is_second
                        if accepted and trial.region == point.region:
                            _measure(tuning, work, regions, move, point, trial)
                if accepted:
                    point, trial = trial, point
        if (iteration + 1) % thin == 0:
            record(draws, iteration // thin - first // thin, point)
    copy_state(work.current, point)
