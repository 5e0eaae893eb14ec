"""The text that describes a model."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress

import numpy as np

from ..._base.arrays import Array
from . import standard_errors, whiteness
from .orders import has_ample_samples
from .state import Fit, State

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


def _whiteness_line(state: State, fit: Fit) -> str:
    assert fit.whiteness and fit.samples
    lags, statistic, df, pvalue = fit.whiteness
    start, figures = f"Residuals to lag {lags}", f"Q = {statistic:.5g}, df {df}"
    if pvalue >= whiteness.LEVEL:
        return f"{start}: no sign of correlation ({figures}, p = {pvalue:.2g})"
    runs = (fit.samples - fit.rows) / max(1, state.reach)
    pairs = np.maximum(fit.rows - runs * np.arange(lags + 1), 0)
    if expected := whiteness.excuse(state, pairs, statistic, df):
        return f"{start}: no verdict ({figures} to {expected:.0f})"
    return f"{start}: not white ({figures}, p = {pvalue:.2g})"


def is_brief(order: int, m: int, exog_unknowns: int = 0) -> bool:
    return (order + 1) * (m + 3) + exog_unknowns > _MOST_LINES or m > _MOST_CHANNELS


def _in_brief(coefs: Array, variances: Array, labels: Sequence[str]) -> list[str]:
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


def _exog_tables(state: State, labels: Sequence[str]) -> list[str]:
    names = state.exog_names or [f"exog{column}" for column in range(state.exog.k)]
    rows = [f"{name}, lag {lag}" for lag in range(state.exog.lags + 1) for name in names]
    tables = {"Outside inputs (each column is an equation)": np.hstack(list(state.exog_coefs)).T}
    with suppress(ValueError):  # a loading allows more unknowns than residuals
        tables["Their standard errors"] = standard_errors.of_exog(state)
    return [_table(title, rows, labels, values) for title, values in tables.items()]


def summary(state: State, is_stable: bool) -> str:
    """The text of `VARModel.summary`."""
    (order, m, _), exog, fit = state.coefs.shape, state.exog, state.fit
    labels = state.names or [f"x{channel}" for channel in range(m)]
    heading = f"VAR of order {order}, {_counted(m, 'channel')}"
    if exog.k:
        heading += f" and {_counted(exog.k, 'outside input')} to lag {exog.lags}"
    if fit.method and fit.criteria and fit.samples:
        heading += f", fitted to {_counted(fit.samples, 'sample')} by {METHOD_NAMES[fit.method]}"
        if fit.chosen_by:
            highest = len(fit.criteria[fit.chosen_by]) - 1
            heading += f"\nOrder chosen by {fit.chosen_by.upper()} from 0 to {highest}"
            total, rows = fit.samples, fit.rows
            if not has_ample_samples(order, m, total, rows, fit.method):
                heading += ": too high for so few samples, so try only lower orders"
            elif order == highest and has_ample_samples(order + 1, m, total, rows - 1, fit.method):
                heading += ": the largest tried, so a higher one may fit better"
        scores = (f"{name.upper()} {values[order]:.6g}" for name, values in fit.criteria.items())
        heading += "\n" + ", ".join(scores)
    if fit.whiteness:
        heading += "\n" + _whiteness_line(state, fit)
    if state.all_names and state.kept is not None:
        heading += f"\nDropped as dependent: {', '.join(compress(state.all_names, ~state.kept))}"
    if not is_stable:
        heading += "\nThe model is unstable: it forecasts, but has no level or spectrum of its own"
    if is_brief(order, m, exog.unknowns):
        return "\n\n".join([heading, *_in_brief(state.coefs, state.noise_variances, labels)])
    lags = [
        _table(f"Lag {lag} (each row is predicted from the columns)", labels, labels, weights)
        for lag, weights in enumerate(state.coefs, 1)
    ]
    noise = _table("Noise covariance", labels, labels, state.noise_cov)
    title = "Mean, with the inputs at zero" if exog.k else "Mean"
    level = [_table(title, [""], labels, state.mean[None])] if is_stable else []
    inputs = _exog_tables(state, labels) if exog.k else []
    return "\n\n".join([heading, *level, *lags, *inputs, noise])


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
