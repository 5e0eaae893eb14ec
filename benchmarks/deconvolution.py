"""Undoing a causal system by loaded least squares."""

import functools

import numpy as np

import blocktoeplitz as bt
from tests.matrices import noise

from . import released
from .timing import Row, best_of, duration


def _causal(outputs, inputs, n):
    """Ringing responses, and a loaded deconvolution of their noisy output."""
    rng, times = np.random.default_rng(0), np.arange(n)[:, None]
    modes = np.sin(np.linspace(0.3, 2, inputs) * times) * np.exp(-0.002 * times)
    column = noise(rng, (outputs, inputs)) * modes[:, None] @ noise(rng, (inputs, inputs))
    matrix = bt.GeneralBlockToeplitz(column, 0 * column)
    b = matrix @ noise(rng, n * inputs) + 0.01 * noise(rng, n * outputs)
    return functools.partial(matrix.lstsq, b, loading=1e-4)


def causal_least_squares():
    """`lstsq` with a loading on causal systems, as a multiple of the last release's speed"""
    for case in (12, 8, 1000), (8, 8, 1000):
        ours, other = best_of(_causal(*case)), released.time_release(_causal, *case)
        work = "{} outputs, {} inputs, n = {}".format(*case)
        yield Row(work, f"{duration(ours)}; release {duration(other)}", other / ours, least=10)
