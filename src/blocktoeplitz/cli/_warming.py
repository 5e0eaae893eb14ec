"""Small problems that between them reach every kernel, for ``blocktoeplitz compile``."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import blocktoeplitz as bt

from .._base import tuning
from .._base.arrays import COMPLEX, REAL, Array
from .._jit.compiler import compile_entries
from .._kernels.probes import probe
from .._linalg.oneshot import inverse_ends
from .._recursion.substitution import by_doubling
from .._solvers import select
from .._solvers.system import System

_LARGEST_SPECIAL_BLOCK = 5  # each size up to this has kernels of its own


def _blocks(m: int, n: int, dtype: np.dtype) -> Array:
    return (0.5 ** np.arange(n)[:, None, None] * (np.eye(m) + 0.1)).astype(dtype)


def _factorizations(m: int, dtype: np.dtype) -> None:
    for n in (3, 300):
        factorization = bt.factor(_blocks(m, n, dtype), method="superfast", workers=1)
        factorization.solve(np.ones(m * n))


def _members(dtype: np.dtype) -> None:
    blocks, b = _blocks(2, 30, dtype), np.ones(60)
    f = bt.factor(blocks[:-1]).extend(blocks[-1:])
    f.predictors(3), f.logdet, f.whiten(b), f.inverse(), f.matrix @ b
    bt.factor(_blocks(100, 2, dtype), workers=1).solve(np.ones(200))
    bt.from_reflection([1, 1], f.reflection.rho)
    by_doubling(System(f.matrix.blocks, 1).lags, b[:, None].astype(dtype), True, 1)


def _solvers(dtype: np.dtype) -> None:
    blocks, b = _blocks(2, 30, dtype), np.ones(60)
    for name in select.SOLVERS:
        with select.preferring(name):
            bt.solve(blocks, b), bt.logdet(blocks), bt.inverse(blocks), bt.predictors(blocks)
            inverse_ends(blocks)


def _general(dtype: np.dtype) -> None:
    column, row = probe(2, 1, 300, dtype)[:, 0]
    bt.solve_toeplitz((column, row), row), bt.GeneralBlockToeplitz(column, row).solve(row)


def _long_runs(dtype: np.dtype) -> None:
    smooth = np.exp(-((np.arange(300) / 5) ** 2)).astype(dtype)
    bt.factor(smooth, method="superfast", loading=1e-12, workers=1).solve(smooth)
    with tuning.replaced(CALL_SECONDS=0):
        bt.factor(_blocks(4, 100, dtype), method="superfast")


def _models(dtype: np.dtype) -> None:
    x = probe(400, 1, 2, dtype)[:, 0]
    model = bt.fit_var(x, 2)
    model.forecast(x, 2), model.simulate(9, rng=0), model.autocovariance(9)
    gapped = np.where(np.arange(400)[:, None] % 3, x, np.nan)
    bt.StationaryGaussian(_blocks(2, 400, dtype)).logpdf(gapped, nan_policy="omit")
    model.partial_autocorrelation, bt.VARModel(model.coefs, model.noise_cov).autocovariance(9)
    bt.VARModel(np.full(2, 0.3, dtype), 1).simulate(9, rng=0)


def tasks() -> Iterator[Callable[[], None]]:
    for dtype in (REAL, COMPLEX):
        for m in range(1, _LARGEST_SPECIAL_BLOCK + 2):
            yield partial(_factorizations, m, dtype)
        for task in (_members, _solvers, _general, _long_runs, _models):
            yield partial(task, dtype)
    yield compile_entries
