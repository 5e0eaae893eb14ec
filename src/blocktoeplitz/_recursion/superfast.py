"""The same steps by doubling, in O(m^3 n log n + m^2 n log^2 n).

A run of steps acts on the rows as one 2m-by-2m matrix polynomial. The first part of a run
yields its polynomial, an FFT product with it advances the residual rows, the second part
yields another, and their product stands for the whole run. The leaves are the quadratic method.
A run from step 0 acts on equal p and q rows, so its polynomial needs only m columns: it is
the paper's p and q.

An FFT product errs in proportion to the polynomial's size. Two things keep the accuracy of the
quadratic method. Only a polynomial's departure from a plain shift goes through the FFT, so
steps that do little add little error. And where steps cancel heavily, polynomials are not
merged, and a leaf is applied rotation by rotation.

A short run that needs no such care is one compiled call, made by `subtree`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import workspace
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .._base.workspace import carve, doubles_in
from .._convolution.spectral import Transform, scratch_doubles, spectrum_doubles
from .._jit.target import LANES
from .._kernels.fft.transform import size_for, spectrum_shape
from .._kernels.schur import runs
from . import costs, leaves, quadratic, subtree
from .quadratic import add_shift
from .record import Breakdown, Progress, Record

MAX_GAIN = 1e3
_DELICATE_GAIN = 3e9  # of all the steps; it is about the condition number
_CAREFUL_SECONDS, _CAREFUL_SHARE = 0.3, 6  # for rotations: that long, or that many times the rest
_LAST_RESORT_SECONDS = 30  # for the quadratic method, to settle whether a matrix is definite
_FEW_STEPS = 24  # fewer than this are cheaper as rotations than as an FFT product
_KEPT_DOUBLES = 5 << 20  # a larger spectrum is made again, which is quicker than fresh memory
_PART_DOUBLES = 1 << 20  # of workspace for some rows of a product
_PART_ROWS = 4  # at least, since each part reads all of the other factor


class Run(NamedTuple):
    steps: range
    departure: Array
    """The polynomial, less that of steps whose coefficients are all zero."""
    gain: float = 0.0


class Doubling:
    """The recursion. Each method is given the part of the workspace that is free."""

    wants_polynomials = True
    max_gain = MAX_GAIN

    def __init__(self, record: Record, workers: int, progress: Progress | None = None) -> None:
        self.record, self.workers, self.progress = record, workers, progress
        self.m, self.dtype = record.coefs.shape[1], record.coefs.dtype
        self.rows = 2 * self.m
        self.leaf_steps = costs.leaf_steps(self.m, self.dtype.kind == "c")
        self._trouble = 0  # the step that ends the last run found to have a large gain

    def blank(self, steps: range, work: Array | None = None) -> tuple[Array, Array]:
        shape = (self.rows, 2 * self.m if steps.start else self.m, len(steps))
        return carve(np.empty(0) if work is None else work, shape, self.dtype)

    def measured(self, steps: range, departure: Array) -> Run:
        return Run(steps, departure, self.record.gain(departure, steps.start))

    def _threads(self, count: int) -> int:
        return costs.level_threads(costs.Size(self.m, count, self.dtype.kind == "c", self.workers))

    def one_call_threads(self, steps: range) -> int:
        """0 if the steps are not to be one compiled call."""
        if steps.start < self._trouble <= steps.stop:
            return 0
        return subtree.threads_for(self.m, len(steps), self.dtype, self.leaf_steps, self.workers)

    def doubles(self, count: int) -> int:
        """About the workspace that a run from step 0 takes. Any more is allocated."""
        short = count
        while not (threads := self.one_call_threads(range(short))) and short > self.leaf_steps:
            short -= runs.first_part(short)
        below = subtree.doubles(self.m, short, self.dtype, self.leaf_steps, threads)
        if short == count:
            return below
        unit, inner = (doubles_in((self.m, self.m, steps), self.dtype) for steps in (count, short))
        products = 11 * unit + min(8 * unit, 3 * _KEPT_DOUBLES) + 2 * _PART_DOUBLES
        return max(products, 16 * (unit - inner) + below)

    def descend(self, residual: Array, steps: range, out: Array, work: Array) -> list[Run]:
        """Take the steps on the first terms of ``residual``: one run, unless the gain is large.

        A single run is left in ``out``.
        """
        if len(steps) <= self.leaf_steps:
            self.take_leaf(residual, steps, out, work)
            return [self.measured(steps, out)]
        if run := self._compiled(residual, steps, out, work):
            return [run]
        head = steps[: runs.first_part(len(steps))]
        early, work = self.blank(head, work)
        return self.resume(self.descend(residual, head, early, work), residual, steps, out, work)

    def take_leaf(self, residual: Array, steps: range, out: Array, work: Array) -> None:
        leaves.run_on_identity(
            residual, steps, self.record, out, True, self.workers, work, self.progress
        )

    def _compiled(self, residual: Array, steps: range, out: Array, work: Array) -> Run | None:
        if not (threads := self.one_call_threads(steps)):
            return None
        record, count, limits = self.record, len(steps), (self.leaf_steps, self.max_gain)
        before = record.current.copy()
        status = subtree.take(residual, steps.start, record, out, limits, threads, work)
        if status > 0:
            raise Breakdown(status)
        if not status:
            is_whole = count == len(record.coefs)  # so that no other run will meet it
            run = Run(steps, out) if is_whole else self.measured(steps, out)
            if run.gain <= self.max_gain:
                if self.progress is not None:
                    self.progress(steps.stop, len(record.coefs))
                return run
        self._trouble, record.current[:] = -status or steps.stop, before
        return None

    def resume(
        self, done: list[Run], residual: Array, steps: range, out: Array, work: Array
    ) -> list[Run]:
        """As `descend`, when the first of the steps are already ``done``."""
        rest = range(done[-1].steps.stop, steps.stop)
        late, work = self.blank(rest, work)
        spectrum, free = None, work
        for run in done:
            terms = steps.stop - run.steps.start
            if not run.gain <= self.max_gain:
                spectrum, residual = None, self.skipped(run, residual, terms)
                continue
            shape = (self.rows, self.m, terms - len(run.steps))
            remaining, free = carve(work if run is done[-1] else work[:0], shape, self.dtype)
            spectrum, spare = self.advance(run, residual, remaining, free)
            residual, spectrum, free = (
                (remaining, spectrum, spare)
                if spectrum.size <= _KEPT_DOUBLES
                else (remaining, None, free)
            )
        following = self.descend(residual, rest, late, free)
        if steps.stop == len(self.record.coefs) and not self.wants_polynomials:
            return []
        if run.gain <= self.max_gain and following[0].gain <= self.max_gain:
            both = range(run.steps.start, following[0].steps.stop)
            total = out if both == steps else self.blank(both)[0]
            merged = self.merged(run, following[0], total, free, spectrum)
            if merged.gain <= self.max_gain or len(both) == len(self.record.coefs):
                done, following = done[:-1], [merged, *following[1:]]
        parts = done + following
        if len(parts) == 1:
            return parts
        return [part._replace(departure=part.departure.copy()) for part in parts]

    def skipped(self, run: Run, residual: Array, terms: int) -> Array:
        """What remains of the first ``terms`` of the residual after a run, by its rotations."""
        coefs = self.record.coefs[run.steps.start : run.steps.stop]
        residual = np.ascontiguousarray(residual[:, :, :terms])
        return quadratic.skip(residual, coefs, run.steps.start == 0, self.workers)

    def _by_rows(
        self,
        task: Callable[[tuple[int, int], Array], object],
        terms: int,
        width: int,
        work: Array,
    ) -> None:
        """Share out the rows of a product, each of which takes a spectrum of that ``width``."""
        size, threads = size_for(terms, self.dtype.kind == "c"), self._threads(terms)
        parts = max(
            threads, min(2 * size * self.rows * width // _PART_DOUBLES, self.rows // _PART_ROWS)
        )
        slices = split(self.rows, -(-parts // threads) * threads, 2 if self.rows > 2 else 1)
        tallest = max(part.stop - part.start for part in slices)
        # With one more vector of frequencies, by which `runs.merge` offsets its product.
        each = scratch_doubles(size) + spectrum_doubles(size + LANES, tallest * width)
        spaces = []
        for _ in range(threads):
            space, work = carve(work, (each,))
            spaces.append(space)

        def run(part: slice) -> None:
            space = spaces.pop()
            try:
                task((part.start, part.stop - part.start), space)
            finally:
                spaces.append(space)

        run_shared(run, slices, threads)

    def advance(
        self, run: Run, residual: Array, remaining: Array, work: Array
    ) -> tuple[Array, Array]:
        """Fill what remains of the residual after a run; return its spectrum, and the rest."""
        columns, terms = run.departure.shape[1], len(run.steps) + remaining.shape[2]
        transform = Transform(terms, self.dtype, self._threads(terms))
        spectrum, work = carve(work, spectrum_shape(transform.size, self.rows * columns))
        other, spare = carve(work, spectrum_shape(transform.size, columns * self.m))
        transform.forward(residual[:columns], terms=range(terms), out=other)

        def task(part: tuple[int, int], space: Array) -> None:
            arrays = run.departure, (spectrum, other), residual, remaining
            runs.advance_residual(*arrays, part, transform.table, space)

        self._by_rows(task, terms, self.m, spare)
        return spectrum, work

    def merged(
        self, early: Run, late: Run, out: Array, work: Array, spectrum: Array | None = None
    ) -> Run:
        """The run that two make. ``spectrum`` is the first's, if that is at hand."""
        steps, columns = range(early.steps.start, late.steps.stop), out.shape[1]
        transform = Transform(len(steps), self.dtype, self._threads(len(steps)))
        shape = spectrum_shape(transform.size, 2 * self.m * columns)
        if spectrum is None or len(spectrum) != shape[0]:
            spectrum, work = carve(work, shape)
            transform.forward(early.departure[: 2 * self.m], delayed=self.m, out=spectrum)
        gains = []

        def task(part: tuple[int, int], space: Array) -> None:
            runs.merge(early.departure, spectrum, late.departure, out, part, transform.table, space)
            gains.append(runs.gain(out, self.record.variances, steps.start, part))

        self._by_rows(task, len(steps), 2 * self.m, work)
        return Run(steps, out, max(gains))

    def multiplied_out(self, parts: list[Run], work: Array) -> Array:
        """The polynomials of all the steps. Here too a large gain goes by rotations."""
        total = parts[0]
        for run in parts[1:]:
            steps = range(run.steps.stop)
            if run.gain <= self.max_gain:
                total = self.merged(total, run, self.blank(steps)[0], work)
            else:
                coefs = self.record.coefs[run.steps.start : run.steps.stop]
                longer = quadratic.continued(
                    add_shift(total.departure, self.m, 1.0), coefs, self.workers
                )
                total = Run(steps, add_shift(longer, self.m, -1.0))
        return add_shift(total.departure, self.m, 1.0)

    def whole(self, lags: Array) -> tuple[Array, bool]:
        """The polynomials of all the steps, and whether no part had a large gain."""
        steps = range(lags.shape[2])
        work = workspace.borrow(self.doubles(len(steps)))
        parts = self.descend(lags, steps, np.empty((self.rows, *lags.shape[1:]), self.dtype), work)
        polynomials = self.multiplied_out(parts, work)
        workspace.give_back(work)
        return polynomials, len(parts) == 1


