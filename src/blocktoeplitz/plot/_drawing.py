"""The style, and the marks and layouts that the pictures are made of."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._base import checks
from .._base.arrays import Array

MOST_LINES = 10  # as many as there are colours
MOST_PANELS = 6  # along a side of a grid
_MOST_TICK_LABELS = 40
_LONGEST_NAME = 20
_STYLE: Any = {
    "text.parse_math": False,  # a channel's name is text, whatever signs it holds
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "svg.fonttype": "none",
}


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it even if pyplot was never imported."""
        self.savefig(stream := io.BytesIO(), format="png", dpi=100)
        return stream.getvalue()


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE):
        yield _Shown(figsize=(width, height), layout="constrained")


@contextmanager
def panel(ax: Any, channels: int = 1) -> Iterator[Any]:
    """Those axes, or else the axes of a new figure."""
    with matplotlib.rc_context(_STYLE):
        if ax is None:
            with new_figure(6.4, 4.4 if channels <= 20 else 5.6) as figure:
                ax = figure.subplots()
        yield ax


def labels(names: Sequence[str] | None, count: int, letter: str = "x") -> list[str]:
    return [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        for name in names or [f"{letter}{channel}" for channel in range(count)]
    ]


def rate(fs: float | None) -> float:
    if fs is not None and checks.real_number(fs, "fs") <= 0:
        raise ValueError(f"fs must be positive, not {fs}")
    return float(fs or 1)


def whole_numbers(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def lines(
    ax: Any, x: Array, columns: Array, names: Sequence[str], title: str, **style: Any
) -> None:
    """With a legend below, in a box of its own so that it never joins its neighbour's."""
    drawn = ax.plot(x, columns, linewidth=1.2, **style)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "title": title}
    ncols = 3 if max(map(len, names)) < 11 else 2
    legend = ax.legend(drawn, [" "] * len(drawn), ncols=ncols, **place)
    # Matplotlib before 3.10 leaves out any label that it is given with a leading underscore.
    for text, name in zip(legend.texts, names, strict=True):
        text.set_text(name)


def colour_map(
    ax: Any, values: Array, label: str, rows: Sequence[str] = (), columns: Any = (), **style: Any
) -> None:
    """``rows`` and ``columns`` are names. Or ``columns`` is an array of evenly spaced places."""
    if isinstance(columns, np.ndarray):
        half = (columns[1] - columns[0]) / 2 if len(columns) > 1 else 0.5
        style["extent"] = columns[0] - half, columns[-1] + half, len(values) - 0.5, -0.5
        columns = ()
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **style)
    ax.figure.colorbar(image, ax=ax, label=label)
    for axis, names, angle in ((ax.yaxis, rows, 0), (ax.xaxis, columns, 90)):
        if every := -(-len(names) // _MOST_TICK_LABELS):
            places = range(0, len(names), every)
            axis.set_ticks(places, names[::every], fontsize=7, parse_math=False, rotation=angle)


def signed_map(ax: Any, values: Array, label: str, rows: Sequence[str], columns: Any) -> None:
    """A `colour_map` that is white at zero."""
    colour_map(ax, values, label, rows, columns, cmap="RdBu_r", norm=CenteredNorm())


def pairs(ax: Any, values: Array, names: Sequence[str], label: str) -> None:
    colour_map(ax, np.where(np.eye(len(names)), np.nan, values), label, names, names, vmin=0)


def title_of(words: str, values: Array) -> str:
    return words + " (real part)" * np.iscomplexobj(values)


def _grid(figure: Figure, times: Array, curves: list[Array], names: Any, in_samples: bool) -> None:
    """A panel for each pair. ``curves`` is the values, and then any band's two edges."""
    panels = figure.subplots(*curves[0].shape[1:], sharex=True, sharey="row", squeeze=False)
    for (i, j), ax in np.ndenumerate(panels):
        ax.axhline(0, color="0.6", linewidth=0.8)
        if len(curves) > 1:
            ax.fill_between(times, curves[1][:, i, j], curves[2][:, i, j], alpha=0.25, linewidth=0)
        ax.plot(times, curves[0][:, i, j], linewidth=1.2)
        ax.set(title=f"from {names[1][j]}" * (i == 0), ylabel=f"to {names[0][i]}" * (j == 0))
        if in_samples:
            whole_numbers(ax.xaxis)


def _maps(figure: Figure, times: Array, values: Array, names: Any, along: str) -> None:
    """For many channels: a map over time for each of a few, or else each pair's peak."""
    counts = values.shape[1:]
    if min(counts) > MOST_PANELS:
        peaks = np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], 0)[0]
        signed_map(ax := figure.subplots(), peaks, "value furthest from zero", *names)
        ax.set(xlabel="from", ylabel="to")
        return
    few, words = int(counts[1] <= counts[0]), ("to", "from")
    for c, ax in enumerate(figure.subplots(1, counts[few], squeeze=False)[0]):
        signed_map(ax, values.take(c, 1 + few).T, "", names[1 - few], times)
        ax.set(title=f"{words[few]} {names[few][c]}", xlabel=along, ylabel=words[1 - few])


def responses(title: str, lags: Array, curves: list[Array], names: Any, fs: float | None) -> Figure:
    """Of ``(time, to, from)`` arrays; of complex ones, the real part."""
    rows, columns = curves[0].shape[1:]
    times, along = lags / rate(fs), f"lag ({'s' if fs else 'samples'})"
    is_grid = max(rows, columns) <= MOST_PANELS
    count = min(rows, columns) if min(rows, columns) <= MOST_PANELS else 1
    size = (2.5 + 2 * columns, 1.5 + 1.5 * rows) if is_grid else (3.5 + 3.2 * count, 5.6)
    with new_figure(*size) as figure:
        figure.suptitle(title_of(title, curves[0]))
        if is_grid:
            _grid(figure, times, [curve.real for curve in curves], names, not fs)
            figure.supxlabel(along, fontsize="medium")
        else:
            _maps(figure, times, curves[0].real, names, along)
    return figure
