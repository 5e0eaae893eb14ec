"""A program written against a release keeps working, and what it saved still opens."""

import io
import json
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import blocktoeplitz as bt

from ..matrices import BOUND, assert_close
from . import second_survey, survey, third_survey
from .record import CASES, from_json

DATA = Path(__file__).parents[1] / "data"
RELEASES = sorted(DATA.glob("release-*.zip"))
SECOND_RELEASES = [path for path in RELEASES if path.stem != "release-e447364"]
THIRD_RELEASES = [path for path in SECOND_RELEASES if path.stem != "release-ffbabea"]
TOLERANCE = 1e-11

# A new fit by these methods corrects what ffbabea answered. Its pickled models answer as they did.
CORRECTED = re.compile(
    # Wald's test on their own coefficients found links that are not there. It is now that of
    # least squares, so its statistic and p-value differ.
    r"/(yule-walker|burg) \w+/granger_test/(statistic|pvalue|as_tuple/[02])"
    # The standard errors took every lag to have as few products as the last.
    r"|/(yule-walker|burg) \w+/stderr"
)
CORRECTED_FIELD = "granger_pvalues"  # which ``fit --method burg`` writes, for the first reason

from_the_second = pytest.mark.parametrize(
    "release", SECOND_RELEASES, indirect=True, ids=lambda path: path.stem
)
from_the_third = pytest.mark.parametrize(
    "release", THIRD_RELEASES, indirect=True, ids=lambda path: path.stem
)
the_second = pytest.mark.parametrize(
    "release", [DATA / "release-ffbabea.zip"], indirect=True, ids=["release-ffbabea"]
)


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    with zipfile.ZipFile(request.param) as archive:
        yield archive


@pytest.fixture(params=CASES)
def case(request, release):
    return lambda name: release.read(f"{request.param}/{name}")


def assert_answers(found, expected):
    assert expected
    for path, old in expected.items():
        new = found[path]
        if path.endswith("/summary"):  # it may gain lines, and remarks at the end of one
            assert all(line in str(new) for line in str(old).splitlines()), path
        elif path.endswith("/message"):  # the advice may be reworded, but not what failed
            assert str(new).startswith(str(old).partition(". ")[0]), path
        elif old.dtype.kind in "fc":
            assert (new.shape, new.dtype) == (old.shape, old.dtype), path
            assert np.abs(new - old).max(initial=0) <= TOLERANCE * np.abs(old).max(initial=1), path
        else:
            assert np.array_equal(new, old), path


def test_every_release_is_recorded():
    assert {"e447364", "ffbabea", "937c134"} <= {path.stem[-7:] for path in RELEASES}


def assert_signatures(new, old):
    assert old
    for name, parameters in old.items():
        positional = [p for p in parameters if p[1] != "KEYWORD_ONLY"]
        assert new[name][: len(positional)] == positional, name
        assert all(p in new[name] for p in parameters), name
        assert all(p in parameters or p[2] is not None for p in new[name]), name


def test_every_call_that_was_valid_still_is(release):
    old, new = json.loads(release.read("interface.json")), survey.interface()
    assert_signatures(new["signatures"], old["signatures"])
    for kind in ("members", "bases"):
        for name, names in old[kind].items():
            foreign = {"Generic", "object"} if kind == "bases" else set()
            assert set(names) - foreign <= set(new[kind][name]), name
    for command, flags in old["flags"].items():
        for flag, (default, count, choices) in flags.items():
            assert new["flags"][command][flag][:2] == [default, count], flag
            assert set(choices) <= set(new["flags"][command][flag][2]), flag


def test_results(case):
    assert_answers(survey.results(from_json(case("inputs.json"))), from_json(case("results.json")))


@pytest.mark.parametrize("name", ["fresh", "used"])
@pytest.mark.parametrize("again", [False, True])
def test_pickled_objects(name, again, case):
    opened = pickle.loads(case(f"{name}.pickle"))
    opened = pickle.loads(pickle.dumps(opened)) if again else opened
    expected = from_json(case("results.json"))
    expected = {path: old for path, old in expected.items() if not path.startswith("/functions")}
    assert_answers(survey.answers(opened, from_json(case("inputs.json"))), expected)


def test_pickled_functions_and_classes(release):
    now = dict(survey.public_callables())
    for name, value in pickle.loads(release.read("callables.pickle")).items():
        assert value == now[name] == pickle.loads(pickle.dumps(value)), name


@pytest.mark.parametrize("name", ["callables.pickle", "real/used.pickle"])
def test_pickles_open_before_any_import(name, release):
    code = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer)))"
    printed = subprocess.check_output([sys.executable, "-c", code], input=release.read(name))
    assert int(printed) == len(pickle.loads(release.read(name)))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_general.matrix", "GeneralBlockToeplitz.lstsq"),
        ("plot._courses", "forecast"),
        ("plot._panels", "spectrum"),
    ],
)
def test_a_lone_name_from_a_package_that_changed(module, name):
    """As the first thing that a process unpickles, which is before any stand-in is there."""
    content = f"cblocktoeplitz.{module}\n{name}\n.".encode()
    code = f"import pickle; print(pickle.loads(b'\\x80\\x04' + {content!r}).__qualname__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == name


def test_saved_factorization(case, tmp_path):
    (tmp_path / "saved.npz").write_bytes(case("saved.npz"))
    opened = {"factorization": bt.load(tmp_path / "saved.npz")}
    expected = from_json(case("results.json"))
    expected = {path: old for path, old in expected.items() if re.match("/factorization/", path)}
    assert_answers(survey.answers(opened, from_json(case("inputs.json"))), expected)


