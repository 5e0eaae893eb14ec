"""Results as JSON, tables and array files."""

import csv
import io
import json
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.atomic import replacing

RESULT_FORMATS = (".csv", ".tsv", ".txt", ".json", ".mat", ".npz")
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def suffix(path: str) -> str:
    return Path(path).suffix.lower()


def check_target(path: str, formats: Collection[str], inputs: Iterable[str]) -> None:
    if os.path.exists(path) and any(map(Path(path).samefile, filter(os.path.exists, inputs))):
        raise ValueError(f"{path}: refusing to overwrite an input; choose another name")
    if os.path.isdir(path):
        raise ValueError(f"{path}: this is a folder, not a file")
    if suffix(path) not in formats:
        raise ValueError(f"{path}: the name must end in {', '.join(formats)}")
    if not Path(path).parent.is_dir():
        raise ValueError(f"{path}: there is no folder {Path(path).parent}")


def _for_json(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return array.tolist()


def to_json(fields: Mapping[str, Any]) -> str:
    return json.dumps(fields, default=_for_json, allow_nan=False)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run a cell that starts like a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if isinstance(value, complex):
        return f"{value.real!r}{value.imag:+}i"
    return repr(value)


def to_table(rows: Iterable[Sequence[Any]], delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        map(_cell, row) for row in rows
    )
    return text.getvalue()


def _arrays(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields with no nesting and no None, which NumPy would pickle."""
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        flat |= value if isinstance(value, dict) else {} if value is None else {name: value}
    return flat


def write(path: str, fields: Mapping[str, Any], rows: Iterable[Sequence[Any]]) -> None:
    """Write the rows to a table, or the fields to any other format."""
    form, arrays = suffix(path), _arrays(fields)
    with replacing(path) as stream:
        if form in _DELIMITERS:
            table = to_table(rows, _DELIMITERS[form])
            stream.write(table.encode("utf-8" if table.isascii() else "utf-8-sig"))  # for Excel
        elif form == ".json":
            stream.write(f"{to_json(fields)}\n".encode())
        elif form == ".npy":
            np.save(stream, arrays["x"])
        elif form == ".npz":
            np.savez(stream, **arrays)
        else:
            import scipy.io

            if "names" in arrays:
                arrays["names"] = np.array(arrays["names"], object)  # a cell array, unpadded
            scipy.io.savemat(stream, arrays, oned_as="column")
