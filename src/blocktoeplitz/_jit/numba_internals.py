"""Every use of what Numba does not promise to keep. A test fails if any of it stops working.

Most of it takes out of the compiler the work that kernels do not need, which halves the first
call's wait: Numba optimises a function three times over to remove reference counting, and kernels
have none. The rest lets kernels be cached, and call each other, on our terms.
"""

import gc
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, codegen, compiler, config, serialize
from numba.core.compiler_lock import global_compiler_lock

__all__ = ["cgutils", "config", "global_compiler_lock"]

NEEDLESS_PASSES = (
    *("InlineClosureLikes", "InlineInlinables", "InlineOverloads", "MakeFunctionToJitFunction"),
    *("DeadBranchPrune", "NopythonRewrites", "WithLifting"),
    "IRLegalization",  # which marks where each reference ends
)
_LOADS_UNPREPARED_UP_TO = (0, 68)


class KernelLibrary(codegen.JITCodeLibrary):
    vectorize = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        try:
            passes, builder = self.own_passes()
        except (AttributeError, TypeError):  # merely slower to compile
            super()._optimize_final_module()
        else:
            passes.run(self._final_module, builder)

    def own_passes(self) -> tuple[Any, Any]:
        tuning = binding.create_pipeline_tuning_options(speed_level=1 + self.vectorize)
        tuning.loop_vectorization = tuning.loop_unrolling = self.vectorize
        builder = binding.create_pass_builder(self.codegen._tm, tuning)
        return builder.getModulePassManager(), builder


class _LoopLibrary(KernelLibrary):
    vectorize = True


class KernelCompiler(compiler.Compiler):
    """For kernels whose vectors are explicit, or that have no loop worth vectorising."""

    library: Any = KernelLibrary

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in NEEDLESS_PASSES]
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


# Reference counting would dominate the calls on short rows.
LEAN_OPTIONS: dict[str, Any] = {"pipeline_class": KernelCompiler, "_nrt": False}


def cpu_features() -> str:
    return codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def use_cache(dispatcher: Any, cache: Any) -> None:
    dispatcher._cache = cache


def to_bytes(compiled: Any) -> bytes:
    return serialize.dumps(compiled._reduce())


def from_bytes(content: bytes, context: Any) -> Any:
    # No kernel uses Numba's runtime, so the compiler need not be set up for them, which would
    # be a quarter of a short program's time.
    if numba.version_info.short > _LOADS_UNPREPARED_UP_TO:
        context.refresh()
    return compiler.CompileResult._rebuild(context, *pickle.loads(content))


def address_of(compiled: Any) -> int:
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def data_model(context: Any, kind: Any) -> Any:
    return context.data_model_manager[kind]


def emit_raise(context: Any, builder: Any, error: type[Exception] | None, *words: str) -> None:
    """Leave the kernel with that error or, for None, with the one that Python has set."""
    if error is None:
        context.call_conv.return_exc(builder)
    else:
        context.call_conv.return_user_exc(builder, error, words)


def emit_pickled(context: Any, builder: Any, function: Callable[[], int]) -> Any:
    return context.get_python_api(builder).serialize_object(function)


def emit_ask_python(context: Any, builder: Any, pickled: Any) -> Any:
    """Call a pickled function for an address; null if it raised."""
    python = context.get_python_api(builder)
    address, lock = cgutils.alloca_once(builder, cgutils.voidptr_t), python.gil_ensure()
    function = python.unserialize(pickled)
    with builder.if_then(cgutils.is_not_null(builder, function)):
        number = python.call_function_objargs(function, ())
        python.decref(function)
        with builder.if_then(cgutils.is_not_null(builder, number)):
            builder.store(python.long_as_voidptr(number), address)
            python.decref(number)
    python.gil_release(lock)
    return builder.load(address)


def emit_call_at(
    context: Any, builder: Any, address: ir.Value, result: Any, kinds: Sequence[Any], values: Any
) -> Any:
    """Call the kernel at that address, and pass on any error."""
    convention = context.call_conv
    pointer = builder.bitcast(address, convention.get_function_type(result, kinds).as_pointer())
    status, value = convention.call_function(builder, pointer, result, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value
