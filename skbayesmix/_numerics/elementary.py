"""An exponential and a logarithm that vectorise, for compiled code only.

numba's own are scalar library calls. These have no branches and no tables, and are within two
units in the last place of NumPy's. Each takes a number or lanes.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skbayesmix._numerics.jit import inlined
from skbayesmix._numerics.simd import where

_LOG2_HIGH = 0.6931471803691238  # its low bits are zero, so a multiple of it is exact
_LOG2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_E = tuple(1.0 / math.factorial(power) for power in range(14))
_L = tuple(2.0 / (2 * power + 3) for power in range(10))


def _bits(builder: Any, value: Any) -> tuple[Any, Any]:
    """Generate the bits of a number or of lanes, and return them with their type."""
    is_simd = isinstance(value.type, ir.VectorType)
    integer = ir.VectorType(ir.IntType(64), value.type.count) if is_simd else ir.IntType(64)
    return builder.bitcast(value, integer), integer


@intrinsic
def _two_to(_context: Any, shifted: Any) -> Any:
    """Return two to the power of the integer in the low bits."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits, integer = _bits(builder, args[0])
        biased = builder.add(bits, integer(_EXPONENT_BIAS))
        return builder.bitcast(builder.shl(biased, integer(_MANTISSA_BITS)), args[0].type)

    return shifted(shifted), generate


@intrinsic
def _split(_context: Any, x: Any) -> Any:
    """Return a mantissa from the root of a half to that of two, and its exponent plus _ROUNDER."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, integer = _bits(builder, args[0])
        shift = integer(_MANTISSA_BITS)
        exponent = builder.ashr(builder.sub(bits, integer(_SQRT_HALF_BITS)), shift)
        mantissa = builder.sub(bits, builder.shl(exponent, shift))
        shifted = builder.add(exponent, integer(_ROUNDER_BITS))
        parts = [builder.bitcast(part, args[0].type) for part in (mantissa, shifted)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), generate


@inlined
def exp(x: Any) -> Any:
    """Return e**x: zero below -708, the value at 709 above that, and NaN for NaN."""
    clipped = where(x < -708.0, -708.0, where(x > 709.0, 709.0, x))
    shifted = clipped * 1.4426950408889634 + _ROUNDER
    power = shifted - _ROUNDER
    r = clipped - power * _LOG2_HIGH - power * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = _E[2] + _E[3] * r + (_E[4] + _E[5] * r) * r2
    middle = _E[6] + _E[7] * r + (_E[8] + _E[9] * r) * r2
    high = _E[10] + _E[11] * r + (_E[12] + _E[13] * r) * r2
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    return where(x < -708.0, 0.0, series * _two_to(shifted))


@inlined
def log(x: Any) -> Any:
    """Return the logarithm of a positive normal number; zero and subnormals give about -709."""
    mantissa, shifted = _split(x)
    f, power = mantissa - 1.0, shifted - _ROUNDER
    s = f / (2.0 + f)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = _L[0] + _L[1] * z + (_L[2] + _L[3] * z) * z2
    middle = _L[4] + _L[5] * z + (_L[6] + _L[7] * z) * z2
    series = z * (low + z4 * (middle + z4 * (_L[8] + _L[9] * z)))
    return power * _LOG2_HIGH + (f - (s * (f - series) - power * _LOG2_LOW))


@inlined
def log_one_plus(x: Any) -> Any:
    """Return log(1 + x), with all the digits of a small x."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded
