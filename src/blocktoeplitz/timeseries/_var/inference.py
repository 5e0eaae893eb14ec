"""How far a fit can be trusted: standard errors, and tests."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from ..._base import checks
from ..._base.arrays import Array, frozen, lazy
from ..._base.errors import FitWarning, NotPositiveDefiniteError, warn
from ..._base.public import public
from ..._linalg.derived import inverse_submatrix
from ..._linalg.factor import factor
from ..._linalg.factorization import Factorization
from ..._recordings.recording import Recording
from . import link_warnings, wald
from . import whiteness as _whiteness
from .estimators import fit_warnings, moments
from .link_warnings import Link
from .parameters import Channels, Parameters

_ALIKE = 0.05  # how far the logarithms of variances may differ, for them to be taken as one
_CLEAR = 8.0  # a squared t statistic, which chance passes one time in 200
_USUAL_LAGS = 10  # past the order


@public
class HypothesisTest(NamedTuple):
    """What `VARModel.granger_test` and `VARModel.whiteness` return.

    Attributes
    ----------
    statistic : float
        The F statistic of `granger_test`, or the chi-squared one of `whiteness`.
    df : int or (int, int)
        The degrees of freedom; for an F test, those of the numerator and the denominator.
    pvalue : float
        The chance of so large a statistic if there were no link, or if the residuals were white.
    """

    statistic: float
    df: Any
    pvalue: float


def _yule_walker_variances(blocks: Array, sizes: Array) -> Array:
    """As `Estimate.coef_variances`, if each order's last coefficient has a variance in ``sizes``.

    Each order adds one term to the inverse covariance. Orders of about the same size are taken
    together, so a long recording needs one factorization.
    """
    bands = np.floor(np.log(sizes[0] / sizes) / _ALIKE)
    variances, before = np.zeros((2, len(sizes), blocks.shape[1]))
    start = 0
    for stop in (np.flatnonzero(np.diff(bands, append=np.inf)) + 1).tolist():
        inverse = factor(blocks[:stop]).inverse_diagonal()[::-1].diagonal(0, 1, 2).real
        variances[:stop] += sizes[start:stop].mean() * (inverse - before[:stop])
        before[:stop], start = inverse, stop
    return variances


def _test(link: Link) -> HypothesisTest:
    pvalue = float(scipy.special.fdtrc(*link.df, link.statistic))
    return HypothesisTest(link.statistic, link.df, pvalue)


class Inference(Parameters):
    def _freedom(self, what: str) -> tuple[int, int]:
        """The number of residuals, and how many are *spare*: that less one equation's unknowns.

        It raises for a model that was not fitted to samples, naming ``what`` needed them.
        """
        fit = self._fit
        if fit is None or fit.samples is None:
            origin = "built by hand" if fit is None else "made from lags"
            origin = "from the file of an earlier release" if fit and not fit.method else origin
            raise ValueError(
                f"{what} needs the number of samples, which a model {origin} does not have; "
                "fit it with fit_var"
            )
        # Older pickles have neither of these.
        rows = fit.samples - self.order if fit.rows is None else fit.rows
        demean = self._mean.any() if fit.demean is None else fit.demean
        if (spare := rows - self._coefs.shape[0] * len(self._mean) - int(demean)) < 1:
            raise ValueError(
                f"{what} needs more residuals than the {rows - spare} unknowns of an equation"
            )
        return rows, spare

    @lazy
    def _regressors(self) -> Factorization:
        """The factorization of the covariance of the last ``order`` samples, oldest first."""
        try:
            return factor(self._known_lags[: self.order])
        except NotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(
                "the model's autocovariance is too nearly singular for its standard errors and "
                'tests. Fit it again with method="least-squares"',
                error.minor,
            ) from None

    @lazy
    def _stderr(self) -> Array:
        (rows, spare), (p, m, _), fit = self._freedom("stderr"), self._coefs.shape, self._fit
        assert fit is not None
        if not p:
            return np.empty((0, m, m))
        spread = self._spread
        if fit.triangle is not None:
            root = scipy.linalg.solve_triangular(fit.triangle, np.eye(p * m))
            variances = (np.abs(root) ** 2).sum(axis=1).reshape(p, m) * rows / spare
        elif fit.counts is None or fit.residual_variances is None:  # an older pickle
            variances = self._regressors.inverse_diagonal()[::-1].diagonal(0, 1, 2).real / spare
        else:
            # Order k has counts[k] products. Burg divides by that, and Yule-Walker by counts[0].
            total, counts = float(fit.counts[0]), fit.counts[1:]
            if fit.coef_variances is None:
                sizes, spread = counts / total**2, np.sqrt(fit.residual_variances)
                variances = _yule_walker_variances(self._known_lags, sizes)
            else:
                sizes, variances = 1 / counts, fit.coef_variances
            # That much of the noise went into the fit.
            variances = variances / (1 - m * sizes.sum() - bool(fit.demean) / total)
        return spread[:, None] * np.sqrt(variances[:, None, :])

    @property
    def stderr(self) -> Array:
        """The ``(p, m, m)`` standard errors of `coefs`, for a model from `fit_var`.

        For least squares it is the usual one, with the degrees of freedom of statsmodels. The
        other methods take the regressors' covariance from the fitted autocovariance, and allow
        for the number of products at each lag, which in short trials falls quickly.
        A `FitWarning` says if the ends of the recording spoil those of Yule-Walker.
        """
        errors, fit = self._stderr, self._fit
        assert fit is not None
        if self.order and fit.counts is not None and fit.residual_variances is not None:
            noise = self._noise_cov.diagonal().real
            fit_warnings.judge_stderr(noise, fit.residual_variances, fit.counts, self._names)
        return frozen(errors.view())

    @lazy
    def _regression(self) -> moments.Regression | None:
        assert self._fit is not None
        rows = self._freedom("granger_test")[0]
        return wald.regression(self._fit, self._coefs, self._noise_cov, rows)

    @lazy
    def _judge(self) -> link_warnings.Judge:
        assert self._fit is not None
        (rows, spare), (p, m, _) = self._freedom("granger_test"), self._coefs.shape
        fit, found = self._fit, self._regression
        decays = link_warnings.decays(fit, found, p, m, rows)
        return link_warnings.Judge(
            fit, self._coefs, self._noise_cov, self._names, rows, spare, decays, found is None
        )

    @lazy
    def _is_rounded(self) -> bool:
        """Whether the tests come from sums that have too few digits."""
        if self._regression is not None:
            return self._regression.is_rounded
        if self._fit and self._fit.moments:
            return False
        inverse = self._regressors.inverse_diagonal().diagonal(0, 1, 2).real
        inflation = (inverse @ self._known_lags[0].diagonal().real).sum()
        return bool(inflation > moments.ROUNDED_CONDITION / 100)

    def _own_effects(self, sources: list[int], lags: int) -> Array:
        """As `wald.extra_effects`, from the model's own coefficients and autocovariance."""
        p, m, _ = self._coefs.shape
        columns = np.add.outer(m * np.arange(p - lags, p), sources).ravel()
        inverse = inverse_submatrix(self._regressors, columns)
        weights = self._coefs[lags - 1 :: -1, :, sources].swapaxes(1, 2).reshape(-1, m)
        return wald.whitened(inverse.conj(), weights)

    def _needs_last_lag(self, channels: list[int], spare: int) -> bool:
        """Whether the last lag clearly helps any of the channels to predict itself.

        It does for a series that stays near a trend, and is then no spare lag for a unit root.
        """
        if (found := self._regression) is None:
            return False
        own = np.abs(found.effects[-len(self._mean) :].diagonal()) ** 2
        return bool((spare * own > _CLEAR * found.scatter.diagonal().real)[channels].any())

    def _links(
        self, sources: list[int], groups: list[list[int]], lags: int | None = None
    ) -> list[Link]:
        """The tests that the sources do not enter each group of equations."""
        (rows, spare), (p, m, _) = self._freedom("granger_test"), self._coefs.shape
        if not p:
            raise ValueError("a model of order 0 has no lags to test")
        assert self._fit is not None
        lags, kept = p if lags is None else checks.integer(lags, "lags", 1, p), self._fit.moments
        tested = np.outer(np.arange(p) < lags, np.isin(np.arange(m), sources)).ravel()
        if (found := self._regression) is None:
            effects = (
                wald.lattice_effects(kept, tested) if kept else self._own_effects(sources, lags)
            )
            scatter = self._noise_cov
            bias = np.zeros_like(effects)
        else:
            scatter = found.scatter
            effects, bias = wald.extra_effects(found, tested, rows * self._fit.loading)
        both, parts, links = np.concatenate([effects, bias]).T, effects.itemsize // 8, []
        for targets in groups:
            white = wald.whitened(scatter[targets][:, targets], both[targets])
            sizes = spare * (np.abs(white) ** 2).reshape(len(targets), 2, -1).mean(axis=(0, 2))
            df = parts * len(effects) * len(targets), parts * m * spare
            pairs = np.array([(i, j) for i in targets for j in sources if i != j], int)
            test = float(sizes[0]), df, float(sizes[1])
            has_spare = lags < p and not self._needs_last_lag(sources + targets, spare)
            links.append(Link(sources, targets, *test, pairs.reshape(-1, 2).T, has_spare))
        return links

    def _warn_of(self, links: list[Link]) -> None:
        """Give one warning for each cause that may mislead these tests."""
        causes: dict[str, list[tuple[float, str]]] = {}
        for link in links:
            for cause, words in self._judge.causes(link).items():
                causes.setdefault(cause, []).append((_test(link).pvalue, words))
        if self._is_rounded:
            causes["rounded"] = [(0.0, link_warnings.ROUNDED)] * len(links)
        for said in causes.values():
            pvalue, words = min(said)
            # Among many tests a few show a cause by chance, which matters only if they find a link.
            if len(said) > len(links) / 10 or pvalue < 0.05 / len(said):
                subject = f"{len(said):,} of the {len(links):,} Granger tests"
                subject = subject if len(links) > 1 else "this Granger test"
                warn(f"{subject} may find a link that is not there: {words}", FitWarning)

    def granger_test(
        self, source: Channels, target: Channels, *, lags: int | None = None
    ) -> HypothesisTest:
        """Test whether the past of ``source`` helps to predict ``target``, by an F test.

        The hypothesis is that no lag of ``source`` enters the equations of ``target``. It is Wald's
        test, as statsmodels' ``test_causality``; a complex coefficient counts as two. For ``s``
        sources it costs O(p^3 m^2 s), after O(p^3 m^3) once.

        The model must come from `fit_var`. Whichever method fitted it, the test is that of least
        squares at the same order. But if ``(p + 1) m`` is over 4,096, Yule-Walker and Burg test
        their own coefficients.

        Parameters
        ----------
        source, target : int, str, or a list of them
            Channels, by index or by name.
        lags : int, optional
            Test only lags 1 to ``lags``; by default all. For series with a unit root, fit one
            more lag than they need and leave it out here: that is Toda and Yamamoto's test.

        Returns
        -------
        HypothesisTest
            A small ``pvalue`` says that there is a link.

        Warns
        -----
        FitWarning
            If filtering, a trend or unit root, an evoked response, shared volatility, the
            loading or too few samples would make it find links that are not there.

        Examples
        --------
        >>> x = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2)).simulate(500, rng=0)
        >>> model = bt.fit_var(x, 1, method="least-squares")
        >>> model.granger_test(1, 0).pvalue < 1e-6, model.granger_test(0, 1).pvalue < 0.05
        (True, False)
        """
        sources = sorted(self._channels(source, "source"))
        targets = sorted(self._channels(target, "target"))
        links = self._links(sources, [targets], lags)
        self._warn_of(links)
        return _test(links[0])

    def whiteness(self, x: Any, lags: int) -> HypothesisTest:
        """Test whether the residuals on ``x`` are uncorrelated, by a portmanteau test.

        The statistic is ``sum_k |S_k|^2 / T_k``, where ``S_k`` sums the ``T_k`` products of
        whitened residuals ``k`` apart: statsmodels' ``test_whiteness(adjusted=True)``. It has
        ``m^2 (lags - p)`` degrees of freedom, or ``m^2 lags`` for a model built by hand, of
        which nothing was fitted; twice as many if complex. It costs O(T m (m + log lags)).

        Parameters
        ----------
        x
            As for `fit_var`; with gaps if the model was built by hand or fitted across gaps.
        lags : int
            Lags 1 to ``lags`` are tested. For a fitted model it must be above the order.

        Returns
        -------
        HypothesisTest
            A small ``pvalue`` says that the residuals are correlated.

        Warns
        -----
        FitWarning
            If it rejects a fitted model, but many channels, short trials or few lags would make
            the right model's statistic as large.

        Examples
        --------
        >>> x = bt.VARModel([0.5, 0.3], 1).simulate(2000, rng=0)
        >>> [bt.fit_var(x, order).whiteness(x, 10).pvalue < 0.01 for order in (1, 2)]
        [True, False]
        """
        lags = checks.integer(lags, "lags", 1)
        if self._fit is not None and lags <= self.order:
            raise ValueError(f"lags must be above the fitted order, {self.order}, not {lags}")
        recording = self._opened(x, self._fit is None or self._fit.has_gaps)
        recording.require_finite('fill the gap, or fit the model with nan_policy="omit"')
        recording.center = self._center.astype(np.result_type(self._center, recording.dtype))
        test, pairs = self._portmanteau(recording, lags)
        if (fit := self._fit) is not None and fit.samples and test.pvalue < 0.05:
            pairs *= (fit.rows or fit.samples) / pairs[0]
            extra = _whiteness.surplus(
                self._coefs, self._noise_cov, fit.blocks, fit.triangle, pairs
            )
            if _whiteness.is_inconclusive(test.statistic, test.df, extra):
                warn(
                    "this p-value does not show that the residuals are correlated: with many "
                    "channels, short trials or few lags, the right model's statistic may average "
                    f"{test.df + extra:.0f} and not {test.df}. Compare orders by their criteria",
                    FitWarning,
                )
        return test

    def _portmanteau(
        self, recording: Recording, lags: int, *, hold: bool = False
    ) -> tuple[HypothesisTest, Array]:
        (p, m, _), offset = self._coefs.shape, self._offset
        statistic, pairs = _whiteness.portmanteau(recording, self._coefs, offset, lags, hold=hold)
        parts = np.result_type(self._coefs, recording.dtype).itemsize // 8
        df = parts * m * m * (lags - (0 if self._fit is None else p))
        return HypothesisTest(statistic, df, float(scipy.special.chdtrc(df, statistic))), pairs


def usual_whiteness(model: Inference, recording: Recording) -> tuple[int, float, int, float] | None:
    """As `Fit.whiteness`, some lags past the order; None if the runs are too short."""
    longest = int(recording.lengths.max()) - model.order
    lags = min(model.order + _USUAL_LAGS, longest // 4)
    if lags > model.order:
        with suppress(ValueError):
            return (lags, *model._portmanteau(recording, lags, hold=True)[0])
    return None


def pairwise_pvalues(model: Inference) -> Array:
    """``(m, m)``: `granger_test` from each ``j`` to each ``i``, and 1 on the diagonal."""
    m = len(model.mean)
    pvalues, links = np.ones((m, m)), []
    for j in range(m if model.order else 0):
        links += model._links([j], [[i] for i in range(m) if i != j])
    for link in links:
        pvalues[link.targets[0], link.sources[0]] = _test(link).pvalue
    if links:
        model._warn_of(links)
    return pvalues
