"""Builds the library of native kernels. The wheel's build calls `build`.

Numba fixes its target when the kernels are imported, so each level has a process of its own.
"""

import os
import shlex
import shutil
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from . import levels
from .digest import source_digest

# All that the library may ask of the process, beside Python's own functions. It is linked to no
# other library, so the link would succeed whatever was missing.
_FROM_THE_C_LIBRARY = {
    *("cos", "sin", "sincos", "frexp", "ldexp", "hypot", "log", "log1p", "pow"),
    *("memcpy", "memmove", "memset"),
}


class BuildError(Exception):
    """A step of the build failed. The message ends with the reason."""


def _run(step: str, command: list[str], **settings: str) -> None:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    try:
        result = subprocess.run(command, env=inherited | settings, capture_output=True, text=True)
    except OSError as error:
        raise BuildError(f"{step} could not start: {error}") from None
    if result.returncode:
        last = "\n".join(result.stderr.strip().splitlines()[-15:])
        killed = " (it was killed, perhaps for lack of memory)" * (result.returncode < 0)
        raise BuildError(f"{last}\n{step} failed with status {result.returncode}{killed}")


def c_compiler(machine: str) -> list[str] | None:
    """The command of the machine's own C compiler, if it has one for that machine."""
    command = shlex.split(os.environ.get("CC") or "cc")
    return command if machine == os.uname().machine and shutil.which(command[0]) else None


def _compile(level: levels.Level, folder: Path) -> Path:
    path, root = folder / f"{level.name}.o", str(Path(__file__).parents[2])
    paths = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-m", __name__, level.name, str(path)]
    _run(f"compiling the kernels for {level.name}", command, PYTHONPATH=paths)
    return path


def _undefined_symbols(library: Path) -> set[str]:
    from llvmlite.binding import ObjectFileRef

    file = ObjectFileRef.from_path(str(library))
    sections = {section.name(): section.data() for section in file.sections()}
    symbols = struct.iter_unpack("<IxxH16x", sections[b".dynsym"])
    starts = [start for start, section in symbols if start and not section]
    return {sections[b".dynstr"][start:].partition(b"\0")[0].decode() for start in starts}


def build(library: Path, machine: str) -> None:
    """Write the library for every level of that machine."""
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", f"{machine}-linux-none"]
    command = [*(c_compiler(machine) or zig), "-O2", "-fPIC", "-fno-stack-protector", "-nostdlib"]
    own = levels.levels_of(machine)
    with TemporaryDirectory() as name, ThreadPoolExecutor(len(own)) as pool:
        folder, source = Path(name), Path(__file__).with_name("shim.c")
        run = partial(_run, ZIG_GLOBAL_CACHE_DIR=name, ZIG_LOCAL_CACHE_DIR=name)
        # The shim comes first, so that a broken compiler shows at once.
        shim = str(folder / "shim.o")
        options = ["-c", str(source), f'-DSOURCE_DIGEST="{source_digest()}"', "-o", shim]
        run(f"the C compiler `{command[0]}`, which the variable CC can replace,", command + options)
        objects = [shim, *map(str, pool.map(_compile, own, [folder] * len(own)))]
        run("linking", [*command, "-shared", "-s", *objects, "-o", str(library)])
    needed = {name for name in _undefined_symbols(library) if not name.startswith("Py")}
    if missing := needed - _FROM_THE_C_LIBRARY:
        raise BuildError(f"the kernels call functions that nothing provides: {sorted(missing)}")


if __name__ == "__main__":
    (levels.being_built,) = (level for level in levels.LEVELS if level.name == sys.argv[1])
    from .compiler.objects import machine_code

    Path(sys.argv[2]).write_bytes(machine_code())
