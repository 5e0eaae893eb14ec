"""The normal equations with a penalty, and the correction of their solution."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import EPS, Array
from ..krylov import Operator
from .design import Design

USUAL_ERROR, DOUBTFUL_ERROR = 1e-9, 1e-7
"""A solution is accepted within the first, and its caller should warn beyond the second."""
SUM_ROUNDING = 4 * EPS
"""Of an inner product, as a share of the product of its two norms."""
_SETTLED, _CORRECTIONS = 1e-10, 5


class Solution(NamedTuple):
    weights: Array
    """``(unknowns, targets)``: the constant, then lag by lag."""
    error: float
    """An estimate, as a share of the weights."""
    scatter: Array | None = None
    """After corrections, ``sum_t e[t] e[t]^H`` with what the penalty adds."""


def refine(x: Array, correction: Callable[[Array], Array], scales: Array) -> Solution:
    """Add corrections to ``x`` until they are negligible, with its rows times ``scales``."""
    for _ in range(_CORRECTIONS):
        x = x + (step := correction(x))
        change, size = (np.abs(scales[:, None] * part).max(axis=0) for part in (step, x))
        if (error := float((change / np.where(size > 0, size, 1)).max())) <= _SETTLED:
            break
    return Solution(x, error)


class Equations:
    """A design, with a penalty on the squared taps or, if smooth, on their squared differences."""

    def __init__(self, design: Design, loading: float, is_smooth: bool = False) -> None:
        self.design, self.amount, self.is_smooth = design, loading * design.count, is_smooth
        shape = self.shape = design.shape
        self.earlier = np.arange(shape.constant, (shape.unknowns - shape.inputs) * is_smooth)
        self.later = self.earlier + shape.inputs
        """The columns of each pair of taps whose difference is penalised."""
        pairs = np.bincount(np.append(self.earlier, self.later), minlength=shape.size)
        is_tap = np.arange(shape.size) >= shape.leading
        self.diagonal = self.amount * (pairs if is_smooth else is_tap)
        """Of the penalty's matrix. A ridge adds to the targets too, as white noise would."""

    def penalise(self, weights: Array) -> Array:
        """The penalty's matrix times the weights."""
        result = self.diagonal[: len(weights), None] * weights
        result[self.earlier] -= self.amount * weights[self.later]
        result[self.later] -= self.amount * weights[self.earlier]
        return result

    def dense(self, size: int) -> Array:
        """A copy of the first ``size`` rows and columns of the penalised Gram matrix."""
        matrix = self.design.gram[:size, :size].copy()
        matrix[np.diag_indices(size)] += self.diagonal[:size]
        matrix[self.earlier, self.later] -= self.amount
        matrix[self.later, self.earlier] -= self.amount
        return matrix

    @property
    def condition_bound(self) -> float:
        """What a ridge limits the condition to, with the columns at one size."""
        if self.is_smooth or self.shape.exog.k or not self.amount:
            return math.inf
        return self.shape.size * (float(self.design.energies.max()) / self.amount + 1)

    def allow_for_rounding(self, condition: float) -> float:
        """Raise a condition, which has the columns at one size, for the rounding of the sums.

        That rounding is relative to each input's strongest lag, as an artefact at one end may set.
        """
        each = self.design.energies + self.amount * (np.arange(self.shape.inputs) < self.shape.own)
        if not (each.min() > 0 and math.isfinite(condition)):
            return math.inf
        spread = float((each.max(axis=0) / each.min(axis=0)).max())
        return min(condition * spread, self.condition_bound)

    def refine(self, weights: Array, inverse: Operator, scales: Array) -> Solution:
        """Correct the weights by residuals from the rows, which do not square the condition."""
        shape, count, scatters = self.shape, len(weights), []

        def correction(weights: Array) -> Array:
            slope, scatter = self.design.sum_errors(weights, shape.targets)
            residual = slope - (penalties := self.penalise(weights))
            if shape.constant:  # whose rounding would swamp taps that a loading has made tiny
                sizes = np.sqrt(self.design.count * scatter.diagonal().real)
                residual[0, np.abs(residual[0]) <= SUM_ROUNDING * sizes] = 0
            step = inverse(residual)
            scatters.append(scatter + penalties.T @ weights.conj() - step.T @ residual.conj())
            return step

        found = refine(weights, correction, scales)
        return found._replace(scatter=scatters[-1] + np.diag(self.diagonal[count:]))
