"""The saved form of a `VARModel`, which ``docs/format.md`` describes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.saved import File, Format, require, write
from .orders import CRITERIA
from .state import BY_HAND, Fit, State, new_state
from .summary import METHOD_NAMES

FORMAT = Format("blocktoeplitz.VARModel", 2)
_PARAMETERS = ("order", "mean", "coefs", "noise_cov")
_TABLES = ("moments", "symptoms")
# Older releases refuse a "fit." entry that they do not know, so a new field must be kept apart.
_APART = ("criteria", "whiteness", "step", "leading", *_TABLES)
_NUMBERS = (*_PARAMETERS[1:], "center", "offset", "exog_coefs", "kept")
_NAMES = ("names", "exog_names", "all_names")


def to_arrays(state: Mapping[str, Any]) -> dict[str, Array]:
    """The entries of a file, from what `VARModel.__getstate__` gives."""
    fit = state["_fit"]
    entries = {name[1:]: value for name, value in state.items() if name != "_fit"}
    entries["order"] = len(entries["coefs"])
    if fit.method is not None:
        fields = fit._asdict()
        entries |= {f"fit.{name}": value for name, value in fields.items() if name not in _APART}
        for table in _TABLES:
            entries |= {f"{table}.{name}": value for name, value in (fields[table] or {}).items()}
        entries |= (fit.criteria or {}) | {"whiteness": fit.whiteness, "leading": fit.leading}
        entries |= dict(zip(("step", "clock"), fit.step or (), strict=False))
    return {name: np.asarray(value) for name, value in entries.items() if value is not None}


def save(arrays: Mapping[str, Array], path: Any) -> None:
    """Only outside inputs need version 2: a release that ignored them would give wrong answers."""
    write(FORMAT if "exog_coefs" in arrays else FORMAT._replace(version=1), arrays, path)


def _check(arrays: Mapping[str, Array]) -> None:
    require(all(name in arrays for name in _PARAMETERS), "a parameter is missing")
    require(arrays["coefs"].ndim == 3, "coefs is not three-dimensional")
    p, m, _ = arrays["coefs"].shape
    shapes = {"coefs": (p, m, m), "noise_cov": (m, m), "mean": (m,), "center": (m,), "offset": (m,)}
    if (exog := arrays.get("exog_coefs")) is not None:
        require(exog.ndim == 3 and exog.size and "leading" in arrays, "its inputs are incomplete")
        shapes["exog_coefs"] = len(exog), m, exog.shape[2]
    if (kept := arrays.get("kept")) is not None:
        require(kept.dtype == bool and kept.ndim == 1 and kept.sum() == m, "kept does not fit")
    for name in shapes.keys() & arrays.keys():
        found = arrays[name]
        is_right = found.dtype.kind in "fc" and found.shape == shapes[name]
        require(is_right, f"{name} is {found.dtype} of shape {found.shape}")
        require(np.isfinite(found).all(), f"{name} is not finite")
    require(m and (arrays["noise_cov"].diagonal().real > 0).all(), "a variance is not positive")
    require(np.array_equal(arrays["order"], p), "its order does not match its coefficients")
    require("names" not in arrays or arrays["names"].shape == (m,), "its names do not fit")
    require(str(arrays.get("fit.method", "")) in ("", *METHOD_NAMES), "it has no valid method")


def _fit(arrays: Mapping[str, Array]) -> Fit | None:
    def under(prefix: str) -> dict[str, Array]:
        own = (name for name in arrays if name.startswith(f"{prefix}."))
        return {name.removeprefix(f"{prefix}."): arrays[name] for name in own}

    if not (fields := under("fit")):
        return None
    found: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in fields.items()}
    found |= {"moments": under("moments") or None, "symptoms": under("symptoms")}
    found["criteria"] = {name: arrays[name] for name in CRITERIA if name in arrays} or None
    if "whiteness" in arrays:
        lags, statistic, df, pvalue = arrays["whiteness"].tolist()
        found["whiteness"] = int(lags), statistic, int(df), pvalue
    if "step" in arrays:
        found["step"] = float(arrays["step"]), str(arrays["clock"])
    return Fit(found.pop("blocks", None), leading=arrays.get("leading"), **found)


def from_arrays(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Check a file's entries, and return the state that `VARModel.__setstate__` takes."""
    _check(arrays)
    state: dict[str, Any] = {"_fit": _fit(arrays)}
    state |= {f"_{name}": arrays[name] for name in _NUMBERS if name in arrays}
    for name in arrays.keys() & {"numbered_names", *_NAMES}:
        state[f"_{name.removeprefix('numbered_')}"] = tuple(map(str, arrays[name]))
    rate = float(arrays.get("fs", 1))
    return state | {"_fs": None if rate == 1 else rate}  # the command writes 1 if it knows none


def restore(saved: Mapping[str, Any]) -> State:
    """The state that a pickle of any release holds, or that `from_arrays` gives.

    Older pickles lack a center, and hold derived values that are better computed afresh.
    """
    given = {name: saved[f"_{name}"] for name in State._fields if f"_{name}" in saved}
    coefs, noise_cov, mean, fit = (
        given.pop(name) for name in ("coefs", "noise_cov", "mean", "fit")
    )
    if fit and fit.samples and not fit.rows:  # the oldest pickles have neither of these
        fit = fit._replace(rows=fit.samples - len(coefs), demean=bool(mean.any()))
    return new_state(coefs, noise_cov, mean, fit or BY_HAND)._replace(**given)


def entries_of(file: File) -> dict[str, Array] | None:
    """The entries of a file of any release, as `to_arrays` gives them; None if it is no VAR's."""
    names = file.archive.names
    if "format" not in names and {*_PARAMETERS, "fs"} <= set(names):
        # This is what ``fit -o`` wrote before there was a format. It did not record the method.
        return file.arrays(names) | {"fit.method": np.array(""), "fit.has_gaps": np.array(True)}
    return file.entries(FORMAT) if file.holds(FORMAT) else None
