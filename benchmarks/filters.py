"""Lagged regressions on low-pass inputs, against the normal equations, MNE and mTRFpy."""

import tempfile
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import scipy.linalg
from mne.decoding import TimeDelayingRidge
from mtrf import TRF

import blocktoeplitz as bt
from tests.timeseries.generated_filters import low_passed

from . import peers
from .modelling import peak_megabytes
from .timing import Row, duration, speedup

TRIALS, LENGTH, FOLDS = 10, 7680, 5
LOADINGS = np.logspace(-6, 1, 8)
MODELS = {"decoder": (64, 1, (-32, 0)), "encoder": (16, 64, (-12, 52))}
MODELS |= {"two-sided decoder": (64, 1, (-24, 8))}


def _valid(floor):
    x, y = low_passed(np.random.default_rng(0), 30_000, 8, floor)

    def ours():
        with warnings.catch_warnings(action="error"):
            return bt.wiener_filter(x, y, 400, mode="valid")

    def dense():
        rows = np.hstack([x[399 - lag : len(x) - lag] for lag in range(400)])
        factor = scipy.linalg.cho_factor(rows.T @ rows, check_finite=False)
        return scipy.linalg.cho_solve(factor, rows.T @ y[399:]).reshape(400, 8, 1).swapaxes(1, 2)

    work = f'mode="valid", 8 inputs, 400 taps, 30,000 samples, noise {floor:.0e}'
    return speedup(work, ours, {"normal equations": dense}, 8, peers.agreement(ours(), 1e-4))


def _trials(m_x, m_y):
    x, y = low_passed(np.random.default_rng(0), TRIALS * LENGTH, m_x, 1e-3, m_y)
    return (x - x.mean(axis=0)).reshape(TRIALS, LENGTH, -1), y.reshape(TRIALS, LENGTH, -1)


def _against_mne(name, m_x, m_y, lags):
    (x, y), loading = _trials(m_x, m_y), 1e-4
    model = TimeDelayingRidge(*lags, 1.0, loading * TRIALS * LENGTH, fit_intercept=False)
    by_time = x.swapaxes(0, 1).copy(), y.swapaxes(0, 1).copy()

    def ours():
        return bt.fit_filter(x, y, lags, loading=loading, demean=False).taps

    rival = {"MNE": lambda: model.fit(*by_time).coef_.transpose(2, 0, 1)}
    return speedup(f"{name}, lags {lags}", ours, rival, 5, peers.agreement(ours()))


def _against_mtrfpy(name, m_x, m_y, lags):
    x, y = _trials(m_x, m_y)

    def ours():
        return bt.fit_filter(x, y, lags, loading=LOADINGS, folds=FOLDS).taps

    def theirs(loadings=LOADINGS):
        amounts = (LENGTH * loadings).tolist()
        (model := TRF()).train(list(x), list(y), 1, *lags, amounts, k=FOLDS, seed=0, verbose=False)
        return model.weights.transpose(1, 2, 0)

    # It shuffles its folds and scores by correlation, so it may choose a neighbouring loading.
    peers.agreement(bt.fit_filter(x, y, lags, loading=1e-3).taps)(theirs(np.array(1e-3)))
    return speedup(f"{name}, 8 loadings and 5 folds", ours, {"mTRFpy": theirs}, 10, None)


def filters():
    """`wiener_filter` and `fit_filter`; the models are on 10 trials of 7,680 samples"""
    mne.set_log_level("error")
    yield from map(_valid, (1e-3, 1e-4))
    for against in (_against_mne, _against_mtrfpy):
        yield from (against(name, *model) for name, model in MODELS.items())


def filter_memory():
    """A decoder of 128 inputs and 33 lags, on 300 trials of 7,680 samples from a memory map"""
    with tempfile.TemporaryDirectory() as folder:
        x = np.lib.format.open_memmap(Path(folder) / "x.npy", "w+", float, (300, LENGTH, 128))
        y, rng = np.empty((300, LENGTH, 1)), np.random.default_rng(0)
        for first in range(0, 300, 10):
            own = slice(first, first + 10)
            parts = low_passed(rng, 10 * LENGTH, 128, 1e-3)
            x[own], y[own] = (part.reshape(10, LENGTH, -1) for part in parts)
        for work, loading in (("one loading", 1e-4), ("8 loadings and 5 folds", LOADINGS)):
            start = time.perf_counter()
            peak = peak_megabytes(lambda own=loading: bt.fit_filter(x, y, (-24, 8), loading=own))
            yield Row(
                work, f"peak, in {duration(time.perf_counter() - start)}", peak, " MB", most=1000
            )
