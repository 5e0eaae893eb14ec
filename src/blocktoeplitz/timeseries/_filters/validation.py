"""Choosing a loading by cross-validation, from the sums of each fold.

A fit needs only the sums of the folds that it is trained on, and its error on another fold only
that fold's. If sums have too few digits, one more pass takes a QR factor of each fold instead.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from ..._base.arrays import EPS, Array, adjoint, energies, lazy
from ..._base.errors import FitWarning, NotPositiveDefiniteError, about, warn, warn_inaccurate
from ..._fitting.diagnosis import LARGE_MEAN, FitErrors
from ..._solvers.least_squares.dense import QR, Cholesky
from ..._solvers.least_squares.design import Design
from ..._solvers.least_squares.equations import DOUBTFUL_ERROR, SUM_ROUNDING, Equations
from ..._solvers.least_squares.iteration import Iteration
from ..._solvers.least_squares.solving import inverses
from ..._solvers.least_squares.windows import add_sums, factor_rows, take_sums, triangle_of
from . import solving
from .problem import FilterProblem
from .rows import ByFold, Folds

_WORST_CONDITION = 1e13  # of the Gram matrix. Up to it, rounding has only its first-order effect
_SCORE_ERROR = 2e-7  # allowed in each fold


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
            f"{unknowns} unknowns. Use more folds or fewer lags, or try loadings above 0"
        )


class _Union(Design):
    """The rows of some folds. ``read`` is a pass that gives each fold's result."""

    def __init__(
        self,
        read: Callable[..., ByFold],
        triangles: Callable[[], ByFold],
        whole: Design,
        parts: ByFold,
    ) -> None:
        def read_own(task: Any, merge: Any) -> Any:
            found = read(task, merge)
            return reduce(merge, (found[fold][0] for fold in parts))

        count = sum(count for _, count in parts.values())
        super().__init__(whole.shape, read_own, count, whole.workers, whole.iterates)
        self.sums = add_sums(*(sums for sums, _ in parts.values()))
        self._parts, self._triangles = parts, triangles

    @lazy
    def triangle(self) -> Array:
        return triangle_of(*(self._triangles()[fold][0] for fold in self._parts))


def _is_negligible(rounding: Array, errors: Array, deviations: Array) -> bool:
    return bool((rounding <= _SCORE_ERROR * np.maximum(deviations, errors))[deviations > 0].all())


def _sizes(equations: Equations, weights: Array, held_out: Design) -> tuple[Array, Array]:
    """The norms of the unknowns' columns, and of the terms that make up each output's errors."""
    training, constant = equations.design, int(held_out.shape.constant)
    squares = (training.sums.newest + held_out.sums.newest).diagonal().real
    lagged = np.resize((training.energies + held_out.energies).max(axis=0), len(weights) - constant)
    norms = np.sqrt(np.append(squares[-1:][:constant], lagged) + equations.diagonal[: len(weights)])
    return norms, np.sqrt(squares[:-1]) + np.linalg.norm(norms[:, None] * weights, axis=0)


def _errors_by_sums(
    inverse: Iteration | Cholesky, weights: Array, held_out: Design, deviations: Array
) -> tuple[Array, bool]:
    """Each output's summed squared error, and whether rounding has left its score good enough.

    Each sum is rounded in proportion to the norms of its two columns. That moves the errors
    directly, and also through the weights. Large levels or large weights make either effect large.
    """
    slope = held_out.multiply(weights) - held_out.right_side
    change = np.einsum("ik,ik->k", weights.conj(), slope - held_out.right_side)
    errors = (held_out.sums.newest.diagonal()[:-1] + change).real
    norms, size = _sizes(inverse.equations, weights, held_out)

    def is_good(sensitivity: Array) -> bool:
        return _is_negligible(SUM_ROUNDING * size * (size + 2 * sensitivity), errors, deviations)

    # The condition bounds the sensitivity, which usually spares a second solve.
    if is_good(inverse.condition * np.linalg.norm(slope / norms[:, None], axis=0)):
        return errors, True
    return errors, is_good(np.linalg.norm(norms[:, None] * inverse(slope), axis=0))


def _errors_by_qr(factor: QR, held_out: Design, deviations: Array) -> tuple[Array, bool]:
    """As `_errors_by_sums`. It raises if the held-out rows need a tap that nothing determines.

    QR's rounding meets the residual, and moves the weights that the rows barely determine. If the
    held-out rows would show that, the weights are corrected first.
    """
    (weights, error, _), equations = factor.solve(), factor.equations
    inputs, outputs = np.split(held_out.triangle, [len(weights)], axis=1)
    is_lacking = inputs.any(axis=0) & ~equations.design.triangle[:, : len(weights)].any(axis=0)
    if is_lacking.any() and not equations.amount:
        minor = int(is_lacking.argmax()) + 1 - equations.shape.constant
        raise NotPositiveDefiniteError("a column is all zero", minor)
    errors = energies((left := outputs - inputs @ weights).T.copy())
    moves = factor(slope := adjoint(inputs) @ left)
    with np.errstate(over="ignore"):  # as for a tap that the ridge barely determines
        sensitivity = np.linalg.norm(factor.scales[:, None] * moves, axis=0)
    is_good = _is_negligible(2 * SUM_ROUNDING * sensitivity * factor.misfit, errors, deviations)
    if not is_good and error <= DOUBTFUL_ERROR:
        weights, error, _ = factor.correct(weights)
        errors, is_good = energies((outputs - inputs @ weights).T.copy()), error <= DOUBTFUL_ERROR
    # Large levels or weights also round each row's error, in the fit and in the held-out rows.
    exposure = np.sqrt(errors + np.abs(np.einsum("ik,ik->k", slope.conj(), moves)))
    rounding = EPS * _sizes(equations, weights, held_out)[1] * exposure
    return errors, is_good and _is_negligible(rounding, errors, deviations)


