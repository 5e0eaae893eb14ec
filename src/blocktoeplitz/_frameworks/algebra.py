"""Products, solves and correlations by FFT, in any array library ``xp``.

Time is the last axis, and any axes before those named here are a batch.

- ``lags`` is ``(m, m, n)``: the first block column with lag 0 halved. With ``L`` the lower block
  triangular Toeplitz matrix of a sequence, ``R = L(lags) + L(lags)^H``.
- Vectors are ``(k, m, n)`` rows.
- ``ends`` is ``2m`` such rows: the first block column of the inverse and then the last, each
  multiplied by a triangle that makes it orthonormal under ``R``. With the last delayed by one
  step they are the generator, and ``R^-1 = L(first) L(first)^H - L(last) L(last)^H``.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

TARGET = 4e-15
"""The backward error at which corrections stop."""
_CORRECTIONS = 12
_SUMMED_TERMS = 8  # up to which a sum of broadcast products beats a batch of tiny matrix products


@functools.cache
def _fast_length(n: int) -> int:
    """The first length from ``2n`` that is a power of two times 1, 3, 5, 9 or 15."""
    return min(odd << max(1, (-(-2 * n // odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15))


def is_complex(x: Any) -> bool:
    return "complex" in str(x.dtype)


def conjugate(x: Any) -> Any:
    """A true conjugate. PyTorch's only sets a flag, which a compiled operator loses."""
    return x.conj().resolve_conj() if hasattr(x, "resolve_conj") else x.conj()


def _swap_axes(x: Any, first: int, second: int) -> Any:
    """``swapaxes``, but by ``transpose`` in PyTorch, whose vectorized Jacobians know only that."""
    return (x.transpose if hasattr(x, "resolve_conj") else x.swapaxes)(first, second)


def frequencies(x: Any) -> int:
    """How many frequencies the `spectrum` of ``x`` has."""
    length = _fast_length(int(x.shape[-1]))
    return length if is_complex(x) else length // 2 + 1


def spectrum(xp: Any, x: Any) -> Any:
    return (xp.fft.fft if is_complex(x) else xp.fft.rfft)(x, _fast_length(int(x.shape[-1])))


def _series(xp: Any, values: Any, like: Any) -> Any:
    """Undo `spectrum`, to the length and kind of ``like``."""
    n = int(like.shape[-1])
    return (xp.fft.ifft if is_complex(like) else xp.fft.irfft)(values, _fast_length(n))[..., :n]


def _matmul(xp: Any, left: Any, right: Any) -> Any:
    """The matrix product of ``(i, j, F)`` and ``(j, k, F)``, at each of the ``F`` frequencies."""
    inner = left.shape[-2]
    if inner == 1:
        return left * right
    if not 0 < inner <= _SUMMED_TERMS:
        return xp.einsum("...ijf,...jkf->...ikf", left, right)
    terms = [left[..., j : j + 1, :] * right[..., j : j + 1, :, :] for j in range(inner)]
    return sum(terms[1:], terms[0])


def _adjoint(matrices: Any) -> Any:
    return conjugate(_swap_axes(matrices, -2, -3))


def halved_lags(xp: Any, blocks: Any, loading: Any, eye: Any) -> Any:
    """The ``lags`` of ``(n, m, m)`` blocks with that loading."""
    first = (blocks[..., :1, :, :] + loading[..., None, None, None] * eye) / 2
    whole = xp.concatenate([first, blocks[..., 1:, :, :]], -3)
    return _swap_axes(_swap_axes(whole, -3, -1), -3, -2)  # `torch.vmap` has no `moveaxis`


def symbol(xp: Any, lags: Any) -> Any:
    """The spectrum of ``R``, transposed to multiply rows."""
    half = spectrum(xp, lags)
    return _swap_axes(half, -2, -3) + conjugate(half)


def product(xp: Any, symbol: Any, x: Any) -> Any:
    """``R x`` for each row, given the `symbol` of ``R``."""
    return _series(xp, _matmul(xp, spectrum(xp, x), symbol), x)


def product_gradient(xp: Any, y: Any, x: Any) -> Any:
    """``(m, m, n)``: the gradient in ``lags`` of ``Re y^H R x``, summed over the rows.

    It is the sum along each block diagonal of ``y x^H + x y^H``.
    """
    sums = _matmul(xp, _swap_axes(spectrum(xp, y), -2, -3), conjugate(spectrum(xp, x)))
    return _series(xp, sums + _adjoint(sums), x)


def inner(x: Any, y: Any) -> Any:
    """``Re x^H y`` for each row."""
    return (conjugate(x) * y).real.sum((-1, -2)) if is_complex(x) else (x * y).sum((-1, -2))


def generator(xp: Any, ends: Any) -> Any:
    m = ends.shape[-2]
    last = ends[..., m:, :, :]
    delayed = xp.concatenate([xp.zeros_like(last[..., :1]), last[..., :-1]], -1)
    return xp.concatenate([ends[..., :m, :, :], delayed], -3)


