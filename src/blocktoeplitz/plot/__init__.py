"""Pictures of models and factorizations. They need the ``plot`` extra, which is matplotlib.

Each function returns a `matplotlib.figure.Figure`, which a notebook shows and ``savefig`` writes.
Those that draw one panel can be given ``ax`` to draw on. With a sampling rate ``fs``, by
default the model's own, frequencies are in hertz and times in seconds. Channels are labelled with
the model's ``names``.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np

try:
    from matplotlib import colormaps
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "blocktoeplitz.plot needs the 'plot' extra: pip install matplotlib"
    ) from error

from .._base import checks
from .._base.arrays import Array
from .._base.errors import FitWarning, silenced
from .._linalg.factorization import Factorization
from .._recordings.stamps import rate_of
from ..timeseries._filters.model import FilterModel
from ..timeseries._var.model import VARModel
from . import _drawing as draw

__all__ = [
    "coherence",
    "criteria",
    "forecast",
    "granger",
    "impulse_response",
    "partial_autocorrelation",
    "prediction_error",
    "reflection",
    "spectrum",
    "taps",
]

_MOST_COLUMNS = 600
_SHOWN_PAST = 3  # times the forecast's length
_MOST_WORK = 1e10  # operations, on the error of the estimates


def _names(model: VARModel) -> list[str]:
    if not isinstance(model, VARModel):
        raise TypeError(f"this draws a VARModel, as from fit_var, not a {type(model).__name__}")
    return draw.labels(model.names, len(model.mean))


def _frequencies(model: VARModel, fs: float | None) -> tuple[Array, float, str]:
    """The frequencies to draw, their rate, and their axis's label."""
    lowest, fs = -0.5 if np.iscomplexobj(model.coefs) else 0.0, model.fs if fs is None else fs
    freqs = draw.rate(fs) * np.linspace(lowest, 0.5, 1025 if len(model.mean) <= 40 else 129)
    return freqs, draw.rate(fs), f"frequency ({'Hz' if fs else 'cycles per sample'})"


def criteria(model: VARModel, *, ax: Any = None) -> Figure:
    """AIC, BIC and HQIC by order, each less its least value, with the model's order marked.

    Examples
    --------
    >>> model = bt.fit_var(bt.VARModel([0.5], 1).simulate(500, rng=0))
    >>> bt.plot.criteria(model).savefig(folder / "criteria.png")
    """
    if (found := model.criteria) is None:
        raise ValueError("only a model from fit_var has criteria")
    values = np.column_stack([values - values.min() for values in found.values()])
    with draw.panel(ax) as ax:
        names = [name.upper() for name in found]
        draw.lines(ax, np.arange(len(values)), values, names, "criterion", marker=".")
        ax.axvline(model.order, color="0.5", linestyle=":")
        # The first orders are often worse by orders of magnitude, and would flatten the rest.
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(bottom=-0.5)
        ax.yaxis.set_major_formatter("{x:,.0f}")
        draw.whole_numbers(ax.xaxis)
        ax.set(title="Criteria by order", xlabel="order", ylabel="above its least value")
    return ax.figure


def spectrum(model: VARModel, *, fs: float | None = None, ax: Any = None) -> Figure:
    """Each channel's `VARModel.spectrum` in decibels: as lines or, past ten channels, as a map.

    The density is two-sided, so it lies 3 dB below the one-sided density of `scipy.signal.welch`.

    Examples
    --------
    >>> bt.plot.spectrum(bt.VARModel([0.5], 1), fs=250).axes[0].get_xlabel()
    'frequency (Hz)'
    """
    names, (freqs, fs, along) = _names(model), _frequencies(model, fs)
    levels = 10 * np.log10(model.spectrum(freqs, fs=fs).diagonal(axis1=1, axis2=2).real)
    with draw.panel(ax, len(names)) as ax:
        ax.set(title="Spectra", xlabel=along)
        if len(names) <= draw.MOST_LINES:
            draw.lines(ax, freqs, levels, names, "channel")
            ax.set(ylabel="density (dB)", xlim=freqs[[0, -1]])
        else:
            draw.colour_map(ax, levels.T, "density (dB)", names, freqs)
    return ax.figure


