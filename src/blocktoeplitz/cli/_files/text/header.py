"""Judges from a table's first rows what its columns hold, and where its numbers begin."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from ..source import Refusal, Source, column_label
from .cells import BRACKETED, UNIT_SIGN, Kind, either_number, kind
from .dialect import Row, Text, first_rows

_SPOILT_NUMBER = re.compile(r"\d[.,]\d|^\W*\d[^a-zA-Z]*$")
_UNIT = re.compile(
    r"[(\[].*[)\]]|([yzafpnµμumcdhkMGT]?(m|s|g|A|K|V|W|N|J|Hz|Pa|T|Ω|[Oo]hms?|bar|[lL]|rad|mol|Wh)"
    r"|(?i:deg ?[cf]?|°[cf]?|%.*|sec(onds?)?|min|h|rpm|ppm|psi|dB.?|lux|volts?|counts?|a\.?u\.?|-|"
    r"usd|eur|avg|smp|max|tot|std|ts|rn|unitless|float\d*|double|int\d*|string))[\^²³\d]*(/.+)?"
)
_REMARK = re.compile(r"(comment|note|remark|marker|label|event|annotation)s?", re.IGNORECASE)
_LEAST_ROWS = 5  # below a first row, before it can stand out from them


class Shape(NamedTuple):
    """What the first rows say of the table."""

    kinds: list[Kind]
    names: list[str]
    """Each is empty if there is no header."""
    rows: list[Row]
    """The first rows below the header."""
    least_cells: int
    """A row may stop short of the columns after these, which are mostly empty."""
    usual_cells: int
    """How many most rows have, counting empty ones at the end."""

    def label(self, position: int) -> str:
        return column_label(position, self.names[position])

    def cells(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows if position < len(row.cells)]

    def preamble_remedy(self, line: int) -> str:
        """For a fault on that line, if the first lines of numbers seem not to be of the table."""
        kinds, last, sound_rows = self.kinds[: self.least_cells], 0, 0
        for row in self.rows[: len(self.rows) // 2 + 1]:
            is_full = filled_count(row.cells) == len(kinds)
            if not (is_full and _is_sound(row.cells, kinds)):
                is_header = is_full and is_text(row.cells, kinds)
                last, sound_rows = row.line - is_header, 0
            elif (sound_rows := sound_rows + 1) == _LEAST_ROWS:
                break
        is_early = last > 0 and line <= last + 1
        return f"; if the table begins lower down, pass --skip-rows {last}" * is_early


def filled_count(cells: list[str]) -> int:
    """How many cells there are before any trailing empty ones."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def _commonest(column: Sequence[Kind]) -> Kind:
    ranked = (Kind.NUMBER, Kind.DATE, Kind.TEXT)
    return max(ranked, key=column.count) if set(column) - {Kind.EMPTY} else Kind.EMPTY


def _column_kinds(rows: list[Row], source: Source) -> list[Kind]:
    typed = [[kind(cell) for cell in row.cells[: filled_count(row.cells)]] for row in rows]
    numeric = [kinds for kinds in typed if Kind.NUMBER in kinds]
    numeric = [kinds for kinds in numeric if kinds[0] is not Kind.TEXT] or numeric
    if not numeric:
        if not rows:
            raise Refusal(f"it is empty{' after --skip-rows' * bool(source.skip_rows)}")
        far = "; if one begins further down, pass --skip-rows" * (len(rows) > 10)
        raise Refusal(f"it holds no table of numbers{far}")
    widths = Counter(map(len, numeric))
    width = max(widths) if source.transpose and source.skip_missing else widths.most_common(1)[0][0]
    columns = zip(*(kinds for kinds in numeric if len(kinds) == width), strict=True)
    return [_commonest(column) for column in columns]


def is_text(cells: list[str], kinds: list[Kind]) -> bool:
    """Whether a row has nothing where the table has numbers, or has words for its dates."""
    found = list(zip(map(kind, cells), kinds, strict=False))
    if (Kind.TEXT, Kind.DATE) in found and len(cells) >= len(kinds):
        return True
    if (Kind.MISSING, Kind.DATE) in found and (Kind.NUMBER, Kind.NUMBER) not in found:
        return True  # dashes, for units
    filled = [cell.strip() for cell in cells if cell.strip()]
    is_valued = any(own in (Kind.NUMBER, Kind.DATE) for own, _ in found)
    has_word = (Kind.TEXT, Kind.NUMBER) in found  # such as (mV) beside (1)
    if all(map(_UNIT.fullmatch, filled)) and (has_word or (not is_valued and len(kinds) > 1)):
        return True
    values = (Kind.NUMBER, Kind.MISSING)
    has_sample = any(cell in values and column is Kind.NUMBER for cell, column in found)
    return not has_sample and (Kind.DATE, Kind.DATE) not in found


