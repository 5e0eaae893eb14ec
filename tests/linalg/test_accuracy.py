"""As accurate as dense Cholesky, or a warning."""

import warnings
from contextlib import suppress

import mpmath
import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._linalg.factorization import system_of
from blocktoeplitz._solvers import refinement

from .. import fuzzing, generated, matrices
from ..matrices import BOUND, EPS, FAMILIES, assert_close, backward_error, dense, easy, hard, noise
from ..norms import spectral_norm
from ..routes import leaves_of

METHODS = ("quadratic", "superfast")


def cholesky_error(r):
    """Half of the textbook bound on ``L L^H - R``."""
    return len(r) * EPS / 2 * spectral_norm(r)


def right_hand_sides(r):
    """Noise, a smooth vector, images under R and both extreme eigenvectors."""
    b = noise(np.random.default_rng(0), len(r), r.dtype)
    vectors = np.linalg.eigh(r)[1]
    return np.column_stack([b, np.ones(len(r)), r @ b, r[:, 0], vectors[:, 0], vectors[:, -1]])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("condition", [1e4, 1e9, 1e13])
def test_bounds_hold_without_a_warning(family, condition, dtype, tune):
    tune(**leaves_of(5))
    blocks = hard(family, 3, 60, condition, dtype)
    r = dense(blocks)
    b, exact, norm = right_hand_sides(r), matrices.extended_cholesky(r), spectral_norm(r)
    truth, one_norm_condition = matrices.extended_inverse(exact), np.linalg.cond(r, 1)
    assert backward_error(r, bt.solve(blocks, b), b, norm) <= BOUND
    for method in METHODS:
        f = bt.factor(blocks, method=method)
        assert backward_error(r, f.solve(b), b, norm) <= BOUND
        assert abs(f.logdet - matrices.extended_logdet(exact)) <= len(r) * condition * EPS
        assert 0.1 < f.cond() / one_norm_condition < 10
        lower, inverse = f.cholesky(), f.inverse()
        assert np.linalg.norm(lower @ lower.conj().T - r, 2) <= cholesky_error(r)
        residual = np.linalg.norm(r @ inverse - np.eye(len(r)), 2)
        assert residual <= 1e-13 * norm * spectral_norm(inverse)
        assert_close(inverse, truth, 10 * condition * EPS)
        diagonal = np.einsum("iaib->iab", truth.reshape(60, 3, 60, 3))
        assert_close(f.inverse_diagonal(), diagonal, 10 * condition * EPS)


def test_logdet_against_arbitrary_precision():
    blocks = hard("smooth", 2, 15, 1e10)
    with mpmath.workdps(60):
        exact = float(mpmath.log(mpmath.det(mpmath.matrix(dense(blocks).tolist()))))
    assert abs(bt.factor(blocks).logdet - exact) <= 30 * 1e10 * EPS


@pytest.mark.parametrize("n", [300, 5000])
def test_logdet_of_a_long_matrix_near_the_identity(n):
    """Constant correlation c has determinant (1 - c)^(n-1) (1 + (n-1) c), and condition near 1."""
    c = np.full(n, 1e-6)
    c[0] = 1
    exact = (n - 1) * np.log1p(-1e-6) + np.log1p((n - 1) * 1e-6)
    for method in ("auto", "quadratic", "superfast"):
        assert abs(bt.logdet(c, method=method) - exact) <= n * EPS


def test_logdet_with_a_late_echo():
    """Echoes a third of the way along make 4000 separate copies of one small matrix."""
    small = easy(4, 1) * np.array([1.01, 1, 1])[:, None, None]
    blocks, r = np.zeros((12_000, 4, 4)), dense(small)
    blocks[::4000] = small
    exact = 4000 * matrices.extended_logdet(matrices.extended_cholesky(r))
    assert abs(bt.factor(blocks).logdet - exact) <= 48_000 * np.linalg.cond(r) * EPS


@pytest.mark.parametrize("stored_bytes", [1 << 27, 60_000, 1])
def test_cholesky_takes_over_when_refinement_stalls(stored_bytes, dtype, tune):
    tune(PANEL_BYTES=8000, STORED_BYTES=stored_bytes)
    blocks = hard("band-limited", 3, 50, 1e12, dtype)
    r, f = dense(blocks), bt.factor(blocks)
    b = right_hand_sides(r)
    system_of(f).polynomials[:] = system_of(bt.factor(easy(3, 50, dtype))).polynomials
    assert backward_error(r, f.solve(b, refine=False), b) > 1e-6
    assert backward_error(r, f.solve(b), b) <= BOUND


