"""Gradients in PyTorch and JAX, and the likelihood with missing samples."""

import functools
import importlib
import math

import numpy as np
import scipy.linalg

import blocktoeplitz as bt
from tests.matrices import easy, noise
from tests.signals import detector_noise

from . import peers, released
from .timing import Row, alternate, best_of, duration, speedup


def _dense_logpdf(xp, substitute, matrix, x):
    lower = xp.linalg.cholesky(matrix)
    white = substitute(lower, x.reshape(-1, 1))
    return (
        -(len(white) * math.log(2 * math.pi) + (white**2).sum()) / 2
        - xp.log(lower.diagonal()).sum()
    )


def _torch_calls(blocks, x, ours):
    import torch

    series, substitute = (
        torch.tensor(x),
        functools.partial(torch.linalg.solve_triangular, upper=False),
    )

    def call(function, array):
        given = torch.tensor(array, requires_grad=True)
        return lambda: (
            (value := function(given, series)).item(),
            torch.autograd.grad(value, given)[0].numpy(),
        )

    dense = functools.partial(_dense_logpdf, torch, substitute)
    return call(ours.logpdf, blocks), call(dense, peers.build(blocks))


def _jax_calls(blocks, x, ours):
    import jax

    jax.config.update("jax_enable_x64", True)
    substitute = functools.partial(jax.scipy.linalg.solve_triangular, lower=True)

    def call(function, array):
        compiled, given = jax.jit(jax.value_and_grad(function)), jax.device_put((array, x))
        return lambda: jax.block_until_ready(compiled(*given))

    dense = functools.partial(_dense_logpdf, jax.numpy, substitute)
    return call(ours.logpdf, blocks), call(dense, peers.build(blocks))


def _calls(name, m, n):
    """Our checked call for a value and its gradient, and the dense one."""
    blocks, x = easy(m, n), noise(np.random.default_rng(0), (n, m))
    prepare, law = {"torch": _torch_calls, "jax": _jax_calls}[name], bt.StationaryGaussian(blocks)
    ours, dense = prepare(blocks, x, importlib.import_module(f"blocktoeplitz.{name}"))
    peers.agreement(law.logpdf_grad(x))(ours()[1])
    return ours, dense


def _our_call(name, m, n):
    return _calls(name, m, n)[0]


def _likelihood(name, m, n):
    ours, dense = _calls(name, m, n)
    peers.agreement(ours()[0])(dense()[0])
    rival, (own, release) = best_of(dense, 0), released.race(_our_call, name, m, n, seconds=0.1)
    work, least = f"{name}: logpdf and gradient ({m}, {n})", 50 if m * n > 4000 else None
    yield Row(work, f"{duration(own)}; dense Cholesky {duration(rival)}", rival / own, least=least)
    yield Row("against the release", duration(release), release / own, least=0.95)


def _batch(count, m, n, least):
    import torch

    import blocktoeplitz.torch as ours

    blocks = torch.tensor(np.array([easy(m, n, seed=s) for s in range(count)]), requires_grad=True)
    b = torch.tensor(noise(np.random.default_rng(0), (count, m * n, 1)), requires_grad=True)
    ready = torch.tensor(np.array([*map(peers.build, blocks.detach().numpy())]), requires_grad=True)

    def call(solve, matrix):
        return lambda: torch.autograd.grad(solve(matrix, b).square().sum(), (matrix, b))[1].numpy()

    rival, own = {"torch.linalg.solve": call(torch.linalg.solve, ready)}, call(ours.solve, blocks)
    work = f"{count} solves at ({m}, {n}), with backward"
    return speedup(work, own, rival, least, peers.agreement(own()))


def gradients():
    """Values and gradients, against each framework's dense algebra on the ready matrix"""
    for name in ("torch", "jax"):
        for shape in [(1, 200), (1, 4096), (4, 1024), (16, 100)]:
            yield from _likelihood(name, *shape)
    for case in [(256, 1, 32, 0.5), (64, 2, 64, 2), (16, 2, 512, 40)]:
        yield _batch(*case)


