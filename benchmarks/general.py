"""Systems that are not definite, against SciPy, dense LU and SLICOT."""

import functools
import time
import tracemalloc
from unittest import mock

import numpy as np
import scipy.linalg

import blocktoeplitz as bt
from blocktoeplitz._base import workspace
from tests.general.generated import FAMILIES, attempted, dense, matrix_of
from tests.matrices import noise

from . import peers
from .timing import Row, duration, speedup

KINDS = ("random", "decaying")


def _scalar(kind, n, least):
    rng = np.random.default_rng(0)
    diagonals, b = FAMILIES[kind](rng, 1, n, float).ravel(), noise(rng, n)
    pair = diagonals[n - 1 :].copy(), diagonals[n - 1 :: -1].copy()

    def ours():
        return bt.solve_toeplitz(pair, b)

    rival = {"SciPy": lambda: scipy.linalg.solve_toeplitz(pair, b)}
    return speedup(
        f"solve_toeplitz, {kind}, n = {n}", ours, rival, least, peers.agreement(ours(), 1e-4)
    )


def _blocks(kind, m, n, least):
    rng = np.random.default_rng(0)
    diagonals, b = FAMILIES[kind](rng, m, n, float), noise(rng, m * n)
    ready = np.asfortranarray(dense(diagonals, n))

    def by_lu():
        return scipy.linalg.lu_solve(scipy.linalg.lu_factor(ready, check_finite=False), b)

    def ours():
        return matrix_of(diagonals, n).solve(b)

    return speedup(
        f"solve, {kind} ({m}, {n})", ours, {"dense LU": by_lu}, least, peers.agreement(ours(), 1e-7)
    )


def _least_squares(kind):
    rng, (r, c) = np.random.default_rng(0), (16_000, 4000)
    diagonals, b = FAMILIES[kind](rng, 1, r, float)[r - c :], noise(rng, r)

    def ours():
        return matrix_of(diagonals, c).lstsq(b)

    rival = {"MB02ID": lambda: peers.mb02id(diagonals[c - 1 :, 0], diagonals[c - 2 :: -1, 0].T, b)}
    return speedup(f"lstsq, {kind}, 16,000 by 4,000", ours, rival, 3, peers.agreement(ours(), 1e-6))


def _band(width, n):
    c, b = np.zeros(n), noise(np.random.default_rng(0), n)
    c[: width + 1] = 1.5, *(-1.0) ** np.arange(1, width + 1) / np.arange(1, width + 1)
    band = np.repeat(np.r_[c[width:0:-1], c[: width + 1]][:, None], n, axis=1)
    rival = {"solve_banded": lambda: scipy.linalg.solve_banded((width, width), band, b)}
    work, check = (
        f"{width} diagonals on each side, n = {n}",
        peers.agreement(rival["solve_banded"](), 1e-6),
    )
    return speedup(work, lambda: bt.solve_toeplitz((c, c), b), rival, 1 / 3, check)


def _triangle(n):
    pair, b = (1 / (1 + np.arange(n)) ** 2, np.eye(1, n)[0]), np.ones(n)
    rival = {"SciPy": lambda: scipy.linalg.solve_toeplitz(pair, b)}
    check = peers.agreement(rival["SciPy"]())
    return speedup(f"triangular, n = {n}", lambda: bt.solve_toeplitz(pair, b), rival, 1, check)


def bands_and_triangles():
    """`solve_toeplitz` on indefinite bands and on triangles, against SciPy"""
    yield from (_band(width, n) for width in (1, 2, 8) for n in (10_000, 1_000_000))
    yield from map(_triangle, (8, 32, 150, 1000, 10_000))


def general_systems():
    """Matrices that are not symmetric, factoring and checking included"""
    for kind in KINDS:
        for n, least in ((32, 0.5), (128, None), (512, 1), (4096, 5), (32_768, 20)):
            yield _scalar(kind, n, least)
        for m, n, least in ((4, 1024, 30), (8, 512, 15), (16, 256, 5)):
            yield _blocks(kind, m, n, least)
        yield _least_squares(kind)


def _long_matrix(name, n):
    """A long matrix of that family. Near an eigenvalue it is circulant, so that one is known."""
    rng = np.random.default_rng(0)
    if "eigenvalue" not in name:
        return matrix_of(FAMILIES[name](rng, 1, n, float), n)
    first = noise(rng, n) / (1 + np.minimum(np.arange(n), n - np.arange(n)))
    first += np.roll(first[::-1], 1) * ("Hermitian" in name)
    first[0] -= first.sum() + 1e-8
    return matrix_of(first[np.arange(1 - n, n) % n, None, None], n)


def _time_and_memory(name, n):
    """The memory is traced apart, with none kept from an earlier solve to hide what is needed."""
    b, times = noise(np.random.default_rng(1), n), []
    solve = functools.partial(_long_matrix(name, n).solve, b)
    with mock.patch.object(workspace, "_spare", []):
        tracemalloc.start()
        (_, said), peak = attempted(solve), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    while len(times) < 5 and sum(times) < 2:
        solve, start = functools.partial(_long_matrix(name, n).solve, b), time.perf_counter()
        attempted(solve)
        times.append(time.perf_counter() - start)
    return min(times), f"{duration(min(times))}, {peak / 1e6:.0f} MB" + ", singular" * bool(said)


def families():
    """Each family of docs/accuracy.md: the time at n = 100,000 over that at n = 10,000"""
    _time_and_memory("random", 10_000)
    for name in FAMILIES:
        (short, of_short), (long, of_long) = (_time_and_memory(name, n) for n in (10**4, 10**5))
        yield Row(name, f"{of_short}; {of_long}", long / short)
