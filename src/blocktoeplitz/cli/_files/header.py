"""Judges from a table's first rows what its columns hold, and where its numbers begin."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from .cells import Kind, kind
from .dialect import Row
from .source import Source

_SPOILT_NUMBER = re.compile(r"\d[.,]\d|^\W*\d[^a-zA-Z]*$")


@dataclass
class Shape:
    """What the first rows say of the table."""

    kinds: list[Kind]
    first_line: int
    names: list[str] | None = None

    def label(self, position: int) -> str:
        name = self.names[position] if self.names else ""
        return f"column {name!r}" if name else f"column {position}"


def filled_count(cells: list[str]) -> int:
    """How many cells there are before any trailing empty ones."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def _column_kinds(rows: list[Row], source: Source) -> list[Kind]:
    typed = [[kind(cell) for cell in row.cells[: filled_count(row.cells)]] for row in rows]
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


def find_shape(sample: list[Row], source: Source) -> Shape:
    rows = [row for row in sample if not row.is_comment and filled_count(row.cells)]
    kinds = _column_kinds(rows, source)
    width, start = len(kinds), _first_data_row(rows, kinds)
    above = rows[:start]
    if source.header is False:
        is_data = above and filled_count(above[-1].cells) == width
        return Shape(kinds, rows[start - bool(is_data)].line)
    headers = above[-2:-1] if _is_units(above, width) else above[-1:]
    names = _names(headers[0], kinds, rows[start:]) if headers else None
    if names is None and (source.header or _is_numbered_header(rows[start:], width, source)):
        headers, start = rows[start : start + 1], start + 1
        names = _names(headers[0], kinds, rows[start:])
    if start == len(rows):
        raise source.error("it has a header but no rows")
    if skipped := [row for row in above if names is None or row not in headers]:
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        source.note(f"skipped line {skipped[0].line}{more}, above the numbers")
    if names is None:  # NumPy writes its header as a comment
        before = [row for row in sample if row.line < rows[start].line and filled_count(row.cells)]
        if before and before[-1].is_comment and filled_count(before[-1].cells) == width:
            names = _names(before[-1], kinds, [])
    extra = [Kind.NUMBER] * (len(names or []) - width)
    return Shape(kinds + extra, rows[start].line, names)


def _first_data_row(rows: list[Row], kinds: list[Kind]) -> int:
    """The row after the titles and the header. It may be faulty, and must not be lost if so."""

    def is_sound(cells: list[str]) -> bool:
        pairs = zip(map(kind, cells), kinds, strict=False)
        needed = (found is wanted for found, wanted in pairs if wanted in (Kind.NUMBER, Kind.DATE))
        return len(cells) >= len(kinds) and all(needed)

    sound = next((i for i, row in enumerate(rows) if is_sound(row.cells)), 0)
    start = next((i + 1 for i in reversed(range(sound)) if _is_text(rows[i].cells, kinds)), 0)
    if not start or filled_count(rows[start - 1].cells) < len(kinds) - 1:
        while start < sound and _is_title(rows[start].cells, kinds):
            start += 1
    # In one column, a spoilt first number looks like a header, and the header like a title.
    if len(kinds) == 1 and start > 1 and _SPOILT_NUMBER.search(rows[start - 1].cells[0]):
        start -= 1
    return start


def _is_units(above: list[Row], width: int) -> bool:
    """Whether the last row of text gives units for the names in the row before."""
    if len(above) < 2 or filled_count(above[-2].cells) != width:
        return False
    cells = [cell.strip() for cell in above[-1].cells if cell.strip()]
    return len(set(cells)) < len(cells) or all(cell[0] + cell[-1] in ("()", "[]") for cell in cells)


def _is_title(cells: list[str], kinds: list[Kind]) -> bool:
    return (
        kind(cells[0]) is Kind.TEXT
        and kinds[0] is not Kind.TEXT
        and filled_count(cells) != len(kinds)
    )


def _names(header: Row, kinds: list[Kind], body: list[Row]) -> list[str] | None:
    """A name for each column; None if the row is only a title."""
    width, filled = len(kinds), filled_count(header.cells)
    printable = ("".join(c if c.isprintable() else " " for c in cell) for cell in header.cells)
    names = [" ".join(cell.split()) for cell in printable]
    if filled == width or (filled > width and any(len(row.cells) >= filled for row in body)):
        return names[:filled]
    if len(names) == width - 1 and body:  # R leaves out the name of its row names
        labels = [row.cells[0].strip() for row in body]
        counts = all(map(str.isdecimal, labels)) and all(
            int(a) < int(b) for a, b in pairwise(labels)
        )
        if counts or kinds[0] is not Kind.NUMBER:
            return ["", *names]
    if len(names) >= width and 1 < filled < width:
        return names[:width]
    return None
