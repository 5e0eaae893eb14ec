"""The same numbers however they were saved, and one clear line when they cannot be read."""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile

import blocktoeplitz as bt
from blocktoeplitz.cli._files import reading
from blocktoeplitz.cli._files.source import Source

X = np.array([[1.5, -2.0], [0.25, 1234.5], [-3.0, 0.125]])
NAMES = ["é a", "b"]
PLAIN = "é a,b\n1.5,-2\n0.25,1234.5\n-3,0.125\n"
BARE = PLAIN.split("\n", 1)[1]
FRAME = pd.DataFrame(X, columns=NAMES)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, name="x.CSV", **options):
    notes = []
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    given = Source(str(tmp_path / name), notes.append, is_series=True, **options)
    return reading.read_numbers(given), " ".join(notes)


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.rstrip(),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ";"),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("\n", "\n\n,\n \n"),
        PLAIN.replace("-", "\u2212").replace("1234.5", '"1,234.5"'),
        PLAIN.replace("é a", '"é a"').replace(",", "   "),
        PLAIN.replace("1.5", "1.5D+00"),
        PLAIN.replace("b\n", "b\n(mV),(mV)\n"),
        EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        "sep=;\n" + EUROPEAN,
        "Run 12, May\nrate,250\n\n" + PLAIN,
        "Sales,\n" + PLAIN,
        "# made by a logger\n# " + PLAIN,
        FRAME.to_csv(index=False, quoting=1),
        FRAME.to_csv(index=False, decimal=","),
    ],
)
def test_spellings_of_one_table(content, tmp_path):
    data, _ = read(tmp_path, content)
    assert data.values.tolist() == X.tolist() and data.names == NAMES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("header", ["°C,µV", "café,b", "Temp[°C],price €", "ÄÖÜ,±", "BMI,MZ"])
@pytest.mark.parametrize("ending", ["", "\x1a"])
def test_a_small_table_keeps_its_names(header, encoding, ending, tmp_path):
    """Digits give a detector of encodings little to go by."""
    for rows in (BARE, BARE.replace("\n", "%\r\n")):
        data, _ = read(tmp_path, f"{header}\n{rows}{ending}".encode(encoding))
        assert data.values.tolist() == X.tolist() and data.names == header.split(",")


@pytest.mark.parametrize("encoding", ["cp850", "shift_jis", "gbk"])
def test_another_code_page_spoils_only_names(encoding, tmp_path):
    data, _ = read(tmp_path, f"Kühlung °C,b\n{BARE}".encode(encoding, "replace"))
    assert data.values.tolist() == X.tolist() and data.names[1] == "b"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(encoding, tmp_path):
    content = f"# {'long ' * 20}\n" * 3000 + PLAIN
    assert read(tmp_path, content.encode(encoding))[0].names == NAMES


@pytest.mark.parametrize("delimiter", ["\x01", "\x1f"])
def test_a_control_code_as_the_separator(delimiter, tmp_path):
    data, _ = read(tmp_path, PLAIN.replace(",", delimiter), delimiter=delimiter)
    assert data.values.tolist() == X.tolist() and data.names == NAMES


@pytest.mark.parametrize(
    "content",
    [BARE, "A title\n" + BARE, BARE.replace(",", " "), BARE.replace(",", " ").replace(".", ",")],
)
def test_no_header(content, tmp_path):
    data, _ = read(tmp_path, content)
    assert data.values.tolist() == X.tolist() and data.names is None


@pytest.mark.parametrize(
    "content",
    [
        FRAME.to_csv(),
        FRAME.set_axis(["r1", "r2", "r3"]).to_csv(),
        FRAME.to_csv(index_label=False),
        pd.DataFrame(X).to_csv(),
        FRAME.assign(when=pd.date_range("2020", periods=3, freq="90min")).to_csv(index=False),
        FRAME.set_axis(pd.date_range("2020", periods=3)).to_csv(header=False),
        FRAME.set_axis(pd.date_range("2020", periods=3)).to_csv(sep=";", date_format="%d.%m.%Y"),
        FRAME.assign(q=["1959Q1", "1959Q2", "1959Q3"], d="3 Jan 2020").to_csv(index=False),
        FRAME.assign(**{"Time (s)": [0, 0.1, 0.2], "year": 1999}).to_csv(index=False),
    ],
)
def test_dates_and_indices_are_left_out_aloud(content, tmp_path):
    data, notes = read(tmp_path, content)
    assert data.values.tolist() == X.tolist() and "left out" in notes


def test_what_only_looks_like_an_index_stays(tmp_path):
    data, notes = read(tmp_path, "T,b\n20.5,1\n19,2\n21,3\n")
    assert data.names == ["T", "b"] and not notes
    assert read(tmp_path, "time,b\n0,5\n1,7\n", columns="b,0")[0].values.tolist() == [
        [5, 0],
        [7, 1],
    ]


def test_a_row_of_column_numbers(tmp_path):
    content = pd.DataFrame(X).to_csv(index=False)
    data, notes = read(tmp_path, content)
    assert data.values.tolist() == X.tolist() and "--no-header" in notes
    assert len(read(tmp_path, content, header=False)[0].values) == 4


@pytest.mark.parametrize(
    "content",
    [
        "1+2i,3\n-4j,5e-1-1i\n",
        "(1+2j) (3+0j)\n(-0-4j) (.5-1j)\n",
        "1 + 2i  3\n0 - 4i  0.5 - 1i\n",
        "1+2i;3\n-4i;0,5-1i",
    ],
)
def test_complex_numbers(content, tmp_path):
    assert read(tmp_path, content)[0].values.tolist() == [[1 + 2j, 3], [-4j, 0.5 - 1j]]


