"""Numba's compiler, less the work that kernels do not need. That halves the first call's wait.

Numba optimises a function three times over, to take out reference counting, of which kernels
have none. Each short cut here overrides a step by its name, so a Numba that renames one is merely
slower.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

_NEEDLESS_PASSES = (
    *("InlineClosureLikes", "InlineInlinables", "InlineOverloads", "MakeFunctionToJitFunction"),
    *("DeadBranchPrune", "NopythonRewrites", "WithLifting"),
    "IRLegalization",  # which marks where each reference ends
)


class _KernelLibrary(codegen.JITCodeLibrary):
    vectorize = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        try:
            tuning = binding.create_pipeline_tuning_options(speed_level=1 + self.vectorize)
            tuning.loop_vectorization = tuning.loop_unrolling = self.vectorize
            builder = binding.create_pass_builder(self.codegen._tm, tuning)
            passes = builder.getModulePassManager()
        except (AttributeError, TypeError):
            super()._optimize_final_module()
        else:
            passes.run(self._final_module, builder)


class _LoopLibrary(_KernelLibrary):
    vectorize = True


class KernelCompiler(compiler.Compiler):
    """For kernels whose vectors are explicit, or that have no loop worth vectorising."""

    library: Any = _KernelLibrary

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _NEEDLESS_PASSES]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library, collecting = library, gc.isenabled()
        gc.disable()  # or a tenth of the time goes to scanning what the compiler still needs
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class LoopCompiler(KernelCompiler):
    library = _LoopLibrary
