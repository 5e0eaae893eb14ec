"""Ways to steer a small matrix down each route, shared with the benchmarks."""

import numpy as np

from blocktoeplitz._recursion.costs import Size
from blocktoeplitz._solvers import select
from blocktoeplitz._solvers.protocol import Problem, Task

ALWAYS_A_PAIR = {"PAIR_SECONDS": (0, np.inf), "PAIR_BLOCKS": (1, np.inf), "THREAD_SECONDS": 1e9}
IN_PARTS = {"CALL_SECONDS": 0, "THREAD_FLOPS": 1}
AS_IF_HUGE = {"KEPT_SPECTRUM_DOUBLES": 600, "PART_DOUBLES": 300, "THREAD_SECONDS": 1e-12}


def leaves_of(steps):
    return {"LEAF_COLUMNS": (0, 0), "LEAST_LEAF_STEPS": (steps, steps)}


def ask(name, wanted, blocks, b=None, loading=0.0, workers=1, factored=None, **options):
    """One solver's own answer, or why it declines, with nothing to fall back on."""
    n, m, _ = blocks.shape[-3:]
    b = np.empty((*blocks.shape[:-3], n * m, 0), blocks.dtype) if b is None else b
    task = Task(wanted, Size(m, n, blocks.dtype.kind == "c", workers), b.shape[-1])
    return select.SOLVERS[name].solve(Problem(task, blocks, b, loading, None, factored), **options)
