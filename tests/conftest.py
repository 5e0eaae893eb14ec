import contextlib
import json
import logging
import re
import shlex

import pytest

from blocktoeplitz._base import checks, tuning, workspace
from blocktoeplitz._jit import native
from blocktoeplitz._solvers import select
from blocktoeplitz.cli import main

from .routes import leaves_of

collect_ignore = ["compiler"] if native.LEVEL else []  # the tests of compiling on first use


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True)
def strict_workspaces(request):
    """No spare room hides a workspace that is too small, or one that is read before it is set."""
    is_lenient = request.node.get_closest_marker("kept_workspaces")
    with contextlib.nullcontext() if is_lenient else workspace.strict():
        yield


@pytest.fixture
def until_the_end():
    """Enters a context for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def tune(until_the_end):
    """Other sizes, so that a small matrix is cut up and shared out as a large one would be."""
    return lambda **values: until_the_end(tuning.replaced(**values))


@pytest.fixture
def prefer(until_the_end):
    return lambda name: until_the_end(select.preferring(name))


@pytest.fixture
def doubled_substitution(tune):
    """Every call of `whiten` and `colorize` goes by doubling."""
    tune(KEPT_CHOLESKY_ROWS=0, REPLAY_PASSES=1e30)


@pytest.fixture(params=["quadratic", "superfast"])
def method(request, tune):
    """Each method; the leaves are made short, so that even a small matrix is doubled."""
    tune(**leaves_of(5))
    return request.param


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setattr(checks, "default_limit", lambda: 3)


@pytest.fixture
def eager_threads(three_cores, tune):
    """Three threads on any machine, however small the work."""
    tune(THREAD_SECONDS=1e-12, THREAD_FLOPS=1, THREAD_POINTS=1, THREAD_PRODUCTS=1, THREAD_DOUBLES=1)
    tune(SHARED_FORMULA_DOUBLES=1, THREAD_CHANNELS=1, STRIDE_FLOPS=1)


@pytest.fixture
def log(caplog):
    """Returns the library's DEBUG messages since it was last called."""
    caplog.set_level(logging.DEBUG, "blocktoeplitz")

    def recent():
        messages = [record.message for record in caplog.records if record.name == "blocktoeplitz"]
        caplog.clear()
        return messages

    return recent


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
