"""Solving by the inversion formula, with corrections and, if those stall, conjugate gradients."""

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.threads import run_shared
from .._base.tolerances import TARGET
from .._kernels.layouts import UNVERIFIED
from .._recursion import costs
from . import columns
from .conjugate_gradients import Operator
from .factored import FactoredSystem
from .protocol import Solver, Task
from .refinement import solve_and_refine, verify
from .result import Result

_CG_STEPS = 12


def solving_cost(task: Task) -> float:
    """The seconds of a solve after factoring: making the spectra, and the products with them.

    The generator's spectrum is twice the size of the matrix's, so the two count as three.
    """
    if not task.columns:
        return 0.0
    products = tuning.FORMULA_SOLVE_RATIO * costs.product(task.size, task.columns)
    return 3 * costs.spectrum(task.size) + products


def _cost(task: Task) -> float:
    size, seconds = task.size, tuning.FACTOR_CALL_COST + costs.recursion(task.size)
    if task.wanted == "inverse":
        flops = 4 * size.m**3 * size.n**2 * size.vector_flops
        seconds += flops * tuning.DENSE_FLOP_COST
        seconds += tuning.FORMULA_INVERSE_PASSES * costs.dense_pass(size)
        return seconds + tuning.INVERSE_CALL_COST + solving_cost(task._replace(columns=1))
    return seconds + tuning.SOLVE_CALL_COST * (task.wanted != "logdet") + solving_cost(task)


def _solve(system: FactoredSystem, b: Array, is_checked: bool = True) -> Result:
    """Solve by the formula, a cache-sized chunk of columns at a time.

    Columns that the kernel's own corrections leave short go on to conjugate gradients.
    """
    x, errors = np.empty(b.shape, b.dtype), np.empty(b.shape[1] if is_checked else 0)
    chunks = [slice(1)] if b.shape[1] == 1 else columns.chunks(b.shape, system.size.m)
    formula = system.formula
    if is_checked and len(chunks) < formula.threads:
        # The chunks are too few for the threads, which share each transform instead.
        return solve_and_refine(SOLVER.name, system, formula, b, _CG_STEPS)
    if len(chunks) == 1 and (taken := system.solve_into(b, x, errors, False)) != UNVERIFIED:
        return Result(SOLVER.name, x, errors, taken)
    steps = [UNVERIFIED] * (len(chunks) == 1)

    def finish(chunk: slice) -> None:
        if len(chunks) > 1:
            out = np.empty(b[:, chunk].shape, b.dtype)
            steps.append(system.solve_into(b[:, chunk], out, errors[chunk], False))
            x[:, chunk] = out
        if (hard := np.arange(len(errors))[chunk][errors[chunk] > TARGET]).size:
            again = solve_and_refine(SOLVER.name, system, formula, b[:, hard], _CG_STEPS)
            x[:, hard], errors[hard] = again.value, again.errors
            steps.append(again.steps)

    _ = formula.inverse, is_checked and system.measure  # so that the threads do not each make them
    run_shared(finish, chunks, system.workers)
    result = Result(SOLVER.name, x, errors, max(0, *steps))
    return verify(result, b) if UNVERIFIED in steps else result


def solve_unchecked(system: FactoredSystem, b: Array) -> Result:
    """The formula alone. It declines only a solution that is out of range."""
    return _solve(system, b, is_checked=False)


def unchecked_inverse(system: FactoredSystem) -> Operator:
    """`solve_unchecked` as a preconditioner, for ``(N, k)`` columns of the matrix's dtype."""
    return lambda b: solve_unchecked(system, np.ascontiguousarray(b)).value


SOLVER = Solver("bezoutian", ("solution",), _cost, _solve, "factorization")
