"""`noise=`, `smooth` and `sample(given=)`, against dense algebra."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import blocktoeplitz as bt
from blocktoeplitz._base import resources
from blocktoeplitz.timeseries._gaussian.gaps import pattern

from .. import fuzzing
from ..matrices import EPS, assert_close, dense, easy, noise
from ..signals import process
from . import generated_noise


def observe(blocks, loading=0.01, seed=0):
    """A series with a fifth of its entries missing and one long gap, and its noise."""
    rng = np.random.default_rng(seed)
    x = bt.StationaryGaussian(blocks, loading=loading).sample(rng=rng)
    variances = rng.uniform(0, 0.1, x.shape) * (rng.random(x.shape) < 0.8)
    x += variances**0.5 * noise(rng, x.shape, x.dtype)
    x[rng.random(x.shape) < 0.2] = x[len(x) // 2 : len(x) * 3 // 5] = np.nan
    return x, variances


@pytest.mark.parametrize("kind", ["short memory", "long memory", "small", "few lags"])
def test_every_result(kind, dtype):
    blocks = process("matern", 2, 12 if kind == "small" else 220, 2, 0, dtype)
    blocks = easy(2, 140, dtype) if kind == "long memory" else blocks
    blocks = process("squared exponential", 2, 220, 1.5, 0, dtype) if kind == "few lags" else blocks
    x, variances = observe(blocks)
    exact = generated_noise.by_cholesky(blocks, 0.01, x, variances, extended=False)
    for found, expected in zip(
        generated_noise.by_library(blocks, 0.01, x, variances), exact, strict=True
    ):
        assert_close(found, expected, 1e-10)
    law, gaps = bt.StationaryGaussian(blocks, loading=0.01), np.isnan(x)
    mean, var = law.condition(x, noise=variances)
    assert_close(mean, np.where(gaps, exact.mean, x), 1e-10)
    assert_close(var, gaps * (exact.var + 0.01 + variances), 1e-10)
    for member, expected in (law.condition, mean), (law.smooth, exact.mean):
        found = member(x, noise=np.where(gaps, np.nan, variances), variance=False)
        assert found.var is None
        assert_close(found.mean, expected, 1e-10)


@pytest.mark.parametrize(("n", "m", "seen"), [(24, 20, False), (24, 20, True), (1500, 4, True)])
def test_the_gradient_with_a_noiseless_channel_that_is_seldom_seen(n, m, seen):
    """Its weights in the inverse are huge, and must cancel to nothing wherever it is missing."""
    lags = np.exp(-0.5 * (np.arange(n) / 5) ** 2)
    blocks = lags[:, None, None] * np.eye(m)
    blocks[0] += np.diag([1e-10] + [0.01] * (m - 1))
    x = bt.StationaryGaussian(blocks).sample(rng=0)
    x[1:, 0] = np.nan
    x[0, 0] = 0.5 if seen else np.nan
    found = bt.StationaryGaussian(blocks).logpdf_grad(x, nan_policy="omit")[:, 0, 0]
    assert_close(1 + found, 1 + np.eye(1, n)[0] * seen * (0.5**2 - 1) / 2, 1e-8)


def seldom_seen(n, nugget):
    """Four channels with long memory and a few error bars. The cleanest has one sample."""
    blocks, rng = (1 + (np.arange(n) / 10) ** 2)[:, None, None] ** -0.5, np.random.default_rng(0)
    blocks = blocks * (0.5 + 0.5 * np.eye(4))
    blocks[0] += np.diag([nugget, 0.01, 0.01, 0.01])
    x = bt.StationaryGaussian(blocks).sample(rng=rng)
    x[1:, 0] = np.nan
    return blocks, 0, x, 0.01 * (rng.random(x.shape) < 0.05)


@pytest.mark.parametrize("nugget", [1e-6, 1e-8, 1e-10])
def test_observed_entries_that_are_far_better_conditioned(nugget, monkeypatch):
    monkeypatch.setattr(pattern, "_MOST_DENSE", 0)  # as for a long series
    case = seldom_seen(150, nugget)
    found, exact = generated_noise.by_library(*case), generated_noise.by_cholesky(*case, False)
    assert_close(found.gradient, exact.gradient, 1e-10)
    assert_close(found.noise_gradient, exact.noise_gradient, 1e-10)
    assert abs(found.logpdf - exact.logpdf) < EPS * np.linalg.cond(dense(case[0]))


@pytest.mark.parametrize("loading", [1e-2, 1e-3, 1e-5])
def test_high_passed_data_that_are_mostly_missing(loading):
    """The whole matrix is not ill conditioned, but the observed entries are far better still."""
    n, rng = 2000, np.random.default_rng(0)
    response = scipy.signal.freqz(*scipy.signal.butter(4, 0.2, "high"), 8 * n, whole=True)[1]
    blocks = np.fft.ifft(np.abs(response) ** 2).real[:n, None, None]
    variances = 10 ** rng.uniform(-14, 8, (n, 1))
    x = bt.StationaryGaussian(blocks, loading=loading).sample(rng=rng)
    x += variances**0.5 * noise(rng, x.shape)
    x[rng.random(n) < 0.65] = np.nan
    law = bt.StationaryGaussian(blocks, loading=loading)
    exact = generated_noise.by_cholesky(blocks, loading, x, variances, extended=False)
    assert_close(law.logpdf_grad(x, nan_policy="omit", noise=variances), exact.gradient, 1e-13)


def test_a_signal_far_below_its_error_bars_gets_no_warning():
    """A loose bound on the error is small beside each variance, but not beside the signal's."""
    blocks = process("squared exponential", 1, 100, 30, 0) * np.outer([1, 0.1], [1, 0.1])
    x, variances = observe(blocks, loading=1e-9)
    variances[:, 0], variances[:, 1] = 0, 0.1
    found = bt.StationaryGaussian(blocks, loading=1e-9).smooth(x, noise=variances)
    exact = generated_noise.by_cholesky(blocks, 1e-9, x, variances)
    assert np.abs(found.var / exact.var - 1).max() < 0.01


