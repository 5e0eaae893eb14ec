"""The numbers, names and dates of pandas, polars and Arrow tables, importing none of them."""

import importlib
import sys
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array
from . import clocks, stamps
from .stamps import Stamps

_PROBED_ROWS, _LEAST_ROWS = 10_000, 8


def _is_polars(x: Any) -> bool:
    return type(x).__module__.partition(".")[0] == "polars"


def is_arrow(x: Any) -> bool:
    """Whether it is an Arrow table, or one column."""
    return type(x).__module__.partition(".")[0] == "pyarrow" and hasattr(x, "drop_null")


def is_pandas(x: Any) -> bool:
    return hasattr(x, "iloc") and "pandas" in sys.modules


def is_table(x: Any) -> bool:
    """Whether it is of a library that we know, and so may have a column of dates."""
    return _is_polars(x) or is_arrow(x) or is_pandas(x)


def is_frame(x: Any) -> bool:
    """Whether it is any kind of data frame. A series counts, as a frame of one column."""
    return _is_polars(x) or hasattr(x, "iloc") or hasattr(x, "columns")


def _decode(column: Any) -> Any:
    """An Arrow column of plain values. NumPy would take an encoded null for some other value."""
    types = sys.modules["pyarrow"].types
    if types.is_run_end_encoded(column.type):
        column = importlib.import_module("pyarrow.compute").run_end_decode(column)
    return column.cast(column.type.value_type) if types.is_dictionary(column.type) else column


def collect(x: Any) -> Any:
    """A lazy polars frame computed, and Arrow data as a table of decoded columns."""
    if not is_arrow(x):
        return x.collect() if _is_polars(x) and hasattr(x, "collect") else x
    table = sys.modules["pyarrow"].table
    if not hasattr(x, "columns"):
        return table([_decode(x)], [""])
    return table(list(map(_decode, x.columns)), x.column_names, metadata=x.schema.metadata)


def column_names(x: Any) -> tuple[str, ...] | None:
    if is_arrow(x):
        return tuple(x.column_names) if any(x.column_names) else None
    # On a series, pandas would look these attributes up among the row labels.
    if getattr(x, "ndim", 2) != 1 and hasattr(x, "columns"):
        return tuple(map(str, x.columns))
    return (str(x.name),) if x.name not in (None, "") else None


def _refusal(column: Any, dtype: Any, name: str) -> TypeError:
    return TypeError(f"column {column!r} of {name} holds {dtype}, not numbers; drop it")


def values(frame: Any, name: str) -> Array:
    """A frame's numbers, with NaN for its nulls.

    Each library converts its own, since `numpy.asarray` may turn a null into a number.
    """
    if _is_polars(frame):
        return _polars_values(frame, name)
    if is_arrow(frame):
        return _arrow_values(frame, name)
    return _pandas_values(frame, name) if hasattr(frame, "iloc") else checks.numeric(frame, name)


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


def _pandas_values(frame: Any, name: str) -> Array:
    table, common = frame.to_frame() if frame.ndim == 1 else frame, np.dtype(bool)
    for column, dtype in table.dtypes.items():
        if (held := _pandas_number(dtype)) is None:
            raise _refusal(column, dtype, name)
        common = np.promote_types(common, held)
    if all(isinstance(dtype, np.dtype) for dtype in table.dtypes):  # no nulls, and perhaps no copy
        return table.to_numpy(common)
    return table.to_numpy(common if common.kind in "fc" else float, na_value=np.nan)


def _polars_values(frame: Any, name: str) -> Array:
    polars = sys.modules["polars"]
    table = frame.to_frame() if isinstance(frame, polars.Series) else frame
    for column, dtype in table.schema.items():
        if not (dtype.is_numeric() or dtype == polars.Boolean):
            raise _refusal(column, dtype, name)
    is_float32 = all(dtype == polars.Float32 for dtype in table.dtypes)
    return (table if is_float32 else table.cast(polars.Float64)).to_numpy()


def _arrow_values(table: Any, name: str) -> Array:
    columns = []
    for field, column in zip(table.schema, table.columns, strict=True):
        if (held := _arrow_float(field.type)) is None:
            raise _refusal(field.name, field.type, name)
        columns.append(column.cast(held.name, safe=False).to_numpy())
    return np.column_stack(columns) if columns else np.empty((len(table), 0))


