"""The commands, their outputs and their refusals."""

import contextlib
import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import blocktoeplitz as bt
from blocktoeplitz.cli import main

from ..matrices import BOUND, assert_close, dense, easy, noise
from ..timeseries.test_studies import explosive

SERIES = bt.VARModel([[[0.5, 0.4], [-0.1, 0.3]]], np.eye(2)).simulate(200, rng=0)


def complex_of(value):
    return (
        np.array(value["real"]) + 1j * np.array(value["imag"])
        if "real" in value
        else np.array(value)
    )


def test_fit(command):
    np.savetxt("x.csv", SERIES, delimiter=",", header="a,b", comments="")
    model, found = (
        bt.fit_var(SERIES, max_order=5, loading=0.1),
        command.json("fit x.csv --max-order 5 --loading 0.1"),
    )
    assert (found["order"], found["names"]) == (model.order, ["a", "b"])
    for key in ("coefs", "noise_cov", "mean"):
        assert found[key] == getattr(model, key).tolist()
    assert command("fit x.csv --order 2").out.startswith("VAR of order 2, 2 channels")


def test_fit_outputs(command):
    np.savetxt("x.csv", SERIES, delimiter=",", header="=1+1,@b", comments="")
    coefs = bt.fit_var(SERIES, 2).coefs
    for name in ("m.npz", "m.MAT", "m.json", "m.csv"):
        command(f"fit x.csv --order 2 -o {name}")
    assert (np.load("m.npz")["coefs"] == coefs).all() and list(np.load("m.npz")["names"]) == [
        "=1+1",
        "@b",
    ]
    assert (scipy.io.loadmat("m.MAT")["coefs"] == coefs).all()
    with open("m.json") as structured, open("m.csv") as table:
        assert json.load(structured)["coefs"] == coefs.tolist()
        rows = list(csv.reader(table))
    assert rows[0][3:] == ["'=1+1", "'@b"] and rows[2][:3] == ["coefs", "1", "'=1+1"]
    assert (np.array([row[3:] for row in rows[2:6]], float) == coefs.reshape(4, 2)).all()


def test_every_layout_is_the_same_matrix(command, dtype):
    blocks = easy(2, 5, dtype)
    r, b = dense(blocks), noise(np.random.default_rng(0), (10, 2), dtype)
    np.savetxt("b.txt", b)
    np.save("blocks.npy", blocks)
    scipy.io.savemat("matlab.mat", {"R": np.moveaxis(blocks, 0, -1), "fs": 3})
    for name, table in {"column": r[:, :2], "row": r[:2], "dense": r}.items():
        np.savetxt(f"{name}.csv", table, delimiter=",")
    command("factor blocks.npy -o saved.npz")
    for matrix in (
        "blocks.npy",
        "matlab.mat",
        "column.csv",
        "row.csv",
        "dense.csv --block-size 2",
        "saved.npz",
    ):
        found = command.json(f"solve {matrix} b.txt")
        assert_close(complex_of(found["x"]), np.linalg.solve(r, b))
        assert 0 < found["backward_error"] <= BOUND
    found, f = command.json("factor saved.npz --loading 1"), bt.factor(blocks, loading=1)
    assert (found["size"], found["logdet"], found["cond"]) == (10, f.logdet, f.cond())
    assert found["max_abs_rho"] == np.abs(f.reflection.rho).max()


def test_an_ambiguous_shape_asks_for_a_flag(command):
    blocks = easy(3, 3)
    np.save("cube.npy", blocks)
    np.savetxt("dense.txt", dense(blocks))
    scipy.io.savemat("vector.mat", {"c": [2, 1j]})
    assert "--layout" in command.error("factor cube.npy")
    assert "--layout" in command.error("factor vector.mat")
    assert "--block-size" in command.error("factor dense.txt")
    assert "block size 3" in command.error("factor cube.npy --layout blocks --block-size 2")
    assert command.json("factor cube.npy --layout blocks")["logdet"] == bt.factor(blocks).logdet
    np.save("b.npy", [1, 0])
    assert_close(
        complex_of(command.json("solve vector.mat b.npy --layout column")["x"]),
        bt.solve([2, 1j], [1, 0]),
    )


def test_solutions_are_written_at_full_precision(command, dtype):
    blocks = easy(2, 3, dtype)
    scipy.io.savemat("both.mat", {"R": blocks, "b": np.arange(6.0)})
    x, line = bt.factor(blocks).solve(np.arange(6)), "solve both.mat both.mat --variable R"
    assert "--rhs-variable" in command.error(line)
    for name in ("x.npy", "x.csv"):
        assert "backward error" in command(f"{line} --rhs-variable b -o {name}").out
    with open("x.csv") as table:
        assert (
            [complex(row.replace("i", "j")) for row in table] == list(x) == list(np.load("x.npy"))
        )


def test_an_input_is_never_overwritten(command):
    np.savetxt("x.csv", SERIES)
    os.link("x.csv", "hard.csv")
    os.symlink("x.csv", "soft.csv")
    for name in ("./x.csv", "hard.csv", "soft.csv"):
        assert "overwrite an input" in command.error(f"fit x.csv -o {name}")
    assert (np.loadtxt("x.csv") == SERIES).all()
    assert "no folder" in command.error("fit x.csv -o missing/m.csv")
    assert "must end in" in command.error("fit x.csv -o m.xlsx")


