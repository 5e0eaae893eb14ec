"""Recordings that invite plausible wrong answers, and benign ones that must stay quiet."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal

import blocktoeplitz as bt

from ..linalg.test_suggestions import VARIANCES, suggested
from ..matrices import assert_close, noise
from . import plain
from .generated_links import band_passed
from .test_estimators import LEVELS, METHODS

BIASED = r"bias this Yule-Walker.* [\d.,]+ times .*burg"


def test_a_trending_economy():
    with pytest.warns(bt.FitWarning, match=BIASED) as caught:
        biased = bt.fit_var(LEVELS)
    assert [warning.filename for warning in caught] == [__file__]
    ratio = (biased.noise_cov.diagonal() / (biased.residuals(LEVELS) ** 2).mean(axis=0)).max()
    assert f" {ratio:.0f} times" in str(caught[0].message)
    model = bt.fit_var(LEVELS, 1, method="least-squares")
    assert round(model.noise_cov[0, 0]) == 3491
    assert round(model.forecast(LEVELS, 4).mean[-1, 0]) == 13_241


def test_short_trials():
    x = plain.autoregression(plain.AR2, (400, 50), np.random.default_rng(0))[..., None]
    with pytest.warns(bt.FitWarning, match=BIASED):
        bt.fit_var(x, 2)
    freqs = np.arange(0, 125, 0.25)
    for method in METHODS[1:]:
        model = bt.fit_var(x, 2, method=method)
        assert_close(model.coefs.ravel(), plain.AR2, 0.005)
        assert abs(freqs[model.spectrum(freqs, fs=250).real.argmax()] - 10) <= 0.5


@pytest.mark.parametrize("seed", range(5))
def test_sharp_peaks(seed):
    x = plain.autoregression(plain.AR4, (1024,), np.random.default_rng(seed))
    with pytest.warns(bt.FitWarning, match=BIASED):
        assert bt.fit_var(x, 4).noise_cov > 1.5
    for method in METHODS[1:]:
        assert bt.fit_var(x, 4, method=method).noise_cov == pytest.approx(1, abs=0.15)


def test_yule_walker_names_burg_when_it_refuses_filtered_channels():
    x = band_passed(np.random.default_rng(0), length=10_000, m=8)
    with pytest.raises(bt.NotPositiveDefiniteError, match=r'filtered signals, use method="burg"'):
        bt.fit_var(x, 60)
    assert bt.fit_var(x, 60, method="burg").order == 60


def test_drifting_eeg():
    rng, length = np.random.default_rng(0), 15_000
    rhythm = plain.autoregression(plain.AR2, (4, length), rng).T / 4 + noise(rng, (length, 4))
    x = rhythm + np.linspace(-1, 1, length)[:, None] * [3000, -2000, 1500, 4000]
    freqs, welch = scipy.signal.welch(x, 250, nperseg=250, detrend="linear", axis=0)
    band = (freqs > 15) & (freqs < 100)
    with pytest.warns(bt.FitWarning, match=BIASED):
        bt.fit_var(x, 20)
    density = bt.fit_var(x, 20, method="burg").spectrum(freqs[band], fs=250)
    assert np.abs(10 * np.log10(2 * np.einsum("fcc->fc", density).real / welch[band])).max() < 2


@pytest.mark.parametrize("length", [8, 15, 30, 60, 200, 2000])
@pytest.mark.parametrize("coefs", [[0.0], [0.5], [0.9], [-0.8], [1.2, -0.6]])
def test_benign_series_are_quiet(length, coefs):
    """Any `FitWarning` is an error in these tests."""
    rng = np.random.default_rng(length)
    for m in (1, 1, 1, 2, 3, 5):
        x = plain.autoregression(coefs, (m, length), rng).T
        for order in (None, min(4, (length - 1) // m - 1)):
            assert bt.fit_var(x, order).noise_cov.shape == (m, m)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1, 20])
def test_a_rounded_average_reference(method, size):
    x = size * plain.coloured((5000, 9))
    x[:, :8] -= x[:, :8].mean(axis=1, keepdims=True)
    frame = pd.DataFrame(x.round(2), columns=list("abcdefghz"))
    with pytest.warns(bt.FitWarning, match=r"'a'.*'h'\) are nearly dependent.*Drop one.*loading="):
        bt.fit_var(frame, 3, method=method)
    for mended in (
        bt.fit_var(frame.drop(columns="c"), 3),
        bt.fit_var(frame, 3, loading=0.01 * size),
    ):
        assert np.abs(mended.coefs).max() < 2


@VARIANCES
@pytest.mark.parametrize("cause", ["constant", "reference", "rounded", "short", "tones"])
@pytest.mark.parametrize("method", [*METHODS, "full", "same", "valid"])
@pytest.mark.filterwarnings("ignore:the ends of the recording")
def test_a_suggested_loading_succeeds(method, cause, variance):
    x, y = noise(np.random.default_rng(0), (2, 12 if cause == "short" else 400, 4))
    if cause == "constant":
        x[:, 2] = 7
    elif cause == "tones":
        x = np.sin(0.3 * np.arange(400)[:, None] + np.arange(4))
    elif cause != "short":
        x = (x - x.mean(axis=1, keepdims=True)).round(3 if cause == "rounded" else 20)
    x *= variance**0.5

    def fit(loading=0.0):
        if method in METHODS:
            return bt.fit_var(x, 4, method=method, loading=loading).coefs
        return bt.fit_filter(x, y, (0, 4), mode=method, loading=loading).taps * variance**0.5

    if method in METHODS and cause in ("reference", "tones"):  # of too low a rank
        with pytest.raises(bt.NotPositiveDefiniteError, match=r"rank [23]") as error:
            fit()
        assert "loading" not in str(error.value)
        return
    loading = suggested(fit)
    assert loading < 0.01 * variance and np.abs(fit(loading)).max() < 1e3


@pytest.mark.parametrize("method", ["burg", "least-squares"])
def test_a_generous_max_order(method):
    x = bt.VARModel([0.5 * np.eye(3)], np.eye(3)).simulate(55, rng=0)
    with pytest.warns(bt.FitWarning, match="AIC chose order 1[23].*max_order of at most 4"):
        model = bt.fit_var(x[: 57 if method == "burg" else 55], max_order=12, method=method)
    assert "only lower orders" in model.summary() and "a higher one" not in model.summary()
    assert bt.fit_var(x, max_order=4, method=method).order == 1
    assert "a higher one" not in bt.fit_var(x[:20], method=method).summary()


def test_a_large_mean_is_not_called_dependence():
    x = noise(np.random.default_rng(0), (1000, 3))
    y = np.roll(x[:, 0], 1)
    bt.fit_filter(x + 1000, y, (0, 5), demean=False)
    for fit in (
        lambda: bt.wiener_filter(x + 1000, y, 6),
        lambda: bt.fit_var(x + 1000, 2, demean=False),
    ):
        with pytest.warns(bt.FitWarning, match="the ends.*mean of channel 0.*demean=True"):
            fit()
    for fit in (
        lambda: bt.wiener_filter(x + 1e8, y, 6),
        lambda: bt.fit_var(x + 1e8, 2, demean=False, method="burg"),
    ):
        with pytest.raises(bt.NotPositiveDefiniteError, match=r"mean of channel .*demean=True"):
            fit()
    x[:, 2] = (x[:, 0] + x[:, 1] + 30).round(3)
    with pytest.warns(bt.FitWarning, match="nearly dependent.*Drop one"):
        bt.fit_filter(x + 30, y + noise(np.random.default_rng(1), 1000), (0, 5), demean=False)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "z", [noise(np.random.default_rng(0), 201), np.eye(41)[2]], ids=["noise", "pulse"]
)
def test_an_exact_delayed_copy(z, method):
    with warnings.catch_warnings(action="ignore", category=bt.FitWarning):
        model = bt.fit_var(np.column_stack([z[:-1], z[1:]]), 1, method=method)
    with pytest.warns(bt.FitWarning, match="channel 0 is predicted exactly") as caught:
        assert model.granger_test(1, 0).pvalue < 1e-100
    assert len(caught) == 1


def test_yule_walker_names_a_delayed_copy_as_a_cause_of_its_bias():
    z = noise(np.random.default_rng(0), 201)
    with pytest.warns(bt.FitWarning, match="variance of channel 0 .*delayed copy"):
        bt.fit_var(np.column_stack([z[:-1], z[1:]]), 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("units", [(1e80, 1e-80), (1e-130, 1e130)], ids=str)
def test_units_far_apart(units, method):
    x, units = (
        bt.VARModel([[[0.5, 0.4], [-0.6, 0.3]]], np.eye(2)).simulate(400, rng=0),
        np.array(units),
    )
    expected, found = (bt.fit_var(z, 2, method=method) for z in (x, x * units))
    for name in ("coefs", "stderr", "partial_autocorrelation"):
        assert_close(getattr(found, name) * units / units[:, None], getattr(expected, name), 1e-9)
    assert_close(found.granger(), expected.granger(), 1e-9)
    assert found.granger_test(0, 1)[0] == pytest.approx(expected.granger_test(0, 1)[0])
    assert found.whiteness(x * units, 9)[0] == pytest.approx(expected.whiteness(x, 9)[0])
    with pytest.raises(ValueError, match="channel 1 is too small for float64"):
        bt.fit_var(x * [1, 1e-160], 2, method=method)
    with pytest.raises(ValueError, match=r"channel 1 .*too small for float64.*rescale"):
        bt.fit_var(x * [1, 1e-170], 2, method=method)


@pytest.mark.filterwarnings("ignore::blocktoeplitz.FitWarning")
def test_no_loading_is_suggested_for_causality():
    x = 1e-5 * band_passed(np.random.default_rng(0), length=4000)
    with pytest.warns(scipy.linalg.LinAlgWarning, match="coefficients are huge") as caught:
        bt.fit_var(x, 30, method="burg").granger()
    assert "loading" not in str(caught[0].message)
    assert bt.fit_var(x, 10, method="burg").granger().max() < 0.05
