"""Generated general matrices, most of them awkward: each answer must be right, or warn, or raise.

A long run is ``python -m tests.general.generated 20000``.
"""

import contextlib
import warnings
from unittest import mock

import numpy as np
import scipy.linalg

import blocktoeplitz as bt
from blocktoeplitz._base import workspace
from blocktoeplitz._solvers import select
from blocktoeplitz._solvers.general import attempts
from blocktoeplitz._solvers.least_squares import iteration

from .. import fuzzing
from ..layouts import in_any_layout
from ..matrices import EPS, noise

BOUND = 1e-14


def dense(diagonals, width):
    """From the ``(count, k, l)`` blocks of each diagonal, the top right one first."""
    count, _, l = diagonals.shape
    places = np.subtract.outer(np.arange(width - 1, count), np.arange(width))
    return diagonals[places].swapaxes(1, 2).reshape(-1, width * l)


def matrix_of(diagonals, width):
    return bt.GeneralBlockToeplitz(diagonals[width - 1 :], diagonals[width - 1 :: -1])


def _lags(n):
    return np.arange(1 - n, n)[:, None, None]


def _random(rng, m, n, dtype):
    return noise(rng, (2 * n - 1, m, m), dtype)


def _decaying(rng, m, n, dtype):
    return _random(rng, m, n, dtype) / (1 + abs(_lags(n)))


def _mirrored(sign):
    return lambda *given: (d := _decaying(*given)) + sign * d[::-1].conj().swapaxes(1, 2)


def _hollow(family, share):
    """With zeros on the diagonals near the main one, and so in the leading minors."""
    return lambda rng, m, n, dtype: family(rng, m, n, dtype) * (abs(_lags(n)) > share * n)


def _cyclic_shift(rng, m, n, dtype):
    """Of condition 1, with a little on every other diagonal."""
    turn, small = np.linalg.qr(noise(rng, (m, m), dtype))[0], 10 ** -rng.uniform(3, 18)
    return (_lags(n) % n == rng.integers(n)) * turn + small * _random(rng, m, n, dtype)


def _banded(rng, m, n, dtype):
    return _random(rng, m, n, dtype) * (abs(_lags(n)) <= rng.integers(1, 6))


def _triangular(rng, m, n, dtype):
    return (_decaying(rng, m, n, dtype) / m + 2 * (_lags(n) == 0) * np.eye(m)) * (_lags(n) >= 0)


def _smooth(rng, m, n, dtype):
    """A blur that is off centre, with many small singular values."""
    blur = np.exp(-(((_lags(n) - rng.uniform(0, 0.3)) / rng.uniform(1, 8)) ** 2))
    return blur * noise(rng, (m, m), dtype) + 10 ** -rng.uniform(3, 12) * _random(rng, m, n, dtype)


def _low_rank(rng, m, n, dtype):
    waves = np.cos(_lags(n) * rng.uniform(0, 3, 3) + rng.uniform(0, 6, 3)).sum(axis=2)[..., None]
    floor = rng.choice([0, 10 ** -rng.uniform(3, 13)])
    return waves * noise(rng, (m, m), dtype) + floor * _random(rng, m, n, dtype)


def _near_an_eigenvalue(family):
    def draw(rng, m, n, dtype):
        values = np.linalg.eigvals(dense(diagonals := family(rng, m, n, dtype), n))
        value = values[np.abs(values.imag).argmin()] + 10 ** -rng.uniform(5, 17)
        diagonals[n - 1] -= (value if dtype is complex else value.real) * np.eye(m)
        return diagonals

    return draw


