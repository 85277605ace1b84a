"""The difference between Nolan's S0 and S1 parameterizations of stable distributions."""

import numpy as np
from numpy.typing import ArrayLike

from skbayesmix._typing import Array


def skew_tangent(alpha: Array) -> Array:
    """Return tan(pi alpha / 2) to full relative precision, for alpha other than 1."""
    near_two = np.tan(0.5 * np.pi * (alpha - 2.0))
    return np.where(alpha > 1.5, near_two, -1.0 / np.tan(0.5 * np.pi * (alpha - 1.0)))


def s1_shift(alpha: ArrayLike, beta: ArrayLike, scale: ArrayLike) -> Array:
    """Return a stable distribution's S0 location minus its S1 location; the arguments broadcast."""
    alpha = np.asarray(alpha, dtype=np.float64)
    beta = np.asarray(beta, dtype=np.float64)
    scale = np.asarray(scale, dtype=np.float64)
    is_one = alpha == 1.0
    tangent = skew_tangent(np.where(is_one, 2.0, alpha))  # the 2 only avoids a division by zero
    return beta * scale * np.where(is_one, 2.0 / np.pi * np.log(scale), tangent)
