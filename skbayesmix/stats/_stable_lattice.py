"""Tables of the stable law, interpolated between those on a lattice of alpha and beta.

A sampler needs a table for every alpha and beta that it proposes, and quadrature is dear. The laws
of the lattice share their pieces, so a table between them is a weighted sum of their coefficients.
Only right sides are kept, since a left side is the right side of the law with ``-beta``.

Where the estimated error is too large, which is for small alpha and near a light tail,
``fill_table`` does the work. Either way a table depends on alpha and beta alone.
"""

import functools
import math
from typing import Annotated

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import expit

from skbayesmix._numerics.jit import Struct, allocating, compiled, hot, kernel
from skbayesmix._numerics.linear import add_scaled
from skbayesmix._typing import Array, Array3D, Layout, Matrix, Vector
from skbayesmix.stats._stable_grid import MIN_ALPHA
from skbayesmix.stats._stable_integral import log_density, make_half
from skbayesmix.stats._stable_table import (
    BLUNT_PEAK,
    FLOOR,
    NODES,
    SAMPLER_ACCURACY,
    TERMS,
    TO_CHEBYSHEV,
    TO_POWERS,
    fill_table,
    start_table,
    store_piece,
)

# The pieces are short where the Gaussian core of a law near alpha = 2 gives way to its tail.
_ENDS = (0, 1.8, 3, 3.8, 4.5, 5.2, 5.9, 6.6, 7.3, 8, 8.7, 9.5, 11, 16, 60, 4e3, 2e7)
_STARTS = np.log(np.array(_ENDS) + BLUNT_PEAK[1])
# The lattice is even in the root of one plus the logit of alpha, and in the logit of beta.
_FIRST_ROOT, _ROOT_STEP, _N_ALPHAS = 0.89, 0.065, 41
_LOGIT_STEP, _N_BETAS = 0.45, 31
_STENCIL = 8  # nodes along each axis
_REMAINDER = 1.07e-3  # Lagrange's, at the middle of a stencil, for a difference of one
_MOST_ERROR = 3e-5  # of the log density, from interpolating in alpha and beta


class Lattice(Struct):
    """The right sides of log densities, with the power of their tails taken off."""

    coefficients: Array3D  # (n_alphas, n_betas, n_pieces * TERMS)
    # Whether a stencil is accurate on both sides, by its first node.
    is_accurate: Annotated[Array, Layout(2, "uint8")]


NO_LATTICE = Lattice(coefficients=np.empty((0, 0, 0)), is_accurate=np.empty((0, 0), np.uint8))


@kernel
@allocating
def _write_log_densities(alpha: float, betas: Vector, z: Vector, result: Matrix) -> None:
    for b in range(betas.size):
        right = make_half(alpha, betas[b], SAMPLER_ACCURACY)
        left = make_half(alpha, -betas[b], SAMPLER_ACCURACY)
        for i in range(z.size):
            result[b, i] = max(log_density(right, left, z[i]), FLOOR)


def _accurate_stencils(values: Array) -> Array:
    """Judge them from the values at the pieces' nodes, (n_alphas, n_betas, n_pieces, TERMS)."""
    along = [np.abs(np.diff(values, _STENCIL, axis)).max(axis=(2, 3)) for axis in (0, 1)]
    half = _STENCIL // 2
    between = _REMAINDER * (along[0][:, half:-half] + along[1][half:-half])
    last_terms = np.abs(values[half:-half, half:-half] @ TO_CHEBYSHEV[-2:].T) @ [0.2, 1.0]
    errors = np.maximum(between / _MOST_ERROR, last_terms.max(axis=2) / SAMPLER_ACCURACY.tolerance)
    # Those are errors at nodes. A stencil serves the square between its four middle ones.
    errors = np.pad(np.maximum(errors, errors[:, ::-1]), 1, constant_values=np.inf)
    return np.asarray(maximum_filter(errors, 2)[1:, 1:] <= 1.0)


