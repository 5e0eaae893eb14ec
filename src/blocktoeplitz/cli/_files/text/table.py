"""Reads a text table: which of its columns are channels, clocks and labels."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._base.arrays import Array
from ....timeseries._samples import clocks
from .. import dates
from ..channels import Columns, arranged, places
from ..source import Data, Source, listed
from . import marks
from .body import Body, Wanted, read_body
from .cells import Kind, number
from .dialect import Row, Text, sampled
from .header import Shape, find_shape

_UNNAMED = re.compile(r"|unnamed: ?\d+|\.\.\.1|rownames|row\.names", re.IGNORECASE)
_PLAIN = re.compile(r"[\s+\-\deE]*")
_DIGIT = re.compile(r"\d")

Progress = Callable[[int, int], None]


def _cells(rows: list[Row], position: int) -> list[str]:
    return [row.cells[position] for row in rows if position < len(row.cells)]


def _is_row_index(shape: Shape, position: int) -> bool:
    return position == 0 and bool(shape.names and _UNNAMED.fullmatch(shape.names[0]))


def _default_channels(
    shape: Shape, dated: list[int], excluded: set[int], source: Source
) -> list[int]:
    positions = []
    for i, found in enumerate(shape.kinds):
        if i in excluded or (found is Kind.EMPTY and not (shape.names and shape.names[i])):
            continue
        if found is Kind.NUMBER and not _is_row_index(shape, i):
            positions.append(i)
        elif source.transpose and found is not Kind.EMPTY:
            continue  # the channels' names
        elif i in dated:
            source.note(f"left out {shape.label(i)}, which holds dates or times")
        elif _is_row_index(shape, i):
            source.note("left out column 0, an unnamed index")
        elif found is Kind.TEXT:
            source.note(f"left out {shape.label(i)}, which holds text")
        elif source.transpose:
            positions.append(i)
        else:
            source.note(f"left out {shape.label(i)}, which begins empty; --columns can keep it")
    return positions


def _first_values(rows: list[Row], position: int, decimal: str) -> Array:
    values = (number(cell, decimal) for cell in _cells(rows, position))
    return np.array([np.nan if value is None else value for value in values])


def _spelt(rows: list[Row], positions: list[int], decimal: str) -> dict[int, type]:
    return {
        i: complex if _first_values(rows, i, decimal).dtype.kind == "c" else float
        for i in positions
        if not _PLAIN.fullmatch("".join(_cells(rows, i)).replace(decimal, ""))
    }


def _read(
    text: Text, shape: Shape, rows: list[Row], wanted: Wanted, source: Source, progress: Progress
) -> Body:
    """The body, with the decimal mark that the first rows show, or failing that the whole file."""

    def with_mark(decimal: str) -> Body:
        spelt = _spelt(rows, wanted.channels + wanted.clocks, decimal)
        return read_body(
            text, shape, wanted._replace(spelt=spelt, decimal=decimal), source, progress
        )

    if source.decimal:
        return with_mark(source.decimal)
    found = marks.weigh(rows, shape.first_line, wanted.channels)
    if found.proof is None:
        has_commas = any("," in cell for some in found.doubtful.values() for _, cell in some)
        try:
            body = None if has_commas else with_mark(".")
        except ValueError:  # which comes again below, unless the mark was the cause
            body = None
        channels = wanted.channels
        if body is None or marks.could_be_otherwise(
            body.values[:, : len(channels)], found, channels
        ):
            found = marks.weigh(text.rows(), shape.first_line, channels)
        decimal = marks.decimal_mark(found, text, source)
        return body if body is not None and decimal == "." else with_mark(decimal)
    return with_mark(found.proof)


def _dated(body: Body, shape: Shape, positions: list[int], source: Source) -> list[clocks.Clock]:
    found = []
    for cells, position in zip(body.texts.T, positions, strict=True):
        clock, label = dates.clock(cells, shape.label(position)), shape.label(position)
        unread = np.flatnonzero(np.isnan(clock.times))
        for row in unread if shape.kinds[position] is Kind.DATE else ():
            is_allowed = source.skip_missing and not cells[row].strip()
            if not is_allowed and not _DIGIT.search(cells[row]):  # such as a row of totals
                raise source.error(f"{cells[row][:40]!r} in {label} is not a date", body.lines[row])
        if 2 * len(unread) <= len(cells):
            found.append(clock)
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


def _by_columns(
    text: Text, shape: Shape, rows: list[Row], source: Source, progress: Progress
) -> Data:
    names = shape.names or [""] * len(shape.kinds)
    chosen, excluded = source.selection(shape.names, len(names))
    dated = [i for i in range(len(names)) if _is_dated(shape, i, rows)]
    channels = chosen or _default_channels(shape, dated, excluded, source)
    if not channels:
        raise source.error("it has no column of numbers left; choose some with --columns")
    decimal = source.decimal or marks.weigh(rows, 0, list(range(len(names)))).proof or "."
    others = [
        i
        for i, found in enumerate(shape.kinds)
        if source.is_series
        and found is Kind.NUMBER
        and i not in channels
        and clocks.recognized(_first_values(rows, i, decimal), names[i], "")
    ]
    dated = [i for i in dated if i not in channels]
    body = _read(text, shape, rows, Wanted(channels, others, dated, {}, "."), source, progress)
    positions = channels + others
    columns = Columns(
        body.values,
        positions,
        shape.names and [names[i] for i in positions],
        len(channels),
        chosen is not None,
        _dated(body, shape, dated, source),
    )
    return arranged(columns, places("line", body.lines), _gaps(body, len(names), source), source)


def _by_rows(text: Text, shape: Shape, rows: list[Row], source: Source, progress: Progress) -> Data:
    """With ``--transpose``. The flags still count the file's columns, but may also name rows."""
    labelled = [i for i, found in enumerate(shape.kinds) if found is Kind.TEXT]
    labels = [cell.strip() for i in labelled[:1] for cell in _cells(list(text.rows()), i)]
    flags = {"columns": source.columns, "exclude": source.exclude}
    of_rows = {
        flag: given
        for flag, given in flags.items()
        if given
        and not set(listed(given, labels)) - set(labels)
        and not set(listed(given, labels)) <= set(shape.names or [])
    }
    of_file = replace(
        source,
        columns=None if "columns" in of_rows else source.columns,
        exclude=None if "exclude" in of_rows else source.exclude,
    )
    chosen, excluded = of_file.selection(shape.names, len(shape.kinds))
    samples = chosen or _default_channels(shape, [], excluded, source)
    if not samples:
        raise source.error("it has no column of numbers left; choose some with --columns")
    labelled = [i for i in labelled if i not in samples]
    body = _read(text, shape, rows, Wanted(samples, [], labelled, {}, "."), source, progress)
    columns_of_labels = [[cell.strip() for cell in cells] for cells in body.texts.T]
    names = max(columns_of_labels, key=lambda cells: len(set(cells)), default=None)
    times = [shape.names[i] for i in samples] if shape.names else []
    dated = [dates.clock(np.array(times, object), "the header")] if dates.are_dates(times) else []
    if times and None not in (numbers := [number(time, ".") for time in times]):
        dated = list(filter(None, [clocks.recognized(np.array(numbers), "", "the header")]))
    named = replace(source, columns=of_rows.get("columns"), exclude=of_rows.get("exclude"))
    columns = Columns.selected(body.values.T, names, named)._replace(dated=dated, lines=body.lines)
    return arranged(columns, places("column", np.array(samples)), np.empty(0, int), source)


def read_table(raw: bytes, source: Source, progress: Progress) -> Data:
    text = Text(raw, source)
    shape = find_shape(sample := sampled(text.rows()), source)
    rows = [row for row in sample if not row.is_comment and row.line >= shape.first_line]
    return (_by_rows if source.transpose else _by_columns)(text, shape, rows, source, progress)
