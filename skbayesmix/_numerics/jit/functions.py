"""The decorators that mark a module-level function as compiled.

``kernel`` marks a function that Python calls, and ``callback`` one that compiled code calls through
a pointer. These two kinds are the *entry points*. Each is compiled for the one signature in its
annotations, at its first use, and cached on disk. The other decorators mark the functions that
entry points call by name; Python runs such a function as it is written.

Only an ``allocating`` function may create an array, or call a function that returns one. The
others count no references, so they compile and run faster.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_args

import numpy as np

from skbayesmix._numerics.jit import loading
from skbayesmix._numerics.jit.wrappers import Compiled, Entry

F = TypeVar("F", bound=Callable[..., Any])


class _LazyEntry(Entry):
    """An entry point that gets its machine code at its first use."""

    def load(self) -> Any:
        """Return the entry point's machine code, first compiling or reading it if necessary."""
        return loading.load(self)


class _Kernel(_LazyEntry):
    """A compiled function that Python calls."""

    role = "kernel"

    @functools.cached_property
    def _takes_generator(self) -> bool:
        """Whether the kernel's last argument is a NumPy random generator."""
        argument_types, _ = self.annotations
        return argument_types[-1] is np.random.Generator

    def __call__(self, *arguments: Any) -> Any:
        """Run the machine code. A random generator is passed as the address of its C struct."""
        machine_code = self.machine_code or self.load()
        if self._takes_generator:
            pointer = arguments[-1].bit_generator.ctypes.bit_generator
            return machine_code(*arguments[:-1], pointer.value)
        return machine_code(*arguments)


class _Callback(_LazyEntry):
    """A compiled function that other compiled code calls through a pointer in a struct."""

    role = "callback"
    # The arguments of the last successful check in ``address_as``, which need not be repeated.
    _last_checked: tuple[int, type] | None = None

    def address_as(self, annotation: Any, data_class: type) -> int:
        """Return the address of the machine code, for a struct's field of type ``annotation``.

        Raise a TypeError unless the callback's signature matches that ``Callable`` annotation, in
        which ``Any`` stands for ``data_class``, the class of the struct's field ``data``.
        """
        if self._last_checked != (id(annotation), data_class):
            if not self._matches(annotation, data_class):
                raise TypeError(f"{self.function.__name__} must be {annotation}, for {data_class}.")
            self._last_checked = (id(annotation), data_class)
        return self.load().address

    def _matches(self, annotation: Any, data_class: type) -> bool:
        """Return whether the callback's signature fits a ``Callable`` annotation.

        ``Any`` in the annotation means ``data_class``. ``Any`` in the callback's own signature
        accepts every type.
        """
        declared_arguments, declared_result = get_args(annotation)
        expected = [data_class if declared is Any else declared for declared in declared_arguments]
        arguments, result = self.annotations
        if len(arguments) != len(expected):
            return False
        pairs = zip([*arguments, result], [*expected, declared_result], strict=True)
        return all(actual in (Any, wanted) for actual, wanted in pairs)


def compiled(function: F) -> F:
    """Let compiled code call ``function`` by name. Python still runs it as plain Python."""
    return cast(F, Compiled(function))


def allocating(function: F) -> F:
    """Let compiled code call ``function``, which may create or return arrays."""
    return cast(F, Compiled(function, allocates=True))


def hot(function: F) -> F:
    """Let compiled code call ``function``, and vectorise and unroll its loops over rows or columns.

    All other code is optimised for size, which takes LLVM far less time.
    """
    return cast(F, Compiled(function, is_hot=True))


def inlined(function: F) -> F:
    """Let compiled code call ``function``, inlined so that the calling loop can vectorise."""
    return cast(F, Compiled(function, is_hot=True, forceinline=True))


def reduction(function: F) -> F:
    """Let compiled code call ``function``, whose sums may be reordered so that they vectorise.

    Keep stores to arrays out of the summing loops. With stores, the compiler picks the scalar or
    the vector loop by comparing addresses at run time, and rounding would vary from run to run.
    """
    return cast(F, Compiled(function, is_hot=True, fastmath={"contract", "reassoc"}))


def kernel(function: F) -> F:
    """Let Python call ``function`` compiled, without the GIL. Put this above other decorators.

    A kernel returns only numbers, and writes arrays in place. To return an array numba would run
    Python code without checking it for errors, and a Ctrl-C there would crash the process. A
    random generator must be its last argument; see ``generator``.
    """
    return cast(F, _Kernel(function))


def callback(function: F) -> F:
    """Let a struct hold ``function``, so that one compiled caller can serve many such functions.

    An exception in a callback is printed, and does not reach its caller. So a callback should have
    no way to raise, and should take any large memory from its arguments.
    """
    return cast(F, _Callback(function))
