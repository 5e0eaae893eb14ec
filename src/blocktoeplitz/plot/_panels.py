"""The pictures of one panel each."""

from itertools import combinations
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from .._base.arrays import Array
from .._linalg.factorization import Factorization
from ..timeseries._var.model import VARModel
from ._drawing import (
    MOST_LINES,
    colour_map,
    labels,
    lines,
    name_ticks,
    pairs,
    panel,
    rate,
    signed_map,
    whole_numbers,
)

_MOST_COLUMNS = 600


def _names(model: VARModel) -> list[str]:
    if not isinstance(model, VARModel):
        raise TypeError(f"this draws a VARModel, as from fit_var, not a {type(model).__name__}")
    return labels(model.names, len(model.mean))


def _frequencies(model: VARModel, fs: float | None) -> tuple[Array, float, str]:
    """The frequencies to draw, their rate, and their axis's label."""
    lowest, fs = -0.5 if np.iscomplexobj(model.coefs) else 0.0, model.fs if fs is None else fs
    freqs = rate(fs) * np.linspace(lowest, 0.5, 1025 if len(model.mean) <= 40 else 129)
    return freqs, rate(fs), f"frequency ({'Hz' if fs else 'cycles per sample'})"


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
    with panel(ax) as ax:
        names = [name.upper() for name in found]
        lines(ax, np.arange(len(values)), values, names, "criterion", marker=".")
        ax.axvline(model.order, color="0.5", linestyle=":")
        # The first orders are often worse by orders of magnitude, and would flatten the rest.
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(bottom=-0.5)
        ax.yaxis.set_major_formatter("{x:,.0f}")
        whole_numbers(ax.xaxis)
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
    with panel(ax, len(names)) as ax:
        ax.set(title="Spectra", xlabel=along)
        if len(names) <= MOST_LINES:
            lines(ax, freqs, levels, names, "channel")
            ax.set(ylabel="density (dB)", xlim=freqs[[0, -1]])
        else:
            extent = freqs[0], freqs[-1], len(names) - 0.5, -0.5
            colour_map(ax, levels.T, "density (dB)", extent=extent)
            name_ticks(ax.yaxis, names)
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
    with panel(ax, len(names)) as ax:
        if len(each) <= MOST_LINES:
            # A pair must not look like a channel of the spectra.
            colours = matplotlib.colormaps["tab20b"]([0, 8, 14, 6, 18, 3, 11, 12, 4, 16])
            ax.set_prop_cycle(color=colours)
            curves = np.column_stack([values[:, i, j] for i, j in each])
            lines(ax, freqs, curves, [f"{names[i]}, {names[j]}" for i, j in each], "pair")
            ax.set(title="Coherence", xlabel=along, ylim=(0, 1), xlim=freqs[[0, -1]])
        else:
            # Nearly every pair of a real recording comes close to 1 at some frequency.
            pairs(ax, values.mean(axis=0), names, "magnitude squared")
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
    with panel(ax, len(values)) as ax:
        pairs(ax, values, names, "log ratio")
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
    with panel(ax, len(names)) as ax:
        if len(names) > MOST_LINES and len(own):
            extent = 0.5, len(own) + 0.5, len(names) - 0.5, -0.5
            signed_map(ax, values.T, "coefficient", extent=extent)
            name_ticks(ax.yaxis, names)
        else:
            ax.axhline(0, color="0.5", linewidth=0.8)
            if len(names) == 1:
                ax.bar(lags, values[:, 0])
            elif len(own):
                lines(ax, lags, values, names, "channel", marker=".")
        ax.set(title="Partial autocorrelation" + " (magnitude)" * is_complex, xlabel="lag")
        whole_numbers(ax.xaxis)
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
    with panel(ax) as ax:
        scale = PowerNorm(0.5, 0, sizes.max() or 1)
        colour_map(ax, pooled, "|rho|", norm=scale, extent=(-0.5, count - 0.5, m - 0.5, -0.5))
        ax.set(title="Reflection coefficients |rho[k, l]|", xlabel="l", ylabel="k")
        whole_numbers(ax.xaxis)
        whole_numbers(ax.yaxis)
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
    with panel(ax) as ax:
        ax.plot(errors, marker="." if len(errors) <= 100 else "")
        ax.set(title="Prediction error by order", xlabel="order")
        ax.set(ylabel="variance (dB)" if m == 1 else "geometric mean of the variances (dB)")
        whole_numbers(ax.xaxis)
    return ax.figure
