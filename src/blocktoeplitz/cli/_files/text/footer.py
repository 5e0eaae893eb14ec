"""Finds the prose below a table, such as its source, without taking a faulty row for prose."""

import io
import re

from .cells import Kind, kind
from .dialect import Row, Text
from .header import Shape, filled_count, is_text

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|std|min|max):?", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"\s*[<>~+-]?\s*\d")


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


def first_line_of_footer(chunk: str, first: int, text: Text, shape: Shape) -> int | None:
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
