"""The questions that ffbabea was the first release to answer. As in `survey`, none ever changes."""

import contextlib
import importlib
import io
import pickle
import shlex
import warnings
from pathlib import Path

import numpy as np

import blocktoeplitz as bt
from blocktoeplitz.cli import main

from . import survey

METHODS = ("yule-walker", "burg", "least-squares")
FRAMEWORKS = ("torch", "jax")
FIT_LINES = {
    "chosen": "fit x.npy --max-order 4",
    "burg": "fit series.csv --order 2 --method burg --fs 50 --granger",
    "least-squares": "fit x.npy --order 2 --method least-squares --loading 0.1",
}
FIT_SUFFIXES = ("npz", "json", "mat", "csv")


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def with_gaps(x):
    gapped = x.copy()
    gapped[[3, len(x) // 2], 0] = np.nan
    return gapped


def objects(given):
    """A model from every estimator and kind of recording, and the new types of result."""
    x, blocks = given["x"], given["blocks"]
    made = {}
    with quietly():
        for method in METHODS:
            made[f"{method} chosen"] = bt.fit_var(x, max_order=3, method=method)
            made[f"{method} trials"] = bt.fit_var([x[:50], x[50:]], 2, method=method, loading=0.1)
            made[f"{method} gaps"] = bt.fit_var(
                with_gaps(x), 1, method=method, nan_policy="omit", demean=False
            )
    made["test"] = made["burg trials"].whiteness(x, 6)
    made["conditional"] = bt.StationaryGaussian(blocks).condition(with_gaps(x[: len(blocks)]))
    return made


def _of_model(model, x):
    freqs = [0, 0.3]
    parts = {name: getattr(model, name) for name in ("intercept", "method")} | {
        "impulse_response": [model.impulse_response(3), model.impulse_response(2, orthogonal=True)],
        "whiteness": model.whiteness(x, 6),
        "granger": [model.granger(), model.granger_spectrum(freqs)],
        "directed": [model.pdc(freqs), model.dtf(freqs)],
    }
    if model.order:
        parts["stderr"] = model.stderr
    if model.order and x.shape[1] > 1:
        parts["granger_test"] = model.granger_test(0, 1)
    return parts


def answers(made, given):
    """As `survey.answers`, with the later members of each model too."""
    with quietly():
        later = {
            name: _of_model(value, given["x"])
            for name, value in made.items()
            if isinstance(value, bt.VARModel)
        }
        return survey.answers(made, given) | survey.answers(later, given)


def _functions(given):
    blocks, x, y = given["blocks"], given["x"], given["y"]
    law, gapped = bt.StationaryGaussian(blocks), with_gaps(x[: len(blocks)])
    return {
        "predictors": bt.predictors(np.array([blocks, 2 * blocks]), loading=0.5),
        "omitted": [
            law.logpdf(gapped, nan_policy="omit"),
            law.logpdf_grad(gapped, nan_policy="omit"),
            bt.autocovariance(with_gaps(x), 3, nan_policy="omit"),
        ],
        "wiener_filter": [
            bt.wiener_filter(x, y, 3, mode="valid", demean=True),
            bt.wiener_filter(x, y, 2, loading=[0.1, 1]),
        ],
    }


def results(given):
    with quietly():
        return answers(objects(given) | {"functions": _functions(given)}, given)


def pickles(given):
    made = objects(given)
    fresh = pickle.dumps(made)
    answers(made, given)
    return {"fresh": fresh, "used": pickle.dumps(made)}


def written_by_fit(given):
    """The bytes that ``fit -o`` writes, by file name. It works in the current folder."""
    survey.commands(given)  # for its input files
    written = {}
    for name, line in FIT_LINES.items():
        for path in (Path(f"{name}.{suffix}") for suffix in FIT_SUFFIXES):
            with contextlib.redirect_stdout(io.StringIO()):
                assert main([*shlex.split(line), "-o", path.name]) == 0
            written[path.name] = path.read_bytes()
    return written


def framework_signatures(framework):
    module = importlib.import_module(f"blocktoeplitz.{framework}")
    return {name: survey.parameters(getattr(module, name)) for name in module.__all__}
