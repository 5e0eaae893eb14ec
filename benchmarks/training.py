"""Gradients in PyTorch and JAX, and the likelihood with missing samples."""

import functools
import math

import numpy as np
import scipy.linalg

import blocktoeplitz as bt
from tests.matrices import easy, noise

from . import peers
from .timing import Row, alternate, best_of, duration, speedup


def _dense_logpdf(xp, substitute, matrix, x):
    lower = xp.linalg.cholesky(matrix)
    white = substitute(lower, x.reshape(-1, 1))
    return (
        -(len(white) * math.log(2 * math.pi) + (white**2).sum()) / 2
        - xp.log(lower.diagonal()).sum()
    )


def _torch_calls(blocks, x):
    import torch

    import blocktoeplitz.torch as ours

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


def _jax_calls(blocks, x):
    import jax

    import blocktoeplitz.jax as ours

    jax.config.update("jax_enable_x64", True)
    substitute = functools.partial(jax.scipy.linalg.solve_triangular, lower=True)

    def call(function, array):
        compiled, given = jax.jit(jax.value_and_grad(function)), jax.device_put((array, x))
        return lambda: jax.block_until_ready(compiled(*given))

    dense = functools.partial(_dense_logpdf, jax.numpy, substitute)
    return call(ours.logpdf, blocks), call(dense, peers.build(blocks))


def _likelihood(name, prepare, m, n):
    blocks, x = easy(m, n), noise(np.random.default_rng(0), (n, m))

    def in_numpy():
        law = bt.StationaryGaussian(blocks)
        return law.logpdf(x), law.logpdf_grad(x)

    ours, dense = prepare(blocks, x)
    peers.agreement(in_numpy()[1])(ours()[1])
    peers.agreement(in_numpy()[0])(dense()[0])
    rival, times = best_of(dense, 0), alternate({"ours": ours, "NumPy": in_numpy}, 2)
    work, own = f"{name}: logpdf and gradient ({m}, {n})", times["ours"]
    yield Row(work, f"{duration(own)}; dense Cholesky {duration(rival)}", rival / own, least=50)
    yield Row(
        "as a multiple of our NumPy", duration(times["NumPy"]), own / times["NumPy"], most=1.5
    )


def _batch():
    import torch

    import blocktoeplitz.torch as ours

    blocks = torch.tensor(np.array([easy(2, 512, seed=s) for s in range(16)]), requires_grad=True)
    b = torch.tensor(noise(np.random.default_rng(0), (16, 1024, 1)), requires_grad=True)
    ready = torch.tensor(np.array([*map(peers.build, blocks.detach().numpy())]), requires_grad=True)

    def call(solve, matrix):
        return lambda: torch.autograd.grad(solve(matrix, b).square().sum(), (matrix, b))[1].numpy()

    rival, own = {"torch.linalg.solve": call(torch.linalg.solve, ready)}, call(ours.solve, blocks)
    return speedup("16 solves at (2, 512), with backward", own, rival, 10, peers.agreement(own()))


def gradients():
    """Values and gradients, against each framework's dense algebra on the ready matrix"""
    for name, prepare in {"PyTorch": _torch_calls, "JAX": _jax_calls}.items():
        for shape in [(1, 4096), (4, 1024)]:
            yield from _likelihood(name, prepare, *shape)
    yield _batch()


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
