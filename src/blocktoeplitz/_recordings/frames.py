"""The numbers, names and dates of pandas, polars and Arrow tables, importing none of them.

Each library converts its own numbers, since `numpy.asarray` may turn a null into one, not into NaN.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import Array
from . import clocks, stamps
from .labelled import Labelled, Notes
from .motion import LEAST_ROWS
from .store import package_of

_PROBED_ROWS = 10_000


def is_arrow(x: Any) -> bool:
    """Whether it is an Arrow table, or one column."""
    return package_of(x) == "pyarrow" and hasattr(x, "drop_null")


def is_pandas(x: Any) -> bool:
    return hasattr(x, "iloc") and "pandas" in sys.modules


def is_frame(x: Any) -> bool:
    """Whether it is any kind of data frame. A series counts, as a frame of one column."""
    return package_of(x) == "polars" or is_arrow(x) or hasattr(x, "iloc") or hasattr(x, "columns")


def is_series(x: Any) -> bool:
    # On a series, pandas would look the attribute "columns" up among the row labels.
    return getattr(x, "ndim", 2) == 1 or not hasattr(x, "columns")


def _column_names(x: Any) -> tuple[str, ...] | None:
    if not is_series(x):
        return tuple(map(str, x.columns))
    return (str(x.name),) if x.name not in (None, "") else None


class _Column(NamedTuple):
    name: str
    dtype: Any
    kind: str
    """As in NumPy, but "f" for all numbers, "M" for all dates, and "O" for all that has no use."""
    values: Any = None
    """An array of numbers. Times are `Stamps`, or pandas' own."""


def _of_times(name: str, dtype: Any, times: Array, zone: Any) -> _Column:
    return _Column(name, dtype, times.dtype.kind, stamps.of_datetimes(times, zone))


def _polars_column(series: Any) -> _Column:
    polars, name, dtype = sys.modules["polars"], series.name, series.dtype
    if dtype.is_numeric() or dtype == polars.Boolean:
        floats = series if dtype == polars.Float32 else series.cast(polars.Float64)
        return _Column(name, dtype, "f", floats.to_numpy())
    if dtype.is_temporal() and dtype != polars.Time:
        return _of_times(name, dtype, series.to_numpy(), getattr(dtype, "time_zone", None))
    return _Column(name, dtype, "O")


def _arrow_column(name: str, values: Any) -> _Column:
    types, dtype = sys.modules["pyarrow"].types, (values := checks.decode_arrow(values)).type
    if types.is_integer(dtype) or types.is_boolean(dtype) or types.is_decimal(dtype):
        values = values.cast("float64", safe=False)
    if types.is_floating(values.type):
        return _Column(name, dtype, "f", np.asarray(values))
    if types.is_timestamp(dtype) or types.is_date(dtype) or types.is_duration(dtype):
        return _of_times(name, dtype, np.asarray(values), getattr(dtype, "tz", None))
    # Arrow knows this type only once pandas has been imported.
    if getattr(dtype, "extension_name", None) == "pandas.period":
        periods = sys.modules["pandas"].Index(values.to_pandas())
        return _Column(name, dtype, "M", stamps.of_index(periods))
    return _Column(name, dtype, "O")


def _as_index(values: Any) -> Any:
    """A column or an index of pandas, without any encoding by Arrow, which pandas cannot read."""
    pandas = sys.modules["pandas"]
    if hasattr(values.dtype, "pyarrow_dtype"):
        plain = checks.decode_arrow(values.array.__arrow_array__())
        return pandas.Index(pandas.arrays.ArrowExtensionArray(plain), name=values.name)
    return values if isinstance(values, pandas.Index) else pandas.Index(values)


def _pandas_column(series: Any) -> _Column:
    name, dtype = str(series.name), series.dtype
    if hasattr(dtype, "pyarrow_dtype"):
        column = _arrow_column(name, series.array.__arrow_array__())
        return column if column.kind == "f" else column._replace(values=series)
    held = getattr(dtype, "categories", series).dtype
    if held.kind in "biufc":
        needs_nan = held.kind in "biu" and not isinstance(dtype, np.dtype)
        values = series.to_numpy(float if needs_nan else held.type, na_value=np.nan)
        return _Column(name, dtype, "f", values)
    is_dated = sys.modules["pandas"].api.types.infer_dtype(series) in ("date", "datetime", "period")
    return _Column(name, dtype, "M" if is_dated else dtype.kind, series)


