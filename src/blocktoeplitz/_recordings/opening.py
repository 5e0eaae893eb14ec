"""From whatever the caller passes to a `Recording`."""

from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.errors import warn
from . import NAN_POLICIES, dimensions, frames, matching, mne_data, stamps, store
from .labelled import Labelled, Notes
from .piece import Block
from .recording import Recording, Variable
from .store import is_dask, is_xarray, shape_of

_Signal = tuple[Any, str]
"""An argument, and its name."""
_Row = tuple[Labelled, ...]
"""One group of trials: its ``x``, and any ``y``."""


class Expected(NamedTuple):
    """What a model needs of the samples that it is run on."""

    m: int
    names: tuple[str, ...] | None
    last: int | None = None
    """How many samples at the end are used, if not all. They must then be of one trial."""
    step: stamps.Step | None = None
    """The step of the clock of the samples that the model was fitted to."""
    outputs: Any = None
    """Another `Expected`, for the second signal: a filter's ``y``, or a VAR's ``exog``."""
    kept: Array | None = None
    all_names: tuple[str, ...] | None = None
    """If the fit dropped channels: a mask of those that it kept, and the names of them all."""


def _read(x: Any, name: str, notes: Notes, may_move: bool = True) -> Labelled:
    """Any one array or table. ``name`` is what messages call it."""
    if is_xarray(x) and not isinstance(x.dtype, np.dtype):  # it wraps a column of pandas
        x = x.to_pandas()
    if mne_data.is_mne(x):
        given = mne_data.read(x, name, notes)
    elif is_xarray(x) and 1 <= x.ndim <= 3:
        given = dimensions.read_xarray(x, name, notes, may_move)
        if is_dask(x):
            given = given._replace(data=_read(given.data.data, name, notes).data)
    elif is_dask(x):
        from . import chunked

        given = chunked.read(x, name, notes)
    elif frames.is_frame(x):
        given = frames.read(x, name, notes)
    elif store.is_stored(x):
        given = dimensions.read_stored(x, name, notes)
    else:
        given = Labelled(checks.maybe_masked(x, name))
    checks.numeric(np.empty(0, given.data.dtype), name)
    return given._replace(name=name.rpartition(" ")[2])


def _is_list_of_trials(x: Any) -> bool:
    if not isinstance(x, list | tuple) or not x:
        return False
    first = x[0]
    if mne_data.is_mne(first):
        if not mne_data.is_raw(first):
            raise ValueError("a list of Epochs must first be joined, by mne.concatenate_epochs")
        return True
    if hasattr(first, "shape"):
        return len(first.shape) == 2
    return isinstance(first, list | tuple) and bool(first) and np.ndim(first[0]) == 1


def _trials(x: Any, name: str, notes: Notes, may_move: bool) -> list[Labelled]:
    if _is_list_of_trials(x):
        each = [_read(t, f"trial {i} of {name}", notes, may_move) for i, t in enumerate(x)]
        return _match_trials(each, name, notes)
    first = x[0] if isinstance(x, list | tuple) and x else None
    if (frames.is_pandas(first) or is_xarray(first)) and _read(first, name, Notes()).stamps:
        message = f"{name} is a list of series, each of which is read as one time"
        notes.add("list", name, f"{message}; join them in a frame, or make each trial a frame")
    try:
        given = _read(x, name, notes, may_move)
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


def _match_trials(trials: list[Labelled], name: str, notes: Notes) -> list[Labelled]:
    trials = matching.with_shared_channels(trials, name, notes)
    length, m = trials[0].data.shape[:2]
    for i, trial in enumerate(trials):
        shape = tuple(trial.data.shape)
        if shape[1:] != (m,):
            hint = "; it looks like channels by time" if shape[:1] == (length,) else ""
            raise ValueError(
                f"trial {i} of {name} must have shape (T, {m}), as trial 0 has, not {shape}{hint}"
            )
    if not m or not any(trial.data.shape[0] for trial in trials):
        raise ValueError(f"{name} is empty: its trials hold no samples")
    first = next((i for i, trial in enumerate(trials) if trial.names), 0)
    return [
        matching.with_channels(
            trial, f"trial {i} of {name}", trials[first].names, f"trial {first}", notes
        )
        for i, trial in enumerate(trials)
    ]


def _count(trials: list[Labelled]) -> int:
    return len(trials) * shape_of(trials[0].data)[0]


def _require_time_first(variable: Variable, length: int) -> None:
    if variable.m <= length:
        return
    name = variable.name
    found = f"{name} has {length} samples of {variable.m} channels"
    found += ", so it looks like channels by time. Time must come first"
    if not variable.has_trials:
        raise ValueError(f"{found}: transpose it, or if it is right pass one trial, {name}[None]")
    warn(f"{found} in each trial: see swapaxes(1, 2)", UserWarning)


