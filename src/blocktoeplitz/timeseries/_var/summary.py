"""How a model was fitted, and the text that describes it."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from . import standard_errors, whiteness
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
    leading: Array | None = None
    """As in `Estimate`."""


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


def _whiteness_line(coefs: Array, noise_cov: Array, fit: Fit, reach: int) -> str:
    assert fit.whiteness and fit.samples and fit.rows
    lags, statistic, df, pvalue = fit.whiteness
    start, figures = f"Residuals to lag {lags}", f"Q = {statistic:.5g}, df {df}"
    if pvalue >= whiteness.LEVEL:
        return f"{start}: no sign of correlation ({figures}, p = {pvalue:.2g})"
    runs = (fit.samples - fit.rows) / max(1, reach)
    pairs = np.maximum(fit.rows - runs * np.arange(lags + 1), 0)
    model = coefs, noise_cov, fit.blocks, fit.triangle
    if expected := whiteness.excuse(*model, pairs, statistic, df):
        return f"{start}: no verdict ({figures} to {expected:.0f})"
    return f"{start}: not white ({figures}, p = {pvalue:.2g})"


def is_brief(order: int, m: int, exog_unknowns: int = 0) -> bool:
    return (order + 1) * (m + 3) + exog_unknowns > _MOST_LINES or m > _MOST_CHANNELS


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
    largest = coefs[places][:, None]
    return [_table(title, rows, ["coefficient"], largest), noise] if rows else [noise]


def _exog_tables(model: Any, labels: Sequence[str]) -> list[str]:
    names = model._exog_names or [f"exog{column}" for column in range(model._exog.k)]
    rows = [f"{name}, lag {lag}" for lag in range(model._exog.lags + 1) for name in names]
    tables = {"Outside inputs (each column is an equation)": np.hstack(list(model.exog_coefs)).T}
    with suppress(ValueError):  # a loading allows more unknowns than residuals
        tables["Their standard errors"] = standard_errors.of_exog(model)
    return [_table(title, rows, labels, values) for title, values in tables.items()]


def summary(model: Any) -> str:
    """The text of `VARModel.summary`."""
    coefs, noise_cov, mean, fit = model.coefs, model.noise_cov, model.mean, model._fit
    order, labels = len(coefs), model.names or [f"x{channel}" for channel in range(len(mean))]
    heading, exog = f"VAR of order {order}, {_counted(len(mean), 'channel')}", model._exog
    if exog.k:
        heading += f" and {_counted(exog.k, 'outside input')} to lag {exog.lags}"
    if fit and fit.criteria and fit.samples:
        heading += f", fitted to {_counted(fit.samples, 'sample')} by {METHOD_NAMES[fit.method]}"
        if fit.chosen_by:
            highest = len(fit.criteria[fit.chosen_by]) - 1
            heading += f"\nOrder chosen by {fit.chosen_by.upper()} from 0 to {highest}"
            m, total, rows = len(mean), fit.samples, fit.rows or fit.samples
            if not has_ample_samples(order, m, total, rows, fit.method):
                heading += ": too high for so few samples, so try only lower orders"
            elif order == highest and has_ample_samples(order + 1, m, total, rows - 1, fit.method):
                heading += ": the largest tried, so a higher one may fit better"
        scores = (f"{name.upper()} {values[order]:.6g}" for name, values in fit.criteria.items())
        heading += "\n" + ", ".join(scores)
    if fit and fit.whiteness:
        heading += "\n" + _whiteness_line(coefs, noise_cov, fit, max(order, exog.lags))
    if model._kept is not None:
        heading += f"\nDropped as dependent: {', '.join(compress(model._all_names, ~model._kept))}"
    if not model.is_stable:
        heading += "\nThe model is unstable: it forecasts, but has no level or spectrum of its own"
    if is_brief(order, len(mean), exog.unknowns):
        return "\n\n".join([heading, *_in_brief(coefs, noise_cov, labels)])
    lags = [
        _table(f"Lag {lag} (each row is predicted from the columns)", labels, labels, weights)
        for lag, weights in enumerate(coefs, 1)
    ]
    noise = _table("Noise covariance", labels, labels, noise_cov)
    level = _table("Mean" + ", with the inputs at zero" * bool(exog.k), [""], labels, mean[None])
    inputs = _exog_tables(model, labels) if exog.k else []
    return "\n\n".join([heading, *[level] * model.is_stable, *lags, *inputs, noise])


def strongest_links(labels: Sequence[str], causality: Array | None, pvalues: Array) -> str:
    """Without ``causality``, which an unstable model lacks, the p-values set the order."""
    targets, sources = np.nonzero(~np.eye(len(labels), dtype=bool))
    if not len(targets):
        return "Granger causality needs two channels or more"
    ranks = pvalues if causality is None else -causality
    order = np.argsort(ranks[targets, sources], kind="stable")[:_LISTED]
    places = targets[order], sources[order]
    title = f"Granger causality: the strongest {len(order)} of {len(targets):,} links"
    rows = [f"{labels[j]} -> {labels[i]}" for i, j in zip(*places, strict=True)]
    columns = {"log ratio": causality, "p-value": pvalues}
    shown = {name: values[places] for name, values in columns.items() if values is not None}
    return _table(title, rows, list(shown), np.transpose(list(shown.values())))
