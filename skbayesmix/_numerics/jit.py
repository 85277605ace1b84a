"""How code is compiled and cached.

Compiled code is ordinary module-level functions under one of these decorators. ``kernel`` marks
what Python calls; the others mark what kernels call.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np

from skbayesmix._numerics.interrupts import call_uninterrupted
from skbayesmix._numerics.pipelines import CalleeCompiler, KernelCompiler

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would break tests for NaN and infinity, which log densities need.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": True}
CALLEE_OPTIONS = {**_OPTIONS, "pipeline_class": CalleeCompiler}


# numba compiles a function again for each literal that it is called with; these hide a literal.
as_int = cast(Callable[[int], int], np.int64)
as_bool = cast(Callable[[bool], bool], np.bool_)


def _callee(function: F, **options: Any) -> F:
    """Leave ``function`` as it is for Python, and make compiled code see a dispatcher.

    ``register_jitable`` would compile it again for each kind of caller, and a bare dispatcher
    needs a wrapper for Python that doubles the time to compile a small function.
    """
    options = {**CALLEE_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **options}
    dispatcher = numba.njit(**options)(function)
    # The type refers to the dispatcher only weakly.
    vars(function).update(_numba_type_=numba.typeof(dispatcher), dispatcher=dispatcher)
    return function


def jitable(function: F) -> F:
    """Let compiled code call ``function``."""
    return _callee(function)


def borrowing(function: F) -> F:
    """Like ``jitable``, for a function that neither allocates nor returns an array.

    It counts no references, which would otherwise cost more than a short loop does.
    """
    return _callee(function, _nrt=False)


def inlined(function: F) -> F:
    """Like ``borrowing``, for a scalar function that must not stop a loop from vectorising."""
    return _callee(function, forceinline=True, _nrt=False)


def reduction(function: F) -> F:
    """Like ``borrowing``, but sums may be reordered, which lets them vectorise.

    Keep stores out of its summing loops. With them, the compiler picks the scalar or the vector
    loop by comparing addresses at run time, and rounding would vary from run to run.
    """
    return _callee(function, fastmath={"contract", "reassoc"}, _nrt=False)


def kernel(function: F) -> F:
    """Compile ``function`` on first use, without the GIL, and cache it on disk.

    Each class of first argument gets cache files of its own, so processes that compile different
    families at the same time never write to the same index.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return call_uninterrupted(_compile(function, _variant(args[0])), args)

    return cast(F, call)


def _variant(argument: Any) -> str:
    """Name an argument's class, looking through tuples to their first field."""
    inner = _variant(argument[0]) if isinstance(argument, tuple) else ""
    return type(argument).__name__ + inner


@functools.cache
def _compile(function: FunctionType, variant: str) -> Any:
    # numba names cache files after the function and only watches that function's own file, so the
    # name has to change whenever any compiled source does.
    renamed = FunctionType(function.__code__, function.__globals__, function.__name__)
    renamed.__qualname__ = f"{function.__name__}_{variant}_{_fingerprint()}"
    options = {
        **_OPTIONS,
        "nogil": True,
        "no_cfunc_wrapper": True,
        "pipeline_class": KernelCompiler,
    }
    try:
        return numba.njit(cache=True, **options)(renamed)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options)(renamed)


@functools.cache
def _fingerprint() -> str:
    """Return a hash of this module and of every module that imports it."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"_numerics.jit import" in source:
            digest.update(source)
    return digest.hexdigest()[:10]
