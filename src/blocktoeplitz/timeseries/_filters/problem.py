"""A filter's regression, and every pass over the samples that it makes."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from ..._base.arrays import Array, lazy
from ..._base.errors import FitWarning, warn
from ..._base.memory import require_memory
from ..._recordings.piece import Piece
from ..._recordings.recording import Recording
from .._var.estimators import design
from .._var.estimators.design import Design, Shape
from .._var.estimators.fit_errors import FitErrors
from .._var.orders import too_short
from . import rows, sums
from .rows import Folds, Window
from .sums import FilterSums

_T = TypeVar("_T")
PENALTIES = ("ridge", "smooth")


def _by_fold(
    place: tuple[Window, int, Folds | None], task: Any, merge: Any, piece: Piece
) -> dict[int, tuple[Any, int]]:
    """For each fold that has rows here, the task's result and the number of recorded outputs."""
    window, inputs, folds = place
    found, results = rows.segments(piece, window, folds), {}
    for fold in np.unique(found.fold).tolist():
        own = found.take(found.fold == fold)
        each = map(task, rows.aligned(piece, window, inputs, own))
        results[fold] = reduce(merge, each), own.recorded(piece)
    return results


def _merged_folds(merge: Any, first: dict[int, Any], second: dict[int, Any]) -> dict[int, Any]:
    both = first | second
    for fold in first.keys() & second.keys():
        both[fold] = merge(first[fold][0], second[fold][0]), first[fold][1] + second[fold][1]
    return both


def over_rows(
    recording: Recording,
    window: Window,
    task: Callable[[Piece], _T],
    merge: Callable[[_T, _T], _T] = operator.add,
    folds: Folds | None = None,
) -> dict[int, tuple[_T, int]]:
    """One pass: `_by_fold` for the whole recording. With no ``folds`` there is only fold 0."""
    on_piece = partial(_by_fold, (window, recording.variables[0].m, folds), task, merge)
    return recording.sum(on_piece, window.span, partial(_merged_folds, merge))


def _two_merged(first: FilterSums, second: FilterSums) -> FilterSums:
    return sums.merged([first, second])


class FilterProblem:
    """A recording, and the filter to fit to it. Making one takes a census, and sets the center."""

    def __init__(self, recording: Recording, window: Window, demean: Any, penalty: str) -> None:
        self.recording, self.window, self.demean = recording, window, bool(demean)
        self.is_smooth, m = penalty == "smooth", recording.variables[0].m
        self.shape = Shape(window.reach, m, recording.m - m, self.demean and window.mode != "full")
        self.census = census = recording.census(max(1, window.span))
        if demean:
            recording.center = census.mean
        offsets = np.abs(census.mean - recording.center) ** 2
        self.power = (census.scatter / census.counts[0] + offsets)[m:]
        """Each output's mean square."""

    def windows_inside(self) -> int:
        """How many rows ``"valid"`` has."""
        counts, span = self.census.counts, self.window.span
        return int(counts[span]) if span < len(counts) else 0

    def require_enough(self, subject: str, loaded: bool) -> None:
        """Raise if the samples are too few for the taps.

        ``subject`` begins the message, with the argument that set the lags.
        """
        counts, window = self.census.counts, self.window
        count, furthest = int(counts[0]), max(window.ahead, window.behind)
        if window.mode == "valid":
            count = self.windows_inside()
        elif window.mode == "full":
            count += int(counts[0] - counts[1]) * window.reach
        is_beyond = window.mode == "same" and not counts[furthest:][:1].any()
        if not count or (not loaded and (is_beyond or self.shape.unknowns > count)):
            remedy = "Use fewer taps or more samples" + ", or pass loading=" * bool(count)
            raise ValueError(
                f"{subject} for {self.shape.inputs} inputs and {too_short(counts)}, which leave "
                f"the filter undetermined. {remedy}"
            )
        longest = self.recording.lengths.max()
        if longest <= window.reach and 4 * longest < len(self.recording.lengths):
            warn(
                f"the filter is longer than each of the {len(self.recording.lengths)} trials, "
                f"which have at most {longest} samples. If time is first, pass swapaxes(0, 1)",
                FitWarning,
            )

    def errors(self, loading: float) -> FitErrors:
        return FitErrors(self.recording.names, loading, self.demean, self.is_smooth)

    def sums(self, tapers: bool, folds: Folds | None = None) -> dict[int, FilterSums]:
        """One pass, for each fold that has any rows."""
        task = partial(sums.of_piece, self.shape, tapers, self.recording.task_workers)
        found = over_rows(self.recording, self.window, task, _two_merged, folds)
        for own, _ in found.values():
            self.recording.checked(own.correlations)
            self.recording.checked(own.newest)
        return {fold: own._replace(rows=count) for fold, (own, count) in found.items() if count}


