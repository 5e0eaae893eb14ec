"""Every identity of the paper, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg

import blocktoeplitz as bt

from ..matrices import assert_close, dense, easy, noise

shapes = pytest.mark.parametrize(
    ("m", "n"), [(1, 1), (1, 2), (1, 13), (2, 1), (2, 7), (3, 6), (4, 2), (5, 7), (9, 3)]
)


def defined(r, k, l):
    """p, q, v and v' from their definitions, with no recursion."""
    inverse = np.linalg.inv(r[k : l + 1, k : l + 1])
    p, q = np.zeros((2, len(r)), r.dtype)
    p[k : l + 1], q[k : l + 1] = inverse[0] / inverse[0, 0], inverse[-1] / inverse[-1, -1]
    return p, q, 1 / inverse[-1, -1].real, 1 / inverse[0, 0].real


@shapes
def test_reference_meets_the_definitions(m, n, dtype):
    r = dense(easy(m, n, dtype))
    found = bt.reference.hermitian(r)
    assert len(found.p) == len(found.a) == len(r) * (len(r) + 1) // 2
    for k, l in found.p:
        mine = (found.p[k, l], found.q[k, l], found.v[k, l], found.v_prime[k, l])
        for actual, expected in zip(mine, defined(r, k, l), strict=True):
            assert_close(actual, expected)
        if k < l:
            numerators = found.p[k, l - 1] @ r[:, l], found.q[k + 1, l] @ r[:, k]
            assert numerators[0] == pytest.approx(np.conj(numerators[1]), abs=1e-13)  # (11)
            assert 0 <= (found.a[k, l] * found.a_prime[k, l]).real < 1


@shapes
def test_theorems_1_and_2(m, n, dtype):
    blocks = easy(m, n, dtype)
    every, first = bt.reference.hermitian(dense(blocks)), bt.reference.block_toeplitz(blocks)
    assert set(first.p) == {(k, l) for k, l in every.p if k < m}
    for k, l in every.p:
        shift = k - k % m
        for name in ("a", "a_prime", "v", "v_prime", "p", "q"):
            value = getattr(first, name)[k % m, l - shift]
            value = np.roll(value, shift) if name in ("p", "q") else value
            assert np.abs(getattr(every, name)[k, l] - value).max() < 1e-12


@shapes
def test_coefficients_and_polynomials(m, n, dtype, method):
    blocks = easy(m, n, dtype)
    r, f = dense(blocks), bt.factor(blocks, method=method)
    expected = bt.reference.hermitian(r)
    assert f.method == method
    for k, l in expected.p:
        entry = f.reflection.at(k, l)
        for name in ("a", "a_prime", "v", "v_prime"):
            assert getattr(entry, name) == pytest.approx(getattr(expected, name)[k, l], abs=1e-12)
        assert_close(f.polynomials(k, l), [expected.p[k, l], expected.q[k, l]])
        if k < l:
            precision = np.linalg.inv(r[k : l + 1, k : l + 1])
            partial = -precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1])
            assert entry.rho == pytest.approx(partial, abs=1e-12)
    for name, diagonal in (("a", 0), ("a_prime", 0), ("rho", 0), ("v", -1), ("v_prime", -1)):
        assert getattr(f.reflection, name).shape == (m, m * n)
        assert not np.tril(getattr(f.reflection, name), diagonal).any()


@shapes
def test_inverse_in_every_form(m, n, dtype, method):
    blocks = easy(m, n, dtype)
    r, f = dense(blocks), bt.factor(blocks, method=method)
    inverse, b = np.linalg.inv(r), noise(np.random.default_rng(1), (m * n, 3), complex)
    for side, triangle in (("lower", np.tril), ("upper", np.triu)):
        t, d = f.inverse_factor(side)
        assert (triangle(t) == t).all() and (t.diagonal() == 1).all()
        assert_close(t / d @ t.conj().T, inverse)
    assert_close(f.inverse(), inverse)
    assert (f.inverse() == f.inverse().conj().T).all()
    assert_close(f.inverse_diagonal(), np.einsum("iaib->iab", inverse.reshape(n, m, n, m)))
    assert_close(f.inverse_operator() @ b, inverse @ b)
    assert_close(f.inverse_operator().H @ b[:, 0].real, inverse @ b[:, 0].real)
    assert_close(f.solve(b, refine=False), inverse @ b)
    assert_close(f.solve(b[:, 0]), inverse @ b[:, 0])
    assert_close(f.logdets, [np.linalg.slogdet(r[:s, :s])[1] for s in range(m, m * n + 1, m)])
    assert type(f.logdet) is float and f.logdet == f.logdets[-1]