def coherence(model: VARModel, *, fs: float | None = None, ax: Any = None) -> Figure:
    """Each pair's `VARModel.coherence` or, past five channels, a map of its mean over frequency.

    Examples
    --------
    >>> bt.plot.coherence(bt.VARModel([[[0, 1], [0, 0]]], np.eye(2))).axes[0].get_title()
    'Coherence'
    """
    names, (freqs, fs, along) = _names(model), _frequencies(model, fs)
    if not (each := list(combinations(range(len(names)), 2))):
        raise ValueError("coherence needs two channels or more")
    values = model.coherence(freqs, fs=fs)
    with draw.panel(ax, len(names)) as ax:
        if len(each) <= draw.MOST_LINES:
            # A pair must not look like a channel of the spectra.
            colours = colormaps["tab20b"]([0, 8, 14, 6, 18, 3, 11, 12, 4, 16])
            ax.set_prop_cycle(color=colours)
            curves = np.column_stack([values[:, i, j] for i, j in each])
            draw.lines(ax, freqs, curves, [f"{names[i]}, {names[j]}" for i, j in each], "pair")
            ax.set(title="Coherence", xlabel=along, ylim=(0, 1), xlim=freqs[[0, -1]])
        else:
            # Nearly every pair of a real recording comes close to 1 at some frequency.
            draw.pairs(ax, values.mean(axis=0), names, "magnitude squared")
            ax.set(title="Coherence, averaged over frequency")
    return ax.figure


def granger(model: VARModel, *, ax: Any = None) -> Figure:
    """A map of `VARModel.granger`, from each column's channel to each row's.

    Examples
    --------
    >>> bt.plot.granger(bt.VARModel([[[0, 1], [0, 0]]], np.eye(2))).axes[0].get_xlabel()
    'from'
    """
    names, values = _names(model), model.granger()
    with draw.panel(ax, len(values)) as ax:
        draw.pairs(ax, values, names, "log ratio")
        ax.set(title="Granger causality", xlabel="from", ylabel="to")
    return ax.figure


def partial_autocorrelation(model: VARModel, *, ax: Any = None) -> Figure:
    """Each channel's own entry of `VARModel.partial_autocorrelation`; if complex, its magnitude.

    Examples
    --------
    >>> len(bt.plot.partial_autocorrelation(bt.VARModel([0.5, 0.2], 1)).axes[0].patches)
    2
    """
    names, own = _names(model), model.partial_autocorrelation.diagonal(axis1=1, axis2=2)
    lags, is_complex = np.arange(len(own)) + 1, np.iscomplexobj(own)
    values = np.abs(own) if is_complex else own
    with draw.panel(ax, len(names)) as ax:
        if len(names) > draw.MOST_LINES and len(own):
            draw.signed_map(ax, values.T, "coefficient", names, lags)
        else:
            ax.axhline(0, color="0.5", linewidth=0.8)
            if len(names) == 1:
                ax.bar(lags, values[:, 0])
            elif len(own):
                draw.lines(ax, lags, values, names, "channel", marker=".")
        ax.set(title="Partial autocorrelation" + " (magnitude)" * is_complex, xlabel="lag")
        draw.whole_numbers(ax.xaxis)
    return ax.figure


