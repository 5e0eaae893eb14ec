"""Granger tests: Wald's test in the regression on lagged samples, with no condition squared.

With the regressors factored as ``Q R``, the *effects* are the targets in the basis ``Q``. If the
tested regressors come last, the sum of their squared effects is what only they explain.
"""

from collections.abc import Sequence

import numpy as np
import scipy.special
from scipy.linalg import get_lapack_funcs, solve_triangular

from ..._base import checks
from ..._base.arrays import Array, adjoint, lazy
from ..._base.errors import FitWarning, warn
from ..._fitting.diagnosis import describe_exact
from ..._linalg.entries import inverse_submatrix
from ..._linalg.factorization import Factorization
from . import link_warnings
from .estimators import fit_warnings, moments
from .estimators.moments import Regression
from .link_warnings import Link
from .standard_errors import coefficient_variances, factor_regressors
from .summary import Fit

_EPS = float(np.finfo(float).eps)
_PANEL = 16
_CLEAR = 8.0  # a squared t statistic, which chance passes one time in 200


def _regression(fit: Fit, coefs: Array, noise_cov: Array, rows: int) -> Regression | None:
    """Least squares at the model's order, whatever its method; None if the fit kept too little."""
    m = len(noise_cov)
    if fit.triangle is not None:
        effects = fit.triangle @ coefs.swapaxes(1, 2).reshape(-1, m)
        return Regression(fit.triangle, effects, rows * noise_cov)
    if not fit.moments or "inverse_root" in fit.moments:
        return None
    return moments.regression(fit.moments, rows, bool(fit.demean), fit.loading)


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
    return adjoint(vectors) @ (columns / scales) / np.sqrt(np.maximum(shares, _EPS))[:, None]


class Tests:
    """The Granger tests of a fit, which has ``rows`` residuals, ``spare`` more than unknowns."""

    def __init__(
        self,
        coefs: Array,
        noise_cov: Array,
        names: Sequence[str] | None,
        fit: Fit,
        rows: int,
        spare: int,
    ) -> None:
        if not len(coefs):
            raise ValueError("a model of order 0 has no lags to test")
        self._coefs, self._noise_cov, self._fit = coefs, noise_cov, fit
        self._rows, self._spare = rows, spare
        found = self._regression = _regression(fit, coefs, noise_cov, rows)
        decays = link_warnings.decays(fit, found, len(coefs), len(noise_cov), rows)
        self._judge = link_warnings.Judge(
            fit, coefs, noise_cov, names, rows, spare, decays, found is None
        )

    @lazy
    def _regressors(self) -> Factorization:
        return factor_regressors(self._fit, len(self._coefs))

    @lazy
    def _is_rounded(self) -> bool:
        """Whether the tests come from sums that have too few digits."""
        if self._regression is not None:
            return self._regression.is_rounded
        if self._fit.moments:  # Burg's lattice, which forms no such sums
            return False
        variances = self._regressors.matrix.blocks[0].diagonal().real
        inflation = (coefficient_variances(self._regressors) @ variances).sum()
        return bool(inflation > moments.ROUNDED_CONDITION / 100)

    def _effects(self, sources: list[int], lags: int) -> tuple[Array, Array, Array]:
        """The results of `_extra_effects`, and the residuals' scatter on the same scale."""
        (p, m, _), found, kept = self._coefs.shape, self._regression, self._fit.moments
        tested = np.outer(np.arange(p) < lags, np.isin(np.arange(m), sources)).ravel()
        if found is not None:
            return *_extra_effects(found, tested, self._rows * self._fit.loading), found.scatter
        if kept:  # from Burg's lattice
            basis = np.linalg.qr(adjoint(kept["inverse_root"][tested]))[0]
            effects = adjoint(basis) @ kept["effects"]
        else:  # from the model's own coefficients and autocovariance
            columns = np.add.outer(m * np.arange(p - lags, p), sources).ravel()
            weights = self._coefs[lags - 1 :: -1, :, sources].swapaxes(1, 2).reshape(-1, m)
            effects = _whiten(inverse_submatrix(self._regressors, columns).conj(), weights)
        return effects, np.zeros_like(effects), self._noise_cov

    def _needs_last_lag(self, channels: list[int]) -> bool:
        """Whether the last lag clearly helps any of the channels to predict itself.

        If so, as for a series that stays near a trend, that lag cannot make up for a unit root.
        """
        if (found := self._regression) is None:
            return False
        own = np.abs(found.effects[-len(self._noise_cov) :].diagonal()) ** 2
        return bool((self._spare * own > _CLEAR * found.scatter.diagonal().real)[channels].any())

    def links(
        self, sources: list[int], groups: list[list[int]], lags: int | None = None
    ) -> list[Link]:
        """Test that lags 1 to ``lags`` of the sources do not enter each group of equations."""
        (p, m, _), spare = self._coefs.shape, self._spare
        lags = p if lags is None else checks.integer(lags, "lags", 1, p)
        effects, bias, scatter = self._effects(sources, lags)
        both, parts, links = np.concatenate([effects, bias]).T, effects.itemsize // 8, []
        for targets in groups:
            white = _whiten(scatter[targets][:, targets], both[targets])
            sizes = spare * (np.abs(white) ** 2).reshape(len(targets), 2, -1).mean(axis=(0, 2))
            df = parts * len(effects) * len(targets), parts * m * spare
            pairs = np.array([(i, j) for i in targets for j in sources if i != j], int)
            test = float(sizes[0]), df, float(sizes[1])
            has_spare = lags < p and not self._needs_last_lag(sources + targets)
            links.append(Link(sources, targets, *test, pairs.reshape(-1, 2).T, has_spare))
        return links

    def warn_of(self, links: list[Link]) -> None:
        """Give one warning for each cause that may mislead these tests."""
        fit_warnings.warn_if_loading_hides_links(self._noise_cov, self._fit.loading)
        causes: dict[str, list[tuple[float, str]]] = {}
        exact = [] if self._regression is None else self._regression.exact_channels()
        for link in links:
            # Residuals that are only rounding would trigger the other checks, so those are skipped.
            if own := [c for c in exact if c in link.targets or self._is_rounded]:
                cause = describe_exact(own[0], self._judge.names)
                found = {"exact": f"{cause}, so its residuals are only rounding. Drop that channel"}
            else:
                found = self._judge.causes(link)
                if self._is_rounded:
                    remark = "" if self._fit.demean else link_warnings.KEPT_MEAN
                    found["rounded"] = link_warnings.ROUNDED + remark
            for cause, words in found.items():
                causes.setdefault(cause, []).append((link.pvalue, words))
        for said in causes.values():
            pvalue, words = min(said)
            # Among many tests a few show a cause by chance, which matters only if they find a link.
            if len(said) > len(links) / 10 or pvalue < 0.05 / len(said):
                subject = f"{len(said):,} of the {len(links):,} Granger tests"
                subject = subject if len(links) > 1 else "this Granger test"
                warn(f"{subject} may find a link that is not there: {words}", FitWarning)

    def of_pairs(self, lags: int | None) -> tuple[Array, tuple[int, int], Array]:
        """The statistics from each ``j`` to each other ``i``, their df, and their p-values."""
        m = len(self._noise_cov)
        statistics, links = np.empty((m, m)), []
        for j in range(m):
            column = self.links([j], [[i] for i in range(m)], lags)
            statistics[:, j], df = [link.statistic for link in column], column.pop(j).df
            links += column
        self.warn_of(links)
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
