"""Granger tests: the statistic is that of QR, and what would mislead it is named."""

import functools
import pickle
import re
import warnings
from pathlib import Path

import dask.array
import numpy as np
import pytest
import scipy.signal

import blocktoeplitz as bt
from blocktoeplitz.timeseries._var.estimators import moments
from blocktoeplitz.timeseries._var.state import Fit

from ..matrices import assert_close, noise
from . import generated_links as links
from . import plain
from .generated_links import METHODS, driven, stationary
from .test_estimators import recordings

ignoring_warnings = pytest.mark.filterwarnings("ignore::blocktoeplitz.FitWarning")
ROWS = np.arange(500)[:, None]


@functools.lru_cache(1)
def drawn(draw, count):
    """Kept for the next test, which is usually that of another method."""
    rng = np.random.default_rng(0)
    return [draw(rng) for _ in range(count)]


def rates(draw, order, method, count=100, **options):
    """The shares that find a link and that warn, and all that is said."""
    results = [links.tested(x, order, method, **options) for x in drawn(draw, count)]
    found, warned = np.transpose([(pvalue < 0.05, bool(said)) for pvalue, said in results])
    return found, warned, [words for _, said in results for words in said]


@pytest.mark.parametrize("seed", range(40))
def test_generated_recordings(seed):
    assert links.outcome(seed).startswith(("agreed", "warned", "NotPositive"))


@ignoring_warnings
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("demean", "loading"), [(True, 0), (False, 0), (True, 0.3)])
def test_every_method_gives_the_test_of_qr(method, demean, loading, dtype, pieces):
    options = {"demean": demean, "loading": loading}
    for x, trials in recordings(dtype):
        model = bt.fit_var(x, 4, max_order=5, method=method, nan_policy="omit", **options)
        last = trials[0].shape[1] - 1
        for sources, targets in [([0], [last]), (sorted({0, last}), list(range(last + 1)))]:
            expected = plain.granger_statistic(trials, 4, sources, targets, **options)
            assert_close(model.granger_test(sources, targets).statistic, expected, 1e-9)


@pytest.mark.filterwarnings("ignore:the lagged samples are nearly dependent")
@pytest.mark.parametrize("order", [30, 40])
@pytest.mark.parametrize("method", METHODS[1:])
def test_band_passed_channels_at_high_orders(method, order, dtype):
    x = links.band_passed(np.random.default_rng(0), length=9000, m=3, dtype=dtype)
    model = bt.fit_var(x, order, method=method)
    with pytest.warns(bt.FitWarning, match="band-pass"):
        found = model.granger_test(0, 1).statistic
    expected = plain.granger_statistic([x], order, [0], [1])
    assert found == pytest.approx(expected, rel=1e-3)


@ignoring_warnings
def test_a_saved_model_that_kept_only_its_lattice():
    """Burg's method once kept that for a long filtered recording. The file is a fit to this one."""
    x = scipy.signal.sosfiltfilt(
        links.BAND, np.random.default_rng(0).standard_normal((91_000, 2)), 0
    )
    model = bt.load(Path(__file__).parents[1] / "data" / "burg_lattice.npz")
    expected = plain.granger_statistic([x[500:-500]], 30, [0], [1])
    assert model.granger_test(0, 1).statistic == pytest.approx(expected, rel=0.05)


@ignoring_warnings
@pytest.mark.parametrize("seed", [1715, 8718], ids=["a loading", "a mean that is left in"])
def test_a_lattice_that_falls_short_of_least_squares_does_not_spoil_the_test(seed):
    assert links.outcome(seed).startswith("agreed")


@pytest.mark.long
@pytest.mark.parametrize("draw", [links.decimated, stationary(plain.AR2, 5000, 2)])
def test_the_default_method_has_the_right_level(draw):
    found, warned, _ = rates(draw, None, "yule-walker", 200)
    assert 0.02 <= found.mean() <= 0.1 and warned.mean() <= 0.05


def with_gaps(draw):
    return lambda rng: np.where(rng.random((x := draw(rng)).shape) < 0.01, np.nan, x)


def uneven(rng):
    return [trial[: rng.integers(80, 150)] for trial in links.evoked(rng)]


