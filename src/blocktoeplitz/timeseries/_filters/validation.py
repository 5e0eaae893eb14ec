"""Choosing a loading by cross-validation, from the sums of each fold.

A fit needs only the sums of the folds that it is trained on, and its error on another fold only
that fold's. If sums have too few digits, one more pass takes a QR factor of each fold instead.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from ..._base.arrays import Array, energies, lazy
from ..._base.errors import FitWarning, about, warn, warn_inaccurate
from ..._fitting.diagnosis import warn_if_inaccurate
from ..._solvers.least_squares.dense import QR
from ..._solvers.least_squares.design import Design
from ..._solvers.least_squares.equations import Equations
from ..._solvers.least_squares.iteration import Iteration
from ..._solvers.least_squares.solving import inverses
from ..._solvers.least_squares.windows import Sums, add_sums, factor_rows, take_sums, triangle_of
from . import rows, solving
from .problem import FilterProblem
from .rows import ByFold, Folds

_WORST_CONDITION = 1e13  # of the Gram matrix. Rounding moves a score by far less than eps times it


def _require_folds(problem: FilterProblem, count: int, sizes: Sequence[int], loaded: bool) -> None:
    """Raise unless ``count`` folds can be fitted. ``sizes`` counts the rows of those with any."""
    least, unknowns = sum(sizes) - max(sizes, default=0), problem.shape.unknowns
    if len(sizes) < count:
        raise ValueError(
            f"there are too few samples for {count} folds: {count - len(sizes)} of them would have "
            "no time to predict. Use fewer folds, fewer lags or more samples"
        )
    if not loaded and least < unknowns and problem.window.mode != "full":
        raise ValueError(
            f"there are too few samples for {count} folds: one fit would have {least} for its "
            f"{unknowns} unknowns. Use more folds or fewer lags, or leave out the loading of 0"
        )


class _Union(Design):
    """The rows of some folds. Its ``read`` still goes through all of them."""

    def __init__(self, whole: Design, parts: ByFold, triangles: Callable[[], ByFold]) -> None:
        count = sum(count for _, count in parts.values())
        super().__init__(whole.shape, whole.read, count, whole.workers, whole.iterates)
        self._parts, self._triangles = parts, triangles

    @lazy
    def sums(self) -> Sums:
        return add_sums(*(sums for sums, _ in self._parts.values()))

    @lazy
    def triangle(self) -> Array:
        return triangle_of(*(self._triangles()[fold][0] for fold in self._parts))


def _held_out_errors(equations: Equations, held_out: Design, iterate: bool) -> tuple[Array, bool]:
    """Each output's summed squared error, and whether an iteration gave the weights."""
    for inverse in inverses(equations, iterate=iterate, enough=_WORST_CONDITION):
        weights, error, _ = inverse.solve(refine=False)
        if inverse.has_converged and inverse.condition <= _WORST_CONDITION:
            warn_if_inaccurate(error)
            break
    else:
        warn_inaccurate(
            f"with a loading of {equations.amount / equations.design.count:.3g} the lagged samples "
            "are so nearly dependent that its scores are in doubt. Leave that loading out"
        )
    if isinstance(inverse, QR):
        inputs, outputs = np.split(held_out.triangle, [len(weights)], axis=1)
        return energies((outputs - inputs @ weights).T.copy()), False
    change = np.einsum(
        "ik,ik->k", weights.conj(), held_out.multiply(weights) - 2 * held_out.right_side
    )
    return (held_out.sums.newest.diagonal()[:-1] + change).real, isinstance(inverse, Iteration)


def cross_validate(
    problem: FilterProblem, folds: Folds, loadings: Sequence[float], count_a_fit: Callable[[], None]
) -> tuple[Array, Design]:
    """The ``(loadings, outputs)`` held-out scores, and the whole design with its sums."""
    samples, shape, whole = problem.samples, problem.shape, problem.design()
    if folds.size > folds.lengths.sum():
        _require_folds(problem, folds.size, [1] * int(folds.lengths.sum()), all(loadings))
    read = partial(rows.read, samples, (problem.window, shape.inputs, folds))
    found = read(partial(take_sums, shape, whole.iterates, whole.workers), add_sums)
    parts = {fold: part for fold, part in found.items() if part[1]}
    _require_folds(problem, folds.size, [count for _, count in parts.values()], all(loadings))
    triangles = cache(lambda: read(partial(factor_rows, shape), triangle_of))
    whole = _Union(whole, parts, triangles)
    newest = samples.checked(whole.sums.newest)
    samples.checked(whole.sums.correlations)
    solving.require_independent(problem, whole, min(loadings))

    errors = np.zeros((len(loadings), shape.outputs))
    for fold in range(folds.size):
        training = _Union(whole, {i: part for i, part in parts.items() if i != fold}, triangles)
        held_out, iterate = _Union(whole, {fold: parts[fold]}, triangles), True
        # The largest loading is the easiest, so once the iteration fails it is not tried again.
        for index in np.argsort(loadings)[::-1].tolist():
            equations = Equations(training, loadings[index], problem.is_smooth)
            fit_errors = problem.errors(loadings[index])
            with about(f"with fold {fold} left out"):
                fit_errors.require_varying(training.covariance)
                with fit_errors.naming_the_cause(training.covariance):
                    own, iterate = _held_out_errors(equations, held_out, iterate)
            errors[index] += own
            count_a_fit()
    inside = newest.diagonal()[:-1].real - np.abs(newest[-1, :-1]) ** 2 / whole.count
    return scores(errors, inside if problem.window.mode == "valid" else problem.scatter), whole


def scores(errors: Array, deviations: Array) -> Array:
    """``1 - errors / deviations``. A constant output has no score, so it gets NaN."""
    return 1 - errors / np.where(deviations > 0, deviations, np.nan)


def best(loadings: Sequence[float], found: Array) -> float:
    """The loading with the best mean of those scores. It warns if a better one may lie beyond."""
    if not (varies := ~np.isnan(found).any(axis=0)).any():
        raise ValueError("every channel of y is constant, so no loading predicts it better")
    chosen = loadings[found[:, varies].mean(axis=1).argmax()]
    low, high = min(loadings), max(loadings)
    if low < high and chosen and chosen in (low, high):
        end, beyond = ("largest", "larger") if chosen == high else ("smallest", "smaller")
        warn(
            f"the best loading, {chosen:.3g}, is the {end} of those tried, so a better one may "
            f"lie beyond that end. Add {beyond} loadings",
            FitWarning,
        )
    return chosen
