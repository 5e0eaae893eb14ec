"""Brings channels, trials and samples into line by their labels, or warns that it cannot."""

import numpy as np

from .._base.arrays import Array
from .labelled import Labelled, Notes
from .mne_data import RAW_SCALE
from .stamps import pace_of, unequal_steps
from .timeline import timeline_of

# As shares of a step. Two stamps are one instant but for rounding, or one sample but for jitter.
_SAME_INSTANT, _SAME_SAMPLE = 1e-3, 0.1
# By how much two devices may differ on the interval between two events: a share, and seconds.
_EVENT_DRIFT, _EVENT_JITTER = 1e-3, 0.04
_BY_POSITION = "but they are paired by position; to say that this is meant, pass plain arrays"
_TO_IGNORE = "To pair them by position, pass plain arrays"


def _is_numbering(names: tuple[str, ...], others: tuple[str, ...]) -> bool:
    """Whether ``names`` are a frame's default columns, which say nothing of the real ``others``."""
    return names == tuple(map(str, range(len(names)))) and not all(map(str.isdigit, others))


def _pick(given: Labelled, names: tuple[str, ...]) -> Labelled:
    order = list(map((given.names or ()).index, names))
    return given._replace(data=given.data[..., order], names=names)


def with_only(given: Labelled, name: str, names: tuple[str, ...] | None) -> Labelled:
    """An MNE object with just those channels. Other data, or unrelated names, stay as they are."""
    own = given.names or ()
    if not given.is_mne or not names or own == names or set(own).isdisjoint(names):
        return given
    if lacking := [channel for channel in names if channel not in own]:
        raise ValueError(f"{name} lacks the channel {lacking[0]!r}, or has it marked bad")
    return _pick(given, names)


def with_shared_channels(trials: list[Labelled], name: str, notes: Notes) -> list[Labelled]:
    """MNE objects without any channel that is bad in one of them."""
    if not all(trial.is_mne for trial in trials):
        return trials
    each = [set(trial.names or ()) for trial in trials]
    shared = set.intersection(*each)
    if shared and (others := sorted(set.union(*each) - shared)):
        message = f"channels that are bad or absent in some of {name} are left out: {others}"
        notes.add("channels", name, message)
    names = tuple(channel for channel in trials[0].names or () if channel in shared)
    return [with_only(trial, name, names) for trial in trials]


def with_channels(
    given: Labelled, name: str, names: tuple[str, ...] | None, whose: str, notes: Notes
) -> Labelled:
    """With its channels in the order of ``names``, if they are the same ones."""
    own = given.names
    if not own or not names or own == names or len(own) != len(names):
        return given
    found = f"the channels of {name} are {own}, but those of {whose} are {names}"
    if set(own) == set(names) and len(set(own)) == len(own):
        notes.add("channel order", name, f"{found}, so they are put in that order")
        return _pick(given, names)
    if not (_is_numbering(own, names) or _is_numbering(names, own)):
        notes.add("channels", name, f"{found}; they are matched by position")
    return given


def note_other_events(x: Labelled, y: Labelled, notes: Notes) -> None:
    """Note it unless epochs of one selection have the same events, but for a clock's offset."""
    if not x.events or not y.events:
        return
    of_x, of_y = (np.array([a[k] for k in x.events if k in y.events]) for a in (x.events, y.events))
    # Evenly spaced events that are out of step would pass for an offset. A few meet by chance.
    is_out_of_step = 10 * np.isin(of_x[of_x != of_y], of_y).sum() > len(of_x)
    if is_out_of_step or not np.allclose(np.diff(of_x), np.diff(of_y), _EVENT_DRIFT, _EVENT_JITTER):
        message = f"the epochs of x and {y.name} were made from different events"
        notes.add("events", "y", f"{message}, {_BY_POSITION}")


