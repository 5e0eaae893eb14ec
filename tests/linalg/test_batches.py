"""A loading for each item of a batch, and NaN for the items that are bad."""

import warnings

import numpy as np
import pytest

import blocktoeplitz as bt
from blocktoeplitz._solvers import select

from ..matrices import assert_close, dense, easy, noise


@pytest.fixture(params=select.SOLVERS)
def route(request, prefer):
    prefer(request.param)


def forward_error(matrix, m):
    return np.linalg.inv(np.linalg.inv(matrix)[..., -m:, -m:])


@pytest.mark.parametrize(
    ("batch", "shape"), [((3,), (3,)), ((), (4,)), ((3,), (2, 1)), ((3,), (1,))]
)
def test_each_item_has_its_own_loading(batch, shape, dtype, route):
    rng = np.random.default_rng(0)
    stack = np.array([easy(2, 5, dtype, seed) for seed in range(3)])[slice(3) if batch else 0]
    loading, b = rng.uniform(0, 2, shape), noise(rng, (10, 2), complex)
    plain = np.array([*map(dense, stack)]) if batch else dense(stack)
    full, before = plain + loading[..., None, None] * np.eye(10), stack.copy()
    assert_close(bt.solve(stack, b, loading=loading), np.linalg.solve(full, b))
    assert_close(bt.logdet(stack, loading=loading.tolist()), np.linalg.slogdet(full)[1])
    assert_close(bt.inverse(stack, loading=loading), np.linalg.inv(full))
    assert_close(bt.predictors(stack, loading=loading).forward_error, forward_error(full, 2))
    assert (stack == before).all()


def test_bad_items_get_nan_and_change_no_other(dtype, route):
    stack, loading = np.array([easy(2, 5, dtype, seed) for seed in range(9)]), np.full(9, 0.5)
    full = np.array([*map(dense, stack)]) + 0.5 * np.eye(10)
    stack[1, 3, 0, 1], stack[2, 0, 0, 0], stack[3, 2] = np.nan, np.inf, 50
    stack[4, 0, 0, 1] += 1
    stack[5], loading[5:8] = 0, (0, -1e-9, np.nan)
    b, options = (
        noise(np.random.default_rng(0), (9, 10, 2), dtype),
        {"loading": loading, "on_error": "nan"},
    )
    for found, expected in [
        (bt.solve(stack, b, **options), np.linalg.solve(full, b)),
        (bt.logdet(stack, **options), np.linalg.slogdet(full)[1]),
        (bt.inverse(stack, **options), np.linalg.inv(full)),
        (bt.predictors(stack, **options).forward_error, forward_error(full, 2)),
    ]:
        assert np.isnan(found[1:8]).all()
        assert_close(found[::8], expected[::8])


def test_one_matrix_may_be_bad_too():
    assert np.isnan(bt.logdet([1, 2], on_error="nan"))
    assert np.isnan(bt.solve([2, 1], [1, 1], loading=-1, on_error="nan")).all()
    assert np.isnan(bt.predictors([np.nan, 1], on_error="nan").forward).all()


@pytest.mark.parametrize("kind", [float, complex])
def test_a_bad_column_spoils_no_other(kind, route):
    c = np.array([2e-200, 1e-200])
    b = np.array([[3, 3], [np.inf, 0], [1e200, 0], [6, 6]], kind)[..., None]
    x = bt.solve(c, b, on_error="nan")
    assert np.isnan(x[1:3]).all()
    assert_close(x[::3, :, 0], [[1e200] * 2, [2e200] * 2])


def test_a_loading_that_looks_like_noise_warns():
    blocks = easy(2, 5)
    for count, each in ((5, "sample"), (2, "channel")):
        with pytest.warns(UserWarning, match=f"batch of {count} matrices.*each {each}"):
            bt.logdet(blocks, loading=np.ones(count))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            bt.logdet([blocks] * count, loading=np.ones(count))
            bt.solve(blocks, np.ones((count, 10, 1)), loading=np.ones(count))
            bt.logdet(blocks, loading=np.ones(count + 1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loading": [1, -2, 3]}, r"negative.*-2.0 at \[1\]"),
        ({"loading": [1, np.nan, 3]}, r"loading must be finite.*\[1\]"),
        ({"loading": [1, 1j, 3]}, "loading must be real"),
        ({"loading": [1, 2]}, r"blocks, \(3,\), and of loading, \(2,\)"),
        ({"loading": [1, 2], "on_error": "nan"}, "do not broadcast"),
        ({"on_error": "ignore"}, "on_error must be one of"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        bt.logdet([easy(2, 5)] * 3, **options)
