"""Treating subnormal numbers as zero.

Decaying covariances breed them, x86 is slow on them, and beside a unit diagonal they are far
below rounding.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..target import LEVEL
from .numba_internals import cgutils

_IS_X86 = LEVEL.machine == "x86_64"
_WORD = ir.IntType(32)
_FLUSH_TO_ZERO_BITS = 0x8040


def _access(builder: Any, instruction: str, slot: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(
        builder.module, signature, f"llvm.x86.sse.{instruction}"
    )
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


def _emit_mode(builder: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, _WORD(0))
    if _IS_X86:
        _access(builder, "stmxcsr", slot)
    return builder.load(slot)


def _emit_set_mode(builder: Any, mode: Any) -> None:
    if _IS_X86:
        _access(builder, "ldmxcsr", cgutils.alloca_once_value(builder, mode))


def _emit_unless_flushing(builder: Any, before: Any, mode: Any) -> None:
    """Setting the mode is slow, so only the outermost kernel does it."""
    flushing = builder.and_(before, _WORD(_FLUSH_TO_ZERO_BITS))
    with builder.if_then(builder.icmp_unsigned("!=", flushing, _WORD(_FLUSH_TO_ZERO_BITS))):
        _emit_set_mode(builder, mode)


@intrinsic
def flush_subnormals(typing_context: Any) -> Any:
    """Treat subnormals as zero on this thread, and return the mode to restore."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mode = _emit_mode(builder)
        _emit_unless_flushing(builder, mode, builder.or_(mode, _WORD(_FLUSH_TO_ZERO_BITS)))
        return mode

    return types.int32(), generate


@intrinsic
def restore_mode(typing_context: Any, mode: Any) -> Any:
    """Undo `flush_subnormals`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _emit_unless_flushing(builder, arguments[0], arguments[0])

    return types.void(types.int32), generate