@pytest.mark.parametrize("n", [20, 200])
@pytest.mark.parametrize("huge", [1e8, 1e16, 1e30])
def test_a_channel_that_is_masked_by_huge_error_bars(huge, n):
    x, variances = observe(blocks := process("matern", 2, n, 5, 0))
    x[:, 1] += huge**0.5 * noise(np.random.default_rng(0), n)
    gaps = np.isnan(x)
    variances[:, 1] = huge * ~gaps[:, 1]
    exact = generated_noise.by_cholesky(blocks, 0.01, x, variances, extended=False)
    assert (
        max(generated_noise.errors(generated_noise.by_library(blocks, 0.01, x, variances), exact))
        < 1e-9
    )
    law = bt.StationaryGaussian(blocks, loading=0.01)
    assert_close(law.condition(x, noise=variances).var, gaps * (exact.var + 0.01 + variances), 1e-9)
    assert_close(law.smooth(x, noise=variances, variance=False).mean, exact.mean, 1e-9)


def test_a_long_series_against_a_banded_factor():
    lags, rng = np.zeros(30_000), np.random.default_rng(0)
    lags[:3] = 3, -1.2, 0.3
    x, variances = rng.standard_normal(len(lags)), rng.random(len(lags))
    x[rng.random(len(x)) < 0.2] = np.nan
    times = np.flatnonzero(~np.isnan(x))
    band = np.array([lags[(np.roll(times, -k) - times) % len(x)] for k in range(3)])
    band[0] += variances[times]
    lower = scipy.linalg.cholesky_banded(band, lower=True)
    solved = scipy.linalg.cho_solve_banded((lower, True), x[times])
    expected = -(x[times] @ solved + np.log(2 * np.pi * lower[0] ** 2).sum()) / 2
    law = bt.StationaryGaussian(lags)
    assert_close(law.logpdf(x, nan_policy="omit", noise=variances), expected)
    mean = law.smooth(x, noise=variances, variance=False).mean
    assert_close(mean[times], x[times] - variances[times] * solved)


