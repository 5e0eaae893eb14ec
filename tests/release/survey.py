"""Asks the package everything that a released program could, through public names alone.

`record` saves the answers of a release, and `test_release` asks again. So a question here is
never changed or removed, and one that a release cannot answer is added under a new name.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import shlex
import warnings

import numpy as np

import blocktoeplitz as bt
from blocktoeplitz.cli import _arguments, main

COMMANDS = [
    "fit series.csv",
    "fit series.csv --order 2 --columns b,a --fs 50 --loading 0.1",
    "fit x.npy --max-order 4 --criterion bic",
    "fit wide.npy --transpose --order 1",
    "factor blocks.npy",
    "factor dense.npy --block-size {m} --loading 0.5",
    "solve blocks.npy b.npy",
    "solve both.npz both.npz --variable R --rhs-variable b --layout blocks",
]


def public_callables():
    for owner, prefix in ((bt, ""), (bt.reference, "reference.")):
        for name in owner.__all__:
            if callable(value := getattr(owner, name)):
                yield prefix + name, value
            if inspect.isclass(value):
                for member in _members(value):
                    if callable(inner := getattr(value, member, None)):
                        yield f"{prefix}{name}.{member}", inner


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("blocktoeplitz")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def parameters(function):
    if inspect.isclass(function) and issubclass(function, Warning):
        return []  # whatever the built-in takes
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _flags(parser):
    return {
        name: [repr(action.default), action.nargs, list(action.choices or [])]
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def interface():
    """Every signature, member, base class and flag."""
    callables = dict(public_callables())
    classes = {name: value for name, value in callables.items() if inspect.isclass(value)}
    top = _arguments.parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    return {
        "signatures": {name: parameters(value) for name, value in callables.items()},
        "members": {name: _members(cls) for name, cls in classes.items()},
        "bases": {
            name: [b.__name__ for b in cls.__mro__ if not b.__module__.startswith("blocktoeplitz.")]
            for name, cls in classes.items()
        },
        "flags": {name: _flags(parser) for name, parser in commands.choices.items()},
    }


def objects(given):
    """One of every public object, made from ``given``: blocks, b, x and y."""
    blocks, x = given["blocks"], given["x"]
    m = blocks.shape[1]
    f = bt.factor(blocks, method="quadratic", loading=0.25)
    fitted = bt.fit_var(x, max_order=4)
    names = [f"c{channel}" for channel in range(m)]
    by_hand = bt.VARModel(bt.yule_walker(blocks[:3]).coefs, blocks[0], mean=x[0], names=names)
    try:
        bt.factor(np.concatenate([blocks, 3 * blocks[:1]]))
    except bt.NotPositiveDefiniteError as caught:
        error = caught
    return {
        "matrix": bt.BlockToeplitz(blocks),
        "factorization": f,
        "superfast": bt.factor(blocks[:-2], method="superfast").extend(blocks[-2:]),
        "hermitian": bt.factor_hermitian(f.matrix.to_dense()[:4, :4]),
        "operator": f.inverse_operator(),
        "reflection": f.reflection,
        "entry": f.reflection.at(1, 4),
        "predictors": f.predictors(2),
        "polynomials": f.polynomials(1, 4),
        "inverse_factor": f.inverse_factor("lower"),
        "fitted": fitted,
        "loaded_fit": bt.fit_var(x.reshape(4, -1, m), 2, demean=False, loading=0.1),
        "yule_walker": bt.yule_walker(blocks[:4]),
        "by_hand": by_hand,
        "forecast": fitted.forecast(x, 3),
        "law": bt.StationaryGaussian(blocks.ravel() if m == 1 else blocks),
        "law_of_factorization": bt.StationaryGaussian(f),
        "recursion": bt.reference.block_toeplitz(blocks[:2]),
        "error": error,
    }


def _of_operator(operator, b):
    return {
        "shape": operator.shape,
        "dtype": str(operator.dtype),
        "products": [operator @ b, operator.matvec(b[:, 0]), operator.H @ b, operator.T @ b],
        "from_left": [operator.rmatvec(b[:, 0]), b.T @ operator],
    }


def _of_factorization(f, given):
    b = given["b"][: f.matrix.shape[0]]
    names = ("matrix", "loading", "method", "logdet", "logdets", "reflection")
    calls = ("predictors", "inverse", "inverse_diagonal", "inverse_operator", "cholesky", "cond")
    return {
        **{name: getattr(f, name) for name in names},
        **{name: getattr(f, name)() for name in calls},
        "solve": [f.solve(b), f.solve(b[:, 0]), f.solve(1j * b, refine=False)],
        "whiten": [f.whiten(b), f.colorize(b[:, 0])],
        "lowest": f.predictors(0),
        "polynomials": f.polynomials(1, 3),
        "inverse_factor": [f.inverse_factor("lower"), f.inverse_factor("upper")],
        "extend": f.extend(0 * f.matrix.blocks[:1]).logdets,
    }


def _of_model(model, x):
    names = ("coefs", "noise_cov", "mean", "order", "names", "criteria", "partial_autocorrelation")
    return {
        **{name: getattr(model, name) for name in names},
        "autocovariance": model.autocovariance(6),
        "spectrum": [model.spectrum([0, 0.3]), model.coherence([1, 2], fs=10)],
        "forecast": model.forecast(x, 2),
        "residuals": model.residuals(x[:9]),
        "simulate": model.simulate(7, rng=1),
        "summary": model.summary(),
    }


def _parts(value, given):
    """What can be asked of a value, by name; None if it is plain data."""
    if isinstance(value, bt.Factorization):
        return _of_factorization(value, given)
    if isinstance(value, bt.VARModel):
        return _of_model(value, given["x"])
    if isinstance(value, bt.StationaryGaussian):
        x = given["x"][: 2 * len(given["blocks"])].reshape(2, *given["blocks"].shape[:2])
        draws = [value.sample(rng=2), value.sample((2, 1), rng=3)]
        return {"logpdf": [value.logpdf(x), value.logpdf(x[0])], "grad": value.logpdf_grad(x)} | {
            "sample": draws
        }
    if hasattr(value, "matvec"):
        parts = _of_operator(value, given["b"][: value.shape[0]])
        if isinstance(value, bt.BlockToeplitz):
            parts["blocks"] = [value.blocks, value.block_size, value.n_blocks, value.to_dense()]
        return parts
    if isinstance(value, Exception):
        return {"minor": value.minor, "message": str(value)}
    if isinstance(value, bt.reference.Recursion):
        tables = dataclasses.asdict(value)
        return {name: np.array([t[key] for key in sorted(t)]) for name, t in tables.items()}
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return parts | ({"at": value.at(2, 3)} if isinstance(value, bt.Reflection) else {})
    if hasattr(value, "_asdict"):
        return value._asdict() | {"as_tuple": list(value)}
    return (
        dict(enumerate(value))
        if isinstance(value, list)
        else value
        if type(value) is dict
        else None
    )


def answers(value, given, path=""):
    """A flat mapping from the path of each question to its answer, as an array."""
    if (parts := _parts(value, given)) is None:
        return {path: np.asarray("None" if value is None else value)}
    found = {}
    for name, part in parts.items():
        found |= answers(part, given, f"{path}/{name}")
    return found


def functions(given):
    """The functions that `objects` leaves out."""
    blocks, b, x, y = (given[name] for name in ("blocks", "b", "x", "y"))
    m, stack = blocks.shape[1], np.array([blocks, 2 * blocks])
    f = bt.factor(blocks)
    return {
        "solve": [bt.solve(blocks, b), bt.solve(stack, b[:, 0], loading=0.5, workers=1)],
        "logdet": [bt.logdet(blocks), bt.logdet(stack, method="quadratic")],
        "inverse": [bt.inverse(blocks), bt.inverse(stack[:, :2])],
        "from_row": bt.BlockToeplitz.from_row(blocks).blocks,
        "from_dense": bt.BlockToeplitz.from_dense(f.matrix.to_dense(), m).blocks,
        "from_reflection": bt.from_reflection(np.arange(1, m + 1), f.reflection.rho).blocks,
        "hermitian": bt.reference.hermitian(f.matrix.to_dense()[:4, :4]),
        "autocovariance": [bt.autocovariance(x, 5), bt.autocovariance(x[None], 1, demean=False)],
        "criterion": [bt.fit_var(x, criterion=name).order for name in ("aic", "bic", "hqic")],
        "wiener_filter": [bt.wiener_filter(x, y, 3), bt.wiener_filter(x, y[:, 0], 2, loading=0.5)],
    }


def results(given):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return answers(objects(given) | {"functions": functions(given)}, given)


def pickles(given):
    """Each object as it is made, and again once it has been used and holds what it computed."""
    made = objects(given)
    fresh = pickle.dumps(made)
    answers(made, given)
    return {"fresh": fresh, "used": pickle.dumps(made)}


def commands(given):
    """What each command prints with ``--json``. Its files are written to the current folder."""
    blocks, b, x = given["blocks"], given["b"], given["x"]
    arrays = {"x": x, "wide": x.T, "blocks": blocks, "b": b}
    for name, array in (arrays | {"dense": bt.BlockToeplitz(blocks).to_dense()}).items():
        np.save(name, array)
    np.savez("both", R=blocks, b=b[:, 0])
    table = np.column_stack([x[:, 0], given["y"][:, 0]]).real
    np.savetxt("series.csv", table, delimiter=",", header="a,b", comments="")
    printed = {}
    for line in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*shlex.split(line.format(m=blocks.shape[1])), "--json"]) == 0
        printed[line] = json.loads(out.getvalue())
    return printed
