"""`StationaryGaussian` on a grid, against dense algebra."""

import pickle
import re

import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._base import resources

from ..grids import KINDS, dense, gaps, lags_of, matern
from ..matrices import noise

GRIDS = [(8, 6), (5, 9), (21, 20), (1, 12), (9, 1), (3, 5, 4)]
LOADING = 1e-2


def case(kind, grid, length, count=2):
    """The lags, their law, the dense matrix with its loading, and fields drawn by dense algebra."""
    lags = lags_of(kind, grid, length)
    matrix, rng = dense(lags, grid, LOADING), np.random.default_rng(0)
    x = np.linalg.cholesky(matrix) @ noise(rng, (len(matrix), count), lags.dtype)
    law = bt.StationaryGaussian(bt.MultilevelToeplitz(lags, grid), loading=LOADING)
    return lags, law, matrix, x.T.reshape(count, *grid)


def spoil(x, how):
    """Other gaps in each field, and error bars that they share."""
    rng = np.random.default_rng(1)
    holed = np.where([gaps(rng, x.shape[1:], 0) for _ in x], np.nan, x) if "gaps" in how else x
    return holed, rng.uniform(0, 0.5, x.shape[1:]) if "noise" in how else None


def observed(matrix, field, bars):
    seen = ~np.isnan(field.ravel())
    full = matrix if bars is None else matrix + np.diag(bars.ravel())
    return seen, full[np.ix_(seen, seen)], field.ravel()[seen]


HOW = pytest.mark.parametrize("how", ["complete", "gaps", "noise", "gaps and noise"])


@HOW
@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize(("kind", "length"), [*zip(KINDS, (2, 20, 3, 6, 20), strict=True)])
def test_likelihood_and_gradient(kind, length, grid, how):
    lags, law, matrix, x = case(kind, grid, length)
    (x, bars), weight = spoil(x, how), 1 if lags.dtype.kind == "c" else 0.5
    values, in_matrix = [], np.zeros_like(matrix)
    for field in x:
        seen, own, y = observed(matrix, field, bars)
        solved, logdet = np.linalg.solve(own, y), np.linalg.slogdet(own)[1]
        values.append(
            -weight * (len(y) * np.log(np.pi / weight) + logdet + np.vdot(y, solved).real)
        )
        in_matrix[np.ix_(seen, seen)] += np.outer(solved, solved.conj()) - np.linalg.inv(own)
    want = np.zeros(lags.size, lags.dtype)
    np.add.at(want, dense(np.arange(lags.size).reshape(lags.shape), grid, 0), weight * in_matrix)
    options = {"noise": bars, "nan_policy": "omit"}
    assert np.allclose(law.logpdf(x, **options), values, rtol=0, atol=1e-8)
    assert isinstance(law.logpdf(x[0], **options), float)
    gradient = law.logpdf_grad(x, **options)
    assert gradient.shape == lags.shape and gradient.dtype == lags.dtype
    assert np.abs(gradient.ravel() - want).max() < 1e-9 * np.abs(want).max()


@HOW
@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize("grid", GRIDS[1:], ids=str)
@pytest.mark.parametrize(("kind", "length"), [("even", 20), ("tilted", 2), ("complex", 5)])
def test_kriging(kind, length, grid, variance, how):
    _, law, matrix, x = case(kind, grid, length)
    (x, bars), signal = spoil(x, how), matrix - LOADING * np.eye(len(matrix))
    smoothed = law.smooth(x, noise=bars, variance=variance)
    filled = law.condition(x, noise=bars, variance=variance)
    assert smoothed.mean.shape == filled.mean.shape == x.shape
    for i, field in enumerate(x):
        seen, own, y = observed(matrix, field, bars)
        weights = np.linalg.solve(own, signal[seen]).conj().T
        mean, var = weights @ y, np.diag(signal - weights @ signal[seen]).real
        assert np.allclose(smoothed.mean[i].ravel(), mean, rtol=0, atol=1e-9)
        assert np.allclose(filled.mean[i].ravel()[~seen], mean[~seen], rtol=0, atol=1e-9)
        assert np.array_equal(filled.mean[i].ravel()[seen], y)
        if variance:
            extra = LOADING if bars is None else LOADING + bars.ravel()
            assert np.allclose(smoothed.var[i].ravel(), var, rtol=1e-7, atol=0)
            assert np.allclose(filled.var[i].ravel(), ~seen * (var + extra), rtol=1e-7, atol=0)
    assert variance or smoothed.var is filled.var is None


