"""The shapes and the recorded signals that users bring."""

import functools
import itertools
import statistics

import numpy as np

import blocktoeplitz as bt
from tests.matrices import easy, noise
from tests.signals import filtered_lags

from . import peers, released
from .timing import Row, alternate, duration, speedup

SHAPES = [(1, 205), (1, 1000), (1, 8000), (1, 100_000), (2, 100), (2, 512), (3, 3001), (4, 512)]
SHAPES += [(4, 30_000), (5, 1000), (8, 512), (8, 800), (16, 6), (16, 100), (20, 300), (31, 100)]
SHAPES += [(32, 10), (48, 33), (64, 6), (64, 64), (64, 300)]
LARGER = [(1, 10), (1, 64), (4, 100_000), (96, 20), (128, 6), (128, 12), (128, 33), (128, 100)]


def _right_hand_side(blocks):
    return noise(np.random.default_rng(0), blocks[:, 0].size, blocks.dtype)


def _check(blocks, b):
    """By the backward error, since the residual of an ill-conditioned system is large."""
    matrix = bt.BlockToeplitz(blocks)
    norm = peers.norm(blocks)

    def check(x):
        assert np.linalg.norm(matrix @ x - b) <= 1e-9 * norm * np.linalg.norm(x)

    return check


def _factor_and_solve(blocks, b):
    return bt.factor(blocks).solve(b)


def recorded_against_easy():
    """Factor and solve on a filtered recording's lags, as a multiple of an easy matrix's time"""
    for m, n, dtype in [(*shape, float) for shape in SHAPES] + [
        (2, 512, complex),
        (8, 800, complex),
    ]:
        matrices = {floor: filtered_lags(m, n, floor, dtype) for floor in (1e-2, 1e-3)}
        b = _right_hand_side(matrices[1e-2])
        calls = {
            name: functools.partial(_factor_and_solve, blocks, b)
            for name, blocks in (matrices | {"easy": easy(m, n, dtype)}).items()
        }
        for floor, blocks in matrices.items():
            _check(blocks, b)(calls[floor]())
        times = alternate(calls)
        for floor, blocks in matrices.items():
            work = "complex " * (dtype is complex)
            work += f"({m}, {n}), condition {bt.factor(blocks).cond():.0e}"
            measured = f"{duration(times[floor])}; easy {duration(times['easy'])}"
            yield Row(work, measured, times[floor] / times["easy"], most=1.5)


def recorded_against_peers():
    """Factor and solve on a filtered recording's lags, against the fastest direct peer"""
    for m, n in [
        (2, 512),
        (4, 512),
        (8, 512),
        (16, 256),
        (31, 131),
        (64, 64),
        (2, 4096),
        (8, 4096),
    ]:
        blocks = filtered_lags(m, n)
        b, work = _right_hand_side(blocks), f"({m}, {n}), condition {bt.factor(blocks).cond():.0e}"
        ours = functools.partial(_factor_and_solve, blocks, b)
        yield speedup(work, ours, peers.direct_solvers(blocks, b), None, _check(blocks, b))


README_SHAPES = [(4, 512), (8, 512), (64, 64), (2, 4096)]
USES = {"factor and solve": _factor_and_solve, "solve": bt.solve}
KINDS = {"easy": easy, "recorded": filtered_lags}


def _checked_call(use, kind, m, n):
    blocks = KINDS[kind](m, n)
    call = functools.partial(USES[use], blocks, b := _right_hand_side(blocks))
    _check(blocks, b)(call())
    return call


def _against(rival, uses, shapes, turns):
    for use, kind in itertools.product(uses, KINDS):
        figures = []
        for m, n in shapes:
            ours, other = released.race(_checked_call, use, kind, m, n, rival=rival, turns=turns)
            figures.append(other / ours)
            measured = f"{duration(ours)}; {rival} {duration(other)}"
            yield Row(f"{use}, {kind} ({m}, {n})", measured, other / ours, least=1 / 1.2)
        mean = statistics.geometric_mean(figures)
        yield Row(f"{use}, {kind}", "geometric mean", mean, least=1 / 1.05)


def readme_against_release():
    """Speed as a multiple of the last release's, on the README's shapes"""
    return _against("release", ["factor and solve"], README_SHAPES, 30)


def against_release():
    """Speed as a multiple of the last release's, on easy and on recorded matrices"""
    return _against("release", USES, SHAPES + LARGER, 4)


def native_against_numba():
    """Speed of the native kernels, as a multiple of that of kernels compiled on first use"""
    return _against("numba", USES, [(1, 205), (1, 100_000), (16, 100), *README_SHAPES], 8)
