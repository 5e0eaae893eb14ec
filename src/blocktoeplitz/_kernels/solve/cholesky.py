"""A checked solve with a dense Cholesky factor, whether the recursion made it or LAPACK did.

The matrix is given as the ``(m, N)`` rows of a `Stripe`, and the factor as the ``(N, N)`` upper
triangle ``L^H``. Only a matrix that is clearly not singular is verified.
"""

import math
from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tolerances import SINGULAR
from ..._base.workspace import doubles_in
from ..._jit.compiler import helper, inner_kernel, linked
from ..._jit.views import carve, reshaped
from ..layouts import DenseFactor, Measure, Stripe
from ..loops import energy, row_product
from ..probes import fill_probe
from . import checked, direct
from .checked import solve_columns
from .norms import unit_of

_POWER_STEPS = 3  # the most solves of a probe; each tightens the bound on the condition
# As in `norms`, but at odds of one in ten thousand, so that one solve clears most recorded signals.
_UNLUCKY_PROBE = 1e4
_substitute = linked(direct.substitute)


@helper
def is_well_conditioned(image: Any, power: int) -> bool:
    """Whether ``R`` is clearly not singular. The ``(N,)`` image is ``R^-power`` times a probe."""
    length = _UNLUCKY_PROBE * math.sqrt(row_product(image, 0, image, 0))
    limit = SINGULAR / (2 * len(image))  # no variance exceeds 2, so that bounds the matrix's norm
    for _ in range(power):
        length /= limit
    return length < 1


@helper
def _fill_measure(stripe: Any, exponents: Any, measure: Measure) -> None:
    """The bounds on the norm are those of the strongest channel's first row."""
    (m, size), (units, norms) = stripe.shape, measure
    r = 0
    for c in range(m):
        if exponents[c] > exponents[r]:
            r = c
    own = given = 0.0
    for c in range(m):
        units[c], part = unit_of(exponents[c] - exponents[r]), 0.0
        for i in range(c, size, m):
            part += energy(stripe[r, i])
        own, given = own + part, given + part * units[c] * units[c]
    norms[0], norms[1] = math.sqrt(own), math.sqrt(given)


@tuning.remembered
def solve_work(shape: tuple[int, int, int], dtype: np.dtype) -> int:
    """For ``(m, k, n)`` right-hand sides."""
    m, k, n = shape
    held = doubles_in((m * n,), dtype) + sum(doubles_in((count,)) for count in (m * n, m, 2, k))
    return held + checked.solve_work(shape, dtype, direct.operator_work(m * n, dtype))


@inner_kernel
def solve(stripe: Any, upper: Any, exponents: Any, b: Any, x: Any, work: Any) -> bool:
    """Solve for ``(N, k)`` columns ``b`` into ``x``; True if the solution is verified.

    To ask only whether the matrix is well conditioned, give ``b`` no columns.
    """
    m, size = stripe.shape
    probe, work = carve(work, (1, 1, size), stripe)
    reciprocals, work = carve(work, (size,), work)
    units, work = carve(work, (m,), work)
    norms, work = carve(work, (2,), work)
    errors, work = carve(work, (b.shape[1],), work)
    no_table, flat = reshaped(work, (0, 0)), reshaped(probe, (size,))
    for i in range(size):
        reciprocals[i] = 1.0 / upper[i, i].real
    factor, measure = DenseFactor(upper, reciprocals), Measure(units, norms)
    fill_probe(flat)
    for power in range(1, _POWER_STEPS + 1):
        _substitute(factor, probe, probe, no_table, work)
        if is_well_conditioned(flat, power):
            break
    else:
        return False
    if not b.size:
        return True
    _fill_measure(stripe, exponents, measure)
    return solve_columns(b, x, errors, exponents, factor, Stripe(stripe), measure, no_table, work)
