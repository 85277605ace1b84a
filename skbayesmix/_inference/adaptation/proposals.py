"""Fits the proposals of ``kernels.independence`` to the chains' draws."""

from collections.abc import Sequence

import numpy as np

from skbayesmix._inference.draws import Draws
from skbayesmix._inference.kernels.independence import (
    LOGISTIC_SCALE,
    NO_STEPS,
    BlockSteps,
    Proposals,
    make_block_steps,
)
from skbayesmix._inference.plan import FEWEST_PROPOSAL_DRAWS, LARGEST_INDEPENDENCE_BLOCK
from skbayesmix._model.model import Model
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

# A relative addition to the variances, which keeps the covariance of a block that has barely moved
# positive definite.
_REGULARISATION = 1e-6
# The probability of independence steps rises with their acceptance rate from this rate on,
_LEAST_ACCEPTANCE = 0.2
# up to this limit, which leaves Langevin steps to move any block that the proposals suit badly.
_MOST_PROBABILITY = 0.8


def _choose_probability(earlier: Sequence[BlockSteps]) -> float:
    """Return the probability with which the next stage's sweeps take a group's independence steps.

    ``earlier`` holds that group's steps in each chain of the last stage, with their counts. Without
    any attempts the probability stays as it was. It never falls to zero, which would mean that no
    steps had been fitted, so that rejected proposals stay out of use.
    """
    fitted = [steps for steps in earlier if steps.probability]
    n_tried = sum(steps.data.n_tried for steps in fitted)
    n_accepted = sum(steps.data.n_accepted for steps in fitted)
    if not n_tried:
        return min((steps.probability for steps in fitted), default=_MOST_PROBABILITY)
    return float(np.clip(2 * (n_accepted / n_tried - _LEAST_ACCEPTANCE), TINY, _MOST_PROBABILITY))


def _fit_group(theta: Array) -> Proposals:
    """Return a proposal for each block of a group, from the mean and covariance of its draws.

    ``theta`` is (n_draws, n_components, n_blocks, block_size).
    """
    centres = theta.mean(axis=0)
    offsets = np.moveaxis(theta - centres, -1, 0).copy()
    covariances = np.einsum("pskj,qskj->kjpq", offsets, offsets) / len(theta)
    covariances += np.eye(theta.shape[-1]) * (_REGULARISATION * covariances + TINY)
    factors = np.ascontiguousarray(LOGISTIC_SCALE * np.linalg.cholesky(covariances))
    return Proposals(centres=centres, factors=factors)


def fit_proposals(
    model: Model, draws: Draws, earlier: Sequence[tuple[BlockSteps, ...]]
) -> tuple[BlockSteps, ...]:
    """Return the independence steps of each group of a model, fitted to some draws.

    ``earlier`` holds each chain's steps in the last stage, whose acceptance sets how often the new
    steps are taken. A group gets ``NO_STEPS`` if it is conjugate or has large blocks, or if the
    draws are too few.
    """
    block_steps = []
    for g, (theta, _) in enumerate(model.split(draws.theta, draws.shared)):
        if (
            model.families[g].is_conjugate
            or theta.shape[-1] > LARGEST_INDEPENDENCE_BLOCK
            or draws.size < FEWEST_PROPOSAL_DRAWS
        ):
            block_steps.append(NO_STEPS)
        else:
            probability = _choose_probability([steps[g] for steps in earlier if steps])
            block_steps.append(make_block_steps(_fit_group(theta), probability))
    return tuple(block_steps)
