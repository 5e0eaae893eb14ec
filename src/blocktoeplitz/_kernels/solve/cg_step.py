"""The two halves of a step of conjugate gradients.

The caller applies the matrix and the preconditioner between them, so any operator will do. The
vectors are ``(m, k, n)``: column ``j`` is rows ``j``, ``k + j`` and so on, each of ``n`` terms.
Every column has its own step sizes.
"""

from ..._jit.language import kernel
from ..._jit.signatures import Numbers3
from ..layouts import CgState
from ..loops import add_row, row_product, scale_row


@kernel
def update_direction(z: Numbers3, state: CgState) -> None:
    """Find the next direction, given the preconditioned residual ``z``."""
    m, k, n = z.shape
    for j in range(k):
        slope = 0.0
        for row in range(j, m * k, k):
            slope += row_product(state.r, row, z, row)
        for row in range(j, m * k, k):
            scale_row(state.direction, row, slope / state.slope[j])
            add_row(state.direction, row, z, row, 0, n, 1.0)
        state.slope[j] = slope


@kernel
def update_solution(image: Numbers3, state: CgState) -> None:
    """Move along the direction, given its image. If its curvature is not positive, stay."""
    x, r, direction = state.x, state.r, state.direction
    m, k, n = image.shape
    for j in range(k):
        curvature = size = 0.0
        for row in range(j, m * k, k):
            curvature += row_product(direction, row, image, row)
        if state.slope[j] > 0 and curvature > 0:
            size, state.energy[j] = state.slope[j] / curvature, 0.0
            for row in range(j, m * k, k):
                add_row(x, row, direction, row, 0, n, size)
                add_row(r, row, image, row, 0, n, -size)
                state.energy[j] += row_product(r, row, r, row)
        state.step_size[j] = size
