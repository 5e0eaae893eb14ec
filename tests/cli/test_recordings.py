"""Files whose axes, times and units are their own: netCDF, EEGLAB, FieldTrip and EDF."""

import io
import itertools
import struct
from pathlib import Path

import edfio
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

import blocktoeplitz as bt

from ..matrices import assert_close
from .test_exports import STEPS, X

TRIALS = bt.VARModel([[[0.3, 0.3], [-0.4, 0.2]]], np.eye(2)).simulate(180, rng=2).reshape(3, 60, 2)


def assert_fits(command, line, x, tolerance=1e-12):
    found = command.json(f"fit {line} --order 1")
    model = bt.fit_var(x, 1, nan_policy="omit")
    assert_close(found["coefs"], model.coefs, tolerance)
    assert_close(found["mean"], model.mean, tolerance)
    return found


def cut(x, row):
    return np.insert(x, row, np.nan, axis=-2)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_axes(order, command):
    np.save("x.npy", TRIALS.transpose(order))
    axes = ",".join(("trial", "time", "channel")[axis] for axis in order)
    assert_fits(command, f"x.npy --axes {axes}", TRIALS)
    assert_fits(command, f"x.npy --axes {axes} --columns 1", TRIALS[..., 1:])
    assert "names 2 axes" in command.error("fit x.npy --axes time,channel")
    np.save("x.npy", np.random.default_rng(0).standard_normal((200, 4, 5)))
    assert "warning" not in command("fit x.npy --axes trial,time,channel --order 1").err
    np.save("x.npy", np.stack([TRIALS, -TRIALS]))
    assert "--axes" in command.error("fit x.npy")
    assert_fits(command, "x.npy --axes trial,trial,time,channel", [*TRIALS, *-TRIALS])


@pytest.mark.parametrize("name", ["x.npz", "x.mat", "x.h5"])
def test_several_variables(name, command):
    arrays = {"a": X[::-1, 0], "b": X[::-1, 1], "when": -STEPS, "short": X[:9, 0]}
    if name == "x.h5":
        with h5py.File(name, "w") as file:
            file.update(arrays)
    else:
        np.savez(name, **arrays) if name == "x.npz" else scipy.io.savemat(name, arrays)
    assert assert_fits(command, f"{name} --variable a,b", X[::-1])["names"] == ["a", "b"]
    assert_fits(command, f"{name} --variable a,b --time when", X)
    assert_fits(command, f"{name} --variable when,a,b --time when", X)
    assert "differ in length" in command.error(f"fit {name} --variable a,short")
    assert "there are 60 samples" in command.error(f"fit {name} --variable a --time short")


def test_dates_in_an_archive(command):
    np.savez("x.npz", x=X[::-1], t=np.datetime64("2020-01-01") - STEPS)
    assert_fits(command, "x.npz --time t", X)


