"""Choosing a loading by cross-validation, from the sums of each fold.

A fit needs only the sums of the folds that it is trained on, and its error on another fold only
that fold's. If sums have too few digits, one more pass takes a QR factor of each fold instead.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._base.arrays import Array, energies, lazy
from ..._base.errors import FitWarning, about, warn, warn_inaccurate
from .._var.estimators import design, regression
from . import iteration, solving, sums
from .iteration import Iteration, Stalled
from .problem import FilterProblem, NormalEquations, over_rows
from .rows import Folds

# Conditions of the Gram matrix. Rounding moves a score by far less than that times 1e-16.
_EXACT_CONDITION, _WORST_CONDITION = 1e8, 1e13
_CHEAP_QR_FLOPS = 2e9


def _require_folds(problem: FilterProblem, count: int, rows: Sequence[int], loaded: bool) -> None:
    """Raise unless ``count`` folds can be fitted. ``rows`` counts those of each that has any."""
    least, unknowns = sum(rows) - max(rows, default=0), problem.shape.unknowns
    if len(rows) < count:
        raise ValueError(
            f"there are too few samples for {count} folds: {count - len(rows)} of them would have "
            "no time to predict. Use fewer folds, fewer lags or more samples"
        )
    if not loaded and least < unknowns and problem.window.mode != "full":
        raise ValueError(
            f"there are too few samples for {count} folds: one fit would have {least} for its "
            f"{unknowns} unknowns. Use more folds or fewer lags, or leave out the loading of 0"
        )


class _Training:
    """The fits that leave out one fold. Those with the largest loadings must come first."""

    def __init__(self, equations: NormalEquations) -> None:
        self._equations, self._iterates = equations, bool(equations.sums.tapered.size)
        self._right_side = sums.right_side(equations.shape, equations.sums)
        is_cheap = equations.rows * equations.shape.size**2 < _CHEAP_QR_FLOPS
        self._worst = _EXACT_CONDITION if is_cheap else _WORST_CONDITION

    @lazy
    def _scaled(self) -> tuple[Array, Array, float, Array]:
        """The Gram matrix with a unit diagonal, the scales, its norm, and room for its factor."""
        count = self._equations.shape.unknowns
        gram = sums.dense(self._equations.shape, self._equations.sums)[:count, :count]
        scales = np.sqrt(np.maximum(gram.diagonal().real, 0))
        scales[scales == 0] = 1
        gram /= scales
        gram /= scales[:, None]
        return gram, scales, float(np.abs(gram).sum(axis=0).max()), np.empty_like(gram, order="C")

    def _is_precise(self, condition: float, loading: float) -> bool:
        return self._equations.raised(condition, loading) <= self._worst

    def _by_cholesky(self, loading: float) -> Array | None:
        """The inner loop, so it copies the matrix once, and seldom estimates a condition."""
        equations, (gram, scales, norm, work) = self._equations, self._scaled
        np.copyto(work, gram)
        equations.add_penalty(loading, work, scales)
        factorize, estimate, solve = get_lapack_funcs(("potrf", "pocon", "potrs"), (work,))
        lower, failed = factorize(work.T, lower=1, overwrite_a=1, clean=0)
        least = loading * equations.rows / scales.max() ** 2 * (not equations.problem.is_smooth)
        if failed:
            return None
        if not (least and self._is_precise(norm / least, loading)):
            reciprocal = estimate(lower, norm, "L")[0]
            if not (reciprocal and self._is_precise(1 / reciprocal, loading)):
                return None
        # To LAPACK the matrix is its transpose, which is its conjugate.
        scaled = solve(lower, self._right_side.conj() / scales[:, None], lower=1)[0]
        return scaled.conj() / scales[:, None]

    def by_sums(self, loading: float) -> Array | None:
        """The weights, or None if the sums have too few digits for them."""
        if self._iterates:
            with suppress(Stalled):
                inverse = Iteration(self._equations, loading)
                weights = inverse(self._right_side)
                if inverse.has_settled and self._is_precise(inverse.condition, loading):
                    return weights
                if not iteration.has_dense_form(self._equations.problem):
                    warn_inaccurate(
                        f"with a loading of {loading:.3g} the lagged samples are so nearly "
                        "dependent that its scores are in doubt. Leave that loading out"
                    )
                    return weights
            self._iterates = False
        return self._by_cholesky(loading)

    def by_qr(self, loading: float) -> Array:
        triangle = regression.by_qr(self._equations, self._equations.problem.errors(loading))
        return regression.solved(self._equations, loading, triangle, 0.0).weights


def _squared_errors(equations: NormalEquations, weights: Array) -> Array:
    """Each output's summed squared error over the equations' rows, from their sums alone."""
    cross = np.einsum("ik,ik->k", weights.conj(), sums.right_side(equations.shape, equations.sums))
    return (equations.sums.newest.diagonal()[:-1] - 2 * cross).real + equations.product.energies(
        weights
    )


class Validation:
    """Cross-validation of one problem. Making one takes the sums of every fold, in one pass."""

    def __init__(self, problem: FilterProblem, count: int, loaded: bool) -> None:
        recording, self._problem = problem.recording, problem
        if count > recording.lengths.sum():
            _require_folds(problem, count, [1] * int(recording.lengths.sum()), loaded)
        self._folds = Folds(count, recording.numbers, recording.lengths)
        self._sums = problem.sums(iteration.suits(problem), self._folds)
        _require_folds(problem, count, [own.rows for own in self._sums.values()], loaded)
        self.total = sums.merged(list(self._sums.values()))

    @lazy
    def _triangles(self) -> dict[int, Array]:
        problem = self._problem
        task = partial(design.triangle_of_rows, problem.shape)
        found = over_rows(problem.recording, problem.window, task, design.triangle_of, self._folds)
        return {fold: triangle for fold, (triangle, _) in found.items()}

    def _without(self, fold: int) -> NormalEquations:
        others = [other for other in self._sums if other != fold]

        def triangle() -> Array:
            return design.triangle_of(*(self._triangles[other] for other in others))

        return NormalEquations(
            self._problem, sums.merged([self._sums[i] for i in others]), triangle
        )

    def errors(self, loadings: Sequence[float], count_a_fit: Callable[[], None]) -> Array:
        """``(loadings, outputs)``: the held-out squared errors, summed over the folds."""
        problem, unknowns = self._problem, self._problem.shape.unknowns
        solving.require_independent(NormalEquations(problem, self.total), min(loadings))
        errors = np.zeros((len(loadings), problem.shape.outputs))
        for fold in range(self._folds.size):
            equations, held_out = self._without(fold), NormalEquations(problem, self._sums[fold])
            training = _Training(equations)
            for index in np.argsort(loadings)[::-1].tolist():
                with about(f"with fold {fold} left out"):
                    problem.errors(loadings[index]).require_varying(equations.covariance)
                    if (weights := training.by_sums(loadings[index])) is not None:
                        errors[index] += _squared_errors(held_out, weights)
                    else:
                        weights, own = training.by_qr(loadings[index]), self._triangles[fold]
                        misfit = own[:, unknowns:] - own[:, :unknowns] @ weights
                        errors[index] += energies(misfit.T.copy())
                count_a_fit()
        return errors

    def deviations(self) -> Array:
        """Each output's squared deviation from its mean, over the recorded times that have rows."""
        if self._problem.window.mode != "valid":
            return self._problem.census.scatter[self._problem.shape.inputs :]
        newest = self.total.newest
        return newest.diagonal()[:-1].real - np.abs(newest[-1, :-1]) ** 2 / self.total.rows


def scores(errors: Array, deviations: Array) -> Array:
    """``1 - errors / deviations``. A constant output has no score, so it gets NaN."""
    return 1 - errors / np.where(deviations > 0, deviations, np.nan)


def best(loadings: Sequence[float], found: Array) -> float:
    """The loading with the best mean of those scores. It warns if a better one may lie beyond."""
    if not (varies := ~np.isnan(found).any(axis=0)).any():
        raise ValueError("every channel of y is constant, so no loading predicts it better")
    chosen, low, high = (
        loadings[found[:, varies].mean(axis=1).argmax()],
        min(loadings),
        max(loadings),
    )
    if low < high and chosen and chosen in (low, high):
        end, beyond = ("largest", "larger") if chosen == high else ("smallest", "smaller")
        warn(
            f"the best loading, {chosen:.3g}, is the {end} of those tried, so a better one may "
            f"lie beyond that end. Add {beyond} loadings",
            FitWarning,
        )
    return chosen
