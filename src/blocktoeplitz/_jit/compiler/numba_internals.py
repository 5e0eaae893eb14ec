"""Every use of what Numba does not promise to keep. A test fails if any of it stops working.

Some of it takes out of the compiler the work that kernels do not need, which halves the time of a
build: Numba optimises a function three times over to remove reference counting, and kernels have
none. The rest lets kernels be cached, call each other, and be compiled for another CPU.
"""

import functools
import gc
import pickle
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, codegen, compiler, config, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ..levels import being_built

__all__ = ["cgutils", "config", "global_compiler_lock"]

NEEDLESS_PASSES = (
    *("InlineClosureLikes", "InlineInlinables", "InlineOverloads", "MakeFunctionToJitFunction"),
    *("DeadBranchPrune", "NopythonRewrites", "WithLifting"),
    "IRLegalization",  # which marks where each reference ends
)


@functools.cache
def target_machine() -> Any:
    """LLVM's description of the CPU to compile for."""
    if not being_built:
        return cpu_target.target_context.codegen()._tm
    binding.initialize_all_targets(), binding.initialize_all_asmprinters()
    target = binding.Target.from_triple(f"{being_built.machine}-unknown-linux-gnu")
    return target.create_target_machine(being_built.cpu, being_built.features, 3, "pic", "small")


class KernelLibrary(codegen.JITCodeLibrary):
    vectorize = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=1 + self.vectorize)
        tuning.loop_vectorization = tuning.loop_unrolling = self.vectorize
        builder = binding.create_pass_builder(target_machine(), tuning)
        builder.getModulePassManager().run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if being_built:  # for a CPU that may not be this one, so it is not loaded
            self._finalized = True
        else:
            super()._finalize_final_module()


def _leave_kernels_unloaded() -> None:
    """Numba asks for each function's entry point, even when nothing is to call it."""
    context = cpu_target.target_context
    load = context.get_executable

    def unless_ours(library: Any, *rest: Any) -> Any:
        if not isinstance(library, KernelLibrary):
            return load(library, *rest)
        library.finalize()
        return [].pop  # it must be a built-in function, and unlike any other

    context.get_executable = unless_ours


if being_built:
    _leave_kernels_unloaded()


class KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in NEEDLESS_PASSES]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        library = KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        library.vectorize = hasattr(function, "is_vectorized")
        library.enable_object_caching()
        self.state.library, collecting = library, gc.isenabled()
        gc.disable()  # or a tenth of the time goes to scanning what the compiler still needs
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


# Reference counting would dominate the calls on short rows.
LEAN_OPTIONS: dict[str, Any] = {"pipeline_class": KernelCompiler, "_nrt": False}


def cpu_features() -> str:
    return codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def use_cache(dispatcher: Any, cache: Any) -> None:
    dispatcher._cache = cache


def to_bytes(compiled: Any, links: list[Any]) -> bytes:
    return serialize.dumps((links, compiled._reduce()))


def from_bytes(content: bytes, context: Any, load: Callable[[Any], object]) -> Any:
    """Undo `to_bytes`. Each of the links is given to ``load`` first."""
    links, parts = pickle.loads(content)
    for link in links:
        load(link)
    return compiler.CompileResult._rebuild(context, *parts)


def called_symbols(compiled: Any) -> list[str]:
    return [own.name for own in compiled.library._final_module.functions if own.is_declaration]


def module_of(compiled: Any, symbol: str) -> Any:
    """A copy of a kernel's LLVM module for the target, with the kernel renamed to ``symbol``."""
    module, machine = compiled.library._final_module.clone(), target_machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.get_function(compiled.fndesc.llvm_func_name).name = symbol
    return module


def address_of(compiled: Any) -> int:
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def data_model(context: Any, kind: Any) -> Any:
    return context.data_model_manager[kind]


def emit_raise(context: Any, builder: Any, error: type[Exception], message: str) -> None:
    context.call_conv.return_user_exc(builder, error, (message,))


def function_type(result: Any, kinds: Sequence[Any]) -> ir.FunctionType:
    return cpu_target.target_context.call_conv.get_function_type(result, kinds)


def emit_call(builder: Any, function: Any, result: Any, kinds: Sequence[Any], values: Any) -> Any:
    """Call a kernel, and pass on any error."""
    convention = cpu_target.target_context.call_conv
    status, value = convention.call_function(builder, function, result, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value
