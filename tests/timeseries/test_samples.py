"""Every container gives what a plain array does, in a few passes and in pieces."""

import datetime
import decimal

import cloudpickle
import dask.array
import dask.dataframe
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import zarr

import blocktoeplitz as bt
from blocktoeplitz.timeseries._var.estimators import burg

from ..matrices import assert_close
from . import plain
from .test_estimators import METHODS, recordings

X = plain.coloured((400, 2))
HOLED = plain.with_gaps(X, 0.03)
DATES = pd.date_range("2020-01-01", periods=len(X))


def assert_same(model, expected):
    for name in ("coefs", "noise_cov", "mean", "partial_autocorrelation"):
        assert_close(getattr(model, name), getattr(expected, name), 1e-11)
    assert_close(model.criteria["aic"], expected.criteria["aic"])


@pytest.mark.parametrize("demean", [True, False])
@pytest.mark.parametrize("max_lag", [0, 1, 9])
def test_autocovariance_of_trials_and_gaps(max_lag, demean, dtype, pieces, route):
    for x, trials in recordings(dtype):
        found = bt.autocovariance(x, max_lag, demean=demean, nan_policy="omit", workers=2)
        assert_close(found, plain.autocovariance(trials, max_lag, demean))


@pytest.mark.parametrize("seed", range(12))
def test_gaps_anywhere_in_any_chunks(seed, monkeypatch):
    monkeypatch.setattr("blocktoeplitz._recordings.chunked._SHARED_FRACTION", 0)
    monkeypatch.setattr(burg, "_HELD_ENTRIES", seed % 2 << 22)
    rng = np.random.default_rng(seed)
    x = plain.with_gaps(plain.coloured((300, 2), seed=seed), rng.uniform(0, 0.2), seed)
    x[rng.integers(300) :][:12] = np.nan
    lazy = dask.array.from_array(x.reshape(3, 100, 2), (2, int(rng.integers(1, 15)), 1))
    trials = [run for trial in np.split(x, 3) for run in plain.cut(trial)]
    with dask.config.set(scheduler="synchronous"):
        assert_close(bt.autocovariance(lazy, 7, nan_policy="omit"), plain.autocovariance(trials, 7))
        for method in METHODS:
            options = {"max_order": 3, "method": method}
            assert_same(
                bt.fit_var(lazy, nan_policy="omit", **options), bt.fit_var(trials, **options)
            )


def containers(x, folder):
    np.save(folder / "x.npy", x)
    frame = pd.DataFrame(x, columns=["a", "b"], index=DATES)
    yield np.load(folder / "x.npy", mmap_mode="r")
    yield np.ma.masked_equal(np.nan_to_num(x, nan=-999), -999)
    yield dask.array.ma.masked_equal(dask.array.from_array(np.nan_to_num(x, nan=-9), 50), -9)
    yield [dask.array.from_array(x, 70)]
    yield x.tolist()
    yield frame
    yield [frame]
    for kind in ("Float64", "double[pyarrow]"):
        yield frame.astype(kind)
        yield dask.dataframe.from_pandas(frame.astype(kind), npartitions=3)
    yield pl.from_pandas(frame)
    yield pl.from_pandas(frame).lazy()
    yield zarr.array(x, chunks=(64, 1))
    with h5py.File(folder / "x.h5", "w") as file:
        yield file.create_dataset("x", data=x[None])
    with netCDF4.Dataset(folder / "x.nc", "w") as file:
        axes = [file.createDimension(name, size) for name, size in zip("tc", x.shape, strict=True)]
        variable = file.createVariable("x", "f8", axes)
        variable[:] = np.ma.masked_invalid(x)
        yield variable


@pytest.mark.parametrize("method", METHODS)
def test_every_container(method, tmp_path):
    for x in containers(X, tmp_path):
        assert_same(bt.fit_var(x, method=method), bt.fit_var(X, method=method))
    expected = bt.fit_var(plain.cut(HOLED), method=method)
    for x in containers(HOLED, tmp_path):
        assert_same(bt.fit_var(x, method=method, nan_policy="omit"), expected)
        with pytest.raises(ValueError, match=r"sample 3, channel .*nan_policy"):
            bt.fit_var(x, method=method)


