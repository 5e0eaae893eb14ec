"""Building the library: for another machine, and when a step fails."""

import platform
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import blocktoeplitz
from blocktoeplitz._jit import build

ARM = Path(sys.prefix) / "aarch64"  # which `make test-long` fills, if it can


@pytest.mark.skipif(sys.platform != "linux", reason="native kernels are for Linux")
def test_a_broken_compiler_is_named_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", f"{sys.executable} -c 'import sys; sys.exit(\"no licence\")'")
    with pytest.raises(
        build.BuildError, match=r"no licence\nthe C compiler .* CC .* failed with status 1$"
    ):
        build.build(tmp_path / "libkernels.so", platform.machine())


@pytest.mark.long
@pytest.mark.skipif(not (ARM / "packages").exists(), reason="needs qemu-user, and Python for Arm")
@pytest.mark.skipif(not (find_spec("numba") and find_spec("ziglang")), reason="needs the compilers")
def test_a_cross_build_solves_on_aarch64(tmp_path):
    source = Path(blocktoeplitz.__file__).parent
    package = shutil.copytree(source, tmp_path / source.name, ignore=lambda *_: ["__pycache__"])
    build.build(package / "_jit" / "libkernels.so", "aarch64")
    qemu = [ARM / "usr/bin/qemu-aarch64-static", "-L", ARM]
    result = subprocess.run(
        [*qemu, ARM / "usr/bin/python3", "-m", "tests.native.workout"],
        env={"PYTHONPATH": f"{tmp_path}:{ARM / 'packages'}", "OPENBLAS_NUM_THREADS": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.stdout == "aarch64 all right\n", result.stderr
