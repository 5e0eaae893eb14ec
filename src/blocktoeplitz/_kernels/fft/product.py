"""The product of two matrices at every frequency.

The lanes of a vector are frequencies, so the arithmetic is that of an ordinary complex matrix
product, with no shuffles. A tile of two rows by a few columns is summed in registers. A matrix's
entries lie row by row along one row of its spectrum.
"""

from typing import Any, NamedTuple

from ..._base import tuning
from ..._base.tolerances import RUNNING_TERMS
from ..._base.tuning import (
    PRODUCT_CACHED_DOUBLES,
    PRODUCT_FETCHED_ENTRIES,
    PRODUCT_UNPACKED_ENTRIES,
)
from ..._base.workspace import doubles_in
from ..._jit.language import (
    Emitter,
    Rows,
    Value,
    carve,
    constructor,
    emitted,
    flush_subnormals,
    kernel,
    linked,
    restore_mode,
    smaller,
)
from ..._jit.signatures import Reals1, Reals2
from ..._jit.target import LINE, REGISTERS
from ..layouts import ProductJob
from .passes import PAIR, Pair, load_pair, store_pair
from .transform import scratch_shape

_WIDTH = 4 if REGISTERS >= 32 else 2
_DEPTH = RUNNING_TERMS  # terms in one sum; that many rows of the right factor's panel stay in L1
PANEL_DOUBLES = _DEPTH * _WIDTH * PAIR


class _Corner(NamedTuple):
    """Where a submatrix begins in a spectrum, and how its entries lie from there."""

    row: int
    """The row of the spectrum, which is a vector of frequencies."""
    entry: int
    down: int
    """The entries from one of the submatrix's rows to the next."""
    across: int = 1

    def column(self, emit: Emitter, i: Value, j: Value) -> Value:
        """The spectrum's column at which entry ``[i, j]`` begins."""
        return emit.index(0, emit.index(emit.index(self.entry, i, self.down), j, self.across), PAIR)


class _Tiling(NamedTuple):
    """A column of tiles: that many ``rows`` of the product, as sums of ``depth`` terms."""

    rows: int
    depth: int
    conjugate: int
    resumed: int
    """Whether they are added to what the result holds."""


_new_corner, _new_tiling = constructor(_Corner), constructor(_Tiling)


def _accumulate(emit: Emitter, sums: list[Value], x: list[Value], y: list[Value]) -> list[Value]:
    add, subtract = emit.multiply_add, emit.multiply_subtract
    if len(sums) == 3:
        return [add(*parts) for parts in zip(sums, x, y, strict=True)]
    return [
        subtract(add(sums[0], x[0], y[0]), x[1], y[1]),
        add(add(sums[1], x[0], y[1]), x[1], y[0]),
    ]


def _tile(width: int) -> Any:
    """Two rows by ``width`` columns, for every two rows of the left factor.

    With enough registers it takes Gauss's three multiplications for a complex product.
    """
    parts = 3 if REGISTERS >= 32 and width > 1 else 2

    @emitted()
    def generate(
        emit: Emitter,
        left: Rows,
        in_left: _Corner,
        right: Rows,
        in_right: _Corner,
        out: Rows,
        in_out: _Corner,
        job: _Tiling,
    ) -> None:
        (rows, depth, conjugate, resumed), f = job, in_out.row
        builder, index = emit.builder, emit.index

        def operand(array: Rows, corner: _Corner, i: Value, j: Value) -> list[Value]:
            pair = load_pair(emit, array, corner.row, corner.column(emit, i, j))
            return [*pair, builder.fadd(*pair)] if parts == 3 else pair

        with emit.loop(0, rows, 2) as top:
            # An odd last row is computed twice, and stored twice.
            both = [top, builder.select(emit.compare(index(top, 1), "<", rows), index(top, 1), top)]
            held = emit.hold([[[emit.constant([0.0])] * parts] * width] * 2)
            with emit.loop(0, depth) as k:
                sums, xs = emit.recall(held), [operand(left, in_left, row, k) for row in both]
                for j in range(width):
                    y = operand(right, in_right, k, j)
                    for i, x in enumerate(xs):
                        sums[i][j] = _accumulate(emit, sums[i][j], x, y)
                emit.update(held, sums)
            places = [in_out.column(emit, row, j) for row in both for j in range(width)]
            results = emit.hold(
                [_finished(emit, s, conjugate) for row in emit.recall(held) for s in row]
            )
            with builder.if_then(emit.compare(resumed, "!=", 0)):
                for place, result in zip(places, results, strict=True):
                    terms = zip(load_pair(emit, out, f, place), emit.recall(result), strict=True)
                    emit.update(result, [builder.fadd(*two) for two in terms])
            for place, result in zip(places, emit.recall(results), strict=True):
                store_pair(emit, out, f, place, result)

    return generate


