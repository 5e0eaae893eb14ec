"""What follows a fit: decompositions, groups of channels, saving, and MNE's objects."""

import warnings

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
from statsmodels.tsa.api import VAR

import blocktoeplitz as bt
from blocktoeplitz.timeseries._var.estimators import moments

from ..matrices import assert_close, dense, noise
from ..processes import python
from . import generated_links as links
from . import plain
from .generated_links import METHODS
from .test_causality import CIRCLE, random_model


def test_the_variance_decomposition():
    x = plain.coloured((300, 3)) * [1, 1e3, 1e-3]
    found = bt.fit_var(x, 2, method="least-squares").variance_decomposition(7)
    assert_close(found, VAR(x).fit(2).fevd(7).decomp.swapaxes(0, 1), 1e-9)
    assert_close(random_model(3, 2, complex).variance_decomposition(4).sum(axis=2), np.ones((4, 3)))


@pytest.mark.parametrize("method", METHODS)
def test_some_of_the_lags(method, monkeypatch):
    x = plain.coloured((3000, 3))
    theirs, places = VAR(x).fit(3), 3 * np.array([1, 3, 4, 6]) + 1  # lags 1 and 2 of 0 and 2, in 1
    values, cov = (
        theirs.params.ravel()[places],
        np.asarray(theirs.cov_params())[np.ix_(places, places)],
    )
    found = bt.fit_var(x, 3, method=method).granger_test([0, 2], 1, lags=2)
    assert found.statistic == pytest.approx(values @ np.linalg.solve(cov, values) / 4, 1e-8)
    assert found.df[0] == 4
    monkeypatch.setattr(moments, "LARGEST", 0)
    model = bt.fit_var(x, 3, method=method)
    assert model.granger_test([0, 2], 1, lags=2).statistic == pytest.approx(found.statistic, 0.02)
    with pytest.raises(ValueError, match="lags must be between 1 and 3"):
        model.granger_test(0, 1, lags=4)


@pytest.mark.parametrize("method", METHODS)
def test_a_spare_lag_makes_up_for_a_unit_root(method):
    with warnings.catch_warnings(action="ignore"):
        models = [
            bt.fit_var(links.walks(np.random.default_rng(s)), 2, method=method) for s in range(150)
        ]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert np.mean([model.granger_test(0, 1, lags=1).pvalue < 0.05 for model in models]) < 0.1
    assert len(caught) <= 7
    with pytest.warns(bt.FitWarning, match="unit root.*lags="):
        models[0].granger_test(0, 1)
    with warnings.catch_warnings(action="ignore"):
        x = noise(np.random.default_rng(0), (500, 2)) + np.arange(500)[:, None] / 20
        model = bt.fit_var(x, 2, method=method)
    with pytest.warns(bt.FitWarning, match="trend"):
        model.granger_test(0, 1, lags=1)


@pytest.mark.parametrize(("source", "target"), [([0, 3], [1, 4]), (2, [0, 1, 3, 4]), ([1, 2], 0)])
def test_causality_between_groups(source, target, dtype):
    model, targets = random_model(5, 2, dtype), np.atleast_1d(target)
    rest = np.delete(np.arange(5), source)
    root = np.linalg.cholesky(dense(model.autocovariance(60)[:, rest][:, :, rest]))
    own = root[-len(rest) :, -len(rest) :][np.searchsorted(rest, targets)]
    without, within = own @ own.conj().T, model.noise_cov[np.ix_(targets, targets)]
    expected = np.linalg.slogdet(without)[1] - np.linalg.slogdet(within)[1]
    assert model.granger(source, target) == pytest.approx(expected, 1e-9)
    spectrum = model.granger_spectrum(CIRCLE, source=source, target=target)
    assert spectrum.mean() == pytest.approx(expected, 1e-8)
    assert_close(
        model.granger_spectrum(CIRCLE, source=3, target=1), model.granger_spectrum(CIRCLE)[:, 1, 3]
    )


def test_groups_against_mne_connectivity():
    from mne_connectivity import spectral_connectivity_epochs

    coefs = 0.3 * np.eye(4)[None].repeat(2, 0) * [[[1]], [[-1]]]
    coefs[0, 2:, :2] = [[0.5, 0.2], [0, -0.4]]
    model = bt.VARModel(coefs, np.eye(4) + 0.2)
    epochs = model.simulate(400 * 200, rng=0).reshape(400, 200, 4).swapaxes(1, 2)
    with warnings.catch_warnings(action="ignore"):
        theirs = spectral_connectivity_epochs(
            epochs,
            method="gc",
            indices=([[0, 1]], [[2, 3]]),
            sfreq=100.0,
            fmin=0,
            gc_n_lags=8,
            verbose="error",
        )
    found = model.granger_spectrum(theirs.freqs, fs=100, source=[0, 1], target=[2, 3])
    assert_close(found, theirs.get_data()[0], 0.06)


