"""A Metropolis-adjusted Langevin step in each block, given the allocation.

It is the simplified manifold MALA of Girolami and Calderhead (2011), in autoregressive form. With
the gradient g at the current theta, the Fisher information plus the prior's curvature I, and a
share h in (0, 1],

    theta' ~ Normal(theta + h I^-1 g,  h (2 - h) I^-1),

which would keep a normal target exactly. Far from the mode the drift is cut to a few sds. The
Metropolis-Hastings ratio uses the same law from theta' back, with the g and I found there. The
scale comes from the rows that a component holds at that moment, so there is no step size to tune,
and all labels are treated alike.

The share is drawn afresh, whatever the state, so each value is a valid kernel of its own. One gives
a nearly independent draw in a well-filled component, and small shares carry the skewed targets of
nearly empty ones. Zero stands for a *stride*: a step with no drift, long in the location and short
in the other coordinates, which hops between the cusps that rows make.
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

# The root of the share is uniform on this range, and cut at one. Below the least it gives a stride.
# So about a fifth of the steps are strides, and nearly half are full.
_ROOT_RANGE, _LEAST_ROOT = (-0.4, 2.2), 0.1
_STRIDE_SDS = (3.5, 0.4)  # in the location and in the other coordinates
# A draw lies about sqrt(size) sds from the mode. No drift is longer than a + b sqrt(size) of them.
_LONGEST_DRIFT = (2.0, 1.5)


@compiled
def _drift(blocks: Blocks, k: int, j: int, share: float) -> float:
    """Return the multiple of the Newton step that the proposal is centred on."""
    longest = _LONGEST_DRIFT[0] + _LONGEST_DRIFT[1] * math.sqrt(blocks.theta.shape[2])
    return share * min(1.0, longest / math.sqrt(newton_decrement(blocks, k, j) + TINY))


@compiled
def _noise_sd(share: float, p: int) -> float:
    """Return the sd of the proposal in whitened coordinate ``p``."""
    if share > 0:
        return math.sqrt(share * (2.0 - share))
    return _STRIDE_SDS[0] if p == 0 else _STRIDE_SDS[1]


@compiled
def langevin_step(
    family: CompiledFamily,
    blocks: Blocks,
    proposed: Blocks,
    work: Workspace,
    rng: np.random.Generator,
) -> None:
    """Update ``blocks``, whose rows are summed, in place. ``proposed`` starts as a copy."""
    size = family.block_size
    step = work.step[: family.block_size]
    theta = blocks.theta
    new = proposed.theta
    score_whitened(family, blocks, 1.0)
    for k in range(blocks.n_components):
        for j in range(family.n_blocks):
            root = _ROOT_RANGE[0] + (_ROOT_RANGE[1] - _ROOT_RANGE[0]) * uniform(rng)
            share = work.shares[k, j] = min(root * root, 1.0) if root > _LEAST_ROOT else 0.0
            drift, log_ratio = _drift(blocks, k, j, share), 0.0
            for p in range(size):
                noise = normal(rng)
                step[p] = drift * blocks.gradient[k, j, p] + _noise_sd(share, p) * noise
                log_ratio += 0.5 * noise * noise
            work.log_ratios[k, j] = log_ratio
            solve_transposed(blocks.information[k, j], step)
            for p in range(size):
                new[k, j, p] += step[p]
    sum_rows_again(family, proposed, blocks, work.allocation)
    score_whitened(family, proposed, 1.0)
    for k in range(blocks.n_components):
        for j in range(family.n_blocks):
            share, factor = work.shares[k, j], proposed.information[k, j]
            drift, log_ratio = _drift(proposed, k, j, share), work.log_ratios[k, j]
            log_ratio += block_log_posterior(proposed, k, j, 1.0)
            log_ratio -= block_log_posterior(blocks, k, j, 1.0)
            for p in range(size):
                noise = -drift * proposed.gradient[k, j, p]  # of the step back
                for q in range(p, size):
                    noise += factor[q, p] * (theta[k, j, q] - new[k, j, q])
                noise /= _noise_sd(share, p)
                log_ratio += math.log(factor[p, p] / blocks.information[k, j, p, p])
                log_ratio -= 0.5 * noise * noise
            if log_ratio > log_uniform(rng):
                for p in range(size):
                    theta[k, j, p] = new[k, j, p]
