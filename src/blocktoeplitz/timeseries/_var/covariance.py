"""The sample autocovariance."""

from typing import Any

from ..._base import checks
from ..._base.arrays import Array
from ..._base.public import public
from ..._fitting.samples import as_covariance, describe
from ..._recordings.opening import open_recording


@public
def autocovariance(
    x: Any,
    max_lag: int,
    *,
    demean: bool = True,
    nan_policy: str = "raise",
    workers: int | None = None,
) -> Array:
    """Return the sample autocovariance, ``blocks[k] = sum_t x[t+k] x[t]^H / T``, to ``max_lag``.

    The divisor ``T`` counts all the samples used, at every lag, so the block Toeplitz matrix of
    these lags is never indefinite. The cost is O(T m (m + log max_lag)) by FFT, or direct products
    where those are faster. Samples are read in pieces, so an array on disk needs little memory.

    Parameters
    ----------
    x : (T,), (T, m) or (trials, T, m) array_like, list of (T_i, m) trials, or data frame
        Time first, unless an xarray's dimensions are named otherwise. No product spans two
        trials. A Dask array is reduced on Dask's scheduler.
    max_lag : int
        The last lag. It must be below the length of the longest trial, or stretch between gaps.
    demean : bool
        First subtract each channel's mean over all trials.
    nan_policy : {"raise", "omit"}
        ``"omit"`` cuts the recording at each sample with a NaN or masked entry, and treats the
        stretches between as trials.
    workers : int, optional
        As for `factor`.

    Returns
    -------
    blocks : (max_lag + 1, m, m) ndarray
        A first block column, as `factor` and `yule_walker` take it.

    Warns
    -----
    FitWarning
        If dates run newest first, jump or repeat, or the trials' channels have different names.

    Examples
    --------
    >>> bt.autocovariance([1, -1, 1, -1], 2).ravel()
    array([ 1.  , -0.75,  0.5 ])
    >>> bt.autocovariance([1, -1, np.nan, 1, -1], 1, nan_policy="omit").ravel()
    array([ 1. , -0.5])
    """
    recording = open_recording(x, nan_policy=nan_policy, workers=workers)
    max_lag = checks.integer(max_lag, "max_lag", 0)
    counts = recording.prepare(max(1, max_lag), demean)
    if not counts[max_lag:].any():
        raise ValueError(f"max_lag {max_lag} is too high for {describe(counts)}")
    return as_covariance(recording.lagged_products(max_lag), int(counts[0]))
