"""Factoring and solving, against the peers."""

import functools

import numpy as np
import scipy.linalg
import scipy.signal
from nitime.algorithms.autoregressive import lwr_recursion
from statsmodels.tsa.api import SARIMAX
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.innovations.api import arma_loglike

import blocktoeplitz as bt
from tests.matrices import easy, nearly_singular, noise

from . import peers
from .timing import Row, alternate, duration, speedup


def system(m, n, dtype=float, count=()):
    return easy(m, n, dtype), noise(np.random.default_rng(0), (m * n, *count), dtype)


def factor_and_solve(m, n, least, dtype=float, count=(), **options):
    blocks, b = system(m, n, dtype, count)
    work = "complex " * (dtype is complex) + f"({m}, {n})" + f", {b.shape[-1]} columns" * len(count)
    return speedup(
        work,
        lambda: bt.factor(blocks, **options).solve(b),
        peers.direct_solvers(blocks, b),
        least,
        peers.residual_check(blocks, b),
    )


def one_core():
    """`factor(blocks, workers=1).solve(b)`, against the fastest direct peer"""
    for m, n in [(1, 2048), (1, 5001), (2, 1024), (3, 701)]:
        yield factor_and_solve(m, n, 2.5, workers=1)
    for shape in [(4, 512), (5, 499), (8, 512), (7, 523), (8, 800), (9, 787), (16, 256), (17, 243)]:
        yield factor_and_solve(*shape, 3, workers=1)
    for shape in [(32, 128), (31, 131), (64, 64), (63, 67)]:
        yield factor_and_solve(*shape, 3, workers=1)


def defaults():
    """`factor(blocks).solve(b)`, against the fastest direct peer"""
    for shape in [(4, 512), (5, 499), (8, 512), (7, 523), (16, 256), (17, 243)]:
        yield factor_and_solve(*shape, 10)
    for m, n, least in [(32, 128, 7), (31, 131, 7), (64, 64, 6), (63, 67, 6)]:
        yield factor_and_solve(m, n, least)
    for m, n, least in [(2, 4096, 30), (2, 4201, 30), (8, 4096, 60), (7, 4201, 60)]:
        yield factor_and_solve(m, n, least)
    for shape in [(8, 512), (7, 523)]:
        yield factor_and_solve(*shape, 20, complex)
    for shape in [(8, 512), (7, 523)]:
        yield factor_and_solve(*shape, 1.5, count=(1000,))


def scalar():
    """`factor` at m = 1, against hector-ts (timed only if it is installed)"""
    if (SchurGSA := peers.hector()) is None:
        return
    for n in [1024, 2048, 4096, 5001, 16384, 40001, 65536]:
        c = easy(1, n).ravel()
        rival = {"SchurGSA": lambda c=c: SchurGSA().compute_for_toeplitz(c)[-1]}
        check = peers.agreement(bt.factor(c, method="quadratic").logdet)
        yield speedup(f"n = {n}", lambda c=c: bt.factor(c).logdet, rival, 5, check)


def _predictors(m, n):
    blocks = easy(m, n)
    rival = {"lwr_recursion": lambda: lwr_recursion(blocks)[0]}
    check = peers.agreement(lwr_recursion(blocks)[0])
    return speedup(f"({m}, {n})", lambda: bt.factor(blocks).predictors().forward, rival, 1.5, check)


def predictors():
    """Predictors: of one matrix against nitime, and of many frames against a SciPy loop"""
    for shape in [(10, 41), (31, 66), (64, 64), (63, 67)]:
        yield _predictors(*shape)
    for count, order in [(2000, 16), (1777, 23)]:
        yield _frames(count, order)


def _frames(count, order):
    x = scipy.signal.lfilter([1], [1, -1.6, 0.9], noise(np.random.default_rng(0), (count, 400)))
    lags = np.stack([(x[:, k:] * x[:, : 400 - k]).sum(axis=1) for k in range(order + 1)], axis=1)

    def loop():
        return np.array([scipy.linalg.solve_toeplitz(r[:-1], -r[1:], False) for r in lags])

    def ours():
        return bt.predictors(lags[..., None, None]).forward[..., 0, 0]

    work = f"{count} frames of order {order}"
    return speedup(work, ours, {"solve_toeplitz": loop}, 10, peers.agreement(loop()))


def scalar_one_shot():
    """One-shot `solve` at m = 1, against `scipy.linalg.solve_toeplitz`"""
    for n in [32, 47, 128, 301, 512, 700, 2049]:
        blocks, b = system(1, n)
        c, check = blocks.ravel(), peers.residual_check(blocks, b)
        rival = {"SciPy": lambda c=c, b=b: scipy.linalg.solve_toeplitz(c, b)}
        yield speedup(f"n = {n}", lambda c=c, b=b: bt.solve(c, b), rival, 1 + 3 * (n >= 512), check)


def _growth(m, n):
    short, long = (bt.factor(easy(m, count)) for count in (n, 10 * n))
    for name in ("whiten", "colorize", "predictors"):
        calls = {}
        for f in (short, long):
            size = f.matrix.n_blocks
            given = size - 2 if name == "predictors" else np.ones(m * size)
            calls[size] = functools.partial(getattr(f, name), given)
        times = alternate(calls)
        measured = f"{duration(times[10 * n])}; {duration(times[n])}"
        yield Row(f"{name} ({m}, {10 * n})", measured, times[10 * n] / times[n], most=20)


def growth():
    """The time for ten times the lags"""
    yield from _growth(1, 10_001)
    yield from _growth(4, 2000)


