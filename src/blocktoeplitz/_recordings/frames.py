"""The numbers, names and dates of pandas, polars and Arrow tables, importing none of them.

Each library converts its own numbers, since `numpy.asarray` may turn a null into one, not into NaN.
"""

import importlib
import sys
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import Array
from . import clocks, stamps
from .labelled import Labelled, Notes
from .motion import LEAST_ROWS
from .stamps import Stamps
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


def column_names(x: Any) -> tuple[str, ...] | None:
    # On a series, pandas would look these attributes up among the row labels.
    if getattr(x, "ndim", 2) != 1 and hasattr(x, "columns"):
        return tuple(map(str, x.columns))
    return (str(x.name),) if x.name not in (None, "") else None


def _refusal(column: Any, dtype: Any, name: str) -> TypeError:
    return TypeError(
        f"column {column!r} of {name} holds {dtype}, not numbers; drop it, or convert it"
    )


def _clock_column(names: list[Any], kinds: list[str]) -> int | None:
    """The only column of dates, given NumPy's kinds. Durations may be data, unless named time."""
    found = [
        position
        for position, (name, kind) in enumerate(zip(names, kinds, strict=True))
        if kind == "M" or (kind == "m" and clocks.is_time_name(str(name)))
    ]
    return found[0] if len(found) == 1 and len(names) > 1 else None


def _arrow_float(kind: Any) -> np.dtype | None:
    """The floats that hold an Arrow type; None if it is not of numbers."""
    types = sys.modules["pyarrow"].types
    kind = kind.value_type if types.is_dictionary(kind) else kind
    if types.is_floating(kind):
        return np.dtype(kind.to_pandas_dtype())
    is_number = types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind)
    return np.dtype(float) if is_number else None


def _pandas_number(dtype: Any) -> np.dtype | None:
    """NumPy's type for the values of a pandas column; None if they are not numbers."""
    if hasattr(dtype, "pyarrow_dtype"):
        return _arrow_float(dtype.pyarrow_dtype)
    if hasattr(dtype, "categories"):
        return _pandas_number(dtype.categories.dtype)
    return np.dtype(dtype.type) if dtype.kind in "biufc" else None


def pandas_values(frame: Any, name: str) -> Array:
    table, common = frame.to_frame() if frame.ndim == 1 else frame, np.dtype(bool)
    for column, dtype in table.dtypes.items():
        if (held := _pandas_number(dtype)) is None:
            raise _refusal(column, dtype, name)
        common = np.promote_types(common, held)
    if all(isinstance(dtype, np.dtype) for dtype in table.dtypes):  # no nulls, and perhaps no copy
        return table.to_numpy(common)
    return table.to_numpy(common if common.kind in "fc" else float, na_value=np.nan)


def index_by_dates(frame: Any) -> Any:
    """A pandas frame with its column of dates as the index, unless the index has dates already."""
    pandas = sys.modules["pandas"]
    if frame.ndim == 1 or frame.index.dtype.kind in "mM" or frame.index.inferred_type == "period":
        return frame
    kinds = [getattr(dtype, "kind", "O") for dtype in frame.dtypes]
    for position in (position for position, kind in enumerate(kinds) if kind == "O"):
        held = pandas.api.types.infer_dtype(frame.iloc[:, position])
        kinds[position] = "M" if held in ("date", "datetime", "period") else "O"
    if (column := _clock_column(list(frame.columns), kinds)) is None:
        return frame
    others = [position for position in range(len(kinds)) if position != column]
    return frame.iloc[:, others].set_axis(pandas.Index(frame.iloc[:, column]))


class _Column(NamedTuple):
    """A column of polars or Arrow, which holds numbers, times or neither."""

    name: str
    dtype: Any
    numbers: Array | None = None
    times: Stamps | None = None

    @property
    def kind(self) -> str:
        return "O" if not self.times else "m" if self.times.scale == "durations" else "M"


