"""The Gibbs sweep for rows whose densities have fractional exponents.

Write a row's density as S = sum of a_k, its memberships as r_k = a_k / S, and its exponent as e.
S^e has no allocation unless e is whole, and allocating by a_k^e would target another posterior. So
draw m components z from r, and let each hold a *piece* c of the row. The joint distribution of the
parameters and z has the factor S^e prod r_z, and keeps the posterior whatever m is. A sweep given
the pieces is reversible for prod a_z^c instead, so it serves as a proposal, and is accepted by the
new value over the old of

    prod over rows of S^(e - m c) prod r_z^(1 - c).

That is the second stage of Christen and Fox's (2005) scheme. With m near e and c = e / m, the first
factor is one, and so is the second for a row whose component is certain. Only the information that
the unknown allocations take away then costs acceptance, and not that in every parameter.

Rows with a tiny e would each add as much noise as a whole row. Such a row gets one piece of the
smallest size or none, with a probability that does not depend on the state.
"""

import numpy as np

from skbayesmix._inference.kernels.allocation import allocate
from skbayesmix._inference.point import Point
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import compiled, reduction
from skbayesmix._numerics.variates import uniform
from skbayesmix._typing import Array

# The smallest piece. A row with a smaller exponent gets a piece of this size only now and then.
_SMALLEST_PIECE = 0.125


@compiled
def allocate_pieces(
    exponents: Array, work: Workspace, point: Point, rng: np.random.Generator
) -> None:
    """Cut each row's exponent into equal pieces, and draw a component for each piece.

    ``exponents`` is (n_rows,), and the point must be evaluated. The number and the size of each
    row's pieces go to ``work.n_pieces`` and ``work.piece_sizes``. The summed size of a row's pieces
    in each component goes to ``work.allocation``.
    """
    n_pieces = work.n_pieces
    piece_sizes = work.piece_sizes
    allocation = work.allocation
    for i in range(exponents.size):
        if exponents[i] < _SMALLEST_PIECE:
            n_pieces[i] = 1.0 if uniform(rng) * _SMALLEST_PIECE < exponents[i] else 0.0
            piece_sizes[i] = _SMALLEST_PIECE
        else:
            n_pieces[i] = max(np.rint(exponents[i]), 1.0)
            piece_sizes[i] = exponents[i] / n_pieces[i]
    allocate(point.memberships[: point.n_components], n_pieces, work.cumulative, allocation, rng)
    for k in range(point.n_components):
        for i in range(exponents.size):
            allocation[k, i] *= piece_sizes[i]


@reduction
def log_correction(exponents: Array, work: Workspace, point: Point, trial: Point) -> float:
    """Return the log acceptance ratio of a sweep from ``point`` to ``trial`` given pieces of rows.

    This is the change in the sum over rows of (e - m c) log S + (1 - c) sum over pieces of log r.
    Here e is the row's exponent, m and c the number and size of its pieces in ``work``, S its
    density, and r its membership of the piece's component. Both points must be evaluated, and
    labelled alike.
    """
    n_pieces = work.n_pieces
    piece_sizes = work.piece_sizes
    old_log_density = point.log_density
    new_log_density = trial.log_density
    log_ratio = 0.0
    for i in range(exponents.size):
        unallocated = exponents[i] - n_pieces[i] * piece_sizes[i]
        log_ratio += unallocated * (new_log_density[i] - old_log_density[i])
    for k in range(point.n_components):
        allocated = work.allocation[k]
        old = point.memberships[k]
        new = trial.memberships[k]
        for i in range(exponents.size):
            log_ratio += allocated[i] * (1.0 / piece_sizes[i] - 1.0) * log(new[i] / old[i])
    return log_ratio
