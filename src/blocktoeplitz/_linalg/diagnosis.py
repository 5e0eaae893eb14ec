"""How near a matrix is to singular, why it is not positive definite, and what to do about it."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from .._base.arrays import Array, adjoint, times_power_of_two
from .._base.checks import add_loading
from .._base.errors import NotPositiveDefiniteError, warn_inaccurate
from .._base.routines import lapack
from .._base.tolerances import BOUND
from .._convolution.toeplitz import dense_of, diagonals_of
from .._recursion.record import Breakdown
from .._solvers import factoring
from .._solvers.columns import to_columns, underflows
from .._solvers.factored import FactoredSystem
from .._solvers.from_factors import solve_unchecked
from .._solvers.system import System, equilibrate

_DEPENDENT = 1e-12
"""A channel is a combination of others if they explain all but this share of its variance."""
_ROUNDED_DEPENDENT = 1e-5  # how far below zero rounding to float32 can take that share
_LARGEST_EXAMINED = 500
REGULAR_SHARE = 1e-10
"""A loading of this share of its norm keeps a semidefinite matrix far from singular in float64."""
_PENALTY_SHARE = 1e-8
_FLOAT32_SHARE = 2 * float(np.finfo(np.float32).eps)  # twice what rounding moves an eigenvalue by
_HAGER_STEPS = 4


def channel_label(channel: int, names: Sequence[str] | None = None) -> str:
    return f"channel {channel}" + (f" ({names[channel]!r})" if names else "")


def _norm(blocks: Array) -> float:
    """About the norm of the matrix with that first block column."""
    with np.errstate(over="ignore"):
        return float(np.abs(blocks).sum(axis=(0, 1)).max())


def suggest_loading(blocks: Array, share: float = REGULAR_SHARE, current: float = 0.0) -> str:
    """Words such as ``loading= (about 2e-16 here)``, in the units of the ``(n, m, m)`` blocks.

    The value is at least ``share`` of their norm, and well above the ``current`` loading.
    """
    words = "a larger loading=" if current else "loading="
    amount = 1.5 * max(share * _norm(blocks), 10 * current)  # 1.5, since one digit may round down
    if not 0 < amount < np.inf:
        return words
    variances, remark = blocks[0].diagonal().real, ""
    if variances[variances > 0].min(initial=np.inf) < min(amount, variances.max() / 100):
        remark = ", which swamps the smallest channel, so bring them to like units first"
    return f"{words} (about {amount:.0e} here{remark})"


def suggest_penalty(blocks: Array, loading: float = 0.0) -> str:
    """`suggest_loading` for `lstsq`, whose loading is in the squared units of the ``blocks``."""
    with np.errstate(over="ignore"):
        squares = np.abs(blocks).sum(axis=(0, 1)) ** 2
    return suggest_loading(np.diag(squares)[None], _PENALTY_SHARE, loading)


def _share_to_mend(blocks: Array, share: float, current: float) -> float:
    """A share of the norm that makes the matrix definite as a loading: ``share``, if that does.

    Otherwise it is what a circulant matrix needs, of which this one is a leading part.
    """
    if not 0 < (norm := _norm(blocks)) < np.inf:
        return share
    half = np.fft.fft(blocks / norm, 2 * len(blocks), axis=0) - blocks[0] / norm / 2
    enough = share - 2 * float(np.linalg.eigvalsh((half + adjoint(half)) / 2).min())
    if enough > 2 * share:
        with suppress(Breakdown):
            loaded = add_loading(blocks / norm, max(share, 10 * current / norm))
            factoring.factor(System(loaded, 1), loaded, 0.0, "auto")
            return share
    return max(share, enough)


def dependent_channel(covariance: Array) -> int | None:
    """The first channel, if any, that is a combination of earlier ones. Variances must be > 0."""
    factorize = lapack("potrf", covariance.dtype)
    with np.errstate(all="ignore"):
        scale = covariance.diagonal().real ** -0.5
        correlation = covariance * scale * scale[:, None]
    # A pivot's square is the share of that channel's variance that earlier ones do not explain.
    factor, failed = factorize(correlation, lower=1)
    pivots = factor.diagonal()[: failed - 1 if failed else None].real
    if (is_dependent := pivots**2 < _DEPENDENT).any():
        return int(is_dependent.argmax())
    if not failed:
        return None
    correlation[failed - 1, failed - 1] += _ROUNDED_DEPENDENT
    return None if factorize(correlation[:failed, :failed], lower=1)[1] else failed - 1


def dependence(channel: int, names: Sequence[str] | None = None) -> str:
    return (
        f"{channel_label(channel, names)} duplicates or is a combination of earlier ones "
        "(average-referenced EEG always has such a channel)"
    )


def _is_float32(blocks: Array) -> bool:
    """Whether the entries are float32 numbers, and not just round ones."""
    parts = np.ascontiguousarray(blocks).view(np.float64)
    with np.errstate(over="ignore", under="ignore"):
        is_single = (parts.astype(np.float32) == parts).all()
        return bool(is_single and (parts.astype(np.float16) != parts).any())


def _is_within_float32_rounding(blocks: Array, minor: int) -> bool:
    """Whether rounding to float32 could have made that leading minor fail."""
    if minor > _LARGEST_EXAMINED:
        return True
    row = equilibrate(blocks[: -(-minor // blocks.shape[1])])[0].transpose(2, 0, 1)
    leading = dense_of(diagonals_of(adjoint(row), row), len(row))[:minor, :minor]
    return bool(np.linalg.eigvalsh(leading)[0] > -minor * np.finfo(np.float32).eps)


def _cause_and_remedy(blocks: Array, loading: float, minor: int) -> str:
    m = blocks.shape[1]
    lag, channel = divmod(minor - 1, m)
    known = m if lag else minor
    covariance = blocks[0, :known, :known] + loading * np.eye(known)
    variance = covariance[channel, channel].real
    if variance < 0:
        return f"The variance of channel {channel} is negative, {variance:.6g}. Check blocks[0]"
    is_float32 = _is_float32(blocks)
    share = _share_to_mend(blocks, _FLOAT32_SHARE if is_float32 else REGULAR_SHARE, loading)
    more = suggest_loading(blocks, share, loading)
    if variance == 0:
        return f"Its variance is zero: channel {channel} is silent. Drop it, or pass {more}"
    if (dependent := dependent_channel(covariance)) is not None:
        return f"It seems that {dependence(dependent)}. Drop that channel, or pass {more}"
    if is_float32 and _is_within_float32_rounding(blocks, minor):
        return (
            "The entries were rounded to float32 (single precision), and that rounding is a "
            f"likely cause. Compute them in float64, or pass {more}"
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


def advise_loading(system: FactoredSystem) -> str:
    """The last sentence of a message about a matrix that is too nearly singular."""
    return f"To add to the diagonal, pass {suggest_loading(system.blocks, current=system.loading)}"


def warn_if_singular(system: FactoredSystem, what: str) -> bool:
    """Warn if the matrix is singular to working precision, and return whether it is."""
    if not system.is_singular:
        return False
    dependent = dependent_channel(system.blocks[0])
    cause = "" if dependent is None else f" It seems that {dependence(dependent)}."
    warn_inaccurate(
        f"the matrix is singular to working precision (condition about {system.condition:.1e}), "
        f"so {what} may be inaccurate.{cause} {advise_loading(system)}"
    )
    return True


def warn_if_inaccurate(
    x: Array, b: Array, error: float, advice: Callable[[], str], bound: float = BOUND
) -> None:
    """Warn if the backward error is above the bound, or if ``x`` has all but underflowed."""
    if error > bound:
        figures = f"{error:.1e}, above the usual {bound:.0e}"
        warn_inaccurate(f"the solution has a backward error of {figures}. {advice()}")
    elif underflows(x, b):
        cause = "the solution underflows float64, or nearly so"
        warn_inaccurate(f"{cause}, and may have lost digits; rescale b")


def estimate_condition(system: FactoredSystem) -> float:
    level = np.array(system.exponents.max())  # taken out, so that neither norm overflows
    norm = _one_norm(times_power_of_two(system.blocks, -2 * level))
    with np.errstate(all="ignore"):
        return max(1.0, float(np.ldexp(norm * _inverse_norm(system, level), level)))


def _one_norm(blocks: Array) -> float:
    """The largest column sum, exactly, in O(m^2 n)."""
    magnitudes = np.abs(blocks)
    below = np.cumsum(magnitudes.sum(axis=1), axis=0)
    magnitudes[0] = 0
    above = np.cumsum(magnitudes.sum(axis=2), axis=0)
    return float((below[::-1] + above).max())


def _inverse_norm(system: FactoredSystem, level: Array) -> float:
    """Hager's lower bound on the norm of ``2**level * R^-1``.

    It climbs from two random columns. Users see the estimate, which depends on those columns, so
    they must stay the same in every release. SciPy's estimator draws from the global random state.
    """
    size = system.size
    noise = np.random.default_rng(2004).standard_normal((size.m, 2, size.n * size.parts))
    start = to_columns(noise.view(size.dtype))
    x, best = start / np.abs(start).sum(axis=0), 0.0
    for _ in range(_HAGER_STEPS):
        y = solve_unchecked(system, times_power_of_two(x, level)).value
        estimate = float(np.abs(y).sum(axis=0).max())
        if not np.isfinite(estimate):
            return np.inf
        if estimate <= best:
            break
        slopes = solve_unchecked(system, times_power_of_two(np.sign(y), level)).value
        x, best = np.zeros_like(x), estimate
        x[np.abs(slopes).argmax(axis=0), [0, 1]] = 1
    return best
