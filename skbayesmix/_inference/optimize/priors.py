"""The mean and sd of one component's prior, for components that hold no rows.

They are found by quadrature along each coordinate through the prior's mode, so a family need not
know them. They only steer proposals.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.point import Point, new_point
from skbayesmix._inference.target import Target
from skbayesmix._model.model import CompiledModel, Model, State
from skbayesmix._numerics.jit import kernel
from skbayesmix._typing import Array

_GRID = np.linspace(-4, 4, 41)  # its sinh counts the sds that the curvature at the mode implies


class Moments(NamedTuple):
    """Of each entry of one component's ``theta``."""

    means: Array
    sds: Array


@kernel
def _score_priors(model: CompiledModel, point: Point) -> None:
    for g in range(len(model.groups)):
        family = model.groups[g]
        family.score_prior(family.data, point.groups[g])


def prior_moments(model: Model, target: Target, near: State) -> Moments:
    """Return the moments given the shared parameters of a state."""
    objective, allocation = Objective(target, 2), np.outer([0.0, 1.0], target.exponents)
    state = State(near.logits[[0, 0]], near.theta[[0, 0]], near.shared)
    mode = objective.maximise(state, allocation).theta[0]
    point = new_point(target.model, _GRID.size, is_evaluated=False)
    point.shared[:], point.theta[:] = near.shared, mode
    _score_priors(target.model, point)
    means, sds = [], []
    for blocks in point.groups:
        centres, widths = blocks.theta[0].copy(), blocks.prior_curvature[0] ** -0.5
        values = centres + widths * np.sinh(_GRID)[:, None, None]
        log_weights = np.empty(values.shape)
        for p in range(centres.shape[1]):
            blocks.theta[..., p] = values[..., p]
            _score_priors(target.model, point)
            log_weights[..., p] = blocks.log_prior + np.log(np.cosh(_GRID))[:, None]
            blocks.theta[:] = centres
        weights = softmax(np.nan_to_num(log_weights, nan=-np.inf), axis=0)
        mean = np.sum(weights * values, axis=0)
        variance = np.sum(weights * (values - mean) ** 2, axis=0)
        means.append(mean.ravel())
        sds.append(np.sqrt(np.where(variance > 0, variance, widths**2)).ravel())
    return Moments(np.concatenate(means), np.concatenate(sds))
