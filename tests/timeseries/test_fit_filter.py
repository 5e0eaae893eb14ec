"""`fit_filter` and its model, against QR on the explicit rows, and against MNE and mTRFpy."""

import pickle
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import blocktoeplitz as bt

from .. import fuzzing
from ..matrices import assert_close, noise
from . import generated_filters, plain
from .generated_filters import low_passed

LOADINGS = [3.0, 0.0, 0.05]
AT_AN_END = pytest.mark.filterwarnings("ignore:the best loading")


def trials(count, dtype=float, gaps=0.0):
    both = plain.with_gaps(plain.coloured((700, 4), dtype), gaps)
    cuts = (700 * (np.arange(1, count) / count) ** 1.3).astype(int)
    return np.split(both[:, :2], cuts), np.split(both[:, 2:], cuts)


@AT_AN_END
@pytest.mark.parametrize("mode", ["same", "valid", "full"])
@pytest.mark.parametrize("penalty", ["ridge", "smooth"])
@pytest.mark.parametrize(("count", "lags"), [(1, (-3, 2)), (2, (2, 5)), (7, (-4, -1))])
def test_scores_and_taps(count, lags, penalty, mode, solver):
    xs, ys = trials(count, complex if count == 2 else float, 0.01)
    options = {"penalty": penalty, "mode": mode, "demean": count != 7}
    model = bt.fit_filter(xs, ys, lags, loading=LOADINGS, folds=3, nan_policy="omit", **options)
    expected = plain.filter_scores(xs, ys, lags, LOADINGS, 3, **options)
    assert_close(model.scores, expected, 1e-8)
    assert model.loading == LOADINGS[expected.mean(axis=1).argmax()] and model.lags == lags
    assert_close(model.taps, plain.filter_taps(xs, ys, lags, model.loading, **options), 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_generated_problems(seed):
    tally = fuzzing.tally(generated_filters.outcome, range(40 * seed, 40 * (seed + 1)))
    assert tally["agreed with QR"] > 8 and tally["agreed with QR, with its scores"] > 8


@pytest.mark.parametrize("lags", [(-3, 2), (4, 6), (-5, -5)])
def test_predict_and_score(lags, dtype, pieces):
    xs, ys = trials(3, dtype, 0.01)
    model = bt.fit_filter(xs, ys, lags, nan_policy="omit")
    inputs, outputs, *_ = plain.filter_rows(xs, ys, lags, "same", True)
    rows = plain.penalised_rows(inputs, 2, True, 0, "ridge")
    errors = outputs - rows[: len(inputs)] @ plain.by_qr(rows, outputs)
    assert_close(model.score(xs, ys), 1 - errors.var(axis=0) / outputs.var(axis=0), 1e-10)
    cut = [x + 0 * y[:, :1] + 0 * y[:, 1:] for x, y in zip(xs, ys, strict=True)]
    found = np.concatenate(ys) - np.concatenate(model.predict(cut))
    assert_close(found[~np.isnan(found).any(axis=1)], errors, 1e-10)


def test_the_intercept_and_the_shapes():
    x = plain.coloured((600, 2)) + 100
    y = 7 + 2 * np.roll(x[:, 0], 1) - np.roll(x[:, 1], -2)
    model = bt.fit_filter(x, y, (-2, 1), mode="valid")
    assert_close(model.intercept, [7], 1e-10)
    assert_close(model.taps[:, 0], [[0, -1], [0, 0], [0, 0], [2, 0]], 1e-10)
    assert_close(model.score(x, y), [1])
    assert_close(model.predict(x)[1:-2, 0], y[1:-2])
    stacked = model.predict(x.reshape(3, 200, 2))
    listed = model.predict([x[:0], x[200:400], x[:1]])
    assert stacked.shape == (3, 200, 1) and [len(part) for part in listed] == [0, 200, 1]
    assert_close(listed[1], stacked[1])
    assert_close(model.predict(1j * x)[1:-2, 0], 7 + 1j * (y[1:-2] - 7))
    assert model.scores is model.names is None and not model.taps.flags.writeable
    assert not bt.fit_filter(x, y, (0, 1), demean=False).intercept.any()


@AT_AN_END
@pytest.mark.parametrize("shape", [(600, -1), (6, 100, -1)])
def test_dask_and_memory_maps(shape, tmp_path):
    x, y = (z.reshape(shape) for z in low_passed(np.random.default_rng(0), 600, 2, 1e-2))
    expected = bt.fit_filter(x, y, (-4, 8), loading=LOADINGS)
    np.save(tmp_path / "x.npy", x)
    chunks = (2, 37, 1)[-len(shape) :]
    for lazy in (np.load(tmp_path / "x.npy", mmap_mode="r"), dask.array.from_array(x, chunks)):
        model = bt.fit_filter(lazy, y, (-4, 8), loading=LOADINGS)
        assert_close(model.scores, expected.scores, 1e-9)
        assert_close(model.taps, expected.taps, 1e-9)
        assert_close(model.predict(lazy), expected.predict(x), 1e-9)
        assert_close(model.score(lazy, y), expected.score(x, y), 1e-9)


@AT_AN_END
@pytest.mark.parametrize("floor", [1, 1e-3, 1e-7])
@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_the_passes_do_not_grow_with_the_fits(floor):
    (x, y), calls = low_passed(np.random.default_rng(0), 700, 2, floor), []
    x, loading = plain.Counted(x), np.logspace(-16, -12, 6)
    bt.fit_filter(x, y, (0, 19), loading=loading, folds=9, progress=lambda *a: calls.append(a))
    assert 2 <= x.passes <= 7 and calls == [(done, 55) for done in range(1, 56)]


def test_the_best_loading_at_an_end():
    x, y = noise(np.random.default_rng(0), (2, 500))
    for outputs, end in ((y, "largest"), (x, "smallest")):
        with pytest.warns(bt.FitWarning, match=f"the {end} of those tried") as caught:
            bt.fit_filter(x, outputs, (0, 20), loading=[1e-2, 1, 1e-1])
        assert caught[0].filename == __file__
    assert bt.fit_filter(x, x, (0, 20), loading=[0, 1]).loading == 0
    model = bt.fit_filter(x, np.column_stack([x, 0 * x + 3]), (0, 2), loading=[0, 1])
    assert np.isnan(model.scores[:, 1]).all() and model.loading == 0


@AT_AN_END
@pytest.mark.parametrize("unit", [1e-3, 1e-5, 1e-6, 1e-7])
def test_scores_with_an_input_in_small_units(unit):
    x, y = noise(np.random.default_rng(0), (2, 400, 2))
    y += np.convolve(x[:, 1], np.ones(10))[:400, None]
    problem = [x * [1, unit]], [y], (0, 9)
    options = {"loading": [1.0], "penalty": "smooth", "demean": False}
    found = bt.fit_filter(*problem, **options).scores
    assert np.abs(found - plain.filter_scores(*problem, **options)).max() < 1e-7


@AT_AN_END
@pytest.mark.parametrize("mode", ["same", "valid"])
@pytest.mark.parametrize("level", [1e3, 1e5, 1e7])
def test_scores_with_large_levels(level, mode):
    x, y = noise(np.random.default_rng(0), (2, 600, 2))
    problem = [x + level * (mode == "valid")], [x + y + level], (0, 3)
    options = {"loading": [1e-3, 1.0], "mode": mode, "demean": False}
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        found = bt.fit_filter(*problem, **options).scores
    np.testing.assert_allclose(found, plain.filter_scores(*problem, **options), 1e-7, 1e-7)


@AT_AN_END
@pytest.mark.filterwarnings("ignore:the ends of the recording")
@pytest.mark.parametrize("mode", ["same", "valid", "full"])
@pytest.mark.parametrize("first", [0, -2])
def test_a_huge_mean_changes_nothing(first, mode, pieces):
    """The samples are on a grid, so that adding the level rounds nothing."""
    x, y = np.round(noise(np.random.default_rng(0), (2, 301, 2)) * 256) / 256
    x[:, 0] = np.arange(301) % 50 == 30
    y += np.roll(x, 1, axis=0)
    lags, loadings = (first, first + 3), [1e-6, 0.01]
    model = bt.fit_filter(x + 2.0**40, y - 2.0**42, lags, loading=loadings, mode=mode)
    assert_close(model.scores, plain.filter_scores([x], [y], lags, loadings, mode=mode), 1e-9)
    assert_close(model.taps, plain.filter_taps([x], [y], lags, model.loading, mode=mode), 1e-9)


@AT_AN_END
def test_scores_that_a_kept_mean_spoils_get_a_warning():
    x, y = noise(np.random.default_rng(0), (2, 300, 2))
    with pytest.warns(scipy.linalg.LinAlgWarning) as caught:
        bt.fit_filter(x + 1e11, x + y + 1e11, (0, 1), loading=[1], mode="valid", demean=False)
    assert "scores are in doubt" in (text := str(caught[0].message)) and "demean=True" in text


@AT_AN_END
@pytest.mark.filterwarnings("ignore:.*undetermined")
def test_a_lag_that_only_one_fold_sees():
    x, y = noise(np.random.default_rng(0), (2, 200, 2))
    x[:, 0] = np.arange(200) == 36  # only its last lag reaches the second fold
    scores = bt.fit_filter(x, y, (-1, 4), loading=[0, 0.01], demean=False).scores
    assert np.isnan(scores[0]).all()
    assert_close(scores[1:], plain.filter_scores([x], [y], (-1, 4), [0.01], demean=False), 1e-9)
    # No fold sees these lags, so no score depends on their taps.
    x, y = np.tile(np.eye(20)[1], (10, 1))[..., None], y.reshape(10, 20, 2)
    scores = bt.fit_filter(x, y, (-5, 2), loading=[0], demean=False).scores
    assert_close(scores, plain.filter_scores(x, y, (-1, 2), [0], demean=False), 1e-9)


@pytest.mark.parametrize("mode", ["same", "valid", "full"])
@pytest.mark.parametrize("level", [0.3, 0.6, 1.1, 7e5])
def test_a_constant_output_has_no_say(level, mode):
    x, y = noise(np.random.default_rng(0), (2, 1000, 3))
    y = np.roll(x, 1, 0)[:, :1] + y[:, :1]
    options = {"loading": [1e-4, 0.03, 1, 1e3], "mode": mode, "demean": False}
    model = bt.fit_filter(x, np.column_stack([y, np.full(1000, level)]), (0, 5), **options)
    assert_close(model.scores[:, :1], plain.filter_scores([x], [y], (0, 5), **options), 1e-9)
    assert np.isnan(model.scores[:, 1]).all() and model.loading == 0.03


@AT_AN_END
@pytest.mark.filterwarnings("ignore:with fold.*in doubt, or NaN")
@pytest.mark.parametrize("cause", ["reference", "rare", "delayed", "short"])
def test_a_singular_candidate_gets_no_scores(cause, solver):
    x, y = noise(np.random.default_rng(0), (2, 40 if cause == "short" else 500, 4))
    if cause == "reference":
        x -= x.mean(axis=1, keepdims=True)
    elif cause == "rare":
        x[50:, 0] = 0
    elif cause == "delayed":
        x[1:, 0] = x[:-1, 1]
    problem, options = ([x], [x + y], (0, 7)), {"mode": "valid", "demean": False}
    model = bt.fit_filter(*problem, loading=[0.1, 0, 10], **options)
    expected = plain.filter_scores(*problem, [0.1, 10], **options)
    assert np.isnan(model.scores[1]).all()
    assert_close(model.scores[::2], expected, 1e-8)
    assert model.loading == [0.1, 10][expected.mean(axis=1).argmax()]


@AT_AN_END
def test_scores_when_a_fold_barely_sees_the_last_lags():
    """Only the ridge fixes those taps, and the held-out trial is long enough to show them."""
    xs, ys, lags, amounts, options = generated_filters.draw(np.random.default_rng(3130))
    model = bt.fit_filter(xs, ys, lags, loading=amounts, folds=6, **options)
    assert_close(model.scores, plain.filter_scores(xs, ys, lags, amounts, 6, **options), 1e-8)


@pytest.mark.parametrize("seed", [2205, 7041, 8140, 10175])
def test_a_loading_that_erases_the_prediction_gets_no_warning(seed):
    assert generated_filters.outcome(seed) == "agreed with QR"


def test_labels():
    (x,), (y,) = trials(1)
    days = pd.date_range("2000", periods=len(x))
    inputs, outputs = pd.DataFrame(x, days, ["a", "b"]), pd.DataFrame(y, days, ["c", "d"])
    model = bt.fit_filter(inputs, outputs, (-1, 2))
    assert model.names == ("a", "b")
    with pytest.warns(bt.FitWarning, match="put in that order"):
        assert_close(model.predict(inputs[["b", "a"]]), model.predict(x))
    with pytest.warns(bt.FitWarning, match="channels of y.*put in that order"):
        assert_close(model.score(inputs, outputs[["d", "c"]]), model.score(x, y))


@pytest.mark.parametrize("loading", [0, [0]], ids=str)
def test_a_silent_or_duplicated_input_is_named(loading, solver):
    (x,), (y,) = trials(1)
    for last, words in ((0 * x[:, 0] + 2, "'c'. is constant"), (x[:, 0], "'c'. duplicates")):
        frame = pd.DataFrame(np.column_stack([x, last]), columns=list("abc"))
        with pytest.raises(bt.NotPositiveDefiniteError, match=f"{words}.*loading="):
            bt.fit_filter(frame, y, (-2, 2), loading=loading)
        with pytest.raises(bt.NotPositiveDefiniteError, match=f'{words}.*penalty="ridge"'):
            bt.fit_filter(frame, y, (-2, 2), loading=1, penalty="smooth")
        assert np.isfinite(bt.fit_filter(frame, y, (-2, 2), loading=1).taps).all()


@pytest.mark.parametrize("lags", [(-20, 30), (0, 95)])
def test_lags_that_never_see_an_event(lags):
    x, y = np.zeros((20, 100, 1)), noise(np.random.default_rng(0), (20, 100, 1))
    x[:, 10] = 1
    options = {"loading": 0.01, "penalty": "smooth", "demean": False}
    assert_close(
        bt.fit_filter(x, y, lags, **options).taps, plain.filter_taps(x, y, lags, **options), 1e-9
    )
    with pytest.warns(bt.FitWarning, match="lags from (-20 to -11|90 to 95).*undetermined"):
        taps = bt.fit_filter(x, y, lags, demean=False).taps
    assert_close(taps[-lags[0] :][:30, 0], y.mean(axis=0)[10:40], 1e-9)


def test_time_as_the_first_of_three_axes():
    x = noise(np.random.default_rng(0), (200, 6, 2))
    with pytest.warns(bt.FitWarning, match=r"swapaxes\(0, 1\)"):
        bt.fit_filter(x, x, (-3, 4))


def test_bad_input():
    (x,), (y,) = trials(1)
    once = x * (np.arange(700) < 100)[:, None]
    for inputs, lags, options, words in [
        (x, 3, {}, "must be a pair"),
        (x, range(2), {}, "must be a pair"),
        (x, (3, 1), {}, "first <= last"),
        (x, (-0.1, 0.4), {}, "count samples, must be an integer"),
        (x, (700, 701), {}, "reach too far"),
        (x, (0, 10**6), {"loading": 1}, "no lag of 700 or more"),
        (x, (0, 10**6), {"loading": 1, "mode": "full"}, "no lag of 700 or more"),
        (x, (0, 200_000), {"loading": 1, "mode": "full", "penalty": "smooth"}, "no lag of 700"),
        (x, (0, 1), {"penalty": "lasso"}, "penalty must be"),
        (x, (0, 1), {"loading": []}, "empty"),
        (x, (0, 1), {"loading": [1, 2], "folds": 1}, "folds must be at least 2"),
        (x, (0, 1), {"loading": [1, 2], "folds": 10**12}, "too few samples for .* folds"),
        (x, (0, 200), {"loading": [1, 2], "mode": "valid"}, "too few samples for 5 folds"),
        (x, (0, 300), {"loading": [0]}, "560 for its 603 unknowns"),
        (once, (0, 1), {"loading": [0], "demean": False}, "fold 0 left out: channel 0 is all zero"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            bt.fit_filter(inputs, y, lags, **options)
    model = bt.fit_filter(x, y, (0, 9), mode="valid")
    for call, words in [
        (lambda: model.predict(x.T), "channels by time"),
        (lambda: model.predict(plain.with_gaps(x)), "x has NaN at sample"),
        (lambda: model.score(x, y[:, 0]), r"y must have shape \(T, 2\)"),
        (lambda: model.score(x[:5], y[:5]), "10 samples with no gap"),
        (lambda: bt.FilterModel(model.taps), "made by fit_filter"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()


@AT_AN_END
def test_a_model_comes_back_whole(dtype, tmp_path):
    (x,), (y,) = trials(1, dtype, 0.01)
    frame = pd.DataFrame(x, pd.date_range("2000", periods=len(x)), ["é", "b"])
    model = bt.fit_filter(frame, y, (-1, 2), loading=LOADINGS, mode="valid", nan_policy="omit")
    model.save(path := tmp_path / "model")
    for other in (bt.load(path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(tuple(other._state), tuple(model._state))
        assert (other.score(x, y) == model.score(x, y)).all() and repr(other) == repr(model)


def test_a_spoilt_file_is_refused(tmp_path):
    bt.fit_filter(*trials(1), (0, 2)).save(path := tmp_path / "model.npz")
    arrays, content = dict(np.load(path)), path.read_bytes()
    for change, words in [
        ({"version": 2}, "upgrade"),
        ({"taps": 2 * arrays["taps"]}, "checksum"),
        ({"taps": arrays["taps"].reshape(2, 3, 2)}, "checksum"),
        ({"lags": np.array([None])}, "damaged"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=words):
            bt.load(path)
    path.write_bytes(content[:-30])
    with pytest.raises(ValueError, match="truncated"):
        bt.load(path)


@pytest.mark.parametrize(("penalty", "name"), [("ridge", "ridge"), ("smooth", "laplacian")])
@pytest.mark.parametrize("lags", [(-5, 10), (0, 8), (-8, 0)])
def test_against_mne(lags, penalty, name):
    from mne.decoding import TimeDelayingRidge

    x, y = (z.reshape(4, 250, -1) for z in low_passed(np.random.default_rng(0), 1000, 3, 1e-2, 2))
    theirs = TimeDelayingRidge(*lags, 1.0, 10.0, [name, "ridge"], fit_intercept=False)
    theirs.fit(x.swapaxes(0, 1), y.swapaxes(0, 1))
    model = bt.fit_filter(x, y, lags, loading=10.0 / 1000, penalty=penalty, demean=False)
    assert_close(model.taps, theirs.coef_.transpose(2, 0, 1), 1e-9)


def test_against_mtrfpy():
    from mtrf import TRF

    x, y = (z.reshape(4, 250, -1) for z in low_passed(np.random.default_rng(0), 1000, 3, 1e-2, 2))
    x -= x.mean(axis=(0, 1))
    theirs = TRF()
    with warnings.catch_warnings(action="ignore"):
        theirs.train(list(x), list(y), 1, -5, 10, 2.5)
    model = bt.fit_filter(x, y, (-5, 10), loading=2.5 / 250)
    assert_close(model.taps, theirs.weights.transpose(1, 2, 0), 1e-9)
    assert_close(model.predict(x), np.array(theirs.predict(list(x))), 1e-9)
