"""Solving by the inversion formula, with corrections and, if those stall, conjugate gradients."""

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.threads import run_shared
from .._base.tolerances import TARGET
from .._recursion import costs
from . import columns
from .factored import FactoredSystem
from .protocol import Declined, Problem, Solver, Task
from .refinement import refined_solution, verdict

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


def _in_chunks(factored: FactoredSystem, b: Array, is_checked: bool) -> Array | Declined:
    """Solve by the formula, a cache-sized group of columns at a time.

    Columns that the kernel's own corrections leave short go on to conjugate gradients.
    """
    x, errors = np.empty(b.shape, b.dtype), np.empty(b.shape[1] if is_checked else 0)
    system = factored.system
    chunks = [slice(1)] if b.shape[1] == 1 else columns.chunks(b.shape, system.size.m)
    if len(chunks) == 1 and factored.solve_into(b, x, errors, by_lattice=False):
        return x
    formula, doubtful = factored.formula, []

    def finish(chunk: slice) -> None:
        if len(chunks) > 1:
            out = np.empty(b[:, chunk].shape, b.dtype)
            is_verified = factored.solve_into(b[:, chunk], out, errors[chunk], by_lattice=False)
            x[:, chunk] = out
            if is_verified:
                errors[chunk] = 0
                return
        doubtful.append(chunk)
        if (hard := np.arange(len(errors))[chunk][errors[chunk] > TARGET]).size:
            x[:, hard], errors[hard] = refined_solution(system, formula, b[:, hard], _CG_STEPS)

    if is_checked:
        _ = system.measure  # so that the threads do not each make it
    _ = formula.inverse
    run_shared(finish, chunks, system.workers)
    return verdict(x, errors, b) if doubtful else x


def unchecked(factored: FactoredSystem, b: Array) -> Array | Declined:
    """The formula alone. It declines only a solution that may be out of range."""
    return _in_chunks(factored, b, False)


def _solve(problem: Problem) -> Array | Declined:
    assert problem.factored
    return _in_chunks(problem.factored, problem.b, True)


SOLVER = Solver("bezoutian", ("solution",), _cost, _solve, "factorization")
