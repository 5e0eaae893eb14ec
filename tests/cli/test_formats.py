"""Packed files, pipes, and the formats that other libraries read for us."""

import bz2
import errno
import gzip
import io
import lzma
import struct
import sys
from pathlib import Path
from types import SimpleNamespace

import edfio
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile

import blocktoeplitz as bt
from blocktoeplitz.cli._files import source

from ..matrices import assert_close, easy
from .test_exports import DAYS, FRAME, X

COEFS = bt.fit_var(X, 1).coefs
WRITTEN_BY_MATLAB = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


def assert_read(command, line, tolerance=1e-12):
    found = command.json(f"fit {line} --order 1")
    assert_close(found["coefs"], COEFS, tolerance)
    return found


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files(packer, command, monkeypatch):
    Path("x.csv.z").write_bytes(packed := packer.compress(FRAME.to_csv().encode()))
    assert_read(command, "x.csv.z")
    Path("cut.z").write_bytes(packed[:-20])
    assert "truncated" in command.error("fit cut.z")
    monkeypatch.setattr(source, "LARGEST_INPUT", len(packed))
    assert "past the limit" in command.error("fit x.csv.z")


def test_standard_input(command, monkeypatch):
    def pipe(content):
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content)))

    pipe(gzip.compress(FRAME.to_csv().encode()))
    assert_read(command, "-")
    pipe(b"1,2\n3,x\n5,6")
    assert "standard input, line 2" in command.error("fit -")
    (f := bt.factor(easy(2, 3))).save("f.npz")
    pipe(Path("f.npz").read_bytes())
    assert command.json("factor -")["logdet"] == f.logdet
    assert "only one" in command.error("solve - -")


def test_structs_and_cells(command):
    trials = np.array([None, None])
    trials[:] = [X[:9], X]
    eeg = {"data": X.T, "srate": 250, "name": "s1", "more": {"trial": trials}}
    scipy.io.savemat("x.mat", {"EEG": eeg, "times": np.arange(60)}, do_compression=True)
    assert "EEG.data (2, 60)" in (said := command.error("fit x.mat")) and "times (1, 60)" in said
    assert_read(command, "x.mat --variable EEG.data --transpose")
    assert_read(command, "x.mat --variable EEG.more.trial{2}")
    scipy.io.savemat("y.mat", {"x": X, "settings": {"fs": 250}})
    assert "took x" in command("fit y.mat").err


@pytest.mark.skipif(not WRITTEN_BY_MATLAB.is_dir(), reason="SciPy was installed without its tests")
def test_files_that_matlab_wrote(command):
    assert "no plain array" in command.error(f"fit {WRITTEN_BY_MATLAB}/parabola.mat")
    found = command.json(f"fit {WRITTEN_BY_MATLAB}/testhdf5_7.4_GLNX86.mat --columns 0 --order 0")
    assert_close(found["mean"], [np.pi])
    scipy.io.savemat(own := io.BytesIO(), {"x": X})
    for name in ("parabola", "testobject_7.4_GLNX86", "testsparse_7.4_GLNX86"):
        other = (WRITTEN_BY_MATLAB / f"{name}.mat").read_bytes()
        Path("x.mat").write_bytes(own.getvalue() + other[128:])
        assert_read(command, "x.mat")


def test_a_table_beside_the_data(command):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(own := io.BytesIO(), {"x": X})
    scipy.io.savemat(handle := io.BytesIO(), {"h": np.ones((6, 1), np.uint32)})
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + handle.getvalue()[128:])
    Path("x.mat").write_bytes(own.getvalue()[:128] + opaque + own.getvalue()[128:])
    assert_read(command, "x.mat")
    assert "passed over" in command("fit x.mat").err


