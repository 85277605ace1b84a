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

# The quadrature's nodes lie at the sinh of these numbers, in units of the sd that the prior's
# curvature at its mode implies. So they are dense near the mode, and reach far into the tails.
_GRID = np.linspace(-4, 4, 41)


class Moments(NamedTuple):
    """The prior moments of each entry of one component's ``theta``."""

    means: Array  # (n_parameters,)
    sds: Array  # (n_parameters,)


@kernel
def _score_priors(model: CompiledModel, point: Point) -> None:
    """Write the log prior and its curvature to every block of a point."""
    for g in range(len(model.groups)):
        family = model.groups[g]
        family.score_prior(family.data, point.groups[g])


def _prior_mode(target: Target, state: State) -> Array:
    """Return the mode (n_parameters,) of one component's prior, given a state's shared parameters.

    The mode is found by an M-step for two components, of which the first is allocated no rows.
    """
    two_components = State(state.logits[[0, 0]], state.theta[[0, 0]], state.shared)
    allocation = np.outer([0.0, 1.0], target.exponents)
    return Objective(target, 2).maximise(two_components, allocation).theta[0]


def prior_moments(model: Model, target: Target, state: State) -> Moments:
    """Return the moments of one component's prior, given the shared parameters of a state.

    The moments of each parameter are conditional on the others being at the prior's mode.
    """
    # Each component of this point stands for one node of the quadrature.
    point = new_point(target.model, _GRID.size, is_evaluated=False)
    point.shared[:] = state.shared
    point.theta[:] = _prior_mode(target, state)
    _score_priors(target.model, point)
    log_jacobian = np.log(np.cosh(_GRID))[:, None]
    means = []
    sds = []
    for blocks in point.groups:
        centres = blocks.theta[0].copy()  # (n_blocks, block_size)
        widths = blocks.prior_curvature[0] ** -0.5
        nodes = centres + widths * np.sinh(_GRID)[:, None, None]
        log_weights = np.empty(nodes.shape)
        for p in range(centres.shape[1]):
            blocks.theta[..., p] = nodes[..., p]
            _score_priors(target.model, point)
            log_weights[..., p] = blocks.log_prior + log_jacobian
            blocks.theta[:] = centres
        weights = softmax(np.nan_to_num(log_weights, nan=-np.inf), axis=0)
        mean = np.sum(weights * nodes, axis=0)
        variance = np.sum(weights * (nodes - mean) ** 2, axis=0)
        means.append(mean.ravel())
        sds.append(np.sqrt(np.where(variance > 0, variance, widths**2)).ravel())
    return Moments(np.concatenate(means), np.concatenate(sds))
