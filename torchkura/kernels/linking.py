"""Compile helpers only as far as their callers need.

Numba optimizes every function together with all that it calls, and turns that into machine code.
The innermost loops would thus be worked through once for each level of helpers above them. But a
helper is only ever linked into a kernel, so it is enough to do that work once, for the kernel.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

_ENVIRONMENT = "_ZN08NumbaEnv"  # begins the names of the variables that Numba fills for a function


class _ForLinking(codegen.JITCodeLibrary):
    """Keeps its code unoptimized for other libraries, and loads only those variables."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        code = self._get_module_for_linking()  # which the library remembers
        variables = [str(x) for x in code.global_variables if x.name.startswith(_ENVIRONMENT)]
        self._final_module = binding.parse_assembly("\n".join(variables))
        self._final_module.triple, self._final_module.data_layout = code.triple, code.data_layout
        super()._finalize_final_module()


class HelperCompiler(compiler.Compiler):
    """Numba's own pipeline, with such a library."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "helper")
