"""Gaussian processes with short memory, on a new covariance each time."""

import functools
import itertools
import time
import tracemalloc

import numpy as np

import blocktoeplitz as bt
from tests.matrices import easy, noise
from tests.signals import process

from . import peers, released
from .timing import Row, alternate, best_of, duration, speedup


def _likelihood(blocks, x, has_gradient, **options):
    law = bt.StationaryGaussian(blocks)
    return law.logpdf(x, **options), has_gradient and law.logpdf_grad(x, **options)


def _likelihood_call(case, has_gradient, missing=0):
    blocks, rng = process(*case), np.random.default_rng(0)
    x = bt.StationaryGaussian(blocks).sample(rng=rng)
    x[rng.random(x.shape) < missing] = np.nan
    return functools.partial(_likelihood, blocks, x, has_gradient, nan_policy="omit")


def _against_release(work, least, *job, turns=2):
    ours, other = released.race(*job, turns=turns)
    return Row(work, f"{duration(ours)}; release {duration(other)}", other / ours, least=least)


def short_memory():
    """`logpdf`, and then with its gradient, as a multiple of the last release's speed"""
    kernels = ("matern", "squared exponential", "quasi-periodic")
    cases = [(kernel, m, n, 30, 1e-2) for kernel in kernels for m, n in [(1, 10**5), (4, 10**5)]]
    cases += [(kernel, 1, 10**6, 30, 1e-2) for kernel in kernels]
    cases += [("matern", 2, 300_000, 200, 1e-9), ("matern", 4, 10**6, 5, 1e-1)]
    cases += [("squared exponential", 1, n, 200, 1e-6) for n in (10**5, 10**6)]
    cases += [(kernel, 1, 10**5, 200, 1e-9) for kernel in kernels]
    for case, has_gradient in itertools.product(cases, (False, True)):
        work = "{}, ({}, {}), length {}, noise {:g}".format(*case) + ", gradient" * has_gradient
        yield _against_release(
            work, 4 if has_gradient else 10, _likelihood_call, case, has_gradient
        )


