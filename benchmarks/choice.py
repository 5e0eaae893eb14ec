"""Whether the defaults choose well."""

import blocktoeplitz as bt
from tests.matrices import easy

from . import peers
from .timing import Row, alternate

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
