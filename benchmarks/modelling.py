"""The likelihood, extending, and going from samples to a model."""

import functools
import tempfile
import tracemalloc
from pathlib import Path

import dask.array
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
from nitime.algorithms.autoregressive import MAR_est_LWR
from statsmodels.tsa.api import VAR

import blocktoeplitz as bt
from tests.matrices import delayed_pair, easy, noise

from . import peers
from .timing import Row, alternate, best_of, cost_ratio, duration, race, speedup


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _with_gradient(m, n):
    blocks, x = easy(m, n), noise(np.random.default_rng(0), (n, m))

    def both():
        law = bt.StationaryGaussian(blocks)
        return law.logpdf(x), law.logpdf_grad(x)

    def solve():
        return bt.factor(blocks).solve(x.ravel())

    # Scaling every lag alike has a known derivative.
    peers.agreement((x.ravel() @ solve() - m * n) / 2)(np.vdot(both()[1], blocks))
    work = f"logpdf and gradient ({m}, {n}), peak {peak_megabytes(both):.0f} MB"
    return cost_ratio(work, both, "factor and solve", solve, 3)


def likelihood():
    """The Gaussian likelihood (factoring included), and `extend`"""
    yield _with_gradient(4, 4096)
    yield _with_gradient(4, 65536)
    blocks, x = easy(4, 1024), noise(np.random.default_rng(0), (1024, 4))

    def dense():
        lower = peers.cholesky(peers.build(blocks), True)[0]
        white = scipy.linalg.solve_triangular(lower, x.ravel(), lower=True, check_finite=False)
        return -(x.size * np.log(2 * np.pi) + white @ white) / 2 - np.log(lower.diagonal()).sum()

    def ours():
        return bt.StationaryGaussian(blocks).logpdf(x)

    yield speedup("logpdf (4, 1024)", ours, {"dense Cholesky": dense}, 50, peers.agreement(dense()))
    lags = easy(8, 520)
    short = bt.factor(lags[:512])
    peers.agreement(bt.factor(lags).logdet)(short.extend(lags[512:]).logdet)
    work = "extend (8, 512) by 8 lags"
    yield cost_ratio(
        work, lambda: short.extend(lags[512:]), "afresh", lambda: bt.factor(lags), 0.25
    )


def _dense_wiener(x, y, n_taps):
    length, m = scipy.fft.next_fast_len(len(x) + n_taps, True), x.shape[1]
    spectra = scipy.fft.rfft(np.hstack([x, y]).T, length, workers=-1)
    # Row i holds sum_t x_i[t] conj(z[t + k]) for every channel z, which the transpose needs.
    lags = [
        scipy.fft.irfft(row.conj() * spectra, length, workers=-1)[:, :n_taps] for row in spectra[:m]
    ]
    lags = np.moveaxis(lags, -1, 0)
    solved = peers.dense_solve(
        peers.build(lags[:, :, :m]), lags[:, :, m:].reshape(n_taps * m, -1), True
    )
    return solved.reshape(n_taps, m, -1).swapaxes(1, 2)