def assert_json(new, old, key=None):
    if isinstance(old, dict):
        for name, value in old.items():
            assert_json(new[name], value, name)
    elif key == "backward_error":
        assert new <= BOUND
    elif np.asarray(old).dtype.kind == "f":
        assert_close(np.array(new), old, TOLERANCE)
    else:
        assert new == old, key


def test_commands(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_json(survey.commands(from_json(case("inputs.json"))), json.loads(case("commands.json")))


@from_the_second
def test_later_results(case, release):
    found = second_survey.results(from_json(case("inputs.json")))
    expected = from_json(case("second/results.json"))
    for path in filter(CORRECTED.fullmatch, list(expected) * ("ffbabea" in release.filename)):
        old = expected.pop(path)
        assert (found[path].shape, found[path].dtype) == (old.shape, old.dtype), path
    assert_answers(found, expected)


@from_the_second
@pytest.mark.parametrize("name", ["fresh", "used"])
@pytest.mark.parametrize("again", [False, True])
def test_pickled_models_of_every_estimator(name, again, case):
    opened = pickle.loads(case(f"second/{name}.pickle"))
    opened = pickle.loads(pickle.dumps(opened)) if again else opened
    expected = from_json(case("second/results.json"))
    expected = {path: old for path, old in expected.items() if not path.startswith("/functions")}
    assert_answers(second_survey.answers(opened, from_json(case("inputs.json"))), expected)


@the_second
@pytest.mark.parametrize("name", ["chosen", "burg", "least-squares"])
def test_an_unversioned_model_that_the_command_wrote(name, case, tmp_path):
    (path := tmp_path / "model.npz").write_bytes(case(f"fit/{name}.npz"))
    old = np.load(path)
    bt.load(path).save(tmp_path / "again.npz")
    for model in (bt.load(path), bt.load(tmp_path / "again.npz")):
        for key in ("coefs", "noise_cov", "mean", "order"):
            assert np.array_equal(getattr(model, key), old[key])
        assert (model.criteria["bic"] == old["bic"]).all() and model.method is None
        assert model.names == (tuple(old["names"]) if "names" in old else None)
        assert model.summary() and np.isfinite(model.spectrum([0.1])).all()
        with pytest.raises(ValueError, match=r"earlier release.*fit it"):
            _ = model.stderr


def fields_of(name, content):
    """What a user's program would read from a file that ``fit -o`` wrote."""
    if name.endswith(".json"):
        return json.loads(content)
    if name.endswith(".csv"):
        rows = [line.split(",") for line in content.decode().splitlines()]
        rows = [row[:3] if row[0] == CORRECTED_FIELD else row for row in rows]
        cells = {f"{r}, {c}": cell for r, row in enumerate(rows) for c, cell in enumerate(row)}
        numbers = {key: cell for key, cell in cells.items() if re.match(r"-?\d", cell)}
        values = np.array([complex(cell.replace("i", "j")) for cell in numbers.values()])
        return {key: cells[key] for key in cells.keys() - numbers} | {"values": values.view(float)}
    stream = io.BytesIO(content)
    arrays = np.load(stream) if name.endswith(".npz") else scipy.io.loadmat(stream, squeeze_me=True)
    arrays = {key: np.asarray(arrays[key]) for key in arrays if not key.startswith("__")}
    return {
        key: np.array([a.real, a.imag]) if a.dtype.kind in "fc" else a.tolist()
        for key, a in arrays.items()
    }


@from_the_second
def test_what_fit_writes(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in second_survey.written_by_fit(from_json(case("inputs.json"))).items():
        new, old = fields_of(name, content), fields_of(name, case(f"fit/{name}"))
        old.pop("checksum", None)  # which the last digit of any number changes
        if CORRECTED_FIELD in old:
            assert np.shape(new[CORRECTED_FIELD]) == np.shape(old.pop(CORRECTED_FIELD))
        assert_json(new, old)


def third_results(case, names=None):
    expected = from_json(case("third/results.json"))
    return {path: old for path, old in expected.items() if not names or path.split("/")[1] in names}


@from_the_third
def test_results_of_filters_and_general_matrices(case):
    assert_answers(third_survey.results(from_json(case("inputs.json"))), third_results(case))


@from_the_third
@pytest.mark.parametrize("name", ["fresh", "used"])
@pytest.mark.parametrize("again", [False, True])
def test_pickled_filters_and_general_matrices(name, again, case):
    opened = pickle.loads(case(f"third/{name}.pickle"))
    opened = pickle.loads(pickle.dumps(opened)) if again else opened
    found = third_survey.answers(opened, from_json(case("inputs.json")))
    assert_answers(found, third_results(case, opened))


@from_the_third
def test_saved_models(case, tmp_path):
    given, path = from_json(case("inputs.json")), tmp_path / "model.npz"
    for name in third_survey.models(given):
        path.write_bytes(case(f"third/{name}.npz"))
        for _ in ("as it was saved", "saved again"):
            model = bt.load(path)
            assert_answers(third_survey.answers({name: model}, given), third_results(case, [name]))
            model.save(path)


@from_the_third
@pytest.mark.parametrize("name", ["chosen", "burg", "least-squares"])
def test_a_model_that_the_command_wrote(name, case, tmp_path):
    (path := tmp_path / "model.npz").write_bytes(case(f"fit/{name}.npz"))
    old, model = np.load(path), bt.load(path)
    for key in ("coefs", "noise_cov", "mean", "order"):
        assert np.array_equal(getattr(model, key), old[key])
    assert model.method == old["fit.method"] and np.isfinite(model.stderr).all()


@from_the_third
def test_every_picture_can_be_asked_for_as_before(release):
    old = json.loads(release.read("plot.json"))
    assert_signatures(second_survey.framework_signatures("plot"), old)
