"""Granger tests: Wald's test in the regression on lagged samples, with no condition squared.

With the regressors factored as ``Q R``, the *effects* are the targets in the basis ``Q``. If the
tested regressors come last, the sum of their squared effects is what only they explain.
"""

import numpy as np
import scipy.special
from scipy.linalg import get_lapack_funcs, solve_triangular

from ..._base import checks
from ..._base.arrays import EPS, Array, adjoint
from ..._linalg.factorization import inverse_submatrix
from .estimators import moments
from .estimators.moments import Regression
from .link_warnings import Judge, Link
from .standard_errors import coefficient_variances, factor_regressors
from .state import State

_PANEL = 16


def _extra_effects(found: Regression, tested: Array, ridge: float) -> tuple[Array, Array]:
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

    def rotate(values: Array) -> tuple[Array, Array]:
        transpose = "C" if restricted.dtype.kind == "c" else "T"
        return apply(0, reflectors, block, values[others], values[tested], trans=transpose)[:2]

    explained, extra = rotate(effects)
    if not ridge:
        return extra, np.zeros_like(extra)
    weights = np.zeros_like(effects)
    weights[others] = solve_triangular(restricted, explained, check_finite=False)
    return extra, rotate(solve_triangular(triangle, ridge * weights, "C", check_finite=False))[1]


def _whiten(covariance: Array, columns: Array) -> Array:
    """The columns divided by a root of the covariance, with its eigenvalues kept above rounding."""
    scales = np.sqrt(np.maximum(covariance.diagonal().real, np.finfo(float).tiny))[:, None]
    if len(scales) == 1:
        return columns / scales
    shares, vectors = np.linalg.eigh(covariance / scales / scales.T)
    return adjoint(vectors) @ (columns / scales) / np.sqrt(np.maximum(shares, EPS))[:, None]


class Tests:
    """The Granger tests of a fitted model."""

    def __init__(self, state: State) -> None:
        state.require_fit("granger_test")
        if not state.order:
            raise ValueError("a model of order 0 has no lags to test")
        fit, kept = state.fit, state.fit.moments
        regression, is_rounded = None, False
        if fit.triangle is not None:
            effects = fit.triangle @ state.coefs.swapaxes(1, 2).reshape(-1, state.m)
            regression = Regression(fit.triangle, effects, fit.rows * state.noise_cov)
        elif not kept:
            self._regressors = factor_regressors(fit, state.order)
            variances = self._regressors.matrix.blocks[0].diagonal().real
            inflation = (coefficient_variances(self._regressors) @ variances).sum()
            is_rounded = bool(inflation > moments.ROUNDED_CONDITION / 100)
        # An earlier release kept Burg's lattice instead, which forms no sums.
        elif "inverse_root" not in kept:
            regression = moments.regression(kept, fit.rows, fit.demean, fit.loading)
            is_rounded = regression.is_rounded
        self._state, self._regression = state, regression
        """Least squares at the model's order, by whatever method; None if too little was kept."""
        self.judge = Judge(state, regression, is_rounded)

    def _effects(self, sources: list[int], lags: int) -> tuple[Array, Array, Array]:
        """The results of `_extra_effects`, and the residuals' scatter on the same scale."""
        (p, m, _), state, found = self._state.coefs.shape, self._state, self._regression
        tested = np.outer(np.arange(p) < lags, np.isin(np.arange(m), sources)).ravel()
        if found is not None:
            return *_extra_effects(found, tested, state.fit.rows * state.fit.loading), found.scatter
        if kept := state.fit.moments:  # Burg's lattice, whose root is too near singular to invert
            basis = np.linalg.qr(adjoint(kept["inverse_root"][tested]))[0]
            effects = adjoint(basis) @ kept["effects"]
        else:  # from the model's own coefficients and autocovariance
            columns = np.add.outer(m * np.arange(p - lags, p), sources).ravel()
            weights = state.coefs[lags - 1 :: -1, :, sources].swapaxes(1, 2).reshape(-1, m)
            effects = _whiten(inverse_submatrix(self._regressors, columns).conj(), weights)
        return effects, np.zeros_like(effects), state.noise_cov

    def links(self, sources: list[int], groups: list[list[int]], lags: int | None) -> list[Link]:
        """Test that lags 1 to ``lags`` of the sources do not enter each group of equations."""
        (p, m, _), spare = self._state.coefs.shape, self._state.spare
        lags = p if lags is None else checks.integer(lags, "lags", 1, p)
        effects, bias, scatter = self._effects(sources, lags)
        both, parts, links = np.concatenate([effects, bias]).T, effects.itemsize // 8, []
        for targets in groups:
            white = _whiten(scatter[targets][:, targets], both[targets])
            sizes = spare * (np.abs(white) ** 2).reshape(len(targets), 2, -1).mean(axis=(0, 2))
            df = parts * len(effects) * len(targets), parts * m * spare
            pairs = np.array([(i, j) for i in targets for j in sources if i != j], int)
            test = float(sizes[0]), df, float(sizes[1])
            links.append(Link(sources, targets, *test, pairs.reshape(-1, 2).T, lags))
        return links

    def of_pairs(self, lags: int | None) -> tuple[Array, tuple[int, int], Array]:
        """The statistics from each ``j`` to each other ``i``, their df, and their p-values."""
        m = self._state.m
        statistics, links = np.empty((m, m)), []
        for j in range(m):
            column = self.links([j], [[i] for i in range(m)], lags)
            statistics[:, j], df = [link.statistic for link in column], column.pop(j).df
            links += column
        self.judge.warn_of(links)
        np.fill_diagonal(statistics, np.nan)
        return statistics, df, scipy.special.fdtrc(*df, statistics)


def correct(pvalues: Array, correction: str | None) -> Array:
    """Adjust p-values for their number, by Benjamini and Hochberg's rule or by Bonferroni's."""
    count = np.isfinite(pvalues).sum()
    adjusted = np.minimum(pvalues * (count if correction else 1), 1)
    if correction == "fdr":
        falling = np.argsort(pvalues, axis=None)[:count][::-1]
        each = pvalues.flat[falling] * count / np.arange(count, 0, -1)
        adjusted.flat[falling] = np.minimum.accumulate(each)
    return adjusted
