"""Generates the passes of the transform.

A *block* here is a polynomial's remainder modulo ``x^2k - w^2``. One *level* splits it into blocks
modulo ``x^k - w`` and ``x^k + w``, and a *pass* takes a few levels in registers. So a block has one
twiddle ``w``, and the blocks form a tree: node ``n`` has children ``2n`` and ``2n + 1``. A length
``r 2^k``, of *radix* ``r``, first splits into the ``r`` trees with roots ``r`` to ``2r - 1``.

The rows in ``scratch`` hold a vector of real parts and one of imaginary parts in turn.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from ..._base.tuning import TRANSFORM_AHEAD
from ..._jit.language import Emitter, Rows, Value, constructor, emitted
from ..._jit.target import LANES, LINE
from ..layouts import OUTER, WHOLE, ForwardJob, InverseJob
from .twiddles import on_circle

Pair = list[Value]
"""The real and the imaginary parts of a vector of numbers."""

PAIR = 2 * LANES
OUTER_SHARES = 4
_ZIPPED = [lane // 2 + LANES * (lane % 2) for lane in range(PAIR)]
_UNZIPPED = [_ZIPPED.index(lane) for lane in range(PAIR)]
_LANE_STAGES = LANES.bit_length() - 1


class Stretch(NamedTuple):
    """Numbers ``start:stop`` of the first ``rows`` of the scratch, in a transform of that radix."""

    radix: int
    rows: int
    start: int
    stop: int


new_stretch = constructor(Stretch)


def load_pair(emit: Emitter, rows: Rows, row: Value, column: Value) -> Pair:
    return [rows.load(row, column), rows.load(row, emit.index(column, LANES))]


def store_pair(emit: Emitter, rows: Rows, row: Value, column: Value, pair: Pair) -> None:
    rows.store(row, column, pair[0])
    rows.store(row, emit.index(column, LANES), pair[1])


def _reordered(emit: Emitter, first: Value, second: Value, order: list[int]) -> Pair:
    return [emit.shuffle(first, order[:LANES], second), emit.shuffle(first, order[LANES:], second)]


def _each(operation: Callable[[Value, Value], Value], a: Pair, b: Pair) -> Pair:
    return [operation(a[0], b[0]), operation(a[1], b[1])]


def _split(emit: Emitter, a: Pair, b: Pair, w: Pair) -> tuple[Pair, Pair]:
    """``a + w b`` and ``a - w b``, in six multiply-adds."""
    add, subtract, two = emit.multiply_add, emit.multiply_subtract, emit.constant([2.0])
    plus = [subtract(add(a[0], w[0], b[0]), w[1], b[1]), add(add(a[1], w[0], b[1]), w[1], b[0])]
    return plus, _each(lambda old, new: add(emit.builder.fneg(new), two, old), a, plus)


def _unite(emit: Emitter, a: Pair, b: Pair, w: Pair) -> tuple[Pair, Pair]:
    """Twice the inverse of `_split`."""
    builder = emit.builder
    real, imaginary = _each(builder.fsub, a, b)
    return _each(builder.fadd, a, b), [
        emit.multiply_add(builder.fmul(real, w[0]), imaginary, w[1]),
        emit.multiply_subtract(builder.fmul(imaginary, w[0]), real, w[1]),
    ]


class _Tree:
    """Some levels of the tree below one node, on ``2 ** levels`` vectors in registers."""

    def __init__(self, emit: Emitter, table: Rows, radix: Value, node: Value, levels: int) -> None:
        self.emit, self.table, self.node, self.levels = emit, table, node, levels
        self.planes = [emit.index(radix, -1), radix]
        self.twiddles = {
            (level, block): [
                table.broadcast(plane, emit.index(block, node, 1 << level)) for plane in self.planes
            ]
            for level in range(levels)
            for block in range(1 << level)
        }

    def across_vectors(self, values: list[Pair], inverse: bool) -> None:
        for level in sorted(range(self.levels), reverse=inverse):
            half = len(values) >> level + 1
            for i in (i for i in range(len(values)) if not i & half):
                twiddle = self.twiddles[level, i // (2 * half)]
                values[i], values[i + half] = (_unite if inverse else _split)(
                    self.emit, values[i], values[i + half], twiddle
                )

    def lane_twiddles(self) -> list[list[Pair]]:
        """For the levels within each two vectors, whose blocks share out the lanes."""
        emit, found = self.emit, []
        for block in range(0, 1 << self.levels, 2):
            first = emit.index(block, self.node, 1 << self.levels)
            found.append(
                [
                    [
                        emit.shuffle(
                            self.table.load(plane, emit.index(0, first, 1 << level)),
                            [lane >> _LANE_STAGES - 1 - level for lane in range(LANES)],
                        )
                        for plane in self.planes
                    ]
                    for level in range(_LANE_STAGES)
                ]
            )
        return found

    def across_lanes(self, values: list[Pair], twiddles: list[list[Pair]], inverse: bool) -> None:
        """Each level swaps a bit of the lane's number with the vector's: one shuffle a vector."""
        emit = self.emit
        for level in sorted(range(_LANE_STAGES), reverse=inverse):
            swap = LANES | LANES >> level + 1
            order = [i if i & swap in (0, swap) else i ^ swap for i in range(PAIR)]
            for i, own in zip(range(0, len(values), 2), twiddles, strict=True):
                a, b = values[i : i + 2]
                if inverse:
                    a, b = _unite(emit, a, b, own[level])
                real, imaginary = (_reordered(emit, a[part], b[part], order) for part in (0, 1))
                a, b = [real[0], imaginary[0]], [real[1], imaginary[1]]
                values[i : i + 2] = (a, b) if inverse else _split(emit, a, b, own[level])


def middle_pass(inverse: bool) -> Any:
    """Two levels on the blocks of ``size`` numbers in a stretch, the first being ``node``."""

    @emitted()
    def generate(
        emit: Emitter, scratch: Rows, table: Rows, stretch: Stretch, size: Value, node: Value
    ) -> None:
        radix, rows, start, stop = stretch
        quarter = emit.builder.lshr(size, emit.integer(1))  # in doubles
        held = emit.hold(node)
        with emit.loop(start, stop, size) as base:
            tree = _Tree(emit, table, radix, emit.recall(held), 2)
            emit.update(held, emit.index(emit.recall(held), 1))
            with emit.loop(0, rows) as row, emit.loop(0, quarter, PAIR) as offset:
                places = [emit.index(emit.index(offset, base, 2), quarter, i) for i in range(4)]
                values = [load_pair(emit, scratch, row, place) for place in places]
                tree.across_vectors(values, inverse)
                for place, value in zip(places, values, strict=True):
                    store_pair(emit, scratch, row, place, value)

    return generate


def last_pass(levels: int, inverse: bool) -> Any:
    """The last levels, on blocks of ``2 ** levels`` vectors, between the scratch and a spectrum."""
    count = 1 << levels

    @emitted()
    def generate(
        emit: Emitter, scratch: Rows, table: Rows, spectrum: Rows, stretch: Stretch, entry: Value
    ) -> None:
        radix, rows, start, stop = stretch
        shift = emit.integer(_LANE_STAGES)
        with emit.loop(emit.builder.lshr(start, shift), emit.builder.lshr(stop, shift), count) as f:
            node = emit.builder.lshr(emit.index(f, spectrum.shape[0]), emit.integer(levels))
            tree = _Tree(emit, table, radix, node, levels)
            twiddles = tree.lane_twiddles()
            with emit.loop(0, rows) as row:
                column = emit.index(0, emit.index(entry, row), PAIR)
                near = [(scratch, row, emit.index(i * PAIR, f, PAIR)) for i in range(count)]
                far = [(spectrum, emit.index(f, i), column) for i in range(count)]
                for i, line in product(range(count), range(0, PAIR, LINE)):
                    spectrum.prefetch(emit.index(f, i + TRANSFORM_AHEAD), emit.index(column, line))
                values = [load_pair(emit, *place) for place in (far if inverse else near)]
                if inverse:
                    tree.across_lanes(values, twiddles, True)
                tree.across_vectors(values, inverse)
                if not inverse:
                    tree.across_lanes(values, twiddles, False)
                for place, value in zip(near if inverse else far, values, strict=True):
                    store_pair(emit, *place, value)

    return generate


def _turned(emit: Emitter, value: Pair, quarters: int) -> Pair:
    """Times ``i ** quarters``."""
    for _ in range(quarters % 4):
        value = [emit.builder.fneg(value[1]), value[0]]
    return value


def _small_transform(emit: Emitter, x: list[Pair], sign: int) -> list[Pair]:
    """``sum_s x[s] exp(sign 2 pi i j s / r)`` for an odd ``r``, from mirrored pairs."""
    builder, r = emit.builder, len(x)
    pairs = range(1, r // 2 + 1)
    sums = [_each(builder.fadd, x[s], x[-s]) for s in pairs]
    differences = [_turned(emit, _each(builder.fsub, x[s], x[-s]), sign) for s in pairs]
    result = [x[0]] * r
    for term in sums:
        result[0] = _each(builder.fadd, result[0], term)
    for j in pairs:
        even, odd = x[0], None
        for s, total, difference in zip(pairs, sums, differences, strict=True):
            cosine, sine = (emit.constant([float(part)]) for part in on_circle(j * s, r))
            even = [emit.multiply_add(even[part], cosine, total[part]) for part in (0, 1)]
            odd = [
                emit.multiply_add(odd[part], sine, difference[part])
                if odd
                else builder.fmul(sine, difference[part])
                for part in (0, 1)
            ]
        assert odd
        result[j], result[-j] = _each(builder.fadd, even, odd), _each(builder.fsub, even, odd)
    return result


def _odd_split(emit: Emitter, values: list[Pair], inverse: bool) -> list[Pair]:
    """Split a block modulo ``x^rK - i`` into ``r``, modulo ``x^K - i^r z`` for each ``z^r = 1``."""
    radix = len(values)
    if inverse:
        values = _small_transform(emit, values, -1)
    values = [_turned(emit, v, (-s if inverse else s) * radix) for s, v in enumerate(values)]
    return values if inverse else _small_transform(emit, values, 1)


def _top_split(emit: Emitter, table: Rows, ways: int) -> Callable[[list[Pair], bool], list[Pair]]:
    """The split of a whole row: four ways for a power of two, and otherwise into its trees."""
    if ways != 4:
        return partial(_odd_split, emit)
    tree = _Tree(emit, table, 1, 1, 2)

    def split(values: list[Pair], inverse: bool) -> list[Pair]:
        tree.across_vectors(values, inverse)
        return values

    return split


def _columns(emit: Emitter, series: Rows, time: Value, size: Value) -> list[Value]:
    """Where in its row the two vectors for a pair at ``time`` lie."""
    first = emit.index(0, time, series.parts)
    return [first, emit.index(first, size if series.parts == 1 else LANES)]


def _offsets(emit: Emitter, stage: Value, part: Value) -> tuple[Value, Value, int]:
    """The loop of an outer pass over a part of a row: all of it, or the share of that stage."""
    builder, is_whole = emit.builder, emit.compare(stage, "==", WHOLE)
    share = builder.udiv(part, emit.integer(OUTER_SHARES))
    start = builder.mul(share, builder.sub(emit.integer(OUTER), stage))
    stop = builder.select(is_whole, part, builder.add(start, share))
    return builder.select(is_whole, emit.integer(0), start), stop, LANES


def entry_pass(ways: int) -> Any:
    """Reads a job's rows into the scratch, and on the way splits them that many ways."""

    @emitted()
    def generate(
        emit: Emitter, series: Rows, scratch: Rows, table: Rows, job: ForwardJob, size: Value
    ) -> None:
        builder, split = emit.builder, _top_split(emit, table, ways)
        part = builder.udiv(size, emit.integer(ways))
        span = emit.index(0, job.start, series.parts), emit.index(0, job.stop, series.parts)

        def read(source: Value, time: Value) -> Pair:
            pair = [series.load_within(source, c, span) for c in _columns(emit, series, time, size)]
            if series.parts == 2:
                pair = _reordered(emit, pair[0], pair[1], _UNZIPPED)
                pair[1] = emit.flip_signs(pair[1], emit.signs(job.conjugate))
            return pair

        with emit.loop(0, job.rows) as row:
            source = emit.index(job.first, row)
            is_delayed = builder.icmp_unsigned("<", builder.sub(source, job.delayed), job.delayed)
            delay = builder.zext(is_delayed, source.type)
            with emit.loop(*_offsets(emit, job.stage, part)) as offset:
                times = [emit.index(offset, part, i) for i in range(ways)]
                values = [read(source, builder.sub(time, delay)) for time in times]
                for time, value in zip(times, split(values, False), strict=True):
                    store_pair(emit, scratch, row, emit.index(0, time, 2), value)

    return generate