def test_noise_broadcasts_and_each_series_may_have_its_own():
    blocks, x = easy(2, 30), noise(np.random.default_rng(0), (3, 30, 2))
    law, each = bt.StationaryGaussian(blocks), np.array([0.0, 0.5, 2.0])
    expected = [bt.StationaryGaussian(blocks, loading=own).logpdf(x) for own in each]
    assert_close(law.logpdf(x, noise=each[:, None, None]), np.diagonal(expected))
    assert_close(law.logpdf(x[0], noise=each[:, None, None]), np.array(expected)[:, 0])
    blocks[0] += np.diag(each[1:])
    assert_close(law.logpdf_grad(x, noise=each[1:]), bt.StationaryGaussian(blocks).logpdf_grad(x))


def test_the_signal_lacks_every_loading():
    lags, x = 0.8 ** np.arange(40), np.cos(np.arange(40))
    expected = dense(lags) @ np.linalg.solve(dense(lags) + 0.3 * np.eye(40), x)
    twice = bt.StationaryGaussian(bt.factor(lags, loading=0.1), loading=0.2)
    for law in (
        twice,
        pickle.loads(pickle.dumps(twice)),
        bt.StationaryGaussian(bt.factor(lags, loading=0.3)),
    ):
        assert_close(law.smooth(x).mean, expected)
    mean, var = bt.StationaryGaussian(lags).smooth(x)
    assert (mean == x).all() and not var.any()


def test_conditional_draws(dtype):
    blocks, given = process("matern", 2, 6, 3, 0.1, dtype), noise(np.random.default_rng(0), (6, 2))
    given[1:4, 0] = given[5] = np.nan
    law, gaps, r = bt.StationaryGaussian(blocks), np.isnan(given.ravel()), dense(blocks)
    draws = law.sample(20_000, rng=0, given=given).reshape(-1, 12)
    assert (draws[:, ~gaps] == given.ravel()[~gaps]).all()
    weights = np.linalg.solve(r[~gaps][:, ~gaps], r[~gaps][:, gaps]).conj().T
    assert_close(draws[:, gaps].mean(axis=0), weights @ given.ravel()[~gaps], 0.03)
    assert_close(np.cov(draws[:, gaps].T), r[gaps][:, gaps] - weights @ r[~gaps][:, gaps], 0.04)
    assert law.sample(4, given=np.stack([given] * 3)).shape == (4, 3, 6, 2)


@pytest.mark.parametrize(
    ("variances", "message"),
    [
        ([1, -1, 1], r"zero or more, but is -1.0 at \[1\]"),
        ([1, np.nan, 1], "finite variance"),
        ([1, np.inf, 1], "finite variance"),
        ([1, 1j, 1], "finite variance"),
        ([1, 1], "does not broadcast"),
        (np.ones((3, 1)), "does not broadcast"),
    ],
)
def test_bad_noise(variances, message):
    law = bt.StationaryGaussian([2, 1, 0])
    for member in (law.logpdf, law.logpdf_grad, law.condition, law.smooth):
        with pytest.raises(ValueError, match=message):
            member([1, 2, 3], noise=variances)
    with pytest.raises(ValueError, match=r"add \[:, None\]"):
        law.logpdf(np.ones((3, 1)), noise=np.ones(3))


def test_long_memory_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(resources, "available_bytes", lambda: 1e9)
    law = bt.StationaryGaussian(1 / (1 + np.arange(20_000)))
    with pytest.raises(MemoryError, match=r"split the series.*memory is long"):
        law.logpdf(np.zeros(20_000), noise=np.linspace(0, 1, 20_000))


