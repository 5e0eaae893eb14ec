"""What a whole study needs: dependent channels, all pairs, honest bands, the rate and stability."""

import re
import warnings
from itertools import combinations

import dask.array
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.api import VAR

import blocktoeplitz as bt

from ..matrices import assert_close, noise
from . import plain

METHODS = ("yule-walker", "burg", "least-squares")


def cleaned(dtype=float, length=3000):
    """Twelve channels with three frontal components projected out."""
    rng = np.random.default_rng(0)
    maps = noise(rng, (12, 3), dtype) * np.logspace(0, -2, 12)[:, None]
    x = plain.coloured((length, 12), dtype)
    return 1e-5 * (x - x @ maps @ np.linalg.pinv(maps))


def kept_by(model):
    return [int(name[1:]) for name in model.names]


def caught(call):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in found]


@pytest.mark.parametrize("method", METHODS)
def test_dependent_channels(method, dtype):
    x = cleaned(dtype)
    model = bt.fit_var(x, 2, method=method, on_dependent="drop")
    kept = kept_by(model)
    with pytest.raises(bt.NotPositiveDefiniteError, match="12 channels have rank 9") as error:
        bt.fit_var(x, 2, method=method)
    assert str(kept) in str(error.value) and "loading" not in str(error.value)
    correlation = np.corrcoef(x.T)
    each = {c: np.linalg.cond(correlation[np.ix_(c, c)]) for c in combinations(range(12), 9)}
    assert each[tuple(kept)] < 1.5 * min(each.values()) < each[tuple(range(9))] / 100
    by_hand = bt.fit_var(x[:, kept], 2, method=method)
    assert_close(model.coefs, by_hand.coefs, 1e-10)
    for given in (x, x[:, kept]):
        assert_close(model.residuals(given), by_hand.residuals(x[:, kept]), 1e-10)
        assert_close(model.forecast(given, 3).mean, by_hand.forecast(x[:, kept], 3).mean, 1e-10)
    with pytest.raises(ValueError, match=r"\(T, 9\) or \(T, 12\)"):
        model.residuals(x[:, :10])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weight", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_a_dependence_in_which_the_last_channel_weighs_little(method, weight, dtype):
    for seed in range(4):
        null = noise(np.random.default_rng(seed), (6, 1), dtype) * np.c_[[1, 1, 1, 1, 1, weight]]
        x = plain.coloured((500, 6), dtype, seed)
        x = x - x @ null @ np.linalg.pinv(null)
        for given in (x, x + 1e4, x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)):
            with pytest.raises(bt.NotPositiveDefiniteError, match="6 channels have rank 5"):
                bt.fit_var(given, 2, method=method)


@pytest.mark.filterwarnings("ignore:.*are nearly dependent")
def test_a_shared_trend_or_level_is_no_dependence():
    x, time = plain.coloured((400, 3)), np.arange(400.0)
    model = bt.fit_var(x + 1e5 * time[:, None], 1, method="least-squares", exog=time)
    assert_close(model.coefs, VAR(x).fit(1, trend="ct").coefs, 1e-6)
    model = bt.fit_var(x + 1e7, 1, method="least-squares", demean=False, on_dependent="drop")
    assert model.coefs.shape == (1, 3, 3)


def test_constant_channels_are_dropped_in_the_same_step():
    x = np.c_[np.full(3000, 0.1), cleaned()].astype(np.float32)
    with pytest.raises(bt.NotPositiveDefiniteError, match="13 channels have rank 9"):
        bt.fit_var(x, 1)
    kept = kept_by(bt.fit_var(x, 1, on_dependent="drop"))
    assert 0 not in kept and len(kept) == 9
    whole = bt.fit_var(x[:, kept], 1, on_dependent="drop")
    assert whole.names is None and (whole.coefs == bt.fit_var(x[:, kept], 1).coefs).all()
    with pytest.raises(bt.NotPositiveDefiniteError, match="constant"):
        bt.fit_var(x[:, [0, 0]], 1, on_dependent="drop")
    with pytest.raises(ValueError, match="on_dependent"):
        bt.fit_var(x, 1, on_dependent="ignore")


