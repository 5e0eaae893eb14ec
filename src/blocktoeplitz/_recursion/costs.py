"""Rough running times, in seconds, from which routes are chosen.

They are fitted to one machine, but only their ratios matter, and near a crossing either
choice is good. `benchmarks/choice.py` checks them.
"""

import functools
import math
from typing import NamedTuple

from .._jit.target import LANES
from .._kernels.schur.runs import first_part

_FLOP = 1 / (42e9 if LANES > 2 else 15e9)
_FFT_POINT = 1.5e-9 if LANES > 2 else 2.5e-9
THREAD_SECONDS = 1e-3
"""The least work in one level of a run for each thread that shares it."""
PAIR_SECONDS = 1.5e-3, 0.04
"""The least and the most work in a run that two threads take in one compiled call."""
LATTICE_COLUMNS = 2
"""The most right-hand sides to go through the rotations. More soon repay the polynomials."""


class Size(NamedTuple):
    m: int
    n: int
    is_complex: bool
    workers: int = 1

    @property
    def flop(self) -> float:
        """The time for what is one flop on real numbers."""
        return _FLOP * (4 if self.is_complex else 1)

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def point(self) -> float:
        """The time for each number in an FFT of length about n, with its copying."""
        return _FFT_POINT * self.parts * max(1, math.log2(self.n) / 10)