def _hollow_and_smooth(rng, m, n, dtype):
    """A circulant whose spectrum spans decades, shifted so that its leading minors vanish."""
    spectrum = 10 ** (-rng.uniform(2, 12) * np.abs(np.sin(np.pi * np.arange(n) / n)) ** 2)
    first = np.roll(np.fft.ifft(spectrum).real, n // 2)
    return first[_lags(n) % n] * noise(rng, (m, m), dtype)


def _whole_numbers(rng, m, n, dtype):
    return (rng.integers(-1, 2, (2 * n - 1, m, m)) * (rng.random((2 * n - 1, 1, 1)) < 0.4)).astype(
        dtype
    )


FAMILIES = {
    "random": _random,
    "decaying": _decaying,
    "indefinite Hermitian": _mirrored(1),
    "skew": _mirrored(-1),
    "zero diagonal": _hollow(_mirrored(1), 0),
    "zero minors": _hollow(_random, 0.2),
    "cyclic shift": _cyclic_shift,
    "banded": _banded,
    "triangular": _triangular,
    "smooth": _smooth,
    "low rank": _low_rank,
    "near an eigenvalue": _near_an_eigenvalue(_random),
    "Hermitian, near an eigenvalue": _near_an_eigenvalue(_mirrored(1)),
    "zero minors and a high condition": _hollow_and_smooth,
    "sparse whole numbers": _whole_numbers,
}


def backward_error(t, x, b):
    x, b = (z.reshape(len(z), -1) for z in (x, b))
    sizes = np.linalg.norm(t, 2) * np.linalg.norm(x, axis=0) + np.linalg.norm(b, axis=0)
    return (np.linalg.norm(t @ x - b, axis=0) / np.maximum(sizes, 1e-300)).max()


@contextlib.contextmanager
def without_dense():
    """As for a matrix too large for LU."""
    with (
        mock.patch.object(attempts, "_LARGEST_DENSE", 0),
        mock.patch.object(select, "attempts", select.attempts.__wrapped__),
    ):
        yield


def attempted(call):
    """The result, or None for a `LinAlgError`; and what was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", scipy.linalg.LinAlgWarning)
        try:
            return call(), " ".join(str(warning.message) for warning in caught)
        except np.linalg.LinAlgError as error:
            return None, str(error)


def _is_singular(t):
    """In any units of its rows and columns."""
    for axis in (0, 1) * 4:
        t = t / np.maximum(np.linalg.norm(t, axis=axis, keepdims=True), 1e-300) ** 0.5
    return not t.any() or np.linalg.cond(t) > 0.5 / EPS


def _square(rng):
    name, dtype = rng.choice(list(FAMILIES)), (float, float, complex)[rng.integers(3)]
    m = int(rng.choice([1, 1, 1, 2, 3, 5]))
    n = int((300 // m) ** rng.uniform(0.1, 1))
    t = dense(diagonals := FAMILIES[name](rng, m, n, dtype), n)
    b = noise(rng, (m * n, 2), rng.choice([dtype, complex]))
    b[:, 1] = t @ b[:, 1]
    rows, columns = 10.0 ** (rng.choice([0, 0, 40]) * rng.uniform(-1, 1, (2, m)))
    own, given = diagonals * rows[:, None] * columns, b * np.tile(rows, n)[:, None]
    has_dense = rng.random() < 0.5
    layouts = rng.spawn(1)[0]
    own, given = in_any_layout(own, layouts), in_any_layout(given, layouts)
    with contextlib.nullcontext() if has_dense else without_dense():
        if m == 1 and rng.random() < 0.5:
            pair = own[n - 1 :, 0, 0], own[n - 1 :: -1, 0, 0]
            x, said = attempted(lambda: bt.solve_toeplitz(pair, given))
        else:
            x, said = attempted(lambda: matrix_of(own, n).solve(given))
    condition = np.linalg.cond(t) if t.any() else np.inf
    if said:
        assert condition > 1e12 or not has_dense, f"{name}, condition {condition:.1e}: {said}"
        return "said that it is singular" if condition > 1e12 else "warned, for want of LU"
    error = backward_error(t, x * np.tile(columns, n)[:, None], b)
    # Units that differ are brought together only to within a few powers of two.
    assert error <= BOUND * (1 if (rows == 1).all() else 10), f"{name}: an error of {error:.1e}"
    assert condition < 0.5 / EPS or not _is_singular(t), f"{name} is singular, but got an answer"
    return "met the bound"


@contextlib.contextmanager
def _as_if_long():
    with (
        mock.patch.object(iteration, "is_quicker", lambda *_: True),
        mock.patch.object(iteration, "_MEMORY_RATIOS", (0, 0)),
    ):
        yield


def _least_squares(rng):
    name, dtype = rng.choice(list(FAMILIES)[:11]), (float, float, complex)[rng.integers(3)]
    (k, l), (r, c) = rng.choice([1, 1, 2, 3], 2), (60 ** rng.random(2)).astype(int)
    n = max(r, c) + 1
    diagonals = FAMILIES[name](rng, 3, n, dtype)[n - c : n - 1 + r, :k, :l]
    t, size = dense(diagonals, c), 10.0 ** (rng.choice([0, 0, 100]) * rng.uniform(-1, 1))
    b, loading = noise(rng, (r * k, 2), dtype), rng.choice([0, 10 ** -rng.uniform(0, 10)])
    b[:, 1] = t @ noise(rng, c * l)
    b = in_any_layout(b, rng.spawn(1)[0])
    with _as_if_long() if rng.random() < 0.3 else contextlib.nullcontext():
        x, said = attempted(
            lambda: matrix_of(size * diagonals, c).lstsq(b, loading=loading * size**2)
        )
    u, values, v = np.linalg.svd(t, full_matrices=False)
    with np.errstate(all="ignore"):
        condition = np.nan_to_num(
            ((values[0] ** 2 + loading) / (values[-1] ** 2 + loading)) ** 0.5, nan=np.inf
        )
    if said:
        # A small loading makes a wide problem sensitive too, if little of `b` can be fitted.
        least = 1e5 if loading and r * k < c * l else 1e6
        is_ill = condition > least
        if x is not None and not is_ill:  # a large residual makes any problem so
            misfit, sizes = (np.linalg.norm(own, axis=0) for own in (t @ x * size - b, x * size))
            is_ill = (EPS * condition**2 * misfit > 1e-8 * values[0] * sizes).any()
        assert "loading" in said and is_ill, f"{name}, condition {condition:.1e}: {said}"
        assert x is None or loading or not _is_singular(t), f"{name} is rank deficient"
        return "lstsq warned" if x is not None else "lstsq said that it is rank deficient"
    expected = v.conj().T @ ((values / (values**2 + loading))[:, None] * (u.conj().T @ b))
    if loading > values[-1] ** 2:  # the SVD's rounding of that value is divided by the loading
        q, triangle = np.linalg.qr(np.vstack([t, loading**0.5 * np.eye(c * l)]))
        expected = np.linalg.solve(triangle, q[: len(b)].conj().T @ b)
    sizes, misfit = np.linalg.norm(expected, axis=0), np.linalg.norm(t @ expected - b, axis=0)
    # The second term is how far rounding moves the answer itself, and so the reference.
    allowed = sizes * (1e-8 if condition < 1e6 else max(1e-6, 10 * EPS * condition))
    allowed += 10 * EPS * condition**2 * misfit / (values[0] ** 2 + loading) ** 0.5
    errors = np.linalg.norm(x * size - expected, axis=0)
    assert (errors <= allowed).all(), f"{name}, condition {condition:.1e}: {errors / sizes}"
    return "lstsq agreed"


def outcome(seed):
    rng = np.random.default_rng(seed)
    with workspace.strict():
        return _square(rng) if seed % 3 else _least_squares(rng)


if __name__ == "__main__":
    fuzzing.main(outcome)