def _is_numbered_header(rows: list[Row], width: int, source: Source) -> bool:
    """Whether the first row only numbers the columns, as pandas writes ``,0,1,2``."""
    cells = [cell.strip() for cell in rows[0].cells[:width]]
    has_corner = kind(cells[0]) in (Kind.EMPTY, Kind.TEXT)
    count = len(cells) - has_corner
    numberings = ([str(i + base) for i in range(count)] for base in range(1 + has_corner))
    if cells[has_corner:] not in numberings:
        return False
    if has_corner or len(rows) == 1:
        return has_corner and len(rows) > 1 and count > 0
    if any(cell.strip().lstrip("-").isdecimal() for row in rows[1:] for cell in row.cells):
        return False
    role, flag = ("names", "--no-header") if count > 1 else ("data", "--header")
    source.note(f"took line {rows[0].line}, {' '.join(cells[:5])}, as {role}; if not, pass {flag}")
    return count > 1


def _is_header_of_numbers(rows: list[Row], kinds: list[Kind], source: Source) -> bool:
    """Whether a first row such as ``450,550`` is surely names. If it only may be, say so."""
    first, numeric = rows[0].cells, [i for i, found in enumerate(kinds) if found is Kind.NUMBER]
    below = [row.cells for row in rows[1:] if len(row.cells) >= len(kinds)]
    if source.transpose or len(below) < _LEAST_ROWS or len(first) < len(kinds):
        return False
    has_corner = len(numeric) > 1 and kind(first[numeric[0]]) in (Kind.TEXT, Kind.EMPTY)
    named = numeric[has_corner:]
    for has_mark in (UNIT_SIGN.search, BRACKETED.match):
        if all(has_mark(first[i]) and not any(has_mark(row[i]) for row in below) for i in named):
            return bool(named)
    table: list = [[either_number(row[i]) for i in named] for row in (first, *below)]
    if any(None in row for row in table):
        return False
    own, rest = np.abs(table[0]), np.abs(table[1:])
    with np.errstate(all="ignore"):  # an infinite cell is reported later
        stands_out = np.abs(own - rest.mean(axis=0)) > 3 * np.ptp(rest, axis=0)
        is_round = (own % 1 == 0) & ((rest % 1 == 0).mean(axis=0) < 0.05)
        is_rising = len(own) > 1 and (np.diff(own) > 0).all()
    if len(set(own)) < len(own) or not (stands_out.all() or (is_rising and is_round.all())):
        return False
    if has_corner and is_rising and stands_out.all():
        source.note(f"took line {rows[0].line} as names")
        return True
    if source.is_series and not has_corner:
        cells = " ".join(first[i].strip() for i in named[:5])
        source.note(
            f"took line {rows[0].line}, {cells}, as a sample; if it is names, pass --header"
        )
    return False


def _is_sound(cells: list[str], kinds: list[Kind]) -> bool:
    """Whether a row has each of the table's numbers and dates."""
    pairs = zip(map(kind, cells), kinds, strict=False)
    needed = (found is wanted for found, wanted in pairs if wanted in (Kind.NUMBER, Kind.DATE))
    return len(cells) >= len(kinds) and all(needed)


def _shape(kinds: list[Kind], width: int, body: list[Row], names: list[str] | None) -> Shape:
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    while len(body) > 1 and is_text(body[-1].cells, kinds):  # a footer, or a fault
        body.pop()
    return Shape(kinds, names or [""] * len(kinds), body, width, usual)


