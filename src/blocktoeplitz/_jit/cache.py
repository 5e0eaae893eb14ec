"""Compiled kernels on disk. Whatever goes wrong here costs only a compile.

Numba's own cache notices no edit in another file, needs a folder that it can write to, trusts a
torn file, and keeps an index on which two processes can race. So each kernel and signature has
one checksummed file here, in a folder named for everything that the machine code depends on.
"""

import functools
import hashlib
import os
import pickle
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import config, serialize
from numba.core.compiler import CompileResult

from .._base.atomic import replacing
from .target import DESCRIPTION

_ROOT = __name__.partition(".")[0]
_KERNELS = Path(__file__).parents[1] / "_kernels"
_LOADS_UNPREPARED_UP_TO = (0, 68)

compile_listeners: list[Callable[[], object]] = []
"""Each is called just before a kernel is compiled."""


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _sources(folder: Any) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield hashlib.sha256(entry.read_bytes()).digest()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)


def _name() -> str:
    """The source, the compiler, and the machine."""
    package = resources.files(_ROOT)
    tolerances = [entry for entry in (package / "_base").iterdir() if "tolerances" in entry.name]
    source = [*_sources(package / "_kernels"), *_sources(package / "_jit")]
    source += [entry.read_bytes() for entry in tolerances]
    compiler = numba.__version__, llvmlite.__version__
    machine = sys.implementation.cache_tag, DESCRIPTION, config.BOUNDSCHECK, int(config.OPT)
    return f"kernels-{_digest(source)}-{_digest(compiler)}-{_digest(machine)}"


def _user_folder() -> str:
    if sys.platform == "win32":
        return os.environ.get("LOCALAPPDATA") or os.path.expanduser("~")
    if sys.platform == "darwin":
        return os.path.expanduser("~/Library/Caches")
    return os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")


@functools.cache
def folders() -> list[Path]:
    """Where kernels are looked for. They are saved in the first that takes them."""
    own = f"{_ROOT}-{_digest(str(_KERNELS))}"  # each install tidies a folder of its own
    try:
        name = _name()
    except (OSError, TypeError):  # with no source to be read, nothing would notice an upgrade
        return []
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, own, name)]
    return [_KERNELS / "__pycache__" / name, Path(_user_folder(), own, name)]


def _remove_outdated(folder: Path) -> None:
    """What other versions left. Other machines' kernels stay, since a folder may be shared."""
    _, source, compiler, machine = folder.name.split("-")
    for other in folder.parent.glob("kernels-*-*-*"):
        theirs = other.name.split("-")
        if theirs[1] != source or (theirs[2] != compiler and theirs[3] == machine):
            shutil.rmtree(other, ignore_errors=True)
    for other in folder.parent.glob("*.nb[ci]"):
        other.unlink(missing_ok=True)


class Cache:
    """What a Numba dispatcher expects of its cache."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.cache_path: str | None = None
        """The folder of the last file that was read or written."""

    def _file_name(self, signature: Any) -> str:
        return f"{self._name}-{_digest(*map(str, signature))}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature)
        for folder in folders():
            with suppress(Exception):
                content = (folder / name).read_bytes()
                if content[:32] != hashlib.sha256(name.encode() + content[32:]).digest():
                    continue
                # No kernel uses Numba's runtime, so the compiler need not be set up for them,
                # which would be a quarter of a short program's time.
                if numba.version_info.short > _LOADS_UNPREPARED_UP_TO:
                    context.refresh()
                found = CompileResult._rebuild(context, *pickle.loads(content[32:]))
                self.cache_path = str(folder)
                return found
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        name = self._file_name(signature)
        for folder in folders():
            with suppress(Exception):
                content = serialize.dumps(result._reduce())
                if not folder.is_dir():
                    folder.mkdir(parents=True, exist_ok=True)
                    with suppress(OSError):
                        _remove_outdated(folder)
                with replacing(folder / name, durable=False) as stream:
                    stream.write(hashlib.sha256(name.encode() + content).digest() + content)
                self.cache_path = str(folder)
                return

    def flush(self) -> None:
        """Nothing is held back."""
