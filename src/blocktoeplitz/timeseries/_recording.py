"""Samples as they are given: an array, a memory map or a data frame, read in pieces."""

import warnings
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._convolution import correlation
from .._linalg.diagnosis import channel_label

_PIECE_ENTRIES = 1 << 17

Place = tuple[int, int, int]
"""A trial, a sample and a channel."""


def _floats(samples: Array) -> Array:
    return checks.floating(samples, "x")


def _pieces(samples: Array) -> Any:
    trials, length, m = samples.shape
    return correlation.pieces(trials, length, max(1, _PIECE_ENTRIES // m))


def sum_about(samples: Array, origin: Array) -> Array:
    """Each channel's sum of ``samples - origin``."""
    total = np.zeros_like(origin)
    with np.errstate(all="ignore"):
        for trials, start, stop in _pieces(samples):
            # One memory order gives one rounding, however the samples are stored.
            total += np.einsum(
                "rtc->c",
                np.subtract(samples[trials, start:stop], origin, order="C", dtype=origin.dtype),
            )
    return total


def first_not_finite(samples: Array) -> tuple[Place, complex] | None:
    for trials, start, stop in _pieces(samples):
        piece = _floats(samples[trials, start:stop])
        if not np.isfinite(piece).all():
            trial, sample, channel = index = checks.first_true(~np.isfinite(piece))
            return (trials.start + trial, start + sample, channel), piece[index]
    return None


def _frame_values(frame: Any, name: str) -> Array:
    """A data frame's numbers; nullable columns give NaN where they are missing."""
    values = np.asarray(frame)
    if values.dtype.kind in "biufc":
        return values
    for column, dtype in zip(frame.columns, frame.dtypes, strict=True):
        if getattr(dtype, "kind", "O") not in "biufc":
            raise TypeError(f"column {column!r} of {name} holds {dtype}, not numbers; drop it")
    is_complex = any(dtype.kind == "c" for dtype in frame.dtypes)
    return frame.to_numpy(complex if is_complex else float, na_value=np.nan)


def column_names(x: Any) -> tuple[str, ...] | None:
    if hasattr(x, "columns"):
        return tuple(map(str, x.columns))
    is_named_series = hasattr(x, "iloc") and x.name is not None
    return (str(x.name),) if is_named_series else None


class Recording:
    """``(trials, T, m)`` samples, left in the dtype and the storage that they came in."""

    def __init__(self, x: Any, name: str = "x") -> None:
        self.name, self.names = name, column_names(x)
        data = self._as_array(x)
        if not 1 <= data.ndim <= 3:
            raise ValueError(f"{name} must be (T,), (T, m) or (trials, T, m), not {data.shape}")
        if 0 in data.shape:
            raise ValueError(f"{name} is empty: its shape is {data.shape}")
        self.has_trials = data.ndim == 3
        self.samples = (
            data if self.has_trials else data[None, :, None] if data.ndim == 1 else data[None]
        )
        self.trials, self.length, self.m = map(int, self.samples.shape)

    def _as_array(self, x: Any) -> Any:
        return (
            _frame_values(x, self.name) if hasattr(x, "columns") else checks.numeric(x, self.name)
        )

    def require_time_first(self) -> None:
        if self.m <= self.length:
            return
        found = f"{self.name} has {self.length} samples of {self.m} channels"
        found += ", so it looks like channels by time. Time must come first"
        if not self.has_trials:
            raise ValueError(
                f"{found}: transpose it (or, if it is right, pass one trial, {self.name}[None])"
            )
        warnings.warn(f"{found} in each trial: see swapaxes(1, 2)", UserWarning, stacklevel=4)

    def mean(self) -> Array:
        """Summed about the first sample: safe with a large offset, and exact for a constant."""
        origin = _floats(np.asarray(self.samples[0, 0]))
        return self.checked(origin + self._sum_about(origin) / (self.trials * self.length))

    def _sum_about(self, origin: Array) -> Array:
        return sum_about(self.samples, origin)

    def lagged_products(self, center: Array | None, max_lag: int) -> Array:
        signal = correlation.Signal(self.samples, center)
        return correlation.lagged_products([signal], signal, max_lag, checks.worker_count(None))

    def _first_not_finite(self) -> tuple[Place, complex] | None:
        return first_not_finite(self.samples)

    def require_finite(self) -> None:
        if found := self._first_not_finite():
            (trial, sample, channel), value = found
            raise ValueError(
                f"{self.name} has {'NaN' if np.isnan(value) else 'infinity'} at "
                f"{f'trial {trial}, ' if self.has_trials else ''}sample {sample}, "
                f"{channel_label(channel, self.names)}; fill or cut the gap first"
            )

    def checked(self, sums: Array) -> Array:
        """Sums over the samples. Only if they are not finite are the samples searched for why."""
        if not np.isfinite(sums).all():
            self.require_finite()
        return checks.representable(sums, f"the covariance of {self.name}")
