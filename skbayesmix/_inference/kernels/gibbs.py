"""The Gibbs sweep with data augmentation (Diebolt and Robert, 1994).

1. Draw the allocation z of the rows from p(z | parameters).
2. Given z and the shared parameters, the weights and all blocks are independent. Update each by a
   step that is reversible for its own conditional posterior: an exact draw, a ``langevin`` step,
   ``independence`` steps, or a ``preconditioned`` Hamiltonian path.
3. Update the shared parameters given all the rest, by a Metropolis step or the family's own step.

Each keeps p(parameters, z), and so its marginal, the posterior.

Where counts are ``fractions``, or the likelihood is a ``surrogate``, the sweep is only a proposal.
Steps 2 and 3 then come in random order, which makes the sweep reversible, and a second stage
accepts it or not. A surrogate likelihood belongs to one labelling, which the sweep must then keep.
If few such proposals pass, warm-up lowers the *block fraction*: the share of the blocks, picked at
random, that each sweep changes.
"""

import numpy as np

from skbayesmix._inference.conditional import sum_rows
from skbayesmix._inference.kernels.allocation import allocate
from skbayesmix._inference.kernels.fractions import allocate_pieces, log_correction
from skbayesmix._inference.kernels.independence import BlockSteps
from skbayesmix._inference.kernels.langevin import langevin_step
from skbayesmix._inference.kernels.preconditioned import preconditioned_step
from skbayesmix._inference.kernels.random_walk import Walks, walk_shared
from skbayesmix._inference.kernels.regions import (
    NOWHERE,
    Regions,
    relabel_and_evaluate,
    stays_in_region,
)
from skbayesmix._inference.point import Point, copy_state
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import assign, flat
from skbayesmix._numerics.variates import log_uniform, uniform


@compiled
def _restore_some_blocks(
    blocks: Blocks, before: Blocks, block_fraction: float, rng: np.random.Generator
) -> None:
    """Reset each block to its value in ``before``, except with probability ``block_fraction``."""
    for k in range(blocks.n_components):
        for j in range(blocks.theta.shape[1]):
            if uniform(rng) >= block_fraction:
                assign(blocks.theta[k, j], before.theta[k, j])


@compiled
def _update_components(
    target: Target,
    work: Workspace,
    point: Point,
    before: Point,
    block_steps: tuple[BlockSteps, ...],
    block_fraction: float,
    shared_first: bool,
    rng: np.random.Generator,
) -> None:
    """Update the weights and all blocks of ``point`` in place, given ``work.allocation``.

    The weights and each block change with probability ``block_fraction``, and otherwise keep the
    values that they have in ``before``. ``block_steps`` holds each group's independence steps, or
    is empty. A family that updates its own shared parameters does so here, as it needs the same row
    sums: before its blocks if ``shared_first``, and otherwise after them.
    """
    model = target.model
    weights = model.weights
    if block_fraction == 1.0 or uniform(rng) < block_fraction:
        weights.update(weights.data, point.logits[: point.n_components], work.allocation, rng)
    copy_state(work.spare, point)
    for g in range(len(model.groups)):
        family = model.groups[g]
        blocks = point.groups[g]
        proposed = work.spare.groups[g]
        shared_moves = family.shared_moves
        sum_rows(family, blocks, work.allocation)
        if shared_moves.is_present and shared_first:
            shared_moves.update(shared_moves.data, blocks, rng)
            assign(flat(proposed.shared), flat(blocks.shared))
        if family.is_conjugate:
            family.draw_posterior(family.data, blocks, rng)
        elif family.preconditioner.is_present:
            preconditioned_step(family, blocks, proposed, work, rng)
        elif len(block_steps) and uniform(rng) < block_steps[g].probability:
            block_steps[g].take(block_steps[g].data, family, blocks, proposed, work, rng)
        else:
            langevin_step(family, blocks, proposed, work, rng)
        if block_fraction < 1.0:
            _restore_some_blocks(blocks, before.groups[g], block_fraction, rng)
        if shared_moves.is_present and not shared_first:
            shared_moves.update(shared_moves.data, blocks, rng)


@compiled
def _accept_inexact_sweep(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    rng: np.random.Generator,
) -> bool:
    """Return whether to accept a sweep from ``point`` to ``trial`` that was only a proposal.

    The Metropolis-Hastings ratio holds what the sweep left out: the remainder of a surrogate
    likelihood, and the correction for fractional counts. An accepted trial is left evaluated, and
    canonical in its region.
    """
    is_in_place = trial.region == NOWHERE or stays_in_region(work, trial, regions)
    if target.surrogate.is_present and not is_in_place:
        return False
    evaluate(target, trial)
    log_ratio = trial.remainder - point.remainder
    if not target.has_whole_exponents:
        log_ratio += log_correction(target.exponents, work, point, trial)
    accepted = log_ratio > log_uniform(rng)
    if accepted and not is_in_place:
        relabel_and_evaluate(target, work, trial, regions)
    return accepted


@compiled
def gibbs_sweep(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    block_steps: tuple[BlockSteps, ...],
    walks: Walks,
    block_fraction: float,
    adapt_rate: float,
    rng: np.random.Generator,
) -> bool:
    """Write to ``trial`` one Gibbs sweep from the evaluated ``point``; return whether to accept it.

    A sweep is always accepted, unless counts are fractional or the likelihood is a surrogate.
    ``block_steps`` holds each group's independence steps, or is empty. ``walks`` proposes the
    shared parameters, and its step sizes adapt at ``adapt_rate``. Each block changes with
    probability ``block_fraction``.
    """
    if target.has_whole_exponents:
        memberships = point.memberships[: point.n_components]
        allocate(memberships, target.exponents, work.cumulative, work.allocation, rng)
    else:
        allocate_pieces(target.exponents, work, point, rng)
    copy_state(trial, point)

    is_exact = target.has_whole_exponents and not target.surrogate.is_present
    shared_first = not is_exact and uniform(rng) < 0.5
    if shared_first:
        walk_shared(target, work, trial, walks, adapt_rate, rng)
    _update_components(target, work, trial, point, block_steps, block_fraction, shared_first, rng)
    if not shared_first:
        walk_shared(target, work, trial, walks, adapt_rate, rng)

    if not is_exact:
        return _accept_inexact_sweep(target, work, point, trial, regions, rng)
    relabel_and_evaluate(target, work, trial, regions)
    return True
