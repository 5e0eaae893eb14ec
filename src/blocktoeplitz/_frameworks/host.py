"""Factoring a batch in NumPy, and the errors for its bad items."""

from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import COMPLEX, REAL, Array, adjoint, energies
from .._base.errors import warn_inaccurate
from .._kernels.probes import probe
from .._linalg.batches import ON_ERROR, at_index
from .._linalg.diagnosis import suggest_loading
from .._linalg.factorization import Factorization, factor
from .._linalg.oneshot import ends_and_logdets
from . import algebra, calls

_ADVICE = 'To get NaN for just this item instead, pass on_error="nan"'
_GAP_ADVICE = 'If NaN marks missing samples, pass nan_policy="omit"'
BOUND = 1e-14
"""The backward error that is promised."""

# Wider than usual, so that a finite difference in one entry of the first block is still taken.
_HERMITIAN_TOLERANCE = 1e-2
_LARGEST_END = 1e148
_TINY_VARIANCE = 1e-280  # above it, only a singular matrix has so large an end
_PROBED_CONDITION = 1e9  # estimated from `ends`; below it, each correction gains many digits


def in_double(value: Any) -> Array:
    array = np.asarray(value)
    return array.astype(COMPLEX if array.dtype.kind == "c" else REAL, copy=False)


def identity(n: int, m: int) -> Array:
    return np.eye(m) * (np.arange(n) == 0)[:, None, None]


def raises(on_error: Any) -> bool:
    return checks.choice(on_error, "on_error", ON_ERROR) == "raise"


def add_loading(blocks: Array, loading: Array) -> tuple[Array, Array]:
    """A copy with lag 0 Hermitian and loaded, and which matrices are valid input."""
    own = np.array(blocks, order="C")
    first, mirrored = own[..., 0, :, :], adjoint(blocks[..., 0, :, :])
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.abs(np.einsum("...cc->...c", first)))
        limits = _HERMITIAN_TOLERANCE * spread[..., None] * spread[..., None, :]
        is_valid = (np.abs(first - mirrored) <= limits).all((-1, -2)) & (loading.real >= 0)
        first += (mirrored - first) / 2
        np.einsum("...cc->...c", first)[...] += loading.real[..., None]
    return own, is_valid & (loading.imag == 0) & np.isfinite(own).all((-1, -2, -3))


def _warn_if_unsolvable(blocks: Array, loading: float, ends: Array) -> None:
    """Warn if `algebra.solve` misses `BOUND`, on noise or on ``R`` times noise."""
    n, m, _ = blocks.shape
    lags = algebra.halved_lags(np, blocks, np.zeros(()), 0)
    inverse = algebra.prepare(np, lags, ends, np.arange(n, 0.0, -1))
    noise = probe(1, m, n, blocks.dtype)
    image = algebra.product(np, inverse.symbol, noise / inverse.sizes)
    errors = algebra.solve(np, inverse, np.concatenate([noise * inverse.sizes, image]))[1]
    # With many channels, the bound on the norm can be that much too low.
    if not errors.max() <= BOUND * max(1, m / 16):
        warn_inaccurate(
            f"the matrix is so nearly singular that a solution has a backward error of about "
            f"{errors.max():.1e}, above the usual {BOUND:.0e}. To add to its diagonal, pass "
            + suggest_loading(blocks, current=loading)
        )


def factor_batch(blocks: Array, loading: Array, may_be_tiny: bool) -> tuple[Array, Array, Array]:
    """The ``ends`` of `algebra` and the log-determinants of a batch; and which matrices are bad.

    A bad matrix has the identity's values. Unless ``may_be_tiny`` is set, a matrix is also bad if
    it is so small that its inverse all but overflows. Even a gradient of zero would then come out
    as NaN; and JAX, which takes numbers below 2e-308 as zero, would solve with another matrix.
    """
    blocks, loading = calls.with_one_batch(np, blocks, loading)  # a `vmap` may map only one of them
    own, is_valid = add_loading(blocks, loading)
    n, m, _ = own.shape[-3:]
    own[~is_valid] = identity(n, m)
    ends, logdet = ends_and_logdets(own)
    is_bad = np.asarray(~is_valid | np.isnan(logdet))
    if not may_be_tiny:
        is_bad |= np.abs(ends).max((-1, -2, -3)) > _LARGEST_END
    if is_bad.any():
        ends[is_bad], logdet[is_bad] = 0, 0
        ends[is_bad, :m, :, 0] = ends[is_bad, m:, :, -1] = np.eye(m)
    with np.errstate(all="ignore"):
        variances = np.einsum("...cc->...c", own[..., 0, :, :]).real
        conditions = (energies(ends).sum(-2) * variances).sum(-1)
        for item in np.flatnonzero((conditions > _PROBED_CONDITION) & ~is_bad).tolist():
            with at_index(item, is_bad.shape):
                index = np.unravel_index(item, is_bad.shape)
                _warn_if_unsolvable(own[index], loading[index].real, ends[index])
    return ends, logdet, is_bad


def one_factorization(blocks: Array, loading: Array) -> Factorization:
    own = checks.finite(blocks, "blocks").copy()
    own[0] = checks.hermitian_part(own[0], "blocks[0]", _HERMITIAN_TOLERANCE)
    return factor(own, loading=loading.item())


def add_advice(error: Exception, is_gap: bool = False) -> Exception:
    error.args = (f"{error}. {_GAP_ADVICE if is_gap else _ADVICE}",)
    return error


def require_good(blocks: Array, loading: Array, is_bad: Array) -> None:
    """Raise the error for the first bad matrix, if there is one."""
    if not is_bad.any():
        return
    index, (blocks, loading) = checks.first_true(is_bad), calls.with_one_batch(np, blocks, loading)
    try:
        with at_index(int(is_bad.argmax()), is_bad.shape):
            one_factorization(blocks[index], loading[index])
            amount = loading[index].real
            if blocks[index][0].diagonal().real.min() + amount < _TINY_VARIANCE:
                raise ValueError("the matrix is so small that its inverse may overflow. Rescale it")
            more = suggest_loading(blocks[index], current=amount)
            raise ValueError(f"the matrix is within rounding of singular. Pass {more}")
    except (ValueError, TypeError) as error:
        raise add_advice(error) from None


def require_finite(name: str, values: Any, result_type: str | None) -> None:
    """Check an input; or a result, given the name of its dtype."""
    values = in_double(values)
    if (is_finite := np.isfinite(values)).all():
        return
    if result_type:
        is_double = result_type in ("float64", "complex128")
        remedy = "rescale the input" + ("" if is_double else ", or pass it in more precision")
        raise add_advice(ValueError(f"{name} overflows {result_type}; {remedy}"))
    index = checks.first_true(~is_finite)
    kind = "NaN" if np.isnan(values[index]) else "infinity"
    place = f" at {checks.position(index)}" if index else ""
    error = ValueError(f"{name} must be finite, but has {kind}{place}")
    raise add_advice(error, name == "x" and bool(np.isnan(values).any()))
