"""Short loops over vectors."""

from typing import Any

from numba import types
from numba.core import cgutils

from .codegen.jit import helper
from .codegen.target import LANES
from .codegen.vector import Emitter, Rows, Value, emitted


def _dot(x: Any, y: Any) -> Any:
    total = x.dtype.type(0)
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


dot = helper(_dot, fastmath={"contract", "reassoc"})  # only this sum may be reordered


@helper
def add_conjugate(target: Any, factor: Any, source: Any) -> None:
    """``target += factor * conj(source)``."""
    for i in range(len(target)):
        target[i] += factor * source[i].conjugate()


@helper
def energy(x: Any) -> float:
    return x.real * x.real + x.imag * x.imag


# The rest take one row of a contiguous array, whose leading axes count as one. On short rows
# they are several times as fast as the compiler's own loops.


@emitted(types.float64)
def row_product(emit: Emitter, x: Rows, x_row: Value, y: Rows, y_row: Value) -> Value:
    """``Re sum(conj(x) * y)``."""
    held, span = emit.hold([emit.constant([0.0])] * 2), (0, x.length)
    with emit.loop(0, x.length, LANES) as column:
        # Two sums take turns, so that neither waits for its last term.
        first, second = emit.recall(held)
        terms = x.load_within(x_row, column, span), y.load_within(y_row, column, span)
        emit.update(held, [second, emit.multiply_add(first, *terms)])
    return emit.total(emit.builder.fadd(*emit.recall(held)))


@emitted()
def add_row(emit: Emitter, target: Rows, target_row: Value, source: Rows, *where: Value) -> None:
    """``target[t] += factor * source[t + shift]``, given ``(row, shift, stop, factor)``.

    The source counts as zero before its start and from ``stop`` on. ``factor`` is real.
    """
    source_row, shift, stop, factor = where
    own, other = (0, target.length), (0, emit.index(0, stop, source.parts))
    with emit.loop(0, target.length, LANES) as column:
        term = source.load_within(source_row, emit.index(column, shift, source.parts), other)
        total = emit.multiply_add(
            target.load_within(target_row, column, own), emit.splat(factor), term
        )
        target.store_within(target_row, column, own, total)


@emitted()
def set_row(emit: Emitter, target: Rows, target_row: Value, source: Rows, *where: Value) -> None:
    """``target[t] = factor * source[t]``, given ``(row, factor)``."""
    span = (0, target.length)
    with emit.loop(0, target.length, LANES) as column:
        term = emit.builder.fmul(source.load_within(where[0], column, span), emit.splat(where[1]))
        target.store_within(target_row, column, span, term)


@emitted()
def clear(emit: Emitter, array: Rows) -> None:
    size = emit.index(0, array.size, 8)
    cgutils.memset(emit.builder, array.data, size, 0)
