"""The three solvers that work from a factorization.

The usual one applies the inversion formula, with corrections and, if those stall, conjugate
gradients. For few large blocks the lattice applies the recorded rotations instead, since building
the polynomials is half of the recursion's work. The last resort replays the recursion for the
Cholesky factor.
"""

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.threads import run_shared
from .._base.tolerances import TARGET
from .._kernels.layouts import UNVERIFIED
from .._recursion import costs
from .._recursion.cholesky import SchurCholesky
from .._recursion.record import Breakdown
from . import columns
from .factored import FactoredSystem
from .krylov import Operator
from .protocol import Result, Solver, Task
from .refinement import solve_and_refine, solve_by_substitution, verify

_CG_STEPS = 12


def solving_cost(task: Task) -> float:
    """The seconds of a solve after factoring: making the spectra, and the products with them.

    The generator's spectrum is twice the size of the matrix's, so the two count as three.
    """
    if not task.columns:
        return 0.0
    products = tuning.FORMULA_SOLVE_RATIO * costs.product(task.size, task.columns)
    return 3 * costs.spectrum(task.size) + products


def _formula_cost(task: Task) -> float:
    size, seconds = task.size, tuning.FACTOR_CALL_COST + costs.recursion(task.size)
    if task.wanted == "inverse":
        flops = 4 * size.m**3 * size.n**2 * size.vector_flops
        seconds += flops * tuning.DENSE_FLOP_COST
        seconds += tuning.FORMULA_INVERSE_PASSES * costs.dense_pass(size)
        return seconds + tuning.INVERSE_CALL_COST + solving_cost(task._replace(columns=1))
    return seconds + tuning.SOLVE_CALL_COST * (task.wanted != "logdet") + solving_cost(task)


def _by_formula(system: FactoredSystem, b: Array, is_checked: bool = True) -> Result:
    """Solve by the formula, a cache-sized chunk of columns at a time.

    Columns that the kernel's own corrections leave short go on to conjugate gradients.
    """
    x, errors = np.empty(b.shape, b.dtype), np.empty(b.shape[1] if is_checked else 0)
    chunks = [slice(1)] if b.shape[1] == 1 else columns.chunks(b.shape, system.size.m)
    formula = system.formula
    if is_checked and len(chunks) < formula.threads:
        # The chunks are too few for the threads, which share each transform instead.
        return solve_and_refine(BEZOUTIAN.name, system, formula, b, _CG_STEPS)
    if len(chunks) == 1 and (taken := system.solve_into(b, x, errors, False)) != UNVERIFIED:
        return Result(BEZOUTIAN.name, x, errors, taken)
    steps = [UNVERIFIED] * (len(chunks) == 1)

    def finish(chunk: slice) -> None:
        if len(chunks) > 1:
            out = np.empty(b[:, chunk].shape, b.dtype)
            steps.append(system.solve_into(b[:, chunk], out, errors[chunk], False))
            x[:, chunk] = out
        if (hard := np.arange(len(errors))[chunk][errors[chunk] > TARGET]).size:
            again = solve_and_refine(BEZOUTIAN.name, system, formula, b[:, hard], _CG_STEPS)
            x[:, hard], errors[hard] = again.value, again.errors
            steps.append(again.steps)

    _ = formula.inverse, is_checked and system.measure  # so that the threads do not each make them
    run_shared(finish, chunks, system.workers)
    result = Result(BEZOUTIAN.name, x, errors, max(0, *steps))
    return verify(result, b) if UNVERIFIED in steps else result


def solve_unchecked(system: FactoredSystem, b: Array) -> Result:
    """The formula alone. It declines only a solution that is out of range."""
    return _by_formula(system, b, is_checked=False)


def unchecked_inverse(system: FactoredSystem) -> Operator:
    """`solve_unchecked` as a preconditioner, for ``(N, k)`` columns of the matrix's dtype."""
    return lambda b: solve_unchecked(system, np.ascontiguousarray(b)).value


def suits_lattice(task: Task) -> bool:
    """Whether the polynomials are worth putting off, and a solve without them loses little.

    Such a solve takes ``4 N^2`` flops: no longer than by the formula for a dozen blocks, and for
    more only tens of microseconds longer while ``N`` is small.
    """
    if task.wanted not in ("solution", "logdet"):  # all else needs the polynomials
        return False
    size = task.size
    terms, (always, most) = size.n * size.parts, tuning.LATTICE_TERMS
    is_short = terms <= min(max(always, tuning.LATTICE_ROWS // size.m), most)
    saves = size.m**3 * terms**2 > tuning.LATTICE_LEAST_FLOPS
    return is_short and saves and task.columns <= tuning.LATTICE_COLUMNS


def _lattice_cost(task: Task) -> float:
    size, count = task.size, task.columns
    terms = size.n + tuning.LATTICE_STEP_TERMS
    each = 4 * size.m**2 * size.n * terms * size.vector_flops * tuning.LATTICE_FLOP_COST
    checking = tuning.SOLVE_CALL_COST + costs.spectrum(size) + costs.product(size, count)
    solving = (1 + count) * each + (checking if count else 0)  # one more, for the condition
    return tuning.FACTOR_CALL_COST + costs.finding(size) + solving


def _by_lattice(system: FactoredSystem, b: Array) -> Result:
    x, errors = np.empty(b.shape, b.dtype), np.empty(b.shape[1])
    if (steps := system.solve_into(b, x, errors, by_lattice=True)) != UNVERIFIED:
        return Result(LATTICE.name, x, errors, steps)
    reason = "the corrections stalled, or the solution is out of range"
    return Result(LATTICE.name, x, errors, 0, reason)


def _by_replay(system: FactoredSystem, b: Array) -> Result:
    try:
        return solve_by_substitution(REPLAYED.name, system, SchurCholesky(system.lags).solve, b)
    except Breakdown:
        reason = "rounded another way, the matrix is not definite"
        return Result(REPLAYED.name, np.zeros_like(b), np.full(b.shape[1], np.inf), 0, reason)


LATTICE = Solver("lattice", ("solution",), _lattice_cost, _by_lattice, "factorization")
BEZOUTIAN = Solver("bezoutian", ("solution",), _formula_cost, _by_formula, "factorization")
REPLAYED = Solver("cholesky", ("solution",), lambda _: np.inf, _by_replay, "factorization")
