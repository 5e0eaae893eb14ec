"""The same steps by doubling, in O(m^3 n log n + m^2 n log^2 n).

A run of steps acts on the rows as one 2m-by-2m matrix polynomial. The first half of a run
yields its polynomial, an FFT product with it advances the residual rows, the second half
yields another, and their product stands for the whole run. The leaves are `quadratic.run`.
A run from step 0 acts on equal p and q rows, so its polynomial needs only m columns: it is
the paper's p and q.

An FFT product errs in proportion to the polynomial's size, which is large wherever the steps
cancel heavily. So polynomials are merged only while their gain is modest, and a leaf with a
large gain is applied rotation by rotation. That keeps the accuracy of the quadratic method.
"""

from dataclasses import dataclass

import numpy as np

from . import costs, quadratic
from .arrays import Array, energies
from .record import Progress, Record
from .spectral import Transform, fast_length

_MAX_GAIN = 1e3
_FEW_STEPS = 24  # fewer than this are cheaper as rotations than as an FFT product


@dataclass
class _Run:
    """Consecutive steps and their polynomial."""

    steps: range
    polynomial: Array
    gain: float


class _Doubling:
    def __init__(self, record: Record, workers: int, progress: Progress | None) -> None:
        self.record, self.workers, self.progress = record, workers, progress
        self.m, self.dtype = record.coefs.shape[1], record.coefs.dtype
        self.leaf_steps = costs.leaf_steps(self.m, self.dtype.kind == "c")
        self.identity = np.eye(2 * self.m, dtype=self.dtype)[:, :, None].copy()

    def measured(self, steps: range, polynomial: Array) -> _Run:
        """The run, with the largest energy gain of a row when all rows have unit variance."""
        energy = energies(polynomial)
        if steps.start:
            energy *= self.record.after(steps.start - 1).ravel()
        gains = energy.sum(axis=1) / self.record.after(steps.stop - 1).ravel()
        return _Run(steps, polynomial, gains.max())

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
        return [self.measured(range(first, first + count), polynomial)]

    def resume(self, done: list[_Run], residual: Array) -> list[_Run]:
        """As `descend`, when the first steps on ``residual`` are already ``done``."""
        for run in done:
            transform = Transform(residual.shape[2], self.dtype, self.workers)
            spectrum = None
            if run.gain <= _MAX_GAIN:
                spectrum = self.spectrum(run, transform)
                terms = slice(len(run.steps), residual.shape[2])
                residual = transform.convolve(spectrum, residual)[:, :, terms]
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

    def spectrum(self, run: _Run, transform: Transform) -> Array:
        return transform.forward(run.polynomial, delayed=self.m)

    def merged(self, early: _Run, late: _Run, transform: Transform, spectrum: Array) -> _Run:
        steps = range(early.steps.start, late.steps.stop)
        product = transform.multiply(transform.forward(late.polynomial), spectrum)
        return self.measured(steps, transform.inverse(product)[:, :, : len(steps)])

    def multiplied_out(self, runs: list[_Run]) -> Array:
        total = runs[0]
        for run in runs[1:]:
            transform = Transform(run.steps.stop, self.dtype, self.workers)
            total = self.merged(total, run, transform, self.spectrum(total, transform))
        return np.ascontiguousarray(total.polynomial)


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
    if total - done > _FEW_STEPS:
        return doubling.multiplied_out(doubling.resume([_Run(range(done), polynomials, 1.0)], lags))
    transform = Transform(total, lags.dtype, workers)
    spectrum = transform.forward(polynomials, delayed=doubling.m)
    residual = transform.convolve(spectrum, lags)[:, :, done:total].copy()
    return quadratic.run(residual, quadratic.shifted(polynomials), record, done, workers)