class Counted:
    """An array on disk that notes the size of each read."""

    def __init__(self, x):
        self.x, self.shape, self.dtype, self.ndim, self.reads = x, x.shape, x.dtype, x.ndim, []

    def __getitem__(self, key):
        self.reads.append(self.x[key].size)
        return self.x[key]


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: dask.array.from_array(x, (100_000, 4))])
def test_lazy_inputs_are_read_in_a_few_passes(wrap):
    x = plain.coloured((1_100_000, 4))
    calls = [lambda x, m=method: bt.fit_var(x, max_order=6, method=m).coefs for method in METHODS]
    calls += [lambda v, m=m: bt.wiener_filter(v, x[::-1], 3, mode=m) for m in ("full", "valid")]
    for call in calls:
        stored = Counted(x)
        assert_close(call(wrap(stored)), call(x), 1e-10)
        assert sum(stored.reads) <= 3.1 * x.size and max(stored.reads) < x.size / 4


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.tz_localize("UTC"),
        DATES.to_period(),
        DATES - DATES[0],
        DATES.date,
        DATES.strftime("%Y-%m-%d"),
        DATES.strftime("%m/%d/%Y"),
        DATES.strftime("%d.%m.%Y"),
    ],
)
def test_dates_that_run_newest_first(index):
    frame = pd.DataFrame(X, index, ["a", "b"])
    model, turned = bt.fit_var(frame, 2), frame[::-1]
    for call, expected in [
        (lambda: bt.fit_var(turned, 2).coefs, model.coefs),
        (lambda: bt.fit_var([turned, frame], 2).coefs, model.coefs),
        (lambda: bt.autocovariance(turned, 2), bt.autocovariance(X, 2)),
        (lambda: model.forecast(turned, 2).mean, model.forecast(X, 2).mean),
        (lambda: model.residuals(turned), model.residuals(X)),
        (lambda: bt.wiener_filter(turned.a, X[::-1, 1], 3), bt.wiener_filter(*X.T, 3)),
        (lambda: bt.wiener_filter(frame.a, turned.b, 3), bt.wiener_filter(*X.T, 3)),
    ]:
        with pytest.warns(bt.FitWarning, match="newest first, so it is read oldest first"):
            assert_close(call(), expected)


def test_an_error_gives_the_callers_row_in_samples_that_run_newest_first():
    frame = pd.DataFrame(X.copy(), DATES[::-1])
    frame.iloc[5, 1] = np.nan
    with pytest.warns(bt.FitWarning), pytest.raises(ValueError, match="sample 5, channel 1"):
        bt.fit_var(frame, 1)


def test_other_orders_in_time():
    frame = pd.DataFrame(X, DATES, ["a", "b"])
    with pytest.warns(bt.FitWarning, match="newest first"):
        lazy = dask.dataframe.from_pandas(frame[::-1], npartitions=4, sort=False)
        assert_close(bt.autocovariance(lazy, 2), bt.autocovariance(X, 2))
    with pytest.warns(bt.FitWarning, match="not in order"):
        bt.autocovariance(pd.concat([frame, frame]), 2)
    for labels in ([f"row {i}" for i in range(400)], range(400, 0, -1), ["may"] * 400):
        assert_close(bt.autocovariance(frame.set_axis(labels), 2), bt.autocovariance(X, 2))


def test_polars_columns():
    frame = pl.DataFrame({"a": X[:, 0], "b": np.arange(400) % 7, "c": X[:, 1] > 0})
    frame = frame.with_columns(d=pl.Series([decimal.Decimal(i * i % 11) / 4 for i in range(400)]))
    expected = np.column_stack(
        [X[:, 0], np.arange(400) % 7, X[:, 1] > 0, np.arange(400) ** 2 % 11 / 4]
    )
    assert_close(bt.autocovariance(frame, 1), bt.autocovariance(expected, 1))
    assert bt.fit_var(frame, 1).names == tuple("abcd") and bt.fit_var(frame["a"], 1).names == ("a",)
    for value in (datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), "text"):
        with pytest.raises(TypeError, match=r"column 'extra' of x holds .* drop it"):
            bt.fit_var(frame.with_columns(extra=pl.lit(value), another=pl.lit(value)), 1)


def test_trials_are_matched_by_their_columns():
    frame = pd.DataFrame(X, columns=["a", "b"])
    assert bt.fit_var([frame, frame[:50]], 1).names == ("a", "b")
    with pytest.warns(bt.FitWarning, match="channels of trial 1 .* put in that order"):
        assert_same(bt.fit_var([frame, frame[["b", "a"]]], 1), bt.fit_var([X, X], 1))


