"""Training in PyTorch on a chosen device, beside dense algebra on the same one.

The variable ``DEVICE`` names it, and is ``cuda`` by default.
"""

import os

import numpy as np

from tests.matrices import easy, noise

from . import peers
from .timing import Row, duration, race

SHAPES = [(32, 1, 512), (512, 1, 512), (32, 2, 512), (16, 4, 512), (4096, 1, 32), (1, 1, 4096)]


def _row(work, ours, dense, least):
    """Each call returns a gradient in the vectors. Copying it back waits for the device."""
    calls = {"ours": lambda: ours().cpu().numpy(), "dense": lambda: dense().cpu().numpy()}
    own, other = race(calls, check=peers.agreement(calls["dense"](), 1e-8)).values()
    return Row(work, f"{duration(own)}; dense {duration(other)}", other / own, least=least)


def on_a_device():
    """Values and gradients in PyTorch, against dense Cholesky of the ready matrices"""
    import torch

    import blocktoeplitz.torch as btt

    device = torch.device(os.environ.get("DEVICE", "cuda"))
    if not getattr(torch, device.type).is_available():
        print(f"| Skipped, since there is no {device} device | | | |")
        return

    def leaf(array):
        return torch.tensor(array, device=device, requires_grad=True)

    def backward(function, *leaves):
        return lambda: torch.autograd.grad(function(*leaves).square().sum(), leaves)[-1]

    def dense_logpdf(lower, x):
        normal = torch.distributions.MultivariateNormal(
            0 * x.detach().flatten(-2), scale_tril=lower
        )
        return normal.log_prob(x.flatten(-2))

    for count, m, n in SHAPES:
        stack = np.array([easy(m, n, seed=seed) for seed in range(count)])
        blocks, ready = leaf(stack), leaf(np.array([*map(peers.build, stack)]))
        x, least = leaf(noise(np.random.default_rng(0), (count, n, m))), 5 if n >= 512 else None
        b, name = leaf(x.numpy(force=True).reshape(count, -1, 1)), f"{count} of ({m}, {n})"
        dense = backward(lambda r, b: torch.cholesky_solve(b, torch.linalg.cholesky(r)), ready, b)
        yield _row(f"solve, {name}", backward(btt.solve, blocks, b), dense, least)
        dense = backward(lambda r, x: dense_logpdf(torch.linalg.cholesky(r), x), ready, x)
        yield _row(f"logpdf, {name}", backward(btt.logpdf, blocks, x), dense, least)
    blocks, x = easy(1, 512), leaf(noise(np.random.default_rng(0), (4096, 512, 1)))
    fixed = btt.factor(torch.tensor(blocks, device=device))
    lower = torch.linalg.cholesky(torch.tensor(peers.build(blocks), device=device))
    dense = backward(lambda x: dense_logpdf(lower, x), x)
    yield _row("logpdf, 4,096 series of one (1, 512)", backward(fixed.logpdf, x), dense, 5)
