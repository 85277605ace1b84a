"""Quasi-Newton minimisers for losses whose variables are already well scaled.

BFGS for small problems is written out here. SciPy's versions make threaded BLAS calls on tiny
matrices, which take milliseconds each when the cores are busy, as they are in any parallel search.
SciPy's line search also costs more than our losses do.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from skbayesmix._typing import Array

# The limit on the number of BFGS steps.
_MAX_ITERATIONS = 200
# The limit on the number of step lengths that one backtracking line search tries.
_MAX_TRIALS = 12
# The line search multiplies a rejected step by this factor.
_BACKTRACKING_FACTOR = 0.3
# Armijo's condition: a step must achieve this fraction of the decrease that the gradient predicts.
_ARMIJO_FRACTION = 1e-4
# A gradient with an entry this large counts as an overflow.
_MAX_GRADIENT = 1e100
# The limit on the evaluations of the loss in ``minimise_roughly``.
_ROUGH_EVALUATIONS = 30
# ``minimise_roughly`` accepts a gradient this many times its ``tolerance``.
_ROUGH_TOLERANCE_FACTOR = 10


def minimise(
    loss: Callable[[Array, float], tuple[float, Array]], size: int, tolerance: float
) -> Array:
    """Minimise a loss by BFGS with a backtracking line search, starting from the zero vector.

    Parameters
    ----------
    loss : callable
        ``loss(x, threshold)`` returns the loss at ``x``, which may be infinite or NaN, and its
        gradient, of shape (size,). A point whose loss exceeds ``threshold`` is rejected without a
        look at its gradient, so ``loss`` may then skip computing the gradient.
    size : int
        The number of variables.
    tolerance : float
        The search stops once no entry of the gradient exceeds this in absolute value. It also
        stops if the line search fails, or after ``_MAX_ITERATIONS`` steps.

    Returns
    -------
    ndarray of shape (size,)
        The last accepted point.
    """
    x = np.zeros(size)
    inverse_hessian = np.eye(size)
    value, gradient = loss(x, np.inf)
    for _ in range(_MAX_ITERATIONS):
        if not tolerance < np.abs(gradient).max() < _MAX_GRADIENT:
            break
        step = -np.einsum("pq,q->p", inverse_hessian, gradient)  # einsum does not call BLAS
        for _ in range(_MAX_TRIALS):
            threshold = value + _ARMIJO_FRACTION * (gradient @ step)
            new_value, new_gradient = loss(x + step, threshold)
            if new_value < threshold and np.abs(new_gradient).max() < _MAX_GRADIENT:
                break
            step *= _BACKTRACKING_FACTOR
        else:
            break
        gradient_change = new_gradient - gradient
        x = x + step
        value = new_value
        gradient = new_gradient
        curvature = step @ gradient_change
        if curvature > 1e-10 * abs(step @ gradient) + 1e-100:
            # The BFGS update, written as a matrix plus its transpose so that it stays symmetric.
            predicted_step = np.einsum("pq,q->p", inverse_hessian, gradient_change)
            scaled_step = step / curvature
            factor = 0.5 * (curvature + gradient_change @ predicted_step)
            half_update = np.outer(scaled_step, factor * scaled_step - predicted_step)
            inverse_hessian += half_update + half_update.T
        else:
            # The loss is not convex along this step, so make the next step longer in its direction.
            inverse_hessian += 2 * np.outer(step, step) / (abs(step @ gradient) + 1e-100)
    return x


def minimise_roughly(
    loss: Callable[[Array, float], tuple[float, Array]], size: int, tolerance: float
) -> Array:
    """Return a point (size,) near a minimum of a costly loss, by a few L-BFGS steps from zero.

    ``loss(x, threshold)`` returns the loss and its gradient; the threshold is always infinite here.
    The search stops after about ``_ROUGH_EVALUATIONS`` evaluations, or once no entry of the
    gradient exceeds ``_ROUGH_TOLERANCE_FACTOR * tolerance``.
    """
    options = {
        "gtol": _ROUGH_TOLERANCE_FACTOR * tolerance,
        "ftol": 0.0,
        "maxfun": _ROUGH_EVALUATIONS,
    }
    result = optimize.minimize(
        loss, np.zeros(size), args=(np.inf,), method="L-BFGS-B", jac=True, options=options
    )
    return np.asarray(result.x)
