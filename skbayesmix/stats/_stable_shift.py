"""The difference between Nolan's S0 and S1 parameterizations of stable laws."""

import numpy as np
from numpy.typing import ArrayLike

from skbayesmix._typing import Array


def skew_tangent(alpha: Array) -> Array:
    """Return tan(pi alpha / 2) to full relative precision, for alpha other than 1."""
    near_two = np.tan(0.5 * np.pi * (alpha - 2.0))
    return np.where(alpha > 1.5, near_two, -1.0 / np.tan(0.5 * np.pi * (alpha - 1.0)))


def s1_shift(alpha: ArrayLike, beta: ArrayLike, scale: ArrayLike) -> Array:
    """Return the S0 location minus the S1 location of the same law; the arguments broadcast."""
    alpha, beta, scale = (np.asarray(value, dtype=np.float64) for value in (alpha, beta, scale))
    at_one = alpha == 1.0
    tangent = skew_tangent(np.where(at_one, 2.0, alpha))
    return beta * scale * np.where(at_one, 2.0 / np.pi * np.log(scale), tangent)
