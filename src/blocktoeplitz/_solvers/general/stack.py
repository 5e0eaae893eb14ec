"""Small systems, or a batch of them, by the first attempt in one compiled loop."""

import math
from functools import partial

import numpy as np

from ..._base import tuning, workspace
from ..._base.arrays import Array
from ..._kernels.batched import general as stacked
from ..._kernels.fft.transform import size_for
from ..._kernels.fft.twiddles import twiddles
from ..._kernels.layouts import Limits
from ..._recursion import costs
from ..._recursion.costs import Size
from ..batched import in_groups
from ..protocol import Result, report, stack_result
from .attempts import embedded_cost, mixing_of


def embedding_size(size: Size, widening: int) -> Size:
    """``widening`` is 1 for a Hermitian matrix, and otherwise 2. Each matrix gets one thread."""
    return size._replace(m=widening * size.m, workers=1)


@tuning.remembered
def plan(size: Size, count: int, widening: int) -> tuple[Limits, int]:
    """The recursion's limits, and the doubles of workspace for that many right-hand sides."""
    leaf = costs.compiled_leaf_steps(embedded := embedding_size(size, widening))
    doubles = stacked.stack_work((size.m, count, size.n), embedded.m, size.dtype, leaf)
    return Limits(leaf, math.inf), doubles


def solve(size: Size, widening: int, column: Array, row: Array, b: Array) -> Result:
    """Solve a stack of systems for ``(count, N, k)`` right-hand sides."""
    (limits, doubles), count = plan(size, b.shape[2], widening), len(b)
    outputs = np.empty_like(b), np.zeros((count, b.shape[2])), np.empty(count, np.intp)
    mixing, arrays = mixing_of(size.m, widening * size.m), (column, row, b, *outputs)
    table = twiddles(size_for(2 * size.n, size.is_complex))
    loop = partial(stacked.solve_stack, mixing, limits, table)
    if count == 1:
        doubtful = workspace.call(loop, doubles, *arrays)
    else:
        seconds = embedded_cost(embedding_size(size, widening))
        doubtful = in_groups(loop, doubles, arrays, seconds, size.workers)
    return report(stack_result("batched embedding", *outputs, doubtful), "solution", size)
