"""A model, frequency by frequency. Frequencies are in cycles per sample."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array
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


def in_groups(function: Callable[[Array], Array], frequencies: Array, entries: int) -> Array:
    """``function(frequencies)`` in bounded memory, if it takes ``entries`` numbers for each."""
    groups = np.array_split(frequencies, 1 + len(frequencies) * entries // _GROUP_ENTRIES)
    return np.concatenate([function(group) for group in groups])


def by_frequency(coefs: Array, frequencies: Array, result: Callable[[Array], Array]) -> Array:
    """``result(A)`` for ``A = I - sum_j coefs[j-1] exp(-2 pi i j f)``."""
    p, m, _ = coefs.shape

    def of_group(group: Array) -> Array:
        waves = np.exp(-2j * np.pi * np.outer(group, np.arange(1, p + 1)))
        return result(np.eye(m) - np.tensordot(waves, coefs, 1))

    return in_groups(of_group, frequencies, p + m * m)


def normalize(matrices: Array, axis: int) -> Array:
    """The magnitudes of the entries, scaled to unit length along that axis."""
    sizes = np.abs(matrices)
    totals = np.hypot.reduce(sizes, axis, keepdims=True)
    return sizes / np.where(totals > 0, totals, 1)
