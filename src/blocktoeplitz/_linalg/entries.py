"""Chosen entries of the inverse, without forming all of it."""

import numpy as np

from .._base import tuning
from .._base.arrays import Array, mirror_upper
from .._recursion import costs
from .._solvers.columns import column_groups
from .factorization import Factorization, system_of


def inverse_submatrix(factorization: Factorization, places: Array) -> Array:
    """``R^-1`` at those rows and columns, which ascend: by solves, or if many by the formula."""
    system, count = system_of(factorization), len(places)
    by_solves = tuning.INVERSE_COLUMN_RATIO * costs.product(system.size, count)
    if costs.running_sums(system.size) <= by_solves:
        scales = np.ldexp(1.0, -system.exponents[places % system.size.m])
        return system.formula.submatrix(places) * scales * scales[:, None]
    out = np.empty((count, count), system.dtype)
    for group in column_groups(count, system.size.rows):
        units = np.zeros((system.size.rows, group.stop - group.start))
        units[places[group], np.arange(units.shape[1])] = 1
        out[:, group] = factorization.solve(units)[places]
    return mirror_upper(out)
