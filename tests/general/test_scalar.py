"""`solve_toeplitz` and `matmul_toeplitz`, against SciPy and under SciPy's own tests."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import blocktoeplitz as bt

from ..matrices import assert_close, easy, noise
from ..processes import python
from .generated import BOUND, backward_error

# These expect SciPy's own method to fail.
EXPECTED_TO_FAIL = "test_zero_diag_error", "test_wikipedia_counterexample"
SWAPPED = """
import sys, pytest, scipy.linalg, blocktoeplitz as bt
scipy.linalg.solve_toeplitz, scipy.linalg.matmul_toeplitz = bt.solve_toeplitz, bt.matmul_toeplitz
sys.exit(pytest.main({}))
"""


@pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="its extra axes were not yet batches"
)
def test_scipys_own_tests():
    folder = Path(importlib.util.find_spec("scipy.linalg").origin).parent / "tests"
    names = "test_solve_toeplitz.py", "test_matmul_toeplitz.py", "test_batch.py"
    files = [str(folder / name) for name in names if (folder / name).exists()]
    chosen = " and not ".join(["(solve_toeplitz or matmul_toeplitz)", *EXPECTED_TO_FAIL])
    options = ["-q", "--noconftest", "-p", "no:cacheprovider", "-c", "/dev/null", "-k", chosen]
    status, output = python(SWAPPED.format(files + options))
    assert status == 0 and " passed" in output, output


@pytest.mark.parametrize("n", [1, 5, 300, 3000])
def test_against_dense_algebra(n, dtype):
    rng = np.random.default_rng(0)
    (c, r), b = noise(rng, (2, n), dtype), noise(rng, n)
    for given, t in (((c, r), scipy.linalg.toeplitz(c, r)), (c, scipy.linalg.toeplitz(c))):
        x = bt.solve_toeplitz(given, b)
        assert np.linalg.norm(t @ x - b) <= BOUND * np.linalg.norm(c) * np.linalg.norm(x)
        assert_close(bt.matmul_toeplitz(given, b, workers=-1), t @ b)


def test_where_scipy_fails():
    for c, r in [([0, 1, 2], [0, 3, 5]), ([2, 2, 1], [2, 2, 1]), ([1e-9, 1, 0], [0, 0, 1])]:
        b = np.array([1.0, 2, 4])
        assert backward_error(scipy.linalg.toeplitz(c, r), bt.solve_toeplitz((c, r), b), b) <= BOUND


def test_a_definite_matrix_takes_the_usual_route(dtype):
    c, b = easy(1, 90, dtype).ravel(), np.ones(90)
    for given in (c, (c, c.conj())):
        assert (bt.solve_toeplitz(given, b) == bt.solve(c, b)).all()


@pytest.mark.parametrize("b_shape", [(6,), (6, 2), (4, 1, 1, 6, 3)])
def test_batches(b_shape):
    rng = np.random.default_rng(0)
    c, r, b = noise(rng, (2, 3, 6)), noise(rng, (3, 6), complex), noise(rng, b_shape)
    c[1, 1, 0] = 0
    pairs = zip(c.reshape(6, 6), np.tile(r, (2, 1)), strict=True)
    t = np.array([scipy.linalg.toeplitz(*pair) for pair in pairs]).reshape(2, 3, 6, 6)
    assert_close(bt.solve_toeplitz((c, r), b), np.linalg.solve(t, b), 1e-11)
    assert_close(bt.matmul_toeplitz((c[..., :4], r), b), t[..., :4, :] @ b)


def test_what_is_not_finite():
    c, r, b = [[1, 2], [np.inf, 1]], [np.nan, 3], np.array([[4, np.nan], [3, 1]])
    for function, first in ((bt.solve_toeplitz, [1, 1]), (bt.matmul_toeplitz, [13, 11])):
        found = function((c, r), b, check_finite=False)
        assert_close(found[0, :, 0], first)
        assert np.isnan(found[1]).all() and np.isnan(found[0, :, 1]).all()
        with pytest.raises(ValueError, match="c must be finite"):
            function((c, r), b, check_finite=True)


def test_bad_input():
    for given, b, words in [
        (([1, 2], [1, 2, 3]), [1, 2, 3], "Incompatible dimensions"),
        ([1, 2], [1, 2, 3], "Incompatible dimensions"),
        ((1, 2, 3), [1, 2, 3], "pass a list"),
        ([1, 2], None, "not None"),
        (np.ones((2, 3)), np.ones((4, 3, 1)), "do not broadcast"),
        ([[2, 1], [1, 1]], [1, 1], r"batch index \(1,\).*singular"),
    ]:
        with pytest.raises(ValueError, match=words):
            bt.solve_toeplitz(given, b)
