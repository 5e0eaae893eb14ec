"""Reads a text table: finds its header and its channels, and names the line of any fault."""

import re
from array import array
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._algorithms.arrays import Array
from ._cells import Kind, kind, number
from ._dialect import Row, Text, sampled
from ._source import Data, Source

_UNNAMED = re.compile(r"|unnamed: ?\d+|\.\.\.1|rownames|row\.names", re.IGNORECASE)
_UNIT = r"(?:[ _]*[(\[].*[)\]]|[ _/](?:[mµun]?s|secs?|seconds|min|h|days|utc))?"
_CLOCK_NAME = re.compile(
    rf"(?:t|time|times|date|date[ _]?time|time[ _]?stamp|seconds?|secs?|ms|zeit|datum|temps"
    rf"|index|idx|sample|lag){_UNIT}",
    re.IGNORECASE,
)
_CALENDAR_NAME = re.compile(r"year|quarter|month|week|day|hour|minute", re.IGNORECASE)
_LEAST_RAMP = 8  # rows, before an even ramp is taken for an index
_REPORT_ROWS = 4096


@dataclass
class _Shape:
    """What the first rows say of the table."""

    kinds: list[Kind]
    first_line: int
    names: list[str] | None = None

    def label(self, position: int) -> str:
        name = self.names[position] if self.names else ""
        return f"column {name!r}" if name else f"column {position}"


