"""Many block steps in one pass, for blocks so small that all their rows fit the registers.

One step does too little arithmetic on such rows to pay for loading and storing them, least
of all at the unaligned addresses that the shift U produces. So a tile of columns stays in
registers from step to step, and U becomes a lane shuffle. Only the few q columns that cross
the tile's edge go through memory, at the places where `rotate` would have left them.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .codegen.target import LANES, REGISTERS
from .codegen.vector import Emitter, Rows, Value
from .rotation import Rotations


def _variants(planes: int) -> list[tuple[int, int, int]]:
    """``(m, width, vectors)`` for each case that gains: residual rows, and 2m-wide polynomials."""
    variants = []
    for m in range(1, 6):
        vectors = min(8 // planes, (REGISTERS - 4) // (2 * m * planes), max(2, 12 // (m * planes)))
        for width in (m, 2 * m):
            if vectors >= 2 and width <= LANES and (width < LANES or m < 3):
                variants.append((m, width, vectors))
    return variants


def _emit_steps(rotations: Rotations, width: int, vectors: int, scalars: list[Value]) -> None:
    emit, m = rotations.emit, rotations.m
    first, last, column, q_origin = scalars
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


def _matches(emit: Emitter, coefs: Rows, width: Value, variant: tuple[int, int, int]) -> Value:
    equal = emit.builder.icmp_signed
    return emit.builder.and_(
        equal("==", coefs.shape[1], emit.integer(variant[0])),
        equal("==", width, emit.integer(variant[1])),
    )


@intrinsic
def fused_columns(typing_context: Any, coefs: Any, width: Any) -> Any:
    """How many columns `fused_steps` takes at once; 0 if it has no code for this shape."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        emit = Emitter(context, builder)
        table = Rows(emit, coefs, arguments[0])
        columns = emit.integer(0)
        for variant in _variants(table.parts):
            matches = _matches(emit, table, arguments[1], variant)
            columns = builder.select(matches, emit.integer(variant[2] * LANES), columns)
        return columns

    return types.intp(coefs, types.intp), generate


@intrinsic
def fused_steps(typing_context: Any, rows: Any, coefs: Any, tile: Any) -> Any:
    """Apply ``tile = (width, first step, last step + 1, column, q_origin)``.

    The tile to its left must have taken those steps already.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = Emitter(context, builder)
        data, table = Rows(emit, rows, arguments[0]), Rows(emit, coefs, arguments[1])
        width, *scalars = (builder.extract_value(arguments[2], i) for i in range(5))
        for variant in _variants(table.parts):
            with builder.if_then(_matches(emit, table, width, variant)):
                _emit_steps(Rotations(emit, data, table, variant[0]), *variant[1:], scalars)

    return types.void(rows, coefs, types.UniTuple(types.intp, 5)), generate
