"""Pictures of what runs in time: responses, forecasts and taps. Of complex ones, the real part."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._base import checks
from .._base.arrays import Array
from .._base.errors import FitWarning, silenced
from .._recordings.stamps import rate_of
from ..timeseries._filters.model import FilterModel
from ..timeseries._var.model import VARModel
from ._drawing import labels, name_ticks, new_figure, rate, signed_map, whole_numbers

_MOST_PANELS = 6  # along a side of a grid
_SHOWN_PAST = 3  # times the forecast's length
_MOST_WORK = 1e10  # operations, on the error of the estimates


def _title(words: str, values: Array) -> str:
    return words + " (real part)" * np.iscomplexobj(values)


def _grid(
    figure: Figure, times: Array, curves: Sequence[Array], names: Any, fs: float | None
) -> None:
    """A panel for each pair. ``curves`` is the values, and then any band's two edges."""
    panels = figure.subplots(*curves[0].shape[1:], sharex=True, sharey="row", squeeze=False)
    for (i, j), ax in np.ndenumerate(panels):
        ax.axhline(0, color="0.6", linewidth=0.8)
        if len(curves) > 1:
            ax.fill_between(times, curves[1][:, i, j], curves[2][:, i, j], alpha=0.25, linewidth=0)
        ax.plot(times, curves[0][:, i, j], linewidth=1.2)
        ax.set(title=f"from {names[1][j]}" * (i == 0), ylabel=f"to {names[0][i]}" * (j == 0))
        if not fs:
            whole_numbers(ax.xaxis)


def _maps(figure: Figure, times: Array, values: Array, names: Any, along: str) -> None:
    """For many channels: a map over time for each of a few, or else each pair's peak."""
    counts = values.shape[1:]
    if min(counts) > _MOST_PANELS:
        peaks = np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], 0)[0]
        signed_map(ax := figure.subplots(), peaks, "value furthest from zero")
        ax.set(xlabel="from", ylabel="to")
        name_ticks(ax.xaxis, names[1], rotation=90)
        name_ticks(ax.yaxis, names[0])
        return
    few, half = int(counts[1] <= counts[0]), (times[1] - times[0]) / 2 if len(times) > 1 else 0.5
    extent, words = (times[0] - half, times[-1] + half, max(counts) - 0.5, -0.5), ("to", "from")
    for c, ax in enumerate(figure.subplots(1, counts[few], squeeze=False)[0]):
        signed_map(ax, values.take(c, 1 + few).T, "", extent=extent)
        ax.set(title=f"{words[few]} {names[few][c]}", xlabel=along, ylabel=words[1 - few])
        name_ticks(ax.yaxis, names[1 - few])


def _responses(
    title: str, lags: Array, curves: Sequence[Array], names: Any, fs: float | None
) -> Figure:
    """Of ``(time, to, from)`` arrays."""
    rows, columns = curves[0].shape[1:]
    times, along = lags / rate(fs), f"lag ({'s' if fs else 'samples'})"
    is_grid = max(rows, columns) <= _MOST_PANELS
    count = min(rows, columns) if min(rows, columns) <= _MOST_PANELS else 1
    size = (2.5 + 2 * columns, 1.5 + 1.5 * rows) if is_grid else (3.5 + 3.2 * count, 5.6)
    with new_figure(*size) as figure:
        figure.suptitle(_title(title, curves[0]))
        if is_grid:
            _grid(figure, times, [curve.real for curve in curves], names, fs)
            figure.supxlabel(along, fontsize="medium")
        else:
            _maps(figure, times, curves[0].real, names, along)
    return figure


def impulse_response(
    model: VARModel,
    steps: int,
    *,
    interval: Any = None,
    orthogonal: bool = False,
    channels: Sequence[int | str] | None = None,
    fs: float | None = None,
) -> Figure:
    """`VARModel.impulse_response`, with a panel for each shock and each response.

    ``interval`` is the `Interval` from `VARModel.bootstrap` of that same response, to be shaded.
    Past six channels it draws a map of each later response's peak instead, with no interval. So
    choose a few ``channels``, by index or name, to see their courses.

    Examples
    --------
    >>> model = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2), names=["a", "b"])
    >>> bt.plot.impulse_response(model, 10).axes[1].get_title()
    'from b'
    """
    curves = [model.impulse_response(steps, orthogonal=orthogonal)]
    curves += [] if interval is None else [np.asarray(end) for end in interval[:2]]
    if curves[-1].shape != curves[0].shape:
        raise ValueError(
            f"interval has shape {curves[-1].shape}, but the response {curves[0].shape}"
        )
    m, fs = len(model.mean), model.fs if fs is None else fs
    own = list(range(m)) if channels is None else model._channels(channels, "channels")
    names, curves = labels(model.names, m), [c[:, own][:, :, own] for c in curves]
    skipped = int(len(own) > _MOST_PANELS and steps > 0)  # step 0 would hide the rest of a map
    title = "Responses to orthogonal shocks" if orthogonal else "Impulse responses"
    lags, both = np.arange(skipped, steps + 1), [[names[c] for c in own]] * 2
    return _responses(title, lags, [curve[skipped:] for curve in curves], both, fs)


