"""Which kernels a new process chooses, and what it says if there are none."""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import blocktoeplitz
from blocktoeplitz._jit import levels, native

from ..processes import python

pytestmark = pytest.mark.skipif(not native.LEVEL, reason="needs native kernels")

SOLVE = """
import sys, blocktoeplitz as bt
from blocktoeplitz._jit.target import LEVEL
x = bt.factor([4, 2, 1]).solve([7, 8, 7]) + bt.solve([4, 2, 1], [7, 8, 7])
print(LEVEL.name, x.round(12), sorted({"numba", "llvmlite", "scipy"} & set(sys.modules)))
"""


def offered():
    names = [level.name for level in levels.levels_of(os.uname().machine)] if native.LEVEL else []
    return names[: names.index(native.LEVEL.name) + 1] if names else []


@pytest.mark.skipif(native.SETTING in os.environ, reason="a level was asked for")
def test_the_highest_level_is_chosen():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    wide = {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
    x86 = f"x86-64-v{2 + ({'avx2', 'fma'} <= flags) + (wide <= flags)}"
    assert native.LEVEL.name == ("aarch64" if os.uname().machine == "aarch64" else x86)


@pytest.mark.parametrize("level", offered())
def test_a_level_can_be_forced_and_no_compiler_is_imported(level):
    settings = {native.SETTING: level, "NUMBA_DISABLE_JIT": "1"}
    assert python(SOLVE, settings) == (0, f"{level} [2. 2. 2.] []\n")
    assert f"native, for {level}" in python(["-m", "blocktoeplitz", "--version"], settings)[1]


def test_an_unknown_level_names_the_choices():
    status, output = python(SOLVE, {native.SETTING: "avx9"})
    assert status and f"one of: {', '.join(offered())}" in output


def test_there_is_nothing_to_compile(command, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert "nothing to do" in command("compile").out and not list(tmp_path.iterdir())


@pytest.fixture
def copy(tmp_path):
    source = Path(blocktoeplitz.__file__).parent
    return shutil.copytree(source, tmp_path / source.name, ignore=lambda *_: ["__pycache__"])


@pytest.mark.skipif(find_spec("numba"), reason="Numba would compile the edited kernels")
def test_a_stale_library_never_runs(copy):
    with open(copy / "_base" / "tolerances.py", "a") as file:
        file.write("TARGET = 1\n")
    status, output = python(SOLVE, {"PYTHONPATH": str(copy.parent)})
    assert status and re.search(r"needs Numba, since the kernels' source has changed", output)


def test_a_package_with_no_source(copy):
    assert python(["-m", "compileall", "-q", "-b", str(copy)])[0] == 0
    for path in copy.rglob("*.py"):
        path.unlink()
    assert "[2. 2. 2.]" in python(SOLVE, {"PYTHONPATH": str(copy.parent)})[1]


@pytest.mark.long
@pytest.mark.parametrize("level", offered())
def test_the_kernels_at_every_level(level):
    files = [f"tests/kernels/test_{name}.py" for name in ("fourier", "kernels")]
    files += ["tests/linalg/test_recorded.py", "tests/general/test_scalar.py"]
    arguments = ["-m", "pytest", "-qx", "-p", "no:cacheprovider", *files]
    status, output = python(arguments, {native.SETTING: level})
    assert status == 0, output


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("valgrind"), reason="needs valgrind")
def test_under_valgrind(tmp_path):
    """Python and the dynamic loader have false alarms of their own, so only our frames count."""
    log = tmp_path / "valgrind.log"
    options = [
        f"--log-file={log}",
        "--leak-check=full",
        "--show-leak-kinds=definite",
        "--num-callers=4",
    ]
    result = subprocess.run(
        ["valgrind", *options, sys.executable, "-m", "tests.native.workout"],
        env=os.environ | {"PYTHONMALLOC": "malloc", "OPENBLAS_NUM_THREADS": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "all right" in result.stdout, result.stderr
    reports = re.split(r"(?m)^==\d+== $", log.read_text())
    assert "ERROR SUMMARY" in reports[-1]
    assert [report for report in reports if "libkernels" in report] == []
