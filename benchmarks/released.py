"""The last release, imported beside the checkout under another name. It needs git."""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
from pathlib import Path

COMMIT = "ffbabea"
FOLDER = Path(sys.prefix) / f"release-{COMMIT}"


@functools.cache
def package():
    if not (FOLDER / "released").is_dir():
        archive = subprocess.check_output(["git", "archive", f"{COMMIT}:src/blocktoeplitz"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(FOLDER / "released", filter="data")
    sys.path.append(str(FOLDER))
    return importlib.import_module("released")


@functools.cache
def module(name):
    """One of its optional modules. PyTorch's operators need names of their own."""
    source = Path(package().__file__).with_name(f"{name}.py")
    source.write_text(source.read_text().replace('"blocktoeplitz::', '"released::'))
    return importlib.import_module(f"released.{name}")
