"""A digest of the source that is compiled into kernels, so that no stale machine code runs."""

import hashlib
from collections.abc import Iterator
from importlib import resources
from typing import Any

COMPILED_IN = ("tolerances", "tuning")
"""The modules of `_base` whose constants kernels hold."""


def _files(folder: Any, names: tuple[str, ...] = ("",)) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name) if folder.is_dir() else ():
        if entry.name.endswith(".py") and entry.name.startswith(names):
            yield entry.read_bytes()
        elif entry.name != "__pycache__":
            yield from _files(entry)


def source_digest() -> str | None:
    """None if the package came without its source, as in a frozen application."""
    package = resources.files(__name__.partition(".")[0])
    files = [*_files(package / "_kernels"), *_files(package / "_jit")]
    files += _files(package / "_base", COMPILED_IN)
    return hashlib.sha256(b"\0".join(files)).hexdigest()[:16] if files else None