def _held_out_errors(
    equations: Equations, held_out: Design, deviations: Array, fit_errors: FitErrors, iterate: bool
) -> tuple[Array, bool]:
    """Each output's summed squared error, and whether an iteration gave the weights."""
    errors = np.full(len(deviations), np.nan)
    for inverse in inverses(equations, iterate=iterate, enough=_WORST_CONDITION):
        if isinstance(inverse, QR):
            errors, is_good = _errors_by_qr(inverse, held_out, deviations)
        else:
            weights = inverse.solve(refine=False).weights
            if not (inverse.has_converged and inverse.condition < np.inf):
                continue
            errors, is_good = _errors_by_sums(inverse, weights, held_out, deviations)
        if is_good and inverse.condition <= _WORST_CONDITION:
            return errors, isinstance(inverse, Iteration)
    advice = fit_errors.advise_demean(LARGE_MEAN) or "Leave that loading out"
    warn_inaccurate(
        f"with a loading of {fit_errors.loading:.3g} the lagged samples have too few digits, so "
        f"its scores are in doubt, or NaN. {advice}"
    )
    return errors, False


def cross_validate(
    problem: FilterProblem,
    folds: Folds,
    loadings: Sequence[float],
    deviations: Array,
    count_a_fit: Callable[[], None],
) -> tuple[Array, Design]:
    """The ``(loadings, outputs)`` held-out scores, and the whole design with its sums.

    ``deviations`` is as for `scores`. It raises if every loading is singular in some fold.
    """
    samples, shape, whole = problem.samples, problem.shape, problem.design()
    if folds.size > folds.lengths.sum():
        _require_folds(problem, folds.size, [1] * int(folds.lengths.sum()), any(loadings))
    read = partial(problem.layout._replace(folds=folds).read, samples)
    found = read(partial(take_sums, shape, whole.iterates, whole.workers), add_sums)
    parts = {fold: part for fold, part in found.items() if part[1]}
    _require_folds(problem, folds.size, [count for _, count in parts.values()], any(loadings))
    triangles = cache(lambda: read(partial(factor_rows, shape), triangle_of))
    union = partial(_Union, read, triangles, whole)
    whole = union(parts)
    samples.checked(whole.sums.newest)
    samples.checked(whole.sums.correlations)
    if not (deviations > 0).any():
        raise ValueError("every channel of y is constant, so no loading predicts it better")

    errors, singular = np.zeros((len(loadings), shape.outputs)), dict[float, ValueError]()
    # A ridge makes up for a silent or duplicated input, but the smooth penalty does not.
    if unaided := [loading for loading in loadings if problem.is_smooth or not loading]:
        try:
            solving.require_independent(problem, whole, max(unaided))
        except NotPositiveDefiniteError as error:
            singular = dict.fromkeys(unaided, error)
    for fold in range(folds.size):
        training = union({i: part for i, part in parts.items() if i != fold})
        held_out, iterate = union({fold: parts[fold]}), True
        # The largest loading is the easiest, so once the iteration fails it is not tried again.
        for index in np.argsort(loadings)[::-1].tolist():
            if (loading := loadings[index]) not in singular:
                equations = Equations(training, loading, problem.is_smooth)
                fit_errors = problem.errors(loading)
                try:
                    with about(f"with fold {fold} left out"):
                        fit_errors.require_varying(training.covariance)
                        with fit_errors.naming_the_cause(training.covariance):
                            own, iterate = _held_out_errors(
                                equations, held_out, deviations, fit_errors, iterate
                            )
                    errors[index] += own
                except NotPositiveDefiniteError as error:
                    singular[loading] = error
            if singular.keys() == set(loadings):
                raise singular[max(loadings)]
            count_a_fit()
    errors[[loading in singular for loading in loadings]] = np.nan
    return scores(errors, deviations), whole


def scores(errors: Array, deviations: Array) -> Array:
    """``1 - errors / deviations``. A constant output has no score, so it gets NaN."""
    return 1 - errors / np.where(deviations > 0, deviations, np.nan)


def best(loadings: Sequence[float], found: Array) -> float:
    """The loading with the best mean of those scores. It warns if a better one may lie beyond."""
    known = found[:, ~np.isnan(found).all(axis=0)]
    chosen = loadings[np.nan_to_num(known.sum(axis=1), nan=-np.inf).argmax()]
    low, high = min(loadings), max(loadings)
    if low < high and chosen and chosen in (low, high):
        end, beyond = ("largest", "larger") if chosen == high else ("smallest", "smaller")
        warn(
            f"the best loading, {chosen:.3g}, is the {end} of those tried, so a better one may "
            f"lie beyond that end. Add {beyond} loadings",
            FitWarning,
        )
    return chosen
