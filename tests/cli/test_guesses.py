"""What the command may guess about a table, what it may not, and the flags that overrule it."""

from datetime import time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import blocktoeplitz as bt

from ..matrices import assert_close
from .test_exports import DAYS, FRAME, HOURS, MONTHS, STEPS, UNIX, X
from .test_files import read

TABLE = FRAME.to_csv(index=False)
DATED = FRAME.set_axis(DAYS).rename_axis("date").to_csv()


def table(**columns):
    return pd.concat([pd.DataFrame(columns, STEPS), FRAME], axis=1).to_csv(index=False)


def with_line(content, number, line):
    lines = content.splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number:]]) + "\n"


def holed(*rows):
    return np.where(np.isin(STEPS, rows)[:, None], np.nan, X)


def assert_gaps(data, *rows):
    has_gap = np.isnan(data.values).any(axis=1, keepdims=True)
    np.testing.assert_array_equal(np.where(has_gap, np.nan, data.values), holed(*rows))


RAMPS = {
    "setpoint": 25 - STEPS / 20,
    "battery_mV": 2019 - STEPS,
    "free_bytes": 1.7e9 - 4096 * STEPS,
    "T": 90 - STEPS / 2,
    "T (K)": 300 - STEPS / 2,
    "time_left": 60.5 - STEPS,
    "x": 4100 - STEPS,
}


@pytest.mark.parametrize("name", RAMPS)
@pytest.mark.parametrize("others", [{}, {"sample": STEPS}, {"time": DAYS.repeat(2)[:60]}])
def test_a_falling_column_never_turns_the_rows(name, others, tmp_path):
    content = table(**others, **{name: RAMPS[name]})
    for options in ({}, {"columns": "a,b"}, {"columns": f"a,b,{name}"}, {"exclude": name}):
        data, notes = read(tmp_path, content, **options)
        assert data.values[:, :2].tolist() == X.tolist() and "reverse" not in notes
    assert "--time" in read(tmp_path, content)[1]
    data, notes = read(tmp_path, content, time=name)
    assert data.values.tolist() == X[::-1].tolist() and "--time none" in notes


@pytest.mark.parametrize("name", ["t", "TS"])
def test_a_short_name_does_not_make_a_cooling_curve_the_time(name, tmp_path):
    for content in (
        table(**{name: 20 + 70 * 0.9**STEPS}),
        table(date=DAYS.repeat(2)[:60], **{name: 90 - STEPS}),
    ):
        assert read(tmp_path, content, columns="a,b")[0].values.tolist() == X.tolist()


def test_short_trials_end_to_end(tmp_path):
    cut = np.insert(X, range(5, 60, 5), np.nan, axis=0)
    data, _ = read(tmp_path, table(time=STEPS % 5 / 10), skip_missing=True)
    np.testing.assert_array_equal(data.values, cut)
    assert "--time sample --skip-missing" in read(tmp_path, table(sample=STEPS % 5))[1]
    data, _ = read(tmp_path, table(sample=STEPS % 5), time="sample", skip_missing=True)
    np.testing.assert_array_equal(data.values, cut)


@pytest.mark.parametrize("name", ["Index", "sales_to_date"])
def test_a_rising_quantity_is_a_channel(name, tmp_path):
    content = table(date=DAYS, **{name: 40_000 + np.abs(X[:, 0]).cumsum()})
    assert name in read(tmp_path, content)[0].names


def test_an_uneven_column_cuts_only_if_it_is_the_time(tmp_path):
    content = table(depth=STEPS / 4 + 9 * (STEPS >= 30))
    data, notes = read(tmp_path, content, skip_missing=True)
    assert data.values.tolist() == X.tolist() and "warning" not in notes
    assert "line 32; if it is the time, pass --time depth" in notes
    for name in ("depth", "0"):
        data, _ = read(tmp_path, content, skip_missing=True, time=name)
        np.testing.assert_array_equal(data.values, np.insert(X, 30, np.nan, axis=0))


@pytest.mark.parametrize("times", [{"time": -STEPS}, {"date": DAYS[::-1]}, {"t": STEPS % 30}])
def test_time_none(times, tmp_path):
    data, notes = read(tmp_path, table(**times), time="none", skip_missing=True)
    assert data.values.tolist() == X.tolist() and "warning" not in notes
    assert read(tmp_path, table(ramp=STEPS), time="none")[0].names == ["ramp", "a", "b"]


