"""Spectra that are a Hermitian matrix at every frequency: the matrix's own, and its circulant's.

The lanes of a vector are frequencies, so a whole vector of ``m``-by-``m`` matrices is completed or
inverted at once, by the scalar algorithm. Entry ``[i, j]`` is pair ``i * m + j`` of a row.
"""

from ..._base.workspace import doubles_in
from ..._jit.language import (
    Emitter,
    Rows,
    Value,
    carve,
    emitted,
    flush_subnormals,
    kernel,
    restore_mode,
)
from ..._jit.signatures import Reals1, Reals2
from .passes import PAIR, Pair, load_pair, store_pair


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


@emitted()
def complete(emit: Emitter, spectrum: Rows, lags: Rows) -> None:
    """Make the Hermitian matrix's spectrum, in place, from that of ``conj(lags)`` without lag 0."""
    builder, m = emit.builder, lags.shape[0]
    with emit.loop(0, spectrum.shape[0]) as f, emit.loop(0, m) as i, emit.loop(i, m) as j:
        matrix = _Matrix(emit, spectrum, f, m)
        above, below, row = matrix[i, j], matrix[j, i], emit.index(j, i, m)
        pair = [builder.fadd(below[0], above[0]), builder.fsub(below[1], above[1])]
        for part in range(lags.parts):
            pair[part] = builder.fadd(pair[part], lags.broadcast(row, part))
        matrix[j, i] = [pair[0], builder.fneg(pair[1])]
        matrix[i, j] = pair


@emitted(bool)
def _sweep(emit: Emitter, spectrum: Rows, f: Value, m: Value, k: Value, saved: Rows) -> Value:
    """Step ``k`` of Gauss-Jordan on the upper triangle; False unless the pivots are positive.

    After all ``m`` steps the triangle is that of minus the inverse. ``saved`` is scratch for one
    row.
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
    return emit.is_positive(pivot)


@emitted()
def _negate_and_mirror(emit: Emitter, spectrum: Rows, f: Value, m: Value) -> None:
    matrix, negate = _Matrix(emit, spectrum, f, m), emit.builder.fneg
    with emit.loop(0, m) as i, emit.loop(i, m) as j:
        real, imaginary = matrix[i, j]
        matrix[j, i] = [negate(real), imaginary]
        matrix[i, j] = [negate(real), negate(imaginary)]


def invert_work(m: int) -> int:
    return doubles_in((m, PAIR))


@kernel
def invert_definite(spectrum: Reals2, m: int, start: int, stop: int, work: Reals1) -> bool:
    """Invert in place at frequency vectors ``start:stop``; False unless all are definite."""
    saved, _ = carve(work, (1, m * PAIR), work)
    definite, mode = True, flush_subnormals()
    for f in range(start, stop):
        for k in range(m):
            definite = definite and _sweep(spectrum, f, m, k, saved)
        _negate_and_mirror(spectrum, f, m)
    restore_mode(mode)
    return definite
