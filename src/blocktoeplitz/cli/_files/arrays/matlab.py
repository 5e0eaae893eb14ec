"""MATLAB files up to version 7.2, by SciPy.

One wrong byte can crash its reader, so that runs in a process of its own, which is this module.
"""

import io
import json
import math
import os
import subprocess
import sys
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import scipy.io
from scipy.io import matlab

from ...._base.arrays import Array
from ...._recordings.clocks import Clock
from .. import source as sources
from ..source import Data, Refusal, Source, listed, require_within_limit
from . import toolboxes
from .variables import Contents, dotted

NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
OBJECT = "a table, string or other object"
_COMPRESSED, _HEADER = 15, 128
_DEEPEST = 20


def read(stream: BinaryIO, source: Source) -> Data:
    flags = json.dumps(vars(source) | {"say": None})
    command = [sys.executable, "-P", "-m", __name__, str(sources.LARGEST_INPUT), flags]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    child = subprocess.run(command, input=stream.read(), capture_output=True, env=settings)
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().splitlines()
        raise ValueError(said[-1] if said and child.returncode > 0 else "its tags are corrupt")
    arrays = dict(np.load(io.BytesIO(child.stdout), allow_pickle=False))
    said, refusal, fields = json.loads(str(arrays.pop("rest")))
    for message in said:
        source.say(message)
    if refusal:
        raise Refusal(refusal)
    if fields["clock"]:
        fields["clock"] = Clock(**fields["clock"], times=arrays.pop("times"))
    return Data(**fields | arrays)


def _answer(content: bytes, source: Source) -> bytes:
    """What the child sends back: an .npz, with all that is not an array as JSON."""
    said, refusal, fields = list[str](), None, {}
    try:
        fields = _chosen(io.BytesIO(content), replace(source, say=said.append))._asdict()
    except Refusal as error:
        refusal = str(error)
    arrays: Any = {k: fields.pop(k) for k, v in {**fields}.items() if isinstance(v, np.ndarray)}
    if fields.get("clock"):
        fields["clock"] = fields["clock"]._asdict()
        arrays["times"] = fields["clock"].pop("times")
    np.savez(out := io.BytesIO(), rest=json.dumps([said, refusal, fields]), **arrays)
    return out.getvalue()


def _unpacked_size(variable: io.BytesIO) -> int:
    content = variable.getbuffer()
    order: Any = "little" if content[_HEADER - 2 : _HEADER] == b"IM" else "big"
    tag = bytes(content[_HEADER : _HEADER + 8])
    if int.from_bytes(tag[:4], order) == _COMPRESSED:
        tag = zlib.decompressobj().decompress(content[_HEADER + 8 :], 8)
    return int.from_bytes(tag[4:], order)


def _inside(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Array | str]]:
    """Each array of numbers or characters in a value, and what stands in the way of any other."""
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        yield name, OBJECT
    elif not isinstance(value, np.ndarray):
        yield from [(name, "a sparse matrix")] * hasattr(value, "toarray")
    elif isinstance(value, matlab.MatlabFunction) or depth > _DEEPEST or not value.size:
        return
    elif value.dtype.kind in "biufcU":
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


def _text(value: Array) -> str:
    return "".join(value.flat).strip()


def _chosen(whole: io.BytesIO, source: Source) -> Data:
    loaded: dict[str, Array] = {}
    plain: dict[str, tuple[io.BytesIO, int]] = {}

    def load(name: str) -> Array:
        if name in loaded:
            return loaded[name]
        require_within_limit(math.prod(contents.arrays[name]) * plain[name][1])
        if not isinstance(values := _load(plain[name][0], name), np.ndarray):
            raise Refusal(f"{name} is a sparse matrix; save it as a plain array")
        return values

    contents, total = Contents(load), 0
    wanted = [*listed(dotted(source.variable or ""), []), source.time or "", *toolboxes.LABELS]
    for name, shape, held, variable in _entries(whole):
        is_wanted = source.variable is None or any(part.startswith(name) for part in wanted)
        if held in NUMBERS and 0 not in shape:
            contents.arrays[name], plain[name] = shape, (variable, NUMBERS[held])
        elif held in ("struct", "cell", "char") and is_wanted and variable is not whole:
            require_within_limit(total := total + _unpacked_size(variable))
            for path, found in _inside(name, _load(variable, name)):
                if isinstance(found, str):
                    contents.unreadable[path] = found
                elif found.dtype.kind == "U":
                    contents.texts[path] = partial(_text, found)
                else:
                    contents.arrays[path], loaded[path] = found.shape, found
        elif held in ("sparse", "object", "opaque"):
            contents.unreadable[name] = "a sparse matrix" if held == "sparse" else OBJECT
    return toolboxes.read(contents, source)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sources.LARGEST_INPUT = int(sys.argv[1])
    sys.stdout.buffer.write(_answer(sys.stdin.buffer.read(), Source(**json.loads(sys.argv[2]))))