def recordings():
    """From samples to a result"""
    rng = np.random.default_rng(0)
    x = bt.VARModel(rng.normal(0, 0.06, (3, 32, 32)), np.eye(32)).simulate(100_000, rng=rng)
    work = "32 channels, 100,000 samples, order 20"

    def fit(method):
        return lambda: bt.fit_var(x, 20, method=method).coefs

    def select():
        return bt.fit_var(x, max_order=20, method="least-squares").order

    check = peers.agreement(fit("least-squares")())
    rival = {"statsmodels": lambda: VAR(x).fit(20).coefs}
    yield speedup(f"least squares, {work}", fit("least-squares"), rival, 10, check)
    rival = {"select_order": lambda: VAR(x).select_order(20).aic}
    yield speedup("its order selection", select, rival, 20, peers.agreement(select()))
    rival = {"nitime": lambda: -MAR_est_LWR(np.ascontiguousarray(x.T), 21)[0]}
    check = peers.agreement(fit("yule-walker")(), 1e-2)  # nitime takes out no mean
    yield speedup("Yule-Walker", fit("yule-walker"), rival, 1, check)
    times = race({method: fit(method) for method in ("burg", "yule-walker")}, check=check)
    measured = f"{duration(times['burg'])}; Yule-Walker {duration(times['yule-walker'])}"
    yield Row("Burg, as a multiple of that", measured, times["burg"] / times["yule-walker"], most=5)

    played = bt.VARModel(rng.normal(0, 0.25, (1, 8, 8)), np.eye(8)).simulate(160_000, rng=rng)
    heard = np.roll(played, 100, axis=0) @ noise(rng, (8, 8)) + noise(rng, played.shape)
    yield speedup(
        "wiener_filter, 8 by 8, 512 taps, 10 s at 16 kHz",
        lambda: bt.wiener_filter(played, heard, 512),
        {"FFTs and a dense solve": lambda: _dense_wiener(played, heard, 512)},
        10,
        peers.agreement(_dense_wiener(played, heard, 512)),
    )
    played, heard = played[:50_000], heard[:50_000]
    rows = np.hstack([played[255 - lag : len(played) - lag] for lag in range(256)])

    def by_lstsq():
        return np.linalg.lstsq(rows, heard[255:])[0].reshape(256, 8, 8).swapaxes(1, 2)

    def valid():
        return bt.wiener_filter(played, heard, 256, mode="valid")

    work = 'mode="valid", 8 by 8, 256 taps, 50,000 samples'
    yield speedup(work, valid, {"lstsq": by_lstsq}, 20, peers.agreement(valid()))


def outside_inputs():
    """Least squares with `exog`: 32 channels, 100,000 samples, order 20"""
    rng = np.random.default_rng(0)
    x = bt.VARModel(rng.normal(0, 0.06, (3, 32, 32)), np.eye(32)).simulate(100_000, rng=rng)
    time = np.arange(len(x))
    for work, exog, lags in [
        ("4 inputs at lags 0 to 10", noise(rng, (len(x), 4)), 10),
        ("a trend and 11 seasons", np.c_[time / len(x), np.eye(12)[time % 12, 1:]], 0),
    ]:
        y = x + exog @ noise(rng, (exog.shape[1], 32))
        columns = np.hstack([np.roll(exog, lag, axis=0) for lag in range(lags + 1)])

        def ours(y=y, exog=exog, lags=lags):
            model = bt.fit_var(y, 20, method="least-squares", exog=exog, exog_lags=lags)
            return np.hstack([*model.exog_coefs, *model.coefs]).T

        def theirs(y=y, columns=columns):
            return VAR(y, exog=columns).fit(20).params[1:]

        yield speedup(work, ours, {"statsmodels": theirs}, 10, peers.agreement(ours(), 1e-8))


