"""The transform and its products, against extended precision."""

import numpy as np
import pytest
import scipy.fft

from blocktoeplitz._convolution.long_series import filtered
from blocktoeplitz._convolution.spectral import Spectrum, Transform, length_for
from blocktoeplitz._convolution.toeplitz import Product, first_row
from blocktoeplitz._jit.target import LANES
from blocktoeplitz._kernels.fft import hermitian, transform

from ..matrices import EPS, assert_close, dense, easy, noise


def product(left, right):
    length = scipy.fft.next_fast_len(left.shape[2] + right.shape[2])
    a, b = (scipy.fft.fft(x.astype(np.clongdouble), length) for x in (left, right))
    return scipy.fft.ifft(np.einsum("ikf,kjf->ijf", a, b))[
        :, :, : left.shape[2] + right.shape[2] - 1
    ]


def assert_accurate(found, exact):
    assert found.shape == exact.shape
    assert np.linalg.norm(found - exact) <= 6 * EPS * np.linalg.norm(exact)


def matrices(spectrum):
    """The (frequencies, rows, columns) values of a spectrum."""
    values, rows, columns = spectrum
    parts = values[:, : rows * columns * 2 * LANES].reshape(-1, rows, columns, 2, LANES)
    return (
        (parts[..., 0, :] + 1j * parts[..., 1, :]).transpose(0, 3, 1, 2).reshape(-1, rows, columns)
    )


@pytest.mark.parametrize(
    "lengths", [range(1, 330), [*(r << k for k in range(6, 15) for r in (4, 5, 6))]]
)
def test_products_of_every_length(lengths, dtype):
    rng = np.random.default_rng(0)
    for length in lengths:
        terms = int(rng.integers(length)) + 1
        left, right = (
            noise(rng, (2, 3, terms), dtype),
            noise(rng, (3, 2, length + 1 - terms), dtype),
        )
        own, exact = Transform(length, np.dtype(dtype)), product(left, right)
        assert_accurate(own.convolve(own.forward(left), right, range(length)), exact)
        some = range(length // 3, length - length // 5)
        assert_close(own.convolve(own.forward(left), right, some), exact[:, :, some], 1e-14)


def test_no_length_costs_much_more(dtype):
    for least in [*range(64, 3000), 2**20 + 1]:
        assert (
            least <= length_for(least, np.dtype(dtype)) <= least * (1.5 if least < 130 else 4 / 3)
        )


@pytest.mark.parametrize("length", [1, 40, 90, 150, 300, 2500])
def test_it_evaluates_at_the_roots(length, dtype):
    own, x = (
        Transform(length, np.dtype(dtype)),
        noise(np.random.default_rng(0), (4, 1, length), dtype),
    )
    points = np.array([transform.point_at(own.table, own.size, f) for f in range(own.size)])
    assert_close(points**own.size, np.full(own.size, 1j), 1e-11)
    kept, moved = x.conj()[:, 0], np.array([[0], [1], [0], [0]])
    kept[:, : length // 4], kept[:, -1] = 0, 0
    found = own.forward(x, terms=range(length // 4, length - 1), delayed=1, conjugate=True)
    expected = np.polynomial.polynomial.polyval(points, kept.T) * points**moved
    assert_close(matrices(found)[:, :, 0].T, expected, 1e-11)


@pytest.mark.parametrize("workers", [1, 3])
def test_every_tile(workers, dtype, eager_threads):
    rng, own = np.random.default_rng(0), Transform(70, np.dtype(dtype), workers)
    shapes = [*rng.integers(1, 10, (40, 3)).tolist(), (3, 33, 7), (5, 70, 9), (1, 17, 1)]
    for rows, inner, columns in shapes:
        x = noise(rng, (rows, inner, 70), dtype)
        left, right = own.forward(x), own.forward(noise(rng, (inner, columns, 70), dtype))
        turned, a, b = own.forward(x.swapaxes(0, 1).copy()), matrices(left), matrices(right)
        assert_close(matrices(own.multiply(left, right)), a @ b)
        assert_close(matrices(own.multiply(left, right, conjugate=True)), a.conj() @ b)
        assert_close(matrices(own.multiply(turned, right, transpose=True)), a @ b)


@pytest.mark.parametrize("m", [1, 2, 5])
def test_hermitian_inverse(m, dtype):
    lags = first_row(easy(m, 30, dtype)) * np.linspace(1, 0, 30)
    spectrum, saved = (
        Spectrum(Product(lags, 1, 40).matrix.spectrum, m, m),
        np.empty(hermitian.invert_work(m)),
    )
    expected = np.linalg.inv(matrices(spectrum))
    assert hermitian.invert_definite(spectrum.values, m, 0, len(spectrum.values), saved)
    assert_close(matrices(spectrum), expected)
    spectrum.values[-1, (2 * m * m - 1) * LANES - 1] *= -1
    assert not hermitian.invert_definite(spectrum.values, m, 0, len(spectrum.values), saved)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 40), (7, 6), (33, 5), (70, 3), (259, 2)])
def test_products_with_large_blocks(m, n, dtype, eager_threads):
    blocks, x = easy(m, n, dtype), noise(np.random.default_rng(0), (m, 3, n), dtype)
    units = blocks[0].diagonal().real ** -0.5  # so that equilibrating changes nothing
    blocks *= np.outer(units, units)
    blocks[0] = (blocks[0] + blocks[0].conj().T) / 2

    def columns(series):
        return series.transpose(2, 0, 1).reshape(m * n, -1)

    exact = dense(blocks).astype(np.clongdouble) @ columns(x)
    assert_accurate(columns(Product(first_row(blocks), 2, 2 * n - 1)(x)), exact)


@pytest.mark.parametrize(("width", "length"), [(1, 5), (3, 2), (4, 9000), (70, 70), (70, 90_000)])
def test_filtering(width, length, dtype):
    rng = np.random.default_rng(0)
    taps, x = noise(rng, (width, 3, 2), dtype), noise(rng, (length, 2))
    exact = product(taps.transpose(1, 2, 0), x.T[:, None])[:, 0, width - 1 : length].T
    assert_close(filtered(taps, x), exact, 1e-14)
