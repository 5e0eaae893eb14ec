"""Which of the point and the comma marks a table's decimals. The other may group thousands."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from ...._base.arrays import Array
from ..source import Refusal
from .body import Body, Reader
from .cells import bare, number
from .dialect import Row, Text

_WHOLE = re.compile(r"[+-]?\d+")
_NEAR = 10  # the factor within which numbers are of one size
_ENOUGH = 1000  # cells of each kind, to judge a column by


class Evidence(NamedTuple):
    proof: str | None
    """The decimal mark, if some number can be read only with that one."""
    doubtful: dict[int, list[tuple[int, str]]]
    """By column, the line and text of cells such as ``1,031``."""
    whole: dict[int, list[float]]


def weigh(rows: Iterable[Row], positions: list[int]) -> Evidence:
    found = Evidence(None, defaultdict(list), defaultdict(list))
    for line, cells, is_comment in rows:
        for i in () if is_comment else positions:
            cell = bare(cells[i]) if i < len(cells) else ""
            if "," in cell or "." in cell:
                marks = [mark for mark in ".," if number(cell, mark) is not None]
                if len(marks) == 1:
                    return found._replace(proof=marks[0])
                if marks and len(found.doubtful[i]) < _ENOUGH:
                    found.doubtful[i].append((line, cell))
            elif len(found.whole[i]) < _ENOUGH and _WHOLE.fullmatch(cell):
                found.whole[i].append(abs(float(cell)))
    return found


def _groups_thousands(cells: list[str], whole: list[float]) -> bool | None:
    """Judged by the whole numbers in the same column; None if they leave it open."""
    if not (whole := [value for value in whole if value]):
        return None
    if max(whole) >= 1000:
        return False
    sizes = [abs(float(re.sub("[^0-9.]", "", cell.replace(",", ".")))) for cell in cells]
    ratio = math.log(statistics.median(whole) / statistics.median(sizes), _NEAR)
    # Whatever writes 950 would write 1.2, not 1.200; but a stray 100 may have been typed in.
    if any(cell.endswith("0") for cell in cells) and (ratio > 1.1 or 20 * len(whole) > len(cells)):
        return True if ratio > 1.1 else None
    return True if ratio > 1.9 else False if ratio < 1.1 else None


def _decimal_mark(found: Evidence, text: Text) -> str:
    source = text.source
    if found.proof or not found.doubtful:
        return found.proof or "."
    columns = sorted(found.doubtful, key=lambda i: not any(found.whole[i]))
    every = [pair for i in columns for pair in found.doubtful[i]]
    line, cell = next((pair for pair in every if "," in pair[1]), every[0])
    mark, other, word = (",", ".", "comma") if "," in cell else (".", ",", "point")
    verdicts = {
        _groups_thousands([c for _, c in found.doubtful[i]], found.whole[i])
        for i in columns
        if any(found.whole[i])
    }
    is_mixed = any(other in c for _, c in every)
    if verdicts - {None} == {True} and not is_mixed:
        source.note(f"took the {word} in {cell} to group thousands; if not, pass --decimal {mark}")
        return other
    if verdicts <= {False} and mark in (".", text.usual_decimal):
        is_unproven = not verdicts and len(every) > 1
        if text.usual_decimal == "," or (text.delimiter == "\t" and is_unproven):
            source.note(f"took the {word} in {cell} as decimal; if not, pass --thousands {mark}")
        return mark
    raise Refusal(
        f"the {word} in {cell!r} may mark decimals or thousands; "
        f"pass --decimal {mark} or --thousands {mark}",
        line,
    )


def _could_be_otherwise(values: Array, first_rows: Evidence, positions: list[int]) -> bool:
    """Whether the numbers, read with a point, show that the first rows were not typical."""
    for column, position in zip(values.real.T, positions, strict=False):  # clocks may follow
        sizes = np.abs(column[np.isfinite(column)])
        is_whole = sizes == np.floor(sizes)
        if not is_whole.all() and (position not in first_rows.doubtful or sizes[is_whole].any()):
            return True
    return False


def read_with_either(reader: Reader) -> Body:
    """The body, with the decimal mark that the first rows show, or failing that the whole file."""
    text, rows, channels = reader.text, reader.shape.rows, reader.channels
    read, found, is_typical = cache(reader.read), weigh(rows, channels), False
    if decimal := text.source.decimal or found.proof:
        return read(decimal)
    if not any("," in cell for some in found.doubtful.values() for _, cell in some):
        with suppress(Refusal):  # which comes again below, unless the mark was the cause
            is_typical = not _could_be_otherwise(read(".").values, found, channels)
    found = found if is_typical else weigh(text.rows(rows[0].line), channels)
    return read(_decimal_mark(found, text))