def reflection(factorization: Factorization, *, ax: Any = None) -> Figure:
    """A map of the sizes of the reflection coefficients.

    Examples
    --------
    >>> bt.plot.reflection(bt.factor([4, 2, 1])).savefig(folder / "rho.png")
    """
    sizes = np.abs(factorization.reflection.rho)
    m, count = sizes.shape
    # Each pixel shows its largest coefficient, so that a lone one is not lost.
    pooled = np.maximum.reduceat(sizes, range(0, count, -(-count // _MOST_COLUMNS)), axis=1)
    with draw.panel(ax) as ax:
        scale = PowerNorm(0.5, 0, sizes.max() or 1)
        draw.colour_map(ax, pooled, "|rho|", norm=scale, extent=(-0.5, count - 0.5, m - 0.5, -0.5))
        ax.set(title="Reflection coefficients |rho[k, l]|", xlabel="l", ylabel="k")
        draw.whole_numbers(ax.xaxis)
        draw.whole_numbers(ax.yaxis)
    return ax.figure


def prediction_error(factorization: Factorization, *, ax: Any = None) -> Figure:
    """The variance that the predictor of each order leaves, in decibels.

    Examples
    --------
    >>> bt.plot.prediction_error(bt.factor([4, 2, 1])).axes[0].get_ylabel()
    'variance (dB)'
    """
    m = factorization.matrix.block_size
    errors = 10 / np.log(10) * np.diff(factorization.logdets, prepend=0.0) / m
    with draw.panel(ax) as ax:
        ax.plot(errors, marker="." if len(errors) <= 100 else "")
        ax.set(title="Prediction error by order", xlabel="order")
        ax.set(ylabel="variance (dB)" if m == 1 else "geometric mean of the variances (dB)")
        draw.whole_numbers(ax.xaxis)
    return ax.figure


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
    if (given := curves[-1].shape) != curves[0].shape:
        raise ValueError(f"interval has shape {given}, but the response {curves[0].shape}")
    m, fs = len(model.mean), model.fs if fs is None else fs
    own = list(range(m)) if channels is None else model._channels(channels, "channels")
    names, curves = draw.labels(model.names, m), [c[:, own][:, :, own] for c in curves]
    skipped = int(len(own) > draw.MOST_PANELS and steps > 0)  # step 0 would hide the rest of a map
    title = "Responses to orthogonal shocks" if orthogonal else "Impulse responses"
    lags, both = np.arange(skipped, steps + 1), [[names[c] for c in own]] * 2
    return draw.responses(title, lags, [curve[skipped:] for curve in curves], both, fs)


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
    if isinstance(model, FilterModel):
        values, first, given = model.taps, model.lags[0], (model._state.output_names, model.names)
        fs = rate_of(model._state.step) if fs is None else fs
    else:
        values, first, given = checks.finite(model, "the taps"), 0, (None, None)
    if values.ndim != 3 or not values.size:
        raise ValueError(f"the taps must have shape (n_taps, m_y, m_x), not {values.shape}")
    names = [draw.labels(*own) for own in zip(given, values.shape[1:], "yx", strict=True)]
    return draw.responses("Taps", first + np.arange(len(values)), [values], names, fs)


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
    before, after = np.split(np.arange(1 - len(past), steps + 1) / draw.rate(fs), [len(past)])
    columns = -(-m // draw.MOST_PANELS)
    with draw.new_figure(4 + 2.4 * columns, 1.5 + 1.2 * -(-m // columns)) as figure:
        figure.suptitle(draw.title_of(f"Forecast, with 95% of its errors shaded{remark}", mean))
        unit = "s" if fs else "samples"
        figure.supxlabel(f"time from the last sample ({unit})", fontsize="medium")
        for c, name in enumerate(draw.labels(model.names, m)):
            ax, own = figure.add_subplot(-(-m // columns), columns, c + 1), mean[:, c].real
            ax.plot(before, past[:, c].real, color="0.3", linewidth=1)
            ax.fill_between(after, own - margins[c], own + margins[c], alpha=0.25, linewidth=0)
            ax.plot(after, own, linewidth=1.2, marker="." * (steps == 1))
            ax.set_ylabel(name)
            ax.tick_params(labelbottom=c >= m - columns)
            ax.xaxis.set_major_locator(MaxNLocator(8 if columns == 1 else 4, integer=not fs))
    return figure
