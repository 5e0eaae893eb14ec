"""The Gaussian law with missing entries, against dense algebra."""

import pickle

import numpy as np
import pytest

import blocktoeplitz as bt
from blocktoeplitz.timeseries._gaps import observed

from .. import matrices
from ..matrices import EPS, assert_close, dense, easy, noise

N, M = 30, 3
TIMES, CHANNELS = np.indices((N, M))
CHANCE = np.random.default_rng(0).random((N, M))
PATTERNS = {
    "none": CHANCE < 0,
    "scattered": CHANCE < 0.2,
    "most": CHANCE < 0.8,
    "all": CHANCE < 1,
    "channel": CHANNELS == 1,
    "forecast": TIMES >= 22,
    "everything at once": (CHANCE < 0.1) | (CHANNELS == 0) | (TIMES < 3) | (TIMES >= 25),
}


@pytest.fixture(params=["dense", "whole", "smaller rectangle"])
def route(request, monkeypatch):
    monkeypatch.setattr(observed, "_SMALL", 10**6 if request.param == "dense" else 0)
    monkeypatch.setattr(observed, "_FEW_OUTSIDE", 10**6 if request.param == "whole" else 0)


def dense_answers(blocks, x):
    """The log-density, its gradient, and the conditional means and variances."""
    (n, m), there, r = x.shape, ~np.isnan(x.ravel()), dense(blocks)
    factor = matrices.extended_cholesky(r[there][:, there])
    inverse = np.zeros(r.shape, factor.dtype)
    inverse[np.ix_(there, there)] = matrices.extended_inverse(factor)
    known, weight = np.nan_to_num(x.ravel()), 1 if np.iscomplexobj(r) else 0.5
    solved = inverse @ known
    constant = there.sum() * np.log(np.pi / weight) + matrices.extended_logdet(factor)
    slope = weight * (np.outer(solved, solved.conj()) - inverse).reshape(n, m, n, m)
    gradient = [(1 + (k > 0)) * slope.trace(-k, 0, 2) for k in range(n)]
    var = np.where(there, 0, (r - r @ inverse @ r).diagonal().real)
    moments = (part.reshape(n, m) for part in (np.where(there, known, r @ solved), var))
    return -weight * (constant + (known.conj() @ solved).real), np.array(gradient), *moments


def answers(law, x):
    found = law.logpdf(x, nan_policy="omit"), law.logpdf_grad(x, nan_policy="omit")
    return *found, *law.condition(x)


@pytest.mark.parametrize("pattern", PATTERNS.values(), ids=PATTERNS)
def test_each_pattern(pattern, dtype, route):
    blocks = easy(M, N, dtype)
    x = np.where(pattern, np.nan, noise(np.random.default_rng(1), (N, M), dtype))
    law, loaded = bt.StationaryGaussian(blocks, loading=0.5), blocks.copy()
    loaded[0] += 0.5 * np.eye(M)
    for found, expected in zip(answers(law, x), dense_answers(loaded, x), strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("name", ["scattered", "channel", "forecast"])
def test_an_ill_conditioned_law(name, route):
    law = bt.StationaryGaussian(blocks := matrices.hard("smooth", M, N, 1e8))
    x = np.where(PATTERNS[name], np.nan, law.sample(rng=0))
    for found, expected in zip(answers(law, x), dense_answers(blocks, x), strict=True):
        assert_close(found, expected, 10 * 1e8 * EPS)


def test_each_series_has_its_own_gaps(route):
    law = bt.StationaryGaussian(blocks := easy(M, N))
    masks = np.array([*PATTERNS.values(), PATTERNS["scattered"]]).reshape(2, 4, N, M)
    x = np.ma.array(law.sample((2, 4), rng=0), mask=masks)
    size = len(pickle.dumps(law))
    values, gradient, mean, var = answers(law, x)
    each = [dense_answers(blocks, one) for one in x.filled(np.nan).reshape(8, N, M)]
    expected = [np.array(part) for part in zip(*each, strict=True)]
    assert_close(values.ravel(), expected[0])
    assert_close(gradient, expected[1].sum(axis=0))
    assert_close(np.array([mean, var]).reshape(2, 8, N, M), expected[2:])
    assert len(pickle.dumps(law)) == size


def test_a_run_at_the_end_is_the_models_forecast():
    model = bt.VARModel([[[0.5, 0.4], [-0.1, 0.3]]], [[1, 0.2], [0.2, 2]])
    x = np.vstack([model.simulate(700, rng=0), np.full((400, 2), np.nan)])
    mean, var = bt.StationaryGaussian(model.autocovariance(1099)).condition(x)
    expected = model.forecast(x[:700], 400)
    assert_close(mean[700:], expected.mean)
    assert_close(var[700:], expected.cov.diagonal(0, 1, 2))


def test_refusals():
    law = bt.StationaryGaussian([2, 1])
    with pytest.raises(ValueError, match=r'NaN at \[1\].*nan_policy="omit"'):
        law.logpdf([1, np.nan])
    with pytest.raises(ValueError, match="infinity"):
        law.condition([np.nan, np.inf])
    with pytest.raises(ValueError, match="nan_policy must be"):
        law.logpdf([1, 1], nan_policy="drop")
