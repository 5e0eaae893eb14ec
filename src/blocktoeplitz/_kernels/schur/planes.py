"""Moves numbers between ordinary arrays and the split planes that the rotations work on."""

import math
from typing import Any

from numba import types

from ..._jit.compiler import inner_kernel, kernel, shared
from ..._jit.scalars import larger, smaller
from ..._jit.target import LINE, MARGIN
from ..._jit.vector import Emitter, Rows, Value, emitted
from ..._jit.views import join


@shared
def rows_shape(m: int, columns: int, planes: int) -> tuple[int, int, int, int]:
    """Of kernel rows with room for ``columns``, and padding on both sides."""
    lines = (columns + 2 * MARGIN + LINE - 1) // LINE
    # An odd stride near the golden section of 64 lines spreads the rows over the cache sets.
    return 2, planes, m, LINE * (lines | 1 if lines < 64 else lines + (25 - lines) % 64)


@emitted()
def _transfer(emit: Emitter, rows: Rows, series: Rows, *layout: Value) -> None:
    first, width, p_origin, q_origin, count, into_rows = layout
    builder, index, m, planes = emit.builder, emit.index, rows.shape[2], series.parts
    below = builder.select(emit.compare(series.shape[0], ">", m), m, emit.integer(0))
    with emit.loop(0, 2) as side, emit.loop(0, m) as k, emit.loop(0, width) as c:
        line = index(index(first, c), index(k, side, below), series.shape[1])
        origin = index(builder.select(emit.compare(side, "==", 0), p_origin, q_origin), c)
        with builder.if_else(emit.compare(into_rows, "!=", 0)) as branches:
            for branch, direction in zip(branches, (1, -1), strict=True):
                with branch, emit.loop(0, count) as t:
                    for plane in range(planes):
                        row = index(k, index(plane, side, planes), m)
                        ends = [series.scalar(line, index(plane, t, planes))]
                        ends.append(rows.scalar(row, index(origin, t, width)))
                        source, target = ends[::direction]
                        builder.store(builder.load(source), target)


@inner_kernel
def transfer(rows: Any, series: Any, layout: tuple[int, ...], into_rows: bool) -> None:
    """Copy ``series[r, first + c, t]`` to or from column ``t * width + c`` of row ``r``.

    ``layout`` is ``(first, width, p_origin, q_origin, count)``, for ``t < count``. The p rows
    are the top ``m`` rows of ``series``. The q rows are the next ``m``, if it has any more.
    """
    first, width, p_origin, q_origin, count = layout
    _transfer(rows, series, first, width, p_origin, q_origin, count, 1 if into_rows else 0)


@kernel
def equilibrate(blocks: Any, first: Any, exponents: Any, scales: Any, lags: Any) -> None:
    """``lags[r, c, t] = conj(blocks[t, c, r]) * scales[r] * scales[c]``, clipped.

    ``first`` stands in for ``blocks[0]``.

    ``scales = 2 ** -exponents`` are filled in so as to put each variance in [0.5, 2). An entry
    past that already spoils every minor that holds it. Clipping keeps an FFT from spreading its
    size over the minors before.
    """
    n, m, _ = blocks.shape
    for c in range(m):
        exponents[c] = math.frexp(first[c, c].real)[1] >> 1
        scales[c] = math.ldexp(1.0, -exponents[c])
    stride = LINE * larger(1, 64 // (m * m))
    for start in range(0, n, stride):
        for c in range(m):
            for r in range(m):
                for t in range(start, smaller(start + stride, n)):
                    value = blocks[types.uintp(t), c, r] if t else first[c, r]
                    real = smaller(larger(value.real * scales[r] * scales[c], -4.0), 4.0)
                    imaginary = smaller(larger(value.imag * scales[r] * scales[c], -4.0), 4.0)
                    lags[r, c, types.uintp(t)] = join(lags, real, -imaginary)
