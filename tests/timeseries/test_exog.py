"""Outside inputs, against statsmodels and against the explicit regression."""

import pickle
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from statsmodels.tsa.api import VAR

import blocktoeplitz as bt

from ..matrices import assert_close, noise
from . import plain

SAMPLE = Path(__file__).parents[1] / "data" / "var_version2.npz"


def fit(x, order=None, **options):
    return bt.fit_var(x, order, method="least-squares", **options)


def driven(length, m=3, k=2, dtype=float, seed=0):
    rng = np.random.default_rng([seed, 1])
    u = noise(rng, (length, k), dtype) + 3
    push = u @ noise(rng, (k, m), dtype) + np.roll(u, 1, 0) @ noise(rng, (k, m), dtype)
    x = plain.coloured((length, m), dtype, seed)
    return x + scipy.signal.lfilter([1], [1, -0.5, 0.3], push, axis=0), u


def lagged(u, lags):
    return np.hstack([np.roll(u, lag, 0) for lag in range(lags + 1)])


def regression(pairs, p, s, demean=True):
    """The regressors (the constant, the inputs from lag 0, the samples from lag 1), and targets."""
    r, parts = max(p, s), []
    for x, u in pairs:
        own = lagged(x, p)[:, x.shape[1] :]
        parts.append(np.hstack([np.ones((len(x), int(demean))), lagged(u, s), own, x])[r:])
    return np.split(np.vstack(parts), [-x.shape[1]], axis=1)


def weights_of(model, demean=True):
    taps = [*model.exog_coefs, *model.coefs]
    return np.vstack([model.intercept[None][: int(demean)], *(tap.T for tap in taps)])


@pytest.mark.parametrize(("p", "s"), [(1, 0), (3, 0), (3, 2), (2, 2), (1, 4)])
@pytest.mark.parametrize("demean", [True, False])
@pytest.mark.filterwarnings("ignore:.*Granger test")
def test_against_statsmodels(p, s, demean):
    x, u = driven(410)
    skip, columns = max(0, s - p), lagged(u, s)
    theirs = VAR(x[skip:400], exog=columns[skip:400]).fit(p, trend="c" if demean else "n")
    model = fit(x := x[:400], p, exog=u[:400], exog_lags=s, demean=demean)
    assert model.exog_coefs.shape == (s + 1, 3, 2)
    assert_close(weights_of(model, demean), theirs.params, 1e-10)
    assert_close(model.noise_cov, theirs.sigma_u_mle, 1e-10)
    assert_close(np.hstack(list(model.stderr)).T, theirs.stderr[-3 * p :], 1e-10)
    assert_close(model.residuals(x, exog=u[:400]), theirs.resid, 1e-10)
    ahead = theirs.forecast(x[-p:], 10, exog_future=columns[400:])
    assert_close(model.forecast(x, 10, exog=u).mean, ahead, 1e-10)
    for ours, test in [
        (model.granger_test([0, 2], 1), theirs.test_causality(1, [0, 2])),
        (model.whiteness(x, 9, exog=u[:400]), theirs.test_whiteness(9, adjusted=True)),
    ]:
        assert ours.df == test.df and ours.statistic == pytest.approx(test.test_statistic, 1e-9)
    printed = model.summary().partition("Their standard errors")[2].split("\n\n")[0].split("\n")[2:]
    errors = np.array([line.split()[-3:] for line in printed], float)
    assert_close(errors, theirs.stderr[int(demean) : -3 * p], 1e-5)


def test_the_order_is_chosen_as_statsmodels_does():
    x, u = driven(600)
    model = fit(x, max_order=6, criterion="bic", exog=u, exog_lags=1)
    theirs = VAR(x, exog=lagged(u, 1)).select_order(6)
    assert model.order == theirs.bic
    for name, values in model.criteria.items():
        assert_close(np.diff(values) / 594, np.diff(theirs.ics[name]), 1e-9)
    assert_close(model.coefs, fit(x, model.order, exog=u, exog_lags=1).coefs, 1e-12)


