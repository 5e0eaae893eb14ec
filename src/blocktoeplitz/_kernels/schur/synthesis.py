"""The recursion run backwards: from the coefficients to the matrix.

``coefs`` is laid out as in a `Record`. The matrix's first block row comes out a column at a time,
each from the coefficients and the columns before it, so this is a scalar loop.
"""

from ..._jit.language import kernel
from ..._jit.signatures import Numbers1, Numbers2, Numbers3, Numbers4, Reals2


@kernel
def synthesize(
    coefs: Numbers4, columns: Numbers2, q_all: Numbers3, p: Numbers1, start: int, stop: int
) -> None:
    """Write columns ``start:stop`` of the first block row, in order; the diagonal is 1.

    A column of the p residuals ends as zero. Undoing (5) from there needs the q residuals of
    the same channel one block earlier, and (6) gives those of this column on the way.

    ``columns`` is the ``(N, m)`` result, ``q_all`` the ``(m, n, m)`` q residuals of each channel
    after each step, and ``p`` is ``m`` numbers of scratch.
    """
    m = coefs.shape[1]
    for column in range(start, stop):
        t, c = divmod(column, m)
        q = q_all[c]
        p[:] = 0.0
        if t == 0:
            p[c] = 1.0
        for j in range(t, 0, -1):
            for u in range(m - 1, -1, -1):
                value = q[j - 1, u]
                for k in range(m - 1, -1, -1):
                    p[k] += coefs[j, k, u, 0] * value
                    value -= coefs[j, k, u, 1] * p[k]
                q[j, u] = value
        # In the first block, later q rows end as zero in this column.
        for u in range(m - 1 if t else c, -1, -1):
            value = p[u]
            for k in range(u - 1, -1, -1):
                p[k] += coefs[0, k, u, 0] * value
                value -= coefs[0, k, u, 1] * p[k]
            q[0, u] = value
        for k in range(m):
            columns[column, k] = p[k]


@kernel
def coefficients_from_correlations(rho: Numbers2, current: Reals2, coefs: Numbers4) -> None:
    """Fill ``coefs`` with a and a' from ``rho[k, l]``, running (9) and (10) on ``current``."""
    n, m = coefs.shape[:2]
    for j in range(n):
        for u in range(m):
            for k in range((m if j else u) - 1, -1, -1):
                value = rho[k, j * m + u]
                ratio = (current[0, k] / current[1, u]) ** 0.5
                coefs[j, k, u, 0] = value * ratio
                coefs[j, k, u, 1] = value.conjugate() * (1.0 / ratio)
                shrink = (1.0 - abs(value)) * (1.0 + abs(value))
                current[0, k] *= shrink
                current[1, u] *= shrink
