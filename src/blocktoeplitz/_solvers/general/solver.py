"""Trying approximate inverses in turn, until one passes the checks.

A solution is judged by its backward error. The matrix is judged by right-hand sides of noise, since
a singular one cannot fit those.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import Array
from ..._base.tolerances import GENERAL_BOUND, PROBE_RESIDUAL, SINGULAR
from ..._kernels.solve.embedding import is_regular
from .. import columns
from ..krylov import Counted, Operator
from ..protocol import Result, report
from ..refinement import Iterate
from ..system import lengths
from .attempts import DENSE_LU, Attempt, has_dense_form
from .system import GeneralSystem

_ACCEPTED = GENERAL_BOUND / 2
_LOOSE_PROBES, _LOOSE_RESIDUAL = 4, 0.05  # a singular matrix passes each about one time in 25


class GeneralSolver:
    """Solves with the approximate inverse that last served, and tries the next if that fails."""

    def __init__(self, system: GeneralSystem, attempts: Sequence[Attempt]) -> None:
        self.system = system
        self._attempts = () if not system.norm or system.has_zero_line else attempts
        self._kept: tuple[int, Operator | None] = 0, None
        self.is_regular = self._is_singular = False  # either may be shown, or neither

    @property
    def is_conclusive(self) -> bool:
        """Whether a failure shows the matrix to be singular, and not just too large for LU."""
        lacks_lu = DENSE_LU in self._attempts and not has_dense_form(self.system.size)
        return self._is_singular or not lacks_lu

    def _fits(self, found: Iterate, first: int = 0) -> bool:
        """Whether the columns from ``first``, which are probes, show the matrix to be regular."""
        growth = self.system.norm * lengths(found.x[:, first:]).max()
        return bool(is_regular(found.left[first:].max(), growth, found.enough[first]))

    def _is_huge(self, found: Iterate, first: int = 0) -> bool:
        """Whether such a probe has an accurate solution so huge that the matrix is singular."""
        largest = lengths(found.x[:, first:])[found.errors[first:] <= _ACCEPTED].max(initial=0)
        return bool(self.system.sharp_measure.norms[0] * largest >= SINGULAR)

    def _try(self, name: str, inverse: Operator, b: Array) -> Result:
        """Solve by one approximate inverse, with a probe alongside until the matrix is regular."""
        system, counted, k = self.system, Counted(inverse), b.shape[1]
        if self.is_regular:
            found = system.solve(counted, b)
        else:
            enough = np.append(np.zeros(k), PROBE_RESIDUAL)
            found = system.solve(counted, np.hstack([b, system.probe()]), enough)
            fits = self._fits(found, k)
            if not fits and found.errors[k] <= _ACCEPTED:
                # The matrix is ill conditioned, so a loose fit to several probes has to do.
                loose = system.solve(counted, system.probe(_LOOSE_PROBES), _LOOSE_RESIDUAL)
                if not (fits := self._fits(loose)):
                    self._is_singular |= self._is_huge(found, k) or self._is_huge(loose)
            self.is_regular |= fits
        reason = "" if found.errors[:k].max() <= _ACCEPTED else "the refinement stalled"
        reason = reason if self.is_regular else "the matrix seems singular"
        return Result(name, found.x[:, :k], found.errors[:k], max(0, counted.calls - 1), reason)

    def _solve_chunk(self, b: Array) -> tuple[Array | None, Array]:
        """The best solutions that the attempts give, if any, and their backward errors."""
        (first, inverse), best, least = self._kept, None, np.full(b.shape[1], np.inf)
        for index, (name, invert) in enumerate(self._attempts[first:], first):
            inverse = inverse or invert(self.system)
            if inverse is None:
                is_too_large = name == DENSE_LU.name and not has_dense_form(self.system.size)
                reason = "the matrix is too large" if is_too_large else "it broke down"
                report(Result(name, reason=reason), "solution", self.system.size)
                continue
            _, x, errors, *_ = report(self._try(name, inverse, b), "solution", self.system.size)
            if best is None or errors.max() <= max(_ACCEPTED, least.max()):
                self._kept = index, inverse
            best = x if best is None else np.where((errors < least)[:, None], x, best)
            least = np.minimum(errors, least)
            if self.is_regular and least.max() <= _ACCEPTED:
                return self.system.correct_each_channel(inverse, b, best), least
            if self._is_singular and least.max() <= _ACCEPTED:
                break
            inverse = None
        return best, least

    def solve(self, b: Array) -> tuple[Array | None, float]:
        """Solve for ``(N, k)`` columns of the matrix's dtype, and give the worst backward error.

        The solution is None if every attempt broke down.
        """
        x, worst, (of_rows, of_columns) = np.empty_like(b), 0.0, self.system.exponents
        with np.errstate(all="ignore"):
            for chunk in columns.chunks(b.shape, self.system.size.m):
                series, sizes = columns.scale_in(b[:, chunk], of_rows)
                solved, errors = self._solve_chunk(series)
                if solved is None:
                    return None, math.inf
                x[:, chunk] = columns.scale_out(solved, of_columns, sizes)
                worst = max(worst, float(errors.max()))
        return x, worst
