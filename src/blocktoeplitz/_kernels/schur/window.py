"""A few vectors of one q row, held in registers while its coefficients are found.

Finding a coefficient waits on a division, and rotating the window fills that time. The window is
`VECTORS` vectors long, with a column's planes side by side.
"""

from ..._jit.language import Emitter, Rows, Value, emitted
from .rotation import Rotations

VECTORS = 4
"""The vectors in a window, counting both planes if it is complex."""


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
