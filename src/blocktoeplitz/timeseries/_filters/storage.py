"""The saved form of a `FilterModel`, which ``docs/format.md`` describes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.saved import Format, require
from .rows import MODES, Window

FORMAT = Format("blocktoeplitz.FilterModel", 1)


class State(NamedTuple):
    """All that a model holds."""

    taps: Array
    window: Window
    intercept: Array
    input_mean: Array
    """What the inputs are taken to be outside a recording."""
    loading: float
    scores: Array | None
    names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    has_gaps: bool
    step: tuple[float, str] | None


def to_arrays(state: State) -> dict[str, Array]:
    entries = state._asdict()
    window, step = entries.pop("window"), entries.pop("step")
    entries |= {"lags": np.array(window[:2], np.int64), "mode": window.mode}
    entries |= {"step": step[0], "clock": step[1]} if step else {}
    return {name: np.asarray(value) for name, value in entries.items() if value is not None}


def _check(arrays: Mapping[str, Array]) -> None:
    require("taps" in arrays and arrays["taps"].ndim == 3, "it has no taps")
    count, m_y, m_x = arrays["taps"].shape
    tried = arrays["scores"].shape[:1] if "scores" in arrays else ()
    needed = {
        "taps": ("fc", (count, m_y, m_x)),
        "lags": ("i", (2,)),
        "mode": ("U", ()),
        "intercept": ("fc", (m_y,)),
        "input_mean": ("fc", (m_x,)),
        "loading": ("f", ()),
        "has_gaps": ("b", ()),
    }
    optional = {"scores": ("f", (*tried, m_y)), "names": ("U", (m_x,))}
    optional |= {"output_names": ("U", (m_y,))}
    needed |= {"step": ("f", ()), "clock": ("U", ())} if "step" in arrays else {}
    for name, (kinds, shape) in (needed | optional).items():
        if name in needed or name in arrays:
            require(name in arrays, f"{name} is missing")
            found = arrays[name]
            is_right = found.dtype.kind in kinds and found.shape == shape
            require(is_right, f"{name} is {found.dtype} of shape {found.shape}")
    require(np.diff(arrays["lags"]) == count - 1, "its lags do not match its taps")
    require(str(arrays["mode"]) in MODES, "it has no valid mode")
    for name in ("taps", "intercept", "input_mean", "loading"):
        require(np.isfinite(arrays[name]).all(), f"{name} is not finite")


def from_arrays(arrays: Mapping[str, Array]) -> State:
    _check(arrays)

    def names(key: str) -> Any:
        return tuple(arrays[key].tolist()) if key in arrays else None

    first, last = arrays["lags"].tolist()
    return State(
        taps=arrays["taps"],
        window=Window(first, last, str(arrays["mode"])),
        intercept=arrays["intercept"],
        input_mean=arrays["input_mean"],
        loading=float(arrays["loading"]),
        scores=arrays.get("scores"),
        names=names("names"),
        output_names=names("output_names"),
        has_gaps=bool(arrays["has_gaps"]),
        step=(float(arrays["step"]), str(arrays["clock"])) if "step" in arrays else None,
    )
