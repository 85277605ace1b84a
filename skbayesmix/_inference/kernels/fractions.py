"""The Gibbs sweep for rows whose densities have fractional exponents.

Write a row's density as S = sum of a_k, its memberships as r_k = a_k / S, and its exponent as e.
S^e has no allocation unless e is whole, and allocating by a_k^e would target another posterior. So
draw m components z from r, and let each hold a *piece* c of the row. The joint law of the
parameters and z has the factor S^e prod r_z, and keeps the posterior whatever m is. A sweep given
the pieces is reversible for prod a_z^c instead, so it serves as a proposal, and is accepted by the
new value over the old of

    prod over rows of S^(e - m c) prod r_z^(1 - c).

That is the second stage of Christen and Fox's (2005) scheme. With m near e and c = e / m, the first
factor is one, and so is the second for a row whose component is certain. Only the information that
the unknown allocations take away then costs acceptance, and not that in every parameter.

Rows with a tiny e would each add as much noise as a whole one. Such a row is dealt as one least
piece or not at all, by a chance that does not depend on the state.
"""

import numpy as np

from skbayesmix._inference.kernels.allocation import allocate
from skbayesmix._inference.point import Point
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import compiled, reduction
from skbayesmix._numerics.variates import uniform
from skbayesmix._typing import Array

_LEAST_PIECE = 0.125


@compiled
def allocate_pieces(
    exponents: Array, work: Workspace, point: Point, rng: np.random.Generator
) -> None:
    """Write the allocation of the pieces, and each row's m and c."""
    dealt, pieces, allocation = work.dealt, work.pieces, work.allocation
    for i in range(exponents.size):
        if exponents[i] < _LEAST_PIECE:
            dealt[i], pieces[i] = uniform(rng) * _LEAST_PIECE < exponents[i], _LEAST_PIECE
        else:
            dealt[i] = max(np.rint(exponents[i]), 1.0)
            pieces[i] = exponents[i] / dealt[i]
    allocate(point.memberships[: point.n_components], dealt, work.cumulative, allocation, rng)
    for k in range(point.n_components):
        for i in range(exponents.size):
            allocation[k, i] *= pieces[i]


@reduction
def log_correction(exponents: Array, work: Workspace, point: Point, trial: Point) -> float:
    """Return the log of that ratio, for two evaluated points that are labelled alike."""
    result, dealt, pieces = 0.0, work.dealt, work.pieces
    old, new = point.log_density, trial.log_density
    for i in range(exponents.size):
        result += (exponents[i] - dealt[i] * pieces[i]) * (new[i] - old[i])
    for k in range(point.n_components):
        own, old, new = work.allocation[k], point.memberships[k], trial.memberships[k]
        for i in range(exponents.size):
            result += own[i] * (1.0 / pieces[i] - 1.0) * log(new[i] / old[i])
    return result
