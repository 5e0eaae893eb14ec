"""One step of conjugate gradients on ``(m, k, n)`` columns, each with its own step sizes."""

from typing import Any

from .codegen.jit import kernel, linked
from .codegen.views import carve
from .loops import add_row, row_product, scale_row
from .operators import apply_matrix

_apply_matrix = linked(apply_matrix)


@kernel
def step(matrix: Any, z: Any, state: Any, scalars: Any, table: Any, work: Any) -> None:
    """Update ``state = (x, r, direction)``, given the preconditioned residual ``z``.

    The rows of ``scalars`` are each column's last ``r^H z``, and the new ``r^H r``. The first
    is left at zero, and the column alone, at curvature that is not positive.
    """
    x, r, direction = state
    m, k, n = z.shape
    image, work = carve(work, z.shape, z)
    for j in range(k):
        energy = 0.0
        for row in range(j, m * k, k):
            energy += row_product(r, row, z, row)
        for row in range(j, m * k, k):
            scale_row(direction, row, energy / scalars[0, j])
            add_row(direction, row, z, row, 0, n, 1.0)
        scalars[0, j] = energy
    _apply_matrix(matrix, direction, image, table, work)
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
