"""The C shim lets through only what a kernel was built for."""

import pickle
import sys

import numpy as np
import pytest

from blocktoeplitz._jit import native
from blocktoeplitz._kernels.autoregression import feed_back
from blocktoeplitz._kernels.equilibration import Strides, equilibrate
from blocktoeplitz._kernels.fft.product import multiply
from blocktoeplitz._kernels.layouts import ProductJob

from ..layouts import misaligned, read_only

pytestmark = pytest.mark.skipif(not native.LEVEL, reason="needs native kernels")


def arguments(dtype=float, **changes):
    outputs = {"exponents": np.zeros(1, int), "scales": np.zeros(1), "out": np.zeros(4, dtype)}
    given = {"blocks": np.ones((4, 1, 1), dtype), "loading": 3.0, **outputs}
    return given | {"strides": Strides(4, 4, 1)} | changes


class Subclass(np.ndarray):
    pass


class Impostor:
    __class__ = np.ndarray


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"blocks": read_only(np.ones((4, 1, 1)))},
        {"blocks": np.ones((4, 1, 1)).view(Subclass)},
        {"blocks": np.ones(4)[:, None, None]},
        {"blocks": pickle.loads(pickle.dumps(np.ones((4, 1, 1))))},
        {"loading": 3},
        {"strides": (np.int32(4), np.int64(4), True)},
        {"exponents": np.zeros(1, np.longlong)},
        {"dtype": complex},
    ],
)
def test_what_is_accepted(changes):
    given = arguments(**changes)
    assert equilibrate(*given.values()) is True
    assert given["out"].tolist() == [1, 0.25, 0.25, 0.25] and given["exponents"] == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"out": read_only(np.zeros(4))},
        {"out": np.zeros(8)[::2]},
        {"out": misaligned(np.zeros(4))},
        {"out": np.zeros(4, ">f8")},
        {"out": np.zeros(4, np.float32)},
        {"out": np.zeros(4, complex)},
        {"out": np.zeros(4, object)},
        {"out": np.zeros((1,) * 30)},
        {"out": [0.0] * 4},
        {"out": Impostor()},
        {"out": None},
        {"exponents": np.zeros(1, np.int32)},
        {"loading": "3"},
        {"loading": 3j},
        {"strides": (4, 4)},
        {"strides": (4, 4, 1) * 500},
        {"strides": (4, 4, 1.0)},
        {"strides": (4, 4, 1 << 70)},
        {"strides": ((4, 4), 1, 1)},
        {"strides": [4, 4, 1]},
        {"one too many": 0},
    ],
)
def test_what_is_refused(changes):
    given = arguments(**changes)
    with pytest.raises(TypeError, match=r"equilibration\.equilibrate.*signatures"):
        equilibrate(*given.values())
    assert not given["scales"].any()


@pytest.mark.parametrize("count", range(6))
def test_too_few_arguments(count):
    with pytest.raises(TypeError, match="signatures"):
        equilibrate(*list(arguments().values())[:count])


def test_a_kernels_error_reaches_python():
    spectrum = np.zeros((2, 64))
    with pytest.raises(IndexError, match="workspace is too small"):
        multiply(spectrum, spectrum, spectrum, ProductJob(1, 1, 1, stop=1), np.zeros(8))


def test_no_reference_is_kept_or_lost():
    coefs, x = np.full((1, 1, 1), 1j).view(Subclass), np.ones((2, 1, 1), complex)
    before = [*map(sys.getrefcount, (coefs, x, Subclass))]
    assert [feed_back(coefs, x, 0, 2) for _ in range(100)] == [None] * 100
    assert [*map(sys.getrefcount, (coefs, x, Subclass))] == before and x[1] == 1 + 100j
