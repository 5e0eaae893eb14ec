"""The build backend: Hatchling, with a hook that puts native kernels into a wheel for Linux."""

import os
import platform
import sys
import tempfile
from pathlib import Path
from typing import Any

import hatchling.build
from hatchling.build import *  # noqa: F403  (the other functions of a backend)
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NUMBA = "numba==0.68.1"  # pinned, since the build uses its private methods
ZIG = "ziglang==0.17.1"  # a C compiler and a linker, for a machine that has none
ADVICE = """
blocktoeplitz could not build its native kernels, for the reason just above. To install without
them, so that Numba compiles each kernel on first use, run:

    BLOCKTOEPLITZ_KERNELS=numba pip install ".[jit]"

For a URL, put "blocktoeplitz[jit] @ URL" in place of ".[jit]".
"""


def _machine() -> str | None:
    """The machine to build native kernels for, if any. The markers in pyproject.toml agree."""
    is_declined = os.environ.get("BLOCKTOEPLITZ_KERNELS") == "numba"
    is_known = sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64")
    return platform.machine() if is_known and not is_declined else None


def _builder() -> Any:
    sys.path.insert(0, str(Path(__file__).with_name("src")))
    from blocktoeplitz._jit import build

    return build


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    """Only a native wheel needs the compilers; an editable install or a source archive does not."""
    needed = hatchling.build.get_requires_for_build_wheel(config_settings)
    if machine := _machine():
        needed += [NUMBA] if _builder().c_compiler(machine) else [NUMBA, ZIG]
    return needed


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # whose kernels may be edited, so are compiled on first use
            build_data["dependencies"] += self.metadata.core.optional_dependencies["jit"]
        elif machine := _machine():
            self._folder = tempfile.TemporaryDirectory()
            library = Path(self._folder.name, "libkernels.so")
            try:
                _builder().build(library, machine)
            except _builder().BuildError as error:
                sys.exit(f"{error}\n{ADVICE}")
            build_data["force_include"][str(library)] = f"blocktoeplitz/_jit/{library.name}"
            # The library needs no particular Python, and no particular version of the C library.
            system = "manylinux_2_17" if platform.libc_ver()[0] == "glibc" else "linux"
            build_data.update(pure_python=False, tag=f"py3-none-{system}_{machine}")
