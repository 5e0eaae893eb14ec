"""Products of matrix sequences, by the transform of `_kernels.fft`.

Terms past the transform's length wrap round to the start, with another sign or phase.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import REAL, Array, aligned
from .._base.threads import run_shared, split
from .._jit.target import LANES
from .._kernels.fft import product, transform
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import WHOLE, ForwardJob, InverseJob, ProductJob


def length_for(least: int, dtype: np.dtype) -> int:
    """The first length from ``least`` that has a transform."""
    return transform.size_for(least, dtype.kind == "c") * 16 // dtype.itemsize


def _share(
    task: Callable[[slice, Array], object], count: int, doubles: int, threads: int, calls: int
) -> None:
    def run(part: slice) -> None:
        workspace.call(task, doubles, part)

    if threads <= 1 and calls <= 1:
        run(slice(0, count))
    else:
        run_shared(run, split(count, max(threads, calls)), threads)


class Spectrum(NamedTuple):
    """A matrix at every frequency. ``values`` is laid out as `_kernels.fft` describes."""

    values: Array
    rows: int
    columns: int


class Transform:
    """Convolution of one dtype, at the shortest ``length`` that holds ``least`` terms."""

    def __init__(self, least: int, dtype: np.dtype, workers: int = 1) -> None:
        self.size = transform.size_for(least, dtype.kind == "c")
        """The number of frequencies."""
        self.length = self.size * 16 // dtype.itemsize
        self.dtype, self.workers, self.table = dtype, workers, twiddles(self.size, workers)

    def threads(self, entries: int) -> int:
        """The threads that the transforms of that many entries repay."""
        return min(self.workers, 4 * entries * self.size // tuning.THREAD_POINTS)

    def _by_entries(self, task: Callable[..., object], entries: int, order: int) -> None:
        """Share out ``task(entries, work, stage)``. ``order`` is 1 forwards, and -1 backwards."""
        size, threads, doubles = self.size, self.threads(entries), product.scratch_work(self.size)
        if entries >= threads or size < tuning.TRANSFORM_LONG:
            _share(task, entries, doubles, threads, 2 * entries * size // tuning.CALL_POINTS)
            return
        # With threads to spare, they also share each entry, which keeps its own scratch.
        spaces = [workspace.borrow(doubles) for _ in range(entries)]
        for stages in transform.stages(size)[::order]:
            jobs = [(slice(i, i + 1), spaces[i], stage) for i in range(entries) for stage in stages]
            run_shared(lambda job: task(*job), jobs, threads)
        for space in spaces:
            workspace.give_back(space)

    def _blank(self, rows: int, columns: int) -> Array:
        return aligned(transform.spectrum_shape(self.size, rows * columns), REAL)

    def forward(
        self,
        series: Array,
        *,
        terms: range | None = None,
        delayed: int = 0,
        conjugate: bool = False,
        out: Array | None = None,
    ) -> Spectrum:
        """The spectrum of those ``terms`` of contiguous ``(rows, columns, time)`` sequences.

        Rows ``delayed : 2 * delayed`` are moved on by one term, as the recursion shifts its q rows.
        """
        rows, columns, count = series.shape
        values = self._blank(rows, columns) if out is None else out
        start, stop = (0, count) if terms is None else (terms.start, terms.stop)

        def task(part: slice, work: Array, stage: int = WHOLE) -> None:
            first, options = part.start, (delayed * columns, int(conjugate), stage)
            job = ForwardJob(part.stop - first, stop, start, first, first, *options)
            transform.forward(series, values, job, self.table, work)

        self._by_entries(task, rows * columns, 1)
        return Spectrum(values, rows, columns)

    def inverse(self, spectrum: Spectrum, terms: range, out: Array | None = None) -> Array:
        """Those terms of the ``(rows, columns, time)`` sequences."""
        shape = spectrum.rows, spectrum.columns, len(terms)
        series = np.empty(shape, self.dtype) if out is None else out

        def task(part: slice, work: Array, stage: int = WHOLE) -> None:
            job = InverseJob(part.stop - part.start, part.start, part.start, terms.start, 0, stage)
            transform.inverse(spectrum.values, series, job, self.table, work)

        self._by_entries(task, spectrum.rows * spectrum.columns, -1)
        return series

    def multiply(
        self, left: Spectrum, right: Spectrum, *, transpose: bool = False, conjugate: bool = False
    ) -> Spectrum:
        """``left @ right`` at each frequency. Both flags apply to ``left``."""
        rows = left.columns if transpose else left.rows
        out = self._blank(rows, right.columns)
        shape, form = (rows, right.rows, right.columns), (0, int(transpose), int(conjugate))

        def task(part: slice, work: Array) -> None:
            job = ProductJob(*shape, part.stop, part.start, *form)
            product.multiply(left.values, right.values, out, job, work)

        products = self.size * left.rows * left.columns * (right.columns + 2)
        threads = max(
            2 * products // tuning.THREAD_PRODUCTS, left.values.size // tuning.THREAD_DOUBLES
        )
        calls = products // tuning.CALL_PRODUCTS
        _share(task, self.size // LANES, product.PANEL_DOUBLES, min(self.workers, threads), calls)
        return Spectrum(out, rows, right.columns)

    def convolve(self, spectrum: Spectrum, series: Array, terms: range) -> Array:
        """Those terms of the product of the sequence with that spectrum and ``series``."""
        return self.inverse(self.multiply(spectrum, self.forward(series)), terms)
