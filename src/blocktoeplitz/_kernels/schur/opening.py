"""The whole recursion in one call, with the opening steps of a recorded signal taken apart.

A filtered signal is so predictable that its first few steps cancel many digits. Their gain is too
large for a transform, but that of all the later steps together is small. So those few, the
opening, are applied to the full rows by rotations. The rest is one ordinary run of `runs.double`,
and one more product joins the two polynomials. The layouts are those of `runs`.
"""

from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tuning import EARLY_LEAVES, OPENING_SHRINK, OPENING_STEPS, STRONG_SHRINK, TRIED_STEPS
from ..._base.workspace import doubles_in
from ..._jit.language import carve, is_complex, kernel, larger, linked, routine, smaller
from ..._jit.signatures import Numbers3, Reals1, Reals2
from ..._jit.target import MARGIN
from ..fft.transform import forward_rows, size_for, spectrum_doubles, spectrum_shape
from ..layouts import Limits, Record, new_forward, new_part, new_placement, new_span
from .planes import rows_shape, transfer_rows
from .runs import double_run, double_work, gain_of, leaf_work, merge_runs, merge_work, replay_run
from .steps import eliminate_rows


def guess_work(m: int, dtype: np.dtype) -> int:
    return leaf_work(m, m, TRIED_STEPS, dtype)


@kernel
def guess_opening(lags: Numbers3, record: Record, work: Reals1) -> int:
    """Guess the length of the opening: the first steps, which shrink some variance strongly.

    It tries them on a few terms, with the record as scratch. The result is 0 if they shrink too
    little to matter. It is also 0 if the record allows an indefinite matrix, whose gain is spread
    over all the steps.
    """
    m, count = len(lags), smaller(lags.shape[2], TRIED_STEPS)
    rows, _ = carve(work, rows_shape(m, count * m, 1 + is_complex(lags)), work)
    transfer_rows(rows, lags, new_placement(width=m, terms=count, q_origin=MARGIN), True)
    total = previous = 1.0
    j = 0
    while j < count * (record.floor == 0):
        if eliminate_rows(rows, record, new_span(j, j + 1, u_stop=m, from_zero=1), count * m):
            break
        shrink = 1.0
        for c in range(m):
            before = record.variances[j - 1, 0, c, 0] if j else record.variances[0, c, c, 0]
            shrink = larger(shrink, before / record.current[1, c])
        if (j > 0) & (previous * shrink < STRONG_SHRINK):
            break
        total, previous, j = total * shrink, shrink, j + 1
    return larger(j - 1, 1) if total > OPENING_SHRINK else 0


_guess_opening = linked(guess_opening)


def _open_work(m: int, n: int, steps: int, dtype: np.dtype, leaf_steps: int) -> int:
    size = size_for(n, dtype.kind == "c")
    shapes = (2 * m, m, steps), (2 * m, 2 * m, n - steps), (2 * m, m, n - steps)
    return sum(doubles_in(shape, dtype) for shape in shapes) + max(
        leaf_work(m, m, n, dtype),
        leaf_work(m, m, steps, dtype),
        double_work(m, 2 * m, n - steps, dtype, leaf_steps),
        spectrum_doubles(size, 2 * m * m) + merge_work(size, 2 * m, m),
    )


@routine
def _open_and_double(
    lags: Any, steps: int, record: Record, out: Any, limits: Limits, table: Any, work: Any
) -> int:
    """As `runs.double` from step 0, with an opening of that many steps."""
    m, _, n = lags.shape
    early, work = carve(work, (2 * m, m, steps), out)
    late, work = carve(work, (2 * m, 2 * m, n - steps), out)
    remaining, work = carve(work, (2 * m, m, n - steps), out)
    rows, _ = carve(work, rows_shape(m, n * m, 1 + is_complex(out)), work)
    transfer_rows(rows, lags, new_placement(width=m, terms=n, q_origin=MARGIN), True)
    status = eliminate_rows(rows, record, new_span(0, steps, u_stop=m, from_zero=1), n * m)
    if status:
        return status
    placement = new_placement(width=m, terms=n - steps, q_origin=MARGIN, p_origin=steps * m)
    transfer_rows(rows, remaining, placement, False)
    status = double_run(remaining, steps, record, late, limits, table, work)
    if status:
        return status
    if not gain_of(late, record.variances, steps, new_part(0, 2 * m)) <= limits.max_gain:
        return -n
    replay_run(record.coefs, 0, early, True, work)
    spectrum, work = carve(work, spectrum_shape(size_for(n, is_complex(out)), 2 * m * m), work)
    forward_rows(early, spectrum, new_forward(2 * m * m, stop=steps, delayed=m * m), table, work)
    merge_runs(early, spectrum, late, out, new_part(0, 2 * m), table, work)
    return 0


@tuning.remembered
def factor_work(m: int, n: int, dtype: np.dtype, leaf_steps: int) -> int:
    sizes = [double_work(m, m, n, dtype, leaf_steps)]
    if n > leaf_steps:
        sizes += [_open_work(m, n, k, dtype, leaf_steps) for k in OPENING_STEPS if k < n]
        sizes.append(guess_work(m, dtype))
    return max(sizes)


@routine
def _try_openings(
    lags: Any, least: int, record: Record, out: Any, limits: Limits, table: Any, work: Any
) -> int:
    """Try an opening of ``least`` steps, and longer ones while a large gain follows soon after."""
    status = -least
    for steps in OPENING_STEPS:
        if (steps >= least) & (steps < smaller(lags.shape[2], 4 * limits.leaf_steps)):
            status = _open_and_double(lags, steps, record, out, limits, table, work)
            least = 3 * steps
            if not 0 < -status <= EARLY_LEAVES * limits.leaf_steps:
                break
    return status


@kernel
def factor(
    lags: Numbers3, record: Record, out: Numbers3, limits: Limits, table: Reals2, work: Reals1
) -> int:
    """Record every step, and fill ``out`` with the ``(2m, m, n)`` p and q polynomials.

    The status is that of `runs.double`, but ``out`` is not a departure: it includes the bare shift.
    """
    m, _, n = lags.shape
    least = _guess_opening(lags, record, work) if n > limits.leaf_steps else 0
    status = 0
    if not least:
        status = double_run(lags, 0, record, out, limits, table, work)
        least = TRIED_STEPS * (0 < -status <= EARLY_LEAVES * limits.leaf_steps)
    if least:
        status = _try_openings(lags, least, record, out, limits, table, work)
    for c in range(m):
        out[c, c, 0] += 1.0
        out[m + c, c, n - 1] += 1.0
    return status