def test_time_chooses_among_clocks(tmp_path, command):
    content = table(sent=DAYS, due=DAYS[::-1], place="here")
    assert read(tmp_path, content, time="sent")[0].values.tolist() == X.tolist()
    assert read(tmp_path, content, time="due")[0].values.tolist() == X[::-1].tolist()
    assert "could not read the times" in command.error("fit x.CSV --time place")
    assert "no column 'when' for --time" in command.error("fit x.CSV --time when")
    content = table(on=HOURS.strftime("%Y-%m-%d")[::-1], at=HOURS.strftime("%H:%M")[::-1])
    data, notes = read(tmp_path, content, time="on,at")
    assert data.values.tolist() == X[::-1].tolist() and "warning" not in notes
    Path("x.csv").write_text(table(k=0 * STEPS))
    assert "does not tell one row's time" in command.error("fit x.csv --time k")


WORKDAYS = pd.bdate_range("2021-11-01", periods=60)
TEN_MINUTES = pd.date_range("2020-02-28 19:00", periods=60, freq="10min")
SECONDS = pd.date_range("2020-02-28 09:55", periods=60, freq="20s")


def parts(times, **names):
    return {name: getattr(times, part) for name, part in names.items()}


CALENDARS = [
    parts(MONTHS, YR="year", MON="month"),
    parts(MONTHS, Monat="month", Jahr="year"),
    parts(DAYS, YEAR="year", DOY="day_of_year"),
    parts(WORKDAYS, yyyy="year", mm="month", dd="day"),
    parts(HOURS, YEAR="year", MO="month", DY="day", HR="hour", MN="minute"),
    parts(HOURS, YY="year", MM="month", DD="day", hh="hour", mm="minute"),
    parts(SECONDS, y="year", m="month", d="day", h="hour", min="minute", sec="second"),
    {"YY": MONTHS.year % 100, "MM": MONTHS.month},
    {"date": HOURS.strftime("%Y-%m-%d"), "hr": HOURS.hour, "min": HOURS.minute},
    {"trade_date": (WORKDAYS - pd.Timestamp("1899-12-30")).days},
    {"Open time": 1000 * UNIX},
    {"created_at": UNIX},
    *({"date": DAYS.strftime(form)} for form in ("%y%m%d", "%d%m%Y", "%m%d%Y")),
    {"time": TEN_MINUTES.strftime("%H%M")},
    {"date": TEN_MINUTES.strftime("%Y%m%d"), "time": TEN_MINUTES.strftime("%H%M")},
    {"time": SECONDS.strftime("%H%M%S")},
    {"elapsed": [str(timedelta(hours=1.5 * step)) for step in STEPS]},
]


@pytest.mark.parametrize("times", CALENDARS, ids=lambda times: " ".join(times))
@pytest.mark.parametrize("order", [1, -1])
def test_calendars_and_times_of_day(times, order, tmp_path):
    content = pd.concat([pd.DataFrame(times), FRAME], axis=1)[::order].to_csv(index=False)
    for options in ({}, {"columns": "a,b"}):
        data, notes = read(tmp_path, content, skip_missing=True, **options)
        assert data.values.tolist() == X.tolist() and "warning" not in notes


@pytest.mark.parametrize(
    "times", [CALENDARS[i] for i in (0, 2, 3, 4, 6)], ids=lambda t: " ".join(t)
)
def test_calendars_with_no_header(times, tmp_path):
    counts = np.random.default_rng(0).integers(1, 13, (60, 2))
    for values in (X, counts):
        content = pd.concat([pd.DataFrame(times), pd.DataFrame(values)], axis=1)
        data, _ = read(tmp_path, content.to_csv(index=False, header=False))
        assert data.values.tolist() == values.tolist()


def test_channels_that_sound_like_a_calendar_stay(tmp_path):
    rng = np.random.default_rng(0)
    sounding = {name: rng.integers(1, 13, 60) for name in ("HR", "mm", "min", "d", "y")}
    assert read(tmp_path, table(date=DAYS, **sounding))[0].names == [*sounding, "a", "b"]


