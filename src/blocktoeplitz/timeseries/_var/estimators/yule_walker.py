"""The Yule-Walker equations: one autocovariance, and one factorization for every order."""

from functools import partial

import numpy as np

from ...._base.arrays import Array, adjoint
from ...._recordings.piece import Piece
from ...._recordings.recording import Recording
from . import moments
from .candidates import Candidates, Estimate
from .fit_errors import FitErrors
from .fit_warnings import end_sums

_AtEnds = tuple[Array, moments.Ends | None]


def averaged(sums: Array, samples: int) -> Array:
    """Lagged products of a recording with itself, as a covariance."""
    blocks = sums / samples
    blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
    return blocks


def _at_ends(coefs: Array, piece: Piece) -> _AtEnds:
    """`Estimate.end_energies` and the `Ends` in one task, since with gaps each pass reads all."""
    order, m, _ = coefs.shape
    energies = end_sums(
        np.concatenate([np.zeros((1, m, m)), coefs]), slice(m), False, piece.overhanging()
    )
    return energies[0].real, moments.ends_of(piece) if moments.are_kept(order, m) else None


def _merged(first: _AtEnds, second: _AtEnds) -> _AtEnds:
    return first[0] + second[0], first[1] and second[1] and first[1].merged(second[1])


def candidates(recording: Recording, counts: Array, fit_errors: FitErrors) -> Candidates:
    samples = int(counts[0])
    products = recording.lagged_products(len(counts) - 1)
    blocks = averaged(products, samples)
    factorization = fit_errors.factored(blocks, recording.workers, suggest_burg=True)

    def estimate(order: int) -> Estimate:
        predictors = factorization.predictors(order)
        found = Estimate(-predictors.forward, predictors.forward_error)
        if not order:
            return found
        task = partial(_at_ends, found.coefs)
        energies, ends = recording.sum(task, order, _merged, ends_only=not recording.omit)
        kept = None if ends is None else moments.packed(products[: order + 1], ends)
        return found._replace(moments=kept, end_energies=energies)

    logdets = np.diff(factorization.logdets, prepend=0.0)
    return Candidates(logdets, samples, blocks[0], estimate, factorization.matrix.blocks)
