"""The loops of an autoregression that NumPy cannot vectorise.

Near the unit circle, stepping a predictor down to its reflection coefficients loses most of
float64's digits. So it is done in double-double numbers: unevaluated sums ``(high, low)``, good to
about 32 digits on every platform. A complex one is a pair of those.
"""

from functools import partial
from typing import Any

from .._jit.language import helper, is_complex, join, kernel, vectorized
from .._jit.signatures import Numbers1, Numbers3, Reals1

Extended = tuple[float, float]

# Fusing a product with a sum would lose the rounding errors that these recover.
_exact = partial(helper, fastmath=False)


@_exact
def _add(x: Extended, y: Extended) -> Extended:
    total = x[0] + y[0]
    share = total - x[0]
    low = (x[0] - (total - share)) + (y[0] - share) + (x[1] + y[1])
    high = total + low
    return high, low - (high - total)


@_exact
def _multiply(x: Extended, y: Extended, sign: float) -> Extended:
    """``sign * x * y``, by Dekker's splitting of each high part into halves."""
    a, b = 134217729.0 * x[0], 134217729.0 * y[0]
    a, b = a - (a - x[0]), b - (b - y[0])
    a_rest, b_rest, high = x[0] - a, y[0] - b, x[0] * y[0]
    low = a * b - high + a * b_rest + a_rest * b + a_rest * b_rest
    return sign * high, sign * (low + (x[0] * y[1] + x[1] * y[0]))


@helper
def _entry(high: Any, low: Any, i: int) -> tuple[Extended, Extended]:
    return (high[i].real, low[i].real), (high[i].imag, low[i].imag)


@kernel
def step_down(high: Numbers1, low: Numbers1, shrinks: Reals1, start: int, stop: int) -> bool:
    """Lower one channel's predictor ``high + low`` from order ``stop`` to ``start``, in place.

    Each entry that is dropped stays behind as a reflection coefficient, with ``1 - |k|^2`` in
    ``shrinks``. False if one is not inside the unit circle.
    """
    for order in range(stop - 1, start - 1, -1):
        real, imaginary = _entry(high, low, order)
        shrink = _add((1.0, 0.0), _multiply(real, real, -1.0))
        shrink = _add(shrink, _multiply(imaginary, imaginary, -1.0))
        if not shrink[0] > 0:
            return False
        shrinks[order], rough = shrink[0], (1 / shrink[0], 0.0)
        reciprocal = rough[0], rough[0] * _add((1.0, 0.0), _multiply(shrink, rough, -1.0))[0]
        for i in range((order + 1) // 2):
            own, other = _entry(high, low, i), _entry(high, low, order - 1 - i)
            for place in (i, order - 1 - i):
                x, y = _add(own[0], _multiply(real, other[0], 1.0)), (0.0, 0.0)
                if is_complex(high):
                    x = _add(x, _multiply(imaginary, other[1], 1.0))
                    y = _add(own[1], _multiply(imaginary, other[0], 1.0))
                    y = _multiply(_add(y, _multiply(real, other[1], -1.0)), reciprocal, 1.0)
                x = _add(_multiply(x, reciprocal, 1.0), (0.0, 0.0))
                y = _add(y, (0.0, 0.0))
                high[place], low[place] = join(high, x[0], y[0]), join(high, x[1], y[1])
                own, other = other, own
    return True


@kernel
def step_up(
    reflections: Numbers1, shrinks: Reals1, x: Numbers1, backward: Numbers1, start: int, stop: int
) -> None:
    """Add to ``x[t]``, for ``t`` in ``start:stop``, its prediction from all those before.

    ``backward`` carries the backward errors of each order. Each stage of this lattice is a scaled
    orthogonal rotation, so float64 is enough.
    """
    for t in range(start, stop):
        forward = x[t]
        for j in range(t - 1, -1, -1):
            backward[j + 1] = shrinks[j] * backward[j] - reflections[j].conjugate() * forward
            forward += reflections[j] * backward[j]
        x[t] = backward[0] = forward


@kernel
@vectorized
def feed_back(coefs: Numbers3, x: Numbers3, start: int, stop: int) -> None:
    """``x[t] += sum_j coefs[j-1] @ x[t-j]`` for ``t`` in ``start:stop``; ``x`` is ``(T, k, m)``."""
    order, m, _ = coefs.shape
    for t in range(start, stop):
        for column in range(x.shape[1]):
            for i in range(m):
                total = x[t, column, i]
                for j in range(min(order, t)):
                    for c in range(m):
                        total += coefs[j, i, c] * x[t - 1 - j, column, c]
                x[t, column, i] = total
