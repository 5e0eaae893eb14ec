"""``tr(R^-1 A R^-1 B)`` for block Toeplitz matrices, with no N-by-N array.

The trace of ``R^-1 B`` needs only the sums along the inverse's block diagonals, and by the
inversion formula those are correlations of its first and last block columns. As ``R`` moves along
``A``, the columns move by a solve each, and the trace by minus what is wanted.
"""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array, adjoint
from .._linalg import adjoints
from .._linalg.derived import lag_sums, packed_ends, workers_of
from .._linalg.factorization import Factorization
from .._linalg.matrix import BlockToeplitz


def _generator(columns: Array, m: int) -> Array:
    """``(2m, n, m)`` series from ``(N, 2m)`` columns, the last ``m`` delayed by one step."""
    series = columns.T.reshape(2 * m, -1, m).copy()
    series[m:] = np.roll(series[m:], 1, axis=1)
    series[m:, 0] = 0
    return series


def trace_products(factorization: Factorization, matrices: Sequence[BlockToeplitz]) -> Array:
    """The ``(k, k)`` traces, for every two of the Hermitian matrices."""
    m, n = factorization.matrix.block_size, factorization.matrix.n_blocks
    ends = packed_ends(factorization)[:-1].reshape(2 * m, m, n).T.reshape(n * m, 2 * m)
    signs = np.repeat([1, -1], m)
    ramp, generator = signs[:, None, None] * np.arange(n, 0, -1)[:, None], _generator(ends, m)
    traces = np.empty((len(matrices), len(matrices)))
    for i, matrix in enumerate(matrices):
        image = matrix @ ends
        moved = factorization.solve(image)
        # Each set of columns also loses its orthonormality, by this much.
        skew = adjoint(ends) @ image * (signs[:, None] == signs)
        left = np.concatenate([ramp * _generator(moved - ends @ skew, m), ramp * generator])
        right = np.concatenate([generator, _generator(moved, m)])
        gradient = adjoints.in_blocks(lag_sums(left, right, workers_of(factorization)))
        traces[i] = [np.vdot(gradient, other.blocks).real for other in matrices]
    return (traces + traces.T) / 2
