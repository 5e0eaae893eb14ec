"""The numbers, names and order in time of pandas and polars frames, importing neither."""

import sys
import warnings
from typing import Any, Literal

import numpy as np

from ..._base import checks
from ..._base.arrays import Array

Direction = Literal["oldest first", "newest first", "unordered"]


def _is_polars(x: Any) -> bool:
    return type(x).__module__.partition(".")[0] == "polars"


def is_frame(x: Any) -> bool:
    """A series counts, as a frame of one column."""
    return _is_polars(x) or hasattr(x, "iloc") or hasattr(x, "columns")


def collected(x: Any) -> Any:
    return x.collect() if _is_polars(x) and hasattr(x, "collect") else x


def column_names(x: Any) -> tuple[str, ...] | None:
    # On a series, pandas would look these attributes up among the row labels.
    if getattr(x, "ndim", 2) != 1 and hasattr(x, "columns"):
        return tuple(map(str, x.columns))
    is_series = is_frame(x) or hasattr(x, "to_dask_array")
    return (str(x.name),) if is_series and x.name not in (None, "") else None


def _refusal(column: Any, dtype: Any, name: str) -> TypeError:
    return TypeError(f"column {column!r} of {name} holds {dtype}, not numbers; drop it")


def values(frame: Any, name: str) -> Array:
    """A frame's numbers, with NaN where a nullable column has none."""
    if _is_polars(frame):
        return _polars_values(frame, name)
    if not hasattr(frame, "iloc"):
        return checks.numeric(frame, name)
    table = frame.to_frame() if frame.ndim == 1 else frame
    if (array := np.asarray(table)).dtype.kind in "biufc":
        return array
    for column, dtype in zip(table.columns, table.dtypes, strict=True):
        if getattr(dtype, "kind", "O") not in "biufc":
            raise _refusal(column, dtype, name)
    is_complex = any(dtype.kind == "c" for dtype in table.dtypes)
    return table.to_numpy(complex if is_complex else float, na_value=np.nan)


def _polars_values(frame: Any, name: str) -> Array:
    polars = sys.modules["polars"]
    table = frame.to_frame() if isinstance(frame, polars.Series) else frame
    for column, dtype in table.schema.items():
        if not (dtype.is_numeric() or dtype == polars.Boolean):
            raise _refusal(column, dtype, name)
    is_single = all(dtype == polars.Float32 for dtype in table.dtypes)
    return (table if is_single else table.cast(polars.Float64)).to_numpy()


def times(x: Any) -> Any:
    """The index of a pandas frame if it holds dates or times, without the missing ones."""
    if not hasattr(x, "iloc") or "pandas" not in sys.modules:
        return None
    index, pandas = x.index, sys.modules["pandas"]
    kind = index.inferred_type
    if kind.startswith(("date", "timedelta", "period")) or index.dtype.kind in "mM":
        return index.dropna()
    if kind != "string" or not all(any(map(str.isdigit, str(cell))) for cell in index[:2]):
        return None
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for day_first in (False, True):
            try:
                pandas.to_datetime(index[:2], dayfirst=day_first, utc=True)
                readings.append(pandas.to_datetime(index, dayfirst=day_first, utc=True).dropna())
            except (ValueError, OverflowError):
                continue
            if direction(readings[-1]) != "unordered":
                return readings[-1]
    return readings[0] if readings else None


def direction(clock: Any) -> Direction | None:
    """Which way the result of `times` runs."""
    if clock is None:
        return None
    if clock.is_monotonic_increasing:
        return "oldest first"
    return "newest first" if clock.is_monotonic_decreasing else "unordered"
