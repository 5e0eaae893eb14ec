"""The operations in kernels that Numba lacks, or is slow to compile.

They stand in for ``max``, ``min`` and making a record. They make views of a workspace, since a
kernel may allocate nothing. And they treat subnormal numbers as zero: decaying covariances breed
those, x86 is slow on them, and beside a unit diagonal they are far below rounding.
"""

import inspect
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..target import LEVEL, LINE
from .numba_internals import cgutils, data_model, emit_raise

_WORK = types.Array(types.float64, 1, "C")
_IS_X86 = LEVEL.machine == "x86_64"
_WORD = ir.IntType(32)
_FLUSH_TO_ZERO_BITS = 0x8040


def _chooser(relation: str) -> Any:
    def choose(typing_context: Any, first: Any, second: Any) -> Any:
        is_real = isinstance(first, types.Float) or isinstance(second, types.Float)
        kind = types.float64 if is_real else types.intp

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            compare = builder.fcmp_ordered if is_real else builder.icmp_signed
            return builder.select(compare(relation, *arguments[::-1]), *arguments[::-1])

        return kind(kind, kind), generate

    return intrinsic(choose)


# As in Python, a NaN is the result only if it comes first.
larger, smaller = _chooser(">"), _chooser("<")


def constructor(record: Any) -> Any:
    """Builds that `NamedTuple` of integers inside a kernel, with its keywords and defaults."""
    fields = inspect.signature(record).parameters.values()
    kind = types.NamedUniTuple(types.intp, len(fields), record)

    def build(typing_context: Any, *given: Any, **named: Any) -> Any:
        return kind(*kind), lambda context, builder, _, values: cgutils.pack_array(builder, values)

    context = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    build.__signature__ = inspect.Signature([context, *fields])  # type: ignore[attr-defined]
    return intrinsic(build)


def field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    """One member of an array's structure, such as its data or its shape."""
    return data_model(context, kind).get(builder, array, name)


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """Built in registers, since Numba's way through memory is several times as much to compile."""
    model, element = data_model(context, kind), context.get_data_type(kind.dtype)
    strides = [cgutils.intp_t(kind.dtype.bitwidth // 8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    fields = {
        "nitems": reduce(builder.mul, shape),
        "itemsize": strides[-1],
        "data": builder.bitcast(data, element.as_pointer()),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    array = model.get_value_type()(None)
    for name, value in fields.items():
        array = model.set(builder, array, value, name)
    return array


@intrinsic
def carve(typing_context: Any, work: Any, shape: Any, like: Any) -> Any:
    """Return an array of that shape from the start of a workspace, and the rest of the workspace.

    The array has the dtype of ``like``, which is an array or a number. Both results start on a
    cache line if ``work`` does. It raises `IndexError` if there is too little room.
    """
    kind = types.Array(getattr(like, "dtype", like), len(shape), "C")
    both = types.Tuple([kind, _WORK])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, room = (field(context, builder, _WORK, arguments[0], n) for n in ("data", "nitems"))
        lengths = cgutils.unpack_tuple(builder, arguments[1])
        array = _view(context, builder, kind, data, lengths)
        doubles = reduce(builder.mul, lengths, cgutils.intp_t(kind.dtype.bitwidth // 64))
        used = builder.and_(builder.add(doubles, cgutils.intp_t(LINE - 1)), cgutils.intp_t(-LINE))
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">", used, room)):
            emit_raise(context, builder, IndexError, "the workspace is too small")
        rest = _view(context, builder, _WORK, builder.gep(data, [used]), [builder.sub(room, used)])
        return context.make_tuple(builder, both, [array, rest])

    return both(_WORK, types.UniTuple(types.intp, len(shape)), like), generate


@intrinsic
def reshaped(typing_context: Any, array: Any, shape: Any) -> Any:
    """The start of a contiguous array in another shape, which the caller knows to fit."""
    assert array.layout == "C"
    kind = array.copy(ndim=len(shape))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = field(context, builder, array, arguments[0], "data")
        lengths = cgutils.unpack_tuple(builder, arguments[1])
        return _view(context, builder, kind, data, lengths)

    return kind(array, types.UniTuple(types.intp, len(shape))), generate


@intrinsic
def is_complex(typing_context: Any, array: Any) -> Any:
    """Whether the array is complex, as a constant that the compiler folds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.boolean, isinstance(array.dtype, types.Complex))

    return types.boolean(array), generate


@intrinsic
def join(typing_context: Any, like: Any, real: Any, imaginary: Any) -> Any:
    """A scalar of the dtype of ``like``; if that is real, ``imaginary`` is ignored."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_real = not isinstance(like.dtype, types.Complex)
        return arguments[1] if is_real else cgutils.pack_struct(builder, arguments[1:])

    return like.dtype(like, types.float64, types.float64), generate


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own intrinsics, given the type of its result."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, arguments)


def _access_mode(builder: Any, instruction: str, mode: Any) -> Any:
    """Read or set the mode, through a slot in memory that starts as ``mode``. Return the slot."""
    slot = cgutils.alloca_once_value(builder, mode)
    if _IS_X86:
        address = builder.bitcast(slot, cgutils.voidptr_t)
        call_llvm(builder, f"x86.sse.{instruction}", ir.VoidType(), address)
    return slot


def _emit_unless_flushing(builder: Any, before: Any, mode: Any) -> None:
    """Setting the mode is slow, so only the outermost kernel does it."""
    flushing = builder.and_(before, _WORD(_FLUSH_TO_ZERO_BITS))
    with builder.if_then(builder.icmp_unsigned("!=", flushing, _WORD(_FLUSH_TO_ZERO_BITS))):
        _access_mode(builder, "ldmxcsr", mode)


@intrinsic
def flush_subnormals(typing_context: Any) -> Any:
    """Treat subnormals as zero on this thread, and return the mode to restore."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mode = builder.load(_access_mode(builder, "stmxcsr", _WORD(0)))
        _emit_unless_flushing(builder, mode, builder.or_(mode, _WORD(_FLUSH_TO_ZERO_BITS)))
        return mode

    return types.int32(), generate


@intrinsic
def restore_mode(typing_context: Any, mode: Any) -> Any:
    """Undo `flush_subnormals`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _emit_unless_flushing(builder, arguments[0], arguments[0])

    return types.void(types.int32), generate
