"""The twiddles of every length, in one table.

Column ``i`` is node ``i`` of the tree that `passes` describes, and a table serves every shorter
transform too. Rows ``r - 1`` and ``r`` are the real and imaginary parts for radix ``r``.
"""

import weakref
from fractions import Fraction
from typing import Any

import numpy as np

from ..._base import tuning, workspace
from ..._base.arrays import Array
from ..._base.threads import run_shared, split
from ..._jit.target import LINE

RADICES = (1, 3, 5)
_PI = Fraction(3141592653589793238462643383279502884197, 10**39)
_BLOCK = 1 << 10  # nodes; later ones are products of a coarse turn and a fine one
_CACHED_BLOCKS = 32  # that are computed together

_kept = np.empty((2 * len(RADICES), 0))
_in_use: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()


def on_circle(steps: Any, whole: int) -> tuple[Any, Any]:
    """The cosine and sine of ``steps / whole`` of a turn, from an exactly reduced angle."""
    quarters = (8 * steps + whole) // (2 * whole)
    units, unit = 8 * steps - 2 * whole * quarters, _PI / (4 * whole)
    head = float(np.float16(float(unit * 2 ** whole.bit_length()))) / 2 ** whole.bit_length()
    # The head has 11 bits, so its product is exact, and the rest is what rounding the sum loses.
    most, least = head * units, float(unit - Fraction(head)) * units
    near = most + least
    cosine, sine, rest = np.cos(near), np.sin(near), most - near + least
    turn = np.array([1, 1j, -1, -1j])[quarters % 4]
    point = (cosine - rest * sine + 1j * (sine + rest * cosine)) * turn
    return point.real, point.imag


def _fill(table: Array, threads: int, radix: int) -> None:
    """Fill the rows for one radix. Each twiddle is the same to the bit in a table of any length."""
    blocks = table.shape[1] // _BLOCK
    whole, count, level = radix << 40, max(radix * _BLOCK, blocks), radix
    steps = np.zeros(4 * count, np.int64)
    steps[radix : 2 * radix] = whole // 8 * (radix % 4) + whole // (2 * radix) * np.arange(radix)
    while 2 * level < count:
        halves = steps[level : 2 * level, None] // 2
        steps[2 * level : 4 * level] = (halves + np.array([0, whole // 4])).ravel()
        level *= 2
    own = table[radix - 1 : radix + 1, :-LINE].reshape(2, blocks, _BLOCK)
    own[:, :radix] = on_circle(steps[: radix * _BLOCK].reshape(radix, -1)[:blocks], whole)
    # Block b holds the descendants of node b. They differ from those of any other node by
    # a small angle, which is added as a correction so that it rounds only once more.
    coarse = np.zeros(1, np.int64)
    while len(coarse) < _BLOCK:
        coarse = (coarse[:, None] // 2 + np.array([0, whole // 4])).ravel()
    cosine, sine = on_circle(coarse, whole)
    angles = steps[radix:blocks, None] * (2 * np.pi / whole / _BLOCK)
    along, across = -2 * np.sin(angles / 2) ** 2, np.sin(angles)

    def turn_blocks(part: slice) -> None:
        rows, shrink, turn = own[:, radix:][:, part], along[part], across[part]
        rows[0] = cosine + (shrink * cosine - turn * sine)
        rows[1] = sine + (shrink * sine + turn * cosine)

    run_shared(turn_blocks, split(blocks - radix, blocks // _CACHED_BLOCKS), threads)


def twiddles(size: int, workers: int = 1) -> Array:
    """A table for transforms of up to ``size`` complex numbers.

    A long table is cached only while someone keeps a reference to it, so keep one to use it again.
    """
    global _kept
    if (table := _kept).shape[1] >= size + LINE:
        return table
    for nodes, table in list(_in_use.items()):
        if nodes >= size:
            return table
    nodes = max(_BLOCK, 1 << (size - 1).bit_length())
    # An odd number of lines across keeps the rows in different cache sets.
    table = np.zeros((2 * len(RADICES), nodes + LINE))
    for radix in RADICES:
        _fill(table, workers, radix)
    if nodes <= tuning.KEPT_TWIDDLES:
        _kept = table
        workspace.reserve(table.nbytes)
    else:
        _in_use[nodes] = table
    return table
