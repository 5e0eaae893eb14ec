"""Labels that say what is meant are followed, others get a warning, and ordinary ones get none."""

import subprocess
import sys
import warnings
from decimal import Decimal

import dask.array
import dask.dataframe
import h5py
import mne
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import xarray as xr
import zarr
from pandas.tseries.holiday import USFederalHolidayCalendar

import blocktoeplitz as bt

from .. import fuzzing
from ..cli.test_files import read
from ..matrices import assert_close
from . import generated_labels, plain

X = plain.coloured((400, 2))
TRIALS = X.reshape(8, 50, 2)
DAYS = pd.date_range("2020-01-01", periods=400)
FRAME = pd.DataFrame(X, DAYS, ["a", "b"])
ARRAY = xr.DataArray(X, {"time": DAYS, "channel": ["a", "b"]})
MODEL = bt.fit_var(FRAME, 2)
STEPS = np.arange(400)
WORKDAYS = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())


def lags(x):
    return bt.autocovariance(x, 2)


def taps(x, y, n_taps=2):
    return bt.wiener_filter(x, y, n_taps, mode="valid")


def warned(words, call, *arguments):
    """The result of a call that gives just one warning, at the caller's line."""
    with pytest.warns(bt.FitWarning, match=words) as caught:
        result = call(*arguments)
    assert len(caught) == 1 and caught[0].filename == __file__
    return result


def dates(freq, start="2019-02-01", **options):
    """With no frequency to vouch for them, as when they are read from a file."""
    return pd.DatetimeIndex(pd.date_range(start, periods=400, freq=freq, **options), freq=None)


def forms(index):
    """The samples with these labels, in each container that can hold them."""
    frame = FRAME.set_axis(index)
    if not isinstance(index, pd.MultiIndex):
        yield xr.DataArray(X.T, {"channel": ["a", "b"], "time": index.rename("time")})
    if isinstance(index, xr.CFTimeIndex):
        return
    yield frame
    yield [frame]
    is_plain = not isinstance(index, pd.MultiIndex | pd.CategoricalIndex | pd.IntervalIndex)
    if is_plain and index.dtype != object:
        yield dask.dataframe.from_pandas(frame, npartitions=3, sort=False)
    if isinstance(index, pd.PeriodIndex):
        yield frame.reset_index()
        yield pa.Table.from_pandas(frame)
    if isinstance(index, pd.DatetimeIndex):
        table = frame.reset_index(names="when")
        yield table
        yield dask.dataframe.from_pandas(table, npartitions=3)
        yield pl.from_pandas(table)
        yield pl.from_pandas(table).lazy()
        yield pa.Table.from_pandas(frame)
        yield pa.RecordBatch.from_pandas(table)


