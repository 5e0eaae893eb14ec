"""Long least squares problems: no dense factor for any shape, and warnings that can be trusted."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import blocktoeplitz as bt

from ..matrices import assert_close, noise
from .generated import attempted, matrix_of


@pytest.fixture
def as_if_long(tune):
    tune(FILTER_STEP_SECONDS=1e-9, FILTER_ENTRY_SECONDS=0, DENSE_FLOP_COST=1)


def by_qr(matrix, b, loading):
    rows = np.vstack([matrix.to_dense(), loading**0.5 * np.eye(matrix.shape[1])])
    q, r = np.linalg.qr(rows)
    return scipy.linalg.solve_triangular(r, q[: len(b)].conj().T @ b)


def answerer(lines):
    (name,) = re.findall(r"least squares: (\w+) answered", "\n".join(lines))
    return name


@pytest.mark.parametrize(
    ("r", "c", "k", "l"),
    [(450, 300, 2, 3), (400, 300, 1, 2), (200, 330, 3, 1), (900, 400, 1, 1), (400, 900, 1, 1)],
)
def test_tiles_of_any_shape(r, c, k, l, dtype, as_if_long, log, monkeypatch):
    monkeypatch.setattr("blocktoeplitz._solvers.least_squares.solving._TRIAL_STEPS", 1)
    rng = np.random.default_rng(0)
    matrix, b = matrix_of(noise(rng, (r + c - 1, k, l), dtype), c), noise(rng, (r * k, 2), dtype)
    assert_close(matrix.lstsq(b, loading=1e-2), by_qr(matrix, b, 1e-2), 1e-9)
    assert answerer(log()) == "Augmented"


@pytest.mark.parametrize(("r", "c", "k", "l"), [(300, 450, 3, 2), (310, 590, 2, 1)])
def test_tall_blocks_with_no_loading(r, c, k, l, dtype, as_if_long, log, monkeypatch):
    """The tiles share columns, so the augmented matrix is singular unless it is damped."""
    monkeypatch.setattr("blocktoeplitz._solvers.least_squares.solving._TRIAL_STEPS", 1)
    rng = np.random.default_rng(0)
    diagonals, b = noise(rng, (r + c - 1, k, l), dtype), noise(rng, r * k, dtype)
    matrix = matrix_of(diagonals, c)
    assert_close(matrix.lstsq(b), by_qr(matrix, b, 0), 1e-9)
    assert answerer(log()) == "Augmented"
    diagonals[:, 1] = diagonals[:, 0]
    with pytest.raises(np.linalg.LinAlgError, match="rank deficient"):
        matrix_of(diagonals, c).lstsq(b)


def test_a_long_response_like_noise_far_from_square(log):
    rng, (r, c) = np.random.default_rng(0), (6000, 4000)
    column = noise(rng, (r, 2, 3)) * np.exp(-np.arange(r) / 5000)[:, None, None] / 200
    matrix, b = bt.GeneralBlockToeplitz(column, np.zeros((c, 2, 3))), noise(rng, 2 * r)
    x = matrix.lstsq(b, loading=1e-7)
    # The gradient over the loading bounds the error.
    gradient = matrix.H @ (matrix @ x - b) + 1e-7 * x
    assert np.linalg.norm(gradient) / 1e-7 < 1e-7 * np.linalg.norm(x)
    assert answerer(log()) == "Augmented"


def test_some_tens_of_right_hand_sides_need_no_dense_factor(log):
    t, b = np.arange(2000), noise(np.random.default_rng(0), (2000, 40))
    matrix = bt.GeneralBlockToeplitz(0.999**t * np.cos(0.3 * t), 0 * t)
    x = matrix.lstsq(b, loading=1e-3)
    gradient = matrix.H @ (matrix @ x - b) + 1e-3 * x
    assert np.linalg.norm(gradient) / 1e-3 < 1e-7 * np.linalg.norm(x)
    assert answerer(log()) == "Augmented"


@pytest.mark.long
def test_low_pass_channels_with_a_tiny_loading(as_if_long, log):
    """The augmented system has to be damped before it can be solved."""
    rng, impulse = np.random.default_rng(0), np.eye(1, 450)[0]
    filters = [scipy.signal.butter(6, cutoff) for cutoff in rng.uniform(0.05, 0.5, 6)]
    column = np.stack([scipy.signal.lfilter(*each, impulse) for each in filters], axis=1)
    matrix = bt.GeneralBlockToeplitz(column.reshape(-1, 2, 3), np.zeros((300, 2, 3)))
    b = matrix @ noise(rng, 900)
    x, _ = attempted(lambda: matrix.lstsq(b, loading=3e-14))
    assert_close(x, by_qr(matrix, b, 3e-14), 1e-6)
    assert answerer(log()) == "Augmented"


@pytest.mark.parametrize("loading", [1e-17, 1e-19])
@pytest.mark.parametrize(("middle", "cut"), [(30, 0), (20, 8)])
def test_a_warning_gives_the_size_of_the_error(middle, cut, loading, as_if_long, log):
    """The condition is over 1e8, so the reference is QR with corrections in extended precision.

    If the start is cut off, the error is the same in every correction, whose steps are then small.
    """
    if np.finfo(np.longdouble).eps > 1e-18:
        pytest.skip("there is no extended precision")
    response = np.exp(-((np.arange(300 + cut) - middle) ** 2) / 50) / 12.5
    matrix = bt.GeneralBlockToeplitz(response[cut:], np.pad(response[cut::-1], (0, 299 - cut)))
    b = noise(np.random.default_rng(0), 300)
    x, said = attempted(lambda: matrix.lstsq(b, loading=loading))
    assert answerer(log()) == "Augmented"
    t, exact = matrix.to_dense().astype(np.longdouble), by_qr(matrix, b, loading)
    r = np.linalg.qr(np.vstack([matrix.to_dense(), loading**0.5 * np.eye(300)]), mode="r")
    for _ in range(3):
        gradient = t.T @ (b - t @ exact) - loading * exact
        exact = exact + scipy.linalg.cho_solve((r, False), gradient.astype(float))
    error = np.linalg.norm(x - exact) / np.linalg.norm(exact)
    assert 0.01 < float(re.search(r"off by (\S+)", said)[1]) / error < 100
