"""A random-walk Metropolis step in the shared parameters, given the allocation.

One shared parameter of each block takes a normal step. Blocks are independent, and the proposal is
symmetric, so each is accepted by the ratio of its own posterior: that of all components' rows and
priors. During warm-up a step size follows the acceptance rate, as in the adaptive
Metropolis-within-Gibbs of Roberts and Rosenthal (2009).
"""

import math

import numpy as np

from skbayesmix._families.interface import Blocks
from skbayesmix._inference.conditional import block_log_posterior, score, sum_rows, sum_rows_again
from skbayesmix._inference.point import Point, copy_state
from skbayesmix._inference.target import Target
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import assign
from skbayesmix._numerics.variates import BEST_STEP, log_uniform, normal, random_index
from skbayesmix._typing import Array

_BEST_ACCEPTANCE = 0.44  # of ``BEST_STEP``


def first_steps(information: Array) -> Array:
    """Return the step sizes to start from, none above the unit that priors are scaled to."""
    return np.minimum(BEST_STEP / np.sqrt(information), 1.0)


@compiled
def _log_posterior(blocks: Blocks, j: int) -> float:
    value = blocks.shared_log_prior[j]
    for k in range(blocks.n_components):
        value += block_log_posterior(blocks, k, j, 1.0)
    return value


@compiled
def walk_shared(
    target: Target,
    work: Workspace,
    point: Point,
    steps: Array,
    adapt_rate: float,
    rng: np.random.Generator,
) -> None:
    """Update ``point`` in place, and adapt ``steps``, which has one entry per shared parameter."""
    if steps.size == 0:
        return
    copy_state(work.spare, point)
    first = 0
    for g in range(len(point.groups)):
        family, blocks, proposed = target.model.groups[g], point.groups[g], work.spare.groups[g]
        n_blocks, n_shared = blocks.shared.shape
        if n_shared == 0 or family.shared_moves.is_present:
            first += n_blocks * n_shared
            continue
        p = random_index(n_shared, rng)
        for j in range(n_blocks):
            proposed.shared[j, p] += steps[first + j * n_shared + p] * normal(rng)
        sum_rows(family, blocks, work.allocation)
        sum_rows_again(family, proposed, blocks, work.allocation)
        for each in (blocks, proposed):
            score(family, each, 1.0, False)
        for j in range(n_blocks):
            accepted = _log_posterior(proposed, j) - _log_posterior(blocks, j) > log_uniform(rng)
            steps[first + j * n_shared + p] *= math.exp(adapt_rate * (accepted - _BEST_ACCEPTANCE))
            if accepted:
                blocks.shared[j, p] = blocks.tabulated_at[j, p] = proposed.shared[j, p]
                assign(blocks.table[j], proposed.table[j])
        first += n_blocks * n_shared
