"""Between lags and frequencies by plain sums, which cost less than the products that follow.

``a exp(-iw) + b exp(iw)`` is ``cos(w) (a + b) - i sin(w) (a - b)``. So each term has one weight
for the real part of the result, and one for the imaginary. A complex lag is two terms.
"""

from typing import Any

from numba import uintp

from ..._jit.compiler import helper, kernel, routine, shared
from ..._jit.mode import flush_subnormals, restore_mode
from ..._jit.scalars import smaller
from ..._jit.target import LINE
from ..._jit.vector import Emitter, Rows, Value, emitted
from ..._jit.views import carve, is_complex, join, reshaped
from ..fft.passes import PAIR, load_pair, store_pair
from ..loops import clear
from . import triangles
from .layout import get, padded, put, row_start

TOGETHER = 6
"""Sums that share each term that is loaded. Weights are ``(groups, terms, 2 * TOGETHER)``."""
BAND = LINE
"""Rows of a triangle that are made together, since the blocks are also read down their columns."""
_WIDTH = 32
_RUNNING_TERMS = 16


@emitted()
def _sum_group(emit: Emitter, weights: Rows, terms: Rows, out: Rows, *where: Value) -> None:
    group, source, target = where
    builder, index, count = emit.builder, emit.index, terms.shape[0]
    top, zeros = index(0, group, TOGETHER), [[emit.constant([0.0])] * 2] * TOGETHER
    with emit.loop(0, count, _RUNNING_TERMS) as low:
        held = emit.hold(zeros)
        with emit.loop(low, emit.smaller(index(low, _RUNNING_TERMS), count)) as t:
            term, row, sums = (
                load_pair(emit, terms, t, source),
                index(t, group, count),
                emit.recall(held),
            )
            for i, pair in enumerate(sums):
                for part in range(2):
                    weight = weights.broadcast(row, 2 * i + part)
                    pair[part] = emit.multiply_add(pair[part], weight, term[part])
            emit.update(held, sums)
        for i, pair in enumerate(held):
            with builder.if_then(emit.compare(index(top, i), "<", out.shape[0])):
                with builder.if_then(emit.compare(low, ">", 0)):
                    before = load_pair(emit, out, index(top, i), target)
                    emit.update(pair, list(map(builder.fadd, before, emit.recall(pair))))
                store_pair(emit, out, index(top, i), target, emit.recall(pair))


@routine
def _sum(weights: Any, terms: Any, out: Any, source: int, target: int, entries: int) -> None:
    """That many entries of each row of ``out``, from ``target`` on."""
    mode = flush_subnormals()
    for group in range(len(weights)):
        for c in range(0, 2 * entries, PAIR):
            _sum_group(weights, terms, out, group, 2 * source + c, 2 * target + c)
    restore_mode(mode)


@helper
def _put_lag(terms: Any, t: int, entry: int, a: Any, b: Any, like: Any) -> None:
    put(terms, t, entry, a.real + b.real, a.real - b.real)
    if is_complex(like):
        put(terms, len(terms) // 2 + t, entry, a.imag - b.imag, a.imag + b.imag)


@shared
def tile_shape(terms: int) -> tuple[int, int]:
    """What `spectra` takes of its workspace."""
    return terms, 2 * BAND * _WIDTH + LINE


@kernel
def spectra(matrix: Any, weights: Any, out: Any, start: int, stop: int, work: Any) -> None:
    """Rows ``start:stop`` of the triangles of ``matrix = (blocks, first, scales)``.

    ``first`` stands in for ``blocks[0]``, and each channel is multiplied by its scale.
    """
    blocks, first, scales = matrix
    terms, _ = carve(work, tile_shape(weights.shape[1]), work)
    for top in range(start, stop, BAND):
        bottom = smaller(top + BAND, stop)
        for left in range(0, bottom, _WIDTH):
            if left + _WIDTH > top:  # the rows end in this tile, and their padding must be zero
                clear(terms)
            for t in range(len(blocks)):
                block = blocks[t] if t else first
                for i in range(top, bottom):
                    for j in range(left, smaller(left + _WIDTH, i + 1)):
                        r, c = uintp(i), uintp(j)  # spares the test for a negative index
                        scale = scales[c] * (0.5 if i == j else 1.0)
                        a = block[r, c] * scales[r] * scale
                        b = block[c, r].conjugate() * (scales[r] if t else 0.0) * scale
                        _put_lag(terms, t, (i - top) * _WIDTH + j - left, a, b, blocks)
            for i in range(top, bottom):
                entries = smaller(_WIDTH, i + 1 - left)
                _sum(weights, terms, out, (i - top) * _WIDTH, row_start(i) + left, entries)


@kernel
def convolve(operator: Any, x: Any, out: Any, work: Any) -> None:
    """Apply ``operator = (matrices, forward, backward, solves)`` to ``(m, k, n)`` vectors.

    The two sets of weights lead to the matrices' frequencies and back.
    """
    matrices, forward, backward, solves = operator
    m, k, n = x.shape
    width = padded(m)
    terms, work = carve(work, (forward.shape[1], 2 * k * width + LINE), work)
    given, work = carve(work, (len(matrices), terms.shape[1]), work)
    image, work = carve(work, given.shape, work)
    clear(terms)
    for c in range(m):
        for j in range(k):
            for t in range(n):
                _put_lag(terms, t, j * width + c, x[c, j, uintp(t)], 0.0, x)
    _sum(forward, terms, given, 0, 0, k * width)
    mode = flush_subnormals()
    for f in range(len(matrices)):
        one, other = reshaped(given[f], (k, 2 * width)), reshaped(image[f], (k, 2 * width))
        if solves:
            triangles.substitute(matrices, f, m, one, other)
        else:
            triangles.multiply(matrices, f, m, one, other, work)
    restore_mode(mode)
    _sum(backward, image, terms, 0, 0, k * width)
    for c in range(m):
        for j in range(k):
            for t in range(n):
                real = get(terms, t, j * width + c)
                imaginary = get(terms, len(terms) - n + t, j * width + c)
                out[c, j, uintp(t)] = join(
                    x, real.real + real.imag, imaginary.real + imaginary.imag
                )
