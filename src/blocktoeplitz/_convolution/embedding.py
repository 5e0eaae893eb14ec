"""The block circulant that has a block Toeplitz matrix in its corner."""

import numpy as np

from .._base.arrays import Array


def first_row(blocks: Array) -> Array:
    """The ``(m, m, n)`` first block row, from the ``(n, m, m)`` first block column."""
    return np.conjugate(blocks.transpose(2, 1, 0), order="C")


def circulant_column(lags: Array, length: int) -> Array:
    """The ``(m, m, length)`` first block column, given the matrix's first block row.

    Below a length of ``2n - 1``, the positive and negative lags overlap and are added.
    """
    m, _, n = lags.shape
    column = np.zeros((m, m, length), lags.dtype)
    np.conjugate(lags.transpose(1, 0, 2), out=column[:, :, :n])
    column[:, :, length - n + 1 :] += lags[:, :, :0:-1]
    return column
