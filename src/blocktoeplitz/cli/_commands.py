"""The commands. Each returns what goes to standard output."""

import math
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

import blocktoeplitz as bt

from .._base.arrays import Array
from .._base.errors import about
from .._solvers.krylov import largest_eigenvalue
from ..timeseries._var import storage
from ..timeseries._var.summary import is_brief, strongest_links
from ._compiling import announced, compile_kernels
from ._console import Console, naming
from ._files import missing, reading, writing
from ._files.layout import to_matrix
from ._files.source import STANDARD_INPUT, Data, Source

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def _source(path: str, arguments: Namespace, console: Console) -> Source:
    """Each flag goes to the field of the same name."""
    if arguments.decimal is not None and arguments.decimal == arguments.thousands:
        raise ValueError("--decimal and --thousands must differ")
    flags = {name: x for name, x in vars(arguments).items() if name in Source._fields}
    flags["missing"] = flags.get("missing") or ()
    flags["decimal"] = arguments.decimal or {",": ".", ".": ","}.get(arguments.thousands)
    return Source(path, console.say, arguments.command == "fit", console.progress, **flags)


def _prepare(arguments: Namespace, formats: Sequence[str], *inputs: str) -> ModuleType | None:
    """Refuse a bad output before any work is done. Return what draws, if ``--plot`` is given."""
    if arguments.output is not None:
        writing.check_target(arguments.output, formats, inputs)
    if getattr(arguments, "plot", None) is None:
        return None
    writing.check_target(arguments.plot, _PLOT_FORMATS, inputs)
    return import_module("._plots", __package__)


def _model_rows(model: bt.VARModel, links: dict[str, Array]) -> Iterator[list[Any]]:
    names = model.names or ()
    yield ["quantity", "lag", "channel", *names]
    yield ["mean", "", "", *model.mean.tolist()]
    for lag, weights in enumerate(model.coefs.tolist(), 1):
        yield from (["coefs", lag, name, *row] for name, row in zip(names, weights, strict=True))
    for quantity, matrix in ({"noise_cov": model.noise_cov} | links).items():
        yield from ([quantity, "", n, *row] for n, row in zip(names, matrix.tolist(), strict=True))


def _save_model(path: str, model: bt.VARModel, more: dict[str, Any], has_names: bool) -> None:
    arrays = storage.to_arrays(model.__getstate__() | {f"_{key}": x for key, x in more.items()})
    if not has_names:  # the entry is only for names that the file gave
        arrays["numbered_names"] = arrays.pop("names")
    storage.save(arrays, path)


def _fit_model(data: Data, arguments: Namespace, source: Source) -> bt.VARModel:
    values, m = data.values, data.as_columns.shape[-1]
    # A channel with no name goes by the number that --columns takes.
    positions, noun = data.positions or range(m), "row" if arguments.transpose else "column"
    labels = [f"{noun} {label!r}" for label in data.names or positions]
    names = data.names or [f"x{position}" for position in positions]
    with naming(source.name, labels):
        if values.ndim == 2 and 0 < len(values) < m:
            remedy = f"{'leave out' if arguments.transpose else 'pass'} --transpose"
            raise ValueError(
                f"{len(values)} samples of {m} channels look like channels by time; "
                + ("choose fewer --columns, or pass other --axes" if data.axes else remedy)
            )
        if values.ndim > 3:
            raise ValueError(f"its shape is {values.shape}; say what each axis is with --axes")
        missing.require_samples(values, labels)
        missing.warn_of_placeholders(values, labels, source)
        if data.axes:  # then short trials of many channels are no sign of a mistake
            warnings.filterwarnings("ignore", ".*looks like channels by time")
        return bt.fit_var(
            values if data.trial_starts is None else np.split(values, data.trial_starts),
            arguments.order,
            max_order=arguments.max_order,
            criterion=arguments.criterion,
            loading=arguments.loading,
            method=arguments.method,
            names=names,
            nan_policy="omit" if arguments.skip_missing else "raise",
        )


def _links(model: bt.VARModel, source: Source) -> dict[str, Array]:
    """The p-values, with 1 on the diagonal; and the causality, unless the model has none."""
    links, pvalues = {}, np.ones(model.noise_cov.shape)
    try:
        links["granger"] = model.granger()
    except ValueError as error:
        source.note(f"{error}. Only the p-values are given")
    if model.order:
        pvalues = model.granger_tests().pvalue
        np.fill_diagonal(pvalues, 1)
    return links | {"granger_pvalues": pvalues}


def fit(arguments: Namespace, console: Console) -> str:
    plots = _prepare(arguments, writing.RESULT_FORMATS, arguments.series)
    console.stage("reading")
    source = _source(arguments.series, arguments, console)
    data = reading.read_numbers(source)
    console.stage("fitting")
    model = _fit_model(data, arguments, source)
    fs = model._fs = arguments.fs or data.fs
    keys = ("order", "names", "mean", "coefs", "noise_cov", "criteria")
    fields = {key: getattr(model, key) for key in keys} | {"fs": fs or 1.0}
    fields["names"] = data.names and model.names
    links = {}
    if arguments.granger:
        with about(source.name):
            links = _links(model, source)
        fields |= {"granger": None} | links
    console.stage("writing")
    if arguments.output and writing.suffix(arguments.output) == ".npz":
        _save_model(arguments.output, model, {"fs": fields["fs"]} | links, bool(data.names))
    elif arguments.output:
        writing.write(arguments.output, fields, _model_rows(model, links))
    if plots:
        plots.draw_model(arguments.plot, model, "granger" in links)
    if arguments.json:
        return writing.to_json(fields)
    ending = [f"Sampling rate {fs:g} Hz"] if fs else []
    if is_brief(model.order, len(model.mean)):
        ending.append("--json and -o give all of the coefficients")
    parts = [model.summary()]
    if links:
        causality, pvalues = links.get("granger"), links["granger_pvalues"]
        parts.append(strongest_links(model.names or (), causality, pvalues))
    return "\n\n".join(filter(None, [*parts, "\n".join(ending)]))


