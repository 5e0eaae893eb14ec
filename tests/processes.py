"""Runs Python in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path


def python(arguments, settings=None, timeout=1800):
    """The exit status, and all that it printed."""
    result = subprocess.run(
        [sys.executable, *(["-c", arguments] if isinstance(arguments, str) else arguments)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (settings or {}),
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    return result.returncode, result.stdout + result.stderr
