"""Numbers that stand for missing samples: named by the user or the file, or suspected."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from ..._base.arrays import Array
from .source import Refusal, Source
from .text.cells import either_number

_NINES = re.compile(r"(-?(9{2,}|\d9{3,}|8{4,})|-32768)(\.9+|\.0)?|-?[\d.]+e\+[23]\d")
_SUSPECTS = 3  # the distinct values that are examined at each end
_FAR = 3  # how many times the range of the other values a placeholder lies beyond them
_FAR_IF_CUSTOMARY = 0.25
_PROBED = 4096
MARKS = ("_FillValue", "missing_value")
"""The attributes in which netCDF and HDF5 files declare their stand-ins."""
PACKING = {"scale_factor": 1, "add_offset": 0}


def marked(values: Array, marks: Iterable[Any]) -> Array:
    """Where the values are one of the marks, which may be of another type, or text."""
    given = [mark for attribute in marks for mark in np.ravel(attribute)]
    texts = (mark.decode("latin-1") if isinstance(mark, bytes) else str(mark) for mark in given)
    # Each counts both as stored and as written, since a float32's -9.9 is not a float64's.
    numbers: Any = [n for n in (*given, *map(either_number, texts)) if isinstance(n, Number)]
    if values.dtype.kind in "fc":
        with np.errstate(over="ignore", under="ignore"):  # it may have been held in less precision
            rounded = [np.real(numbers).astype(held) for held in (np.float32, values.dtype)]
        # Out of that precision's range it becomes infinity or zero, which are other values.
        numbers += [n for n in np.concatenate(rounded) if 0 < abs(n) < np.inf]
    elif values.dtype.kind in "iu":  # an integer of the same size may differ only in having a sign
        alike = (n for n in given if isinstance(n, np.integer) and n.itemsize == values.itemsize)
        numbers += [n.astype(values.dtype) for n in alike]
    return np.isin(values, numbers)


def decode(stored: Array, attributes: Mapping[str, Any], gaps: Any = False) -> Array:
    """An HDF5 or netCDF array, unpacked, and with NaN for its stand-ins and at the ``gaps``."""
    if stored.dtype.names:  # neither format has a type for complex numbers
        real, imaginary = stored.dtype.names
        stored = stored[real] + 1j * stored[imaginary]
    if marks := [attributes[key] for key in MARKS if key in attributes]:
        gaps = gaps | marked(stored, marks)
    scale, offset = (np.ravel(attributes.get(key, plain))[0] for key, plain in PACKING.items())
    # In the scale's own precision, a large offset could swamp the last digits.
    values = stored if (scale, offset) == (1, 0) else stored * np.float64(scale) + offset
    return np.where(gaps, np.nan, values) if np.any(gaps) else values


def _is_customary(value: np.number) -> bool:
    return bool(_NINES.fullmatch(str(value)))


def _far_values(channel: Array) -> dict[np.number, int]:
    """The values that a wide gap parts from the rest, and how often each occurs."""
    probed = np.unique(channel[:: 1 + len(channel) // _PROBED]).astype(float)
    inner = probed[np.isfinite(probed)][_SUSPECTS:-_SUSPECTS]
    least, most = channel.min(), channel.max()
    is_compact = len(inner) and float(most) - float(least) < 2 * np.ptp(inner)
    if is_compact and not (_is_customary(least) or _is_customary(most)):
        return {}
    distinct, counts = np.unique(channel[np.isfinite(channel)], return_counts=True)
    sizes, is_coarse = distinct.astype(float), len(distinct) < 2 * _SUSPECTS + 4
    if len(sizes) < 3:
        return {}
    low = int(np.diff(sizes).argmin()) if is_coarse else _SUSPECTS
    high = low + 1 if is_coarse else len(sizes) - 1 - _SUSPECTS

    def is_near(beyond: int, end: int) -> bool:
        reach = _FAR_IF_CUSTOMARY if _is_customary(distinct[beyond]) and not is_coarse else _FAR
        return abs(sizes[beyond] - sizes[end]) <= reach * (sizes[high] - sizes[low])

    while True:
        if low and is_near(low - 1, low):
            low -= 1
        elif high + 1 < len(sizes) and is_near(high + 1, high):
            high += 1
        else:
            break
    far = [*range(low), *range(high + 1, len(sizes))]
    # A channel of few levels, such as a trigger, has gaps by nature.
    return {distinct[i]: counts[i] for i in far if not is_coarse or _is_customary(distinct[i])}


def require_samples(values: Array, labels: Sequence[str]) -> None:
    """One channel that is missing throughout would leave no sample to fit."""
    if values.size and np.isnan(values.reshape(-1, len(labels))[0]).any():
        empty = np.flatnonzero(np.isnan(values).reshape(-1, len(labels)).all(axis=0))
        if len(empty):
            more = f", nor have {len(empty) - 1} more" * (len(empty) > 1)
            raise Refusal(f"{labels[empty[0]]} has no values{more}; leave it out with --exclude")


def warn_of_placeholders(values: Array, labels: Sequence[str], source: Source) -> None:
    """Of each far value that repeats, or is a customary stand-in such as -9999."""
    if values.dtype.kind not in "iuf" or not values.size:
        return
    counts, firsts = Counter[np.number](), dict[np.number, str]()
    for channel, label in zip(values.reshape(-1, len(labels)).T, labels, strict=True):
        with np.errstate(over="ignore"):
            far = _far_values(channel)
        counts.update(far)
        firsts = dict.fromkeys(far, label) | firsts
    suspects = [(v, count) for v, count in counts.most_common() if count > 1 or _is_customary(v)]
    for value, count in suspects[:_SUSPECTS]:
        text, often = str(value).removesuffix(".0"), f"{count} times" if count > 1 else "once"
        source.warn(
            f"{text} occurs {often}, far outside the other values, and is fitted as a sample; if "
            f"it marks missing ones, pass --missing {text} --skip-missing",
            firsts[value],
        )
