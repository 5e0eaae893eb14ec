"""The routes of the one-shot forms, and batches."""

import numpy as np
import pytest
import scipy.linalg
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._recursion.costs import Size
from blocktoeplitz._solvers import select
from blocktoeplitz._solvers.protocol import Task

from ..matrices import (
    BOUND,
    EPS,
    HAS_EXTENDED,
    assert_close,
    backward_error,
    dense,
    easy,
    hard,
    hermitian,
    noise,
)
from ..routes import ask


@pytest.fixture(params=select.SOLVERS)
def route(request, prefer):
    prefer(request.param)


@pytest.mark.parametrize(
    ("wanted", "m", "n", "expected"),
    [
        ("inverse", 1, 10, "batched cholesky"),
        ("solution", 2, 300, "batched bezoutian"),
        ("solution", 300, 2, "dense"),
        ("solution", 16, 5000, "circulant"),
        ("solution", 200, 20, "circulant"),
        ("logdet", 16, 5000, "bezoutian"),
        ("predictors", 1, 16, "batched bezoutian"),
        ("inverse", 4, 300, "bezoutian"),
        ("inverse", 128, 3, "dense"),
    ],
)
def test_the_selector_says_what_it_chose(wanted, m, n, expected):
    task = Task(wanted, Size(m, n, False, 2), int(wanted == "solution"), is_batch=m * n < 100)
    names = [solver.name for solver in select.solvers(task)]
    assert names[0] == expected and names[-2:] == ["bezoutian", "cholesky"]
    assert {solver.takes for solver in select.solvers(task._replace(method="quadratic"))} == {
        "factorization"
    }


@pytest.mark.parametrize("wanted", ["inverse", "predictors", "ends"])
def test_what_needs_the_polynomials_is_not_priced_as_the_lattice(wanted):
    task = Task("solution", Size(64, 10, False, 2), 1)
    lattice = select.SOLVERS["lattice"]
    assert lattice in select.solvers(task)
    assert lattice not in select.solvers(task._replace(wanted=wanted, columns=0))


def stack_of(batch, dtype=float):
    count = int(np.prod(batch))
    stack = np.array([easy(2, 5, dtype, seed) for seed in range(count)])
    full = np.array([dense(blocks) for blocks in stack])
    return stack.reshape(*batch, 5, 2, 2), full.reshape(*batch, 10, 10)


@pytest.mark.parametrize("batch", [(), (1,), (4,), (2, 3), (2, 1), (0,)])
def test_batches_broadcast_as_in_numpy(batch, dtype, route):
    stack, full = stack_of(batch, dtype)
    full, rng = full + 0.25 * np.eye(10), np.random.default_rng(0)
    for shape in [(10,), (10, 3), (10, 0), (*batch, 10, 2), (3, *batch, 10, 1), (2, 1, 1, 10, 2)]:
        for kind in (float, complex):
            b = noise(rng, shape, kind)
            assert_close(bt.solve(stack, b, loading=0.25), np.linalg.solve(full, b))
    assert_close(bt.logdet(stack, loading=0.25), np.linalg.slogdet(full)[1])
    assert_close(bt.inverse(stack, loading=0.25), np.linalg.inv(full))


def test_batch_shapes_must_broadcast():
    with pytest.raises(ValueError, match="broadcast"):
        bt.solve(stack_of((4,))[0], np.ones((3, 10, 1)))


def test_trouble_in_a_batch_names_the_index(route):
    stack, _ = stack_of((2, 3))
    for call in (
        lambda: bt.solve(stack, np.ones(10)),
        lambda: bt.logdet(stack),
        lambda: bt.inverse(stack),
    ):
        stack[1, 2] = 0
        stack[1, 2, 0] = [[1, 1 - EPS], [1 - EPS, 1]]
        with pytest.warns(LinAlgWarning, match=r"index \(1, 2\).*singular"):
            call()
        stack[1, 2, 3, 0, 0] = 5
        with pytest.raises(bt.NotPositiveDefiniteError, match=r"index \(1, 2\)") as caught:
            call()
        assert caught.value.minor == 7
        stack[1, 2, 0, 0, 1] = 0
        with pytest.raises(ValueError, match=r"index \(1, 2\).*Hermitian"):
            call()


@pytest.mark.parametrize("batch", [(), (7,)])
def test_progress_ends_at_the_total(batch, route):
    calls = []
    bt.solve(stack_of(batch)[0], np.ones(10), progress=lambda *pair: calls.append(pair))
    assert calls == sorted(set(calls)) and calls[-1][0] == calls[-1][1]


@pytest.fixture(params=[1, 2])
def iterate(request, tune):
    """The result of the iteration on one thread or two, with time for that many steps."""
    tune(THREAD_DOUBLES=1, THREAD_PRODUCTS=1)

    def solve(blocks, b, steps):
        tune(MOST_CG_STEPS=steps)
        return ask("circulant", "solution", blocks, b, workers=request.param)

    return solve


