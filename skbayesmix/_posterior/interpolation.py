"""Evaluates a costly, mostly smooth function of one column through piecewise polynomials.

The cells lie on a fixed grid and each is judged on its own, so a row's result never depends on the
other rows. A cell that fails its check is tried on a finer grid, and then row by row.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from skbayesmix._numerics.jit import kernel
from skbayesmix._typing import Array

_CELLS_PER_UNIT = (16, 256)  # of arcsinh(z)
_TOLERANCE = 1e-7  # on the last two Chebyshev coefficients, relative for values above one
_NODES = chebyshev.chebpts2(8)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


@kernel
def _evaluate(powers: Array, slots: Array, positions: Array) -> Array:
    result = np.empty((slots.size, powers.shape[1]))
    for i in range(slots.size):
        for m in range(powers.shape[1]):
            value = 0.0
            for p in range(8):
                value = value * positions[i] + powers[slots[i], m, p]
            result[i, m] = value
    return result


def _hiding_places(bumps: tuple[Array, Array], level: int) -> Array:
    """Return the cells at and beside each bump that could fit between two nodes unseen."""
    centres, widths = bumps
    narrow = widths * _CELLS_PER_UNIT[level] < 0.3 * np.hypot(1, centres)
    cells = np.floor(np.arcsinh(centres[narrow]) * _CELLS_PER_UNIT[level])
    return np.unique([cells - 1, cells, cells + 1])


def interpolated(
    function: Callable[[Array], Array], z: Array, bumps: tuple[Array, Array], level: int = 0
) -> Array:
    """Return ``function(z)``, shape (n_rows, n_outputs), to about 1e-7.

    ``bumps`` holds the centres and half-widths of the function's peaks.
    """
    missing = np.isnan(z)
    if level == len(_CELLS_PER_UNIT) or missing.all():
        values, inverse = np.unique(z, return_inverse=True)
        return function(values)[inverse]
    scaled = np.arcsinh(np.where(missing, z[missing.argmin()], z)) * _CELLS_PER_UNIT[level]
    cells = np.floor(scaled)
    offsets = (cells - cells.min()).astype(np.int64)
    touched = np.bincount(offsets) > 0
    corners = np.flatnonzero(touched) + cells.min()
    nodes = np.sinh((corners[:, None] + (_NODES + 1) / 2) / _CELLS_PER_UNIT[level])
    values = function(nodes.ravel()).reshape(*nodes.shape, -1)
    remainder = np.abs(np.einsum("pn,cnm->cmp", _TO_COEFFICIENTS[-2:], values)).sum(axis=2)
    smooth = (remainder <= _TOLERANCE * np.maximum(np.abs(values).min(axis=1), 1)).all(axis=1)
    smooth &= ~np.isin(corners, _hiding_places(bumps, level))
    powers = np.ascontiguousarray(np.einsum("pn,cnm->cmp", _TO_POWERS, values))
    slots = (np.cumsum(touched) - 1)[offsets]
    result = _evaluate(powers, slots, 2 * (scaled - cells) - 1)
    pending = np.flatnonzero(missing | ~smooth[slots])
    if pending.size:
        result[pending] = interpolated(function, z[pending], bumps, level + 1)
    return result
