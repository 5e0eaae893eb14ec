"""Equations (5) and (6) on long rows: a grid of 2x2 rotations, tiled for the registers.

``rows`` has shape ``(2, planes, m, length)``, as `planes` describes. ``coefs[j, k, u]`` is the pair
``(a, a')`` that mixes p row ``k`` with q row ``u`` in block step ``j``:

    p, q = p - a * q, q - a' * p

Rotation ``(k, u)`` must follow ``(k, u - 1)`` and ``(k + 1, u)``, and no rotation mixes columns. So
a *tile*, a few p rows by a few vectors, can stay in registers while all the q rows stream past.

A *window* is a few vectors of one q row, held in registers while its coefficients are found.
Finding one waits on a division, and rotating the window fills that time. A column's planes lie side
by side.
"""

from typing import Any, NamedTuple

from ..._base.tuning import LEAST_STRIP_COLUMNS, STRIP_DOUBLES
from ..._jit.language import Emitter, Rows, Value, constructor, emitted, larger, routine, smaller
from ..._jit.target import LANES, REGISTERS
from ..layouts import NOT_IDENTITY, Extent, Span

# (p rows, vectors across) held in registers, by the number of planes; and a tile's columns.
TILES = {1: (4, 4), 2: (4, 2)} if REGISTERS >= 32 else {1: (3, 3), 2: (2, 2)}
_STRIP_UNITS = (0, *(vectors * LANES for _, vectors in TILES.values()))
VECTORS = 4
"""The vectors in a window, counting both planes if it is complex."""


class Rotations:
    """Generates single rotations. A value is a list of vectors, one for each plane."""

    def __init__(self, emit: Emitter, rows: Rows, coefs: Rows, m: Value) -> None:
        self.emit, self.rows, self.coefs, self.m = emit, rows, coefs, m
        self.planes = coefs.parts

    def _planes_of(self, side: int, row: Value) -> list[Value]:
        return [self.emit.index(row, self.m, side * self.planes + i) for i in range(self.planes)]

    def load(self, side: int, row: Value, column: Value, vectors: int) -> list[list[Value]]:
        """Consecutive values of one p (side 0) or q (side 1) row."""
        planes = self._planes_of(side, row)
        columns = [self.emit.index(column, LANES, v) for v in range(vectors)]
        return [[self.rows.load(plane, place) for plane in planes] for place in columns]

    def store(self, side: int, row: Value, column: Value, values: list[list[Value]]) -> None:
        planes = self._planes_of(side, row)
        for v, value in enumerate(values):
            for plane, vector in zip(planes, value, strict=True):
                self.rows.store(plane, self.emit.index(column, LANES, v), vector)

    def mix(self, p: list[list[Value]], q: list[list[Value]], j: Value, k: Value, u: Value) -> None:
        """Update the values in ``p`` and ``q`` by rotation ``(k, u)`` of step ``j``."""
        row = self.emit.index(u, self.emit.index(k, j, self.m), self.m)
        parts = [self.coefs.broadcast(row, part) for part in range(2 * self.planes)]
        self.mix_by(p, q, parts[: self.planes], parts[self.planes :])

    def mix_by(self, p: list[Value], q: list[Value], a: list[Value], a_prime: list[Value]) -> None:
        for v in range(len(p)):
            p[v], q[v] = self._subtract(p[v], a, q[v]), self._subtract(q[v], a_prime, p[v])

    def _subtract(self, x: list[Value], factor: list[Value], y: list[Value]) -> list[Value]:
        """``x - factor * y``."""
        add, subtract = self.emit.multiply_add, self.emit.multiply_subtract
        result = [subtract(x[plane], factor[0], y[plane]) for plane in range(self.planes)]
        if self.planes == 1:
            return result
        return [add(result[0], factor[1], y[1]), subtract(result[1], factor[1], y[0])]


class _Step(NamedTuple):
    """The rotations of step ``j`` that have ``k < k_stop`` and ``u_start <= u < u_stop``."""

    j: int
    k_stop: int
    u_start: int
    u_stop: int
    q_shift: int
    """How much further on the q rows' columns lie than the p rows'."""


_new_step = constructor(_Step)