def locked_to_the_end(rng):
    trials = links.evoked(rng)
    return [np.concatenate([driven(rng, [0.7], (rng.integers(300), 2)), x]) for x in trials]


MISLEADING = {
    "walks": (links.walks, 2, "unit root.*differences"),
    "walks with gaps": (with_gaps(links.walks), 2, "unit root"),
    "complex walks": (lambda rng: links.walks(rng) + 1j * links.walks(rng), 2, "unit root"),
    "trends": (lambda rng: driven(rng, [0.5], (500, 2)) + ROWS / 120, 2, "trend"),
    "steep trends": (lambda rng: driven(rng, [0.5], (500, 2)) + ROWS / 50, 10, "trend"),
    "loud hum": (lambda rng: noise(rng, (500, 2)) + 5 * np.sin(1.3 * ROWS + [0, 1]), 10, "hum"),
    "hum": (lambda rng: noise(rng, (500, 2)) + np.sin(1.3 * ROWS + [0, 1]), 3, "hum"),
    "levels": (lambda rng: driven(rng, [0.5], (20, 100, 2)) + noise(rng, (20, 1, 2)), 2, "trend"),
    "band": (links.band_passed, 10, "band-pass.*unfiltered"),
    "complex band": (lambda rng: links.band_passed(rng, dtype=complex), 10, "band-pass"),
    "band in trials": (lambda rng: links.band_passed(rng).reshape(50, 50, 2), 10, "band-pass"),
    "evoked": (links.evoked, 5, "evoked response.*Subtract the average"),
    "evoked in few trials": (lambda rng: links.evoked(rng)[:12], 5, "evoked"),
    "evoked in uneven trials": (uneven, 5, "evoked"),
    "evoked before the ends": (locked_to_the_end, 5, "evoked"),
    "evoked with gaps": (with_gaps(links.evoked), 5, "evoked"),
    "averaged": (lambda rng: (x := noise(rng, (3, 200, 2))) - x.mean(axis=0), 5, "only 3 trials"),
    "volatility": (links.volatile, 5, "shared volatility"),
    "improper": (lambda rng: (1 + 1j) * noise(rng, (300, 2)), 20, "not circular"),
    "few residuals": (lambda rng: noise(rng, (21, 6)), 2, "6 more residuals than unknowns"),
}


@pytest.mark.parametrize(
    "method", [METHODS[0], *(pytest.param(own, marks=pytest.mark.long) for own in METHODS[1:])]
)
@pytest.mark.parametrize("name", MISLEADING)
def test_what_misleads_is_named(name, method):
    draw, order, cause = MISLEADING[name]
    found, warned, said = rates(draw, order, method, 30, nan_policy="omit")
    assert (found & ~warned).mean() <= 0.1
    assert sum(bool(re.search(cause, words)) for words in said) >= 25


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("draw", "order"),
    [
        (stationary([0.5], 30, 2), 2),
        (stationary([0.9], 100, 3), 2),
        (stationary(plain.AR4, 1000, 2), 4),
        (stationary([0.5], 100, 20, 2), 10),
        (with_gaps(stationary([0.9], 5, 100, 2)), 2),
        (lambda rng: [driven(rng, plain.AR2, (30 + n, 2)) for n in range(20)], 2),
        (lambda rng: driven(rng, [0.7], (200, 2), dtype=complex) @ [[1, 0.8], [0.8j, 1]], 2),
        (lambda rng: rng.standard_t(4, (500, 2)), 3),
    ],
)
def test_plain_recordings_seldom_warn(draw, order, method):
    assert rates(draw, order, method, 50, nan_policy="omit")[1].mean() <= 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [500, 3000, 10_000, 17_000, 25_000])
def test_a_burst_is_found_anywhere(start, method):
    x = driven(np.random.default_rng(start), [0.5], (30_000, 2))
    x[start : start + 100] *= 10
    with pytest.warns(bt.FitWarning, match="shared volatility"):
        bt.fit_var(x, 5, method=method).granger_test(0, 1)


def without_varying_response(rng):
    t = np.arange(150)[:, None] - [50, 60]
    sizes = 3 + 1.5 * noise(rng, (60, 1, 1))
    x = noise(rng, (60, 150, 2)) + sizes * np.exp(-((t / 10) ** 2))
    average = x.mean(axis=0)
    return x - average * ((x * average).sum(axis=1) / (average**2).sum(axis=0))[:, None]