def _long(name, m, n):
    from blocktoeplitz._solvers.stopping import find_head  # which the release's process lacks

    lags = np.arange(n)
    kinds = {
        "easy": lambda: easy(m, n),
        "a late echo": lambda: 0.5**lags + 1e-9 * (lags == n // 2),
        "a power law": lambda: 1 / (1 + (lags / 30) ** 2) + 0.01 * (lags == 0),
        "a unit root": lambda: 2.0 * (lags == 0) - (lags == 1),
    }
    blocks, b = kinds[name]().reshape(n, m, m), noise(np.random.default_rng(0), m * n)
    return {
        "whole": lambda: bt.factor(blocks).solve(b),
        "search": lambda: find_head(blocks, 0.0, 1),
    }


def long_memory():
    """What looking for a stop costs matrices that have none, as a share of factoring and solving"""
    cases = [("easy", *shape) for shape in [(1, 30_000), (4, 4096), (8, 512), (32, 256)]]
    cases += itertools.product(["a late echo", "a power law", "a unit root"], [1], [10**5, 10**6])
    for name, m, n in cases:
        times = alternate(_long(name, m, n))
        measured = f"{duration(times['search'])} of {duration(times['whole'])}"
        yield Row(
            f"{name}, ({m}, {n})", measured, 100 * times["search"] / times["whole"], "%", most=3
        )


def _celerite(term, n, missing=0, error_bars=False):
    """Our call and celerite2's, for the same log-density."""
    import celerite2

    times, rng = np.arange(float(n)), np.random.default_rng(0)
    lags, bars = term.get_value(times), rng.uniform(0, 0.1, n) * error_bars
    x = bt.StationaryGaussian(lags, loading=0.01).sample(rng=rng)[:, 0]
    x += bars**0.5 * rng.standard_normal(n)
    x[rng.random(n) < missing] = np.nan
    seen = ~np.isnan(x)
    given, options = (
        (times[seen], 0.01 + bars[seen], x[seen]),
        {"noise": bars} if error_bars else {},
    )

    def ours():
        return bt.StationaryGaussian(lags, loading=0.01).logpdf(x, nan_policy="omit", **options)

    def theirs():
        return celerite2.GaussianProcess(term, t=given[0], diag=given[1]).log_likelihood(given[2])

    return ours, {"celerite2": theirs}


def against_celerite():
    """`logpdf` on celerite2's own kernels, with lags that are already evaluated"""
    from celerite2 import terms

    kernels = {
        "exponential": terms.RealTerm(a=1.0, c=1 / 30),
        "Matérn 3/2": terms.Matern32Term(sigma=1.0, rho=30 * 3**0.5, eps=1e-5),
        "oscillator": terms.SHOTerm(sigma=1.0, rho=50.0, Q=5.0),
        "rotation": terms.RotationTerm(sigma=1.0, period=40.0, Q0=1.0, dQ=1.0, f=0.5),
    }
    for (name, term), n in itertools.product(kernels.items(), (10**5, 10**6)):
        ours, rival = _celerite(term, n)
        yield speedup(f"{name}, n = {n}", ours, rival, 1.5, peers.agreement(ours(), 1e-7))


def _with_gaps(n, error_bars):
    """The blocks, the series and the options, for a Matérn kernel with a fifth missing."""
    blocks, rng = process("matern", 1, n, 30, 1e-2), np.random.default_rng(0)
    bars = rng.uniform(0, 0.1, (n, 1)) * error_bars
    x = bt.StationaryGaussian(blocks).sample(rng=rng) + bars**0.5 * rng.standard_normal((n, 1))
    x[rng.random(n) < 0.2] = np.nan
    return blocks, x, {"nan_policy": "omit"} | ({"noise": bars} if error_bars else {})


def _growth(error_bars):
    times, peaks = [], []
    for n in (20_000, 200_000):
        blocks, x, options = _with_gaps(n, error_bars)
        call = functools.partial(_likelihood, blocks, x, True, **options)
        times.append(min(best_of(call), best_of(call)))
        tracemalloc.start()
        call()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    work = "value and gradient" + ", error bars" * error_bars + ", n from 20,000 to 200,000"
    yield Row(f"{work}: time", "; ".join(map(duration, times)), times[1] / times[0], most=13)
    memory = "; ".join(f"{peak / 1e6:.0f} MB" for peak in peaks)
    yield Row(f"{work}: memory", memory, peaks[1] / peaks[0], most=13)


def gaps_and_error_bars():
    """A Matérn 3/2 kernel 30 samples long, with noise of 0.01 and a fifth of the samples missing"""
    from celerite2 import terms

    for has_gradient, least in (False, 20), (True, 10):
        job = _likelihood_call, ("matern", 1, 20_000, 30, 1e-2), has_gradient, 0.2
        yield _against_release("n = 20,000" + ", gradient" * has_gradient, least, *job, turns=4)
    for error_bars in (False, True):
        yield from _growth(error_bars)
        term = terms.Matern32Term(sigma=1.0, rho=30 * 3**0.5, eps=1e-5)
        ours, rival = _celerite(term, 20_000, 0.2, error_bars)
        work = "value, n = 20,000" + ", error bars" * error_bars
        yield speedup(work, ours, rival, None, peers.agreement(ours(), 1e-7))


def error_bars_in_jax():
    """Value and gradient of that process with error bars too, at n = 10,000, under `jit`"""
    import jax
    import jax.numpy as jnp

    import blocktoeplitz.jax as btj

    jax.config.update("jax_enable_x64", True)
    blocks, x, options = _with_gaps(10_000, True)
    seen = np.flatnonzero(~np.isnan(x))

    def dense(lags, times):
        matrix = lags[abs(times[:, None] - times)] + jnp.diag(options["noise"][seen, 0])
        return jax.scipy.stats.multivariate_normal.logpdf(x[seen, 0], jnp.zeros(len(seen)), matrix)

    def ours(lags, _):
        return btj.logpdf(lags, x, **options)

    found, times = [], []
    for function in (ours, dense):
        compiled = jax.jit(jax.value_and_grad(function)).lower(blocks.ravel(), seen).compile()
        start = time.perf_counter()
        found.append(jax.block_until_ready(compiled(blocks.ravel(), seen))[1])
        times.append(time.perf_counter() - start)
        if function is ours:
            times[0] = best_of(
                lambda own=compiled: jax.block_until_ready(own(blocks.ravel(), seen)), 1
            )
    peers.agreement(np.asarray(found[1]), 1e-7)(np.asarray(found[0]))
    yield Row(
        "against dense algebra", "; ".join(map(duration, times)), times[1] / times[0], least=30
    )
