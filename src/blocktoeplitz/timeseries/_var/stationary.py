"""Whether a model is stable, and the law of its consecutive samples, from the coefficients alone.

Near the unit circle the lags are too nearly singular to be factored, or even solved for. So a
square root of their covariance is found first: the reflection coefficients of one channel, or a
triangular factor for several.

A large model whose responses die away quickly has a short cut. Let
``A(z) = I - sum_j coefs[j-1] z^j``, and cut the impulse responses ``Psi`` off after some step.
Then ``A(z) Psi(z)`` is the identity but for ``p`` more terms. If their norms add up to less than 1,
``A(z)`` is regular in the unit disc, which proves the model stable. Each step costs O(p m^3), where
the eigenvalues cost O(p^3 m^3).
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._base.arrays import EPS, REAL, Array, adjoint, lazy
from ..._base.errors import NotPositiveDefiniteError, warn_inaccurate
from ..._convolution.long_series import Signal, lagged_products
from ..._fitting.samples import as_covariance
from ..._kernels.probes import probe
from ..._linalg.factorization import factor, factor_hermitian, system_of
from ..._linalg.polynomials import partial_autocorrelation
from . import autoregression
from .autoregression import step_down, step_up
from .state import State

_UNIT_ROOT = 1 - 1e-12
_LARGEST_EXAMINED = 1000  # states; for more, one channel's poles are not worth finding
_SAFE_GAIN = 1e5  # of variance over noise, up to which rounding cannot matter
_DOUBTFUL_ERROR = 1e-6
_LEAST_STATES = 128
_NEGLIGIBLE = 1e-9  # of a response, whose square is then below rounding
_MOST_ENTRIES = 1 << 25


class Law(NamedTuple):
    """The distribution of consecutive samples of a stable model, in units of its noise."""

    lags: Array
    """``(p + 1, m, m)``: the autocovariance."""
    partial: Array
    """``(p, m, m)``: the last coefficient of the best predictor of each order."""
    colorize: Callable[[Array], Array]
    """Multiplies up to ``p`` samples by the Cholesky factor of their covariance."""


def _scalar_law(reflections: Array, shrinks: Array) -> Law:
    variances = 1 / np.append(shrinks[::-1].cumprod()[::-1], 1)

    def colorize(noise: Array) -> Array:
        scaled = noise[:, 0] * np.sqrt(variances[: len(noise)])
        return step_up(reflections, shrinks, scaled)[:, None]

    lags = step_up(reflections, shrinks, np.append(variances[0], np.zeros(len(shrinks))))
    return Law(lags[:, None, None], reflections[:, None, None], colorize)


def _companion(weights: Array) -> Array:
    p, m, _ = weights.shape
    companion = np.eye(p * m, k=-m, dtype=weights.dtype)
    companion[:m] = np.hstack(list(weights))
    return companion


def _stein_root(triangle: Array, drive: Array) -> Array:
    """The upper triangular ``U`` for which ``P = U U^H`` solves ``P = T P T^H + B B^H``.

    This is Hammarling's method: a column at a time from the last, never forming ``P``.
    """
    root, poles = np.zeros_like(triangle), triangle.diagonal()
    for k in range(len(triangle) - 1, -1, -1):
        pole, drive, row = poles[k], drive[:k], drive[k]
        size = root[k, k] = np.sqrt(np.vdot(row, row).real / ((1 - abs(pole)) * (1 + abs(pole))))
        if not k or not size:
            continue
        mix, shifted = np.append(pole, row / size).conj(), triangle[:k, :k] * -pole.conjugate()
        shifted.flat[:: k + 1] += 1
        known = mix[0] * size * triangle[:k, k] + drive @ mix[1:]
        column = root[:k, k] = scipy.linalg.solve_triangular(shifted, known, check_finite=False)
        image = np.einsum("ij,j->i", triangle[:k, :k], column) + size * triangle[:k, k]
        others = np.linalg.qr(mix[:, None], "complete")[0][:, 1:]
        drive = np.column_stack([image, drive]) @ others
    return root


def _block_law(weights: Array, noise_root: Array) -> Law | None:
    (p, m, _), is_real = weights.shape, weights.dtype.kind != "c"
    form = scipy.linalg.schur(_companion(weights))
    triangle, basis = scipy.linalg.rsf2csf(*form) if is_real else form
    if np.abs(triangle.diagonal()).max() >= 1:
        return None
    state = basis @ _stein_root(triangle, adjoint(basis[:m]) @ noise_root)
    if is_real:
        state = np.hstack([state.real, state.imag])
    past = state.reshape(p, m, -1)[::-1].reshape(p * m, -1)
    rows = np.block([[past, np.zeros((p * m, m))], [np.hstack(list(weights)) @ state, noise_root]])
    lower = adjoint(np.asarray(np.linalg.qr(adjoint(rows), "r")))
    lower *= np.sign(lower.diagonal().real)
    first = scipy.linalg.solve_triangular(lower, np.eye(len(lower), m), lower=True)
    diagonal = np.einsum("iaib->iab", lower.reshape(p + 1, m, p + 1, m))
    lags = (lower[:, :m] @ adjoint(lower[:m, :m])).reshape(-1, m, m)
    lags[0] = (lags[0] + adjoint(lags[0])) / 2

    def colorize(noise: Array) -> Array:
        return (lower[: noise.size, : noise.size] @ noise.ravel()).reshape(noise.shape)

    return Law(lags, -(diagonal @ first.reshape(-1, m, m))[1:], colorize)


class Stationary:
    """A model in units of its noise, and its stationary law in the model's own units.

    A Yule-Walker or Burg fit keeps the autocovariance that it reproduces, which proves the model
    stable and saves finding its law.
    """

    def __init__(self, state: State) -> None:
        self._coefs, self._noise_cov = state.coefs, state.noise_cov
        self._fitted_lags, self._is_scalar = state.fit.blocks, state.m == 1
        self.spread = np.sqrt(state.noise_variances)
        self.weights = state.coefs * self.spread / self.spread[:, None]
        self.correlation = state.noise_cov / np.outer(self.spread, self.spread)

    @lazy
    def noise_root(self) -> Array:
        """The Cholesky factor of `correlation`."""
        return factor_hermitian(self._noise_cov).cholesky() / self.spread[:, None]

    @lazy
    def _radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(_companion(self.weights))).max())

    @lazy
    def is_stable(self) -> bool:
        if self._fitted_lags is not None or not len(self.weights):
            return True
        if self._is_scalar:
            if (lattice := step_down(self.weights.ravel())) is None:
                return False
            if np.abs(lattice[0]).max() < _UNIT_ROOT:
                return True
        small_enough = 0.5 / max(1, np.abs(self.weights).sum((0, 2)).max())
        return _responses(self.weights, small_enough) is not None or self._radius < _UNIT_ROOT

    def require_stable(self, what: str) -> None:
        if self.is_stable:
            return
        why = "it has a pole on or outside the unit circle"
        is_long = self._is_scalar and len(self.weights) > _LARGEST_EXAMINED
        if not is_long and self._radius >= _UNIT_ROOT:
            why = f"it has a pole of modulus {self._radius:.6g}, not below 1"
        raise ValueError(f"the model is unstable (not stationary), so it has no {what}: {why}")

    def _find_law(self, jitter: Array | float) -> Law | None:
        """The law, with each coefficient moved by ``jitter`` rounding units; None if unstable.

        One channel is worked in pairs of floats, so its rounding unit is the square of the usual.
        """
        if not self._is_scalar:
            return _block_law(self.weights * (1 + EPS * jitter), self.noise_root)
        lattice = step_down(self.weights.ravel(), (self.weights * EPS**2 * jitter).ravel())
        return None if lattice is None else _scalar_law(*lattice)

    @lazy
    def _law(self) -> Law:
        self.require_stable("autocovariance")
        if (law := self._find_law(0.0)) is None:
            raise ValueError("the model is too nearly unstable for float64 to give its lags")
        variances = law.lags[0].diagonal().real
        if variances.max() > _SAFE_GAIN:
            p, m, _ = self.weights.shape
            again = self._find_law(probe(p, m, m, REAL))
            error = 1 if again is None else np.abs(again.lags[0].diagonal() / variances - 1).max()
            if error > _DOUBTFUL_ERROR:
                warn_inaccurate(
                    "the model is so nearly unstable that its autocovariance may be off by a "
                    f"relative {error:.0e}. Move its poles away from the unit circle"
                )
        return law

    @lazy
    def _known_lags(self) -> Array | None:
        """The autocovariance to lag ``p`` or beyond, where that needs no `Law`."""
        if self._fitted_lags is not None:
            return self._fitted_lags
        if not len(self.weights):
            return self._noise_cov[None]
        if (responses := _responses(self.weights, _NEGLIGIBLE)) is None:
            return None  # the model is small, or its responses last too long
        series = Signal((responses @ self.noise_root).transpose(2, 0, 1))
        lags = as_covariance(lagged_products([series], series, len(self.weights), 1), 1)
        if lags[0].diagonal().real.max() > _SAFE_GAIN:
            return None
        return lags * np.outer(self.spread, self.spread)

    def autocovariance(self, max_lag: int) -> Array:
        if (lags := self._known_lags) is None:
            lags = self._law.lags * np.outer(self.spread, self.spread)
        known = lags[: min(max_lag, len(self._coefs)) + 1]
        inputs = np.zeros((max_lag + 1 - len(known), *known.shape[1:]))
        later = autoregression.run(self._coefs, known.swapaxes(1, 2), inputs)
        return np.concatenate([known, later.swapaxes(1, 2)])

    @lazy
    def partial(self) -> Array:
        """The last coefficient of the best predictor of each order."""
        if self._known_lags is not None:
            with suppress(NotPositiveDefiniteError):
                return partial_autocorrelation(system_of(factor(self._known_lags)))
        partial = self._law.partial * self.spread[:, None] / self.spread
        partial[-1:] = self._coefs[-1:]
        return partial

    def colorize(self, noise: Array) -> Array:
        """Up to ``p`` samples of white noise, times the Cholesky factor of their covariance."""
        if not len(noise):
            return noise
        if (lags := self._known_lags) is not None:
            # Burg's lags can be too near singular for float64, though its model is fine.
            with suppress(NotPositiveDefiniteError):
                return factor(lags[: len(noise)]).colorize(noise.ravel()).reshape(noise.shape)
        return self._law.colorize(noise) * self.spread


def _responses(weights: Array, limit: float) -> Array | None:
    """``(steps, m, m)``, until the last ``p`` have a norm below ``limit``.

    It gives None if that takes so many steps that the eigenvalues would be quicker.
    """
    (p, m, _), row = weights.shape, np.hstack(list(weights[::-1]))
    if m == 1 or p * m < _LEAST_STATES:
        return None
    found = np.zeros((p + min(4 * p**2 + 20 * p, _MOST_ENTRIES // m**2), m, m), row.dtype)
    found[p - 1] = np.eye(m)
    for step in range(p, len(found)):
        found[step] = row @ found[step - p : step].reshape(p * m, m)
        if step % p == p - 1:
            tail = np.abs(found[step + 1 - p : step + 1]).sum((0, 2)).max()
            if tail < limit:
                return found[p - 1 : step + 1]
            if tail > 1e6:
                break
    return None
