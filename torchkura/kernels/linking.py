"""Compile no more than a kernel needs, and that only once.

Numba optimizes every function together with all that it calls, and turns that into machine code.
The innermost loops would thus be worked through once for each level of helpers above them. But a
helper is only ever linked into a kernel, so it is enough to do that work once, for the kernel.
"""

from functools import partial
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import codegen, compiler, compiler_machinery, ir, ir_utils, untyped_passes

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


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _MissingArraysAreEmpty(compiler_machinery.FunctionPass):
    """Write 0 for `len(argument.field)` where that is None. Numba then drops such a branch."""

    _name = "torchkura_missing_arrays_are_empty"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if ir_utils.guard(_type_measured_by, statement.value, state) == types.none:
                    statement.value = ir.Const(0, statement.loc)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


def _type_measured_by(expression: Any, state: Any) -> Any:
    """Give the type of the field in `len(argument.field)`, and None for any other expression."""
    source_of = partial(ir_utils.get_definition, state.func_ir)
    if not (isinstance(expression, ir.Expr) and expression.op == "call"):
        return None
    if not isinstance(function := source_of(expression.func), ir.Global) or function.name != "len":
        return None
    field = source_of(expression.args[0])
    if not (isinstance(field, ir.Expr) and field.op == "getattr"):
        return None
    if not isinstance(argument := source_of(field.value), ir.Arg):
        return None
    return state.typingctx.resolve_getattr(state.args[argument.index], field.attr)


class HelperCompiler(compiler.Compiler):
    """Numba's own pipeline, with such a library and that pass."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "helper")

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_MissingArraysAreEmpty, untyped_passes.IRProcessing)
        pipeline.finalize()
        return [pipeline]
