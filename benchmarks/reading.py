"""The command's reader for text tables."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from blocktoeplitz.cli._files.reading import read_numbers
from blocktoeplitz.cli._files.source import Source

from .timing import cost_ratio


def _against_loadtxt(work, frame, path, **options):
    frame.to_csv(path, index=False, float_format="%.6f")

    def ours():
        return read_numbers(Source(str(path), lambda _: None, True)).values

    def loadtxt():
        return np.loadtxt(path, delimiter=",", skiprows=1, **options)

    assert (ours() == loadtxt()).all()
    return cost_ratio(f"{work}, {path.stat().st_size / 1e6:.0f} MB", ours, "loadtxt", loadtxt, 1.5)


def tables():
    """Reading a CSV, as a multiple of the time of `numpy.loadtxt`"""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "x.csv"
        frame = pd.DataFrame(rng.standard_normal((660_000, 32))).add_prefix("c")
        yield _against_loadtxt("32 channels", frame, path)
        frame = pd.DataFrame(rng.integers(-30_000, 30_000, (1_500_000, 4))).add_prefix("c")
        yield _against_loadtxt("4 channels of whole numbers", frame, path)
        frame = pd.DataFrame(rng.standard_normal((500_000, 8))).add_prefix("c")
        frame["time"] = pd.date_range("2020", periods=len(frame), freq="s")
        yield _against_loadtxt(
            "8 channels and dates, which it skips", frame, path, usecols=range(8)
        )


def wide_tables():
    """Reading a table of 4 rows, as a multiple of the time for a tenth of its columns"""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for has_header in (False, True):
            calls = []
            for width in (100_000, 10_000):
                frame = pd.DataFrame(rng.standard_normal((4, width))).add_prefix("c")
                path = Path(folder) / f"{width}.csv"
                frame.to_csv(path, index=False, header=has_header, float_format="%.4f")
                source = Source(str(path), lambda _: None, True)
                calls.append(partial(read_numbers, source))
            work = f"100,000 columns, {'with' if has_header else 'without'} names"
            yield cost_ratio(work, calls[0], "a tenth", calls[1], 15)
