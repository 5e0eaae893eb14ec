"""Models built by hand, with poles near the unit circle."""

import mpmath
import numpy as np
import pytest
import scipy.signal
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt

from .. import generated
from ..matrices import assert_close, dense, noise

MIX = np.array([[1, 0.5], [-0.3, 2]])


def seasonal(p):
    coefs = np.zeros(48)
    coefs[23], coefs[47] = 2 * p, -(p**2)
    return coefs


def mixed(coefs):
    """Two channels that mix a process with those coefficients and one with -0.5."""
    diagonal = np.zeros((len(coefs), 2, 2))
    diagonal[:, 0, 0], diagonal[0, 1, 1] = coefs, -0.5
    return bt.VARModel(MIX @ diagonal @ np.linalg.inv(MIX), MIX @ MIX.T)


def exact_lags(coefs):
    p = len(coefs)
    with mpmath.workdps(80):
        equations = mpmath.eye(p + 1)
        for k, j in np.ndindex(p + 1, p):
            equations[k, abs(k - j - 1)] -= coefs[j]
        return np.array(mpmath.lu_solve(equations, mpmath.eye(p + 1)[:, 0]).tolist(), float)[:, 0]


@pytest.mark.parametrize("p", [0.9995, -0.9995])
def test_a_double_seasonal_root(p):
    variance = (1 + p**2) / (1 - p**2) ** 3
    alone, both = bt.VARModel(seasonal(p), 1), mixed(seasonal(p))
    assert alone.autocovariance(0).item() == pytest.approx(variance, rel=1e-8)
    assert_close(both.autocovariance(0)[0], MIX * [variance, 4 / 3] @ MIX.T, 1e-6)
    for model in (alone, both):
        draws = np.array([model.simulate(50, rng=seed)[:, 0] for seed in range(100)])
        assert draws.var() == pytest.approx(variance, rel=0.15)
        assert (draws[:, 48:] + draws[:, :2] * p**2 - 2 * p * draws[:, 24:26]).std() < 2


def test_a_steep_filter():
    coefs = -scipy.signal.butter(10, 0.85, "high")[1][1:]
    model, lags = bt.VARModel(coefs, 1), exact_lags(coefs)
    assert model.partial_autocorrelation[-1].item() == coefs[-1] == pytest.approx(-0.0474, abs=1e-4)
    assert_close(model.autocovariance(10).ravel(), lags, 1e-8)
    assert model.partial_autocorrelation[0].item() == pytest.approx(lags[1] / lags[0], rel=1e-12)
    apart = np.linalg.inv(MIX) @ mixed(coefs).partial_autocorrelation @ MIX
    assert_close(apart[:, 0, 0], model.partial_autocorrelation.ravel(), 1e-6)


@pytest.mark.parametrize(("m", "p"), [(1, 1), (1, 6), (2, 1), (3, 4)])
def test_the_law_solves_the_yule_walker_equations(m, p, dtype):
    rng = np.random.default_rng(0)
    root = noise(rng, (m, m), dtype) + 3 * np.eye(m)
    model = bt.VARModel(noise(rng, (p, m, m), dtype) * 0.25 / (m * p) ** 0.5, root @ root.conj().T)
    lags = model.autocovariance(p)
    again = bt.yule_walker(lags)
    assert_close(again.coefs, model.coefs)
    assert_close(again.noise_cov, model.noise_cov)
    assert_close(again.partial_autocorrelation, model.partial_autocorrelation)
    assert_close(again.simulate(9, rng=1), model.simulate(9, rng=1))
    for order in range(1, p + 1):
        last = np.linalg.inv(dense(lags[: order + 1]))[-m:]
        expected = -np.linalg.solve(last[:, -m:], last[:, :m])
        assert_close(model.partial_autocorrelation[order - 1], expected)


def test_what_float64_cannot_give_is_not_silent():
    with pytest.warns(LinAlgWarning, match="nearly unstable"):
        mixed(-np.poly([0.999] * 4)[1:]).autocovariance(0)


def test_a_long_scalar_model_needs_no_eigenvalues(monkeypatch):
    monkeypatch.setattr(np.linalg, "eigvals", None)
    coefs = np.eye(1, 1500, 1499)[0]
    assert bt.VARModel(0.6 * coefs, 1).autocovariance(0).item() == pytest.approx(1 / 0.64)
    with pytest.raises(ValueError, match="unstable"):
        bt.VARModel(1.01 * coefs, 1).spectrum([0])


def test_generated_models():
    assert {generated.model_outcome(seed) for seed in range(60)} >= {"met the bound"}