def test_a_missed_bound_warns_with_its_figure(monkeypatch):
    monkeypatch.setattr(refinement, "by_conjugate_gradients", lambda *_: np.array([3e-11]))
    f = bt.factor([2, 1, 0, 0, 0, 0])
    system_of(f).polynomials[0, 0, 1] *= 0.3
    with pytest.warns(LinAlgWarning, match=r"3\.0e-11.*loading="):
        f.solve([1, 0, 0, 0, 0, 0])


def test_an_easy_matrix_pays_for_no_fallback(log):
    blocks, b = easy(4, 300), np.ones(1200)
    assert backward_error(dense(blocks), bt.factor(blocks).solve(b), b) <= BOUND
    _, only = log()
    assert "bezoutian answered" in only


@pytest.mark.parametrize(("m", "n", "k"), [(1, 5, 1), (1, 641, 3), (3, 47, 9), (17, 6, 2)])
def test_the_first_solve_gives_the_bits_of_later_ones(m, n, k, dtype):
    units = 3.0 ** (np.arange(m) % 5)
    blocks = easy(m, n, dtype) * np.outer(units, units)
    factorization, b = bt.factor(blocks), noise(np.random.default_rng(0), (m * n, k), dtype)
    first = factorization.solve(b)
    assert "inverse" not in vars(system_of(factorization).formula), "a spectrum was kept"
    assert backward_error(dense(blocks), first, b) <= BOUND
    assert (factorization.solve(b) == first).all()


@pytest.mark.parametrize(("m", "n"), [(1, 900), (64, 9), (400, 2)])
@pytest.mark.parametrize("level", [1e-3, 0.3])
def test_long_sums_of_like_terms(m, n, level, log):
    """Their rounding errors share a sign, and can swamp the residual that is being measured."""
    blocks, b = np.array([np.eye(m) * 0.5**k + level for k in range(n)]), np.ones(m * n)
    norm = spectral_norm(r := dense(blocks))
    for x in (bt.factor(blocks).solve(b), bt.solve(blocks, b)):
        assert backward_error(r, x, b, norm) <= BOUND
    assert not [line for line in log() if ": cholesky" in line]


SINGULAR = [1, 1 - EPS]


@pytest.mark.parametrize(
    "use",
    [
        lambda: bt.factor(SINGULAR).solve([1, 0]),
        lambda: bt.factor(SINGULAR).logdet,
        lambda: bt.factor(SINGULAR).logdets,
        lambda: bt.factor(SINGULAR).inverse(),
        lambda: bt.factor(SINGULAR).inverse_diagonal(),
        lambda: bt.factor(SINGULAR).inverse_operator(),
        lambda: bt.factor(SINGULAR).whiten([1, 0]),
        lambda: bt.factor(SINGULAR).predictors(),
        lambda: bt.solve(SINGULAR, [1, 1]),
        lambda: bt.logdet(SINGULAR),
        lambda: bt.inverse(SINGULAR),
    ],
)
def test_singular_to_working_precision_warns(use):
    with pytest.warns(LinAlgWarning, match=r"singular.*e\+1[56].*loading=") as caught:
        use()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "units", [[1e-10, 1, 1e10], [1e20, 1, 1e-20], [1e-100] * 3, [1e100] * 3, [1e-150, 1e150, 1]]
)
@pytest.mark.parametrize("condition", [1e2, 1e10])
def test_units_do_not_matter(units, condition, dtype, method):
    units, plain = np.array(units, float), hard("smooth", 3, 20, condition, dtype)
    blocks, every, r = plain * np.outer(units, units), np.tile(units, 20), dense(plain)
    f, b = bt.factor(blocks, method=method), noise(np.random.default_rng(0), 60, dtype)
    tolerance = 60 * condition * EPS
    for x in (f.solve(b * every), bt.solve(blocks, b * every)):
        assert backward_error(r, x * every, b) <= BOUND
    for value in (f.logdet, bt.logdet(blocks)):
        expected = np.linalg.slogdet(r)[1] + 2 * np.log(every).sum()
        assert value == pytest.approx(expected, rel=1e-14, abs=tolerance)
    if condition < 1e3:
        for inverse in (f.inverse(), bt.inverse(blocks)):
            assert_close(inverse * every * every[:, None], np.linalg.inv(r))
    assert_close(f.reflection.rho, bt.factor(plain).reflection.rho, tolerance)
    assert_close(f.cholesky() / every[:, None], np.linalg.cholesky(r), tolerance)
    forward = f.predictors().forward * units / units[:, None]
    assert_close(forward, bt.factor(plain).predictors().forward, tolerance)
    if len(set(units)) == 1:
        assert 0.1 < f.cond() / np.linalg.cond(r, 1) < 10


