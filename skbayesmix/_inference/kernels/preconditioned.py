"""Hamiltonian Monte Carlo along a family's ``Preconditioner``, in each block, given the allocation.

With a unit normal momentum p, each leapfrog step of length e is

    p += e / 2 * gradient(theta);   theta = move(theta, e p);   p += e / 2 * gradient(theta).

Each part is undone by the same part with -p, and only the second changes volumes. So the end of the
path is accepted by the ratio of the posterior times exp(-|p|^2 / 2), times the Jacobians of the
moves (Neal, 2011). The preconditioner makes the posterior nearly a unit normal, so a quarter of a
turn gives a nearly independent draw, with nothing to tune.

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

_PATH_LENGTH = 1.4  # a little under a quarter of a turn
# A leapfrog step is at most the first number over the fourth root of the block's size, and at most
# the second number.
_STEP_FACTOR = 1.6
_LONGEST_STEP = 0.9
# A step is multiplied by a random factor, whatever the state. Usually that is uniform on a range.
_LOWEST_JITTER = 0.75
_HIGHEST_JITTER = 1.1
# With this probability the factor is instead log-uniform between the next number and one, for
# states where the preconditioner fits badly.
_SHORT_PROBABILITY = 0.15
_SHORTEST_FACTOR = 0.03


@compiled
def leapfrog_steps(block_size: int) -> int:
    """Return the number of leapfrog steps in the path of a block with so many parameters."""
    return math.ceil(_PATH_LENGTH / min(_STEP_FACTOR * block_size**-0.25, _LONGEST_STEP))


@compiled
def _draw_length(n_steps: int, rng: np.random.Generator) -> float:
    """Return a random length for each leapfrog step in a path of ``n_steps``."""
    level = uniform(rng)
    if uniform(rng) < _SHORT_PROBABILITY:
        return _PATH_LENGTH / n_steps * _SHORTEST_FACTOR**level
    return _PATH_LENGTH / n_steps * (_LOWEST_JITTER + (_HIGHEST_JITTER - _LOWEST_JITTER) * level)


@compiled
def _log_joint(blocks: Blocks, k: int, j: int) -> float:
    """Return minus the Hamiltonian of scored block (k, j): log posterior minus kinetic energy."""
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
    """Update each block of a group in place by a Hamiltonian path along its preconditioner.

    ``blocks`` must hold the row sums under ``work.allocation``. ``proposed`` starts with the same
    parameters, and travels the path. All blocks step together, so that each step needs one pass
    over the rows, but each block is accepted alone. Empty components are then drawn from the prior.
    """
    preconditioner = family.preconditioner
    step = work.step[: family.block_size]
    lengths = work.proposal_values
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
                fraction = 1.0 if 0 < index < n_steps else 0.5  # a half step at each end
                add_scaled(momentum, fraction * lengths[k, j], proposed.gradient[k, j])
                if index < n_steps:
                    for p in range(step.size):
                        step[p] = lengths[k, j] * momentum[p]
                    log_jacobian = preconditioner.move(preconditioner.data, proposed, k, j, step)
                    work.log_ratios[k, j] += log_jacobian
                elif work.log_ratios[k, j] + _log_joint(proposed, k, j) > log_uniform(rng):
                    assign(blocks.theta[k, j], proposed.theta[k, j])
    for k in range(blocks.n_components):
        if not (family.summarised.has_parts or total(work.allocation[k])):
            family.draw_prior(family.data, blocks, k, rng)
