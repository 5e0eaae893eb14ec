"""The matrix itself."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from .._base import checks
from .._base.arrays import Array, adjoint, lazy
from .._base.public import public
from .._base.resources import require_memory
from .._convolution.toeplitz import Product, block_rows, dense_of, diagonals_of, first_row
from .._solvers import columns


def _unmasked(x: Any) -> Any:
    """SciPy would drop a mask without a word."""
    is_array = isinstance(x, list | tuple) or (hasattr(x, "__array__") and not np.isscalar(x))
    return checks.numeric(x, "x") if is_array and not isinstance(x, np.matrix) else x


class Operator(LinearOperator):
    """A `LinearOperator` that checks its input; a subclass supplies ``_apply``."""

    def _apply(self, x: Array) -> Array:
        """The product with ``(N, k)`` columns."""
        raise NotImplementedError

    def dot(self, x: Any) -> Any:
        return super().dot(_unmasked(x))

    def __rmul__(self, x: Any) -> Any:
        return super().__rmul__(_unmasked(x))

    def _matmat(self, x: Any) -> Array:
        """Since SciPy 1.18 ``x`` may be a batch, ``(..., N, k)``."""
        stack = checks.finite(x.toarray() if issparse(x) else x, "x").swapaxes(0, -2)
        columns = stack.reshape(len(stack), math.prod(stack.shape[1:]))
        result = self._apply(columns).reshape(self.shape[0], *stack.shape[1:]).swapaxes(0, -2)
        return np.asmatrix(result) if isinstance(x, np.matrix) else result

    def _matvec(self, x: Array) -> Array:
        """``x`` is a batch of rows, ``(..., N)``, or one column."""
        if x.shape == (self.shape[1], 1):
            return self._matmat(x)
        rows = np.asarray(x) if isinstance(x, np.matrix) else x
        return self._matmat(rows[..., None])[..., 0]


class HermitianOperator(Operator):
    def _adjoint(self) -> "HermitianOperator":
        return self


@public
class BlockToeplitz(HermitianOperator, checks.HasBlocks):
    """A Hermitian block Toeplitz matrix, as a SciPy `LinearOperator` with an FFT product.

    Block ``(i, j)`` is ``blocks[i-j]`` for ``i >= j``, and ``blocks[j-i]^H`` otherwise. With
    ``blocks[k] = E[x[t+k] x[t]^H]`` that is the covariance of ``x.reshape(-1)``. It need not
    be definite. With ``n`` blocks of size ``m`` it has ``N = m * n`` rows, and a product with a
    vector costs O(m N + N log n).

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like
        The first block **column**; it is copied. ``blocks[0]`` must be Hermitian within
        ``1e-6 * sqrt(r[i,i] * r[j,j])``, and its Hermitian part is used.

    Examples
    --------
    >>> matrix = bt.BlockToeplitz([4, 2, 1])
    >>> matrix @ [1, 0, 1]
    array([5., 4., 5.])
    """

    def __init__(self, blocks: "ArrayLike | BlockToeplitz") -> None:
        self._blocks = checks.hermitian_blocks(blocks)
        size = self.n_blocks * self.block_size
        super().__init__(self._blocks.dtype, (size, size))

    @classmethod
    def from_row(cls, row_blocks: ArrayLike) -> "BlockToeplitz":
        """Build the matrix from its first block **row**.

        Yule-Walker equations, which stack samples newest first, have their lags there.

        Parameters
        ----------
        row_blocks : (n, m, m) or (n,) array_like
            Block ``(i, j)`` of the matrix is ``row_blocks[j-i]`` for ``j >= i``.

        Returns
        -------
        BlockToeplitz

        Examples
        --------
        >>> bt.BlockToeplitz.from_row([2, 1j]).to_dense()[0]
        array([2.+0.j, 0.+1.j])
        """
        row = checks.block_stack(row_blocks, "row_blocks")
        return cls(np.concatenate([row[:1], adjoint(row[1:])]))

    @classmethod
    def from_dense(cls, a: ArrayLike, block_size: int) -> "BlockToeplitz":
        """Build the matrix from a dense array, whose structure is verified in O(N^2).

        Parameters
        ----------
        a : (N, N) array_like
            Each entry must be within ``1e-6 * sqrt(a[i,i] * a[j,j])`` of what the first block
            column implies. Unknowns must be ordered time first: channel ``c`` at time ``t`` is
            row ``t * m + c``.
        block_size : int
            ``m``, which must divide ``N``.

        Returns
        -------
        BlockToeplitz

        Examples
        --------
        >>> bt.BlockToeplitz.from_dense([[2, 1], [1, 2]], 1).n_blocks
        2
        """
        dense = checks.square(a, "a")
        m = checks.integer(block_size, "block_size", 1)
        n, spare = divmod(len(dense), m)
        if spare:
            raise ValueError(f"block_size {m} does not divide the size of the matrix, {len(dense)}")
        grid = dense.reshape(n, m, n, m)
        if (fault := _structure_fault(grid)) is None:
            return cls(grid[:, :, 0])
        if _structure_fault(dense.reshape(m, n, m, n).transpose(1, 0, 3, 2)) is None:
            raise ValueError(
                f"the matrix is in channel-first layout, a {m}-by-{m} grid of Toeplitz blocks. "
                f"Order it time first with a.reshape({m}, {n}, {m}, {n}).transpose(1, 0, 3, 2)"
                f".reshape({m * n}, {m * n}), and each vector with b.reshape({m}, {n}).T.ravel()"
            )
        raise ValueError(f"the matrix is not Hermitian block Toeplitz with block size {m}: {fault}")

    @property
    def blocks(self) -> Array:
        """The ``(n, m, m)`` first block column, read-only."""
        return self._blocks.view()

    @property
    def block_size(self) -> int:
        """The size ``m`` of each square block: the number of channels."""
        return self._blocks.shape[1]

    @property
    def n_blocks(self) -> int:
        """The number ``n`` of blocks along each side."""
        return self._blocks.shape[0]

    def to_dense(self) -> Array:
        """Return the matrix as a new ``(N, N)`` array; a `MemoryError` if that cannot fit.

        Examples
        --------
        >>> bt.BlockToeplitz([2, 1]).to_dense()
        array([[2., 1.],
               [1., 2.]])
        """
        require_memory(self.shape, self.dtype.itemsize, "the dense matrix", "multiply with @")
        return dense_of(diagonals_of(self._blocks, adjoint(self._blocks)), self.n_blocks)

    @lazy
    def _product(self) -> Product:
        return Product(first_row(self._blocks))

    def _apply(self, x: Array) -> Array:
        return columns.in_chunks(self._product, x, len(x), self.block_size, self.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._blocks,)

    def __repr__(self) -> str:
        return f"<BlockToeplitz: {self.n_blocks} blocks of size {self.block_size}, {self.dtype}>"


class _InverseOperator(HermitianOperator):
    """`Factorization.inverse_operator`."""

    __module__ = "blocktoeplitz._factorization"  # the name in every pickle; see `_moved`

    def __init__(self, factorization: Any) -> None:
        super().__init__(factorization.matrix.dtype, factorization.matrix.shape)
        self._factorization = factorization

    def _apply(self, x: Array) -> Array:
        return self._factorization.solve(x)

    def __getstate__(self) -> dict[str, Any]:
        return {"_factorization": self._factorization}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # SciPy's own attributes differ from version to version, so they are made anew.
        _InverseOperator.__init__(self, state["_factorization"])


def _structure_fault(grid: Array) -> str | None:
    """Where an ``(n, m, n, m)`` array departs from the matrix of its first block column."""
    n, m = grid.shape[:2]
    blocks = grid[:, :, 0].copy()
    blocks[0] = adjoint(blocks[0])  # so that the first block is compared with its mirror image
    variances = blocks[0].diagonal()
    every = np.tile(variances, n)
    for i, expected in enumerate(block_rows(diagonals_of(blocks, adjoint(blocks)), n)):
        actual = grid[i].reshape(m, -1)
        wrong = checks.mismatch(actual, expected, variances, every)
        if wrong.any():
            r, c = checks.first_true(wrong)
            return f"entry [{i * m + r}, {c}] is {actual[r, c]:.8g}, not {expected[r, c]:.8g}"
    return None
