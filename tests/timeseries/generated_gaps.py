"""Generated laws and gaps: each answer must be as accurate as promised, or come with a warning.

A long run is ``python -m tests.timeseries.generated_gaps 10000``.
"""

import warnings
from typing import NamedTuple
from unittest import mock

import mpmath
import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz.timeseries._gaussian.gaps import pattern

from .. import fuzzing, matrices, signals
from ..matrices import EPS, HAS_EXTENDED, noise

PROMISED_CONDITION = 1e12
LAWS = ("kernel", "detector", "filtered", "high-passed", "twins", "uneven", *matrices.FAMILIES)
PATTERNS = (
    "scattered",
    "long runs",
    "both ends",
    "forecast and gap",
    "one channel",
    "part of a channel",
    "regular",
    "almost all",
)


def draw_law(name, m, n, condition, dtype, rng):
    """Blocks with variances near 1, of that condition unless the law cannot be so singular."""
    seed, lags = int(rng.integers(1 << 30)), np.arange(n)[:, None, None]
    mix = np.eye(m) + 0.3 * noise(rng, (m, m), dtype)
    if name == "kernel":
        blocks = signals.smooth_kernel(m, n, rng.choice([3, 5, 30, 200]), 0)
    elif name == "detector":
        blocks = signals.detector_noise(n, 14) * (mix @ mix.conj().T)
    elif name == "filtered":
        blocks = signals.lags_of(signals.filtered_recording(4000, m, 1e-6, dtype, seed), n)
    elif name == "high-passed":
        band = rng.uniform(0.03, 0.2)
        blocks = ((lags == 0) - band * np.sinc(band * lags)) * (mix @ mix.conj().T)
    elif name == "twins":  # the channels are nearly the same
        blocks = rng.uniform(0.5, 0.99) ** lags * np.outer(mix[0], mix[0].conj())
    elif name == "uneven":  # only the first channel is nearly free of noise
        blocks = (1 + (lags / rng.choice([3, 10])) ** 2) ** -0.5 * (mix @ mix.conj().T)
        blocks[0] += 0.01 * np.diag(np.arange(m) > 0)
    else:
        blocks = matrices.nearly_singular(name, m, n, dtype, seed)
    if dtype is complex:
        blocks = blocks * np.exp(1j * rng.uniform(-1, 1) * lags)
    spread = blocks[0].diagonal().real ** 0.5
    blocks = blocks / np.outer(spread, spread)
    blocks[0] = matrices.hermitian(blocks[0])
    least, most = np.linalg.eigvalsh(matrices.dense(blocks))[[0, -1]]
    blocks[0] += max(0, (most - condition * least) / (condition - 1)) * np.eye(m)
    return blocks


