"""A hash of everything that a compiled function's machine code depends on.

numba watches only the function's own file. This follows the function's bytecode instead, to every
function, constant and struct that it reaches, wherever those are defined or computed. It reads no
file, so it serves a zipped install too, and it sees no comment, docstring or line number.
"""

import functools
import hashlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

import llvmlite
import numba
import numpy as np
from llvmlite import binding

from skbayesmix._numerics.jit import functions, shortcuts, structs, vectors

ENVIRONMENT_DIGITS = 4
CODE_DIGITS = 10
_PACKAGE = __name__.partition(".")[0]
_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "DEBUGINFO_DEFAULT",
    "CPU_FEATURES",
)
# What Python adds to a class. The first is a line number. From Python 3.14 the others are functions
# that compute the annotations, and they close over the class's whole namespace.
_ADDED_BY_PYTHON = ("__firstlineno__", "__annotate__", "__annotate_func__")


def environment() -> str:
    """Return a hash of the libraries, their settings and the processor that numba compiles for."""
    versions = [sys.version_info[:2], *(each.__version__ for each in (numba, llvmlite, np))]
    settings = [str(getattr(numba.config, name, None)) for name in _SETTINGS]
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    return _hash(versions, settings, shortcuts.ENABLED, processor)[:ENVIRONMENT_DIGITS]


def fingerprint(entry: functions.Entry) -> str:
    """Return the key under which ``entry`` is cached, which starts with the environment's."""
    return environment() + _hash(_generators(), entry)[:CODE_DIGITS]


@functools.cache
def _generators() -> str:
    """Hash this package's own ways of generating code."""
    generators = [
        value
        for module in (functions, shortcuts, structs, vectors)
        for value in vars(module).values()
        if getattr(value, "__module__", None) == module.__name__
    ]
    return _hash(generators)


def _hash(*roots: Any) -> str:
    return hashlib.sha256(hashed_text(*roots).encode()).hexdigest()


def hashed_text(*roots: Any) -> str:
    """Return the text that stands for some functions and values in a fingerprint."""
    return "\0".join(_describe(roots, {}, ()))


def _is_ours(value: Any) -> bool:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return isinstance(name, str) and name.partition(".")[0] == _PACKAGE


def _describe(value: Any, seen: dict[int, Any], names: tuple[str, ...]) -> Iterator[str]:
    """Yield text that changes whenever ``value`` does. ``names`` may be attributes of a module."""
    parts: Any = ()
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)}{getattr(value, '_fields', '')}"
        parts = [type(value), *(value.items() if isinstance(value, dict) else value)]
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()}{value.co_names}{value.co_argcount}"
        parts = value.co_consts
    elif isinstance(value, ModuleType):
        yield value.__name__
        parts = [vars(value)[name] for name in names if name in vars(value) and _is_ours(value)]
        names = ()
    elif isinstance(value, ContextVar):  # whose text holds an address
        yield value.name
    elif get_args(value):  # an annotation
        parts = [value.__origin__ if hasattr(value, "__origin__") else None, *get_args(value)]
    elif callable(value) and hasattr(value, "__name__"):
        yield value.__name__
        if _is_ours(value) and id(value) not in seen:
            seen[id(value)] = value
            parts, names = _parts_of(value)
    else:
        yield str(value)
    for part in parts:
        yield from _describe(part, seen, names)


def _parts_of(value: Any) -> tuple[list[Any], tuple[str, ...]]:
    """Return what one of our functions or classes is made of, and the names in its code."""
    if isinstance(value, functions.Compiled):
        types = value.annotations if isinstance(value, functions.Entry) else None
        return [
            type(value).__name__,
            value.options,
            value.allocates,
            value.is_hot,
            types,
            value.function,
        ], ()
    if isinstance(value, type):
        members = [getattr(each, "fget", getattr(each, "func", each)) for each in _own(value)]
        methods = [each for each in members if isinstance(each, FunctionType) or type(each) is int]
        has_layout = issubclass(value, structs.Struct | tuple)
        return [value.__annotations__ if has_layout else None, methods], ()
    if not isinstance(value, FunctionType):  # such as an intrinsic
        return [value.__wrapped__], ()
    code, names = value.__code__, tuple(_names_in(value.__code__))
    if value.__doc__:
        code = code.replace(co_consts=(None, *code.co_consts[1:]))
    closure = [cell.cell_contents for cell in value.__closure__ or ()]
    reached = [value.__globals__[name] for name in names if name in value.__globals__]
    return [code, value.__defaults__, closure, reached], names


def _own(cls: type) -> list[Any]:
    return [member for name, member in vars(cls).items() if name not in _ADDED_BY_PYTHON]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
