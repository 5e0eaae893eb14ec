"""MNE's `Raw` and `Epochs`, which are recognised without importing MNE."""

import sys
from typing import Any

import numpy as np

from .._base.arrays import Array


def _is_instance(x: Any, module: str, name: str) -> bool:
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_raw(x: Any) -> bool:
    return _is_instance(x, "mne.io.base", "BaseRaw")


def is_mne(x: Any) -> bool:
    return is_raw(x) or _is_instance(x, "mne.epochs", "BaseEpochs")


RAW_SCALE = "seconds of an acquisition"
"""The `Stamps.scale` of a `Raw`, whose times survive cropping."""


def _are_bad(annotations: Any) -> Array:
    return np.array([text.lower().startswith("bad") for text in annotations.description], bool)


def has_bad_spans(x: Any) -> bool:
    return is_raw(x) and bool(_are_bad(x.annotations).any())


def _joins(raw: Any) -> list[int]:
    """The samples at bad annotations too short to cover one, which mark where runs were joined."""
    rate, notes = raw.info["sfreq"], raw.annotations
    is_join = _are_bad(notes) & (notes.duration * rate < 1)
    places = np.round((notes.onset[is_join] - raw.first_time) * rate).astype(int)
    return [place for place in places.tolist() if 0 < place < raw.n_times]


def samples(x: Any, name: str) -> tuple[Array, tuple[str, ...]]:
    """The good data channels, with time before channels; and their names.

    A `Raw` gets NaN in the spans marked bad, and at the first sample after each join.
    """
    kinds = x.get_channel_types()
    try:
        wanted = set(x.get_channel_types(only_data_chs=True))
    except ValueError:  # it has none, as when a stimulus is stored as "misc"
        wanted = set()
    wanted = wanted or set(kinds) - {"stim"}
    picks = [
        i for i, own in enumerate(x.ch_names) if kinds[i] in wanted and own not in x.info["bads"]
    ]
    if not picks:
        raise ValueError(f"{name} has no good data channel: each is marked bad, or is a trigger")
    options = {"reject_by_annotation": "NaN"} if is_raw(x) else {}
    values = x.get_data(picks, verbose="error", **options)
    if is_raw(x):
        values[:, _joins(x)] = np.nan
    return values.swapaxes(-1, -2), tuple(x.ch_names[i] for i in picks)
