"""Products and solves with the matrix at one frequency, each reading its triangle once or twice.

A row of the lower triangle is also a column of the upper one. So one pass along it both gathers
a dot product and spreads a multiple of it. Vectors are rows of the layout in `layout`.
"""

from typing import Any

from numba import types

from ..._base.tolerances import RUNNING_TERMS
from ..._base.tuning import TRIANGLE_AHEAD
from ..._jit.compiler import routine
from ..._jit.scalars import smaller
from ..._jit.vector import Emitter, Rows, Value, emitted
from ..._jit.views import carve
from ..fft.passes import PAIR, load_pair, store_pair
from ..loops import add_row, clear
from .layout import complex_of, get, padded, put, row_start


def _along_row(gathers: bool, spreads: bool) -> Any:
    """Gathering returns ``row @ x[j]``, and spreading does ``y[j] += conj(row) * factor``.

    The row is that many ``entries`` from ``start``, and ``parts`` are the factor's two.
    """

    @emitted(types.complex128)
    def generate(
        emit: Emitter,
        triangles: Rows,
        x: Rows,
        y: Rows,
        f: Value,
        start: Value,
        entries: Value,
        j: Value,
        *parts: Value,
    ) -> Value:
        builder, index, zero = emit.builder, emit.index, emit.constant([0.0])
        add, subtract = emit.multiply_add, emit.multiply_subtract
        factor, totals = [emit.splat(part) for part in parts], emit.hold([zero] * 2)
        length, span = index(0, entries, 2), RUNNING_TERMS * PAIR
        ahead = TRIANGLE_AHEAD if gathers else index(-TRIANGLE_AHEAD, length, -1)
        with emit.loop(0, length, span) as low:
            held = emit.hold([zero] * 4)
            with emit.loop(low, emit.smaller(index(low, span), length), PAIR) as c:
                a = load_pair(emit, triangles, f, index(c, start, 2))
                if spreads:  # the first pass over a triangle; alone, it runs from the last row
                    triangles.prefetch(f, index(index(c, start, 2), ahead))
                if gathers:
                    b, sums = load_pair(emit, x, j, c), emit.recall(held)
                    emit.update(held, [add(sums[i], a[i >> 1], b[i & 1]) for i in range(4)])
                if spreads:
                    real, imaginary = load_pair(emit, y, j, c)
                    real = add(add(real, a[0], factor[0]), a[1], factor[1])
                    imaginary = subtract(add(imaginary, a[0], factor[1]), a[1], factor[0])
                    store_pair(emit, y, j, c, [real, imaginary])
            sums = emit.recall(held)
            found = builder.fsub(sums[0], sums[3]), builder.fadd(sums[1], sums[2])
            emit.update(totals, list(map(builder.fadd, emit.recall(totals), found)))
        return complex_of(emit, [emit.total(total) for total in emit.recall(totals)])

    return generate


_gather, _spread = _along_row(True, False), _along_row(False, True)
_gather_and_spread = _along_row(True, True)


@routine
def multiply(triangles: Any, f: int, m: int, x: Any, y: Any, work: Any) -> None:
    """``y[j] = H @ x[j]``, where ``H`` is the Hermitian matrix at frequency ``f``."""
    recent, _ = carve(work, x.shape, x)
    clear(y)
    for top in range(0, m, RUNNING_TERMS):
        clear(recent)
        for i in range(top, smaller(top + RUNNING_TERMS, m)):
            start = row_start(i)
            for j in range(len(x)):
                own = get(x, j, i)
                total = _gather_and_spread(
                    triangles, x, recent, f, start, i + 1, j, own.real, own.imag
                )
                put(y, j, i, total.real, total.imag)
        for j in range(len(x)):
            add_row(y, j, recent, j, 0, 2 * padded(i + 1), 1.0)


@routine
def substitute(factors: Any, f: int, m: int, x: Any, y: Any) -> None:
    """``y[j] = (T^H T)^-1 @ x[j]``, with the factor ``T`` of frequency ``f``. It spoils ``x``."""
    for i in range(m - 1, -1, -1):
        start = row_start(i)
        reciprocal = get(factors, f, start + i).real
        for j in range(len(x)):
            rest = get(x, j, i)
            real, imaginary = rest.real * reciprocal, rest.imag * reciprocal
            _spread(factors, x, x, f, start, i, j, -real, -imaginary)
            put(x, j, i, real, imaginary)
    clear(y)
    for i in range(m):
        start = row_start(i)
        reciprocal = get(factors, f, start + i).real
        for j in range(len(x)):
            rest = get(x, j, i) - _gather(factors, y, y, f, start, i, j)
            put(y, j, i, rest.real * reciprocal, rest.imag * reciprocal)