@pytest.mark.parametrize(("p", "s"), [(0, 0), (0, 2), (2, 1), (2, 5)])
@pytest.mark.parametrize("loading", [0, 0.3])
def test_trials_and_gaps(p, s, loading, dtype):
    pairs = [driven(length, dtype=dtype, seed=length) for length in (300, 6, 150, 90, 200)]
    xs = [plain.with_gaps(x, 0.02) for x, _ in pairs]
    us = [plain.with_gaps(u, 0.02, 1) for _, u in pairs]
    runs = [run for both in zip(xs, us, strict=True) for run in plain.cut(np.hstack(both))]
    rows, targets = regression([(run[:, :3], run[:, 3:]) for run in runs], p, s)
    ridge = np.diag(np.arange(rows.shape[1]) > 2 * (s + 1)) * loading * len(rows)
    weights = np.linalg.solve(rows.conj().T @ rows + ridge, rows.conj().T @ targets)
    model = fit(xs, p, exog=us, exog_lags=s, nan_policy="omit", loading=loading)
    assert_close(weights_of(model), weights, 1e-10)
    errors = np.vstack(model.residuals(xs, exog=us))
    assert_close(errors[~np.isnan(errors).any(axis=1)], targets - rows @ weights, 1e-10)
    assert model.whiteness(xs, 8, exog=us).statistic > 0 and "outside inputs" in model.summary()


@pytest.mark.parametrize("length", [300, 200_000])
def test_a_trend_in_unix_time_and_inputs_in_tiny_units(length):
    x, u = driven(length, 4)
    time = np.arange(length)
    x += 0.1 * time[:, None] * [1, 2, 3, 4]
    rows, targets = regression([(x, np.c_[time / length, u])], 4, 0)
    weights = np.linalg.lstsq(rows, targets)[0]
    model = fit(x, 4, exog=(exog := np.c_[1.7e9 + time, 1e-13 * u]))
    assert_close(np.hstack(list(model.coefs)).T, weights[4:], 1e-8)
    assert_close(model.exog_coefs[0] * [length, 1e-13, 1e-13], weights[1:4].T, 1e-8)
    # The trend's terms are near 1e9, and each is rounded.
    assert np.abs(model.residuals(x, exog=exog) - (targets - rows @ weights)).max() < 1e-5


@pytest.mark.parametrize("dated", [pd.date_range, pd.period_range])
def test_a_forecast_compares_the_dates_of_its_inputs(dated):
    x, u = driven(100)
    dates = dated("2000", periods=100, freq="D")
    frame, inputs = pd.DataFrame(x, dates), pd.DataFrame(u, dates)
    model = fit(frame, 1, exog=inputs, exog_lags=2)
    expected = model.forecast(x[4:90], 6, exog=u[4:96]).mean
    for past, given in [(frame, inputs), (frame, u), (x, inputs)]:
        assert_close(model.forecast(past[4:90], 6, exog=given[4:96]).mean, expected, 1e-14)
    with pytest.warns(bt.FitWarning, match="newest first"):
        assert_close(model.forecast(frame[4:90], 6, exog=inputs[4:96][::-1]).mean, expected, 1e-14)
    for shifted in (inputs[:92], inputs[5:97], inputs[3:96].drop(dates[50])):
        with pytest.raises(ValueError, match="exog must begin with the dates of x, 2000-01-05"):
            model.forecast(frame[4:90], 6, exog=shifted)
    with pytest.warns(bt.FitWarning, match="dates of exog jump"):
        fit(frame, 1, exog=inputs).forecast(frame[:90], 9, exog=inputs.drop(dates[90]))


