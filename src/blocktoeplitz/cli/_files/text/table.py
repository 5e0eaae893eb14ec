"""Reads a text table: which of its columns are channels, clocks and labels."""

import re

import numpy as np

from ...._base.arrays import Array
from ...._recordings import clocks
from ...._recordings.clocks import Clock
from .. import dates
from ..channels import Columns, arrange, places
from ..source import Data, Refusal, Source, listed
from . import marks
from .body import Body, Reader
from .cells import BRACKETED, Kind, is_gap, kind, number
from .dialect import Row, Text
from .header import Shape, find_shape

_UNNAMED = re.compile(r"|unnamed: ?\d+|\.\.\.1|rownames|row\.names", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_FLAGGED = re.compile(r"\s*([+-]?[\d.,]*\d ?[^\d]{1,4}|[<>] ?[\d.,]+|: .*)")
_SETTING = re.compile(r"\s*([^\W\d][\w .-]*):?=")
_YAML_KEY = re.compile(r"\s*([^\W\d][\w .-]*):(?: |$)")
_PROBED_ROWS = 5
_WHY_LEFT_OUT = {
    Kind.DATE: "which holds dates or times",
    Kind.TEXT: "which holds text",
    Kind.EMPTY: "which has no values in its first rows; --columns can keep it",
    Kind.NUMBER: "an unnamed index",  # since any other numbers are kept
}


def _default_channels(shape: Shape, kinds: list[Kind], source: Source) -> list[int]:
    """The columns of numbers, by these ``kinds``. With ``--transpose`` they are samples."""
    positions: list[int] = []
    for i in source.select(shape.names):
        found, name = kinds[i], shape.names[i]
        is_index = i == 0 and any(shape.names) and _UNNAMED.fullmatch(name)
        if found is Kind.EMPTY and not name:
            continue
        if not is_index and (found is Kind.NUMBER or (found is Kind.EMPTY and source.transpose)):
            positions.append(i)
        elif not source.transpose or positions or i != kinds.index(found):  # or it is their names
            source.note(f"left out {shape.label(i)}, {_WHY_LEFT_OUT[found]}")
    if not positions:
        raise Refusal("it has no column of numbers left; choose some with --columns")
    return positions


def _read(reader: Reader) -> Body:
    """Say what was skipped, and how the numbers were read."""
    body, source = marks.read_with_either(reader), reader.text.source
    for phrase, lines in sorted(reader.skipped.items(), key=lambda item: min(item[1])):
        more = f" (and {len(lines) - 1} more)" * (len(lines) > 1)
        source.note(f"skipped {phrase.format(min(lines))}{more}")
    cells = (cell.strip() for i in reader.channels for cell in reader.shape.cells(i))
    if bracketed := next(filter(BRACKETED.match, cells), None):
        source.note(f"took numbers in brackets, such as {bracketed}, as negative")
    return body


def _read_dates(body: Body, shape: Shape, positions: list[int], source: Source) -> list[Clock]:
    found = []
    for cells, position in zip(body.texts.T, positions, strict=True):
        clock, label = dates.clock(cells, shape.label(position)), shape.label(position)
        unread = np.flatnonzero(np.isnan(clock.times))
        for row in unread if shape.kinds[position] is Kind.DATE else ():
            is_allowed = source.skip_missing and is_gap(cells[row])
            if not is_allowed and not _DIGIT.search(cells[row]):  # such as a row of totals
                fault = f"{cells[row][:40]!r} in {label} is not a date; mend or delete the row"
                raise Refusal(fault, body.lines[row])
        if 2 * len(unread) <= len(cells):
            found.append(clock)
        elif source.time is not None:
            raise Refusal(f"could not read the times in {label}, which --time names")
        elif source.is_series:
            source.note(f"could not read the times in {label}; the rows must run oldest first")
    return found


def _gaps(lines: Array, reader: Reader, source: Source) -> Array:
    """The rows that follow an empty one."""
    empty = np.array(sorted(reader.empty_lines), int)
    # In one column a blank line is an empty cell, unless all the rows are spaced.
    if len(reader.shape.kinds) == 1 and len(lines) > 1:
        steps = np.diff(lines)
        empty = lines[:-1][steps > (2 if len(steps) > 1 and steps.min() == 2 else 1)] + 1
    empty = empty[(empty > lines[0]) & (empty < lines[-1])]
    if len(empty) and not source.skip_missing:
        more = f" and {len(empty) - 1} more" * (len(empty) > 1)
        remedy = ": a gap in time, which the fit runs across unless you pass --skip-missing"
        source.note(f"skipped line {empty[0]}{more}, with no values{remedy * source.is_series}")
    return np.searchsorted(lines, empty)


def _kind_of_column(shape: Shape, position: int) -> Kind:
    """Text may be dates in a spelling that we do not know by sight."""
    found, name = shape.kinds[position], shape.names[position]
    if found is Kind.TEXT and (clocks.is_time_name(name) or dates.are_dates(shape.cells(position))):
        return Kind.DATE
    return found


def _spare_clocks(shape: Shape, channels: set[int], has_dates: bool, source: Source) -> list[int]:
    """The columns of numbers that are not channels, but whose first rows tell the time."""
    numeric = [i for i, found in enumerate(shape.kinds) if found is Kind.NUMBER]
    if not source.is_series or channels.issuperset(numeric):
        return []
    decimal = source.decimal or marks.weigh(shape.rows, numeric).proof or "."
    rows = [row for row in shape.rows if len(row.cells) > numeric[-1]] or shape.rows
    values = ((number(c, decimal) for c in shape._replace(rows=rows).cells(i)) for i in numeric)
    columns = [np.array([np.nan if x is None else x for x in column]) for column in values]
    names = [shape.names[i] for i in numeric]
    found = clocks.among(columns, names, names, has_dates)
    return [numeric[k] for k in sorted(found) if numeric[k] not in channels]


def _by_columns(text: Text, shape: Shape, source: Source) -> Data:
    channels, timed = source.select(shape.names), source.timed(shape.names)
    worded = {i for i in timed if shape.kinds[i] is not Kind.NUMBER}
    kinds = [_kind_of_column(shape, i) for i in range(len(shape.kinds))]
    dated = {i for i, found in enumerate(kinds) if found is Kind.DATE}
    if source.columns is None:
        channels = _default_channels(shape, kinds, source)
    if source.time is None:
        others = _spare_clocks(shape, set(channels), bool(dated), source)
    else:
        dated, others = worded, sorted(set(timed) - worded - set(channels))
    texts = sorted(dated - set(channels))
    body = _read(reader := Reader(text, shape, channels, others, texts))
    found, place = _read_dates(body, shape, texts, source), places("line", body.lines)
    columns = Columns(body.values, channels + others, channels, shape.names, found, place)
    return arrange(columns, source, _gaps(body.lines, reader, source))


def _is_spoilt_sample(shape: Shape, position: int, is_late: bool) -> bool:
    """Whether a column of text in a transposed table is a sample, written like ``8.1 p``."""
    cells = shape.cells(position)
    heading = shape.names[position] if any(shape.names) else cells[0]
    is_timed = kind(heading) in (Kind.NUMBER, Kind.DATE)
    is_numeric = any(_FLAGGED.fullmatch(cell) or kind(cell) is Kind.NUMBER for cell in cells)
    return bool(is_numeric and (is_late or (is_timed and position)))


def _header_as_clock(times: list[str]) -> list[Clock]:
    """The times above a transposed table's samples, if that is what they are."""
    if None not in (numbers := [number(time, ".") for time in times]):
        # It labels the samples, so even steps are enough to make it their time.
        found = clocks.recognize(np.array(numbers), "", "the header")
        return [found._replace(is_guess=False)] if found else []
    return [dates.clock(np.array(times, object), "the header")] if dates.are_dates(times) else []


def _by_rows(text: Text, shape: Shape, source: Source) -> Data:
    """With ``--transpose``. The flags still count the file's columns, but may also name rows."""
    first = shape.kinds.index(Kind.NUMBER) if Kind.NUMBER in shape.kinds else len(shape.kinds)
    worded = [i for i, found in enumerate(shape.kinds) if found is Kind.TEXT]
    spoilt = {i for i in worded if _is_spoilt_sample(shape, i, is_late=i > first)}
    labelled = [i for i in worded if i not in spoilt]
    whole = shape._replace(rows=list(text.rows()) if labelled else [])
    labels = [cell.strip() for i in labelled[:1] for cell in whole.cells(i)]

    def share(flag: str | None) -> tuple[str | None, str | None]:
        """What it says of the file's rows, and what of its columns."""
        items = set(listed(flag or "", labels))
        is_of_rows = items <= set(labels) and not items <= {"", *shape.names}
        return (flag, None) if is_of_rows else (None, flag)

    of_rows, of_columns = (
        source._replace(columns=columns, exclude=exclude)
        for columns, exclude in zip(share(source.columns), share(source.exclude), strict=True)
    )
    samples = of_columns.select(shape.names)
    if of_columns.columns is None:
        kinds = [Kind.NUMBER if i in spoilt else found for i, found in enumerate(shape.kinds)]
        samples = _default_channels(shape, kinds, of_columns)
    body = _read(Reader(text, shape, samples, [], sorted(set(labelled) - set(samples))))
    each = [[cell.strip() for cell in column] for column in body.texts.T]
    names = max(each, key=lambda column: len(set(column)), default=[""] * len(body.lines))
    dated = [] if source.time_name else _header_as_clock([shape.names[i] for i in samples])
    held, channels = list(range(len(names))), of_rows.select(names)
    place = places("column", samples)
    return arrange(Columns(body.values.T, held, channels, names, dated, place, body.lines), of_rows)


def _lists_settings(rows: list[Row]) -> bool:
    """Whether the lines are like ``a=1``, ``a := 1`` or ``a: 1``, with a new name on each."""
    lines = [" ".join(row.cells) for row in rows]
    found = list(map(_SETTING.match, lines[:_PROBED_ROWS]))
    if len({name[1] for name in found if name}) == len(found) > 1:
        return True
    # A colon may also end the label of a sample: "step 7:" or "March:".
    keys = [key[1] for key in map(_YAML_KEY.match, lines) if key]
    is_varied = len({_DIGIT.sub("", key) for key in keys}) > max(1, len(lines) / 2)
    return is_varied and not dates.are_dates(keys)


def read_table(raw: bytes, source: Source) -> Data:
    text = Text(raw, source)
    shape = find_shape(text)
    if source.transpose:
        return _by_rows(text, shape, source)
    if source.is_series and source.columns is None and _lists_settings(shape.rows):
        raise Refusal(
            "it lists settings, each with a name of its own, and is no table; if its lines are "
            "samples, choose their numbers with --columns",
            shape.rows[0].line,
        )
    return _by_columns(text, shape, source)
