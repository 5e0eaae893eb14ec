"""A fault in the cache costs a compile and nothing else. Each case needs a process of its own."""

import os
import shutil
from pathlib import Path

import pytest

import blocktoeplitz

from ..processes import python

pytestmark = pytest.mark.long

PROGRAM = """
import numpy as np
from blocktoeplitz._jit.compiler import cache
from blocktoeplitz._kernels.solve.direct import fill_upper
from blocktoeplitz._kernels.autoregression import feed_back
compiles = []
cache.compile_listeners.append(lambda: compiles.append(1))
x, y = np.ones((2, 2)), np.ones((2, 1, 1))
fill_upper(np.array([[-2.0, 3.0]]), x)
feed_back(np.full((1, 1, 1), 3.0), y, 0, 2)
print(x[1, 1], y[1, 0, 0], len(compiles))
"""
COLD, WARM = (0, "-2.0 4.0 2\n"), (0, "-2.0 4.0 0\n")


def failing(name, error):
    """Root ignores file modes, so the calls themselves are made to fail."""
    return f"import os\ndef refuse(*_, **__): raise OSError({error}, '')\nos.{name} = refuse\n"


@pytest.fixture
def settings(tmp_path):
    return {"NUMBA_CACHE_DIR": str(tmp_path)}


@pytest.mark.parametrize("fault", ["empty", "torn", "flipped", "crossed"])
def test_a_damaged_file_is_replaced(fault, settings, tmp_path):
    assert python(PROGRAM, settings) == COLD
    files = list(tmp_path.rglob("*.nbc"))
    contents = [file.read_bytes() for file in files]
    for file, own, other in zip(files, contents, contents[::-1], strict=True):
        flipped = own[:999] + bytes([own[999] ^ 1]) + own[1000:]
        damaged = {"empty": b"", "torn": own[:999], "flipped": flipped, "crossed": other}
        file.write_bytes(damaged[fault])
    assert python(PROGRAM, settings) == COLD
    assert python(PROGRAM, settings) == WARM


def test_a_full_disk_and_a_read_only_one(settings, tmp_path):
    assert python(failing("replace", 28) + PROGRAM, settings) == COLD
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert python(PROGRAM, settings) == COLD
    assert python(failing("mkdir = os.replace", 30) + PROGRAM, settings) == WARM


def test_a_zipped_install_and_the_users_cache_folder(tmp_path):
    source = Path(blocktoeplitz.__file__).parent
    shutil.copytree(source, tmp_path / "tree" / source.name, ignore=lambda *_: ["__pycache__"])
    archive = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "tree")
    settings = {"PYTHONPATH": archive, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": archive}
    program = "import blocktoeplitz; assert '.zip' in blocktoeplitz.__file__" + PROGRAM
    assert python(program, settings) == COLD
    settings["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    assert [python(program, settings) for _ in range(2)] == [COLD, WARM]
    assert len(list(tmp_path.glob("cache/blocktoeplitz/*/*.nbc"))) == 2


def test_only_the_latest_folders_are_kept(settings, tmp_path):
    for age in range(20):
        (old := tmp_path / "blocktoeplitz" / f"kernels-{age}").mkdir(parents=True)
        os.utime(old, (0, 1e9 - age))
    assert [python(PROGRAM, settings) for _ in range(2)] == [COLD, WARM]
    kept = {path.name for path in tmp_path.glob("blocktoeplitz/*")}
    assert len(kept) == 16 and kept > {f"kernels-{age}" for age in range(15)}


def test_without_the_compiler():
    status, output = python("import blocktoeplitz as b; b.factor([1])", {"NUMBA_DISABLE_JIT": "1"})
    assert status and "cannot run with NUMBA_DISABLE_JIT=1" in output


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("during", ["import", "compile"])
def test_a_fork_while_another_thread_is_busy(during, settings):
    code = f"""
import os, signal, sys, threading, time, warnings
import blocktoeplitz as bt
warnings.simplefilter("ignore", DeprecationWarning)
begun = threading.Event()
if {during == "compile"}:
    from blocktoeplitz._jit.compiler import cache
    cache.compile_listeners.append(begun.set)
def work():
    return (bt.BlockToeplitz([2, 1]) @ [1, 1])[0]
threading.Thread(target=work).start()
while not (begun.is_set() or ({during == "import"} and "blocktoeplitz._linalg" in sys.modules)):
    time.sleep(0.001)
if not (child := os.fork()):
    signal.alarm(120)
    os._exit(int(work()))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert python(code, settings, timeout=150) == (0, "3\n")
