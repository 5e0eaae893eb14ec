"""Records the installed package as a release: ``python -m tests.release.record COMMIT``.

Run it once, with that commit first on ``PYTHONPATH`` and with ``JAX_ENABLE_X64=1``. What it writes
is never edited.
"""

import contextlib
import json
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import blocktoeplitz as bt

from ..matrices import easy, noise
from . import second_survey, survey, third_survey

CASES = {"scalar": (1, 9, float), "real": (3, 5, float), "complex": (2, 6, complex)}


def inputs(m, n, dtype):
    rng, blocks = np.random.default_rng(m), easy(m, n, dtype)
    x = bt.yule_walker(blocks[:3]).simulate(120, rng=rng) + 0.5
    y = np.roll(x, 1, axis=0) @ noise(rng, (m, 2), dtype) + noise(rng, (len(x), 2), dtype)
    return {"blocks": blocks, "b": noise(rng, (m * n, 2), dtype), "x": x, "y": y}


def _plain(array):
    parts = array.view(float) if array.dtype.kind == "c" else array
    return [array.dtype.str, parts.tolist()]


def _as_json(arrays):
    return json.dumps(
        {name: [a.shape, *_plain(np.ascontiguousarray(a).ravel())] for name, a in arrays.items()}
    )


def from_json(text):
    return {
        name: np.array(values, float if "c" in dtype else dtype).view(dtype).reshape(shape)
        for name, (shape, dtype, values) in json.loads(text).items()
    }


def _record_third(archive, folder, given):
    archive.writestr(f"{folder}/results.json", _as_json(third_survey.results(given)))
    for name, content in third_survey.pickles(given).items():
        archive.writestr(f"{folder}/{name}.pickle", content)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, model in third_survey.models(given).items():
            model.save("model.npz")
            archive.write("model.npz", f"{folder}/{name}.npz")
    for framework in second_survey.FRAMEWORKS:
        factorization = third_survey.framework_factor(framework, given["blocks"])
        archive.writestr(f"{folder}/{framework}.pickle", pickle.dumps(factorization))


def record(path):
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("interface.json", json.dumps(survey.interface()))
        archive.writestr("callables.pickle", pickle.dumps(dict(survey.public_callables())))
        for case, shape in CASES.items():
            given = inputs(*shape)
            archive.writestr(f"{case}/inputs.json", _as_json(given))
            archive.writestr(f"{case}/results.json", _as_json(survey.results(given)))
            for name, content in survey.pickles(given).items():
                archive.writestr(f"{case}/{name}.pickle", content)
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                archive.writestr(f"{case}/commands.json", json.dumps(survey.commands(given)))
                survey.objects(given)["factorization"].save("saved.npz")
                archive.write("saved.npz", f"{case}/saved.npz")
                for name, content in second_survey.written_by_fit(given).items():
                    archive.writestr(f"{case}/fit/{name}", content)
            archive.writestr(f"{case}/second/results.json", _as_json(second_survey.results(given)))
            for name, content in second_survey.pickles(given).items():
                archive.writestr(f"{case}/second/{name}.pickle", content)
            _record_third(archive, f"{case}/third", given)
        for framework in (*second_survey.FRAMEWORKS, *third_survey.MODULES):
            signatures = second_survey.framework_signatures(framework)
            archive.writestr(f"{framework}.json", json.dumps(signatures))


if __name__ == "__main__":
    print("Recording", Path(bt.__file__).parent)
    record(Path(__file__).parents[1] / "data" / f"release-{sys.argv[1]}.zip")
