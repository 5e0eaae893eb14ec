"""The Yule-Walker equations: one autocovariance, and one factorization for every order."""

from functools import partial

import numpy as np

from ...._base.arrays import Array, energies
from ...._fitting.diagnosis import FitErrors
from ...._fitting.samples import Samples, as_covariance
from ...._linalg.factor import factor
from ...._recordings.piece import Piece
from . import moments
from .candidates import Candidates, Estimate

_AtEnds = tuple[Array, moments.Ends | None]


def _at_ends(coefs: Array, piece: Piece) -> _AtEnds:
    """`Estimate.end_energies` and the `Ends` in one task, since with gaps each pass reads all."""
    order, m, _ = coefs.shape
    taps, total = np.concatenate([np.zeros((1, m, m)), coefs]), np.zeros(m)
    for windows in piece.overhanging():
        total += energies(windows.errors(taps, slice(m), 1).T.copy())
    return total, moments.ends_of(piece) if moments.are_kept(order, m) else None


def _merged(first: _AtEnds, second: _AtEnds) -> _AtEnds:
    return first[0] + second[0], first[1] and second[1] and first[1].merged(second[1])


def candidates(samples: Samples, counts: Array, fit_errors: FitErrors) -> Candidates:
    products = samples.lagged_products(len(counts) - 1)
    blocks = as_covariance(products, int(counts[0]))
    fit_errors.require_independent(blocks[0])
    with fit_errors.naming_the_cause(blocks[0], is_yule_walker=True):
        factorization = factor(blocks, loading=fit_errors.loading, workers=samples.workers)

    def estimate(order: int) -> Estimate:
        predictors = factorization.predictors(order)
        found = Estimate(-predictors.forward, predictors.forward_error)
        if not order:
            return found
        task = partial(_at_ends, found.coefs)
        at_ends, ends = samples.sum(task, order, _merged, ends_only=not samples.omit)
        kept = None if ends is None else moments.pack(products[: order + 1], ends)
        return found._replace(moments=kept, end_energies=at_ends)

    logdets = np.diff(factorization.logdets, prepend=0.0)
    return Candidates(logdets, int(counts[0]), blocks[0], estimate, factorization.matrix.blocks)