def test_each_column_keeps_its_own_scale():
    blocks, sizes = easy(2, 30), np.array([1e-300, 0, 1, 1e300])
    b = noise(np.random.default_rng(0), 60)
    expected = np.linalg.solve(dense(blocks), b)
    for x in (bt.factor(blocks).solve(np.outer(b, sizes)), bt.solve(blocks, np.outer(b, sizes))):
        for column, size in zip(x.T, sizes, strict=True):
            assert_close(column, expected * size)


def test_a_solution_outside_float64_is_not_silent():
    with pytest.raises(ValueError, match="overflows"):
        bt.solve([1e-200, 0], [1e200, 1])
    with pytest.warns(LinAlgWarning, match="underflows"):
        bt.solve([1e200, 0], [1e-200, 0])


def test_the_logdet_of_a_barely_positive_pivot_is_finite():
    outcomes = set()
    for seed in (512506299, *range(100)):
        with suppress(bt.NotPositiveDefiniteError), warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)
            outcomes.add(
                bool(
                    np.isfinite(
                        bt.factor(hard("tones", 9, 1, 8472944884841090.0, float, seed)).logdet
                    )
                )
            )
    assert outcomes == {True}


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in (1, 2, 3))])
def test_generated_inputs(seed):
    tally = fuzzing.tally(generated.outcomes, range(250 * seed, 250 * (seed + 1)))
    assert tally["met the bound"] > 100 and tally["NotPositiveDefiniteError"] > 5


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("condition", [1e4, 1e12])
def test_substitution_by_doubling_is_backward_stable(
    family, condition, dtype, tune, doubled_substitution
):
    tune(**leaves_of(6))
    blocks = hard(family, 2, 70, condition, dtype)
    r, f, unit = dense(blocks), bt.factor(blocks), np.eye(140)
    lower = f.colorize(unit)
    doubled, by_panels = (np.linalg.norm(x @ x.conj().T - r, 2) for x in (lower, f.cholesky()))
    assert doubled <= cholesky_error(r) + by_panels
    assert_close(f.whiten(lower[:, ::9]), unit[:, ::9], 100 * condition**0.5 * EPS)


@pytest.mark.parametrize(
    ("band", "n", "delay", "condition"),
    [(0.9, 2000, 1066, 1e10), (0.97, 500, 250, 1e12), (0.97, 2000, 1000, 1e13)],
)
def test_two_sensors_with_a_delay(band, n, delay, condition):
    blocks = matrices.delayed_pair(band, n, delay, condition)
    exact, bound = matrices.extended_schur_logdet(blocks), matrices.logdet_bound(2, n, condition)
    for method in METHODS:
        assert abs(bt.factor(blocks, method=method).logdet - exact) <= bound
    if condition == 1e10 and matrices.HAS_EXTENDED:
        assert exact == pytest.approx(-26505.296, abs=2e-3)


@pytest.mark.parametrize(("band", "n", "delay"), [(0.97, 4000, 2000), (0.9, 8000, 4264)])
def test_rounding_in_the_doubling_refuses_no_definite_matrix(band, n, delay):
    f = bt.factor(matrices.delayed_pair(band, n, delay, 1e13), method="superfast")
    x = f.solve(b := noise(np.random.default_rng(0), 2 * n))
    assert np.linalg.norm(f.matrix @ x - b) <= BOUND * 2 / band * np.linalg.norm(x)


def test_a_late_cancellation_needs_no_quadratic_fallback(log):
    f = bt.factor(matrices.delayed_pair(0.5, 20_000, 5000, 1e12))
    x = f.solve(b := noise(np.random.default_rng(0), 40_000))
    assert np.linalg.norm(f.matrix @ x - b) <= BOUND * 4 * np.linalg.norm(x)
    assert not [line for line in log() if ": cholesky" in line]


def test_extending_far_is_as_accurate_as_factoring():
    r = np.sinc(0.5 * np.arange(1000)) + 2e-13 * np.eye(1, 1000)[0]
    assert bt.factor(r[:12]).extend(r[12:]).logdet == pytest.approx(-13932.48, abs=0.5)


@pytest.mark.parametrize("condition", [1e3, 1e5, 9e7])
def test_many_extensions_do_not_drift(condition):
    r = np.sinc(0.25 * np.arange(2000)) + 4 / condition * np.eye(1, 2000)[0]
    f = bt.factor(r[:10])
    for start in range(10, 2000, 10):
        f = f.extend(r[start : start + 10])
    exact = matrices.extended_schur_logdet(r[:, None, None])
    assert abs(f.logdet - exact) <= 2000 * condition * EPS / 2
