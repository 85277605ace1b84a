"""The M-step of EM: raises the log posterior given an allocation.

Each block climbs by Fisher scoring, theta += length * I^-1 g, and keeps a step only if it gains. So
the step never loses, which is all that generalised EM needs (Dempster, Laird and Rubin, 1977). The
shared parameters go first, or stay as they are if the family cannot maximise them.
"""

import math

from skbayesmix._inference.conditional import (
    block_log_posterior,
    newton_decrement,
    score_whitened,
    sum_rows,
    sum_rows_again,
)
from skbayesmix._inference.point import copy_state
from skbayesmix._inference.target import Target
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import Blocks, CompiledFamily, Preconditioner
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import assign, fill, flat, solve_transposed

# A climb ends when it can hope for less than this gain, or this share of its first hope.
_LEAST_GAIN, _LEAST_SHARE = 1e-10, 1e-5
_MOST_HOPE = 1e3  # a greater one is from a far start, where the quadratic means little
_MUCH_HOPE, _STEPS_IF_STALLED = 4.0, 8  # a climb that fails with such hope gets so many steps
_SHRINK, _REGROW = 1.2, 0.6  # changes in a step's log length after a failure and after a success
# A location that sits on a cusp would veto every step, so after two failures it rests at times.
_RESTING = 2 * _SHRINK - 0.1 * _REGROW  # with room for rounding


@compiled
def _propose(
    preconditioner: Preconditioner, blocks: Blocks, proposed: Blocks, work: Workspace, attempt: int
) -> float:
    """Step in every block, and return the largest gain that any can hope for."""
    _, n_blocks, size = blocks.theta.shape
    promise, step = 0.0, work.step[:size]
    for k in range(blocks.n_components):
        for j in range(n_blocks):
            length = math.exp(work.log_lengths[k, j])
            promise = max(promise, length * newton_decrement(blocks, k, j))
            for p in range(size):
                step[p] = length * blocks.gradient[k, j, p]
            if preconditioner.is_present:
                assign(proposed.theta[k, j], blocks.theta[k, j])
                assign(flat(proposed.information[k, j]), flat(blocks.information[k, j]))
                preconditioner.move(preconditioner.data, proposed, k, j, step)
                continue
            solve_transposed(blocks.information[k, j], step)
            if work.log_lengths[k, j] < -_RESTING and attempt % 2 == 1:
                step[0] = 0.0
            for p in range(size):
                proposed.theta[k, j, p] = blocks.theta[k, j, p] + step[p]
    return promise


@compiled
def _keep_gains(blocks: Blocks, proposed: Blocks, work: Workspace, prior_power: float) -> bool:
    """Keep the steps that gained, and tell if one failed that had promised much."""
    _, n_blocks, size = blocks.theta.shape
    has_stalled = False
    for k in range(blocks.n_components):
        for j in range(n_blocks):
            before = block_log_posterior(blocks, k, j, prior_power)
            can_go_on = newton_decrement(proposed, k, j) < math.inf
            if not (can_go_on and block_log_posterior(proposed, k, j, prior_power) > before):
                work.log_lengths[k, j] -= _SHRINK
                has_stalled |= newton_decrement(blocks, k, j) > _MUCH_HOPE
                continue
            work.log_lengths[k, j] = min(work.log_lengths[k, j] + _REGROW, 0.0)
            blocks.log_likelihood[k, j] = proposed.log_likelihood[k, j]
            blocks.log_prior[k, j] = proposed.log_prior[k, j]
            assign(flat(blocks.information[k, j]), flat(proposed.information[k, j]))
            for p in range(size):
                blocks.theta[k, j, p] = proposed.theta[k, j, p]
                blocks.gradient[k, j, p] = proposed.gradient[k, j, p]
    return has_stalled


@compiled
def _climb(
    family: CompiledFamily,
    blocks: Blocks,
    proposed: Blocks,
    work: Workspace,
    prior_power: float,
    max_steps: int,
) -> None:
    score_whitened(family, blocks, prior_power)
    fill(flat(work.log_lengths), 0.0)
    least = _LEAST_GAIN
    for attempt in range(max(max_steps, _STEPS_IF_STALLED)):
        promise = _propose(family.preconditioner, blocks, proposed, work, attempt)
        if promise < least:
            break
        if attempt == 0:
            least += _LEAST_SHARE * min(promise, _MOST_HOPE)
        sum_rows_again(family, proposed, blocks, work.allocation)
        score_whitened(family, proposed, prior_power)
        if not _keep_gains(blocks, proposed, work, prior_power) and attempt + 1 >= max_steps:
            break


@compiled
def m_step(target: Target, work: Workspace, max_steps: int) -> None:
    """Improve ``work.current`` given ``work.allocation``."""
    point, model, weights = work.current, target.model, target.model.weights
    logits = point.logits[: point.n_components]
    weights.maximise(weights.data, logits, work.allocation, target.prior_power)
    copy_state(work.spare, point)
    for g in range(len(model.groups)):
        family, blocks = model.groups[g], point.groups[g]
        sum_rows(family, blocks, work.allocation)
        if family.shared_moves.is_present:
            family.shared_moves.maximise(family.shared_moves.data, blocks, target.prior_power)
            assign(flat(work.spare.groups[g].shared), flat(blocks.shared))
        if family.is_conjugate:
            family.maximise(family.data, blocks, target.prior_power)
        else:
            _climb(family, blocks, work.spare.groups[g], work, target.prior_power, max_steps)
