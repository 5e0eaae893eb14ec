"""Few large blocks, whose polynomials are put off."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._linalg.factorization import system_of

from ..matrices import BOUND, FAMILIES, assert_close, backward_error, dense, easy, hard, noise

SHAPES = [(32, 6), (37, 5), (61, 2), (100, 1)]


@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_a_solve_and_the_determinant_need_no_polynomials(m, n, dtype):
    units = 3.0 ** (np.arange(m) % 5)
    blocks, calls = easy(m, n, dtype) * np.outer(units, units), []
    f, r = bt.factor(blocks, progress=lambda *pair: calls.append(pair)), dense(blocks)
    b = noise(np.random.default_rng(0), (m * n, 2), dtype)
    first = f.solve(b)
    assert backward_error(r, first, b) <= BOUND
    assert (f.solve(b) == first).all()
    assert f.logdet == pytest.approx(np.linalg.slogdet(r)[1], rel=1e-12)
    assert calls == [(n, n)] and not system_of(f).has_polynomials


@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_what_was_put_off_is_the_same_later(m, n, dtype, prefer, tmp_path):
    blocks, b = easy(m, n + 1, dtype), noise(np.random.default_rng(0), (m * n, 3), dtype)
    uses = [
        lambda f: f.solve(b),
        lambda f: f.solve(b[:, 0], refine=False),
        lambda f: f.predictors().forward_error,
        lambda f: f.inverse(),
        lambda f: f.extend(blocks[n:]).predictors().forward,
    ]
    found = [use(bt.factor(blocks[:n])) for use in uses]
    f = bt.factor(blocks[:n])
    x = f.solve(b[:, 0])
    f.save(tmp_path / "f.npz")
    for copy in (f, bt.load(tmp_path / "f.npz"), pickle.loads(pickle.dumps(f))):
        assert (copy.solve(b[:, 0]) == x).all()
    prefer("bezoutian")
    for use, value in zip(uses, found, strict=True):
        assert (use(bt.factor(blocks[:n])) == value).all()
    assert_close(found[0], np.linalg.solve(dense(blocks[:n]), b))


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_finding_and_replaying_in_short_calls(m, n, workers, dtype, eager_threads, tune):
    blocks = easy(m, n, dtype)
    tune(CALL_FLOPS=5000)
    f, r = bt.factor(blocks, workers=workers), dense(blocks)
    assert not system_of(f).has_polynomials
    assert_close(f.solve(r[:, 0]), np.eye(m * n)[0])
    assert_close(f.solve(r, refine=False), np.eye(m * n))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("condition", [1e4, 1e9, 1e13])
def test_hard_matrices(family, condition, dtype):
    blocks = hard(family, 32, 6, condition, dtype)
    r = dense(blocks)
    vectors = np.linalg.eigh(r)[1]
    f = bt.factor(blocks)
    for b in (vectors[:, [0, -1]], r[:, :1], np.ones((len(r), 1))):
        assert backward_error(r, f.solve(b), b) <= BOUND
    scales = r.diagonal().real ** -0.5
    values = np.linalg.eigvalsh(r * np.outer(scales, scales))
    assert not system_of(f).has_polynomials
    assert condition < 1e10 or 0.1 < system_of(f).condition * values[0] / values[-1] < 10


@pytest.mark.parametrize("seed", range(5))
def test_a_singular_matrix_is_noticed_even_if_the_solve_is_easy(seed):
    rotation = np.linalg.qr(noise(np.random.default_rng(seed), (40, 40)))[0]
    block = rotation * np.r_[1e-11, np.ones(39)] @ rotation.T
    blocks = 0.999 ** np.arange(5)[:, None, None] * block
    f = bt.factor(blocks)
    with pytest.warns(LinAlgWarning, match="singular"):
        f.solve(dense(blocks)[:, 0])


def test_a_breakdown_names_its_minor():
    blocks = easy(40, 6)
    blocks[4, 2, 7] = 50
    with pytest.raises(bt.NotPositiveDefiniteError) as caught:
        bt.factor(blocks)
    assert caught.value.minor == scipy.linalg.lapack.dpotrf(dense(blocks))[1]
