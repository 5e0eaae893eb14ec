"""The kernels on both sides of every tile edge. Long tests rerun these for other CPUs."""

import itertools

import numpy as np
import pytest

import blocktoeplitz as bt

from ..matrices import assert_close, dense, easy, noise
from ..routes import answer, leaves_of


def assert_factored(blocks, **options):
    """The last rows of the recursion depend on every rotation before."""
    m, f = blocks.shape[1], bt.factor(blocks, **options)
    r, found = dense(blocks), f.predictors()
    assert_close(f.reflection.v[0], np.linalg.cholesky(r).diagonal().real ** 2)
    ends = np.linalg.solve(r, np.eye(len(r))[:, np.r_[:m, -m:0]]).conj().T
    assert_close(np.hstack([np.eye(m), *found.backward]), found.backward_error @ ends[:m])
    assert_close(np.hstack([*found.forward[::-1], np.eye(m)]), found.forward_error @ ends[m:])
    return f


@pytest.mark.parametrize("m", [*range(1, 11), 15, 16, 17, 31, 32, 33])
def test_tile_edges(m, dtype, method):
    lengths = {1, 2, 3, 4} | {
        -(-edge // m) + d for edge in (8, 16, 32, 64, 128) for d in (-1, 0, 1)
    }
    for n in sorted(lengths - {0}):
        assert_factored(easy(m, n, dtype), method=method)


@pytest.mark.parametrize(("m", "n"), [(1, 70), (2, 35), (3, 24), (4, 18), (5, 17), (7, 9), (18, 4)])
def test_against_reference(m, n, dtype, method):
    blocks = easy(m, n, dtype)
    found, expected = bt.factor(blocks, method=method), bt.reference.block_toeplitz(blocks)
    for name in ("a", "a_prime", "v", "v_prime"):
        table = getattr(expected, name)
        values = getattr(found.reflection, name)
        assert_close([values[pair] for pair in table], np.array(list(table.values())))


@pytest.mark.parametrize(("m", "n"), [(1, 700), (2, 400), (6, 90), (8, 70), (13, 40)])
@pytest.mark.parametrize("method", ["quadratic", "superfast"])
def test_rows_longer_than_a_strip(m, n, dtype, method):
    assert_factored(easy(m, n, dtype), method=method)


@pytest.mark.parametrize(("m", "n"), [(3, 30), (6, 31), (7, 20), (10, 13), (37, 4)])
def test_on_threads(m, n, dtype, method, eager_threads):
    blocks = easy(m, n, dtype)
    threaded = assert_factored(blocks, method=method)
    alone = bt.factor(blocks, method=method, workers=1)
    assert_close(threaded.reflection.a, alone.reflection.a, 1e-14)
    b = noise(np.random.default_rng(0), (m * n, 5), dtype)
    expected = np.linalg.solve(dense(blocks), b)
    for count, refine in itertools.product((2, 5), (False, True)):
        assert_close(threaded.solve(b[:, :count], refine=refine), expected[:, :count])


@pytest.mark.parametrize(("m", "n"), [(9, 23), (17, 3), (21, 18), (37, 9)])
def test_replaying_behind_the_finder(m, n, dtype, method, eager_threads, prefer):
    prefer("bezoutian")
    assert_factored(easy(m, n, dtype), method=method)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(("m", "n"), [(2, 40), (17, 4), (50, 1), (50, 3)])
def test_steps_cut_into_short_calls(m, n, workers, dtype, eager_threads, tune):
    tune(CALL_FLOPS=5000, PANEL_BYTES=4000)
    blocks = easy(m, n, dtype)
    f = assert_factored(blocks, method="quadratic", workers=workers)
    assert_close(f.cholesky(), np.linalg.cholesky(dense(blocks)))


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 33), (3, 11), (4, 16), (9, 1), (17, 3)])
def test_direct_solvers_verify_easy_matrices(m, n, dtype, tune):
    stack = np.array([easy(m, n, dtype, seed) for seed in range(3)])
    matrices = np.array([dense(blocks) for blocks in stack]) + 0.5 * np.eye(m * n)
    b = noise(np.random.default_rng(0), (3, m * n, 3), dtype) * [1, 0, 1]
    expected = np.linalg.solve(matrices, b), np.linalg.slogdet(matrices)[1], np.linalg.inv(matrices)
    tune(**leaves_of(4), LEVEL_ENTRY_COST=0, LEVEL_PRODUCT_COST=0)
    for wanted, values in zip(("solution", "logdet", "inverse"), expected, strict=True):
        given = b if wanted == "solution" else b[:, :, :0].copy()
        assert_close(answer("dense", wanted, stack[0], given[0], 0.5), values[0])
        assert_close(answer("batched cholesky", wanted, stack, given, 0.5, 2), values)
        if wanted != "inverse":
            assert_close(answer("batched bezoutian", wanted, stack, given, 0.5, 2), values)