def test_commas_between_digits(tmp_path):
    assert read(tmp_path, "1,5\n2,25\n")[0].values.tolist() == [[1, 5], [2, 25]]
    assert read(tmp_path, "1,5\n2,05\n")[0].values.tolist() == [[1.5], [2.05]]
    assert read(tmp_path, "a\n1,5\n2,25\n", decimal=",")[0].values.tolist() == [[1.5], [2.25]]
    assert read(tmp_path, "1,234\t2\n", decimal=".")[0].values.tolist() == [[1234, 2]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN + "1\n", "line 5: the row is ragged"),
        (PLAIN + "\n1,2,3\n", "line 6: the row is ragged"),
        ("7\n" + BARE, "line 1: the row is ragged"),
        (PLAIN + "1,\n", "line 5: the cell in column 'b' is empty.*--skip-missing"),
        (",7.5\n" + BARE, "line 1: the cell in column 0 is empty"),
        ("7,oops\n" + BARE, "line 1: 'oops' in column 1 is not a number"),
        (PLAIN + PLAIN, "line 5: 'é a'"),
        (PLAIN + "1_0,2\n", "line 5: '1_0'"),
        (PLAIN + "1,NaN\n", "line 5: column 'b' is nan"),
        ("a\n#DIV/0!\n1\n2\n", "line 2"),
        ("a\nabout 0.5\n1\n2\n", "line 2"),
        ('a\n1\n""\n2\n', "line 3: the cell in column 'a' is empty"),
        ("d,a\n2020-01-01,1\n2020-01-02,2\nTotal,3\n", "line 4: 'Total'"),
        ("a,b\n1,2\n2,x\n3,4\n", "line 3: 'x' in column 'b' is not a number"),
        ("a;b\n1,5;2\n1.5;2\n", "line 3"),
        ("a\n1,5\n2,25\n", "one number or two"),
        ("1,234\t2\n", "decimals or thousands"),
        ("", "empty"),
        ("a,b\n", "no table of numbers"),
        (bytes(range(256)), "not a text table"),
        (pickle.dumps(X), "pickle"),
        (b"MATLAB 7.3 MAT-file".ljust(128), r"7\.3 file is truncated"),
    ],
)
def test_faults(content, words, tmp_path):
    with pytest.raises(ValueError, match=rf"x\.CSV.*{words}"):
        read(tmp_path, content)


SAMPLES = np.random.default_rng(0).integers(-30_000, 30_000, (200, 2)).astype(np.int16)
WRITERS = {
    "x.npy": lambda stream: np.save(stream, np.asfortranarray(SAMPLES.astype(">f4"))),
    "x.NPZ": lambda stream: np.savez_compressed(stream, x=SAMPLES, fs=1, note="text"),
    "x.mat": lambda stream: scipy.io.savemat(stream, {"x": SAMPLES, "s": "t"}, do_compression=True),
    "v4.mat": lambda stream: scipy.io.savemat(stream, {"x": SAMPLES}, format="4"),
    "x.WAV": lambda stream: scipy.io.wavfile.write(stream, 8000, SAMPLES),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats(name, command):
    WRITERS[name](stream := io.BytesIO())
    whole = stream.getvalue()
    Path(name).write_bytes(whole)
    found = command.json(f"fit {name} --order 2")
    assert found["noise_cov"] == bt.fit_var(SAMPLES, 2).noise_cov.tolist()
    assert found["fs"] == (8000 if "WAV" in name else 1)
    assert command.json(f"fit {name} --columns 1")["mean"] == pytest.approx([SAMPLES[:, 1].mean()])
    for length in range(0, len(whole) - 200, 61):
        Path(name).write_bytes(whole[:length])
        assert name in command.error(f"fit {name}")


def test_variables(command):
    scipy.io.savemat("x.mat", {"a": SAMPLES, "b": SAMPLES[:, 0]})
    assert "--variable" in command.error("fit x.mat")
    assert "only a (200, 2)" in command.error("fit x.mat --variable c")
    assert len(command.json("fit x.mat --variable b")["mean"]) == 1


def test_a_corrupt_tag_does_not_crash(command):
    scipy.io.savemat(stream := io.BytesIO(), {"x": SAMPLES.astype(float)})
    stream.getbuffer()[176] ^= 1
    Path("x.mat").write_bytes(stream.getvalue())
    assert "damaged" in command.error("fit x.mat")


def test_pickles_stay_shut(command):
    np.save("x.npy", np.array([1, None]))
    np.savez("x.npz", x=np.array([1, None]))
    assert "pickle" in command.error("fit x.npy") and "pickle" in command.error("fit x.npz")


def test_the_size_limit(command):
    """The files only claim to be so large."""
    shape, size = (30_000, 30_000), 7_200_000_000
    with open("x.csv", "wb") as sparse:
        sparse.truncate(2_000_000_001)
    with zipfile.ZipFile("x.npz", "w") as archive:
        with archive.open("x.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
        archive.getinfo("x.npy").file_size += size
    scipy.io.savemat(stream := io.BytesIO(), {"x": np.zeros((3, 7))})
    Path("x.mat").write_bytes(
        stream.getvalue().replace(np.int32([3, 7]).tobytes(), np.int32(shape).tobytes())
    )
    for name in ("x.csv", "x.npz", "x.mat"):
        assert "past the limit" in command.error(f"fit {name}")
