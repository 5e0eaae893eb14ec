"""Intervals by resampling, against the spread of fits to independent recordings."""

import functools

import numpy as np
import pytest

import blocktoeplitz as bt

from . import plain
from .generated_links import METHODS

TRUTH = bt.VARModel([[[0.5, 0.3], [0, -0.2]]], [[1, 0.3], [0.3, 2]], mean=[5, -1])
LAYOUTS = {
    "one recording": lambda seed: TRUTH.simulate(300, rng=seed),
    "gaps": lambda seed: plain.with_gaps(TRUTH.simulate(400, rng=seed), 0.02, seed),
    "few trials": lambda seed: [
        TRUTH.simulate(length, rng=[seed, length]) for length in (1, 90, 200)
    ],
    "many trials": lambda seed: TRUTH.simulate(4000, rng=seed).reshape(40, 100, 2)[:, :50],
}


def statistic(model):
    return np.append(model.impulse_response(2)[1:], model.mean)


def interval(layout, method, seed, **options):
    model = bt.fit_var(x := LAYOUTS[layout](seed), 1, method=method, nan_policy="omit")
    return model.bootstrap(x, statistic, confidence_level=0.9, rng=seed, **options)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the gaps and ends")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_resamples_spread_as_recordings_do(layout, method):
    fits = (bt.fit_var(LAYOUTS[layout](s), 1, method=method, nan_policy="omit") for s in range(120))
    found = np.concatenate(
        [interval(layout, method, s, n_resamples=40).samples.var(0)[None] for s in range(4)]
    )
    ratios = np.sqrt(found.mean(axis=0)) / np.std([*map(statistic, fits)], axis=0)
    assert 0.85 < ratios.mean() < 1.15 and 0.6 < ratios.min() <= ratios.max() < 1.5


@pytest.mark.long
@pytest.mark.parametrize("layout", ["gaps", "many trials"])
def test_bands_cover_what_they_should(layout):
    bands = (interval(layout, "burg", seed, n_resamples=199) for seed in range(60))
    covered = [(low < statistic(TRUTH)) & (statistic(TRUTH) < high) for low, high, _ in bands]
    assert 0.85 < np.mean(covered) < 0.95


@pytest.mark.parametrize("method", METHODS)
def test_a_loading_does_not_shrink_twice(method):
    model = bt.fit_var(
        x := bt.VARModel([0.8], 1).simulate(3000, rng=0), 1, method=method, loading=0.3
    )
    low, high, _ = model.bootstrap(x, lambda fitted: fitted.coefs, n_resamples=40, rng=0)
    assert low < model.coefs < high < 0.78


def test_yule_walker_across_many_gaps_warns():
    x = plain.with_gaps(bt.VARModel([0.5], 1).simulate(5000, rng=0))
    model = bt.fit_var(x, 1, nan_policy="omit")
    with pytest.warns(bt.FitWarning, match="too seldom.*burg"):
        low, high, _ = model.bootstrap(x, lambda fitted: fitted.coefs, n_resamples=20, rng=0)
    assert low < model.coefs < high


def test_one_long_trial_among_short_ones():
    law = bt.VARModel([0.5], 1)
    x = [law.simulate(5 if seed else 4000, rng=seed) for seed in range(20)]
    model = bt.fit_var(x, 1, method="burg")
    band = model.bootstrap(x, lambda fitted: fitted.coefs, n_resamples=60, rng=0)
    assert band.samples.std() == pytest.approx(model.stderr.item(), rel=0.3)