@pytest.mark.parametrize("size", [1e-2, 1e-3])
def test_a_signal_that_another_channel_fixes_far_below_its_noise(size):
    blocks = process("squared exponential", 1, 100, 30, 0) * np.outer([1, size], [1, size])
    x, variances = observe(blocks, loading=1e-9)
    variances[:] = 0, 0.1
    found = bt.StationaryGaussian(blocks, loading=1e-9).smooth(x, noise=variances)
    exact = generated_noise.by_cholesky(blocks, 1e-9, x, variances)
    assert np.abs(found.var / exact.var - 1).max() < 1e-3


def test_a_loading_that_swamps_a_channel_is_named():
    blocks = process("matern", 2, 200, 10, 0) * np.outer([1, 1e-8], [1, 1e-8])
    x = observe(blocks, loading=0.1)[0]
    with pytest.warns(scipy.linalg.LinAlgWarning, match="loading swamps.*noise="):
        bt.StationaryGaussian(blocks, loading=0.1).smooth(x)
    exact = generated_noise.by_cholesky(blocks, 0, x, np.full(x.shape, 0.1), extended=False)
    assert (
        np.abs(bt.StationaryGaussian(blocks).smooth(x, noise=0.1).var / exact.var - 1).max() < 1e-9
    )


def test_the_gradient_with_one_long_gap(dtype):
    blocks = process("exponential", 1, 1200, 30, 0, dtype)
    x, variances = bt.StationaryGaussian(blocks).sample(rng=0), np.zeros((1200, 1))
    x[300:900] = np.nan
    found = generated_noise.by_library(blocks, 1e-3, x, variances)
    exact = generated_noise.by_cholesky(blocks, 1e-3, x, variances, extended=False)
    assert max(generated_noise.errors(found, exact)) < 1e-8


@pytest.mark.parametrize("kernel", ["matern", "squared exponential"])
@pytest.mark.parametrize("m", [1, 3])
def test_a_band_whose_width_varies(kernel, m, dtype):
    """Long gaps, one at the very start, lie among lone ones and a stretch with error bars."""
    n, rng = 1200 // m, np.random.default_rng(0)
    blocks = process(kernel, m, n, 12 / m if kernel == "matern" else 2, 0, dtype)
    x, variances = bt.StationaryGaussian(blocks, loading=0.01).sample(rng=rng), np.zeros((n, m))
    x[: n // 10] = x[n // 2 : 3 * n // 4] = x[rng.random(x.shape) < 0.03] = np.nan
    variances[-n // 6 :] = rng.uniform(0, 0.1, (-(-n // 6), m))
    found = generated_noise.by_library(blocks, 0.01, x, variances)
    exact = generated_noise.by_cholesky(blocks, 0.01, x, variances, extended=False)
    assert max(generated_noise.errors(found, exact)) < 1e-9


@pytest.mark.parametrize(("length", "loading"), [(200, 1e-9), (26, 1e-10)])
def test_the_gradient_in_the_overall_scale(length, loading):
    """It is a trillionth of the gradient's entries, so those can look right when it is not."""
    times = np.arange(3000)
    lags = np.exp(-0.5 * (times / length) ** 2) + loading * (times == 0)
    law, seen = bt.StationaryGaussian(lags), times[times % 400 <= 300]
    x = np.where(times % 400 <= 300, law.sample(rng=1)[:, 0], np.nan)
    lower = scipy.linalg.cholesky(lags[abs(seen[:, None] - seen)], lower=True)
    white = scipy.linalg.solve_triangular(lower, x[seen], lower=True)
    found = law.logpdf_grad(x, nan_policy="omit") @ lags
    assert abs(found - (white @ white - len(seen)) / 2) < 0.02


def test_a_long_gap_in_a_nearly_noiseless_process():
    """The band's entries are sums whose many small terms count. The middle has the prior's law."""
    times = np.arange(12_000) * 5**0.5 / 300
    law = bt.StationaryGaussian((1 + times + times**2 / 3) * np.exp(-times), loading=1e-9)
    x = law.sample(rng=0)
    x[3000:8000] = np.nan
    assert abs(law.smooth(x).var[5500, 0] - 1) < 3e-4


def test_generated_processes():
    assert fuzzing.tally(generated_noise.outcome, range(40)).total() == 40
