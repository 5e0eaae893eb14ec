"""The portmanteau statistic of a model's residuals, and when its usual test rejects too often.

``pairs[k]`` is the number of pairs of residuals that are ``k`` apart within one run.
"""

from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
import scipy.special

from ..._base.arrays import Array, adjoint
from ..._linalg.diagnosis import dependent_channel
from ..._linalg.factorization import factor
from ..._recordings.piece import Piece
from ..._recordings.recording import Recording
from .autoregression import responses
from .state import State

LEVEL, WORST_LEVEL = 0.05, 0.09  # a test's nominal rate of false rejections, and the most allowed
_SUMMARY_LAGS = 10  # past the order
_SMALL_MEAN = 10  # standard deviations of the residuals; a larger mean would cost the sums digits
_RESPONSE_ENTRIES = 1 << 23
_FACTORABLE_GAIN = 1e10  # of a predictor's terms over its error, in variance

Test = tuple[float, int, float]
"""The statistic, its degrees of freedom and its p-value."""


def _residual_products(taps: Array, offset: Array, workers: int, piece: Piece) -> Array:
    """The lagged products of the residuals beside a channel of ones, which gives their sums.

    At lag ``k`` those are the total less each run's first ``k`` residuals, or less its last ``k``.
    """
    residuals, m = piece.residuals(taps, offset, workers), len(offset)
    data, reach = residuals.data, residuals.reach
    firsts, lasts = np.zeros((2, reach + 1, m), data.dtype)
    for heads in residuals.heads():
        firsts[1 : heads.shape[1] + 1] += heads.sum(axis=0)
    lengths = np.minimum(residuals.stops - residuals.starts, reach) * residuals.closes
    for length in np.unique(lengths):
        times = residuals.stops[lengths == length, None] - 1 - np.arange(length)
        lasts[1 : length + 1] += data[times].sum(axis=0)
    total = np.einsum("t,tc->c", residuals.marks(0), data)
    sums = np.empty((reach + 1, m + 1, m + 1), data.dtype)
    sums[:, :m, :m], sums[:, m, m] = residuals.lagged_products(m, workers), residuals.counts()
    sums[:, :m, m] = total - firsts.cumsum(axis=0)
    sums[:, m, :m] = (total - lasts.cumsum(axis=0)).conj()
    return sums


def portmanteau(state: State, recording: Recording, lags: int) -> tuple[Test, Array]:
    """The test of a recording that has the model's center, and the ``pairs``."""
    m, offset, reach = state.m, state.offset, state.reach
    too_short = f"x is too short for {lags} lags of residuals of order {reach}"
    if reach + lags >= recording.lengths.max():
        raise ValueError(too_short)
    for _ in range(2):  # the second pass is only for residuals with a large mean
        task = partial(_residual_products, state.taps, offset, recording.task_workers)
        sums = recording.checked(recording.sum(task, reach + lags))
        pairs = sums[:, m, m].real.copy()
        if pairs[-1] < 1 or pairs[0] <= m:
            raise ValueError(too_short)
        mean = sums[0, :m, m] / pairs[0]
        centering = np.column_stack([np.eye(m), -mean])
        sums = centering @ sums @ adjoint(centering)
        if (np.abs(mean / _SMALL_MEAN) ** 2 < sums[0].diagonal().real / pairs[0]).all():
            break
        offset = offset + mean
    covariance = sums[0] / pairs[0]
    if not (covariance.diagonal().real > 0).all() or dependent_channel(covariance) is not None:
        raise ValueError("the residuals are constant or dependent, so cannot be tested")
    root = np.linalg.cholesky(covariance)
    whitener, parts = scipy.linalg.solve_triangular(root, np.eye(m), lower=True), sums.itemsize // 8
    sizes = (np.abs(whitener @ sums[1:] @ adjoint(whitener)) ** 2).sum(axis=(1, 2))
    free_lags = lags - state.order if state.is_fitted else lags  # which no coefficient has used up
    statistic, df = parts * float((sizes / pairs[1:]).sum()), parts * m * m * free_lags
    return (statistic, df, float(scipy.special.chdtrc(df, statistic))), pairs


def for_summary(state: State, recording: Recording) -> tuple[int, float, int, float] | None:
    """As `Fit.whiteness`, some lags past the order; None if the runs are too short."""
    lags = min(state.order + _SUMMARY_LAGS, (int(recording.lengths.max()) - state.reach) // 4)
    if lags > state.order:
        with suppress(ValueError):
            return (lags, *portmanteau(state, recording, lags)[0])
    return None


def _absorbed(state: State, pairs: Array) -> float:
    """How many of an equation's ``p m`` unknowns are spent on the tested correlations.

    The usual test takes it to be all. That is so only if the model's responses die away within
    the tested lags, and the runs are so long that each lag has nearly all the residuals.
    Where it cannot be found cheaply and accurately, it is taken as none.
    """
    coefs, blocks, triangle = state.coefs, state.fit.blocks, state.fit.triangle
    (p, m, _), lags = coefs.shape, len(pairs) - 1
    if p * lags * m * m > _RESPONSE_ENTRIES:
        return 0.0
    with suppress(ValueError), np.errstate(all="ignore"):
        shocked = responses(coefs, np.linalg.cholesky(state.noise_cov), lags)
        padded = np.pad(shocked, ((p - 1, 0), (0, 0), (0, 0)))
        # The covariance of the regressors, oldest first, with the noise at each lag.
        cross = padded[np.add.outer(np.arange(p), np.arange(lags))].swapaxes(1, 2)
        weights = pairs[1:] / pairs[0]
        if triangle is not None:
            cross = cross[::-1].reshape(p * m, -1) * np.sqrt(pairs[0])
            white = scipy.linalg.solve_triangular(triangle, cross, "T")
        else:
            assert blocks is not None
            terms = (np.abs(coefs * np.sqrt(blocks[0].diagonal())) ** 2).sum(axis=(0, 2))
            if (terms > _FACTORABLE_GAIN * state.noise_variances).any():
                return 0.0
            weights **= 2  # these methods also fit samples that have no residual
            white = factor(blocks[:p]).whiten(cross.reshape(p * m, -1))
        shares = (np.abs(white) ** 2).reshape(-1, lags, m).sum(axis=(0, 2))
        return min(float(p * m), float(shares @ weights))
    return 0.0


def excuse(state: State, pairs: Array, statistic: float, df: int) -> float | None:
    """What the right model's statistic may average, if that alone could explain a rejection."""
    (p, m, _), tail = state.coefs.shape, scipy.special.chdtrc
    if not p or tail(df, statistic) >= LEVEL:
        return None
    unspent = p * m - _absorbed(state, pairs)
    # With many unknowns, the errors of the coefficients correlate the residuals by themselves.
    # That term is a bound found by simulation, up to 32 channels and order 15.
    expected = df + state.coefs.itemsize // 8 * m * (unspent + p * (p + 2) * m * m / pairs[0])
    rejects_too_often = tail(expected, scipy.special.chdtri(df, LEVEL)) > WORST_LEVEL
    return expected if rejects_too_often and tail(expected, statistic) >= LEVEL else None
