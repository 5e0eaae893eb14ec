"""The Yule-Walker equations: one autocovariance, and one factorization for every order."""

from functools import partial

import numpy as np

from ...._base.arrays import Array, energies
from ...._base.errors import FitWarning, warn
from ...._fitting.diagnosis import LARGE_MEAN, LEAST_SHARE, FitErrors, format_ratio, worst_excess
from ...._fitting.samples import Samples, as_covariance
from ...._linalg.diagnosis import channel_label
from ...._linalg.factorization import factor
from ...._recordings.piece import Piece
from ..orders import Candidates
from ..state import Fit, State, new_state
from . import moments

BIASED_RATIO = 1.25  # of a noise variance to that of the residuals
_AtEnds = tuple[Array, list[moments.Stretches]]


def _at_ends(coefs: Array, piece: Piece) -> _AtEnds:
    """Each channel's summed squared errors in the windows that overhang a run, and `ends_of`.

    They are one task since, with gaps, each pass reads all the samples.
    """
    order, m, _ = coefs.shape
    taps, total = np.concatenate([np.zeros((1, m, m)), coefs]), np.zeros(m)
    for windows in piece.overhanging():
        total += energies(windows.errors(taps, slice(m), 1).T.copy())
    return total, moments.ends_of(piece) if moments.are_kept(order, m) else []


def _merged(first: _AtEnds, second: _AtEnds) -> _AtEnds:
    return first[0] + second[0], moments.join_ends(first[1], second[1])


def _inside_variances(state: State, at_ends: Array, counts: Array, fit_errors: FitErrors) -> Array:
    """The residuals' variances. It warns if padding the runs with zeros has biased the fit."""
    noise, rows, loading = state.noise_variances, int(counts[state.order]), fit_errors.loading
    ridge = loading + (np.abs(state.coefs * loading**0.5) ** 2).sum(axis=(0, 2))
    inside = np.maximum((counts[0] * (noise - ridge) - at_ends) / rows + ridge, LEAST_SHARE * noise)
    worst = worst_excess(noise / inside, BIASED_RATIO, rows, state.order * state.m)
    if worst is not None:
        label = channel_label(worst, fit_errors.names)
        advice = fit_errors.advise_demean(LARGE_MEAN) or (
            'Use method="burg", or method="least-squares" for a series with a trend'
        )
        warn(
            f"the ends of the recording bias this Yule-Walker fit: the noise variance of {label} "
            f"is {format_ratio(noise[worst] / inside[worst])} times that of the model's own "
            "residuals, as happens with sharp peaks, drift or short trials, or if the channel is "
            f"a delayed copy of another. {advice}",
            FitWarning,
        )
    return inside


def candidates(samples: Samples, counts: Array, fit_errors: FitErrors) -> Candidates:
    products = samples.lagged_products(len(counts) - 1)
    blocks = as_covariance(products, int(counts[0]))
    fit_errors.require_independent(blocks[0])
    with fit_errors.naming_the_cause(blocks[0], is_yule_walker=True):
        factorization = factor(blocks, loading=fit_errors.loading, workers=samples.workers)

    def estimate(order: int) -> State:
        predictors, fit = factorization.predictors(order), Fit(factorization.matrix.blocks)
        state = new_state(-predictors.forward, predictors.forward_error, samples.center, fit)
        if not order:
            return state
        task = partial(_at_ends, state.coefs)
        at_ends, ends = samples.sum(task, order, _merged, ends_only=not samples.omit)
        return state.with_fit(
            moments=moments.pack(products[: order + 1], ends) if ends else None,
            residual_variances=_inside_variances(state, at_ends, counts, fit_errors),
        )

    logdets = np.diff(factorization.logdets, prepend=0.0)
    return Candidates(logdets, int(counts[0]), blocks[0], estimate)
