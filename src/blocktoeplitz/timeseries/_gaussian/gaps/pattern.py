"""The gaps and the noise that some series share, and the law of their observed entries."""

import numpy as np

from ...._base import checks
from ...._base.arrays import Array, lazy
from ...._linalg.factor import factor
from ...._linalg.factorization import Factorization, system_of
from .covariance import Covariance
from .observed import Complete, Observed
from .supports import Rectangle


def noise_floor(missing: Array, noise: Array) -> Array:
    """``(m,)``: the least noise of each channel. As part of the covariance, that costs nothing."""
    least = np.where(missing, np.inf, noise).min(axis=0)
    return np.where((least > 0) & (least < np.inf), least, 0)


def add_floor(blocks: Array, floor: Array) -> Array:
    own = blocks.copy()
    with np.errstate(over="ignore"):
        own[0] += np.diag(floor)
    return own


class Pattern:
    """``missing`` and any ``noise`` are ``(n, m)``. An ``earlier`` pattern may save some work."""

    def __init__(
        self,
        factorization: Factorization,
        missing: Array,
        noise: Array | None,
        earlier: "Pattern | None",
    ) -> None:
        self.missing, self.noise, system = missing, noise, system_of(factorization)
        self.floor = np.zeros(system.size.m) if noise is None else noise_floor(missing, noise)
        self._rest = None if noise is None else np.where(missing, 0, noise - self.floor)
        if earlier is not None and np.array_equal(earlier.floor, self.floor):
            factorization = earlier._factorization
            if "_whole" in vars(earlier):  # only if it has been built
                self._whole = earlier._whole
        elif self.floor.any():
            blocks = checks.representable(add_floor(system.blocks, self.floor), "the noise")
            factorization = factor(blocks, workers=system.workers)
        self._factorization: Factorization = factorization

    def matches(self, missing: Array, noise: Array | None) -> bool:
        if noise is None or self.noise is None:
            return noise is self.noise and np.array_equal(missing, self.missing)
        return np.array_equal(missing, self.missing) and np.array_equal(noise, self.noise)

    @lazy
    def _whole(self) -> Rectangle:
        n, m = self.missing.shape
        return Rectangle(Covariance(self._factorization), range(n), np.arange(m))

    @lazy
    def observed(self) -> Observed:
        rest = np.zeros(self.missing.shape) if self._rest is None else self._rest
        return Observed(self._whole, self.missing, rest)

    @lazy
    def likelihood(self) -> Complete | Observed:
        """The quickest way to the log-density and its gradient."""
        has_holes = self.missing.any() or (self._rest is not None and self._rest.any())
        return self.observed if has_holes else Complete(self._factorization)
