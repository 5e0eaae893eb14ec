"""Generated labelled recordings: each must give the plain array's answer, or warn.

Ordinary labels must not warn, labels that say what is meant must be followed, and none may raise.
Nulls in any encoding, and MNE's bad spans and dropped epochs, must never be fitted.
A long run is ``python -m tests.timeseries.generated_labels 10000``.
"""

import warnings

import dask
import dask.array
import dask.dataframe
import mne
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

import blocktoeplitz as bt

from .. import fuzzing
from ..matrices import assert_close
from . import plain

NAMES = ["a", "b", "c"]
FREQUENCIES = ["ns", "4ms", "s", "15min", "h", "D", "B", "W", "SMS", "MS", "ME", "BME", "QS", "YS"]
ZONES = [None, "UTC", "Europe/London", "America/New_York", "Australia/Sydney"]
FLAWS = ["jump", "repeat", "restart", "shuffle"]


def draw_times(rng, length):
    """An ordinary index, with no frequency to vouch for it."""
    kind, freq = rng.integers(8), rng.choice(FREQUENCIES)
    start = pd.Timestamp("1985") + pd.Timedelta(days=int(rng.integers(7000)))
    if kind == 0:
        return pd.period_range(start, periods=length, freq=rng.choice(["h", "D", "W", "M", "Q"]))
    if kind == 1:
        calendar, freq = rng.choice(["noleap", "360_day", "julian"]), rng.choice(["6h", "D", "MS"])
        return xr.date_range("0850", periods=length, freq=freq, calendar=calendar, use_cftime=True)
    if kind == 2:
        return pd.Index((np.arange(length) - 20) / rng.choice([1, 250, 44_100]), name="time")
    if kind == 3:
        return pd.to_timedelta(np.arange(length) * 4, str(rng.choice(["ns", "ms", "h"])))
    dates = pd.date_range(start, periods=length, freq=freq, tz=ZONES[rng.integers(len(ZONES))])
    dates = pd.DatetimeIndex(dates, freq=None)
    if kind == 4 and freq in ("D", "B", "W", "MS", "ME"):
        return dates.strftime(str(rng.choice(["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y"])))
    return dates


def as_xarray(x, times, names, rng):
    """``x`` is (T, m) or (trials, T, m), and its axes are shuffled."""
    dims = ("trial", "time", "channel")[-x.ndim :]
    array = xr.DataArray(x, {"time": times.rename("time"), "channel": names}, dims)
    array = array.transpose(*map(str, rng.permutation(dims)))
    return array.chunk(time=int(rng.integers(20, 90))) if rng.random() < 0.2 else array


def dressed(x, times, names, rng):
    """The samples in some container that can hold these labels."""
    if x.ndim == 3 and rng.random() < 0.5:
        return [dressed(trial, times, names, rng) for trial in x]
    kind = rng.integers(6)
    if x.ndim == 3 or kind == 0 or isinstance(times, xr.CFTimeIndex):
        return as_xarray(x, times, names, rng)
    frame = pd.DataFrame(x, times, names)
    if kind == 1:
        return dask.dataframe.from_pandas(frame, npartitions=int(rng.integers(1, 5)), sort=False)
    if kind > 2 and isinstance(times, pd.DatetimeIndex):
        table = frame.reset_index(names="when")
        return [table, pl.from_pandas(table), pa.Table.from_pandas(frame)][kind - 3]
    return frame


def flawed_rows(flaw, length, rng):
    """Which of ``length + 20`` even times the rows have."""
    rows, at = np.arange(length), int(rng.integers(5, length - 5))
    if flaw == "shuffle":
        return rng.permutation(rows)
    return rows + (rows >= at) * {"jump": 20, "repeat": -1, "restart": -at, None: 0}[flaw]


def draw_call(x, rng, needs_all_rows):
    """A function of one recording, and whether it has a model's channels to go by."""
    kind = rng.integers(3 if x.ndim == 3 else 4 if needs_all_rows else 5)
    if kind == 0:
        return lambda given: bt.autocovariance(given, 3), False
    if kind == 1:
        method = rng.choice(["burg", "least-squares"])
        return lambda given: bt.fit_var(given, 2, method=method).coefs, False
    fitted = bt.fit_var(x, 2, method="burg")
    model = bt.VARModel(fitted.coefs, fitted.noise_cov, names=NAMES[: x.shape[-1]])
    return [
        lambda given: np.array([model.whiteness(given, 4).statistic]),
        model.residuals,
        lambda given: model.forecast(given, 2).mean,
    ][kind - 2], True


def answer(call, *arguments):
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", bt.FitWarning)
        found = call(*arguments)
    return found, {str(w.message) for w in caught if w.category is bt.FitWarning}


def draw_pair(x, times, flaw, rng):
    """Inputs and outputs that cover different times, perhaps; and the samples that they share."""
    length, m = x.shape[-2:]
    y = x[..., :1] + plain.coloured((length, 1), seed=int(rng.integers(1 << 30)))
    early, late = rng.integers(1, 9, 2) * (not flaw and rng.random() < 0.5)
    spans = [np.arange(length - late), np.arange(early, length)][:: rng.choice([1, -1])]
    orders = rng.choice([1, 1, -1], 2)
    given = [
        dressed(part[..., rows[::order], :], times[rows[::order]], names, rng)
        for part, rows, order, names in zip((x, y), spans, orders, (NAMES[:m], ["y"]), strict=True)
    ]
    shared = [part[..., early : length - late, :] for part in (x, y)]
    return given, shared, bool(early) or min(orders) < 0


