"""Standard errors, responses and tests."""

import functools
import pickle
import re
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import blocktoeplitz as bt

from ..matrices import assert_close
from . import plain
from .generated_links import band_passed, driven

METHODS = ["yule-walker", "burg", "least-squares"]
GROWTH = 100 * np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]).diff()[1:]
GROWTH = GROWTH.reset_index(drop=True)
long_if_complex = pytest.mark.parametrize(
    "dtype", [float, pytest.param(complex, marks=pytest.mark.long)]
)


def truth(dtype=float):
    """Channel 1 drives channel 0, and nothing drives channel 1."""
    turn = np.exp(0.7j) if dtype is complex else 1
    coefs = np.array([[[0.5, 0.3], [0, -0.4 * turn]], [[-0.2 * turn, 0.1], [0, 0.2]]])
    return bt.VARModel(coefs, [[1, 0.6 * turn], [0.6 * np.conj(turn), 4]], mean=[3, -1])


@pytest.mark.parametrize("demean", [True, False])
def test_against_statsmodels(demean):
    ours = bt.fit_var(GROWTH, 3, method="least-squares", demean=demean)
    theirs = VAR(GROWTH).fit(3, trend="c" if demean else "n")
    assert_close(ours.stderr, theirs.stderr_endog_lagged.reshape(3, 3, 3).swapaxes(1, 2), 1e-10)
    assert_close(ours.impulse_response(9), theirs.irf(9).irfs, 1e-10)
    correction = (theirs.nobs / theirs.df_resid) ** 0.5
    assert_close(
        correction * ours.impulse_response(9, orthogonal=True), theirs.irf(9).orth_irfs, 1e-10
    )
    pairs = [(ours.whiteness(GROWTH, 12), theirs.test_whiteness(12, adjusted=True))]
    for source, target in [("realinv", "realgdp"), ([2, 1], 0), (1, [0, 2]), ([0, 1], [1, 2])]:
        pairs.append((ours.granger_test(source, target), theirs.test_causality(target, source)))
    for found, expected in pairs:
        assert found.df == expected.df
        assert_close(
            [found.statistic, found.pvalue], [expected.test_statistic, expected.pvalue], 1e-9
        )


@functools.cache
def trials_with_a_gap(dtype):
    model = truth(dtype)
    found = [[model.simulate(n, rng=[seed, n]) for n in (250, 400)] for seed in range(200)]
    for x in found:
        x[1][120] = np.nan
    return found


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_true_nulls_are_rejected_one_time_in_twenty(method, dtype):
    """On trials of unequal length with a gap, where the errors should be as stated too."""
    model, found = truth(dtype), []
    for x in trials_with_a_gap(dtype):
        fit = bt.fit_var(x, 2, method=method, nan_policy="omit")
        tests = fit.granger_test(0, 1), fit.whiteness(x, 12), model.whiteness(x, 3)
        errors = np.abs((fit.coefs - model.coefs) / fit.stderr) ** 2
        found.append([*(test.pvalue for test in tests), *errors.ravel()])
        assert fit.granger_test(1, 0).pvalue < 1e-6
    pvalues, errors = np.split(np.transpose(found), [3])
    for each in pvalues:
        assert 0.01 <= (each < 0.05).mean() <= 0.1
        assert scipy.stats.kstest(each, "uniform").pvalue > 1e-3
    assert np.abs(errors.mean(axis=1) - 1).max() < 0.35


def test_the_methods_agree_on_a_long_series(dtype):
    x = truth(dtype).simulate(50_000, rng=0)
    exact, *others = (bt.fit_var(x, 3, method=method) for method in METHODS[::-1])
    for model in others:
        assert_close(model.stderr, exact.stderr, 1e-3)
        assert_close(
            model.granger_test(1, [0, 1]).statistic, exact.granger_test(1, [0, 1]).statistic, 1e-3
        )
        assert_close(pickle.loads(pickle.dumps(model)).stderr, model.stderr)


def test_whiteness_in_pieces(pieces):
    model, x = truth(), truth().simulate(900, rng=0)
    x[[3, 200, 204, 500, 509]] = np.nan
    errors = x[2:] - model.intercept - x[1:-1] @ model.coefs[0].T - x[:-2] @ model.coefs[1].T
    runs = [
        run[~np.isnan(run[:, 0])]
        for run in np.split(errors, np.flatnonzero(np.isnan(errors[:, 0])))
    ]
    mean = np.nanmean(errors, axis=0)
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(np.vstack(runs).T, bias=True)))
    runs, expected = [(run - mean) @ whitener.T for run in runs], 0
    for k in range(1, 8):
        total = sum(run[k:].T @ run[:-k] for run in runs)
        expected += (total**2).sum() / sum(len(run[k:]) for run in runs)
    assert_close(model.whiteness(x, 7).statistic, expected)
    assert_close(model.whiteness(dask.array.from_array(x, 101), 7).statistic, expected)
    assert_close(model.whiteness(x + 1e6, 7).statistic, expected, 1e-8)


