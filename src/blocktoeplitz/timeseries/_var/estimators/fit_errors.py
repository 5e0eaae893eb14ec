"""Errors for a singular sample covariance, in the recording's terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._base.arrays import Array
from ...._base.errors import NotPositiveDefiniteError
from ...._linalg.diagnosis import channel_label, dependence, dependent_channel
from ...._linalg.factor import factor
from ...._linalg.factorization import Factorization


class FitErrors(NamedTuple):
    """The settings of a fit that decide whether its samples are refused, and in what words."""

    names: Sequence[str] | None
    loading: float
    demean: bool
    is_smooth: bool = False
    """Whether the loading is on the taps' differences, which leaves their level free."""

    @property
    def has_ridge(self) -> bool:
        return bool(self.loading) and not self.is_smooth

    def _error(self, cause: str, minor: int) -> NotPositiveDefiniteError:
        remedy = "or pass a larger loading=" if self.loading else "or pass loading="
        remedy = 'or pass loading= with penalty="ridge"' if self.is_smooth else remedy
        return NotPositiveDefiniteError(f"{cause}, {remedy}", minor)

    def require_varying(self, covariance: Array) -> None:
        silent = np.flatnonzero(covariance.diagonal().real <= 0)
        if silent.size and not self.has_ridge:
            label, flat = channel_label(int(silent[0]), self.names), ("all zero", "constant")
            cause = f"{label} is {flat[bool(self.demean)]}. Drop that channel"
            raise self._error(cause, int(silent[0]) + 1)

    def require_independent(self, covariance: Array) -> None:
        self.require_varying(covariance)
        if not self.has_ridge and (channel := dependent_channel(covariance)) is not None:
            raise self.dependent(channel)

    def dependent(self, channel: int) -> NotPositiveDefiniteError:
        return self._error(f"{dependence(channel, self.names)}. Drop that channel", channel + 1)

    def predictable(self, minor: int, m: int) -> NotPositiveDefiniteError:
        lag, channel = divmod(minor - 1, m)
        return self._error(
            f"{channel_label(channel, self.names)} is a combination of the other channels and the "
            f"samples up to lag {lag}, as a delayed copy or a noiseless signal is. "
            "Drop that channel, use fewer lags",
            minor,
        )

    def _too_smooth(self, minor: int, m: int) -> NotPositiveDefiniteError:
        """Yule-Walker's error. It suggests Burg, whose lattice does not square the condition."""
        lag, channel = divmod(minor - 1, m)
        return self._error(
            f"to the precision of Yule-Walker, {channel_label(channel, self.names)} is a "
            f"combination of the other channels and the samples up to lag {lag}. For band-pass or "
            'low-pass filtered signals, use method="burg". If it is a delayed copy or a noiseless '
            "signal, drop that channel, use fewer lags",
            minor,
        )

    def factored(self, blocks: Array, workers: int, *, suggest_burg: bool = False) -> Factorization:
        """The factorization of a sample covariance, with the loading."""
        self.require_independent(blocks[0])
        try:
            return factor(blocks, loading=self.loading, workers=workers)
        except NotPositiveDefiniteError as error:
            refusal = self._too_smooth if suggest_burg else self.predictable
            raise refusal(error.minor, blocks.shape[1]) from None
