"""Climbing to a mode: a few EM steps, then BFGS in coordinates scaled to the posterior."""

import math

import numpy as np

from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.point import Snapshot
from skbayesmix._model.model import Model, State
from skbayesmix._numerics.bfgs import minimise, minimise_roughly
from skbayesmix._numerics.special import LOG_SQRT_2PI
from skbayesmix._typing import Array

# Beyond this many parameters a dense covariance costs more than it gives: the sweep runs alone.
MAX_DENSE_DIMENSION = 200
ROUGH_TOLERANCE = 1e-2  # on slopes per conditional sd; enough for where a chain starts
_EM_STEPS = 10
# Without BFGS, EM goes on until a step gains less than this many tolerances per root of dimension.
_MOST_EM_STEPS, _EM_SLACK = 200, 10


def conditional_scales(model: Model, objective: Objective, state: State) -> Array:
    """Return each parameter's posterior sd were the allocations and all others known."""
    n_rows = objective.target.total_exponent
    information = [
        objective.information(state).ravel(),
        model.shared_information(n_rows),
        model.weights.information(state.logits, n_rows)[:-1].ravel(),
    ]
    return 1 / np.sqrt(np.nan_to_num(np.concatenate(information), nan=1.0))


def rough_log_mass(model: Model, objective: Objective, point: Snapshot) -> float:
    """Return Laplace's estimate of a mode's mass in all labellings, were allocations known."""
    state, n_rows = point.state, objective.target.total_exponent
    of_weights = model.weights.information(state.logits, n_rows)
    of_weights = np.delete(of_weights, state.logits[:, 0].argmax(), axis=0)
    information = np.log(of_weights).sum() + np.log(model.shared_information(n_rows)).sum()
    volume = objective.log_block_widths(state) - information / 2
    volume += model.dimension(state.n_components) * LOG_SQRT_2PI
    log_mass = point.log_posterior + volume + math.lgamma(state.n_components + 1)
    return log_mass if np.isfinite(log_mass) else -np.inf


def optimize(model: Model, objective: Objective, state: State, tolerance: float) -> Snapshot:
    """Return the nearby mode. Where components overlap, EM alone would take thousands of steps."""
    dimension = state.vector().size
    # On many rows, BFGS finds that the top is reached sooner than another step of EM would.
    least_gain = tolerance * (dimension if objective.is_large else 1)
    start = objective.run_em(state, _EM_STEPS, least_gain)
    if dimension > MAX_DENSE_DIMENSION:
        least_gain = _EM_SLACK * tolerance * dimension**0.5
        start = objective.run_em(start.state, _MOST_EM_STEPS, least_gain)
        if not objective.walks.any():  # EM leaves those where they are
            return start
    origin, scales = start.state.vector(), conditional_scales(model, objective, start.state)
    descend = minimise if dimension <= MAX_DENSE_DIMENSION else minimise_roughly

    def loss(offset: Array, highest: float) -> tuple[float, Array]:
        value, slope = objective.value_and_gradient(origin + scales * offset, scales, -highest)
        return -value, -slope

    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may leave the support
        offset = descend(loss, dimension, tolerance)
    found = objective.evaluate_vector(origin + scales * offset)
    return found if found.log_posterior > start.log_posterior else start
