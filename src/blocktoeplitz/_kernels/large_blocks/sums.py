"""Between lags and frequencies by direct sums, which cost less than the products that follow.

An entry ``a`` of a lag and its mirror image ``b`` add ``a exp(-iw) + b exp(iw)`` to the spectrum,
which is ``cos(w) (a + b) - i sin(w) (a - b)``. So a *term* holds ``a + b`` and ``a - b``, and has
one real weight for each: for the real part of the result, and for the imaginary. A complex lag is
two terms. Terms and frequencies are both rows of the layout in `layout`.
"""

from typing import Any, NamedTuple

from numba import uintp

from ..._base.arrays import Array
from ..._base.tolerances import RUNNING_TERMS
from ..._base.workspace import doubles_in
from ..._jit.compiler import helper, kernel, routine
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
_TILE_DOUBLES = 2 * BAND * _WIDTH + LINE
_TERMS_IN_A_SUM = RUNNING_TERMS // 2


@emitted()
def _sum_group(
    emit: Emitter, weights: Rows, terms: Rows, out: Rows, group: Value, source: Value, target: Value
) -> None:
    builder, index, count = emit.builder, emit.index, terms.shape[0]
    top, zeros = index(0, group, TOGETHER), [[emit.constant([0.0])] * 2] * TOGETHER
    with emit.loop(0, count, _TERMS_IN_A_SUM) as low:
        held = emit.hold(zeros)
        with emit.loop(low, emit.smaller(index(low, _TERMS_IN_A_SUM), count)) as t:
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


def spectra_work(terms: int) -> int:
    return doubles_in((terms, _TILE_DOUBLES))


@kernel
def spectra(
    blocks: Any, first: Any, scales: Any, weights: Any, out: Any, start: int, stop: int, work: Any
) -> None:
    """Fill rows ``start:stop`` of every frequency's triangle, with each channel times its scale.

    ``first`` stands in for ``blocks[0]``, and is scaled already.
    """
    terms, _ = carve(work, (weights.shape[1], _TILE_DOUBLES), work)
    for top in range(start, stop, BAND):
        bottom = smaller(top + BAND, stop)
        for left in range(0, bottom, _WIDTH):
            if left + _WIDTH > top:  # the rows end in this tile, and their padding must be zero
                clear(terms)
            for t in range(len(blocks)):
                for i in range(top, bottom):
                    for j in range(left, smaller(left + _WIDTH, i + 1)):
                        r, c = uintp(i), uintp(j)  # spares the test for a negative index
                        half = 0.5 if i == j else 1.0
                        scale = scales[r] * scales[c] * half
                        a = blocks[t, r, c] * scale if t else first[r, c] * half
                        b = blocks[t, c, r].conjugate() * (scale if t else 0.0)
                        _put_lag(terms, t, (i - top) * _WIDTH + j - left, a, b, blocks)
            for i in range(top, bottom):
                entries = smaller(_WIDTH, i + 1 - left)
                _sum(weights, terms, out, (i - top) * _WIDTH, row_start(i) + left, entries)


class Circulant(NamedTuple):
    """A block circulant operator, or some of its frequencies, whose results then add up."""

    triangles: Array
    forward: Array
    """The weights that lead from terms to the triangles' frequencies."""
    backward: Array
    """The weights that lead back to terms."""
    solves: bool
    """Whether the triangles are Cholesky factors to solve with, or matrices to multiply by."""


def convolve_work(circulant: Circulant, m: int, k: int) -> int:
    rows = circulant.forward.shape[1] + 2 * len(circulant.triangles) + 1
    return rows * doubles_in((2 * k * padded(m) + LINE,))


@kernel
def convolve(circulant: Circulant, x: Any, out: Any, work: Any) -> None:
    """Multiply ``(m, k, n)`` vectors by the circulant or, if it ``solves``, by its inverse."""
    matrices, forward, backward, solves = circulant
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
