"""Saving and loading."""

import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

import blocktoeplitz as bt

from ..matrices import assert_close, dense, easy

VERSION_1 = Path(__file__).parents[1] / "data" / "version1.npz"


def test_round_trip(tmp_path, dtype, method):
    f, b = bt.factor(easy(3, 12, dtype), method=method, loading=0.5), np.arange(36)
    f.save(tmp_path / "any name")
    copy = bt.load(str(tmp_path / "any name"))
    assert os.listdir(tmp_path) == ["any name"]
    assert (copy.method, copy.loading, copy.logdet) == (method, 0.5, f.logdet)
    assert (copy.solve(b) == f.solve(b)).all() and (copy.reflection.rho == f.reflection.rho).all()
    assert copy.extend(np.zeros((1, 3, 3))).logdet == f.extend(np.zeros((1, 3, 3))).logdet


def test_version_1_still_opens():
    blocks = np.array([[[9, 1j], [-1j, 0.5]], [[2, 0.3], [0.1j, 0.2]], [[1, 0], [0.2, 0.1j]]])
    r, f = dense(blocks) + 0.25 * np.eye(6), bt.load(VERSION_1)
    assert (f.method, f.loading) == ("quadratic", 0.25) and (f.matrix.to_dense() == r).all()
    assert_close(f.solve(np.eye(6), refine=False), np.linalg.inv(r))
    assert f.logdet == pytest.approx(np.linalg.slogdet(r)[1], abs=1e-13)
    assert f.reflection.at(1, 4).a == pytest.approx(bt.reference.hermitian(r).a[1, 4])


@pytest.mark.parametrize("step", ["numpy.savez", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file(step, tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise OSError("disk full")

    (tmp_path / "f.npz").write_bytes(b"old")
    monkeypatch.setattr(step, fail)
    with pytest.raises(OSError, match="disk full"):
        bt.factor([2, 1]).save(tmp_path / "f.npz")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("f.npz", b"old")]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "version 2, newer"),
        ({"format": "other"}, "not a saved factorization"),
        ({"method": "magic"}, "inconsistent.*method"),
        ({"variances": None}, "inconsistent.*missing"),
        ({"polynomials": np.zeros((4, 2, 4), complex)}, "inconsistent.*polynomials"),
        ({"coefficients": np.zeros((3, 2, 2, 2))}, "inconsistent.*coefficients"),
        ({"blocks": np.array([print], object)}, "inconsistent.*blocks"),
        ({"loading": 0.5}, "inconsistent.*checksum"),
    ],
)
def test_an_altered_file_says_how(change, words, tmp_path):
    arrays = dict(np.load(VERSION_1)) | change
    np.savez(tmp_path / "f.npz", **{k: value for k, value in arrays.items() if value is not None})
    with pytest.raises(ValueError, match=words):
        bt.load(tmp_path / "f.npz")


def test_foreign_and_truncated_files(tmp_path):
    path, whole = tmp_path / "f.npz", VERSION_1.read_bytes()
    path.write_text("1,2,3")
    with pytest.raises(ValueError, match="not a saved factorization"):
        bt.load(path)
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            bt.load(path)


def test_a_damaged_byte_is_refused_or_harmless(tmp_path):
    path, whole, expected = tmp_path / "f.npz", VERSION_1.read_bytes(), bt.load(VERSION_1).inverse()
    for place in range(0, len(whole), 5):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert (bt.load(path).inverse() == expected).all()
        except ValueError as error:
            assert str(path) in str(error)


def test_a_huge_header_allocates_nothing(tmp_path):
    header = io.BytesIO()
    layout = {"descr": "<c16", "fortran_order": False, "shape": (10**12, 2, 2)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(tmp_path / "f.npz", "w") as new:
        for name in old.namelist():
            new.writestr(name, header.getvalue() if name == "blocks.npy" else old.read(name))
    with pytest.raises(ValueError, match=r"truncated.*too short"):
        bt.load(tmp_path / "f.npz")


def test_a_recompressed_file_opens(tmp_path):
    np.savez_compressed(tmp_path / "f.npz", **np.load(VERSION_1))
    assert bt.load(tmp_path / "f.npz").logdet == bt.load(VERSION_1).logdet
