"""Evaluate a costly, mostly smooth function of one column through piecewise polynomials.

The axis arcsinh(z) is cut into equal *panels*, each with a polynomial through Chebyshev nodes. The
panels lie on a fixed grid and each is checked on its own, so a row's result never depends on the
other rows. The rows of a panel that fails its check are tried on a finer grid, and then exactly.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from skbayesmix._numerics.jit import hot, kernel
from skbayesmix._typing import Array, Array3D, IntVector, Matrix, Vector

_PANELS_PER_UNIT = (16, 256)  # of arcsinh(z), on the coarse grid and on the fine one
# A peak whose half-width is below this share of a panel could lie unseen between two nodes.
_NARROW_PEAK = 0.3
_N_NODES = 8  # in a panel, so the polynomials have degree 7
_NODES = chebyshev.chebpts2(_N_NODES)  # on [-1, 1]
# These map the values at the nodes to Chebyshev coefficients, and to the coefficients of the
# powers, the highest first.
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


@kernel
@hot
def _evaluate_polynomials(
    coefficients: Array3D, panel_of_row: IntVector, positions: Vector, result: Matrix
) -> None:
    """Evaluate each row's polynomials by Horner's rule, into ``result`` (n_rows, n_outputs).

    ``coefficients`` (n_panels, n_outputs, n_nodes) has the highest power first. ``positions``
    (n_rows,) has each row's place within its panel, from -1 to 1.
    """
    for i in range(panel_of_row.size):
        for m in range(coefficients.shape[1]):
            value = 0.0
            for p in range(_N_NODES):
                value = value * positions[i] + coefficients[panel_of_row[i], m, p]
            result[i, m] = value


def _panels_near_narrow_peaks(peaks: tuple[Array, Array], level: int) -> Array:
    """Return the grid positions of the panels at and beside each peak that the nodes could miss.

    ``peaks`` holds the peaks' centres and half-widths in z, and ``level`` selects the grid.
    """
    centres, half_widths = peaks
    # Around z, a panel is hypot(1, z) / panels_per_unit wide.
    is_narrow = half_widths * _PANELS_PER_UNIT[level] < _NARROW_PEAK * np.hypot(1, centres)
    panels = np.floor(np.arcsinh(centres[is_narrow]) * _PANELS_PER_UNIT[level])
    return np.unique([panels - 1, panels, panels + 1])


def interpolated(
    function: Callable[[Array], Array],
    z: Array,
    peaks: tuple[Array, Array],
    tolerance: float,
    level: int = 0,
) -> Array:
    """Return ``function(z)``, shape (n_rows, n_outputs), by interpolation where that is accurate.

    Parameters
    ----------
    function : callable
        Maps values (n_values,) to results (n_values, n_outputs).
    z : ndarray of shape (n_rows,)
        The values. Any NaN is passed to ``function`` itself.
    peaks : tuple of two ndarray of shape (n_peaks,)
        The centres and half-widths of the function's peaks.
    tolerance : float
        The limit on a panel's last two Chebyshev coefficients; relative for results above one.
    level : int
        The grid to try. Past the finest grid, ``function`` is evaluated at every distinct value.
    """
    is_missing = np.isnan(z)
    if level == len(_PANELS_PER_UNIT) or is_missing.all():
        values, inverse = np.unique(z, return_inverse=True)
        return function(values)[inverse]

    # Find the panels that hold any row. A missing row borrows an observed value for now.
    scaled = np.arcsinh(np.where(is_missing, z[is_missing.argmin()], z)) * _PANELS_PER_UNIT[level]
    left_edges = np.floor(scaled)
    offsets = (left_edges - left_edges.min()).astype(np.int64)
    is_occupied = np.bincount(offsets) > 0
    panels = np.flatnonzero(is_occupied) + left_edges.min()
    panel_of_row = (np.cumsum(is_occupied, dtype=np.int64) - 1)[offsets]

    nodes = np.sinh((panels[:, None] + (_NODES + 1) / 2) / _PANELS_PER_UNIT[level])
    values = function(nodes.ravel()).reshape(*nodes.shape, -1)  # (n_panels, n_nodes, n_outputs)
    remainder = np.abs(np.einsum("pn,cnm->cmp", _TO_CHEBYSHEV[-2:], values)).sum(axis=2)
    is_smooth = (remainder <= tolerance * np.maximum(np.abs(values).min(axis=1), 1)).all(axis=1)
    is_smooth &= ~np.isin(panels, _panels_near_narrow_peaks(peaks, level))

    coefficients = np.ascontiguousarray(np.einsum("pn,cnm->cmp", _TO_POWERS, values))
    result = np.empty((z.size, coefficients.shape[1]))
    _evaluate_polynomials(coefficients, panel_of_row, 2 * (scaled - left_edges) - 1, result)
    pending = np.flatnonzero(is_missing | ~is_smooth[panel_of_row])
    if pending.size:
        result[pending] = interpolated(function, z[pending], peaks, tolerance, level + 1)
    return result
