"""Spectra that are a Hermitian matrix at every frequency."""

from typing import Any

from numba import types
from numba.core import cgutils

from ..._jit.compiler import kernel
from ..._jit.mode import flush_subnormals, restore_mode
from ..._jit.scalars import smaller
from ..._jit.target import LANES
from ..._jit.vector import Emitter, Rows, Value, emitted
from ..._jit.views import carve
from ..loops import add_row, clear
from .passes import PAIR, Pair, load_pair, store_pair

_RUNNING_TERMS = 32  # in one sum; more like terms would round the same way too often


class _Matrix:
    """The matrices at one vector of frequencies."""

    def __init__(self, emit: Emitter, spectrum: Rows, f: Value, m: Value) -> None:
        self.emit, self.spectrum, self.f, self.m = emit, spectrum, f, m

    def _column(self, index: tuple[Value, Value]) -> Value:
        return self.emit.index(0, self.emit.index(index[1], index[0], self.m), PAIR)

    def __getitem__(self, index: tuple[Value, Value]) -> Pair:
        return load_pair(self.emit, self.spectrum, self.f, self._column(index))

    def __setitem__(self, index: tuple[Value, Value], pair: Pair) -> None:
        store_pair(self.emit, self.spectrum, self.f, self._column(index), pair)

    def prefetch(self, index: tuple[Value, Value]) -> None:
        self.spectrum.prefetch(self.f, self._column(index))


@emitted()
def complete(emit: Emitter, spectrum: Rows, lags: Rows) -> None:
    """From the spectrum of the conjugate lags after the first, that of the whole matrix."""
    builder, m = emit.builder, lags.shape[0]
    with emit.loop(0, spectrum.shape[0]) as f, emit.loop(0, m) as i, emit.loop(i, m) as j:
        matrix = _Matrix(emit, spectrum, f, m)
        above, below, row = matrix[i, j], matrix[j, i], emit.index(j, i, m)
        pair = [builder.fadd(below[0], above[0]), builder.fsub(below[1], above[1])]
        for part in range(lags.parts):
            pair[part] = builder.fadd(pair[part], lags.broadcast(row, part))
        matrix[j, i] = [pair[0], builder.fneg(pair[1])]
        matrix[i, j] = pair


@emitted(types.boolean)
def _sweep(emit: Emitter, spectrum: Rows, f: Value, m: Value, k: Value, saved: Rows) -> Value:
    """One step of Gauss-Jordan on the upper triangle; False unless the pivots are positive.

    After every step the triangle is that of minus the inverse. ``saved`` holds row ``k``.
    """
    builder, matrix, row = emit.builder, _Matrix(emit, spectrum, f, m), _Matrix(emit, saved, 0, m)
    pivot, zero = matrix[k, k][0], emit.constant([0.0])
    reciprocal = builder.fdiv(emit.constant([1.0]), pivot)
    with emit.loop(0, k) as j:
        real, imaginary = matrix[j, k]
        row[0, j] = [real, builder.fneg(imaginary)]
    with emit.loop(k, m) as j:
        row[0, j] = matrix[k, j]
    add, subtract = emit.multiply_add, emit.multiply_subtract
    with emit.loop(0, m) as i:
        x = [builder.fmul(part, reciprocal) for part in row[0, i]]
        with emit.loop(i, m) as j:
            y, (real, imaginary) = row[0, j], matrix[i, j]
            matrix[i, j] = [
                subtract(subtract(real, x[0], y[0]), x[1], y[1]),
                add(subtract(imaginary, x[0], y[1]), x[1], y[0]),
            ]
        matrix[i, k] = [x[0], builder.fneg(x[1])]
    with emit.loop(k, m) as j:
        matrix[k, j] = [builder.fmul(part, reciprocal) for part in row[0, j]]
    matrix[k, k] = [builder.fneg(reciprocal), zero]
    lanes, positive = builder.fcmp_ordered(">", pivot, zero), cgutils.true_bit
    for lane in range(LANES):
        positive = builder.and_(positive, builder.extract_element(lanes, cgutils.int32_t(lane)))
    return positive


@emitted()
def _negate_and_mirror(emit: Emitter, spectrum: Rows, f: Value, m: Value) -> None:
    matrix, negate = _Matrix(emit, spectrum, f, m), emit.builder.fneg
    with emit.loop(0, m) as i, emit.loop(i, m) as j:
        real, imaginary = matrix[i, j]
        matrix[j, i] = [negate(real), imaginary]
        matrix[i, j] = [negate(real), negate(imaginary)]


@kernel
def invert_definite(spectrum: Any, m: int, start: int, stop: int, saved: Any) -> bool:
    """Invert in place at frequency vectors ``start:stop``; False unless all are definite.

    ``saved`` is ``(1, m * PAIR)`` scratch.
    """
    definite, mode = True, flush_subnormals()
    for f in range(start, stop):
        for k in range(m):
            definite = definite and _sweep(spectrum, f, m, k, saved)
        _negate_and_mirror(spectrum, f, m)
    restore_mode(mode)
    return definite


@emitted()
def _multiply_row(
    emit: Emitter, spectrum: Rows, x: Rows, y: Rows, recent: Rows, *where: Value
) -> None:
    """Add row ``i`` of the upper triangle to ``y[i, j]``, and its mirror image to ``recent``."""
    f, m, columns, i, j = where
    builder, index, matrix = emit.builder, emit.index, _Matrix(emit, spectrum, f, m)
    add, subtract, zero = emit.multiply_add, emit.multiply_subtract, emit.constant([0.0])
    given, later = _Matrix(emit, x, f, columns), _Matrix(emit, recent, 0, columns)
    own = given[i, j]
    totals = emit.hold([builder.fmul(matrix[i, i][0], part) for part in own])
    with emit.loop(index(i, 1), m, _RUNNING_TERMS) as low:
        held = emit.hold([zero] * 4)
        with emit.loop(low, emit.smaller(index(low, _RUNNING_TERMS), m)) as c:
            matrix.prefetch((index(i, 1), c))
            a, b, sums, (real, imaginary) = (
                matrix[i, c],
                given[c, j],
                emit.recall(held),
                later[c, j],
            )
            emit.update(held, [add(sums[t], a[t >> 1], b[t & 1]) for t in range(4)])
            later[c, j] = [
                add(add(real, a[0], own[0]), a[1], own[1]),
                subtract(add(imaginary, a[0], own[1]), a[1], own[0]),
            ]
        sums = emit.recall(held)
        found = builder.fsub(sums[0], sums[3]), builder.fadd(sums[1], sums[2])
        emit.update(totals, list(map(builder.fadd, emit.recall(totals), found)))
    image = _Matrix(emit, y, f, columns)
    image[i, j] = list(map(builder.fadd, image[i, j], emit.recall(totals)))


@kernel
def multiply(left: Any, right: Any, out: Any, job: tuple[int, ...], work: Any) -> None:
    """As `product.multiply`, reading half of ``left``. ``job`` is ``(m, columns, start, stop)``."""
    m, columns, start, stop = job
    recent, _ = carve(work, (1, m * columns * PAIR), work)
    mode = flush_subnormals()
    for f in range(start, stop):
        clear(out[f])
        for top in range(0, m, _RUNNING_TERMS):
            clear(recent)
            for i in range(top, smaller(top + _RUNNING_TERMS, m)):
                for j in range(columns):
                    _multiply_row(left, right, out, recent, f, m, columns, i, j)
            add_row(out, f, recent, 0, 0, recent.size, 1.0)
    restore_mode(mode)
