"""The same steps by doubling, in O(m^3 n log n + m^2 n log^2 n).

A run of steps acts on the rows as one 2m-by-2m matrix polynomial. The first half of a run
yields its polynomial, an FFT product with it advances the residual rows, the second half
yields another, and their product stands for the whole run. The leaves are `quadratic.run`.
A run from step 0 acts on equal p and q rows, so its polynomial needs only m columns: it is
the paper's p and q.

An FFT product errs in proportion to the polynomial's size. Two things keep the accuracy of the
quadratic method. Only a polynomial's departure from a plain shift goes through the FFT, so
steps that do little add little error. And where steps cancel heavily, polynomials are not
merged, and a leaf is applied rotation by rotation.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, real_view
from .._convolution.spectral import Transform, fast_length
from .._kernels import runs
from . import costs, quadratic
from .record import Progress, Record

_MAX_GAIN = 1e3
_FEW_STEPS = 24  # fewer than this are cheaper as rotations than as an FFT product


class _Run(NamedTuple):
    steps: range
    departure: Array
    """The polynomial, less that of steps whose coefficients are all zero."""
    gain: float = 0.0


def _plus_shift(polynomial: Array, sign: float) -> Array:
    runs.add_plain_shift(polynomial, sign)
    return polynomial


class _Doubling:
    def __init__(self, record: Record, workers: int, progress: Progress | None) -> None:
        self.record, self.workers, self.progress = record, workers, progress
        self.m, self.dtype = record.coefs.shape[1], record.coefs.dtype
        self.leaf_steps = costs.leaf_steps(self.m, self.dtype.kind == "c")
        self.identity = np.eye(2 * self.m, dtype=self.dtype)[:, :, None].copy()

    def measured(self, steps: range, departure: Array) -> _Run:
        gain = runs.gain(real_view(departure), self.record.variances, steps.start, steps.stop)
        return _Run(steps, departure, gain)

    def descend(self, residual: Array, first: int) -> list[_Run]:
        """Take a step for each term of ``residual``; one run, unless the gain is large."""
        count = residual.shape[2]
        if count > self.leaf_steps:
            half = min(fast_length(-(-count // 2)), count - 1)
            return self.resume(self.descend(residual[:, :, :half], first), residual)
        seed = self.identity if first else quadratic.identity_seed(self.m, self.dtype)
        polynomial = quadratic.run(
            np.ascontiguousarray(residual), seed, self.record, first, self.workers, self.progress
        )
        return [self.measured(range(first, first + count), _plus_shift(polynomial, -1.0))]

    def resume(self, done: list[_Run], residual: Array) -> list[_Run]:
        """As `descend`, when the first steps on ``residual`` are already ``done``."""
        for run in done:
            transform = Transform(residual.shape[2], self.dtype, self.workers)
            spectrum = None
            if run.gain <= _MAX_GAIN:
                spectrum = transform.forward(run.departure, delayed=self.m)
                residual = self.advanced(residual, len(run.steps), transform, spectrum)
            else:
                coefs = self.record.coefs[run.steps.start : run.steps.stop]
                residual = np.ascontiguousarray(residual)
                residual = quadratic.skip(residual, coefs, run.steps.start == 0, self.workers)
        following = self.descend(residual, run.steps.stop)
        del residual
        if spectrum is not None and following[0].gain <= _MAX_GAIN:
            merged = self.merged(run, following[0], transform, spectrum)
            if merged.gain <= _MAX_GAIN:
                return [*done[:-1], merged, *following[1:]]
        return done + following

    def advanced(self, residual: Array, steps: int, transform: Transform, spectrum: Array) -> Array:
        """What remains of the residual rows after a run with that spectrum."""
        m, terms = self.m, residual.shape[2]
        change = transform.convolve(spectrum, residual)[:, :, steps:terms]
        remaining = np.empty(change.shape, self.dtype)
        np.add(change[:m], residual[:m, :, steps:], out=remaining[:m])
        np.add(change[m:], residual[-m:, :, :-steps], out=remaining[m:])
        return remaining

    def merged(self, early: _Run, late: _Run, transform: Transform, spectrum: Array) -> _Run:
        """The product of the departures, plus each departure times the other run's shift."""
        steps = range(early.steps.start, late.steps.stop)
        product = transform.multiply(transform.forward(late.departure), spectrum)
        total = np.ascontiguousarray(transform.inverse(product)[:, :, : len(steps)])
        runs.add_shifted(total, early.departure, late.departure)
        return self.measured(steps, total)

    def multiplied_out(self, parts: list[_Run]) -> Array:
        total = parts[0]
        for run in parts[1:]:
            transform = Transform(run.steps.stop, self.dtype, self.workers)
            spectrum = transform.forward(total.departure, delayed=self.m)
            total = self.merged(total, run, transform, spectrum)
        return _plus_shift(total.departure, 1.0)


def run(lags: Array, record: Record, workers: int = 1, progress: Progress | None = None) -> Array:
    """Record every step, and return the ``(2m, m, n)`` polynomials."""
    doubling = _Doubling(record, workers, progress)
    return doubling.multiplied_out(doubling.descend(lags, 0))


def extend(lags: Array, polynomials: Array, record: Record, workers: int) -> Array:
    """Take the steps after those that gave ``polynomials``, and return the new polynomials.

    The residual rows come from one FFT product whatever its gain, so this is as accurate as
    Levinson's recursion, not Schur's.
    """
    done, total = polynomials.shape[2], lags.shape[2]
    doubling = _Doubling(record, workers, None)
    known = _Run(range(done), _plus_shift(polynomials.copy(), -1.0))
    if total - done > _FEW_STEPS:
        return doubling.multiplied_out(doubling.resume([known], lags))
    transform = Transform(total, lags.dtype, workers)
    spectrum = transform.forward(known.departure, delayed=doubling.m)
    residual = doubling.advanced(lags, done, transform, spectrum)
    return quadratic.run(residual, quadratic.shifted(polynomials), record, done, workers)
