"""Burg and least squares, against the textbook forms and statsmodels."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.signal
from scipy.linalg import LinAlgWarning
from statsmodels.datasets import macrodata
from statsmodels.regression.linear_model import burg as scalar_burg
from statsmodels.tsa.api import VAR

import blocktoeplitz as bt
from blocktoeplitz.timeseries._var.estimators import burg

from ..matrices import assert_close, noise
from . import plain

METHODS = ["yule-walker", "burg", "least-squares"]
LEVELS = macrodata.load_pandas().data[["realgdp", "realcons"]]


def recordings(dtype, length=600):
    """What is passed, and the trials that it stands for."""
    x = plain.coloured((length, 3), dtype)
    uneven = np.split(x, [1, 3, 7, 12, 12, 18, 200])
    yield x, [x]
    yield x[:, 0], [x[:, :1]]
    yield x.reshape(-1, 10, 3), np.split(x, length // 10)
    yield uneven, uneven
    yield plain.with_gaps(x, 0.1), plain.cut(plain.with_gaps(x, 0.1))


@pytest.mark.parametrize(("demean", "loading"), [(True, 0), (False, 0), (True, 0.3)])
@pytest.mark.parametrize("length", [300, 1600], ids=["on the samples", "on their sums"])
def test_burg_is_the_lattice(length, demean, loading, dtype, pieces):
    options = {"demean": demean, "loading": loading, "method": "burg", "nan_policy": "omit"}
    for x, trials in recordings(dtype, length):
        expected = plain.burg(trials, 5, demean, loading)
        model = bt.fit_var(x, 3, max_order=5, **options)
        assert_close(model.coefs, expected[3][0], 1e-11)
        assert_close(model.noise_cov, expected[3][1], 1e-11)
        assert_close(model.partial_autocorrelation, [a[-1] for a, _ in expected[1:]], 1e-11)
        misfit = [sum(map(len, trials)) * np.linalg.slogdet(p)[1] for _, p in expected]
        assert_close(model.criteria["aic"], misfit + 2 * np.arange(6) * model.noise_cov.size)
        by_hand = bt.VARModel(model.coefs, model.noise_cov)
        assert_close(model.autocovariance(7), by_hand.autocovariance(7), 1e-10)
        assert_close(bt.fit_var(x, 0, **options).noise_cov, expected[0][1])


def test_burg_matches_statsmodels():
    x = plain.autoregression(plain.AR4, (1024,), np.random.default_rng(0)) + 5
    model = bt.fit_var(x, 4, method="burg")
    assert_close(model.coefs.ravel(), scalar_burg(x, 4)[0], 1e-9)


def test_burg_on_a_narrow_band(monkeypatch):
    """The sums alone would have no digit left. With two channels the plain lattice has five."""
    rng = np.random.default_rng(0)
    x = scipy.signal.sosfilt(scipy.signal.butter(8, 0.05, output="sos"), noise(rng, (9000, 2)), 0)
    x = x[1000:] @ [[1, 0.5], [-0.2, 1]] + 1e-7 * noise(rng, (8000, 2))
    both, expected = [], plain.scalar_burg(x[:, 0], 8)
    holed, options = (
        plain.with_gaps(x + 1j * x[::-1], 0.01),
        {"method": "burg", "nan_policy": "omit"},
    )
    for held in (0, 1 << 22):
        monkeypatch.setattr(burg, "_HELD_ENTRIES", held)
        assert_close(bt.fit_var(x[:, 0], 8, method="burg").coefs.ravel(), expected, 1e-8)
        both.append([bt.fit_var(z, 8, **options).coefs for z in (x, holed)])
    for ours, theirs in zip(*both, strict=True):
        assert_close(ours, theirs, 1e-8)
    assert_close(both[0][0], plain.burg([x], 8)[-1][0], 1e-4)


@pytest.mark.parametrize(("demean", "loading"), [(True, 0), (False, 0), (True, 0.3)])
def test_least_squares_is_qr(demean, loading, dtype, pieces):
    options = {"demean": demean, "loading": loading, "method": "least-squares"}
    for x, trials in recordings(dtype):
        for order in (0, 2, 4):
            model = bt.fit_var(x, order, max_order=4, nan_policy="omit", **options)
            coefs, cov, intercept = plain.least_squares(trials, order, demean, loading)
            assert_close(model.coefs, coefs, 1e-11)
            assert_close(model.noise_cov, cov, 1e-11)
            assert_close(model.intercept, intercept, 1e-11)
            assert_close(model.mean - coefs.sum(axis=0) @ model.mean, intercept, 1e-11)
        shared = [plain.least_squares(trials, p, demean, loading, 4) for p in range(5)]
        rows = len(plain.lagged(trials, [0], 4))
        misfit = [rows * np.linalg.slogdet(fit[1])[1] for fit in shared]
        assert_close(model.criteria["bic"], misfit + np.log(rows) * np.arange(5) * cov.size)
        assert_close(model.partial_autocorrelation, [fit[0][-1] for fit in shared[1:]], 1e-11)


@pytest.mark.filterwarnings("ignore::blocktoeplitz.FitWarning")
@pytest.mark.parametrize(("demean", "loading"), [(True, 0), (False, 0), (True, 1e-7)])
@pytest.mark.parametrize("length", [600, 16_000], ids=["by QR", "corrected"])
def test_least_squares_on_close_channels(length, demean, loading, dtype):
    x = plain.coloured((length, 3), dtype) @ [[1, 1, 0], [0, 1e-3, 0], [0, 0, 1]]
    x, options = plain.with_gaps(x, 0.002), {"demean": demean, "loading": loading}
    model = bt.fit_var(x, 12, method="least-squares", nan_policy="omit", **options)
    coefs, cov, intercept = plain.least_squares(plain.cut(x), 12, **options)
    assert_close(model.coefs, coefs, 1e-10)
    assert_close(model.noise_cov, cov, 1e-11)
    assert_close(model.intercept, intercept, 1e-9)


def test_least_squares_matches_statsmodels():
    x = LEVELS.to_numpy()
    chosen = VAR(x).select_order(8)
    for criterion in ("aic", "bic", "hqic"):
        model = bt.fit_var(LEVELS, max_order=8, criterion=criterion, method="least-squares")
        expected = VAR(x).fit(chosen.selected_orders[criterion])
        assert_close(model.coefs, expected.coefs, 1e-9)
        assert_close(model.intercept, expected.intercept, 1e-9)
        assert_close(model.noise_cov, expected.sigma_u_mle, 1e-9)
        assert_close(np.diff(model.criteria[criterion]) / 195, np.diff(chosen.ics[criterion]), 1e-9)
        assert_close(model.forecast(LEVELS, 4).mean, expected.forecast(x, 4), 1e-9)
        assert_close(model.residuals(LEVELS), expected.resid, 1e-9)


@pytest.mark.parametrize("kind", ["narrow band", "close channels", "offset"])
@pytest.mark.parametrize("smallness", 10.0 ** -np.arange(1, 12))
def test_least_squares_is_right_or_warns(kind, smallness):
    """The recording is long enough for corrections to be tried before QR."""
    rng = np.random.default_rng(0)
    x, extra = noise(rng, (2, 8000, 2))
    if kind == "narrow band":
        x = scipy.signal.sosfilt(scipy.signal.butter(12, 0.03, output="sos"), x, 0)
    x = x[:, [0, 0]] if kind == "close channels" else 0 * x + 1 if kind == "offset" else x
    x = x + smallness * extra
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LinAlgWarning)
        warnings.simplefilter("ignore", bt.FitWarning)
        model = bt.fit_var(x, 25, demean=False, method="least-squares")
    if np.linalg.cond(plain.lagged([x], range(1, 26), 25)) < 1e6:
        assert not caught
    if not caught:
        assert_close(model.coefs, plain.least_squares([x], 25, False)[0], 1e-8)


def test_a_benign_fit_needs_no_qr():
    """The passes are for the mean, the sums and the test of whiteness."""
    x = plain.coloured((20_000, 8))
    for method, coefs in [
        ("least-squares", plain.least_squares([x], 5)[0]),
        ("burg", plain.burg([x], 5)[-1][0]),
    ]:
        counted = plain.Counted(x)
        assert_close(bt.fit_var(counted, 5, method=method).coefs, coefs, 1e-9)
        assert round(counted.passes) == 3


def test_an_unstable_fit_still_forecasts():
    x = scipy.signal.lfilter([1], [1, -1.05], noise(np.random.default_rng(0), 200))
    model = pickle.loads(pickle.dumps(bt.fit_var(x, 1, method="least-squares")))
    assert model.forecast(x, 1).mean.item() == pytest.approx(1.05 * x[-1], rel=1e-3)
    for call in (model.autocovariance, model.simulate, model.spectrum):
        with pytest.raises(ValueError, match=r"unstable.*1\.05"):
            call(1)
    assert np.abs(bt.fit_var(x, 1, method="burg").coefs) < 1


def test_a_straight_line_goes_on():
    with pytest.warns(bt.FitWarning, match="predicted exactly"):
        model = bt.fit_var(np.arange(50), 1, method="least-squares")
    assert_close(model.forecast(np.arange(50), 3).mean.ravel(), [50, 51, 52])
    assert_close(model.intercept, [1])
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"noiseless.*fewer lags"):
        bt.fit_var(np.arange(50), 3, method="least-squares")


@pytest.mark.parametrize("method", METHODS)
def test_units_and_offsets_do_not_matter(method):
    x, units = plain.coloured((3000, 3)), np.array([1e-60, 1, 1e70])
    model, scaled = (bt.fit_var(v, 4, method=method) for v in (x, (x + 1e4) * units))
    assert_close(scaled.coefs * units / units[:, None], model.coefs, 1e-10)
    assert_close(scaled.mean / units - 1e4, model.mean, 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_order_selection_and_summary(method):
    x = bt.VARModel([0.5, -0.4], 1, mean=[2]).simulate(3000, rng=0)
    model = bt.fit_var(x, criterion="bic", method=method)
    assert (model.order, model.method) == (2, method)
    assert_close(model.intercept, (1 - model.coefs.sum()) * model.mean)
    assert method[:4] in model.summary().lower() and "largest" not in model.summary()
    assert "largest tried" in bt.fit_var(x, max_order=2, method=method).summary()
    assert bt.VARModel([0.5], 1).method is None
    for shape in [(3, 2), (12, 5), (40, 10), (2, 1), (100, 3)]:
        assert bt.fit_var(noise(np.random.default_rng(0), shape), method=method).order <= 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [200, 20_000])
def test_singular_channels_are_named(method, length):
    x = noise(np.random.default_rng(0), (length, 3))
    single = x.astype(np.float32)
    for samples, words in [
        (x * [1, 0, 1] + 0.1, "channel 1 is constant.*loading="),
        (x[:, [0, 1, 0]], "rank 2: channel 2 duplicates.*on_dependent"),
        (single - single.mean(axis=1, keepdims=True), "rank 2.*on_dependent"),
    ]:
        for order in (0, 2):
            with pytest.raises(bt.NotPositiveDefiniteError, match=words):
                bt.fit_var(samples, order, method=method)
        assert np.abs(bt.fit_var(samples, 2, method=method, loading=1e-3).coefs).max() < 0.3


@pytest.mark.parametrize("method", METHODS)
def test_bad_input(method):
    x = noise(np.random.default_rng(0), (60, 2))
    holed = np.where(np.arange(60)[:, None] % 5 == 4, np.nan, x)
    for samples, options, words in [
        (holed, {}, "NaN at sample 4, channel 0.*nan_policy"),
        (holed, {"demean": False}, "NaN at sample 4"),
        (np.ma.masked_invalid(holed), {}, "masked.*sample 4.*nan_policy"),
        (holed, {"nan_policy": "omit", "order": 4}, "12 trials or pieces, the longest of 4"),
        (holed * np.inf, {"nan_policy": "omit"}, "infinity at sample 0"),
        (holed * np.nan, {"nan_policy": "omit"}, "every sample"),
        (x, {"nan_policy": "propagate"}, "nan_policy must be"),
        (x, {"order": 30}, "too high"),
        (x, {"workers": 0}, "workers"),
        (x * 1e200, {}, "overflows"),
        ([x, x[:9, :1]], {}, r"trial 1 of x must have shape \(T, 2\)"),
        ([x[:, 0], x[1:, 0]], {}, "make each 2-D"),
        ([x, holed[:9]], {}, "trial 1, sample 4"),
    ]:
        with pytest.raises(ValueError, match=words):
            bt.fit_var(samples, method=method, **options)
    with pytest.raises(ValueError, match="method must be one of"):
        bt.fit_var(x, method="ols")
