import pytest

from blocktoeplitz import _checks
from blocktoeplitz._algorithms import costs, quadratic, spectral


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


@pytest.fixture(params=["quadratic", "superfast"])
def method(request, monkeypatch):
    """Each method; the leaves are made short, so that even a small matrix is doubled."""
    monkeypatch.setattr(costs, "leaf_steps", lambda m, is_complex: 5)
    return request.param


@pytest.fixture
def eager_threads(monkeypatch):
    """Three threads on any machine, however small the work."""
    monkeypatch.setattr(_checks, "available_cores", lambda: 3)
    monkeypatch.setattr(quadratic, "_THREAD_FLOPS", 1)
    monkeypatch.setattr(quadratic, "_HANDOVER_FLOPS", 3e4)
    monkeypatch.setattr(spectral, "_THREAD_POINTS", 1)
    monkeypatch.setattr(spectral, "_THREAD_PRODUCTS", 1)
