"""Prints the table of general systems in docs/accuracy.md."""

import contextlib
import functools
import itertools

import numpy as np

from tests.general.generated import (
    FAMILIES,
    attempted,
    backward_error,
    dense,
    matrix_of,
    without_dense,
)
from tests.matrices import noise

SHAPES = [(1, 400), (2, 200), (5, 80)]
SEEDS = 4


def _cases(family):
    """Those with a condition of at most 1e12."""
    for (m, n), dtype, seed in itertools.product(SHAPES, (float, complex), range(SEEDS)):
        diagonals = family(rng := np.random.default_rng(seed), m, n, dtype)
        if (condition := np.linalg.cond(t := dense(diagonals, n))) <= 1e12:
            yield diagonals, n, t, noise(rng, m * n, dtype), condition


if __name__ == "__main__":
    print(
        "| Family | Matrices | Highest condition | Backward error | Dense LU's | Warn | Need LU |"
    )
    print("|---" * 7 + "|")
    for name, family in FAMILIES.items():
        found = []
        for diagonals, n, t, b, condition in _cases(family):
            results = []
            for context in (contextlib.nullcontext, without_dense):
                with context():
                    results.append(attempted(functools.partial(matrix_of(diagonals, n).solve, b)))
            errors = (backward_error(t, x, b) for x in (results[0][0], np.linalg.solve(t, b)))
            found.append((condition, *errors, *(bool(said) for _, said in results)))
        worst = (f"{value:.0e}" for value in np.max(found, axis=0)[:3])
        counts = (f"{value:.0f}" for value in np.sum(found, axis=0)[3:])
        print(
            f"| {name[0].upper() + name[1:]} | {' | '.join([str(len(found)), *worst, *counts])} |",
            flush=True,
        )