def _in_a_scan(label, blocks, least, steps=200):
    import jax

    import blocktoeplitz.jax as ours

    jax.config.update("jax_enable_x64", True)
    series = jax.device_put(noise(np.random.default_rng(0), (steps, *blocks.shape[:2])))
    lower = jax.numpy.linalg.cholesky(peers.build(blocks))

    def by_dense(lower, x):
        return -(jax.scipy.linalg.solve_triangular(lower, x.ravel(), lower=True) ** 2).sum() / 2

    def scanned(function, fixed):
        def run(fixed, series):
            return jax.lax.scan(
                lambda _, x: (None, jax.value_and_grad(function, 1)(fixed, x)), None, series
            )[1]

        compiled = jax.jit(run)
        return lambda: np.asarray(jax.block_until_ready(compiled(fixed, series))[1])

    own, dense = scanned(ours.Factorization.logpdf, ours.factor(blocks)), scanned(by_dense, lower)
    row = speedup(
        f"{steps} steps, {label} {blocks.shape[1::-1]}",
        own,
        {"dense": dense},
        least,
        peers.agreement(dense(), 1e-4),
    )
    return row


def fixed_covariance():
    """JAX: value and gradient in `x` inside `scan`, against a ready dense Cholesky factor"""
    for m, n, least in [(1, 205, 0.5), (1, 1024, 3), (3, 1024, 10)]:
        yield _in_a_scan("easy", easy(m, n), least)
    for n in (205, 1024):
        yield _in_a_scan("detector noise", detector_noise(n), None)


def _repeated(m, n):
    blocks, x = easy(m, n), noise(np.random.default_rng(0), (n, m))
    f, b, dense = bt.factor(blocks), x.ravel(), peers.build(blocks)
    law, lower, inverse = bt.StationaryGaussian(f), np.linalg.cholesky(dense), np.linalg.inv(dense)
    times = alternate({"logpdf": lambda: law.logpdf(x), "solve": lambda: f.solve(b)}, 0.3)
    measured = f"{duration(times['logpdf'])}; our solve {duration(times['solve'])}"
    yield Row(f"logpdf ({m}, {n})", measured, times["solve"] / times["logpdf"], least=0.6)
    rivals = {
        "whiten": lambda: scipy.linalg.solve_triangular(lower, b, lower=True, check_finite=False),
        "colorize": lambda: lower @ b,
        "solve": lambda: inverse @ b,
    }
    for name, rival in rivals.items():
        ours, least = functools.partial(getattr(f, name), b), None if name == "solve" else 0.5
        yield speedup(f"{name} ({m}, {n})", ours, {"dense": rival}, least, peers.agreement(rival()))


def repeated():
    """One matrix and one vector at a time, against a ready dense factor or inverse"""
    for shape in [(1, 200), (2, 200), (1, 600), (4, 250), (1, 2000)]:
        yield from _repeated(*shape)


def missing():
    """`logpdf` with a tenth of the entries missing, factoring included"""
    for m, n in [(1, 7300), (3, 1999)]:
        rng = np.random.default_rng(0)
        blocks, x = easy(m, n), np.where(rng.random((n, m)) < 0.1, np.nan, noise(rng, (n, m)))
        there = ~np.isnan(x.ravel())
        known = x.ravel()[there]
        matrix = np.asfortranarray(peers.build(blocks)[there][:, there])

        def dense(matrix=matrix, known=known):
            lower = peers.cholesky(matrix)[0]
            white = scipy.linalg.solve_triangular(lower, known, lower=True, check_finite=False)
            return (
                -(len(white) * np.log(2 * np.pi) + white @ white) / 2
                - np.log(lower.diagonal()).sum()
            )

        def ours(blocks=blocks, x=x):
            return bt.StationaryGaussian(blocks).logpdf(x, nan_policy="omit")

        yield speedup(f"({m}, {n})", ours, {"dense Cholesky": dense}, 10, peers.agreement(ours()))
