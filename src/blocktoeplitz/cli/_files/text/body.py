"""The rows of a table below its header, without any prose after them, such as its source.

NumPy's compiled reader takes a stretch at a time. One that it cannot take is read cell by cell,
which knows more spellings, and the line of any fault. A faulty row must not be taken for prose.
"""

import io
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ...._base.arrays import Array
from ...._base.checks import first_true
from ..source import Refusal
from .cells import Kind, is_gap, kind, number
from .dialect import Row, Text
from .header import Shape, filled_count, is_text

_SWAPPED_MARKS = str.maketrans(".,", ",.")
_FILL_OR_SKIP = "; fill it in, or pass --skip-missing to fit around it"
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|std|min|max):?", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"\s*[<>~+-]?\s*\d")


class Body(NamedTuple):
    values: Array
    """The channels, then the clocks."""
    texts: Array
    lines: Array


@dataclass
class Reader:
    text: Text
    shape: Shape
    channels: list[int]
    """The columns that must hold numbers."""
    clocks: list[int]
    """Further columns of numbers, in which anything else counts as missing."""
    texts: list[int]
    skipped: defaultdict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    """The lines of what was passed over, under a phrase for it with a place for the line."""
    empty_lines: set[int] = field(default_factory=set)

    def read(self, decimal: str) -> Body:
        parts = [
            self._read_with_numpy(chunk, first, decimal) or self._read_cells(chunk, first, decimal)
            for first, chunk in self._stretches()
        ]
        values, texts, lines = map(np.concatenate, zip(*parts, strict=True))
        if values.dtype.kind == "c" and not values.imag.any():
            values = values.real.copy()
        own = values[:, : len(self.channels)]
        if (bad := np.isinf(own) if self.text.source.skip_missing else ~np.isfinite(own)).any():
            row, column = first_true(bad)
            label, value = self.shape.label(self.channels[column]), own[row, column]
            remedy = _FILL_OR_SKIP if self.text.source.is_series and np.isnan(value) else ""
            raise Refusal(f"{label} is {value}, not a finite number{remedy}", lines[row])
        return Body(values, texts, lines)

    def _stretches(self) -> Iterator[tuple[int, str]]:
        """The table's rows without any footer."""
        held: list[tuple[int, str]] = []
        for stretch in self.text.chunks(self.shape.rows[0].line):
            held.append(stretch)
            if len(held) > 2:  # the last may be short, and hold only part of the footer
                yield held.pop(0)
        first, ending = held[0][0], "".join(chunk for _, chunk in held)
        if footer := _first_line_of_footer(ending, first, self.text, self.shape):
            self.skipped["the text below the table, from line {}"].add(footer)
            ending = "\n".join(ending.split("\n", footer - first)[:-1]).rstrip("\n")
        yield first, ending

    def _read_with_numpy(self, chunk: str, first: int, decimal: str) -> Body | None:
        if any(chunk[0] == mark or (mark in chunk and f"\n{mark}" in chunk) for mark in "#%"):
            return None
        separator, usual = self.text.delimiter.strip(" "), len(self.shape.kinds)
        if decimal == ",":
            chunk, separator = chunk.translate(_SWAPPED_MARKS), separator.translate(_SWAPPED_MARKS)
        lines, numbers = chunk.removesuffix("\n").split("\n"), self.channels + self.clocks
        load = partial(np.loadtxt, lines, comments=None, delimiter=separator or None, quotechar='"')
        types: dict[int, Any] = dict.fromkeys(numbers, float) | dict.fromkeys(self.texts, object)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # of blank lines
                width = load(object, max_rows=1, ndmin=2).shape[1]
                if width < max(self.shape.least_cells, max(types) + 1):
                    return None
                runs = groupby(range(width), lambda i: (types.get(i, "U1"), i < usual))
                layout = [(list(columns), held) for (held, _), columns in runs]
                dtype = [(str(columns[0]), held, (len(columns),)) for columns, held in layout]
                table: Array = load(dtype, ndmin=1)
        except ValueError:
            return None
        columns = {i: table[str(run[0])][:, i - run[0]] for run, _ in layout for i in run}
        places = np.arange(len(lines))
        if len(table) < len(lines):
            places = np.flatnonzero([bool(line.strip()) for line in lines])
        if len(places) != len(table) or any((columns[i] != "").any() for i in range(usual, width)):
            return None
        texts = np.array([columns[i] for i in self.texts], object).reshape(-1, len(table)).T
        if decimal == ",":
            texts = np.frompyfunc(lambda cell: cell.translate(_SWAPPED_MARKS), 1, 1)(texts)
        return Body(np.column_stack([columns[i] for i in numbers]), texts, first + places)

    def _read_cells(self, chunk: str, first: int, decimal: str) -> Body:
        values, texts, lines, numbers = [], [], [], self.channels + self.clocks
        for line, cells in self._rows(chunk, first):
            row = [number(cells[i], decimal) for i in numbers]
            for k, i in enumerate(self.channels if None in row else ()):
                if row[k] is None and not (self.text.source.skip_missing and is_gap(cells[i])):
                    raise self._refusal(cells[i], i, line)
            values.append([math.nan if value is None else value for value in row])
            texts.append([cells[i] for i in self.texts])
            lines.append(line)
        return Body(
            np.array(values).reshape(len(lines), len(numbers)),
            np.array(texts, object).reshape(len(lines), len(self.texts)),
            np.array(lines, int),
        )

    def _rows(self, chunk: str, first: int) -> Iterator[tuple[int, list[str]]]:
        """The line of each, and a cell for each column."""
        shape, width = self.shape, len(self.shape.kinds)
        for line, cells, is_comment in self.text.split(io.StringIO(chunk), first, width == 1):
            if is_comment:
                self.skipped["line {}, a comment"].add(line)
                continue
            filled = filled_count(cells)
            # In a row that has slipped, the cells would run on, and there would be more of them.
            if filled > width and (not cells[width].strip() or len(cells) == shape.usual_cells):
                self.skipped["the cells to the right of the table in line {}"].add(line)
                filled = filled_count(cells := cells[:width])
            if not filled and len(cells) > 1:
                self.empty_lines.add(line)
            elif filled > width or (filled and len(cells) < shape.least_cells):
                count, remedy = max(filled, min(len(cells), width)), shape.preamble_remedy(line)
                raise Refusal(f"the row is ragged: {count} cells, not {width}{remedy}", line)
            elif filled or width == 1:
                yield line, cells + [""] * (width - len(cells))

    def _refusal(self, cell: str, position: int, line: int) -> Refusal:
        """For a channel's cell that is not a number."""
        label, is_series = self.shape.label(position), self.text.source.is_series
        if is_gap(cell):
            remedy = _FILL_OR_SKIP * is_series
        elif self.shape.kinds[position] is not Kind.NUMBER:
            remedy = "; mend it, or leave the column out with --exclude or --columns"
        else:
            remedy = "; mend or delete the row" + ", or pass the word to --missing" * is_series
            remedy += self.shape.preamble_remedy(line)
        if not cell.strip():
            return Refusal(f"the cell in {label} is empty{remedy}", line)
        return Refusal(f"{cell.strip()[:40]!r} in {label} is not a number{remedy}", line)