def cells(items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def save_7_3(name, variables):
    """As MATLAB does: axes last first, text as 16-bit numbers, and cells as references."""

    def put(group, key, value):
        if isinstance(value, dict):
            node, held = group.create_group(key), "struct"
            for inner in value.items():
                put(node, *inner)
        elif isinstance(value, str):
            node = group.create_dataset(key, data=[[ord(c)] for c in value], dtype="<u2")
            held = "char"
        elif np.asarray(value).dtype == object:
            items = [put(refs, f"{key}{i}", item).ref for i, item in enumerate(value)]
            node, held = group.create_dataset(key, data=[items], dtype=h5py.ref_dtype), "cell"
        else:
            node, held = group.create_dataset(key, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(held)
        return node

    with h5py.File(name, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for variable in variables.items():
            put(file, *variable)
    with open(name, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_7_3])
def test_fieldtrip_and_cells_of_trials(save, command):
    trials = [TRIALS[0], TRIALS[1][:40], TRIALS[2][:50]]
    rows = cells([trial.T for trial in trials])
    save("x.mat", {"data": {"trial": rows, "fsample": 250.0, "label": cells(["Fz", "Cz"])}})
    for flags in ("", "--variable data.trial", "--variable data.trial --transpose"):
        found = assert_fits(command, f"x.mat {flags}", trials)
        assert (found["names"], found["fs"]) == (["Fz", "Cz"], 250)
    assert_fits(command, "x.mat --variable data.trial{2} --columns Cz", trials[1][:, 1])
    save("x.mat", {"runs": rows})
    assert_fits(command, "x.mat --transpose", trials)
    save("x.mat", {"runs": rows, "more": X})
    assert "runs (3 cells)" in command.error("fit x.mat")
    assert "--transpose" in command.error("fit x.mat --variable runs")
    for flags in ("--transpose", "--axes channel,time", "--axes trial,channel,time"):
        assert_fits(command, f"x.mat --variable runs {flags}", trials)


@pytest.mark.parametrize("is_nested", [True, False])
def test_eeglab(is_nested, command):
    def save(**fields):
        labels = np.array([("Fz",), ("Cz",)], [("labels", object)])
        fields |= {"srate": 250, "nbchan": 2, "pnts": 60, "times": STEPS, "chanlocs": labels}
        scipy.io.savemat("x.set", {"EEG": fields} if is_nested else fields, appendmat=False)

    save(data=TRIALS.T)
    found = assert_fits(command, "x.set", TRIALS)
    assert (found["names"], found["fs"]) == (["Fz", "Cz"], 250)
    save(data="old name.fdt", trials=3)
    assert "samples are in old name.fdt" in command.error("fit x.set")
    TRIALS.astype("<f4").tofile("x.fdt")
    assert_fits(command, "x.set", TRIALS, 1e-6)
    TRIALS[:2].astype("<f4").tofile("x.fdt")
    assert "truncated" in command.error("fit x.set")
    events = [("boundary", 0.5), ("go", 10), ("boundary", 30.5)]
    save(data=X.T, event=np.array(events, [("type", object), ("latency", object)]))
    assert "sample 30: the recording resumes" in command("fit x.set").err
    assert_fits(command, f"x.set --variable {'EEG.' * is_nested}data --transpose", X)
    assert_fits(command, "x.set --skip-missing", cut(X, 30))
    save(data=X.T, event=np.array([(7, 9), (-99, 20.5)], [("type", object), ("latency", object)]))
    assert_fits(command, "x.set --skip-missing", cut(X, 20))


def test_a_home_made_struct_keeps_its_axes(command):
    scipy.io.savemat("x.mat", {"EEG": {"data": X, "srate": 250}, "s": {"data": TRIALS, "srate": 1}})
    assert_fits(command, "x.mat --variable EEG.data", X)
    assert_fits(command, "x.mat --variable s.data", TRIALS)


def netcdf(values, dimensions=("time", "site"), times=STEPS, form="NETCDF4", **attributes):
    with netCDF4.Dataset("x.nc", "w", format=form) as file:
        for dimension in {**dict(zip(dimensions, values.shape, strict=True)), "ends": 2}.items():
            file.createDimension(*dimension)
        along = dimensions[values.shape.index(60)]
        time = file.createVariable(along, float, along)
        time[:], time.units, time.bounds = times, "hours since 2020-01-01", "edges"
        file.createVariable("edges", float, (along, "ends"))[:] = 0
        variable = file.createVariable("q", values.dtype, dimensions)
        variable[:] = values
        variable.setncatts(attributes)


@pytest.mark.parametrize(
    "form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
)
def test_netcdf_conventions(form, command):
    is_gap = (STEPS == 7)[:, None] & [True, False]
    netcdf(np.ma.array(X, mask=is_gap), form=form)
    assert "--skip-missing" in command.error("fit x.nc")
    assert_fits(command, "x.nc --skip-missing", np.where(is_gap, np.nan, X))
    netcdf(np.ma.array(X, mask=is_gap | [False, True]), form=form)
    assert "column 1 has no values" in command.error("fit x.nc --skip-missing")
    netcdf(np.where(is_gap, 80, X), form=form, valid_range=[-50.0, 50.0])
    assert_fits(command, "x.nc --skip-missing", np.where(is_gap, np.nan, X))
    counts, scale = (32_800 + 100 * X).round().astype(np.uint16), np.float32(0.01)
    netcdf(counts.view(np.int16), form=form, _Unsigned="true", scale_factor=scale)
    Path("x.nc").rename("unnamed")
    assert_fits(command, "unnamed", counts * float(scale))
    whole = Path("unnamed").read_bytes()
    for length in (5, 100, len(whole) - 100):
        Path("x.nc").write_bytes(whole[:length])
        assert "truncated or damaged" in command.error("fit x.nc")


@pytest.mark.parametrize("has_times", [True, False])
def test_netcdf_records_after_a_long_header(has_times, command):
    counts = (100 * X[:, :1]).astype(np.int16)
    with netCDF4.Dataset("x.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.history = "x" * 9000
        file.createDimension("time", None)
        file.createVariable("q", np.int16, "time")[:] = counts[:, 0]
        if has_times:
            file.createVariable("time", float, "time")[:] = STEPS
    assert_fits(command, "x.nc", counts)
    Path("x.nc").write_bytes(Path("x.nc").read_bytes()[:9200])  # some way into the records
    assert "truncated" in command.error("fit x.nc")


def test_a_wrong_count_in_a_netcdf_header(command):
    netcdf(X, form="NETCDF3_CLASSIC")
    three_variables = bytes([0, 0, 0, 11, 0, 0, 0, 3])
    content = Path("x.nc").read_bytes().replace(three_variables, bytes([0, 0, 0, 11, 28, 0, 0, 3]))
    Path("x.nc").write_bytes(content)
    assert "truncated or damaged" in command.error("fit x.nc")


def test_netcdf_time(command):
    netcdf(TRIALS[:, ::-1], ("trial", "time", "site"), STEPS[::-1])
    assert_fits(command, "x.nc", TRIALS)
    assert_fits(command, "x.nc --time none", TRIALS[:, ::-1])
    netcdf(X, times=STEPS + 48 * (STEPS >= 30))
    assert "sample 30: variable 'time' jumps by 2.042 days" in command("fit x.nc").err
    assert_fits(command, "x.nc --skip-missing", cut(X, 30))


@pytest.mark.parametrize("name", ["T", "t", "TS"])
def test_a_falling_netcdf_temperature_is_not_the_time(name, command):
    with netCDF4.Dataset("x.nc", "w") as file:
        file.createDimension("time", 60)
        file.createDimension("site", 2)
        file.createVariable("q", float, ("time", "site"))[:] = X
        file.createVariable(name, float, "time")[:] = 90 - STEPS
    assert_fits(command, "x.nc --variable q", X)
    assert_fits(command, f"x.nc --variable q --time {name}", X[::-1])


def test_netcdf_dimensions(command):
    for dimensions in (("site", "time"), ("x", "record")):
        netcdf(X.T, dimensions)
        for flags in ("", "--transpose"):
            assert_fits(command, f"x.nc {flags}", X)
    netcdf(X[:, None, :, None], ("time", "level", "lat", "lon"))
    assert_fits(command, "x.nc", X)
    netcdf(TRIALS.swapaxes(0, 1), ("time", "lat", "lon"))
    assert "--axes time,trial,channel" in command("fit x.nc").err
    assert_fits(command, "x.nc", TRIALS)
    assert_fits(command, "x.nc --axes time,channel,channel", np.hstack(TRIALS))


def test_netcdf_labels_name_the_channels(command):
    netcdf(X)
    with netCDF4.Dataset("x.nc", "a") as file:
        file.createVariable("site", str, "site")[:] = np.array(["Oslo", "Rome"], object)
    assert assert_fits(command, "x.nc --columns Rome", X[:, 1])["names"] == ["Rome"]


def test_hdf5_links_in_a_circle(command):
    with h5py.File("x.h5", "w") as file:
        file["g/x"] = X
        for name in "abcdef":
            file[f"g/{name}"] = file["g"]
    for flag in ("", "--variable g.x", "--variable g/b/a/x"):
        assert_fits(command, f"x.h5 {flag}", X)


def edf(kind="Edf", extra=(), **options):
    signal = getattr(edfio, f"{kind}Signal")
    pairs = zip(X.T, ["Fz", "Cz"], strict=True)
    signals = [signal(x, 20, label=name, physical_range=(-4.5, 4.5)) for x, name in pairs]
    signals += [signal(X[:: 20 // rate, 0], rate, label=name) for name, rate in extra]
    return getattr(edfio, kind)(signals, **options).to_bytes()


@pytest.mark.parametrize("change", [(b"-4.5 ", b"-4,5 "), (b"Fz  ", b"Fz\0\0")])
def test_edf_headers_that_break_the_standard(change, command):
    Path("x.edf").write_bytes(edf().replace(*change))
    assert assert_fits(command, "x.edf", X, 1e-3)["names"] == ["Fz", "Cz"]


@pytest.mark.parametrize("minimum", [b"4.5  ", b"low  "])
def test_raw_counts_get_a_warning(minimum, command):
    Path("x.edf").write_bytes(edf().replace(b"-4.5 ", minimum, 1))
    said = command("fit x.edf").err
    assert "warning" in said and "Fz" in said and "raw counts" in said
    assert not command("fit x.edf --columns Cz").err


def test_the_fastest_signals_are_taken(command):
    slow = [("Temp", 1), ("Resp", 1), ("SpO2", 1), ("Event marker", 20)]
    Path("x.edf").write_bytes(edf(extra=slow))
    assert assert_fits(command, "x.edf", X, 1e-3)["names"] == ["Fz", "Cz"]


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_pauses(kind, command):
    content = edf(kind, annotations=[]).replace(b"DF+C", b"DF+D")
    Path("x").write_bytes(content)
    assert not command("fit x").err
    Path("x").write_bytes(content.replace(b"+2\x14\x14", b"+9\x14\x14"))
    assert "sample 40" in command("fit x").err
    assert_fits(command, "x --skip-missing", cut(X, 40), 1e-3)
    assert_fits(command, "x --skip-missing --time none", X, 1e-3)


def wav(samples):
    scipy.io.wavfile.write(stream := io.BytesIO(), 8000, samples)
    return stream.getvalue()


@pytest.mark.parametrize("held", [np.int16, np.float32])
@pytest.mark.parametrize("frames", [0, 40])
@pytest.mark.parametrize("whole_size", ["zero", "stale", "true"])
def test_a_wav_with_stale_sizes(held, frames, whole_size, command):
    content = bytearray(wav(samples := (100 * X).astype(held)))
    start, size = content.index(b"data") + 8, samples[:frames].nbytes
    whole = {"zero": 0, "stale": start + size - 8, "true": len(content) - 8}[whole_size]
    content[4:8], content[start - 4 : start] = struct.pack("<I", whole), struct.pack("<I", size)
    for part_of_a_frame in (b"", b"\x81\x82\x83"):
        Path("x.wav").write_bytes(content + part_of_a_frame)
        assert f"warning: x.wav, sample {frames}" in command("fit x.wav --order 1").err
        assert_fits(command, "x.wav", samples)
    Path("x.wav").write_bytes(wav(samples[:0]))
    assert "no samples" in command.error("fit x.wav")


@pytest.mark.parametrize(
    "tail",
    [b"LIST\3\0\0\0abc\0", b"TAG" + b"\xff" * 125, b"APETAGEX\xd0\7\0\0", bytes(100), b"end\r\n"],
)
def test_what_follows_a_wav_is_no_sample(tail, command):
    samples = (20 * X[:59, 0]).astype(np.int16)
    odd = wav((samples + 128).astype(np.uint8))[: 44 + 59]
    for content in (wav(samples), odd, odd + b"\0"):
        Path("x.wav").write_bytes(content + tail)
        assert not command("fit x.wav --order 1").err
        assert_fits(command, "x.wav", samples)


def test_an_unsigned_eeglab_latency(command):
    x = np.tile(X, (5, 1))
    events = [("boundary", np.uint8(latency)) for latency in (0, 31)]
    event = np.array(events, [("type", object), ("latency", object)])
    scipy.io.savemat("x.mat", {"EEG": {"data": x.T, "srate": 250, "nbchan": 2, "event": event}})
    assert_fits(command, "x.mat --skip-missing", cut(x, 30))


@pytest.mark.parametrize("name", ["x.h5", "x.nc"])
@pytest.mark.parametrize(
    ("held", "mark"), [("f4", -9.9), ("f8", np.float32(-9.9)), ("f4", np.bytes_("-9.9"))]
)
def test_a_fill_value_of_another_type(name, held, mark, command):
    is_gap, x = (STEPS == 7)[:, None] & [True, False], X.astype(held)
    for attribute in ("_FillValue", "missing_value"):
        with h5py.File(name, "w") as file:
            file["x"] = np.where(is_gap, -9.9, X).astype(held)
            file["x"].attrs[attribute] = mark
        assert "--skip-missing" in command.error(f"fit {name}")
        assert_fits(command, f"{name} --skip-missing", np.where(is_gap, np.nan, x))
        assert not command(f"fit {name} --skip-missing --order 1").err


@pytest.mark.parametrize("user_block", [0, 512, 1024, 1 << 16])
def test_hdf5_user_blocks_and_latin_1_names(user_block, command):
    with h5py.File("x.h5", "w", userblock_size=user_block) as file:
        file["é"], file[b"temp\xb0C"] = X, X[::-1]
    assert_fits(command, "x.h5 --variable é", X)
    assert_fits(command, "x.h5 --variable temp°C", X[::-1])
