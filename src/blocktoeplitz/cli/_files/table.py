"""Reads a text table: chooses its channels, and names the line of any fault."""

import re
from array import array
from collections.abc import Callable

import numpy as np

from ..._base.arrays import Array
from .cells import Kind, number
from .dialect import Text, sampled
from .header import Shape, filled_count, find_shape
from .source import Data, Source

_UNNAMED = re.compile(r"|unnamed: ?\d+|\.\.\.1|rownames|row\.names", re.IGNORECASE)
_UNIT = r"(?:[ _]*[(\[].*[)\]]|[ _/](?:[mµun]?s|secs?|seconds|min|h|days|utc))?"
_CLOCK_NAME = re.compile(
    rf"(?:t|time|times|date|date[ _]?time|time[ _]?stamp|seconds?|secs?|ms|zeit|datum|temps"
    rf"|index|idx|sample|lag){_UNIT}",
    re.IGNORECASE,
)
_CALENDAR_NAME = re.compile(r"year|quarter|month|week|day|hour|minute", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_LEAST_RAMP = 8  # rows, before an even ramp is taken for an index
_REPORT_ROWS = 4096


def _channels(shape: Shape, source: Source) -> list[int]:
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


def _fault(cell: str, shape: Shape, position: int) -> str:
    if not cell.strip():
        return f"the cell in {shape.label(position)} is empty"
    hint = (
        "; choose the channels with --columns" if shape.kinds[position] is not Kind.NUMBER else ""
    )
    return f"{cell.strip()[:40]!r} in {shape.label(position)} is not a number{hint}"


def _parse(
    text: Text, shape: Shape, positions: list[int], source: Source, report: Callable[[int], None]
) -> Array:
    decimal, width = text.decimal(shape.first_line, positions), len(shape.kinds)
    real, imaginary, lines = array("d"), array("d"), array("q")
    dates = [i for i, found in enumerate(shape.kinds) if found is Kind.DATE]
    for line, cells, is_comment in text.rows():
        if is_comment or line < shape.first_line:
            continue
        if len(cells) != width or not cells[-1].strip():
            filled = filled_count(cells)
            if not filled and (len(cells) > 1 or width > 1):
                continue
            if len(cells) < width or filled > width:
                count = max(filled, min(len(cells), width))
                raise source.error(f"the row is ragged: {count} cells, not {width}", line)
        for i in dates:  # or a row of totals would pass for a sample
            if not _DIGIT.search(cells[i]):
                raise source.error(f"{cells[i][:40]!r} in {shape.label(i)} is not a date", line)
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
    if width == 1 and (gaps := np.flatnonzero(np.diff(lines) > 1)).size:
        source.note(f"skipped line {lines[gaps[0]] + 1}; if a value is missing there, fill it in")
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
    shape = find_shape(sampled(text.rows()), source)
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
