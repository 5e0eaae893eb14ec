"""Generated inputs, good and bad: each must meet the bound, warn, or raise a documented error.

A long run is ``python -m tests.generated 100000``.
"""

import functools
import warnings

import numpy as np
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
from blocktoeplitz._base import tuning, workspace
from blocktoeplitz._solvers import select

from . import fuzzing, matrices, signals
from .layouts import in_any_layout
from .matrices import BOUND, EPS, noise
from .routes import AS_IF_HUGE, IN_PARTS, leaves_of

SHORTEST_LEAF = 16  # that any block size gets; with it even these small matrices are doubled


def draw_matrix(rng):
    m = int(rng.choice([1, 1, 2, 2, 3, 4, 5, 8, 9]))
    n, dtype = int(rng.integers(1, 130 // m + 1)), (float, complex)[rng.integers(2)]
    kind, seed = rng.integers(12), rng.integers(1 << 30)
    if kind < 2 or m * n == 1:
        return matrices.easy(m, n, dtype, seed)
    if kind < 7:
        family, condition = rng.choice(matrices.FAMILIES), 10 ** rng.uniform(1, 17)
        return matrices.hard(family, m, n, condition, dtype, seed)
    if kind == 10:
        x = signals.filtered_recording(2000, m, 10 ** -rng.uniform(1, 6), dtype, seed)
        return signals.lags_of(x * np.hanning(len(x))[:, None], n)
    if kind == 11:
        length, jitter = 10 ** rng.uniform(0.5, 2.3), 10 ** -rng.uniform(6, 14)
        return signals.smooth_kernel(m, n, length, jitter).astype(dtype)
    if kind == 7:  # a sample covariance, perhaps of too few samples
        x = noise(rng, (int(rng.integers(n, 2 * m * n + 2)), m), dtype).cumsum(axis=0)
        blocks = np.array([x[k:].T @ x[: len(x) - k].conj() for k in range(n)])
    elif kind == 8:  # any coefficients at all, so no floor of white noise
        size = rng.uniform(0, 0.99) * rng.uniform(0.6, 1) ** np.arange(m * n)
        rho = size * rng.uniform(0, 1, (m, m * n)) * np.sign(noise(rng, (m, m * n), dtype))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)
            blocks = bt.from_reflection(np.ones(m), rho).blocks.copy()
    else:
        blocks = matrices.easy(m, n, dtype, seed)
        blocks[rng.integers(n), rng.integers(m), rng.integers(m)] *= 10 ** rng.uniform(0, 4)
    blocks[0] = matrices.hermitian(blocks[0])
    return blocks


def spoil(blocks, b, rng):
    blocks, b, bad = blocks.copy(), b.copy(), rng.choice([np.nan, np.inf, -np.inf])
    kind = rng.integers(7)
    if kind < 2:
        (blocks, b)[kind].flat[rng.integers((blocks, b)[kind].size)] = bad
        return blocks, b
    if kind == 2:
        return blocks * (1 + 1j), b
    return [(blocks, b[1:]), (blocks[0], b), (blocks.astype(str), b), (blocks[:0], b)][kind - 3]


def attempt(blocks, b, rng):
    route = rng.choice([*select.SOLVERS, "quadratic", "superfast", "superfast", "extend"])
    threads = [{}, IN_PARTS, IN_PARTS | AS_IF_HUGE][rng.integers(3)]
    if is_batch := route in select.SOLVERS and np.ndim(blocks) == 3 and rng.random() < 0.3:
        blocks = np.array([blocks, blocks])
    blocks, b = in_any_layout(blocks, rng), in_any_layout(b, rng)
    with tuning.replaced(**leaves_of(SHORTEST_LEAF), **threads), workspace.strict():
        if route in select.SOLVERS:
            with select.preferring(route):
                x, logdet = bt.solve(blocks, b), bt.logdet(blocks)
            return (x[1], logdet[1]) if is_batch else (x, logdet)
        if route == "extend" and len(blocks) > 1 and np.ndim(blocks) == 3:
            head, *rest = np.array_split(blocks, rng.integers(2, min(len(blocks), 8) + 1))
            f = functools.reduce(bt.Factorization.extend, rest, bt.factor(head))
        else:
            f = bt.factor(blocks, method=route.replace("extend", "auto"))
        return f.solve(b), f.logdet


def outcome(seed):
    rng = np.random.default_rng(seed)
    plain = draw_matrix(rng)
    n, m, _ = plain.shape
    r = matrices.dense(plain)
    b = noise(rng, (m * n, int(rng.integers(1, 4))), (float, complex)[rng.integers(2)])
    b = r @ b if rng.random() < 0.4 else b
    powers = rng.choice([0, 0, 3, 33]) * rng.uniform(-1, 1, m) + rng.choice([0, 0, 0, -300, 300])
    units = 2.0 ** np.round(powers)
    every = np.tile(units, n)[:, None]
    blocks = plain * np.outer(units, units)
    if rng.random() < 0.1:
        try:
            attempt(*spoil(blocks, b, rng), rng)
        except (ValueError, TypeError) as error:
            return type(error).__name__
        raise AssertionError("bad input was accepted")

    eigenvalues = np.linalg.eigvalsh(r)
    norm = np.abs(eigenvalues).max()
    is_tame = eigenvalues[0] > 1e-13 * norm
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", LinAlgWarning)
        try:
            x, logdet = attempt(blocks, b * every, rng)
        except bt.NotPositiveDefiniteError as error:
            assert not is_tame, "a definite matrix was refused"
            at, before = r[: error.minor, : error.minor], r[: error.minor - 1, : error.minor - 1]
            assert np.linalg.eigvalsh(at)[0] < 1e-13 * norm, "the minor is too early"
            assert np.linalg.eigvalsh(before).min(initial=0) > -1e-13 * norm, "it is too late"
            return "NotPositiveDefiniteError"
    assert np.isfinite(x).all() and np.isfinite(logdet)
    if caught:
        assert not is_tame, f"a needless warning: {caught[0].message}"
        return "warned"
    assert eigenvalues[0] > -4 * EPS * norm, "an indefinite matrix was accepted"
    relative = every / every.max()
    scaled = r * relative * relative.T
    assert matrices.backward_error(scaled, x * every / relative, b * relative) <= BOUND
    if is_tame:
        exact = matrices.extended_logdet(matrices.extended_cholesky(r)) + 2 * np.log(every).sum()
        allowed = matrices.logdet_bound(m, n, norm / eigenvalues[0]) + 4 * EPS * (
            abs(exact) + np.abs(np.log(every)).sum()
        )
        assert abs(logdet - exact) <= allowed, "the log-determinant is off"
    return "met the bound"


def model_outcome(seed):
    """A model with known reflection coefficients, some near 1, alone or mixed into two channels."""
    rng = np.random.default_rng(seed)
    rho = rng.uniform(-1, 1, rng.integers(1, 12))
    near = rng.random(len(rho)) < 0.2
    rho[near] = np.sign(rho[near]) * (1 - 10 ** -rng.uniform(1, 4, near.sum()))
    coefs = rho[:0]
    for last in rho:
        coefs = np.append(coefs - last * coefs[::-1], last)
    m, variance = int(rng.integers(1, 3)), 1 / np.prod(1 - rho**2)
    mix, diagonal = np.eye(m) + 0.2 * rng.uniform(-1, 1, (m, m)), np.eye(m) * coefs[:, None, None]
    diagonal[:, 1:] = 0
    model = bt.VARModel(mix @ diagonal @ np.linalg.inv(mix), mix @ mix.T)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LinAlgWarning)
        try:
            found = np.linalg.solve(mix, model.autocovariance(0)[0, :, 0])[0] / mix[0, 0]
        except ValueError:
            assert variance > 1e7, "a stable model was refused"
            return "ValueError"
    assert np.isfinite(model.simulate(20, rng=0)).all()
    # Rounding the coefficients moves the variance too.
    assert caught or abs(found / variance - 1) < 1e-5 + 1e3 * EPS * variance
    return "warned" if caught else "met the bound"


def outcomes(seed):
    return outcome(seed) if seed % 10 else (outcome(seed), f"models: {model_outcome(seed)}")


if __name__ == "__main__":
    fuzzing.main(outcomes)
