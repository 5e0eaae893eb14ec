"""The standard errors of a fit's coefficients."""

import numpy as np
import scipy.linalg

from ..._base.arrays import Array
from ..._base.errors import NotPositiveDefiniteError
from ..._linalg.factor import factor
from ..._linalg.factorization import Factorization
from .summary import Fit

_ALIKE = 0.05  # how far the logarithms of variances may differ, for them to be taken as one


def factor_regressors(fit: Fit, order: int) -> Factorization:
    """Factor the fitted covariance of ``order`` samples, oldest first: Yule-Walker's or Burg's."""
    assert fit.blocks is not None
    try:
        return factor(fit.blocks[:order])
    except NotPositiveDefiniteError as error:
        raise NotPositiveDefiniteError(
            "the model's autocovariance is too nearly singular for its standard errors and "
            'tests. Fit it again with method="least-squares"',
            error.minor,
        ) from None


def coefficient_variances(regressors: Factorization) -> Array:
    """``(p, m)``: the diagonal of the inverse of the regressors' covariance, from lag 1."""
    return regressors.inverse_diagonal()[::-1].diagonal(0, 1, 2).real


def _yule_walker_variances(fit: Fit, m: int, sizes: Array) -> Array:
    """As `Estimate.coef_variances`, if each order's last coefficient has a variance in ``sizes``.

    Each order adds one term to the inverse covariance. Orders of about the same size are taken
    together, so a long recording needs one factorization.
    """
    bands = np.floor(np.log(sizes[0] / sizes) / _ALIKE)
    variances, before = np.zeros((2, len(sizes), m))
    start = 0
    for stop in (np.flatnonzero(np.diff(bands, append=np.inf)) + 1).tolist():
        inverse = coefficient_variances(factor_regressors(fit, stop))
        variances[:stop] += sizes[start:stop].mean() * (inverse - before[:stop])
        before[:stop], start = inverse, stop
    return variances


def standard_errors(coefs: Array, noise_cov: Array, fit: Fit, rows: int, spare: int) -> Array:
    """``(p, m, m)``. There are ``rows`` residuals, which is ``spare`` more than the unknowns."""
    (p, m, _), spread = coefs.shape, np.sqrt(noise_cov.diagonal().real)
    if not p:
        return np.empty((0, m, m))
    if fit.triangle is not None:
        root = scipy.linalg.solve_triangular(fit.triangle, np.eye(p * m))
        variances = (np.abs(root) ** 2).sum(axis=1).reshape(p, m) * rows / spare
    elif fit.counts is None or fit.residual_variances is None:  # an older pickle
        variances = coefficient_variances(factor_regressors(fit, p)) / spare
    else:
        # Order k has counts[k] products. Burg divides by that, and Yule-Walker by counts[0].
        total, counts = float(fit.counts[0]), fit.counts[1:]
        if fit.coef_variances is None:
            sizes, spread = counts / total**2, np.sqrt(fit.residual_variances)
            variances = _yule_walker_variances(fit, m, sizes)
        else:
            sizes, variances = 1 / counts, fit.coef_variances
        # Fitting absorbs some of the noise, so the residuals understate it.
        variances = variances / (1 - m * sizes.sum() - bool(fit.demean) / total)
    return spread[:, None] * np.sqrt(variances[:, None, :])
