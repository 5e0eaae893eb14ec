"""Lower bounds on the 2-norm of the matrix, from its strongest sinusoid."""

import math
from typing import Any

from .codegen.jit import kernel, routine
from .codegen.target import LANES
from .codegen.views import carve, join
from .fourier.passes import PAIR
from .fourier.transform import point_at
from .loops import row_product

_SMALLEST_WEIGHT = -200  # as a power of two; its square must not underflow
_FEW_POINTS = 8


@routine
def _strongest_of_few(lags: Any, units: Any) -> complex:
    best, strongest = -math.inf, 1 + 0j
    for i in range(_FEW_POINTS):
        angle = 2 * math.pi * i / _FEW_POINTS
        point, power = complex(math.cos(angle), math.sin(angle)), 0.0
        for c in range(len(lags)):
            wave = complex(units[c] ** 2)
            for t in range(lags.shape[2]):
                power += (lags[c, c, t].conjugate() * wave).real
                wave *= point
        if power > best:
            best, strongest = power, point
    return strongest


@routine
def _strongest(spectrum: Any, units: Any, table: Any) -> complex:
    """The point on the unit circle at which the channels have the most power."""
    best, peak, m = -math.inf, 0, len(units)
    for f in range(len(spectrum)):
        for lane in range(LANES):
            power = 0.0
            for c in range(m):
                power += units[c] * units[c] * spectrum[f, c * (m + 1) * PAIR + lane]
            if power > best:
                best, peak = power, f * LANES + lane
    return point_at(table, len(spectrum) * LANES, peak)


@kernel
def bound_norms(matrix: Any, exponents: Any, measure: Any, table: Any, work: Any) -> None:
    """Fill ``measure = (units, norms)``, as `solution.backward_errors` takes it.

    The bound is the norm of the tapered spectrum at one frequency, by one step of power
    iteration. Falling short only makes a backward error look worse than it is.
    """
    (lags, spectrum), (units, norms) = matrix, measure
    m, _, n = lags.shape
    waves, work = carve(work, (2, n), lags)
    symbol, _ = carve(work, (m, 2 * m), work)
    largest, point, is_even = exponents[0], 0j, True
    for c in range(m):
        largest, is_even, units[c] = (
            max(largest, exponents[c]),
            is_even and exponents[c] == largest,
            1.0,
        )
    for given in range(2 - is_even):
        for c in range(m * given):
            units[c] = math.ldexp(1.0, max(exponents[c] - largest, _SMALLEST_WEIGHT))
        point = (
            _strongest(spectrum, units, table) if len(spectrum) else _strongest_of_few(lags, units)
        )
        wave = 1 + 0j
        for t in range(n):
            taper = 1 - t / n if t else 0.5
            waves[0, t] = join(lags, taper * wave.real, taper * wave.imag)
            waves[1, t] = join(lags, -taper * wave.imag, taper * wave.real)
            wave *= point
        strongest, most = 0, 0.0
        for r in range(m):
            for c in range(r, m):
                upper, lower, size = r * m + c, c * m + r, units[r] * units[c]
                real = row_product(lags, upper, waves, 0) + row_product(lags, lower, waves, 0)
                imaginary = row_product(lags, upper, waves, 1) - row_product(lags, lower, waves, 1)
                symbol[r, c] = symbol[c, r] = size * real
                symbol[r, m + c], symbol[c, m + r] = size * imaginary, -size * imaginary
            own = row_product(symbol, r, symbol, r)
            if own > most:
                strongest, most = r, own
        image = 0.0
        for r in range(m):
            real, imaginary = row_product(symbol, r, symbol, strongest), 0.0
            for c in range(m):
                imaginary += (
                    symbol[r, m + c] * symbol[strongest, c]
                    - symbol[r, c] * symbol[strongest, m + c]
                )
            image += real * real + imaginary * imaginary
        norms[1] = norms[given] = math.sqrt(max(image / max(most, 1e-300), 0.25))
