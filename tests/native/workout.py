"""A short program that reaches most kernels and needs only NumPy: for valgrind and for qemu."""

import contextlib

import numpy as np

import blocktoeplitz as bt
from blocktoeplitz._base import tuning, workspace
from blocktoeplitz._jit.target import LEVEL
from blocktoeplitz._kernels.fft.product import multiply
from blocktoeplitz._solvers import select


def covariance(m, n, dtype, rng):
    """The lags of a moving average, and their dense matrix."""
    taps = rng.standard_normal((n, m, m * np.dtype(dtype).itemsize // 8)).view(dtype)
    taps /= np.arange(1, n + 1)[:, None, None]
    blocks = np.array([np.einsum("tij,tkj->ik", taps[k:], taps[: n - k].conj()) for k in range(n)])
    blocks[0] += np.eye(m)
    rows = [
        [blocks[i - j] if i >= j else blocks[j - i].conj().T for j in range(n)] for i in range(n)
    ]
    return blocks, np.block(rows)


def check(found, expected):
    assert np.abs(found - expected).max() <= 1e-10 * np.abs(expected).max()


def definite(m, n, dtype, rng):
    blocks, matrix = covariance(m, n, dtype, rng)
    b = matrix @ (x := rng.standard_normal((m * n, 2)))
    for method in ("quadratic", "superfast"):
        f = bt.factor(blocks, method=method)
        check(f.solve(b), x), check(f.solve(b[:, 0]), x[:, 0])
        check(f.logdet, np.linalg.slogdet(matrix)[1])
    for name in ("circulant", "batched cholesky", "batched bezoutian"):
        with select.preferring(name):
            check(bt.solve([blocks, blocks], b), x)
    last = bt.predictors(blocks).forward_error
    check(np.linalg.inv(last), np.linalg.inv(matrix)[-m:, -m:])


def general(n, dtype, rng):
    c, r, x = rng.standard_normal((3, n)).astype(dtype)
    c[0] += n
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    check(bt.solve_toeplitz((c, r), np.where(lags >= 0, c[lags], r[-lags]) @ x), x)


def short_memory(dtype, rng):
    lags, x = np.zeros(700, dtype), rng.standard_normal(700)
    lags[:2] = 3, 1
    with tuning.replaced(HEAD_SHARES=(1e9, 1e9), SEGMENT_TERMS=16):
        check(bt.solve(lags, np.convolve([1, 3, 1], x, "same")), x)
    check(bt.solve_toeplitz((lags, 0 * lags), np.convolve([3, 1], x)[:-1]), x)


def refused_calls():
    spectrum = np.zeros((2, 64))
    jobs = (1, 1, 1, 1, 0, 0, 0, 0), (1,) * 900, (), None, ("1",) * 8
    for job in jobs:
        for work in (np.zeros(8), np.zeros(8, np.float32), np.zeros((1,) * 30), b""):
            with contextlib.suppress(TypeError, IndexError):
                multiply(spectrum, spectrum, spectrum, job, work)
                raise AssertionError("a bad call was accepted")


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    with workspace.strict():
        for dtype in (float, complex):
            for m, n in [(1, 250), (2, 9), (3, 80), (9, 31), (40, 3)]:
                definite(m, n, dtype, rng)
            general(50, dtype, rng)
            short_memory(dtype, rng)
    refused_calls()
    print(LEVEL.name, "all right")
