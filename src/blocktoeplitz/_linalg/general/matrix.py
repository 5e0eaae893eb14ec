"""`GeneralBlockToeplitz`: its product, and the way in to `square` and `least_squares`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array, adjoint, frozen, lazy
from ..._base.public import public
from ..._base.resources import require_memory
from ..._convolution.toeplitz import GeneralProduct, dense_of, diagonals_of
from ..._solvers import columns
from ..matrix import Operator
from . import least_squares, square


def _blocks(value: ArrayLike, name: str) -> Array:
    blocks = checks.finite(value, name)
    if blocks.ndim not in (1, 3):
        raise ValueError(f"{name} must be (count,) or (count, k, l) blocks, not {blocks.shape}")
    if not blocks.size:
        raise ValueError(f"{name} is empty: its shape is {blocks.shape}")
    return blocks[:, None, None] if blocks.ndim == 1 else blocks


@public
class GeneralBlockToeplitz(Operator):
    """Any block Toeplitz matrix, as a SciPy `LinearOperator` with an FFT product.

    Block ``(i, j)`` is ``column[i-j]`` for ``i >= j``, and ``row[j-i]`` otherwise. The matrix,
    called ``T`` below, is ``r k`` by ``c l``. A product costs O((r + c) (k l + (k + l) log(r + c)))
    for each column.

    Parameters
    ----------
    column : (r, k, l) or (r,) array_like
        The first block column; it is copied.
    row : (c, k, l) or (c,) array_like, optional
        The first block row, whose first block is ignored. By default each of its blocks is the
        conjugate transpose of that of ``column``, as in `scipy.linalg.toeplitz`.

    Examples
    --------
    >>> matrix = bt.GeneralBlockToeplitz([0, 1, 2], [0, 5])
    >>> (matrix @ [1, 1]).round(12)
    array([5., 1., 3.])
    """

    def __init__(self, column: ArrayLike, row: ArrayLike | None = None) -> None:
        down = _blocks(column, "column")
        if row is None and down.shape[1] != down.shape[2]:
            raise ValueError(f"blocks of shape {down.shape[1:]} are not square, so row is needed")
        across = adjoint(down) if row is None else _blocks(row, "row")
        if down.shape[1:] != across.shape[1:]:
            raise ValueError(
                f"column and row must have blocks of one shape, not {down.shape[1:]} and "
                f"{across.shape[1:]}"
            )
        dtype, (_, k, l) = np.result_type(down, across), down.shape
        self._column = frozen(np.array(down, dtype, order="C"))
        self._row = frozen(np.concatenate([self._column[:1], across[1:]]))
        super().__init__(dtype, (len(down) * k, len(across) * l))

    @lazy
    def _diagonals(self) -> Array:
        return diagonals_of(self._column, self._row)

    @lazy
    def _product(self) -> GeneralProduct:
        return GeneralProduct(self._diagonals, len(self._row), 1)

    def _apply(self, x: Array) -> Array:
        return columns.in_chunks(self._product, x, self.shape[0], self._column.shape[2], self.dtype)

    @lazy
    def _adjoint_matrix(self) -> "GeneralBlockToeplitz":
        return GeneralBlockToeplitz(adjoint(self._row), adjoint(self._column))

    def _adjoint(self) -> "GeneralBlockToeplitz":
        return self._adjoint_matrix

    def _transpose(self) -> "GeneralBlockToeplitz":
        return GeneralBlockToeplitz(self._row.swapaxes(1, 2), self._column.swapaxes(1, 2))

    def to_dense(self) -> Array:
        """Return the matrix as a dense ``(r k, c l)`` array.

        Examples
        --------
        >>> bt.GeneralBlockToeplitz([1, 2], [1, 3, 4]).to_dense()
        array([[1., 3., 4.],
               [2., 1., 3.]])
        """
        require_memory(self.shape, self.dtype.itemsize, "the dense matrix", "multiply with @")
        return dense_of(self._diagonals, len(self._row))

    @lazy
    def _solver(self) -> square.Solve:
        column, row = self._column, self._row
        if column.shape[1] != column.shape[2]:  # no structure that the recursion could use
            instead = "use lstsq, since blocks that are not square are solved as one dense block"
            require_memory((4, *self.shape), self.dtype.itemsize, "the workspace", instead)
            column = row = self.to_dense()[None]
        return square.solver(column, row, checks.worker_count(None))

    def solve(self, b: ArrayLike) -> Array:
        """Return ``T^-1 b`` for a square matrix, with a backward error of 1e-14 or a warning.

        Leading minors may be zero. The first call costs about a `factor` of blocks twice the size,
        which is kept; each column then costs a few FFT products. If the result is not accurate
        enough, it falls back on dense LU where that fits in memory. A narrow band or a triangular
        matrix costs far less. Blocks that are not square are solved as one dense block.

        Parameters
        ----------
        b : (r k,) or (r k, count) array_like
            The right-hand sides; the result has this shape.

        Raises
        ------
        LinAlgError
            If the matrix is singular. One that is within rounding of it gets a `LinAlgWarning`.

        Examples
        --------
        >>> bt.GeneralBlockToeplitz([0, 1], [0, 2]).solve([4, 3]).round(12)
        array([3., 2.])
        """
        if self.shape[0] != self.shape[1]:
            raise ValueError(
                f"solve needs a square matrix, not one of shape {self.shape}; use lstsq"
            )
        return self._solver(checks.right_hand_side(b, self.shape[0]))

    def lstsq(self, b: ArrayLike, *, loading: float = 0.0) -> Array:
        """Return the ``x`` that minimises ``|T x - b|^2 + loading |x|^2``; if many, the shortest.

        It agrees with LAPACK to 1e-8 up to condition 1e6, and beyond that is right or warns. It
        costs one `factor` and some tens of FFT products, or at most a dense factorization whose
        size is the shorter side of ``T``.

        Parameters
        ----------
        b : (r k,) or (r k, count) array_like
            The right-hand sides.
        loading : float
            The weight of the ridge penalty, at least 0.

        Returns
        -------
        x : (c l,) or (c l, count) ndarray

        Raises
        ------
        LinAlgError
            If the matrix is rank deficient, and there is no loading.

        Examples
        --------
        >>> bt.GeneralBlockToeplitz([1, 2, 0], [1, 0]).lstsq([1, 5, 6]).round(12)
        array([1., 3.])
        """
        rhs, amount = checks.right_hand_side(b, self.shape[0]), checks.loading(loading)
        if not rhs.size:
            return np.empty((self.shape[1], 0), np.result_type(rhs, self.dtype))
        given = self._diagonals, len(self._row)

        def solve(part: Array) -> Array:
            return least_squares.solve(*given, part, amount, checks.worker_count(None))

        return checks.representable(columns.like_matrix(solve, rhs, self.dtype), "the solution")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._column, self._row)

    def __repr__(self) -> str:
        (r, k, l), c = self._column.shape, len(self._row)
        return f"<GeneralBlockToeplitz: {r} by {c} blocks of {k} by {l}, {self.dtype}>"
