"""The kernel's rate, start-up, scale and Ctrl-C. Most need a process of their own."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
from numba.core.codegen import get_host_cpu_features
from threadpoolctl import threadpool_limits

import blocktoeplitz as bt
from tests.matrices import easy, noise

from . import peers, released
from .modelling import peak_megabytes
from .timing import Row, alternate, duration

AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma",
    "OPENBLAS_CORETYPE": "Haswell",
}


def python(code, **settings):
    """What the code prints, and the seconds that its process took."""
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)
    return output, time.perf_counter() - start


def _rate(m, n):
    blocks, square = easy(m, n), noise(np.random.default_rng(0), (1000, 1000))

    def factor():
        return bt.factor(blocks, method="quadratic", workers=1)

    b = np.ones(m * n)
    peers.residual_check(blocks, b)(factor().solve(b, refine=False))
    with threadpool_limits(1):
        times = alternate({"ours": factor, "dgemm": lambda: square @ square}, 2)
    return m, n, 4e-9 * m**3 * n**2 / times["ours"], 2 / times["dgemm"], peak_megabytes(factor)


def print_rates():
    shapes = [(1, 4096), (4, 512), (8, 512), (9, 500), (16, 256), (31, 131), (64, 64)]
    print(json.dumps([_rate(*shape) for shape in shapes]))


def kernel():
    """The quadratic method on one core, 4 m³ n² flops, as a share of `dgemm`"""
    targets = {"": {}} | ({", AVX2 only": AVX2} if "+avx512f" in get_host_cpu_features() else {})
    for label, settings in targets.items():
        output, _ = python(f"import {__name__} as m; m.print_rates()", **settings)
        for m, n, ours, dgemm, peak in json.loads(output):
            measured = f"{ours:.0f} GFLOP/s; dgemm {dgemm:.0f}; peak {peak:.1f} MB"
            yield Row(
                f"({m}, {n}){label}",
                measured,
                100 * ours / dgemm,
                "%",
                80 if m >= 8 and not label else None,
            )


def _first_and_later(program):
    """``(2, 2)`` seconds: ours and the release's take turns, so that noise hits them alike."""
    code = f"import numpy as np, blocktoeplitz as bt; {program}; assert abs(x[0] - 1) < 1e-12"
    with tempfile.TemporaryDirectory() as cache:
        # With bytecode, as in an installed package.
        settings = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
        both = settings, settings | {"PYTHONPATH": str(released.folder())}
        first, *later = ([python(code, **own)[1] for own in both] for _ in range(6))
        return first, np.min(later, axis=0)


def start_up():
    """The first solve, as the time of a whole process"""
    programs = {
        "factor and solve": "c = 0.5 ** np.arange(2000); x = bt.factor(c).solve(c)",
        "small one-shot solve": "c = 0.5 ** np.arange(50); x = bt.solve(c, c)",
    }
    for name, program in programs.items():
        turns = [_first_and_later(program) for _ in range(4)]
        for when, times in zip(("ever", "later"), np.min(turns, axis=0), strict=True):
            measured = f"{duration(times[0])}; release {duration(times[1])}"
            yield Row(f"{name}, {when}", measured, times[0] / times[1], most=1.15)


def scale():
    """Factor and solve at (4, 262144), a million unknowns"""
    blocks, b = easy(4, 262_144), noise(np.random.default_rng(0), 4 * 262_144)
    tenth = len(blocks) // 10
    calls = {
        "all": lambda: bt.factor(blocks).solve(b),
        "tenth": lambda: bt.factor(blocks[:tenth]).solve(b[: 4 * tenth]),
    }
    peers.residual_check(blocks, b)(calls["all"]())
    whole, part = alternate(calls).values()
    yield Row(
        "against a tenth of that n", f"{duration(whole)}; {duration(part)}", whole / part, most=18
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := os.path.join(folder, "blocks.npy"), blocks)
        # Linux only: `getrusage` would report the peak of the parent process.
        output, _ = python(
            f"import numpy as np, blocktoeplitz as bt; blocks = np.load({path!r}); "
            "bt.factor(blocks).solve(blocks[:, 0].ravel()); print(open('/proc/self/status').read())"
        )
    peak = 1024 * int(re.search(rb"VmHWM:\s*(\d+)", output)[1])
    yield Row("peak memory", "of a process that does it once", peak / 1e9, " GB", most=1)


def interruption():
    """From Ctrl-C to `KeyboardInterrupt`, the worst of four moments"""
    for m, n, method in [(8, 30_000, "quadratic"), (4, 400_000, "superfast"), (1200, 6, "auto")]:
        code = f"""
import numpy as np, blocktoeplitz as bt, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
blocks = 0.5 ** np.arange({n})[:, None, None] * (np.eye({m}) + 0.1)
bt.factor(blocks[:2000, :2, :2], method="superfast")
while True:
    try:
        print(flush=True)
        while True:
            bt.factor(blocks, method={method!r})
    except KeyboardInterrupt:
        pass
"""
        delays = []
        with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            for pause in (0.2, 0.7, 1.6, 2.9):
                time.sleep(pause)
                start = time.perf_counter()
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline()
                delays.append(time.perf_counter() - start)
            child.kill()
        yield Row(f"({m}, {n}), {method}", "", max(delays), " s", most=1)