def logdet_gradient(xp: Any, ends: Any, fixed: Any, ramp: Any) -> Any:
    """The gradient of ``log det R`` in ``lags``.

    ``ramp`` counts down from ``n``, and ``fixed`` is ``ends`` with no derivative. As the matrix
    moves, ``ends`` solve the same right-hand sides but do not stay orthonormal. The mixing here
    makes up for that: its value is the identity, and only its derivatives are not.

    In exact arithmetic one of the two terms of `product_gradient` would do. But on a smooth kernel
    its derivatives lose the square of the condition, since rounding in the band where the spectrum
    is empty leaks into the rest. Both together are a product of spectra, which leaks nothing.
    """
    m, n = ends.shape[-2:]
    mixed = []
    for rows, end in ((slice(m), 0), (slice(m, None), n - 1)):
        own = ends[..., rows, :, :]
        mixing = _swap_axes(fixed[..., rows, :, end], -1, -2)
        # Not `solve`, whose second derivative in PyTorch's forward mode is wrong.
        mixing = xp.linalg.inv(_swap_axes(own[..., end], -1, -2)) @ mixing
        mixed.append(xp.einsum("...kj,...kct->...jct", mixing, own))
    left = xp.concatenate([mixed[0] * ramp, mixed[1] * (1 - ramp)], -3)
    return product_gradient(xp, left, ends)


def channel_sizes(xp: Any, lags: Any, ramp: Any) -> Any:
    """``(m, 1)``: the root of each channel's peak power, whose square is at most ``|R|``."""
    own = xp.einsum("...cct->...ct", lags) * (ramp / lags.shape[-1])
    return (2 * xp.amax(spectrum(xp, own).real, -1)[..., None]) ** 0.5


class Inverse(NamedTuple):
    """All that a solve needs."""

    symbol: Any
    generator: Any
    """The spectrum of the generator."""
    sizes: Any
    """The `channel_sizes`, which put the channels in like units to measure an error."""


def prepare(xp: Any, lags: Any, ends: Any, ramp: Any) -> Inverse:
    """``ramp`` counts down from ``n``."""
    return Inverse(
        symbol(xp, lags), spectrum(xp, generator(xp, ends)), channel_sizes(xp, lags, ramp)
    )


def _formula(xp: Any, inverse: Inverse, b: Any) -> Any:
    """``R^-1 b`` by the inversion formula above, with no correction."""
    m, spectra = b.shape[-2], inverse.generator
    middle = _series(xp, _matmul(xp, spectrum(xp, b), _adjoint(spectra)), b)
    signed = xp.concatenate([spectra[..., :m, :, :], -spectra[..., m:, :, :]], -3)
    return _series(xp, _matmul(xp, spectrum(xp, middle), signed), b)


def _energy(x: Any) -> Any:
    return (x.real**2 + x.imag**2 if is_complex(x) else x**2).sum((-1, -2))


def python_loop(
    should_continue: Callable[[Any], Any], step: Callable[[Any], Any], state: Any
) -> Any:
    while should_continue(state):
        state = step(state)
    return state


def solve(xp: Any, inverse: Inverse, b: Any, loop: Any = python_loop) -> tuple[Any, Any]:
    """``R^-1 b``, correct for as long as that helps; and a bound on each row's backward error.

    No row affects another, and one that is not finite stays as it is.
    """
    sizes, first = inverse.sizes[..., None, :, :], _formula(xp, inverse, b)
    peaks = xp.amax(xp.abs(first * sizes), (-1, -2))[..., None, None] + 1e-300

    def measure(x: Any) -> tuple[Any, Any]:
        r = b - product(xp, inverse.symbol, x)
        return r, (_energy(r / (sizes * peaks)) / (_energy(x * (sizes / peaks)) + 1e-300)) ** 0.5

    def correct(state: Any) -> Any:
        x, r, errors, live, turns = state
        trial = x + _formula(xp, inverse, r)
        r, reached = measure(trial)
        better = live & (reached < errors)
        live = live & (reached > TARGET) & (2 * reached < errors)
        x = xp.where(better[..., None, None], trial, x)
        return x, r, xp.where(better, reached, errors), live, turns + 1

    r, errors = measure(first)
    state = first, r, errors, errors > TARGET, 0
    state = loop(lambda state: state[3].any() & (state[4] < _CORRECTIONS), correct, state)
    return state[0], state[2]


def logdet_weight(kind: str, is_circular: bool) -> float:
    """The log-determinant's factor in the result. A ``"logdet"`` call has one row, of zeros."""
    return 1.0 if kind == "logdet" else -1.0 if is_circular else -0.5


def log_density(logdet: Any, distances: Any, count: Any, is_circular: bool) -> Any:
    """The Gaussian log-density of series of ``count`` entries, given each ``x^H R^-1 x``."""
    weight = 1.0 if is_circular else 0.5
    return -weight * (count * math.log(math.pi / weight) + logdet[..., None] + distances)
