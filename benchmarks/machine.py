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
from threadpoolctl import threadpool_limits

import blocktoeplitz as bt
from blocktoeplitz._jit.target import LANES
from tests.matrices import easy, noise

from . import peers
from .modelling import peak_megabytes
from .timing import Row, alternate, duration

AVX2 = {"BLOCKTOEPLITZ_KERNELS": "x86-64-v3", "OPENBLAS_CORETYPE": "Haswell"}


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
    targets = {"": {}} | ({", AVX2 only": AVX2} if LANES == 8 else {})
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


SCIPY_SCRIPT = """
import numpy as np, scipy.linalg
c = 0.9 ** np.arange(2048)
assert abs(scipy.linalg.solve_toeplitz(c, c)[0] - 1) < 1e-12
"""
OUR_SCRIPT = """
import numpy as np, blocktoeplitz as bt
blocks = 0.9 ** np.arange(512)[:, None, None] * (np.eye(4) + 0.5)
assert abs(bt.factor(blocks).solve(blocks[:, 0].ravel())[0] - 1) < 1e-12
"""


def start_up():
    """Whole processes, as a multiple of a script that calls SciPy's `solve_toeplitz` once"""
    with tempfile.TemporaryDirectory() as folder:
        table = os.path.join(folder, "small.csv")
        x = noise(np.random.default_rng(0), (500, 3))
        np.savetxt(table, x, "%.6f", ",", header="a,b,c", comments="")
        fit = f"from blocktoeplitz.cli import main; assert not main(['fit', {table!r}])"
        scripts = SCIPY_SCRIPT, OUR_SCRIPT, fit
        # Native kernels keep nothing between runs, so each run is as the very first.
        turns = [[python(script)[1] for script in scripts] for _ in range(15)]
        scipy, ours, fitting = np.median(turns, axis=0)
        compiled = {"BLOCKTOEPLITZ_KERNELS": "numba", "NUMBA_CACHE_DIR": folder}
        first, *later = (python(OUR_SCRIPT, **compiled)[1] for _ in range(4))
    for work, seconds, most in [
        ("factor and solve at (4, 512)", ours, 1.3),
        ("`blocktoeplitz fit` on a small table", fitting, 3),
        ("factor and solve, compiling on first use", first, None),
        ("the same in later runs", min(later), None),
    ]:
        yield Row(work, f"{duration(seconds)}; SciPy {duration(scipy)}", seconds / scipy, most=most)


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
blocks = 1 / np.arange(1, {n} + 1)[:, None, None] * (np.eye({m}) + 0.1)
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
