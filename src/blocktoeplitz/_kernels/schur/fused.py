"""Many block steps in one pass, for blocks so small that all their rows fit the registers.

One step does too little arithmetic on such rows to pay for loading and storing them, least
of all at the unaligned addresses that the shift U produces. So a tile of columns stays in
registers from step to step, and U becomes a lane shuffle. Only the few q columns that cross
the tile's edge go through memory, at the places where `rotate_strips` would have left them.
The rows and coefficients are laid out as in `rotation`.
"""

from functools import reduce
from typing import Any

from ..._jit.language import Emitter, Rows, Value, emitted, larger, routine, smaller
from ..._jit.target import LANES, REGISTERS
from ..layouts import Extent, Part, Span, new_part
from .rotation import Rotations


def _variants(planes: int) -> list[tuple[int, int, int]]:
    """``(m, width, vectors)`` for each shape worth fusing; ``vectors`` is a tile's width.

    Residual rows have ``m`` columns in a term, and a run's polynomial has ``m`` or ``2m``.
    """
    variants = []
    for m in range(1, 6):
        vectors = min(8 // planes, (REGISTERS - 4) // (2 * m * planes), max(2, 12 // (m * planes)))
        for width in (m, 2 * m):
            if vectors >= 2 and width <= LANES and (width < LANES or m < 3):
                variants.append((m, width, vectors))
    return variants


def _emit_steps(
    rotations: Rotations, width: int, vectors: int, steps: Part, column: Value, q_origin: Value
) -> None:
    """Take the tile of ``vectors`` that begins at ``column`` through those steps."""
    emit, m = rotations.emit, rotations.m
    first, last = steps.first, emit.index(steps.first, steps.length)
    lanes = range(LANES - width, 2 * LANES - width)

    def q_column(step: Value, vector: int = 0) -> Value:
        return emit.index(emit.index(emit.index(column, q_origin), step, -width), LANES, vector)

    # The tile starts as if a step had just ended, so that every turn begins with a shift.
    before = emit.index(first, -1)
    p = [rotations.load(0, k, column, vectors) for k in range(m)]
    q = [rotations.load(1, u, q_column(before), vectors) for u in range(m)]
    held = emit.hold([p, q])
    with emit.loop(first, last) as step:
        p, q = emit.recall(held)
        previous = emit.index(step, -1)
        for u in range(m):
            entering = rotations.load(1, u, q_column(previous, -1), 1)
            rotations.store(1, u, q_column(previous, vectors - 1), q[u][-1:])
            q[u] = [
                [emit.shuffle(low, lanes, high) for low, high in zip(left, right, strict=True)]
                for left, right in zip(entering + q[u], q[u], strict=False)
            ]
            for k in reversed(range(m)):
                rotations.mix(p[k], q[u], step, k, u)
        emit.update(held, [p, q])
    p, q = emit.recall(held)
    for k in range(m):
        rotations.store(0, k, column, p[k])
        rotations.store(1, k, q_column(emit.index(last, -1)), q[k])


def _fused_kernel(m: int, width: int, planes: int, vectors: int) -> Any:
    tile = vectors * LANES

    @emitted()
    def steps(
        emit: Emitter, rows: Rows, coefs: Rows, some: Part, column: Value, q_origin: Value
    ) -> None:
        _emit_steps(Rotations(emit, rows, coefs, m), width, vectors, some, column, q_origin)

    def advance(rows: Any, coefs: Any, span: Span, extent: Extent) -> None:
        _, q_origin, stop, filled, start, spent, _ = extent
        for left in range(start, stop, tile):  # each needs the tile to its left to be done
            first = larger(span.start, (left - filled) // width + 1)
            last = smaller(span.stop, (left + tile - 1) // width + 1) if spent else span.stop
            if first < last:
                steps(rows, coefs, new_part(first, last - first), left, q_origin)

    advance.__qualname__ = f"advance_{m}_{width}_{planes}"
    return routine(advance)


_KERNELS = {
    planes: {(m, width): _fused_kernel(m, width, planes, v) for m, width, v in _variants(planes)}
    for planes in (1, 2)
}


def _matches(emit: Emitter, coefs: Rows, width: Value, shape: tuple[int, int]) -> Value:
    same_m = emit.compare(coefs.shape[1], "==", shape[0])
    return emit.builder.and_(same_m, emit.compare(width, "==", shape[1]))


@emitted(bool)
def can_fuse(emit: Emitter, coefs: Rows, width: Value) -> Value:
    """Whether there is a fused kernel for this block size and that many columns in a term."""
    return reduce(
        emit.builder.or_, (_matches(emit, coefs, width, own) for own in _KERNELS[coefs.parts])
    )


@emitted()
def advance_fused(emit: Emitter, rows: Rows, coefs: Rows, span: Span, extent: Extent) -> None:
    """`steps.advance` for whole steps, if `can_fuse`. The last tile may overhang ``stop``."""
    for shape, callee in _KERNELS[coefs.parts].items():
        with emit.builder.if_then(_matches(emit, coefs, extent.width, shape)):
            emit.pass_on(callee)
