"""The questions that 937c134 was the first release to answer. As in `survey`, none ever changes."""

import importlib
import pickle

import numpy as np

import blocktoeplitz as bt

from . import second_survey, survey

MODULES = ("plot",)


def _general(given):
    blocks = given["blocks"]
    row = 0.5 * blocks.swapaxes(1, 2)
    return {
        "square": bt.GeneralBlockToeplitz(blocks, row),
        "hermitian": bt.GeneralBlockToeplitz(-blocks),
        "tall": bt.GeneralBlockToeplitz(blocks, row[:2]),
        "wide": bt.GeneralBlockToeplitz(blocks[:3], row),
    }


def models(given):
    """Whatever has a saved format of its own, apart from a factorization."""
    x, y = given["x"], given["y"]
    names = [f"c{channel}" for channel in range(x.shape[1])]
    with second_survey.quietly():
        made = {
            f"var {method}": bt.fit_var(x, max_order=3, method=method, names=names)
            for method in second_survey.METHODS
        }
        return made | {
            "var loaded": bt.fit_var([x[:50], x[50:]], 2, method="burg", loading=0.1),
            "var by hand": bt.VARModel(made["var burg"].coefs, given["blocks"][0], mean=x[0]),
            "filter": bt.fit_filter(x, y, (-1, 2)),
            "filter chosen": bt.fit_filter(x, y, (0, 2), loading=[0.01, 1, 100], folds=3),
            "filter gaps": bt.fit_filter(
                second_survey.with_gaps(x), y, (1, 3), mode="valid", nan_policy="omit"
            ),
            "filter smooth": bt.fit_filter(x, y, (0, 4), loading=0.5, penalty="smooth"),
        }


def _interval(model, x):
    return model.bootstrap(x, lambda fitted: fitted.coefs, n_resamples=5, rng=0)


def objects(given):
    made = models(given)
    with second_survey.quietly():
        return made | _general(given) | {"interval": _interval(made["var burg"], given["x"])}


def _of_matrix(matrix, b):
    b, x = b[: matrix.shape[0]], b[: matrix.shape[1]]
    parts = {
        "dense": [matrix.to_dense(), matrix.T.to_dense(), matrix.H.to_dense()],
        "products": [matrix @ x, matrix.H @ b],
        "lstsq": [matrix.lstsq(b), matrix.lstsq(b[:, 0], loading=0.5)],
    }
    return parts | ({"solve": matrix.solve(b)} if len(b) == len(x) else {})


def _of_filter(model, x, y):
    names = ("taps", "lags", "intercept", "loading", "scores", "names")
    parts = {name: getattr(model, name) for name in names}
    return parts | {"predict": model.predict(x), "score": model.score(x, y)}


def _of_model(model, x):
    names = ("coefs", "noise_cov", "mean", "names", "criteria", "method", "intercept")
    parts = {name: getattr(model, name) for name in names} | {
        "variance_decomposition": model.variance_decomposition(3),
        "forecast": model.forecast(x, 2),
    }
    if model.method and model.order:
        parts["stderr"] = model.stderr
        if x.shape[1] > 1:
            parts["groups"] = [model.granger([0], [1]), model.granger_test([0], 1, lags=1)]
    return parts


def _parts(value, given):
    if isinstance(value, bt.GeneralBlockToeplitz):
        return _of_matrix(value, given["b"])
    if isinstance(value, bt.FilterModel):
        return _of_filter(value, given["x"], given["y"])
    return _of_model(value, given["x"]) if isinstance(value, bt.VARModel) else value


def answers(made, given):
    with second_survey.quietly():
        return survey.answers({name: _parts(value, given) for name, value in made.items()}, given)


def _functions(given):
    blocks, b = given["blocks"], given["b"][: len(given["blocks"])]
    c, r = blocks[:, 0, 0], 0.5 * blocks[:, -1, 0]
    return {
        "solve_toeplitz": [bt.solve_toeplitz(c, b), bt.solve_toeplitz((c, r), b[:, 0])],
        "matmul_toeplitz": bt.matmul_toeplitz((c[:3], r), b),
        "fisher": bt.StationaryGaussian(blocks).fisher(np.array([blocks, blocks.conj()])),
    }


def results(given):
    return answers(objects(given) | {"functions": _functions(given)}, given)


def pickles(given):
    made = objects(given)
    fresh = pickle.dumps(made)
    answers(made, given)
    return {"fresh": fresh, "used": pickle.dumps(made)}


def framework_factor(framework, blocks):
    """A factorization from PyTorch's module, or from JAX's, which must have x64 on."""
    array = importlib.import_module({"torch": "torch", "jax": "jax.numpy"}[framework]).asarray
    return importlib.import_module(f"blocktoeplitz.{framework}").factor(array(blocks), loading=0.25)
