"""What a solver returns, and the log that shows it."""

import logging
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._recursion.costs import Size

LOG = logging.getLogger("blocktoeplitz")
NO_ERRORS = np.empty(0)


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
