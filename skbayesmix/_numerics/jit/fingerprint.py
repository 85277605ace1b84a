"""A hash of everything that an entry point's machine code depends on, which is its cache key.

numba watches only the function's own file. This module follows the function's bytecode instead, to
every function, constant and struct that it reaches, wherever those are defined or computed. It
reads no file, so it serves a zipped install too. It sees no comment or line number, and no
docstring except that of a nested function.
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

from skbayesmix._numerics.jit import shortcuts, structs, vectors, wrappers

# The numbers of hexadecimal digits in the two parts of a key. Short keys keep paths short.
ENVIRONMENT_DIGITS = 4
CODE_DIGITS = 10
_PACKAGE = __name__.partition(".")[0]
# The settings in ``numba.config`` that change the machine code.
_NUMBA_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "DEBUGINFO_DEFAULT",
    "CPU_FEATURES",
)
# Members that Python adds to a class, and that must not be hashed. The first is a line number. From
# Python 3.14 the others compute the annotations, and close over the class's whole namespace.
_ADDED_BY_PYTHON = ("__firstlineno__", "__annotate__", "__annotate_func__")


def environment() -> str:
    """Return a hash of the libraries, their settings and the processor that numba compiles for."""
    versions = [sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__]
    settings = [str(getattr(numba.config, name, None)) for name in _NUMBA_SETTINGS]
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    return _hash(versions, settings, shortcuts.ENABLED, processor)[:ENVIRONMENT_DIGITS]


def fingerprint(entry: wrappers.Entry) -> str:
    """Return an entry point's cache key: the environment's hash, followed by its code's hash."""
    return environment() + _hash(_code_generators_hash(), entry)[:CODE_DIGITS]


@functools.cache
def _code_generators_hash() -> str:
    """Hash the modules that shape all machine code, although no compiled function names them."""
    definitions = [
        value
        for module in (wrappers, shortcuts, structs, vectors)
        for value in vars(module).values()
        if getattr(value, "__module__", None) == module.__name__
    ]
    return _hash(definitions)


def _hash(*roots: Any) -> str:
    """Return the hexadecimal SHA-256 hash of some functions and values, and of all they reach."""
    return hashlib.sha256(hashed_text(*roots).encode()).hexdigest()


def hashed_text(*roots: Any) -> str:
    """Return the text that stands in a hash for some functions and values, and all they reach."""
    return "\0".join(_describe(roots, {}, ()))


def _is_in_package(value: Any) -> bool:
    """Return whether a module, function or class is defined in skbayesmix."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return isinstance(name, str) and name.partition(".")[0] == _PACKAGE


def _describe(value: Any, seen: dict[int, Any], names: tuple[str, ...]) -> Iterator[str]:
    """Yield pieces of text that change whenever ``value``, or anything that it reaches, changes.

    ``seen`` holds, by id, the functions and classes that were already described, and is added to.
    ``names`` are the names used by the code that reached ``value``. If ``value`` is one of this
    package's modules, its attributes with those names are described too.
    """
    parts: Any = ()
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)}{getattr(value, '_fields', '')}"
        items = value.items() if isinstance(value, dict) else value
        parts = [type(value), *items]
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()}{value.co_names}{value.co_argcount}"
        parts = value.co_consts
    elif isinstance(value, ModuleType):
        yield value.__name__
        if _is_in_package(value):
            parts = [vars(value)[name] for name in names if name in vars(value)]
        names = ()
    elif isinstance(value, ContextVar):  # its str() would hold a memory address
        yield value.name
    elif get_args(value):  # a generic annotation, such as tuple[int, int]
        parts = [getattr(value, "__origin__", None), *get_args(value)]
    elif callable(value) and hasattr(value, "__name__"):
        yield value.__name__
        if _is_in_package(value) and id(value) not in seen:
            seen[id(value)] = value
            parts, names = _parts_of(value)
    else:
        yield str(value)
    for part in parts:
        yield from _describe(part, seen, names)


def _parts_of(value: Any) -> tuple[list[Any], tuple[str, ...]]:
    """Return the values that define one of this package's functions or classes.

    The second result is the global and attribute names that a plain function's code uses. It is
    empty for a class or a wrapper.
    """
    if isinstance(value, wrappers.Compiled):
        annotations = value.annotations if isinstance(value, wrappers.Entry) else None
        settings = [value.role, value.options, value.allocates, value.is_hot]
        return [*settings, annotations, value.function], ()
    if isinstance(value, type):
        return _parts_of_class(value), ()
    if not isinstance(value, FunctionType):  # another kind of wrapper, such as an intrinsic
        return [value.__wrapped__], ()
    code = value.__code__
    names = tuple(_names_in(code))
    if value.__doc__:  # the docstring is the first constant
        code = code.replace(co_consts=(None, *code.co_consts[1:]))
    closure = [cell.cell_contents for cell in value.__closure__ or ()]
    used_globals = [value.__globals__[name] for name in names if name in value.__globals__]
    return [code, value.__defaults__, closure, used_globals], names


def _parts_of_class(cls: type) -> list[Any]:
    """Return the field types of a struct or named tuple, and any class's methods and integers."""
    members = []
    for name, member in vars(cls).items():
        if name in _ADDED_BY_PYTHON:
            continue
        # A property keeps its function in fget, and a cached property in func.
        member = getattr(member, "fget", getattr(member, "func", member))
        if isinstance(member, FunctionType) or type(member) is int:
            members.append(member)
    has_layout = issubclass(cls, structs.Struct | tuple)
    return [cls.__annotations__ if has_layout else None, members]


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that a code object and its nested functions use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
