"""EDF and BDF recordings, by edfio."""

import re
import warnings
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._recordings.timeline import NO_ROWS
from .channels import Columns, arrange
from .source import Data, Refusal, Source, column_label, import_extra

_EVENTS = re.compile(r"((status|trigger|marker|events?|counter)[ _-]?)+\d*|sti ?\d+", re.IGNORECASE)
_ONSET = re.compile(rb"[+-]\d+(\.\d*)?")
# The header has 256 bytes, and as many for each signal. Those give each field for all the signals
# in turn, so a field begins at its offset here times the number of signals.
_FIXED, _RANGES, _RANGES_END, _COUNTS = 256, 104, 136, 216


def _mend_header(content: bytes) -> bytes:
    """With spaces for the header's NULs, and points for the decimal commas of its ranges."""
    count = int(content[252:256].strip(b"\0"))
    header = bytearray(content[: _FIXED * (1 + count)].replace(b"\0", b" "))
    ranges = slice(_FIXED + _RANGES * count, _FIXED + _RANGES_END * count)
    header[ranges] = header[ranges].replace(b",", b".")
    return content if content.startswith(header) else bytes(header) + content[len(header) :]


def _records_after_pauses(content: bytes, records: int, rate: float) -> Array:
    """Each record of a discontinuous file begins its annotations with the time of its start."""
    count = int(content[252:256])
    labels = [label.strip()[1:] for label in np.frombuffer(content, "S16", count, _FIXED)]
    if content[193:197] != b"DF+D" or b"DF Annotations" not in labels:
        return NO_ROWS
    samples = np.frombuffer(content, "S8", count, _FIXED + _COUNTS * count).astype(int)
    sizes = samples * (3 if content[0] == 0xFF else 2)
    first = _FIXED * (1 + count) + sizes[: labels.index(b"DF Annotations")].sum()
    found = (_ONSET.match(content, first + k * sizes.sum()) for k in range(records))
    steps = np.diff([float(onset[0]) if onset else np.nan for onset in found])
    return 1 + np.flatnonzero(np.abs(steps - float(content[244:252])) > 0.5 / rate)


def _fastest(signals: tuple, names: list[str], allowed: list[int], source: Source) -> list[int]:
    """The signals at the highest rate, less any that only marks events."""
    rates = {i: signals[i].sampling_frequency for i in allowed if not _EVENTS.fullmatch(names[i])}
    highest = max(rates.values(), default=None)
    kept = [i for i, rate in rates.items() if rate == highest]
    for i in sorted(set(allowed) - set(kept)):
        why = f"sampled at {rates[i]:g} Hz, not {highest:g}" if i in rates else "which marks events"
        source.note(f"left out {column_label(i, names[i])}, {why}; --columns can choose it")
    return kept


def _physical(signal: Any, label: str, source: Source) -> Array:
    try:
        _ = signal.physical_range, signal.digital_range
    except ValueError:  # at which edfio gives the counts, and says nothing
        source.warn("its range is not a pair of numbers, so its values are raw counts", label)
        return signal.digital.astype(float)
    return signal.data


def read(content: bytes, source: Source) -> Data:
    edfio, content = import_extra("edfio", "EDF or BDF"), _mend_header(content)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        reader = edfio.read_bdf if content[0] == 0xFF else edfio.read_edf
        file = reader(content, header_encoding="latin-1")
        if (declared := int(content[236:244])) > file.num_data_records:
            raise EOFError(f"it has {file.num_data_records} of its {declared} records")
        signals, names = file.signals, [signal.label.strip() for signal in file.signals]
        kept = source.select(names)
        kept = kept if source.columns else _fastest(signals, names, kept, source)
        if len(rates := {signals[i].sampling_frequency for i in kept}) != 1:
            listed = " and ".join(f"{rate:g}" for rate in sorted(rates))
            raise Refusal(f"--columns mixes rates of {listed} Hz" if rates else "it has no signal")
        each = [_physical(signals[i], column_label(i, names[i]), source) for i in kept]
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        source.warn(message.replace("uncalibrated signal", "raw counts"), "header")
    rate, values = float(rates.pop()), np.column_stack(each)
    records = _records_after_pauses(content, file.num_data_records, rate)
    pauses = records * signals[kept[0]].samples_per_data_record
    data = arrange(Columns(values, kept, kept, names, pauses=pauses), source, has_no_clock=True)
    return data._replace(names=data.names or [f"x{i}" for i in kept], fs=rate)
