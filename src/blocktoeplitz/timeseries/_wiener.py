"""The multichannel Wiener filter."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, adjoint
from ._estimators import fit_warnings, regression
from ._estimators.design import Design, Shape
from ._estimators.fit_errors import FitErrors
from ._estimators.yule_walker import averaged
from ._orders import too_short
from ._samples.opening import open_recording
from ._samples.recording import Recording

_LARGEST_DENSE = 3000  # unknowns; past it, iterating is quicker than a dense factor

_Filter = tuple[Array, Array, Array]
"""The taps, each output's mean squared error, and the inputs' covariance."""


def wiener_filter(
    x: Any,
    y: Any,
    n_taps: int,
    *,
    loading: float | ArrayLike = 0.0,
    mode: str = "full",
    demean: bool = False,
    nan_policy: str = "raise",
    workers: int | None = None,
) -> Array:
    """The FIR filter that minimises ``sum_t |y[t] - sum_j taps[j] @ x[t-j]|^2``.

    It costs the correlations, by FFT, and one `factor` for all the outputs. ``mode="valid"``
    costs a few times that.

    Parameters
    ----------
    x : (T,), (T, m_x) or (trials, T, m_x) array_like, list of trials, or data frame
        The inputs.
    y : likewise, with m_y channels
        The outputs. If both have dates, the samples are paired by date.
    n_taps : int
    loading : float or (L,) array_like
        Added to the diagonal of the inputs' covariance: a ridge penalty on the mean squared
        error. A sequence gives a filter for each, from one set of correlations.
    mode : {"full", "valid"}
        ``"full"`` sums over all ``t``, with both signals zero outside the recording, so it suits
        signals that start and end in silence. ``"valid"`` sums only over the times whose
        ``n_taps`` inputs were all recorded, so it suits an excerpt.
    demean : bool
        Allow for offsets: ``"full"`` subtracts the means, and ``"valid"`` fits a constant too.
    nan_policy, workers
        As for `autocovariance`. A gap in either signal cuts both.

    Returns
    -------
    taps : (n_taps, m_y, m_x) or (L, n_taps, m_y, m_x) ndarray

    Warns
    -----
    FitWarning
        If the ends dominate the error of ``"full"``, the inputs are nearly dependent, or the
        dates of ``x`` and ``y`` differ or are uneven.

    Examples
    --------
    >>> bt.wiener_filter([1, 2, 3, 0], [0, 2, 4, 6], 2).ravel().round(12) + 0
    array([0., 2.])
    >>> bt.wiener_filter([1, 2, 4, 3], [9, 2, 4, 8], 2, mode="valid").ravel().round(12) + 0
    array([0., 2.])
    """
    n_taps = checks.integer(n_taps, "n_taps", 1)
    is_valid = checks.choice(mode, "mode", ("full", "valid")) == "valid"
    is_sequence = isinstance(loading, list | tuple) or np.ndim(loading) > 0
    amounts: Any = loading if is_sequence else [loading]
    loadings = [checks.loading(amount) for amount in amounts]
    recording = open_recording(x, y, nan_policy=nan_policy, workers=workers, n_taps=n_taps)
    m, names = recording.variables[0].m, recording.names
    census = recording.census(max(1, n_taps - 1))
    if demean:
        recording.center = census.mean
    counts = np.append(census.counts, np.zeros(n_taps, int))[:n_taps]
    _require_enough(census.counts, counts, m, is_valid, demean, all(loadings))
    power = (census.scatter / counts[0] + np.abs(census.mean - recording.center) ** 2)[m:]

    fit_errors = [FitErrors(names, amount, demean) for amount in loadings]
    filters = (
        _valid(recording, counts, fit_errors)
        if is_valid
        else _full(recording, counts, fit_errors, power)
    )
    results = np.empty((len(loadings), n_taps, recording.m - m, m), recording.dtype)
    for index, (taps, errors, covariance) in enumerate(filters):
        results[index] = taps
        unexplained = float((errors[power > 0] / power[power > 0]).max(initial=0))
        fit_warnings.judge_channels(covariance, loadings[index], unexplained, names)
    return results if is_sequence else results[0]


def _require_enough(
    census: Array, counts: Array, m: int, is_valid: bool, demean: bool, loaded: bool
) -> None:
    n_taps, runs = len(counts), int(census[0] - census[1])
    rows = int(counts[-1]) if is_valid else int(counts[0]) + runs * (n_taps - 1)
    if not rows or (not loaded and n_taps * m + (is_valid and demean) > rows):
        remedy = "Use fewer taps or more samples" + ", or pass loading=" * bool(rows)
        raise ValueError(
            f"n_taps {n_taps} is too high for {m} inputs and {too_short(census)}, which leave the "
            f"filter undetermined. {remedy}"
        )


def _correlations(recording: Recording, counts: Array) -> tuple[Array, Array]:
    """The normal equations of the zero-padded signals: the matrix's blocks, and its right side."""
    m, samples = recording.variables[0].m, int(counts[0])
    sums = recording.lagged_products(len(counts) - 1)
    own = sums[:, :m] if recording.variables[0].is_complex else sums[:, :m].real
    # The regressors x[t], x[t-1], ... run newest first, so the lags form the first block row.
    return adjoint(averaged(own, samples)), adjoint(sums[:, m:]).reshape(
        len(counts) * m, -1
    ) / samples


def _full(
    recording: Recording, counts: Array, each: list[FitErrors], power: Array
) -> Iterator[_Filter]:
    blocks, cross = _correlations(recording, counts)
    for fit_errors in each:
        padded = fit_errors.factored(blocks, recording.workers)
        solution = padded.solve(cross)
        taps = adjoint(solution.reshape(len(blocks), blocks.shape[1], -1))
        errors = power - np.einsum("ik,ik->k", cross.conj(), solution).real
        yield (
            taps,
            fit_warnings.judge_full_filter(recording, counts, padded, taps, errors, power),
            blocks[0],
        )


def _valid(recording: Recording, counts: Array, each: list[FitErrors]) -> Iterator[_Filter]:
    m, rows = recording.variables[0].m, int(counts[-1])
    shape = Shape(len(counts) - 1, m, recording.m - m, any(r.demean for r in each))
    design = Design(recording, shape, rows)
    blocks = _correlations(recording, counts)[0] if shape.unknowns > _LARGEST_DENSE else None
    for fit_errors in each:
        if blocks is None:
            found = regression.factored(design, fit_errors)
            solution = regression.solved(design, fit_errors.loading, *found)
            covariance = regression.newest_covariance(design)
        else:
            padded, covariance = fit_errors.factored(blocks, recording.workers), blocks[0]
            solution = regression.iterated(design, fit_errors.loading, padded, int(counts[0]))
        yield shape.taps(solution.weights), solution.scatter.diagonal().real / rows, covariance
