"""The standard errors of a fit's coefficients, and what those errors add to a forecast's."""

import numpy as np
import scipy.linalg

from ..._base.arrays import Array, adjoint, energies
from ..._base.errors import FitWarning, NotPositiveDefiniteError, warn
from ..._base.resources import require_memory
from ..._base.routines import lapack
from ..._fitting.diagnosis import worst_excess
from ..._linalg.diagnosis import channel_label
from ..._linalg.factorization import Factorization, factor
from ..._solvers.least_squares.windows import triangle_of
from . import autoregression
from .estimators.yule_walker import BIASED_RATIO
from .state import Fit, State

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
    """As `Fit.coef_variances`, if each order's last coefficient has a variance in ``sizes``.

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


def _inverse_diagonal(triangle: Array) -> Array:
    """The diagonal of the inverse of ``triangle^H triangle``."""
    return energies(lapack("trtri", triangle.dtype)(triangle.T, lower=1)[0].T)


def of_coefs(state: State) -> Array:
    state.require_fit("stderr")
    (p, m, _), spread, fit = state.coefs.shape, np.sqrt(state.noise_variances), state.fit
    if not p:
        return np.empty((0, m, m))
    if fit.triangle is not None:
        variances = _inverse_diagonal(fit.triangle).reshape(p, m) * fit.rows / state.spare
    elif fit.counts is None or fit.residual_variances is None:  # an older pickle
        variances = coefficient_variances(factor_regressors(fit, p)) / state.spare
    else:
        # Order k has counts[k] products. Burg divides by that, and Yule-Walker by counts[0].
        total, counts = float(fit.counts[0]), fit.counts[1:]
        if fit.coef_variances is None:
            sizes, spread = counts / total**2, np.sqrt(fit.residual_variances)
            variances = _yule_walker_variances(fit, m, sizes)
        else:
            sizes, variances = 1 / counts, fit.coef_variances
        # Fitting absorbs some of the noise, so the residuals understate it.
        variances = variances / (1 - m * sizes.sum() - fit.demean / total)
    return spread[:, None] * np.sqrt(variances[:, None, :])


def warn_if_biased(state: State) -> None:
    """Warn if the ends, and not the noise inside the runs, set Yule-Walker's errors."""
    noise, inside, counts = state.noise_variances, state.fit.residual_variances, state.fit.counts
    if not state.order or inside is None or counts is None:
        return
    # The errors at one end add up like a single large sample, so their energy counts squared.
    least = min(BIASED_RATIO, 1 + (2 * (counts[0] - counts[1]) / counts[0]) ** 0.5)
    ratios = np.divide(noise, inside, out=np.ones_like(noise), where=inside > 0)
    if (worst := worst_excess(ratios, least, state.fit.rows, state.order * state.m)) is not None:
        warn(
            "these standard errors do not hold, since the ends of the recording bias the "
            f'Yule-Walker coefficients of {channel_label(worst, state.names)}. Use method="burg"',
            FitWarning,
        )


def _whole_triangle(fit: Fit, p: int, m: int) -> Array:
    """The R of all the regressors: any constant, any outside inputs by lag, and lags 1 to ``p``."""
    if (lags := fit.triangle) is None:
        lower = factor_regressors(fit, p).cholesky() if p else np.zeros((0, 0))
        newest_first = np.arange(p * m).reshape(p, m)[::-1].ravel()
        lags = triangle_of(lower[newest_first].T) * fit.rows**0.5
    if fit.leading is None:  # the samples were taken about their mean, so the constant is apart
        return scipy.linalg.block_diag(fit.rows**0.5 * np.eye(int(fit.demean)), lags)
    return np.vstack([fit.leading, np.hstack([np.zeros((p * m, len(fit.leading))), lags])])


def of_exog(state: State) -> Array:
    """A row for each input at each lag, and a column for each equation."""
    state.require_fit("stderr")
    fit, noise = state.fit, state.noise_variances
    variances = _inverse_diagonal(_whole_triangle(fit, state.order, state.m))[fit.demean :]
    return np.sqrt(np.outer(variances[: state.exog.unknowns], noise) * fit.rows / state.spare)


def of_forecast(
    state: State, cov: Array, responses: Array, path: list[Array], exog: Array
) -> Array:
    """The ``cov`` of a forecast, corrected for the errors of the estimates.

    ``path`` is the last samples and their forecast, and ``exog`` the inputs that the forecast used.
    """
    state.require_fit("parameter_error")
    (p, m, _), fit = state.coefs.shape, state.fit
    triangle, steps = _whole_triangle(fit, p, m), len(cov)
    if not (steps and (size := len(triangle))):
        return cov
    if exog.size:
        lagged = [exog[first : first + steps] for first in range(state.exog.lags, -1, -1)]
        leading = np.hstack([np.ones((steps, int(fit.demean))), *lagged])[:, None]
        path = [part[:, None] for part in path]
    else:
        # Average over the fitted samples as starts. The triangle's few rows have the same products.
        remedy = "forecast fewer steps, or pass parameter_error=False"
        require_memory((3 * steps, size, size), triangle.itemsize, "the parameters' error", remedy)
        constant, lags = np.split(triangle / fit.rows**0.5, [size - p * m], axis=1)
        leading = np.broadcast_to(constant, (steps, *constant.shape))
        past = lags.reshape(size, p, m)[:, ::-1].swapaxes(0, 1)
        inputs = leading.sum(axis=2, keepdims=True) * state.offset
        path = [past, autoregression.run(state.coefs, past, inputs)]
    added = _estimation_error(triangle, responses, leading, np.concatenate(path))
    return (cov + added) * fit.rows / state.spare


def _estimation_error(triangle: Array, responses: Array, leading: Array, paths: Array) -> Array:
    """``(steps, m, m)``: what the estimates' error adds to the covariance of a forecast.

    It is summed over some starts. ``leading[i]`` has their regressors other than the lags at step
    ``i``, and ``paths`` has their last samples followed by their forecasts. The estimates' error
    acts as a shock at each step, and ``responses`` carries shocks forward. Two steps' shocks have
    the noise's covariance, times the inner product of those steps' whitened regressors.
    """
    steps, m, _ = responses.shape
    lags = [paths[first : first + steps] for first in range(len(paths) - steps)][::-1]
    regressors = np.concatenate([leading, *lags], axis=2).reshape(-1, len(triangle))
    white = scipy.linalg.solve_triangular(triangle, regressors.T, "T", check_finite=False)
    products = (white := white.T.reshape(steps, -1)) @ adjoint(white)
    added = np.empty(responses.shape, np.result_type(responses, products))
    for step in range(steps):
        carried = responses[step::-1]
        mixed = products[: step + 1, : step + 1] @ carried.reshape(-1, m * m).conj()
        added[step] = np.tensordot(carried, mixed.reshape(-1, m, m), ((0, 2), (0, 2)))
    return (added + adjoint(added)) / 2
