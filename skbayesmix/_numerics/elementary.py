"""An exponential and a logarithm that vectorise, for compiled code only.

numba's own are scalar library calls. These have no branches and no tables, and are within two
units in the last place of NumPy's.
"""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from skbayesmix._numerics.jit import inlined

_LOG2_HIGH = 0.6931471803691238  # its low bits are zero, so a multiple of it is exact
_LOG2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_E = tuple(1.0 / math.factorial(power) for power in range(14))
_L = tuple(2.0 / (2 * power + 3) for power in range(10))


def _reinterpret(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(_context: Any, _value: Any) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def _from_bits(_context: Any, _value: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@inlined
def exp(x: float) -> float:
    """Return e**x: zero below -708, the value at 709 above that, and NaN for NaN."""
    clipped = 709.0 if x > 709.0 else x
    clipped = -708.0 if x < -708.0 else clipped
    shifted = clipped * 1.4426950408889634 + _ROUNDER
    power = shifted - _ROUNDER
    r = clipped - power * _LOG2_HIGH - power * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = _E[2] + _E[3] * r + (_E[4] + _E[5] * r) * r2
    middle = _E[6] + _E[7] * r + (_E[8] + _E[9] * r) * r2
    high = _E[10] + _E[11] * r + (_E[12] + _E[13] * r) * r2
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    value = series * _from_bits((_bits(shifted) + 1023) << 52)
    return 0.0 if x < -708.0 else value


@inlined
def log(x: float) -> float:
    """Return the logarithm of a positive normal number; zero and subnormals give about -709."""
    exponent = (_bits(x) - _SQRT_HALF_BITS) >> 52
    f = _from_bits(_bits(x) - (exponent << 52)) - 1.0
    power = _from_bits(exponent + _ROUNDER_BITS) - _ROUNDER
    s = f / (2.0 + f)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = _L[0] + _L[1] * z + (_L[2] + _L[3] * z) * z2
    middle = _L[4] + _L[5] * z + (_L[6] + _L[7] * z) * z2
    series = z * (low + z4 * (middle + z4 * (_L[8] + _L[9] * z)))
    return power * _LOG2_HIGH + (f - (s * (f - series) - power * _LOG2_LOW))