def draw_gaps(name, m, n, rng):
    missing, chance = np.zeros((n, m), bool), rng.random((n, m))

    def run(longest):
        start = rng.integers(n)
        return slice(start, start + 1 + rng.integers(longest + 1))

    if name == "scattered":
        missing = chance < rng.choice([0.02, 0.1, 0.3, 0.48])
    elif name == "long runs":
        for _ in range(rng.integers(1, 4)):
            missing[run(n // 4)] = True
    elif name == "both ends":
        missing[: rng.integers(n // 3 + 1)] = missing[n - 1 - rng.integers(n // 3 + 1) :] = True
    elif name == "forecast and gap":
        missing[rng.integers(n // 5, n) :] = missing[run(n // 8)] = True
        missing |= chance < rng.choice([0, 0.05])
    elif name == "one channel":
        missing = chance < rng.choice([0, 0.05])
        missing[slice(None) if m > 1 else run(n // 2), rng.integers(m)] = True
    elif name == "part of a channel":
        missing[run(n), rng.integers(m)] = True
    elif name == "a channel seldom seen":
        missing = chance < rng.choice([0, 0.05])
        missing[:, 0] = True
        missing[rng.integers(n, size=rng.integers(1, 4)), 0] = False
    elif name == "regular":
        missing.ravel()[:: rng.integers(2, 8)] = True
    else:
        missing = chance < rng.choice([0.55, 0.8, 0.97])
    missing[rng.integers(n), rng.integers(m)] |= not missing.any()
    return missing


def draw_series(blocks, count, rng):
    n, m, _ = blocks.shape
    values, vectors = np.linalg.eigh(matrices.dense(blocks))
    white = noise(rng, (count, m * n), blocks.dtype) * np.abs(values) ** 0.5
    return (white @ vectors.T).reshape(count, n, m)


class Answers(NamedTuple):
    """For ``(count, n, m)`` series. The moments are those of the missing entries alone."""

    mean: np.ndarray
    var: np.ndarray
    logpdf: np.ndarray
    gradient: np.ndarray


def _extended_substitution(lower, b):
    x = b.astype(lower.dtype)
    for i in range(len(lower)):
        x[i] = (x[i] - lower[i, :i] @ x[:i]) / lower[i, i]
    return x


def by_cholesky(blocks, x, missing, extended=True):
    (n, m), gone, r = missing.shape, missing.ravel(), matrices.dense(blocks)
    own, known = r[~gone][:, ~gone], x.reshape(len(x), -1).T[~gone]
    sides = np.hstack([known, r[~gone][:, gone], np.eye(len(own))])
    if extended or not len(own):  # SciPy 1.13 takes no empty triangle
        white = _extended_substitution(lower := matrices.extended_cholesky(own), sides)
    else:
        white = scipy.linalg.solve_triangular(lower := np.linalg.cholesky(own), sides, lower=True)
    white, cross, root = np.split(white, [len(x), len(x) + gone.sum()], axis=1)
    weight, solved = 1 if np.iscomplexobj(r) else 0.5, root.conj().T @ white
    constant = len(own) * np.log(np.pi / weight) + matrices.extended_logdet(lower)
    slope = np.zeros(r.shape, lower.dtype)
    slope[np.ix_(~gone, ~gone)] = solved @ solved.conj().T - len(x) * (root.conj().T @ root)
    slope = weight * slope.reshape(n, m, n, m)
    return Answers(
        white.T @ cross.conj(),
        r.diagonal().real[gone] - (np.abs(cross) ** 2).sum(axis=0),
        -weight * (constant + (np.abs(white) ** 2).sum(axis=0)),
        np.array([(1 + (k > 0)) * slope.trace(-k, 0, 2) for k in range(n)]),
    )


def exact_mean(blocks, x, missing):
    """Of one short series."""
    gone, r = missing.ravel(), matrices.dense(blocks)
    if gone.all():
        return np.zeros(gone.size)
    with mpmath.workdps(50):
        solved = mpmath.lu_solve(mpmath.matrix(r[~gone][:, ~gone]), mpmath.matrix(x[~missing]))
        return np.array([*(mpmath.matrix(r[gone][:, ~gone]) * solved)], r.dtype)


def by_library(blocks, x, missing, units=None):
    """Computed with the channels in those units, and converted back."""
    units = np.ones(missing.shape[1]) if units is None else units
    law = bt.StationaryGaussian(blocks * np.outer(units, units))
    given = np.where(missing, np.nan, x * units)
    mean, var = law.condition(given)
    assert (mean[:, ~missing] == given[:, ~missing]).all() and not var[:, ~missing].any()
    jacobian = (1 + np.iscomplexobj(blocks)) * (np.log(units) * ~missing).sum()
    return Answers(
        (mean / units)[:, missing],
        (var[0] / units**2)[missing],
        law.logpdf(given, nan_policy="omit") + jacobian,
        law.logpdf_grad(given, nan_policy="omit") * np.outer(units, units),
    )


def errors(found, exact):
    """Means in standard deviations, variances and gradients relative, log-densities absolute."""
    return Answers(
        float((np.abs(found.mean - exact.mean) / np.abs(exact.var) ** 0.5).max()),
        float(np.abs(found.var / exact.var - 1).max()),
        float(np.abs(found.logpdf - exact.logpdf).max()),
        float(np.abs(found.gradient - exact.gradient).max() / (np.abs(exact.gradient).max() or 1)),
    )


def condition_of(matrix):
    least, most = np.linalg.eigvalsh(matrix)[[0, -1]] if len(matrix) else (1, 1)
    return most / least if least > 0 else np.inf


def check(blocks, x, missing, found, likelihood_condition=None):
    """Against extended precision: the promise for the moments, and dense Cholesky for the rest.

    Dense Cholesky can be lucky, so the size of error that is usual for it is allowed as well.
    """
    exact, there = by_cholesky(blocks, x, missing), ~missing.ravel()
    ours = errors(found, exact)
    dense = errors(by_cholesky(blocks, x, missing, extended=False), exact)
    usual = EPS * (likelihood_condition or condition_of(matrices.dense(blocks)[there][:, there]))
    assert ours.mean <= 0.01, f"a mean is off by {ours.mean:.1e} standard deviations"
    assert ours.var <= 0.01, f"a variance is off by {ours.var:.1e}"
    allowed = max(3 * dense.logpdf, 4 * usual * there.size**0.5, 1e-9)
    assert ours.logpdf <= allowed, f"the log-density is off by {ours.logpdf:.1e}"
    allowed = max(3 * dense.gradient, 4 * usual, 1e-9)
    assert ours.gradient <= allowed, f"the gradient is off by {ours.gradient:.1e}"


def outcome(seed):
    rng = np.random.default_rng(seed)
    m, dtype = int(rng.choice([1, 1, 1, 2, 2, 3, 5])), (float, float, complex)[rng.integers(3)]
    is_rough = rng.random() < 0.1  # far rougher than the law allows, which mpmath must judge
    n = int(rng.integers(2, (30 if is_rough else rng.choice([30, 150, 250])) // m + 1))
    aim = 10 ** (rng.uniform(1, 16) if rng.random() < 0.6 else rng.uniform(11, 12))
    blocks = draw_law(rng.choice(LAWS), m, n, aim, dtype, rng)
    x = draw_series(blocks, int(rng.integers(1, 4)), rng)
    missing = draw_gaps(rng.choice([*PATTERNS, "a channel seldom seen"]), m, n, rng)
    powers = rng.choice([0, 0, 33]) * rng.uniform(-1, 1, m) + rng.choice([0, 0, 0, -400, 400])
    roughness = is_rough * 10 ** rng.uniform(-3, 2)
    if is_rough:
        x = x[:1] + roughness * noise(rng, (1, n, m), dtype)
    condition = condition_of(matrices.dense(blocks))
    # These are small, so that they are quick to judge. Most go the way that long series do.
    limits = [{}, {"_SMALL": 0}, {"_SMALL": 0, "_MOST_DENSE": 0}][rng.choice(3, p=[0.1, 0.6, 0.3])]
    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch.dict(vars(pattern), limits),
    ):
        warnings.simplefilter("error")
        warnings.simplefilter("always", LinAlgWarning)
        try:
            found = by_library(blocks, x, missing, 2.0 ** np.round(powers))
        except bt.NotPositiveDefiniteError:
            assert condition > 1e13, "a definite matrix was refused"
            return "NotPositiveDefiniteError"
    assert all(np.isfinite(part).all() for part in found) and (found.var >= 0).all()
    if caught:
        is_promised = condition * max(1, roughness) <= PROMISED_CONDITION
        assert not is_promised, f"a needless warning: {caught[0].message}"
        return "warned"
    assert found.var.all(), "a variance is zero, with no warning"
    if is_rough:
        slips = np.abs(found.mean[0] - exact_mean(blocks, x[0], missing)) / found.var**0.5
        assert slips.max() <= 0.01, f"a mean is off by {slips.max():.1e} standard deviations"
        return "met the bound"
    if not HAS_EXTENDED:
        return "not judged, for want of extended precision"
    check(blocks, x, missing, found, condition if "_MOST_DENSE" in limits else None)
    return "met the bound"


if __name__ == "__main__":
    fuzzing.main(outcome)
