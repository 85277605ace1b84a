"""The standard S0 stable density on arrays, for one pair of alpha and beta at a time."""

import math

import numpy as np

from skbayesmix._numerics.jit import allocating, hot, kernel
from skbayesmix._typing import Array, Vector
from skbayesmix.stats._stable_grid import UNDERFLOW_LEVEL, StableAccuracy
from skbayesmix.stats._stable_integral import log_density, make_half
from skbayesmix.stats._stable_table import NEGLIGIBLE_LOG_DENSITY, lookup, table_size, tabulate

# The accuracy of the public functions in ``stats.stable``, which is finer than the sampler's.
ACCURACY = StableAccuracy(
    truncation=1e-11,
    top_level=UNDERFLOW_LEVEL,
    panel_rise=1.2,
    min_panels=2,
    steep_slope=60.0,
    steep_panels=6,
    tolerance=3e-8,
)
# The length of a table of the log density at that accuracy.
_TABLE_SIZE = table_size(n_pieces=128)


@kernel
@allocating
@hot
def _write_log_density(z: Vector, alpha: float, beta: float, out: Vector) -> None:
    """Write the standard S0 stable log density at the points ``z`` (n,) to ``out`` (n,).

    The values come from a piecewise polynomial. Where the density is so small that the polynomial
    is only rough, they come from quadrature.
    """
    right = make_half(alpha, beta, ACCURACY)
    left = make_half(alpha, -beta, ACCURACY)
    # Even a single point goes through the table, so that no value depends on the size of the call.
    table = np.empty(_TABLE_SIZE)
    tabulate(right, left, ACCURACY.tolerance, table)
    for i in range(z.size):
        out[i] = lookup(table, z[i])[0]
    for i in range(z.size):
        if not math.isfinite(z[i]):
            out[i] = -abs(z[i])  # minus infinity at either infinity, and NaN for NaN
        elif out[i] < NEGLIGIBLE_LOG_DENSITY:
            out[i] = log_density(right, left, z[i])


def standard_log_density(z: Array, alpha: float, beta: float) -> Array:
    """Return the standard S0 stable log density (n,) at a contiguous vector ``z`` (n,)."""
    result = np.empty(z.size)
    _write_log_density(z, alpha, beta, result)
    return result