def _as_expected(given: Labelled, expected: Expected, notes: Notes) -> Labelled:
    """With the model's channels, in the model's order."""
    name, m, kept = given.name, expected.m, expected.kept
    given = matching.with_only(given, name, expected.names)
    _, length, found = shape_of(given.data)
    if kept is not None and found == len(kept):
        given = matching.with_channels(given, name, expected.all_names, "the fit", notes)
        return given._replace(data=store.columns(given.data, kept), names=expected.names)
    if found != m:
        hint = "; it looks like channels by time" if length == m else ""
        whole = "" if kept is None else f" or (T, {len(kept)})"
        raise ValueError(f"{name} must have shape (T, {m}){whole}, not {(length, found)}{hint}")
    return matching.with_channels(given, name, expected.names, "the model", notes)


def _group(x: list[Labelled], y: list[Labelled], notes: Notes) -> list[_Row]:
    """The trials of both in matching groups."""
    if len(x) == len(y) == 1:
        matching.note_other_events(x[0], y[0], notes)
        x, y = ([given] for given in matching.with_trials(x[0], y[0], notes))
    if _count(x) != _count(y):
        raise ValueError(f"x has {_count(x)} trials, but {y[0].name} has {_count(y)}")
    for moved, other in ((x[0], y[0]), (y[0], x[0])):
        is_unlabelled = len(other.data.shape) == 3 and not (other.has_time or other.is_moved)
        # With as many trials as samples, the shapes cannot show whether the partner needs moving.
        if moved.is_moved and is_unlabelled and _count(x) == moved.length:
            message = f"{moved.name} is read by the names of its dimensions, but its partner has"
            notes.add("partner", moved.name, f"{message} none and is read as (trials, T, m)")
    if len(x) != len(y):  # one is a list, so the other's stack is split too
        stack = min(x, y, key=len)
        stack[:] = [stack[0]._replace(data=trial) for trial in stack[0].data]
    return list(zip(x, y, strict=True))


def _oldest_first(row: _Row, notes: Notes) -> _Row:
    """A signal with no dates turns with its partner."""
    falls = {}
    for given in row:
        if given.stamps and given.stamps.clock.kind != "counter":
            falls[given.name] = given.stamps.timeline().is_falling
    for name in filter(falls.get, falls):
        message = f"the dates of {name} run newest first, so it is read oldest first"
        notes.add("turned", name, f"{message}; sort_index() or any sort by time does the same")
    backwards, by_default = slice(None, None, -1), any(falls.values())
    return tuple(own.take(backwards) if falls.get(own.name, by_default) else own for own in row)


def _pair(rows: list[_Row], n_taps: int, notes: Notes) -> list[_Row]:
    """Pair ``x`` and ``y`` by date; or by position, if dates leave too few and lengths agree."""
    found, (stacked, _, m) = Notes(), shape_of(rows[0][0].data)
    pairs: list[_Row] = [matching.with_times(x, y, True, found) for x, y in rows]
    equations = stacked * sum(max(0, x.length - n_taps + 1) for x, _ in pairs)
    is_cut = any(pair[0].length < row[0].length for pair, row in zip(pairs, rows, strict=True))
    if is_cut and equations <= n_taps * m and all(x.length == y.length for x, y in rows):
        return [matching.with_times(x, y, False, notes) for x, y in rows]
    for trial, (x, y) in enumerate(pairs):
        if x.length != y.length:
            sizes = f"{x.length} and {y.length} samples" + f", in trial {trial}" * (len(pairs) > 1)
            raise ValueError(f"x and {y.name} must have one length, not {sizes}")
    notes.update(found)
    return pairs


def _judge_time(
    trials: list[Labelled], name: str, expected: Expected | None, notes: Notes
) -> stamps.Step | None:
    """Note the flaws of the trials' clocks, and return the first one's step."""
    paces, spread, last = [], 0.0, expected and expected.last
    for number, given in enumerate(trials):
        if given.stamps:
            found = given.stamps.timeline()
            subject = f"trial {number} of {name}" if len(trials) > 1 else name
            for kind, words in stamps.complaints(given.stamps, found, last):
                notes.add(kind, name, f"the dates of {subject} {words}")
            if pace := stamps.pace_of(given.stamps.clock, found):
                paces.append(pace)
                spread = max(spread, found.spread)
    are_mne = all(given.is_mne for given in trials)
    # A model that release 1.0 saved has the median step, which may be any of a rounded clock's.
    fitted = [stamps.Pace(*expected.step, spread)] if expected and expected.step else []
    if both := stamps.unequal_steps(paces, are_mne):
        message = f"the trials of {name} have different steps in time, {both}"
        notes.add("steps", name, f"{message}, but are read as of one rate; resample them")
    elif fitted and (both := stamps.unequal_steps(paces + fitted, are_mne)):
        message = f"{name} and the samples that the model was fitted to have different steps"
        notes.add("steps", name, f"{message} in time, {both}; resample {name}")
    return paces[0][:2] if paces else None


