"""The last release, and timing it against the checkout. It needs git.

Each version runs in a process of its own, since two copies in one slow down Numba's dispatch.
"""

import functools
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

COMMIT = "937c134"


@functools.cache
def folder():
    """A folder to put on the path, which holds that release's package."""
    own = Path(sys.prefix) / f"release-{COMMIT}"
    if not own.is_dir():
        archive = subprocess.check_output(["git", "archive", f"{COMMIT}:src"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(own, filter="data")
    return own


def _set_up(rival):
    if rival == "release":
        sys.path.insert(0, str(folder()))
    elif rival == "numba":
        os.environ["BLOCKTOEPLITZ_KERNELS"] = rival


@functools.cache
def _process(rival):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_up, (rival,))


@functools.lru_cache(maxsize=1)
def _prepared(prepare, *arguments):
    return prepare(*arguments)


def _turn(seconds, *job):
    from .timing import IDLE_SECONDS, best_of  # only now, since it imports the package

    time.sleep(IDLE_SECONDS)  # for the other process's BLAS
    return best_of(_prepared(*job), seconds)


def in_release(function, *arguments):
    """What the function returns in the release's process, for calls that differ from ours."""
    return _process("release").submit(function, *arguments).result()


def time_release(prepare, *arguments):
    """The release's time alone, for the call that ``prepare(*arguments)`` returns."""
    return in_release(_turn, 0, prepare, *arguments)


def race(prepare, *arguments, rival="release", turns=8, seconds=0.04):
    """Our best time and the rival's, for the call that ``prepare(*arguments)`` returns.

    The rival is the last release or, as ``"numba"``, our own kernels compiled on first use.
    """
    both = _process(None), _process(rival)
    times = [
        [own.submit(_turn, seconds, prepare, *arguments).result() for own in both]
        for _ in range(turns)
    ]
    return tuple(map(min, zip(*times, strict=True)))
