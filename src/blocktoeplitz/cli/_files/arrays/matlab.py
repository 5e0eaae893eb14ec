"""MATLAB files up to version 7.2, by SciPy.

One wrong byte can crash its reader, so that runs in a process of its own, which is this module.
The two processes exchange pickles that they wrote themselves; the file is never unpickled.
"""

import io
import math
import os
import pickle
import subprocess
import sys
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
from scipy.io import matlab

from ...._base.arrays import Array
from ..source import Data, Refusal, Source, listed, require_within_limit
from . import toolboxes
from .variables import NUMBERS, OBJECT, Contents, dotted

_COMPRESSED, _HEADER = 15, 128
_DEEPEST = 20


def read(content: bytes, source: Source) -> Data:
    flags = {name: value for name, value in vars(source).items() if not callable(value)}
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command, request = [sys.executable, "-P", "-m", __name__], pickle.dumps((content, flags))
    child = subprocess.run(command, input=request, capture_output=True, env=settings)
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().splitlines()
        raise ValueError(said[-1] if said and child.returncode > 0 else "its tags are corrupt")
    messages, result = pickle.loads(child.stdout)
    for message in messages:
        source.say(message)
    if isinstance(result, Refusal):
        raise result
    return result


def _answer(content: bytes, flags: dict[str, Any]) -> tuple[list[str], Data | Refusal]:
    """What the child sends back: its messages, and its result."""
    messages: list[str] = []
    try:
        return messages, _read_here(io.BytesIO(content), Source(say=messages.append, **flags))
    except Refusal as refusal:
        return messages, refusal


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


def _read_here(whole: io.BytesIO, source: Source) -> Data:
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
    pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
