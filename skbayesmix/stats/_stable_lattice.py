"""Tables of the stable log density, interpolated between those on a lattice of alpha and beta.

A sampler needs a table (see ``_stable_table``) for every alpha and beta that it proposes, and
quadrature is expensive. The distributions on the lattice all have their pieces in the same places,
so a table between them is a weighted sum of their coefficients. The weights are those of Lagrange
interpolation on a *stencil* of 8 by 8 lattice nodes. Only right sides are stored, since a left side
is the right side for ``-beta``.

Where the estimated error is too large, which is for small alpha and near a light tail,
``fill_table`` does the work by quadrature. Either way a table depends on alpha and beta alone.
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
    LOG_DENSITY_FLOOR,
    N_TERMS,
    NODES,
    SAMPLER_ACCURACY,
    TO_CHEBYSHEV,
    TO_POWERS,
    fill_table,
    start_table,
    store_piece,
)

# The z at which each piece starts; the last piece is the power-law tail. The pieces are short where
# the Gaussian core of a distribution near alpha = 2 gives way to its tail.
_Z_STARTS = (0, 1.8, 3, 3.8, 4.5, 5.2, 5.9, 6.6, 7.3, 8, 8.7, 9.5, 11, 16, 60, 4e3, 2e7)
# The pieces' starts in the tables' variable, w = log(z + width).
_W_STARTS = np.log(np.array(_Z_STARTS) + BLUNT_PEAK[1])
# The alphas are evenly spaced in sqrt(1 + logit), where the logit is of alpha within its range.
_FIRST_ALPHA_ROOT = 0.89
_ALPHA_ROOT_STEP = 0.065
_N_ALPHAS = 41
# The betas are evenly spaced in the logit of beta within [-1, 1], symmetrically about zero.
_BETA_LOGIT_STEP = 0.45
_N_BETAS = 31
# The number of a stencil's nodes along each axis.
_STENCIL = 8
# A stencil is used between its two middle nodes, so this many more nodes lie on either side.
_STENCIL_MARGIN = _STENCIL // 2 - 1
# The error of Lagrange interpolation at the middle of a stencil, per unit of eighth difference.
_LAGRANGE_REMAINDER = 1.07e-3
# The error that interpolating in alpha and beta may add to the log density.
_MAX_INTERPOLATION_ERROR = 3e-5


class Lattice(Struct):
    """The piecewise polynomials of stable log densities on a lattice of alpha and beta."""

    # (n_alphas, n_betas, n_pieces * N_TERMS): the pieces on the right side, without the tail's.
    # They fit the log density plus (1 + alpha) w, a sum that tends to a constant in the tail.
    coefficients: Array3D
    # (n_alphas - 7, n_betas - 7): whether the stencil that starts at each node is accurate enough,
    # on both sides of the density.
    is_accurate: Annotated[Array, Layout(2, "uint8")]


# With this empty lattice, every table is made by quadrature.
NO_LATTICE = Lattice(coefficients=np.empty((0, 0, 0)), is_accurate=np.empty((0, 0), np.uint8))


@kernel
@allocating
def _write_log_densities(alpha: float, betas: Vector, z: Vector, result: Matrix) -> None:
    """Write the stable log density for each beta at each z to ``result`` (n_betas, n_points)."""
    for b in range(betas.size):
        right = make_half(alpha, betas[b], SAMPLER_ACCURACY)
        left = make_half(alpha, -betas[b], SAMPLER_ACCURACY)
        for i in range(z.size):
            result[b, i] = max(log_density(right, left, z[i]), LOG_DENSITY_FLOOR)


def _accurate_stencils(values: Array) -> Array:
    """Return which stencils of the lattice are accurate enough, by each stencil's first node.

    ``values`` (n_alphas, n_betas, n_pieces, N_TERMS) has the tabulated function at each piece's
    nodes. The result has shape (n_alphas - 7, n_betas - 7). Both the error of interpolating in
    alpha and beta and the error of the pieces' polynomials must be within their limits.
    """
    alpha_differences = np.abs(np.diff(values, _STENCIL, axis=0)).max(axis=(2, 3))
    beta_differences = np.abs(np.diff(values, _STENCIL, axis=1)).max(axis=(2, 3))
    inner = slice(_STENCIL // 2, -(_STENCIL // 2))  # the nodes at the middle of a difference
    lattice_errors = _LAGRANGE_REMAINDER * (alpha_differences[:, inner] + beta_differences[inner])
    piece_errors = np.abs(values[inner, inner] @ TO_CHEBYSHEV[-2:].T) @ [0.2, 1.0]
    error_ratios = np.maximum(
        lattice_errors / _MAX_INTERPOLATION_ERROR,
        piece_errors.max(axis=2) / SAMPLER_ACCURACY.tolerance,
    )
    error_ratios = np.maximum(error_ratios, error_ratios[:, ::-1])  # a left side uses -beta
    # The errors so far belong to nodes. A stencil serves the square between its four middle nodes.
    error_ratios = np.pad(error_ratios, 1, constant_values=np.inf)
    return np.asarray(maximum_filter(error_ratios, 2)[1:, 1:] <= 1.0)


@functools.cache
def make_lattice() -> Lattice:
    """Return the lattice of stable log densities. It is computed once and must not be modified."""
    roots = _FIRST_ALPHA_ROOT + _ALPHA_ROOT_STEP * np.arange(_N_ALPHAS)
    alphas = MIN_ALPHA + (2.0 - MIN_ALPHA) * expit(roots**2 - 1.0)
    betas = np.tanh(0.5 * _BETA_LOGIT_STEP * (np.arange(_N_BETAS) - _N_BETAS // 2))
    lengths = np.diff(_W_STARTS)[:, None]
    w = _W_STARTS[:-1, None] + lengths * NODES  # (n_pieces, N_TERMS)
    z = np.exp(w).ravel() - BLUNT_PEAK[1]
    values = np.empty((_N_ALPHAS, _N_BETAS, *w.shape))
    for alpha, row in zip(alphas, values, strict=True):
        _write_log_densities(alpha, betas, z, row.reshape(_N_BETAS, -1))
        row += (1.0 + alpha) * w  # remove the tail's power law
    coefficients = (values - values[..., :1]) @ TO_POWERS.T / lengths ** np.arange(N_TERMS)
    coefficients[..., 0] = values[..., 0]
    return Lattice(
        coefficients=coefficients.reshape(_N_ALPHAS, _N_BETAS, -1),
        is_accurate=_accurate_stencils(values).astype(np.uint8),
    )


@compiled
def _write_lagrange_weights(x: float, weights: Array) -> None:
    """Write to ``weights`` (_STENCIL,) the weights that interpolate at x from nodes 0, 1, 2, ..."""
    for node in range(_STENCIL):
        weights[node] = 1.0
        for other in range(_STENCIL):
            if other != node:
                weights[node] *= (x - other) / (node - other)


@allocating
@hot
def _interpolate(lattice: Lattice, alpha: float, place: tuple[float, float], table: Array) -> None:
    """Overwrite ``table`` with a weighted sum of the tables at the nodes of one lattice stencil.

    ``place`` has a coordinate for alpha and one for beta. Their integer parts index the stencil's
    first node. Their fractional parts locate the point between the stencil's two middle nodes.
    """
    first_alpha = int(place[0])
    first_beta = int(place[1])
    weights = np.empty((2, _STENCIL))
    _write_lagrange_weights(place[0] - first_alpha + _STENCIL_MARGIN, weights[0])
    _write_lagrange_weights(place[1] - first_beta + _STENCIL_MARGIN, weights[1])
    start_table(BLUNT_PEAK, table)
    for is_left in (False, True):
        total = np.zeros(_W_STARTS.size * N_TERMS)
        for i in range(_STENCIL):
            for j in range(_STENCIL):
                beta_index = _N_BETAS - 1 - first_beta - j if is_left else first_beta + j
                coefficients = lattice.coefficients[first_alpha + i, beta_index]
                add_scaled(total[: coefficients.size], weights[0, i] * weights[1, j], coefficients)
        # The tail's constant is the value at the end of the piece before the tail.
        tail = total.size - N_TERMS
        for power in range(N_TERMS):
            total[tail] += total[tail - N_TERMS + power] * (_W_STARTS[-1] - _W_STARTS[-2]) ** power
        for piece in range(_W_STARTS.size):
            polynomial = total[piece * N_TERMS : (piece + 1) * N_TERMS]
            # Restore the power law, -(1 + alpha) w, that the lattice leaves out.
            polynomial[0] -= (1.0 + alpha) * _W_STARTS[piece]
            polynomial[1] -= 1.0 + alpha
            store_piece(is_left, piece, _W_STARTS[piece], polynomial, table)


@compiled
def write_table(lattice: Lattice, alpha: float, beta: float, table: Array) -> None:
    """Overwrite ``table`` (TABLE_SIZE,) with the standard stable log density, to within 1e-4.

    The table is interpolated from the lattice where that is accurate, and else made by quadrature.
    """
    if MIN_ALPHA < alpha < 2.0 and abs(beta) < 1.0:
        alpha_root = math.sqrt(max(1.0 + math.log((alpha - MIN_ALPHA) / (2.0 - alpha)), 0.0))
        beta_logit = math.log((1.0 + beta) / (1.0 - beta))
        row = (alpha_root - _FIRST_ALPHA_ROOT) / _ALPHA_ROOT_STEP - _STENCIL_MARGIN
        column = beta_logit / _BETA_LOGIT_STEP + _N_BETAS // 2 - _STENCIL_MARGIN
        n_rows, n_columns = lattice.is_accurate.shape
        is_on_lattice = 0.0 <= row < n_rows and 0.0 <= column < n_columns
        if is_on_lattice and lattice.is_accurate[int(row), int(column)]:
            _interpolate(lattice, alpha, (row, column), table)
            return
    fill_table(alpha, beta, table)
