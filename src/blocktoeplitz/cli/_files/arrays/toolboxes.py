"""The structs of EEGLAB and FieldTrip, whose samples are channels by time by trials."""

import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ...._base.arrays import Array
from ...._recordings.timeline import NO_ROWS
from ..source import CHANNELS_FIRST, Data, Refusal, Source, require_within_limit, usable_names
from . import variables
from .variables import Contents, Stored, cell_of

LABELS = ("chanlocs", "event", "label")
"""The variables beside the samples that describe them, where a struct was saved field by field."""
_SAMPLES = re.compile(r"(.*\.|)(data|(?:trial|avg)(?:\{1\})?)")
_FIELDTRIP_AXES = {"rpt": "trial", "subj": "trial", "chan": "channel", "time": "time"}


class _Struct:
    """The fields whose names begin with ``prefix``."""

    def __init__(self, contents: Contents, prefix: str) -> None:
        self.contents, self.prefix = contents, prefix

    def shape(self, field: str) -> tuple[int, ...]:
        stored = self.contents.arrays.get(self.prefix + field)
        return stored.shape if stored else (0,)

    def number(self, field: str) -> float | None:
        """A field that is one positive number."""
        if math.prod(self.shape(field)) != 1:
            return None
        value = float(self.contents.arrays[self.prefix + field].load().real.item())
        return value if 0 < value < math.inf else None

    def text(self, field: str) -> str:
        return self.contents.texts.get(self.prefix + field, str)()

    def each(self, struct: str, field: str) -> dict[str, str]:
        """The name of that field in each of an array of structs, by the struct's number."""
        own = re.escape(f"{self.prefix}{struct}")
        pattern = re.compile(rf"{own}(?:\((\d+)\))?{re.escape(field)}(?:\{{(\d+)\}})?")
        found = filter(None, map(pattern.fullmatch, [*self.contents.texts, *self.contents.arrays]))
        return {name[1] or name[2] or "1": name[0] for name in found}

    def labels(self, struct: str, field: str = "") -> list[str]:
        return [self.contents.texts.get(name, str)() for name in self.each(struct, field).values()]


def _is_eeglab(struct: _Struct, source: Source) -> bool:
    """A home-made struct may have these fields too, and its samples the other way round."""
    if not struct.number("srate"):
        return False
    if 0 in (shape := struct.shape("data")):
        return struct.text("data").lower().endswith(".fdt")
    if channels := struct.number("nbchan"):
        return channels == shape[0]
    is_named = "EEG" in struct.prefix or ".set" in source.path.lower()
    return is_named and len(shape) > 1 and shape[0] < shape[1]


def _from_fdt(struct: _Struct, source: Source) -> Array:
    """EEGLAB's second file, of single-precision numbers in MATLAB's order."""
    name, own = re.split(r"[/\\]", struct.text("data"))[-1], Path(source.path)
    # A pair that was renamed still names its old self.
    path = next(filter(Path.is_file, [own.with_suffix(".fdt"), own.with_name(name)]), None)
    if path is None:
        raise Refusal(f"its samples are in {name}, which is not beside it")
    require_within_limit(size := path.stat().st_size)
    times = math.prod(struct.shape("times"))
    length, trials = int(struct.number("pnts") or times or 1), int(struct.number("trials") or 1)
    channels = int(struct.number("nbchan") or size // (4 * length * trials))
    if not size or size != 4 * channels * length * trials:
        raise Refusal(
            f"{path.name} has {size} bytes, which is not {trials} trials of {length} samples of "
            f"{channels} channels; it is truncated, or belongs to another file"
        )
    source.note(f"read the samples from {path.name}")
    values = np.fromfile(path, "<f4").reshape((channels, length, trials), order="F")
    return values if trials > 1 else values[..., 0]


def _boundaries(struct: _Struct, length: int) -> Array:
    """The samples that follow a place where EEGLAB cut some out, or joined two recordings."""
    contents, latencies = struct.contents, struct.each("event", ".latency")

    def is_boundary(kind: str) -> bool:
        if kind in contents.texts:
            return contents.texts[kind]() == "boundary"
        return contents.arrays[kind].load().flat[0] == -99  # where the events' types are numbers

    after = [
        contents.arrays[latencies[event]].load().flat[0]
        for event, kind in struct.each("event", ".type").items()
        if is_boundary(kind) and latencies.get(event) in contents.arrays
    ]
    # A latency counts from 1, and lies between two samples. MATLAB may store it unsigned.
    rows = np.ceil(np.array(after, float)) - 1
    return np.unique(rows[(rows > 0) & (rows < length)]).astype(int)


def _eeglab(struct: _Struct, values: Array) -> Data:
    names = usable_names(struct.labels("chanlocs", ".labels"), len(values))
    axes = (*CHANNELS_FIRST, "trial")[: values.ndim]
    pauses = _boundaries(struct, values.shape[1]) if values.ndim == 2 else NO_ROWS
    return Data(values, names, struct.number("srate"), axes=axes, pauses=pauses)


def _fieldtrip(struct: _Struct, field: str) -> Callable[[Array], Data] | None:
    labels, rate, shape = struct.labels("label"), struct.number("fsample"), struct.shape(field)
    axes = tuple(_FIELDTRIP_AXES.get(part, "") for part in struct.text("dimord").split("_"))
    if not all(axes) or len(axes) != len(shape) or sorted(axes)[:2] != ["channel", "time"]:
        axes = CHANNELS_FIRST
        is_known = len(labels) == shape[0] if labels else rate and shape[0] < shape[-1]
        if not (is_known and len(shape) == 2 and field.endswith("}")):
            return None
    names = usable_names(labels, shape[axes.index("channel")])
    return partial(Data, names=names, fs=rate, axes=axes)


def _datasets(contents: Contents, source: Source) -> dict[str, Callable[[Array], Data]]:
    """The name of each one's samples, and what describes them or each of their trials."""
    found: dict[str, Callable[[Array], Data]] = {}
    for parts in filter(None, map(_SAMPLES.fullmatch, [*contents.arrays, *contents.texts])):
        name, field, struct = parts[0], parts[2], _Struct(contents, parts[1])
        if field == "data" and _is_eeglab(struct, source):
            shape = (int(struct.number("nbchan") or 2),)
            contents.arrays.setdefault(name, Stored(shape, partial(_from_fdt, struct, source)))
            found[name] = partial(_eeglab, struct)
        elif field != "data" and (describe := _fieldtrip(struct, field)):
            found[cell_of(name)] = describe
    return found


def read(contents: Contents, source: Source) -> Data:
    """From a MATLAB file, which need not be of either toolbox."""
    datasets = _datasets(contents, source) if source.is_series else {}
    if len(datasets) == 1 and source.variable is None:
        (name,) = datasets
        if all(other.startswith(name.rpartition(".")[0]) for other in contents.candidates()):
            source.note(f"took {name}")
            source = source._replace(variable=name)

    def describe(name: str, values: Array) -> Data:
        data = datasets.get(cell_of(name), Data)(values)._replace(from_matlab=True)
        own, given = (
            tuple(a for a in axes or () if a != "trial") for axes in (data.axes, source.axes)
        )
        return data if given in ((), own) else data._replace(names=None, pauses=NO_ROWS)

    return variables.read(contents, source, describe)