def leaf_steps(m: int, is_complex: bool) -> int:
    """The most steps for which the kernel beats one more level of FFTs."""
    return max(16 if is_complex else 28, (110 if is_complex else 220) // m)


def substitution_leaf_steps(m: int, is_complex: bool) -> int:
    """Longer, since there is Python between these leaves."""
    return leaf_steps(m, is_complex) * (3 if m < 4 else 1)


def _shared(seconds: float, workers: int, least: float, gain: float) -> float:
    """Each further thread adds ``gain`` of a core, if it has ``least`` seconds of work."""
    return seconds / (1 + gain * (min(workers, max(1.0, seconds / least)) - 1))


def _rotations(size: Size, steps: int, columns: float) -> float:
    m = size.m
    seconds = 4 * m * m * (m + (1.4 if m == 1 else 0.8)) * steps * columns * size.flop
    seconds *= min(max(0.84 + m / 400, 1), 1.4)  # a large block's strip outgrows the cache
    threads = min(size.workers, m // 3 or 1)
    finding = steps * (3e-8 + 1.1e-8 * m * m)
    return _shared(seconds, threads, 2e-3, 0.35 if m > 12 else 0.2) + finding


def quadratic(size: Size) -> float:
    return 4e-5 + _rotations(size, size.n, size.n)


def level(size: Size) -> float:
    """The two FFT products of a run of ``n`` steps, on one thread."""
    return size.n * size.m**2 * (13 * size.point + 56 * size.m * _FLOP * size.parts)


def _least_share(size: Size) -> float:
    """Small blocks do little arithmetic on each number that they pass between cores."""
    return THREAD_SECONDS * (4 if size.m < 4 else 1)


def level_threads(size: Size) -> int:
    return max(1, min(size.workers, int(level(size) / _least_share(size))))


def suits_a_pair(size: Size) -> bool:
    """Smaller blocks spend the gain on passing rows between cores; larger ones need no pair."""
    if size.workers == 1 or not 4 <= size.m < 48 or size.n <= leaf_steps(size.m, size.is_complex):
        return False
    alone = _run(size._replace(workers=1), True)
    return level_threads(size) <= 2 and PAIR_SECONDS[0] < alone < PAIR_SECONDS[1]


@functools.lru_cache(maxsize=4096)
def _run(size: Size, opening: bool) -> float:
    """A run from step 0 has half of the columns."""
    if size.n <= leaf_steps(size.m, size.is_complex):
        return _rotations(size, size.n, size.n * (1 if opening else 1.5))
    if suits_a_pair(size):
        return _run(size._replace(workers=1), opening) / 1.15
    half = first_part(size.n)
    share = _least_share(size)
    products = _shared(level(size), size.workers, share, 0.65) * (0.6 if opening else 1)
    early, late = size._replace(n=half), size._replace(n=size.n - half)
    return products + _run(early, opening) + _run(late, False)


def superfast(size: Size) -> float:
    return 5.5e-5 + _run(size, True)


@functools.lru_cache(maxsize=1024)
def faster_method(m: int, n: int, is_complex: bool, workers: int) -> str:
    size = Size(m, n, is_complex, workers)
    doubles = superfast(size) < quadratic(size) and not suits_lattice(m, n, is_complex)
    return "superfast" if doubles else "quadratic"


@functools.lru_cache(maxsize=1024)
def suits_lattice(m: int, n: int, is_complex: bool) -> bool:
    """Whether the polynomials are worth putting off, and a solve without them loses little.

    It takes ``4 N^2`` flops: no longer than by the formula for a dozen blocks, and for more only
    tens of microseconds longer while ``N`` is small.
    """
    size = Size(m, n, is_complex)
    terms = n * size.parts
    return m**3 * n * n * size.flop > 2e-5 and terms <= min(max(12, 512 // m), 32)


def doubles_for_polynomials(size: Size) -> bool:
    """Whether factoring again beats replaying known steps, which is half of the quadratic work."""
    return superfast(size) < quadratic(size) / 2


def _apply(size: Size, count: float) -> float:
    """One FFT product of the matrix with ``count`` vectors."""
    m, n = size.m, size.n
    return m * n * (2.5 * count * size.point + m * size.parts * (6e-10 + 6.6 * count * _FLOP))


def _solving(size: Size, count: int) -> float:
    return 7 * size.m**2 * (size.n + 4) * size.point + 4 * _apply(size, count) if count else 0


def _by_lattice(size: Size, count: int) -> float:
    """Finding the steps; the probes; and the solve, with the spectrum and product for its check."""
    m, n = size.m, size.n
    one_pass = 2 * m * m * n * (n + 4) * size.flop
    check = 2.5 * m * m * (n + 4) * size.point + _apply(size, count)
    finding = _rotations(size._replace(workers=1), n, n / 2)
    if finding > 0.03 and n > 2:  # long enough to be shared
        finding = _rotations(size, n, n / 2)
    return 6e-5 + finding + 2 * one_pass + (4e-5 + 2 * count * one_pass + check if count else 0)


def factor_and_solve(size: Size, count: int) -> float:
    if count <= LATTICE_COLUMNS and suits_lattice(size.m, size.n, size.is_complex):
        return _by_lattice(size, count)
    return (9e-5 if count else 5e-5) + min(quadratic(size), superfast(size)) + _solving(size, count)


def in_one_call(size: Size, count: int) -> tuple[float, int]:
    """The same for one system in a compiled loop, and the best length for its leaves."""
    seconds, leaf = min(
        (_rotations(size, size.n, size.n), size.n),
        (_run(size, True), leaf_steps(size.m, size.is_complex)),
    )
    return seconds + _solving(size, count) + 1e-6, leaf


def is_wide(size: Size) -> bool:
    """Whether the circulant iteration is quicker with the lanes along the channels."""
    return size.m >= 48 + size.n * size.parts**2


def circulant_steps(size: Size, count: int, seconds: float) -> float:
    """How many steps of the circulant iteration take that long, with its set-up counted twice."""
    m, n, columns = size.m, size.n, count + 0.5
    if is_wide(size):
        terms, factors = n * size.parts, (n + 2) * size.parts / 2
        setup = m * m * (terms * (2e-9 + 4.5 * terms * _FLOP) + 1.5 * factors * m * _FLOP)
        setup = 2e-4 + _shared(setup, size.workers, 5e-4, 0.7)
        step = 5e-5 + columns * terms * m * (9e-9 + 16 * (m + terms) * _FLOP)
    else:
        setup = 1.5e-4 + m * m * n * (2 * size.point + m * _FLOP * size.parts)
        step = 2.4e-5 + 1.8 * _apply(size, columns)
    return (seconds - 2 * setup) / step


def substitutes_by_doubling(size: Size, count: int) -> bool:
    """Whether that beats taking the Cholesky factor a panel at a time."""
    entries = (size.m * size.n) ** 2
    panels = quadratic(size) / 2 + entries * (1e-9 + count * size.flop)
    return 3e-4 + superfast(size) * (2.5 + count / size.m) < panels


def solves_for_entries(size: Size, count: int) -> bool:
    """Whether that many solves beat running the formula down every diagonal of the inverse."""
    return 4 * _apply(size, count) < 6 * size.m**3 * size.n**2 * size.flop


def _traffic(size: Size) -> float:
    """One pass over a dense triangle."""
    return (size.m * size.n) ** 2 * 3.6e-10 * (3 if size.is_complex else 1)


def compiled(size: Size, count: int) -> float:
    """One system in the compiled loop that keeps the Cholesky factor."""
    rows = size.m * size.n
    passes = (2 + 2 * count) * (_traffic(size) * (1 if rows < 450 else 2) + 1.4e-8 * rows)
    return _rotations(size._replace(workers=1), size.n, size.n / 2 + 1) + passes


def dense(size: Size, count: int) -> float:
    cholesky = _shared((size.m * size.n) ** 3 / 3 * 1.15 * size.flop, size.workers, 2e-3, 0.7)
    return 2e-5 + cholesky + _traffic(size) * (4.2 + 1.5 * count)
