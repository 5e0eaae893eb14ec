"""`MultilevelToeplitz`, against dense algebra."""

import logging
import pickle
import re
import threading

import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._base import resources

from ..grids import KINDS, dense, lags_of, matern
from ..matrices import BOUND, backward_error, noise
from ..norms import spectral_norm

GRIDS = [(8, 6), (5, 9), (7, 7), (1, 12), (9, 1), (1, 1), (4, 5, 3), (2, 1, 6), (3, 4, 4)]


@pytest.fixture
def no_memory(monkeypatch):
    """Nothing can be factored, so every solve must iterate."""
    monkeypatch.setattr(resources, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(resources, "available_bytes", lambda: 0)


def squared_exponential(n, length):
    return np.outer(*[np.exp(-((np.arange(n) / length) ** 2))] * 2)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [2, 12])
def test_against_dense(kind, grid, length, dtype):
    lags = lags_of(kind, grid, length)
    matrix, want = bt.MultilevelToeplitz(lags, grid), dense(lags, grid, 1e-3)
    b = noise(np.random.default_rng(0), (len(want), 3), dtype)
    assert np.array_equal(matrix.to_dense(), dense(lags, grid))
    assert np.allclose(matrix @ b + 1e-3 * b, want @ b, rtol=0, atol=1e-13)
    assert np.allclose(b[:, 0] @ matrix, b[:, 0] @ dense(lags, grid), rtol=0, atol=1e-13)
    assert matrix.logdet(loading=1e-3) == pytest.approx(np.linalg.slogdet(want)[1], abs=1e-9)
    assert backward_error(want, matrix.solve(b, loading=1e-3), b) <= BOUND
    assert matrix.solve(b[:, 0], loading=1e-3).shape == (len(want),)
    assert matrix.solve(b[:, :0], loading=1e-3).shape == (len(want), 0)


@pytest.mark.parametrize("grid", [(24, 31), (1, 300), (9, 8, 10), (1, 1)], ids=str)
@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize(("length", "loading"), [(2, 1e-2), (30, 1e-2), (8, 1e-7)])
def test_iterating(kind, grid, length, loading, no_memory):
    lags = lags_of(kind, grid, length)
    want = dense(lags, grid, loading)
    b = noise(np.random.default_rng(0), (len(want), 3)) * [1e-100, 0, 1e100]
    x = bt.MultilevelToeplitz(lags, grid).solve(b, loading=loading)
    assert backward_error(want, x, b, spectral_norm(want)) <= BOUND


@pytest.mark.parametrize("length", [4, 43])
def test_a_large_grid_takes_few_steps_at_any_range(length, log):
    matrix, b = bt.MultilevelToeplitz(matern((128, 128), length), (128, 128)), np.ones(128**2)
    x = matrix.solve(b, loading=1e-2)
    (line,) = log()
    assert int(re.search(r"grid iteration answered.* steps (\d+)", line)[1]) < 60
    assert np.allclose(matrix @ x + 1e-2 * x, b, rtol=0, atol=1e-11)


def test_a_stalled_iteration_gives_way_to_factoring(log):
    """Narrow lines in the spectrum defeat the cosines."""
    grid, rng = (48, 48), np.random.default_rng(0)
    i, j = np.ogrid[-47:48, -47:48]
    lags = sum(np.cos(a * i + c * j) for a, c in rng.uniform(-3, 3, (200, 2))) / 200
    b = rng.standard_normal(48**2)
    x = bt.MultilevelToeplitz(lags, grid).solve(b, loading=1e-6)
    first, *_, last = log()
    assert "the refinement stalled" in first and "grid factorization answered" in last
    want = dense(lags, grid, 1e-6)
    assert backward_error(want, x, b, norm=np.linalg.norm(want, axis=0).max()) <= BOUND


@pytest.mark.parametrize("scale", [1e-290, 1e-46, 1e290])
@pytest.mark.parametrize("iterates", [False, True])
def test_units(scale, iterates, request):
    lags, b = matern((9, 8), 3), np.arange(72.0)
    matrix, want = bt.MultilevelToeplitz(scale * lags, (9, 8)), dense(lags, (9, 8), 0.1)
    logdet = np.linalg.slogdet(want)[1] + 72 * np.log(scale)
    assert matrix.logdet(loading=0.1 * scale) == pytest.approx(logdet, rel=1e-13)
    if iterates:
        request.getfixturevalue("no_memory")
    assert np.allclose(scale * matrix.solve(b, loading=0.1 * scale), np.linalg.solve(want, b))