def test_bad_groups():
    model = bt.VARModel(np.eye(3)[None] / 2, np.eye(3), names=["a", "b", "c"])
    assert model.granger("a", ["b", "c"]) == 0
    for groups, words in [((0,), "both source and target"), ((["a", "b"], 1), "'b'. is in both")]:
        with pytest.raises(ValueError, match=words):
            model.granger(*groups)


def test_residuals_of_trials():
    x = plain.with_gaps(plain.coloured((300, 2)))
    model = bt.fit_var(x, 3, nan_policy="omit", names=["a", "b"])
    np.testing.assert_allclose(
        model.residuals(x.reshape(3, 100, 2))[1], model.residuals(x[100:200])
    )
    listed = model.residuals([x[:2], x[:0], x[100:200]])
    assert [len(part) for part in listed] == [0, 0, 97] and model.names == ("a", "b")
    with pytest.raises(ValueError, match="2 strings"):
        bt.fit_var(x, 1, names="ab")


@pytest.mark.parametrize("size", [0.3, 0.5, 1.6])
def test_a_model_of_many_states(size, dtype):
    """Its responses give its stability and its lags, if they die away soon enough."""
    model = random_model(4, 32, dtype, size)
    units = model.noise_cov.diagonal().real ** 0.5
    companion, drive = np.eye(128, k=-4, dtype=dtype), np.zeros((128, 128), dtype)
    companion[:4] = np.hstack(list(model.coefs * units / units[:, None]))
    drive[:4, :4] = model.noise_cov / np.outer(units, units)
    if np.abs(np.linalg.eigvals(companion)).max() >= 1:
        assert size > 1
        with pytest.raises(ValueError, match="unstable"):
            model.autocovariance(0)
        return
    expected = scipy.linalg.solve_discrete_lyapunov(companion, drive)[:4].reshape(4, 32, 4)
    lags = model.autocovariance(32)
    assert_close(lags[:32] / np.outer(units, units), expected.swapaxes(0, 1), 1e-9)
    again = bt.yule_walker(lags)
    assert_close(model.partial_autocorrelation, again.partial_autocorrelation, 1e-9)
    assert_close(model.simulate(40, rng=0), again.simulate(40, rng=0), 1e-9)


@pytest.mark.parametrize("method", [*METHODS, "by hand", "from lags"])
@pytest.mark.parametrize("order", [0, 3])
def test_a_saved_model_comes_back_whole(method, order, dtype, tmp_path):
    x = plain.with_gaps(plain.coloured((900, 2), dtype), 0.01)
    frame = pd.DataFrame(x, pd.date_range("2000", periods=900), ["é", "b"])
    model = bt.fit_var(
        frame, order, max_order=4, nan_policy="omit", method=method if method in METHODS else "burg"
    )
    if method == "by hand":
        model = bt.VARModel(model.coefs, model.noise_cov, mean=model.mean)
    elif method == "from lags":
        model = bt.yule_walker(model.autocovariance(order))
    model.save(path := tmp_path / "model")
    opened = bt.load(path)
    for name in ("coefs", "noise_cov", "mean", "intercept", "names", "criteria", "method"):
        np.testing.assert_equal(getattr(opened, name), getattr(model, name))
    assert_close(opened.partial_autocorrelation, model.partial_autocorrelation, 0)
    assert opened.summary() == model.summary()
    if order and method in METHODS:
        assert (opened.stderr == model.stderr).all()
        assert opened.granger_test("é", "b") == model.granger_test("é", "b")
    np.savez(path := tmp_path / "spoilt.npz", **dict(np.load(tmp_path / "model")) | {"mean": x[0]})
    with pytest.raises(ValueError, match="checksum"):
        bt.load(path)


@pytest.mark.parametrize("header", ["", "a,b\n"])
def test_what_the_command_writes_is_a_saved_model(header, command, tmp_path):
    x = plain.coloured((300, 2))
    (tmp_path / "x.csv").write_text(header + "\n".join(f"{a},{b}" for a, b in x))
    command(f"fit {tmp_path / 'x.csv'} --order 2 --granger -o {tmp_path / 'model.npz'}")
    model, arrays = bt.load(tmp_path / "model.npz"), np.load(tmp_path / "model.npz")
    assert model.granger_test(0, 1).pvalue == arrays["granger_pvalues"][1, 0]
    assert model.names == (("a", "b") if header else ("x0", "x1")) and ("names" in arrays) == bool(
        header
    )
    assert_close(model.stderr, bt.fit_var(x, 2).stderr)


