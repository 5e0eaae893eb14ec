"""The one estimator of an operator's norm. `_kernels.solve.norms` has its compiled twin."""

import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, energies


def _length(x: Array) -> float:
    """The 2-norm of all the entries, even if their squares would overflow. It wakes no BLAS."""
    peak = float(np.abs(x).max())
    return peak * math.sqrt(energies((x / peak).ravel())) if 0 < peak < math.inf else peak


def largest_eigenvalue(apply: Callable[[Array], Array], start: Array, steps: int = 10) -> float:
    """Estimate the 2-norm of a Hermitian operator from below, by that many power steps.

    ``start`` is a probe of the shape that ``apply`` takes. The result is infinite on overflow.
    """
    x, length = start, _length(start)
    for _ in range(steps):
        length = _length(x := apply(x / length))
        if not 0 < length < math.inf:
            return math.inf if length else 0.0
    return length
