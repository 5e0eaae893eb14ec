"""Excel workbooks, by openpyxl. A sheet becomes a text table, with a line for each row."""

import csv
import io
import re
import warnings
import zipfile
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any, BinaryIO

from .source import Refusal, Source, import_extra, require_within_limit
from .text.cells import either_number, number

_NO_SAVED_VALUE = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")
_MARKED = re.compile("[.,%‰]")
_DOUBTFUL_SCALE = re.compile(r"[%‰]|^\W*[1-9]\d{0,2}\.\d{3}\W*$")
_SPARSE = 10  # empty cells for each filled one, beyond which short rows are not padded


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).split())


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if wanted is not None and wanted.isdecimal() and int(wanted) < len(sheets):
        return sheets[int(wanted)]
    listed = f"{', '.join(map(repr, titles[:40]))}, or 0 to {len(titles) - 1}"
    if wanted is not None:
        raise Refusal(f"no sheet {wanted!r} for --sheet; choose from {listed}")
    if len(sheets) == 1:
        return sheets[0]
    numeric = [
        sheet
        for sheet in sheets
        if any(isinstance(value, int | float) for row in sheet.values for value in row)
    ]
    if len(numeric) > 1:
        raise Refusal(f"several sheets hold numbers; choose with --sheet from {listed}")
    return (numeric or sheets)[0]


def _trim_row(row: tuple) -> list[Any]:
    """Without the empty cells at its end, of which one far format can make thousands."""
    if not row or row[-1] is not None:
        return list(row)
    filled = (column for column, value in enumerate(row, 1) if value is not None)
    return list(row[: max(islice(filled, len(row) - row.count(None)), default=0)])


def _mend_durations(rows: list[list[Any]]) -> None:
    """In a column of times of day, 25:00 comes as one o'clock on the first day of 1900."""
    timed = {i for row in rows for i, value in enumerate(row) if isinstance(value, time)}
    for row in rows if timed else ():
        for i in timed:
            if i < len(row) and isinstance(row[i], datetime) and row[i].year == 1900:
                row[i] = row[i] - datetime(1899, 12, 31) + timedelta(row[i].month > 2)


def _open_sheets(stream: BinaryIO, data_only: bool) -> list[Any]:
    openpyxl = import_extra("openpyxl", "a workbook")
    sheets = openpyxl.load_workbook(stream, read_only=True, data_only=data_only).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # which some writers get wrong
    return sheets


def _warn_of_formulas(sheet: Any, with_formulas: Any, source: Source) -> None:
    """Libraries write formulas without their values. Empty text has the type "str"."""
    unsaved = [
        formula.coordinate
        for cells, formulas in zip(sheet.rows, with_formulas.rows, strict=True)
        for cell, formula in zip(cells, formulas, strict=True)
        if formula.data_type == "f" and cell.value is None and cell.data_type == "n"
    ]
    if unsaved:
        more = f", nor have {len(unsaved) - 1} more" * (len(unsaved) > 1)
        source.warn(
            f"the formula has no saved value{more}, so it is read as empty; open the workbook in a "
            "spreadsheet program, and save it again",
            f"cell {unsaved[0]}",
        )


def _decimal_mark(rows: list[list[Any]], source: Source) -> str:
    """That of the numbers which were typed as text. Warn if the scale of any is in doubt."""
    typed = [
        (line, i, text)
        for line, row in enumerate(rows, 1)
        for i, text in enumerate(row)
        if isinstance(text, str) and _MARKED.search(text) and either_number(text) is not None
    ]
    has_point = any(number(text, ",") is None for _, _, text in typed)
    proof = next((text for _, _, text in typed if "," in text and number(text, ".") is None), None)
    decimal = source.decimal or ("," if proof and not has_point else ".")
    if decimal == "," and not source.decimal:
        source.note(f"took the comma in {proof} as decimal; if not, pass --decimal .")
    numeric = {i for row in rows for i, value in enumerate(row) if isinstance(value, int | float)}
    is_open = not (source.decimal or has_point or proof)
    for line, i, text in typed:
        is_doubtful = (is_open and "," in text) or (i in numeric and _DOUBTFUL_SCALE.search(text))
        if is_doubtful and (value := number(text, decimal)) is not None:
            remedy = "if that is wrong, pass --decimal, or type it and its like as numbers"
            source.warn(f"{text} is text, and is read as {value:g}; {remedy}", f"row {line}")
            break
    return decimal


def as_text(stream: BinaryIO, source: Source) -> tuple[bytes, str]:
    """The sheet, separated by tabs; and its decimal mark."""
    archive = zipfile.ZipFile(stream)
    require_within_limit(sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions
        sheets = _open_sheets(stream, data_only=True)
        sheet = _choose_sheet(sheets, source.sheet)
        rows = list(map(_trim_row, sheet.values))
        parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if any(_NO_SAVED_VALUE.search(archive.read(name)) for name in parts):
            with_formulas = _open_sheets(stream, data_only=False)[sheets.index(sheet)]
            _warn_of_formulas(sheet, with_formulas, source)
    while rows and not rows[-1]:
        rows.pop()
    _mend_durations(rows)
    lengths = sorted(len(row) for row in rows if row) or [0]
    is_sparse = lengths[-1] * len(rows) > _SPARSE * sum(lengths) + 100_000
    width = lengths[len(lengths) // 2] if is_sparse else lengths[-1]
    require_within_limit(width * len(rows))
    text, decimal = io.StringIO(), _decimal_mark(rows, source)
    cells = ([_text(value, decimal) for value in row] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (width - len(row)) if any(row) or width > 1 else [] for row in cells
    )
    return text.getvalue().encode(), decimal
