"""From the bytes of a text table to rows of cells: its encoding, separator and decimal mark."""

import codecs
import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from .cells import SPREADSHEET_ERRORS, Kind, kind, number
from .source import Source

_SAMPLE_CELLS = 20_000
_SAMPLE_ROWS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([+-]) +(?=[\d.][\d.eE+-]{0,40}[ij]\b)")
_DIGITS_COMMA_DIGITS = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_NO_INTEGER_PAIR = re.compile(r"-0,\d+|.*,0\d.*|.*[eE].*")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


def _encoding(raw: bytes, source: Source) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:4096]
    if b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if min(even, odd) * 20 > max(even, odd) or max(even, odd) * 4 < len(start):
            raise source.error("this is not a text table, nor a .npy, .npz, .mat or WAV file")
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.isascii() or raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def sampled(rows: Iterable[Row]) -> list[Row]:
    """Enough of the first rows to judge a table by."""
    sample, cells, data_rows = [], 0, 0
    for row in rows:
        sample.append(row)
        cells, data_rows = cells + len(row.cells), data_rows + (not row.is_comment)
        if data_rows >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and data_rows >= 10):
            break
    return sample


class Text:
    def __init__(self, raw: bytes, source: Source) -> None:
        self._raw, self._source, self._encoding = raw, source, _encoding(raw, source)
        self._decimal = source.decimal
        hint = _EXCEL_HINT.fullmatch(next(self._lines(), ""))
        self._skipped = bool(hint)
        given = source.delimiter or (hint[1] if hint else "")
        self.delimiter = _NAMED_DELIMITERS.get(given, given) or self._find_delimiter()
        if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}")

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._raw), self._encoding, "replace")

    def rows(self, delimiter: str | None = None) -> Iterator[Row]:
        """Each row that is not blank. A comment's cells come without its mark."""
        delimiter = delimiter or self.delimiter
        comments: list[Row] = []

        def split(lines: Iterable[str]) -> Any:
            return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

        def content() -> Iterator[str]:
            for count, line in enumerate(self._lines(), 1):
                if delimiter == " ":
                    line = " ".join(line.split())
                    if " + " in line or " - " in line:
                        line = _SPACED_COMPLEX.sub(r"\1", line)
                if line[:1] in ("#", "%") and not line.startswith(SPREADSHEET_ERRORS):
                    text = line.lstrip("#% ").replace('"', "")
                    comments.append(Row(count, next(split([text[:100_000]]), []), True))
                    line = ""
                yield "" if count <= self._skipped or line.isspace() else line

        reader = split(content())
        line = 1
        try:
            for cells in reader:
                if comments:
                    yield from comments
                    comments.clear()
                if cells and cells != ["\x1a"]:
                    yield Row(line, cells)
                line = reader.line_num + 1
        except csv.Error as error:
            raise self._source.error(f"{error}; is a quote left open?", line) from None

    def _sample(self, delimiter: str) -> list[list[str]]:
        try:
            return [row.cells for row in sampled(self.rows(delimiter)) if not row.is_comment]
        except ValueError:  # with the wrong separator, a long line is one cell that is too long
            return []

    def _find_delimiter(self) -> str:
        """The one that makes sense of the most rows; in a tie, the less likely within a cell."""
        samples = {delimiter: self._sample(delimiter) for delimiter in "\t;|, "}
        if self._decimal == ",":
            quoted = any("," in cell for row in samples[","] for cell in row)
            samples[","] = samples[","] if quoted else []
        scores = {delimiter: _score(rows) for delimiter, rows in samples.items()}
        best = max(scores, key=scores.__getitem__)
        if best == "," and self._decimal is None and self._is_one_column(samples["\t"]):
            self._decimal = ","
            return "\t"
        return best

    def _is_one_column(self, rows: list[list[str]]) -> bool:
        """Whether lines like ``1,5`` hold one number rather than two."""
        lines = ["\t".join(row).strip() for row in rows]
        first = next((i for i, line in enumerate(lines) if _DIGITS_COMMA_DIGITS.fullmatch(line)), 0)
        body = [line for line in lines[first:] if _DIGITS_COMMA_DIGITS.fullmatch(line)]
        if len(body) < 0.9 * len(lines[first:]) or (first and "," in lines[first - 1]):
            return False
        if any(map(_NO_INTEGER_PAIR.fullmatch, body)):
            return True
        if first and body:
            raise self._source.error(
                f"{body[0]!r} may be one number or two; pass --decimal , or --delimiter ,"
            )
        return False

    def decimal(self, first_line: int, positions: list[int]) -> str:
        """The mark that some number in those columns proves."""
        if self._decimal:
            return self._decimal
        doubtful: tuple[int, str] | None = None
        for row in self.rows():
            if row.is_comment or row.line < first_line:
                continue
            for cell in (row.cells[i] for i in positions if i < len(row.cells)):
                if "," in cell or "." in cell:
                    marks = [mark for mark in ".," if number(cell, mark) is not None]
                    if len(marks) == 1:
                        return marks[0]
                    if marks and (not doubtful or ("," in cell and "," not in doubtful[1])):
                        doubtful = row.line, cell.strip()
        if doubtful is None:
            return "."
        line, cell = doubtful
        if "," not in cell:
            if self.delimiter == ";":
                self._source.note(f"took the point in {cell} as decimal; if not, pass --decimal ,")
            return "."
        if self.delimiter == ";":
            return ","
        raise self._source.error(
            f"the comma in {cell!r} may mark decimals or thousands; pass --decimal with , or .",
            line,
        )


def _score(rows: list[list[str]]) -> tuple[float, int]:
    """How much of the sample reads as numbers and dates, then how many columns it has."""
    shares: dict[int, list[float]] = defaultdict(list)
    for cells in rows:
        kinds = [found for found in map(kind, islice(cells, 200)) if found is not Kind.EMPTY]
        if numbers := kinds.count(Kind.NUMBER):
            shares[len(cells)].append((numbers + kinds.count(Kind.DATE)) / len(kinds))
    width = max(shares, key=lambda count: len(shares[count]), default=0)
    # Stray rows of another width count only if they are all numbers: ragged data, not prose.
    total = sum(s for count, some in shares.items() for s in some if count == width or s == 1)
    return round(total / max(1, len(rows)), 1), min(width, 2)
