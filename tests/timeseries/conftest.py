import numpy as np
import pytest

from blocktoeplitz._convolution import correlation
from blocktoeplitz._recordings import store
from blocktoeplitz.timeseries._filters import iteration, validation
from blocktoeplitz.timeseries._var.estimators import regression


@pytest.fixture(params=["direct", "fft"])
def route(request, monkeypatch, tune):
    seconds = 0 if request.param == "direct" else np.inf
    monkeypatch.setattr(correlation._Correlator, "direct_seconds", lambda self: seconds)
    tune(PIECE_ENTRIES=(200, 1 << 21), PIECES_IN_A_TASK=2)


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Also with pieces of a few samples, so that runs and gaps cross their edges."""
    if request.param == "in pieces":
        monkeypatch.setattr(store.Scan, "samples", lambda self, m: max(23, self.overlap + 1))
        monkeypatch.setattr(store, "_packed", lambda blocks, entries: ([b] for b in blocks))


@pytest.fixture(params=["sums", "refined", "qr", "iterated"])
def solver(request, monkeypatch):
    """Each way to a filter's taps."""
    monkeypatch.setattr(regression, "_CHEAP_QR_FLOPS", np.inf if request.param == "qr" else 0)
    if request.param in ("refined", "qr"):
        monkeypatch.setattr(regression, "_SAFE_CONDITION", 0)
    if request.param == "qr":
        monkeypatch.setattr(validation, "_EXACT_CONDITION", 0)
    if request.param == "iterated":
        monkeypatch.setattr(iteration, "has_dense_form", lambda problem: False)