def test_containers():
    x, u = driven(600)
    expected = weights_of(fit(x, 2, exog=u, exog_lags=1))
    lazy = dask.array.from_array(x, (100, 2))
    assert_close(weights_of(fit(lazy, 2, exog=u, exog_lags=1)), expected, 1e-12)
    dates = pd.date_range("2000", periods=600)
    frame, inputs = pd.DataFrame(x, dates), pd.DataFrame(u, dates, ["a", "b"])
    model = fit(frame, 2, exog=inputs, exog_lags=1)
    assert_close(weights_of(model), expected, 1e-12)
    with pytest.warns(bt.FitWarning, match="channels of exog.*put in that order"):
        ahead = model.forecast(frame[:590], 10, exog=inputs[["b", "a"]])
    assert_close(ahead.mean, model.forecast(x[:590], 10, exog=u).mean, 1e-14)
    with pytest.warns(bt.FitWarning, match="x and exog differ, so they are paired by date"):
        cut = fit(frame[50:], 2, exog=inputs[:-50])
    assert_close(cut.coefs, fit(x[50:-50], 2, exog=u[50:-50]).coefs, 1e-12)
    calendar = pd.get_dummies(dates.day_of_week, drop_first=True).assign(time=range(600))
    assert_close(fit(x, 1, exog=calendar).coefs, fit(x, 1, exog=calendar.to_numpy(float)).coefs)


def test_what_the_inputs_explain_makes_no_false_link_and_no_warning():
    rng, time = np.random.default_rng(0), np.arange(2000)
    shared = np.c_[time, np.sin(0.5 * time), np.cos(0.5 * time)]
    x = plain.autoregression([0.5], (4, 2000), rng).T
    x += shared * [0.01, 3, 3] @ noise(rng, (3, 4))
    pulse = np.zeros((60, 100, 1))
    pulse[:, 30] = 1
    epochs = plain.autoregression([0.5], (60, 4, 100), rng).swapaxes(1, 2)
    for channel in range(4):
        epochs[:, 32 + 2 * channel : 37 + 2 * channel, channel] += 3
    for samples, inputs in [(x, {"exog": shared}), (epochs, {"exog": pulse, "exog_lags": 14})]:
        with pytest.warns(bt.FitWarning, match="Granger tests may find"):
            assert np.nanmin(fit(samples, 2).granger_tests().pvalue) < 1e-6
        assert np.nanmin(fit(samples, 2, **inputs).granger_tests().pvalue) > 1e-3
    with pytest.warns(bt.FitWarning, match="evoked"):
        fit(epochs, 2, exog=noise(rng, pulse.shape), exog_lags=3).granger_tests()


def test_simulate(dtype):
    x, u = driven(300, dtype=dtype)
    model = fit(x, 2, exog=u, exog_lags=3)
    alone = bt.VARModel(model.coefs, model.noise_cov, mean=model.mean)
    free, forced = alone.simulate(300, rng=0), model.simulate(300, rng=0, exog=u)
    assert_close(model.residuals(forced, exog=u), alone.residuals(free)[1:], 1e-10)
    assert_close(forced[0] - free[0], model.exog_coefs[0] @ u[0], 1e-12)
    assert_close(model.spectrum([0.1]), alone.spectrum([0.1]))


@pytest.mark.parametrize("shape", [(1, 1500), (3, 500), (50, 30)])
def test_the_bootstrap_spreads_as_the_standard_errors_say(shape):
    u = noise(rng := np.random.default_rng(0), (*shape, 1)) + 2
    x = noise(rng, (*shape, 2)) + np.roll(u, 2, 1) * [1, -2]
    x = scipy.signal.lfilter([1], [1, -0.5], x, axis=1)
    model = fit(x, 1, exog=u, exog_lags=2)
    found = model.bootstrap(x, weights_of, n_resamples=200, rng=0, exog=u).samples
    rows = regression(zip(x, u, strict=True), 1, 2)[0]
    spread = np.sqrt(np.outer(np.linalg.inv(rows.T @ rows).diagonal(), model.noise_cov.diagonal()))
    assert np.abs(found.std(axis=0) / spread - 1).max() < 0.3
    assert np.abs((found.mean(axis=0) - weights_of(model)) / spread).max() < 0.4