def exit_pass(ways: int) -> Any:
    """Undoes `entry_pass`: the scratch, divided by ``size``, becomes the job's rows."""

    @emitted()
    def generate(
        emit: Emitter, scratch: Rows, series: Rows, table: Rows, job: InverseJob, size: Value
    ) -> None:
        builder, split = emit.builder, _top_split(emit, table, ways)
        part = builder.udiv(size, emit.integer(ways))
        scale = emit.reciprocal(size)

        def write(target: Value, time: Value, value: Pair) -> None:
            pair = [builder.fmul(vector, emit.splat(scale)) for vector in value]
            if series.parts == 2:
                imaginary = emit.flip_signs(pair[1], emit.signs(job.conjugate))
                pair = _reordered(emit, pair[0], imaginary, _ZIPPED)
            for column, vector in zip(_columns(emit, series, time, size), pair, strict=True):
                series.store_within(target, column, (0, series.length), vector)

        with emit.loop(0, job.rows) as row, emit.loop(*_offsets(emit, job.stage, part)) as offset:
            times = [emit.index(offset, part, i) for i in range(ways)]
            values = [load_pair(emit, scratch, row, emit.index(0, time, 2)) for time in times]
            for time, value in zip(times, split(values, True), strict=True):
                write(emit.index(job.first, row), builder.sub(time, job.start), value)

    return generate
