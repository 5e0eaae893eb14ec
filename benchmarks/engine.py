"""This checkout against the last release."""

import statistics

import numpy as np

import blocktoeplitz as bt
from tests.matrices import nearly_singular

from . import peers, released
from .solving import system
from .timing import Row, alternate, duration

MIDDLE = [(1, 2048), (1, 5001), (1, 50_000), (2, 1024), (2, 4201), (3, 701), (4, 512), (4, 12_000)]
MIDDLE += [(5, 499), (7, 523), (8, 512), (8, 4096), (9, 787), (13, 3001), (16, 256), (17, 243)]
MIDDLE += [(24, 90), (31, 67), (31, 131), (32, 128), (32, 1500)]
SMALL = [(1, 8), (1, 50), (1, 400), (2, 33), (3, 130), (4, 100), (8, 50), (10, 40), (20, 20)]
SMALL += [(40, 10), (100, 4)]


def _lead(work, prepare, least, check, seconds=1.5):
    """``prepare`` is given each package, and returns the call to time."""
    calls = {"ours": prepare(bt), "release": prepare(released.package())}
    for call in calls.values():
        check(call())
    times = alternate(calls, seconds)
    measured = f"{duration(times['ours'])}; release {duration(times['release'])}"
    return Row(work, measured, times["release"] / times["ours"], least=least)


def _factor_and_solve(label, blocks, b, least, tolerance=1e-11, seconds=1.5):
    def prepare(package):
        return lambda: package.factor(blocks, workers=1).solve(b)

    check = peers.residual_check(blocks, b, tolerance)
    return _lead(f"{label}{blocks.shape[1::-1]}", prepare, least, check, seconds)


def against_release():
    """`factor(blocks, workers=1).solve(b)`, against the release"""
    figures = []
    for shape in MIDDLE:
        yield (row := _factor_and_solve("", *system(*shape), 1.5))
        figures.append(row.figure)
    yield Row("their geometric mean", "", statistics.geometric_mean(figures), least=2.2)


def harder_against_release():
    """The same for large blocks, complex numbers, and a band-limited matrix of condition 1e8"""
    for shape in [(64, 64), (63, 67), (70, 60)]:
        yield _factor_and_solve("", *system(*shape), 1.2)
    for shape in [(1, 4001), (4, 512), (7, 523), (8, 2048), (16, 256), (31, 131)]:
        yield _factor_and_solve("complex ", *system(*shape, complex), 1.5)
    for m, n in [(1, 4001), (2, 4096), (4, 512), (7, 523), (8, 2048), (16, 256), (31, 131)]:
        blocks = nearly_singular("band-limited", m, n)
        blocks[0] += 1e-8 * peers.norm(blocks) * np.eye(m)
        yield _factor_and_solve("band-limited ", blocks, system(m, n)[1], 1.5, 1e-6)


def small_against_release():
    """Up to 400 unknowns, against the release"""
    for shape in SMALL:
        blocks, b = system(*shape)
        yield _factor_and_solve("factor and solve ", blocks, b, 3, seconds=0.5)

        def prepare(package, blocks=blocks, b=b):
            factorization = package.factor(blocks)
            return lambda: factorization.solve(b)

        yield _lead(f"solve again {shape}", prepare, 4, peers.residual_check(blocks, b), 0.3)