@functools.cache
def make_lattice() -> Lattice:
    """Return the lattice, which nothing may write to."""
    roots = _FIRST_ROOT + _ROOT_STEP * np.arange(_N_ALPHAS)
    alphas = MIN_ALPHA + (2.0 - MIN_ALPHA) * expit(roots**2 - 1.0)
    betas = np.tanh(0.5 * _LOGIT_STEP * (np.arange(_N_BETAS) - _N_BETAS // 2))
    lengths = np.diff(_STARTS)[:, None]
    w = _STARTS[:-1, None] + lengths * NODES
    values = np.empty((_N_ALPHAS, _N_BETAS, *w.shape))
    z = np.exp(w).ravel() - BLUNT_PEAK[1]
    for alpha, row in zip(alphas, values, strict=True):
        _write_log_densities(alpha, betas, z, row.reshape(_N_BETAS, -1))
        row += (1.0 + alpha) * w
    coefficients = (values - values[..., :1]) @ TO_POWERS.T / lengths ** np.arange(TERMS)
    coefficients[..., 0] = values[..., 0]
    return Lattice(
        coefficients=coefficients.reshape(_N_ALPHAS, _N_BETAS, -1),
        is_accurate=_accurate_stencils(values).astype(np.uint8),
    )


@compiled
def _write_weights(place: float, weights: Array) -> None:
    """Write Lagrange's weights of a stencil's nodes, for a place measured from the first."""
    for node in range(_STENCIL):
        weights[node] = 1.0
        for other in range(_STENCIL):
            if other != node:
                weights[node] *= (place - other) / (node - other)


@allocating
@hot
def _interpolate(lattice: Lattice, alpha: float, place: tuple[float, float], table: Array) -> None:
    a, b, weights = int(place[0]), int(place[1]), np.empty((2, _STENCIL))
    _write_weights(place[0] - a + (_STENCIL // 2 - 1), weights[0])
    _write_weights(place[1] - b + (_STENCIL // 2 - 1), weights[1])
    start_table(BLUNT_PEAK, table)
    for side in range(2):
        total = np.zeros(_STARTS.size * TERMS)
        for i in range(_STENCIL):
            for j in range(_STENCIL):
                own = lattice.coefficients[a + i, _N_BETAS - 1 - b - j if side else b + j]
                add_scaled(total[: own.size], weights[0, i] * weights[1, j], own)
        last = total.size - TERMS  # the tail goes on from the end of the piece before it
        for power in range(TERMS):
            total[last] += total[last - TERMS + power] * (_STARTS[-1] - _STARTS[-2]) ** power
        for piece in range(_STARTS.size):
            polynomial = total[piece * TERMS : (piece + 1) * TERMS]
            polynomial[0] -= (1.0 + alpha) * _STARTS[piece]
            polynomial[1] -= 1.0 + alpha
            store_piece(side, piece, _STARTS[piece], polynomial, table)


@compiled
def write_table(lattice: Lattice, alpha: float, beta: float, table: Array) -> None:
    """Do what ``fill_table`` does, and as accurately."""
    if MIN_ALPHA < alpha < 2.0 and abs(beta) < 1.0:
        root = math.sqrt(max(1.0 + math.log((alpha - MIN_ALPHA) / (2.0 - alpha)), 0.0))
        logit = math.log((1.0 + beta) / (1.0 - beta))
        a = (root - _FIRST_ROOT) / _ROOT_STEP - (_STENCIL // 2 - 1)
        b = logit / _LOGIT_STEP + _N_BETAS // 2 - (_STENCIL // 2 - 1)
        rows, columns = lattice.is_accurate.shape
        if 0.0 <= a < rows and 0.0 <= b < columns and lattice.is_accurate[int(a), int(b)]:
            _interpolate(lattice, alpha, (a, b), table)
            return
    fill_table(alpha, beta, table)