def _read_and_factor(source: Source, arguments: Namespace, console: Console) -> bt.Factorization:
    console.stage("reading")
    found = reading.read(source)
    console.stage("factoring")
    with about(source.name):
        if not isinstance(found, bt.Factorization):
            matrix = to_matrix(found, arguments.layout, arguments.block_size)
        elif arguments.block_size not in (None, m := found.matrix.block_size):
            raise ValueError(f"its block size is {m}, not {arguments.block_size}")
        elif arguments.loading:
            source.note(f"factoring again, with this loading on top of the saved {found.loading:g}")
            matrix = found.matrix
        else:
            return found
        return bt.factor(matrix, loading=arguments.loading, progress=console.progress)


def _describe(factorization: bt.Factorization) -> tuple[dict[str, Any], list[str]]:
    matrix = factorization.matrix
    fields = {
        "size": matrix.shape[0],
        "block_size": matrix.block_size,
        "n_blocks": matrix.n_blocks,
        "method": factorization.method,
        "loading": factorization.loading,
        "logdet": factorization.logdet,
    }
    lines = ["size                 {size} (n = {n_blocks}, m = {block_size})".format(**fields)]
    lines += [f"loading              {factorization.loading:g}"] * bool(factorization.loading)
    return fields, lines


def factor(arguments: Namespace, console: Console) -> str:
    plots = _prepare(arguments, [".npz"], arguments.matrix)
    source = _source(arguments.matrix, arguments, console)
    factorization = _read_and_factor(source, arguments, console)
    console.stage("writing")
    fields, lines = _describe(factorization)
    sizes, condition = np.abs(factorization.reflection.rho), factorization.cond()
    k, l = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
    fields |= {"cond": condition if math.isfinite(condition) else None}
    fields |= {"max_abs_rho": sizes[k, l], "max_abs_rho_at": [k, l]}
    lines += [
        f"log-determinant      {fields['logdet']:.13g}",
        f"condition            about {condition:.3g}",
        f"largest coefficient  |rho[{k}, {l}]| = {sizes[k, l]:.6g}",
    ]
    if arguments.output:
        factorization.save(arguments.output)
    if plots:
        plots.draw_factorization(arguments.plot, factorization)
    return writing.to_json(fields) if arguments.json else "\n".join(lines)


def _norms(columns: Array) -> Array:
    return np.hypot.reduce(np.abs(columns), axis=0)  # squaring could overflow


def _backward_error(matrix: bt.BlockToeplitz, x: Array, b: Array) -> float:
    norm = largest_eigenvalue(matrix.__matmul__, np.random.default_rng(0).standard_normal(len(b)))
    scale = norm * _norms(x) + _norms(b)
    return float(np.max(_norms(matrix @ x - b) / np.where(scale > 0, scale, 1), initial=0))


def _system_sources(arguments: Namespace, console: Console) -> tuple[Source, Source]:
    """MATRIX and RHS. ``--variable`` and ``--sheet`` go to whichever file can use them."""
    paths = [arguments.matrix, arguments.rhs]
    if paths == [STANDARD_INPUT] * 2:
        raise ValueError("only one of MATRIX and RHS can be standard input")
    variables = [arguments.variable, arguments.rhs_variable]
    if variables[1] is None and list(map(reading.holds_variables, paths)) == [False, True]:
        variables.reverse()
    books = list(map(reading.holds_sheets, paths))
    sheets = [arguments.sheet if is_book or not any(books) else None for is_book in books]
    matrix, rhs = (_source(path, arguments, console) for path in paths)
    return (
        matrix._replace(variable=variables[0], sheet=sheets[0], columns=None, exclude=None),
        rhs._replace(variable=variables[1], sheet=arguments.rhs_sheet or sheets[1]),
    )


def solve(arguments: Namespace, console: Console) -> str:
    _prepare(arguments, (*writing.RESULT_FORMATS, ".npy"), arguments.matrix, arguments.rhs)
    matrix_source, rhs_source = _system_sources(arguments, console)
    console.stage("reading")
    b, names, *_ = reading.read_numbers(rhs_source)
    factorization = _read_and_factor(matrix_source, arguments, console)
    console.stage("solving")
    size = factorization.matrix.shape[0]
    if b.shape in ((1, size), (size, 1)):
        names, b = names if b.shape[1] == 1 else None, b.ravel()
    with about(rhs_source.name):
        x = factorization.solve(b)
    fields, lines = _describe(factorization)
    error = _backward_error(factorization.matrix, x, b.astype(x.dtype))
    fields |= {"backward_error": error, "x": x}
    lines.append(f"backward error       {error:.2g}")
    rows = ([names] if names else []) + x.reshape(size, -1).tolist()
    console.stage("writing")
    if arguments.output:
        writing.write(arguments.output, fields, rows)
    else:
        lines += ["", writing.to_table(rows, "\t").rstrip("\n")]
    return writing.to_json(fields) if arguments.json else "\n".join(lines)


def run(arguments: Namespace, console: Console) -> str:
    commands = {"fit": fit, "factor": factor, "solve": solve, "compile": compile_kernels}
    with announced(console):
        return commands[arguments.command](arguments, console)