def _has_label(cells: list[str], shape: Shape) -> bool:
    """Whether it is as long as a row, and begins in a column of labels."""
    first = next(i for i, cell in enumerate(cells) if cell.strip())
    return len(cells) >= shape.least_cells and shape.kinds[first : first + 1] == [Kind.TEXT]


def _has_values(cells: list[str], shape: Shape) -> bool:
    """Whether it is a row but for its first cell, such as ``2010p``. A source may end in a year."""
    numeric = [i for i in range(1, shape.least_cells) if shape.kinds[i] is Kind.NUMBER]
    if len(cells) < shape.least_cells or not numeric:
        return False
    is_likely = len(numeric) > 1 or any(map(str.isdigit, cells[0]))
    return is_likely and 2 * sum(kind(cells[i]) is Kind.NUMBER for i in numeric) > len(numeric)


def _is_summary(cells: list[str], shape: Shape) -> bool:
    """A row of totals below labelled rows. Below dates or numbers, its label is an error."""
    return _has_label(cells, shape) and bool(_SUMMARY.fullmatch(cells[0].strip()))


def _may_be_prose(row: Row, shape: Shape) -> bool:
    if row.is_comment:
        return True
    is_worded = kind(next(filter(str.strip, row.cells))) is Kind.TEXT
    if not is_worded or _has_values(row.cells, shape):
        return False
    return not _has_label(row.cells, shape) or is_text(row.cells, shape.kinds)


def _may_be_a_row(row: Row, shape: Shape) -> bool:
    if row.is_comment:
        return False
    if len(shape.kinds) == 1:
        return any(map(str.isdigit, row.cells[0]))
    has_values = any(map(_LIKE_A_NUMBER.match, row.cells)) or not is_text(row.cells, shape.kinds)
    return has_values or _has_label(row.cells, shape)


def _first_line_of_footer(chunk: str, first: int, text: Text, shape: Shape) -> int | None:
    """``chunk`` is the end of the table, from line ``first``.

    A line that may also be a row counts as prose only if an empty line parts it from the table.
    """
    last = chunk.rstrip(f"\n {text.delimiter}").rpartition("\n")[2].strip(f" {text.delimiter}")
    if not last.startswith("#") and kind(last.partition(text.delimiter)[0]) is not Kind.TEXT:
        return None
    rows = [row for row in text.split(io.StringIO(chunk), first) if filled_count(row.cells)]
    rows_are_samples = text.source.is_series and not text.source.transpose
    start, is_doubtful = None, False
    for above, row in zip(rows[-2::-1], rows[:0:-1], strict=True):
        is_summary = rows_are_samples and _is_summary(row.cells, shape)
        if not is_summary and not _may_be_prose(row, shape):
            break
        if is_summary or row.line > above.line + 1:
            is_doubtful = False
        elif is_doubtful := is_doubtful or _may_be_a_row(row, shape):
            continue
        start = row.line
    return start
