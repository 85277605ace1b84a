"""BFGS for well-scaled problems. That for small ones is written here.

SciPy's versions make threaded BLAS calls on tiny matrices, which take milliseconds each when the
cores are busy, as they are in any parallel search. Its line search also costs more than our losses.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from skbayesmix._typing import Array

_MOST_ITERATIONS = 200
_MOST_TRIALS, _SHORTENING = 12, 0.3
_ROUGH_EVALUATIONS, _ROUGH_SLACK = 30, 10
_ARMIJO_SHARE = 1e-4  # of the fall that the slope promises, which a step must keep


def minimise(
    loss: Callable[[Array, float], tuple[float, Array]], size: int, tolerance: float
) -> Array:
    """Descend from zero until no slope exceeds ``tolerance``, or no step helps.

    ``loss`` returns a value, which may be infinite or NaN, and its gradient. That is not read if
    the value exceeds its second argument.
    """
    x, inverse = np.zeros(size), np.eye(size)
    value, slope = loss(x, np.inf)
    for _ in range(_MOST_ITERATIONS):
        if not tolerance < np.abs(slope).max() < 1e100:
            break
        step = -np.einsum("pq,q->p", inverse, slope)
        for _ in range(_MOST_TRIALS):
            highest = value + _ARMIJO_SHARE * (slope @ step)
            new_value, new_slope = loss(x + step, highest)
            if new_value < highest and np.abs(new_slope).max() < 1e100:
                break
            step *= _SHORTENING
        else:
            break
        change = new_slope - slope
        x, value, slope = x + step, new_value, new_slope
        curvature = step @ change
        if curvature > 1e-10 * abs(step @ slope) + 1e-100:
            carried, unit = np.einsum("pq,q->p", inverse, change), step / curvature
            half = np.outer(unit, 0.5 * (curvature + change @ carried) * unit - carried)
            inverse += half + half.T
        else:  # the loss is not convex along this step, so the next should be bolder
            inverse += 2 * np.outer(step, step) / (abs(step @ slope) + 1e-100)
    return x


def minimise_roughly(
    loss: Callable[[Array, float], tuple[float, Array]], size: int, tolerance: float
) -> Array:
    """Do the same for many variables and a costly loss, by a few steps of L-BFGS."""
    options = {"gtol": _ROUGH_SLACK * tolerance, "ftol": 0.0, "maxfun": _ROUGH_EVALUATIONS}
    result = optimize.minimize(loss, np.zeros(size), np.inf, "L-BFGS-B", True, options=options)
    return np.asarray(result.x)
