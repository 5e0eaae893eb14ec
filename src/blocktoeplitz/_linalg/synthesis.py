"""The matrix that has given reflection coefficients."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, tuning
from .._base.arrays import Array
from .._base.errors import NotPositiveDefiniteError, warn_inaccurate
from .._base.public import public
from .._kernels.schur import synthesis
from .diagnosis import suggest_loading
from .factorization import factor, system_of
from .matrix import BlockToeplitz


@public
def from_reflection(diagonal: ArrayLike, rho: ArrayLike) -> BlockToeplitz:
    """Build the matrix that has the given diagonal and partial correlations.

    Factoring the result gives back ``rho``, as ``factor(matrix).reflection.rho``.

    Any ``|rho| < 1`` gives a positive definite matrix, so the coefficients can be fitted as
    free parameters. Many large ones give a matrix that is singular to working precision, which
    warns. The cost is O(m^3 n^2).

    Parameters
    ----------
    diagonal : (m,) array_like
        The positive diagonal of ``blocks[0]``.
    rho : (m, N) array_like
        Partial correlations, as in `Reflection`. Entries ``[k, l]`` with ``l <= k`` are unused.

    Returns
    -------
    BlockToeplitz
        With ``N / m`` blocks of size ``m``.

    Examples
    --------
    >>> bt.from_reflection([4], [[0, 0.5, 0]]).blocks.ravel()
    array([4., 2., 1.])
    """
    variances, rho = checks.real(diagonal, "diagonal"), checks.finite(rho, "rho")
    m = variances.size
    if variances.ndim != 1 or not m:
        raise ValueError(f"diagonal must have shape (m,), not {variances.shape}")
    if rho.ndim != 2 or len(rho) != m or not rho.size or rho.shape[1] % m:
        raise ValueError(f"rho must have shape ({m}, N), with N a multiple of {m}, not {rho.shape}")
    if (variances <= 0).any():
        (i,) = checks.first_true(variances <= 0)
        raise ValueError(f"diagonal must be positive, but diagonal[{i}] is {variances[i]}")
    if (np.abs(rho) >= 1).any():
        index = checks.first_true(np.abs(rho) >= 1)
        raise ValueError(f"|rho| must be below 1, but rho{checks.position(index)} is {rho[index]}")

    spread = np.sqrt(variances)
    blocks = _correlation_blocks(np.array(rho, order="C")) * spread * spread[:, None]
    strict = np.tril(blocks[0], -1)
    blocks[0] = strict + strict.conj().T + np.diag(variances)
    if not np.isfinite(blocks).all():
        raise ValueError("rho makes the matrix so near singular that float64 cannot compute it")
    matrix = BlockToeplitz(blocks)
    _warn_if_singular(matrix)
    return matrix


def _correlation_blocks(rho: Array) -> Array:
    m, size = rho.shape
    n = size // m
    coefs = np.zeros((n, m, m, 2), rho.dtype)
    synthesis.coefficients_from_correlations(rho, np.ones((2, m)), coefs)
    state = np.empty((size, m), rho.dtype), np.zeros((m, n, m), rho.dtype), np.empty(m, rho.dtype)
    stride = max(1, tuning.CALL_SCALAR_PRODUCTS // (m * size))
    for start in range(0, size, stride):
        synthesis.synthesize(coefs, *state, start, min(start + stride, size))
    return state[0].conj().reshape(n, m, m)


def _warn_if_singular(matrix: BlockToeplitz) -> None:
    try:
        system = system_of(factor(matrix))
        figure = f"condition about {system.condition:.1e}" if system.is_singular else None
    except NotPositiveDefiniteError as error:
        figure = f"rounding has spoilt leading minor {error.minor}"
    if figure:
        warn_inaccurate(
            f"these coefficients give a matrix that is singular to working precision ({figure}), "
            "so factoring it will not return them. Use smaller |rho|, or factor with "
            + suggest_loading(matrix.blocks)
        )
