"""The M-step of EM: raises the log posterior given an allocation.

Each block rises by Fisher scoring, theta += length * I^-1 g, and keeps a step only if it gains. So
the step never loses, which is all that generalised EM needs (Dempster, Laird and Rubin, 1977). The
shared parameters go first, or stay as they are if the family cannot maximise them.

The *predicted gain* of a step is its length times the Newton decrement g' I^-1 g.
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

# Scoring ends when the predicted gain is below this constant, plus a share of the first step's
# predicted gain.
_ABSOLUTE_TOLERANCE = 1e-10
_RELATIVE_TOLERANCE = 1e-5
# The first predicted gain counts for at most this much in that tolerance. A greater one comes from
# a far start, where the quadratic approximation means little.
_MAX_FIRST_GAIN = 1e3
# A block has *stalled* if its step fails although its Newton decrement exceeds this.
_STALLED_DECREMENT = 4.0
# While some block stalls, scoring goes on for up to so many steps, even if fewer were asked for.
_STEPS_IF_STALLED = 8
# The fall in the log of a block's step length after a failed step.
_LOG_SHRINK = 1.2
# The rise in the log of the step length after a successful step, up to a length of one.
_LOG_REGROW = 0.6
# A location that sits on a cusp would make every step fail. So once the log step length has fallen
# by this much, which takes two failures, every other step leaves the location where it is. The
# second term is an allowance for rounding.
_LOG_SHRINK_TO_HOLD_LOCATION = 2 * _LOG_SHRINK - 0.1 * _LOG_REGROW


@compiled
def _propose_steps(
    preconditioner: Preconditioner, blocks: Blocks, proposed: Blocks, work: Workspace, attempt: int
) -> float:
    """Write a scoring step from every block to ``proposed``, and return the largest predicted gain.

    ``blocks`` must have been scored by ``score_whitened``. The log step lengths are read from
    ``work.log_lengths`` (n_components, n_blocks), and ``attempt`` counts the earlier steps.
    """
    _, n_blocks, block_size = blocks.theta.shape
    step = work.step[:block_size]
    predicted_gain = 0.0
    for k in range(blocks.n_components):
        for j in range(n_blocks):
            length = math.exp(work.log_lengths[k, j])
            predicted_gain = max(predicted_gain, length * newton_decrement(blocks, k, j))
            for p in range(block_size):
                step[p] = length * blocks.gradient[k, j, p]
            if preconditioner.is_present:
                assign(proposed.theta[k, j], blocks.theta[k, j])
                assign(flat(proposed.information[k, j]), flat(blocks.information[k, j]))
                preconditioner.move(preconditioner.data, proposed, k, j, step)
                continue
            solve_transposed(blocks.information[k, j], step)
            if work.log_lengths[k, j] < -_LOG_SHRINK_TO_HOLD_LOCATION and attempt % 2 == 1:
                step[0] = 0.0
            for p in range(block_size):
                proposed.theta[k, j, p] = blocks.theta[k, j, p] + step[p]
    return predicted_gain


@compiled
def _accept_gains(blocks: Blocks, proposed: Blocks, work: Workspace, prior_power: float) -> bool:
    """Copy each proposed block that raises the log posterior into ``blocks``, with its scores.

    Each block's step length in ``work.log_lengths`` grows after a success and shrinks after a
    failure. Return whether any block has stalled: its step failed despite a large predicted gain.
    """
    _, n_blocks, block_size = blocks.theta.shape
    has_stalled = False
    for k in range(blocks.n_components):
        for j in range(n_blocks):
            before = block_log_posterior(blocks, k, j, prior_power)
            can_go_on = newton_decrement(proposed, k, j) < math.inf
            if not (can_go_on and block_log_posterior(proposed, k, j, prior_power) > before):
                work.log_lengths[k, j] -= _LOG_SHRINK
                if newton_decrement(blocks, k, j) > _STALLED_DECREMENT:
                    has_stalled = True
                continue
            work.log_lengths[k, j] = min(work.log_lengths[k, j] + _LOG_REGROW, 0.0)
            blocks.log_likelihood[k, j] = proposed.log_likelihood[k, j]
            blocks.log_prior[k, j] = proposed.log_prior[k, j]
            assign(flat(blocks.information[k, j]), flat(proposed.information[k, j]))
            for p in range(block_size):
                blocks.theta[k, j, p] = proposed.theta[k, j, p]
                blocks.gradient[k, j, p] = proposed.gradient[k, j, p]
    return has_stalled


@compiled
def _fisher_scoring(
    family: CompiledFamily,
    blocks: Blocks,
    proposed: Blocks,
    work: Workspace,
    prior_power: float,
    max_steps: int,
) -> None:
    """Improve one group's ``blocks.theta`` in place by Fisher scoring, given ``work.allocation``.

    ``blocks`` must hold the sums of the rows, and ``proposed`` is overwritten. Scoring ends when
    the predicted gain is negligible, or after ``max_steps`` steps unless a block has stalled.
    """
    score_whitened(family, blocks, prior_power)
    fill(flat(work.log_lengths), 0.0)
    tolerance = _ABSOLUTE_TOLERANCE
    for attempt in range(max(max_steps, _STEPS_IF_STALLED)):
        predicted_gain = _propose_steps(family.preconditioner, blocks, proposed, work, attempt)
        if predicted_gain < tolerance:
            break
        if attempt == 0:
            tolerance += _RELATIVE_TOLERANCE * min(predicted_gain, _MAX_FIRST_GAIN)
        sum_rows_again(family, proposed, blocks, work.allocation)
        score_whitened(family, proposed, prior_power)
        has_stalled = _accept_gains(blocks, proposed, work, prior_power)
        if not has_stalled and attempt + 1 >= max_steps:
            break


@compiled
def m_step(target: Target, work: Workspace, max_steps: int) -> None:
    """Raise the log posterior of ``work.current`` in place, given ``work.allocation``.

    The allocation (n_components, n_rows) holds the weight of each row in each component. A
    conjugate family is maximised exactly, and any other by about ``max_steps`` steps of Fisher
    scoring. ``work.spare`` is overwritten, and the new point is not evaluated.
    """
    point = work.current
    model = target.model
    weights = model.weights
    logits = point.logits[: point.n_components]
    weights.maximise(weights.data, logits, work.allocation, target.prior_power)
    copy_state(work.spare, point)
    for g in range(len(model.groups)):
        family = model.groups[g]
        blocks = point.groups[g]
        proposed = work.spare.groups[g]
        sum_rows(family, blocks, work.allocation)
        if family.shared_moves.is_present:
            family.shared_moves.maximise(family.shared_moves.data, blocks, target.prior_power)
            assign(flat(proposed.shared), flat(blocks.shared))
        if family.is_conjugate:
            family.maximise(family.data, blocks, target.prior_power)
        else:
            _fisher_scoring(family, blocks, proposed, work, target.prior_power, max_steps)
