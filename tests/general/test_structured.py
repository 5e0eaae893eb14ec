"""Triangular and banded matrices, and least squares on a causal system."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import blocktoeplitz as bt

from ..matrices import assert_close, noise
from .generated import BOUND, attempted, backward_error, dense, matrix_of


def renewal(n, growth):
    """The first column of a renewal equation, whose solution grows by about that factor."""
    weights = (lags := np.arange(n)) * np.exp(-lags / 2.5) + 1e-3 / (1 + lags) ** 2 * (lags > 0)
    return (lags == 0) - weights / weights.sum() * growth ** (lags / n)


@pytest.mark.parametrize("n", [5, 150, 700, 3001])
@pytest.mark.parametrize("is_upper", [False, True])
def test_a_growing_solution_is_right_entry_by_entry(n, is_upper, dtype):
    c = renewal(n, 1e7 if n > 5 else 9) * (np.exp(0.3j * np.arange(n)) if dtype is complex else 1)
    unit, order = np.eye(1, n)[0], slice(None, None, -1 if is_upper else 1)
    exact = scipy.linalg.solve_triangular(scipy.linalg.toeplitz(c, unit), unit, lower=True)
    pair, b = (c, unit)[order], unit[order]
    for x in (bt.solve_toeplitz(pair, b), bt.GeneralBlockToeplitz(*pair).solve(b)):
        assert np.abs(x[order] / exact - 1).max() < 1e-12


@pytest.mark.parametrize("n", [600, 2500])
@pytest.mark.parametrize("kind", ["growing side", "growing response", "dying solution"])
def test_small_entries_keep_their_digits(kind, n):
    t, unit = np.arange(n), np.eye(1, n)[0]
    c, b = {
        "growing side": ((1 + t) ** -1.5, np.exp(30 * t / n)),
        "growing response": (np.exp(15 * t / n), (1 + t) * np.exp(15 * t / n)),
        "dying solution": (unit - t * np.exp(-20 * t / n) * 8 / n**2, unit),
    }[kind]
    exact = np.zeros(n, np.longdouble)
    for i in t:
        exact[i] = (b[i] - c[i:0:-1] @ exact[:i]) / c[0]
    usual = np.abs(scipy.linalg.solve_toeplitz((c, unit), b) / exact - 1).max()
    for x in (bt.solve_toeplitz((c, unit), b), bt.GeneralBlockToeplitz(c, unit).solve(b)):
        assert np.abs(x / exact - 1).max() < max(30 * usual, 1e-13)


@pytest.mark.parametrize("extra", [1, 40, -40])
def test_a_cut_off_deconvolution_that_is_nearly_square(extra, log):
    rng, n = np.random.default_rng(0), 1500
    response = noise(rng, n + extra) * np.exp(-5 * np.arange(n + extra) / n)
    matrix, b = bt.GeneralBlockToeplitz(response, np.zeros(n)), noise(rng, n + extra)
    stacked = np.vstack([matrix.to_dense(), 1e-2 * np.eye(n)])
    q, r = np.linalg.qr(stacked)
    assert_close(
        matrix.lstsq(b, loading=1e-4), scipy.linalg.solve_triangular(r, q[: len(b)].T @ b), 1e-8
    )
    assert any("indefinite recursion answered" in line for line in log())


@pytest.mark.parametrize(
    ("m", "n", "reach"), [(2, 400, 399), (3, 90, 2), (5, 250, 249), (40, 9, 8)]
)
@pytest.mark.parametrize("side", [1, -1])
def test_block_triangles(m, n, reach, side, dtype, log):
    rng, lags = np.random.default_rng(m), side * np.arange(1 - n, n)[:, None, None]
    diagonals = noise(rng, (2 * n - 1, m, m), dtype) / (m * (1 + abs(lags)) ** 2)
    diagonals = diagonals * ((lags >= 0) & (lags <= reach)) + (lags == 0) * np.eye(m)[::-1]
    b = noise(rng, (m * n, 2), dtype)
    assert backward_error(dense(diagonals, n), matrix_of(diagonals, n).solve(b), b) <= BOUND
    assert "substitution answered" in log()[0]


@pytest.mark.parametrize(("m", "below", "above"), [(1, 1, 1), (1, 3, 1), (1, 2, 2), (3, 1, 2)])
def test_bands(m, below, above, dtype, log):
    rng, n = np.random.default_rng(below), 900 // m
    lags = np.arange(1 - n, n)[:, None, None]
    diagonals = noise(rng, (2 * n - 1, m, m), dtype) * ((lags <= below) & (lags >= -above))
    diagonals[n - 1] += 4 * m * np.eye(m)[::-1]  # which needs pivoting
    matrix, b = matrix_of(diagonals, n), noise(rng, (m * n, 3), dtype)
    assert backward_error(dense(diagonals, n), matrix.solve(b), b) <= BOUND
    assert "banded LU answered" in log()[0]


def test_long_bands_against_lapack_and_a_filter():
    x = noise(np.random.default_rng(0), n := 200_000)
    c, b = np.pad([1.99, -1], (0, n - 2)), np.convolve([-1, 1.99, -1], x, "same")
    band = np.repeat([[-1], [1.99], [-1]], n, axis=1)
    assert_close(bt.solve_toeplitz(c, b), scipy.linalg.solve_banded((1, 1), band, b), 1e-10)
    b = np.convolve([1, -2, 1], x)[:n]
    found = bt.solve_toeplitz((np.pad([1.0, -2, 1], (0, n - 3)), np.eye(1, n)[0]), b)
    assert_close(found, scipy.signal.lfilter([1], [1, -2, 1], b), 1e-7)


@pytest.mark.parametrize("n", [301, 20_001])
def test_a_singular_band_is_never_silent(n):
    for diagonal in (0, 2 * np.cos(np.pi * 7 / (n + 1))):
        c = np.pad([diagonal, 1], (0, n - 2))
        said = attempted(lambda c=c: bt.solve_toeplitz(c, np.ones(n)))[1]
        assert "singular" in said and "too large" not in said


def test_a_zero_row_is_refused_before_any_work(log):
    column, row = noise(np.random.default_rng(0), (2, 300, 2, 2))
    column[0, 1] = row[:, 1] = 0
    shift = np.eye(1, 4000, 1)[0]
    for matrix in (bt.GeneralBlockToeplitz(column, row), bt.GeneralBlockToeplitz(shift, 0 * shift)):
        with pytest.raises(np.linalg.LinAlgError, match=r"is singular\."):
            matrix.solve(np.ones(matrix.shape[0]))
    assert not [line for line in log() if "embedding" in line or "LU" in line]


def peak_bytes(call):
    call()  # so that no compile is counted
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("r", "c"), [(1900, 1520), (520, 900)])
def test_a_ringing_response_that_is_cut_off_far_from_square(r, c, dtype, log):
    rng, t = np.random.default_rng(0), np.arange(r)[:, None, None]
    rates = rng.uniform(0.1, 1, (3, 3))
    column = np.sin(rates * t) / rates * np.exp(-t / r) * noise(rng, (3, 3), dtype)
    matrix, b = bt.GeneralBlockToeplitz(column, np.zeros((c, 3, 3))), noise(rng, (3 * r, 2), dtype)
    x = matrix.lstsq(b, loading=1e-2)
    # The gradient over the loading bounds the error.
    gradient = matrix.H @ (matrix @ x - b) + 1e-2 * x
    assert np.linalg.norm(gradient) / 1e-2 < 1e-7 * np.linalg.norm(x)
    lines = log()
    assert not [line for line in lines if "Cholesky" in line or "QR" in line]
    assert 0 < sum("recursion answered" in line for line in lines) < 50


@pytest.mark.parametrize("side", [1, -1], ids=["causal", "anticausal"])
@pytest.mark.parametrize(("r", "c"), [(100, 100), (70, 100), (140, 100)])
def test_rows_and_columns_of_zeros_cost_no_digits(r, c, side, dtype):
    response, b = np.zeros(r, dtype), noise(np.random.default_rng(0), max(r, c), dtype)
    response[10:13] = 1, 0.5, 0.2
    matrix = bt.GeneralBlockToeplitz(*(response, np.zeros(c))[::side])
    t, b = matrix.to_dense(), b[: matrix.shape[0]]
    assert_close(matrix.lstsq(b, loading=1e-12), np.linalg.pinv(t) @ b, 1e-10)
    if np.linalg.matrix_rank(t) < min(r, c):
        with pytest.raises(np.linalg.LinAlgError, match="rank deficient"):
            matrix.lstsq(b)


@pytest.mark.long
@pytest.mark.parametrize("is_tall", [True, False])
def test_a_growing_response_with_a_few_more_rows_and_no_loading(is_tall, dtype, log):
    n, t = 1500, np.arange(1505)
    response = np.exp(5 * t / n + (0.3j * t if dtype is complex else 0))
    matrix = bt.GeneralBlockToeplitz(*(response, np.zeros(n))[:: 1 if is_tall else -1])
    b = noise(np.random.default_rng(0), matrix.shape[0], dtype)
    expected = scipy.linalg.lstsq(matrix.to_dense(), b, lapack_driver="gelsy")[0]
    assert_close(matrix.lstsq(b), expected, 1e-8)
    assert not [line for line in log() if "Cholesky" in line or "QR" in line]


@pytest.mark.long
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("kind", ["delayed", "periodic"])
def test_a_long_rank_deficient_matrix_needs_a_loading(kind, side):
    t = np.arange(-1099, 1107)
    diagonals = 1j * (t == 10) if kind == "delayed" else np.exp(1j * (t % 1000) ** 2)
    matrix = bt.GeneralBlockToeplitz(*(diagonals[1099:], diagonals[1099::-1])[::side])
    with pytest.raises(np.linalg.LinAlgError, match="rank deficient"):
        matrix.lstsq(np.ones(matrix.shape[0]))


def test_a_long_matrix_of_distances():
    """Its condition is 2.5e9, and its inverse is a second difference away from the ends."""
    b = noise(np.random.default_rng(0), 60_000)
    assert_close(bt.solve_toeplitz(np.arange(60_000.0), b)[1:-1], np.diff(b, 2) / 2, 1e-6)


def test_blocks_that_are_not_square_cost_a_few_dense_copies():
    rng = np.random.default_rng(0)
    column, row, b = noise(rng, (150, 2, 1)), noise(rng, (300, 2, 1)), noise(rng, 300)
    x, peak = peak_bytes(lambda: bt.GeneralBlockToeplitz(column, row).solve(b))
    t = bt.GeneralBlockToeplitz(column, row).to_dense()
    assert backward_error(t, x, b) <= BOUND and peak < 8 * t.nbytes


@pytest.mark.parametrize(
    ("k", "l", "loading"), [(3, 2, 1e-4), (1, 2, 1e-3), (2, 2, 0), (1, 1, 1e-6)]
)
def test_least_squares_on_a_ringing_causal_system(k, l, loading, dtype, tune, log):
    tune(FILTER_STEP_SECONDS=1e-9, FILTER_ENTRY_SECONDS=0, DENSE_FLOP_COST=1)  # as if it were long
    rng, t = np.random.default_rng(k), np.arange(n := 200)[:, None, None]
    column = (
        np.cos(rng.uniform(0.1, 1, (k, l)) * t) * np.exp(-0.002 * t) * noise(rng, (k, l), dtype)
    )
    column[0] += 30 * np.eye(k, l) * (not loading)
    matrix, b = bt.GeneralBlockToeplitz(column, 0 * column), noise(rng, (n * k, 2), dtype)
    stacked = np.vstack([matrix.to_dense(), loading**0.5 * np.eye(n * l)])
    expected = np.linalg.lstsq(stacked, np.pad(b, ((0, n * l), (0, 0))))[0]
    assert_close(matrix.lstsq(b, loading=loading), expected, 1e-8)
    assert not [line for line in log() if "factorization" in line]


def test_a_complex_row_gives_a_complex_result_as_in_scipy():
    c = np.array([4, 1, 0.5])
    found, expected = (own.solve_toeplitz((c, c + 0j), c) for own in (bt, scipy.linalg))
    assert found.dtype == expected.dtype
    assert_close(found, expected)


@pytest.mark.parametrize("n", [19, 20, 21])
def test_dense_lu_by_panels(n, dtype, tune, log):
    tune(DENSE_PANEL=7, DENSE_FLOP_COST=0, DENSE_LU_PASSES=0, BAND_ROW_SECONDS=1)
    rng = np.random.default_rng(0)
    diagonals, b = noise(rng, (2 * n - 1, 3, 3), dtype), noise(rng, 3 * n, dtype)
    matrix = matrix_of(diagonals, n)
    assert_close(matrix.solve(b), np.linalg.solve(matrix.to_dense(), b), 1e-11)
    assert "dense LU answered" in (line := log()[-1]) and line.endswith(("steps 0", "steps 1"))


@pytest.mark.parametrize("floor", [0, 1e-12, 3e-12])
def test_a_matrix_that_is_shown_to_be_singular_needs_no_dense_factor(floor, log):
    """A wave's norm is far above the quick bound on it, which would hide how singular it is."""
    n, lags = 1500, np.arange(-1499, 1500)
    own = np.cos(lags) + floor * noise(np.random.default_rng(0), len(lags)) if floor else 1.0 + lags
    with pytest.warns(scipy.linalg.LinAlgWarning, match="singular to working precision, so"):
        bt.solve_toeplitz((own[n - 1 :], own[n - 1 :: -1]), np.ones(n))
    assert "dense LU" not in "".join(log())
