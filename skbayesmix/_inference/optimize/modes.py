"""Optimising to a nearby mode: a few EM steps, then BFGS in coordinates scaled to the posterior."""

import math

import numpy as np

from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.plan import MAX_DENSE_DIMENSION
from skbayesmix._inference.point import Snapshot
from skbayesmix._model.model import Model, State
from skbayesmix._numerics.bfgs import minimise, minimise_roughly
from skbayesmix._numerics.special import LOG_SQRT_2PI
from skbayesmix._typing import Array

# A tolerance on the gradient per conditional sd, which is enough for the start of a chain.
ROUGH_TOLERANCE = 1e-2
# The same for the likelihood's maximum, on which the information criteria rest.
MAXIMUM_TOLERANCE = 1e-4
# The most EM steps before BFGS takes over.
_EM_STEPS = 10
# The most further EM steps in a model that has too many parameters for BFGS.
_MAX_EM_STEPS = 200
# Those steps end when one gains less than so many tolerances, times the root of the dimension.
_EM_TOLERANCE_FACTOR = 10


def conditional_scales(model: Model, objective: Objective, state: State) -> Array:
    """Return each parameter's posterior sd (dimension,), were the allocations and the others known.

    The order is that of ``state.vector()``.
    """
    n_rows = objective.target.total_exponent
    information = [
        objective.information(state).ravel(),
        model.shared_information(n_rows),
        model.weights.information(state.logits, n_rows)[:-1].ravel(),
    ]
    return 1 / np.sqrt(np.nan_to_num(np.concatenate(information), nan=1.0))


def rough_log_mass(model: Model, objective: Objective, point: Snapshot) -> float:
    """Return a quick estimate of the log posterior mass around an optimum, in all its labellings.

    This is Laplace's estimate with the widths that the posterior would have were the allocations
    known, so it needs no Hessian. An estimate that is not finite is returned as minus infinity.
    """
    state = point.state
    n_rows = objective.target.total_exponent
    # One component's logits are not free, and the heaviest component is taken to be that one.
    logit_information = model.weights.information(state.logits, n_rows)
    logit_information = np.delete(logit_information, state.logits[:, 0].argmax(), axis=0)
    shared_information = model.shared_information(n_rows)
    log_information = np.log(logit_information).sum() + np.log(shared_information).sum()
    log_volume = objective.log_block_widths(state) - log_information / 2
    log_volume += model.dimension(state.n_components) * LOG_SQRT_2PI
    log_n_labellings = math.lgamma(state.n_components + 1)
    log_mass = point.log_posterior + log_volume + log_n_labellings
    return log_mass if np.isfinite(log_mass) else -np.inf


def optimize(model: Model, objective: Objective, state: State, tolerance: float) -> Snapshot:
    """Return the mode near a state, to within a ``tolerance`` on the gradient per conditional sd.

    A few EM steps come first, and BFGS finishes, because EM alone would take thousands of steps
    where components overlap. A model of very many parameters gets more EM steps instead. A few
    steps of L-BFGS then follow only if the model has shared parameters that EM cannot move.
    """
    dimension = state.vector().size
    # On many rows, BFGS finds that the mode is reached sooner than another step of EM would.
    min_gain = tolerance * dimension if objective.is_large else tolerance
    start = objective.run_em(state, _EM_STEPS, min_gain)
    minimiser = minimise
    if dimension > MAX_DENSE_DIMENSION:
        min_gain = _EM_TOLERANCE_FACTOR * tolerance * dimension**0.5
        start = objective.run_em(start.state, _MAX_EM_STEPS, min_gain)
        if not objective.lacks_gradient.any():
            return start
        minimiser = minimise_roughly
    origin = start.state.vector()
    scales = conditional_scales(model, objective, start.state)

    def loss(offset: Array, max_loss: float) -> tuple[float, Array]:
        """Return minus the log posterior and its gradient, at an offset in conditional sds.

        The gradient may be incomplete if the loss exceeds ``max_loss``.
        """
        value, gradient = objective.value_and_gradient(origin + scales * offset, scales, -max_loss)
        return -value, -gradient

    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may leave the support
        offset = minimiser(loss, dimension, tolerance)
    found = objective.evaluate_vector(origin + scales * offset)
    return found if found.log_posterior > start.log_posterior else start