@shapes
def test_predictors_at_every_order(m, n, dtype, method):
    blocks = easy(m, n, dtype)
    f = bt.factor(blocks, method=method)
    for order in [*range(n), None]:
        found = f.predictors(order)
        p = n - 1 if order is None else order
        r, zeros = dense(blocks[: p + 1]), np.zeros((m, m * p))
        assert found.forward.shape == found.backward.shape == (p, m, m)
        forward = np.hstack([*found.forward[::-1], np.eye(m)])
        assert_close(forward @ r, np.hstack([zeros, found.forward_error]))
        backward = np.hstack([np.eye(m), *found.backward])
        assert_close(backward @ r, np.hstack([found.backward_error, zeros]))


@shapes
def test_cholesky_whiten_colorize(m, n, dtype, method):
    blocks = easy(m, n, dtype)
    f, lower = bt.factor(blocks, method=method), np.linalg.cholesky(dense(blocks))
    assert_close(f.cholesky(), lower)
    for b in (noise(np.random.default_rng(2), (m * n, 2), complex), np.arange(1, m * n + 1)):
        assert_close(f.colorize(b), lower @ b)
        assert_close(f.whiten(b), np.linalg.solve(lower, b))
        assert_close(bt.factor(blocks, method=method).whiten(b), np.linalg.solve(lower, b))


@pytest.mark.parametrize("size", [1, 2, 17, 70])
def test_any_hermitian_matrix(size, dtype):
    root = noise(np.random.default_rng(size), (size, 2 * size), dtype)
    a = root @ root.conj().T
    f = bt.factor_hermitian(a)
    assert_close(f.inverse(), np.linalg.inv(a))
    assert_close(f.solve(a[:, 0]), np.eye(size)[0])
    assert f.reflection.at(size // 2, size - 1).v == pytest.approx(
        defined(a, size // 2, size - 1)[2]
    )


def test_slicot_example():
    """The example of SLICOT's MB02CD."""
    row = np.array([[3, 1, 0.1, 0.1, 0.2, 0.05], [1, 4, 0.4, 0.1, 0.04, 0.2]])
    f = bt.factor(bt.BlockToeplitz.from_row(row.reshape(2, 3, 2).transpose(1, 0, 2)))
    published = [0.5774, 0.5222, 0.5812, 0.5224, 0.5825, 0.5231]
    assert f.reflection.v[0] ** -0.5 == pytest.approx(published, abs=5e-5)
    assert f.logdet == pytest.approx(7.158827247522, abs=1e-12)
    assert (f.matrix.to_dense()[:2] == row).all()


def test_a_vector_means_what_it_does_in_scipy():
    c = [3, 1 + 1j, 0.5j]
    assert (bt.BlockToeplitz(c).to_dense() == scipy.linalg.toeplitz(c)).all()
    assert_close(bt.solve(c, [1, 2, 3]), scipy.linalg.solve_toeplitz(c, [1, 2, 3]))


@shapes
def test_matrix_forms(m, n, dtype):
    blocks = easy(m, n, dtype)
    matrix, r = bt.BlockToeplitz(blocks), dense(blocks)
    assert (matrix.block_size, matrix.n_blocks, matrix.shape) == (m, n, r.shape)
    assert (matrix.to_dense() == r).all()
    assert (bt.BlockToeplitz.from_dense(r, m).blocks == blocks).all()
    assert (bt.BlockToeplitz.from_row(r[:m].reshape(m, n, m).swapaxes(0, 1)).blocks == blocks).all()
    x = noise(np.random.default_rng(3), (m * n, 5), complex)
    assert_close(matrix @ x, r @ x)
    assert_close(matrix.T @ x[:, 0], r.T @ x[:, 0])
    assert_close(x.real.T @ matrix, x.real.T @ r)
