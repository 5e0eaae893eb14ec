"""The Wiener filter, against least squares on the rows themselves."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import blocktoeplitz as bt
from blocktoeplitz._solvers.least_squares import iteration
from blocktoeplitz._solvers.least_squares.design import Design

from ..matrices import assert_close, noise
from . import generated_filters, plain

H = np.array([1, -0.5, 0.3, 0.8, -0.4, 0.2, 0.1, -0.1])


@pytest.mark.parametrize(("m_x", "m_y", "n_taps"), [(1, 1, 1), (2, 3, 7), (3, 1, 40)])
@pytest.mark.parametrize("output_dtype", [float, complex])
@pytest.mark.parametrize("loading", [0, 0.3])
def test_wiener_filter_is_least_squares(m_x, m_y, n_taps, dtype, output_dtype, loading, route):
    rng, length = np.random.default_rng(0), 400
    x = noise(rng, (length, m_x), dtype) + 1
    x[1:, 0] += 0.8 * x[:-1, -1]
    y = noise(rng, (length, m_y), output_dtype)
    design = np.hstack([np.pad(x, ((j, n_taps - 1 - j), (0, 0))) for j in range(n_taps)])
    design = np.vstack([design, (length * loading) ** 0.5 * np.eye(n_taps * m_x)])
    expected = np.linalg.lstsq(design, np.pad(y, ((0, len(design) - length), (0, 0))))[0]
    taps = bt.wiener_filter(x, y, n_taps, loading=loading)
    assert_close(taps, expected.reshape(n_taps, m_x, m_y).swapaxes(1, 2), 1e-10)


def test_bad_wiener_input():
    x = noise(np.random.default_rng(0), (50, 2))
    gap = np.where(np.arange(50) == 9, np.nan, 1)
    for inputs, outputs, n_taps, words in [
        (x, x[1:], 3, "50 and 49"),
        (x, gap, 3, "y has NaN at sample 9"),
        (gap, x, 3, "x has NaN at sample 9"),
        (x[:, [0, 0]], x, 3, "channel 1 duplicates"),
        (x * [1, 0], x, 3, "channel 1 is all zero"),
        (x, x, 50, "too high"),
        (x, x, 0, "at least 1"),
        (x.T, x.T, 1, "channels by time"),
    ]:
        with pytest.raises(ValueError, match=words):
            bt.wiener_filter(inputs, outputs, n_taps)


@pytest.mark.parametrize(("demean", "loading"), [(False, 0), (True, 0), (True, 0.2)])
@pytest.mark.parametrize("n_taps", [1, 6])
def test_valid_rows_only(n_taps, demean, loading, dtype, solver):
    both = plain.with_gaps(plain.coloured((500, 5), dtype), 0.02)
    both[:, :2] = both[:, :2].real if n_taps == 1 else both[:, :2]
    xs, ys = zip(*(np.split(run, [2], axis=1) for run in plain.cut(both)), strict=True)
    rows = plain.lagged(xs, range(n_taps), n_taps - 1), plain.lagged(ys, [0], n_taps - 1)
    expected = plain.regress(*rows, int(demean), loading)[1].reshape(-1, 2, 3).swapaxes(1, 2)
    options = {"mode": "valid", "demean": demean, "loading": loading}
    assert_close(bt.wiener_filter(xs, ys, n_taps, **options), expected, 1e-10)
    x = both[:, :2].real if n_taps == 1 else both[:, :2]
    found = bt.wiener_filter(x, both[:, 2:], n_taps, nan_policy="omit", **options)
    assert_close(found, expected, 1e-10)


def test_full_mode_pads_each_piece(dtype, pieces):
    both = plain.with_gaps(plain.coloured((500, 3), dtype), 0.02)
    runs = plain.centered(plain.cut(both), True)
    joined = np.concatenate([np.pad(run, ((0, 4), (0, 0))) for run in runs])
    found = bt.wiener_filter(both[:, :2], both[:, 2], 4, demean=True, nan_policy="omit")
    assert_close(found, bt.wiener_filter(joined[:, :2], joined[:, 2], 4))


def test_real_inputs_and_complex_outputs_with_a_mean():
    x, y = plain.coloured((300, 2)), plain.coloured((300, 1), complex, 1)
    expected = bt.wiener_filter(x - x.mean(axis=0), y - y.mean(), 3)
    assert_close(bt.wiener_filter(x, y, 3, demean=True), expected)


@pytest.mark.parametrize("offset", [None, 100, 1e4])
@pytest.mark.parametrize("length", [500, 5000])
def test_an_excerpt(offset, length, solver):
    u = noise(np.random.default_rng(0), length + 1000)
    u = u + offset if offset else scipy.signal.lfilter(*scipy.signal.butter(4, 0.2), u)
    x, y = u[1000:], scipy.signal.lfilter(H, 1, u)[1000:]
    with pytest.warns(bt.FitWarning, match='ends .* dominate.*mode="valid"'):
        assert np.abs(bt.wiener_filter(x, y, 8).ravel() - H).max() > 0.01
    assert_close(bt.wiener_filter(x, y, 8, mode="valid").ravel(), H, 1e-9)
    assert_close(bt.wiener_filter(x, y - 7, 8, mode="valid", demean=True).ravel(), H, 1e-9)


@pytest.mark.parametrize("length", [12, 40, 300, 5000])
def test_full_mode_is_quiet_where_it_is_right(length):
    rng = np.random.default_rng(length)
    x = np.pad(noise(rng, length), (0, 7))
    y = scipy.signal.lfilter(H, 1, x)
    assert_close(bt.wiener_filter(x, y, 8).ravel(), H)
    assert not bt.wiener_filter(x, 0 * y, 8).any()
    assert bt.wiener_filter(x[:length], y[:length] + 0.5 * noise(rng, length), 8).shape == (8, 1, 1)


@pytest.mark.parametrize("mode", ["full", "valid"])
def test_a_sequence_of_loadings_correlates_once(mode):
    x, y = plain.coloured((3000, 2)), plain.coloured((3000, 3), seed=1)
    expected = [bt.wiener_filter(x, y, 4, loading=amount, mode=mode) for amount in (0, 0.1, 5)]
    x = plain.Counted(x)
    assert_close(bt.wiener_filter(x, y, 4, loading=np.array([0, 0.1, 5]), mode=mode), expected)
    assert round(x.passes) == 2  # the first finds the means
    assert bt.wiener_filter(x, y, 4, loading=[], mode=mode).shape == (0, 4, 3, 2)


@pytest.mark.parametrize("mode", ["full", "valid"])
def test_nearly_dependent_inputs(mode):
    x, y = noise(np.random.default_rng(0), (2, 2000, 3))
    with pytest.warns(bt.FitWarning, match="channel 0, channel 2 are nearly dependent"):
        bt.wiener_filter(x[:, [0, 1, 0]] + 1e-4 * x[::-1], y, 3, mode=mode)


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("first", [-9, -2, 0, 4])
@pytest.mark.parametrize("demean", [False, True])
def test_a_window_of_lags(first, mode, demean, dtype, pieces):
    both = plain.with_gaps(plain.coloured((400, 4), dtype), 0.02)
    x, y, options = both[:, :2], both[:, 2:], {"mode": mode, "demean": demean, "loading": 0.1}
    found = bt.wiener_filter(x, y, 5, first_lag=first, nan_policy="omit", **options)
    assert_close(found, plain.filter_taps([x], [y], (first, first + 4), **options), 1e-10)


@pytest.mark.parametrize("first", [-20, -3, 11])
def test_the_ends_dominate_at_any_lag(first, pieces):
    u = scipy.signal.lfilter(*scipy.signal.butter(4, 0.2), noise(np.random.default_rng(0), 900))
    x, y = u[100:800], scipy.signal.lfilter(H, 1, u)[100 - first : 800 - first]
    with pytest.warns(bt.FitWarning, match="ends .* dominate"):
        bt.wiener_filter(x, y, 8, first_lag=first)
    assert_close(bt.wiener_filter(x, y, 8, first_lag=first, mode="valid").ravel(), H, 1e-9)


@pytest.mark.parametrize(("mode", "first"), [("valid", 0), ("valid", -30), ("same", 0)])
def test_filtered_inputs_take_few_steps(mode, first, monkeypatch):
    x, y = generated_filters.low_passed(np.random.default_rng(0), 4000, 3, 1e-4)
    steps, product = [], Design.multiply
    monkeypatch.setattr(Design, "multiply", lambda *a: steps.append(1) or product(*a))
    monkeypatch.setattr(iteration, "_LARGEST_DENSE", 0)
    found = bt.wiener_filter(x, y, 100, first_lag=first, mode=mode)
    assert_close(
        found, plain.filter_taps([x], [y], (first, first + 99), 0, "ridge", mode, False), 1e-8
    )
    assert 0 < len(steps) < 60


@pytest.mark.filterwarnings("ignore:the ends of the recording")
@pytest.mark.parametrize("first", [0, -4])
def test_full_mode_does_not_square_the_condition(first, dtype):
    x, y = generated_filters.low_passed(np.random.default_rng(0), 2000, 2, 0, 1, dtype)
    x = x * np.hanning(2000)[:, None] + 1e-5 * noise(np.random.default_rng(1), x.shape)
    expected = plain.filter_taps([x], [y], (first, first + 19), mode="full", demean=False)
    assert_close(bt.wiener_filter(x, y, 20, first_lag=first), expected, 1e-8)


def test_an_artefact_at_one_end(solver):
    x, y = noise(np.random.default_rng(0), (2, 3000, 1))
    x[-1] = 1e6
    expected = plain.filter_taps([x], [y], (0, 9), demean=False)
    assert_close(bt.wiener_filter(x, y, 10, mode="same"), expected, 1e-9)


def test_the_iteration_notices_a_delayed_copy():
    """The first is iterated and then factored. The second is too large to factor."""
    u, y = noise(np.random.default_rng(0), (2, 2403))
    x = np.column_stack([u[3:], u[:-3]])
    with pytest.raises(bt.NotPositiveDefiniteError, match="delayed copy"):
        bt.wiener_filter(x, y[3:], 700, mode="valid", workers=1)
    u, y = noise(np.random.default_rng(0), (2, 60_003))
    x = np.column_stack([u[3:], u[:-3]])
    with pytest.warns(scipy.linalg.LinAlgWarning, match="nearly dependent"):
        bt.wiener_filter(x, y[3:], 10_001, mode="valid")


@pytest.mark.parametrize("mode", ["same", "valid"])
@pytest.mark.parametrize("floor", [1e-3, 1e-7], ids=["corrected", "by QR"])
@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_filtered_inputs_are_as_accurate_as_qr(floor, mode, dtype, pieces):
    x, y = generated_filters.low_passed(np.random.default_rng(0), 600, 2, floor, 2, dtype)
    x = plain.with_gaps(x, 0.005)
    found = bt.wiener_filter(x, y, 30, mode=mode, demean=True, nan_policy="omit")
    assert_close(found, plain.filter_taps([x], [y], (0, 29), mode=mode), 1e-13 / floor)


def test_bad_options():
    x = noise(np.random.default_rng(0), (50, 2))
    for y, n_taps, options, words in [
        (x, 3, {"mode": "some"}, "mode must be"),
        (x, 3, {"loading": [0, -1]}, "negative"),
        (x, 18, {"mode": "valid"}, "too high.*loading="),
        (x, 60, {"mode": "valid", "loading": 1}, "too high"),
        ([x, x], 3, {}, "1 trials, but y has 2"),
    ]:
        with pytest.raises(ValueError, match=words):
            bt.wiener_filter(x, y, n_taps, **options)
    with pytest.raises(bt.NotPositiveDefiniteError, match="channel 1 duplicates"):
        bt.wiener_filter(x[:, [0, 0]], x, 3, mode="valid")
