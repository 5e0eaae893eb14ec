"""Generated Gaussian processes with gaps and error bars, against extended precision.

A long run is ``python -m tests.timeseries.generated_noise 5000``.
"""

import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz.timeseries._gaussian.gaps import factors, pattern
from blocktoeplitz.timeseries._gaussian.law import all_gradients

from .. import fuzzing, matrices, signals
from ..matrices import EPS, HAS_EXTENDED, noise
from .generated_gaps import (
    PATTERNS,
    PROMISED_CONDITION,
    condition_of,
    draw_gaps,
    draw_law,
    draw_series,
)


class Answers(NamedTuple):
    logpdf: float
    gradient: np.ndarray
    mean: np.ndarray
    """Of the signal, like ``var``."""
    var: np.ndarray
    noise_gradient: np.ndarray


def by_cholesky(blocks, loading, x, variances, extended=True):
    (n, m), seen = x.shape, ~np.isnan(x.ravel())
    r = matrices.dense(blocks)
    r = r.astype(np.result_type(r, np.longdouble)) if extended else r
    own = (r + np.diag(variances.ravel()) + loading * np.eye(n * m))[seen][:, seen]
    lower = matrices.extended_cholesky(own) if extended else np.linalg.cholesky(own)
    sides = np.hstack([x.reshape(-1, 1)[seen], r[seen], np.eye(len(own))]).astype(r.dtype)
    for i in range(len(own)):
        sides[i] = (sides[i] - lower[i, :i] @ sides[:i]) / lower[i, i]
    white, cross, root = np.split(sides, [1, 1 + n * m], axis=1)
    weight, solved = 1 if np.iscomplexobj(r) else 0.5, root.conj().T @ white
    slope = np.zeros(r.shape, r.dtype)
    slope[np.ix_(seen, seen)] = weight * (solved @ solved.conj().T - root.conj().T @ root)
    constant = len(own) * np.log(np.pi / weight) + matrices.extended_logdet(lower)
    return Answers(
        -weight * (constant + (np.abs(white) ** 2).sum()),
        np.array([(1 + (k > 0)) * slope.reshape(n, m, n, m).trace(-k, 0, 2) for k in range(n)]),
        (white.T @ cross.conj()).reshape(n, m),
        (r.diagonal().real - (np.abs(cross) ** 2).sum(axis=0)).reshape(n, m),
        slope.diagonal().real.reshape(n, m),
    )


def by_library(blocks, loading, x, variances):
    law, options = bt.StationaryGaussian(blocks, loading=loading), {"noise": variances}
    likelihood = (own(x, nan_policy="omit", **options) for own in (law.logpdf, law.logpdf_grad))
    return Answers(
        *likelihood, *law.smooth(x, **options), all_gradients(law, x, variances)[..., -1]
    )


def errors(found, exact):
    """Means in standard deviations, variances and gradients relative, log-densities absolute."""

    def relative(ours, right):
        return float(np.abs(ours - right).max() / (np.abs(right).max() or 1))

    return Answers(
        float(abs(found.logpdf - exact.logpdf)),
        relative(found.gradient, exact.gradient),
        float((np.abs(found.mean - exact.mean) / np.abs(exact.var) ** 0.5).max()),
        float(np.abs(found.var / exact.var - 1).max()),
        relative(found.noise_gradient, exact.noise_gradient),
    )


def draw_noise(shape, rng):
    typical, kind = 10 ** rng.uniform(-10, 0), rng.integers(6)
    if kind == 0:
        return np.zeros(shape)
    if kind == 1:  # the same for each time
        return np.broadcast_to(typical * rng.random(shape[1]), shape)
    if kind == 2:  # a few samples are masked by huge error bars
        return 10.0 ** rng.choice([3, 12]) * (rng.random(shape) < 0.1)
    if kind == 3:
        return typical * rng.random(shape) * (rng.random(shape) < 0.3)
    return typical * 10 ** (rng.uniform(-1, 1, shape) * rng.choice([0.3, 3]))


