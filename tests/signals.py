"""What users really bring, shared with the benchmarks. Nearly all of it is ill conditioned."""

import numpy as np
import scipy.fft
import scipy.signal

from .matrices import hermitian, noise


def filtered_recording(length, m, floor=1e-3, dtype=float, seed=0):
    """Mixed AR(1) channels through a low-pass filter, as in EEG, on a floor of white noise."""
    rng, settling = np.random.default_rng([seed, m]), 500
    sources = scipy.signal.lfilter([1], [1, -0.95], noise(rng, (settling + length, m), dtype), 0)
    low_pass = scipy.signal.butter(4, 0.25, output="sos")
    x = scipy.signal.sosfilt(low_pass, sources @ noise(rng, (m, m), dtype), 0)[settling:]
    return x + floor * noise(rng, x.shape, dtype)


def lags_of(x, n):
    """The first ``n`` blocks of a recording's autocovariance, with divisor T."""
    if n < 200:
        sums = np.array([x[k:].T @ x[: len(x) - k].conj() for k in range(n)])
    else:
        spectra = scipy.fft.fft(x.T, scipy.fft.next_fast_len(len(x) + n))
        rows = [scipy.fft.ifft(row * spectra.conj())[:, :n].copy() for row in spectra]
        sums = np.array(rows if np.iscomplexobj(x) else np.real(rows)).transpose(2, 0, 1)
    sums[0] = hermitian(sums[0])
    return np.ascontiguousarray(sums / len(x))


def filtered_lags(m, n, floor=1e-3, dtype=float, seed=0):
    """Of a `filtered_recording` with at least four samples for each unknown."""
    return lags_of(filtered_recording(max(20_000, 4 * m * n), m, floor, dtype, seed), n)


def smooth_kernel(m, n, length, jitter):
    """A Gaussian process with a squared exponential kernel, of that many samples' length."""
    mix = np.eye(m) + 0.4 * np.tri(m, k=-1)
    blocks = np.exp(-((np.arange(n) / length) ** 2) / 2)[:, None, None] * (mix @ mix.T)
    blocks[0] += jitter * np.eye(m)
    return blocks


def detector_noise(n, decades=10):
    """One channel whose spectrum spans that many decades, with a low wall and narrow lines."""
    f = np.fft.rfftfreq(max(1 << 16, 16 * n))
    power = 1 + (f / 0.1) ** 2 + 10.0**decades / (1 + (f / 0.004) ** 14)
    for center, height in [(0.03, 1e4), (0.06, 1e3), (0.245, 1e6)]:
        power += height / (1 + ((f - center) / 1e-4) ** 2)
    return np.fft.irfft(power)[:n, None, None] / 10.0**decades


KERNELS = {
    "exponential": lambda s: np.exp(-np.abs(s)),
    "matern": lambda s: (1 + np.abs(s)) * np.exp(-np.abs(s)),
    "squared exponential": lambda s: np.exp(-(s**2) / 2),
    "quasi-periodic": lambda s: np.exp(-(s**2) / 2 - 2 * np.sin(4 * s) ** 2),
}


def process(kernel, m, n, length, floor, dtype=float):
    """A Gaussian process with white noise. Its outputs are correlated, each with a delay."""
    lags, delays = np.arange(n)[:, None, None], np.subtract.outer(np.arange(m), np.arange(m))
    blocks = KERNELS[kernel]((lags + 2.5 * delays) / length) * (0.5 + 0.5 * np.eye(m))
    blocks[0] += floor * np.eye(m)
    return blocks * 1j ** (lags % 4) if dtype is complex else blocks
