"""The Gaussian law, the coefficients as parameters, and extending."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt

from .. import processes
from ..matrices import BOUND, EPS, assert_close, backward_error, dense, easy, hard, hermitian, noise
from ..signals import smooth_kernel

shapes = pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 9), (2, 1), (3, 7), (2, 60)])


def dense_logpdf(blocks, x):
    r, x = dense(blocks), x.reshape(*x.shape[:-2], -1)
    if np.iscomplexobj(r):
        r, x = (
            np.block([[r.real, -r.imag], [r.imag, r.real]]) / 2,
            np.concatenate([x.real, x.imag], -1),
        )
    return scipy.stats.multivariate_normal(np.zeros(len(r)), r).logpdf(x).reshape(x.shape[:-1])


@shapes
def test_logpdf(m, n, dtype):
    blocks, x = easy(m, n, dtype), noise(np.random.default_rng(0), (2, 3, n, m), dtype)
    for given in (blocks, bt.BlockToeplitz(blocks), bt.factor(blocks)):
        law = bt.StationaryGaussian(given)
        assert_close(law.logpdf(x), dense_logpdf(blocks, x))
    assert type(law.logpdf(x[0, 0].real)) is float
    assert law.logpdf(x[:0]).shape == (0, 3) and not law.logpdf_grad(x[:0]).any()


@shapes
def test_gradient(m, n, dtype):
    rng = np.random.default_rng(1)
    blocks, x = easy(m, n, dtype), noise(rng, (3, n, m), dtype)
    gradient = bt.StationaryGaussian(blocks).logpdf_grad(x)
    assert gradient.shape == blocks.shape and (gradient[0] == gradient[0].conj().T).all()
    step = 1e-6 * noise(rng, blocks.shape, dtype)
    step[0] = hermitian(step[0])
    change = (dense_logpdf(blocks + step, x) - dense_logpdf(blocks - step, x)).sum() / 2
    assert np.vdot(gradient, step).real == pytest.approx(change, rel=1e-6)

    inverse = np.linalg.inv(dense(blocks))
    solved = inverse @ x.reshape(3, -1).T
    by_block = (solved @ solved.conj().T - 3 * inverse).reshape(n, m, n, m)
    sums = np.array([np.trace(by_block, -k, 0, 2) * (1 if k else 0.5) for k in range(n)])
    assert_close(gradient, sums * (2 if dtype is complex else 1))


def test_a_scalar_series_needs_no_channel_axis():
    law, x = bt.StationaryGaussian([2, 1, 0.5]), np.array([1.0, 2, 3])
    assert law.logpdf(x) == law.logpdf(x[:, None]) and law.logpdf_grad(x).shape == (3,)


def test_bad_series():
    law = bt.StationaryGaussian(easy(2, 3))
    for x, words in [
        (np.ones((3, 2), complex), "law is real"),
        (np.ones((2, 3)), "channels by time"),
        (np.full((3, 2), np.nan), "NaN"),
    ]:
        with pytest.raises(ValueError, match=words):
            law.logpdf(x)


@pytest.mark.parametrize("embeds", [True, False])
def test_samples_have_the_covariance(embeds, dtype):
    blocks = easy(2, 5, dtype) if embeds else hard("tones", 2, 9, 1e3, dtype)
    law = bt.StationaryGaussian(blocks)
    column = np.concatenate([blocks, blocks[:0:-1].conj().swapaxes(1, 2)])
    assert (np.linalg.eigvalsh(np.fft.fft(column, axis=0)).min() > 0) == embeds
    x = law.sample(100_000, rng=0).reshape(100_000, -1)
    assert_close(x.T @ x.conj() / len(x), dense(blocks), 0.02)
    if dtype is complex:
        assert np.abs(x.T @ x / len(x)).max() < 0.02 * np.abs(blocks).max()
    assert law.sample(rng=1).shape == blocks.shape[:2]
    assert (law.sample((2, 3), rng=1) == law.sample((2, 3), rng=np.random.default_rng(1))).all()
    assert law.sample(0).shape == (0, *blocks.shape[:2])


@pytest.mark.parametrize("seed", range(10))
def test_any_coefficients_come_back(seed, dtype):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 5), rng.integers(1, 9)
    rho = np.triu(
        np.tanh(rng.normal(0, 1 / m, (m, m * n))) * np.sign(noise(rng, (m, m * n), dtype)), 1
    )
    diagonal = 10 ** rng.uniform(-9, 9, m)
    matrix = bt.from_reflection(diagonal, rho)
    assert (matrix.blocks[0].diagonal() == diagonal).all()
    spread = np.tile(diagonal, n) ** 0.5
    eigenvalues = np.linalg.eigvalsh(matrix.to_dense() / spread / spread[:, None])
    assert eigenvalues[0] > 0
    assert_close(bt.factor(matrix).reflection.rho, rho, 20 * EPS * eigenvalues[-1] / eigenvalues[0])


def test_bad_coefficients():
    for diagonal, rho, words in [
        ([1, 1], [[0, 0, 0, 0], [0, 0, 0, -1]], r"rho\[1, 3\]"),
        ([1], [[0, 0.8 + 0.8j]], r"rho\[0, 1\]"),
        ([1, 0], np.zeros((2, 2)), r"diagonal\[1\]"),
        ([1j], [[0]], "real"),
        ([1, 1], np.zeros((2, 3)), "multiple of 2"),
    ]:
        with pytest.raises(ValueError, match=words):
            bt.from_reflection(diagonal, rho)
    with pytest.warns(LinAlgWarning, match="singular"):
        bt.from_reflection([1], np.full((1, 30), 0.99))


@pytest.mark.parametrize(
    ("m", "n", "more"), [(1, 1, 1), (1, 20, 40), (3, 1, 30), (3, 17, 2), (7, 9, 8)]
)
def test_extend_equals_a_fresh_factorization(m, n, more, dtype, method, log):
    blocks, b = easy(m, n + more, dtype), np.ones(m * (n + more))
    short, fresh = (bt.factor(part, method=method, loading=0.1) for part in (blocks[:n], blocks))
    before = short.solve(b[: m * n])
    log()
    longer = short.extend(blocks[n:])
    assert not log(), "it was factored afresh"
    assert (longer.method, longer.loading) == (method, 0.1)
    assert (longer.matrix.blocks == fresh.matrix.blocks).all()
    for name in ("a", "a_prime", "v", "v_prime"):
        assert_close(getattr(longer.reflection, name), getattr(fresh.reflection, name))
    assert_close(longer.solve(b, refine=False), fresh.solve(b))
    assert short.matrix.n_blocks == n and (short.solve(b[: m * n]) == before).all()


@pytest.mark.parametrize("family", ["smooth", "band-limited", "tones"])
@pytest.mark.parametrize("condition", [1e4, 1e7, 1e13])
def test_extending_lag_by_lag_stays_accurate(family, condition):
    blocks, b = hard(family, 2, 60, condition), np.ones(120)
    f, fresh = bt.factor(blocks[:1]), bt.factor(blocks)
    for block in blocks[1:]:
        f = f.extend(block[None])
    assert abs(f.logdet - fresh.logdet) <= 120 * condition * EPS
    assert backward_error(dense(blocks), f.solve(b), b) <= BOUND


def test_extend_edge_cases():
    f = bt.factor([1, 0.9])
    assert f.extend([]) is f
    assert f.extend([0.8 + 0.1j]).logdet == pytest.approx(
        np.linalg.slogdet(dense([1, 0.9, 0.8 + 0.1j]))[1]
    )
    with pytest.raises(bt.NotPositiveDefiniteError) as caught:
        f.extend([0.2])
    assert caught.value.minor == 3
    with pytest.raises(ValueError, match=r"\(e, 1, 1\)"):
        f.extend(np.ones((1, 2, 2)))


@pytest.mark.parametrize(("m", "n", "condition"), [(1, 1, 0), (1, 40, 0), (3, 17, 0), (2, 60, 1e9)])
def test_the_fisher_information(m, n, condition, dtype):
    blocks = hard("smooth", m, n, condition, dtype) if condition else easy(m, n, dtype)
    changes = [easy(m, n, dtype, 1) - easy(m, n, dtype, 2), blocks, 0 * blocks]
    changes[2][0] = np.eye(m)
    images = [np.linalg.solve(dense(blocks), dense(change)) for change in changes]
    expected = np.einsum("iab,jba->ij", images, images).real / (2 if dtype is float else 1)
    found, spread = bt.StationaryGaussian(blocks).fisher(changes), expected.diagonal() ** 0.5
    assert_close(
        found / spread / spread[:, None],
        expected / spread / spread[:, None],
        1e-12 + 1e-14 * condition,
    )


@pytest.mark.parametrize(("m", "length"), [(1, 30), (1, 200), (3, 10)])
def test_the_fisher_information_of_a_smooth_kernel(m, length):
    """Changes with nothing in the empty band are the hard ones. The conditions are about 1e11."""
    blocks, kernel = (smooth_kernel(m, 200 // m, length, jitter) for jitter in (1e-9, 0))
    changes = [kernel, kernel * (np.arange(len(kernel))[:, None, None] / length) ** 2]
    whiten = partial(scipy.linalg.solve_triangular, np.linalg.cholesky(dense(blocks)), lower=True)
    images = [whiten(whiten(dense(change)).T) for change in changes]
    expected = np.einsum("iab,jab->ij", images, images) / 2
    assert np.allclose(bt.StationaryGaussian(blocks).fisher(changes), expected, 1e-4, 0)


def test_bad_derivatives_of_the_blocks():
    law = bt.StationaryGaussian(blocks := easy(2, 3))
    for d_blocks, words in [
        (blocks, r"pass \[d_blocks\]"),
        ([blocks, np.triu(blocks)], r"d_blocks\[1\].*Hermitian"),
        ([1j * blocks], "real"),
    ]:
        with pytest.raises(ValueError, match=words):
            law.fisher(d_blocks)


def test_plain_arrays_import_no_reader_of_labels_and_no_other_model():
    code = (
        "import sys, blocktoeplitz as bt; bt.StationaryGaussian([2, 1]).logpdf([1, 1]); "
        "print(*sys.modules)"
    )
    status, printed = processes.python(code)
    unwanted = "._recordings.", "._var.model", "._var.estimators", "._filters"
    assert status == 0 and "._gaussian.law" in printed
    assert not [part for part in unwanted if part in printed]
