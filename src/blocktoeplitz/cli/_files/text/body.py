"""The rows of a table below its header.

NumPy's compiled reader takes a stretch at a time. One that it cannot take is read cell by cell,
which knows more spellings, and the line of any fault.
"""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ...._base.arrays import Array
from ..source import Refusal, Source
from .cells import Kind, kind, number
from .dialect import Text
from .footer import first_line_of_footer
from .header import Shape, filled_count

_SWAPPED_MARKS = str.maketrans(".,", ",.")
EMPTY_ROW = "line {}, with no values"

Skipped = defaultdict[str, list[int]]
"""The lines of what was passed over, under a phrase for it with a place for the line."""


class Wanted(NamedTuple):
    channels: list[int]
    """The columns that must hold numbers."""
    clocks: list[int]
    """Further columns of numbers, in which anything else counts as missing."""
    texts: list[int]
    decimal: str = "."


class Body(NamedTuple):
    values: Array
    """The channels, then the clocks."""
    texts: Array
    lines: Array


def _read_with_numpy(
    chunk: str, first: int, delimiter: str, shape: Shape, wanted: Wanted
) -> Body | None:
    if any(chunk[0] == mark or (mark in chunk and f"\n{mark}" in chunk) for mark in "#%"):
        return None
    if wanted.decimal == ",":
        chunk, delimiter = chunk.translate(_SWAPPED_MARKS), delimiter.translate(_SWAPPED_MARKS)
    lines, numbers = chunk.removesuffix("\n").split("\n"), wanted.channels + wanted.clocks
    options: Any = {"delimiter": delimiter.strip(" ") or None, "comments": None, "quotechar": '"'}
    types: dict[int, Any] = dict.fromkeys(numbers, float) | dict.fromkeys(wanted.texts, object)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of blank lines
            width = np.loadtxt(lines, object, max_rows=1, ndmin=2, **options).shape[1]
            if width < max(shape.least_cells, max(types) + 1):
                return None
            runs = groupby(range(width), lambda i: (types.get(i, "U1"), i < len(shape.kinds)))
            layout = [(list(columns), held) for (held, _), columns in runs]
            dtype = [(str(columns[0]), held, (len(columns),)) for columns, held in layout]
            table = np.loadtxt(lines, dtype, ndmin=1, **options)
    except ValueError:
        return None
    columns = {i: table[str(run[0])][:, i - run[0]] for run, _ in layout for i in run}
    if any((columns[i] != "").any() for i in range(len(shape.kinds), width)):
        return None
    places = np.arange(len(lines))
    if len(table) < len(lines):
        places = np.flatnonzero([bool(line.strip()) for line in lines])
        if len(places) != len(table):
            return None
    texts = np.array([columns[i] for i in wanted.texts], object).reshape(-1, len(table)).T
    if wanted.decimal == ",":
        texts = np.frompyfunc(lambda cell: cell.translate(_SWAPPED_MARKS), 1, 1)(texts)
    return Body(np.column_stack([columns[i] for i in numbers]), texts, first + places)


def _missing_remedy(source: Source) -> str:
    return "; fill it in, or pass --skip-missing to fit around it" if source.is_series else ""


def _preamble_remedy(line: int, shape: Shape) -> str:
    is_early = shape.preamble > 0 and line <= shape.preamble + 1
    return f"; if the table begins lower down, pass --skip-rows {shape.preamble}" * is_early


def _value(cell: str, position: int, line: int, shape: Shape, source: Source) -> float:
    """For a channel's cell that is not a number."""
    label, found = shape.label(position), kind(cell)
    if found in (Kind.EMPTY, Kind.MISSING):
        if source.skip_missing:
            return math.nan
        remedy = _missing_remedy(source)
    elif shape.kinds[position] is not Kind.NUMBER:
        remedy = "; mend it, or leave the column out with --exclude or --columns"
    else:
        remedy = "; mend or delete the row" + ", or pass the word to --missing" * source.is_series
        remedy += _preamble_remedy(line, shape)
    if found is Kind.EMPTY:
        raise Refusal(f"the cell in {label} is empty{remedy}", line)
    raise Refusal(f"{cell.strip()[:40]!r} in {label} is not a number{remedy}", line)


def _read_by_cells(
    chunk: str, first: int, text: Text, shape: Shape, wanted: Wanted, skipped: Skipped
) -> Body:
    values, texts, lines, width = [], [], [], len(shape.kinds)
    read = partial(number, decimal=wanted.decimal)
    for line, cells, is_comment in text.split(io.StringIO(chunk), first, is_one_column=width == 1):
        if is_comment:
            skipped["line {}, a comment"].append(line)
            continue
        filled = filled_count(cells)
        # In a row that has slipped, the cells would run on, and there would be more of them.
        if filled > width and (not cells[width].strip() or len(cells) == shape.usual_cells):
            skipped["the cells to the right of the table in line {}"].append(line)
            filled = filled_count(cells := cells[:width])
        if not filled and (len(cells) > 1 or width > 1):
            skipped[EMPTY_ROW] += [line] * (len(cells) > 1)
            continue
        if len(cells) < shape.least_cells or filled > width:
            count, remedy = max(filled, min(len(cells), width)), _preamble_remedy(line, shape)
            raise Refusal(f"the row is ragged: {count} cells, not {width}{remedy}", line)
        cells += [""] * (width - len(cells))
        row = [read(cells[i]) for i in wanted.channels]
        for k, i in enumerate(wanted.channels if None in row else ()):
            row[k] = _value(cells[i], i, line, shape, text.source) if row[k] is None else row[k]
        others = (read(cells[i]) for i in wanted.clocks)
        values.append(row + [math.nan if value is None else value for value in others])
        texts.append([cells[i] for i in wanted.texts])
        lines.append(line)
    return Body(
        np.array(values).reshape(len(lines), len(wanted.channels) + len(wanted.clocks)),
        np.array(texts, object).reshape(len(lines), len(wanted.texts)),
        np.array(lines, int),
    )


def _stretches(text: Text, shape: Shape, skipped: Skipped) -> Iterator[tuple[int, str]]:
    """The table's rows without any footer, whose line is added to ``skipped``."""
    held: list[tuple[int, str]] = []
    for stretch in text.chunks(shape.rows[0].line):
        held.append(stretch)
        if len(held) > 2:  # the last may be short, and hold only part of the footer
            yield held.pop(0)
    first, ending = held[0][0], "".join(chunk for _, chunk in held)
    if footer := first_line_of_footer(ending, first, text, shape):
        skipped["the text below the table, from line {}"].append(footer)
        ending = "\n".join(ending.split("\n", footer - first)[:-1]).rstrip("\n")
    yield first, ending


def read_body(text: Text, shape: Shape, wanted: Wanted) -> tuple[Body, Skipped]:
    skipped, source = Skipped(list), text.source
    parts = [
        _read_with_numpy(chunk, first, text.delimiter, shape, wanted)
        or _read_by_cells(chunk, first, text, shape, wanted, skipped)
        for first, chunk in _stretches(text, shape, skipped)
    ]
    values, texts, lines = map(np.concatenate, zip(*parts, strict=True))
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real.copy()
    channels = values[:, : len(wanted.channels)]
    if (bad := np.isinf(channels) if source.skip_missing else ~np.isfinite(channels)).any():
        row, column = divmod(int(bad.argmax()), channels.shape[1])
        remedy = _missing_remedy(source) * bool(np.isnan(value := channels[row, column]))
        label = shape.label(wanted.channels[column])
        raise Refusal(f"{label} is {value}, not a finite number{remedy}", lines[row])
    return Body(values, texts, lines), skipped
