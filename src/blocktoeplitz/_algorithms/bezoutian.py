"""The paper's inversion formula, the second (13): ``R^-1 = Lp^H Lp - Lq^H Lq``.

Here ``Lp`` and ``Lq`` include the square roots of V' and V. Their first block rows, stacked,
are the generator.
"""

import numpy as np
from scipy.linalg import get_blas_funcs

from .arrays import Array, adjoint, lazy
from .spectral import Transform


class Bezoutian:
    def __init__(self, polynomials: Array, variances: Array, workers: int) -> None:
        """``polynomials`` is ``(2m, m, n)``; ``variances`` is V' above V."""
        self._polynomials, self._scales = polynomials, variances.reshape(-1, 1, 1) ** -0.5
        _, self.m, self.n = polynomials.shape
        self._transform = Transform(2 * self.n - 1, polynomials.dtype, workers)

    def generator(self, length: int) -> Array:
        """The ``(2m, m, n)`` generator, zero padded in time."""
        m, n, polynomials = self.m, self.n, self._polynomials
        generator = np.zeros((2 * m, m, length), polynomials.dtype)
        np.multiply(polynomials[:m], self._scales[:m], out=generator[:m, :, :n])
        np.multiply(polynomials[m:, :, :-1], self._scales[m:], out=generator[m:, :, 1:n])
        return generator

    @lazy
    def spectrum(self) -> Array:
        generator = self.generator(self._transform.length)
        if generator.dtype.kind == "c":
            np.conjugate(generator, out=generator)
        return self._transform.forward(generator)

    def __call__(self, b: Array, workers: int = 1) -> Array:
        """The formula applied to ``(m, k, n)`` vectors, in O(m N + N log n) for each."""
        transform = self._transform.on(workers)
        inner = transform.multiply(self.spectrum, transform.forward(b), conjugate=True)
        inner = transform.inverse(inner)
        inner[:, :, self.n :] = 0
        inner[self.m :, :, : self.n] *= -1
        outer = transform.multiply(self.spectrum, transform.forward(inner), transpose=True)
        return transform.inverse(outer)[:, :, : self.n]

    def dense(self) -> Array:
        """The whole inverse: each block is its upper left neighbour plus a term of rank 2m."""
        m = self.m
        rows = self.generator(self.n).transpose(0, 2, 1).reshape(2 * m, -1)
        signed = rows.conj() * np.repeat([1.0, -1.0], m)[:, None]
        inverse = get_blas_funcs("gemm", (rows,))(1.0, rows.T, signed.T, trans_b=1).T
        for top in range(m, len(inverse), m):
            inverse[top : top + m, top:] += inverse[top - m : top, top - m : -m]
        return mirror_upper(inverse)

    def diagonal(self) -> Array:
        """The ``(n, m, m)`` diagonal blocks of the inverse."""
        terms = np.ascontiguousarray(self.generator(self.n).transpose(2, 0, 1))
        signed = terms * np.repeat([1.0, -1.0], self.m)[:, None]
        blocks = np.cumsum(adjoint(terms) @ signed, axis=0)
        return (blocks + adjoint(blocks)) / 2


def mirror_upper(matrix: Array, tile: int = 128) -> Array:
    """Make the matrix Hermitian from its upper triangle, in place."""
    for start in range(0, len(matrix), tile):
        rows, rest = slice(start, start + tile), slice(start + tile, None)
        strict = np.triu(matrix[rows, rows], 1)
        matrix[rows, rows] = strict + adjoint(strict) + np.diag(matrix[rows, rows].diagonal().real)
        matrix[rest, rows] = adjoint(matrix[rows, rest])
    return matrix