@pytest.mark.parametrize("width", [0, 12])
@pytest.mark.parametrize(("length", "loading", "scale"), [(4, 1e-2, 1e-46), (40, 1e-7, 1e46)])
def test_means_need_no_factorization(width, length, loading, scale, monkeypatch):
    grid, rng = (36, 44), np.random.default_rng(0)
    lags, matrix = scale * matern(grid, length), scale * dense(matern(grid, length), grid, loading)
    x = (np.linalg.cholesky(matrix) @ rng.standard_normal(len(matrix))).reshape(grid)
    x[gaps(rng, grid, width)] = np.nan
    seen, own, y = observed(matrix, x, None)
    monkeypatch.setattr(resources, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(resources, "available_bytes", lambda: 0)
    law = bt.StationaryGaussian(bt.MultilevelToeplitz(lags, grid), loading=scale * loading)
    error = law.condition(x, variance=False).mean.ravel() - matrix[:, seen] @ np.linalg.solve(
        own, y
    )
    assert np.abs(error).max() < 1e-5 * (scale * loading) ** 0.5
    for call in (law.condition, law.smooth):
        with pytest.raises(MemoryError, match=r"36 x 44 grid.*variance=False"):
            call(x)


def test_error_bars_of_every_size():
    _, law, matrix, x = case("even", (20, 21), 5, 1)
    bars = 10 ** np.random.default_rng(0).uniform(-12, 12, (20, 21))
    scales = (1 + bars.ravel()) ** -0.5
    own = (matrix + np.diag(bars.ravel())) * np.outer(scales, scales)
    want = (matrix - LOADING * np.eye(420)) @ (scales * np.linalg.solve(own, scales * x.ravel()))
    assert np.allclose(law.smooth(x, noise=bars, variance=False).mean.ravel(), want, atol=1e-10)


def test_a_line_whose_only_point_has_a_huge_error_bar():
    _, law, matrix, (x,) = case("even", (20, 21), 5, 1)
    bars, signal = np.full(x.shape, 0.01), matrix - LOADING * np.eye(420)
    x[3, 1:], bars[3, 0] = np.nan, 1e16
    seen, own, _ = observed(matrix, x, bars)
    want = np.diag(signal - signal[:, seen] @ np.linalg.solve(own, signal[seen]))
    assert np.allclose(law.smooth(x, noise=bars).var.ravel(), want, rtol=1e-9, atol=0)


@pytest.mark.parametrize("count", [0, 1, 5])
def test_few_observed_points(count):
    _, law, matrix, (x,) = case("tilted", (7, 8), 3, 1)
    x.flat[count:] = np.nan
    seen, own, y = observed(matrix, x, None)
    want = matrix[:, seen] @ np.linalg.solve(own, y)
    assert np.allclose(law.condition(x, variance=False).mean.ravel(), want)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("call", ["condition", "smooth"])
def test_an_indefinite_law_is_refused_though_its_observed_part_is_definite(kind, call):
    grid, lags = (24, 20), lags_of(kind, (24, 20), 4)
    origin = tuple(np.subtract(lags.shape, grid))
    lags[origin] -= 1.1 * np.linalg.eigvalsh(dense(lags, grid))[0]
    x = np.where(np.random.default_rng(0).random(grid) < 0.9, np.nan, 1.0)
    assert np.linalg.eigvalsh(observed(dense(lags, grid), x, None)[1])[0] > 0
    law = bt.StationaryGaussian(bt.MultilevelToeplitz(lags, grid))
    with pytest.raises(bt.NotPositiveDefiniteError, match="points of the grid"):
        getattr(law, call)(x, variance=False)


@pytest.mark.parametrize("length", [3, 12, 1e9])
def test_a_singular_law_is_smoothed_with_error_bars(length):
    grid, rng = (24, 24), np.random.default_rng(0)
    lags = np.outer(*[np.exp(-((np.arange(24) / length) ** 2))] * 2)
    x, bars, signal = rng.standard_normal(grid), rng.uniform(0.1, 1, grid), dense(lags, grid)
    law = bt.StationaryGaussian(bt.MultilevelToeplitz(lags, grid))
    want = signal @ np.linalg.solve(signal + np.diag(bars.ravel()), x.ravel())
    assert np.allclose(law.smooth(x, noise=bars, variance=False).mean.ravel(), want)


def test_extreme_proposals_are_never_sampled_as_nan():
    law = bt.StationaryGaussian(bt.MultilevelToeplitz([[1e308, 0]], (1, 2)), loading=1e308)
    assert (law.sample(5000, rng=0) / 1e154).var() == pytest.approx(2, rel=0.1)
    with pytest.raises(bt.NotPositiveDefiniteError):
        bt.StationaryGaussian(bt.MultilevelToeplitz([[1e-300, 1e300]], (1, 2))).sample()


def test_a_smooth_field_too_large_to_factor_is_told_the_loading_for_samples(monkeypatch):
    monkeypatch.setattr(resources, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(resources, "available_bytes", lambda: 0)
    lags = np.outer(*[np.exp(-((np.arange(64) / 6) ** 2))] * 2)
    matrix = bt.MultilevelToeplitz(lags, (64, 64))
    with pytest.raises(MemoryError, match="loading=") as caught:
        bt.StationaryGaussian(matrix).sample()
    loading = float(re.search(r"about (\S+) here", str(caught.value))[1])
    assert np.isfinite(bt.StationaryGaussian(matrix, loading=loading).sample(rng=0)).all()


def test_means_that_rounding_spoils_get_a_warning():
    matrix = bt.MultilevelToeplitz(matern((12, 12), 3000), (12, 12))
    law = bt.StationaryGaussian(matrix, loading=1e-10)
    rough = np.random.default_rng(0).standard_normal((12, 12))
    rough[5, 5] = np.nan
    with pytest.warns(LinAlgWarning, match="means may be off"):
        law.condition(rough, variance=False)


@pytest.mark.parametrize("grid", [(7, 6), (1, 9), (2, 5, 3)], ids=str)
@pytest.mark.parametrize("length", [0.2, 8])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_samples_have_the_covariance(kind, length, grid, log):
    """Short ranges go by embedding, and long ones by the factors."""
    _, law, matrix, _ = case(kind, grid, length)
    draws = law.sample(10_000, rng=0)
    assert draws.shape == (10_000, *grid) and bool(log()) == (length == 8)
    white = np.linalg.solve(np.linalg.cholesky(matrix), draws.reshape(10_000, -1).T)
    assert np.abs(white @ white.conj().T / 10_000 - np.eye(len(matrix))).max() < 0.05
    assert np.array_equal(law.sample(rng=1), law.sample(1, rng=1)[0])


def test_conditional_samples():
    _, law, _, (x,) = case("complex", (5, 6), 3, 1)
    x[1:3, 2:5] = np.nan
    draws, (mean, var), seen = law.sample(4000, rng=0, given=x), law.condition(x), ~np.isnan(x)
    assert (draws[:, seen] == x[seen]).all()
    standard = (draws - mean)[:, ~seen] / var[~seen] ** 0.5
    assert np.abs(standard.mean(0)).max() < 0.06 and np.abs(standard.var(0) - 1).max() < 0.08


def test_batches_masks_and_pickles():
    lags, law, _, x = case("even", (4, 5), 2, 6)
    assert np.allclose(law.logpdf(x.reshape(2, 3, 4, 5)), law.logpdf(x).reshape(2, 3))
    assert law.logpdf(x[:0]).shape == (0,) and not law.logpdf_grad(x[:0]).any()
    assert law.sample(0).shape == law.condition(x[:0], variance=False).mean.shape == (0, 4, 5)
    masked = np.ma.masked_greater(x[0], 0)
    assert np.array_equal(law.condition(masked).mean, law.condition(masked.filled(np.nan)).mean)
    saved = pickle.dumps(law)
    assert len(saved) < lags.nbytes + 700 and b"_gaussian" not in saved
    assert np.allclose(pickle.loads(saved).logpdf(x), law.logpdf(x))
    assert (
        repr(law) == "<StationaryGaussian: a field with <MultilevelToeplitz: 4 x 5 grid, float64>>"
    )


def test_bad_input():
    _, law, _, (x,) = case("even", (4, 5), 2, 1)
    for call, words in [
        (lambda: law.logpdf(x.T), r"\(\.\.\., 4, 5\), not \(5, 4\)"),
        (lambda: law.condition(x.ravel()), r"\(\.\.\., 4, 5\)"),
        (lambda: law.logpdf(np.where(x > 0, np.nan, x)), "nan_policy"),
        (lambda: law.logpdf(1j * x), "complex"),
        (lambda: law.smooth(x, noise=-1, variance=False), "noise"),
        (lambda: law.smooth(x, noise=np.ones(3), variance=False), "noise"),
        (lambda: law.fisher(np.ones((1, 4, 5))), "field"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("call", ["logpdf", "condition", "means", "sample"])
def test_a_smooth_field_without_noise_is_refused_in_terms_of_the_grid(call, gap):
    lags, x = np.outer(*[np.exp(-((np.arange(24) / 8) ** 2))] * 2), np.ones((24, 24))
    law = bt.StationaryGaussian(bt.MultilevelToeplitz(lags, (24, 24)))
    x[3, 3] = np.nan if gap else 1
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"points of the grid.*loading="):
        {
            "logpdf": lambda: law.logpdf(x, nan_policy="omit"),
            "condition": lambda: law.condition(x),
            "means": lambda: law.smooth(x, variance=False),
            "sample": law.sample,
        }[call]()
