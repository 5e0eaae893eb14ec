"""If Numba renames what we lean on, nothing breaks but every process compiles. So these must."""

import ast
import re
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import codegen, compiler

import blocktoeplitz
from blocktoeplitz._jit import digest
from blocktoeplitz._jit.compiler import cache, numba_internals
from blocktoeplitz._jit.compiler.kernels import kernel
from blocktoeplitz._jit.signatures import Reals1
from blocktoeplitz._jit.target import LANES
from blocktoeplitz._kernels.loops import scale_row


def doubled(x: Reals1) -> None:
    x[0] *= 2


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "kernels")
    (dispatcher := kernel(doubled))(np.ones(1))
    return dispatcher


def test_a_kernel_is_compiled_once_and_then_loaded(compiled):
    again, x = kernel(doubled), np.ones(1)
    again(x)
    assert x == 2 and compiled.stats.cache_misses
    assert again.stats.cache_hits and not again.stats.cache_misses


def test_the_short_cuts_of_the_compiler_are_taken(compiled):
    (result,) = compiled.overloads.values()
    assert isinstance(result.library, numba_internals.KernelLibrary)
    for name in ("_optimize_functions", "_optimize_final_module", "_finalize_final_module"):
        assert hasattr(codegen.JITCodeLibrary, name)
    (usual := numba.njit(doubled))(np.ones(1))
    own, every = (
        {
            re.sub(r"^\d+_", "", step)
            for step in d.get_metadata(d.signatures[0])["pipeline_times"]["nopython"]
        }
        for d in (compiled, usual)
    )
    assert len(every - own) == len(numba_internals.NEEDLESS_PASSES)
    assert hasattr(compiler.Compiler, "compile_extra")


def test_vector_code_aligns_its_stack():
    doubled, row = numba.njit(lambda x: scale_row(x, 0, 2.0)), np.ones((1, 19))
    doubled(row)
    assert (row == 2).all()
    assert f"alignstack={8 * LANES}" in doubled.inspect_llvm(doubled.signatures[0])


def test_no_other_file_imports_from_the_core_of_numba():
    for path in Path(blocktoeplitz.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
        assert any("numba.core" in name for name in names) == (path.stem == "numba_internals")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sys.platform", "another"),
        ("importlib.machinery.EXTENSION_SUFFIXES", [".cpython-311d-x86_64-linux-musl.so"]),
        ("blocktoeplitz._jit.compiler.cache.get_process_triple", lambda: "x86_64-pc-windows-msvc"),
    ],
)
def test_another_system_or_abi_has_another_cache(name, value, monkeypatch):
    own = cache._name()
    monkeypatch.setattr(name, value)
    assert cache._name() != own


def test_the_cache_covers_every_constant_that_a_kernel_imports():
    package = Path(blocktoeplitz.__file__).parent
    sources = [path.read_text() for path in (package / "_kernels").rglob("*.py")]
    constants = re.findall(r"_base\.(\w+) import \(?\s*[A-Z_]{2}", "".join(sources))
    assert set(constants) == set(digest.COMPILED_IN)
