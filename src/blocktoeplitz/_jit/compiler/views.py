"""Arrays inside a kernel, which may allocate nothing: views of a workspace, and their dtypes."""

from functools import reduce
from typing import Any

from numba import types
from numba.extending import intrinsic

from ..target import LINE
from .numba_internals import cgutils, data_model, emit_raise

_WORK = types.Array(types.float64, 1, "C")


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