def find_shape(text: Text) -> Shape:
    sample, source = first_rows(text.rows()), text.source
    rows = [row for row in sample if not row.is_comment and filled_count(row.cells)]
    is_mostly_comments = len(rows) < 2 < len(sample) - len(rows)
    if is_mostly_comments and not any(Kind.NUMBER in map(kind, row.cells) for row in rows):
        raise Refusal("it holds no table of numbers; a line that begins # or % is a comment")
    kinds = _column_kinds(rows, source)
    width, start = len(kinds), _first_data_row(rows, kinds)
    above = rows[:start]
    if source.header is False:
        is_data = above and filled_count(above[-1].cells) == width
        return _shape(kinds, width, rows[start - bool(is_data) :], None)
    headers, names = _named_by(above, kinds, rows[start:])
    # Between spaces, a spare word is more likely half of a name, which would shift the others.
    if above and text.delimiter != " " and (names is None or _is_units(names)):
        last = max(0, len(above) - 1 - len(headers))
        line, cells, _ = above[last]
        spare = cells[width : filled_count(cells)]
        if 0 < len(spare) <= max(1, width // 2) and rows[last + 1].line == line + 1 and width > 1:
            cut = [*above[:last], Row(line, cells[:width]), *above[last + 1 :]]
            if (found := _named_by(cut, kinds, rows[start:]))[1] != names:
                above, (headers, names) = cut, found
                source.note(f"line {line} names {', '.join(map(repr, spare))}, which no row has")
    if names is None and (
        source.header
        or _is_numbered_header(rows[start:], width, source)
        or _is_header_of_numbers(rows[start:], kinds, source)
    ):
        headers, start = rows[start : start + 1], start + 1
        names = _names(headers[0], kinds, rows[start:])
        if source.header and above:
            source.note(f"took line {headers[0].line} as names, for --header")
    if start == len(rows):
        raise Refusal("it has a header but no rows")
    if skipped := [row for row in above if names is None or row not in headers]:
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        source.note(f"skipped line {skipped[0].line}{more}, above the numbers")
    if names is None:  # NumPy writes its header as a comment
        before = [row for row in sample if row.line < rows[start].line and filled_count(row.cells)]
        nearest = reversed(before[-2:])
        fitting = takewhile(lambda r: r.is_comment and filled_count(r.cells) == width, nearest)
        options = [own for row in fitting if (own := _names(row, kinds, []))]
        names = min(options, key=lambda o: _is_units(o) or len(set(o)) < width, default=None)
    for i in range(width, len(names or [])):
        kinds.append(_commonest([kind(row.cells[i]) for row in rows[start:] if i < len(row.cells)]))
    return _shape(kinds, width, rows[start:], names)


def _named_by(
    above: list[Row], kinds: list[Kind], body: list[Row]
) -> tuple[list[Row], list[str] | None]:
    """The rows that the names come from, and the names.

    Of several, it is the last that tells the channels apart and is not their units. If none
    does, as for each price of each ticker, they are joined.
    """
    numeric = [i for i, found in enumerate(kinds) if found is Kind.NUMBER]
    options: list[tuple[Row, list[str]]] = []
    for row in reversed(above):
        if options and options[-1][0].line > row.line + 1 and _is_units(options[-1][1]):
            break  # units stand right below their names, so this is a title
        is_blank = not any(cell.strip() for cell in row.cells[1:]) and len(kinds) > 1
        if (names := _names(row, kinds, body)) is not None and is_text(row.cells, kinds):
            options.append((row, names))
        elif not (is_blank and len(row.cells) == len(kinds) and row is above[-1]):
            break
        if len(kinds) == 1 and names and not _is_units(names):
            break
    worded = [(row, names) for row, names in options if not _is_units(names)] or options[-1:]
    for row, names in worded:
        if len({names[i] for i in numeric} - {""}) == len(numeric):
            return [row], names
    if not worded:
        return [], None
    joined = zip(*(names for _, names in worded[1::-1]), strict=False)
    return [row for row, _ in worded[:2]], [" ".join(parts).strip() for parts in joined]


def _is_units(names: list[str]) -> bool:
    filled = [name for name in names if name]
    return 2 * sum(bool(_UNIT.fullmatch(name)) for name in filled) > len(filled)


def _first_data_row(rows: list[Row], kinds: list[Kind]) -> int:
    """The row after the titles and the header. It may be faulty, and must not be lost if so."""
    sound = next((i for i, row in enumerate(rows) if _is_sound(row.cells, kinds)), 0)
    start = next((i + 1 for i in reversed(range(sound)) if is_text(rows[i].cells, kinds)), 0)
    if not start or filled_count(rows[start - 1].cells) < len(kinds) - 1:
        while start < sound and _is_title(rows[start].cells, kinds):
            start += 1
    # In one column, a spoilt first number looks like a header, and the header like a title.
    if len(kinds) == 1 and start > 1 and _SPOILT_NUMBER.search(rows[start - 1].cells[0]):
        start -= 1
    return start


def _is_title(cells: list[str], kinds: list[Kind]) -> bool:
    is_stray_word = kind(cells[0]) is Kind.TEXT and kinds[0] is not Kind.TEXT
    return is_stray_word and filled_count(cells) != len(kinds)


def _names(header: Row, kinds: list[Kind], body: list[Row]) -> list[str] | None:
    """A name for each column; None if the row is only a title."""
    width, filled = len(kinds), filled_count(header.cells)
    printable = ("".join(c if c.isprintable() else " " for c in cell) for cell in header.cells)
    names = [" ".join(cell.split()) for cell in printable]
    are_remarks = all(map(_REMARK.fullmatch, names[width:filled]))
    if filled >= width and (are_remarks or any(len(row.cells) >= filled for row in body)):
        return names[:filled]
    if len(names) == width - 1 and body:  # R leaves out the name of its row names
        labels = [row.cells[0].strip() for row in body]
        are_whole = all(map(str.isdecimal, labels))
        counts = are_whole and all(int(a) < int(b) for a, b in pairwise(labels))
        if counts or kinds[0] is not Kind.NUMBER:
            return ["", *names]
    if len(names) >= width and 1 < filled < width:
        return names[:width]
    return None