@pytest.mark.parametrize("form", ["[h]:mm", "h:mm"])
def test_elapsed_time_in_a_workbook(form, command):
    sheet = (book := openpyxl.Workbook()).active
    for row, values in enumerate(X.tolist(), 1):
        sheet.append([time(0) if row == 1 else (row - 1) * 0.75, *values])
        sheet.cell(row, 1).number_format = form
    book.save("x.xlsx")
    assert "warning" not in command("fit x.xlsx --order 1").err
    assert_close(command.json("fit x.xlsx --skip-missing")["mean"], X.mean(axis=0))


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "########", "#WERT!", "#NV", "#¡VALOR!"])
@pytest.mark.parametrize("delimiter", [",", " ", None])
def test_a_spreadsheet_error_is_no_comment(error, delimiter, tmp_path):
    content = with_line(TABLE, 9, f"{error},1.5").replace(",", delimiter or ",")
    if delimiter is None:
        content = "\n".join(line.split(",")[0] for line in content.splitlines())
    with pytest.raises(ValueError, match="line 9"):
        read(tmp_path, content)
    values = read(tmp_path, content, skip_missing=True)[0].values
    np.testing.assert_array_equal(values[:, 0], holed(7)[:, 0])


@pytest.mark.parametrize("comment", ["########", "### Part 2", "#1.5,2.5", "#NOTE! cold", "####,,"])
def test_comments_stay_comments_but_are_mentioned(comment, tmp_path):
    lines = TABLE.splitlines()
    data, notes = read(tmp_path, "\n".join([comment, *lines[:9], comment, *lines[9:]]))
    assert data.values.tolist() == X.tolist() and "line 11, a comment" in notes


@pytest.mark.parametrize("value", ["-9999", "999", "-99.9", "1e+20", "-888"])
def test_placeholders(value, command):
    content = with_line(with_line(TABLE, 9, f"{value},1"), 30, f"1,{value}")
    Path("x.csv").write_text(content)
    np.save("x.npy", np.loadtxt("x.csv", np.float32, delimiter=",", skiprows=1))
    expected = bt.fit_var(holed(7, 28), 1, nan_policy="omit").coefs
    for name in ("x.csv", "x.npy"):
        assert f"--missing {value} --skip-missing" in command(f"fit {name} --order 1").err
        assert "--skip-missing" in command.error(f"fit {name} --missing {value}")
        line = f"fit {name} --order 1 --missing 77 --missing {value} --skip-missing"
        assert not command(line).err
        assert_close(command.json(line)["coefs"], expected, 1e-6)


@pytest.mark.parametrize(("value", "count"), [(-99.9, 4), (-7999, 1)])
def test_customary_placeholders_need_not_be_so_far(value, count, command):
    rain = np.random.default_rng(0).uniform(0, 190, 300)
    rain[50 : 50 + count] = value
    np.save("x.npy", rain)
    assert f"--missing {value}" in command("fit x.npy --order 1").err


def test_ordinary_extremes_are_no_placeholders(command):
    rng = np.random.default_rng(0)
    rain = rng.exponential(8, 5000).round(1) * (rng.random(5000) < 0.2)
    clipped, trigger = rng.normal(0, 60, 5000).round().clip(-99, 99), rng.choice([0, 1, 255], 5000)
    np.save("x.npy", np.column_stack([rain, clipped, trigger, rng.standard_cauchy(5000)]))
    assert not command("fit x.npy --order 1").err


def test_a_word_as_a_placeholder(tmp_path):
    content = with_line(with_line(TABLE, 2, "M,M"), 30, "1, n.d.")
    with pytest.raises(ValueError, match=r"line 30.*--missing"):
        read(tmp_path, with_line(TABLE, 30, "1,M"), skip_missing=True)
    assert_gaps(read(tmp_path, content, missing=["M", "n.d."], skip_missing=True)[0], 0, 28)


@pytest.mark.parametrize("flagged", [slice(0, 3), slice(20, 21), slice(55, 60)])
@pytest.mark.parametrize("times", [1960 + STEPS, MONTHS.strftime("%Y-%m")])
def test_no_sample_of_a_transposed_table_vanishes(flagged, times, tmp_path):
    cells = FRAME.astype(str).set_axis(times)
    cells.iloc[flagged] += " p"
    with pytest.raises(ValueError, match=r" p' in column .* is not a number"):
        read(tmp_path, cells.T.rename_axis("geo").to_csv(), transpose=True)