def outcome(seed):
    rng = np.random.default_rng(seed)
    length, m, count = int(rng.integers(60, 150)), int(rng.integers(1, 4)), int(rng.integers(2, 5))
    x = plain.coloured((count * length, m), seed=seed).reshape(count, length, m)
    x = x if rng.random() < 0.3 else x[0]
    flaw = rng.choice(FLAWS) if rng.random() < 0.3 else None
    times = draw_times(rng, length + 20)[flawed_rows(flaw, length, rng)]
    if rng.random() < 0.3:
        given, samples, may_warn = draw_pair(x, times, flaw, rng)

        def call(x, y):
            return bt.wiener_filter(x, y, 2, mode="valid")

    else:
        call, has_names = draw_call(x, rng, flaw == "jump")
        order = rng.choice([1, 1, -1])
        channels = rng.permutation(m) if has_names and rng.random() < 0.3 else np.arange(m)
        names = [NAMES[channel] for channel in channels]
        if has_names and rng.random() < 0.1:
            names[-1], flaw = "z", "name"
        given = [dressed(x[..., ::order, :][..., channels], times[::order], names, rng)]
        samples, may_warn = [x], order < 0 or names != NAMES[:m]
    (expected, usual), (found, said) = answer(call, *samples), answer(call, *given)
    if flaw:
        assert any("newest first, so" not in words for words in said - usual), f"a silent {flaw}"
        return "warned"
    assert_close(found, expected, 1e-9)
    assert may_warn or len(said) == len(usual), f"a needless warning: {said - usual}"
    return "followed the labels" if may_warn else "gave the plain answer"


def as_column(values, rng):
    """Whole numbers and NaN as an Arrow column, in some type, encoding and chunks."""
    column = pa.array(values, from_pandas=True).cast(str(rng.choice(["int8", "int64", "float64"])))
    cut = int(rng.integers(len(values)))
    column = pa.chunked_array([column[:cut], column[cut:]])
    return [column, column.dictionary_encode(), pc.run_end_encode(column)][rng.integers(3)]


def as_series(values, rng):
    kind, known = rng.integers(5), np.unique(values[~np.isnan(values)]).astype(int)
    if kind == 0:
        return pd.Categorical(values, rng.permutation(known))
    if kind == 1:
        return pd.arrays.ArrowExtensionArray(as_column(values, rng))
    if kind == 2:
        return pd.arrays.SparseArray(values, fill_value=rng.choice([0, np.nan]))
    is_holed = np.isnan(values).any()
    return pd.array(values, "Int16") if is_holed or kind == 3 else values.astype(int)


def with_nulls(x, rng):
    kind, columns = rng.integers(4), list(zip(NAMES, x.T, strict=False))
    if kind == 0:
        return pa.table({name: as_column(values, rng) for name, values in columns})
    if kind == 1:
        return pl.DataFrame(dict(columns), nan_to_null=True).cast(pl.Int32)
    if kind == 2:
        return pd.DataFrame({name: as_series(values, rng) for name, values in columns})
    masked = np.ma.array(np.nan_to_num(x, nan=99).astype(int), mask=np.isnan(x))
    return dask.array.from_array(masked, (int(rng.integers(20, 90)), 1))


def as_epochs(x, rate, rng):
    """Of ``(trials, T, m)``, with a bad span and some dropped; its samples; and the kept trials."""
    (count, length, m), first = x.shape, int(rng.integers(100))
    samples, info = x.reshape(-1, m).copy(), mne.create_info(m, rate, "eeg")
    raw = mne.io.RawArray(samples.T.copy(), info, first)
    start, width = int(rng.integers(len(samples) - 20)), int(rng.integers(1, 20))
    raw.set_annotations(mne.Annotations([start / rate], [width / rate], ["BAD"]))
    samples[start : start + width] = np.nan
    events = [[first + trial * length + 3, 0, 1] for trial in range(count)]
    options = {"baseline": None, "reject_by_annotation": False, "preload": rng.random() < 0.5}
    epochs = mne.Epochs(raw, np.array(events), None, -3 / rate, (length - 4) / rate, **options)
    is_kept = np.arange(count) != rng.integers(2 * count)
    return epochs.drop(~is_kept), samples.reshape(x.shape), is_kept


def container_outcome(seed):
    rng = np.random.default_rng(seed)
    length, m = int(rng.integers(60, 150)), int(rng.integers(1, 4))
    x = plain.coloured((5 * length, m + 1), seed=seed)
    if rng.random() < 0.7:
        x = (10 * x[:length, :m] / x.std()).round()
        x[:-2][rng.random((length - 2, m)) < rng.choice([0, 0.03], m)] = np.nan
        model = bt.fit_var(x, 2, method="burg", nan_policy="omit")
        call = [lambda x: bt.autocovariance(x, 3, nan_policy="omit"), model.residuals][seed % 2]
        (expected, usual), (found, said) = answer(call, x), answer(call, with_nulls(x, rng))
        np.testing.assert_allclose(found, expected, 1e-9, 1e-9)
        assert said == usual
        return "left out the nulls" if np.isnan(x).any() else "had no nulls"
    x, rate = x.reshape(5, length, -1), rng.choice([100, 256, 600.615])
    with mne.use_log_level("error"):
        sides = [as_epochs(part, rate, rng) for part in (x[..., :m], x[..., m:])]
        given, samples, kept = zip(*sides, strict=True)
        found, said = answer(lambda: bt.wiener_filter(*given, 2, mode="valid"))
    shared = [part[kept[0] & kept[1]] for part in samples]
    assert_close(found, bt.wiener_filter(*shared, 2, mode="valid", nan_policy="omit"), 1e-9)
    assert bool(said) == (kept[0] != kept[1]).any()
    return "paired the epochs" if said else "left out the bad spans"


if __name__ == "__main__":
    fuzzing.main(lambda seed: (outcome(seed), container_outcome(seed)))
