"""The Yule-Walker equations: one autocovariance, and one factorization for every order."""

import numpy as np

from ..._base.arrays import Array, adjoint
from .._samples.recording import Recording
from .candidates import Candidates, Estimate
from .fit_errors import FitErrors


def averaged(sums: Array, samples: int) -> Array:
    """Lagged products of a recording with itself, as a covariance."""
    blocks = sums / samples
    blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
    return blocks


def candidates(recording: Recording, counts: Array, fit_errors: FitErrors) -> Candidates:
    samples = int(counts[0])
    blocks = averaged(recording.lagged_products(len(counts) - 1), samples)
    factorization = fit_errors.factored(blocks, recording.workers)

    def estimate(order: int) -> Estimate:
        predictors = factorization.predictors(order)
        return Estimate(-predictors.forward, predictors.forward_error)

    logdets = np.diff(factorization.logdets, prepend=0.0)
    return Candidates(logdets, samples, blocks[0], estimate, factorization.matrix.blocks)