def test_library_errors_and_warnings_are_one_line(command):
    np.save("bad.npy", [1, 0.9, 0.2])
    assert "bad.npy: the matrix is not positive definite" in command.error("factor bad.npy")
    assert "missing.csv: No such file" in command.error("fit missing.csv")
    np.savetxt("x.csv", SERIES * [1, 0], header="a flat")
    assert "column 'flat' is constant" in command.error("fit x.csv")
    np.savetxt("wide.csv", SERIES.T)
    assert "--transpose" in command.error("fit wide.csv")
    assert command.json("fit wide.csv --transpose")["coefs"] == bt.fit_var(SERIES).coefs.tolist()


def test_an_infinite_cell_gets_only_its_error(command):
    np.savetxt("x.csv", np.where(np.arange(len(SERIES))[:, None] == 1, np.inf, SERIES))
    assert "invalid value" not in command.error("fit x.csv")


@pytest.mark.filterwarnings("default::blocktoeplitz.FitWarning")
def test_a_file_or_column_may_be_named_like_a_channel(command):
    np.savetxt("channel 3.csv", np.sin(0.1 * np.arange(500) + 1))
    assert "warning: channel 3.csv: the ends" in command("fit 'channel 3.csv' --order 2").err
    np.savetxt("x.csv", SERIES * [1, np.nan], delimiter=",", header="channel 1,channel 2")
    assert "x.csv: column 'channel 2' has no values" in command.error("fit x.csv --skip-missing")
    np.savetxt("x.csv", SERIES[:, [0, 1, 0]], delimiter=",", header="channel 5,channel 6,c")
    assert "column 'c' duplicates" in command.error("fit x.csv")


@pytest.mark.filterwarnings("default::scipy.linalg.LinAlgWarning")
def test_a_warning_stays_off_standard_output(command):
    np.save("edge.npy", [1, 1 - 2e-16])
    out, err = command("factor edge.npy --json")
    assert json.loads(out)["size"] == 2 and err.startswith(
        "blocktoeplitz: warning: the matrix is singular"
    )


@pytest.mark.parametrize("m", [1, 4, 30])
def test_pictures(command, m):
    x, names = (
        noise(np.random.default_rng(0), (400, m)),
        [r"$\bad{$", *(f"_c{i}" for i in range(1, m))],
    )
    np.savetxt("x.csv", x, delimiter=",", header=",".join(names), comments="")
    np.save("lags.npy", bt.autocovariance(x, 5))
    command("fit x.csv --plot fit.svg --fs 100")
    command("factor lags.npy --plot rho.PNG")
    with open("fit.svg") as drawing, open("rho.PNG", "rb") as image:
        text = drawing.read()
        assert all(f">{name}<" in text for name in names) and "(Hz)" in text
        assert image.read(4) == b"\x89PNG"


def test_help_and_the_library_import_nothing_optional(tmp_path):
    code = """
import sys
import warnings
from blocktoeplitz.cli import main
try:
    main(["fit", "--help"])
except SystemExit:
    assert not {"numpy", "numba"} & set(sys.modules)
sys.modules.update(pandas=None, dask=None, matplotlib=None)
import blocktoeplitz as bt
assert bt.fit_var([1, 3, 2, 5, 4, 4], 1).order == 1
sys.exit(main(["fit", "x.csv", "--plot", "x.png"]))
"""
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert "examples:" in result.stdout and result.returncode == 1
    assert result.stderr.startswith("blocktoeplitz: error: --plot needs the 'plot' extra")
    assert "pip install matplotlib" in result.stderr


def test_a_table_loads_no_other_reader(tmp_path):
    np.savetxt(tmp_path / "x.csv", SERIES, delimiter=",")
    code = """
import sys
import warnings
from blocktoeplitz.cli import main
assert main(["fit", "x.csv"]) == 0
unwanted = {"scipy.io", "h5py", "netCDF4", "edfio", "openpyxl", "tqdm"}
assert not unwanted & set(sys.modules), unwanted & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_bar_is_for_terminals(is_terminal, tmp_path):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    np.savetxt(path := tmp_path / "x.csv", np.column_stack([np.arange(200), SERIES]))
    with contextlib.redirect_stderr(stream := Stream()):
        assert main(["fit", str(path)]) == 0
    written = stream.getvalue()
    assert ("fitting" in written) == ("100%" in written) == ("\r" in written) == is_terminal
    # A message has a line of its own, and the bar is gone at the end.
    *messages, last = (line.rstrip("\r").split("\r")[-1] for line in written.split("\n"))
    assert messages and all(line.startswith("blocktoeplitz: ") for line in messages)
    assert not last.strip()


@pytest.mark.filterwarnings("ignore:.*unit root")
def test_an_unstable_fit_gives_what_it_can(command):
    np.savetxt("x.csv", x := explosive(), delimiter=",")
    line = "fit x.csv --order 1 --method least-squares --granger"
    result = command(f"{line} -o m.npz --plot m.png")
    assert "unstable" in result.out and "p-value" in result.out and "Mean" not in result.out
    assert "Only the p-values" in result.err and os.path.exists("m.png")
    assert not bt.load("m.npz").is_stable and bt.load("m.npz").fs is None
    found = json.loads(command(f"{line} --json -o m.csv").out)
    expected = bt.fit_var(x, 1, method="least-squares").granger_tests().pvalue
    assert found["granger"] is None
    assert_close(np.array(found["granger_pvalues"]), np.nan_to_num(expected, nan=1))


def test_the_rate_is_saved_and_dependent_columns_are_named(command):
    np.savetxt("x.csv", SERIES[:, [0, 1, 0]], delimiter=",", header="a,b,c", comments="")
    assert "Drop that channel with --exclude\n" in command("fit x.csv", status=1).err
    command("fit x.csv --exclude c --fs 250 -o m.npz")
    assert bt.load("m.npz").fs == 250 and np.load("m.npz")["version"] == 1
