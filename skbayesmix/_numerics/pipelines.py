"""Compiler pipelines that optimise each kernel once, as a whole.

By default numba optimises a function again inside each of its callers, which in a call tree as deep
as the sampler's is half of the time to compile. Both pipelines replace the same private method of
numba's code library. Should numba rename it, they fall back to the default together.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba.core.compiler import Compiler

_OWN_SYMBOLS = "_ZN10skbayesmix"


class CalleeCompiler(Compiler):
    """Leaves optimisation to the kernel that the function ends up in."""

    def optimise(self, library: Any, default: Callable[[], None]) -> None:
        """Do nothing."""

    def define_pipelines(self) -> Any:
        """Supply the code library, so that ``optimise`` runs in place of its own step."""
        library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        library.enable_object_caching()
        if default := getattr(library, "_optimize_final_module", None):
            library._optimize_final_module = partial(self.optimise, library, default)
        self.state.library = library
        return super().define_pipelines()


class KernelCompiler(CalleeCompiler):
    """Gives a kernel private copies of its callees, then optimises it."""

    def optimise(self, library: Any, default: Callable[[], None]) -> None:
        """Hide the callees, or the linker would pick their unoptimised copies."""
        for function in library._final_module.functions:
            if function.name.startswith(_OWN_SYMBOLS) and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        default()
