"""Other CPUs, checked bounds, and no folder for the cache: each needs a process of its own."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from numba.core.codegen import get_host_cpu_features

pytestmark = pytest.mark.long

SETTINGS = {"generic": {"NUMBA_CPU_NAME": "generic"}, "bounds": {"NUMBA_BOUNDSCHECK": "1"}}
if "+avx2" in get_host_cpu_features():
    SETTINGS["avx2"] = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}


def python(arguments, settings):
    result = subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | settings,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    return result.returncode, result.stdout + result.stderr


@pytest.fixture(scope="module")
def kernel_runs():
    arguments = [
        "-m",
        "pytest",
        "-q",
        "-x",
        "-p",
        "no:cacheprovider",
        "tests/kernels/test_kernels.py",
    ]
    with ThreadPoolExecutor(2) as pool:
        yield {name: pool.submit(python, arguments, value) for name, value in SETTINGS.items()}


@pytest.mark.parametrize("name", SETTINGS)
def test_kernels(name, kernel_runs):
    status, output = kernel_runs[name].result()
    assert status == 0, output


def test_the_bounds_check_covers_vector_access():
    code = """
import numpy as np
from blocktoeplitz._kernels.spectral import multiply
a = np.zeros((2, 2, 4), complex)
multiply(a, a, a.copy(), (0, 0), 0, 8)
"""
    assert "IndexError" in python(["-c", code], SETTINGS["bounds"])[1]


def test_with_nowhere_to_cache():
    code = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse  # how Numba tries each folder; root ignores file modes
import blocktoeplitz as bt
from blocktoeplitz._kernels.steps import schur
print(bt.factor([2, 1]).solve([3, 3]), schur.eliminate.stats.cache_path)
"""
    assert python(["-c", code], {}) == (0, "[1. 1.] None\n")


def test_a_later_process_compiles_nothing():
    code = """
import blocktoeplitz as bt
from blocktoeplitz._kernels import spectral
from blocktoeplitz._kernels.steps import schur
bt.factor([2, 1]).solve([3, 3])
print(len(schur.eliminate.stats.cache_misses), len(spectral.multiply.stats.cache_misses))
"""
    python(["-c", code], {})
    assert python(["-c", code], {}) == (0, "0 0\n")
