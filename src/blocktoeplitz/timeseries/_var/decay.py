"""A short cut to the stability and the lags of a large model whose responses die away quickly.

Let ``A(z) = I - sum_j coefs[j-1] z^j``, and cut the impulse responses ``Psi`` off after some step.
Then ``A(z) Psi(z)`` is the identity but for ``p`` more terms. If their norms add up to less than 1,
``A(z)`` is regular in the unit disc, which proves the model stable. Each step costs O(p m^3), where
the eigenvalues cost O(p^3 m^3).
"""

import numpy as np

from ..._base.arrays import Array
from ..._convolution.correlation import Signal, lagged_products

_LEAST_STATES = 128
_NEGLIGIBLE = 1e-9  # of a response, whose square is then below rounding
_MOST_ENTRIES = 1 << 25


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


def proves_stability(weights: Array) -> bool:
    return _responses(weights, 0.5 / max(1, np.abs(weights).sum((0, 2)).max())) is not None


def lags(weights: Array, noise_root: Array) -> Array | None:
    """Lags 0 to ``p``; None if the model is small, or its responses last too long."""
    if (responses := _responses(weights, _NEGLIGIBLE)) is None:
        return None
    series = Signal((responses @ noise_root).transpose(2, 0, 1))
    found = lagged_products([series], series, len(weights), 1)
    found[0] = (found[0] + found[0].conj().T) / 2
    return found