def test_nearly_dependent_channels_get_a_sound_choice():
    x = cleaned()
    with pytest.warns(bt.FitWarning, match="Drop 3 of them") as found:
        bt.fit_var(x.round(9), 1)
    best = re.search(r"best choice is (.*?)\)", str(found[0].message))[1]
    kept = np.delete(np.arange(12), list(map(int, re.findall(r"\d+", best))))
    assert list(kept) == kept_by(bt.fit_var(x, 1, on_dependent="drop"))


def test_dropping_from_every_container(tmp_path):
    x, names = cleaned(), [f"e{c}" for c in range(12)]
    kept = kept_by(expected := bt.fit_var(x, 1, on_dependent="drop"))
    frame = pd.DataFrame(x, columns=names)
    raw = mne.io.RawArray(x.T, mne.create_info(names, 128.0, "eeg"), verbose=0)
    array = xarray.DataArray(x.T, dims=("channel", "time"), coords={"channel": names})
    for given in (raw, array, dask.array.from_array(x, 700), plain.Counted(x), [x], x[None], frame):
        bt.fit_var(given, 1, on_dependent="drop").save(tmp_path / "model.npz")
        model = bt.load(tmp_path / "model.npz")
        assert kept_by(model) == kept
        assert_close(np.squeeze(model.residuals(given)), expected.residuals(x), 1e-10)
    assert "Dropped as dependent: e" in model.summary()
    with pytest.warns(bt.FitWarning, match="put in that order"):
        assert_close(model.residuals(frame[names[::-1]]), expected.residuals(x), 1e-10)
    band = model.bootstrap(frame, lambda m: m.forecast(frame, 1).mean, n_resamples=3, rng=0)
    assert band.low.shape == (1, 9)


