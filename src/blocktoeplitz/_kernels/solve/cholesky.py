"""A checked solve with a dense Cholesky factor, whether the recursion made it or LAPACK did.

The matrix is given as the ``(m, N)`` rows of a `Stripe`, and the factor as the ``(N, N)`` upper
triangle ``L^H``. Only a matrix that is clearly not singular is verified.
"""

import math
from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.workspace import doubles_in
from ..._jit.language import carve, helper, kernel, reshaped
from ..._jit.signatures import Integers1, Numbers2, Reals1
from ..layouts import UNVERIFIED, DenseFactor, Measure, Stripe
from ..loops import energy
from . import checked, direct
from .checked import solve_columns
from .norms import estimate_inverse_norm, regular_limit, unit_of

CLEAR_ODDS = 1e4
"""Below `norms.ODDS`, so that one solve of a probe clears most recorded signals."""
_MARGIN = 30  # by which a probe of those odds can make the whole power iteration fall short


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
    m, _, n = shape
    held = sum(doubles_in((count,)) for count in (m * n, m, 2))
    each = direct.operator_work(m * n, dtype)
    probing = 2 * doubles_in((m, n), dtype) + each
    return held + max(probing, checked.solve_work(shape, dtype, each))


@kernel
def solve(
    stripe: Numbers2,
    upper: Numbers2,
    exponents: Integers1,
    b: Numbers2,
    x: Numbers2,
    errors: Reals1,
    work: Reals1,
) -> int:
    """As `checked.solve`, but a matrix that may be singular is `UNVERIFIED` too.

    To ask only whether the matrix is well conditioned, give ``b`` no columns.
    """
    m, size = stripe.shape
    reciprocals, work = carve(work, (size,), work)
    units, work = carve(work, (m,), work)
    norms, work = carve(work, (2,), work)
    no_table, like = reshaped(work, (0, 0)), reshaped(stripe, (m, m, size // m))
    for i in range(size):
        reciprocals[i] = 1.0 / upper[i, i].real
    factor, measure = DenseFactor(upper, reciprocals), Measure(units, norms)
    limit = regular_limit(size)
    if not _MARGIN * estimate_inverse_norm(factor, like, limit, CLEAR_ODDS, no_table, work) < limit:
        return UNVERIFIED
    if not b.size:
        return 0
    _fill_measure(stripe, exponents, measure)
    return solve_columns(b, x, errors, exponents, factor, Stripe(stripe), measure, no_table, work)
