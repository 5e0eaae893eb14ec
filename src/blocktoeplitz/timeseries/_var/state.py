"""What a `VARModel` holds: its parameters, its labels, and the record of its fit."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._convolution.long_series import filtered
from ..._solvers.least_squares.windows import Exog


class Fit(NamedTuple):
    """The record of how a model was fitted.

    Pickles hold it by position, so a new field goes last and has a default.
    """

    blocks: Array | None
    """The autocovariance up to the highest order tried; least squares has none."""
    criteria: dict[str, Array] | None = None
    samples: int | None = None
    chosen_by: str | None = None
    method: str | None = "yule-walker"
    """None for a model built by hand; empty for one from a file that did not record it."""
    partial: Array | None = None
    """The last coefficient of each order, where that does not come from ``blocks``."""
    has_gaps: bool = False
    """Whether the fit allowed gaps, even if it met none. If so, later samples may have them."""
    rows: int = 0
    """How many samples the chosen order can predict."""
    demean: bool = False
    triangle: Array | None = None
    """For least squares, the upper Cholesky factor of the regressors' sums of products."""
    whiteness: tuple[int, float, int, float] | None = None
    """The lags, statistic, degrees of freedom and p-value of `whiteness` on the fitted samples."""
    counts: Array | None = None
    """How many samples each order up to the chosen one can predict."""
    loading: float = 0.0
    coef_variances: Array | None = None
    """For Burg, ``(p, m)``: the variance of each regressor's coefficient, for unit noise."""
    moments: dict[str, Array] | None = None
    """For Yule-Walker and Burg, what fixes least squares at this order; see `moments`."""
    residual_variances: Array | None = None
    """One for each channel. Yule-Walker's leave out the ends, which its ``noise_cov`` includes."""
    symptoms: dict[str, Array] | None = None
    """Measures of what would make `granger_test` mislead; see `symptoms`."""
    step: tuple[float, str] | None = None
    """As in `Variable`."""
    leading: Array | None = None
    """The rows above ``triangle`` in the whole factor: of the constant, then of ``exog`` by lag."""


BY_HAND = Fit(None, method=None)


class State(NamedTuple):
    """``x[t] - center = offset + sum_j coefs[j-1] @ (x[t-j] - center) + e[t]``, and any inputs.

    The center differs from the mean only after least squares: near a unit root, its mean is so far
    from the samples that subtracting it would lose their digits.
    """

    coefs: Array
    noise_cov: Array
    mean: Array
    center: Array
    offset: Array
    fit: Fit
    exog_coefs: Any = None
    names: tuple[str, ...] | None = None
    exog_names: tuple[str, ...] | None = None
    kept: Array | None = None  # this and the next are as in `Expected`
    all_names: tuple[str, ...] | None = None

    @property
    def order(self) -> int:
        return len(self.coefs)

    @property
    def m(self) -> int:
        return len(self.noise_cov)

    @property
    def is_fitted(self) -> bool:
        return self.fit.method is not None

    @property
    def exog(self) -> Exog:
        weights = self.exog_coefs
        return Exog() if weights is None else Exog(weights.shape[2], len(weights) - 1)

    @property
    def reach(self) -> int:
        """How many samples come before the first residual."""
        return max(self.order, self.exog.lags)

    @property
    def noise_variances(self) -> Array:
        return self.noise_cov.diagonal().real

    @property
    def intercept(self) -> Array:
        return self.offset + self.center - self.coefs.sum(axis=0) @ self.center

    @property
    def spare(self) -> int:
        """The number of the fit's residuals, less the unknowns of one equation."""
        return self.fit.rows - self.order * self.m - self.exog.unknowns - self.fit.demean

    @property
    def taps(self) -> Array:
        """``[I, -coefs]``, which filters a series and any outside inputs into residuals."""
        taps = np.zeros((self.reach + 1, self.m, self.m + self.exog.k), self.coefs.dtype)
        taps[0, :, : self.m], taps[1 : self.order + 1, :, : self.m] = np.eye(self.m), -self.coefs
        if self.exog.k:
            taps[: self.exog.lags + 1, :, self.m :] = -self.exog_coefs
        return taps

    def driven(self, exog: Array, count: int) -> Array:
        """``(count, m)``: what the outside inputs add to the equations, at their last times."""
        if not (self.exog.k and count):
            return np.zeros((count, self.m))
        return filtered(self.exog_coefs, exog)[-count:]

    def with_fit(self, **fields: Any) -> "State":
        return self._replace(fit=self.fit._replace(**fields))

    def require_fit(self, what: str) -> None:
        """Raise unless the model was fitted to enough samples, naming ``what`` needs them."""
        if self.fit.samples is None:
            origins = {None: "built by hand", "": "from the file of an earlier release"}
            origin = origins.get(self.fit.method, "made from lags")
            raise ValueError(
                f"{what} needs the number of samples, which a model {origin} does not have; "
                "fit it with fit_var"
            )
        if self.spare <= 0:
            unknowns = self.fit.rows - self.spare
            raise ValueError(
                f"{what} needs more residuals than the {unknowns} unknowns of an equation"
            )


def new_state(coefs: Array, noise_cov: Array, mean: Array | None, fit: Fit) -> State:
    """A state that is centred on its mean, with copies of the arrays in one dtype."""
    parts = coefs, noise_cov, np.zeros(len(noise_cov)) if mean is None else mean
    coefs, noise_cov, mean = (np.array(part, np.result_type(*parts), order="C") for part in parts)
    return State(coefs, noise_cov, mean, mean, np.zeros_like(mean), fit)
