"""Evaluates a costly, mostly smooth function of one column through piecewise polynomials.

The panels lie on a fixed grid and each is judged on its own, so a row's result never depends on the
other rows. A panel that fails its check is tried on a finer grid, and then row by row.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from skbayesmix._numerics.jit import hot, kernel
from skbayesmix._typing import Array, Array3D, IntVector, Matrix, Vector

_PANELS_PER_UNIT = (16, 256)  # of arcsinh(z)
_NARROW = 0.3  # a peak whose half-width is this share of a panel could fit between two nodes unseen
_N_NODES = 8
_NODES = chebyshev.chebpts2(_N_NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


@kernel
@hot
def _evaluate(powers: Array3D, slots: IntVector, positions: Vector, result: Matrix) -> None:
    for i in range(slots.size):
        for m in range(powers.shape[1]):
            value = 0.0
            for p in range(_N_NODES):
                value = value * positions[i] + powers[slots[i], m, p]
            result[i, m] = value


def _beside_narrow_peaks(peaks: tuple[Array, Array], level: int) -> Array:
    """Return the panels at and beside each narrow peak."""
    centres, widths = peaks
    narrow = widths * _PANELS_PER_UNIT[level] < _NARROW * np.hypot(1, centres)
    panels = np.floor(np.arcsinh(centres[narrow]) * _PANELS_PER_UNIT[level])
    return np.unique([panels - 1, panels, panels + 1])


def interpolated(
    function: Callable[[Array], Array],
    z: Array,
    peaks: tuple[Array, Array],
    tolerance: float,
    level: int = 0,
) -> Array:
    """Return ``function(z)``, shape (n_rows, n_outputs).

    ``peaks`` holds the centres and half-widths of the function's peaks. The ``tolerance`` is on
    the last two Chebyshev coefficients, and is relative for values above one.
    """
    missing = np.isnan(z)
    if level == len(_PANELS_PER_UNIT) or missing.all():
        values, inverse = np.unique(z, return_inverse=True)
        return function(values)[inverse]
    scaled = np.arcsinh(np.where(missing, z[missing.argmin()], z)) * _PANELS_PER_UNIT[level]
    panels = np.floor(scaled)
    offsets = (panels - panels.min()).astype(np.int64)
    touched = np.bincount(offsets) > 0
    corners = np.flatnonzero(touched) + panels.min()
    nodes = np.sinh((corners[:, None] + (_NODES + 1) / 2) / _PANELS_PER_UNIT[level])
    values = function(nodes.ravel()).reshape(*nodes.shape, -1)
    remainder = np.abs(np.einsum("pn,cnm->cmp", _TO_COEFFICIENTS[-2:], values)).sum(axis=2)
    smooth = (remainder <= tolerance * np.maximum(np.abs(values).min(axis=1), 1)).all(axis=1)
    smooth &= ~np.isin(corners, _beside_narrow_peaks(peaks, level))
    powers = np.ascontiguousarray(np.einsum("pn,cnm->cmp", _TO_POWERS, values))
    slots = (np.cumsum(touched, dtype=np.int64) - 1)[offsets]
    result = np.empty((z.size, powers.shape[1]))
    _evaluate(powers, slots, 2 * (scaled - panels) - 1, result)
    pending = np.flatnonzero(missing | ~smooth[slots])
    if pending.size:
        result[pending] = interpolated(function, z[pending], peaks, tolerance, level + 1)
    return result
