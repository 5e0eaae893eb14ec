import json
import re
import shlex

import pytest

from blocktoeplitz._base import checks
from blocktoeplitz._convolution import spectral, toeplitz
from blocktoeplitz._recursion import costs, leaves, quadratic, subtree
from blocktoeplitz.cli import main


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
    monkeypatch.setattr(checks, "available_cores", lambda: 3)
    monkeypatch.setattr(checks, "default_limit", lambda: 3)
    monkeypatch.setattr(quadratic, "_THREAD_FLOPS", 1)
    monkeypatch.setattr(quadratic, "_HANDOVER_FLOPS", 3e4)
    monkeypatch.setattr(leaves, "_THREAD_FLOPS", 1)
    monkeypatch.setattr(costs, "THREAD_SECONDS", 1e-12)
    monkeypatch.setattr(subtree, "threads_for", subtree.threads_for.__wrapped__)
    monkeypatch.setattr(spectral, "_THREAD_POINTS", 1)
    monkeypatch.setattr(spectral, "_THREAD_PRODUCTS", 1)
    monkeypatch.setattr(toeplitz, "_LONG", 1)


@pytest.fixture
def eager_relays(monkeypatch, eager_threads):
    """Every leaf that is wide enough is replayed while it is found."""
    monkeypatch.setattr(quadratic, "_THREAD_FLOPS", 1e99)
    monkeypatch.setattr(leaves, "_RELAY_FLOPS", 1)
    monkeypatch.setattr(costs, "suits_lattice", lambda *_: False)


@pytest.fixture
def eager_pairs(monkeypatch):
    """Every run of the superfast method goes to a pair of threads, unless its gain is large."""
    monkeypatch.setattr(costs, "leaf_steps", lambda m, is_complex: 5)
    monkeypatch.setattr(subtree, "threads_for", lambda *_: 2)


class Command:
    """Runs the command line in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, line, status=0):
        returned, output = main(shlex.split(line)), self._capsys.readouterr()
        assert returned == status, output.err
        # Whether the cache is warm is no business of these tests.
        return output._replace(err=re.sub("blocktoeplitz: compiling for .*\n", "", output.err))

    def json(self, line):
        return json.loads(self(f"{line} --json").out)

    def error(self, line):
        """The one line that a failure prints, after any notes."""
        out, err = self(line, 1)
        assert not out and err.count("error:") == 1
        return err.splitlines()[-1]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
