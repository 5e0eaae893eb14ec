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
from .variables import DEEPEST, NUMBERS, OBJECT, SPARSE, Contents, Stored, dotted

_COMPRESSED, _HEADER = 15, 128


def read(content: bytes, source: Source) -> Data:
    flags = {name: value for name, value in source._asdict().items() if not callable(value)}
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


def _unpacked_size(variable: io.BytesIO) -> int:
    content = variable.getbuffer()
    order: Any = "little" if content[_HEADER - 2 : _HEADER] == b"IM" else "big"
    tag = bytes(content[_HEADER : _HEADER + 8])
    if int.from_bytes(tag[:4], order) == _COMPRESSED:
        tag = zlib.decompressobj().decompress(content[_HEADER + 8 :], 8)
    return int.from_bytes(tag[4:], order)


def _add(contents: Contents, name: str, value: Any, depth: int = 0) -> None:
    """Each array of numbers or characters in a value, and what stands in the way of any other."""
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        contents.unreadable[name] = OBJECT
    elif hasattr(value, "toarray"):
        contents.unreadable[name] = SPARSE
    elif type(value) is not np.ndarray or depth > DEEPEST or not value.size:  # such as a function
        return
    elif value.dtype.kind in "biufc":
        contents.arrays[name] = Stored(value.shape, lambda: value)
    elif value.dtype.kind == "U":
        contents.texts[name] = lambda: "".join(value.flat).strip()
    elif value.dtype.names or value.dtype.kind == "O":
        for index, item in enumerate(value.ravel(order="F"), 1):
            if not value.dtype.names:
                _add(contents, f"{name}{{{index}}}", item, depth + 1)
            for field in value.dtype.names or ():
                own = name if value.size == 1 else f"{name}({index})"
                _add(contents, f"{own}.{field}", item[field], depth + 1)


def _load(variable: io.BytesIO, name: str, size: int) -> Array:
    """``size`` is the bytes that will then be in memory."""
    require_within_limit(size)
    variable.seek(0)
    value = scipy.io.loadmat(variable, variable_names=[name])[name]
    if hasattr(value, "toarray"):  # a logical one is listed as a plain array
        raise Refusal(f"{name} is {SPARSE}; save it as a plain array")
    return value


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


def _read_here(whole: io.BytesIO, source: Source) -> Data:
    contents, total = Contents(), 0
    wanted = [*listed(dotted(source.variable or ""), []), source.time or "", *toolboxes.LABELS]
    for name, shape, held, variable in _entries(whole):
        is_wanted = source.variable is None or any(part.startswith(name) for part in wanted)
        if held in NUMBERS and 0 not in shape:
            size = math.prod(shape) * NUMBERS[held]
            contents.arrays[name] = Stored(shape, partial(_load, variable, name, size))
        elif held in ("struct", "cell", "char") and is_wanted and variable is not whole:
            total += _unpacked_size(variable)
            _add(contents, name, _load(variable, name, total))
        elif held in ("sparse", "object", "opaque"):
            contents.unreadable[name] = SPARSE if held == "sparse" else OBJECT
    return toolboxes.read(contents, source)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    content, flags = pickle.load(sys.stdin.buffer)
    messages: list[str] = []
    try:
        data = _read_here(io.BytesIO(content), Source(say=messages.append, **flags))
        pickle.dump((messages, data), sys.stdout.buffer)
    except Refusal as refusal:
        pickle.dump((messages, refusal), sys.stdout.buffer)
