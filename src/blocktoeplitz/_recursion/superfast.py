"""The steps of `quadratic` by doubling, in O(m^3 n log n + m^2 n log^2 n).

A run of steps acts on the rows as one 2m-by-2m matrix polynomial. The first part of a run
yields its polynomial, an FFT product with it advances the residual rows, the second part
yields another, and their product stands for the whole run. The leaves are the quadratic method.
A run from step 0 acts on equal p and q rows, so its polynomial needs only m columns: it is
the paper's p and q.

An FFT product errs in proportion to the polynomial's size, which is measured as the run's *gain*.
Two things keep the accuracy of the quadratic method. Only a polynomial's *departure* from a bare
shift goes through the FFT, so steps that do little add little error. And where the gain is large,
as when steps cancel heavily, polynomials are not merged, and a leaf is applied by its rotations.

A recorded signal does nearly all of its cancelling in its first few steps. So those, the opening,
are taken apart by rotations, and the rest is an ordinary run.

A short run that needs no other care is one compiled call.

`by_doubling` runs the method again where its rounding could matter. Whether a matrix is refused
must not depend on the method, since the choice of method depends on the CPU. So wherever rounding
could decide, the quadratic method does, unless the matrix is too large for it. Each limit on that
is a count of operations, and none is a time.
"""

import math
from functools import partial
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .._base.tolerances import MAX_GAIN
from .._base.workspace import carve
from .._kernels.fft.transform import size_for
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import Limits, Part, Record
from .._kernels.schur import opening, runs
from . import costs, quadratic
from .products import Products
from .quadratic import add_shift, shift_q_rows
from .record import Breakdown, Progress, blank_record, gain

DELICATE_GAIN = 3e9
"""Past this gain, later steps amplify the rounding of a transform enough to matter."""
_RUNS_HELD = 8, 12  # the workspace, in runs as long as the whole: without an opening, and with one
_CAREFUL_FLOPS = 1.2e10  # of rotations, which `_CarefulDoubling` may always spend
_SETTLING_FLOPS = 1e12  # the most that the quadratic method may take to settle a doubt
_EDGE = 1e14  # the gain times the norm, from which the two methods could disagree
_CLEAR_MARGIN = 1e-10  # a loading, as a share of the norm, far above either method's rounding


class Run(NamedTuple):
    steps: range
    departure: Array
    """The polynomial, less that of steps whose coefficients are all zero."""
    gain: float = 0.0


