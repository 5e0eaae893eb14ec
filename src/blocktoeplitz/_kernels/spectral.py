"""Matrix algebra at every frequency, on complex arrays of shape ``(rows, columns, frequencies)``.

Vectors run along the frequency axis, which is padded to whole cache lines, so one kernel is
fast for every matrix size.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from .codegen.jit import kernel
from .codegen.target import LANES, LINE, REGISTERS
from .codegen.vector import Emitter, Rows, Value, flush_subnormals, restore_mode

_TALL = 4 if REGISTERS >= 32 else 2
_BLOCK_DOUBLES = 16384
_LONGEST_BLOCK = 512
_AHEAD = 4 * LINE
_BAND_LINES = 2048  # of the left factor, kept in L2 while the right one streams past
_SWAPPED = [lane ^ 1 for lane in range(LANES)]
_REAL = [lane & ~1 for lane in range(LANES)]
_IMAGINARY = [lane | 1 for lane in range(LANES)]


def _emit_tile(
    emit: Emitter, arrays: list[Rows], scalars: list[Value], height: int, width: int
) -> None:
    left, right, out = arrays
    row, column, row_step, inner_step, conjugate, start, stop = scalars
    builder, index = emit.builder, emit.index
    inner, columns = right.shape[:2]
    conjugate = builder.icmp_signed("!=", conjugate, emit.integer(0))
    zero = emit.constant([0.0])
    # x * y = x * Re(y) + (i x) * Im(y); the signs make x or conj(x), and i times it.
    signs = builder.select(conjugate, emit.constant([0.0, -0.0]), zero)
    swapped_signs = builder.select(conjugate, zero, emit.constant([-0.0, 0.0]))
    with emit.loop(start, stop, LANES) as position:
        ahead = index(position, _AHEAD)

        def load(array: Rows, place: Value) -> Value:
            array.prefetch(place, ahead)  # there are more streams than the hardware follows
            return array.load(place, position)

        sums = {(i, j): emit.hold(zero) for i in range(height) for j in range(width)}
        with emit.loop(0, inner) as k:
            offset = index(0, k, inner_step)
            loaded = [load(left, index(offset, index(row, i), row_step)) for i in range(height)]
            x = [emit.flip_signs(value, signs) for value in loaded]
            ix = [emit.flip_signs(emit.shuffle(value, _SWAPPED), swapped_signs) for value in loaded]
            for j in range(width):
                y = load(right, index(index(column, j), k, columns))
                for factors, lanes in ((x, _REAL), (ix, _IMAGINARY)):
                    part = emit.shuffle(y, lanes)
                    for i in range(height):
                        total = emit.multiply_add(emit.recall(sums[i, j]), factors[i], part)
                        emit.update(sums[i, j], total)
        for (i, j), total in sums.items():
            target = index(index(column, j), index(row, i), columns)
            out.prefetch(target, ahead)
            out.store(target, position, emit.recall(total))


def _tile(height: int, width: int) -> Callable[..., None]:
    @intrinsic
    def tile(typing_context: Any, left: Any, right: Any, out: Any, scalars: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            emit = Emitter(context, builder)
            arrays = [Rows(emit, signature.args[i], arguments[i]) for i in range(3)]
            values = [builder.extract_value(arguments[3], i) for i in range(7)]
            _emit_tile(emit, arrays, values, height, width)

        return types.void(left, right, out, types.UniTuple(types.intp, 7)), generate

    return tile


_large, _pair, _tall = _tile(_TALL, 4), _tile(_TALL, 2), _tile(_TALL, 1)
_small, _single = _tile(2, 2), _tile(1, 1)


@kernel
def multiply(left: Any, right: Any, out: Any, form: tuple[int, int], start: int, stop: int) -> None:
    """``out = left @ right`` at frequencies ``start:stop``.

    ``form`` says whether to transpose ``left``, and whether to conjugate it.
    """
    rows, columns = out.shape[:2]
    inner = right.shape[0]
    transpose, conjugate = form
    row_step, inner_step = (1, rows) if transpose else (inner, 1)
    height = _TALL if rows >= _TALL else min(rows, 2)
    width = 4 if columns >= 4 and height == _TALL else 2 if columns >= 2 and height > 1 else 1
    if width == 1 and height < _TALL:
        height = 1
    # With few columns nothing is reused, and long runs of frequencies suit the prefetcher.
    block = _LONGEST_BLOCK
    if columns > width:
        block = min(block, max(LINE, _BLOCK_DOUBLES // (inner * (rows + columns)) & -LINE))
    band = max(height, _BAND_LINES // inner // height * height)
    mode = flush_subnormals()
    for low in range(2 * start, 2 * stop, block):
        high = min(low + block, 2 * stop)
        for top in range(0, rows, band):
            for j in range(0, columns, width):
                for i in range(top, min(top + band, rows), height):
                    # A tile at the edge steps back, and recomputes a few entries.
                    row, column = min(i, rows - height), min(j, columns - width)
                    scalars = (row, column, row_step, inner_step, conjugate, low, high)
                    if width == 4:
                        _large(left, right, out, scalars)
                    elif width == 2 and height == _TALL:
                        _pair(left, right, out, scalars)
                    elif width == 2:
                        _small(left, right, out, scalars)
                    elif height > 1:
                        _tall(left, right, out, scalars)
                    else:
                        _single(left, right, out, scalars)
    restore_mode(mode)


@intrinsic
def _add_product(typing_context: Any, array: Any, scalars: Any) -> Any:
    """``array[target] += array[left] * array[right]`` on whole vectors of flattened rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = Emitter(context, builder)
        rows = Rows(emit, array, arguments[0])
        target, left, right, start, stop = (
            builder.extract_value(arguments[1], i) for i in range(5)
        )
        with emit.loop(start, stop, LANES) as position:
            total, x, y = (rows.load(row, position) for row in (target, left, right))
            ix = emit.flip_signs(emit.shuffle(x, _SWAPPED), emit.constant([-0.0, 0.0]))
            total = emit.multiply_add(total, x, emit.shuffle(y, _REAL))
            rows.store(target, position, emit.multiply_add(total, ix, emit.shuffle(y, _IMAGINARY)))

    return types.void(array, types.UniTuple(types.intp, 5)), generate


@kernel
def invert_definite(matrices: Any, start: int, stop: int) -> bool:
    """Invert in place at frequencies ``start:stop``; False unless all are positive definite."""
    m = matrices.shape[0]
    block = max(2 * LINE, _BLOCK_DOUBLES // (m * m) & -LINE)
    for low in range(start, stop, block):
        high = min(low + block, stop)
        for k in range(m):
            pivot = matrices[k, k, low:high]
            for f in range(high - low):
                if not pivot[f].real > 0.0:
                    return False
                pivot[f] = 1.0 / pivot[f].real
            for i in range(m):
                if i == k:
                    continue
                factor = matrices[i, k, low:high]
                for f in range(high - low):
                    factor[f] *= -pivot[f].real
                for j in range(m):
                    if j != k:
                        _add_product(matrices, (i * m + j, i * m + k, k * m + j, 2 * low, 2 * high))
            for j in range(m):
                if j != k:
                    target = matrices[k, j, low:high]
                    for f in range(high - low):
                        target[f] *= pivot[f].real
    return True
