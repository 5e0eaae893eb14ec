"""Products on a grid, by FFT.

Here ``lags`` has ``2n - 1`` entries along an axis of ``n`` points, for the offsets ``1 - n`` to
``n - 1``. Fields are ``(..., *grid)``.
"""

import numpy as np
import scipy

from .._base.arrays import Array
from .._base.forks import import_late

_NEGLIGIBLE = 1e-18  # of the variance
_THREADED = 1 << 16  # points of the grid, below which threads slow a transform down


def grid_of(lags: Array) -> tuple[int, ...]:
    return tuple((count + 1) // 2 for count in lags.shape)


def fold(lags: Array, axis: int) -> Array:
    """The offsets from 0 to ``n - 1`` along that axis, with each negative one added to its twin."""
    lags, zero = lags.swapaxes(0, axis), lags.shape[axis] // 2
    folded = lags[zero:] + lags[zero::-1]
    folded[0] = lags[zero]
    return folded.swapaxes(0, axis)


def offset_sums(x: Array, workers: int) -> Array:
    """The sum of ``x[k, t + d] conj(x[k, t])`` over ``k`` and ``t``, for each offset ``d``."""
    shape = [scipy.fft.next_fast_len(2 * n - 1) for n in x.shape[1:]]
    spectra = (scipy.fft.fftn(field, shape, workers=workers) for field in x)
    sums = scipy.fft.ifftn(sum((np.abs(own) ** 2 for own in spectra), np.zeros(shape)))
    sums = sums[np.ix_(*(np.arange(1 - n, n) for n in x.shape[1:]))]
    return sums if x.dtype.kind == "c" else sums.real


def _trim(lags: Array) -> Array:
    """Without the outer lags, as far as they are together much smaller than a rounding error."""
    sizes, kept = np.abs(lags), []
    for axis, count in enumerate(lags.shape):
        with np.errstate(over="ignore"):
            tails = sizes.sum(tuple(set(range(lags.ndim)) - {axis}))[: count // 2].cumsum()
        dropped = np.count_nonzero(tails <= _NEGLIGIBLE * sizes.flat[sizes.size // 2])
        kept.append(slice(dropped, count - dropped))
    return lags[tuple(kept)]


class Embedding:
    """The circulant matrix of a periodic grid, wider by the lags' reach. Its corner is theirs."""

    def __init__(self, lags: Array, workers: int) -> None:
        import_late("scipy.fft")  # only now, so that the law of a series does not wait for it
        self.grid, self._is_real = grid_of(lags), lags.dtype.kind != "c"
        self.axes = tuple(range(-lags.ndim, 0))
        self.workers = workers if np.prod(self.grid) >= _THREADED else 1
        reach = np.array((lags := _trim(lags)).shape) // 2
        self.shape = tuple(scipy.fft.next_fast_len(n, True) for n in reach + self.grid)
        column = np.zeros(self.shape, lags.dtype)
        column[np.ix_(*(np.arange(-far, far + 1) for far in reach))] = lags
        self.spectrum = self._transform(column).real.copy()

    def _transform(self, x: Array) -> Array:
        """Pad and transform. The last axis goes first, which skips rows that are all padding."""
        width = self.shape[-1] // 2 + 1 if self._is_real else self.shape[-1]
        padded = np.zeros((*x.shape[: self.axes[0]], *self.shape[:-1], width), complex)
        corner = padded[tuple(map(slice, x.shape[:-1]))]
        (np.fft.rfft if self._is_real else np.fft.fft)(x, self.shape[-1], out=corner)
        return scipy.fft.fftn(padded, axes=self.axes[:-1], overwrite_x=True, workers=self.workers)

    def convolve(self, x: Array, spectrum: Array) -> Array:
        """The grid's part of ``x`` times the circulant matrix with that spectrum."""
        x = self._transform(x)
        x *= spectrum
        for axis in self.axes[:-1]:
            x = scipy.fft.ifft(x, axis=axis, overwrite_x=True, workers=self.workers)
            x = x.swapaxes(0, axis)[: self.grid[axis]].swapaxes(0, axis)
        last = scipy.fft.irfft if self._is_real else scipy.fft.ifft
        return last(x, self.shape[-1], workers=self.workers)[..., : self.grid[-1]]
