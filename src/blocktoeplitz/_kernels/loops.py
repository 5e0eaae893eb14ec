"""Short loops over vectors, which the other kernels are made of.

The first few take one-dimensional arrays, and are left to the compiler. The rest take a contiguous
array of any shape and the number of one of its rows, counting the leading axes as one. They are
written as explicit vectors, which on short rows is several times as fast.
"""

import math
from functools import reduce
from typing import Any

from .._jit.language import Emitter, Rows, Value, emitted, helper, larger, smaller
from .._jit.target import LANES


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


@helper
def powers_of_two(exponent: int) -> tuple[float, float]:
    """Two factors whose product is ``2**exponent``, which itself may be out of range."""
    half = smaller(larger(exponent >> 1, -1022), 1022)
    return math.ldexp(1.0, half), math.ldexp(1.0, smaller(larger(exponent - half, -1022), 1023))


def _whole_vectors(emit: Emitter, start: Value, stop: Value) -> Value:
    """Where the whole vectors from ``start`` end."""
    return emit.index(start, emit.builder.and_(emit.builder.sub(stop, start), emit.integer(-LANES)))


@emitted(float)
def row_product(emit: Emitter, x: Rows, x_row: Value, y: Rows, y_row: Value) -> Value:
    """``Re sum(conj(x) * y)``."""
    builder, edge = emit.builder, _whole_vectors(emit, emit.integer(0), x.length)
    held = emit.hold([emit.constant([0.0])] * 3)
    with emit.loop(0, edge, LANES) as column:
        # Three sums take turns, so that none waits for its last term.
        first, *rest = emit.recall(held)
        terms = x.load(x_row, column), y.load(y_row, column)
        emit.update(held, [*rest, emit.multiply_add(first, *terms)])
    total = emit.hold(emit.total(reduce(builder.fadd, emit.recall(held))))
    with emit.loop(edge, x.length) as column:
        term = builder.fmul(x.read(x_row, column), y.read(y_row, column))
        emit.update(total, builder.fadd(emit.recall(total), term))
    return emit.recall(total)


@emitted()
def add_row(
    emit: Emitter,
    target: Rows,
    target_row: Value,
    source: Rows,
    row: Value,
    shift: Value,
    stop: Value,
    factor: Value,
) -> None:
    """``target[target_row, t] += factor * source[row, t + shift]``.

    The source counts as zero before its start and from ``stop`` on. ``factor`` is real.
    """
    builder, shift = emit.builder, emit.index(0, shift, source.parts)
    low = emit.larger(builder.neg(shift), 0)
    high = emit.smaller(builder.sub(emit.index(0, stop, source.parts), shift), target.length)
    edge = _whole_vectors(emit, low, emit.larger(low, high))
    with emit.loop(low, edge, LANES) as column:
        term = source.load(row, emit.index(column, shift))
        total = emit.multiply_add(target.load(target_row, column), emit.splat(factor), term)
        target.store(target_row, column, total)
    with emit.loop(edge, high) as column:
        term = builder.fmul(factor, source.read(row, emit.index(column, shift)))
        total = builder.fadd(target.read(target_row, column), term)
        builder.store(total, target.scalar(target_row, column))


@emitted()
def scale_row(emit: Emitter, array: Rows, row: Value, factor: Value) -> None:
    builder, edge = emit.builder, _whole_vectors(emit, emit.integer(0), array.length)
    with emit.loop(0, edge, LANES) as column:
        array.store(row, column, builder.fmul(array.load(row, column), emit.splat(factor)))
    with emit.loop(edge, array.length) as column:
        builder.store(builder.fmul(array.read(row, column), factor), array.scalar(row, column))


@emitted()
def clear(emit: Emitter, array: Rows) -> None:
    emit.clear(array)
