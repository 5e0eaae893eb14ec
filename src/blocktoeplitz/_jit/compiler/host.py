"""The CPU that Numba compiles for: this machine's, unless ``NUMBA_CPU_NAME`` says otherwise."""

import platform

from llvmlite.binding import get_host_cpu_name

from ..levels import Level
from .numba_internals import config, cpu_features


def host_level() -> Level:
    machine, features = platform.machine().lower().replace("amd64", "x86_64"), cpu_features()
    enabled = features.split(",")
    # A named CPU brings its own features, and any worth naming has 256-bit vectors.
    is_named = not features and config.CPU_NAME not in (None, "generic")
    if machine != "x86_64":
        lanes, registers = 2, 32
    elif "+avx512f" in enabled:
        lanes, registers = 8, 32
    else:
        lanes, registers = 4 if is_named or "+avx" in enabled or "+avx2" in enabled else 2, 16
    cpu = config.CPU_NAME or get_host_cpu_name()
    return Level("host", machine, lanes, registers, cpu, features)
