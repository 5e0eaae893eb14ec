"""Problems for both frameworks, and their dense forms in any array library."""

import doctest
import math
import warnings

import numpy as np
import pytest

from .. import signals
from ..matrices import FAMILIES, assert_close, backward_error, dense, easy, hard, noise

# The kind of call, and the shapes of the blocks' batch, the loading and the vectors, at (2, 5).
CASES = [
    ("solve", (), (), (10,)),
    ("solve", (3,), (), (10, 2)),
    ("solve", (2, 1), (3,), (4, 1, 1, 10, 2)),
    ("solve", (), (), (10, 0)),
    ("logdet", (), (), None),
    ("logdet", (2, 1), (3,), None),
    ("logpdf", (), (), (5, 2)),
    ("logpdf", (), (), (3, 5, 2)),
    ("logpdf", (3,), (), (2, 1, 5, 2)),
]


def problem(batch, loading, vectors, dtype, vector_dtype=None):
    rng, count = np.random.default_rng(0), math.prod(batch)
    blocks = np.array([easy(2, 5, dtype, seed) for seed in range(count)]).reshape(*batch, 5, 2, 2)
    given = [blocks, np.asarray(rng.uniform(0.1, 1, loading))]
    return given + ([] if vectors is None else [noise(rng, vectors, vector_dtype or dtype)])


def dense_result(xp, kind, blocks, loading, vectors=None):
    blocks = blocks[:, None, None] if blocks.ndim == 1 else blocks
    n, m = blocks.shape[-3:-1]
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    share = xp.asarray(((lags > 0) + (lags == 0) / 2)[:, :, None, None])
    lower = (blocks[..., abs(lags), :, :] * share).swapaxes(-2, -3)
    lower = lower.reshape(*blocks.shape[:-3], n * m, n * m)
    r = lower + lower.conj().swapaxes(-1, -2) + loading[..., None, None] * xp.asarray(np.eye(n * m))
    if kind == "logdet":
        return xp.linalg.slogdet(r)[1]
    inverse = xp.linalg.inv(r)
    if kind == "solve":
        return (inverse + 0 * vectors.sum()) @ (vectors + 0 * r.sum())
    x, weight = vectors.reshape(*vectors.shape[:-2], n * m), 1 if "complex" in str(r.dtype) else 0.5
    distance = (x.conj()[..., None] * inverse * x[..., None, :]).sum((-1, -2)).real
    return -weight * (n * m * math.log(math.pi / weight) + xp.linalg.slogdet(r)[1] + distance)


def call(module, kind, blocks, loading, *vectors, **options):
    return getattr(module, kind)(blocks, *vectors, loading=loading, **options)


def through_factor(module, kind, blocks, loading, *vectors):
    member = getattr(module.factor(blocks, loading=loading), kind)
    return member(*vectors) if vectors else member


def hard_matrices():
    for family in FAMILIES:
        yield hard(family, 3, 60, 1e12, complex if family == "tones" else float)
    yield signals.filtered_lags(8, 50)
    yield signals.detector_noise(300)
    yield signals.smooth_kernel(2, 150, 20, 1e-10) * np.outer([1e-4, 1e3], [1e-4, 1e3])


def assert_solves_hard_matrices(solve):
    for blocks in hard_matrices():
        r, b = dense(blocks), noise(np.random.default_rng(0), blocks[:, 0].size, blocks.dtype)
        b = np.column_stack([b, r @ b, np.ones(len(b)), 0 * b])
        assert backward_error(r, solve(blocks, b), b) <= 1e-14


def assert_curves_on_a_smooth_kernel(logdet, derivative, array):
    """``log det(s R)`` is ``N log s`` and a constant. The condition is 2e11."""
    for m in (1, 2):
        blocks = array(signals.smooth_kernel(m, 200, 100, 1e-9))
        second = derivative(derivative(lambda s, blocks=blocks: logdet(s * blocks)))
        assert abs(second(array(1.0)) / (200 * m) + 1) < 1e-4
        assert abs(derivative(second)(array(1.0)) / (200 * m) - 2) < 1e-3


def overflowing_batch():
    """Lags and vectors of which only the first item has a result within range."""
    lags = np.array([1, 1e-9, 1e-307])[:, None] * 0.5 ** np.arange(8)
    return lags[..., None, None], np.array([1, 1e305, 50])[:, None, None] * np.ones((8, 1))


def spoilt_batch():
    """Blocks and loadings of which only items 0 and 7 are good."""
    blocks, loading = np.array([easy(2, 5, seed=seed) for seed in range(8)]), np.zeros(8)
    blocks[1], blocks[2, 3, 0, 1], blocks[3, 1, 1, 1] = 0, np.inf, 50
    blocks[4, 0, 0, 1] += 1
    loading[5:7] = -1e-9, np.nan
    return blocks, loading


def assert_warns_of_noise_as_loading(module, array, wrap):
    """Just when the loading alone makes the batch, and is as long as the series or its channels."""
    for kind, batch, length, vectors, words in [
        ("logpdf", (), 5, (5, 2), "each sample"),
        ("solve", (1,), 2, (10,), "each channel"),
        ("logdet", (), 5, None, "each sample"),
        ("logpdf", (), 3, (5, 2), None),
        ("logpdf", (), 5, (5, 5, 2), None),
        ("logdet", (5,), 5, None, None),
    ]:
        given = problem(batch, (length,), vectors, float)
        function = wrap(lambda *given, kind=kind: call(module, kind, *given))
        with pytest.warns(UserWarning, match=words) if words else warnings.catch_warnings():
            warnings.filterwarnings("always" if words else "error", "loading has")
            found = function(*map(array, given))
        assert_close(np.asarray(found), dense_result(np, kind, *given), 1e-5)
    with pytest.warns(UserWarning, match="each sample"):
        module.factor(array([2.0, 1]), loading=array([0.1, 0.2]))


def assert_examples_run(module):
    result = doctest.testmod(module)
    assert result.attempted >= len(module.__all__) and not result.failed
