"""The records that kernels take."""

from typing import NamedTuple

from .._base.arrays import Array


class CgState(NamedTuple):
    """Conjugate gradients on ``k`` columns: three ``(m, k, n)`` vectors, and three ``(k,)``."""

    x: Array
    r: Array
    direction: Array
    slope: Array
    """``r^H z`` before the last step, where ``z`` is the preconditioned residual."""
    step_size: Array
    """Of the last step; 0 if there was no descent, or the curvature was not positive."""
    energy: Array
    """``r^H r``."""