def test_a_model_fitted_around_gaps_takes_them():
    model = bt.fit_var(HOLED, 2, nan_policy="omit")
    errors = model.residuals(HOLED)
    runs = [model.residuals(run) for run in plain.cut(HOLED) if len(run) > 2]
    assert_close(errors[~np.isnan(errors[:, 0])], np.concatenate(runs))
    assert_close(model.forecast(HOLED, 2).mean, model.forecast(HOLED[-2:], 2).mean)
    with pytest.raises(ValueError, match="gap in its last 2"):
        model.forecast(HOLED[:5], 1)
    with pytest.raises(ValueError, match=r"NaN at sample 3.*nan_policy"):
        bt.fit_var(X, 2).residuals(HOLED)


@pytest.mark.parametrize("options", [{"loading": 0.1}, {"loading": [1, 2], "mode": "full"}])
def test_a_window_far_longer_than_the_samples(options):
    with pytest.raises(ValueError, match=r"too far for 400 samples: .* lags count samples"):
        bt.fit_filter(X[:, 0], X[:, 1], (0, 10**6), **options)
    taps = bt.fit_filter(X[:20, 0], X[:20, 1], (0, 99), loading=0.1, demean=False).taps
    assert taps[:20].all() and abs(taps[20:]).max() < 1e-12


def with_nulls(x):
    """Two columns of whole numbers, with the first one's NaN as each kind of null."""
    first, second = pd.array(x[:, 0], "Int64"), x[:, 1].astype(int)
    column = pa.chunked_array([pa.array(first[:150]), pa.array(first[150:])])
    for coded in (column.dictionary_encode(), pc.run_end_encode(column), column.cast("float32")):
        yield pa.table({"a": coded, "b": second})
    for coded in (
        first,
        pd.Categorical(x[:, 0], np.unique(first.dropna().to_numpy(int))),
        pd.arrays.SparseArray(x[:, 0]),
        pd.arrays.ArrowExtensionArray(column.dictionary_encode()),
        pd.arrays.ArrowExtensionArray(pc.run_end_encode(column)),
    ):
        yield pd.DataFrame({"a": coded, "b": second})
    yield dask.dataframe.from_pandas(pd.DataFrame({"a": first, "b": second}), npartitions=2)
    yield dask.array.ma.masked_equal(dask.array.from_array(np.nan_to_num(x, nan=-999), 50), -999)


def test_a_null_is_never_a_number():
    x = np.column_stack([HOLED[:, 0], X[:, 1]]).round()
    model = bt.fit_var(x, 1, nan_policy="omit")
    law = bt.StationaryGaussian(model.autocovariance(399))
    for given in with_nulls(x):
        assert_close(bt.fit_var(given, 1, nan_policy="omit").coefs, model.coefs)
        np.testing.assert_allclose(model.residuals(given), model.residuals(x))
        assert_close(law.condition(given).mean, law.condition(x).mean)
        with pytest.raises(ValueError, match="nan_policy"):
            bt.fit_var(given, 1)
    column = next(with_nulls(x))["a"]
    law = bt.StationaryGaussian(0.5 ** np.arange(400))
    for given in (column, column.combine_chunks()):
        found = bt.fit_var(given, 1, nan_policy="omit")
        assert_close(found.coefs, bt.fit_var(x[:, 0], 1, nan_policy="omit").coefs)
        assert_close(law.condition(given).mean, law.condition(x[:, 0]).mean)
        assert found.names is None


def test_netcdf_is_never_read_in_a_task_of_dask(tmp_path):
    """It is not thread-safe. Its variables cannot be pickled, which shows up any in a graph."""

    def scheduler(graph, keys, **_):
        cloudpickle.dumps(dict(graph if isinstance(graph, dict) else graph.__dask_graph__()))
        return dask.get(graph, keys)

    trials = np.ma.masked_invalid(HOLED.reshape(2, 200, 2))
    with netCDF4.Dataset(tmp_path / "y.nc", "w") as file, dask.config.set(scheduler=scheduler):
        axes = [file.createDimension(name, size) for name, size in (("time", 200), ("c", 2))]
        for name, trial in zip("ab", X.reshape(2, 200, 2), strict=True):
            file.createVariable(name, "f8", axes)[:] = 2 * trial
        x = [dask.array.from_array(trial, 70) for trial in trials]
        found = bt.wiener_filter(x, list(file.variables.values()), 1, nan_policy="omit")
    assert_close(found[0], 2 * np.eye(2))
