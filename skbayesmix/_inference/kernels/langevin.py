"""A Metropolis-adjusted Langevin step in each block, given the allocation.

It is the simplified manifold MALA of Girolami and Calderhead (2011), in autoregressive form. With
the gradient g at the current theta, the Fisher information plus the prior's curvature I, and a step
size h in (0, 1],

    theta' ~ Normal(theta + h I^-1 g,  h (2 - h) I^-1),

which would keep a normal target exactly. Far from the mode the drift is cut to a few standard
deviations (sds). The Metropolis-Hastings ratio uses the same proposal from theta' back, with the g
and I found there. The scale comes from the rows that a component holds at that moment, so there is
nothing to tune, and all labels are treated alike.

The step size is drawn afresh, whatever the state, so each value is a valid kernel of its own. A
size of one gives a nearly independent draw in a well-filled component, and small sizes serve the
skewed targets of nearly empty components. Zero stands for a *stride*: a step with no drift, long in
the location and short in the other coordinates, which hops between the cusps that rows make.
"""

import math

import numpy as np

from skbayesmix._inference.conditional import (
    block_log_posterior,
    newton_decrement,
    score_whitened,
    sum_rows_again,
)
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import Blocks, CompiledFamily
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import solve_transposed
from skbayesmix._numerics.special import TINY
from skbayesmix._numerics.variates import log_uniform, normal, uniform

# The root of the step size is uniform on this range, and is cut at one. A root below the last
# number gives a stride. So about a fifth of the steps are strides, and nearly half have size one.
_LOWEST_ROOT = -0.4
_HIGHEST_ROOT = 2.2
_STRIDE_BELOW_ROOT = 0.1
# The sds of a stride in whitened coordinates: in the location, and in each other coordinate.
_STRIDE_LOCATION_SD = 3.5
_STRIDE_OTHER_SD = 0.4
# A draw lies about sqrt(block_size) sds from the mode. No drift is longer, in sds, than the first
# number plus the second times that root.
_LONGEST_DRIFT_BASE = 2.0
_LONGEST_DRIFT_FACTOR = 1.5


@compiled
def _draw_step_size(rng: np.random.Generator) -> float:
    """Return a random Langevin step size in (0, 1], or zero for a step without drift."""
    root = _LOWEST_ROOT + (_HIGHEST_ROOT - _LOWEST_ROOT) * uniform(rng)
    return min(root * root, 1.0) if root > _STRIDE_BELOW_ROOT else 0.0


@compiled
def _drift(blocks: Blocks, k: int, j: int, step_size: float) -> float:
    """Return the multiple of block (k, j)'s Newton step on which its proposal is centred.

    This is the step size, reduced if the Newton step is too long. The gradient must be whitened.
    """
    longest = _LONGEST_DRIFT_BASE + _LONGEST_DRIFT_FACTOR * math.sqrt(blocks.theta.shape[2])
    return step_size * min(1.0, longest / math.sqrt(newton_decrement(blocks, k, j) + TINY))


@compiled
def _noise_sd(step_size: float, p: int) -> float:
    """Return the proposal's sd in whitened coordinate ``p``. Coordinate zero is the location."""
    if step_size > 0:
        return math.sqrt(step_size * (2.0 - step_size))
    return _STRIDE_LOCATION_SD if p == 0 else _STRIDE_OTHER_SD


@compiled
def _propose(blocks: Blocks, proposed: Blocks, work: Workspace, rng: np.random.Generator) -> None:
    """Add a Langevin step to each block of ``proposed``, which is a copy of ``blocks``.

    The gradients of ``blocks`` must be whitened. Each block's step size is written to
    ``work.proposal_values``, and minus the log density of its noise to ``work.log_ratios``.
    """
    n_blocks, block_size = blocks.theta.shape[1:]
    step = work.step[:block_size]
    new = proposed.theta
    for k in range(blocks.n_components):
        for j in range(n_blocks):
            step_size = _draw_step_size(rng)
            drift = _drift(blocks, k, j, step_size)
            half_squares = 0.0
            for p in range(block_size):
                noise = normal(rng)
                step[p] = drift * blocks.gradient[k, j, p] + _noise_sd(step_size, p) * noise
                half_squares += 0.5 * noise * noise
            work.proposal_values[k, j] = step_size
            work.log_ratios[k, j] = half_squares
            solve_transposed(blocks.information[k, j], step)  # out of the whitened coordinates
            for p in range(block_size):
                new[k, j, p] += step[p]


@compiled
def _accept(blocks: Blocks, proposed: Blocks, work: Workspace, rng: np.random.Generator) -> None:
    """Copy to ``blocks`` each Langevin proposal that passes its Metropolis-Hastings test.

    Both sets of blocks must have been through ``score_whitened``. ``work`` holds each block's step
    size, and minus the log density of the noise of its step forward.
    """
    n_blocks, block_size = blocks.theta.shape[1:]
    old = blocks.theta
    new = proposed.theta
    for k in range(blocks.n_components):
        for j in range(n_blocks):
            step_size = work.proposal_values[k, j]
            new_factor = proposed.information[k, j]
            drift = _drift(proposed, k, j, step_size)
            log_ratio = work.log_ratios[k, j]
            log_ratio += block_log_posterior(proposed, k, j, 1.0)
            log_ratio -= block_log_posterior(blocks, k, j, 1.0)
            for p in range(block_size):
                noise = -drift * proposed.gradient[k, j, p]  # that the step back would need
                for q in range(p, block_size):
                    noise += new_factor[q, p] * (old[k, j, q] - new[k, j, q])
                noise /= _noise_sd(step_size, p)
                log_ratio += math.log(new_factor[p, p] / blocks.information[k, j, p, p])
                log_ratio -= 0.5 * noise * noise
            if log_ratio > log_uniform(rng):
                for p in range(block_size):
                    old[k, j, p] = new[k, j, p]


@compiled
def langevin_step(
    family: CompiledFamily,
    blocks: Blocks,
    proposed: Blocks,
    work: Workspace,
    rng: np.random.Generator,
) -> None:
    """Take a Metropolis-adjusted Langevin step in each block of a group, in place.

    ``blocks`` must hold the row sums under ``work.allocation``. ``proposed`` starts with the same
    parameters, and is overwritten.
    """
    score_whitened(family, blocks, 1.0)
    _propose(blocks, proposed, work, rng)
    sum_rows_again(family, proposed, blocks, work.allocation)
    score_whitened(family, proposed, 1.0)
    _accept(blocks, proposed, work, rng)
