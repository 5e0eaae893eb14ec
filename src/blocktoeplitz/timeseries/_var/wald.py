"""Wald's test in a least-squares regression on lagged samples, with no condition squared.

With the regressors factored as ``Q R``, the *effects* are the targets in the basis ``Q``. If the
tested regressors come last, the sum of their squared effects is what only they explain.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs, solve_triangular

from ..._base.arrays import Array, adjoint
from .estimators import moments
from .estimators.moments import Regression
from .summary import Fit

_EPS = float(np.finfo(float).eps)
_PANEL = 16


def regression(fit: Fit, coefs: Array, noise_cov: Array, rows: int) -> Regression | None:
    """Least squares at the model's order, whatever its method; None if the fit kept too little."""
    m = len(noise_cov)
    if fit.triangle is not None:
        effects = fit.triangle @ coefs.swapaxes(1, 2).reshape(-1, m)
        return Regression(fit.triangle, effects, rows * noise_cov)
    if not fit.moments or "inverse_root" in fit.moments:
        return None
    return moments.regression(fit.moments, fit.samples or rows, rows, bool(fit.demean), fit.loading)


def extra_effects(found: Regression, tested: Array, ridge: float) -> tuple[Array, Array]:
    """The effects that only the ``tested`` columns explain, and a ridge penalty's part in them.

    The other columns are a triangle above a few rows, so QR takes O(tested (p m)^2). The second
    result is what the penalty would put there if the tested coefficients were zero.
    """
    triangle, effects = found.triangle, found.effects
    others = np.flatnonzero(~tested)
    if not len(others):
        return effects, np.zeros_like(effects)
    factorize, apply = get_lapack_funcs(("tpqrt", "tpmqrt"), (triangle, effects))
    columns = triangle.T[others]
    restricted, reflectors, block, _ = factorize(
        0, min(_PANEL, len(others)), columns.take(others, 1).T, columns[:, tested].T, True, True
    )

    def rotated(values: Array) -> tuple[Array, Array]:
        transpose = "C" if restricted.dtype.kind == "c" else "T"
        return apply(0, reflectors, block, values[others], values[tested], trans=transpose)[:2]

    explained, extra = rotated(effects)
    if not ridge:
        return extra, np.zeros_like(extra)
    weights = np.zeros_like(effects)
    weights[others] = solve_triangular(restricted, explained, check_finite=False)
    return extra, rotated(solve_triangular(triangle, ridge * weights, "C", check_finite=False))[1]


def lattice_effects(kept: dict[str, Array], tested: Array) -> Array:
    """The first result of `extra_effects` over the root of the rows' count, from Burg's lattice."""
    return adjoint(np.linalg.qr(adjoint(kept["inverse_root"][tested]))[0]) @ kept["effects"]


def whitened(covariance: Array, columns: Array) -> Array:
    """The columns divided by a root of the covariance, with its eigenvalues kept above rounding."""
    scales = np.sqrt(np.maximum(covariance.diagonal().real, np.finfo(float).tiny))[:, None]
    if len(scales) == 1:
        return columns / scales
    shares, vectors = np.linalg.eigh(covariance / scales / scales.T)
    return adjoint(vectors) @ (columns / scales) / np.sqrt(np.maximum(shares, _EPS))[:, None]
