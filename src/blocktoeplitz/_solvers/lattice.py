"""Few large blocks: solving by the rotations themselves, so that no polynomials are needed.

Building those is half of the recursion's work.
"""

import functools

import numpy as np

from .._base import workspace
from .._base.arrays import Array, for_kernels, probe
from .._base.workspace import doubles_in
from .._convolution.spectral import spectrum_doubles
from .._convolution.toeplitz import DIRECT_BLOCKS, needs
from .._jit.target import LINE
from .._kernels.batched import bezoutian as whole
from .._kernels.fft.twiddles import twiddles
from .._kernels.solve import checked as solution
from .._kernels.solve import lattice
from .._recursion.leaves import band_doubles
from .._recursion.record import Record
from .system import System

_AFRESH_DOUBLES = 1 << 20
_UNLUCKY_PROBE = 1e6  # two normal deviates fall that short in energy once in two million


@functools.lru_cache(maxsize=256)
def _needs(shape: tuple[int, int, int], dtype: np.dtype) -> tuple[int, int]:
    (m, k, n), (size, doubles) = shape, needs(shape, dtype)
    doubles += band_doubles(m, n * k, dtype) + doubles_in((m, m, 2), dtype)
    of_norms = doubles_in((2 * m + 1, m + 1)) + doubles_in((2, n), dtype) + 3 * LINE
    return size, doubles + of_norms + (spectrum_doubles(size, m * m) if n > DIRECT_BLOCKS else 0)


@functools.lru_cache(maxsize=64)
def _noise(m: int, n: int, dtype: np.dtype) -> Array:
    return probe(m, 2, n, dtype)


def condition_bound(record: Record) -> float:
    """Of the equilibrated matrix. It holds unless both probes miss the weakest direction."""
    n, m = record.coefs.shape[:2]
    z = _noise(m, n, record.coefs.dtype)
    work = workspace.borrow(_needs(z.shape, z.dtype)[1])
    energy = lattice.inverse_energy((record.coefs, record.variances, record.current), z, work)
    workspace.give_back(work)
    return 2 * m * n * energy * _UNLUCKY_PROBE


def solve(system: System, record: Record, b: Array, is_first: bool) -> Array | None:
    """The solution for ``(N, k)`` columns, if it is plainly good.

    There may be no second solve, so the first keeps no small spectrum. Its bits are the same.
    """
    m, _, n = system.lags.shape
    size, doubles = _needs((m, b.shape[1], n), b.dtype)
    arrays, table = (record.coefs, record.variances, record.current), twiddles(size)
    given, x = for_kernels(b), np.empty(b.shape, b.dtype)
    if is_first and doubles <= _AFRESH_DOUBLES:
        state, work = (system.lags, system.exponents, arrays), workspace.borrow(doubles)
        size = size if n > DIRECT_BLOCKS else 0
        is_plain = whole.solve_by_lattice_afresh(state, given, x, size, table, work)
    else:
        checks, work = (system.product.matrix, system.measure), workspace.borrow(doubles)
        is_plain = solution.solve_by_lattice(
            given, x, system.exponents, arrays, checks, table, work
        )
    workspace.give_back(work)
    return x if is_plain else None
