"""All the kernels for the level that is being built, as one object file."""

from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir

from ..signatures import symbol_of
from ..target import LEVEL
from . import kernels
from . import numba_internals as internals

_WORD = ir.IntType(64)


def _emit_entry(module: ir.Module, name: str, kernel: Any, kinds: Sequence[Any]) -> None:
    """``int entry(result, error, words)``, which calls the kernel with one word for each field."""
    callee = kernels.declare(module, kernel, kinds)
    result, error, *fields = callee.args
    shape = ir.FunctionType(ir.IntType(32), [result.type, error.type, _WORD.as_pointer()])
    entry = ir.Function(module, shape, name)
    builder = ir.IRBuilder(entry.append_basic_block())
    words = (builder.gep(entry.args[2], [_WORD(index)]) for index in range(len(fields)))
    values = [
        builder.load(builder.bitcast(word, field.type.as_pointer()))
        for word, field in zip(words, fields, strict=True)
    ]
    builder.ret(builder.call(callee, [*entry.args[:2], *values]))


def machine_code() -> bytes:
    entries = ir.Module()
    for kernel, index, kinds in kernels.every_signature():
        _emit_entry(entries, symbol_of(kernel.py_func, LEVEL.name, bool(index)), kernel, kinds)
    whole = binding.parse_assembly(str(entries))
    exported = {function.name for function in whole.functions if not function.is_declaration}
    machine = internals.target_machine()
    whole.triple, whole.data_layout = machine.triple, str(machine.target_data)
    for name, link in kernels.LINKS.items():
        whole.link_in(internals.module_of(kernels.compile_link(link), name))
    for value in (*whole.functions, *whole.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "internal"
    passes, tuning = binding.create_new_module_pass_manager(), binding.PipelineTuningOptions()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(whole, binding.create_pass_builder(machine, tuning))
    return bytes(machine.emit_object(whole))
