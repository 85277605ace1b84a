"""Hamiltonian Monte Carlo along a family's ``Preconditioner``, in each block, given the allocation.

With a unit normal momentum p, each leapfrog step of length e is

    p += e / 2 * slopes(theta);   theta = move(theta, e p);   p += e / 2 * slopes(theta).

Each part is undone by the same part with -p, and only the second changes volumes. So the end of the
path is accepted by the ratio of the posterior times exp(-|p|^2 / 2), times the Jacobians of the
moves (Neal, 2011). The frame makes the posterior
nearly a unit normal, so a quarter of a turn gives a nearly independent draw, with nothing to tune.

A block without rows is drawn from its prior.
"""

import math

import numpy as np

from skbayesmix._inference.conditional import block_log_posterior, score, sum_rows_again
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import Blocks, CompiledFamily
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import add_scaled, assign, dot, flat, total
from skbayesmix._numerics.variates import log_uniform, normal, uniform

_PATH = 1.4  # a little under a quarter of a turn
_STEP, _LONGEST_STEP = 1.6, 0.9  # the first is over the fourth root of the block's size
# A step is drawn afresh, whatever the state. Some are far shorter, for where the frame fits badly.
_USUAL_RANGE, _SHORT_CHANCE, _SHORTEST = (0.75, 1.1), 0.15, 0.03


@compiled
def leapfrog_steps(block_size: int) -> int:
    """Return the number of steps in a path."""
    return math.ceil(_PATH / min(_STEP * block_size**-0.25, _LONGEST_STEP))


@compiled
def _draw_length(n_steps: int, rng: np.random.Generator) -> float:
    level = uniform(rng)
    if uniform(rng) < _SHORT_CHANCE:
        return _PATH / n_steps * _SHORTEST**level
    return _PATH / n_steps * (_USUAL_RANGE[0] + (_USUAL_RANGE[1] - _USUAL_RANGE[0]) * level)


@compiled
def _log_joint(blocks: Blocks, k: int, j: int) -> float:
    momentum = blocks.momentum[k, j]
    return block_log_posterior(blocks, k, j, 1.0) - 0.5 * dot(momentum, momentum)


@compiled
def preconditioned_step(
    family: CompiledFamily,
    blocks: Blocks,
    proposed: Blocks,
    work: Workspace,
    rng: np.random.Generator,
) -> None:
    """Update ``blocks``, whose rows are summed, in place. ``proposed`` starts as a copy."""
    preconditioner, step, lengths = (
        family.preconditioner,
        work.step[: family.block_size],
        work.shares,
    )
    n_steps = leapfrog_steps(family.block_size)
    assign(flat(proposed.sums), flat(blocks.sums))
    for index in range(n_steps + 1):
        if index:
            sum_rows_again(family, proposed, blocks, work.allocation)
        score(family, proposed, 1.0, True)
        for k in range(blocks.n_components):
            for j in range(family.n_blocks):
                momentum = proposed.momentum[k, j]
                if index == 0:
                    lengths[k, j] = _draw_length(n_steps, rng)
                    for p in range(step.size):
                        momentum[p] = normal(rng)
                    work.log_ratios[k, j] = -_log_joint(proposed, k, j)
                preconditioner.whiten(preconditioner.data, proposed, k, j, True)
                share = 1.0 if 0 < index < n_steps else 0.5
                add_scaled(momentum, share * lengths[k, j], proposed.gradient[k, j])
                if index < n_steps:
                    for p in range(step.size):
                        step[p] = lengths[k, j] * momentum[p]
                    work.log_ratios[k, j] += preconditioner.move(
                        preconditioner.data, proposed, k, j, step
                    )
                elif work.log_ratios[k, j] + _log_joint(proposed, k, j) > log_uniform(rng):
                    assign(blocks.theta[k, j], proposed.theta[k, j])
    for k in range(blocks.n_components):
        if not (family.summarised.has_parts or total(work.allocation[k])):
            family.draw_prior(family.data, blocks, k, rng)
