"""MNE's `Raw` and `Epochs`, which are recognised without importing MNE."""

import sys
from typing import Any

import numpy as np

from . import stamps
from .labelled import Labelled, Notes


def _is_instance(x: Any, module: str, name: str) -> bool:
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_raw(x: Any) -> bool:
    return _is_instance(x, "mne.io.base", "BaseRaw")


def is_mne(x: Any) -> bool:
    return is_raw(x) or _is_instance(x, "mne.epochs", "BaseEpochs")


RAW_SCALE = "seconds of an acquisition"
"""The `Stamps.scale` of a `Raw`, whose times survive cropping."""


def _channels(x: Any, name: str, notes: Notes) -> tuple[str, ...]:
    """The good data channels. Other good ones may have been meant as signals, and get a note."""
    kinds = dict(zip(x.ch_names, x.get_channel_types(), strict=True))
    try:
        wanted = set(x.get_channel_types(only_data_chs=True))
    except ValueError:  # it has none, as when a stimulus is stored as "misc"
        wanted = set()
    wanted = wanted or set(kinds.values()) - {"stim"}
    good = [channel for channel in kinds if channel not in x.info["bads"]]
    if not (used := tuple(channel for channel in good if kinds[channel] in wanted)):
        raise ValueError(f"{name} has no good data channel: each is marked bad, or is a trigger")
    if unused := [channel for channel in good if kinds[channel] not in {*wanted, "stim"}]:
        message = f"the channels {unused} of {name} are left out, since MNE does not count their"
        remedy = "drop them, or make them 'eeg', say, with set_channel_types"
        notes.add("unused", name, f"{message} types as data; {remedy}")
    return used


def _bad_spans(x: Any) -> list[tuple[int, slice]]:
    """The trial and the samples of each.

    A span too short to cover a sample marks where runs were joined, and takes the sample after.
    """
    notes, rate = x.annotations, x.info["sfreq"]
    if not notes:
        return []
    # Not get_annotations_per_epoch, which misses a span that begins at an epoch's last sample.
    if is_raw(x):
        firsts = [x.first_time]
    else:  # `shift_time` moves the public times, but not the samples or the annotations
        firsts = x.events[:, 0] / x._raw_sfreq + x._raw_times[x._decim_slice][0]
    is_bad = np.array([text.lower().startswith("bad") for text in notes.description])
    starts, stops = (
        np.round((times[is_bad] - np.c_[firsts]) * rate).astype(int).clip(0, len(x.times))
        for times in (notes.onset, notes.onset + notes.duration)
    )
    stops[(starts == stops) & (starts > 0) & (starts < len(x.times))] += 1
    return [(i, slice(starts[i, j], stops[i, j])) for i, j in np.argwhere(starts < stops)]


def read(x: Any, name: str, notes: Notes) -> Labelled:
    """Its good data channels, with time before channels and NaN in bad spans."""
    names = _channels(x, name, notes)
    values = x.get_data(list(map(x.ch_names.index, names)), verbose="error").swapaxes(-1, -2)
    each, spans = values[None] if is_raw(x) else values, _bad_spans(x)
    for span in spans:
        each[span] = np.nan
    found = stamps.of_numbers(x.times + getattr(x, "first_time", 0), "time")
    given = Labelled(values, names, found, has_time=True, has_marked_gaps=bool(spans), is_mne=True)
    if is_raw(x):
        return given._replace(stamps=found and found._replace(scale=RAW_SCALE))
    # An epoch's number among all the events survives the dropping of others. It is read last,
    # since loading lazy `Epochs` may drop some.
    trials = tuple(f"{number} of {len(x.drop_log)}" for number in x.selection)
    if np.array_equal(x.events[:, 0], x.selection):  # an EpochsArray's default, which has no times
        return given._replace(trials=trials)
    events = dict(zip(trials, x.events[:, 0] / x._raw_sfreq, strict=True))
    return given._replace(trials=trials, events=events)
