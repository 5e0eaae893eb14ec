"""Where the entries lie."""

from numba import types

from ..._jit.compiler import shared
from ..._jit.target import LANES
from ..._jit.vector import Emitter, Rows, Value, emitted


@shared
def padded(entries: int) -> int:
    return (entries + LANES - 1) & -LANES


@shared
def row_start(row: int) -> int:
    """The entries of a triangle before that row."""
    whole, rest = row // LANES, row % LANES
    return (LANES * whole // 2 + rest) * (whole + 1) * LANES


def columns_of(emit: Emitter, entry: Value) -> list[Value]:
    real = emit.index(entry, emit.builder.and_(entry, emit.integer(-LANES)))
    return [real, emit.index(real, LANES)]


def complex_of(emit: Emitter, parts: list[Value]) -> Value:
    number = emit.context.make_complex(emit.builder, types.complex128)
    number.real, number.imag = parts
    return number._getvalue()


@emitted(types.complex128)
def get(emit: Emitter, array: Rows, row: Value, entry: Value) -> Value:
    return complex_of(emit, [array.read(row, column) for column in columns_of(emit, entry)])


@emitted()
def put(emit: Emitter, array: Rows, row: Value, entry: Value, *parts: Value) -> None:
    for column, part in zip(columns_of(emit, entry), parts, strict=True):
        emit.builder.store(part, array.scalar(row, column))
