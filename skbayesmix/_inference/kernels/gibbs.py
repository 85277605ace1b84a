"""The Gibbs sweep with data augmentation (Diebolt and Robert, 1994).

1. Draw the allocation z of the rows from p(z | parameters).
2. Given z and the shared parameters, the weights and all blocks are independent. Update each by a
   step that is reversible for its own conditional posterior: an exact draw, a Langevin step,
   ``independence`` steps, or a path along a ``frame``.
3. Update the shared parameters given all the rest, by a Metropolis step or the family's own step.

Each keeps p(parameters, z), and so its marginal, the posterior.

Where counts are ``fractions``, or there is a ``surrogate``, the sweep is only a proposal. Steps 2
and 3 then come in random order, which makes it reversible, and a second stage accepts it or not. A
stand-in's labels are fixed, and so must stay. If few such proposals pass, warm-up lowers the
*share* of the blocks, picked at random, that each one changes.
"""

import numpy as np

from skbayesmix._inference.conditional import sum_rows
from skbayesmix._inference.kernels.allocation import allocate
from skbayesmix._inference.kernels.fractions import allocate_pieces, log_correction
from skbayesmix._inference.kernels.independence import BlockSteps
from skbayesmix._inference.kernels.langevin import langevin_step
from skbayesmix._inference.kernels.preconditioned import preconditioned_step
from skbayesmix._inference.kernels.random_walk import Walks, walk_shared
from skbayesmix._inference.kernels.regions import NOWHERE, Regions, relabel_and_evaluate, stays
from skbayesmix._inference.point import Point, copy_state
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import assign, flat
from skbayesmix._numerics.variates import log_uniform, uniform


@compiled
def _take_back(blocks: Blocks, before: Blocks, share: float, rng: np.random.Generator) -> None:
    """Undo the steps of all but a random share of the blocks."""
    for k in range(blocks.n_components):
        for j in range(blocks.theta.shape[1]):
            if uniform(rng) >= share:
                assign(blocks.theta[k, j], before.theta[k, j])


@compiled
def _update_components(
    target: Target,
    work: Workspace,
    point: Point,
    before: Point,
    block_steps: tuple[BlockSteps, ...],
    share: float,
    shared_first: bool,
    rng: np.random.Generator,
) -> None:
    """Update the weights and the blocks, with any shared parameters that need the same sums."""
    model, weights = target.model, target.model.weights
    if share == 1.0 or uniform(rng) < share:
        weights.update(weights.data, point.logits[: point.n_components], work.allocation, rng)
    copy_state(work.spare, point)
    for g in range(len(model.groups)):
        family, blocks = model.groups[g], point.groups[g]
        moves, proposed = family.shared_moves, work.spare.groups[g]
        sum_rows(family, blocks, work.allocation)
        if moves.is_present and shared_first:
            moves.update(moves.data, blocks, rng)
            assign(flat(proposed.shared), flat(blocks.shared))
        if family.is_conjugate:
            family.draw_posterior(family.data, blocks, rng)
        elif family.preconditioner.is_present:
            preconditioned_step(family, blocks, proposed, work, rng)
        elif len(block_steps) and uniform(rng) < block_steps[g].chance:
            block_steps[g].take(block_steps[g].data, family, blocks, proposed, work, rng)
        else:
            langevin_step(family, blocks, proposed, work, rng)
        if share < 1.0:
            _take_back(blocks, before.groups[g], share, rng)
        if moves.is_present and not shared_first:
            moves.update(moves.data, blocks, rng)


@compiled
def gibbs_sweep(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    block_steps: tuple[BlockSteps, ...],
    walks: Walks,
    share: float,
    adapt_rate: float,
    rng: np.random.Generator,
) -> bool:
    """Sweep once. See ``Tuning`` for the steps; ``adapt_rate`` is that of the walks."""
    is_whole, exponents = target.has_whole_exponents, target.exponents
    is_exact = is_whole and not target.surrogate.is_present
    if is_whole:
        memberships = point.memberships[: point.n_components]
        allocate(memberships, exponents, work.cumulative, work.allocation, rng)
    else:
        allocate_pieces(exponents, work, point, rng)
    copy_state(trial, point)
    shared_first = not is_exact and uniform(rng) < 0.5
    for step in range(2):
        if (step == 0) == shared_first:
            walk_shared(target, work, trial, walks, adapt_rate, rng)
        else:
            _update_components(target, work, trial, point, block_steps, share, shared_first, rng)
    if is_exact:
        relabel_and_evaluate(target, work, trial, regions)
        return True
    is_in_place = trial.region == NOWHERE or stays(work, trial, regions)
    if target.surrogate.is_present and not is_in_place:
        return False
    evaluate(target, trial)
    log_ratio = trial.remainder - point.remainder
    if not is_whole:
        log_ratio += log_correction(exponents, work, point, trial)
    accepted = log_ratio > log_uniform(rng)
    if accepted and not is_in_place:
        relabel_and_evaluate(target, work, trial, regions)
    return accepted
