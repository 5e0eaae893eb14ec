"""The recursion stops early where the later coefficients are only rounding, and nowhere else."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg

import blocktoeplitz as bt
from blocktoeplitz._base import tuning

from .. import matrices
from ..matrices import BOUND, EPS, assert_close, backward_error, dense, noise
from ..signals import process

ALWAYS = {"HEAD_SHARES": (1e9, 1e9), "SEGMENT_TERMS": 16, "SEGMENT_REACHES": 3}
USUAL = {name: getattr(tuning, name) for name in (*ALWAYS, "LEAF_COLUMNS", "LEAST_LEAF_STEPS")}


@pytest.fixture(autouse=True)
def small_matrices_stop(tune):
    tune(LEAF_COLUMNS=(16, 16), LEAST_LEAF_STEPS=(16, 16), **ALWAYS)


def has_stopped(log):
    return any("stopped after" in line for line in log())


CASES = [
    ("matern", 1, 600, 4, 1e-1),
    ("matern", 1, 500, 30, 1e-9),
    ("matern", 3, 200, 2, 1e-4),
    ("squared exponential", 1, 700, 1.5, 1e-6),
    ("quasi-periodic", 2, 330, 1, 1e-2),
    ("exponential", 1, 300, 1e4, 0),
]


@pytest.mark.skipif(not matrices.HAS_EXTENDED, reason="needs extended precision")
@pytest.mark.parametrize("case", CASES, ids=str)
def test_results_keep_their_accuracy(case, dtype, log):
    blocks, rng = process(*case, dtype), np.random.default_rng(0)
    f, r, (n, m, _) = bt.factor(blocks), dense(blocks), blocks.shape
    assert has_stopped(log)
    least, most = np.linalg.eigvalsh(r)[[0, -1]]
    usual, lower = EPS * most / least, matrices.extended_cholesky(r)
    z = noise(rng, (n * m, 2), dtype)
    x = (lower @ z).astype(dtype)
    for b in (x, z, z[:, 0], np.eye(n * m)[:, [0, -1]]):
        assert backward_error(r, f.solve(b), b, most) <= BOUND
        assert backward_error(r, bt.solve(blocks, b), b, most) <= BOUND
    assert not [line for line in log() if "declined" in line]
    assert abs(f.logdet - matrices.extended_logdet(lower)) <= n * m * usual
    assert_close(f.logdets, 2 * np.log(lower.diagonal().real).cumsum()[m - 1 :: m], 10 * usual)
    assert_close(f.whiten(x), z, 20 * usual)
    assert_close(f.colorize(z), x, 20 * usual)
    inverse = np.linalg.inv(r).reshape(n, m, n, m)
    assert_close(f.inverse_diagonal(), np.einsum("tatb->tab", inverse), 10 * usual)
    assert_close(f.inverse(), inverse.reshape(r.shape), 10 * usual)
    solved = np.linalg.solve(r, x[:, 0]).reshape(n, m)
    slope = (np.multiply.outer(solved, solved.conj()) - inverse) * (0.5 if dtype is float else 1)
    expected = [(1 + (k > 0)) * slope.trace(-k, 0, 2) for k in range(n)]
    found = bt.StationaryGaussian(blocks).logpdf_grad(x[:, 0].reshape(n, m))
    assert np.abs(found - expected).max() <= 10 * usual * n / least


@pytest.mark.skipif(not matrices.HAS_EXTENDED, reason="needs extended precision")
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_log_density_of_likely_rough_and_offset_series(case, dtype, log):
    blocks, rng = process(*case, dtype), np.random.default_rng(0)
    (n, m, _), r = blocks.shape, dense(blocks)
    lower, weight = matrices.extended_cholesky(r), 0.5 if dtype is float else 1
    usual, units = EPS * np.linalg.cond(r), np.ldexp(1.0, [-150, 40, 0][:m])
    law = bt.StationaryGaussian(blocks * units * units[:, None])
    assert has_stopped(log)
    constant = n * m * np.log(np.pi / weight) + matrices.extended_logdet(lower)
    z = noise(rng, n * m, dtype)
    for x in (likely := (lower @ z).astype(dtype)), z, likely + 100:
        white = x.astype(lower.dtype)
        for i in range(n * m):
            white[i] = (white[i] - lower[i, :i] @ white[:i]) / lower[i, i]
        distance = (np.abs(white) ** 2).sum()
        expected = -weight * (constant + 2 * n * np.log(units).sum() + distance)
        error = abs(law.logpdf(x.reshape(n, m) * units) - expected)
        assert error <= usual * distance + 4 * EPS * abs(expected)
    z[-1] = np.nan
    with pytest.raises(ValueError, match="nan_policy"):
        law.logpdf(z.reshape(n, m))


def test_whitening_is_undone_to_rounding(log):
    lags, b = np.exp(-((np.arange(60_000) / 10) ** 2) / 2), noise(np.random.default_rng(0), 60_000)
    f = bt.factor(lags, loading=1e-11)
    assert has_stopped(log)
    assert_close(f.colorize(f.whiten(b)), b, 1e-9)


def test_every_member_is_as_it_would_be_without_stopping(dtype, log, tmp_path):
    units = np.array([1e-30, 1e20])
    longer = process("matern", 2, 260, 2, 1e-2, dtype) * np.outer(units, units)
    blocks, seen = longer[:250], []
    f = bt.factor(blocks, loading=1e-62, progress=lambda *done: seen.append(done))
    assert has_stopped(log) and seen[-1] == (250, 250)
    with tuning.replaced(HEAD_SHARES=(0, 0)):
        whole, extended = (bt.factor(own, loading=1e-62) for own in (blocks, longer))
    assert not has_stopped(log) and (f.loading, f.method) == (whole.loading, whole.method)
    scales = np.tile(units, 250)
    members = [
        lambda f: f.reflection.rho,
        lambda f: f.reflection.v / scales**2,
        lambda f: f.reflection.v_prime / units[:, None] ** 2,
        lambda f: np.array(f.polynomials(3, 400)) * scales / scales[[3, 400], None],
        lambda f: f.predictors().backward * units / units[:, None],
        lambda f: f.predictors(100).forward * units / units[:, None],
        lambda f: f.inverse_factor("lower").d / scales**2,
        lambda f: f.cholesky() / scales[:, None],
        lambda f: f.solve(scales, refine=False) * scales,
        lambda f: f.cond(),
    ]
    f.save(tmp_path / "short.npz")
    for own in (f, bt.load(tmp_path / "short.npz"), pickle.loads(pickle.dumps(f))):
        for member in members:
            assert_close(member(own), member(whole), 1e-11)
        assert (own.solve(scales) == f.solve(scales)).all()
    assert_close(f.extend(longer[250:]).logdets, extended.logdets)
    echo = np.concatenate([longer[250:-1], 1e-3 * longer[:1]])
    like_units = np.concatenate([f.matrix.blocks, echo]) / np.outer(units, units)
    expected = np.linalg.slogdet(dense(like_units))[1] + 520 * np.log(units).sum()
    assert abs(f.extend(echo).logdet - expected) < 1e-8


LAGS = np.arange(900)
SEEMING = {
    "a late echo": 0.5**LAGS + 1e-11 * (LAGS == 450),
    "an echo at the last lag": 0.5**LAGS + 1e-11 * (LAGS == 899),
    "a faint line": 0.5**LAGS + 1e-15 * np.cos(LAGS),
    "a season": np.convolve(0.7 ** (LAGS // 300) * (LAGS % 300 == 0), 0.1**LAGS)[:900],
    "a unit root": 2.0 * (LAGS == 0) - (LAGS == 1),
    "a constant": 0.5**LAGS + 1e-6,
    "a power law": 1 / (1 + LAGS**2),
}


@pytest.mark.parametrize("name", SEEMING)
def test_covariances_that_only_seem_to_stop(name, log):
    f, lower = bt.factor(lags := SEEMING[name]), np.linalg.cholesky(dense(lags))
    assert not has_stopped(log)
    assert_close(f.whiten(lower[:, 0]), np.eye(900)[0], 1e-12)


def test_a_late_lag_that_makes_it_indefinite():
    with pytest.raises(bt.NotPositiveDefiniteError, match="lag 700"):
        bt.logdet(0.5**LAGS + (LAGS == 700))


def test_a_singular_matrix_still_warns(log):
    blocks = np.zeros((200, 2, 2))
    blocks[0] = [[1, 1], [1, 1 + 4 * EPS]]
    with pytest.warns(scipy.linalg.LinAlgWarning, match="singular"):
        bt.logdet(blocks)
    assert not has_stopped(log)


def test_a_batch_in_which_only_some_stop(log):
    stack = np.array([0.5**LAGS, SEEMING["a power law"], 3.0 * (LAGS == 0), -(0.5**LAGS)])
    found = bt.logdet(stack[..., None, None], loading=[0, 1, 2, 0], on_error="nan")
    expected = [np.linalg.slogdet(dense(stack[i]) + i * np.eye(900))[1] for i in range(3)]
    assert has_stopped(log) and np.isnan(found[3])
    assert_close(found[:3], expected)


@pytest.mark.parametrize("seed", range(40))
def test_generated_processes(seed):
    rng = np.random.default_rng(seed)
    kind, m = rng.choice([case[0] for case in CASES]), int(rng.choice([1, 1, 2, 3]))
    length, floor = 10 ** rng.uniform(-0.5, 1.3), 10 ** rng.uniform(-11, 0)
    blocks = process(
        kind, m, int(rng.integers(70, 500)) // m, length, floor, (float, complex)[seed % 2]
    )
    b = noise(rng, (m * len(blocks), int(rng.integers(1, 40))), complex)
    with warnings.catch_warnings(action="error"):
        assert backward_error(dense(blocks), bt.solve(blocks, b), b) <= BOUND


@pytest.mark.parametrize(("length", "floor"), [(200, 1e-9), (150, 1e-8)])
def test_a_head_is_not_failed_by_its_own_rounding(length, floor, log):
    times = np.arange(100_000) / length
    lags = np.exp(-(times**2) / 2 - 2 * np.sin(2.3 * np.pi * times) ** 2)
    b = noise(np.random.default_rng(0), len(lags))
    with tuning.replaced(**USUAL):
        x = bt.factor(lags, loading=floor).solve(b)
    assert has_stopped(log)
    residual = scipy.linalg.matmul_toeplitz(lags, x) + floor * x - b
    assert np.linalg.norm(residual) <= BOUND * 2 * lags.sum() * np.linalg.norm(x)


def test_a_long_band_at_the_usual_settings(log):
    lags, b = np.zeros(100_000), noise(np.random.default_rng(0), 100_000)
    lags[:3] = 3, -1.2, 0.3
    with tuning.replaced(**USUAL):
        found = bt.solve(lags, b)
    assert sum("stopped after" in line for line in log()) == 1
    assert_close(found, scipy.linalg.solveh_banded(np.tile(lags[:3, None], len(b)), b, lower=True))