def test_padding_is_not_counted_as_samples():
    x = bt.VARModel([0.5], 1).simulate(22 * 300, rng=0).reshape(22, 300, 1)
    x[2:, 3:] = x[-1] = np.nan
    model = bt.fit_var(x, 1, method="burg", nan_policy="omit")
    padded, listed = (
        model.bootstrap(trials, lambda fitted: fitted.coefs, n_resamples=40, rng=0).samples
        for trials in (x, [trial[~np.isnan(trial[:, 0])] for trial in x])
    )
    assert padded == pytest.approx(listed)
    assert padded.std() == pytest.approx(model.stderr.item(), rel=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_a_statistic_of_the_highest_order(method):
    model = bt.fit_var(x := bt.VARModel([0.6], 1).simulate(2000, rng=0), max_order=8, method=method)
    last = model.bootstrap(
        x, lambda m: m.partial_autocorrelation[-1], n_resamples=40, rng=0
    ).samples
    assert abs(last.mean()) < 0.02 and last.std() == pytest.approx(len(x) ** -0.5, rel=0.3)


def test_awkward_statistics():
    model = bt.fit_var(x := bt.VARModel([0.5], 1).simulate(300, rng=0), max_order=6, method="burg")
    middle, options = model.coefs[0, 0, 0], {"n_resamples": 30, "rng": 0}
    band = model.bootstrap(x, lambda fitted: fitted.partial_autocorrelation, **options)
    assert band.low.shape == (6, 1, 1) and band.low[0] < middle < band.high[0]
    roots = model.bootstrap(x, lambda f: np.emath.sqrt(f.coefs[0, 0, 0] - middle), **options)
    assert roots.samples.imag.any() and roots.samples.real.any()
    with pytest.warns(bt.FitWarning, match="gave NaN"):
        band = model.bootstrap(
            x, lambda f: [1, np.nan if f.coefs[0, 0, 0] > middle + 0.03 else 2], **options
        )
    assert band.high.tolist() == [1, 2]


def test_threads_change_nothing():
    x, calls = TRUTH.simulate(70_000, rng=0), []  # long enough to be shared among threads
    run = functools.partial(bt.fit_var(x, 1).bootstrap, x, statistic, n_resamples=20, rng=0)
    first, second = run(workers=1), run(workers=2, progress=lambda *a: calls.append(a))
    assert (first.samples == second.samples).all() and calls[-1] == (20, 20)


@pytest.mark.filterwarnings("ignore:the loading, 2, is larger")
def test_each_resample_is_fitted_as_the_model_was():
    x, seen = bt.VARModel([[[0.5j, 0.3], [0, 0.2]]], np.eye(2)).simulate(500, rng=0), []
    model = bt.fit_var(x, max_order=4, method="burg", demean=False, loading=2, names=["a", "b"])
    low, high, samples = model.bootstrap(x, lambda m: seen.append(m) or m.coefs[0], n_resamples=9)
    assert {(m.order, m.method, m.names, m.mean.any()) for m in seen} == {
        (model.order, "burg", ("a", "b"), False)
    }
    assert min(m.noise_cov[1, 1].real for m in seen) > 2.5 and samples.shape == (9, 2, 2)
    assert (low.real < high.real).all() and (low.imag < high.imag).all()


def test_resamples_that_fail():
    x = bt.VARModel([0.98], 1).simulate(60, rng=1)
    model = bt.fit_var(x, 1, method="least-squares")

    def picky(fitted, limit):
        if fitted is not model and fitted.coefs.item() > limit:
            raise ValueError("too near 1")
        return fitted.coefs.item()

    with pytest.warns(bt.FitWarning, match="of the 50 resamples failed: too near 1"):
        found = model.bootstrap(x, lambda m: picky(m, model.coefs.item()), n_resamples=50, rng=0)
    assert 25 <= len(found.samples) < 50 and found.high <= model.coefs.item()
    with pytest.raises(ValueError, match="50 of the 50"):
        model.bootstrap(x, lambda m: picky(m, -1), n_resamples=50)


def test_bad_input():
    model = bt.fit_var(x := TRUTH.simulate(100, rng=0), 1)
    for call, words in [
        (lambda: TRUTH.bootstrap(x, statistic), "built by hand"),
        (lambda: model.bootstrap(x, "coefs"), "function of a model"),
        (lambda: model.bootstrap(x, statistic, confidence_level=95), "between 0 and 1"),
        (lambda: model.bootstrap(x[:, 0], statistic), r"\(T, 2\)"),
        (lambda: model.bootstrap(x, lambda m: np.nan), "NaN"),
        (lambda: model.bootstrap(x, lambda m: np.ones(1 + (m is model))), "gave shape"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
    with pytest.warns(bt.FitWarning, match="x has 50 samples.*100"):
        bt.fit_var(x, 1, method="burg").bootstrap(x[:50], statistic, n_resamples=2)
