import numpy as np
import pytest

from blocktoeplitz._convolution import long_series
from blocktoeplitz._recordings import store
from blocktoeplitz._solvers.least_squares import iteration


@pytest.fixture(params=["direct", "fft"])
def route(request, monkeypatch, tune):
    seconds = 0 if request.param == "direct" else np.inf
    monkeypatch.setattr(long_series._Correlator, "direct_seconds", lambda self: seconds)
    tune(PIECE_ENTRIES=(200, 1 << 21), PIECES_IN_A_TASK=2)


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Also with pieces of a few samples, so that runs and gaps cross their edges."""
    if request.param == "in pieces":
        monkeypatch.setattr(store.Scan, "samples", lambda self, m: max(23, self.overlap + 1))
        monkeypatch.setattr(store, "_packed", lambda blocks, entries: ([b] for b in blocks))


@pytest.fixture(params=["dense", "iterated"])
def solver(request, monkeypatch):
    """Also as for a filter of over 20,000 unknowns, which can only be iterated."""
    if request.param == "iterated":
        monkeypatch.setattr(iteration, "_LARGEST_DENSE", 0)