def taps(model: Any, *, fs: float | None = None) -> Figure:
    """The taps of a `FilterModel`, or the ``(n_taps, m_y, m_x)`` array from `wiener_filter`.

    Up to six inputs and outputs get a panel for each pair. If only one side has more, each channel
    of the other side gets a map. If both have, it is a map of each pair's largest tap. An array
    does not know its first lag, so it is drawn from lag 0.

    Examples
    --------
    >>> model = bt.fit_filter([1, 2, 4, 3, 0], [3, 5, 9, 7, 1], (-1, 1))
    >>> bt.plot.taps(model, fs=100).axes[0].lines[-1].get_xdata()
    array([-0.01,  0.  ,  0.01])
    """
    is_model = isinstance(model, FilterModel)
    values = model.taps if is_model else checks.finite(model, "the taps")
    if values.ndim != 3 or not values.size:
        raise ValueError(f"the taps must have shape (n_taps, m_y, m_x), not {values.shape}")
    first, *given = (
        (model.lags[0], model._state.output_names, model.names) if is_model else (0, None, None)
    )
    fs = rate_of(model._state.step) if is_model and fs is None else fs
    names = [labels(*own) for own in zip(given, values.shape[1:], "yx", strict=True)]
    return _responses("Taps", first + np.arange(len(values)), [values], names, fs)


def forecast(
    model: VARModel, x: Any, steps: int, *, fs: float | None = None, exog: Any = None
) -> Figure:
    """The end of the ``(T, m)`` series ``x`` and its `VARModel.forecast`, a panel for each channel.

    The shading is 1.96 standard deviations on each side, which is 95% for Gaussian noise. It has
    ``parameter_error`` if the model is from `fit_var`, unless that would take many seconds. If not,
    the title says that the model is taken as exact. Time 0 is the last sample.

    Examples
    --------
    >>> len(bt.plot.forecast(bt.VARModel([0.5], 1), [3, 8], 2).axes)
    1
    """
    steps, m = checks.integer(steps, "steps", 1), len(model.mean)
    (mean, cov), fs = model.forecast(x, steps, exog=exog), model.fs if fs is None else fs
    remark = " if the model is exact"
    with silenced(FitWarning):  # the forecast has already judged the labels
        past = model._open(x, None).trials()[0][-max(_SHOWN_PAST * steps, 20) :]
        if steps * ((model.order * m) ** 3 + (steps * m) ** 2) <= _MOST_WORK:
            with suppress(ValueError):
                cov, remark = model.forecast(x, steps, exog=exog, parameter_error=True).cov, ""
    margins = 1.96 * np.sqrt(cov.diagonal(0, 1, 2).real / (1 + np.iscomplexobj(cov))).T
    before, after = np.arange(1 - len(past), 1) / rate(fs), np.arange(1, steps + 1) / rate(fs)
    columns = -(-m // _MOST_PANELS)
    with new_figure(4 + 2.4 * columns, 1.5 + 1.2 * -(-m // columns)) as figure:
        figure.suptitle(_title(f"Forecast, with 95% of its errors shaded{remark}", mean))
        unit = "s" if fs else "samples"
        figure.supxlabel(f"time from the last sample ({unit})", fontsize="medium")
        for c, name in enumerate(labels(model.names, m)):
            ax, own = figure.add_subplot(-(-m // columns), columns, c + 1), mean[:, c].real
            ax.plot(before, past[:, c].real, color="0.3", linewidth=1)
            ax.fill_between(after, own - margins[c], own + margins[c], alpha=0.25, linewidth=0)
            ax.plot(after, own, linewidth=1.2, marker="." * (steps == 1))
            ax.set_ylabel(name)
            ax.tick_params(labelbottom=c >= m - columns)
            ax.xaxis.set_major_locator(MaxNLocator(8 if columns == 1 else 4, integer=not fs))
    return figure
