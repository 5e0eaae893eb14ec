"""The Gaussian law with missing entries, against dense algebra."""

import pickle

import mpmath
import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._base import tuning
from blocktoeplitz.timeseries._gaussian.gaps import entries
from blocktoeplitz.timeseries._gaussian.gaps import pattern as choice
from blocktoeplitz.timeseries._gaussian.gaps.covariance import Covariance

from .. import matrices, signals
from ..matrices import EPS, assert_close, dense, easy, noise
from . import generated_gaps

extended = pytest.mark.skipif(not matrices.HAS_EXTENDED, reason="long double is float64")

M = 3


def patterns(n):
    (times, channels), chance = np.indices((n, M)), np.random.default_rng(0).random((n, M))
    return {
        "none": chance < 0,
        "scattered": chance < 0.2,
        "most": chance < 0.8,
        "all": chance < 1,
        "channel": channels == 1,
        "forecast": times >= 0.7 * n,
        "everything at once": (chance < 0.1) | (channels == 0) | (times < 3) | (times >= n - 5),
    }


@pytest.fixture(params=[20, 86], ids=["short enough for dense algebra", "longer"])
def n(request):
    return request.param


def dense_answers(blocks, x, extended=False):
    """The log-density, its gradient, and the conditional means and variances."""
    missing, known = np.isnan(x), np.nan_to_num(x)
    exact = generated_gaps.by_cholesky(blocks, known[None], missing, extended)
    mean, var = known.astype(exact.mean.dtype), np.zeros(x.shape, exact.var.dtype)
    mean[missing], var[missing] = exact.mean[0], exact.var
    return exact.logpdf[0], exact.gradient, mean, var


def answers(law, x):
    found = law.logpdf(x, nan_policy="omit"), law.logpdf_grad(x, nan_policy="omit")
    return *found, *law.condition(x)


@pytest.mark.parametrize("name", patterns(1))
def test_each_pattern(name, dtype, n):
    blocks = easy(M, n, dtype)
    x = np.where(patterns(n)[name], np.nan, noise(np.random.default_rng(1), (n, M), dtype))
    law, loaded = bt.StationaryGaussian(blocks, loading=0.5), blocks.copy()
    loaded[0] += 0.5 * np.eye(M)
    for found, expected in zip(answers(law, x), dense_answers(loaded, x), strict=True):
        assert_close(found, expected)


@extended
@pytest.mark.parametrize("name", ["scattered", "channel", "forecast"])
def test_an_ill_conditioned_law(name, n):
    law = bt.StationaryGaussian(blocks := matrices.hard("smooth", M, n, 1e8))
    x = np.where(patterns(n)[name], np.nan, law.sample(rng=0))
    for found, expected in zip(answers(law, x), dense_answers(blocks, x, True), strict=True):
        assert_close(found, expected, 10 * 1e8 * EPS)


def test_each_series_has_its_own_gaps(n):
    law = bt.StationaryGaussian(blocks := easy(M, n))
    masks = np.array([*patterns(n).values(), patterns(n)["scattered"]]).reshape(2, 4, n, M)
    x = np.ma.array(law.sample((2, 4), rng=0), mask=masks)
    size = len(pickle.dumps(law))
    values, gradient, mean, var = answers(law, x)
    each = [dense_answers(blocks, one) for one in x.filled(np.nan).reshape(8, n, M)]
    expected = [np.array(part) for part in zip(*each, strict=True)]
    assert_close(values.ravel(), expected[0])
    assert_close(gradient, expected[1].sum(axis=0))
    assert_close(np.array([mean, var]).reshape(2, 8, n, M), expected[2:])
    assert len(pickle.dumps(law)) == size


def test_a_run_at_the_end_is_the_models_forecast():
    model = bt.VARModel([[[0.5, 0.4], [-0.1, 0.3]]], [[1, 0.2], [0.2, 2]])
    x = np.vstack([model.simulate(700, rng=0), np.full((400, 2), np.nan)])
    mean, var = bt.StationaryGaussian(model.autocovariance(1099)).condition(x)
    expected = model.forecast(x[:700], 400)
    assert_close(mean[700:], expected.mean)
    assert_close(var[700:], expected.cov.diagonal(0, 1, 2))