class _CarefulDoubling(Doubling):
    """For a matrix so near singular that products of middling gain could make it indefinite.

    Their error is some thousands of rounding units, in a narrow band of frequencies.
    """

    max_gain = 0.01

    def __init__(self, record: Record, workers: int) -> None:
        super().__init__(record, workers)
        size = costs.Size(self.m, len(record.coefs), self.dtype.kind == "c")
        seconds = max(_CAREFUL_SECONDS, _CAREFUL_SHARE * costs.superfast(size))
        self._allowance = size.n**2 * seconds / costs.quadratic(size)

    def skipped(self, run: Run, residual: Array, terms: int) -> Array:
        self._allowance -= len(run.steps) * terms
        if self._allowance < 0:  # the cost must stay near-linear
            self.max_gain = MAX_GAIN
        return super().skipped(run, residual, terms)


def is_delicate(polynomials: Array, record: Record) -> bool:
    return not record.gain(polynomials) < _DELICATE_GAIN


def run(lags: Array, record: Record, workers: int = 1, progress: Progress | None = None) -> Array:
    """Record every step, and return the ``(2m, m, n)`` polynomials."""
    failed_minor = None
    try:
        polynomials, is_plain = Doubling(record, workers, progress).whole(lags)
        if is_plain or not is_delicate(polynomials, record):
            return polynomials
        progress = None
    except Breakdown as breakdown:
        failed_minor = breakdown.minor
    polynomials = _run_again(lags, record, workers, failed_minor)
    if progress is not None:
        progress(len(record.coefs), len(record.coefs))
    return polynomials


