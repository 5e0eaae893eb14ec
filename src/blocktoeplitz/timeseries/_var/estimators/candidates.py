"""What every estimator of a VAR hands over."""

from collections.abc import Callable
from typing import NamedTuple

from ...._base.arrays import Array


class Estimate(NamedTuple):
    """``x[t] = offset + sum_j coefs[j-1] @ x[t-j] + e[t]``, about the recording's center."""

    coefs: Array
    noise_cov: Array
    offset: Array | None = None
    triangle: Array | None = None
    """For least squares, the upper Cholesky factor of the regressors' sums of products."""
    coef_variances: Array | None = None
    """For Burg, ``(p, m)``: the variance of each regressor's coefficient, for unit noise."""
    moments: dict[str, Array] | None = None
    """For Yule-Walker and Burg, what fixes least squares at this order; see `moments`."""
    end_energies: Array | None = None
    """For Yule-Walker, each channel's summed squared errors in windows that overhang a run."""
    leading: Array | None = None
    """The rows above ``triangle`` in the whole factor: of the constant, then of ``exog`` by lag."""
    exog_coefs: Array | None = None


class Candidates(NamedTuple):
    """The fits of every order up to the highest."""

    logdets: Array
    """The log-determinant of each order's noise covariance."""
    samples: int
    """How many samples each of those covariances is an average over."""
    covariance: Array
    """The samples' covariance at lag 0, without the loading."""
    estimate: Callable[[int], Estimate]
    blocks: Array | None = None
    """The autocovariance that the fits reproduce, where the method gives one."""
    partial: Array | None = None
    """The last coefficient of each order; without it, that comes from ``blocks``."""
