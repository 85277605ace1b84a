"""Random variates for compiled code, from NumPy's own C functions.

NumPy exports them, for use with CFFI, from the module that defines ``Generator``. In compiled code
a generator is the address of its ``bitgen_t``, and draws exactly as it would in Python. numba's own
support takes three seconds to compile, and can crash if Ctrl-C comes as it unpacks a generator.
"""

import ctypes
import math
import sys
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.special import TINY

BEST_STEP = 2.4  # of a random walk on a normal target in one dimension, in sds
_PREFIX = "skbayesmix_random_"
_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
# The start of a bitgen_t: its state, then its functions for 64 bits, 32 bits and a double.
_BITGEN = ir.LiteralStructType([_WORD] * 3 + [ir.FunctionType(_DOUBLE, [_WORD]).as_pointer()])
_STATE, _NEXT_DOUBLE = 0, 3
_BINOMIAL_WORDS = 32  # NumPy's binomial_t has 17; zeros say that it holds no earlier set-up


def _link() -> None:
    library = ctypes.CDLL(sys.modules[np.random.Generator.__module__].__file__)
    for name in ("standard_normal", "standard_gamma", "binomial"):
        address = ctypes.cast(getattr(library, f"random_{name}"), ctypes.c_void_p).value
        binding.add_symbol(_PREFIX + name, address)


_link()


def _call(builder: Any, name: str, result: Any, rng: Any, *arguments: Any) -> Any:
    values = [builder.inttoptr(rng, _WORD.as_pointer()), *arguments]
    function = builder.module.globals.get(_PREFIX + name) or ir.Function(
        builder.module, ir.FunctionType(result, [value.type for value in values]), _PREFIX + name
    )
    return builder.call(function, values)


def _variate(name: str) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _call(builder, name, _DOUBLE, *reversed(arguments))

    return generate


@intrinsic
def uniform(_context: Any, _rng: Any) -> Any:
    """Draw from [0, 1)."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        fields = builder.load(builder.inttoptr(arguments[0], _BITGEN.as_pointer()))
        state, next_double = (builder.extract_value(fields, i) for i in (_STATE, _NEXT_DOUBLE))
        return builder.call(next_double, [state])

    return types.float64(types.intp), generate


@intrinsic
def normal(_context: Any, _rng: Any) -> Any:
    """Draw a standard normal variate."""
    return types.float64(types.intp), _variate("standard_normal")


@intrinsic
def gamma_variate(_context: Any, _shape: Any, _rng: Any) -> Any:
    """Draw a gamma variate of unit rate."""
    return types.float64(types.float64, types.intp), _variate("standard_gamma")


@intrinsic
def binomial(_context: Any, _size: Any, _chance: Any, _rng: Any) -> Any:
    """Draw a binomial variate."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (size, chance, rng), room = arguments, ir.ArrayType(_WORD, _BINOMIAL_WORDS)
        with builder.goto_entry_block():
            set_up = builder.alloca(room)
        builder.store(room(None), set_up)
        return _call(builder, "binomial", _WORD, rng, chance, size, set_up)

    return types.int64(types.int64, types.float64, types.intp), generate


@compiled
def draw_normal(moments: tuple[float, float], rng: np.random.Generator) -> float:
    """Draw a normal variate of the given mean and variance."""
    return moments[0] + math.sqrt(moments[1]) * normal(rng)


@compiled
def log_gamma_variate(shape: float, rng: np.random.Generator) -> float:
    """Draw the log of a gamma variate, without the underflow that small shapes cause."""
    if shape >= 1.0:
        return math.log(gamma_variate(shape, rng) + TINY)
    return math.log(gamma_variate(shape + 1.0, rng)) + log_uniform(rng) / shape


@compiled
def log_uniform(rng: np.random.Generator) -> float:
    """Draw the threshold of a Metropolis-Hastings step: accept when the log ratio exceeds it."""
    return math.log(1.0 - uniform(rng))


@compiled
def random_index(size: int, rng: np.random.Generator) -> int:
    """Draw from ``range(size)``; this compiles much faster than ``rng.integers``."""
    return min(int(uniform(rng) * size), size - 1)


@compiled
def beta_2_2(rng: np.random.Generator) -> float:
    """Draw a Beta(2, 2) variate, as the median of three uniforms."""
    a, b, c = uniform(rng), uniform(rng), uniform(rng)
    return max(min(a, b), min(max(a, b), c))
