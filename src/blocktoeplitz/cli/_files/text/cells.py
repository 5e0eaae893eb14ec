"""What one cell of a text table holds."""

import re
from contextlib import suppress
from enum import Enum

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_CLOCK = (
    r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?(?: ?(?:z|[a-z]{3,4}|[+-]\d\d(?::?\d\d)?))?"
)
_DAY = "|".join(
    [
        r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}",
        r"\d{4}(?:[-/]\d\d?|[-: ]?[qmw]\d\d?)",
        r"\d\d?/\d{4}|q\d[- ]\d{4}|\d+ days?",
        rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}\.?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}(?:,?[- ]\d{{2,4}})?",
        rf"\d{{1,4}}[- ]{_MONTH}",
    ]
)
_DATE = re.compile(rf"(?:{_DAY})(?:[t _,]+{_CLOCK})?|{_CLOCK}|\d{{8}}t\d{{4,6}}z?", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9](?:\d{{0,2}}|\d?(?:,\d\d)+)(?:[{other} '\u2019]\d{{3}})+(?:[{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\uff0e": ".", "\uff0d": "-"}
)
_SIGNS = "$€£¥₹₩₽₺₪¢%‰"
_UNIT = re.compile(rf"^([(+-]?) ?[A-Z]{{0,3}}[{_SIGNS}] ?| ?[{_SIGNS}](?=\)?$)")
UNIT_SIGN = re.compile(f"[{_SIGNS}]")
_SPACED_SIGN = re.compile(r" ?([+-]) ?")
_MISSING = frozenset(["na", "n/a", "null", "none", "<na>", "-", "--", "?", ".", "..", "...", ":"])
# In any language: #DIV/0!, #SPILL!, #¡VALOR!, #N/A. A column that is too narrow shows ####.
SPREADSHEET_ERROR = re.compile(
    r"#[^\sa-z#,;|!?]{2,16}[!?]|#N[/.]?[ABDV]|#N/A .*|#\u041d/\u0414|#GETTING_DATA|#{3,}|Err:5\d\d"
)
BRACKETED = re.compile(r"\A\s*\((\d[\d.,' ]*|\.\d+)\)\s*\Z")
"""An accountant's negative number, such as ``(1.20)``."""
_LONGEST = 400


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    MISSING = "missing"
    DATE = "date"
    TEXT = "text"


class Placeholder(str):
    """A cell whose text ``--missing`` names."""


def bare(cell: str) -> str:
    """Without any currency or percent sign, which is a unit and not a factor. ``($5)`` is -5."""
    text = cell.translate(_SPELLINGS).strip()
    if UNIT_SIGN.search(text):
        text = _UNIT.sub(lambda found: found[1] or "", text, count=1)
        text = f"-{text[1:-1]}" if text[:1] + text[-1:] == "()" else text
    return f"-{text[1:-1]}" if text[:1] == "(" and BRACKETED.match(text) else text


def number(cell: str, decimal: str) -> float | complex | None:
    """The value, with that decimal mark and perhaps grouped thousands; None if it has none."""
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = bare(cell).replace("D", "e").replace("d", "e")
    if "_" in text or len(text) > _LONGEST:
        return None
    if _GROUPED[decimal].fullmatch(text):
        text = "".join(letter for letter in text if letter.isdigit() or letter in f"+-{decimal}")
    if ("," if decimal == "." else ".") in text:
        return None
    text = text.replace(",", ".")
    with suppress(ValueError):
        return float(text)
    if text[:1] == "(" and text[-1:] == ")":
        text = text[1:-1].strip()
    if text[-1:] in ("i", "j", "I", "J") and any(map(str.isdigit, text)):
        with suppress(ValueError):
            return complex(_SPACED_SIGN.sub(r"\1", text[:-1].rstrip("* ")).replace("+-", "-") + "j")
    return None


def either_number(cell: str) -> float | complex | None:
    """The value with a decimal point, or failing that with a decimal comma."""
    found = number(cell, ".")
    return number(cell, ",") if found is None else found


def kind(cell: str) -> Kind:
    """What a cell is, with either decimal mark."""
    text = cell.strip()
    if not text:
        return Kind.EMPTY
    if either_number(text) is not None:
        return Kind.NUMBER
    if text.lower() in _MISSING or SPREADSHEET_ERROR.fullmatch(text) or type(cell) is Placeholder:
        return Kind.MISSING
    return Kind.DATE if len(text) < _LONGEST and _DATE.fullmatch(text) else Kind.TEXT


def is_gap(cell: str) -> bool:
    return kind(cell) in (Kind.EMPTY, Kind.MISSING)