def _clock_column(columns: list[_Column]) -> _Column | None:
    """The only column of dates. Durations may be data, unless they are named as time."""
    found = [c for c in columns if c.kind == "M" or (c.kind == "m" and clocks.is_time_name(c.name))]
    return found[0] if len(found) == 1 and len(columns) > 1 else None


def _stack(columns: list[_Column], name: str) -> Labelled:
    for column in columns:
        if column.kind != "f":
            held = f"column {column.name!r} of {name} holds {column.dtype}"
            raise TypeError(f"{held}, not numbers; drop it, or convert it")
    names = tuple(column.name for column in columns)
    return Labelled(np.array([c.values for c in columns]).T, names if any(names) else None)


def read_pandas(frame: Any, name: str) -> Labelled:
    """Its numbers, names and index. A column of dates replaces an index that has none."""
    names, index = _column_names(frame), _as_index(frame.index)
    table = frame.to_frame(names[0] if names else "") if frame.ndim == 1 else frame
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in table.dtypes):
        values = table.to_numpy(np.result_type(bool, *set(table.dtypes)))  # perhaps with no copy
        return Labelled(values, names, index=index)
    columns = [_pandas_column(series) for _, series in table.items()]
    has_dates = index.dtype.kind in "mM" or index.inferred_type == "period"
    if not has_dates and (clock := _clock_column(columns)):
        index, columns = _as_index(clock.values), [c for c in columns if c is not clock]
    return _stack(columns, name)._replace(index=index)


def _of_columns(columns: list[_Column], indexed: list[Any], name: str) -> Labelled:
    """``indexed`` names the columns in which pandas saved its index."""
    index = [column for column in columns if column.name in indexed]
    clock = next((column for column in index if column.kind in "mM"), _clock_column(columns))
    found = clock and clock.values
    if not found and len(index) == 1 and index[0].kind == "f":
        found = stamps.of_numbers(index[0].values, index[0].name)
    # Any other index of text stays, and is refused: it may hold dates that we have not read.
    kept = [c for c in columns if c is not clock and (c.name not in indexed or c.kind != "f")]
    return _stack(kept, name)._replace(stamps=found)


def read(x: Any, name: str, notes: Notes) -> Labelled:
    """A frame in memory, or a lazy one of polars. Its column of dates is no channel."""
    if package_of(x) == "polars":
        x = x.collect() if hasattr(x, "collect") else x
        columns = map(_polars_column, x if hasattr(x, "columns") else [x])
        given = _of_columns(list(columns), [], name)
    elif is_arrow(x) and hasattr(x, "columns"):
        indexed = (x.schema.pandas_metadata or {}).get("index_columns", [])
        given = _of_columns(list(map(_arrow_column, x.column_names, x.columns)), indexed, name)
    elif is_arrow(x):
        given = _of_columns([_arrow_column("", x)], [], name)
    elif is_pandas(x):
        given = read_pandas(x, name)
        given = given._replace(stamps=stamps.of_index(given.index))
    else:
        return Labelled(checks.numeric(x, name), _column_names(x))
    note_misplaced_time(x, given, name, notes)
    return given


def _is_clock(data: Any, position: int, name: str) -> bool:
    """Whether a column is named as time and moves like it. ``"T"`` may be a temperature."""
    if name == "T" or not (clocks.is_time_name(name) or name == "year"):
        return False
    clock = clocks.recognize(np.asarray(data[:_PROBED_ROWS, position]), name, "", by_steps=False)
    return bool(clock and clocks.finest([clock]))


def note_misplaced_time(frame: Any, given: Labelled, name: str, notes: Notes) -> None:
    """If time seems to be one of the frame's channels, or to run along its columns."""
    names = given.names or ()
    # A clock among the outside inputs is there to fit a trend.
    if len(names) > 1 and given.length >= LEAST_ROWS and not name.endswith("exog"):
        for position, column in enumerate(names):
            if _is_clock(given.data, position, column):
                message = f"column {column!r} of {name} looks like time, but is read as a channel"
                notes.add("clock", name, f"{message}; drop it, or make it the index")
    is_undated = is_pandas(frame) and frame.ndim == 2 and not given.stamps
    if is_undated and frame.columns.inferred_type.startswith(("date", "period")):
        message = f"the columns of {name} are dates, but its rows are read as time"
        notes.add("axes", name, f"{message}; transpose it")
