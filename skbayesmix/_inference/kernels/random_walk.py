"""A Metropolis step in the shared parameters, given the allocation.

Blocks are independent, so each block's shared parameters are accepted by the ratio of their own
posterior: that of all components' rows and priors in the block. There are two proposals, and the
choice between them does not depend on the state:

- A random walk. One shared parameter of each block takes a normal step. During warm-up its size
  follows the acceptance rate, as in the adaptive Metropolis-within-Gibbs of Roberts and Rosenthal
  (2009).
- Once warm-up has learned their means and standard deviations (sds), an independent logistic draw
  of them all (Tierney, 1994), which crosses in one step a tail that a walk needs dozens for. The
  ratio then includes the proposal's density. Shared parameters have no labels, so this proposal
  serves at any number of components.
"""

import math

import numpy as np

from skbayesmix._inference.conditional import block_log_posterior, score, sum_rows, sum_rows_again
from skbayesmix._inference.point import Point, copy_state
from skbayesmix._inference.target import Target
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import Struct, compiled
from skbayesmix._numerics.linear import assign
from skbayesmix._numerics.special import softplus
from skbayesmix._numerics.variates import BEST_STEP, log_uniform, normal, random_index, uniform
from skbayesmix._typing import Array, Vector

# The acceptance rate of the best random walk in one dimension, whose step is ``BEST_STEP``.
_TARGET_ACCEPTANCE = 0.44
# The probability of the independence proposal. The walk moves any block that it suits badly.
_INDEPENDENCE_PROBABILITY = 0.75
# The scale of the logistic proposal, in sds. At the 0.55 that would match the variance, a chain
# sticks in a tail that only the prior holds, as that of a stable index near two.
_LOGISTIC_SCALE = 0.8
# The least sd that is assumed, in steps of the walk, for a parameter that has barely moved.
_LEAST_SD = 0.2


class Walks(Struct):
    """The two proposals for the shared parameters."""

    steps: Vector  # (n_shared,): the sd of each parameter's random walk
    centres: Vector  # (n_shared,): of the independence proposal; empty until that is fitted
    scales: Vector  # (n_shared,): of the independence proposal; empty until that is fitted
    probability: float = 0.0  # of the independence proposal

    def copy_for_chain(self) -> "Walks":
        """Return a copy with its own step sizes, which a chain can adapt."""
        return self.replace(steps=self.steps.copy())

    def fitted_to(self, shared: Array) -> "Walks":
        """Return a copy whose independence proposal is fitted to draws, (n_draws, n_shared)."""
        return self.replace(
            centres=shared.mean(axis=0),
            scales=_LOGISTIC_SCALE * np.maximum(shared.std(axis=0), _LEAST_SD * self.steps),
            probability=_INDEPENDENCE_PROBABILITY,
        )


def first_walks(information: Array) -> Walks:
    """Return random walks scaled by the shared parameters' Fisher information, (n_shared,).

    No step exceeds one, which is the unit that the priors are scaled to.
    """
    steps = np.minimum(BEST_STEP / np.sqrt(information), 1.0)
    return Walks(steps=steps, centres=np.empty(0), scales=np.empty(0))


@compiled
def _log_posterior(blocks: Blocks, j: int) -> float:
    """Return the log posterior of scored block j in all components, with its shared parameters."""
    log_posterior = blocks.shared_log_prior[j]
    for k in range(blocks.n_components):
        log_posterior += block_log_posterior(blocks, k, j, 1.0)
    return log_posterior


@compiled
def _log_proposal(walks: Walks, first: int, shared: Array) -> float:
    """Return the logistic proposal's log density at one block's ``shared``, up to a constant.

    ``first`` is the place of the block's first shared parameter in the vectors of ``walks``.
    """
    log_density = 0.0
    for p in range(shared.size):
        noise = (shared[p] - walks.centres[first + p]) / walks.scales[first + p]
        log_density += noise - 2.0 * softplus(noise)
    return log_density


@compiled
def _draw_independently(walks: Walks, first: int, shared: Array, rng: np.random.Generator) -> None:
    """Overwrite one block's ``shared`` parameters with a draw from the logistic proposal.

    ``first`` is the place of the block's first shared parameter in the vectors of ``walks``.
    """
    for p in range(shared.size):
        noise = math.log(math.expm1(-log_uniform(rng)))
        shared[p] = walks.centres[first + p] + walks.scales[first + p] * noise


@compiled
def walk_shared(
    target: Target,
    work: Workspace,
    point: Point,
    walks: Walks,
    adapt_rate: float,
    rng: np.random.Generator,
) -> None:
    """Take a Metropolis step in a point's shared parameters, in place, given ``work.allocation``.

    Families that update their own shared parameters are skipped. The log of a random walk's step
    in ``walks`` moves by ``adapt_rate`` times the excess of its acceptance over the target.
    """
    if walks.steps.size == 0:
        return
    copy_state(work.spare, point)
    group_end = 0
    for g in range(len(point.groups)):
        family = target.model.groups[g]
        blocks = point.groups[g]
        proposed = work.spare.groups[g]
        n_blocks, n_shared = blocks.shared.shape
        group_first = group_end  # the group's place in the vectors of ``walks``
        group_end += n_blocks * n_shared
        if n_shared == 0 or family.shared_moves.is_present:
            continue

        is_independent = uniform(rng) < walks.probability
        p = random_index(n_shared, rng)  # the parameter that a random walk moves
        for j in range(n_blocks):
            first = group_first + j * n_shared
            if is_independent:
                _draw_independently(walks, first, proposed.shared[j], rng)
            else:
                proposed.shared[j, p] += walks.steps[first + p] * normal(rng)

        sum_rows(family, blocks, work.allocation)
        sum_rows_again(family, proposed, blocks, work.allocation)
        score(family, blocks, 1.0, False)
        score(family, proposed, 1.0, False)

        for j in range(n_blocks):
            first = group_first + j * n_shared
            old = blocks.shared[j]
            new = proposed.shared[j]
            log_ratio = _log_posterior(proposed, j) - _log_posterior(blocks, j)
            if is_independent:
                log_ratio += _log_proposal(walks, first, old) - _log_proposal(walks, first, new)
            accepted = log_ratio > log_uniform(rng)
            if not is_independent:
                excess = (1.0 if accepted else 0.0) - _TARGET_ACCEPTANCE
                walks.steps[first + p] *= math.exp(adapt_rate * excess)
            if accepted:
                assign(old, new)
                assign(blocks.tabulated_at[j], new)
                assign(blocks.table[j], proposed.table[j])