def _filled(cells: list[str]) -> int:
    """How many cells there are before any trailing empty ones."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def _column_kinds(rows: list[Row], source: Source) -> list[Kind]:
    typed = [[kind(cell) for cell in row.cells[: _filled(row.cells)]] for row in rows]
    numeric = [kinds for kinds in typed if Kind.NUMBER in kinds]
    numeric = [kinds for kinds in numeric if kinds[0] is not Kind.TEXT] or numeric
    if not numeric:
        raise source.error("it holds no table of numbers" if rows else "it is empty")
    width = Counter(map(len, numeric)).most_common(1)[0][0]
    columns = zip(*(kinds for kinds in numeric if len(kinds) == width), strict=True)
    ranked = (Kind.NUMBER, Kind.DATE, Kind.TEXT)
    return [
        max(ranked, key=column.count) if set(column) != {Kind.EMPTY} else Kind.EMPTY
        for column in columns
    ]


def _is_text(cells: list[str], kinds: list[Kind]) -> bool:
    """Whether a row has nothing where the table has numbers, or has words for its dates."""
    found = list(zip(map(kind, cells), kinds, strict=False))
    if (Kind.TEXT, Kind.DATE) in found and len(cells) >= len(kinds):
        return True
    values = (Kind.NUMBER, Kind.MISSING)
    return (Kind.DATE, Kind.DATE) not in found and not any(
        cell in values and column is Kind.NUMBER for cell, column in found
    )


def _is_numbered_header(rows: list[Row], width: int, source: Source) -> bool:
    """Whether the first row only numbers the columns, as pandas writes ``,0,1,2``."""
    cells = [cell.strip() for cell in rows[0].cells[:width]]
    has_corner = kind(cells[0]) in (Kind.EMPTY, Kind.TEXT)
    count = len(cells) - has_corner
    if cells[has_corner:] not in (
        [str(i + base) for i in range(count)] for base in range(1 + has_corner)
    ):
        return False
    if has_corner or len(rows) == 1:
        return has_corner and len(rows) > 1 and count > 0
    if any(cell.strip().lstrip("-").isdecimal() for row in rows[1:] for cell in row.cells):
        return False
    role, flag = ("names", "--no-header") if count > 1 else ("data", "--header")
    source.note(f"took line {rows[0].line}, {' '.join(cells[:5])}, as {role}; if not, pass {flag}")
    return count > 1


def _find_shape(sample: list[Row], source: Source) -> _Shape:
    rows = [row for row in sample if not row.is_comment and _filled(row.cells)]
    kinds = _column_kinds(rows, source)
    width = len(kinds)

    def is_sound(row: Row) -> bool:
        return list(map(kind, row.cells[: _filled(row.cells)])) == kinds

    # Above the first sound row, the last that is all text ends the titles and the header.
    sound = next((i for i, row in enumerate(rows) if is_sound(row)), 0)
    start = next((i + 1 for i in reversed(range(sound)) if _is_text(rows[i].cells, kinds)), 0)
    header = rows[start - 1] if start else None
    if header is None or _filled(header.cells) < width - 1:
        while start < sound and _is_title(rows[start].cells, kinds):
            start += 1
    if source.header is False:
        return _Shape(
            kinds, (header if header and _filled(header.cells) == width else rows[start]).line
        )
    names = _names(header, kinds, rows[start:]) if header else None
    if names is None and (source.header or _is_numbered_header(rows[start:], width, source)):
        names, start = _names(rows[start], kinds, rows[start + 1 :]), start + 1
    if start == len(rows):
        raise source.error("it has a header but no rows")
    if names is None:  # NumPy writes its header as a comment
        above = [row for row in sample if row.line < rows[start].line and _filled(row.cells)]
        if above and above[-1].is_comment and _filled(above[-1].cells) == width:
            names = _names(above[-1], kinds, [])
    if names is not None:
        kinds += [Kind.NUMBER] * (len(names) - width)
    return _Shape(kinds, rows[start].line, names)


def _is_title(cells: list[str], kinds: list[Kind]) -> bool:
    return (
        kind(cells[0]) is Kind.TEXT and kinds[0] is not Kind.TEXT and _filled(cells) != len(kinds)
    )


def _names(header: Row, kinds: list[Kind], body: list[Row]) -> list[str] | None:
    """A name for each column; None if the row is only a title."""
    width, filled = len(kinds), _filled(header.cells)
    printable = ("".join(c if c.isprintable() else " " for c in cell) for cell in header.cells)
    names = [" ".join(cell.split()) for cell in printable]
    if filled == width or (filled > width and any(len(row.cells) >= filled for row in body)):
        return names[:filled]
    if len(names) == width - 1 and body:  # R leaves out the name of its row names
        labels = [row.cells[0].strip() for row in body]
        counts = labels == [str(i + 1) for i in range(len(labels))]
        if counts or kinds[0] is not Kind.NUMBER:
            return ["", *names]
    if len(names) >= width and 1 < filled < width:
        return names[:width]
    return None


def _channels(shape: _Shape, source: Source) -> list[int]:
    """The columns to parse, leaving out those of dates and of row labels."""
    positions = []
    for i, found in enumerate(shape.kinds):
        name = shape.names[i] if shape.names else None
        if found is Kind.DATE or (found is Kind.TEXT and name and _CLOCK_NAME.fullmatch(name)):
            source.note(f"left out {shape.label(i)}, which holds dates or times")
        elif i == 0 and name is not None and _UNNAMED.fullmatch(name) and found is not Kind.EMPTY:
            source.note("left out column 0, an unnamed index")
        elif found is not Kind.EMPTY or name:
            positions.append(i)
    return positions


def _is_index(values: Array, name: str | None, may_be_ramp: bool) -> bool:
    if values.imag.any():
        return False
    steps = np.diff(values.real)
    if name and _CALENDAR_NAME.fullmatch(name):
        return bool((values.real % 1 == 0).all() or (steps > 0).all())
    if name and _CLOCK_NAME.fullmatch(name):
        return bool((steps >= 0).all() or (steps < 0).all())
    if not may_be_ramp or len(values) < _LEAST_RAMP or steps[0] <= 0:
        return False
    return bool(np.abs(steps - steps.mean()).max() < 0.01 * steps.mean())


def _fault(cell: str, shape: _Shape, position: int) -> str:
    if not cell.strip():
        return f"the cell in {shape.label(position)} is empty"
    hint = (
        "; choose the channels with --columns" if shape.kinds[position] is not Kind.NUMBER else ""
    )
    return f"{cell.strip()[:40]!r} in {shape.label(position)} is not a number{hint}"


def _parse(
    text: Text, shape: _Shape, positions: list[int], source: Source, report: Callable[[int], None]
) -> Array:
    decimal, width = text.decimal(shape.first_line, positions), len(shape.kinds)
    real, imaginary, lines = array("d"), array("d"), array("q")
    for line, cells, is_comment in text.rows():
        if is_comment or line < shape.first_line:
            continue
        if len(cells) != width or not cells[-1].strip():
            filled = _filled(cells)
            if not filled and (len(cells) > 1 or width > 1):
                continue
            if len(cells) < width or filled > width:
                count = max(filled, min(len(cells), width))
                raise source.error(f"the row is ragged: {count} cells, not {width}", line)
        picked = [cells[i] for i in positions]
        lines.append(line)
        if not len(lines) % _REPORT_ROWS:
            report(line)
        if (plain := _plain_floats(picked, decimal)) is not None:
            real.extend(plain)
            continue
        for position, cell in zip(positions, picked, strict=True):
            if (value := number(cell, decimal)) is None:
                raise source.error(_fault(cell, shape, position), line)
            if value.imag:
                imaginary.frombytes(bytes(8 * (len(real) - len(imaginary))))
                imaginary.append(value.imag)
            real.append(value.real)
    values = np.array(real, complex) if imaginary else np.frombuffer(real)
    if imaginary:
        values.imag[: len(imaginary)] = imaginary
    if not np.isfinite(values).all():
        first = int(np.isfinite(values).argmin())
        row, column = divmod(first, len(positions))
        raise source.error(
            f"{shape.label(positions[column])} is {values[first]}, not a finite number", lines[row]
        )
    return values.reshape(-1, len(positions))


def _plain_floats(cells: list[str], decimal: str) -> list[float] | None:
    """The quick way, for a row of ordinary real numbers."""
    joined = "".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    try:
        return (
            [float(cell.replace(",", ".")) for cell in cells]
            if decimal == ","
            else list(map(float, cells))
        )
    except ValueError:
        return None


def read_table(raw: bytes, source: Source, progress: Callable[[int, int], None]) -> Data:
    text, total = Text(raw, source), max(raw.count(b"\n"), raw.count(b"\r")) + 1
    shape = _find_shape(sampled(text.rows()), source)
    chosen = source.chosen(shape.names, len(shape.kinds))
    positions = chosen or _channels(shape, source)
    if not positions:
        raise source.error("it has no column of numbers left; choose some with --columns")
    values = _parse(text, shape, positions, source, lambda line: progress(line, total))
    kept = list(range(len(positions)))
    for column, position in enumerate([] if chosen else positions):
        name = shape.names[position] if shape.names else None
        may_be_ramp = source.is_series and not source.transpose and position == 0
        if len(kept) > 1 and _is_index(values[:, column], name, may_be_ramp):
            source.note(f"left out {shape.label(position)}, a time or index; --columns can keep it")
            kept.remove(column)
    names = shape.names and [shape.names[positions[i]] or f"x{k}" for k, i in enumerate(kept)]
    return Data(values if len(kept) == len(positions) else values[:, kept], names)
