"""A message that advises a loading gives a value, and the call succeeds with that value."""

import re

import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt

from ..matrices import dense, noise

VARIANCES = pytest.mark.parametrize("variance", [1, 1e-10, 1e-26, 1e-46], ids=str)
"""Of plain numbers, volts, teslas and strain."""
LAGS = np.arange(300)


def suggested(call):
    """The loading that the error or warning of that call suggests. Warnings are errors here."""
    with pytest.raises((ValueError, LinAlgWarning, bt.FitWarning)) as caught:
        call()
    return float(re.search(r"loading= \(about (\S+) here", str(caught.value))[1])


def referenced(dtype=float):
    x = noise(np.random.default_rng(0), (500, 4), dtype)
    return bt.autocovariance(x - x.mean(axis=1, keepdims=True), 20)


MATRICES = {
    "indefinite": lambda: np.array([1, 0.9, 0.2]),
    "cut off": lambda: 1.0 * (LAGS < 40),
    "a tone": lambda: np.cos(0.3 * LAGS),
    "smooth": lambda: np.exp(-((LAGS / 200) ** 2)),
    "too correlated": lambda: np.array([[[1, 2j], [-2j, 1]], [[0, 3], [0, 0]]]),
    "silent": lambda: referenced() * np.outer(*[[1, 0, 1, 1]] * 2),
    "average reference": referenced,
    "complex reference": lambda: referenced(complex),
}


@VARIANCES
@pytest.mark.parametrize("kind", MATRICES)
def test_a_matrix_that_is_not_definite(kind, variance):
    blocks = variance * MATRICES[kind]()
    loading, eigenvalues = suggested(lambda: bt.logdet(blocks)), np.linalg.eigvalsh(dense(blocks))
    assert bt.logdet(blocks, loading=loading) == pytest.approx(np.log(eigenvalues + loading).sum())
    assert loading < max(-10 * eigenvalues[0], 1e-8 * eigenvalues[-1]), "it is needlessly large"


def test_a_loading_that_was_too_small():
    assert suggested(lambda: bt.factor([1, 0.9, 0.2], loading=0.1)) > 0.18
    loading = suggested(lambda: bt.factor([1, 0.9], loading=5).extend([7]))
    assert bt.factor([1, 0.9], loading=loading).extend([7]).loading > 6


@VARIANCES
def test_a_law_with_gaps(variance):
    lags, x = variance * np.exp(-((LAGS[:60] / 4.2) ** 2)), variance**0.5 * np.sin(LAGS[:60] / 9)
    x[[20, 41]] = np.nan
    loading = suggested(lambda: bt.StationaryGaussian(lags).condition(x))
    filled = bt.StationaryGaussian(lags, loading=loading).condition(x).mean.ravel()
    assert np.abs(filled / variance**0.5 - np.sin(LAGS[:60] / 9)).max() < 1e-3


def test_channels_in_unlike_units():
    blocks = referenced() * np.outer(*[[1e-5, 1e-5, 1e-13, 0]] * 2)
    with pytest.raises(bt.NotPositiveDefiniteError, match="swamps the smallest channel"):
        bt.factor(blocks)


@VARIANCES
@pytest.mark.parametrize("shape", [(30, 30), (50, 20), (20, 50)])
def test_a_general_matrix_of_low_rank(shape, variance):
    column, row = (
        variance**0.5 * np.cos(1 + LAGS[: shape[0]]),
        variance**0.5 * np.cos(1 - LAGS[: shape[1]]),
    )
    matrix, b = bt.GeneralBlockToeplitz(column, row), noise(np.random.default_rng(0), shape[0])
    loading = suggested(lambda: matrix.solve(b) if shape == (30, 30) else matrix.lstsq(b))
    expected = np.linalg.pinv(matrix.to_dense(), 1e-10) @ b
    assert np.abs(matrix.lstsq(b, loading=loading) - expected).max() < 1e-5 * np.abs(expected).max()
