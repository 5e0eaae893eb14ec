"""Compiled kernels on disk. Whatever goes wrong here costs only a compile.

Numba's own cache notices no edit in another file, needs a folder that it can write to, trusts a
torn file, and keeps an index on which two processes can race. So each kernel and signature has
one checksummed file here, in a folder named for everything that the machine code depends on.
"""

import functools
import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import machinery, resources
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from llvmlite.binding import get_process_triple

from .._base.atomic import replacing
from .numba_internals import config, from_bytes, to_bytes
from .target import DESCRIPTION

_ROOT = __name__.partition(".")[0]
_KEPT_FOLDERS = 16
_COMPILED_IN = ("tolerances", "tuning")  # the modules of `_base` whose constants kernels hold

failed_saves: list[Exception] = []
"""Why kernels could not be saved."""
compile_listeners: list[Callable[[], object]] = []
"""Each is called just before a kernel is compiled."""


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _sources(folder: Any, names: tuple[str, ...] = ("",)) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")) and entry.name.startswith(names):
            yield hashlib.sha256(entry.read_bytes()).digest()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)


def _name() -> str:
    """The cache folder's name, from a digest of the source, the compiler and the machine."""
    package = resources.files(_ROOT)
    source = [*_sources(package / "_kernels"), *_sources(package / "_jit")]
    source += _sources(package / "_base", _COMPILED_IN)
    compiler = numba.__version__, llvmlite.__version__
    system = sys.platform, get_process_triple(), machinery.EXTENSION_SUFFIXES[:1]  # and the ABI
    machine = system, sys.implementation.cache_tag, DESCRIPTION, config.BOUNDSCHECK, int(config.OPT)
    return f"kernels-{_digest(source, compiler, machine)}"


@functools.cache
def folder() -> Path:
    return Path(config.CACHE_DIR or platformdirs.user_cache_dir(), _ROOT, _name())


def _remove_oldest(parent: Path) -> None:
    """Keep the latest few folders, since other installs and other machines may share the cache."""
    for other in sorted(parent.glob("kernels-*"), key=os.path.getmtime)[:-_KEPT_FOLDERS]:
        shutil.rmtree(other, ignore_errors=True)


class Cache:
    """What a Numba dispatcher expects of its cache."""

    cache_path = None

    def __init__(self, name: str) -> None:
        self._name = name

    def _file_name(self, signature: Any) -> str:
        return f"{self._name}-{_digest(*map(str, signature))}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature)
        with suppress(Exception):
            content = (folder() / name).read_bytes()
            if content[:32] == hashlib.sha256(name.encode() + content[32:]).digest():
                return from_bytes(content[32:], context)
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        name = self._file_name(signature)
        try:
            content = to_bytes(result)
            if not folder().is_dir():
                folder().mkdir(parents=True, exist_ok=True)
                with suppress(OSError):
                    _remove_oldest(folder().parent)
            with replacing(folder() / name, durable=False) as stream:
                stream.write(hashlib.sha256(name.encode() + content).digest() + content)
        except Exception as error:
            failed_saves.append(error)

    def flush(self) -> None:
        """Nothing is held back."""