class Doubling:
    """One pass of the superfast method, which fills in ``record``. It starts at `whole`.

    A method's ``work`` is the part of the workspace that is still free.
    """

    wants_polynomials = True
    may_compile = True
    """Whether a short run may be one compiled call, which knows only the p and q rows."""
    max_gain = MAX_GAIN

    def __init__(self, record: Record, workers: int, progress: Progress | None = None) -> None:
        self.record, self.workers, self.progress = record, workers, progress
        self.m, self.dtype = record.coefs.shape[1], record.coefs.dtype
        self.rows = 2 * self.m
        self.leaf_steps = costs.shared_leaf_steps(self.m, self.dtype.kind == "c", workers)
        self._trouble = 0  # the step that ends the last run found to have a large gain

    @property
    def products(self) -> Products:
        return Products(self.m, self.rows, self.dtype, self.workers)

    def borrow(self, has_opening: bool = False) -> Array:
        """A workspace for all the steps. Whatever will not fit in it takes fresh memory."""
        length = 2 * size_for(len(self.record.coefs), self.dtype.kind == "c")
        return workspace.borrow(_RUNS_HELD[has_opening] * self.rows * self.m * length)

    def _shape(self, steps: range) -> tuple[int, int, int]:
        return self.rows, 2 * self.m if steps.start else self.m, len(steps)

    def blank(self, steps: range) -> Array:
        """An empty departure for those steps, outside the workspace."""
        return workspace.fresh(self._shape(steps), self.dtype)

    def measure(self, steps: range, departure: Array) -> Run:
        shares = split(len(departure), min(self.workers, departure.size // tuning.THREAD_DOUBLES))
        of_rows = partial(runs.gain, departure, self.record.variances, steps.start)
        parts = [Part(share.start, share.stop - share.start) for share in shares]
        return Run(steps, departure, max(run_shared(of_rows, parts, self.workers)))

    def _is_one_call(self, steps: range) -> bool:
        if not self.may_compile or steps.start < self._trouble <= steps.stop:
            return False
        return costs.is_one_call(self.products.size(len(steps)))

    def descend(self, residual: Array, steps: range, out: Array, work: Array) -> list[Run]:
        """Take the steps on the first terms of ``residual``, and return the runs that cover them.

        There is one run, whose departure is left in ``out``, unless a large gain keeps parts from
        being merged.
        """
        if len(steps) <= self.leaf_steps:
            self.take_leaf(residual, steps, out)
            return [self.measure(steps, out)]
        if run := self._take_in_one_call(residual, steps, out, work):
            return [run]
        head = steps[: runs.first_part(len(steps))]
        early, work = carve(work, self._shape(head), self.dtype)
        return self.resume(self.descend(residual, head, early, work), residual, steps, out, work)

    def take_leaf(self, residual: Array, steps: range, out: Array) -> None:
        quadratic.run(residual, steps, self.record, out, self.workers, self.progress, departs=True)

    def _report(self, done: int) -> None:
        if self.progress is not None:
            self.progress(done, len(self.record.coefs))

    def _take_in_one_call(
        self, residual: Array, steps: range, out: Array, work: Array
    ) -> Run | None:
        """The steps as one compiled call; None if they are too many, or their gain is too large."""
        if not self._is_one_call(steps):
            return None
        record, count, before = self.record, len(steps), self.record.current.copy()
        table = twiddles(size_for(count, self.dtype.kind == "c"))
        doubles = runs.double_work(self.m, out.shape[1], count, self.dtype, self.leaf_steps)
        own, _ = carve(work, (doubles,))
        limits = Limits(self.leaf_steps, self.max_gain)
        status = runs.double(residual, steps.start, record, out, limits, table, own)
        if status > 0:
            raise Breakdown(status)
        if not status:
            is_whole = count == len(record.coefs)  # so that no other run will meet it
            run = Run(steps, out) if is_whole else self.measure(steps, out)
            if run.gain <= self.max_gain:
                self._report(steps.stop)
                return run
        self._trouble, record.current[:] = -status or steps.stop, before
        return None

    def resume(
        self, done: list[Run], residual: Array, steps: range, out: Array, work: Array
    ) -> list[Run]:
        """As `descend`, given the runs ``done`` that cover the first of the steps.

        It advances the residual through those, descends into the rest, and merges the two runs that
        meet if their gains allow.
        """
        rest = range(done[-1].steps.stop, steps.stop)
        late, work = carve(work, self._shape(rest), self.dtype)
        remaining, work = carve(work, (self.rows, self.m, len(rest)), self.dtype)
        run, spectrum = done[-1], None
        if len(done) == 1 and run.gain <= self.max_gain:
            spectrum, work = self.products.advance_residual(
                run.departure, residual, remaining, work
            )
        else:
            remaining = self._advance_through(done, residual, remaining, work)
        following = self.descend(remaining, rest, late, work)
        if steps.stop == len(self.record.coefs) and not self.wants_polynomials:
            return []
        if run.gain <= self.max_gain and following[0].gain <= self.max_gain:
            both = range(run.steps.start, following[0].steps.stop)
            if both != steps:  # they are not the halves of one
                spectrum, out = None, self.blank(both)
            merged = self._merge(run, spectrum, following[0], out, work)
            if merged.gain <= self.max_gain or len(both) == len(self.record.coefs):
                done, following = done[:-1], [merged, *following[1:]]
        parts = done + following
        if len(parts) == 1:
            return parts
        return [part._replace(departure=part.departure.copy()) for part in parts]

    def _advance_through(self, done: list[Run], residual: Array, out: Array, work: Array) -> Array:
        """Advance the residual through unmerged runs. The result has the shape of ``out``."""
        stop = done[-1].steps.stop + out.shape[2]
        for run in done:
            if not run.gain <= self.max_gain:
                residual = self.rotate(run, residual, stop - run.steps.start)
                continue
            shape = self.rows, self.m, stop - run.steps.stop
            remaining = out if run is done[-1] else workspace.fresh(shape, self.dtype)
            self.products.advance_residual(run.departure, residual, remaining, work)
            residual = remaining
        return residual

    def rotate(self, run: Run, residual: Array, terms: int) -> Array:
        """What remains of the first ``terms`` of the residual after a run, by its rotations."""
        coefs = self.record.coefs[run.steps.start : run.steps.stop]
        residual = np.ascontiguousarray(residual[:, :, :terms])
        return quadratic.rotate(residual, coefs, run.steps.start == 0, self.workers)

    def _merge(self, early: Run, spectrum: Array | None, late: Run, out: Array, work: Array) -> Run:
        """The run that is ``early`` and then ``late``. ``spectrum`` is ``early``'s, if at hand."""
        steps = range(early.steps.start, late.steps.stop)
        gain_of = partial(runs.gain, out, self.record.variances, steps.start)
        arrays = early.departure, spectrum, late.departure, out
        return Run(steps, out, self.products.merge(*arrays, gain_of, work))

    def multiply_out(self, parts: list[Run], work: Array) -> Array:
        """Join runs from step 0 into the p and q polynomials. A large gain goes by rotations."""
        total = parts[0]
        for run in parts[1:]:
            steps = range(run.steps.stop)
            if run.gain <= self.max_gain:
                total = self._merge(total, None, run, self.blank(steps), work)
            else:
                coefs = self.record.coefs[run.steps.start : run.steps.stop]
                known = shift_q_rows(add_shift(total.departure, self.m, 1.0))
                longer = quadratic.rotate(known, coefs, False, self.workers, grows=True)
                total = Run(steps, add_shift(longer, self.m, -1.0))
        return add_shift(total.departure, self.m, 1.0)

    def whole(self, lags: Array) -> tuple[Array, float]:
        """The polynomials of all the steps, and how much they amplify a transform's rounding."""
        (m, _, n), record = lags.shape, self.record
        # The table is held here, so that a long one is made only once.
        table = twiddles(size_for(n, self.dtype.kind == "c"), self.workers)
        out = np.empty((2 * m, m, n), self.dtype)
        if self._is_one_call(range(n)):
            doubles = opening.factor_work(m, n, self.dtype, self.leaf_steps)
            limits = Limits(self.leaf_steps, self.max_gain)
            status = workspace.call(opening.factor, doubles, lags, record, out, limits, table)
            if status > 0:
                raise Breakdown(status)
            if not status:
                self._report(n)
                return out, 1.0
            self._trouble = -status
        guess = workspace.call(
            opening.guess_opening, opening.guess_work(m, self.dtype), lags, record
        )
        head = range(min(guess, n - 1) if n > self.leaf_steps else 0)
        work = free = self.borrow(bool(head))
        if head:
            first, rest = Run(head, self.blank(head), math.inf), range(head.stop, n)
            self.take_leaf(lags, head, first.departure)
            late, free = carve(work, self._shape(rest), self.dtype)
            parts = [first, *self.descend(self.rotate(first, lags, n), rest, late, free)]
        else:
            parts = self.descend(lags, range(n), out, work)
        polynomials = self.multiply_out(parts, free)
        workspace.give_back(work)
        # Skip the leading rotated runs: they carry no FFT error.
        later = list(dropwhile(lambda run: run.gain > self.max_gain, parts))
        if len(later) <= 1:
            return polynomials, 1.0
        return polynomials, min(math.prod(1 + run.gain for run in later), gain(record, polynomials))


def extend(lags: Array, polynomials: Array, record: Record, workers: int) -> Array | None:
    """Take the steps after those that gave ``polynomials``, and return the new polynomials.

    The residual rows come from one FFT product. None if that would cost accuracy.
    """
    done, (m, _, n) = polynomials.shape[2], lags.shape
    doubling = Doubling(record, workers)
    known = doubling.measure(range(done), add_shift(polynomials.copy(), m, -1.0))
    if not known.gain <= MAX_GAIN:
        return None
    work, longer = doubling.borrow(), np.empty((2 * m, m, n), lags.dtype)
    if n - done > tuning.SHORT_EXTENSION_STEPS:
        longer = doubling.multiply_out(doubling.resume([known], lags, range(n), longer, work), work)
    else:
        residual, seed = np.empty((2 * m, m, n - done), lags.dtype), shift_q_rows(polynomials)
        doubling.products.advance_residual(known.departure, lags, residual, work)
        quadratic.run(residual, range(done, n), record, longer, workers, known=seed)
    workspace.give_back(work)
    return longer if gain(record, longer) < DELICATE_GAIN else None


class _CarefulDoubling(Doubling):
    """Doubling that applies all but the smallest gains by rotations, until its allowance is spent.

    It is for a matrix so near singular that FFT products of middling gain could make it indefinite.
    Their error is some thousands of rounding units, in a narrow band of frequencies.
    """

    max_gain = 0.01

    def __init__(self, record: Record, workers: int) -> None:
        super().__init__(record, workers)
        n, each = len(record.coefs), quadratic.step_flops(self.m, self.m, self.dtype)
        # In steps times terms. It is about six times the usual cost, and keeps that near linear.
        self._allowance = max(_CAREFUL_FLOPS / each, n * math.log2(n) * max(60, 1000 / self.m))

    def rotate(self, run: Run, residual: Array, terms: int) -> Array:
        self._allowance -= len(run.steps) * terms
        if self._allowance < 0:
            self.max_gain = MAX_GAIN
        return super().rotate(run, residual, terms)


def _norm_bound(lags: Array) -> float:
    return 2 * float(np.abs(lags).sum(axis=(1, 2)).max())


def _is_clearly_indefinite(lags: Array, workers: int) -> bool:
    loaded = lags.copy()
    loaded[:, :, 0] += _CLEAR_MARGIN * _norm_bound(lags) * np.eye(len(lags))
    try:
        Doubling(blank_record(loaded), workers).whole(loaded)
    except Breakdown:
        return True
    return False


def _with_care(lags: Array, record: Record, workers: int) -> Array:
    """Start again with `_CarefulDoubling`; if that leaves a doubt, the quadratic method decides."""
    m, _, n = lags.shape
    can_settle = quadratic.step_flops(m, m * n, lags.dtype) * n <= _SETTLING_FLOPS
    try:
        polynomials, _ = _CarefulDoubling(record, workers).whole(lags)
        if not can_settle or gain(record, polynomials) * _norm_bound(lags) < _EDGE:
            return polynomials
    except Breakdown:
        if not can_settle or _is_clearly_indefinite(lags, workers):
            raise
    return quadratic.whole(lags, record, workers)


def by_doubling(
    lags: Array,
    record: Record,
    workers: int,
    progress: Progress | None = None,
    max_gain: float = MAX_GAIN,
) -> Array:
    """Record every step, and return the ``(2m, m, n)`` polynomials."""
    doubling = Doubling(record, workers, progress)
    doubling.max_gain = max_gain
    try:
        polynomials, amplification = doubling.whole(lags)
    except Breakdown:
        polynomials = _with_care(lags, record, workers)
        if progress is not None:
            progress(len(record.coefs), len(record.coefs))
        return polynomials
    if amplification < DELICATE_GAIN:
        return polynomials
    del polynomials
    return _with_care(lags, record, workers)
