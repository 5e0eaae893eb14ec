"""The 2-norm of a Hermitian matrix, without the cost of finding every eigenvalue."""

import numpy as np
from scipy.sparse.linalg import eigsh


def spectral_norm(matrix):
    """Lanczos approaches it from below, so a backward error that uses it is never too small."""
    if len(matrix) < 200:
        return np.abs(np.linalg.eigvalsh(matrix)).max()
    start = np.random.default_rng(0).standard_normal(len(matrix))
    return abs(eigsh(matrix, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0])
