"""Independence Metropolis steps in each block, given the allocation (Tierney, 1994).

Where allocations are nearly certain, a block's conditional posterior is always about the same, so
warm-up can learn it. A block is proposed as

    theta' = centre + factor u,  with independent logistic u,

whose tails are heavier than a normal's. The steps need no derivatives. Each label has proposals of
its own, so they serve only where the chain is never relabelled: without regions, and with K fixed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skbayesmix._inference.conditional import block_log_posterior, score, sum_rows_again
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import NOTHING, Blocks, CompiledFamily
from skbayesmix._numerics.jit import ABSENT, Struct, callback, hot
from skbayesmix._numerics.linear import solve_lower
from skbayesmix._numerics.variates import uniform
from skbayesmix._typing import Array3D, Array4D

LOGISTIC_SCALE = 0.6  # in sds; a little wider than the 0.55 that would match the variance
_STEPS = 2  # in a sweep; they share the cost of scoring the present state, and of evaluating


class Proposals(Struct):
    """Those of one group, with what warm-up measures about them."""

    centres: Array3D  # (n_components, n_blocks, block_size)
    factors: Array4D  # (n_components, n_blocks, block_size, block_size): lower triangles
    n_tried: int = 0
    n_accepted: int = 0


class BlockSteps(Struct):
    """The proposals with their function, which only a fit that uses them has to compile."""

    data: Any
    chance: float = 0.0  # that a sweep takes these steps, and not Langevin's
    take: Callable[[Any, CompiledFamily, Blocks, Blocks, Workspace, np.random.Generator], None] = (
        ABSENT
    )

    def fresh(self) -> "BlockSteps":
        """Return the same with counts of its own."""
        return self.replace(data=self.data.replace()) if self.chance else self


NO_STEPS = BlockSteps(data=NOTHING)


@hot
def _weigh(proposals: Proposals, blocks: Blocks, work: Workspace) -> None:
    """Write each block's log posterior over its proposal's density."""
    noise, theta, centres = work.step[: blocks.theta.shape[2]], blocks.theta, proposals.centres
    for k in range(blocks.n_components):
        for j in range(theta.shape[1]):
            for p in range(noise.size):
                noise[p] = theta[k, j, p] - centres[k, j, p]
            solve_lower(proposals.factors[k, j], noise)
            length, product = 0.0, 1.0
            for p in range(noise.size):
                length += abs(noise[p])
                product *= 1.0 + math.exp(-abs(noise[p]))
            log_density = -length - 2.0 * math.log(product)
            work.log_ratios[k, j] = block_log_posterior(blocks, k, j, 1.0) - log_density


@hot
def _propose(
    proposals: Proposals, proposed: Blocks, work: Workspace, rng: np.random.Generator
) -> None:
    """Draw every block, and write its density to ``work.shares``."""
    noise, theta, factors = work.step[: proposed.theta.shape[2]], proposed.theta, proposals.factors
    for k in range(proposed.n_components):
        for j in range(theta.shape[1]):
            density = 1.0
            for p in range(noise.size):
                level, value = uniform(rng), proposals.centres[k, j, p]
                noise[p] = math.log(level / (1.0 - level))
                density *= level * (1.0 - level)
                for q in range(p + 1):
                    value += factors[k, j, p, q] * noise[q]
                theta[k, j, p] = value
            work.shares[k, j] = density


@hot
def _accept(blocks: Blocks, proposed: Blocks, work: Workspace, rng: np.random.Generator) -> int:
    theta, new, n_accepted = blocks.theta, proposed.theta, 0
    for k in range(blocks.n_components):
        for j in range(theta.shape[1]):
            log_weight = block_log_posterior(proposed, k, j, 1.0) - math.log(work.shares[k, j])
            if uniform(rng) < math.exp(log_weight - work.log_ratios[k, j]):
                work.log_ratios[k, j], n_accepted = log_weight, n_accepted + 1
                for p in range(theta.shape[2]):
                    theta[k, j, p] = new[k, j, p]
    return n_accepted


@callback
def _take_steps(
    proposals: Proposals,
    family: CompiledFamily,
    blocks: Blocks,
    proposed: Blocks,
    work: Workspace,
    rng: np.random.Generator,
) -> None:
    """Update ``blocks``, whose rows are summed, in place. ``proposed`` starts as a copy."""
    score(family, blocks, 1.0, False)
    _weigh(proposals, blocks, work)
    for _ in range(_STEPS):
        _propose(proposals, proposed, work, rng)
        sum_rows_again(family, proposed, blocks, work.allocation)
        score(family, proposed, 1.0, False)
        proposals.n_accepted += _accept(blocks, proposed, work, rng)
        proposals.n_tried += blocks.n_components * family.n_blocks


def steps_from(proposals: Proposals, chance: float) -> BlockSteps:
    """Return the steps that a sweep takes with some chance."""
    return BlockSteps(data=proposals, chance=chance, take=_take_steps)
