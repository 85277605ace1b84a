"""Independence Metropolis steps in each block, given the allocation (Tierney, 1994).

Where allocations are nearly certain, a block's conditional posterior is always about the same, so
warm-up can learn it; see ``adaptation.proposals``. A block is proposed as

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

# The scale of the logistic noise, in standard deviations. It is a little wider than the 0.55 that
# would match the variance.
LOGISTIC_SCALE = 0.6
# The steps in one sweep. They share the cost of scoring the current state, and of evaluating the
# state after the sweep.
_STEPS_PER_SWEEP = 2


class Proposals(Struct):
    """The independence proposals of one group's blocks, with counts of how they have fared."""

    centres: Array3D  # (n_components, n_blocks, block_size)
    factors: Array4D  # (n_components, n_blocks, block_size, block_size): lower triangles
    n_tried: int = 0
    n_accepted: int = 0


class BlockSteps(Struct):
    """One group's independence steps, as the Gibbs sweep calls them.

    The function is a callback, so that only a fit that takes these steps has to compile them.
    """

    data: Any  # the ``Proposals``
    probability: float = 0.0  # that a sweep takes these steps, and not a Langevin step
    take: Callable[[Any, CompiledFamily, Blocks, Blocks, Workspace, np.random.Generator], None] = (
        ABSENT
    )

    def copy_for_chain(self) -> "BlockSteps":
        """Return a copy that shares these proposals but has its own counts of acceptance."""
        return self.replace(data=self.data.replace()) if self.probability else self


NO_STEPS = BlockSteps(data=NOTHING)  # for a group that has no independence proposals


@hot
def _write_log_weights(proposals: Proposals, blocks: Blocks, work: Workspace) -> None:
    """Write to ``work.log_ratios`` each scored block's log posterior minus log proposal density.

    The proposal's determinant is left out, as it cancels in the acceptance ratio.
    """
    theta = blocks.theta
    centres = proposals.centres
    noise = work.step[: theta.shape[2]]
    for k in range(blocks.n_components):
        for j in range(theta.shape[1]):
            for p in range(noise.size):
                noise[p] = theta[k, j, p] - centres[k, j, p]
            solve_lower(proposals.factors[k, j], noise)
            # The logistic density of u is exp(-|u|) / (1 + exp(-|u|))^2.
            sum_of_sizes = 0.0
            denominator = 1.0
            for p in range(noise.size):
                sum_of_sizes += abs(noise[p])
                denominator *= 1.0 + math.exp(-abs(noise[p]))
            log_density = -sum_of_sizes - 2.0 * math.log(denominator)
            work.log_ratios[k, j] = block_log_posterior(blocks, k, j, 1.0) - log_density


@hot
def _propose(
    proposals: Proposals, proposed: Blocks, work: Workspace, rng: np.random.Generator
) -> None:
    """Draw every block of ``proposed`` from its independence proposal.

    The density of each block's logistic noise is written to ``work.proposal_values``.
    """
    theta = proposed.theta
    factors = proposals.factors
    noise = work.step[: theta.shape[2]]
    for k in range(proposed.n_components):
        for j in range(theta.shape[1]):
            density = 1.0
            for p in range(noise.size):
                level = uniform(rng)
                noise[p] = math.log(level / (1.0 - level))
                density *= level * (1.0 - level)
                value = proposals.centres[k, j, p]
                for q in range(p + 1):
                    value += factors[k, j, p, q] * noise[q]
                theta[k, j, p] = value
            work.proposal_values[k, j] = density


@hot
def _accept(blocks: Blocks, proposed: Blocks, work: Workspace, rng: np.random.Generator) -> int:
    """Copy to ``blocks`` each scored proposal that passes its Metropolis test; return how many.

    A block's weight is its posterior over its proposal density. ``work.log_ratios`` holds the log
    weights of ``blocks``, and is kept up to date. ``work.proposal_values`` holds the proposal
    densities of ``proposed``.
    """
    old = blocks.theta
    new = proposed.theta
    n_accepted = 0
    for k in range(blocks.n_components):
        for j in range(old.shape[1]):
            log_posterior = block_log_posterior(proposed, k, j, 1.0)
            log_weight = log_posterior - math.log(work.proposal_values[k, j])
            if uniform(rng) < math.exp(log_weight - work.log_ratios[k, j]):
                work.log_ratios[k, j] = log_weight
                n_accepted += 1
                for p in range(old.shape[2]):
                    old[k, j, p] = new[k, j, p]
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
    """Take a few independence Metropolis steps in each block of a group, in place.

    ``blocks`` must hold the row sums under ``work.allocation``. ``proposed`` starts with the same
    parameters, and is overwritten. The attempts and acceptances are counted in ``proposals``.
    """
    score(family, blocks, 1.0, False)
    _write_log_weights(proposals, blocks, work)
    for _ in range(_STEPS_PER_SWEEP):
        _propose(proposals, proposed, work, rng)
        sum_rows_again(family, proposed, blocks, work.allocation)
        score(family, proposed, 1.0, False)
        proposals.n_accepted += _accept(blocks, proposed, work, rng)
        proposals.n_tried += blocks.n_components * family.n_blocks


def make_block_steps(proposals: Proposals, probability: float) -> BlockSteps:
    """Return independence steps from ``proposals``, which a sweep takes with that probability."""
    return BlockSteps(data=proposals, probability=probability, take=_take_steps)