def with_trials(x: Labelled, y: Labelled, notes: Notes) -> tuple[Labelled, Labelled]:
    """``y`` with its trials in the order of those of ``x``. `Epochs` keep those that both have."""
    if not x.trials or not y.trials or x.trials == y.trials:
        return x, y
    x_rows, y_rows = ({label: row for row, label in enumerate(t)} for t in (x.trials, y.trials))
    are_distinct = (len(x_rows), len(y_rows)) == (len(x.trials), len(y.trials))
    shared = [label for label in x.trials if label in y_rows] if are_distinct else []
    if shared and x.is_mne and y.is_mne:
        message = f"the epochs of x and {y.name} differ, so they are paired by their selection"
        counts = f"{len(shared)} are shared, of {len(x_rows)} and {len(y_rows)}"
        notes.add("trials", "y", f"{message}: {counts}. {_TO_IGNORE}")
        x = x._replace(data=x.data[[x_rows[label] for label in shared]])
    elif not len(shared) == len(x_rows) == len(y_rows):
        notes.add("trials", "y", f"the trials of x and {y.name} differ in labels, {_BY_POSITION}")
        return x, y
    return x, y._replace(data=y.data[[y_rows[label] for label in shared]])


def _shared(x: Array, y: Array, step: float) -> tuple[Array, Array] | None:
    """The rows of each whose times the other has too, oldest first; None if that is unclear."""
    # NaN sorts last, and is left off.
    of_x, of_y = (np.argsort(t, kind="stable")[: np.isfinite(t).sum()] for t in (x, y))
    x, y, tolerance = x[of_x], y[of_y], _SAME_INSTANT * step
    if not all(len(times) and (np.diff(times) > 2 * tolerance).all() for times in (x, y)):
        return None
    nearest = np.searchsorted(y, x - tolerance).clip(max=len(y) - 1)
    same = np.abs(y[nearest] - x) <= tolerance
    # Clocks that merely drift past each other also meet now and then.
    within = min(((a >= b[0]) & (a <= b[-1])).sum() for a, b in ((x, y), (y, x)))
    return (of_x[same], of_y[nearest[same]]) if 2 * same.sum() > within else None


def with_times(x: Labelled, y: Labelled, may_cut: bool, notes: Notes) -> tuple[Labelled, Labelled]:
    """``x`` and ``y``, cut to the times that they share if ``may_cut`` and that is clear.

    Each must already run oldest first, if it can.
    """
    if not (x.stamps and y.stamps):
        has_labels = not (x.stamps or y.stamps or x.index is None or y.index is None)
        if has_labels and not x.index.equals(y.index):
            notes.add("index", "y", f"x and {y.name} have different indexes, {_BY_POSITION}")
        return x, y
    of_x, of_y = x.stamps.clock.times, y.stamps.clock.times + (y.stamps.origin - x.stamps.origin)
    if np.array_equal(of_x, of_y, equal_nan=True):
        return x, y
    clocks = [own.clock._replace(times=np.sort(own.clock.times)) for own in (x.stamps, y.stamps)]
    lines = list(map(timeline_of, clocks))
    step = min(line.usual_step if line.usual_step > 0 else 0.0 for line in lines)
    if len(of_x) == len(of_y) and not (np.abs(of_x - of_y) > _SAME_SAMPLE * step).any():
        return x, y
    is_comparable = x.stamps.scale == y.stamps.scale and x.stamps.clock.kind != "counter"
    paces, are_mne = [pace for pace in map(pace_of, clocks, lines) if pace], x.is_mne and y.is_mne
    differ = f"the dates of x and {y.name} differ"
    # A stimulus made to match a recording starts at 0, wherever the recording does.
    may_cut &= x.stamps.scale != RAW_SCALE or len(of_x) != len(of_y)
    if both := unequal_steps(paces, are_mne):
        differ = f"x and {y.name} have different steps in time, {both}"
        if are_mne:
            differ = f"x is at {1 / paces[0].step:g} Hz and {y.name} at {1 / paces[1].step:g} Hz"
        # Plain numbers may be the same times in another unit.
        has_numbers = not are_mne and any(pace.kind in ("time", "counter") for pace in paces)
        if x.length != y.length or not has_numbers:
            raise ValueError(f"{differ}; resample one of them")
    elif may_cut and is_comparable and (rows := _shared(of_x, of_y, step)):
        counts = f"{len(rows[0])} samples are shared, of {x.length} and {y.length}"
        notes.add("paired", "y", f"{differ}, so they are paired by date: {counts}. {_TO_IGNORE}")
        return x.take(rows[0]), y.take(rows[1])
    notes.add("unpaired", "y", f"{differ}, {_BY_POSITION}")
    return x, y
