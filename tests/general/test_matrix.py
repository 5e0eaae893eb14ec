"""`GeneralBlockToeplitz`, against dense algebra."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

import blocktoeplitz as bt
from blocktoeplitz._base import workspace
from blocktoeplitz._solvers import select
from blocktoeplitz._solvers.general import attempts
from blocktoeplitz._solvers.least_squares import iteration

from .. import fuzzing
from ..matrices import assert_close, easy, noise
from . import generated
from .generated import BOUND, FAMILIES, attempted, backward_error, dense, matrix_of, without_dense

REGULAR = ["random", "decaying", "indefinite Hermitian", "skew", "zero diagonal", "zero minors"]
REGULAR += ["cyclic shift", "triangular"]


@pytest.mark.parametrize(("r", "c", "k", "l"), [(1, 1, 1, 1), (7, 3, 2, 3), (2, 40, 3, 1)])
def test_products(r, c, k, l, dtype):
    rng = np.random.default_rng(0)
    diagonals = noise(rng, (r + c - 1, k, l), dtype)
    matrix, t = pickle.loads(pickle.dumps(matrix_of(diagonals, c))), dense(diagonals, c)
    assert (matrix.to_dense() == t).all() and matrix.shape == t.shape and matrix.dtype == dtype
    x, y = noise(rng, (c * l, 3), complex), noise(rng, r * k)
    assert_close(matrix @ x, t @ x)
    assert_close(matrix @ x[:, 0].real, t @ x[:, 0].real)
    assert_close(matrix.H @ y, t.conj().T @ y)
    assert (matrix.T.to_dense() == t.T).all()
    assert_close(y @ matrix, y @ t)
    assert (matrix @ x[:, :0]).shape == (r * k, 0)


def test_the_row_is_as_in_scipy():
    c, r = noise(np.random.default_rng(0), (2, 4), complex)
    assert (bt.GeneralBlockToeplitz(c, r[:3]).to_dense() == scipy.linalg.toeplitz(c, r[:3])).all()
    assert (bt.GeneralBlockToeplitz(c).to_dense() == scipy.linalg.toeplitz(c)).all()
    blocks = easy(3, 4, complex)
    assert_close(bt.GeneralBlockToeplitz(blocks).to_dense(), bt.BlockToeplitz(blocks).to_dense())


@pytest.mark.parametrize("name", REGULAR)
@pytest.mark.parametrize(("m", "n"), [(1, 2), (1, 500), (2, 150), (7, 40)])
def test_any_leading_minors_with_no_dense_matrix(name, m, n, dtype):
    rng = np.random.default_rng(1)
    diagonals, b = FAMILIES[name](rng, m, n, dtype), noise(rng, (m * n, 3), complex) * [1, 0, 1e-9]
    with without_dense():
        x = matrix_of(diagonals, n).solve(b)
    assert backward_error(dense(diagonals, n), x, b) <= BOUND


@pytest.mark.parametrize("name", ["random", "smooth", "skew"])
def test_a_long_matrix_is_factored_once(name, log):
    rng, n = np.random.default_rng(2), 60_000
    diagonals, b = FAMILIES[name](rng, 1, n, float), noise(rng, n)
    x = matrix_of(diagonals, n).solve(b)
    residual = scipy.signal.fftconvolve(diagonals.ravel(), x, "valid") - b
    least_norm = np.linalg.norm(diagonals) / 2**0.5  # that of the first row or column
    assert np.linalg.norm(residual) <= 10 * BOUND * least_norm * np.linalg.norm(x)
    assert len([line for line in log() if "broke down" not in line]) == 1


@pytest.mark.parametrize(("m", "n"), [(1, 3000), (2, 1100), (5, 250)])
@pytest.mark.parametrize("attempt", attempts.CAREFUL[:2], ids=lambda attempt: attempt.name)
def test_look_ahead_needs_few_corrections(attempt, m, n, dtype, monkeypatch, log):
    monkeypatch.setattr(select, "attempts", lambda *_: [attempt])
    rng = np.random.default_rng(0)
    diagonals, b = FAMILIES["random"](rng, m, n, dtype), noise(rng, m * n)
    with workspace.strict():
        x = matrix_of(diagonals, n).solve(b)
    assert_close(dense(diagonals, n) @ x, b, 1e-10)
    assert int(log()[0].split()[-1]) <= 4 * (m + 1)


@pytest.mark.parametrize("seed", range(4))
def test_generated_matrices(seed):
    tally = fuzzing.tally(generated.outcome, range(120 * seed, 120 * (seed + 1)))
    assert tally["met the bound"] > 40 and tally["lstsq agreed"] > 20


def test_rows_and_columns_in_different_units(dtype):
    rng, n = np.random.default_rng(0), 200
    diagonals, b = FAMILIES["random"](rng, 3, n, dtype), noise(rng, 3 * n)
    rows, columns = np.array([1e-120, 1, 1e90]), np.array([1e100, 1e-7, 1e-130])
    x = matrix_of(diagonals * rows[:, None] * columns, n).solve(b * np.tile(rows, n))
    assert_close(x * np.tile(columns, n), np.linalg.solve(dense(diagonals, n), b), 1e-10)


@pytest.mark.parametrize("pattern", [np.eye(2), np.tri(2)], ids=["uncoupled", "one way"])
@pytest.mark.parametrize("unit", [1e-8, 1e-16, 1e-80, 0])
def test_a_small_channel_is_not_lost_in_a_large_one(pattern, unit):
    rng, n = np.random.default_rng(0), 300
    diagonals = FAMILIES["decaying"](rng, 2, n, float) * pattern
    diagonals[n - 1] += 9 * np.eye(2)
    expected = noise(rng, (n, 2)) * [unit, 1]
    with without_dense():
        x = matrix_of(diagonals, n).solve(dense(diagonals, n) @ expected.ravel())
    assert np.abs(x[::2] - expected[:, 0]).max() <= 1e-12 * unit + 1e-200


@pytest.mark.parametrize(("r", "c"), [(30, 30), (20, 30), (30, 20)])
def test_least_squares_in_units_that_do_not_change_it(r, c):
    rng, units = np.random.default_rng(0), np.array([1e-130, 1e30])
    diagonals, b = noise(rng, (r + c - 1, 2, 2)), noise(rng, 2 * r)
    rows, columns = units ** (r <= c), units[::-1] ** (r >= c)
    x = matrix_of(diagonals * rows[:, None] * columns, c).lstsq(b * np.tile(rows, r))
    assert_close(x * np.tile(columns, c), np.linalg.lstsq(dense(diagonals, c), b)[0], 1e-10)


@pytest.mark.parametrize(("r", "c"), [(5, 12), (12, 5)])
def test_a_loading_that_is_too_small_warns(r, c):
    with pytest.warns(scipy.linalg.LinAlgWarning, match="nearly rank deficient"):
        matrix_of(np.ones((16, 1, 1)), c).lstsq(np.arange(r) ** 2, loading=1e-14)


def test_a_definite_matrix_takes_the_usual_route(dtype):
    blocks, b = easy(3, 50, dtype), noise(np.random.default_rng(0), 150)
    assert (bt.GeneralBlockToeplitz(blocks).solve(b) == bt.factor(blocks).solve(b)).all()
    blocks[1] *= 9
    with pytest.raises(bt.NotPositiveDefiniteError, match="GeneralBlockToeplitz"):
        bt.solve(blocks, b)
    matrix = bt.GeneralBlockToeplitz(blocks)
    assert backward_error(matrix.to_dense(), matrix.solve(b), b) <= BOUND


def test_the_factorization_is_kept(monkeypatch):
    rng = np.random.default_rng(0)
    matrix, b = matrix_of(FAMILIES["random"](rng, 2, 600, float), 600), noise(rng, (1200, 40))
    first = matrix.solve(b[:, 0])
    monkeypatch.setattr(attempts, "blank_record", None)
    monkeypatch.setattr(attempts, "dense_of", None)
    assert_close(matrix.solve(b)[:, 0], first, 1e-9)


@pytest.mark.parametrize("n", [3, 41, 701])
def test_a_singular_matrix_gets_no_silent_answer(n):
    t = np.arange(1 - n, n)
    for diagonals in (t == 1, t * 0, t * 0 + 1, t, np.sign(t), np.cos(t) * (n > 2), abs(t) == 1):
        matrix = matrix_of(diagonals[:, None, None] * 1.0, n)
        pair = diagonals[n - 1 :], diagonals[n - 1 :: -1]
        for b in (matrix @ np.ones(n), np.zeros(n)):
            for call in (partial(matrix.solve, b), partial(bt.solve_toeplitz, pair, b)):
                assert "singular" in attempted(call)[1]


def test_blocks_that_are_not_square():
    rng = np.random.default_rng(0)
    diagonals, b = noise(rng, (9 + 6 - 1, 2, 3)), noise(rng, 18)
    assert backward_error(dense(diagonals, 6), matrix_of(diagonals, 6).solve(b), b) <= BOUND


@pytest.mark.parametrize("loading", [0, 0.3])
@pytest.mark.parametrize(("r", "c", "k", "l"), [(300, 40, 1, 1), (30, 200, 2, 1), (20, 20, 3, 3)])
@pytest.mark.parametrize("iterates", [False, True])
def test_least_squares(r, c, k, l, loading, iterates, dtype, monkeypatch):
    if iterates:  # as with over 20,000 unknowns
        monkeypatch.setattr(iteration, "_LARGEST_DENSE", 0)
    rng = np.random.default_rng(0)
    diagonals, b = noise(rng, (r + c - 1, k, l), dtype), noise(rng, (r * k, 2), complex)
    rows = np.vstack([dense(diagonals, c), loading**0.5 * np.eye(c * l)[: c * l * bool(loading)]])
    expected = np.linalg.lstsq(rows, np.pad(b, ((0, len(rows) - len(b)), (0, 0))))[0]
    assert_close(matrix_of(diagonals, c).lstsq(b, loading=loading), expected, 1e-9)


@pytest.mark.parametrize(("r", "c"), [(50, 9), (9, 50), (9, 9), (3000, 900)])
def test_a_rank_deficient_matrix_needs_a_loading(r, c):
    diagonals, b = np.cos(0.3 * np.arange(r + c - 1))[:, None, None], np.ones(r)
    with pytest.raises(np.linalg.LinAlgError, match=r"rank deficient.*loading="):
        matrix_of(diagonals, c).lstsq(b)
    found = matrix_of(diagonals, c).lstsq(b, loading=1e4)
    assert_close(
        found, scipy.sparse.linalg.lsqr(dense(diagonals, c), b, 100, 1e-14, 1e-14)[0], 1e-8
    )


def test_bad_input():
    tall = bt.GeneralBlockToeplitz([1, 2, 3], [1, 5])
    for call, words in [
        (lambda: bt.GeneralBlockToeplitz([]), "empty"),
        (lambda: bt.GeneralBlockToeplitz(np.ones((2, 2))), r"\(count, k, l\)"),
        (lambda: bt.GeneralBlockToeplitz(np.ones((2, 2, 3))), "row is needed"),
        (lambda: bt.GeneralBlockToeplitz(np.ones((2, 2, 2)), [1, 2]), "one shape"),
        (lambda: bt.GeneralBlockToeplitz([1, 2], [1, np.nan]), "row must be finite"),
        (lambda: tall.solve([1, 2, 3]), "use lstsq"),
        (lambda: tall.lstsq([1, 2]), "b must"),
        (lambda: tall.lstsq([1, 2, 3], loading=-1), "negative"),
        (lambda: bt.GeneralBlockToeplitz([0, 1e-300], [0, 1e-300]).solve([1e99, 1]), "overflows"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
