"""Whether the defaults choose well."""

import contextlib
import functools

import numpy as np

import blocktoeplitz as bt
from blocktoeplitz._base import tuning
from blocktoeplitz._solvers import select
from tests.matrices import easy, noise
from tests.signals import filtered_lags

from . import peers
from .timing import Row, alternate, best_of, duration

GRID = {1: (500, 3000, 12_000), 2: (300, 1200, 4000), 4: (150, 600, 2000), 8: (80, 300, 1000)}
GRID |= {15: (50, 150, 500), 32: (30, 90, 250), 64: (16, 64, 128)}


def _ratios(m, n, dtype):
    blocks = easy(m, n, dtype)
    options = {name: {"method": name} for name in ("quadratic", "superfast")} | {
        "alone": {"workers": 1}
    }
    calls = {
        name: lambda given=given: bt.factor(blocks, **given).logdet
        for name, given in options.items()
    }
    for call in calls.values():
        peers.agreement(bt.logdet(blocks))(call())
    times = alternate(calls, 1.5)
    chosen = times[bt.factor(blocks).method]
    return chosen / min(times["quadratic"], times["superfast"]), chosen / times["alone"], (m, n)


def defaults_on_a_grid():
    """`factor` with its defaults, at the worst of 21 shapes from (1, 500) to (64, 128)"""
    for dtype, name, shrink in ((float, "real", 1), (complex, "complex", 2)):
        found = [_ratios(m, n // shrink, dtype) for m, lengths in GRID.items() for n in lengths]
        ratio, _, shape = max(found)
        yield Row(f"{name}: time against the better method", f"at {shape}", ratio, most=1.2)
        _, ratio, shape = max(found, key=lambda row: row[1])
        measured = f"at {shape}; {min(row[1] for row in found):.2f}x at best"
        yield Row(f"{name}: time against `workers=1`", measured, ratio, most=1.05)


# Where each solver is at its best: the shape, the matrices in the batch, and the others to try.
BEST_CASES = {
    "batched cholesky": (16, 6, 100, ["batched bezoutian", "lattice", "dense"]),
    "batched bezoutian": (2, 512, 16, ["bezoutian", "circulant"]),
    "dense": (512, 2, 1, ["lattice", "circulant", "batched cholesky"]),
    "circulant": (20, 300, 1, ["bezoutian"]),
    "lattice": (64, 10, 1, ["bezoutian", "batched bezoutian"]),
}
# The same for each way of taking the recursion, with the tuning that switches it off.
DRIVERS = {
    "one compiled call": (2, 512, "superfast", {"CALL_DOUBLES": 0}),
    "finding ahead of the polynomials": (128, 33, "quadratic", {"THREAD_FLOPS": np.inf}),
    "a first solve that keeps nothing": (1, 205, "auto", {"UNCACHED_DOUBLES": 0}),
}


def _gain(work, call, ours, others):
    """Each rival is a function that returns the context to run in."""
    best = {}
    for _ in range(12):
        for name, context in ({"ours": ours} | others).items():
            with context():
                call()
                best[name] = min(best_of(call, 0.05), best.get(name, np.inf))
    own, name = best.pop("ours"), min(best, key=best.get)
    return Row(work, f"{duration(own)}; {name} {duration(best[name])}", best[name] / own)


def _matrices(m, n):
    """Easy, recorded, and recorded with a ridge penalty as large as the mean variance."""
    recorded = filtered_lags(m, n)
    penalised = recorded.copy()
    penalised[0] += np.trace(recorded[0]) / m * np.eye(m)
    return {"easy": easy(m, n), "recorded": recorded, "penalised": penalised}


def routes():
    """Each route against the next best, where it gains most. It is kept if that is 1.3x or more"""
    for name, (m, n, count, others) in BEST_CASES.items():
        b = noise(np.random.default_rng(0), m * n)
        contexts = {other: functools.partial(select.preferring, other) for other in [name, *others]}
        ours = contexts.pop(name)
        for kind, blocks in _matrices(m, n).items():
            call = functools.partial(
                bt.solve, np.array([blocks] * count) if count > 1 else blocks, b
            )
            yield _gain(f"{name}, {count} of ({m}, {n}), {kind}", call, ours, contexts)
    for name, (m, n, method, without) in DRIVERS.items():
        b, others = np.ones(m * n), {"without": functools.partial(tuning.replaced, **without)}
        for kind, blocks in list(_matrices(m, n).items())[:2]:

            def call(blocks=blocks, b=b, method=method):
                return bt.factor(blocks, method=method).solve(b)

            yield _gain(f"{name}, ({m}, {n}), {kind}", call, contextlib.nullcontext, others)