def _polars_column(series: Any) -> _Column:
    polars, dtype = sys.modules["polars"], series.dtype
    column = _Column(series.name, dtype)
    if dtype.is_numeric() or dtype == polars.Boolean:
        floats = series if dtype == polars.Float32 else series.cast(polars.Float64)
        return column._replace(numbers=floats.to_numpy())
    if dtype.is_temporal() and dtype != polars.Time:
        zone = getattr(dtype, "time_zone", None)
        return column._replace(times=stamps.of_datetimes(series.to_numpy(), zone))
    return column


def _arrow_column(name: str, values: Any) -> _Column:
    types = sys.modules["pyarrow"].types
    if types.is_run_end_encoded(values.type):
        values = importlib.import_module("pyarrow.compute").run_end_decode(values)
    values = values.cast(values.type.value_type) if types.is_dictionary(values.type) else values
    kind, column = values.type, _Column(name, values.type)
    if (held := _arrow_float(kind)) is not None:
        return column._replace(numbers=np.asarray(values.cast(held.name, safe=False)))
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        zone = getattr(kind, "tz", None)
        return column._replace(times=stamps.of_datetimes(np.asarray(values), zone))
    # Arrow knows this type only once pandas has been imported.
    if getattr(kind, "extension_name", None) == "pandas.period":
        periods = sys.modules["pandas"].Index(values.to_pandas())
        return column._replace(times=stamps.of_index(periods))
    return column


def _arrow_columns(x: Any) -> list[_Column]:
    if hasattr(x, "columns"):
        return list(map(_arrow_column, x.column_names, x.columns))
    return [_arrow_column("", x)]


def _stacked(columns: list[_Column], name: str) -> Array:
    for column in columns:
        if column.numbers is None:
            raise _refusal(column.name, column.dtype, name)
    return np.array([column.numbers for column in columns]).T


def arrow_values(x: Any, name: str) -> Array:
    return _stacked(_arrow_columns(x), name)


def _of_columns(columns: list[_Column], indexed: list[Any], name: str) -> Labelled:
    """``indexed`` names the columns in which pandas saved its index."""
    names, index = [c.name for c in columns], [c for c in columns if c.name in indexed]
    clock = next((column for column in index if column.times), None)
    if not clock and (position := _clock_column(names, [c.kind for c in columns])) is not None:
        clock = columns[position]
    found = clock and clock.times
    if not found and len(index) == 1 and index[0].numbers is not None:
        found = stamps.of_numbers(index[0].numbers, index[0].name)
    # Any other index of text stays, and is refused: it may hold dates that we have not read.
    kept = [c for c in columns if c is not clock and (c.name not in indexed or c.numbers is None)]
    names = [column.name for column in kept]
    return Labelled(_stacked(kept, name), tuple(names) if any(names) else None, found)


def read(x: Any, name: str, notes: Notes) -> Labelled:
    """A frame in memory, or a lazy one of polars. Its column of dates is no channel."""
    if package_of(x) == "polars":
        x = x.collect() if hasattr(x, "collect") else x
        columns = map(_polars_column, x if hasattr(x, "columns") else [x])
        given = _of_columns(list(columns), [], name)
    elif is_arrow(x):
        saved = hasattr(x, "schema") and x.schema.pandas_metadata
        given = _of_columns(
            _arrow_columns(x), saved.get("index_columns", []) if saved else [], name
        )
    elif is_pandas(x):
        table = index_by_dates(x)
        found = stamps.of_index(table.index)
        given = Labelled(pandas_values(table, name), column_names(table), found, table.index)
    else:
        return Labelled(checks.numeric(x, name), column_names(x))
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
    has_columns = is_pandas(frame) and frame.ndim == 2
    if (
        has_columns
        and not given.stamps
        and frame.columns.inferred_type.startswith(("date", "period"))
    ):
        message = f"the columns of {name} are dates, but its rows are read as time"
        notes.add("axes", name, f"{message}; transpose it")
