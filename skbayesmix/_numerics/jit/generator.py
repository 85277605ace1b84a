"""Random variates for compiled code, from NumPy's own C functions. Import them from ``variates``.

NumPy exports those functions, for use with CFFI, from the module that defines ``Generator``. In
compiled code a generator is the address of its ``bitgen_t``, and draws exactly as it would in
Python.

numba's own support for ``Generator`` is as fast, but it runs Python code to unpack the generator
at each call, and a Ctrl-C at that moment crashes the process.

See ``intrinsics`` for how to read a function that is marked ``@intrinsic``.
"""

import ctypes
import sys
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

# LLVM knows each of NumPy's functions random_<name> under this prefix and the name.
_SYMBOL_PREFIX = "skbayesmix_random_"
_WORD = ir.IntType(64)
_DOUBLE = ir.DoubleType()
# The start of a bitgen_t: its state, then its functions for 64 bits, for 32 bits and for a double.
_BITGEN = ir.LiteralStructType([_WORD] * 3 + [ir.FunctionType(_DOUBLE, [_WORD]).as_pointer()])
_STATE_FIELD = 0
_NEXT_DOUBLE_FIELD = 3
# The words reserved for NumPy's binomial_t, which has 17 and caches a binomial sampler's set-up.
_BINOMIAL_WORDS = 32


def _link_numpy() -> None:
    """Tell LLVM the addresses of the NumPy C functions that this module calls."""
    library = ctypes.CDLL(sys.modules[np.random.Generator.__module__].__file__)
    for name in ("standard_normal", "standard_gamma", "binomial"):
        address = ctypes.cast(getattr(library, f"random_{name}"), ctypes.c_void_p).value
        binding.add_symbol(_SYMBOL_PREFIX + name, address)


_link_numpy()


def _call_numpy(builder: Any, name: str, result_type: Any, rng: Any, *arguments: Any) -> Any:
    """Emit a call of NumPy's C function ``random_<name>(rng, *arguments)``; return its result."""
    values = [builder.inttoptr(rng, _WORD.as_pointer()), *arguments]
    symbol = _SYMBOL_PREFIX + name
    function = builder.module.globals.get(symbol)
    if function is None:
        function_type = ir.FunctionType(result_type, [value.type for value in values])
        function = ir.Function(builder.module, function_type, symbol)
    return builder.call(function, values)


@intrinsic
def uniform(_context: Any, _rng: Any) -> Any:
    """``uniform(rng)`` draws a float uniformly from [0, 1)."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a call of the bit generator's own function for the next double."""
        fields = builder.load(builder.inttoptr(arguments[0], _BITGEN.as_pointer()))
        state = builder.extract_value(fields, _STATE_FIELD)
        next_double = builder.extract_value(fields, _NEXT_DOUBLE_FIELD)
        return builder.call(next_double, [state])

    return types.float64(types.intp), generate


@intrinsic
def normal(_context: Any, _rng: Any) -> Any:
    """``normal(rng)`` draws a standard normal variate."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a call of NumPy's ``random_standard_normal``."""
        return _call_numpy(builder, "standard_normal", _DOUBLE, arguments[0])

    return types.float64(types.intp), generate


@intrinsic
def gamma_variate(_context: Any, _shape: Any, _rng: Any) -> Any:
    """``gamma_variate(shape, rng)`` draws a gamma variate of unit rate."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a call of NumPy's ``random_standard_gamma``."""
        shape, rng = arguments
        return _call_numpy(builder, "standard_gamma", _DOUBLE, rng, shape)

    return types.float64(types.float64, types.intp), generate


@intrinsic
def binomial(_context: Any, _n_trials: Any, _probability: Any, _rng: Any) -> Any:
    """``binomial(n_trials, probability, rng)`` draws a binomial variate."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a call of NumPy's ``random_binomial``, with a fresh binomial_t on the stack."""
        n_trials, probability, rng = arguments
        setup_type = ir.ArrayType(_WORD, _BINOMIAL_WORDS)
        with builder.goto_entry_block():
            setup = builder.alloca(setup_type)
        builder.store(setup_type(None), setup)  # zeros say that it holds no earlier set-up
        return _call_numpy(builder, "binomial", _WORD, rng, probability, n_trials, setup)

    return types.int64(types.int64, types.float64, types.intp), generate
