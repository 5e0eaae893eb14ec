"""The multichannel Wiener filter."""

from typing import Any

from .._base import checks
from .._base.arrays import Array, adjoint
from .._convolution.correlation import Signal, lagged_products
from ._covariance import averaged, factor_covariance
from ._recording import Recording


def wiener_filter(x: Any, y: Any, n_taps: int, *, loading: float = 0.0) -> Array:
    """The FIR filter that minimises ``sum_t |y[t] - sum_j taps[j] @ x[t-j]|^2``.

    The sum is over all ``t``, with both signals zero outside their range and no mean removed.
    It costs the correlations, by FFT, and one `factor` for all the outputs.

    Parameters
    ----------
    x : (T,) or (T, m_x) array_like or data frame
        The inputs.
    y : (T,) or (T, m_y) array_like or data frame
        The outputs.
    n_taps : int
    loading : float
        Added to the diagonal of the inputs' covariance with divisor ``T``: a ridge penalty.

    Returns
    -------
    taps : (n_taps, m_y, m_x) ndarray

    Examples
    --------
    >>> bt.wiener_filter([1, 2, 3, 0], [0, 2, 4, 6], 2).ravel().round(12) + 0
    array([0., 2.])
    """
    n_taps, loading = checks.integer(n_taps, "n_taps", 1), checks.loading(loading)
    inputs, outputs = Recording(x, "x"), Recording(y, "y")
    inputs.require_time_first()
    outputs.require_time_first()
    m, length, trials = inputs.m, inputs.length, inputs.trials
    if length != outputs.length:
        raise ValueError(f"x and y must have one length, not {length} and {outputs.length} samples")
    if trials != outputs.trials:
        raise ValueError(f"x has {trials} trials, but y has {outputs.trials}")
    if not loading and n_taps * m > trials * (length + n_taps - 1):
        raise ValueError(
            f"n_taps {n_taps} is too high for {length} samples of {m} inputs, which leave the "
            "filter undetermined. Use fewer taps or more samples, or pass loading="
        )
    source = Signal(inputs.samples)
    both = [source, Signal(outputs.samples)]
    sums = lagged_products(both, source, n_taps - 1, checks.worker_count(None))
    own = sums[:, :m] if inputs.samples.dtype.kind == "c" else sums[:, :m].real
    # The regressors x[t], x[t-1], ... run newest first, so the lags form the first block row.
    blocks = adjoint(averaged(inputs, own))
    cross = adjoint(outputs.checked(sums[:, m:])) / (trials * length)
    solution = factor_covariance(blocks, loading, inputs.names, "all zero").solve(
        cross.reshape(n_taps * m, -1)
    )
    return adjoint(solution.reshape(n_taps, m, -1)).copy()
