"""The two halves of a step of conjugate gradients, on ``(m, k, n)`` columns.

``state`` is ``(x, r, direction)``. The rows of ``scalars`` are each column's ``r^H z`` and
``r^H r``.
"""

from typing import Any

from ..._jit.compiler import kernel
from ..loops import add_row, row_product, scale_row


@kernel
def turn(z: Any, state: Any, scalars: Any) -> None:
    """Find the next direction, given the preconditioned residual ``z``."""
    _, r, direction = state
    m, k, n = z.shape
    for j in range(k):
        energy = 0.0
        for row in range(j, m * k, k):
            energy += row_product(r, row, z, row)
        for row in range(j, m * k, k):
            scale_row(direction, row, energy / scalars[0, j])
            add_row(direction, row, z, row, 0, n, 1.0)
        scalars[0, j] = energy


@kernel
def advance(image: Any, state: Any, scalars: Any) -> None:
    """Move along the direction, given its image.

    At curvature that is not positive, the column is left alone and its ``r^H z`` at zero.
    """
    x, r, direction = state
    m, k, n = image.shape
    for j in range(k):
        curvature = 0.0
        for row in range(j, m * k, k):
            curvature += row_product(direction, row, image, row)
        if not (scalars[0, j] > 0 and curvature > 0):
            scalars[0, j] = 0.0
            continue
        size, scalars[1, j] = scalars[0, j] / curvature, 0.0
        for row in range(j, m * k, k):
            add_row(x, row, direction, row, 0, n, size)
            add_row(r, row, image, row, 0, n, -size)
            scalars[1, j] += row_product(r, row, r, row)