def _open_signal(
    x: Any, name: str, expected: Expected | None, notes: Notes, may_move: bool
) -> tuple[Variable, list[Labelled]]:
    trials = _trials(x, name, notes, may_move)
    if expected:
        notes.pop(("unused", name), None)  # a model says which channels it uses
        trials = [_as_expected(trial, expected, notes) for trial in trials]
        if expected.last is not None and _count(trials) > 1:
            found = "it is several trials; pass one at a time"
            raise ValueError(f"{name} must have shape (T, {expected.m}), but {found}")
    listed, first = len(x) if _is_list_of_trials(x) else 0, trials[0].data
    names = next((trial.names for trial in trials if trial.names), None)
    variable = Variable(name, shape_of(first)[2], names, listed > 0 or len(first.shape) > 2, listed)
    if not expected and not all(trial.has_time for trial in trials):
        _require_time_first(variable, max(trial.length for trial in trials))
    return variable, trials


def _arrange(
    named: list[_Signal], expected: Expected | None, n_taps: int, notes: Notes, may_move: bool
) -> tuple[list[_Row], list[Variable]]:
    """For each group of trials, its arrays as their labels would have them."""
    first, x = _open_signal(*named[0], expected, notes, may_move)
    if len(named) == 1:
        return [_oldest_first((trial,), notes) for trial in x], [first]
    second, y = _open_signal(*named[1], expected and expected.outputs, notes, may_move)
    rows = [_oldest_first(row, notes) for row in _group(x, y, notes)]
    return _pair(rows, n_taps, notes), [first, second]


def open_recording(
    *signals: Any,
    nan_policy: Any = "raise",
    workers: Any = None,
    expected: Expected | None = None,
    n_taps: int = 1,
    called: tuple[str, ...] = ("x", "y"),
) -> Recording:
    """The recording of one signal, or of two side by side for a filter of ``n_taps``."""
    named = list(zip(signals, called, strict=False))
    omit = checks.choice(nan_policy, "nan_policy", NAN_POLICIES) == "omit"
    try:
        rows, variables = _arrange(named, expected, n_taps, notes := Notes(), True)
    except ValueError as error:
        # Try again with the dimensions read by position, in case the shapes fit that way.
        listed = (part for x in signals for part in (x if _is_list_of_trials(x) else [x]))
        if not any(map(is_xarray, listed)):
            raise
        try:
            rows, variables = _arrange(named, expected, n_taps, notes := Notes(), False)
        except ValueError:
            raise error from None
    for side, variable in enumerate(variables):
        step = _judge_time([row[side] for row in rows], variable.name, expected, notes)
        given = rows[0][side] if len(rows) == 1 else None
        variables[side] = variable._replace(step=step, given=given)
    omit |= any(given.has_marked_gaps for row in rows for given in row)
    notes.issue()
    groups = [Block([given.data for given in row], first) for first, row in enumerate(rows)]
    groups = [trials for trials in groups if shape_of(trials.parts[0])[1]]
    return Recording(groups, variables, omit, checks.worker_count(workers))


def require_same_start(x: Recording, longer: Recording) -> None:
    """Raise if both have a clock, and that of ``longer`` does not begin with the times of ``x``."""
    own, other = (recording.variables[0].given for recording in (x, longer))
    if own and other and own.stamps and other.stamps:
        matching.with_times(own, other.take(slice(own.length)), False, notes := Notes())
        if notes:
            last = own.length - 1
            spans = (f"{s.labels[0]} to {s.labels[last]}" for s in (own.stamps, other.stamps))
            raise ValueError(f"{other.name} must begin with the dates of x, {', not '.join(spans)}")


def read_by_position(x: Any) -> Any:
    """The samples of ``x`` as they stand, with a warning where its labels disagree.

    It is for a function whose results are shaped like ``x``.
    """
    x = x.compute() if is_dask(x) else x
    is_table = frames.is_pandas(x) or frames.is_arrow(x)
    if not (is_table or is_xarray(x) or mne_data.is_mne(x)):
        return x
    given, notes = _read(x, "x", Notes()), Notes()
    if given.is_moved:
        message = f"the dimensions of x are {x.dims}, but it is read as (..., time, channels)"
        notes.add("axes", "x", f"{message}; transpose it")
    elif given.stamps and given.stamps.timeline().is_falling:
        message = "the dates of x run newest first, but its rows are read as they stand"
        notes.add("turned", "x", f"{message}; sort them")
    else:
        _judge_time([given], "x", None, notes)
    notes.issue()
    if is_table and frames.is_series(x):
        return given.data[:, 0]
    return x if is_xarray(x) else given.data
