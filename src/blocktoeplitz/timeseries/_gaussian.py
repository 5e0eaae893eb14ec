"""The exact law of a stationary Gaussian series."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, adjoint, lazy
from .._convolution.correlation import Signal, lagged_products
from .._linalg.factor import factor
from .._linalg.factorization import Factorization
from .._linalg.matrix import BlockToeplitz
from ._noise import white_noise

_SAMPLE_ENTRIES = 1 << 20  # of work space, for a group of samples


def _fast_length(least: int) -> int:
    """The first even length from ``least`` with no prime factor above 5; 1 stays 1.

    Seeded samples depend on it, so it must not change.
    """
    if least <= 1:
        return 1
    odd = (3**i * 5**j for i in range(7) for j in range(5))
    return min(base << max(1, (-(-least // base) - 1).bit_length()) for base in odd)


class StationaryGaussian:
    """The zero-mean law of an ``(n, m)`` series with ``E[x[t+k] x[t]^H] = blocks[k]``.

    It is circular if the blocks are complex. Building it costs one `factor`, and nothing here
    forms an N-by-N array.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, BlockToeplitz or Factorization

    Examples
    --------
    >>> law = bt.StationaryGaussian([2, 1, 0.5])
    >>> law.logpdf(law.sample(5, rng=0)).shape
    (5,)
    """

    __module__ = "blocktoeplitz"

    def __init__(self, blocks: ArrayLike | BlockToeplitz | Factorization) -> None:
        self._factorization = blocks if isinstance(blocks, Factorization) else factor(blocks)
        matrix = self._factorization.matrix
        self._n, self._m, self._dtype = matrix.n_blocks, matrix.block_size, matrix.dtype
        is_vector = not isinstance(blocks, Factorization | BlockToeplitz) and np.ndim(blocks) == 1
        self._blocks_shape = (self._n,) if is_vector else matrix.blocks.shape
        self._is_complex = self._dtype.kind == "c"
        self._weight = 1.0 if self._is_complex else 0.5

    def _solved(self, x: ArrayLike) -> tuple[Array, Array]:
        """The ``(..., n, m)`` series, and ``R^-1`` times each."""
        n, m = self._n, self._m
        series = checks.finite(x, "x")
        if series.shape == (n,) and m == 1:
            series = series[:, None]
        if series.shape[-2:] != (n, m):
            hint = "; it looks like channels by time" if series.shape[-2:] == (m, n) else ""
            raise ValueError(f"x must have shape (..., {n}, {m}), not {series.shape}{hint}")
        if series.dtype.kind == "c" and not self._is_complex:
            raise ValueError(
                "x is complex, but the law is real; for a circular law give complex blocks"
            )
        return series, self._factorization.solve(series.reshape(-1, n * m).T).T.reshape(
            series.shape
        )

    def logpdf(self, x: ArrayLike) -> Any:
        """The log-density of each series: a float, or an array of the leading shape.

        That is ``-(N log 2pi + log det R + x^T R^-1 x) / 2``, or for a complex law
        ``-(N log pi + log det R + x^H R^-1 x)``. Each series costs one solve.

        Parameters
        ----------
        x : (..., n, m) array_like
            Or ``(n,)`` when ``m`` is 1.

        Examples
        --------
        >>> round(bt.StationaryGaussian([2, 1]).logpdf([1, 1]), 6)
        -2.720517
        """
        series, solved = self._solved(x)
        with np.errstate(all="ignore"):
            distances = np.einsum("...tc,...tc->...", series.conj(), solved).real
        constant = self._n * self._m * math.log(math.pi / self._weight) + self._factorization.logdet
        values = -self._weight * (constant + checks.representable(distances, "x^H R^-1 x"))
        return values if values.ndim else float(values)

    def logpdf_grad(self, x: ArrayLike) -> Array:
        """``G``, shaped like ``blocks``, with ``d sum(logpdf(x)) = Re sum(conj(G) * d_blocks)``.

        ``G[0]`` is Hermitian. It costs a solve for each series, and O(m^3 n + m^2 n log n).

        Examples
        --------
        >>> bt.StationaryGaussian([2]).logpdf_grad([2])
        array([0.25])
        """
        solved = self._solved(x)[1].reshape(-1, self._n, self._m)
        if not len(solved):
            return np.zeros(self._blocks_shape, self._dtype)
        # The derivative in R is R^-1 x x^H R^-1 - R^-1, and a lag collects its block diagonal.
        with np.errstate(all="ignore"):
            sums = self._diagonal_sums(solved, solved) - len(solved) * self._inverse_sums
            sums[0] = (sums[0] + adjoint(sums[0])) / 4
            gradient = 2 * self._weight * sums
        return checks.representable(gradient, "the gradient").reshape(self._blocks_shape)

    def _diagonal_sums(self, y: Array, x: Array) -> Array:
        return lagged_products([Signal(y)], Signal(x), self._n - 1, checks.worker_count(None))

    @lazy
    def _inverse_sums(self) -> Array:
        """The sums along the block diagonals of ``R^-1``, from its Bezoutian generators.

        The product of generator terms ``t + k`` and ``t`` stands in ``n - k - t`` blocks of
        diagonal ``k``, so the sums are correlations with a ramp.
        """
        n, m = self._n, self._m
        predictors = self._factorization.predictors()
        identity = np.eye(m)[None]
        halves = (
            (np.concatenate([identity, predictors.backward]), predictors.backward_error),
            (np.concatenate([0 * identity, predictors.forward[::-1]]), predictors.forward_error),
        )
        rows = []
        for terms, error in halves:
            root = factor(error[None]).whiten(np.eye(m))
            rows.append((root @ terms.transpose(1, 0, 2).reshape(m, -1)).reshape(m, n, m))
        generators = np.concatenate(rows).conj()
        ramp = np.repeat([1.0, -1.0], m)[:, None, None] * np.arange(n, 0, -1)[:, None]
        return self._diagonal_sums(ramp * generators, generators)

    @lazy
    def _embedding(self) -> tuple[int, Array] | None:
        """The length and the spectral square roots of a definite circulant around R, if any."""
        blocks, n = self._factorization.matrix.blocks, self._n
        for length in dict.fromkeys([_fast_length(2 * n - 1), 2 * n - 1]):
            column = np.zeros((length, self._m, self._m), self._dtype)
            column[:n], column[length - n + 1 :] = blocks, adjoint(blocks[:0:-1])
            spectrum = (np.fft.fft if self._is_complex else np.fft.rfft)(column, axis=0)
            try:
                return length, np.linalg.cholesky(spectrum)
            except np.linalg.LinAlgError:
                continue
        return None

    def sample(self, size: int | tuple[int, ...] | None = None, *, rng: Any = None) -> Array:
        """Exact draws, of shape ``(n, m)`` or ``(*size, n, m)``.

        They come from circulant embedding where that is definite, at O(m N + N log n) each,
        and otherwise from `Factorization.colorize`. ``rng`` is anything that
        `numpy.random.default_rng` takes.

        Examples
        --------
        >>> bt.StationaryGaussian([2, 1, 0.5]).sample((4, 5), rng=0).shape
        (4, 5, 3, 1)
        """
        lengths = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(checks.integer(length, "size", 0) for length in lengths)
        n, m, count, generator = self._n, self._m, math.prod(shape), np.random.default_rng(rng)
        if self._embedding is None:
            noise = white_noise(generator, (count, n * m), self._dtype)
            return self._factorization.colorize(noise.T).T.reshape(*shape, n, m)
        length, roots = self._embedding
        forward, inverse = (
            (np.fft.fft, np.fft.ifft) if self._is_complex else (np.fft.rfft, np.fft.irfft)
        )
        draws = np.empty((count, n, m), self._dtype)
        group = max(1, _SAMPLE_ENTRIES // (length * m))
        for first in range(0, count, group):
            noise = white_noise(generator, (min(group, count - first), m, length), self._dtype)
            colored = inverse((roots @ forward(noise).T).T, length)
            draws[first : first + group] = colored[:, :, :n].swapaxes(1, 2)
        return draws.reshape(*shape, n, m)

    def __repr__(self) -> str:
        return f"<StationaryGaussian: {self._n} samples of {self._m} channels, {self._dtype}>"
