"""Moves numbers between series and the kernel rows that the rotations work on.

A series is ``(rows, channels, time)``. *Kernel rows* are a real array ``(2, planes, m, length)``:
the p rows, then the q rows. Complex numbers are split into a real and an imaginary *plane*, so that
a rotation needs no shuffles. With ``width`` channels, channel ``c`` of term ``t`` is in column
``origin + t * width + c``, so the shift U only moves the origin of the q rows.

The p rows begin at column 0. The q rows begin at `MARGIN`, or further right if they are
polynomials, which need room to be shifted into.
"""

import math

import numpy as np

from ..._jit.language import Emitter, Rows, Value, dual_use, emitted, kernel, linked
from ..._jit.signatures import Numbers3, Reals4
from ..._jit.target import LINE, MARGIN
from ..layouts import Placement


@dual_use
def rows_shape(m: int, columns: int, planes: int) -> tuple[int, int, int, int]:
    """The shape of kernel rows that hold that many columns and two margins."""
    lines = (columns + 2 * MARGIN + LINE - 1) // LINE
    # An odd stride near the golden section of 64 lines spreads the rows over the cache sets.
    return 2, planes, m, LINE * (lines | 1 if lines < 64 else lines + (25 - lines) % 64)


def rows_doubles(m: int, columns: int, dtype: np.dtype) -> int:
    return math.prod(rows_shape(m, columns, dtype.itemsize // 8))


@emitted()
def _transfer(
    emit: Emitter, rows: Rows, series: Rows, placement: Placement, into_rows: Value
) -> None:
    width, count, q_origin, p_origin, first = placement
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


@kernel
def transfer(rows: Reals4, series: Numbers3, placement: Placement, into_rows: bool) -> None:
    """Copy a series into kernel rows or, unless ``into_rows``, back out.

    The first ``m`` rows of the series are the p rows, and the next ``m`` the q rows. A series of
    only ``m`` rows serves as both.
    """
    _transfer(rows, series, placement, 1 if into_rows else 0)


transfer_rows = linked(transfer)
