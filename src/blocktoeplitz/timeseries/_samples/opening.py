"""From whatever the caller passes to a `Recording`."""

from typing import Any, NamedTuple

import numpy as np

from ..._base import checks
from ..._base.errors import FitWarning, warn
from . import frames, store
from .recording import Recording, Variable
from .store import Trials, shape_of

NAN_POLICIES = ("raise", "omit")


class _Given(NamedTuple):
    """One array of one to three dimensions, not yet read."""

    data: Any
    names: tuple[str, ...] | None = None
    direction: frames.Direction | None = None


def _is_dask(x: Any) -> bool:
    return hasattr(x, "__dask_graph__") and x.__dask_graph__() is not None


def _is_stored(x: Any) -> bool:
    """Whether slices of it can be read on their own, as from HDF5, Zarr or netCDF."""
    has_shape = isinstance(getattr(x, "shape", None), tuple) and len(x.shape) > 0
    return (
        has_shape and isinstance(getattr(x, "dtype", None), np.dtype) and hasattr(x, "__getitem__")
    )


def _given(x: Any, name: str) -> _Given:
    x = frames.collected(x)
    if _is_dask(x):
        from . import chunked

        data, direction = chunked.as_array(x, name)
        given = _Given(data, frames.column_names(x), direction)
    elif frames.is_frame(x):
        clock = frames.times(x)
        given = _Given(frames.values(x, name), frames.column_names(x), frames.direction(clock))
    else:
        is_stored = _is_stored(x) and not isinstance(x, np.ndarray)
        given = _Given(x if is_stored else checks.maybe_masked(x, name))
    checks.numeric(np.empty(0, given.data.dtype), name)
    return given


def _is_list_of_trials(x: Any) -> bool:
    if not isinstance(x, list | tuple) or not x:
        return False
    first = x[0]
    if hasattr(first, "shape"):
        return len(first.shape) == 2
    return isinstance(first, list | tuple) and bool(first) and np.ndim(first[0]) == 1


def _trials(x: Any, name: str) -> list[_Given]:
    if _is_list_of_trials(x):
        return _listed([_given(trial, f"trial {i} of {name}") for i, trial in enumerate(x)], name)
    try:
        given = _given(x, name)
    except ValueError as error:
        if "ragged" not in str(error):
            raise
        raise ValueError(
            f"{error}. For trials of unequal length, make each 2-D, as with trial[:, None]"
        ) from None
    if not 1 <= len(given.data.shape) <= 3:
        raise ValueError(f"{name} must be (T,), (T, m) or (trials, T, m), not {given.data.shape}")
    if 0 in given.data.shape:
        raise ValueError(f"{name} is empty: its shape is {given.data.shape}")
    return [given]


def _listed(trials: list[_Given], name: str) -> list[_Given]:
    length, m = trials[0].data.shape
    names = next((trial.names for trial in trials if trial.names), None)
    for i, trial in enumerate(trials):
        shape = tuple(trial.data.shape)
        if shape[1:] != (m,):
            hint = "; it looks like channels by time" if shape[:1] == (length,) else ""
            raise ValueError(
                f"trial {i} of {name} must have shape (T, {m}), as trial 0 has, not {shape}{hint}"
            )
        if trial.names and names and trial.names != names and sorted(trial.names) == sorted(names):
            raise ValueError(f"the columns of trial {i} of {name} are {trial.names}, not {names}")
    if not m or not any(trial.data.shape[0] for trial in trials):
        raise ValueError(f"{name} is empty: its trials hold no samples")
    return trials


def _lengths(trials: list[_Given]) -> list[int]:
    return [length for count, length, _ in (shape_of(t.data) for t in trials) for _ in range(count)]


def _require_time_first(variable: Variable, length: int) -> None:
    if variable.m <= length:
        return
    name = variable.name
    found = f"{name} has {length} samples of {variable.m} channels"
    found += ", so it looks like channels by time. Time must come first"
    if not variable.has_trials:
        raise ValueError(
            f"{found}: transpose it (or, if it is right, pass one trial, {name}[None])"
        )
    warn(f"{found} in each trial: see swapaxes(1, 2)", UserWarning)


def _aligned(x: list[_Given], y: list[_Given]) -> tuple[list[_Given], list[_Given]]:
    """The trials of both in matching groups."""
    of_x, of_y = _lengths(x), _lengths(y)
    if len(of_x) != len(of_y):
        raise ValueError(f"x has {len(of_x)} trials, but y has {len(of_y)}")
    for trial, (first, second) in enumerate(zip(of_x, of_y, strict=True)):
        if first != second:
            where = f", in trial {trial}" if len(of_x) > 1 else ""
            raise ValueError(
                f"x and y must have one length, not {first} and {second} samples{where}"
            )
    if len(x) == len(y):
        return x, y
    split = [_Given(trial) for trial in min(x, y, key=len)[0].data]
    return (split, y) if len(x) < len(y) else (x, split)


def _oldest_first(row: tuple[_Given, ...], names: list[str], notes: dict[str, None]) -> list[Any]:
    """The arrays of one trial. One with no dates of its own turns with its partner."""
    parts = []
    shared = next((given.direction for given in row if given.direction), None)
    for given, name in zip(row, names, strict=True):
        if given.direction == "newest first":
            notes[f"the dates of {name} run newest first, so it is read oldest first"] = None
        elif given.direction == "unordered":
            notes[f"the dates of {name} are not in order, but its rows are read as they stand"] = (
                None
            )
        data = given.data
        if (given.direction or shared) == "newest first":
            data = data if _is_dask(data) else checks.maybe_masked(data[:], name)
            data = data[:, ::-1] if data.ndim == 3 else data[::-1]
        parts.append(data)
    return parts


def open_recording(
    *signals: Any, nan_policy: Any = "raise", workers: Any = None, time_first: bool = True
) -> Recording:
    """The recording of ``x``, or of ``x`` and ``y`` side by side."""
    omit = checks.choice(nan_policy, "nan_policy", NAN_POLICIES) == "omit"
    names = ["x", "y"][: len(signals)]
    given = [_trials(signal, name) for signal, name in zip(signals, names, strict=True)]
    variables = []
    for signal, trials, name in zip(signals, given, names, strict=True):
        labels = next((trial.names for trial in trials if trial.names), None)
        has_trials = _is_list_of_trials(signal) or len(trials[0].data.shape) == 3
        is_complex = any(trial.data.dtype.kind == "c" for trial in trials)
        variables.append(
            Variable(name, shape_of(trials[0].data)[2], labels, has_trials, is_complex)
        )
        if time_first:
            _require_time_first(variables[-1], max(shape_of(t.data)[1] for t in trials))
    rows = list(zip(*(_aligned(*given) if len(given) == 2 else given), strict=True))
    notes: dict[str, None] = {}
    groups = [Trials(_oldest_first(row, names, notes), first) for first, row in enumerate(rows)]
    groups = [trials for trials in groups if shape_of(trials.parts[0])[1]]
    for note in notes:
        warn(f"{note}; sort_index() puts it in order", FitWarning)
    fold: Any = store.fold
    if any(_is_dask(part) for trials in groups for part in trials.parts):
        from . import chunked

        groups = [trials._replace(parts=[chunked.side_by_side(trials.parts)]) for trials in groups]
        fold = chunked.fold
    is_turned = any(trial.direction == "newest first" for trials in given for trial in trials)
    return Recording(groups, variables, fold, omit, checks.worker_count(workers), is_turned)
