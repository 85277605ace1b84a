"""The sampler's loop.

One iteration is:

1. If the number of components K is unknown, some reversible jumps: splits or combinations, and then
   births or deaths.
2. Some Gibbs sweeps, each followed by a Crank-Nicolson step along any slow axes.
3. Some Crank-Nicolson moves of all parameters.
4. Some Hamiltonian moves of all parameters.
5. Some mode jumps.

Warm-up chooses how often each move is repeated; see ``adaptation.repeats``. Every move keeps the
posterior, so any fixed sequence of them does (Tierney, 1994). The moves of steps 3 and 4 need a
region for the present K, and a sweep takes their turn where there is none. That choice depends only
on K, which none of those three moves changes.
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
from skbayesmix._inference.point import Point, copy_state, to_vector
from skbayesmix._inference.target import Target
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import Struct, compiled, kernel
from skbayesmix._typing import Array, Matrix, Vector

# The moves, in the order in which they run. Each indexes the vectors of a ``Tuning``.
SWEEP = 0
CRANK_NICOLSON = 1
HAMILTONIAN = 2
MODE_JUMP = 3
N_MOVES = 4

# The acceptance rate at which each move's step size aims, which is near that move's optimum.
_TARGET_ACCEPTANCE = (
    0.35,  # the step along the slow axes, which is tuned in the sweep's place
    0.35,  # Crank-Nicolson
    0.8,  # Hamiltonian
    0.0,  # a mode jump has no step size
)
_LEAST_STEP_SIZE = 1e-3
_MOST_STEP_SIZE = 1.0  # a Crank-Nicolson step cannot exceed one
# With fractional counts, the fraction of the blocks that a sweep changes aims at this acceptance
# rate, and has this floor.
_TARGET_SWEEP_ACCEPTANCE = 0.25
_LEAST_BLOCK_FRACTION = 0.02
# A log step size adapts at the rate gain / sqrt(delay + time).
_GAIN = 1.5
_GAIN_DELAY = 4.0


class Tuning(Struct):
    """How often each move of one chain runs and how far it steps, and what warm-up measures."""

    repeats: Vector  # (N_MOVES,): the mean runs in an iteration, which may be fractional
    step_sizes: Vector  # (N_MOVES,)
    walks: Walks  # the sweep's proposals for the shared parameters
    block_steps: tuple[BlockSteps, ...]  # the sweep's independence steps for each group, or empty
    block_fraction: float = 1.0  # the probability that a sweep changes a given block
    adapting: bool  # whether this is warm-up
    n_runs: Vector  # (N_MOVES,): the runs that adapted the step size
    n_accepted: Vector  # (N_MOVES,): how many of those runs were accepted
    n_measured: Vector  # (N_MOVES,): the runs at the first region's number of components
    # (N_MOVES, dimension): each parameter's squared jumps in those runs, over its variance in the
    # region, summed. A jump to another region counts as none.
    squared_distances: Matrix


def new_tuning(
    repeats: Array,
    step_sizes: Array,
    walks: Walks,
    regions: Regions,
    block_steps: tuple[BlockSteps, ...] = (),
) -> Tuning:
    """Return a chain's tuning, with its own copy of all that adapts and with nothing measured yet.

    ``repeats`` and ``step_sizes`` are (N_MOVES,).
    """
    dimension = regions.members[0].centre.size if regions.members else 0
    return Tuning(
        repeats=repeats.copy(),
        step_sizes=step_sizes.copy(),
        walks=walks.copy_for_chain(),
        block_steps=tuple(steps.copy_for_chain() for steps in block_steps),
        adapting=False,
        n_runs=np.zeros(N_MOVES),
        n_accepted=np.zeros(N_MOVES),
        n_measured=np.zeros(N_MOVES),
        squared_distances=np.zeros((N_MOVES, dimension)),
    )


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
    """Advance the chain in ``work.current`` by some iterations, and write its states to ``draws``.

    ``span`` is (first, stop, thin): the iterations from ``first`` up to ``stop`` are run, and the
    state is recorded whenever the number of iterations done is a multiple of ``thin``. The result
    does not depend on how a run is cut into spans. During warm-up, ``tuning`` adapts in place.
    """
    first, stop, thin = span
    # A move writes its proposal to ``trial``. To accept the proposal, the two points swap roles.
    point = work.current
    trial = work.trial
    relabel_and_evaluate(target, work, point, regions)
    for iteration in range(first, stop):
        has_jumped = False
        for attempt in range(jumps.n_splits + jumps.n_births):
            by_splitting = attempt < jumps.n_splits
            if jumps.attempt(jumps.data, target, point, trial, by_splitting, rng):
                point, trial = trial, point
                has_jumped = True
        if has_jumped:
            relabel_and_evaluate(target, work, point, regions)

        for move in range(N_MOVES):
            for _ in range(_count_runs(tuning.repeats[move], iteration)):
                if _try_move(
                    move, target, work, point, trial, regions, tuning, jumps, iteration, rng
                ):
                    point, trial = trial, point
                if move == SWEEP and _try_slow_axes(
                    target, work, point, trial, regions, tuning, rng
                ):
                    point, trial = trial, point

        if (iteration + 1) % thin == 0:
            record(draws, iteration // thin - first // thin, point)
    copy_state(work.current, point)


@compiled
def _count_runs(repeats: float, iteration: int) -> int:
    """Return how often a move runs in one iteration, so that the mean over many is ``repeats``."""
    return int((iteration + 1) * repeats) - int(iteration * repeats)


@compiled
def _try_move(
    move: int,
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    tuning: Tuning,
    jumps: CompiledJumps,
    iteration: int,
    rng: np.random.Generator,
) -> bool:
    """Propose ``trial`` from ``point`` by one of the four moves, and return whether to accept it.

    A sweep replaces a joint update at a point that has no region. During warm-up, the move's step
    size adapts and the length of its jump is measured, both in ``tuning``.
    """
    step_size = tuning.step_sizes[move]
    if move == MODE_JUMP:
        log_size_prior = jumps.log_size_prior
        accepted = jump_between_modes(target, work, point, trial, regions, log_size_prior, rng)
    elif move == SWEEP or point.region == NOWHERE:
        accepted = _try_sweep(target, work, point, trial, regions, tuning, iteration, rng)
    elif move == CRANK_NICOLSON:
        accepted = crank_nicolson_move(target, work, point, trial, regions, step_size, False, rng)
    else:
        accepted = hamiltonian_move(target, work, point, trial, regions, step_size, rng)

    if tuning.adapting and point.region != NOWHERE:
        if move != SWEEP:
            _adapt_step_size(tuning, move, accepted)
        if point.n_components == regions.members[0].n_components:
            tuning.n_measured[move] += 1.0
            if accepted and trial.region == point.region:
                _add_squared_distances(tuning, work, regions, move, point, trial)
    return accepted


@compiled
def _try_sweep(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    tuning: Tuning,
    iteration: int,
    rng: np.random.Generator,
) -> bool:
    """Propose ``trial`` from ``point`` by a Gibbs sweep, and return whether to accept it.

    During warm-up the sweep's settings in ``tuning`` adapt: the steps of the shared parameters, and
    with fractional counts the fraction of the blocks that a sweep changes.
    """
    rate = _adapt_rate(float(iteration)) if tuning.adapting else 0.0
    fraction = tuning.block_fraction
    accepted = gibbs_sweep(
        target, work, point, trial, regions, tuning.block_steps, tuning.walks, fraction, rate, rng
    )
    if not target.has_whole_exponents:
        excess = (1.0 if accepted else 0.0) - _TARGET_SWEEP_ACCEPTANCE
        fraction *= math.exp(rate * excess)
        tuning.block_fraction = min(max(fraction, _LEAST_BLOCK_FRACTION), 1.0)
    return accepted


@compiled
def _try_slow_axes(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    tuning: Tuning,
    rng: np.random.Generator,
) -> bool:
    """Propose ``trial`` along any slow axes of the point's region; return whether to accept it.

    The step counts as a part of the sweep before it: warm-up adapts its size in the sweep's place
    in ``tuning``, and adds its jump to the sweep's.
    """
    if point.region == NOWHERE or regions.members[point.region].slow_axes.size == 0:
        return False
    step_size = tuning.step_sizes[SWEEP]
    accepted = crank_nicolson_move(target, work, point, trial, regions, step_size, True, rng)
    if tuning.adapting:
        _adapt_step_size(tuning, SWEEP, accepted)
        if accepted and point.n_components == regions.members[0].n_components:
            _add_squared_distances(tuning, work, regions, SWEEP, point, trial)
    return accepted


@compiled
def _adapt_rate(time: float) -> float:
    """Return the decaying gain with which a setting adapts after ``time`` earlier updates."""
    return _GAIN / math.sqrt(_GAIN_DELAY + time)


@compiled
def _adapt_step_size(tuning: Tuning, move: int, accepted: bool) -> None:
    """Count a run of a move, and raise its step size if the run was accepted or else lower it."""
    outcome = 1.0 if accepted else 0.0
    tuning.n_runs[move] += 1.0
    tuning.n_accepted[move] += outcome
    log_change = (outcome - _TARGET_ACCEPTANCE[move]) * _adapt_rate(tuning.n_runs[move])
    step_size = tuning.step_sizes[move] * math.exp(log_change)
    tuning.step_sizes[move] = min(max(step_size, _LEAST_STEP_SIZE), _MOST_STEP_SIZE)


@compiled
def _add_squared_distances(
    tuning: Tuning, work: Workspace, regions: Regions, move: int, point: Point, trial: Point
) -> None:
    """Add each parameter's squared jump from ``point`` to ``trial`` to a move's sums in ``tuning``.

    The jumps are divided by the variances in the region of the two points.
    """
    old = work.position
    new = work.vector
    precision = regions.members[point.region].precision
    to_vector(point, old, work.identity_order)
    to_vector(trial, new, work.identity_order)
    for p in range(precision.size):
        tuning.squared_distances[move, p] += (new[p] - old[p]) ** 2 * precision[p]
