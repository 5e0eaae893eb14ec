"""Bad input gets an error that names the cause, on every route."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import blocktoeplitz as bt
from blocktoeplitz._solvers import select

from ..matrices import BOUND, assert_close, backward_error, dense, easy


def refusal(blocks, minor):
    """The error, after checking that every way in gives the same."""
    b, messages = np.ones(len(dense(blocks))), set()
    calls = [lambda: bt.solve(blocks, b), lambda: bt.logdet(blocks), lambda: bt.inverse(blocks)]
    calls += [lambda: bt.factor(blocks), lambda: bt.factor(blocks, method="superfast")]
    for name in select.SOLVERS:
        for call in calls:
            with (
                select.preferring(name),
                pytest.raises(bt.NotPositiveDefiniteError) as caught,
            ):
                call()
            assert caught.value.minor == minor
            messages.add(str(caught.value))
    (message,) = messages
    return message


def test_an_indefinite_matrix():
    message = refusal([1, 0.9, 0.2], 3)
    assert "lag 2, channel 0" in message and "loading=" in message and "float32" not in message
    assert "float32" not in refusal(np.float32([1, 0.9, 0.2]), 3)
    with pytest.raises(np.linalg.LinAlgError) as caught:
        bt.reference.block_toeplitz([1, 0.9, 0.2])
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.minor, str(copy)) == (bt.NotPositiveDefiniteError, 3, message)


def test_a_duplicated_channel():
    blocks = np.array([[[1, 1], [1, 1]], [[0.5, 0.5], [0.5, 0.5]]])
    assert "channel 1 duplicates or is a combination of earlier ones" in refusal(blocks, 2)
    f, loaded = bt.factor(blocks, loading=1e-6), dense(blocks) + 1e-6 * np.eye(4)
    assert f.loading == 1e-6 and (f.matrix.to_dense() == loaded).all()
    assert backward_error(loaded, f.solve([1, 2, 3, 4]), [1, 2, 3, 4]) <= BOUND


def test_the_minor_tells_a_block_from_its_transpose():
    assert "lag 1, channel 1" in refusal([[[2, 0], [0, 1]], [[0, 0], [1.5, 0]]], 4)
    assert "lag 1, channel 0" in refusal([[[2, 0], [0, 1]], [[0, 1.5], [0, 0]]], 3)


def test_the_unbiased_divisor():
    x = np.sin(0.3 * np.arange(50))
    sums = np.correlate(x - x.mean(), x - x.mean(), "full")[49:79]
    assert "divisor T keeps a covariance definite" in refusal(sums / (50 - np.arange(30)), 3)
    assert bt.factor(sums / 50).logdet == pytest.approx(np.linalg.slogdet(dense(sums / 50))[1])


def test_rounding_to_float32():
    c = np.exp(-((np.arange(200) / 8) ** 2) / 2)
    c[0] += 1e-9
    assert backward_error(dense(c), bt.solve(c, np.ones(200)), np.ones(200)) <= BOUND
    for rounded in (c.astype(np.float32), c.astype(np.float32).astype(float)):
        assert "float32" in refusal(rounded, 5)


def test_a_silent_or_negative_channel():
    blocks = easy(3, 4)
    blocks[:, 1] = blocks[:, :, 1] = 0
    assert "channel 1 is silent" in refusal(blocks, 2)
    assert "channel 0 is negative" in refusal([-1.0], 1)
    assert "more correlated" in refusal([[[1, 2], [2, 1]]], 2)


@pytest.mark.parametrize("size", [3, 1e6, 1e300])
def test_the_minor_is_lapacks(size, dtype, method, eager_threads):
    rng = np.random.default_rng(0)
    for m, n in [(1, 40), (3, 20), (7, 14), (20, 7)] * 3:
        blocks = easy(m, n, dtype)
        blocks[rng.integers(1, n), rng.integers(m), rng.integers(m)] = 10 * size
        with pytest.raises(bt.NotPositiveDefiniteError) as caught:
            bt.factor(blocks, method=method)
        tame = np.where(abs(blocks) > 1e7, 1e7, blocks)  # an overflow would get past LAPACK
        assert caught.value.minor == scipy.linalg.lapack.zpotrf(dense(tame))[1]


MASKED = np.ma.array([2.0, 1.0], mask=[0, 1])


@pytest.mark.parametrize("function", [bt.factor, bt.logdet, bt.inverse, bt.BlockToeplitz])
@pytest.mark.parametrize(
    ("blocks", "error", "words"),
    [
        ([2, np.nan], ValueError, r"NaN at \[1\]"),
        ([[[2, 0], [0, 2]], [[0, -np.inf], [0, 0]]], ValueError, r"infinity at \[1, 0, 1\]"),
        (MASKED, ValueError, "masked"),
        ([[MASKED, MASKED]], ValueError, "masked"),
        ([[[2, 1], MASKED]], ValueError, "masked"),
        ([[[1, 0], [0]]], ValueError, "ragged"),
        ([], ValueError, "empty"),
        (np.ones((2, 0, 0)), ValueError, "empty"),
        (["2", "1"], TypeError, "text"),
        (np.array([2, 1], object), TypeError, "objects"),
        ([2, None], TypeError, "objects"),
        (None, TypeError, "NoneType"),
        (3.0, ValueError, "shape"),
        (np.eye(2), ValueError, "ambiguous.*from_dense.*from_row"),
        (np.ones((2, 2, 5)), ValueError, "moveaxis"),
        ([[[2, 1], [0, 2]]], ValueError, r"Hermitian.*\[0, 1\]"),
        ([[[1e-20, 1e-24], [0, 1e-20]]], ValueError, "Hermitian"),
        ([1 + 1j, 0], ValueError, "Hermitian.*not real"),
        ([10**400], ValueError, "too large"),
    ],
)
def test_bad_blocks(function, blocks, error, words):
    with pytest.raises(error, match=words):
        function(blocks)


@pytest.mark.parametrize(
    ("b", "words"),
    [
        ([1, np.nan], r"b .*NaN at \[1\]"),
        ([1, 2, 3], r"\(2,\)"),
        ([[1, 2]], "transpose"),
        (1, "shape"),
    ],
)
def test_bad_right_hand_sides(b, words):
    for call in (bt.factor([2, 1]).solve, lambda b: bt.solve([2, 1], b)):
        with pytest.raises(ValueError, match=words):
            call(b)


@pytest.mark.parametrize("function", [bt.factor, bt.logdet])
@pytest.mark.parametrize(
    "option",
    [
        {"method": "fast"},
        {"loading": -1},
        {"loading": np.nan},
        {"loading": 1j},
        {"loading": "1"},
        {"workers": 0},
        {"workers": 1.5},
        {"progress": True},
    ],
)
def test_bad_options(function, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        function([2, 1], **option)


def test_bad_arguments_to_members():
    f = bt.factor([2, 1])
    for call in (
        lambda: f.reflection.at(1, 0),
        lambda: f.polynomials(0, 2),
        lambda: f.predictors(2),
        lambda: f.inverse_factor("left"),
        lambda: bt.factor(np.ones((1, 1, 1, 1))),
        lambda: bt.factor_hermitian(np.ones((2, 3))),
    ):
        with pytest.raises(ValueError, match="must"):
            call()


def test_dense_matrices_are_verified():
    r = dense(easy(2, 3))
    by_channel = r.reshape(3, 2, 3, 2).transpose(1, 0, 3, 2).reshape(6, 6)
    with pytest.raises(ValueError, match=r"channel-first.*reshape\(2, 3, 2, 3\)"):
        bt.BlockToeplitz.from_dense(by_channel, 2)
    with pytest.raises(ValueError, match="does not divide"):
        bt.BlockToeplitz.from_dense(r, 4)
    r[1, 4] += 1e-8
    assert bt.BlockToeplitz.from_dense(r, 2).n_blocks == 3
    r[1, 4] += 1e-3
    with pytest.raises(ValueError, match=r"entry \[1, 4\]"):
        bt.BlockToeplitz.from_dense(r, 2)


def test_the_hermitian_part_is_used():
    blocks = [[[2, 1 + 2e-7], [1, 2]]]
    expected = np.linalg.inv([[2, 1 + 1e-7], [1 + 1e-7, 2]])
    assert_close(bt.inverse(blocks), expected, 1e-15)
    assert_close(bt.factor(blocks).inverse(), expected, 1e-15)


def test_a_product_does_not_ignore_a_mask():
    for operator in (bt.BlockToeplitz([2, 1]), bt.factor([2, 1]).inverse_operator()):
        with pytest.raises(ValueError, match="masked"):
            operator @ MASKED


def test_plain_results_for_degenerate_right_hand_sides():
    f = bt.factor([2, 1])
    for call in (f.solve, f.whiten, f.colorize, lambda b: bt.solve([2, 1], b)):
        assert (call([0, 0]) == 0).all()
        assert call(np.ones((2, 0))).shape == (2, 0)


@pytest.mark.parametrize("scale", [2**61, 10**30])
def test_large_integers(scale):
    assert_close(bt.solve([2 * scale, scale], [3 * scale, 3 * scale]), [1, 1])


def test_any_kind_of_array_is_taken_and_left_alone():
    blocks, b = easy(2, 6).astype(np.float32).astype(float), np.arange(12.0)
    expected = np.linalg.solve(dense(blocks), b)
    locked = blocks.copy()
    locked.flags.writeable = False
    forms = [blocks.tolist(), blocks.astype(np.float32), blocks.astype(">f8"), np.ma.array(blocks)]
    for form in [*forms, locked, np.asfortranarray(blocks), blocks[::-1].copy()[::-1], blocks]:
        assert_close(bt.solve(form, b.astype(np.int16)), expected)
        assert_close(bt.factor(form).solve(b), expected)
    assert (blocks == locked).all() and (b == np.arange(12)).all()
    f = bt.factor(blocks)
    blocks[:] = 0
    assert_close(f.solve(b), expected)


def test_a_factorization_is_immutable():
    f = bt.factor([2, 1])
    with pytest.raises(AttributeError):
        f.logdet = 0
    for array in (f.logdets, f.matrix.blocks, f.reflection.a, f.reflection.rho):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0


def test_what_solve_toeplitz_takes_and_solve_does_not():
    for pair in (([2, 1], [2, 0.5]), (np.ones(3), np.ones(2)), [[2, 1, 0], [2, 0, 1]]):
        with pytest.raises(ValueError, match=r"\(c, r\).*blocktoeplitz.solve_toeplitz"):
            bt.solve(pair, [1, 1])
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"indefinite, use solve_toeplitz"):
        bt.solve([1, 2], [1, 1])


@pytest.mark.parametrize("n", [2, 3000])
def test_an_empty_right_hand_side(n):
    f, b = bt.factor(c := 0.5 ** np.arange(n)), np.empty((n, 0))
    for use in (f.solve, f.whiten, f.colorize, f.matrix.dot, f.inverse_operator().dot):
        assert use(b).shape == (n, 0)
    assert bt.solve(c, b).shape == (n, 0) and bt.solve(c, np.empty((0, n, 2))).shape == (0, n, 2)
    assert bt.solve([], []).shape == (0,) and bt.solve([], np.empty((0, 3))).shape == (0, 3)


def test_predictors_that_overflow():
    covariance, units = np.array([[1, 0.999], [0.999, 1]]), np.array([1.3e154, 1.5e-154])
    blocks = np.array([covariance, [[5, -5], [5, -5]] @ covariance]) * np.outer(units, units)
    for call in (bt.predictors, lambda blocks: bt.factor(blocks).predictors()):
        with pytest.raises(ValueError, match="predictors overflow"):
            call(blocks)