def _run_again(lags: Array, record: Record, workers: int, failed_minor: int | None) -> Array:
    """With more care, after a first run that was delicate or that failed at that minor."""
    record.restart(lags)
    try:
        return _CarefulDoubling(record, workers).whole(lags)[0]
    except Breakdown as breakdown:
        # Where two runs disagree on the minor, rounding may be all that is wrong.
        size = costs.Size(len(lags), len(record.coefs), lags.dtype.kind == "c")
        if breakdown.minor == failed_minor or costs.quadratic(size) > _LAST_RESORT_SECONDS:
            raise
    record.restart(lags)
    return leaves.run_whole(lags, record, workers, None)


def extend(lags: Array, polynomials: Array, record: Record, workers: int) -> Array | None:
    """Take the steps after those that gave ``polynomials``, and return the new polynomials.

    The residual rows come from one FFT product. None if that would be less accurate than `run`.
    """
    done, (m, _, n) = polynomials.shape[2], lags.shape
    doubling = Doubling(record, workers)
    known = doubling.measured(range(done), add_shift(polynomials.copy(), m, -1.0))
    if not known.gain <= MAX_GAIN:
        return None
    work = workspace.borrow(doubling.doubles(n))
    if n - done > _FEW_STEPS:
        parts = doubling.resume([known], lags, range(n), np.empty((2 * m, m, n), lags.dtype), work)
        longer = doubling.multiplied_out(parts, work)
    else:
        residual = np.empty((2 * m, m, n - done), lags.dtype)
        doubling.advance(known, lags, residual, work)
        longer = quadratic.run(residual, quadratic.shifted(polynomials), record, done, workers)
    workspace.give_back(work)
    return None if is_delicate(longer, record) else longer
