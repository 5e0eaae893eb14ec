"""Tables as brokers, loggers, headsets and statistics offices write them."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blocktoeplitz as bt
from blocktoeplitz.cli._files.text import body

from ..matrices import assert_close
from .test_files import read

X = bt.VARModel([[[0.3, 0.3], [-0.4, 0.2]]], np.eye(2)).simulate(60, rng=1).round(2)
FRAME = pd.DataFrame(X, columns=["a", "b"])
DAYS, MONTHS = (pd.date_range("1999-11-01", periods=60, freq=freq) for freq in ("D", "MS"))
HOURS = pd.date_range("2020-12-30 20:00", periods=60, freq="90min")
STEPS, UNIX = np.arange(60), (HOURS - pd.Timestamp("1970")) // pd.Timedelta("1s")

TIMES = [
    *({"Date": DAYS.strftime(form)} for form in ("%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y")),
    *({"x": DAYS.strftime(form)} for form in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%Y%m%d")),
    *({"x": DAYS.strftime(form)} for form in ("%Y/%m/%d", "%A, %B %d, %Y", "%y-%m-%d")),
    *({"x": MONTHS.strftime(form)} for form in ("%Y-%m", "%b %Y", "%b-%y", "%Y%m", "%YM%m")),
    *({"x": MONTHS.strftime(form)} for form in ("%m/%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y年%m月")),
    *({"x": HOURS.strftime(f"%m/%d/%Y {form}")} for form in ("%H:%M", "%I:%M:%S %p")),
    *({"x": HOURS.strftime(form)} for form in ("%Y-%m-%dT%H:%M:%SZ", "%H:%M:%S.%f", "%c")),
    {"x": HOURS.tz_localize("UTC").tz_convert("+05:30").astype(str)},
    {"x": HOURS.strftime("%Y%m%d%H%M")},
    {"x": HOURS.strftime("%d.%m.%Y"), "y": HOURS.strftime("%H:%M")},
    {"x": MONTHS.strftime("%d. %b %Y").str.replace("Dec", "Dez").str.replace("Mar", "Mär")},
    {"x": pd.period_range("1990", periods=60, freq="Q").astype(str)},
    {"x": pd.date_range("2019", periods=60, freq="7D").strftime("%G-W%V")},
    {"x": pd.date_range("1960", periods=60, freq="YS").strftime("%d/%m/%y")},
    *({name: 1960 + STEPS} for name in ("Year", "x")),
    {"year": MONTHS.year, "month": MONTHS.month},
    {"Year": MONTHS.year, "Month": MONTHS.strftime("%B")},
    {"year": 1990 + STEPS // 4, "quarter": 1 + STEPS % 4},
    {
        "year": HOURS.year,
        "month": HOURS.month,
        "day": HOURS.day,
        "hour": HOURS.hour,
        "minute": HOURS.minute,
    },
    *({name: UNIX * unit} for name in ("timestamp", "x") for unit in (1, 1000)),
    {"x": 1.5e9 + (STEPS / 256).round(3)},
    {"Time (s)": STEPS / 250},
    {"Date": MONTHS.strftime("%Y.%m")},
    {"x": 1960.1 + STEPS // 4 + STEPS % 4 / 10},
]


@pytest.mark.parametrize("times", TIMES, ids=lambda t: str([c[0] for c in t.values()]))
@pytest.mark.parametrize("order", [1, -1])
def test_time_in_any_spelling(times, order, tmp_path):
    content = FRAME.assign(**times)[::order].to_csv(index=False)
    for options in ({}, {"columns": "a,b"}):
        data, notes = read(tmp_path, content, **options)
        assert data.values.tolist() == X.tolist() and data.names == ["a", "b"]
        assert ("newest first" in notes) == (order < 0)
        assert ("warning" in notes) == (order < 0 and "Time (s)" in times)


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (STEPS / 250 + 100 * (STEPS >= 30), "line 32: column 'time' jumps by 100.004"),
        (STEPS % 30 / 100, "line 32: column 'time' restarts"),
        (DAYS.repeat(2)[:60], "line 3: column 'time' repeats"),
        (DAYS + pd.to_timedelta(2 * (STEPS >= 9), "D"), "line 11: column 'time' jumps by 3 days"),
        (MONTHS.delete(20).append(MONTHS[-1:].shift()), "line 22: column 'time' jumps by 61 days"),
        (np.random.default_rng(0).permutation(DAYS), "column 'time' is not in order"),
    ],
)
def test_uneven_time_gets_a_warning(times, words, tmp_path):
    data, notes = read(tmp_path, FRAME.assign(time=times).to_csv(index=False))
    assert data.values.tolist() == X.tolist() and notes.count("warning") == 1 and words in notes


def test_weekends_and_holidays_get_one_note(tmp_path):
    days = pd.bdate_range("2019-12-02", periods=63).delete([17, 18, 22])
    notes = read(tmp_path, FRAME.set_axis(days).to_csv())[1]
    assert notes.count("weekends and holidays") == 1 and "warning" not in notes


JITTER = np.random.default_rng(0).integers(0, 3, 60)


@pytest.mark.parametrize(
    "counter",
    [
        STEPS,
        (STEPS + 230) % 256,
        STEPS % 4,
        5 * STEPS + 7,
        (STEPS / 0.256).round(),
        10 * STEPS + JITTER,
    ],
)
@pytest.mark.parametrize("position", [0, 1, 2])
def test_counters_are_not_channels(counter, position, tmp_path):
    table = np.insert(X, position, counter, axis=1)
    for save in (np.savetxt, np.save):
        save(stream := io.BytesIO(), table)
        data, notes = read(tmp_path, stream.getvalue())
        assert data.values.tolist() == X.tolist() and "warning" not in notes
        assert read(tmp_path, stream.getvalue(), columns="0-2")[0].values.tolist() == table.tolist()


def test_trends_and_walks_are_channels(tmp_path):
    from statsmodels.datasets import macrodata

    table, rng = macrodata.load_pandas().data, np.random.default_rng(0)
    table["walk"], table["bits"] = rng.choice([-1, 1], 203).cumsum(), rng.integers(2, size=203)
    table["people"] = (1e9 * np.exp(table["pop"] / 300)).round()
    table["time"] = rng.gamma(9, 0.05, 203)  # a reaction's
    for rows in (203, 40, 12):
        data, _ = read(tmp_path, table[:rows].to_csv(index=False))
        assert data.names == list(table.columns[2:])


COUNTS = (1000 + 100 * X).round()


def grouped(mark, values=COUNTS):
    return pd.DataFrame(values, columns=["a", "b"]).map(lambda v: f"{v:,.0f}".replace(",", mark))


@pytest.mark.parametrize("mark", [",", ".", "'", " "])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_thousands_among_whole_numbers(mark, delimiter, tmp_path):
    content = grouped(mark).to_csv(index=False, sep=delimiter)
    assert read(tmp_path, content)[0].values.tolist() == COUNTS.tolist()


@pytest.mark.parametrize("mark", [",", "."])
def test_thousands_in_one_column_or_far_down(mark, tmp_path, command):
    for start in ([], [950, 990] * 200, [1031, 1250] * 200):
        values = np.append(start, COUNTS[:, 0])
        content = "a\n" + "".join(f"{value:,.0f}\n".replace(",", mark) for value in values)
        assert (
            read(tmp_path, content, delimiter="tab")[0].values.ravel().tolist() == values.tolist()
        )
    Path("x.csv").write_text("a\n" + "\n".join(grouped(mark)["a"]))
    for flag in ("", f"--thousands {mark}", f"--decimal {'.,'[mark == '.']}"):
        assert_close(command.json(f"fit x.csv {flag}")["mean"], [COUNTS[:, 0].mean()])


def test_three_decimals_stay_decimals(tmp_path):
    for cells in (["1.125", "2", "3.375"], ["20.125", "21.500"], ["100", *["101.250"] * 30]):
        assert read(tmp_path, "\n".join(cells))[0].values.ravel().tolist() == list(
            map(float, cells)
        )
    with pytest.raises(ValueError, match=r"line 2.*--decimal \. or --thousands \."):
        read(tmp_path, "30\n1.031\n")


@pytest.mark.parametrize("form", ["${}", "{} €", "{}%", "US$ {}", "£{}"])
def test_signs_are_units(form, tmp_path):
    assert (
        read(tmp_path, FRAME.map(form.format).to_csv(index=False))[0].values.tolist() == X.tolist()
    )


def test_accountants_negatives_and_names_with_signs(tmp_path):
    assert read(tmp_path, 'a\n-$1.5\n($2)\n"$1,200.5"\n')[0].values.tolist() == [
        [-1.5],
        [-2],
        [1200.5],
    ]
    assert read(tmp_path, FRAME.to_csv(index=False, header=["5%", "95%"]))[0].names == ["5%", "95%"]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Time,Force,Disp\ns,kN,mm\n", ["Force", "Disp"]),
        ("Price,Close,Close\nTicker,AAPL,MSFT\nDate,,\n", ["AAPL", "MSFT"]),
        ("Price,Close,High\nTicker,AAPL,AAPL\nDate,,\n", ["Close", "High"]),
        ("TOA5,st,CR1000,1,os\nTIMESTAMP,AirT,RH\nTS,degC,%\n,Avg,Smp\n", ["AirT", "RH"]),
        ("X0,0.0,0.0\n***End_of_Header***,,\nX_Value,V0,V1,Comment\n", ["V0", "V1"]),
        ("Run 12, May, indoors\nt,left,right\n", ["left", "right"]),
        ("nm,450,550\n", ["450", "550"]),
    ],
)
def test_names_come_from_the_right_row(header, names, tmp_path):
    data, _ = read(tmp_path, header + FRAME.set_axis(STEPS / 10).to_csv(header=False))
    assert data.values.tolist() == X.tolist() and data.names == names


def test_a_first_row_that_may_be_names(tmp_path):
    content = FRAME.to_csv(index=False, header=["450", "550"])
    assert "--header" in read(tmp_path, content)[1]
    assert read(tmp_path, content, header=True)[0].values.tolist() == X.tolist()


@pytest.mark.parametrize("labels", [["rest", "task, hard"] * 30, [""] * 59 + ["go"], ["a\nb"] * 60])
@pytest.mark.parametrize("columns", [["a", "b", "marker"], ["marker", "a", "b"]])
def test_labels_are_left_out(labels, columns, tmp_path):
    data, notes = read(tmp_path, FRAME.assign(marker=labels)[columns].to_csv(index=False))
    assert data.values.tolist() == X.tolist() and "'marker'" in notes


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("times", [1960 + STEPS, MONTHS.strftime("%Y-%m")])
def test_a_row_for_each_channel(times, order, tmp_path):
    wide = FRAME.set_axis(times)[::order].T
    labelled = wide.assign(Country=["France", "Spain"], Code="GDP").set_index(["Country", "Code"])
    for content in (wide.to_csv(index=False), "Source,WDI,\n\n" + labelled.to_csv(quoting=1)):
        data, _ = read(tmp_path, content, transpose=True)
        assert data.values.tolist() == X.tolist()
    assert data.names == ["France", "Spain"]
    assert read(tmp_path, content, transpose=True, exclude="France")[0].names == ["Spain"]


@pytest.mark.parametrize(
    ("separator", "missing"), [(",", ""), ("\t", ""), (",", "NA"), (";", "nan")]
)
def test_gaps(separator, missing, command):
    x = X.copy()
    x[[9, 10, 11]] = np.nan
    pd.DataFrame(x, columns=["a", "b"]).to_csv("x.csv", index=False, sep=separator, na_rep=missing)
    expected = bt.fit_var(x, 1, nan_policy="omit").coefs
    assert_close(command.json("fit x.csv --order 1 --skip-missing")["coefs"], expected)
    said = command.error("fit x.csv") if missing else command("fit x.csv").err
    assert "line 11" in said and "--skip-missing" in said
    FRAME.assign(t=STEPS).drop([9, 10, 11]).to_csv("y.csv", index=False, sep=separator)
    assert_close(command.json("fit y.csv --order 1 --skip-missing")["coefs"], expected)


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}, {"quoting": 1}]
)
def test_the_compiled_reader_takes_ordinary_rows(options, tmp_path, monkeypatch):
    """The table takes up several stretches."""
    frame = FRAME.assign(n="x" * 150).set_axis(DAYS).loc[DAYS.repeat(80)]
    lines, expected = frame.to_csv(**options, date_format="%d.%m.%Y").split("\n"), X.repeat(80, 0)
    slow, by_cells = [], body.Reader._read_cells
    monkeypatch.setattr(body.Reader, "_read_cells", lambda *x: slow.append(1) or by_cells(*x))
    lines[0] = options.get("sep", ",").join("dabn")
    assert np.array_equal(read(tmp_path, "\n".join(lines))[0].values, expected) and not slow
    lines.insert(20, f"#{lines[20]}")
    assert np.array_equal(read(tmp_path, "\n".join(lines))[0].values, expected) and len(slow) == 1
    lines[3999] += options.get("sep", ",") + "7"
    with pytest.raises(ValueError, match="line 4000: the row is ragged"):
        read(tmp_path, "\n".join(lines))


def test_messages_use_flags_and_the_files_own_numbers(command):
    np.savetxt("x.csv", np.column_stack([STEPS, X, 0 * STEPS]))
    assert "column 3 is constant" in (said := command.error("fit x.csv")) and "=" not in said
    assert "x2" in command("fit x.csv --exclude 3").out
    assert len(command.json("fit x.csv --columns 1-3 --exclude 3")["mean"]) == 2
    assert "--max-order 50 is too high" in command.error("fit x.csv --exclude 3 --max-order 50")
    assert "no column '2-9' for --exclude" in command.error("fit x.csv --exclude 2-9")
    np.save("x.npy", np.where(STEPS[:, None] == 5, np.nan, X))
    said = command.error("fit x.npy --columns 1")
    assert "sample 5, column 1" in said and "--skip-missing" in said


def test_a_large_summary_fits_one_screen(command):
    np.save("x.npy", np.random.default_rng(0).standard_normal((6000, 30)))
    lines = command("fit x.npy --order 40 --fs 250").out.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80 and "--json" in lines[-1]


def test_a_falling_temperature_does_not_turn_the_rows(tmp_path):
    data, notes = read(tmp_path, FRAME.assign(T=20 + 70 * 0.9**STEPS).to_csv(index=False))
    assert data.values.tolist() == X.tolist() and "left out column 'T'" in notes


def test_a_title_is_not_the_names_of_channels_that_sound_like_units(tmp_path):
    data, _ = read(tmp_path, "Run 3, May\n\n" + FRAME.to_csv(index=False, header=["min", "max"]))
    assert data.names == ["min", "max"]
