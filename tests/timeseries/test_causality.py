"""Directed connectivity."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import blocktoeplitz as bt

from ..matrices import assert_close, dense, noise

CIRCLE = np.arange(512) / 512


def random_model(m, p, dtype, size=0.4):
    rng = np.random.default_rng([m, p])
    root, units = noise(rng, (m, m), dtype) + 3 * np.eye(m), 10.0 ** np.arange(m)
    coefs = noise(rng, (p, m, m), dtype) * size / (m * p * (1 + (dtype is complex))) ** 0.5
    return bt.VARModel(
        coefs * units[:, None] / units, root @ root.conj().T * np.outer(units, units)
    )


def by_regression(model, variances, max_lag=60):
    """``variances`` gives the prediction variances of some channels from their lags."""
    m, lags = len(model.mean), model.autocovariance(max_lag)
    found = np.zeros((m, m))
    for j in range(m):
        rest = np.delete(np.arange(m), j)
        found[rest, j] = np.log(
            variances(lags[:, rest][:, :, rest]) / model.noise_cov.diagonal().real[rest]
        )
    return found


def dense_variances(lags):
    last = np.linalg.cholesky(dense(lags))[-lags.shape[1] :, -lags.shape[1] :]
    return (np.abs(last) ** 2).sum(axis=1)


def predictor_variances(lags):
    return bt.predictors(lags).forward_error.diagonal()


@pytest.mark.parametrize(("m", "p"), [(2, 1), (3, 4), (5, 2)])
def test_against_long_regressions(m, p, dtype):
    model = random_model(m, p, dtype)
    assert_close(model.granger(), by_regression(model, dense_variances), 1e-9)
    spectrum = model.granger_spectrum(CIRCLE)
    assert_close(spectrum.mean(axis=0), model.granger(), 1e-9)
    assert_close(model.granger_spectrum([50], fs=200), spectrum[128:129])


@pytest.mark.filterwarnings("ignore::blocktoeplitz.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_poles_that_the_real_schur_form_cannot_reorder(seed):
    """Low orders of a filtered recording have many pairs of poles that nearly coincide."""
    rng, (b, a) = np.random.default_rng(seed), scipy.signal.butter(4, 0.1)
    sources = rng.standard_normal((2000, 8)) @ rng.standard_normal((8, 8))
    x = scipy.signal.lfilter(b, np.convolve(a, [1, -0.95]), sources, axis=0)
    model = bt.fit_var(x + 0.01 * rng.standard_normal(x.shape), 2, method="burg")
    expected = by_regression(model, predictor_variances, 299)
    assert_close(model.granger(), expected, 1e-6)


@pytest.mark.parametrize("coupling", [1, 1e-3, 1e-6])
def test_a_slow_pole(coupling):
    """Hidden, an AR(1) source leaves its target an ARMA(1, 1), whose innovation is known."""
    pole = 0.999
    model = bt.VARModel([[[0, coupling], [0, pole]]], np.eye(2))
    total = 1 + pole**2 + coupling**2
    root = np.sqrt(((1 - pole) ** 2 + coupling**2) * (total + 2 * pole))
    expected = (
        np.log1p(2 * coupling**2 / (root + 1 - pole**2 - coupling**2))
        if coupling < 1
        else np.log((total + root) / 2)
    )
    assert_close(model.granger(), [[0, expected], [0, 0]], 1e-8)


def test_slow_poles_with_feedback():
    coefs = np.zeros((2, 3, 3))
    coefs[:, 0, 0], coefs[0, 1, 1] = (1.998 * np.cos(0.3), -(0.999**2)), 0.999
    coefs[0, 2], coefs[1, 1, 0], coefs[0, 0, 2] = [0.003, 0.002, 0.5], 0.001, 0.01
    model = bt.VARModel(coefs, np.eye(3) + 0.3)
    expected = by_regression(model, predictor_variances, 30_000)
    assert np.abs(model.granger() - expected).max() < 1e-8


def test_two_channels_have_gewekes_plain_formula(dtype):
    model = random_model(2, 3, dtype)
    waves = np.exp(-2j * np.pi * np.outer(CIRCLE, [1, 2, 3]))
    a = np.eye(2) - np.einsum("fk,kij->fij", waves, model.coefs)
    h, sigma, power = np.linalg.inv(a), model.noise_cov, model.spectrum(CIRCLE)[:, 0, 0].real
    partial = (sigma[1, 1] - abs(sigma[0, 1]) ** 2 / sigma[0, 0]).real
    expected = -np.log1p(-partial * np.abs(h[:, 0, 1]) ** 2 / power)
    assert_close(model.granger_spectrum(CIRCLE)[:, 0, 1], expected, 1e-9)
    assert_close(model.pdc(CIRCLE), np.abs(a) / np.linalg.norm(a, axis=1, keepdims=True))
    assert_close(model.dtf(CIRCLE), np.abs(h) / np.linalg.norm(h, axis=2, keepdims=True))


def test_a_chain_has_no_direct_link():
    model = bt.VARModel([[[0.5, 0, 0], [0.8, 0.2, 0], [0, 0.7, -0.3]]], np.eye(3))
    for measure in (model.granger()[None], model.granger_spectrum(CIRCLE), model.pdc(CIRCLE)):
        assert measure[:, 2, 0].max() < 1e-14 < 0.05 < measure[:, 2, 1].min()
    assert model.dtf(CIRCLE)[:, 2, 0].min() > 0.1
    assert (
        not bt.VARModel([0.5], 1).granger().any() and not bt.VARModel([], np.eye(2)).granger().any()
    )


def test_an_unstable_model():
    model = bt.VARModel([[[1.1, 0.1], [0, 0.5]]], np.eye(2))
    for use in (model.granger, lambda: model.granger_spectrum([0]), lambda: model.dtf([0])):
        with pytest.raises(ValueError, match="unstable"):
            use()
    assert model.impulse_response(3)[3, 0, 0] == pytest.approx(1.1**3)


def test_the_command(command):
    x = bt.VARModel([[[0.5, 0, 0], [0.8, 0.2, 0], [0, 0, 0]]], np.eye(3)).simulate(900, rng=0)
    np.savetxt("x.csv", x, header="a b c")
    model, found = bt.fit_var(x, 2), command.json("fit x.csv --order 2 --granger -o m.json")
    assert_close(found["granger"], model.granger())
    assert_close(found["granger_pvalues"][2][1], model.granger_test(1, 2).pvalue)
    assert json.loads(Path("m.json").read_text()) == found
    text = command("fit x.csv --order 2 --granger --plot x.svg").out
    assert text.split("p-value\n")[1].split()[:3] == ["a", "->", "b"]
    assert "Granger causality" in Path("x.svg").read_text()
    assert "two channels" in command("fit x.csv --columns a --granger --plot x.png").out