def memory_map():
    """`autocovariance` of a 2 GB memory map: 16 channels, 50 lags"""
    with tempfile.TemporaryDirectory() as folder:
        piece = noise(np.random.default_rng(0), (125_000, 16))
        x = np.lib.format.open_memmap(Path(folder) / "x.npy", "w+", float, (125 * len(piece), 16))
        x.reshape(125, -1, 16)[:] = piece
        x.flush()
        calls = {
            "all": lambda: bt.autocovariance(x, 50),
            "quarter": lambda: bt.autocovariance(x[: len(x) // 4], 50),
        }
        for call in calls.values():
            peers.agreement(bt.autocovariance(piece, 50), 1e-3)(call())
        times = alternate(calls)
        yield Row("allocated", "peak", peak_megabytes(calls["all"]), " MB", most=300)
        measured = f"{duration(times['all'])}; a quarter {duration(times['quarter'])}"
        yield Row(
            "time for each sample, against a quarter",
            measured,
            times["all"] / times["quarter"] / 4,
            most=1.3,
        )


def _error_bands(m, length, least):
    rng = np.random.default_rng(0)
    x = bt.VARModel(rng.normal(0, 0.3 / m**0.5, (4, m, m)), np.eye(m)).simulate(length, rng=rng)
    model, theirs = bt.fit_var(x, 4, method="least-squares"), VAR(x).fit(4)

    def ours():
        return model.bootstrap(x, lambda fit: fit.impulse_response(10), n_resamples=200).high

    rival = {"errband_mc": lambda: theirs.irf(10).errband_mc(repl=200)[1]}
    work = f"200 resamples, {m} channels, {length:,} samples, order 4"
    return speedup(work, ours, rival, least, peers.agreement(ours(), 0.2))


def using_a_model():
    """Error bands, and the check of stability for a model built by hand"""
    for m, length, least in [(3, 200, 1), (3, 2000, 1), (16, 500, 3), (16, 5000, 3)]:
        yield _error_bands(m, length, least)
    rng = np.random.default_rng(0)
    for order, name, arguments in [(30, "spectrum", [0.1]), (10, "simulate", [100])]:
        coefs = rng.normal(0, 0.7 / (64 * order) ** 0.5, (order, 64, 64))

        def use(coefs=coefs, name=name, arguments=arguments):
            return getattr(bt.VARModel(coefs, np.eye(64)), name)(*arguments)

        yield Row(f"a first `{name}`, 64 channels, order {order}", "time", best_of(use, 1), " s")


def awkward():
    """Inputs on which a cost could jump"""
    rng = np.random.default_rng(0)
    b, pair = noise(rng, 40_000), functools.partial(delayed_pair, 0.5, 20_000, 5000)
    easier, harder = (functools.partial(bt.solve, pair(c), b) for c in (1e11, 1e12))
    yield cost_ratio("delayed pair (2, 20000), condition 1e12", harder, "at 1e11", easier, 10)
    easier = functools.partial(bt.solve, pair(1e6), b, method="superfast")
    yield cost_ratio("the same", harder, "at 1e6", easier, 10)

    fitted = bt.fit_var(noise(rng, (100_000, 4)), max_order=2000)
    peak = peak_megabytes(lambda: fitted.partial_autocorrelation)
    yield Row("partial autocorrelation, 4 channels, order 2000", "peak", peak, " MB", most=30)
    model, x = bt.VARModel(noise(rng, 1000) / 100, 1), noise(rng, 1_000_000)
    taps = np.append(1, -model.coefs)
    rival = {"oaconvolve": lambda: scipy.signal.oaconvolve(x, taps, "valid")}
    check = peers.agreement(rival["oaconvolve"]())
    yield speedup("residuals, order 1000", lambda: model.residuals(x)[:, 0], rival, 0.5, check)
    a = scipy.linalg.toeplitz(easy(1, 2000).ravel())
    peak = peak_megabytes(lambda: bt.factor_hermitian(a).solve(a[0])) * 1e6 / a.nbytes
    yield Row("factor_hermitian and solve, N = 2000", "peak, over the matrix", peak, most=15)

    for count in (2500, 10_000):
        lazy = dask.array.random.default_rng(0).standard_normal((100 * count, 4), chunks=(100, 4))
        calls = {
            "ours": functools.partial(bt.autocovariance, lazy, 10),
            "mean": lazy.mean(0).compute,
        }
        times = {name: best_of(call, 0) for name, call in calls.items()}
        measured = f"{duration(times['ours'])}; mean {duration(times['mean'])}"
        yield Row(
            f"autocovariance, {count} chunks", measured, times["ours"] / times["mean"], most=5
        )


def causality():
    """Granger causality of all pairs, 32 channels, order 10 and 20,000 samples, fit included"""
    rng = np.random.default_rng(0)
    x = bt.VARModel(rng.normal(0, 0.06, (3, 32, 32)), np.eye(32)).simulate(20_000, rng=rng)

    def refitting():
        whole, found = VAR(x).fit(10).sigma_u.diagonal(), np.zeros((32, 32))
        for j in range(32):
            rest = np.delete(np.arange(32), j)
            found[rest, j] = np.log(VAR(x[:, rest]).fit(10).sigma_u.diagonal() / whole[rest])
        return found

    def ours():
        return bt.fit_var(x, 10, method="least-squares").granger()

    # The two estimators differ by their sampling error.
    yield speedup("granger", ours, {"statsmodels": refitting}, 10, peers.agreement(ours(), 0.05))