class Rows(Design):
    """All of the problem's rows, for a pass that needs no sums."""

    def __init__(self, problem: FilterProblem, count: int) -> None:
        super().__init__(problem.recording, problem.shape, count)
        self.problem = problem

    def sum(self, task: Callable[[Piece], _T], merge: Callable[[_T, _T], _T] = operator.add) -> _T:
        return over_rows(self.recording, self.problem.window, task, merge)[0][0]


class NormalEquations(Rows):
    """Rows with their sums. If ``own`` is of only some rows, ``triangle`` gives their QR factor."""

    def __init__(
        self, problem: FilterProblem, own: FilterSums, triangle: Callable[[], Array] | None = None
    ) -> None:
        super().__init__(problem, own.rows)
        self.sums, self._triangle = own, triangle

    @lazy
    def energies(self) -> Array:
        """``(n_taps, inputs)``: the diagonal of the Gram matrix."""
        own, m = self.sums, self.shape.inputs
        steps = (np.abs(own.heads) ** 2).sum(axis=0) - (np.abs(own.tails) ** 2).sum(axis=0)
        return (
            np.append(own.correlations[0, :m].diagonal().real, steps).reshape(-1, m).cumsum(axis=0)
        )

    def raised(self, condition: float, loading: float) -> float:
        """A condition with the columns at one size, raised to allow for the sums' rounding.

        That is relative to each input's strongest lag, which an artefact at one end may set.
        """
        amount = loading * self.rows
        each = self.energies + amount
        found = (
            condition * (each.max(axis=0) / each.min(axis=0)).max() if each.min() > 0 else math.inf
        )
        is_bounded = amount and math.isfinite(condition) and not self.problem.is_smooth
        return float(min(found, each.size * each.max() / amount) if is_bounded else found)

    @lazy
    def gram(self) -> Array:
        sizes, instead = (3, self.shape.size, self.shape.size), "use fewer lags"
        require_memory(sizes, self.recording.dtype.itemsize, "the normal equations", instead)
        return sums.dense(self.shape, self.sums)

    @lazy
    def product(self) -> sums.Gram:
        return sums.Gram(self.shape, self.sums)

    @lazy
    def covariance(self) -> Array:
        """Of the inputs, averaged over the lags, since an edge may hide an input from some."""
        (reach, m, *_), own = self.shape, self.sums
        total = sums.toeplitz_blocks(own.correlations[:1, :m])[0]
        shares = np.sqrt(np.arange(reach, 0, -1) / (reach + 1))[:, None]
        heads, tails = (
            (ends.reshape(len(ends), reach, m) * shares).reshape(-1, m)
            for ends in (own.heads, own.tails)
        )
        return (total + design.displacement(heads, tails)).T / self.rows

    def _rows_triangle(self) -> Array:
        return self._triangle() if self._triangle else super()._rows_triangle()

    def penalties(self, loading: float, weights: Array) -> Array:
        if not self.problem.is_smooth:
            return super().penalties(loading, weights)
        m, first, result = self.shape.inputs, int(self.shape.constant), np.zeros_like(weights)
        differences = loading * self.rows * (weights[first + m :] - weights[first:-m])
        result[first + m :] += differences
        result[first:-m] -= differences
        return result

    def _neighbours(self) -> tuple[Array, Array]:
        """The columns of each tap that has a later one, and of that later one."""
        earlier = np.arange(self.shape.constant, self.shape.unknowns - self.shape.inputs)
        return earlier, earlier + self.shape.inputs

    def add_penalty(self, loading: float, gram: Array, scales: Array) -> None:
        """In place, to the Gram matrix of the unknowns, each divided by its scale."""
        amount, (earlier, later) = loading * self.rows, self._neighbours()
        if not self.problem.is_smooth:
            own = np.arange(self.shape.constant, self.shape.unknowns)
            gram[own, own] += amount / scales[own] ** 2
            return
        for own, other in ((earlier, later), (later, earlier)):
            gram[own, own] += amount / scales[own] ** 2
            gram[own, other] -= amount / scales[own] / scales[other]

    def by_sums(self, loading: float, size: int | None = None) -> tuple[Array, float]:
        if self.problem.is_smooth:
            gram = self.gram[:size, :size].copy()
            self.add_penalty(loading, gram, np.ones(len(gram)))
            triangle, condition = design.cholesky_of(gram, np.zeros(len(gram)))
        else:
            triangle, condition = super().by_sums(loading, size)
        return triangle, self.raised(condition, loading)

    def by_qr(self, loading: float) -> Array:
        if not self.problem.is_smooth:
            return super().by_qr(loading)
        earlier, later = self._neighbours()
        differences, each = np.zeros((len(earlier), self.shape.size)), np.arange(len(earlier))
        differences[each, earlier], differences[each, later] = -1, 1
        return design.triangle_of(super().by_qr(0.0), (loading * self.rows) ** 0.5 * differences)
