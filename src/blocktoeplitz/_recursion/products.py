"""The two FFT products of the superfast method, for runs too long for one compiled call.

`_kernels.schur.runs` defines both. Here their rows are shared out among threads, a few at a time so
that the scratch stays small. With over twice as many threads as rows, as for one long channel, they
share each transform instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .._base.workspace import carve, doubles_in
from .._convolution.spectral import Spectrum, Transform
from .._kernels.fft.transform import spectrum_shape
from .._kernels.layouts import Part
from .._kernels.schur import runs
from . import costs

_RowsWork = Callable[[int, int, int], int]


class Products(NamedTuple):
    """For runs of ``rows`` rows: the ``2m`` p and q rows, and then any right-hand sides."""

    m: int
    rows: int
    dtype: np.dtype
    workers: int

    def size(self, steps: int) -> costs.Size:
        return costs.Size(self.m, steps, self.dtype.kind == "c", self.workers)

    def _transform(self, terms: int) -> Transform:
        return Transform(terms, self.dtype, costs.level_threads(self.size(terms)))

    def _shares_transforms(self, transform: Transform) -> bool:
        return transform.threads(self.rows * self.m) > 2 * self.rows

    @tuning.remembered
    def _shares(self, needs: _RowsWork, size: int, threads: int) -> tuple[list[slice], int, int]:
        """The rows of each share, the number of threads, and the doubles of each one's scratch."""
        count = needs(size, self.rows, self.m) // tuning.PART_DOUBLES
        count = max(threads, min(count, self.rows // tuning.PART_ROWS))
        unit = 2 if self.rows >= max(4, 2 * threads) else 1  # the product is quicker on pairs
        shares = split(self.rows, -(-count // threads) * threads, unit)
        most = max(share.stop - share.start for share in shares)
        return shares, min(threads, len(shares)), doubles_in((needs(size, most, self.m),))

    def _share_out(
        self, task: Callable[[Part, Array], object], needs: _RowsWork, by: Transform, work: Array
    ) -> None:
        shares, threads, each = self._shares(needs, by.size, by.workers)
        spaces = list(carve(work, (threads, each))[0])

        def run(share: slice) -> None:
            space = spaces.pop()
            try:
                task(Part(share.start, share.stop - share.start), space)
            finally:
                spaces.append(space)

        run_shared(run, shares, threads)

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

        self._share_out(task, runs.advance_work, transform, spare)
        return (spectrum, free) if spectrum.size <= tuning.KEPT_SPECTRUM_DOUBLES else (None, work)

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

        self._share_out(task, runs.merge_work, transform, work)
        return max(gains)
