"""How code is compiled and cached. All code that touches numba's or LLVM's internals is here.

===============  ===================================================================================
``functions``    The decorators that mark a function as compiled. Start here
``structs``      The records that compiled code shares with Python
``wrappers``     The objects that the decorators return, which hand their function to numba
``loading``      What happens at a function's first use: a thread, a notice, and Ctrl-C
``cache``        The files of machine code on disk
``fingerprint``  The key of a function in that cache
``shortcuts``    Savings in compile time that rely on numba's private names
``vectors``      The types of SIMD vectors and masks, and their operators
``intrinsics``   Primitive functions on SIMD vectors, floats and arrays, written in LLVM's language
``generator``    Calls of NumPy's random generator from compiled code
===============  ===================================================================================
"""

from skbayesmix._numerics.jit.functions import (
    allocating,
    callback,
    compiled,
    hot,
    inlined,
    kernel,
    reduction,
)
from skbayesmix._numerics.jit.structs import ABSENT, Struct

__all__ = [
    "ABSENT",
    "Struct",
    "allocating",
    "callback",
    "compiled",
    "hot",
    "inlined",
    "kernel",
    "reduction",
]
