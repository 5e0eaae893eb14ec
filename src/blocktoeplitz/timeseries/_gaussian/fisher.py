"""``tr(R^-1 A R^-1 B)`` for block Toeplitz matrices, with no N-by-N array.

The trace of ``R^-1 B`` needs only the sums along the inverse's block diagonals, and by the
inversion formula those are correlations of its first and last block columns. As ``R`` moves along
``A``, each column's derivative is a solve, and that trace's is ``-tr(R^-1 A R^-1 B)``.

Each correlation is averaged with its mirror image, which is equal but for rounding. Otherwise the
errors where a smooth kernel has no power would leak to other frequencies, and square the condition.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.arrays import Array, adjoint
from ..._convolution.long_series import lag_sums
from ..._linalg import adjoints
from ..._linalg.factorization import Factorization, system_of
from ..._linalg.matrix import BlockToeplitz


def ends_and_ramp(factorization: Factorization) -> tuple[Array, Array]:
    """The first and last block columns of ``R^-1``, made orthonormal under ``R``; and a ramp.

    Both are ``(N, 2m)``. The inverse's block diagonals sum to those of ``(ramp * ends) ends^H``.
    """
    system = system_of(factorization)
    n, m, _ = system.blocks.shape
    ramps = np.stack([np.arange(n, 0, -1), np.arange(1 - n, 1)], axis=1)
    ends = system.packed_ends()[:-1].reshape(2 * m, m, n).T.reshape(n * m, 2 * m)
    return ends, ramps.repeat(m, axis=0).repeat(m, axis=1)


def trace_products(factorization: Factorization, matrices: Sequence[BlockToeplitz]) -> Array:
    """The ``(k, k)`` traces, for every two of the Hermitian matrices."""
    m, n = factorization.matrix.block_size, factorization.matrix.n_blocks
    (ends, ramp), signs = ends_and_ramp(factorization), np.repeat([1, -1], m)

    traces = np.empty((len(matrices), len(matrices)))
    for i, matrix in enumerate(matrices):
        image = matrix @ ends
        moved = factorization.solve(image)
        # Moving R also makes each set of columns depart from orthonormal, by this much.
        skew = adjoint(ends) @ image * (signs[:, None] == signs)
        left, right = [ramp * (moved - ends @ skew), ramp * ends], [ends, moved]
        y, x = (np.hstack(own).T.reshape(-1, n, m) for own in (left + right, right + left))
        gradient = adjoints.in_blocks(lag_sums(y, x, system_of(factorization).workers) / 2)
        traces[i] = [np.vdot(gradient, other.blocks).real for other in matrices]
    return (traces + traces.T) / 2
