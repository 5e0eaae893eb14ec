"""The ill-conditioned matrices that users bring, and the edge of definiteness."""

import contextlib
import functools
import warnings

import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._recursion import superfast
from blocktoeplitz._solvers import select

from .. import matrices, signals
from ..matrices import BOUND, EPS, assert_close, backward_error, dense, noise
from ..processes import python
from ..routes import AS_IF_HUGE, IN_PARTS, answer, leaves_of

INPUTS = {
    "one channel": lambda: signals.filtered_lags(1, 500),
    "filtered": lambda: signals.filtered_lags(5, 90),
    "complex": lambda: signals.filtered_lags(3, 130, dtype=complex),
    "short kernel": lambda: signals.smooth_kernel(2, 250, 5, 1e-11),
    "long kernel": lambda: signals.smooth_kernel(1, 500, 60, 1e-10),
    "detector": lambda: signals.detector_noise(500),
}
DRIVERS = {"one call": {}, "in parts": {"CALL_SECONDS": 0}}
DRIVERS["as if huge"] = IN_PARTS | AS_IF_HUGE


@pytest.fixture(params=DRIVERS)
def driver(request, tune, three_cores):
    tune(**leaves_of(28), **DRIVERS[request.param])


@functools.cache
def by_dense_algebra(name):
    """The blocks, with their matrix's eigenvalues, log-determinant and inverse."""
    r = dense(blocks := INPUTS[name]())
    return blocks, np.linalg.eigvalsh(r), np.linalg.slogdet(r)[1], np.linalg.inv(r)


@pytest.mark.parametrize("name", INPUTS)
def test_every_promise_holds(name, driver):
    blocks, (least, *_, norm), logdet, inverse = by_dense_algebra(name)
    r, f = dense(blocks), bt.factor(blocks, method="superfast")
    condition, b = norm / least, noise(np.random.default_rng(0), len(r), r.dtype)
    assert condition > 1e7
    b = np.column_stack([b, r @ b, np.ones(len(r))])
    assert backward_error(r, f.solve(b), b, norm) <= BOUND
    assert abs(f.logdet - logdet) <= len(r) * condition * EPS
    assert_close(f.inverse(), inverse, 10 * condition * EPS)
    slow = bt.factor(blocks, method="quadratic")
    assert_close(f.predictors().forward, slow.predictors().forward, condition * EPS)


@pytest.mark.parametrize("name", list(INPUTS)[:4])
def test_only_the_opening_goes_by_rotations(name, driver, monkeypatch):
    rotate, lengths = superfast.Doubling.rotate, []

    def counting(self, run, *rest):
        lengths.append(len(run.steps) if type(self) is superfast.Doubling else np.inf)
        return rotate(self, run, *rest)

    monkeypatch.setattr(superfast.Doubling, "rotate", counting)
    assert np.isfinite(bt.factor(INPUTS[name](), method="superfast").logdet)
    assert sum(lengths) <= 12


@pytest.mark.parametrize("name", INPUTS)
def test_a_batch_stays_in_its_compiled_loop(name):
    blocks = INPUTS[name]()
    r = dense(blocks)
    b = noise(np.random.default_rng(0), (2, len(r), 1), r.dtype)
    x = answer("batched bezoutian", "solution", np.array([blocks, blocks]), b)
    assert backward_error(r, x[1], b[1]) <= BOUND


def verdict(blocks, method="auto"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)
        try:
            return np.isfinite(bt.logdet(blocks, method=method))
        except bt.NotPositiveDefiniteError:
            return False


@pytest.mark.parametrize(
    "driver",
    ["one call", "in parts", pytest.param("as if huge", marks=pytest.mark.long)],
    indirect=True,
)
@pytest.mark.parametrize("family", ["delayed", "echo", "band-limited", "tones"])
def test_a_refusal_depends_on_the_matrix_alone(family, driver, tune):
    """On either side of the edge, every route and every price agree with the quadratic method."""
    found = set()
    for seed in range(12):
        blocks = matrices.nearly_singular(family, 2, 160, seed=seed)
        blocks[0] += 10 ** (-16.5 + seed / 3) * np.abs(blocks).sum() / 10 * np.eye(2)
        found.add(expected := verdict(blocks, "quadratic"))
        assert verdict(blocks, "superfast") == expected
        for name in select.SOLVERS.keys() - {"circulant", "cholesky"}:  # which only solve
            with select.preferring(name):
                assert verdict(blocks) == expected
        tune(ROTATION_FLOP_COST=10.0 ** (-3 - seed))
        assert verdict(blocks) == expected
    assert True in found


@functools.cache
def average_referenced(m, n):
    """Singular, but rounding lets about half of them be factored, some with a variance of 1e-32."""
    recordings = (noise(np.random.default_rng(seed), (500, m)) for seed in range(400))
    return [signals.lags_of(x - x.mean(axis=1, keepdims=True), n) for x in recordings]


@pytest.mark.parametrize(("m", "n"), [(2, 1), (3, 1), (8, 1), (4, 2)])
def test_a_singular_matrix_is_never_answered_silently(m, n):
    for blocks in average_referenced(m, n):
        b = dense(blocks)[0]
        for call in (bt.inverse, bt.logdet, functools.partial(bt.solve, b=b)):
            with pytest.raises((LinAlgWarning, bt.NotPositiveDefiniteError)):
                call([blocks, blocks])


@pytest.mark.parametrize(("m", "n"), [(2, 1), (3, 1), (8, 1), (4, 2)])
def test_the_cholesky_factor_of_a_singular_matrix(m, n, doubled_substitution):
    errors = []
    for blocks in average_referenced(m, n):
        with contextlib.suppress(bt.NotPositiveDefiniteError):
            f = bt.factor(blocks)
            for lower in (f.cholesky(), f.colorize(np.eye(m * n))):
                errors.append(np.abs(lower @ lower.T - dense(blocks)).max())
    assert len(errors) > 100 and max(errors) < 1e-14


@pytest.mark.long
def test_no_result_depends_on_long_double(capsys):
    code = """
import hashlib, numpy as np, blocktoeplitz as bt, scipy.signal
from tests import signals
from tests.timeseries.test_stationary import seasonal
from blocktoeplitz import *
{}
blocks, p = signals.filtered_lags(2, 3000), 0.9995
lags = bt.VARModel(seasonal(p), 1).autocovariance(50)
assert abs(lags[0].item() * (1 - p**2) ** 3 / (1 + p**2) - 1) < 1e-8
print(hashlib.sha256(lags.tobytes() + bt.factor(blocks).solve(np.ones(6000)).tobytes()).hexdigest())
"""
    exec(code.format(""), {})
    narrowed = code.format("np.longdouble, np.clongdouble = np.float64, np.complex128")
    assert python(narrowed) == (0, capsys.readouterr().out)
