"""Chosen entries of the inverse, by running sums down its diagonals.

By the inversion formula, each block of the inverse is its upper left neighbour plus a term of rank
``2m``. So one block row is kept and updated, and the wanted entries are copied out on the way.
The sums are compensated, since the first few terms can be so large that all the others round away.
"""

from ..._jit.language import kernel, vectorized
from ..._jit.signatures import Integers1, Numbers2, Reals1

_RECENT_STEPS = 8  # whose terms are summed apart, before Kahan's method adds them to the totals


@kernel
@vectorized
def gather_inverse(
    generator: Numbers2,
    weights: Reals1,
    places: Integers1,
    times: tuple[int, int],
    current: Numbers2,
    out: Numbers2,
) -> None:
    """Fill the upper triangle of ``out``, the first rows of ``inverse[places][:, places]``.

    Only block rows ``times`` are done, which is a start and a stop. ``generator`` is
    ``(2m, columns)``, and ``weights`` has the signed reciprocal variance of each of its rows.
    ``current`` carries the latest block row between calls, from its diagonal to its band's edge. It
    is the sum of two parts: ``m`` rows of totals, and ``m`` of what those have yet to take in.
    """
    m, width = len(current) // 2, current.shape[1]
    row = 0
    for t in range(times[0], times[1]):
        for c in range(m):
            totals, recent, count = current[c], current[m + c], 0
            for r in range(2 * m):
                source = generator[r, t * m : t * m + width]
                factor = source[c].conjugate() * weights[r]
                if factor != 0:  # with short memory, most are zero
                    count = len(source)
                    for i in range(count):
                        recent[i] += factor * source[i]
            for i in range(count if t % _RECENT_STEPS == 0 else 0):
                total = totals[i] + recent[i]
                totals[i], recent[i] = total, recent[i] - (total - totals[i])
        while row < len(out) and places[row] < (t + 1) * m:
            for column in range(row, len(places) if places[row] >= t * m else 0):
                c, offset = places[row] - t * m, places[column] - t * m
                if offset < width:
                    out[row, column] = current[c, offset] + current[m + c, offset]
            row += 1