def test_a_long_recording_does_not_warn_of_a_harmless_flaw():
    x = driven(np.random.default_rng(0), [0.5, 0.05], (400_000, 2))
    model = bt.fit_var(x, 1)
    assert "not white" in model.summary() and model.granger_test(0, 1).pvalue > 0.01


@pytest.mark.long
@pytest.mark.parametrize(
    ("draw", "order"),
    [
        (lambda rng: np.diff(links.walks(rng), axis=0), 2),
        (lambda rng: (x := links.evoked(rng)) - x.mean(axis=0), 5),
        (without_varying_response, 5),
        (lambda rng: links.band_passed(rng)[::4], 10),
    ],
)
def test_the_remedies_work(draw, order):
    found, warned, _ = rates(draw, order, "burg")
    assert found.mean() <= 0.1 and warned.mean() <= 0.1


@pytest.mark.parametrize("method", METHODS)
def test_loading_warns_only_where_it_makes_a_link(method):
    draw = stationary([0.9], 2000, 2)
    found, warned, said = rates(
        lambda r: draw(r) @ [[1, 0.8], [0, 0.6]], 2, method, 10, loading=0.3
    )
    assert found.all() and warned.all() and all("without loading=" in words for words in said)
    assert not rates(draw, 2, method, 10, loading=0.3)[1].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["walks", "band", "evoked", "evoked with gaps", "volatility"])
def test_dask_and_pickles_give_the_same_test_and_warning(name, method):
    draw, order, _ = MISLEADING[name]
    x = draw(np.random.default_rng(0))
    pvalue, said = links.tested(x, order, method, nan_policy="omit")
    lazy = dask.array.from_array(x, (25, 70, 2) if x.ndim == 3 else (90, 2))
    assert links.tested(lazy, order, method, nan_policy="omit") == (
        pytest.approx(pvalue, 1e-3),
        said,
    )
    with warnings.catch_warnings(action="ignore"):
        model = pickle.loads(pickle.dumps(bt.fit_var(x, order, method=method, nan_policy="omit")))
    with pytest.warns(bt.FitWarning) as caught:
        assert model.granger_test(0, 1).pvalue == pvalue
    assert [(str(w.message), w.filename) for w in caught] == [(words, __file__) for words in said]


def test_only_the_channels_at_fault_warn():
    rng = np.random.default_rng(0)
    model = bt.fit_var(np.hstack([links.walks(rng), noise(rng, (200, 2))]), 2, method="burg")
    assert model.granger_test(2, 3).pvalue > 0.01
    with pytest.warns(bt.FitWarning, match="channel 1 has a unit root"):
        model.granger_test([1, 2], [0, 3])


@pytest.mark.parametrize("how", ["older pickle", "too large"])
def test_a_model_with_no_regression_uses_its_own_coefficients(how, monkeypatch):
    def fitted(x, order):
        with warnings.catch_warnings(action="ignore"):
            model = bt.fit_var(x, order)
        if how == "older pickle":
            older = Fit(*model._state.fit[: Fit._fields.index("counts")])
            model.__setstate__(model.__getstate__() | {"_fit": older})
        return model

    monkeypatch.setattr(moments, "LARGEST", 0)
    rng = np.random.default_rng(0)
    x = driven(rng, [0.5], (5000, 2), 0.1, complex)
    expected = plain.granger_statistic([x], 3, [0], [1])
    assert fitted(x, 3).granger_test(0, 1).statistic == pytest.approx(expected, rel=0.01)
    for x, order in [(links.decimated(rng), 30), (driven(rng, plain.AR2, (5000, 2)), 4)]:
        with pytest.warns(bt.FitWarning, match="coefficients of Yule-Walker"):
            fitted(x, order).granger_test(0, 1)


def test_the_command_warns_once_and_only_when_it_tests(command):
    np.save("x.npy", links.band_passed(np.random.default_rng(0), m=3))
    line = "fit x.npy --order 10 --method burg"
    assert not command(line).err
    with warnings.catch_warnings(action="always"):
        (said,) = command(f"{line} --granger").err.splitlines()
    assert "6 of the 6 Granger tests" in said and "band-pass" in said
