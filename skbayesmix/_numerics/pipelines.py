"""Compiler pipelines that optimise and emit each kernel once, as a whole.

By default numba optimises a function, and emits its machine code, again inside each of its callers.
In a call tree as deep as the sampler's that is half of the time to compile. Both pipelines lean on
private names of numba's code library. Should numba drop one, both fall back to the default.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import binding
from numba.core.compiler import Compiler

_PRIVATE_NAMES = (
    "_optimize_final_module",
    "_get_module_for_linking",
    "_finalized",
    "_final_module",
)
_OWN_SYMBOLS = "_ZN10skbayesmix"


class CalleeCompiler(Compiler):
    """Leaves optimisation to the kernel that the function ends up in."""

    def optimise(self, library: Any, default: Callable[[], None]) -> None:
        """Set aside the module that callers link, and emit no code, which would never run."""
        library._finalized = True
        library._get_module_for_linking()  # which keeps its result
        library._finalized = False
        module = library._final_module
        # numba goes on to store a pointer in the function's environment variable.
        kept = [str(value) for value in module.global_variables if "NumbaEnv" in value.name]
        stub = binding.parse_assembly("\n".join(kept))
        stub.name, stub.triple, stub.data_layout = module.name, module.triple, module.data_layout
        library._final_module = stub

    def define_pipelines(self) -> Any:
        """Supply the code library, so that ``optimise`` runs in place of its own step."""
        library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        library.enable_object_caching()
        if all(hasattr(library, name) for name in _PRIVATE_NAMES):
            default = library._optimize_final_module
            library._optimize_final_module = partial(self.optimise, library, default)
        self.state.library = library
        return super().define_pipelines()


class KernelCompiler(CalleeCompiler):
    """Gives a kernel private copies of its callees, then optimises it."""

    def optimise(self, library: Any, default: Callable[[], None]) -> None:
        """Hide the callees, or another kernel's copies, which may round otherwise, get used."""
        for function in library._final_module.functions:
            if function.name.startswith(_OWN_SYMBOLS) and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        default()