def test_dropping_beside_outside_inputs():
    x, u = plain.with_gaps(cleaned(), 0.01), noise(np.random.default_rng(1), (3000, 1))
    options = {"method": "least-squares", "nan_policy": "omit"}
    for inputs in (u, dask.array.from_array(u, 700)):
        model = bt.fit_var(x, 1, exog=inputs, on_dependent="drop", **options)
        by_hand = bt.fit_var(x[:, kept_by(model)], 1, exog=u, **options)
        assert_close(model.exog_coefs, by_hand.exog_coefs, 1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("share", [1e-8, 1e-6, 1e-2])
@pytest.mark.filterwarnings("ignore:.*are nearly dependent")
def test_a_loading_on_dependent_channels_warns_of_causality(method, share):
    x = cleaned()
    model = bt.fit_var(x, 1, method=method, loading=share * x.var())
    for call in (
        model.granger,
        model.granger_tests,
        lambda: model.granger_test(0, 1),
        lambda: model.granger_spectrum([0.1]),
    ):
        assert sum("erases its links" in words for words in caught(call)) == 1
    sound = bt.fit_var(x, 1, method=method, loading=share * x.var(), on_dependent="drop")
    assert not caught(sound.granger)


@pytest.mark.parametrize("method", METHODS)
def test_a_loading_above_a_variance(method):
    x = plain.coloured((1000, 3)) * [1e-5, 1e-5, 1e-13]
    with pytest.warns(bt.FitWarning, match="larger than the variance of channel 2"):
        bt.fit_var(x, 1, method=method, loading=1e-16)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lags", [None, 2])
def test_all_pairs(method, lags, dtype):
    model = bt.fit_var(plain.coloured((300, 5), dtype), 3, method=method)
    found, pairs = model.granger_tests(lags=lags), ~np.eye(5, dtype=bool)
    assert np.isnan(found.statistic[~pairs]).all() and np.isnan(found.pvalue[~pairs]).all()
    for i, j in np.argwhere(pairs):
        assert (found.statistic[i, j], found.df, found.pvalue[i, j]) == model.granger_test(
            j, i, lags=lags
        )
    for ours, theirs in [("fdr", "fdr_bh"), ("bonferroni", "bonferroni")]:
        corrected = model.granger_tests(lags=lags, correction=ours).pvalue
        assert np.allclose(
            corrected[pairs], multipletests(found.pvalue[pairs], 0.05, theirs)[1], 1e-12, 0
        )
        assert np.isnan(corrected[~pairs]).all()


def test_all_pairs_warn_once_and_refuse_clearly():
    band = scipy.signal.butter(4, [1, 40], "band", fs=250, output="sos")
    x = scipy.signal.sosfiltfilt(band, noise(np.random.default_rng(0), (20000, 8)), axis=0)
    model = bt.fit_var(x, 5, method="burg")
    (words,) = caught(model.granger_tests)
    assert "of the 56 Granger tests" in words
    assert np.isnan(bt.fit_var(plain.coloured((99, 1)), 1).granger_tests(correction="fdr").pvalue)
    with pytest.raises(ValueError, match="correction"):
        model.granger_tests(correction="holm")
    with pytest.raises(ValueError, match="fit it with fit_var"):
        bt.VARModel([0.5], 1).granger_tests()


@pytest.mark.parametrize("drift", [0, 1])
@pytest.mark.parametrize("order", [1, 4])
def test_parameter_error_against_statsmodels(drift, order):
    x = plain.coloured((80, 5))
    x = x.cumsum(axis=0) if drift else x
    model = bt.fit_var(x, order, method="least-squares")
    with warnings.catch_warnings(action="ignore"):
        expected = VAR(x).fit(order).forecast_cov(8, method="auto")
    found = model.forecast(x, 8, parameter_error=True)
    assert_close(found.cov, expected, 1e-8)
    assert (found.mean == model.forecast(x, 8).mean).all()
    assert model.forecast(x, 0, parameter_error=True).cov.shape == (0, 5, 5)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("order", [0, 3])
@pytest.mark.parametrize("demean", [True, False])
def test_every_method_adds_about_the_same_error(method, order, demean, dtype):
    x = plain.coloured((4000, 3), dtype)
    x, added = x - x.mean(axis=0), []
    for own in (method, "least-squares"):
        model = bt.fit_var(x, order, method=own, demean=demean)
        added.append(model.forecast(x, 5, parameter_error=True).cov - model.forecast(x, 5).cov)
    assert np.abs(added[0] - added[1]).max() <= 0.01 * np.abs(added[1]).max()
    with pytest.raises(ValueError, match="parameter_error needs the number of samples"):
        bt.VARModel([0.5], 1).forecast([1], 1, parameter_error=True)


def test_the_rate(tmp_path):
    x = plain.coloured((500, 2))
    raw = mne.io.RawArray(x.T, mne.create_info(2, 128.0, "eeg"), verbose=0)
    for index, expected in [
        (pd.date_range("2020", periods=500, freq="4ms"), 250),
        (pd.to_timedelta(np.arange(500) / 100, "s"), 100),
        (pd.Index(np.arange(500) / 300, name="time"), 300),
        (pd.Index(np.arange(500) * 4, name="time"), None),
        (pd.date_range("1900", periods=500, freq="QS"), None),
        (None, None),
    ]:
        assert bt.fit_var(pd.DataFrame(x, index), 1).fs == expected
    bt.fit_var(raw, 1).save(tmp_path / "model.npz")
    model = bt.load(tmp_path / "model.npz")
    assert model.fs == 128 and bt.VARModel([0.5], 1).fs is None
    for name in ("spectrum", "coherence", "pdc", "dtf", "granger_spectrum"):
        member = getattr(model, name)
        with pytest.warns(bt.FitWarning, match="fitted at 128 Hz") as found:
            aliased = member([0.25, 10])
        assert len(found) == 1 and (aliased == member([0.25, 10], fs=1.0)).all()
        member([-0.5, 0.5]), getattr(bt.fit_var(x, 1), name)([10])
    assert (model.bootstrap(raw, lambda m: m.fs, n_resamples=2).samples == 128).all()


def explosive():
    e = noise(np.random.default_rng(0), (2, 120)) + 1
    return np.transpose(
        [scipy.signal.lfilter([1], [1, -a], e[i]) for i, a in enumerate((1.03, 0.5))]
    )


def test_stability():
    rng = np.random.default_rng(0)
    for _ in range(40):
        coefs = 0.35 * noise(rng, (2, 3, 3))
        companion = np.vstack([np.hstack(list(coefs)), np.eye(3, 6)])
        model = bt.VARModel(coefs, np.eye(3))
        assert model.is_stable is bool(np.abs(np.linalg.eigvals(companion)).max() < 1)
        assert ("Mean" in model.summary()) == model.is_stable != ("unstable" in model.summary())
    assert not bt.VARModel([1], 1).is_stable
    assert not bt.fit_var(explosive(), 1, method="least-squares").is_stable
