"""The ways to get a `Factorization`."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .._base import checks
from .._base.public import public
from .._recursion.record import Progress
from .._solvers.stopping import find_head
from .factorization import Factorization, factor_checked

if TYPE_CHECKING:
    from .matrix import BlockToeplitz


@public
def factor(
    blocks: "ArrayLike | BlockToeplitz",
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Factorization:
    """Factor ``R + loading * I`` by generalized reflection coefficients, in O(m^2 n) memory.

    ``R`` is Hermitian block Toeplitz, with ``n`` blocks of size ``m`` along each side. Success
    proves that the matrix is positive definite, up to rounding. The recursion stops early if all
    later coefficients are zero to rounding, as they are for most covariances from a model.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``.
    method : {"auto", "quadratic", "superfast"}
        ``"quadratic"`` runs the recursion step by step, in O(m^3 n^2). ``"superfast"`` finds the
        same coefficients by doubling, in O(m^3 n log n + m^2 n log^2 n). ``"auto"`` takes
        whichever should be faster.
    loading : float
        An absolute amount to add to the diagonal.
    workers : int, optional
        The most threads for factoring, and for solving afterwards. By default, the cores that
        this process may use, on work large enough to gain from them.
    progress : callable, optional
        Called on this thread as ``progress(done, total)``, ending with ``done == total``.

    Returns
    -------
    Factorization
        It solves, and gives the log-determinant, the inverse, the predictors and more.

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
    loading, workers = checks.loading(loading), checks.worker_count(workers)
    own = checks.hermitian_blocks(blocks)
    return factor_checked(own, loading, method, workers, progress, find_head(own, loading, workers))


@public
def factor_hermitian(a: ArrayLike) -> Factorization:
    """Factor any ``(N, N)`` Hermitian positive definite matrix by reflection coefficients.

    This is `factor` for one block, ``m = N``, and section 1 of Kanhouche (2004). It costs O(N^3).

    Parameters
    ----------
    a : (N, N) array_like
        It must be Hermitian within ``1e-6 * sqrt(a[i,i] * a[j,j])``; its Hermitian part is used.

    Returns
    -------
    Factorization

    Raises
    ------
    NotPositiveDefiniteError
        With the failing minor.

    Examples
    --------
    >>> bt.factor_hermitian([[4, 1], [1, 1]]).reflection.at(0, 1).rho
    0.5
    """
    block = checks.hermitian_part(checks.square(a, "a"), "a")
    return factor(block[None], method="quadratic")