@pytest.mark.parametrize(
    ("m", "n"), [(1, 101), (3, 64), (5, 37), (9, 1), (33, 7), (67, 5), (140, 2)]
)
def test_the_circulant_route_meets_the_bound(m, n, dtype, iterate):
    blocks, b = easy(m, n, dtype), noise(np.random.default_rng(0), (m * n, 3), dtype)
    blocks[0], b[:, 1] = hermitian(blocks[0]), 0
    result = iterate(blocks, b, 100)
    assert not result.reason and backward_error(dense(blocks), result.value, b) <= BOUND


@pytest.mark.skipif(not HAS_EXTENDED, reason="a float64 residual has the same rounding")
@pytest.mark.parametrize(("m", "n"), [(270, 5), (40, 33), (4, 300)])
def test_the_circulant_route_sums_many_like_terms(m, n, iterate):
    """They all round the same way, which its own residual would not show."""
    blocks, b = np.full((n, m, m), 0.7), np.ones((m * n, 1))
    blocks[0] += 0.05 * m * n * np.eye(m)
    result = iterate(blocks, b, 100)
    assert (
        not result.reason and backward_error(dense(blocks), result.value, b, 0.75 * m * n) <= BOUND
    )


@pytest.mark.parametrize("family", ["band-limited", "tones"])
def test_the_circulant_route_gives_up_early(family, iterate):
    result = iterate(hard(family, 2, 300, 1e8), np.ones((600, 1)), 60)
    assert "too slow" in result.reason and 0 < result.steps <= 10


def test_the_circulant_route_is_not_fooled_by_the_right_hand_side(iterate):
    """Ones have no part along the one bad eigenvector, which is antisymmetric."""
    c = np.zeros((64, 1, 1))
    c[0], c[-1] = 1, 1.01
    assert iterate(c, np.ones((64, 1)), 100).reason


def test_a_few_large_blocks_on_default_routes(log):
    blocks, b = easy(150, 9), noise(np.random.default_rng(0), 1350)
    expected = np.linalg.solve(dense(blocks) + 0.5 * np.eye(1350), b)
    blocks[0] += 1e-8 * (np.tri(150).T - np.tri(150))  # only the Hermitian part counts
    assert_close(bt.solve(blocks, b, loading=0.5), expected)
    assert not [line for line in log() if "declined" in line]
    blocks[3, 7, 0] = 1e300
    with pytest.raises(bt.NotPositiveDefiniteError) as caught:
        bt.solve(blocks, b)
    assert caught.value.minor == 3 * 150 + 8


def test_a_large_system_on_default_routes():
    blocks, b = easy(4, 5000), noise(np.random.default_rng(0), 20_000)
    f = bt.factor(blocks)
    assert f.method == "superfast" and bt.factor(blocks[:20]).method == "quadratic"
    assert_close(f.matrix @ f.solve(b), b)
    assert_close(bt.solve(blocks, b), f.solve(b))
    assert bt.logdet(blocks) == pytest.approx(
        bt.factor(blocks, method="quadratic").logdet, rel=1e-12
    )


@pytest.mark.parametrize(("m", "n"), [(64, 2), (50, 3)])
def test_lapack_declines_a_matrix_that_is_not_definite(m, n, dtype):
    blocks = easy(m, n, dtype)
    assert_close(ask("dense", "inverse", blocks).value, np.linalg.inv(dense(blocks)))
    blocks[-1, -1, 0] = 100
    assert ask("dense", "logdet", blocks).reason == "the matrix is not definite"


def test_many_right_hand_sides(dtype):
    blocks, b = easy(3, 100, dtype), noise(np.random.default_rng(0), (300, 501), complex)
    assert_close(bt.factor(blocks).solve(b), np.linalg.solve(dense(blocks), b))


def test_predictors_of_frames():
    lags = np.array([easy(1, 17, seed=seed) for seed in range(300)])
    lags[7] = hard("tones", 1, 17, 1e13)  # too doubtful for the compiled loop
    found = bt.predictors(lags)
    for frame in (0, 7, 299):
        r = lags[frame].ravel()
        expected = scipy.linalg.solve_toeplitz(r[:-1], -r[1:])
        assert_close(found.forward[frame].ravel(), expected, 1e-1 if frame == 7 else 1e-12)
        assert_close(found.forward[frame], bt.factor(r).predictors().forward)
    assert bt.predictors(lags[:0]).forward_error.shape == (0, 1, 1)
    assert bt.predictors([1, 0.5]).forward.tolist() == [[[-0.5]]]
    lags[9] = 0
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"index \(9,\).*silent"):
        bt.predictors(lags)


def test_predictors_of_a_long_matrix():
    f = bt.factor(blocks := easy(2, 6000))
    expected = bt.factor(blocks[:5001], method="quadratic").predictors()
    for found in (f.predictors(5000), bt.predictors(blocks[:5001])):
        for name, value in vars(expected).items():
            assert_close(getattr(found, name), value)