def _easy_one_shot(m, n):
    blocks, b = system(m, n)
    residual = np.linalg.norm(bt.BlockToeplitz(blocks) @ bt.solve(blocks, b) - b)
    rival = {"NumPy CG": lambda: peers.circulant_cg(blocks, b, residual)}
    check = peers.residual_check(blocks, b)
    return speedup(f"well conditioned ({m}, {n})", lambda: bt.solve(blocks, b), rival, 1.5, check)


def _hard_one_shot(family, m, n):
    blocks = nearly_singular(family, m, n)
    blocks[0] += 1e-4 * np.eye(m)
    b = noise(np.random.default_rng(0), m * n)
    calls = {"once": lambda: bt.solve(blocks, b), "factor": lambda: bt.factor(blocks).solve(b)}
    for call in calls.values():
        peers.residual_check(blocks, b, 1e-4)(call())
    times = alternate(calls, 2)
    measured = f"{duration(times['once'])}; factor and solve {duration(times['factor'])}"
    return Row(f"{family} ({m}, {n})", measured, times["factor"] / times["once"], least=0.8)


def iterative():
    """One-shot `solve` on large systems"""
    shapes = [(1, 1000), (4, 256), (10, 100), (32, 32), (3, 701), (16, 128), (8, 512), (16, 256)]
    for shape in [*shapes, (8, 4096), (7, 4201), (32, 128), (31, 131), (4, 32768), (5, 30011)]:
        yield _easy_one_shot(*shape)
    shapes = [(48, 21), (64, 16), (64, 200), (100, 10), (100, 50), (101, 97), (131, 13), (167, 6)]
    for shape in [*shapes, (200, 12), (301, 9), (512, 8)]:
        yield _easy_one_shot(*shape)
    for family in ("band-limited", "tones"):
        for shape in [(8, 512), (8, 4096), (32, 128), (4, 32768), (131, 24), (200, 40)]:
            yield _hard_one_shot(family, *shape)


def _against_building(m, n, dtype):
    blocks, b = system(m, n, dtype)
    shape, least = "complex " * (dtype is complex) + f"({m}, {n})", 1 if n >= 32 else 0.8
    rival = {"dense": lambda: peers.dense_solve(peers.build(blocks), b, True)}
    check = peers.residual_check(blocks, b)
    yield speedup(f"solve {shape}", lambda: bt.solve(blocks, b), rival, least, check)
    rival, check = (
        {"dense": lambda: peers.dense_logdet(blocks)},
        peers.agreement(peers.dense_logdet(blocks)),
    )
    yield speedup(f"logdet {shape}", lambda: bt.logdet(blocks), rival, least, check)


def small():
    """One-shot forms on small systems or few blocks, against building the matrix and Cholesky"""
    shapes = [(1, 128), (4, 32), (16, 8), (64, 2), (128, 1), (3, 67), (8, 32), (25, 11), (16, 32)]
    for shape in [*shapes, (100, 5), (48, 20), (512, 2), (200, 12), (1500, 3)]:
        yield from _against_building(*shape, float)
    for shape in [(4, 32), (32, 4), (16, 32)]:
        yield from _against_building(*shape, complex)


def _batch(m, n, count):
    rng = np.random.default_rng(0)
    stack = np.array([easy(m, n, seed=seed) for seed in range(50)])[rng.integers(50, size=count)]
    matrices, b = np.array([peers.build(blocks) for blocks in stack]), noise(rng, (count, m * n, 1))
    rival = {"numpy.linalg.solve": lambda: np.linalg.solve(matrices, b)}
    check = peers.agreement(np.linalg.solve(matrices, b))
    return speedup(f"{count} of ({m}, {n})", lambda: bt.solve(stack, b), rival, 3, check)


def batches():
    """Batched `solve`, against NumPy on the ready stack"""
    for shape in [(4, 16), (3, 23), (5, 13)]:
        yield _batch(*shape, 10_000)


def _banded(width, n):
    c, b = np.zeros(n), noise(np.random.default_rng(0), n)
    c[: width + 1] = np.correlate(taps := 0.8 ** np.arange(width + 1), taps, "full")[width:]
    band = np.repeat(c[: width + 1, None], n, axis=1)
    rival = {"solveh_banded": lambda: scipy.linalg.solveh_banded(band, b, lower=True)}
    work, check = f"{width} bands below the diagonal, n = {n}", peers.residual_check(c, b)
    return speedup(work, lambda: bt.solve(c, b), rival, 1 if n >= 10**5 else None, check)


def _arma(n):
    lags = arma_acovf([1, -0.7], [1, 0.4], n)
    x = bt.StationaryGaussian(lags).sample(rng=0)[:, 0]
    model = SARIMAX(x, order=(1, 0, 1))
    rivals = {
        "Kalman filter": lambda: model.loglike([0.7, 0.4, 1]),
        "innovations": lambda: arma_loglike(x, [0.7], [0.4]),
    }

    def ours():
        return bt.StationaryGaussian(lags).logpdf(x)

    least = 1 if n >= 10**5 else None
    return speedup(f"ARMA(1, 1) likelihood, n = {n}", ours, rivals, least, peers.agreement(ours()))


def specialists():
    """Against methods for matrices with more structure; below 1, they win"""
    yield from (_banded(width, n) for width in (2, 8) for n in (10**4, 10**5, 10**6))
    yield from map(_arma, (1000, 10_000, 100_000, 1_000_000))
