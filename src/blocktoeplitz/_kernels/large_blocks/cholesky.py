"""Factors the Hermitian ``H`` of each frequency as ``T^H T``, in place, from the last row up.

``T`` is lower triangular. Each row of the array is one triangle, laid out as in `layout`. LAPACK is
no quicker at this, and would leave its threads spinning on the cores that ours need.
"""

import math
from typing import Any

from ..._jit.compiler import kernel, routine
from ..._jit.mode import flush_subnormals, restore_mode
from ..._jit.scalars import larger, smaller
from ..._jit.target import LANES
from ..._jit.vector import Emitter, Rows, Value, emitted
from ..fft.passes import PAIR, load_pair, store_pair
from .layout import columns_of, get, padded, put, row_start

PANEL = 32
"""Finished rows that are taken out of the rest together."""
_HEIGHT = min(4, LANES)  # so that the rows of a tile have one length


def _subtraction(height: int) -> Any:
    """Generate the update of ``height`` rows from ``top`` by the finished rows ``low:high``.

    It leaves rubbish in the updated rows' padding.
    """

    @emitted()
    def generate(
        emit: Emitter,
        rows: Rows,
        f: Value,
        top: Value,
        top_start: Value,
        low: Value,
        low_start: Value,
        high: Value,
    ) -> None:
        index, add, subtract = emit.index, emit.multiply_add, emit.multiply_subtract

        def doubles_in(row: Value) -> Value:
            return index(0, emit.builder.and_(index(row, LANES), emit.integer(-LANES)), 2)

        length, own = doubles_in(top), columns_of(emit, top)
        with emit.loop(0, length, PAIR) as c:
            places = [index(index(c, top_start, 2), length, r) for r in range(height)]
            held = emit.hold([load_pair(emit, rows, f, place) for place in places])
            position = emit.hold(index(0, low_start, 2))
            with emit.loop(low, high) as i:
                start, sums = emit.recall(position), emit.recall(held)
                b = load_pair(emit, rows, f, index(start, c))
                for r, (real, imaginary) in enumerate(sums):
                    a = [rows.broadcast(f, index(index(start, part), r)) for part in own]
                    real = subtract(subtract(real, a[0], b[0]), a[1], b[1])
                    sums[r] = [real, add(subtract(imaginary, a[0], b[1]), a[1], b[0])]
                emit.update(held, sums)
                emit.update(position, index(start, doubles_in(i)))
            for place, pair in zip(places, emit.recall(held), strict=True):
                store_pair(emit, rows, f, place, pair)

    return generate


_from_tile, _from_row = _subtraction(_HEIGHT), _subtraction(1)


@emitted()
def _scale(emit: Emitter, rows: Rows, f: Value, start: Value, stop: Value, factor: Value) -> None:
    with emit.loop(emit.index(0, start, 2), emit.index(0, stop, 2), LANES) as c:
        rows.store(f, c, emit.builder.fmul(rows.load(f, c), emit.splat(factor)))


@routine
def _take_panel(rows: Any, f: int, low: int, high: int) -> bool:
    for top in range((high - 1) // _HEIGHT * _HEIGHT, -1, -_HEIGHT):
        bottom = smaller(top + _HEIGHT, high)
        if bottom < high:
            first = larger(low, bottom)
            _from_tile(rows, f, top, row_start(top), first, row_start(first), high)
        for i in range(bottom - 1, larger(low, top) - 1, -1):
            start, stop = row_start(i), row_start(i) + padded(i + 1)
            _from_row(rows, f, i, start, i + 1, stop, bottom)
            pivot = get(rows, f, start + i).real
            if not pivot > 0:
                return False
            reciprocal = 1 / math.sqrt(pivot)
            _scale(rows, f, start, stop, reciprocal)
            for entry in range(start + i, stop):
                put(rows, f, entry, reciprocal if entry == start + i else 0.0, 0.0)
    return True


@kernel
def factor(triangles: Any, m: int, start: int, stop: int) -> bool:
    """Factor rows ``start:stop`` of each triangle; False at a pivot that is not positive.

    The later rows must be finished, and ``start`` a multiple of `PANEL`.
    """
    definite, mode = True, flush_subnormals()
    for f in range(len(triangles)):
        for i in range(m if stop == m else 0):
            put(triangles, f, row_start(i) + i, 2 * get(triangles, f, row_start(i) + i).real, 0.0)
        for low in range((stop - 1) // PANEL * PANEL, start - 1, -PANEL):
            definite = definite and _take_panel(triangles, f, low, smaller(low + PANEL, stop))
    restore_mode(mode)
    return definite
