"""Products on a grid, by FFT.

Here ``lags`` has ``2n - 1`` entries along an axis of ``n`` points, for the offsets ``1 - n`` to
``n - 1``. Fields are ``(..., *grid)``.
"""

import numpy as np
import scipy.fft

from .._base.arrays import Array

_THREADED = 1 << 16  # points of the grid, below which threads slow a transform down


def grid_of(lags: Array) -> tuple[int, ...]:
    return tuple((count + 1) // 2 for count in lags.shape)


def fold(lags: Array, axis: int) -> Array:
    """The offsets from 0 to ``n - 1`` along that axis, with each negative one added to its twin."""
    lags, zero = lags.swapaxes(0, axis), lags.shape[axis] // 2
    folded = lags[zero:] + lags[zero::-1]
    folded[0] = lags[zero]
    return folded.swapaxes(0, axis)


class Embedding:
    """The circulant matrix of a periodic grid about twice as wide, whose corner is the matrix."""

    def __init__(self, lags: Array, workers: int) -> None:
        self.grid, self._is_real = grid_of(lags), lags.dtype.kind != "c"
        self.shape = tuple(scipy.fft.next_fast_len(count, True) for count in lags.shape)
        self.axes = tuple(range(-lags.ndim, 0))
        self.workers = workers if np.prod(self.grid) >= _THREADED else 1
        self._offsets = np.ix_(*(np.arange(1 - n, n) for n in self.grid))
        column = np.zeros(self.shape, lags.dtype)
        column[self._offsets] = lags
        self.spectrum = self._transform(column).real.copy()

    def _transform(self, x: Array) -> Array:
        """Pad and transform. The last axis goes first, which skips rows that are all padding."""
        width = self.shape[-1] // 2 + 1 if self._is_real else self.shape[-1]
        padded = np.zeros((*x.shape[: self.axes[0]], *self.shape[:-1], width), complex)
        corner = padded[..., *map(slice, x.shape[self.axes[0] : -1]), :]
        (np.fft.rfft if self._is_real else np.fft.fft)(x, self.shape[-1], out=corner)
        return scipy.fft.fftn(padded, axes=self.axes[:-1], overwrite_x=True, workers=self.workers)

    def _invert(self, x: Array, kept: tuple[int, ...]) -> Array:
        for axis in self.axes[:-1]:
            x = scipy.fft.ifft(x, axis=axis, overwrite_x=True, workers=self.workers)
            x = x.swapaxes(0, axis)[: kept[axis]].swapaxes(0, axis)
        last = scipy.fft.irfft if self._is_real else scipy.fft.ifft
        return last(x, self.shape[-1], workers=self.workers)[..., : kept[-1]]

    def convolve(self, x: Array, spectrum: Array) -> Array:
        """The grid's part of ``x`` times the circulant matrix with that spectrum."""
        transformed = self._transform(x)
        transformed *= spectrum
        return self._invert(transformed, self.grid)

    def lag_sums(self, x: Array) -> Array:
        """The sum of ``x[t + d] conj(x[t])`` over the fields and points, for each offset ``d``."""
        power = sum((np.abs(self._transform(field)) ** 2 for field in x), 0 * self.spectrum)
        return self._invert(power, self.shape)[self._offsets]