@pytest.mark.parametrize(
    "footer",
    [
        "Source: my lab",
        "\nSource: my lab, 2020\n1) provisional\nEnd",
        ",,\nNotes,,\nAll in mV,,\n# saved",
        '\n"Two\nlines"',
    ],
)
@pytest.mark.parametrize(
    "content", [TABLE, DATED, table(state="rest")], ids=["bare", "dated", "text"]
)
@pytest.mark.parametrize("is_long", [False, True])
def test_footers(footer, content, is_long, tmp_path):
    if is_long:  # a comment among the rows makes the first stretch of text end within the footer
        header, first, rest = content.split("\n", 2)
        content = (
            f"{header}\n{first}\n" + "# ".ljust(2**18 - len(first + rest) - 5, "x") + f"\n{rest}"
        )
    for skip_missing in (False, True):
        data, notes = read(tmp_path, content + footer, skip_missing=skip_missing)
        assert data.values.tolist() == X.tolist() and "below the table" in notes


@pytest.mark.parametrize("ending", ["5.6 p,8.2 p", "oops,3", "Source: my lab\n1.5,2", "\n5.6p,1.5"])
def test_a_faulty_row_is_no_footer(ending, tmp_path):
    with pytest.raises(ValueError, match=r"line 6[23]"):
        read(tmp_path, TABLE + ending)


def test_rows_below_an_empty_line_are_rows(tmp_path):
    *lines, last = DATED.splitlines()
    content = "\n".join([*lines, "", last.replace(",", " (p),", 1)])
    assert read(tmp_path, content)[0].values.tolist() == X.tolist()


def test_totals_are_no_sample(tmp_path):
    data, notes = read(tmp_path, table(state="rest") + "Total,9.5,8.5\n")
    assert data.values.tolist() == X.tolist() and "from line 62" in notes


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_line(DATED, 1, "stamp,a,b,Flags"), "'Flags'"),
        (with_line(DATED, 1, "stamp,a,b,Flags\n,mV,mV"), "'Flags'"),
        (with_line(DATED, 1, "date,a,b\n,-,-"), "line 2"),
        (with_line(TABLE, 1, "a,b\n(mV),(1)"), "line 2"),
        (with_line(DATED, 1, "#date,a,b\n#day,m/s,m/s"), "'date'"),
        (with_line(TABLE, 4, TABLE.split()[3] + ",,mean,0.12"), "right of the table in line 4"),
        (FRAME.map(lambda v: f"({-v:.2f})" if v < 0 else v).to_csv(index=False), "negative"),
    ],
    ids=["spare name", "and units", "dashes", "unit 1", "commented units", "side note", "brackets"],
)
def test_untidy_tables_are_read_with_a_note(content, words, tmp_path):
    data, notes = read(tmp_path, content)
    assert data.values.tolist() == X.tolist() and data.names == ["a", "b"] and words in notes


@pytest.mark.parametrize(
    "preamble", ["Hilltop\n51.5\n", "7\n1,2,3\n", "Hilltop\n51.5,-0.12\na,b\n"]
)
def test_skip_rows(preamble, command):
    Path("x.csv").write_text(preamble + TABLE.split("\n", 1)[1])
    assert command.error("fit x.csv").endswith("--skip-rows 2")
    assert_close(command.json("fit x.csv --skip-rows 2")["mean"], X.mean(axis=0))
    assert "empty after --skip-rows" in command.error("fit x.csv --skip-rows 99")


def test_what_else_a_sheet_may_hold(command):
    sheet = (book := openpyxl.Workbook()).active
    for row in [["a", "b"], *X.tolist()]:
        sheet.append(row)
    sheet["C9"], sheet["XFD2"].number_format = "odd", "0.0"
    sheet["XFD100000"].number_format = "0.0"
    book.save("x.xlsx")
    assert_close(command.json("fit x.xlsx")["mean"], X.mean(axis=0))
    sheet["B5"] = "=A5*2"
    book.save("x.xlsx")
    assert "cell B5: the formula has no saved value" in command("fit x.xlsx", 1).err


def test_axes_of_a_table(command):
    FRAME.T.to_csv("x.csv", header=False)
    assert_close(command.json("fit x.csv --axes channel,time")["mean"], X.mean(axis=0))
    found = command.json("fit x.csv --axes trial,time --order 1")
    assert_close(found["coefs"], bt.fit_var(X.T[..., None], 1).coefs)
    assert "a table has 2" in command.error("fit x.csv --axes trial,channel,time")


