"""Test matrices and independent dense algebra, shared with the benchmarks."""

import numpy as np
import scipy.fft

from .norms import spectral_norm

EPS = np.finfo(float).eps
BOUND = 2e-15
HAS_EXTENDED = np.finfo(np.longdouble).eps < EPS
FAMILIES = ("smooth", "band-limited", "tones", "echo", "near unit root", "delayed")


def noise(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values


def hermitian(a):
    return (a + a.conj().T) / 2


def dense(blocks):
    blocks = np.asarray(blocks)
    blocks = blocks[:, None, None] if blocks.ndim == 1 else blocks
    n, m, _ = blocks.shape
    both = np.concatenate([blocks[:0:-1].conj().swapaxes(1, 2), blocks])
    lags = np.subtract.outer(np.arange(n), np.arange(n)) + n - 1
    return both[lags].transpose(0, 2, 1, 3).reshape(n * m, n * m)


def easy(m, n, dtype=float, seed=0):
    """A well-conditioned moving average with long memory, no symmetry and unequal variances."""
    rng = np.random.default_rng([seed, m, n])
    taps = noise(rng, (n, m, m), dtype) / (2 + np.arange(n))[:, None, None] / m**0.5
    taps[0] += np.eye(m)
    response = scipy.fft.fft(taps, scipy.fft.next_fast_len(2 * n), axis=0)
    blocks = scipy.fft.ifft(response @ response.conj().swapaxes(1, 2), axis=0)[:n]
    blocks = blocks if np.dtype(dtype).kind == "c" else blocks.real
    blocks[0] = hermitian(blocks[0]) + 0.3 * np.eye(m)
    spread = rng.uniform(0.6, 1.8, m)
    return blocks * np.outer(spread, spread)


def _source(family, lags, rng):
    if family == "smooth":
        return np.exp(-((lags / rng.uniform(3, 10)) ** 2) / 2)
    if family == "band-limited":
        return np.sinc(lags * rng.uniform(0.2, 0.6))
    if family == "tones":
        return sum(np.cos(lags * frequency) for frequency in rng.uniform(0, 3, 2))
    if family == "echo":
        return 1.0 * (lags % max(2, len(lags) // 3) == 0)
    distance = lags * 10 ** -rng.uniform(3, 6)
    return (1 + distance) * np.exp(-distance)


def nearly_singular(family, m, n, dtype=float, seed=0):
    """Sources of one family, each reaching the channels with a delay of 0 and of 1."""
    rng = np.random.default_rng([seed, m, n])
    lags, blocks = np.arange(n + 1), 0
    if family == "delayed":  # instead, one source that reaches each channel much later
        delays = rng.integers(n // 2 + 1, size=m)
        shifted = np.arange(n)[:, None, None] - np.subtract.outer(delays, delays)
        turn = np.exp(1j * rng.uniform(-1, 1) * shifted) if np.dtype(dtype).kind == "c" else 1
        return np.sinc(rng.uniform(0.5, 0.99) * shifted) * turn
    for _ in range(m + 1):
        r = _source(family, lags, rng)
        r = r * np.exp(1j * rng.uniform(-1, 1) * lags) if np.dtype(dtype).kind == "c" else r
        r = np.append(r[1].conjugate(), r)[:, None, None]
        now, late = noise(rng, (2, m, 1), dtype)
        blocks = blocks + r[1:-1] * (now @ now.conj().T + late @ late.conj().T)
        blocks = blocks + r[:-2] * (late @ now.conj().T) + r[2:] * (now @ late.conj().T)
    blocks[0] = hermitian(blocks[0])
    return blocks


def hard(family, m, n, condition, dtype=float, seed=0):
    """`nearly_singular`, in as much white noise as gives that condition number."""
    blocks = nearly_singular(family, m, n, dtype, seed)
    eigenvalues = np.linalg.eigvalsh(dense(blocks))
    blocks[0] += np.eye(m) * ((eigenvalues[-1] - condition * eigenvalues[0]) / (condition - 1))
    return blocks


def backward_error(matrix, x, b, norm=None):
    """The worst over the columns, with the residual in extended precision where there is one."""
    wide = np.clongdouble if np.iscomplexobj(x) or np.iscomplexobj(matrix) else np.longdouble
    norm = spectral_norm(matrix) if norm is None else norm
    x, b = np.asarray(x, wide), np.asarray(b, wide)
    r, x, b = (np.sqrt((np.abs(v) ** 2).sum(axis=0)) for v in (matrix.astype(wide) @ x - b, x, b))
    return float(np.max(r / np.where(r == 0, 1, norm * x + b)))


def extended_cholesky(matrix):
    a = matrix.astype(np.clongdouble if np.iscomplexobj(matrix) else np.longdouble)
    factor = np.zeros_like(a)
    for i in range(len(a)):
        column = a[i:, i] - factor[i:, :i] @ factor[i, :i].conj()
        factor[i:, i] = column / np.sqrt(column[0].real)
    return factor


def extended_logdet(factor):
    return 2 * np.log(factor.diagonal().real).sum()


def extended_inverse(factor):
    inverse = np.eye(len(factor), dtype=factor.dtype)
    for i in range(len(factor)):
        inverse[i, : i + 1] -= factor[i, :i] @ inverse[:i, : i + 1]
        inverse[i] /= factor[i, i]
    return inverse.conj().T @ inverse


def assert_close(actual, expected, tolerance=1e-12):
    """Equal shapes, and entries within the tolerance of the largest expected."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    scale = np.abs(expected).max(initial=0) or 1
    assert np.abs(actual - expected).max(initial=0) <= tolerance * scale


def delayed_pair(band, n, delay, condition):
    """One band-limited source at two sensors. It is predictable only from that lag on."""
    blocks = np.sinc(band * (np.arange(n)[:, None, None] + np.array([[0, -delay], [delay, 0]])))
    blocks[0] += 2 / band / condition * np.eye(2)
    return blocks


def logdet_bound(m, n, condition):
    return (1 + n**0.5 / 4) * m * n * condition * EPS


def extended_schur_logdet(blocks):
    """For real matrices too large for `extended_cholesky`, by Schur's recursion."""
    n, m, _ = blocks.shape
    p = blocks.transpose(2, 0, 1).reshape(m, -1).astype(np.longdouble)
    q, total = p.copy(), 0
    of_p, of_q = p.diagonal().copy(), p.diagonal().copy()
    for j in range(n):
        p, q = (p[:, m:], q[:, :-m]) if j else (p, q)
        for u in range(m):
            for k in reversed(range(m if j else u)):
                a = p[k, u] / q[u, u]
                a_prime = a * of_q[u] / of_p[k]
                p[k], q[u] = p[k] - a * q[u], q[u] - a_prime * p[k]
                of_p[k], of_q[u] = of_p[k] * (1 - a * a_prime), of_q[u] * (1 - a * a_prime)
        total += np.log(of_q).sum()
    return total
