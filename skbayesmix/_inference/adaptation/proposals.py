"""Fits the proposals of ``moves.independence`` to the chains' draws."""

from collections.abc import Sequence

import numpy as np

from skbayesmix._inference.draws import Draws
from skbayesmix._inference.kernels.independence import (
    LOGISTIC_SCALE,
    NO_STEPS,
    BlockSteps,
    Proposals,
    steps_from,
)
from skbayesmix._model.model import Model
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_LARGEST_BLOCK = 4  # with more parameters, few independent proposals would be accepted
FEWEST_DRAWS = 60  # that an independent proposal is fitted to
_RIDGE = 1e-6  # keeps the covariance of a block that has barely moved positive definite
# The chance of these steps rises with their acceptance, from a least one on, up to a limit that
# leaves Langevin's steps to carry any block that they suit badly.
_LEAST_ACCEPTANCE, _MOST_CHANCE = 0.2, 0.8


def _chance(earlier: Sequence[BlockSteps]) -> float:
    counts = [(each.data.n_accepted, each.data.n_tried) for each in earlier if each.chance]
    n_accepted, n_tried = np.sum([(0, 0), *counts], axis=0)
    if not n_tried:
        return min((each.chance for each in earlier if each.chance), default=_MOST_CHANCE)
    return float(np.clip(2 * (n_accepted / n_tried - _LEAST_ACCEPTANCE), TINY, _MOST_CHANCE))


def _fit(theta: Array, chance: float) -> BlockSteps:
    centres = theta.mean(axis=0)
    offsets = np.moveaxis(theta - centres, -1, 0).copy()
    covariances = np.einsum("pskj,qskj->kjpq", offsets, offsets) / len(theta)
    covariances += np.eye(len(offsets)) * (_RIDGE * covariances + TINY)
    factors = np.ascontiguousarray(LOGISTIC_SCALE * np.linalg.cholesky(covariances))
    return steps_from(Proposals(centres=centres, factors=factors), chance)


def fit_proposals(
    model: Model, draws: Draws, earlier: Sequence[tuple[BlockSteps, ...]]
) -> tuple[BlockSteps, ...]:
    """Return the steps of each group. ``earlier`` are each chain's, with their counts."""
    steps = []
    for g, (theta, _) in enumerate(model.split(draws.theta, draws.shared)):
        is_drawn = model.families[g].is_conjugate
        if is_drawn or theta.shape[-1] > _LARGEST_BLOCK or draws.size < FEWEST_DRAWS:
            steps.append(NO_STEPS)
        else:
            steps.append(_fit(theta, _chance([each[g] for each in earlier if each])))
    return tuple(steps)