def test_plain_numbers_turn_the_rows_only_with_a_warning(tmp_path):
    content = table(temps=20 + 70 * 0.99**STEPS)
    for options in ({}, {"columns": "a,b"}):
        data, notes = read(tmp_path, content, **options)
        assert data.values.tolist() == X[::-1].tolist()
        assert "warning" in notes and "'temps' is taken for a time" in notes
    assert "warning" not in read(tmp_path, content, time="temps")[1]
    assert read(tmp_path, content, time="none", columns="a,b")[0].values.tolist() == X.tolist()


@pytest.mark.parametrize(
    "line", ["Ch{0}=1,{1},{2}", "gain {0} = {1}", "Mk{0}=Stimulus,{1},{2}", "gain{0} := {1}"]
)
def test_settings_are_no_table(line, command):
    lines = "".join(line.format(k, *row) + "\n" for k, row in enumerate(X))
    Path("x.ini").write_text(f"[Coordinates]\n{lines}")
    assert "line 2: it lists settings" in command.error("fit x.ini")
    Path("x.vhdr").write_text(f"Brain Vision Data Exchange Header File Version 1.0\n{lines}")
    assert "BrainVision" in command.error("fit x.vhdr")


@pytest.mark.parametrize(
    "content",
    [
        "lr: 0.001\nbatch_size: 32\nbeta1: 0.9\nbeta2: 0.99\nlayers: 4\nseed: 42\n",
        "---\ntrain:\n  lr: 0.001\n  batch: 32\nmodel:\n  depth: 3\n  width: 8\n",
        "name: run\nlr: 0.1\nbatch: 3\noptimizer: adam\nlayers: 4\nseed: 9\n",
    ],
)
def test_yaml_is_no_table(content, command):
    Path("x.yaml").write_text(content)
    assert "it lists settings" in command.error("fit x.yaml")


def test_a_colon_may_end_a_label(tmp_path):
    for labels in (
        [f"step {k}" for k in STEPS],
        DAYS.strftime("%a"),
        MONTHS.strftime("%B")[:12],
        MONTHS.strftime("%b %Y")[:12],
    ):
        content = "".join(f"{label}: {a} {b}\n" for label, (a, b) in zip(labels, X, strict=False))
        assert read(tmp_path, content)[0].values.tolist() == X[: len(labels)].tolist()
    content = FRAME.add_suffix(":", axis=1).T.to_csv(sep=" ", header=False)
    assert read(tmp_path, content, transpose=True)[0].values.tolist() == X.tolist()


@pytest.mark.parametrize("sign", ["=", ":="])
def test_channels_and_lags_may_be_written_like_settings(sign, tmp_path, command):
    content = FRAME.add_suffix(sign, axis=1).T.to_csv(sep=" ", header=False)
    assert read(tmp_path, content, transpose=True)[0].values.tolist() == X.tolist()
    Path("r.txt").write_text(f"r0 {sign} 2\nr1 {sign} 1\n")
    assert_close(command.json("factor r.txt")["logdet"], np.log(3))


def test_samples_that_look_like_settings(tmp_path):
    for label, options in [("t={}", {}), ("k{}=on", {"columns": "1,2"})]:
        content = "".join(f"{label.format(k)},{a},{b}\n" for k, (a, b) in enumerate(X))
        assert read(tmp_path, content, **options)[0].values.tolist() == X.tolist()


@pytest.mark.parametrize(
    ("text", "value", "words"),
    [
        ("5142,93", 5142.93, "as decimal"),
        ("5.142,9", 5142.9, "as decimal"),
        ("5,142", 5142, "is read as 5142; if that is wrong, pass --decimal"),
        ("5.142", 5.142, "row 42: 5.142 is text"),
        ("5.0%", 5, "is read as 5"),
    ],
)
def test_a_number_typed_as_text_in_a_workbook(text, value, words, command):
    frame, expected = FRAME.set_axis(HOURS).astype(object), X.copy()
    frame.iloc[40, 0], expected[40, 0] = text, value
    frame.to_excel("x.xlsx")
    assert_close(command.json("fit x.xlsx --order 0")["mean"], expected.mean(axis=0))
    assert words in command("fit x.xlsx --order 0").err
