"""Savings in the time to compile that rely on numba's private names.

Together they more than halve the time of a first fit. They are taken only on the releases of numba
that they were tested with. On any other, every function here falls back to numba's defaults, which
give the same results, up to rounding, and compile more slowly. To admit a release, extend
``TESTED`` and check that fits under it match.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
from llvmlite import binding

# The (major, minor) releases of numba that the savings were tested with.
TESTED = {(0, minor) for minor in range(61, 69)}
ENABLED = numba.version_info.short in TESTED
# The start of the mangled name of each of this package's compiled functions.
_OWN_SYMBOLS = "_ZN10skbayesmix"


def private_options(role: str, allocates: bool, is_hot: bool) -> dict[str, Any]:
    """Return numba's private options for a function of role "kernel", "callback" or "callee".

    They select this module's compiler, switch off reference counting unless the function
    ``allocates``, and leave out the wrappers for callers that the role does not have.
    """
    if not ENABLED:
        return {}
    options = {"_nrt": allocates, "pipeline_class": _pipeline(role == "callee", is_hot)}
    if role != "callback":
        options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": role == "callee"}
    return options


def announce_type(cls: Any, numba_type: Any) -> None:
    """Let numba's dispatcher see the type of a class's instances without running Python code."""
    if ENABLED:
        cls._numba_type_ = numba_type


def callee_type(dispatcher: Any) -> Any:
    """Return the type that compiled code sees for a function that it calls by name."""
    return _unliteral_dispatcher()(dispatcher) if ENABLED else numba.typeof(dispatcher)


@cache
def _unliteral_dispatcher() -> type:
    """Return a type of function that is not compiled again for each literal it is called with."""

    class UnliteralDispatcher(numba.types.Dispatcher):
        """The numba type of a function that treats a constant argument like any other value."""

        def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
            """Return the signature of a call, with each literal type replaced by its plain type."""
            plain = tuple(map(numba.types.unliteral, arguments))
            return super().get_call_type(context, plain, keywords)

    numba.extending.register_model(UnliteralDispatcher)(numba.extending.models.OpaqueModel)
    return UnliteralDispatcher


@cache
def _pipeline(is_callee: bool, is_hot: bool) -> type:
    """Return a compiler that optimises and emits each kernel or callback once, as a whole.

    By default numba optimises and emits every function, and again inside each of its callers.
    """
    from numba.core.compiler import Compiler

    class Pipeline(Compiler):
        """numba's compiler, with a patched library, the object that holds the LLVM code."""

        def define_pipelines(self) -> Any:
            """Install the patched library, and return numba's usual compiler passes."""
            library = self.state.targetctx.codegen().create_library(
                self.state.func_id.func_qualname
            )
            library.enable_object_caching()
            finish = _defer_to_caller if is_callee else _optimise_whole
            library._optimize_final_module = partial(
                finish, library, library._optimize_final_module
            )
            library.add_ir_module = partial(_add_marked, library.add_ir_module, is_hot)
            if not is_hot:
                library._optimize_functions = lambda _module: None
            self.state.library = library
            return super().define_pipelines()

    return Pipeline


def _add_marked(default: Callable[[Any], None], is_hot: bool, module: Any) -> None:
    """Mark a module's functions for size unless ``is_hot``, then add it by numba's ``default``.

    LLVM's work, which is mostly vectorising and unrolling, is then spent on hot functions alone.
    """
    for function in module.functions:
        is_ours = function.name.startswith(_OWN_SYMBOLS) and not function.is_declaration
        if is_ours and "alwaysinline" not in function.attributes:
            # A hot function would lose its speed inside a caller that is optimised for size.
            function.attributes.add("noinline" if is_hot else "optsize")
    default(module)


def _defer_to_caller(library: Any, default: Callable[[], None]) -> None:
    """Finish a callee's library without optimising it; numba's ``default`` step is not called.

    The LLVM module that callers link is set aside, and the library gets a stub in its place. The
    callee's own machine code would never run, since each entry point contains a copy.
    """
    library._finalized = True
    library._get_module_for_linking()  # which keeps its result
    library._finalized = False
    module = library._final_module
    # numba goes on to store a pointer in the function's environment variable.
    kept = [str(value) for value in module.global_variables if "NumbaEnv" in value.name]
    stub = binding.parse_assembly("\n".join(kept))
    stub.name, stub.triple, stub.data_layout = module.name, module.triple, module.data_layout
    library._final_module = stub


def _optimise_whole(library: Any, default: Callable[[], None]) -> None:
    """Make an entry point's callees private, then optimise its library by numba's ``default``.

    Else the linker could use another entry point's copy of a callee, which may round otherwise.
    """
    for function in library._final_module.functions:
        if function.name.startswith(_OWN_SYMBOLS) and function.linkage.name == "linkonce_odr":
            function.linkage = "internal"
    default()
