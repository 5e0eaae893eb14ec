"""The paper's inversion formula, its second (13): ``R^-1 = Lp^H V'^-1 Lp - Lq^H V^-1 Lq``.

It is also called the Bezoutian formula. ``Lp`` and ``Lq`` are block upper triangular and block
Toeplitz. Their first block rows are the final p polynomials, and the final q polynomials delayed by
one term. Stacked, those ``2m`` rows are the *generator*. The diagonal ``V'`` and ``V`` repeat the
final variances of the p rows and of the q rows.
"""

import numpy as np

from .._base import tuning
from .._base.arrays import Array, adjoint, lazy, mirror_upper
from .._base.routines import blas
from .._convolution.spectral import Spectrum, Transform
from .._convolution.toeplitz import NO_SPECTRUM, apply_operator
from .._kernels.layouts import Inverse, Record
from .._kernels.solve import operators
from .._kernels.solve.inverse import gather_inverse
from .._recursion.quadratic import shift_q_rows


class Formula:
    def __init__(self, polynomials: Array, record: Record, workers: int) -> None:
        """``polynomials`` is ``(2m, m, n)``."""
        _, self.m, self.n = polynomials.shape
        self._polynomials, self._record, self._workers = polynomials, record, workers

    @property
    def _weights(self) -> Array:
        return ([[1], [-1]] / self._record.current).reshape(-1, 1)

    @lazy
    def _transform(self) -> Transform:
        return Transform(2 * self.n, self._polynomials.dtype, self._workers)

    @lazy
    def inverse(self) -> Inverse:
        """The formula as the kernels take it; or, for very few blocks, the lattice."""
        if self.n <= tuning.DIRECT_BLOCKS:
            return Inverse(NO_SPECTRUM, self._record, NO_SPECTRUM)
        # The last term of q, which the shift takes past the end, meets only padding.
        spectrum = self._transform.forward(self._polynomials, delayed=self.m)
        return Inverse(spectrum.values, self._record, NO_SPECTRUM)

    @property
    def table(self) -> Array:
        """The twiddles for its products."""
        return self._transform.table

    @property
    def threads(self) -> int:
        """The threads that one application can keep busy."""
        is_large = self._polynomials.nbytes // 4 >= tuning.SHARED_FORMULA_DOUBLES
        return self._workers if is_large and self.n > tuning.DIRECT_BLOCKS else 1

    def work(self, shape: tuple[int, int, int]) -> int:
        """The doubles of workspace for vectors of that shape."""
        return operators.inverse_work(shape, self._polynomials.dtype, False)

    def __call__(self, b: Array) -> Array:
        """The formula applied to ``(m, k, n)`` vectors, in O(m N + N log n) for each."""
        if self.threads == 1:
            doubles = self.work(b.shape)
            return apply_operator(operators.apply_inverse, doubles, self.inverse, b, self.table)
        transform, terms = self._transform, range(self.n)
        generator = Spectrum(self.inverse.spectrum, 2 * self.m, self.m)
        given = transform.forward(np.ascontiguousarray(b), conjugate=True)
        inner = transform.inverse(transform.multiply(generator, given, conjugate=True), terms)
        inner *= self._weights[:, None]
        image = transform.multiply(generator, transform.forward(inner), transpose=True)
        return transform.inverse(image, terms).conj()

    def dense(self) -> Array:
        """The whole inverse: each block is its upper left neighbour plus a term of rank 2m."""
        m = self.m
        rows = shift_q_rows(self._polynomials, self.n).transpose(0, 2, 1).reshape(2 * m, -1)
        signed = rows.conj() * self._weights
        inverse = blas("gemm", rows.dtype)(1.0, rows.T, signed.T, trans_b=1).T
        for top in range(m, len(inverse), m):
            inverse[top : top + m, top:] += inverse[top - m : top, top - m : -m]
        return mirror_upper(inverse)

    def diagonal(self) -> Array:
        """The ``(n, m, m)`` diagonal blocks of the inverse."""
        terms = np.ascontiguousarray(shift_q_rows(self._polynomials, self.n).transpose(2, 0, 1))
        signed = terms * self._weights
        blocks = np.cumsum(adjoint(terms) @ signed, axis=0)
        return (blocks + adjoint(blocks)) / 2

    def diagonal_terms(self) -> tuple[Array, Array]:
        """Two sets of ``(2m, n, m)`` series whose lagged products sum the inverse's diagonals.

        The product of generator terms ``t + k`` and ``t`` stands in ``n - k - t`` blocks of
        diagonal ``k``, so the sums are correlations with a ramp.
        """
        terms = shift_q_rows(self._polynomials, self.n).conj().swapaxes(1, 2)
        ramp = self._weights[:, None] * np.arange(self.n, 0, -1)[:, None]
        return ramp * terms, terms

    def submatrix(self, places: Array) -> Array:
        """``R^-1[places][:, places]`` for ascending ``places``, in O(m N^2) with O(m N) memory."""
        m, times = self.m, int(places[-1]) // self.m + 1
        terms = shift_q_rows(self._polynomials, self.n)[:, :, :times]
        generator = terms.transpose(0, 2, 1).copy().reshape(2 * m, -1)
        current = np.zeros((m, times * m), generator.dtype)
        out, weights = np.zeros((len(places), len(places)), generator.dtype), self._weights.ravel()
        stride = max(1, tuning.CALL_PRODUCTS // (m * generator.size))
        for start in range(0, times, stride):
            span = start, min(start + stride, times)
            gather_inverse(generator, weights, places, span, current, out)
        return mirror_upper(out)
