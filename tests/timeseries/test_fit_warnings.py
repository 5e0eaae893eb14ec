"""Recordings that invite plausible wrong answers, and benign ones that must stay quiet."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import blocktoeplitz as bt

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
