"""Each public name imports only what it needs. `make lint` checks the same rules in the source."""

import ast
import json
import os
from pathlib import Path

import pytest

import blocktoeplitz as bt

from .processes import python

ABOVE_THE_CORE = ["timeseries", "_recordings", "_frameworks", "cli", "plot"]
PLUMBING = ["tqdm", "dateutil", "matplotlib", "pandas", "torch", "jax"]
CORE = """
f = bt.factor(c := 0.5 ** np.arange(300))
f.solve(c), f.logdet, f.inverse(), f.whiten(c), f.predictors(), f.extend([0]), f.matrix @ c
bt.solve(c, c), bt.logdet(c), bt.inverse(c), bt.predictors(c), bt.factor_hermitian(np.eye(2))
bt.solve_toeplitz((c, -c), c), bt.matmul_toeplitz(c, c), bt.from_reflection([1], [[0, 0.5]])
bt.GeneralBlockToeplitz(c, c[:9]).lstsq(c), bt.GeneralBlockToeplitz(c[:9], c).lstsq(c[:9])
f.save(path), bt.load(path), bt.reference.hermitian(np.eye(2))
"""


def loaded_by(program, tmp_path):
    setup = f"import json, sys, numpy as np, blocktoeplitz as bt; path = {str(tmp_path / 'f')!r}"
    status, output = python(f"{setup}\n{program}\nprint(json.dumps(list(sys.modules)))")
    assert status == 0, output
    return [name.removeprefix("blocktoeplitz.") for name in json.loads(output)]


@pytest.mark.parametrize(
    ("program", "needed", "unneeded"),
    [
        ("", "_moved", ["_linalg", "scipy", "numba"]),
        (CORE, "_solvers.least_squares", ABOVE_THE_CORE),
        ("bt.solve, bt.factor", "_linalg.factorization", ["_linalg.general", "scipy.sparse"]),
        ("bt.solve_toeplitz", "_linalg.general", ["_solvers.least_squares", "scipy.sparse"]),
        ("bt.fit_var", "timeseries._var", ["timeseries._filters", "timeseries._gaussian"]),
        ("bt.fit_filter", "timeseries._filters", ["timeseries._var", "timeseries._gaussian"]),
        (
            "bt.StationaryGaussian",
            "timeseries._gaussian",
            ["timeseries._var", "timeseries._filters"],
        ),
    ],
    ids=["nothing", "core", "solve", "toeplitz", "var", "filter", "gaussian"],
)
def test_what_is_imported(program, needed, unneeded, tmp_path):
    stand_ins = set(bt._moved._GONE)  # which are empty
    loaded = [name for name in loaded_by(program, tmp_path) if name not in stand_ins]
    prefixes = tuple(f"{name}." for name in unneeded + PLUMBING)
    assert needed in loaded and [name for name in loaded if f"{name}.".startswith(prefixes)] == []


def test_type_checkers_see_the_same_names():
    stub = ast.parse(Path(bt.__file__).with_suffix(".pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    assert homes == bt._HOMES | {"reference": None}
    assert {getattr(bt, name).__module__ for name in bt._HOMES} == {"blocktoeplitz"}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_waits_for_a_late_import():
    code = """
import os, signal, sys, threading, time, blocktoeplitz as bt
f = bt.factor([2, 1])
(thread := threading.Thread(target=lambda: f.matrix)).start()
while thread.is_alive() and "scipy.sparse" not in sys.modules:
    time.sleep(0.001)
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(f.matrix.n_blocks)
print("status", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert "status 2" in python(code)[1]
