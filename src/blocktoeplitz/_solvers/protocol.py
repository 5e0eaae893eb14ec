"""What every solver is: a cost for a task, and a solve whose `Result` answers or declines.

An answer has been checked. No solver raises or warns about the matrix: whatever one declines
reaches the factorization in the end, so errors and warnings are the same on every route.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from .._base.arrays import Array, lazy
from .._recursion.costs import Size
from .._recursion.record import Progress
from .system import System

LOG = logging.getLogger("blocktoeplitz")
NO_ERRORS = np.empty(0)
Wanted = Literal["solution", "logdet", "inverse", "predictors", "ends"]
"""What a solver is asked for. "ends" is the polynomials and the log-determinant, for gradients."""


class Result(NamedTuple):
    """A solver's checked answer or, if it declines, whatever it reached."""

    solver: str
    value: Any = None
    errors: Array = NO_ERRORS
    """The backward error of each column of a solution, if it was measured."""
    steps: Any = 0
    """The corrections or iterations taken. For a stack, an array as in `_kernels.batched`."""
    reason: str = ""
    """Why the solver declined. It is empty if ``value`` is verified."""

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0))


def stack_result(solver: str, value: Array, errors: Array, steps: Array, doubtful: int) -> Result:
    """The result of a compiled loop that left that many matrices in doubt."""
    reason = f"{doubtful} of {len(steps)} matrices failed its checks" if doubtful else ""
    return Result(solver, value, NO_ERRORS if doubtful else errors, steps, reason)


def report(result: Result, wanted: str, size: Size) -> Result:
    """Log the result at DEBUG, and return it."""
    if LOG.isEnabledFor(logging.DEBUG):
        outcome = f"declined: {result.reason}" if result.reason else "answered"
        if result.errors.size:
            outcome += f"; backward error {result.error:.1e}"
        outcome += f"; steps {np.max(result.steps, initial=0)}"
        LOG.debug("%s at (%d, %d): %s %s", wanted, size.m, size.n, result.solver, outcome)
    return result


class Task(NamedTuple):
    """All that the choice of solver depends on."""

    wanted: Wanted
    size: Size
    columns: int = 0
    method: str = "auto"
    is_batch: bool = False

    def blank_results(self, count: int) -> Array:
        """An empty array for the results of that many matrices.

        `_kernels.schur.results` gives the layouts for "predictors" and "ends".
        """
        m, n = self.size[:2]
        if self.wanted == "logdet":
            return np.empty(count)
        if self.wanted == "predictors":
            return np.empty((count, 2, n, m, m), self.size.dtype)
        if self.wanted == "ends":
            return np.empty((count, 2 * m * m * n + 1), self.size.dtype)
        columns = self.columns if self.wanted == "solution" else m * n
        return np.empty((count, m * n, columns), self.size.dtype)


@dataclass
class Problem:
    """A task with its data.

    ``blocks`` is ``(n, m, m)``. For a solver that takes stacks, ``blocks`` and ``b`` have one more
    axis in front.
    """

    task: Task
    blocks: Array
    b: Array
    """``(N, k)``, of the matrix's dtype. It has no columns unless a solution is wanted."""
    loading: float = 0.0
    progress: Progress | None = None

    @lazy
    def system(self) -> System:
        """The equilibrated matrix, made once for whichever solvers need it."""
        return System(self.blocks, self.task.size.workers, self.loading)


INVALID = "lag 0 is not Hermitian, or a variance is out of range"


class Solver(NamedTuple):
    name: str
    gives: tuple[Wanted, ...]
    cost: Callable[[Task], float]
    """Modelled seconds for each matrix, with any factoring; infinite where it is not to be used."""
    solve: Callable[..., Result]
    """It is given a `Problem` or, if it takes a factorization, a `FactoredSystem` and columns."""
    takes: Literal["stack", "matrix", "factorization"] = "matrix"
