"""Reads a text table: which of its columns are channels, clocks and labels."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...._base.arrays import Array
from ...._recordings import clocks
from .. import dates
from ..channels import Columns, arrange, places
from ..source import Data, Source, listed
from . import marks
from .body import Body, Wanted, read_body
from .cells import Kind, is_bracketed, kind, number
from .dialect import Row, Text, first_rows
from .header import Shape, find_shape, is_text

_UNNAMED = re.compile(r"|unnamed: ?\d+|\.\.\.1|rownames|row\.names", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_FLAGGED = re.compile(r"\s*([+-]?[\d.,]*\d ?[^\d]{1,4}|[<>] ?[\d.,]+|: .*)")
_SETTING = re.compile(r"\s*([^\W\d][\w .-]*)=")
_PROBED_ROWS = 5


def _cells(rows: list[Row], position: int) -> list[str]:
    return [row.cells[position] for row in rows if position < len(row.cells)]


def _is_row_index(shape: Shape, position: int) -> bool:
    return position == 0 and bool(shape.names and _UNNAMED.fullmatch(shape.names[0]))


def _default_channels(
    shape: Shape, dated: set[int], excluded: set[int], source: Source
) -> list[int]:
    positions = []
    for i, found in enumerate(shape.kinds):
        if i in excluded or (found is Kind.EMPTY and not (shape.names and shape.names[i])):
            continue
        if found is Kind.NUMBER and not _is_row_index(shape, i):
            positions.append(i)
        elif (
            source.transpose
            and found is not Kind.EMPTY
            and not positions
            and i == shape.kinds.index(found)
        ):
            continue  # the channels' names
        elif i in dated:
            source.note(f"left out {shape.label(i)}, which holds dates or times")
        elif _is_row_index(shape, i):
            source.note("left out column 0, an unnamed index")
        elif found is not Kind.EMPTY:
            source.note(f"left out {shape.label(i)}, which holds text")
        elif source.transpose:
            positions.append(i)
        else:
            why = "which has no values in its first rows; --columns can keep it"
            source.note(f"left out {shape.label(i)}, {why}")
    return positions


def _first_values(rows: list[Row], position: int, decimal: str) -> Array:
    values = (number(cell, decimal) for cell in _cells(rows, position))
    return np.array([np.nan if value is None else value for value in values])


def _read(text: Text, shape: Shape, rows: list[Row], wanted: Wanted, source: Source) -> Body:
    """The body, with the decimal mark that the first rows show, or failing that the whole file."""

    def with_mark(decimal: str) -> Body:
        return read_body(text, shape, wanted._replace(decimal=decimal), source)

    if source.decimal:
        return with_mark(source.decimal)
    found = marks.weigh(rows, shape.first_line, wanted.channels)
    if found.proof:
        return with_mark(found.proof)
    has_commas = any("," in cell for some in found.doubtful.values() for _, cell in some)
    try:
        body = None if has_commas else with_mark(".")
    except ValueError:  # which comes again below, unless the mark was the cause
        body = None
    channels = wanted.channels
    if body is None or marks.could_be_otherwise(body.values[:, : len(channels)], found, channels):
        found = marks.weigh(text.rows(), shape.first_line, channels)
    decimal = marks.decimal_mark(found, text, source)
    return body if body is not None and decimal == "." else with_mark(decimal)


def _report(body: Body, rows: list[Row], channels: list[int], source: Source) -> None:
    """What was passed over among the rows, and how brackets were read."""
    lines = defaultdict(list)
    for line, phrase in body.skipped:
        lines[phrase].append(line)
    for phrase, (first, *more) in lines.items():
        source.note(f"skipped {phrase.format(first)}{f' (and {len(more)} more)' * bool(more)}")
    cells = (row.cells[i] for row in rows for i in channels if i < len(row.cells))
    if bracketed := next(filter(is_bracketed, cells), None):
        source.note(f"took numbers in brackets, such as {bracketed.strip()}, as negative")


def _read_dates(
    body: Body, shape: Shape, positions: list[int], source: Source
) -> list[clocks.Clock]:
    found = []
    for cells, position in zip(body.texts.T, positions, strict=True):
        clock, label = dates.clock(cells, shape.label(position)), shape.label(position)
        unread = np.flatnonzero(np.isnan(clock.times))
        for row in unread if shape.kinds[position] is Kind.DATE else ():
            is_allowed = source.skip_missing and kind(cells[row]) in (Kind.EMPTY, Kind.MISSING)
            if not is_allowed and not _DIGIT.search(cells[row]):  # such as a row of totals
                fault = f"{cells[row][:40]!r} in {label} is not a date; mend or delete the row"
                raise source.error(fault, body.lines[row])
        if 2 * len(unread) <= len(cells):
            found.append(clock)
        elif source.time is not None:
            raise source.error(f"could not read the times in {label}, which --time names")
        elif source.is_series:
            source.note(f"could not read the times in {label}; the rows must run oldest first")
    return found


def _gaps(body: Body, width: int, source: Source) -> Array:
    """The rows that follow an empty one."""
    lines, empty = body.lines, np.array(body.empty_lines, int)
    if width == 1 and len(lines) > 1:  # there a blank line is an empty cell, unless all are spaced
        steps = np.diff(lines)
        empty = lines[:-1][steps > (2 if len(steps) > 1 and steps.min() == 2 else 1)] + 1
    empty = empty[(empty > lines[0]) & (empty < lines[-1])]
    if len(empty) and not source.skip_missing:
        more = f" and {len(empty) - 1} more" * (len(empty) > 1)
        remedy = ": a gap in time, which the fit runs across unless you pass --skip-missing"
        source.note(f"skipped line {empty[0]}{more}, with no values{remedy * source.is_series}")
    return np.searchsorted(lines, empty)


def _is_dated(shape: Shape, position: int, rows: list[Row]) -> bool:
    found, name = shape.kinds[position], shape.names[position] if shape.names else ""
    return found is Kind.DATE or (
        found is Kind.TEXT
        and (clocks.is_time_name(name) or dates.are_dates(_cells(rows, position)))
    )


def _spare_clocks(
    shape: Shape, rows: list[Row], channels: set[int], has_dates: bool, source: Source
) -> list[int]:
    """The columns of numbers that are not channels, but whose first rows tell the time."""
    numeric = [i for i, found in enumerate(shape.kinds) if found is Kind.NUMBER]
    if not source.is_series or channels.issuperset(numeric):
        return []
    decimal = source.decimal or marks.weigh(rows, 0, numeric).proof or "."
    rows = [row for row in rows if len(row.cells) > numeric[-1]] or rows
    columns = [_first_values(rows, i, decimal) for i in numeric]
    names = [shape.names[i] if shape.names else "" for i in numeric]
    found = clocks.among(columns, names, names, has_dates)
    return [numeric[k] for k in sorted(found) if numeric[k] not in channels]


def _by_columns(text: Text, shape: Shape, rows: list[Row], source: Source) -> Data:
    names = shape.names or [""] * len(shape.kinds)
    chosen, excluded = source.selection(shape.names, len(names))
    timed = source.timed(shape.names, len(names))
    worded = {i for i in timed if shape.kinds[i] is not Kind.NUMBER}
    dated = {i for i in range(len(names)) if _is_dated(shape, i, rows)} | worded
    channels = chosen or _default_channels(shape, dated, excluded, source)
    if not channels:
        raise source.error("it has no column of numbers left; choose some with --columns")
    if source.time is None:
        others = _spare_clocks(shape, rows, set(channels), bool(dated), source)
    else:
        dated, others = worded, sorted(set(timed) - worded - set(channels))
    texts = sorted(dated - set(channels))
    body = _read(text, shape, rows, Wanted(channels, others, texts), source)
    _report(body, rows, channels, source)
    positions = channels + others
    columns = Columns(
        body.values,
        positions,
        shape.names and [names[i] for i in positions],
        len(channels),
        chosen is not None,
        _read_dates(body, shape, texts, source),
        timed,
    )
    return arrange(columns, places("line", body.lines), source, _gaps(body, len(names), source))


def _is_spoilt_sample(shape: Shape, position: int, rows: list[Row], is_late: bool) -> bool:
    """Whether a column of text in a transposed table is a sample, written like ``8.1 p``."""
    cells = _cells(rows, position)
    is_timed = kind(shape.names[position] if shape.names else cells[0]) in (Kind.NUMBER, Kind.DATE)
    is_numeric = any(_FLAGGED.fullmatch(cell) or kind(cell) is Kind.NUMBER for cell in cells)
    return bool(is_numeric and (is_late or (is_timed and position)))


def _by_rows(text: Text, shape: Shape, rows: list[Row], source: Source) -> Data:
    """With ``--transpose``. The flags still count the file's columns, but may also name rows."""
    first = shape.kinds.index(Kind.NUMBER) if Kind.NUMBER in shape.kinds else len(shape.kinds)
    worded = [i for i, found in enumerate(shape.kinds) if found is Kind.TEXT]
    spoilt = {i for i in worded if _is_spoilt_sample(shape, i, rows, is_late=i > first)}
    amended = replace(
        shape, kinds=[Kind.NUMBER if i in spoilt else k for i, k in enumerate(shape.kinds)]
    )
    labelled = [i for i in worded if i not in spoilt]
    labels = [cell.strip() for i in labelled[:1] for cell in _cells(list(text.rows()), i)]
    flags = {"columns": source.columns, "exclude": source.exclude}
    row_flags = {
        flag: given
        for flag, given in flags.items()
        if given
        and not set(listed(given, labels)) - set(labels)
        and not set(listed(given, labels)) <= set(shape.names or [])
    }
    column_source = replace(
        source,
        columns=None if "columns" in row_flags else source.columns,
        exclude=None if "exclude" in row_flags else source.exclude,
    )
    chosen, excluded = column_source.selection(shape.names, len(shape.kinds))
    samples = chosen or _default_channels(amended, set(), excluded, source)
    if not samples:
        raise source.error("it has no column of numbers left; choose some with --columns")
    labelled = sorted(set(labelled) - set(samples))
    body = _read(text, shape, rows, Wanted(samples, [], labelled), source)
    _report(body, rows, samples, source)
    columns_of_labels = [[cell.strip() for cell in cells] for cells in body.texts.T]
    names = max(columns_of_labels, key=lambda cells: len(set(cells)), default=None)
    times = [shape.names[i] for i in samples] if shape.names else []
    dated = [dates.clock(np.array(times, object), "the header")] if dates.are_dates(times) else []
    if times and None not in (numbers := [number(time, ".") for time in times]):
        # It labels the samples, so even steps are enough to make it their time.
        found = clocks.recognize(np.array(numbers), "", "the header")
        dated = [found._replace(is_guess=False)] if found else []
    dated = dated if source.time_name is None else []
    named = replace(source, columns=row_flags.get("columns"), exclude=row_flags.get("exclude"))
    columns = Columns.selected(body.values.T, names, named)._replace(dated=dated, lines=body.lines)
    return arrange(columns, places("column", np.array(samples)), source)


def _refuse_settings(rows: list[Row], source: Source) -> None:
    """Refuse lines like ``name=value``. A log that writes its samples so repeats the name."""
    found = [_SETTING.match(" ".join(row.cells)) for row in rows[:_PROBED_ROWS]]
    if len({name[1] for name in found if name}) == len(found) > 1 and source.columns is None:
        raise source.error(
            "it lists settings, as name=value, and is no table; if its lines are samples, choose "
            "their numbers with --columns",
            rows[0].line,
        )


def read_table(raw: bytes, source: Source) -> Data:
    text = Text(raw, source)
    shape = find_shape(sample := first_rows(text.rows()), text.delimiter, source)
    rows = [row for row in sample if not row.is_comment and row.line >= shape.first_line]
    while len(rows) > 1 and is_text(rows[-1].cells, shape.kinds):  # a footer, or a fault
        rows.pop()
    _refuse_settings(rows, source)
    return (_by_rows if source.transpose else _by_columns)(text, shape, rows, source)
