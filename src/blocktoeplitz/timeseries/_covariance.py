"""The sample autocovariance, and factoring it with errors in the recording's terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array, adjoint
from .._base.errors import NotPositiveDefiniteError
from .._linalg.diagnosis import channel_label, dependence, dependent_channel
from .._linalg.factor import factor
from .._linalg.factorization import Factorization
from ._recording import Recording


def open_recording(x: Any) -> Recording:
    if hasattr(x, "__dask_graph__") and x.__dask_graph__() is not None:
        from ._dask import DaskRecording  # Dask is optional

        recording: Recording = DaskRecording(x)
    else:
        recording = Recording(x)
    recording.require_time_first()
    return recording


def averaged(recording: Recording, sums: Array) -> Array:
    """Lagged products of a recording with itself, as a covariance with divisor ``T``."""
    blocks = recording.checked(sums) / (recording.trials * recording.length)
    blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
    return blocks


def autocovariance(x: Any, max_lag: int, *, demean: bool = True) -> Array:
    """``blocks[k] = sum_t x[t+k] x[t]^H / T`` for ``k`` up to ``max_lag``.

    Divisor ``T`` keeps the block Toeplitz matrix of these lags from being indefinite. The cost
    is O(T m (m + log max_lag)) by FFT, or direct products where those are faster. Samples are
    read in pieces, so a memory map needs little memory.

    Parameters
    ----------
    x : (T,), (T, m) or (trials, T, m) array_like, data frame or Dask array
        Time first. Trials are averaged. A Dask array is reduced on Dask's scheduler.
    max_lag : int
        Below ``T``.
    demean : bool
        First subtract each channel's mean over all trials.

    Returns
    -------
    blocks : (max_lag + 1, m, m) ndarray

    Examples
    --------
    >>> bt.autocovariance([1, -1, 1, -1], 2).ravel()
    array([ 1.  , -0.75,  0.5 ])
    """
    recording = open_recording(x)
    max_lag = checks.integer(max_lag, "max_lag", 0)
    if max_lag >= recording.length:
        raise ValueError(f"max_lag {max_lag} is too high for {recording.length} samples")
    center = recording.mean() if demean else None
    return averaged(recording, recording.lagged_products(center, max_lag))


def factor_covariance(
    blocks: Array, loading: float, names: Sequence[str] | None, flat: str
) -> Factorization:
    """Factor a sample covariance; ``flat`` is the word for a channel with no variance."""
    remedy = "or pass a larger loading=" if loading else "or pass loading="
    if not loading:
        silent = np.flatnonzero(blocks[0].diagonal().real <= 0)
        channel = int(silent[0]) if silent.size else dependent_channel(blocks[0])
        if channel is not None:
            cause = (
                f"{channel_label(channel, names)} is {flat}"
                if silent.size
                else dependence(channel, names)
            )
            raise NotPositiveDefiniteError(f"{cause}. Drop that channel, {remedy}", channel + 1)
    try:
        return factor(blocks, loading=loading)
    except NotPositiveDefiniteError as error:
        lag, channel = divmod(error.minor - 1, blocks.shape[1])
        raise NotPositiveDefiniteError(
            f"{channel_label(channel, names)} is a combination of the other channels and the "
            f"samples up to lag {lag}, as a delayed copy or a noiseless signal is. "
            f"Drop that channel, use fewer lags, {remedy}",
            error.minor,
        ) from None
