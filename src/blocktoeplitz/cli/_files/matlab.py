"""MATLAB files up to version 7.2, by SciPy.

One wrong byte can crash its reader, so that runs in a process of its own, which is this module.
"""

import io
import math
import os
import subprocess
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.io
from scipy.io import matlab

from ..._base.arrays import Array
from . import source
from .source import Refusal, require_within_limit
from .variables import Contents

NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
OBJECT = "a table, string or other object"
_COMPRESSED, _HEADER = 15, 128
_DEEPEST = 20


def read(stream: BinaryIO, variable: str | None, note: Callable[[str], None]) -> Array:
    command = [sys.executable, "-P", "-m", __name__, str(source.LARGEST_INPUT), variable or ""]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    child = subprocess.run(command, input=stream.read(), capture_output=True, env=settings)
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().splitlines()
        raise ValueError(said[-1] if said and child.returncode > 0 else "its tags are corrupt")
    answer = np.load(io.BytesIO(child.stdout), allow_pickle=False)
    if "refusal" in answer:
        raise Refusal(str(answer["refusal"]))
    for message in answer["notes"]:
        note(str(message))
    return answer["values"]


def _unpacked_size(variable: io.BytesIO) -> int:
    content = variable.getbuffer()
    order: Any = "little" if content[_HEADER - 2 : _HEADER] == b"IM" else "big"
    tag = bytes(content[_HEADER : _HEADER + 8])
    if int.from_bytes(tag[:4], order) == _COMPRESSED:
        tag = zlib.decompressobj().decompress(content[_HEADER + 8 :], 8)
    return int.from_bytes(tag[4:], order)


def _inside(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Array | str]]:
    """Each array of numbers in a value, and what stands in the way of any other."""
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        yield name, OBJECT
    elif not isinstance(value, np.ndarray):
        yield from [(name, "a sparse matrix")] * hasattr(value, "toarray")
    elif isinstance(value, matlab.MatlabFunction) or depth > _DEEPEST or not value.size:
        return
    elif value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype.kind == "O":
        for index, item in enumerate(value.ravel(order="F"), 1):
            if not value.dtype.names:
                yield from _inside(f"{name}{{{index}}}", item, depth + 1)
            for field in value.dtype.names or ():
                own = name if value.size == 1 else f"{name}({index})"
                yield from _inside(f"{own}.{field}", item[field], depth + 1)


def _load(variable: io.BytesIO, name: str) -> Any:
    variable.seek(0)
    return scipy.io.loadmat(variable, variable_names=[name])[name]


def _entries(whole: io.BytesIO) -> Iterator[tuple[str, tuple[int, ...], str, io.BytesIO]]:
    """Each variable's name, shape and class, and a file that holds it."""
    if matlab.matfile_version(whole)[0] == 0:
        yield from ((name, shape, held, whole) for name, shape, held in scipy.io.whosmat(whole))
        return
    exports = matlab if hasattr(matlab, "varmats_from_mat") else matlab._mio5  # older SciPy
    for name, variable in exports.varmats_from_mat(whole):
        try:
            ((name, shape, held),) = scipy.io.whosmat(variable)
        except TypeError:  # how SciPy fails on the classes that MATLAB does not document
            name, shape, held = "one variable" if name == "None" else name, (), "opaque"
        if name and name != "__function_workspace__":
            yield name, shape, held, variable


def _chosen(whole: io.BytesIO, wanted: str | None, note: Callable[[str], None]) -> Array:
    contents, loaded, plain, total = Contents(), {}, {}, 0
    entries = list(_entries(whole))
    is_plain = any(name == wanted and held in NUMBERS for name, _, held, _ in entries)
    for name, shape, held, variable in entries:
        if held in NUMBERS and 0 not in shape:
            contents.arrays[name], plain[name] = shape, (variable, NUMBERS[held])
        elif held in ("struct", "cell") and not is_plain and (wanted or name).startswith(name):
            require_within_limit(total := total + _unpacked_size(variable))
            for path, found in _inside(name, _load(variable, name)):
                if isinstance(found, str):
                    contents.unreadable[path] = found
                else:
                    contents.arrays[path], loaded[path] = found.shape, found
        elif held in ("sparse", "object", "opaque"):
            contents.unreadable[name] = "a sparse matrix" if held == "sparse" else OBJECT
    if (name := contents.pick(wanted, note)) in loaded:
        return loaded[name]
    require_within_limit(math.prod(contents.arrays[name]) * plain[name][1])
    if not isinstance(values := _load(plain[name][0], name), np.ndarray):
        raise Refusal(f"{name} is a sparse matrix; save it as a plain array")
    return values


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    source.LARGEST_INPUT, notes, out = int(sys.argv[1]), list[str](), io.BytesIO()
    try:
        found = _chosen(io.BytesIO(sys.stdin.buffer.read()), sys.argv[2] or None, notes.append)
        np.savez(out, values=found, notes=np.array(notes, str))
    except Refusal as refusal:
        np.savez(out, refusal=str(refusal))
    sys.stdout.buffer.write(out.getbuffer())
