"""Refits the normal approximation to the chains' draws.

The old mean and covariance count as a number of draws that grows with the dimension, and are
blended with those of the new draws, which count as their effective number.
"""

import numpy as np

from skbayesmix._inference.kernels.approximation import Approximation, label_fields, straightened
from skbayesmix._numerics.linear import cholesky
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_LEAST_EFFICIENCY = 0.125  # or a chain that a bad approximation slows could never mend it
_MEMORY = 0.5  # the share of its draws that a refit passes on to the next
_OLD_DRAWS = (3.0, 0.25)  # per dimension, and per squared dimension


def refit(
    approximation: Approximation, vectors: Array, width: int, experience: float
) -> tuple[Approximation, float]:
    """Move the approximation towards the shape of some draws, as far as their number warrants.

    ``width`` is that of ``theta``. The ``experience``, of earlier refits, is returned updated.
    """
    size, dimension = vectors.shape
    # This is one minus the lag-one autocorrelation; the efficiency is that of an AR(1) process.
    distance = np.min(
        np.mean(np.diff(vectors, axis=0) ** 2, axis=0) / (2 * vectors.var(axis=0) + TINY)
    )
    effective = size * np.clip(distance / max(2 - distance, 1), _LEAST_EFFICIENCY, 1.0)
    straight = straightened(vectors, approximation)
    shift, centred = straight.mean(axis=0) - approximation.centre, straight - straight.mean(axis=0)
    old = experience + _OLD_DRAWS[0] * dimension + _OLD_DRAWS[1] * dimension**2
    share = effective / (effective + old)
    blend = (1 - share) * (approximation.covariance + share * np.outer(shift, shift))
    blend += share * np.einsum("np,nq->pq", centred, centred) / size
    fields = label_fields(np.diag(blend), approximation.n_components, width)
    moved = approximation.replace(
        centre=approximation.centre + share * shift, factor=cholesky(blend), **fields
    )
    return moved, _MEMORY * (experience + effective)
