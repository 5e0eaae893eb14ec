"""Triangular factors of the normal equations: quickly by Cholesky, or accurately by QR."""

import math
import operator
from functools import partial

import numpy as np
from scipy.linalg import cho_solve, get_lapack_funcs, solve_triangular

from ..._base.arrays import EPS, REAL, Array, adjoint, lazy
from ..._base.routines import cholesky_in_place
from ..._kernels.probes import probe
from ..krylov import largest_eigenvalue
from .equations import Equations, Solution, refine
from .windows import Shape, slope_by_rows, triangle_of

SAFE_CONDITION = 1e5
"""Of the Gram matrix. Up to it, a solution by Cholesky needs no correction."""
_DOUBTFUL_CONDITION = 1e6  # of the rows, which is the root of the Gram matrix's
_DEPENDENT_SHARE = 1e-13  # of a column's norm
_SMALL_TRIANGLE = 96


def cholesky(matrix: Array, bound: float | None = None) -> tuple[Array, float]:
    """The upper factor, made in place, and the condition at unit diagonal: infinite on failure.

    A ``bound`` on the condition is returned as it is, which spares the estimate.
    """
    if not (matrix.diagonal().real > 0).all():
        return matrix, math.inf
    scales = np.sqrt(matrix.diagonal().real)
    norm = bound or (np.einsum("ij,j->i", np.abs(matrix), 1 / scales) / scales).max()
    lower, estimate = np.asfortranarray(matrix.T), get_lapack_funcs("pocon", (matrix,))
    if cholesky_in_place(lower):
        return matrix, math.inf
    reciprocal = 1 / bound if bound else estimate(lower / scales[:, None], norm, "L")[0]
    return lower.T, 1 / reciprocal if reciprocal > 0 else math.inf


def substitute(triangle: Array, b: Array) -> Array:
    """``triangle^-1 b``. SciPy's threads would wake even for a small one, and fight NumPy's."""
    if len(triangle) <= _SMALL_TRIANGLE:
        return np.linalg.solve(np.triu(triangle), b)  # which finds nothing to eliminate
    return solve_triangular(triangle, b, check_finite=False)


def first_dependent(shape: Shape, triangle: Array) -> int | None:
    """The first lagged column of a QR factor that depends on those before it, if any does."""
    lagged = slice(int(shape.constant), shape.unknowns)
    own = np.append(np.abs(triangle.diagonal()), np.zeros(shape.size))[lagged]
    lost = np.flatnonzero(own <= _DEPENDENT_SHARE * np.linalg.norm(triangle[:, lagged], axis=0))
    return int(lost[0]) if lost.size else None


class Cholesky:
    """The factor of the penalised Gram matrix, whose errors grow with ``condition``.

    That is not estimated if the ridge keeps it below ``enough``.
    """

    has_converged = True

    def __init__(self, equations: Equations, enough: float = SAFE_CONDITION) -> None:
        self.equations, shape, bound = equations, equations.shape, equations.condition_bound
        # A filter may fit its outputs exactly, so they are left out.
        matrix = equations.dense(shape.unknowns if shape.outputs else shape.size)
        self.triangle, condition = cholesky(matrix, bound if bound <= enough else None)
        self.condition = equations.allow_for_rounding(condition)

    def __call__(self, b: Array) -> Array:
        """Solve the normal equations for the columns of ``b``."""
        lower = self.triangle[: len(b), : len(b)].T  # of the conjugate matrix, in LAPACK's order
        return cho_solve((lower, True), b.conj(), check_finite=False).conj()

    @lazy
    def scales(self) -> Array:
        """The norms of the unknowns' columns."""
        return np.linalg.norm(self.triangle[:, : self.equations.shape.unknowns], axis=0)

    def solve(self, refine: bool = True) -> Solution:
        equations, count = self.equations, self.equations.shape.unknowns
        if len(self.triangle) == count:
            weights = self(equations.design.right_side)
        else:
            weights = substitute(self.triangle[:count, :count], self.triangle[:count, count:])
        if refine and count and self.condition > SAFE_CONDITION:
            return equations.refine(weights, self, self.scales)
        return Solution(weights, 0.0)


class QR(Cholesky):
    """The same factor from the rows themselves, targets included, with no condition squared.

    A column that depends on the others gets a pivot the size of its rounding, and not zero.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.condition, design = equations, 0.0, equations.design
        floor = EPS * np.sqrt(np.abs(design.gram.diagonal())) + np.finfo(float).tiny ** 0.5
        ridge = np.diag(np.hypot((not equations.is_smooth) * equations.diagonal**0.5, floor))
        each, root = np.arange(len(equations.later)), equations.amount**0.5
        differences = np.zeros((len(each), len(ridge)))
        differences[each, equations.earlier], differences[each, equations.later] = -root, root
        self.triangle = triangle_of(design.triangle, ridge, differences)

    @lazy
    def norms(self) -> tuple[float, float]:
        """Lower bounds on the norm and the condition of the rows, with columns of unit length."""
        count = self.equations.shape.unknowns
        scaled, start = self.triangle[:count, :count] / self.scales, probe(1, 1, count, REAL)[0, 0]
        square = largest_eigenvalue(lambda x: adjoint(scaled) @ (scaled @ x), start)
        inverse = largest_eigenvalue(lambda x: cho_solve((scaled.T, True), x, False, False), start)
        return square**0.5, (square * inverse) ** 0.5

    @lazy
    def misfit(self) -> Array:
        """The norm of each target's residual."""
        count = self.equations.shape.unknowns
        return np.linalg.norm(self.triangle[count:, count:], axis=0)

    def correct(self, weights: Array) -> Solution:
        """Remove the error that QR makes by rounding a large residual into columns of few rows."""
        equations = self.equations

        def correction(weights: Array) -> Array:
            task = partial(slope_by_rows, equations.shape, weights)
            return self(equations.design.read(task, operator.add) - equations.penalise(weights))

        return refine(weights, correction, self.scales)

    def solve(self, refine: bool = True) -> Solution:
        """The error is the first-order bound of least squares, if the condition is doubtful."""
        weights = super().solve(False).weights
        if not len(weights) or self.norms[1] <= _DOUBTFUL_CONDITION:
            return Solution(weights, 0.0)
        norm, condition = self.norms
        sizes = norm * np.linalg.norm(self.scales[:, None] * weights, axis=0)
        share = float((self.misfit[sizes > 0] / sizes[sizes > 0]).max(initial=0))
        return Solution(weights, min(1.0, EPS * condition * (1 + condition * share)))