def test_the_summary_tests_whiteness():
    x = truth().simulate(3000, rng=0)
    assert "Residuals to lag 11: not white" in bt.fit_var(x, 1).summary()
    model = bt.fit_var(x, 2, method="least-squares")
    assert f"Q = {model.whiteness(x, 12).statistic:.5g}, df 40" in model.summary()
    assert "Residuals" not in truth().summary() + bt.fit_var(x[:9], 2).summary()


@pytest.mark.long
@pytest.mark.parametrize(("uneven", "dtype"), [(False, float), (True, complex)])
def test_standard_errors_on_short_trials(uneven, dtype):
    rng = np.random.default_rng(0)
    recordings = np.array(
        [driven(rng, [0.5], (100, 20, 2), dtype=dtype).copy() for _ in range(200)]
    )
    recordings[:, : 50 * uneven, 12] = np.nan
    for method in METHODS:
        fits = [bt.fit_var(x, 10, method=method, nan_policy="omit") for x in recordings]
        ratios = np.mean([f.stderr for f in fits], axis=0) / np.std([f.coefs for f in fits], axis=0)
        assert np.abs(ratios.mean(axis=(1, 2)) - 1).max() < 0.1, method


def test_standard_errors_of_a_biased_fit_warn():
    x = driven(np.random.default_rng(0), plain.AR2, (100, 20, 2))
    with pytest.warns(bt.FitWarning, match="bias this Yule-Walker fit"):
        model = bt.fit_var(x, 2)
    with pytest.warns(bt.FitWarning, match="standard errors do not hold.*burg"):
        assert model.stderr.shape == (2, 2, 2)


@pytest.mark.filterwarnings("ignore:the lagged samples are nearly dependent")
def test_burg_has_standard_errors_and_a_summary_on_band_passed_channels():
    x = band_passed(np.random.default_rng(0), length=10_000)
    model = bt.fit_var(x, 40, method="burg")
    assert np.abs(model.stderr / bt.fit_var(x, 40, method="least-squares").stderr - 1).max() < 0.1
    assert "not white" in model.summary()


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(
    ("coefs", "shape", "order"),
    [([0.5], (400, 16), 4), ([1.8, -0.9], (100, 20, 2), 2), ([0.99], (3000, 8), 1)],
)
@long_if_complex
def test_the_right_model_is_seldom_called_not_white(coefs, shape, order, method, dtype):
    rng, nominal, called = np.random.default_rng(0), 0, 0
    for _ in range(40):
        x = driven(rng, coefs, shape, dtype=dtype)
        model = bt.fit_var(x, order, method=method)
        summary = model.summary()
        lags = int(re.search(r"Residuals to lag (\d+)", summary)[1])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rejects = model.whiteness(x, lags).pvalue < 0.05
        assert ("no verdict" in summary) == bool(caught)
        nominal, called = nominal + rejects, called + ("not white" in summary)
    assert called <= 6 < nominal


@pytest.mark.parametrize("shape", [(2000, 32), (100, 20, 2)])
def test_too_low_an_order_is_still_not_white(shape):
    x = driven(np.random.default_rng(0), [0.5, -0.3], shape)
    assert "not white" in bt.fit_var(x, 1, method="least-squares").summary()


def test_what_is_missing_is_named():
    for model in (truth(), bt.yule_walker(truth().autocovariance(2))):
        for use in (lambda m: m.stderr, lambda m: m.granger_test(0, 1)):
            with pytest.raises(ValueError, match="needs the number of samples"):
                use(model)
    x = pd.DataFrame(truth().simulate(60, rng=0), columns=["a", "b"])
    model = bt.fit_var(x, 2)
    for use, words in [
        (lambda: model.granger_test("c", 0), "its channels are a, b"),
        (lambda: model.granger_test(0, 2), "target must be between 0 and 1"),
        (lambda: model.granger_test([], 1), "at least one"),
        (lambda: model.whiteness(x, 2), "above the fitted order"),
        (lambda: model.whiteness(x, 58), "too short"),
        (lambda: model.whiteness(x.mask(x > 4), 5), "nan_policy"),
        (lambda: bt.fit_var(x, 0).granger_test(0, 1), "order 0"),
    ]:
        with pytest.raises(ValueError, match=words):
            use()
    assert bt.fit_var(x, 0).stderr.shape == (0, 2, 2)


@pytest.mark.parametrize("method", ["yule-walker", "burg", "least-squares"])
@pytest.mark.parametrize("nudge", [0, 1e-15, 3e-15])
def test_dependent_residuals_get_no_verdict_of_whiteness(method, nudge):
    x = np.random.default_rng(0).standard_normal((600, 3)) + np.array([3, -1, 10])
    x = (x - x.mean(axis=1, keepdims=True)) * (1 + nudge)
    model = bt.fit_var(x, 3, loading=0.1, method=method)
    assert "white" not in model.summary()
    with pytest.raises(ValueError, match="constant or dependent"):
        model.whiteness(x, 8)
