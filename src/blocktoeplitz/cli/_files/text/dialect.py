"""From the bytes of a text table to rows of cells: its encoding and its separator."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, cast

import chardet

from ..source import Refusal, Source
from .cells import SPREADSHEET_ERROR, Kind, Placeholder, bare, either_number, kind

_SAMPLE_CELLS = 20_000
_SAMPLE_ROWS = 300
# Digits say little about a code page, so the detector is given only one to choose.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# A separator or the Ctrl-Z that ends a file may be a control code, which it would call binary.
_CONTROLS_AS_SPACES = bytes.maketrans(b"\x01\x1a\x1c\x1d\x1e\x1f", b" " * 6)
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([+-]) +(?=[\d.][\d.eE+-]{0,40}[ij]\b)")
_DIGITS_COMMA_DIGITS = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_THOUSANDS = re.compile(r"[+-]?(\d{1,3}|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?")
_CHUNK_LETTERS = 1 << 18
_WIDEST_CELL = 20  # a longer line of # is a rule between comments
_NO_INTEGER_PAIR = re.compile(r"-0,\d+|.*,0\d.*|.*[eE].*")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


def _encoding(raw: bytes) -> str:
    shown = raw.translate(_CONTROLS_AS_SPACES)
    found = chardet.detect(shown, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"]
    if found is None:
        raise Refusal("this is not a text table, nor any other format that --help lists")
    return found


def first_rows(rows: Iterable[Row]) -> list[Row]:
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
        self._raw, self.source, self._encoding = raw, source, _encoding(raw)
        self.usual_decimal = "."
        """For when no number proves either mark."""
        self._placeholders = {text for text in source.missing if either_number(text) is None}
        hint = _EXCEL_HINT.fullmatch(next(self._lines(), ""))
        self._skipped = max(source.skip_rows, bool(hint))
        given = source.delimiter or (hint[1] if hint else "")
        self.delimiter = _NAMED_DELIMITERS.get(given, given) or self._find_delimiter()
        if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}")
        if self.delimiter == ";":
            self.usual_decimal = ","

    def _lines(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self._raw), self._encoding, "replace")

    def chunks(self, line: int) -> Iterator[tuple[int, str]]:
        """Whole rows from that line on, each stretch with the number of its first line."""
        stream = self._lines()
        for _ in range(line - 1):
            stream.readline()
        while text := stream.read(_CHUNK_LETTERS) + stream.readline():
            parts, quotes = [text], '"' in text and text.count('"')
            while quotes % 2 and (more := stream.readline()):  # a cell may hold line ends
                parts.append(more)
                quotes += more.count('"')
            yield line, (text := "".join(parts))
            line += text.count("\n")
            self.source.progress(cast(io.BytesIO, stream.buffer).tell(), len(self._raw))

    def rows(self, line: int = 1) -> Iterator[Row]:
        """Each row from that line on that is not blank. A comment's cells come without its mark."""
        line = max(line, 1 + self._skipped)
        return self.split(islice(self._lines(), line - 1, None), line)

    def _is_comment(self, line: str, cells: list[str], is_one_column: bool) -> bool:
        """Whether a line that begins like a comment is one, and not a row with a faulty cell."""
        first, others = cells[0].strip(), [kind(c) for c in cells[1:200] if c.strip()]
        is_error = SPREADSHEET_ERROR.fullmatch(first)
        if first in self._placeholders or (is_error and first.strip("#")):
            return False
        if not is_error:
            return True
        if not others:
            return not is_one_column or len(first) > _WIDEST_CELL
        return Kind.TEXT in others and (Kind.NUMBER not in others or line[len(first)] == " ")

    def split(self, lines: Iterable[str], first: int, is_one_column: bool = False) -> Iterator[Row]:
        """As `rows`, for some lines from that number on."""
        delimiter = self.delimiter
        comments: list[Row] = []

        def split(lines: Iterable[str]) -> Any:
            return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

        def content() -> Iterator[str]:
            for count, line in enumerate(lines, first):
                if delimiter == " ":
                    line = " ".join(line.split())
                    if " + " in line or " - " in line:
                        line = _SPACED_COMPLEX.sub(r"\1", line)
                if line[:1] in ("#", "%"):
                    text = line.replace('"', "")[:100_000]
                    if self._is_comment(line, next(split([text])), is_one_column):
                        comments.append(Row(count, next(split([text.lstrip("#% ")]), []), True))
                        line = ""
                yield "" if line.isspace() and delimiter not in line else line

        reader = split(content())
        line = first
        try:
            for cells in reader:
                yield from comments
                comments.clear()
                if cells and cells != ["\x1a"]:
                    if marks := self._placeholders:
                        cells = [Placeholder(c) if c.strip() in marks else c for c in cells]
                    yield Row(line, cells)
                line = reader.line_num + first
            yield from comments
        except csv.Error as error:
            raise Refusal(f"{error}; is a quote left open?", line) from None

    def _sample(self, delimiter: str) -> list[list[str]]:
        self.delimiter = delimiter  # on trial
        try:
            rows = first_rows(self.rows())
            return [row.cells for row in rows if not row.is_comment and "".join(row.cells).strip()]
        except ValueError:  # with the wrong separator, a long line is one cell that is too long
            return []

    def _find_delimiter(self) -> str:
        """The one that makes sense of the most rows; in a tie, the less likely within a cell."""
        samples = {delimiter: self._sample(delimiter) for delimiter in "\t;|, "}
        if self.source.decimal == ",":
            quoted = any("," in cell for row in samples[","] for cell in row)
            samples[","] = samples[","] if quoted else []
        scores = {delimiter: _score(rows) for delimiter, rows in samples.items()}
        best = max(scores, key=scores.__getitem__)
        return "\t" if best == "," and self._is_one_column(samples["\t"]) else best

    def _is_one_column(self, rows: list[list[str]]) -> bool:
        """Whether lines like ``1,5`` or ``1,031`` hold one number rather than two."""
        lines, decimal = [bare("\t".join(row)) for row in rows], self.source.decimal
        for form in (_THOUSANDS, _DIGITS_COMMA_DIGITS)[: 1 if decimal else 2]:
            first = next((i for i, line in enumerate(lines) if form.fullmatch(line)), 0)
            body = [line for line in lines[first:] if form.fullmatch(line)]
            if len(body) < 0.9 * len(lines[first:]) or (first and "," in lines[first - 1]):
                continue
            is_ragged = len({line.count(",") for line in body}) > 1
            if form is _THOUSANDS and (is_ragged or (decimal and first)):
                return True
            if any(map(_NO_INTEGER_PAIR.fullmatch, body)):
                self.usual_decimal = ","
                return True
            if first and body and form is _DIGITS_COMMA_DIGITS:
                raise Refusal(
                    f"{body[0]!r} may be one number or two; pass --decimal , or --thousands , "
                    "or --delimiter ,"
                )
        return False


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
