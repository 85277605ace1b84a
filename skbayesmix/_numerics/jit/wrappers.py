"""The objects that the decorators of ``functions`` return, which hand a function to numba."""

import functools
import inspect
from types import FunctionType
from typing import Any, ClassVar

import numba
from numba.extending import typeof_impl

from skbayesmix._numerics.jit import shortcuts
from skbayesmix._numerics.jit.structs import numba_type

# Division by zero gives infinity or NaN, as in NumPy. A multiplication and an addition may be
# fused, but full fastmath would break the tests for NaN and infinity that log densities need.
_DEFAULT_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


class Compiled:
    """A Python function that compiled code may call by name, with the options to compile it by."""

    # How the function is called: "callee" by name from compiled code, "kernel" from Python, or
    # "callback" through a pointer.
    role: ClassVar[str] = "callee"

    function: Any  # the undecorated Python function
    allocates: bool  # whether the function may create arrays, and so counts references
    is_hot: bool  # whether the function is optimised for speed, and not for size
    options: dict[str, Any]  # public options of numba's decorators

    def __init__(
        self, function: Any, allocates: bool = False, is_hot: bool = False, **options: Any
    ) -> None:
        """Wrap a function. If it is already wrapped, merge the settings, so decorators stack."""
        if isinstance(function, Compiled):
            allocates = allocates or function.allocates
            is_hot = is_hot or function.is_hot
            options = function.options | options
            function = function.function
        self.function = function
        self.allocates = allocates
        self.is_hot = is_hot
        self.options = _DEFAULT_OPTIONS | options
        functools.update_wrapper(self, function)

    def numba_options(self, role: str) -> dict[str, Any]:
        """Return all options, public and private, for compiling the function in a given role."""
        return self.options | shortcuts.private_options(role, self.allocates, self.is_hot)

    def __call__(self, *arguments: Any) -> Any:
        """Run the function as plain Python."""
        return self.function(*arguments)

    def __reduce__(self) -> str:
        """Pickle the wrapper by its name, as any function is pickled."""
        return self.function.__qualname__

    @functools.cached_property
    def dispatcher(self) -> Any:
        """The numba dispatcher that compiles the function when compiled code calls it by name."""
        return numba.njit(**self.numba_options("callee"))(self.function)


@typeof_impl.register(Compiled)
def _typeof_compiled(callee: Compiled, _context: Any) -> Any:
    """Tell numba to treat a wrapped function that compiled code names as that of its dispatcher."""
    return shortcuts.callee_type(callee.dispatcher)


class Entry(Compiled):
    """An entry point: a kernel or a callback, which has machine code and cache files of its own."""

    # numba's compiled object, or None until the entry point's first use.
    machine_code: Any = None

    @property
    def annotations(self) -> tuple[list[Any], Any]:
        """The annotations of the function's arguments, and the annotation of its result."""
        *arguments, result = inspect.get_annotations(self.function).values()
        return arguments, result

    @property
    def signature(self) -> Any:
        """The numba signature that the function's annotations describe."""
        arguments, result = self.annotations
        return numba_type(result)(*map(numba_type, arguments))

    def build(self, function: FunctionType, cache: bool) -> Any:
        """Have numba compile ``function`` with this entry point's signature and options.

        ``function`` is the entry point's own function or a renamed copy. If ``cache`` is true,
        numba reads and writes its disk cache. Return numba's compiled object.
        """
        options = self.numba_options(self.role)
        if self.role == "callback":
            return numba.cfunc(self.signature, cache=cache, **options)(function)
        return numba.njit(self.signature, cache=cache, nogil=True, **options)(function)
