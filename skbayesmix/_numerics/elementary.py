"""An exponential and a logarithm that vectorise, for compiled code only.

numba's own are scalar library calls. The functions here have no branches and no look-up tables,
and are within two units in the last place of NumPy's. Each takes a float or a SIMD vector.
"""

import math
from typing import Any

from skbayesmix._numerics.jit import inlined
from skbayesmix._numerics.jit.intrinsics import ROUNDER, power_of_two, split_float, where

# log(2) as the sum of two parts. The first has zero low bits, so its integer multiples are exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
_INVERSE_LOG2 = 1.4426950408889634
# The Taylor coefficients of exp(r), by power of r.
_EXP = tuple(1.0 / math.factorial(power) for power in range(14))
# The Taylor coefficients of (2 atanh(s) - 2 s) / s^3, by power of s^2.
_LOG = tuple(2.0 / (2 * power + 3) for power in range(10))


@inlined
def exp(x: Any) -> Any:
    """Return e**x for a float or a SIMD vector.

    The result is zero below -708, e**709 above 709, and NaN for NaN. The method writes
    x = power * log(2) + r with an integer power, and sums the Taylor series of the small r.
    """
    clipped = where(x < -708.0, -708.0, where(x > 709.0, 709.0, x))
    shifted_power = clipped * _INVERSE_LOG2 + ROUNDER
    power = shifted_power - ROUNDER
    r = clipped - power * _LOG2_HIGH - power * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    # Estrin's scheme: the three groups of terms can be computed in parallel.
    low = _EXP[2] + _EXP[3] * r + (_EXP[4] + _EXP[5] * r) * r2
    middle = _EXP[6] + _EXP[7] * r + (_EXP[8] + _EXP[9] * r) * r2
    high = _EXP[10] + _EXP[11] * r + (_EXP[12] + _EXP[13] * r) * r2
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    return where(x < -708.0, 0.0, series * power_of_two(shifted_power))


@inlined
def log(x: Any) -> Any:
    """Return the logarithm of a positive float or SIMD vector; zero and subnormals give about -709.

    The method writes x = 2**power * (1 + f) with a small f, and sums the series of
    log(1 + f) = 2 atanh(s), where s = f / (2 + f).
    """
    mantissa, shifted_power = split_float(x)
    f = mantissa - 1.0
    power = shifted_power - ROUNDER
    s = f / (2.0 + f)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = _LOG[0] + _LOG[1] * s2 + (_LOG[2] + _LOG[3] * s2) * s4
    middle = _LOG[4] + _LOG[5] * s2 + (_LOG[6] + _LOG[7] * s2) * s4
    series = s2 * (low + s8 * (middle + s8 * (_LOG[8] + _LOG[9] * s2)))
    return power * _LOG2_HIGH + (f - (s * (f - series) - power * _LOG2_LOW))


@inlined
def log_one_plus(x: Any) -> Any:
    """Return log(1 + x) for a float or a SIMD vector, without losing the digits of a small x."""
    rounded = 1.0 + x
    # The second term corrects, to first order, for the rounding error of 1 + x.
    return log(rounded) + (x - (rounded - 1.0)) / rounded
