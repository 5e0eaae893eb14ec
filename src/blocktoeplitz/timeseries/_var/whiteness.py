"""The portmanteau statistic of a model's residuals, and when its usual test rejects too often.

``pairs[k]`` is the number of pairs of residuals that are ``k`` apart within one run.
"""

from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
import scipy.special

from ..._base.arrays import Array, adjoint
from ..._linalg.factor import factor
from ..._recordings.piece import Piece
from ..._recordings.recording import Recording
from .autoregression import continued, residual_filter

LEVEL, WORST_LEVEL = 0.05, 0.09  # a test's nominal rate of false rejections, and the most allowed
_RESPONSE_ENTRIES = 1 << 23
_FACTORABLE_GAIN = 1e10  # of a predictor's terms over its error, in variance


def _totals(residuals: Piece) -> Array:
    """The sum of each channel's residuals, followed by the ``pairs``."""
    return np.append(np.einsum("tc,t->c", residuals.data, residuals.marks(0)), residuals.counts())


def _residual_totals(taps: Array, offset: Array, workers: int, piece: Piece) -> Array:
    return _totals(piece.residuals(taps, offset, workers))


def _residual_products(taps: Array, offset: Array, workers: int, piece: Piece) -> Array:
    return piece.residuals(taps, offset, workers).lagged_products(len(offset), workers)


def portmanteau(
    recording: Recording, coefs: Array, offset: Array, lags: int, *, hold: bool = False
) -> tuple[float, Array]:
    """The statistic, and the ``pairs``. ``hold`` keeps the residuals in memory, to save a pass."""
    (p, m, _), workers = coefs.shape, recording.task_workers
    taps = residual_filter(coefs)
    held: list[Piece] = []
    totals = np.zeros(m + 1)
    if hold:
        held = recording.sum(lambda piece: [piece.residuals(taps, offset, workers)], p + lags)
        totals = np.sum([_totals(piece) for piece in held], axis=0)
    elif p + lags < recording.lengths.max():
        totals = recording.sum(partial(_residual_totals, taps, offset, workers), p + lags)
    counts = totals[m:].real
    if counts[-1] < 1 or counts[0] <= m:
        raise ValueError(f"x is too short for {lags} lags of residuals of order {p}")
    mean = totals[:m] / counts[0]
    if hold:
        with np.errstate(all="ignore"):
            for piece in held:
                piece.data -= mean  # only rows within runs are used
            sums = np.sum([piece.lagged_products(m, workers) for piece in held], axis=0)
    else:
        sums = recording.sum(partial(_residual_products, taps, offset + mean, workers), p + lags)
    try:
        root = np.linalg.cholesky(recording.checked(sums)[0] / counts[0])
    except np.linalg.LinAlgError:
        raise ValueError("the residuals are constant or dependent, so cannot be tested") from None
    whitener = scipy.linalg.solve_triangular(root, np.eye(m), lower=True)
    sizes = (np.abs(whitener @ sums[1:] @ adjoint(whitener)) ** 2).sum(axis=(1, 2))
    return sums.itemsize // 8 * float((sizes / counts[1:]).sum()), counts


def _absorbed(
    coefs: Array, noise_cov: Array, blocks: Array | None, triangle: Array | None, pairs: Array
) -> float:
    """How many of an equation's ``p m`` unknowns are spent on the tested correlations.

    The usual test takes it to be all. That is so only if the model's responses die away within
    the tested lags, and the runs are so long that each lag has nearly all the residuals.
    Where it cannot be found cheaply and accurately, it is taken as none.
    """
    (p, m, _), lags = coefs.shape, len(pairs) - 1
    if p * lags * m * m > _RESPONSE_ENTRIES:
        return 0.0
    with suppress(ValueError), np.errstate(all="ignore"):
        shocks = np.zeros((p - 1 + lags, m, m), coefs.dtype)
        shocks[p - 1] = np.linalg.cholesky(noise_cov).T
        responses = continued(coefs, shocks[:0], shocks)
        # The covariance of the regressors, oldest first, with the noise at each lag.
        cross = responses[np.add.outer(np.arange(p), np.arange(lags))].transpose(0, 3, 1, 2)
        weights = pairs[1:] / pairs[0]
        if triangle is not None:
            cross = cross[::-1].reshape(p * m, -1) * np.sqrt(pairs[0])
            white = scipy.linalg.solve_triangular(triangle, cross, "T")
        else:
            assert blocks is not None
            terms = (np.abs(coefs) ** 2 @ blocks[0].diagonal().real).sum(axis=0)
            if (terms > _FACTORABLE_GAIN * noise_cov.diagonal().real).any():
                return 0.0
            weights **= 2  # these methods also fit samples that have no residual
            white = factor(blocks[:p]).whiten(cross.reshape(p * m, -1))
        shares = (np.abs(white) ** 2).reshape(-1, lags, m).sum(axis=(0, 2))
        return min(float(p * m), float(shares @ weights))
    return 0.0


def surplus(
    coefs: Array, noise_cov: Array, blocks: Array | None, triangle: Array | None, pairs: Array
) -> float:
    """About the most by which the right model's statistic exceeds its degrees of freedom."""
    p, m, _ = coefs.shape
    if not p:
        return 0.0
    unspent = p * m - _absorbed(coefs, noise_cov, blocks, triangle, pairs)
    # With many unknowns, the errors of the coefficients correlate the residuals by themselves.
    # That term is a bound found by simulation, up to 32 channels and order 15.
    return coefs.itemsize // 8 * m * (unspent + p * (p + 2) * m * m / pairs[0])


def is_inconclusive(statistic: float, df: int, extra: float) -> bool:
    """Whether a rejection may be due only to a `surplus` that is too large to ignore."""
    level = scipy.special.chdtrc(df + extra, scipy.special.chdtri(df, LEVEL))
    return bool(level > WORST_LEVEL and scipy.special.chdtrc(df + extra, statistic) >= LEVEL)