class _Grid(Rotations):
    """Generates every rotation of a step, on whole vectors."""

    def __init__(self, emit: Emitter, rows: Rows, coefs: Rows, step: _Step) -> None:
        super().__init__(emit, rows, coefs, rows.shape[2])
        self.step, (self.height, self.vectors) = step, TILES[self.planes]

    def cover(self, start: Value, stop: Value) -> None:
        """Rotate p columns ``start:stop``: by full tiles, then by narrower ones."""
        emit, builder = self.emit, self.emit.builder
        width = self.vectors * LANES
        edge = builder.sub(stop, builder.urem(builder.sub(stop, start), emit.integer(width)))
        with emit.loop(start, edge, width) as column:
            self._descend(column, self.vectors)
        if self.vectors == 3:  # tiles this low leave room in the compile time for a third width
            with builder.if_then(emit.compare(emit.index(edge, 2 * LANES), "==", stop)):
                self._descend(edge, 2)
            with builder.if_then(emit.compare(emit.index(edge, LANES), "==", stop)):
                self._descend(edge, 1)
        else:
            with emit.loop(edge, stop, LANES) as column:
                self._descend(column, 1)

    def _descend(self, column: Value, vectors: int) -> None:
        """Take one column of tiles, from the last p rows to the first."""
        emit, builder = self.emit, self.emit.builder
        height = emit.integer(self.height)
        with emit.loop(0, builder.udiv(self.step.k_stop, height)) as group:
            k_start = emit.index(builder.sub(self.step.k_stop, height), group, -self.height)
            self._tile(k_start, self.height, column, vectors)
        remainder = builder.urem(self.step.k_stop, height)
        for short in range(1, self.height):
            with builder.if_then(builder.icmp_signed("==", remainder, emit.integer(short))):
                self._tile(0, short, column, vectors)

    def _tile(self, k_start: Value, height: int, column: Value, vectors: int) -> None:
        emit = self.emit
        ks = [emit.index(k_start, k) for k in range(height)]
        q_column = emit.index(column, self.step.q_shift)
        held = emit.hold([self.load(0, k, column, vectors) for k in ks])
        with emit.loop(self.step.u_start, self.step.u_stop) as u:
            p, q = emit.recall(held), self.load(1, u, q_column, vectors)
            for i in reversed(range(height)):
                self.mix(p[i], q, self.step.j, ks[i], u)
            self.store(1, u, q_column, q)
            emit.update(held, p)
        for k, values in zip(ks, emit.recall(held), strict=True):
            self.store(0, k, column, values)


@emitted()
def _rotate(emit: Emitter, rows: Rows, coefs: Rows, step: _Step, start: Value, stop: Value) -> None:
    _Grid(emit, rows, coefs, step).cover(start, stop)


@routine
def rotate_strips(rows: Any, coefs: Any, span: Span, extent: Extent) -> None:
    """`steps.advance` for any shape: a strip of columns that fits L1 goes through every step.

    Polynomials that began as the identity stay triangular in their oldest and newest terms. There
    the columns are taken one tile's width at a time, so as to skip the rows that are still zero.
    """
    j_start, j_stop, u_stop, u_start, from_zero = span
    width, q_origin, stop, filled, start, spent, channel = extent
    m = rows.shape[2]
    unit = _STRIP_UNITS[2] if rows.shape[1] == 2 else _STRIP_UNITS[1]
    strip = unit * larger(
        LEAST_STRIP_COLUMNS // unit, STRIP_DOUBLES // (2 * m * rows.shape[1] * unit)
    )
    tapers = (channel != NOT_IDENTITY) & (m > unit)
    for left in range(start, stop, strip):
        right = smaller(left + strip, stop)
        for j in range(j_start, j_stop):
            k_stop = u_stop if from_zero and j == 0 else m
            low = larger(left, j * spent & -LANES)
            high = smaller(right, filled + j * width + LANES - 1 & -LANES)
            while low < high:
                edge, k_edge, u_edge, newest = high, k_stop, u_start, j * width
                if tapers & ((low < width) | (high > newest)):
                    edge = smaller(low + unit, high)
                    if edge <= width:
                        k_edge = smaller(k_stop, channel + edge)
                    if low >= newest:
                        u_edge = larger(u_start, channel + low - newest - m * (1 - from_zero))
                step = _new_step(j, k_edge, u_edge, u_stop, q_shift=q_origin - newest)
                _rotate(rows, coefs, step, low, edge)
                low = edge


def _by_column(window: list[Value], planes: int) -> list[list[Value]]:
    return [window[first : first + planes] for first in range(0, VECTORS, planes)]


@emitted(vectors=VECTORS)
def load_window(emit: Emitter, rows: Rows, coefs: Rows, u: Value, column: Value) -> list[Value]:
    q = Rotations(emit, rows, coefs, rows.shape[2]).load(1, u, column, VECTORS // coefs.parts)
    return [vector for value in q for vector in value]


@emitted()
def store_window(
    emit: Emitter, rows: Rows, coefs: Rows, u: Value, column: Value, window: list[Value]
) -> None:
    Rotations(emit, rows, coefs, rows.shape[2]).store(1, u, column, _by_column(window, coefs.parts))


@emitted(vectors=VECTORS)
def rotate_window(
    emit: Emitter,
    rows: Rows,
    coefs: Rows,
    k: Value,
    column: Value,
    window: list[Value],
    *pair: Value,
) -> list[Value]:
    """Mix p row ``k`` from ``column`` on with the window, by the ``pair`` a and a'."""
    rotations, planes = Rotations(emit, rows, coefs, rows.shape[2]), coefs.parts
    factors = [[emit.splat(part) for part in (own if planes == 2 else [own])] for own in pair]
    p, q = rotations.load(0, k, column, VECTORS // planes), _by_column(window, planes)
    rotations.mix_by(p, q, *factors)
    rotations.store(0, k, column, p)
    return [vector for value in q for vector in value]
