"""Chosen entries of the inverse, by running sums down its diagonals.

By the inversion formula, each block of the inverse is its upper left neighbour plus a term of rank
``2m``. So one block row is kept and updated, and the wanted entries are copied out on the way.
"""

from ..._jit.language import kernel, vectorized
from ..._jit.signatures import Integers1, Numbers2, Reals1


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
    ``current`` carries the latest block row between calls, from its diagonal to its band's edge.
    """
    m, width = current.shape
    row = 0
    for t in range(times[0], times[1]):
        for c in range(m):
            for r in range(2 * m):
                source, target = generator[r, t * m : t * m + width], current[c]
                factor = source[c].conjugate() * weights[r]
                for i in range(len(source) if factor != 0 else 0):
                    target[i] += factor * source[i]
        while row < len(out) and places[row] < (t + 1) * m:
            for column in range(row, len(places) if places[row] >= t * m else 0):
                if places[column] - t * m < width:
                    out[row, column] = current[places[row] - t * m, places[column] - t * m]
            row += 1