def _clock_column(names: list[Any], kinds: list[str]) -> int | None:
    """The only column of dates, given NumPy's kinds. Durations may be data, unless named time."""
    found = [
        position
        for position, (name, kind) in enumerate(zip(names, kinds, strict=True))
        if kind == "M" or (kind == "m" and clocks.is_time_name(str(name)))
    ]
    return found[0] if len(found) == 1 and len(names) > 1 else None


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


def _column_stamps(column: Any, zone: str | None) -> Stamps:
    times = np.asarray(column)
    scale = "durations" if times.dtype.kind == "m" else "UTC" if zone else "dates"
    return stamps.of_datetimes(times, scale)


def _split_polars_dates(frame: Any) -> tuple[Any, Stamps | None]:
    polars = sys.modules["polars"]
    if isinstance(frame, polars.Series):
        return frame, None
    known = {polars.Date: "M", polars.Datetime: "M", polars.Duration: "m"}
    kinds = [known.get(dtype.base_type(), "O") for dtype in frame.dtypes]
    if (position := _clock_column(frame.columns, kinds)) is None:
        return frame, None
    column = frame.to_series(position)
    zone = getattr(column.dtype, "time_zone", None)
    return frame.drop(column.name), _column_stamps(column.to_numpy(), zone)


def _is_period(kind: Any) -> bool:
    """Arrow knows this type only once pandas has been imported."""
    return getattr(kind, "extension_name", None) == "pandas.period"


def _arrow_kind(kind: Any) -> str:
    types = sys.modules["pyarrow"].types
    is_date = types.is_timestamp(kind) or types.is_date(kind) or _is_period(kind)
    return "M" if is_date else "m" if types.is_duration(kind) else "O"


def _split_arrow_dates(table: Any) -> tuple[Any, Stamps | None]:
    found = None
    # pandas saves its index as columns, and lists them. It describes a range with a dictionary.
    saved = (table.schema.pandas_metadata or {}).get("index_columns", [])
    kinds = list(map(_arrow_kind, table.schema.types))
    names = table.column_names
    labels = [position for position, name in enumerate(names) if name in saved]
    position = next((p for p in labels if kinds[p] != "O"), _clock_column(names, kinds))
    if position is not None:
        column = table.column(position)
        if _is_period(column.type):
            found = stamps.of_index(sys.modules["pandas"].Index(column.to_pandas()))
        else:
            found = _column_stamps(column, getattr(column.type, "tz", None))
    elif len(labels) == 1 and (index := np.asarray(table.column(labels[0]))).dtype.kind in "iuf":
        found = stamps.of_numbers(index, names[labels[0]])
    # Any other index of text stays, and is refused: it may hold dates that we have not read.
    numeric = [p for p in labels if np.asarray(table.column(p)[:1]).dtype.kind in "iuf"]
    return table.select([p for p in range(len(names)) if p not in (position, *numeric)]), found


def split_dates(frame: Any) -> tuple[Any, Stamps | None]:
    """The frame without its column of dates; and those dates, or what its index tells."""
    if _is_polars(frame):
        return _split_polars_dates(frame)
    if is_arrow(frame):
        return _split_arrow_dates(frame)
    if not is_pandas(frame):
        return frame, None
    frame = index_by_dates(frame)
    return frame, stamps.of_index(frame.index)


def has_dated_columns(frame: Any) -> bool:
    has_columns = is_pandas(frame) and frame.ndim == 2
    return has_columns and frame.columns.inferred_type.startswith(("date", "period"))


def clock_among_channels(data: Any, names: tuple[str, ...] | None) -> str | None:
    """The name of a column of numbers that is named as time and moves like it, if there is one.

    ``"T"`` does not count, since it may be a temperature.
    """
    for position, name in enumerate(names or () if data.shape[0] >= _LEAST_ROWS else ()):
        if data.shape[1:] > (1,) and name != "T" and (clocks.is_time_name(name) or name == "year"):
            first = np.asarray(data[:_PROBED_ROWS, position])
            clock = clocks.recognize(first, name, "", by_steps=False)
            if clock and clocks.finest([clock]):
                return name
    return None
