"""Other CPUs, checked bounds, and an empty cache: each needs a process of its own."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from numba.core.codegen import get_host_cpu_features

from ..processes import python

pytestmark = pytest.mark.long

# The wheel's own tests cover each level that the CPU can run.
SETTINGS = {"bounds": {"NUMBA_BOUNDSCHECK": "1"}}
if "+avx512f" not in get_host_cpu_features():
    SETTINGS["avx512 shapes"] = {}

# LLVM splits vectors that are too wide, so any CPU can run the tiles that are meant for AVX-512.
WIDEN = """
from blocktoeplitz._jit import target
target.LANES, target.REGISTERS = 8, 32
"""


@pytest.fixture(scope="module")
def kernel_runs():
    files = [f"tests/kernels/test_{name}.py" for name in ("fourier", "kernels")]
    arguments = ["-q", "-x", "-p", "no:cacheprovider", *files]
    run = f"import pytest; raise SystemExit(pytest.main({arguments}))"
    with ThreadPoolExecutor(2) as pool:
        yield {
            name: pool.submit(python, WIDEN * (name == "avx512 shapes") + run, value)
            for name, value in SETTINGS.items()
        }


@pytest.mark.parametrize("name", SETTINGS)
def test_kernels(name, kernel_runs):
    status, output = kernel_runs[name].result()
    assert status == 0, output


def test_the_bounds_check_covers_vector_access():
    code = """
import numpy as np
from blocktoeplitz._kernels.fft.product import multiply
from blocktoeplitz._kernels.layouts import ProductJob
a = np.zeros((2, 64))
multiply(a, a, a.copy(), ProductJob(2, 2, 2, stop=3), np.zeros(10_000))
"""
    assert "IndexError" in python(code, SETTINGS["bounds"])[1]


def test_after_the_compile_command_nothing_is_compiled(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path)}
    status, output = python(["-m", "blocktoeplitz", "compile"], settings)
    assert status == 0 and output.count("compiling for this CPU") == 1 and str(tmp_path) in output
    compiled = set(tmp_path.glob(ours := "blocktoeplitz/**/*.nbc"))  # MNE caches there too
    assert compiled
    assert "compiling" not in python(["-m", "blocktoeplitz", "compile"], settings)[1]
    folders = ["tests/linalg/test_oneshot.py", "tests/release", "tests/kernels/test_kernels.py"]
    arguments = ["-m", "pytest", "-qx", "-p", "no:cacheprovider", "-m", "not long", *folders]
    status, output = python(arguments, settings)
    assert status == 0, output
    assert [path.name for path in set(tmp_path.glob(ours)) - compiled] == []
