"""How a model was fitted, and the text that describes it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from . import whiteness
from .orders import has_ample_samples


class Fit(NamedTuple):
    """The record of how a model was fitted.

    Pickles hold it by position, so a new field goes last and has a default.
    """

    blocks: Array | None
    """The autocovariance up to the highest order tried; least squares has none."""
    criteria: dict[str, Array] | None = None
    samples: int | None = None
    chosen_by: str | None = None
    method: str = "yule-walker"
    """Empty if the model is from a file that did not record it."""
    partial: Array | None = None
    """The partial autocorrelation, where it does not come from ``blocks``."""
    has_gaps: bool = False
    """Whether the fit allowed gaps, even if it met none. If so, later samples may have them."""
    rows: int | None = None
    """How many samples the chosen order can predict."""
    demean: bool | None = None
    triangle: Array | None = None
    """As in `Estimate`."""
    whiteness: tuple[int, float, int, float] | None = None
    """The lags, statistic, degrees of freedom and p-value of `whiteness` on the fitted samples."""
    counts: Array | None = None
    """How many samples each order up to the chosen one can predict."""
    loading: float = 0.0
    coef_variances: Array | None = None
    """As in `Estimate`."""
    moments: dict[str, Array] | None = None
    """As in `Estimate`."""
    residual_variances: Array | None = None
    """One for each channel. Yule-Walker's leave out the ends, which its ``noise_cov`` includes."""
    symptoms: dict[str, Array] | None = None
    """Measures of what would make `granger_test` mislead; see `estimators.symptoms`."""
    step: tuple[float, str] | None = None
    """As in `Variable`."""


_MOST_LINES, _MOST_CHANNELS = 100, 12  # of a summary that gives every coefficient
_LISTED = 8

METHOD_NAMES = {
    "yule-walker": "Yule-Walker",
    "burg": "Burg's method",
    "least-squares": "least squares",
}


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _table(title: str, rows: Sequence[str], columns: Sequence[str], values: Array) -> str:
    cells = [list(columns), *([f"{value + 0:.6g}" for value in row] for row in values)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    margin = max(map(len, rows))
    lines = [
        "  ".join(["", label.ljust(margin), *map(str.rjust, line, widths)])
        for label, line in zip(["", *rows], cells, strict=True)
    ]
    return "\n".join([title, *lines])


def _whiteness_line(coefs: Array, noise_cov: Array, fit: Fit) -> str:
    assert fit.whiteness and fit.samples and fit.rows
    lags, statistic, df, pvalue = fit.whiteness
    start, figures = f"Residuals to lag {lags}", f"Q = {statistic:.5g}, df {df}"
    if pvalue >= whiteness.LEVEL:
        return f"{start}: no sign of correlation ({figures}, p = {pvalue:.2g})"
    runs = (fit.samples - fit.rows) / max(1, len(coefs))
    pairs = np.maximum(fit.rows - runs * np.arange(lags + 1), 0)
    model = coefs, noise_cov, fit.blocks, fit.triangle
    if expected := whiteness.excuse(*model, pairs, statistic, df):
        return f"{start}: no verdict ({figures} to {expected:.0f})"
    return f"{start}: not white ({figures}, p = {pvalue:.2g})"


def is_brief(order: int, m: int) -> bool:
    return (order + 1) * (m + 3) > _MOST_LINES or m > _MOST_CHANNELS


def _in_brief(coefs: Array, noise_cov: Array, labels: Sequence[str]) -> list[str]:
    variances = noise_cov.diagonal().real
    spread = np.sqrt(variances)
    sizes = np.abs(coefs) * spread / spread[:, None]
    places = np.unravel_index(np.argsort(-sizes, axis=None, kind="stable")[:_LISTED], sizes.shape)
    rows = [f"{labels[j]} -> {labels[i]}, lag {lag + 1}" for lag, i, j in zip(*places, strict=True)]
    title = (
        f"Largest {len(rows)} of {coefs.size:,} coefficients, for the size of their channels' noise"
    )
    least, most = (f"{variances[c]:.6g} ({labels[c]})" for c in variances.argsort()[[0, -1]])
    noise = (
        f"Noise variance {most}" if len(labels) == 1 else f"Noise variances from {least} to {most}"
    )
    return (
        [_table(title, rows, ["coefficient"], coefs[places][:, None]), noise] if rows else [noise]
    )


def summary(
    coefs: Array, noise_cov: Array, mean: Array, names: Sequence[str] | None, fit: Fit | None
) -> str:
    order, labels = len(coefs), names or [f"x{channel}" for channel in range(len(mean))]
    heading = f"VAR of order {order}, {_counted(len(mean), 'channel')}"
    if fit and fit.criteria and fit.samples:
        heading += f", fitted to {_counted(fit.samples, 'sample')} by {METHOD_NAMES[fit.method]}"
        if fit.chosen_by:
            highest = len(fit.criteria[fit.chosen_by]) - 1
            heading += f"\nOrder chosen by {fit.chosen_by.upper()} from 0 to {highest}"
            m, rows = len(mean), fit.rows or fit.samples
            if not has_ample_samples(order, m, fit.samples, rows, fit.method):
                heading += ": too high for so few samples, so try only lower orders"
            elif order == highest and has_ample_samples(
                order + 1, m, fit.samples, rows - 1, fit.method
            ):
                heading += ": the largest tried, so a higher one may fit better"
        scores = (f"{name.upper()} {values[order]:.6g}" for name, values in fit.criteria.items())
        heading += "\n" + ", ".join(scores)
    if fit and fit.whiteness:
        heading += "\n" + _whiteness_line(coefs, noise_cov, fit)
    if is_brief(order, len(mean)):
        return "\n\n".join([heading, *_in_brief(coefs, noise_cov, labels)])
    lags = [
        _table(f"Lag {lag} (each row is predicted from the columns)", labels, labels, weights)
        for lag, weights in enumerate(coefs, 1)
    ]
    noise = _table("Noise covariance", labels, labels, noise_cov)
    return "\n\n".join([heading, _table("Mean", [""], labels, mean[None]), *lags, noise])


def strongest_links(labels: Sequence[str], causality: Array, pvalues: Array) -> str:
    targets, sources = np.nonzero(~np.eye(len(labels), dtype=bool))
    if not len(targets):
        return "Granger causality needs two channels or more"
    order = np.argsort(-causality[targets, sources], kind="stable")[:_LISTED]
    places = targets[order], sources[order]
    title = f"Granger causality: the strongest {len(order)} of {len(targets):,} links"
    rows = [f"{labels[j]} -> {labels[i]}" for i, j in zip(*places, strict=True)]
    values = np.column_stack([causality[places], pvalues[places]])
    return _table(title, rows, ["log ratio", "p-value"], values)
