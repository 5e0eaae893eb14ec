"""A model, frequency by frequency. Frequencies are in cycles per sample."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array, adjoint
from ..._base.errors import FitWarning, warn

_GROUP_ENTRIES = 1 << 20  # of work space, for a group of frequencies


class _Default(float):
    """A default that can be told from the same number when it is passed."""


PER_SAMPLE = _Default(1.0)


def cycles(freqs: ArrayLike, fs: float, known: float | None) -> Array:
    """The checked frequencies, in cycles per sample. ``known`` is the model's own rate."""
    frequencies, rate = np.atleast_1d(checks.real(freqs, "freqs")), checks.real_number(fs, "fs")
    if frequencies.ndim != 1:
        raise ValueError(f"freqs must have shape (F,), not {frequencies.shape}")
    if rate <= 0:
        raise ValueError(f"fs must be positive, not {rate}")
    if fs is PER_SAMPLE and known not in (None, 1) and (np.abs(frequencies) > 0.5).any():
        warn(
            "with the default fs, frequencies are in cycles per sample, so those past 0.5 alias. "
            f"The model was fitted at {known:g} Hz; for frequencies in hertz, pass fs=model.fs",
            FitWarning,
        )
    return frequencies / rate


def frequency_groups(frequencies: Array, entries: int) -> list[slice]:
    """Slices that bound the memory of work that takes ``entries`` numbers at each frequency."""
    group = max(1, _GROUP_ENTRIES // entries)
    return [slice(first, first + group) for first in range(0, len(frequencies), group)]


def _by_frequency(
    coefs: Array, frequencies: Array, result: Callable[[Array], Array], dtype: type
) -> Array:
    """``result(A)`` for ``A = I - sum_j coefs[j-1] exp(-2 pi i j f)``."""
    p, m, _ = coefs.shape
    found: Array = np.empty((len(frequencies), m, m), dtype)
    for part in frequency_groups(frequencies, p + m * m):
        waves = np.exp(-2j * np.pi * np.outer(frequencies[part], np.arange(1, p + 1)))
        found[part] = result(np.eye(m) - (waves @ coefs.reshape(p, m * m)).reshape(-1, m, m))
    return found


def _normalize(matrices: Array, axis: int) -> Array:
    """The magnitudes of the entries, scaled to unit length along that axis."""
    sizes = np.abs(matrices)
    totals = np.hypot.reduce(sizes, axis, keepdims=True)
    return sizes / np.where(totals > 0, totals, 1)


def density(coefs: Array, noise_root: Array, frequencies: Array) -> Array:
    def of_inverse_transfer(a: Array) -> Array:
        response = np.linalg.solve(a, noise_root[None])
        return response @ adjoint(response)

    return _by_frequency(coefs, frequencies, of_inverse_transfer, complex)


def pdc(coefs: Array, frequencies: Array) -> Array:
    return _by_frequency(coefs, frequencies, lambda a: _normalize(a, 1), float)


def dtf(weights: Array, spread: Array, frequencies: Array) -> Array:
    units = spread[:, None] / spread
    return _by_frequency(
        weights, frequencies, lambda a: _normalize(np.linalg.inv(a) * units, 2), float
    )
