"""Ways to steer a small matrix down each route, shared with the benchmarks."""

import numpy as np

from blocktoeplitz._recursion.costs import Size
from blocktoeplitz._solvers import select
from blocktoeplitz._solvers.protocol import Problem, Task

IN_PARTS = {"CALL_SECONDS": 0, "THREAD_FLOPS": 1, "STRIDE_FLOPS": 1}
AS_IF_HUGE = {"KEPT_SPECTRUM_DOUBLES": 600, "PART_DOUBLES": 300, "THREAD_SECONDS": 1e-12}


def leaves_of(steps):
    return {"LEAF_COLUMNS": (0, 0), "LEAST_LEAF_STEPS": (steps, steps)}


def ask(name, wanted, blocks, b=None, loading=0.0, workers=1):
    """The `Result` of one solver that needs no factorization, with nothing to fall back on."""
    n, m, _ = blocks.shape[-3:]
    b = np.empty((*blocks.shape[:-3], n * m, 0), blocks.dtype) if b is None else b
    task = Task(wanted, Size(m, n, blocks.dtype.kind == "c", workers), b.shape[-1])
    return select.SOLVERS[name].solve(Problem(task, blocks, b, loading))


def answer(*question):
    """As `ask`, for a solver that must not decline."""
    result = ask(*question)
    assert not result.reason
    return result.value
