"""Rough running times, in seconds, from which routes are chosen.

They are fitted to one machine, but only their ratios matter, and near a crossing either
choice is good. `benchmarks/choice.py` checks them.
"""

import functools
import math
from typing import NamedTuple

from .._kernels.codegen.target import LANES

_FLOP = 1 / (38e9 if LANES > 2 else 14e9)
_FFT_POINT = 0.9e-9


class Size(NamedTuple):
    m: int
    n: int
    is_complex: bool
    workers: int = 1

    @property
    def flop(self) -> float:
        """The time for what is one flop on real numbers."""
        return _FLOP * (3.6 if self.is_complex else 1)

    @property
    def point(self) -> float:
        """The time for each number in an FFT of length about n, with its copying."""
        return _FFT_POINT * (1.5 if self.is_complex else 1) * max(1, math.log2(self.n) / 12) ** 2


def leaf_steps(m: int, is_complex: bool) -> int:
    """The most steps for which the kernel beats one more level of FFTs."""
    return max(16 if is_complex else 31, (160 if is_complex else 380) // m)


def _shared(seconds: float, workers: int, least: float, gain: float) -> float:
    """Each further thread adds ``gain`` of a core, if it has ``least`` seconds of work."""
    return seconds / (1 + gain * (min(workers, max(1.0, seconds / least)) - 1))


def _rotations(size: Size, steps: int, columns: float) -> float:
    m = size.m
    slowdown = 1.0 if m >= 8 or size.is_complex else 1.15
    seconds = _shared(
        4 * m**3 * steps * columns * size.flop * slowdown,
        min(size.workers, m // 3 or 1),
        5e-3,
        0.6 if m > 12 else 0.3,
    )
    return seconds + steps * (1e-8 + 1.5e-8 * m * m)


def quadratic(size: Size) -> float:
    return 4e-5 + _rotations(size, size.n, size.n)


def level(size: Size) -> float:
    """The two FFT products of a run of ``n`` steps, on one thread."""
    return (
        size.n
        * size.m**2
        * (16 * size.point + 40 * size.m * size.flop * (0.55 if size.is_complex else 1))
    )


@functools.lru_cache(maxsize=4096)
def superfast(size: Size) -> float:
    m, n = size.m, size.n
    levels = max(0, math.ceil(math.log2(n / leaf_steps(m, size.is_complex))))
    if not levels:
        return quadratic(size) + 3e-5
    leaves, steps = 2**levels, math.ceil(n / 2**levels)
    seconds = (leaves - 1 / 3) * _rotations(size, steps, 1.5 * steps)
    return (
        3e-5 + seconds + _shared(level(size), size.workers, 1e-3, 0.5) * (levels - 1 + 1 / leaves)
    )


@functools.lru_cache(maxsize=1024)
def faster_method(m: int, n: int, is_complex: bool, workers: int) -> str:
    size = Size(m, n, is_complex, workers)
    return "superfast" if superfast(size) < quadratic(size) else "quadratic"


def _apply(size: Size, count: float) -> float:
    """One FFT product of the matrix with ``count`` vectors."""
    m, n = size.m, size.n
    return 4e-5 + 4 * m * n * count * size.point + m * m * n * (1e-9 + 12 * count * size.flop)


def factor_and_solve(size: Size, count: int) -> float:
    factor = 1e-4 + 1.5e-8 * size.m**2 * size.n + min(quadratic(size), superfast(size))
    if not count:
        return factor
    return factor + 2e-4 + 8 * size.m**2 * (size.n + 4) * size.point + 4 * _apply(size, count)


def circulant_steps(size: Size, count: int) -> float:
    """How many steps of the circulant iteration cost what factoring and solving would."""
    m, n = size.m, size.n
    setup = 2e-4 + 4 * m * m * n * size.point + 16 * m**3 * n * size.flop
    return (factor_and_solve(size, count) - 3 * setup) / (1e-4 + 1.8 * _apply(size, count + 0.5))


def compiled(size: Size, count: int) -> float:
    """One system in the compiled loop."""
    entries = (size.m * size.n) ** 2
    traffic = 2.5e-10 * (3 if size.is_complex else 1) * (1 if entries < 2e5 else 2)
    rotations = size.m**2 * (2 * size.m * (size.n + 2) * size.flop + 1e-8) * size.n + 5e-8 * size.n
    return rotations + (2 + 2 * count) * (entries * traffic + 1e-8 * size.m * size.n)


def dense(size: Size, count: int) -> float:
    entries = (size.m * size.n) ** 2
    traffic = 2.5e-10 * (3 if size.is_complex else 1)
    cholesky = _shared(entries**1.5 / 3 * 1.15 * size.flop, size.workers, 2e-3, 0.7)
    return 3.5e-5 + cholesky + entries * traffic * (10 + 1.5 * count)