@pytest.mark.parametrize(
    ("kind", "grid", "shapes"),
    [
        ("even", (7, 20), ["(4, 20)", "(3, 20)"]),
        ("even in full", (20, 6), ["(3, 20)"] * 2),
        ("even", (4, 9, 6), ["(6, 9)"] * 4),
        ("tilted", (7, 20), ["(7, 20)"]),
    ],
)
def test_rows_cross_the_longest_axis_and_are_halved(kind, grid, shapes, log):
    bt.MultilevelToeplitz(lags_of(kind, grid, 2), grid).logdet()
    assert sorted(re.findall(r"factorization at (\(.*?\))", " ".join(log()))) == sorted(shapes)


def test_the_halves_run_at_the_same_time(three_cores, log, monkeypatch):
    """Each half logs its factorization, and the log's filter makes it wait there for the other."""
    both = threading.Barrier(2, timeout=60)
    monkeypatch.setattr(logging.getLogger("blocktoeplitz"), "filters", [lambda _: both.wait() + 1])
    bt.MultilevelToeplitz(matern((12, 12), 4), (12, 12)).logdet()
    assert len(log()) == 2


def test_a_grid_that_is_too_large_is_refused_before_any_work(log):
    matrix = bt.MultilevelToeplitz(matern((120, 120, 120), 2), (120, 120, 120))
    with pytest.raises(MemoryError, match=r"120 x 120 x 120 grid would take about [\d,.]+ GB"):
        matrix.logdet()
    with pytest.raises(MemoryError, match="multiply with @"):
        matrix.to_dense()
    assert not log()


@pytest.mark.parametrize("lags", [squared_exponential(20, 6), np.ones((20, 20)), -np.eye(20)])
def test_when_neither_iterating_nor_factoring_can_succeed(lags, no_memory):
    with pytest.raises(MemoryError, match=r"20 x 20 grid.* backward error of \d.*loading="):
        bt.MultilevelToeplitz(lags, (20, 20)).solve(np.ones(400))


@pytest.mark.parametrize("call", ["solve", "logdet"])
def test_a_smooth_field_without_noise_is_told_its_remedy(call):
    matrix = bt.MultilevelToeplitz(squared_exponential(40, 8), (40, 40))
    run = matrix.logdet if call == "logdet" else lambda **k: matrix.solve(np.ones(1600), **k)
    with pytest.raises(bt.NotPositiveDefiniteError, match="points of the grid") as caught:
        run()
    assert not re.search("EEG|channel|blocks", str(caught.value))
    assert np.isfinite(
        run(loading=float(re.search(r"about (\S+) here", str(caught.value))[1]))
    ).all()


def test_an_indefinite_matrix_is_refused_whatever_the_right_hand_side():
    lags = np.zeros((96, 96))
    lags[0, :2] = 1, 0.501  # only the most rapid waves have negative eigenvalues
    with pytest.raises(bt.NotPositiveDefiniteError):
        bt.MultilevelToeplitz(lags, (96, 96)).solve(np.zeros(96**2))


def test_an_odd_half_of_rounding_errors_warns():
    with pytest.warns(LinAlgWarning, match="singular to working precision on this grid"):
        bt.MultilevelToeplitz([[1, 1 - 1e-15], [0, 0], [0, 0]], (3, 2)).logdet()


@pytest.mark.parametrize(
    ("lags", "grid", "words"),
    [
        (np.ones(3), (3,), "2-D or 3-D"),
        (np.ones((3, 3)), 3, "2-D or 3-D"),
        (np.ones((3, 3)), (3, 0), "at least 1"),
        (np.ones((3, 4)), (3, 3), r"\(3 or 5, 3 or 5\), not \(3, 4\)"),
        (np.ones((3, 3)), (3, 3, 1), "must have shape"),
        ([[1, np.nan]], (1, 2), "NaN at"),
        ([[1, 0.5, 0.2]], (1, 2), "zero offset is in the middle"),
        ([[1, 0.5j]], (1, 2), "conjugate"),
    ],
)
def test_bad_input(lags, grid, words):
    with pytest.raises(ValueError, match=words):
        bt.MultilevelToeplitz(lags, grid)


def test_it_copies_its_lags_and_pickles():
    lags = lags_of("complex", (3, 4), 2)
    matrix, want = bt.MultilevelToeplitz(lags, (3, 4)), dense(lags, (3, 4))
    lags[:] = 0
    assert np.array_equal(pickle.loads(pickle.dumps(matrix)).to_dense(), want)
    assert repr(matrix) == "<MultilevelToeplitz: 3 x 4 grid, complex128>"
