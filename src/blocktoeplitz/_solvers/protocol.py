"""What every solver is: a cost for a task, and a solve whose `Result` answers or declines.

An answer has been checked. No solver raises or warns about the matrix: whatever one declines
reaches the factorization in the end, so errors and warnings are the same on every route.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .._base.arrays import Array, lazy
from .._recursion.costs import Size
from .._recursion.record import Progress
from .result import Result
from .system import System

Wanted = Literal["solution", "logdet", "inverse", "predictors", "ends"]
"""What a solver is asked for. "ends" is the polynomials and the log-determinant, for gradients."""


class Task(NamedTuple):
    """All that the choice of solver depends on."""

    wanted: Wanted
    size: Size
    columns: int = 0
    method: str = "auto"
    is_batch: bool = False

    def blank_results(self, count: int) -> Array:
        """An empty array for the results of that many matrices.

        `_kernels.schur.predictors` gives the layouts for "predictors" and "ends".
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
