"""Vector autoregressions, against other packages and first principles."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from nitime.algorithms.autoregressive import lwr_recursion
from statsmodels.tsa.stattools import levinson_durbin
from statsmodels.tsa.vector_ar.var_model import VARProcess, forecast

import blocktoeplitz as bt

from ..matrices import assert_close, dense, easy, noise

COEFS = np.array([[[0.5, 0.4], [-0.1, 0.3]], [[-0.3, 0.0], [0.35, -0.2]]])
NOISE = np.array([[1.0, 0.6], [0.6, 4.0]])


def model_of(dtype):
    turn = np.exp(0.5j * np.arange(1, 3))[:, None, None] if dtype is complex else 1
    twist = [[0, 0.5j], [-0.5j, 0]] if dtype is complex else 0
    return bt.VARModel(COEFS * turn, NOISE + twist, mean=[3, -1])


def test_yule_walker_solves_its_equations(dtype):
    blocks = easy(3, 6, dtype)
    model = bt.yule_walker(blocks)
    for p in range(1, 6):
        newest_first = dense(blocks[:p].conj().swapaxes(1, 2))
        coefs = np.hstack(blocks[1 : p + 1]) @ np.linalg.inv(newest_first)
        assert_close(model.partial_autocorrelation[p - 1], coefs[:, -3:])
    assert_close(np.hstack(model.coefs), coefs)


def test_yule_walker_matches_nitime():
    blocks = easy(3, 6)
    model = bt.yule_walker(blocks)
    negated, noise_cov = lwr_recursion(blocks)
    assert_close(model.coefs, -negated)
    assert_close(model.noise_cov, noise_cov)
    assert_close(model.autocovariance(5), blocks)
    assert model.criteria is None and model.names is None and model.order == 5


def test_one_channel_matches_statsmodels():
    x = model_of(float).simulate(500, rng=0)[:, 0]
    variance, coefs, pacf, *_ = levinson_durbin(x, 6)
    model = bt.fit_var(x, 6)
    assert_close(model.coefs, coefs[:, None, None])
    assert_close(model.noise_cov, [[variance]])
    assert_close(model.partial_autocorrelation.ravel(), pacf[1:])


def test_order_selection(dtype):
    truth = model_of(dtype)
    x = truth.simulate(20_000, rng=1)
    model = bt.fit_var(x, criterion="bic")
    assert (
        model.order == 2
        and len(model.criteria["aic"]) == 44 == len(model.partial_autocorrelation) + 1
    )
    assert_close(model.coefs, truth.coefs, 0.06)
    assert_close(model.mean, x.mean(axis=0))
    for order in (0, 3):
        misfit = 20_000 * np.linalg.slogdet(bt.fit_var(x, order).noise_cov)[1]
        weights = {"aic": 2, "bic": np.log(20_000), "hqic": 2 * np.log(np.log(20_000))}
        for name, weight in weights.items():
            assert model.criteria[name][order] == pytest.approx(misfit + weight * order * 4)


def test_trials_loading_and_no_mean():
    x = model_of(float).simulate(600, rng=2).reshape(6, 100, 2)
    blocks = bt.autocovariance(x, 3, demean=False)
    blocks[0] += 0.5 * np.eye(2)
    model = bt.fit_var(x, 3, max_order=5, demean=False, loading=0.5)
    assert_close(model.coefs, -lwr_recursion(blocks)[0])
    assert not model.mean.any() and len(model.criteria["aic"]) == 6


def test_the_default_order_fits_short_data():
    for shape in [(3, 2), (12, 5), (40, 10), (2, 1)]:
        assert bt.fit_var(noise(np.random.default_rng(0), shape)).order * shape[1] <= shape[0] / 2


def test_a_hand_built_model_matches_statsmodels():
    model, x = model_of(float), noise(np.random.default_rng(0), (9, 2))
    process = VARProcess(COEFS, None, NOISE)
    assert_close(model.autocovariance(6), process.acf(6))
    mean, cov = model.forecast(x, 5)
    assert_close(mean, forecast(x - model.mean, COEFS, None, 5) + model.mean)
    assert_close(cov, process.mse(5))


def test_forecast_is_the_conditional_law(dtype):
    model, x = model_of(dtype), noise(np.random.default_rng(0), (4, 2), dtype)
    r = dense(model.autocovariance(6))
    gain = r[8:, :8] @ np.linalg.inv(r[:8, :8])
    found = model.forecast(x, 3)
    assert_close(found.mean, (gain @ (x - model.mean).ravel()).reshape(3, 2) + model.mean)
    assert_close(
        found.cov, np.einsum("iaib->iab", (r[8:, 8:] - gain @ r[:8, 8:]).reshape(3, 2, 3, 2))
    )
    assert_close(model.residuals(x)[-1], x[-1] - model.forecast(x[:-1], 1).mean[0])
    assert model.residuals(x).shape == (2, 2)
    assert_close(bt.yule_walker(model.autocovariance(2)).coefs, model.coefs)


def test_spectrum_matches_welch(dtype):
    model = model_of(dtype)
    x = model.simulate(400_000, rng=3) - model.mean
    options = {"fs": 50.0, "nperseg": 128, "detrend": False}
    freqs, expected = scipy.signal.csd(x.T[None], x.T[:, None], return_onesided=False, **options)
    assert_close(model.spectrum(freqs, fs=50), np.moveaxis(expected, -1, 0), 0.05)
    coherence = np.abs(expected[0, 1]) ** 2 / (expected[0, 0] * expected[1, 1]).real
    assert_close(model.coherence(freqs, fs=50)[:, 0, 1], coherence, 0.06)


def test_simulation_is_stationary_from_the_start(dtype):
    model, rng = model_of(dtype), np.random.default_rng(4)
    x = np.array([model.simulate(3, rng=rng) - model.mean for _ in range(2500)]).reshape(2500, -1)
    assert_close(x.T @ x.conj() / len(x), dense(model.autocovariance(2)), 0.1)
    assert [len(model.simulate(length)) for length in (0, 1, 2)] == [0, 1, 2]


def test_order_zero_is_white_noise():
    model = bt.VARModel(np.empty((0, 2, 2)), NOISE)
    assert_close(model.autocovariance(1), [NOISE, 0 * NOISE])
    assert_close(model.spectrum([0.2]), [NOISE])
    assert_close(model.forecast(np.ones((3, 2)), 2).cov, [NOISE, NOISE])
    assert model.partial_autocorrelation.shape == (0, 2, 2) and model.simulate(4).shape == (4, 2)


def test_names_carry_through():
    frame = pd.DataFrame(model_of(float).simulate(200, rng=5), columns=["Fz", "Cz"])
    model = pickle.loads(pickle.dumps(bt.fit_var(frame)))
    assert model.names == ("Fz", "Cz") and "Cz" in model.summary() and "AIC" in model.summary()
    with pytest.warns(bt.FitWarning, match="put in that order"):
        assert_close(model.forecast(frame[["Cz", "Fz"]], 1).mean, model.forecast(frame, 1).mean)
    for column, words in [(0.1, r"2 \('Pz'\) is constant"), (frame.Fz, r"2 \('Pz'\) duplicates")]:
        with pytest.raises(bt.NotPositiveDefiniteError, match=f"{words}.*Drop"):
            bt.fit_var(frame.assign(Pz=column), 2)
        assert bt.fit_var(frame.assign(Pz=column), 2, loading=1e-6).order == 2


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(4))
def test_average_referenced_eeg(precision, seed):
    x = noise(np.random.default_rng(seed), (2000, 32)).astype(precision)
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"rank 31.*average reference"):
        bt.fit_var(x - x.mean(axis=1, keepdims=True), 3)


def test_bad_fits():
    x = noise(np.random.default_rng(0), (30, 3))
    for options, words in [
        ({"order": 9}, "order 9 is too high.*at most order 8"),
        ({"max_order": 30, "loading": 1}, "max_order 30 is too high"),
        ({"order": 3, "max_order": 2}, "above max_order"),
        ({"order": -1}, "at least 0"),
        ({"criterion": "fpe"}, "criterion"),
    ]:
        with pytest.raises(ValueError, match=words):
            bt.fit_var(x, **options)


def test_bad_models():
    walk = bt.VARModel([1.0], 1)
    assert_close(walk.forecast([2], 3).cov.ravel(), [1, 2, 3])
    for call, words in [
        (lambda: walk.autocovariance(0), "unstable"),
        (lambda: walk.simulate(5), "unstable"),
        (lambda: walk.spectrum([0.1]), "unstable"),
        (lambda: bt.VARModel(COEFS, np.eye(3)), "coefs"),
        (lambda: bt.VARModel(COEFS, -NOISE), "noise_cov"),
        (lambda: bt.VARModel(COEFS, NOISE, mean=[1]), "mean"),
        (lambda: bt.VARModel(COEFS, NOISE, names="ab"), "names"),
        (lambda: model_of(float).forecast(np.ones((1, 2)), 1), "fewer than the order"),
        (lambda: model_of(float).residuals(np.ones((2, 9))), "channels by time"),
        (lambda: model_of(float).spectrum([0], fs=0), "fs"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