def draw_process(rng):
    """The blocks, the loading, the noise and the gaps."""
    m, dtype = int(rng.choice([1, 1, 2, 3])), (float, float, complex)[rng.integers(3)]
    kernel, n = rng.choice(list(signals.KERNELS)), int(rng.integers(8, 300)) // m
    longest = 3 if "quasi" in kernel or "squared" in kernel else 300
    blocks = signals.process(kernel, m, n, longest ** rng.uniform(-0.3, 1), 0, dtype)
    loading = 2.0 ** -rng.integers(3, 36)  # which is added with no rounding, or nearly none
    variances, missing = draw_noise((n, m), rng), draw_gaps(rng.choice(PATTERNS), m, n, rng)
    return blocks, loading, variances, missing & (rng.random() < 0.8)


def draw_cancellation(rng):
    """The same for a nearly singular law, whose observed entries are often well conditioned."""
    name, dtype = rng.choice(["uneven", "twins", "high-passed"]), (float, complex)[rng.integers(2)]
    m = int(rng.integers(1, 3) if name == "high-passed" else rng.integers(2, 5))
    n, loading = int(rng.integers(60, 300)) // m, 2.0 ** -rng.integers(15, 38)
    gaps = rng.choice(
        ["scattered", "regular" if name == "high-passed" else "a channel seldom seen"]
    )
    variances = draw_noise((n, m), rng) * (rng.random((n, m)) < rng.choice([0.05, 1]))
    if rng.random() < 0.2:  # a whole channel is masked by huge error bars
        variances[:, -1] = 10 ** rng.uniform(7, 20)
    return draw_law(name, m, n, 1e14, dtype, rng), loading, variances, draw_gaps(gaps, m, n, rng)


def outcome(seed):
    rng = np.random.default_rng(seed)
    blocks, loading, variances, missing = (draw_process if seed % 3 else draw_cancellation)(rng)
    n, m = missing.shape
    loaded = blocks + loading * np.eye(m) * (np.arange(n) == 0)[:, None, None]
    x = draw_series(loaded, 1, rng)[0] + variances**0.5 * noise(rng, (n, m), blocks.dtype)
    x[missing] = np.nan
    # These are small, so that they are quick to judge. Most go the way that long series do.
    limits = {"_SMALL": 0, "_FEW_HOLES": rng.choice([0, 0, 1000]), "_MOST_DENSE": 0}
    limits["_ENTRIES_MARGIN"] = rng.choice([0, 4, np.inf])
    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch.dict(vars(pattern), limits if rng.random() < 0.9 else {}),
        mock.patch.object(factors, "_PANEL_COLUMNS", (int(rng.choice([1, 5, 64])), 512)),
    ):
        warnings.simplefilter("error")
        warnings.simplefilter("always", LinAlgWarning)
        found = by_library(blocks, loading, x, variances)
    condition = condition_of(matrices.dense(loaded))
    if caught:
        assert condition > PROMISED_CONDITION, f"needless: {caught[0].message}"
        return "warned"
    if not HAS_EXTENDED:
        return "not judged, for want of extended precision"
    ours = errors(found, by_cholesky(blocks, loading, x, variances))
    assert ours.mean <= 0.01, f"a mean is off by {ours.mean:.1e} standard deviations"
    assert ours.var <= 0.01, f"a variance is off by {ours.var:.1e}"
    usual = 4 * EPS * condition
    assert ours.logpdf <= max(usual * x.size**0.5, 1e-9), f"the density is off by {ours.logpdf:.1e}"
    for error in ours.gradient, ours.noise_gradient:
        assert error <= max(usual, 1e-9), f"a gradient is off by {error:.1e}"
    return "met the bound"


if __name__ == "__main__":
    fuzzing.main(outcome)
