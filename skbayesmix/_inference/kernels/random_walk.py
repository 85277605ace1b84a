"""A Metropolis step in the shared parameters, given the allocation.

Blocks are independent, so each is accepted by the ratio of its own posterior: that of all
components' rows and priors. There are two proposals, and chance alone picks one:

- A random walk. One shared parameter of each block takes a normal step. During warm-up its size
  follows the acceptance rate, as in the adaptive Metropolis-within-Gibbs of Roberts and Rosenthal
  (2009).
- Once warm-up has learned their means and sds, an independent logistic draw of them all (Tierney,
  1994), which crosses in one step a tail that a walk needs dozens for. The ratio then includes the
  proposal's density. Shared parameters have no labels, so it serves at any number of components.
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

_BEST_ACCEPTANCE = 0.44  # of ``BEST_STEP``
_INDEPENDENT_CHANCE = 0.75  # the walk carries any block that those proposals suit badly
# Of the logistic laws, in sds. At the 0.55 that would match the variance, a chain sticks in a tail
# that only the prior holds, as that of a stable index near two.
_SCALE = 0.8
_LEAST_SD = 0.2  # in steps of the walk, for a parameter that has barely moved


class Walks(Struct):
    """The proposals. Each vector has an entry for every shared parameter."""

    steps: Vector
    centres: Vector
    scales: Vector
    chance: float = 0.0  # of the independent proposal

    def fresh(self) -> "Walks":
        """Return the same with steps of its own to adapt."""
        return self.replace(steps=self.steps.copy())

    def fitted_to(self, shared: Array) -> "Walks":
        """Return the same with independent proposals like some draws, (n_draws, n_shared)."""
        scales = _SCALE * np.maximum(shared.std(axis=0), _LEAST_SD * self.steps)
        return self.replace(centres=shared.mean(axis=0), scales=scales, chance=_INDEPENDENT_CHANCE)


def first_walks(information: Array) -> Walks:
    """Return the walks to start from, with no step above the unit that priors are scaled to."""
    steps = np.minimum(BEST_STEP / np.sqrt(information), 1.0)
    return Walks(steps=steps, centres=np.empty(0), scales=np.empty(0))


@compiled
def _log_posterior(blocks: Blocks, j: int) -> float:
    value = blocks.shared_log_prior[j]
    for k in range(blocks.n_components):
        value += block_log_posterior(blocks, k, j, 1.0)
    return value


@compiled
def _log_proposal(walks: Walks, first: int, shared: Array) -> float:
    """Return the log density of one block's independent proposal, up to a constant."""
    value = 0.0
    for p in range(shared.size):
        noise = (shared[p] - walks.centres[first + p]) / walks.scales[first + p]
        value += noise - 2.0 * softplus(noise)
    return value


@compiled
def _draw(walks: Walks, first: int, shared: Array, rng: np.random.Generator) -> None:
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
    """Update ``point`` in place, and adapt the walk's steps."""
    if walks.steps.size == 0:
        return
    copy_state(work.spare, point)
    first = 0
    for g in range(len(point.groups)):
        family, blocks, proposed = target.model.groups[g], point.groups[g], work.spare.groups[g]
        n_blocks, n_shared = blocks.shared.shape
        if n_shared == 0 or family.shared_moves.is_present:
            first += n_blocks * n_shared
            continue
        is_independent, p = uniform(rng) < walks.chance, random_index(n_shared, rng)
        for j in range(n_blocks):
            if is_independent:
                _draw(walks, first + j * n_shared, proposed.shared[j], rng)
            else:
                proposed.shared[j, p] += walks.steps[first + j * n_shared + p] * normal(rng)
        sum_rows(family, blocks, work.allocation)
        sum_rows_again(family, proposed, blocks, work.allocation)
        for each in (blocks, proposed):
            score(family, each, 1.0, False)
        for j in range(n_blocks):
            at, old, new = first + j * n_shared, blocks.shared[j], proposed.shared[j]
            log_ratio = _log_posterior(proposed, j) - _log_posterior(blocks, j)
            if is_independent:
                log_ratio += _log_proposal(walks, at, old) - _log_proposal(walks, at, new)
            accepted = log_ratio > log_uniform(rng)
            if not is_independent:
                walks.steps[at + p] *= math.exp(adapt_rate * (accepted - _BEST_ACCEPTANCE))
            if accepted:
                assign(old, new)
                assign(blocks.tabulated_at[j], new)
                assign(blocks.table[j], proposed.table[j])
        first += n_blocks * n_shared
