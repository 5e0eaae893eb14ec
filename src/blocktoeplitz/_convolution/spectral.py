"""Products of matrix sequences by FFT.

NumPy's FFT and our own kernel do all the work, so nothing here wakes a BLAS thread pool.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._base.arrays import COMPLEX, Array, aligned
from .._base.threads import run_all, run_shared, split
from .._kernels import spectral as kernels
from .._kernels.codegen.target import LINE

_UNIT = LINE // 2  # complex numbers in a cache line
_THREAD_POINTS = 300_000  # the least FFT work that repays a second thread
_THREAD_PRODUCTS = 5_000_000
_CACHED_POINTS = 1 << 15
_LEAST_GROUP = 16  # rows: NumPy plans afresh in every call
_CALL_POINTS = 1 << 23  # between two chances for Ctrl-C
_CALL_PRODUCTS = 1 << 28


@functools.lru_cache(maxsize=1024)
def fast_length(least: int) -> int:
    """The first even length from ``least`` with no prime factor above 5; 1 stays 1.

    `scipy.fft.next_fast_len` would add a fifth to the package's import time.
    """
    if least <= 1:
        return 1
    odd = (3**i * 5**j for i in range(7) for j in range(5))
    return min(base << max(1, (-(-least // base) - 1).bit_length()) for base in odd)


class Transform:
    """Cyclic convolution of one length and dtype. Spectra are padded to whole cache lines."""

    def __init__(self, least: int, dtype: np.dtype, workers: int = 1) -> None:
        self.length = fast_length(least)
        self.dtype = dtype
        self.is_real = dtype.kind != "c"
        self.frequencies = self.length // 2 + 1 if self.is_real else self.length
        self.workers = workers
        # An odd number of lines keeps neighbouring rows in different cache sets.
        self._stride = (-(-self.frequencies // _UNIT) | 1) * _UNIT

    def on(self, workers: int) -> "Transform":
        """The same transform on another number of threads."""
        return self if workers == self.workers else Transform(self.length, self.dtype, workers)

    def forward(self, series: Array, delayed: int = 0) -> Array:
        """The spectrum of ``(rows, columns, time)`` sequences, zero padded in time.

        The last ``delayed`` rows are moved on by one in time, as U moves the q rows.
        """
        rows, columns, terms = series.shape
        spectrum = aligned((rows, columns, self._stride), COMPLEX)
        source, target = series.reshape(-1, terms), spectrum.reshape(-1, self._stride)
        function = np.fft.rfft if self.is_real else np.fft.fft
        prompt = (rows - delayed) * columns
        # Padding a few rows at a time stays in cache. NumPy could pad, but would then not
        # vectorise over the rows.
        group = max(_LEAST_GROUP, _CACHED_POINTS // self.length & -2)

        def transform(part: slice) -> None:
            target[part, self.frequencies :] = 0
            if terms == self.length:
                function(source[part], out=target[part, : self.frequencies])
                return
            padded = np.zeros((min(group, part.stop - part.start), self.length), self.dtype)
            for start in range(part.start, part.stop, group):
                stop = min(start + group, part.stop)
                edge = min(max(prompt, start), stop)
                padded[: edge - start, :terms] = source[start:edge]
                if edge < stop:
                    padded[edge - start :, 0] = 0
                    padded[edge - start : stop - start, 1 : terms + 1] = source[edge:stop]
                function(padded[: stop - start], out=target[start:stop, : self.frequencies])

        self._by_rows(transform, len(source))
        return spectrum

    def inverse(self, spectrum: Array) -> Array:
        series = np.empty((*spectrum.shape[:2], self.length), self.dtype)
        source, target = spectrum.reshape(-1, self._stride), series.reshape(-1, self.length)
        function = np.fft.irfft if self.is_real else np.fft.ifft
        self._by_rows(
            lambda part: function(source[part, : self.frequencies], self.length, out=target[part]),
            len(source),
        )
        return series

    def _by_rows(self, task: Callable[[slice], object], rows: int) -> None:
        points = rows * self.length * (1 if self.is_real else 2)
        parts = max(min(self.workers, 2 * points // _THREAD_POINTS), points // _CALL_POINTS)
        if parts <= 1:
            task(slice(0, rows))
        else:
            run_shared(task, split(rows, parts, 2 if rows > 2 else 1), self.workers)

    def multiply(
        self, left: Array, right: Array, *, transpose: bool = False, conjugate: bool = False
    ) -> Array:
        """``left @ right`` at each frequency."""
        rows = left.shape[1 if transpose else 0]
        out = aligned((rows, right.shape[1], self._stride), COMPLEX)
        form = (int(transpose), int(conjugate))
        used = -(-self.frequencies // _UNIT) * _UNIT
        products = rows * right.size + 4 * left.size
        parts = max(min(self.workers, 2 * products // _THREAD_PRODUCTS), products // _CALL_PRODUCTS)
        if parts <= 1:
            kernels.multiply(left, right, out, form, 0, used)
        else:
            run_shared(
                lambda part: kernels.multiply(left, right, out, form, part.start, part.stop),
                split(used, parts, _UNIT),
                self.workers,
            )
        return out

    def invert_definite(self, spectrum: Array) -> bool:
        """Invert each matrix in place; False unless all are positive definite."""
        parts = min(self.workers, 4 * len(spectrum) * spectrum.size // _THREAD_PRODUCTS)
        return all(
            run_all(
                lambda part: kernels.invert_definite(spectrum, part.start, part.stop),
                split(self.frequencies, parts, _UNIT),
            )
        )

    def convolve(self, spectrum: Array, series: Array) -> Array:
        """The cyclic convolution of the sequence with that spectrum and ``series``."""
        return self.inverse(self.multiply(spectrum, self.forward(series)))
