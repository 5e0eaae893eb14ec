"""Where the entries lie, in the rows that the package's docstring describes.

Entry ``e`` of a row has its real part in lane ``e % LANES`` of vector ``2 * (e // LANES)``, and its
imaginary part in the vector after that.
"""

from numba import types

from ..._jit.compiler import dual_use
from ..._jit.numba_internals import cgutils
from ..._jit.target import LANES
from ..._jit.vector import Emitter, Rows, Value, emitted


@dual_use
def padded(entries: int) -> int:
    return (entries + LANES - 1) & -LANES


@dual_use
def row_start(row: int) -> int:
    """The entries of a triangle before that row."""
    whole, rest = row // LANES, row % LANES
    return (LANES * whole // 2 + rest) * (whole + 1) * LANES


def columns_of(emit: Emitter, entry: Value) -> list[Value]:
    real = emit.index(entry, emit.builder.and_(entry, emit.integer(-LANES)))
    return [real, emit.index(real, LANES)]


def complex_of(emit: Emitter, parts: list[Value]) -> Value:
    return cgutils.pack_struct(emit.builder, parts)


@emitted(types.complex128)
def get(emit: Emitter, array: Rows, row: Value, entry: Value) -> Value:
    return complex_of(emit, [array.read(row, column) for column in columns_of(emit, entry)])


@emitted()
def put(emit: Emitter, array: Rows, row: Value, entry: Value, *parts: Value) -> None:
    for column, part in zip(columns_of(emit, entry), parts, strict=True):
        emit.builder.store(part, array.scalar(row, column))
