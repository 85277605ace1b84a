"""Refits the normal approximation to the chains' draws.

The old mean and covariance count as a number of draws that grows with the dimension, and are
blended with those of the new draws, which count as their effective number.
"""

import numpy as np

from skbayesmix._inference.kernels.approximation import Approximation, label_fields, straightened
from skbayesmix._numerics.linear import cholesky
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

# The least effective draws that a draw counts as. With less, a chain that a bad approximation slows
# could never mend that approximation.
_LEAST_EFFICIENCY = 0.125
# The share of its effective draws that a refit passes on to the next refit.
_MEMORY = 0.5
# The old approximation counts as so many draws per dimension, and per squared dimension.
_OLD_DRAWS_PER_DIMENSION = 3.0
_OLD_DRAWS_PER_SQUARED_DIMENSION = 0.25


def _effective_draws(vectors: Array) -> float:
    """Return a rough effective size of consecutive draws (n_draws, dimension).

    It is that of an AR(1) process with the largest lag-one autocorrelation of any parameter.
    """
    mean_squared_jumps = np.mean(np.diff(vectors, axis=0) ** 2, axis=0)
    decorrelation = np.min(mean_squared_jumps / (2 * vectors.var(axis=0) + TINY))  # 1 - correlation
    efficiency = decorrelation / max(2 - decorrelation, 1)
    return len(vectors) * np.clip(efficiency, _LEAST_EFFICIENCY, 1.0)


def refit(
    approximation: Approximation, vectors: Array, n_parameters: int, earlier_draws: float
) -> tuple[Approximation, float]:
    """Move an approximation's mean and covariance towards those of some draws.

    Parameters
    ----------
    approximation : Approximation
        The old approximation, whose ridge is kept.
    vectors : ndarray of shape (n_draws, dimension)
        Consecutive draws, labelled canonically for the approximation.
    n_parameters : int
        The number of one component's parameters.
    earlier_draws : float
        The effective draws from earlier refits that the old approximation counts as.

    Returns
    -------
    approximation : Approximation
        The blend of the old approximation and the draws.
    earlier_draws : float
        The value to pass to the next refit.
    """
    n_draws, dimension = vectors.shape
    n_new = _effective_draws(vectors)
    n_old = (
        earlier_draws
        + _OLD_DRAWS_PER_DIMENSION * dimension
        + _OLD_DRAWS_PER_SQUARED_DIMENSION * dimension**2
    )
    share = n_new / (n_new + n_old)
    straight = straightened(vectors, approximation)
    mean = straight.mean(axis=0)
    shift = mean - approximation.centre
    centred = straight - mean
    covariance = (1 - share) * (approximation.covariance + share * np.outer(shift, shift))
    covariance += share * np.einsum("np,nq->pq", centred, centred) / n_draws
    refitted = approximation.replace(
        centre=approximation.centre + share * shift,
        factor=cholesky(covariance),
        **label_fields(np.diag(covariance), approximation.n_components, n_parameters),
    )
    return refitted, _MEMORY * (earlier_draws + n_new)
