"""Works out why a matrix is not positive definite, or barely so, and what to do about it."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._base.errors import NotPositiveDefiniteError, warn_inaccurate
from .._base.routines import lapack
from .._solvers.factored import FactoredSystem
from .._solvers.system import equilibrate

_DEPENDENT = 1e-12
"""A channel is a combination of others if they explain all but this share of its variance."""
_ROUNDED_DEPENDENT = 1e-5  # how far below zero rounding to float32 can take that share
_LARGEST_EXAMINED = 500


def channel_label(channel: int, names: Sequence[str] | None = None) -> str:
    return f"channel {channel}" + (f" ({names[channel]!r})" if names else "")


def _own_shares(covariance: Array) -> Array:
    """The share of each channel's variance that earlier ones do not explain.

    It stops at the first channel whose share is not positive.
    """
    with np.errstate(all="ignore"):
        scale = covariance.diagonal().real ** -0.5
        correlation = covariance * scale * scale[:, None]
        factorize = lapack("potrf", correlation.dtype)
        factor, info = factorize(correlation, lower=1)
        if not info:
            return np.abs(factor.diagonal()) ** 2
        last = info - 1
        if not last:
            return np.zeros(1)
        factor, _ = factorize(correlation[:last, :last], lower=1)
        part = lapack("trtrs", factor.dtype)(factor, correlation[:last, last], lower=1)[0]
        return np.append(np.abs(factor.diagonal()) ** 2, min(0.0, 1 - np.vdot(part, part).real))


def dependent_channel(covariance: Array) -> int | None:
    """The first channel, if any, that is a combination of earlier ones. Variances must be > 0."""
    shares = _own_shares(covariance)
    found = np.flatnonzero((shares < _DEPENDENT) & (shares > -_ROUNDED_DEPENDENT))
    return int(found[0]) if found.size else None


def dependence(channel: int, names: Sequence[str] | None = None) -> str:
    return (
        f"{channel_label(channel, names)} duplicates or is a combination of earlier ones "
        "(average-referenced EEG always has such a channel)"
    )


def _float32_explains(blocks: Array, minor: int) -> bool:
    """Whether the entries are float32 numbers, and rounding to those could have done this."""
    parts = np.ascontiguousarray(blocks).view(np.float64)
    with np.errstate(over="ignore", under="ignore"):
        if (parts.astype(np.float32) != parts).any() or (parts.astype(np.float16) == parts).all():
            return False
    if minor > _LARGEST_EXAMINED:
        return True
    m = blocks.shape[1]
    leading = blocks[: -(-minor // m)]
    lags = equilibrate(leading)[0]
    i, j = np.triu_indices(minor)
    upper = np.zeros((minor, minor), lags.dtype)
    upper[i, j] = lags[i % m, j % m, j // m - i // m]
    return bool(np.linalg.eigvalsh(upper, "U")[0] > -minor * np.finfo(np.float32).eps)


def _cause_and_remedy(blocks: Array, loading: float, minor: int) -> str:
    m = blocks.shape[1]
    lag, channel = divmod(minor - 1, m)
    known = m if lag else minor
    covariance = blocks[0, :known, :known] + loading * np.eye(known)
    variance = covariance[channel, channel].real
    more = "a larger loading=" if loading else "loading="
    if variance == 0:
        return f"Its variance is zero: channel {channel} is silent. Drop it, or pass {more}"
    if variance < 0:
        return f"The variance of channel {channel} is negative, {variance:.6g}. Check blocks[0]"
    if (dependent := dependent_channel(covariance)) is not None:
        return f"It seems that {dependence(dependent)}. Drop that channel, or pass {more}"
    if _float32_explains(blocks, minor):
        # Twice what rounding each entry once can move an eigenvalue by.
        enough = 2 * np.finfo(np.float32).eps * np.abs(blocks).sum((0, 1)).max()
        enough = max(1.5 * enough, 3 * loading)  # so that printing one digit cannot make it less
        return (
            "The entries were rounded to float32 (single precision), and that rounding is a "
            f"likely cause. Compute them in float64, or pass {more} "
            f"(about {enough:.0e} here)"
        )
    if not lag:
        return (
            f"Channel {channel} is more correlated with earlier ones than any covariance allows. "
            f"Check blocks[0], or pass {more}"
        )
    return (
        "Likely the lags were estimated with divisor T-k or edited (divisor T keeps a covariance "
        "definite), or the signal is perfectly predictable, as tones and band-limited signals "
        f"are. Use divisor T, keep only the lags below {lag}, or pass {more}"
    )


def breakdown_error(blocks: Array, loading: float, minor: int) -> NotPositiveDefiniteError:
    """The error for a breakdown of ``blocks``, which do not yet include ``loading``."""
    lag, channel = divmod(minor - 1, blocks.shape[1])
    elsewhere = "solve_toeplitz, or " * (blocks.shape[1] == 1)
    return NotPositiveDefiniteError(
        f"the matrix is not positive definite: leading minor {minor} fails, at lag {lag}, "
        f"channel {channel}. {_cause_and_remedy(blocks, loading, minor)}. For a matrix that is "
        f"meant to be indefinite, use {elsewhere}GeneralBlockToeplitz(blocks).solve",
        minor,
    )


def warn_if_singular(system: FactoredSystem, what: str) -> bool:
    """Warn if the matrix is singular to working precision, and return whether it is."""
    if not system.is_singular:
        return False
    dependent = dependent_channel(system.blocks[0])
    cause = "" if dependent is None else f" It seems that {dependence(dependent)}."
    warn_inaccurate(
        f"the matrix is singular to working precision (condition about {system.condition:.1e}), "
        f"so {what} may be inaccurate.{cause} Pass loading= to add to its diagonal"
    )
    return True
