"""Norms of the matrix and of its inverse, for backward errors and the condition number.

The matrix's norm is bounded from below by its response to its strongest sinusoid, which is found
in its spectrum. The inverse's is estimated by power iteration on one ``(m, 1, n)`` vector.
"""

import math
from typing import Any

import numpy as np

from ..._base.tolerances import SINGULAR
from ..._base.workspace import doubles_in
from ..._jit.language import (
    carve,
    dual_use,
    helper,
    join,
    kernel,
    larger,
    linked,
    reshaped,
    routine,
)
from ..._jit.signatures import Integers1, Numbers3, Reals1, Reals2
from ..._jit.target import LANES
from ..fft.passes import PAIR
from ..fft.transform import point_at
from ..layouts import Inverse, Matrix, Measure
from ..loops import clear, row_product, scale_row
from ..probes import fill_probe
from .operators import inverse_work
from .refinement import times_any_inverse

SMALLEST_UNIT = -200  # the least exponent in `Measure.units`, whose squares must not underflow
_FEW_POINTS = 8
_POWER_STEPS = 3
ODDS = 1e6
"""A probe's part along a given direction is below ``1 / ODDS`` about once in that many probes."""


@helper
def unit_of(exponent: int) -> float:
    """An entry of `Measure.units`, given its channel's exponent less the largest."""
    return math.ldexp(1.0, larger(exponent, SMALLEST_UNIT))


@routine
def _strongest_of_few(lags: Any, units: Any) -> complex:
    """As `_strongest` for a matrix that has no spectrum, by trying a few points directly."""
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


def bound_work(m: int, n: int, dtype: np.dtype) -> int:
    return doubles_in((2, n), dtype) + doubles_in((m + 1, 2 * m))


@kernel
def bound_norms(
    matrix: Matrix, exponents: Integers1, measure: Measure, table: Reals2, work: Reals1
) -> None:
    """Fill ``measure`` with the channels' units, and lower bounds on the matrix's norm.

    The bound is the norm of the tapered spectrum at one frequency, by one step of power
    iteration. Falling short only makes a backward error look worse than it is.
    """
    (lags, spectrum, _), (units, norms) = matrix, measure
    m, _, n = lags.shape
    waves, work = carve(work, (2, n), lags)
    symbol, _ = carve(work, (m + 1, 2 * m), work)  # real parts, then imaginary; and a spare row
    largest, passes = exponents[0], 1
    for c in range(m):
        largest, units[c] = larger(largest, exponents[c]), 1.0
        passes = passes if exponents[c] == exponents[0] else 2
    point = 0j
    for given in range(passes):
        for c in range(m * given):
            units[c] = unit_of(exponents[c] - largest)
        before = point
        point = (
            _strongest(spectrum, units, table) if len(spectrum) else _strongest_of_few(lags, units)
        )
        real, imaginary = 1.0, 0.0
        for t in range(n):
            taper = 1 - t / n if t else 0.5
            waves[0, t] = join(lags, taper * real, taper * imaginary)
            waves[1, t] = join(lags, -taper * imaginary, taper * real)
            turned = real * point.real - imaginary * point.imag
            real, imaginary = turned, real * point.imag + imaginary * point.real
        is_known = point == before  # so that only the units are new
        if not is_known:
            clear(symbol)
        for r in range(m):
            for c in range(m):
                for part in range(2):
                    if is_known:
                        symbol[r, part * m + c] *= units[r] * units[c]
                        continue
                    term = units[r] * units[c] * row_product(lags, r * m + c, waves, part)
                    symbol[r, part * m + c] += term
                    symbol[c, part * m + r] += -term if part else term
        strongest, most, image = 0, 1e-300, 0.0
        for r in range(m):
            own = row_product(symbol, r, symbol, r)
            if own > most:
                strongest, most = r, own
        for c in range(m):
            symbol[m, c], symbol[m, m + c] = -symbol[strongest, m + c], symbol[strongest, c]
        for r in range(2 * m):
            term = row_product(symbol, r >> 1, symbol, m if r & 1 else strongest)
            image += term * term
        norms[1] = norms[given] = math.sqrt(larger(image / most, 0.25))


@dual_use
def condition_bound(rows: int, gain: float) -> float:
    """An upper bound on the condition of the equilibrated matrix, given the gain of all steps.

    It is the product of two bounds: ``2 * rows`` on the trace of ``R``, and ``rows * gain`` on that
    of its inverse.
    """
    return 2.0 * rows * rows * gain


@dual_use
def regular_limit(rows: int) -> float:
    """A norm of the inverse below which the matrix is surely not singular to working precision.

    No equilibrated variance exceeds 2, so ``2 * rows`` bounds the norm of the matrix itself.
    """
    return SINGULAR / (2 * rows)


def inverse_norm_work(m: int, n: int, dtype: np.dtype, by_lattice: bool) -> int:
    return 2 * doubles_in((m, n), dtype) + inverse_work((m, 1, n), dtype, by_lattice)


@kernel
def inverse_norm(
    inverse: Inverse, like: Numbers3, limit: float, odds: float, table: Reals2, work: Reals1
) -> float:
    """A lower estimate of the inverse's 2-norm. ``like`` has the shape and the dtype of the lags.

    It stops early once the norm is below ``limit``, but for one chance in ``odds``. Another
    kernel may pass any record of an inverse.
    """
    m, _, n = like.shape
    x, work = carve(work, (m, 1, n), like)
    image, work = carve(work, (m, 1, n), like)
    flat = reshaped(x, (m * n,))
    fill_probe(flat)
    length = math.sqrt(row_product(flat, 0, flat, 0))
    # After s steps, (norm / limit) ** s is at most `room`, unless the probe is unlucky.
    room = odds * length
    for _ in range(_POWER_STEPS):
        scale_row(flat, 0, 1 / length)
        times_any_inverse(inverse, x, image, table, work)
        x, image, flat = image, x, reshaped(image, (m * n,))
        length = math.sqrt(row_product(flat, 0, flat, 0))
        room *= length / limit
        if room < 1:
            break
    return length if length > 0 else math.inf


estimate_inverse_norm = linked(inverse_norm)
