"""The ways to get a `Factorization`."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._recursion.record import Progress
from .factorization import Factorization
from .matrix import BlockToeplitz, adopted, as_matrix
from .state import compute


def factor(
    blocks: ArrayLike | BlockToeplitz,
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Factorization:
    """Factor ``R + loading * I`` by generalized reflection coefficients, in O(m^2 n) memory.

    Success proves that the matrix is positive definite, up to rounding.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``.
    method : {"auto", "quadratic", "superfast"}
        The recursion, in O(m^3 n^2); or the same coefficients by doubling, in
        O(m^3 n log n + m^2 n log^2 n); or whichever should be faster.
    loading : float
        An absolute amount to add to the diagonal.
    workers : int, optional
        The most threads for factoring, and for solving afterwards. By default, the cores that
        this process may use, on work large enough to gain from them.
    progress : callable, optional
        Called on this thread as ``progress(done, total)``, ending with ``done == total``.

    Raises
    ------
    NotPositiveDefiniteError
        With the failing minor, a likely cause and a remedy.

    Examples
    --------
    >>> f = bt.factor([[[2, 0], [0, 1]], [[0.5, 0.3], [0, 0.2]]])
    >>> round(f.logdet, 4)
    1.2296
    """
    method = checks.choice(method, "method", checks.METHODS)
    checks.callback(progress)
    options = checks.loading(loading), method, checks.worker_count(workers), progress
    return Factorization(compute(as_matrix(blocks), *options))


def factor_hermitian(a: ArrayLike) -> Factorization:
    """Factor any ``(N, N)`` Hermitian positive definite matrix, as in section 1 of the paper.

    This is the case of one block, ``m = N``. It costs O(N^3).

    Examples
    --------
    >>> bt.factor_hermitian([[4, 1], [1, 1]]).reflection.at(0, 1).rho
    0.5
    """
    block = checks.hermitian_part(checks.square(a, "a"), "a")
    return factor(adopted(np.array(block[None], order="C")), method="quadratic")
