"""Excel workbooks, by openpyxl. A sheet becomes a text table, with a line for each row."""

import csv
import io
import warnings
import zipfile
from typing import Any, BinaryIO

from .source import Refusal, Source, missing_extra, require_within_limit


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).split())


def _chosen(sheets: list[Any], wanted: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if wanted is not None and wanted.isdecimal() and int(wanted) < len(sheets):
        return sheets[int(wanted)]
    listed = f"{', '.join(map(repr, titles[:40]))}, or 0 to {len(titles) - 1}"
    if wanted is not None:
        raise Refusal(f"no sheet {wanted!r} for --sheet; choose from {listed}")
    numeric = [
        sheet
        for sheet in sheets
        if any(isinstance(value, int | float) for row in sheet.values for value in row)
    ]
    if len(numeric) > 1:
        raise Refusal(f"several sheets hold numbers; choose with --sheet from {listed}")
    return (numeric or sheets)[0]


def as_text(stream: BinaryIO, source: Source) -> bytes:
    """Separated by tabs."""
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("a workbook", "openpyxl") from None
    require_within_limit(sum(member.file_size for member in zipfile.ZipFile(stream).infolist()))
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # which some writers get wrong
        rows = [
            [_text(value, source.decimal or ".") for value in row]
            for row in _chosen(sheets, source.sheet).values
        ]
    width = max(map(len, rows), default=0)
    require_within_limit(width * len(rows))
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(
        row + [""] * (width - len(row)) if any(row) or width > 1 else [] for row in rows
    )
    return text.getvalue().encode()
