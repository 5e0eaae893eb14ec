"""*Probes*: fixed white noise, which no structured matrix is blind to.

Solving for a probe, or multiplying by one, tests a matrix. The noise is uniform, and comes from a
linear congruential generator, so that a kernel can make it, and it is the same on every platform.
"""

import numpy as np

from .._base.arrays import Array, real_view
from .._jit.language import kernel, linked, uint64
from .._jit.signatures import Reals1


@kernel
def _fill(x: Reals1) -> None:
    """Fill the vector ``x`` with real noise of unit variance."""
    state = uint64(2004)
    for i in range(len(x)):
        state = state * uint64(6364136223846793005) + uint64(1442695040888963407)  # Knuth's
        x[i] = (float(state >> uint64(11)) * 2.0**-52 - 1.0) * 3.0**0.5


fill_probe = linked(_fill)


def probe(m: int, count: int, n: int, dtype: np.dtype) -> Array:
    """``(m, count, n)`` probes. Unlike a kernel's, complex ones have noise in both parts."""
    noise = np.empty((m, count, n), dtype)
    _fill(real_view(noise).reshape(-1))
    return noise