@pytest.mark.parametrize("demean", [True, False])
def test_parameter_error_is_the_delta_method(demean, dtype):
    (x, u), steps = driven(84, 2, dtype=dtype), 4
    model = fit(x[:80], 2, exog=u[:80], exog_lags=1, demean=demean)
    rows, weights = regression([(x[:80], u[:80])], 2, 1, demean)[0], weights_of(model, demean)

    def ahead(weights):
        path = x.copy()
        for t in range(80, 84):
            path[t] = np.r_[[1] * demean, u[t], u[t - 1], path[t - 1], path[t - 2]] @ weights
        return path[80:]

    nudges = 1e-6 * np.eye(weights.size).reshape(-1, *weights.shape)
    slopes = np.stack([(ahead(weights + d) - ahead(weights - d)) / 2e-6 for d in nudges], -1)
    scale = len(rows) / (len(rows) - len(weights))
    errors = np.kron(np.linalg.inv(rows.conj().T @ rows), model.noise_cov)
    exact = model.forecast(x[:80], steps, exog=u).cov
    expected = scale * (exact + slopes @ errors @ slopes.conj().swapaxes(1, 2))
    assert_close(model.forecast(x[:80], steps, exog=u, parameter_error=True).cov, expected, 1e-8)


def sample_model():
    x, u = driven(60, 2)
    return fit(x, 1, exog=pd.DataFrame(u, columns=["a", "b"]), exog_lags=1), x, u


def test_saving(tmp_path):
    model, x, u = sample_model()
    model.save(path := tmp_path / "model.npz")
    assert np.load(path)["version"] == np.load(SAMPLE)["version"] == 2
    expected = model.forecast(x[:55], 5, exog=u, parameter_error=True)
    for opened in (bt.load(path), bt.load(SAMPLE), pickle.loads(pickle.dumps(model))):
        found = opened.forecast(x[:55], 5, exog=u, parameter_error=True)
        assert_close(found.mean, expected.mean, 1e-10)
        assert_close(found.cov, expected.cov, 1e-10)
        assert "b, lag 1" in opened.summary()
    fit(x, 1).save(path)
    assert np.load(path)["version"] == 1
    assert "fit.leading" not in np.load(path)  # which older releases would not take


def test_refusals():
    model, x, u = sample_model()
    time, other = np.arange(60), fit(x, 1)
    holed = np.where(time[:, None] == 58, np.nan, u)
    for call, words in [
        (lambda: bt.fit_var(x, 1, exog=u), 'needs method="least-squares"'),
        (lambda: fit(x, 1, exog_lags=1), "exog_lags needs exog"),
        (lambda: fit(x, 1, exog=u, exog_lags=-1), "exog_lags"),
        (lambda: fit(x, 1, exog=u, exog_lags=60), "exog_lags 60 is too high"),
        (lambda: fit(x, 1, exog=u, exog_lags=20), "and exog support no model"),
        (lambda: fit(x, 1, exog=u[1:]), "x and exog must have one length"),
        (lambda: fit(x[None], 1, exog=[u, u]), "but exog has 2"),
        (lambda: fit(x, 1, exog=holed), "exog has NaN at sample 58"),
        (lambda: fit(x, 1, exog=np.c_[u, 0 * time + 0.1]), "column 2 of exog, at lag 0"),
        (lambda: fit(x, 1, exog=np.eye(4)[time % 4], loading=0.1), "column 3 of exog.*dummy"),
        (lambda: fit(x, 2, exog=1.0 * (time == 0), demean=False), "column 0 of exog"),
        (lambda: fit(x, 1, exog=time, exog_lags=1), "at lag 1.*needs exog_lags=0"),
        (lambda: fit(x, 1, exog=np.roll(x[:, 1], 1)), "channel 1 is a combination"),
        (lambda: model.residuals(x), "needs exog"),
        (lambda: model.whiteness(x, 5), "needs exog"),
        (lambda: model.simulate(5), "needs exog"),
        (lambda: model.forecast(x, 5), "needs exog"),
        (lambda: model.bootstrap(x, weights_of), "needs exog"),
        (lambda: other.residuals(x, exog=u), "takes no exog"),
        (lambda: other.forecast(x, 5, exog=u), "takes no exog"),
        (lambda: model.residuals(x, exog=time), r"exog must have shape \(T, 2\)"),
        (lambda: model.forecast(x, 5, exog=u[:5]), "must have 65 rows"),
        (lambda: model.forecast(x[:55], 5, exog=holed), "exog.*NaN"),
        (lambda: model.simulate(5, exog=u), "must have 5 rows"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert other.exog_coefs is None