def check(blocks, missing, units=None):
    x = generated_gaps.draw_series(blocks, 2, np.random.default_rng(0))
    found = generated_gaps.by_library(blocks, x, missing, units)
    generated_gaps.check(blocks, x, missing, found)


@extended
@pytest.mark.parametrize("pattern", generated_gaps.PATTERNS)
@pytest.mark.parametrize(
    ("law", "m", "dtype"), [("kernel", 1, float), ("detector", 1, float), ("smooth", 3, complex)]
)
def test_the_promise_at_condition_1e12(law, m, dtype, pattern, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)  # longer series are slow in extended precision
    rng, n = np.random.default_rng(2), 120 // m
    blocks = generated_gaps.draw_law(law, m, n, 1e12, dtype, rng)
    check(blocks, generated_gaps.draw_gaps(pattern, m, n, rng), 2.0 ** (40 * np.arange(m) - 40))


@extended
def test_generated_gaps():
    outcomes = [generated_gaps.outcome(seed) for seed in range(60)]
    assert outcomes.count("met the bound") >= 50


@extended
def test_a_long_forecast_with_one_inner_gap():
    lags, delays = np.arange(233)[:, None, None], np.subtract.outer(range(3), range(3))
    blocks = np.sinc(0.5 * (lags + 0.3 * delays)) * (0.5 + 0.5 * np.eye(3))
    blocks[0] += 1e-11 * np.eye(3)
    check(blocks, np.broadcast_to((lags[:, 0] >= 46) | (lags[:, 0] == 5), (233, 3)))


@extended
def test_a_forecast_that_is_vague_and_then_sharp():
    blocks = 1.0 * (np.arange(300) % 140 == 0)[:, None, None]
    blocks[0] += 1e-11
    check(blocks, np.arange(300)[:, None] >= 100)