ORDINARY = {
    **{freq: dates(freq) for freq in ("ns", "4ms", "h", "D", "B", "W", "SMS", "MS", "BME", "QE")},
    "holidays": dates(WORKDAYS),
    "daylight saving by the day": dates("D", tz="Europe/London"),
    "daylight saving by the hour": dates("h", "2019-10-20", tz="Europe/London"),
    "business days in a zone": dates("B", tz="Europe/London"),
    "periods": pd.period_range("1000-01", periods=400, freq="M"),
    "short periods": pd.period_range("2020", periods=400, freq="10ms"),
    "centuries of nanoseconds": dates("YS", "1700", unit="ns"),
    "intervals": pd.interval_range(DAYS[0], periods=400),
    "business days as periods": dates("B").to_period("D"),
    "durations": dates("B") - dates("B")[0],
    "date objects": pd.Index(dates("B").date),
    "times of day": pd.Index(dates("min", "2019-02-01 22:00").time),
    "Arrow dates": pd.Index(dates("B"), dtype="timestamp[us][pyarrow]"),
    "categories": pd.CategoricalIndex(DAYS),
    "months as text": dates("MS").strftime("%d/%m/%Y"),
    "offsets as text": dates("h", "2019-10-20", tz="Europe/London").astype(str),
    "360 days": xr.date_range("0001", periods=400, calendar="360_day", use_cftime=True),
    "no leap": xr.date_range("2000", periods=400, freq="MS", calendar="noleap", use_cftime=True),
    "seconds": pd.Index(STEPS / 250 - 0.2, name="time"),
    "packed months": pd.Index(dates("MS").strftime("%Y%m").astype(int), name="date"),
    "year and quarter": pd.MultiIndex.from_arrays(
        [1900 + STEPS // 4, 1 + STEPS % 4], names=["year", "quarter"]
    ),
    "date and hour": pd.MultiIndex.from_product([DAYS[:17], range(24)], names=[None, "hour"])[:400],
    "one ticker": pd.MultiIndex.from_product([["A"], DAYS]),
}


@pytest.mark.parametrize("index", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_time_forwards_backwards_and_with_a_hole(index):
    for x in forms(index):
        assert_close(lags(x), lags(X))
    for x in forms(index[::-1]):
        assert_close(warned("newest first", lags, x), lags(X[::-1]))
    holed = np.r_[:200, 230:400]
    x = xr.DataArray(X[holed], dims=("time", "c")).assign_coords(time=("time", index[holed]))
    x = x if isinstance(index, xr.CFTimeIndex) else FRAME.set_axis(index).iloc[holed]
    assert_close(warned("dates of x jump by", lags, x), lags(X[holed]))


def test_an_index_with_a_frequency_is_regular():
    hours = pd.date_range("2020", periods=400, freq="bh")
    assert_close(lags(FRAME.set_axis(hours)), lags(X))
    warned("jump", lags, FRAME.set_axis(pd.DatetimeIndex(hours, freq=None)))


@pytest.mark.parametrize(
    ("rows", "words", "in_file"),
    [
        (STEPS + 2 * (STEPS >= 9), "jump by 3 days, .* is 1 day, at 2020-01-12", "jumps by 3 days"),
        (STEPS - (STEPS >= 9), "repeat at 2020-01-09", "repeats"),
        (STEPS // 2, r"repeat at 2020-01-01.* \(and at 199 more places\)", "repeats"),
        (STEPS % 200, "restart at 2020-01-01", "restarts"),
        (np.random.default_rng(0).permutation(400), "are not in order, but", "is not in order"),
        (STEPS + STEPS // 4, "skip days that are not weekends", "missing days"),
    ],
)
def test_a_frame_is_judged_as_its_file_is(rows, words, in_file, tmp_path):
    index = DAYS[0] + pd.to_timedelta(rows, "D")
    assert in_file in read(tmp_path, FRAME.set_axis(index).to_csv())[1]
    for x in forms(index):
        assert_close(warned(words, lags, x), lags(X))


def test_every_function_judges_time():
    holed, kept = FRAME.drop(DAYS[9:11]), np.delete(X, [9, 10], axis=0)
    for call in (
        lambda x: bt.fit_var(x, 1).coefs,
        lambda x: taps(x, kept[::-1]),
        lambda x: taps(kept[::-1], x),
        MODEL.residuals,
        lambda x: MODEL.whiteness(x, 5).statistic,
    ):
        assert_close(warned("jump by 3 days", call, holed), call(kept))


def test_a_forecast_minds_only_the_jumps_that_it_uses():
    assert_close(MODEL.forecast(FRAME.drop(DAYS[-3]), 1).mean, MODEL.forecast(X, 1).mean)
    warned("jump by 2 days", MODEL.forecast, FRAME.drop(DAYS[-2]), 1)
    for start in range(5):
        for length in range(2, 9):
            recent = FRAME.set_axis(dates("B"))[start : start + length]
            assert_close(MODEL.forecast(recent, 1).mean, MODEL.forecast(recent.to_numpy(), 1).mean)


def test_stacked_series():
    tickers = pd.MultiIndex.from_product([["A", "B"], DAYS[:200]])
    warned("restart", lags, FRAME.set_axis(tickers))
    warned("repeat", lags, FRAME.set_axis(tickers.swaplevel().sort_values()))
    epochs = pd.MultiIndex.from_product([range(8), STEPS[:50] / 10], names=["trial", "time"])
    warned(r"restart .* 6 more places", lags, FRAME.set_axis(epochs))


def test_numbers_that_are_not_named_as_time_move_nothing():
    for labels in (2020 - STEPS, STEPS[::-1] / 250, pd.Index(STEPS[::-1], name="sample")):
        assert_close(warned("count down", lags, FRAME.set_axis(labels)), lags(X))
    for labels in (STEPS**2, STEPS % 7, np.random.default_rng(0).permutation(400), 1600 + STEPS):
        assert_close(lags(FRAME.set_axis(labels)), lags(X))


def test_time_where_channels_should_be():
    table = FRAME.assign(time=STEPS / 250).reset_index(drop=True)
    lazy = dask.dataframe.from_pandas(table, npartitions=2)
    for x in (table, lazy, pl.from_pandas(table), pa.Table.from_pandas(table)):
        assert_close(warned("column 'time' of x looks like time", lags, x), lags(table.to_numpy()))
    assert lags(FRAME.rename(columns={"a": "time", "b": "T"})).shape == (3, 2, 2)
    warned("columns of x are dates", lags, pd.DataFrame(X, columns=DAYS[:2]))


def test_a_model_minds_the_step_of_its_own_samples():
    model, hourly = bt.fit_var(FRAME, 1), FRAME.set_axis(dates("h"))
    found = warned(
        "was fitted to have different steps.*3600 s and 1 day", model.forecast, hourly, 2
    )
    assert_close(found[0], model.forecast(FRAME, 2)[0])
    warned("different steps", model.residuals, hourly)


def test_trials_give_one_warning_of_each_kind():
    warned("dates of trial 1 of x jump", lags, [FRAME, *[FRAME.drop(DAYS[9])] * 5])
    warned("different steps in time, 1 day and 3600 s", lags, [FRAME, FRAME.set_axis(dates("h"))])
    renamed = FRAME.set_axis(["b", "z"], axis=1)
    assert_close(warned("trial 1 .* by position", lags, [FRAME, renamed, renamed]), lags(X))
    assert_close(lags([FRAME, FRAME[:0], pd.DataFrame(X), X]), lags(X))


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)])
@pytest.mark.parametrize(
    "dims",
    [
        ("trial", "time", "ch"),
        ("epoch", "time", "x"),
        ("run", "Time", "sensor"),
        ("trials", "sample", "channels"),
    ],
)
def test_dimensions_go_by_their_names(dims, axes, tmp_path):
    array = xr.DataArray(TRIALS, dims=dims).transpose(*(dims[axis] for axis in axes))
    array.to_netcdf(tmp_path / "x.nc")
    with xr.open_dataarray(tmp_path / "x.nc") as stored:
        for x in (array, array.variable, array.chunk(7), stored):
            assert_close(lags(x), lags(TRIALS))
        assert_close(MODEL.whiteness(stored, 4).statistic, MODEL.whiteness(TRIALS, 4).statistic)


def test_other_dimensions():
    one = TRIALS[:, :, 0]
    assert_close(lags(xr.DataArray(one.T, dims=("time", "trial"))), lags(one[:, :, None]))
    assert_close(lags(xr.DataArray(one.T, dims=("time", "subject"))), lags(one.T))
    assert_close(lags(xr.DataArray(FRAME.T)), lags(X))
    assert lags(xr.DataArray(one, dims=("time", "channel"))).shape == (3, 50, 50)
    for dims in (None, ("sample", "seq", "feature"), ("year", "day", "station")):
        assert_close(lags(xr.DataArray(TRIALS, dims=dims)), lags(TRIALS))
    side = xr.DataArray(X, {"time": ("obs", DAYS)}, ("obs", "c"))
    assert_close(warned("newest first", lags, side[::-1]), lags(X))


def test_dimensions_that_leave_a_doubt():
    grid = xr.DataArray(TRIALS.swapaxes(0, 1), dims=("time", "lat", "lon"))
    assert_close(warned("'lat' as trials, 'time' as time", lags, grid), lags(TRIALS))
    leads = grid.rename(lat="lead", lon="station")
    assert_close(warned("'lead' as trials", lags, leads), lags(TRIALS))
    assert_close(lags(leads.transpose("lead", "station", "time")), lags(TRIALS))
    days = xr.DataArray(TRIALS, {"date": DAYS[:8]}, ("date", "hour", "station"))
    assert_close(warned("'date' as trials, 'hour' as time", lags, days), lags(TRIALS))


@pytest.mark.parametrize(
    ("dims", "coords"),
    [
        (("trial", "measure"), {}),
        (("measure", "epoch"), {}),
        (("depth", "date"), {"date": DAYS[:2]}),
        (("obs", "maturity"), {"maturity": pd.to_timedelta([30, 90], "D")}),
        (("day", "minute", "ticker"), {"day": DAYS[:8]}),
        (("shot", "delay", "ch"), {"shot": DAYS[:8]}),
    ],
)
def test_a_doubtful_label_moves_no_axis(dims, coords):
    x = X if len(dims) == 2 else TRIALS
    words = f"{dims[-2]!r} as time"
    assert_close(warned(words, lags, xr.DataArray(x, coords, dims)), lags(x))


def test_dated_epochs_are_time_unless_another_axis_is():
    assert_close(lags(xr.DataArray(X, {"epoch": DAYS}, ("epoch", "comp"))), lags(X))
    trials = xr.DataArray(TRIALS[:, :, 0], {"epoch": DAYS[:8]}, ("epoch", "time"))
    assert_close(lags(trials), lags(TRIALS[:, :, :1]))


def test_shapes_that_fit_as_they_stand_are_no_error():
    x = xr.DataArray(X, dims=("time", "trial"))
    assert_close(warned("does not fit", MODEL.residuals, x), MODEL.residuals(X))
    assert_close(warned("does not fit", taps, x, X[::-1]), taps(X, X[::-1]))
    cube = X.reshape(20, 20, 2)
    warned("partner has none", taps, xr.DataArray(cube, dims=("time", "trial", "ch")), cube[::-1])
    with pytest.raises(ValueError, match=r"must have shape \(T, 2\), not \(400, 1\)"):
        MODEL.residuals(ARRAY[:, :1].T)


def test_the_labels_of_arrays_on_disk(tmp_path):
    dims, words = ("time", "trial", "channel"), "'time' as trials.* open it with xarray"
    xr.DataArray(TRIALS, dims=dims, name="x").to_netcdf(tmp_path / "x.nc")
    ARRAY[::-1].rename("y").to_netcdf(tmp_path / "y.nc")
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        assert_close(warned(words, lags, file["x"]), lags(TRIALS))
    with netCDF4.Dataset(tmp_path / "y.nc") as file:
        assert_close(warned("newest first", lags, file["y"]), lags(X))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        stored = file.create_dataset("x", data=TRIALS)
        stored.dims[0].label = "time"
        warned(words, lags, stored)
    stored = zarr.array(TRIALS)
    stored.attrs["_ARRAY_DIMENSIONS"] = dims
    warned(words, lags, stored)


def test_names():
    table = pa.table({"a": X[:, 0], "b": X[:, 1]})
    for x in (ARRAY, ARRAY.T.chunk(), table, table.to_batches()[0], FRAME.reset_index()):
        model = bt.fit_var(x, 2)
        assert model.names == ("a", "b")
        assert_close(model.coefs, MODEL.coefs)
    assert bt.fit_var(ARRAY.sel(channel="b"), 1).names == ("b",)
    assert bt.fit_var(xr.DataArray(dask.array.from_array(X[:, 0]))[1:], 1).names is None
    assert bt.fit_var(pa.Table.from_pandas(FRAME.set_axis(STEPS**2)), 1).names == ("a", "b")


def test_arrow_columns():
    table = pa.table({"a": [*range(399), None], "b": [None, *(X[1:, 1] > 0).tolist()]})
    expected = lags(np.column_stack([STEPS, X[:, 1] > 0])[1:-1])
    assert_close(bt.autocovariance(table, 2, nan_policy="omit"), expected)
    dated = pa.table({"when": pa.array(DAYS[::-1]).dictionary_encode(), "a": X[::-1, 0]})
    assert_close(warned("newest first", lags, dated), lags(X[:, 0]))
    with pytest.raises(TypeError, match="column 'c' of x holds string"):
        lags(table.append_column("c", pa.array(["text"] * 400)))


@pytest.mark.parametrize("encode", [pc.run_end_encode, pc.dictionary_encode])
def test_arrows_encodings_in_pandas(encode):
    def column(values):
        return pd.arrays.ArrowExtensionArray(encode(pa.array(values)))

    frame, when = pd.DataFrame({"a": column(X[:, 0]), "b": X[:, 1]}), column(DAYS[::-1])
    assert_close(lags(frame), lags(X))
    for x in (frame.a, frame.a.to_xarray()):
        assert_close(lags(x), lags(X[:, 0]))
    assert_close(bt.solve(4 * np.eye(1, 400)[0], frame.a), X[:, 0] / 4)
    for x in (frame.assign(when=when), frame.set_axis(pd.Index(when))):
        assert_close(warned("newest first", lags, x), lags(X[::-1]))
    with pytest.raises(TypeError, match="column 'c' of x holds string"):
        lags(frame.assign(c=column(["text"] * 400)))


@pytest.mark.parametrize("index", [X[:, 0] > 0, [Decimal(i) for i in range(400)]])
def test_an_index_that_pandas_saved_in_arrow_is_no_channel(index):
    assert_close(lags(pa.Table.from_pandas(FRAME.set_axis(pd.Index(index)))), lags(X))


@pytest.mark.parametrize(
    "call",
    [MODEL.residuals, lambda x: MODEL.forecast(x, 2).mean, lambda x: MODEL.whiteness(x, 4)[0]],
)
def test_a_model_matches_channels_by_name(call):
    swapped = FRAME[["b", "a"]]
    for x in (swapped, pl.from_pandas(swapped), pa.Table.from_pandas(swapped), ARRAY[:, ::-1].T):
        assert_close(warned("put in that order", call, x), call(X))
    renamed = FRAME.set_axis(["b", "z"], axis=1)
    assert_close(warned(r"\('b', 'z'\), but .* by position", call, renamed), call(X))
    assert_close(call(pd.DataFrame(X)), call(X))


@pytest.mark.parametrize("index", ORDINARY.values(), ids=ORDINARY)
def test_a_filter_pairs_samples_by_date(index):
    x, y = FRAME.set_axis(index).a, FRAME.set_axis(index).b
    assert_close(taps(x, y), taps(*X.T))
    found = warned("paired by date: 388 samples", taps, x.iloc[:-5], y.iloc[7:])
    assert_close(found, taps(*X[7:-5].T))


def test_pairing_in_other_ways():
    x, y, expected = FRAME.a, FRAME.b, taps(*X.T)
    assert_close(warned("paired by date", taps, x.sample(frac=1, random_state=0), y), expected)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = taps(x.drop(DAYS[100]), y.drop(DAYS[200]))
    assert_close(found, taps(*np.delete(X, [100, 200], axis=0).T))
    assert ["jump" in str(w.message) for w in caught] == [False, True, True]
    zoned = FRAME.tz_localize("UTC")
    assert_close(taps(zoned.a, zoned.b.tz_convert("Asia/Tokyo")), expected)
    rounded = [pd.Index(times, name="time") for times in (STEPS / 250, STEPS * 0.004)]
    assert_close(taps(x.set_axis(rounded[0]), y.set_axis(rounded[1])), expected)
    assert_close(taps(x, y.reset_index(drop=True)), expected)


def test_labels_that_cannot_pair_samples():
    x, y, expected = FRAME.a, FRAME.b, taps(*X.T)
    for other in (
        y.shift(1000, "D"),
        y.shift(398, "D"),
        y.shift(12, "h"),
        y.tz_localize("Asia/Tokyo"),
        y.set_axis(DAYS - DAYS[0]),
    ):
        assert_close(warned("dates of x and y differ, but", taps, x, other), expected)
    found = warned("different indexes", taps, x.set_axis(STEPS), y.set_axis(STEPS + 5))
    assert_close(found, expected)
    with pytest.raises(ValueError, match="one length, not 400 and 399"):
        taps(x, y[1:].shift(1000, "D"))


def test_a_filter_pairs_trials_by_label():
    array = xr.DataArray(TRIALS, {"trial": range(8)}, ("trial", "time", "channel"))
    x, y, expected = array[..., :1], array[..., 1:], taps(TRIALS[..., :1], TRIALS[..., 1:])
    assert_close(taps(x, y[::-1].T), expected)
    assert_close(warned("trials of x and y", taps, x, y.assign_coords(trial=range(1, 9))), expected)


def test_signals_at_different_rates_are_not_paired():
    for y in (FRAME.b[::2], FRAME.b[::7], FRAME.b.set_axis(dates("h", "2020"))):
        with pytest.raises(ValueError, match=r"different steps in time, .*1 day.*; resample"):
            taps(FRAME.a, y)
    for rate, length in [(64, 200), (100, 400), (125, 390)]:
        with pytest.raises(ValueError, match=f"x is at {rate} Hz and y at 128 Hz; resample"):
            taps(raw(X[:length], rate), raw(X, 128))
    warned("different steps", lags, [raw(X, 250), raw(X, 256)])
    # Plain numbers may be the same times in two units.
    x, y = (FRAME.set_axis(pd.Index(STEPS * unit, name="time")) for unit in (1, 2))
    assert_close(
        warned("different steps in time, 1 and 2, .* position", taps, x.a, y.b), taps(*X.T)
    )


def sampled(rate, unit="ns", length=2000, jitter=0):
    """Dated samples, with the times rounded to that unit."""
    times = np.arange(length) + jitter * np.random.default_rng(rate).uniform(-1, 1, length)
    index = DAYS[0] + pd.to_timedelta(times / rate, "s").round(unit)
    return pd.DataFrame(plain.coloured((length, 2)), index, ["a", "b"])


@pytest.mark.parametrize("unit", ["ns", "ms"])
@pytest.mark.parametrize(("slow", "fast"), [(250, 256), (125, 128), (300, 330), (100, 110)])
def test_close_rates_are_told_apart(slow, fast, unit):
    x, y = sampled(slow, unit), sampled(fast, unit)
    with pytest.raises(ValueError, match=r"different steps in time.*resample"):
        taps(x.a, y.b)
    warned("trials of x have different steps", lags, [x, y])
    model = bt.fit_var(y, 1)
    assert model.fs == pytest.approx(fast, 2e-4)
    warned("was fitted to have different steps", model.residuals, sampled(slow))


def test_rates_are_compared_across_kinds_of_clock():
    slow, fast = raw(X, 250), sampled(1000, length=len(X))
    warned(
        "fitted to have different steps.* 0.001 s and 0.004", bt.fit_var(slow, 1).residuals, fast
    )
    warned("trials of x have different steps", lags, [slow, fast])
    warned("different steps in time, 0.004 and 0.001 s", taps, raw(X[:, :1], 250), fast.b)
    assert_close(lags([slow, FRAME.set_axis(sampled(250, length=len(X)).index)]), lags(X))


def test_a_list_of_dated_series_is_in_doubt():
    series = [pd.Series(row, DAYS[:2]) for row in X]
    assert_close(warned("list of series", lags, series), lags(X))
    assert_close(lags([row for _, row in FRAME.iterrows()]), lags(X))


@pytest.mark.parametrize("kind", ["Float64", "double[pyarrow]"])
def test_an_xarray_around_a_column_of_pandas(kind):
    assert_close(lags(FRAME.a.astype(kind).rename_axis("time").to_xarray()), lags(X[:, 0]))


@pytest.mark.parametrize("length", [6, 13, 50, 2000])
@pytest.mark.parametrize("rate", [251, 256, 300, 512])
def test_rounding_and_jitter_make_no_other_rate(rate, length):
    exact = sampled(rate, length=length)
    model, samples = bt.fit_var(sampled(rate), 1), exact.to_numpy()
    for x in (sampled(rate, "ms", length), sampled(rate, "ns", length, 0.12)):
        assert_close(lags([exact, x]), lags([samples, samples]))
        assert_close(model.residuals(x), model.residuals(samples))
        late = x.b.shift(1, "h")
        assert_close(warned("dates .* by position", taps, exact.a, late), taps(*samples.T))


def test_a_model_may_have_any_step_of_a_rounded_clock():
    model, x = bt.fit_var(sampled(250), 1), sampled(256, "ms")
    assert_close(model.residuals(x), model.residuals(x.to_numpy()))


def test_some_of_an_uneven_clock_has_its_rate():
    rng = np.random.default_rng(0)
    x = sampled(1).set_axis(DAYS[0] + pd.to_timedelta(rng.uniform(0.4, 1.6, 2000).cumsum(), "s"))
    kept = rng.random(2000) < 0.9
    with pytest.warns(bt.FitWarning, match="paired by date|jump"):
        assert_close(taps(x.a, x.b[kept]), taps(*x[kept].to_numpy().T))


def raw(x, rate=100, kinds="eeg", **options):
    info = mne.create_info(list("abc")[: x.shape[1]], rate, kinds)
    return mne.io.RawArray(x.T.copy(), info, verbose="error", **options)


@pytest.mark.parametrize("preload", [True, False])
def test_bad_spans_in_epochs_are_those_of_the_raw(preload):
    whole = raw(X, first_samp=70)
    whole.set_annotations(
        mne.Annotations([0.49, 1.7, 3], [0.2, 0.054, 0.3], ["BAD_a", "bad", "go"])
    )
    holed = whole.get_data(reject_by_annotation="NaN", verbose="error").T
    events = np.column_stack([80 + STEPS[::50], 0 * STEPS[:8], 1 + 0 * STEPS[:8]])
    options = {"baseline": None, "reject_by_annotation": False, "verbose": "error"}
    epochs = mne.Epochs(whole, events, tmin=-0.1, tmax=0.39, preload=preload, **options)
    for x, plain_x in [(whole, holed), (epochs, holed.reshape(8, 50, 2))]:
        assert_close(lags(x), bt.autocovariance(plain_x, 2, nan_policy="omit"))
        assert np.isfinite(x.get_data(verbose="error")).all()
    assert_close(lags(epochs.copy().load_data().shift_time(0.05)), lags(epochs))


def test_epochs_are_paired_by_their_selection():
    def epochs(trials, *dropped):
        made = mne.EpochsArray(trials.swapaxes(1, 2), raw(X[:, :1]).info, verbose="error")
        return made.drop(list(dropped), verbose="error")

    x, y = TRIALS[..., :1], TRIALS[..., 1:]
    assert_close(taps(epochs(x, 0), epochs(y, 0)), taps(x[1:], y[1:]))
    found = warned("selection: 6 are shared, of 7 and 7", taps, epochs(x, 0), epochs(y, 7))
    assert_close(found, taps(x[1:7], y[1:7]))
    assert_close(warned("7 are shared", taps, epochs(x), epochs(y, 0)), taps(x[1:], y[1:]))
    # These count different lists of events.
    assert_close(warned("by position", taps, epochs(x[1:]), epochs(y, 0)), taps(x[1:], y[1:]))


def test_epochs_of_different_events():
    samples = plain.coloured((4000, 2))

    def epochs(channel, onsets, offset=0):
        whole = raw(samples[:, [channel]], first_samp=offset)
        events = np.column_stack([onsets + offset, 0 * onsets, 1 + 0 * onsets])
        return mne.Epochs(whole, events, None, 0, 0.49, None, preload=True, verbose="error")

    def expected(*onsets):
        return taps(
            *(samples[rows[:, None] + STEPS[:50], i, None] for i, rows in enumerate(onsets))
        )

    even = 100 * STEPS[:38]
    uneven = even + np.random.default_rng(0).integers(40, size=38)
    for x, y, offset in [
        (even[1:], even[:-1], 0),
        (np.delete(even, 5), np.delete(even, 20), 1234),
        (uneven[1:], uneven[:-1], 1234),
        (even, uneven, 0),
    ]:
        found = warned("different events, .* by position", taps, epochs(0, x), epochs(1, y, offset))
        assert_close(found, expected(x, y))
    for x, y, offset in [(even, even, 7), (uneven, uneven + STEPS[:38] % 2, uneven[1] - uneven[0])]:
        assert_close(taps(epochs(0, x), epochs(1, y, offset)), expected(x, y))
    made = epochs(1, uneven)
    numbered = mne.EpochsArray(made.get_data(), made.info, verbose="error")
    assert_close(taps(epochs(0, uneven), numbered), expected(uneven, uneven))


@pytest.mark.parametrize("kind", ["emg", "misc", "resp"])
def test_channels_that_mne_does_not_count_as_data(kind):
    x = raw(samples := plain.coloured((400, 3)), kinds=["eeg", "eeg", kind])
    assert_close(warned(r"channels \['c'\] of x are left out", lags, x), lags(samples[:, :2]))
    assert_close(MODEL.residuals(x), MODEL.residuals(samples[:, :2]))
    assert_close(lags(x.set_channel_types({"c": "eeg"}, verbose="error")), lags(samples))


def test_an_error_counts_samples_as_the_caller_does():
    y = FRAME.b.mask(STEPS == 30)
    for x, words in [(FRAME.a[::-1], "newest first"), (FRAME.a[5:], "paired by date")]:
        with pytest.warns(match=words), pytest.raises(ValueError, match="y has NaN at sample 30"):
            taps(x, y)


def test_labels_that_a_function_reads_past():
    def read_by_position(x):
        n, m = (len(x), 1) if x.ndim == 1 else x.shape[-2:]
        return bt.StationaryGaussian(np.eye(n, 1)[..., None] * np.eye(m)).logpdf(x)

    warned("newest first, but", read_by_position, FRAME[::-1])
    warned("jump by 2 days", read_by_position, FRAME.drop(DAYS[9]))
    warned("transpose it", read_by_position, ARRAY.T)
    law = bt.StationaryGaussian(np.eye(400, 1)[..., None] * np.eye(2))
    for x in (FRAME[::-1].reset_index(), pa.Table.from_pandas(FRAME[::-1])):
        assert_close(warned("newest first, but", law.condition, x).mean, X[::-1])
    with warnings.catch_warnings(record=True) as caught:
        for x in (X, FRAME, FRAME.a, ARRAY, ARRAY.expand_dims(["u", "v"])):
            read_by_position(x)
    assert not caught


def test_no_package_is_imported_for_another_ones_object():
    code = """
import datetime, sys
import blocktoeplitz as bt
others = {"pandas", "polars", "pyarrow", "xarray", "cftime", "dask"}
x = [1.0, 3.0, 2.0, 5.0]
bt.autocovariance(x, 1)
assert not others & set(sys.modules)
import polars
days = [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)]
bt.autocovariance(polars.DataFrame({"x": x, "when": days}), 1)
assert others & set(sys.modules) == {"polars"}
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_generated_labels():
    assert len(fuzzing.tally(generated_labels.outcome, range(60))) == 3


def test_generated_containers():
    assert len(fuzzing.tally(generated_labels.container_outcome, range(40))) == 4


def test_the_functions_of_matrices_take_no_null_for_a_number():
    column = pa.chunked_array([pa.array([1, None, 3]).dictionary_encode()])
    masked = dask.array.ma.masked_equal(dask.array.from_array(np.array([1, 0, 3])), 0)
    for b in (column, pa.table({"a": column}), masked):
        with pytest.raises(ValueError, match=r"NaN|masked"):
            bt.solve([2, 1, 0], b)
    law, gapped = bt.StationaryGaussian([2, 1, 0]), [[1], [np.nan], [3]]
    found = law.logpdf([pa.table({"a": column})] * 2, nan_policy="omit")
    assert_close(found, law.logpdf([gapped] * 2, nan_policy="omit"))
