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
from collections.abc import Callable
from contextlib import suppress
from importlib import machinery
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite.binding import get_process_triple

from ..._base.atomic import replacing
from .. import target
from ..digest import source_digest
from .numba_internals import called_symbols, config, from_bytes, to_bytes

_KEPT_FOLDERS = 16

failed_saves: list[Exception] = []
"""Why kernels could not be saved."""
compile_listeners: list[Callable[[], object]] = []
"""Each is called just before a kernel is compiled."""


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _name() -> str:
    """The cache folder's name, from a digest of the source, the compiler and the machine."""
    if (source := source_digest()) is None:
        raise OSError("with no source to read, nothing would notice an upgrade")
    compiler = numba.__version__, llvmlite.__version__, config.BOUNDSCHECK, int(config.OPT)
    system = sys.platform, get_process_triple(), machinery.EXTENSION_SUFFIXES[:1]  # and the ABI
    machine = sys.implementation.cache_tag, target.LEVEL, target.LANES
    return f"kernels-{_digest(source, compiler, system, machine)}"


@functools.cache
def folder() -> Path:
    import platformdirs

    return Path(config.CACHE_DIR or platformdirs.user_cache_dir(), "blocktoeplitz", _name())


def _remove_oldest(parent: Path) -> None:
    """Keep the latest few folders, since other installs and other machines may share the cache."""
    for other in sorted(parent.glob("kernels-*"), key=os.path.getmtime)[:-_KEPT_FOLDERS]:
        shutil.rmtree(other, ignore_errors=True)


class Cache:
    """What a Numba dispatcher expects of its cache.

    A file lists the kernels that its own calls, from ``links``. They are given to ``load`` first.
    """

    cache_path = None

    def __init__(self, name: str, links: dict[str, Any], load: Callable[[Any], object]) -> None:
        self._name, self._links, self._load = name, links, load

    def _file_name(self, signature: Any) -> str:
        return f"{self._name}-{_digest(*map(str, signature))}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature)
        with suppress(Exception):
            content = (folder() / name).read_bytes()
            if content[:32] == hashlib.sha256(name.encode() + content[32:]).digest():
                return from_bytes(content[32:], context, self._load)
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        name = self._file_name(signature)
        try:
            called = [self._links[own] for own in called_symbols(result) if own in self._links]
            content = to_bytes(result, called)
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