def _finished(emit: Emitter, sums: list[Value], conjugate: Value) -> Pair:
    subtract = emit.builder.fsub
    if len(sums) == 3:
        sums = [subtract(sums[0], sums[1]), subtract(subtract(sums[2], sums[0]), sums[1])]
    return [sums[0], emit.flip_signs(sums[1], emit.signs(conjugate))]


_full, _double, _single = _tile(_WIDTH), _tile(2), _tile(1)


@emitted()
def _pack(
    emit: Emitter, right: Rows, corner: _Corner, panel: Rows, width: Value, job: _Tiling
) -> None:
    """Copy what a tile needs of the right factor into ``panel``, row after row."""
    with emit.loop(0, job.depth) as k, emit.loop(0, width) as j:
        real, imaginary = load_pair(emit, right, corner.row, corner.column(emit, k, j))
        pair = [real, emit.flip_signs(imaginary, emit.signs(job.conjugate))]
        store_pair(emit, panel, 0, emit.index(0, emit.index(j, k, width), PAIR), pair)


@emitted()
def _fetch(emit: Emitter, spectrum: Rows, f: Value, first: Value, count: Value) -> None:
    """Ask for ``count`` entries of a frequency vector, which need not exist."""
    start = emit.index(0, first, PAIR)
    with emit.loop(start, emit.index(start, count, PAIR), LINE) as column:
        spectrum.prefetch(f, column)


@tuning.remembered
def scratch_work(size: int) -> int:
    """The doubles of scratch for any one product or transform of ``size`` frequencies."""
    return max(doubles_in(scratch_shape(size, 1 << 30)), PANEL_DOUBLES)


@kernel
def multiply(left: Reals2, right: Reals2, out: Reals2, job: ProductJob, work: Reals1) -> None:
    """``out = left @ right`` at each frequency, with the shapes and options of ``job``."""
    rows, inner, columns, stop, start, origin, transpose, conjugate = job
    row_step, inner_step = (1, rows) if transpose else (inner, 1)
    panel, _ = carve(work, (1, PANEL_DOUBLES), work)
    # conj(left) @ right is the conjugate of left @ conj(right).
    packed = conjugate or (inner * columns > PRODUCT_UNPACKED_ENTRIES and columns > _WIDTH)
    # Many like terms in one sum would round the same way, by more than a residual's size.
    stride = _DEPTH // 2 if transpose else _DEPTH
    # From memory, the next frequency is asked for a share at a time, beside the arithmetic.
    fetches = (right.size > PRODUCT_CACHED_DOUBLES) & (rows <= inner) & (inner <= stride)
    fetches &= PRODUCT_FETCHED_ENTRIES[0] <= inner * columns <= PRODUCT_FETCHED_ENTRIES[1]
    share = rows * inner // columns
    mode = flush_subnormals()
    for f in range(start, stop):
        for k in range(0, inner, stride):
            depth, j = smaller(stride, inner - k), 0
            while j < columns:
                width = _WIDTH if columns - j >= _WIDTH else smaller(2, columns - j)
                tiling = _new_tiling(rows, depth, conjugate, resumed=k)
                source, in_source = right, _new_corner(f, k * columns + j, down=columns)
                if packed:
                    _pack(right, in_source, panel, width, tiling)
                    source, in_source = panel, _new_corner(0, 0, down=width)
                if fetches:
                    _fetch(right, f + 1, j * inner, width * inner)
                    _fetch(left, f + 1, origin + j * share, width * share)
                in_left = _new_corner(f, origin + k * inner_step, down=row_step, across=inner_step)
                in_out = _new_corner(f, j, down=columns)
                if width == 1:
                    _single(left, in_left, source, in_source, out, in_out, tiling)
                elif width == 2:
                    _double(left, in_left, source, in_source, out, in_out, tiling)
                else:
                    _full(left, in_left, source, in_source, out, in_out, tiling)
                j += width
    restore_mode(mode)


multiply_spectra = linked(multiply)
