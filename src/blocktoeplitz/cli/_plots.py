"""The pictures. Imported only for ``--plot``."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import Factorization, VARModel
from .._base.arrays import Array
from .._base.atomic import replacing
from ._files.writing import suffix

_MOST_LINES = 10  # as many as there are colours
_MOST_TICK_LABELS = 40
_MOST_COLUMNS = 600
_LONGEST_NAME = 20
_STYLE: Any = {
    "text.parse_math": False,  # a channel's name is text, whatever signs it holds
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",
}


@contextmanager
def _panels(path: str, title: str, widths: list[float], height: float = 4.4) -> Iterator[Any]:
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(max(13, 4.3 * len(widths)), height), layout="constrained")
        figure.suptitle(title)
        yield figure.subplots(1, len(widths), width_ratios=widths)
        with replacing(path) as stream:
            figure.savefig(stream, format=suffix(path)[1:], dpi=110)


def _whole_numbers(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _lines(axes: Any, x: Array, columns: Array, labels: Sequence[str], **style: Any) -> None:
    lines = axes.plot(x, columns, linewidth=1.2, **style)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 3}
    # Matplotlib before 3.10 leaves out any label that it is given with a leading underscore.
    for text, label in zip(
        axes.legend(lines, [" "] * len(lines), **place).texts, labels, strict=True
    ):
        text.set_text(label)


def _name_ticks(axis: Any, names: Sequence[str], **style: Any) -> None:
    every = -(-len(names) // _MOST_TICK_LABELS)
    axis.set_ticks(range(0, len(names), every), names[::every], fontsize=7, **style)


def _map(axes: Any, values: Array, label: str, **style: Any) -> None:
    image = axes.imshow(values, aspect="auto", interpolation="nearest", **style)
    axes.figure.colorbar(image, ax=axes, label=label)


def _pairs(axes: Any, values: Array, names: Sequence[str], label: str) -> None:
    _map(axes, np.where(np.eye(len(names)), np.nan, values), label, vmin=0)
    _name_ticks(axes.xaxis, names, rotation=90)
    _name_ticks(axes.yaxis, names)


def _draw_criteria(axes: Any, model: VARModel) -> None:
    criteria = model.criteria or {}
    values = np.column_stack([values - values.min() for values in criteria.values()])
    _lines(axes, np.arange(len(values)), values, [name.upper() for name in criteria], marker=".")
    axes.axvline(model.order, color="0.5", linestyle=":")
    # The first orders are often worse by orders of magnitude, and would flatten the rest.
    axes.set_yscale("symlog", linthresh=10)
    axes.set_ylim(bottom=-0.5)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    _whole_numbers(axes.xaxis)
    axes.set(title="Criteria by order", xlabel="order", ylabel="above its least value")


def draw_model(path: str, model: VARModel, fs: float | None, granger: Array | None) -> None:
    m, rate = len(model.mean), fs or 1.0
    names = [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        for name in model.names or [f"x{channel}" for channel in range(m)]
    ]
    lowest = -0.5 if np.iscomplexobj(model.coefs) else 0.0
    freqs = rate * np.linspace(lowest, 0.5, 1025 if m <= 40 else 129)
    along = f"frequency ({'Hz' if fs else 'cycles per sample'})"
    levels = 10 * np.log10(model.spectrum(freqs, fs=rate).diagonal(axis1=1, axis2=2).real)
    coherence, pairs = model.coherence(freqs, fs=rate), list(combinations(range(m), 2))
    title, height = f"VAR of order {model.order}", 4.4 if m <= 20 else 5.6
    widths = [0.8, 1.1, 1.1] + [1.1] * (granger is not None)
    with _panels(path, title, widths, height) as (left, middle, right, *further):
        if granger is not None:
            _pairs(further[0], granger, names, "log ratio")
            further[0].set(title="Granger causality", xlabel="from", ylabel="to")
        _draw_criteria(left, model)
        middle.set(title="Spectra", xlabel=along)
        if m <= _MOST_LINES:
            _lines(middle, freqs, levels, names)
            middle.set(ylabel="density (dB)", xlim=freqs[[0, -1]])
        else:
            _map(middle, levels.T, "density (dB)", extent=(freqs[0], freqs[-1], m - 0.5, -0.5))
            _name_ticks(middle.yaxis, names)
        if m == 1:
            partial = model.partial_autocorrelation.ravel()
            is_complex = np.iscomplexobj(partial)
            right.bar(np.arange(len(partial)) + 1, np.abs(partial) if is_complex else partial)
            right.axhline(0, color="0.5", linewidth=0.8)
            right.set(title="Partial autocorrelation" + " (magnitude)" * is_complex, xlabel="lag")
            _whole_numbers(right.xaxis)
        elif len(pairs) <= _MOST_LINES:
            curves = np.column_stack([coherence[:, i, j] for i, j in pairs])
            _lines(right, freqs, curves, [f"{names[i]}, {names[j]}" for i, j in pairs])
            right.set(title="Coherence", xlabel=along, ylim=(0, 1), xlim=freqs[[0, -1]])
        else:
            # Nearly every pair of a real recording comes close to 1 at some frequency.
            _pairs(right, coherence.mean(axis=0), names, "magnitude squared")
            right.set(title="Coherence, averaged over frequency")


def draw_factorization(path: str, factorization: Factorization) -> None:
    m, n = factorization.matrix.block_size, factorization.matrix.n_blocks
    sizes = np.abs(factorization.reflection.rho)
    # Each pixel shows its largest coefficient, so that a lone one is not lost.
    pooled = np.maximum.reduceat(sizes, range(0, m * n, -(-m * n // _MOST_COLUMNS)), axis=1)
    errors = 10 / np.log(10) * np.diff(factorization.logdets, prepend=0.0) / m
    with _panels(path, f"{n} blocks of size {m}", [1.7, 1]) as (left, right):
        scale = PowerNorm(0.5, 0, sizes.max() or 1)
        _map(left, pooled, "|rho|", norm=scale, extent=(-0.5, m * n - 0.5, m - 0.5, -0.5))
        left.set(title="Reflection coefficients |rho[k, l]|", xlabel="l", ylabel="k")
        right.plot(errors, marker="." if n <= 100 else "")
        right.set(title="Prediction error by order", xlabel="order")
        right.set(ylabel="variance (dB)" if m == 1 else "geometric mean of the variances (dB)")
        for axis in (left.xaxis, left.yaxis, right.xaxis):
            _whole_numbers(axis)