@extended
@pytest.mark.parametrize("most_dense", [0, 1000])
def test_gaps_that_leave_a_well_conditioned_matrix(most_dense, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_DENSE", most_dense)
    lags = np.arange(280)[:, None, None]
    blocks, missing = (lags == 0) * (1 + 1e-12) - 0.05 * np.sinc(0.05 * lags), lags[:, 0] % 7 == 3
    x = generated_gaps.draw_series(blocks, 1, np.random.default_rng(0))
    errors = generated_gaps.errors(
        generated_gaps.by_library(blocks, x, missing),
        generated_gaps.by_cholesky(blocks, x, missing),
    )
    assert errors.mean < 1e-6 and errors.var < 0.01 and errors.gradient < 1e-10
    assert errors.logpdf < (1e-11 if most_dense else 1e-3)


@pytest.mark.parametrize("length", [40, 260])
@pytest.mark.parametrize("size", [1, 1e-30])
def test_data_far_rougher_than_the_law(size, length):
    blocks = signals.smooth_kernel(1, length, 5, 2e-11)
    x = size * noise(np.random.default_rng(0), length)
    x[10:14] = x[20] = x[34:] = np.nan
    mean, var = bt.StationaryGaussian(blocks).condition(x)
    exact = generated_gaps.exact_mean(blocks[:60], x[:60], gone := np.isnan(x[:60]))
    assert (np.abs(mean[:60][gone] - exact) <= 0.01 * size * var[:60][gone] ** 0.5).all()


def test_what_float64_cannot_give_is_warned_of():
    twins = bt.StationaryGaussian(np.eye(130, 1)[:, None] * np.array([[1, 1], [1, 1 + 5e-14]]))
    smooth = bt.StationaryGaussian(signals.smooth_kernel(1, 260, 5, 2e-13))
    rough = np.where(np.arange(260) % 9 == 4, np.nan, 100 * noise(np.random.default_rng(0), 260))
    for _ in range(2):  # the second call finds its work cached
        with pytest.warns(LinAlgWarning, match="the variances may be off"):
            twins.condition(np.tile([1, np.nan], (130, 1)))
        with pytest.warns(LinAlgWarning, match="the means may be off"):
            smooth.condition(rough)


def test_a_variance_that_rounds_below_zero_is_warned_of(monkeypatch):
    spoilt = np.array([0, -1e-17]), np.array([0, 1e-16])
    monkeypatch.setattr(entries.Entries, "_variances", spoilt)
    monkeypatch.setattr(entries.Entries, "_sharpen", lambda *_: None)
    with pytest.warns(LinAlgWarning, match="lost to rounding"):
        assert bt.StationaryGaussian([2, 1]).condition([4, np.nan]).var[1] == 0


def test_a_longer_forecast_takes_no_more_solves(monkeypatch):
    solve, counts = bt.Factorization.solve, []

    def counted(self, b, **options):
        counts[-1] += b.shape[1]
        return solve(self, b, **options)

    monkeypatch.setattr(bt.Factorization, "solve", counted)
    for steps in (100, 512, 513, 2000):
        x = np.append(np.ones(3000 - steps), np.full(steps, np.nan))
        x[7] = np.nan
        counts.append(0)
        bt.StationaryGaussian((1.0 + np.arange(3000)) ** -0.7, loading=0.3).condition(x)
    assert max(counts) == counts[0] < 30


@pytest.mark.parametrize("size", [1, 1e-310, 1e200])
def test_a_forecast_past_the_memory_of_the_law(size):
    law = bt.StationaryGaussian(signals.smooth_kernel(1, 1000, 10, 0.1))
    x = np.append(np.ones(300), np.full(700, np.nan))
    mean, var = law.condition(size * x)
    assert_close(var[500:], np.full(500, 1.1))
    assert_close(mean / size, law.condition(x).mean)


@pytest.mark.parametrize("power", [-500, 500])
def test_units_at_the_ends_of_the_range(power, n):
    blocks, unit = signals.smooth_kernel(M, n, 3, 1e-5), 2.0**power
    x = np.where(patterns(n)["scattered"], np.nan, bt.StationaryGaussian(blocks).sample(rng=0))
    expected = bt.StationaryGaussian(blocks).condition(x)
    mean, var = bt.StationaryGaussian(blocks * unit**2).condition(x * unit)
    assert_close(mean / unit, expected.mean)
    assert_close(var / unit**2, expected.var, 1e-9)


def test_the_precise_product(dtype):
    rng = np.random.default_rng(0)
    covariance = Covariance(bt.factor(blocks := matrices.hard("smooth", 2, 20, 1e12, dtype)))
    x = np.linalg.solve(dense(covariance.blocks), noise(rng, (blocks.size // 2, 1), dtype))
    with mpmath.workdps(50):
        exact = np.array([*(mpmath.matrix(dense(covariance.blocks)) * mpmath.matrix(x))], dtype)
    error = np.abs(covariance.precise_product(x)[:, 0] - exact).max()
    assert error <= 10 * covariance.precision * np.abs(x).max() < 1e-4 * EPS * np.abs(x).max()


def test_refusals():
    law = bt.StationaryGaussian([2, 1])
    with pytest.raises(ValueError, match=r'NaN at \[1\].*nan_policy="omit"'):
        law.logpdf([1, np.nan])
    with pytest.raises(ValueError, match="infinity"):
        law.condition([np.nan, np.inf])
    with pytest.raises(ValueError, match="nan_policy must be"):
        law.logpdf([1, 1], nan_policy="drop")


def test_early_gaps_in_a_long_forecast_are_solved_in_groups(monkeypatch):
    solve, widths = bt.Factorization.solve, []
    monkeypatch.setattr(tuning, "GROUP_ENTRIES", 20_000)
    monkeypatch.setattr(
        bt.Factorization, "solve", lambda f, b, **k: widths.append(b.shape[1]) or solve(f, b, **k)
    )
    x = np.append(np.ones(1800), np.full(200, np.nan))
    x[1:80:2] = np.nan
    bt.StationaryGaussian((1.0 + np.arange(2000)) ** -0.7, loading=0.3).condition(x)
    assert 1 < max(widths) <= 10