def test_hdf5_and_matlab_7_3(command):
    with h5py.File("x.h5", "w") as file:
        file["run/x"], file["run/fs"], file["name"] = X, 250, "text"
        file["far"] = h5py.ExternalLink("other.h5", "/")
    for flag in ("", "--variable run.x", "--variable /run/x"):
        assert_read(command, f"x.h5 {flag}")
    with h5py.File("x.mat", "w", userblock_size=512) as file:
        file["EEG/data"], file["EEG/name"] = X, np.array([[104], [105]], np.uint16)
        for name, held in {"EEG": "struct", "EEG/data": "double", "EEG/name": "char"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(held)
    with open("x.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_read(command, "x.mat --transpose")


def test_netcdf_packing_and_fills(command):
    with h5py.File("x.nc", "w") as file:
        file["x"] = np.append((100 * X).round(), [[-999, 0]], axis=0).astype(np.int16)
        file["x"].attrs.update({"scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -999})
    assert "--skip-missing" in command.error("fit x.nc")
    assert_close(assert_read(command, "x.nc --skip-missing")["mean"], X.mean(axis=0) + 5)


@pytest.mark.parametrize(
    ("stored", "mark"), [(np.uint16(65535), np.int16(-1)), (np.float64(np.float32(-99.9)), -99.9)]
)
def test_a_fill_value_that_was_converted(stored, mark, command):
    with h5py.File("x.h5", "w") as file:
        file["x"] = np.append(1000 + (100 * X).round(), [[stored, 9]], axis=0).astype(stored.dtype)
        file["x"].attrs["_FillValue"] = mark
    assert "--skip-missing" in command.error("fit x.h5")


@pytest.mark.parametrize("name", ["x.h5", "x.nc"])
@pytest.mark.parametrize("held", ["f4", "f8"])
def test_a_tiny_fill_value_is_not_zero(name, held, command):
    x = X.round().astype(held)
    assert not x.all()
    with h5py.File(name, "w") as file:
        file["x"] = x
        file["x"].attrs["_FillValue"] = 1e-60
    assert_close(command.json(f"fit {name} --order 0")["mean"], x.mean(axis=0, dtype=float))


def test_workbooks(command):
    with pd.ExcelWriter("x.xlsx") as book:
        pd.DataFrame(["About"]).to_excel(book, sheet_name="Notes", index=False, header=False)
        FRAME.set_axis(DAYS)[::-1].to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    assert assert_read(command, "x.xlsx")["names"] == ["a", "b"]
    with pd.ExcelWriter("x.xlsx", mode="a") as book:
        FRAME.mask(X[5, 1] == X).to_excel(book, sheet_name="Holed", index=False)
    assert "--sheet" in command.error("fit x.xlsx")
    assert_read(command, "x.xlsx --sheet Data")
    assert "line 7: the cell in column 'b' is empty" in command.error("fit x.xlsx --sheet 2")


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_edf_and_bdf(kind, command):
    signal = getattr(edfio, f"{kind}Signal")
    signals = [signal(x, 20, label=name) for x, name in zip(X.T, ["Fz", "Cz"], strict=True)]
    signals += [signal(X[:3, 0], 1, label="SpO2"), signal(X[:, 0], 20, label="Status")]
    Path("x").write_bytes(content := getattr(edfio, kind)(signals).to_bytes())
    found = assert_read(command, "x", 1e-3)
    assert (found["names"], found["fs"]) == (["Fz", "Cz"], 20)
    assert "mixes rates of 1 and 20 Hz" in command.error("fit x --columns Fz,SpO2")
    Path("x").write_bytes(content[:-10])
    assert "truncated" in command.error("fit x")


def test_without_the_extra(command, monkeypatch):
    FRAME.to_excel("x.xlsx")
    h5py.File("x.h5", "w").close()
    edfio.Edf([edfio.EdfSignal(X[:, 0], 20)]).write("x.edf")
    for name, package in {"x.xlsx": "openpyxl", "x.h5": "h5py", "x.edf": "edfio"}.items():
        monkeypatch.setitem(sys.modules, package, None)
        assert f"pip install {package}" in command.error(f"fit {name}")


def test_eight_bit_wav(command):
    samples = (20 * X).round().astype(np.int16)
    scipy.io.wavfile.write("x.wav", 8000, (samples + 128).astype(np.uint8))
    assert_close(command.json("fit x.wav")["mean"], samples.mean(axis=0))


@pytest.mark.skipif(scipy.__version__.startswith("1.13."), reason="SciPy reads RF64 from 1.14")
def test_rf64_wav(command):
    samples = (20 * X).round().astype(np.int16)
    scipy.io.wavfile.write(stream := io.BytesIO(), 8000, samples)
    chunks, unknown = stream.getvalue()[12:40], b"\xff" * 4
    sizes = struct.pack("<IQQQI", 28, 72 + samples.nbytes, samples.nbytes, 60, 0)
    whole = b"RF64" + unknown + b"WAVEds64" + sizes + chunks + unknown + samples.tobytes()
    Path("x.wav").write_bytes(whole)
    assert_close(command.json("fit x.wav")["mean"], samples.mean(axis=0))
    Path("x.wav").write_bytes(whole[:20] + struct.pack("<QQ", 112, 40) + whole[36:])  # stale sizes
    assert_close(command.json("fit x.wav")["mean"], samples.mean(axis=0))
    Path("x.wav").write_bytes(whole[:-40])
    assert "truncated" in command.error("fit x.wav")


def test_a_failed_write_names_its_file(command, monkeypatch):
    def fill_the_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    np.save("x.npy", X)
    Path("model.csv").write_text("as it was")
    monkeypatch.setattr("os.fsync", fill_the_disk)
    assert "error: model.csv: No space left" in command.error("fit x.npy -o model.csv")
    assert Path("model.csv").read_text() == "as it was" and not list(Path().glob(".*.partial"))
