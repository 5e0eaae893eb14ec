"""Products of matrix sequences by FFT.

NumPy's FFT and our own kernel do all the work, so nothing here wakes a BLAS thread pool.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._kernels import spectral as kernels
from .._kernels.target import LINE
from .arrays import Array, aligned
from .parallel import run_all, run_shared, split

_UNIT = LINE // 2  # complex numbers in a cache line
_THREAD_POINTS = 60_000  # the least FFT work that repays a second thread
_THREAD_PRODUCTS = 600_000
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

    def forward(self, series: Array) -> Array:
        """The spectrum of ``(rows, columns, time)`` sequences, zero padded in time."""
        rows, columns, terms = series.shape
        if terms < self.length:
            # NumPy would pad too, but then it does not vectorise over the rows.
            padded = np.zeros((rows, columns, self.length), self.dtype)
            padded[:, :, :terms] = series
            series = padded
        spectrum = aligned((rows, columns, self._stride), np.complex128)
        spectrum[:, :, self.frequencies :] = 0
        function = np.fft.rfft if self.is_real else np.fft.fft
        self._by_rows(function, series, spectrum[:, :, : self.frequencies])
        return spectrum

    def inverse(self, spectrum: Array) -> Array:
        series = np.empty((*spectrum.shape[:2], self.length), self.dtype)
        function = np.fft.irfft if self.is_real else np.fft.ifft
        self._by_rows(function, spectrum[:, :, : self.frequencies], series)
        return series

    def _by_rows(self, function: Callable[..., Array], source: Array, target: Array) -> None:
        points = len(source) * source.shape[1] * self.length * (1 if self.is_real else 2)
        # One long outer axis lets NumPy plan once and vectorise over all of it.
        source, target = source.reshape(-1, source.shape[2]), target.reshape(-1, target.shape[2])
        if points < _THREAD_POINTS:
            function(source, self.length, out=target)
            return
        parts = max(min(self.workers, 2 * points // _THREAD_POINTS), points // _CALL_POINTS)
        run_shared(
            lambda part: function(source[part], self.length, out=target[part]),
            split(len(source), parts, 2 if len(source) > 2 else 1),
            self.workers,
        )

    def multiply(
        self, left: Array, right: Array, *, transpose: bool = False, conjugate: bool = False
    ) -> Array:
        """``left @ right`` at each frequency."""
        rows = left.shape[1 if transpose else 0]
        out = aligned((rows, right.shape[1], self._stride), np.complex128)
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
        parts = min(self.workers, 8 * len(spectrum) * spectrum.size // _THREAD_PRODUCTS)
        return all(
            run_all(
                lambda part: kernels.invert_definite(spectrum, part.start, part.stop),
                split(self.frequencies, parts, _UNIT),
            )
        )

    def convolve(self, spectrum: Array, series: Array) -> Array:
        """The cyclic convolution of the sequence with that spectrum and ``series``."""
        return self.inverse(self.multiply(spectrum, self.forward(series)))
