"""How far a fit can be trusted: standard errors, and tests."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from ..._base import checks
from ..._base.arrays import Array, adjoint, frozen, lazy
from ..._linalg.derived import inverse_submatrix
from ..._linalg.factor import factor
from ..._linalg.factorization import Factorization
from .._samples.piece import Piece
from .._samples.recording import Recording
from .parameters import Parameters

_USUAL_LAGS = 10  # past the order

Channels = int | str | Iterable[int | str]


class HypothesisTest(NamedTuple):
    """A small ``pvalue`` speaks against the hypothesis. For an F test ``df`` is a pair."""

    statistic: float
    df: Any
    pvalue: float


def _white(covariance: Array, columns: Array) -> Array:
    return scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), columns, lower=True)


def _residual_totals(taps: Array, offset: Array, workers: int, piece: Piece) -> Array:
    """Their sum, then how many pairs there are at each lag."""
    residuals = piece.residuals(taps, offset, workers)
    return np.append(residuals.data[residuals.marks(0)].sum(axis=0), residuals.counts())


def _residual_products(taps: Array, offset: Array, workers: int, piece: Piece) -> Array:
    return piece.residuals(taps, offset, workers).lagged_products(len(offset), workers)


class Inference(Parameters):
    def _freedom(self, what: str) -> tuple[int, int]:
        """The number of residuals, and that less the unknowns of one equation."""
        fit = self._fit
        if fit is None or fit.samples is None:
            origin = "built by hand" if fit is None else "made from lags"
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
        """Of the covariance of the last ``order`` samples, oldest first."""
        return factor(self._known_lags[: self.order])

    @lazy
    def _inverse_triangle(self) -> Array | None:
        if self._fit is None or (triangle := self._fit.triangle) is None:
            return None
        return scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))

    def _inverse_moments(self, sources: list[int], rows: int) -> Array:
        """The inverse of the regressors' mean products, at every lag of those channels."""
        p, m, _ = self._coefs.shape
        if (root := self._inverse_triangle) is not None:
            own = root.reshape(p, m, -1)[:, sources].reshape(-1, p * m)
            return rows * own @ adjoint(own)
        inverse = inverse_submatrix(
            self._regressors, np.add.outer(m * np.arange(p), sources).ravel()
        )
        by_lag = inverse.reshape(p, len(sources), p, -1)[::-1, :, ::-1]
        return by_lag.reshape(inverse.shape).conj()

    @property
    def stderr(self) -> Array:
        """``(p, m, m)``: the standard error of each of ``coefs``.

        For least squares it is the usual one, with the degrees of freedom of statsmodels. The
        other methods take the regressors' covariance from the fitted autocovariance.
        """
        (rows, spare), (p, m, _) = self._freedom("stderr"), self._coefs.shape
        if not p:
            return frozen(np.empty((0, m, m)))
        if (root := self._inverse_triangle) is not None:
            inverse = rows * (np.abs(root) ** 2).sum(axis=1).reshape(p, m)
        else:
            inverse = self._regressors.inverse_diagonal()[::-1].diagonal(0, 1, 2).real
        return frozen(self._spread[:, None] * np.sqrt(inverse[:, None, :] / spare))

    def _channels(self, given: Channels, name: str) -> list[int]:
        names, found = self._names or (), []
        several: Any = given if np.iterable(given) and not isinstance(given, str) else [given]
        for channel in several:
            if isinstance(channel, str) and names.count(channel) != 1:
                known = f"its channels are {', '.join(names)}" if names else "it has no names"
                raise ValueError(f"{name} {channel!r} is not one channel of the model: {known}")
            is_name, last = isinstance(channel, str), len(self._mean) - 1
            found.append(
                names.index(channel) if is_name else checks.integer(channel, name, 0, last)
            )
        if not found:
            raise ValueError(f"{name} must name at least one channel")
        return sorted(set(found))

    def _wald_tests(self, sources: list[int], groups: list[list[int]]) -> list[HypothesisTest]:
        """That the sources do not enter each group of equations."""
        (rows, spare), (p, m, _) = self._freedom("granger_test"), self._coefs.shape
        if not p:
            raise ValueError("a model of order 0 has no lags to test")
        weights = self._coefs[:, :, sources].swapaxes(1, 2).reshape(-1, m)
        white, parts = _white(self._inverse_moments(sources, rows), weights), weights.itemsize // 8
        tests = []
        for targets in groups:
            wald = _white(self._noise_cov[np.ix_(targets, targets)], white[:, targets].T)
            statistic, df = (
                spare * float(np.mean(np.abs(wald) ** 2)),
                (parts * wald.size, parts * m * spare),
            )
            tests.append(HypothesisTest(statistic, df, float(scipy.special.fdtrc(*df, statistic))))
        return tests

    def granger_test(self, source: Channels, target: Channels) -> HypothesisTest:
        """The F test that no lag of ``source`` enters the equations of ``target``.

        Each is a channel's index or name, or a list of them. It is Wald's test, as statsmodels'
        ``test_causality``; a complex coefficient counts as two. For ``s`` sources it costs
        O(p^3 s^2 m).

        Examples
        --------
        >>> x = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2)).simulate(500, rng=0)
        >>> model = bt.fit_var(x, 1, method="least-squares")
        >>> model.granger_test(1, 0).pvalue < 1e-6, model.granger_test(0, 1).pvalue < 0.05
        (True, False)
        """
        sources, targets = self._channels(source, "source"), self._channels(target, "target")
        return self._wald_tests(sources, [targets])[0]

    def whiteness(self, x: Any, lags: int) -> HypothesisTest:
        """The portmanteau test that the residuals on ``x`` are uncorrelated at 1 to ``lags``.

        The statistic is ``sum_k |S_k|^2 / T_k``, where ``S_k`` sums the ``T_k`` products of
        whitened residuals ``k`` apart: statsmodels' ``test_whiteness(adjusted=True)``. It has
        ``m^2 (lags - p)`` degrees of freedom, or ``m^2 lags`` for a model built by hand, of
        which nothing was fitted; twice as many if complex. It costs O(T m (m + log lags)).

        Parameters
        ----------
        x
            As for `fit_var`; with gaps if the model was built by hand or fitted across gaps.
        lags : int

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
        return self._portmanteau(recording, lags)

    def _portmanteau(self, recording: Recording, lags: int) -> HypothesisTest:
        (p, m, _), workers = self._coefs.shape, recording.task_workers
        taps = np.concatenate([np.eye(m)[None], -self._coefs])
        counts = np.zeros(1)
        if p + lags < recording.lengths.max():
            totals = recording.sum(partial(_residual_totals, taps, self._offset, workers), p + lags)
            counts = totals[m:].real
        if counts[-1] < 1 or counts[0] <= m:
            raise ValueError(f"x is too short for {lags} lags of residuals of order {p}")
        task = partial(_residual_products, taps, self._offset + totals[:m] / counts[0], workers)
        sums = recording.checked(recording.sum(task, p + lags))
        try:
            whitener = _white(sums[0] / counts[0], np.eye(m))
        except np.linalg.LinAlgError:
            raise ValueError(
                "the residuals are constant or dependent, so cannot be tested"
            ) from None
        sizes = (np.abs(whitener @ sums[1:] @ adjoint(whitener)) ** 2).sum(axis=(1, 2))
        parts, fitted = sums.itemsize // 8, 0 if self._fit is None else p
        statistic, df = parts * float((sizes / counts[1:]).sum()), parts * m * m * (lags - fitted)
        return HypothesisTest(statistic, df, float(scipy.special.chdtrc(df, statistic)))


def usual_whiteness(model: Inference, recording: Recording) -> tuple[int, float, int, float] | None:
    """As `Fit.whiteness`, some lags past the order; None if the runs are too short."""
    longest = int(recording.lengths.max()) - model.order
    lags = min(model.order + _USUAL_LAGS, longest // 4)
    with suppress(ValueError):
        return (lags, *model._portmanteau(recording, lags)) if lags > model.order else None
    return None


def pairwise_pvalues(model: Inference) -> Array:
    """``(m, m)``: `granger_test` from each ``j`` to each ``i``, and 1 on the diagonal."""
    m = len(model.mean)
    pvalues = np.ones((m, m))
    for j in range(m if model.order else 0):
        pvalues[:, j] = [test.pvalue for test in model._wald_tests([j], [[i] for i in range(m)])]
    np.fill_diagonal(pvalues, 1)
    return pvalues