def test_mne_objects():
    x = 1e-6 * plain.coloured((2000, 5))
    info = mne.create_info(list("abcde"), 100.0, ["eeg", "stim", "eeg", "eog", "eeg"])
    info["bads"] = ["c"]
    raw, good = mne.io.RawArray(x.T, info, verbose="error"), x[:, [0, 4]]
    epochs = mne.EpochsArray(x.reshape(20, 100, 5).swapaxes(1, 2), info, verbose="error")
    with pytest.warns(bt.FitWarning, match=r"\['d'\] of x are left out"):
        model = bt.fit_var(epochs, 2, method="burg")
    assert_close(model.coefs, bt.fit_var(good.reshape(20, 100, 2), 2, method="burg").coefs)
    assert model.names == ("a", "e") and model.residuals(epochs).shape == (20, 98, 2)
    assert_close(model.forecast(raw, 2).mean, model.forecast(good, 2).mean)
    raw.drop_channels("d").set_annotations(mne.Annotations([3, 9], [1, 1], ["BAD_blink", "cue"]))
    good[300:400] = np.nan
    assert_close(bt.autocovariance([raw, raw], 2), bt.autocovariance(good, 2, nan_policy="omit"))
    np.testing.assert_allclose(model.residuals(raw)[400:], model.residuals(good[400:]))
    stimulus = noise(np.random.default_rng(0), 2000)
    expected = bt.fit_filter(stimulus, good, (0, 3), nan_policy="omit")
    assert_close(bt.fit_filter(stimulus, raw, (0, 3)).taps, expected.taps)
    raw.info["bads"] = list("ace")
    with pytest.raises(ValueError, match="no good data channel"):
        bt.fit_var(raw, 1)


def test_mne_joins_and_rates():
    x = plain.coloured((600, 2)) + 50 * (np.arange(600) >= 250)[:, None]

    def raw(samples, rate=100.0):
        return mne.io.RawArray(
            samples.T.copy(), mne.create_info(2, rate, "eeg"), 70, verbose="error"
        )

    model = bt.fit_var(mne.concatenate_raws([raw(x[:250]), raw(x[250:])]), 1, method="burg")
    assert_close(model.coefs, bt.fit_var([x[:250], x[251:]], 1, method="burg").coefs)
    with pytest.warns(bt.FitWarning, match="different steps"):
        model.residuals(raw(x, 50.0))
    law = bt.StationaryGaussian(model.autocovariance(599))
    assert law.logpdf(raw(x)) == pytest.approx(law.logpdf(x))


def test_mne_objects_are_matched_by_time_and_by_name():
    x = plain.coloured((900, 3))
    raw = mne.io.RawArray(x.T.copy(), mne.create_info(list("abc"), 100.0, "eeg"), verbose="error")
    with pytest.warns(bt.FitWarning, match="paired by date"):
        assert_close(bt.wiener_filter(raw, raw.copy().crop(tmin=2), 1)[0], np.eye(3))
    late = mne.io.RawArray(x.T.copy(), raw.info, first_samp=70, verbose="error")
    with pytest.warns(bt.FitWarning, match="paired by position"):
        assert_close(bt.wiener_filter(raw, late, 1)[0], np.eye(3))
    first, second = raw.copy(), raw.copy()
    first.info["bads"], second.info["bads"] = ["a"], ["b"]
    with pytest.warns(bt.FitWarning, match=r"left out: \['a', 'b'\]"):
        assert_close(bt.autocovariance([first, second], 2), bt.autocovariance(x[:, 2], 2))
    model = bt.fit_var(first, 1, method="burg")
    assert_close(model.residuals(raw), model.residuals(x[:, 1:]))
    with pytest.raises(ValueError, match="lacks the channel 'b'"):
        model.residuals(second)


def test_causality_that_rounding_spoils_warns():
    x = scipy.signal.sosfiltfilt(links.BAND, noise(np.random.default_rng(0), (7000, 2)), axis=0)[
        500:-500
    ]
    assert bt.fit_var(x, 12, method="burg").granger().any()
    model = bt.fit_var(x, 45, method="burg")
    for call in (model.granger, lambda: model.granger_spectrum([0.1], source=0, target=1)):
        with pytest.warns(scipy.linalg.LinAlgWarning, match="band-pass"):
            call()


def test_neither_package_is_imported():
    code = "import sys, blocktoeplitz as bt; bt.fit_var([1, 3, 2, 5, 1, 2, 7], 1)"
    assert (
        python(code + "; sys.exit(bool({'mne', 'xarray', 'matplotlib'} & set(sys.modules)))")[0]
        == 0
    )