@pytest.mark.parametrize(("m", "n"), [(1, 9), (2, 33), (3, 1), (7, 4), (13, 5), (17, 14), (40, 3)])
@pytest.mark.parametrize("count", [1, 2])
def test_the_lattice_verifies_easy_matrices(m, n, count, dtype, prefer, log):
    prefer("lattice")
    blocks, b = easy(m, n, dtype), noise(np.random.default_rng(0), (m * n, count), dtype)
    f = bt.factor(blocks)
    for _ in ("first", "later"):
        assert_close(f.solve(b), np.linalg.solve(dense(blocks), b))
        assert "lattice answered" in log()[-1]


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 20), (3, 1), (3, 9), (6, 5)])
def test_synthesis_undoes_factoring(m, n, dtype):
    blocks = easy(m, n, dtype)
    rho = bt.factor(blocks).reflection.rho
    assert_close(bt.from_reflection(blocks[0].diagonal(), rho).blocks, blocks)


def test_autoregression():
    model = bt.VARModel([[[0.5, 0.2], [0, 0.1]], [[0, 0], [0.3, 0]]], np.eye(2))
    assert_close(model.forecast([[1, 0], [0, 1]], 2).mean, [[0.2, 0.4], [0.18, 0.04]])


def test_subnormals_still_work_after_a_kernel():
    bt.factor(easy(2, 40)).solve(np.ones(80))
    with pytest.raises(bt.NotPositiveDefiniteError):
        bt.factor([1, 2])
    assert (np.array([5e-324]) * 2).view(np.int64)[0] == 2


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 131), (2, 64), (3, 37), (7, 12)])
@pytest.mark.parametrize("count", [1, 5])
def test_substitution_by_doubling(m, n, count, dtype, tune, eager_threads, doubled_substitution):
    tune(**leaves_of(2 if m < 4 else 5), GROUP_ENTRIES=1)
    blocks, z = easy(m, n, dtype), noise(np.random.default_rng(0), (m * n, count), complex)
    f, lower = bt.factor(blocks), np.linalg.cholesky(dense(blocks))
    assert_close(f.colorize(z), lower @ z)
    assert_close(f.whiten(1e300 * lower @ z), 1e300 * z)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 17), (3, 1), (3, 9), (2, 300), (9, 6)])
def test_predictors_of_a_batch(m, n, dtype):
    stack = np.array([easy(m, n, dtype, seed) for seed in range(4)]).reshape(2, 2, n, m, m)
    found = bt.predictors(stack, loading=0.5)
    for index in np.ndindex(2, 2):
        r = dense(stack[index]) + 0.5 * np.eye(m * n)
        forward = np.hstack([*found.forward[index][::-1], np.eye(m)])
        backward = np.hstack([np.eye(m), *found.backward[index]])
        zeros = np.zeros((m, m * n - m))
        assert_close(forward @ r, np.hstack([zeros, found.forward_error[index]]))
        assert_close(backward @ r, np.hstack([found.backward_error[index], zeros]))
