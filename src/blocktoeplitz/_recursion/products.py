"""The two FFT products of the superfast method, for runs too long for one compiled call.

`_kernels.schur.runs` defines both. Here their rows are shared out among threads, a few at a time so
that the scratch stays small. With more threads than rows, as for one channel, they share each
transform instead. Beside each product is the size of its workspace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .._base.workspace import carve, doubles_in
from .._convolution.spectral import Spectrum, Transform
from .._kernels.fft.transform import size_for, spectrum_doubles, spectrum_shape
from .._kernels.layouts import Part
from .._kernels.schur import runs
from . import costs

_RowsWork = Callable[[int, int, int], int]


class Products(NamedTuple):
    """For runs of ``rows`` rows: the ``2m`` p and q rows, and then any right-hand sides.

    A product is known by its ``terms``, and by the ``columns`` of its earlier run.
    """

    m: int
    rows: int
    dtype: np.dtype
    workers: int

    def size(self, steps: int) -> costs.Size:
        return costs.Size(self.m, steps, self.dtype.kind == "c", self.workers)

    def _frequencies(self, terms: int) -> int:
        return size_for(terms, self.dtype.kind == "c")

    def _transform(self, terms: int) -> Transform:
        return Transform(terms, self.dtype, costs.level_threads(self.size(terms)))

    def _shares_transforms(self, transform: Transform) -> bool:
        return transform.threads(self.rows * self.m) > 2 * self.rows

    @tuning.remembered
    def _shares(self, needs: _RowsWork, terms: int) -> tuple[list[slice], int, int]:
        """The rows of each share, the number of threads, and the doubles of each one's scratch."""
        size, threads = self._frequencies(terms), costs.level_threads(self.size(terms))
        count = needs(size, self.rows, self.m) // tuning.PART_DOUBLES
        count = max(threads, min(count, self.rows // tuning.PART_ROWS))
        unit = 2 if self.rows >= max(4, 2 * threads) else 1  # the product is quicker on pairs
        shares = split(self.rows, -(-count // threads) * threads, unit)
        most = max(share.stop - share.start for share in shares)
        return shares, min(threads, len(shares)), doubles_in((needs(size, most, self.m),))

    def _shares_work(self, needs: _RowsWork, terms: int) -> int:
        _, threads, each = self._shares(needs, terms)
        return threads * each

    def _share_out(
        self, task: Callable[[Part, Array], object], needs: _RowsWork, terms: int, work: Array
    ) -> None:
        shares, threads, each = self._shares(needs, terms)
        spaces = list(carve(work, (threads, each))[0])

        def run(share: slice) -> None:
            space = spaces.pop()
            try:
                task(Part(share.start, share.stop - share.start), space)
            finally:
                spaces.append(space)

        run_shared(run, shares, threads)

    def kept_doubles(self, columns: int, terms: int) -> int:
        """The size of the spectrum that `advance_residual` keeps; 0 if it is too large to keep."""
        doubles = spectrum_doubles(self._frequencies(terms), self.rows * columns)
        return doubles if doubles <= tuning.KEPT_SPECTRUM_DOUBLES else 0

    def advance_work(self, columns: int, terms: int) -> int:
        size = self._frequencies(terms)
        spectra = sum(spectrum_doubles(size, rows * columns) for rows in (self.rows, self.m))
        return spectra + self._shares_work(runs.advance_work, terms)

    def advance_residual(
        self, departure: Array, residual: Array, remaining: Array, work: Array
    ) -> tuple[Array | None, Array]:
        """Fill ``remaining`` with what a run leaves of the residual.

        Returns the run's spectrum if it is kept for `merge`, and the workspace that is still free.
        """
        _, columns, steps = departure.shape
        transform = self._transform(terms := steps + remaining.shape[2])
        spectrum, free = carve(work, spectrum_shape(transform.size, self.rows * columns))
        other, spare = carve(free, spectrum_shape(transform.size, columns * self.m))
        right = transform.forward(residual[:columns], terms=range(terms), out=other)
        if is_by_transforms := self._shares_transforms(transform):
            left = transform.forward(departure, delayed=self.m, out=spectrum)
            transform.inverse(transform.multiply(left, right), range(steps, terms), remaining)

        def task(part: Part, space: Array) -> None:
            if is_by_transforms:
                runs.add_shifted_residual(residual, steps, remaining, part)
            else:
                arrays = departure, (spectrum, other), residual, remaining
                runs.advance_residual(*arrays, part, transform.table, space)

        self._share_out(task, runs.advance_work, terms, spare)
        return (spectrum, free) if self.kept_doubles(columns, terms) else (None, work)

    def merge_work(self, columns: int, terms: int, has_spectrum: bool = False) -> int:
        spectrum = spectrum_doubles(self._frequencies(terms), 2 * self.m * columns)
        return (0 if has_spectrum else spectrum) + self._shares_work(runs.merge_work, terms)

    def merge(
        self,
        early: Array,
        spectrum: Array | None,
        late: Array,
        out: Array,
        measure: Callable[[Part], float],
        work: Array,
    ) -> float:
        """Fill ``out`` with the departure of two runs together, and return its gain.

        ``spectrum`` is that of ``early``, if it was kept. ``measure`` gives the gain of some rows
        of ``out``, and is called while they are in cache.
        """
        _, columns, terms = out.shape
        transform, gains = self._transform(terms), []
        if spectrum is None:
            spectrum, work = carve(work, spectrum_shape(transform.size, 2 * self.m * columns))
            transform.forward(early[: 2 * self.m], delayed=self.m, out=spectrum)
        if is_by_transforms := self._shares_transforms(transform):
            right = Spectrum(spectrum, 2 * self.m, columns)
            transform.inverse(transform.multiply(transform.forward(late), right), range(terms), out)

        def task(part: Part, space: Array) -> None:
            if is_by_transforms:
                runs.add_shifted_runs(early, late, out, part)
            else:
                runs.merge(early, spectrum, late, out, part, transform.table, space)
            gains.append(measure(part))

        self._share_out(task, runs.merge_work, terms, work)
        return max(gains)
