"""Draws the pictures of `blocktoeplitz fit --plot` and of the Gaussian process example."""

import contextlib
import runpy
import tempfile
from pathlib import Path

import numpy as np
from statsmodels.datasets import macrodata

from blocktoeplitz.cli import main

if __name__ == "__main__":
    levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    root = Path(__file__).parents[1].resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(root / "docs"):
        runpy.run_path(str(root / "examples" / "gradients" / "gaussian_process.py"))
        table = Path(folder) / "growth.csv"
        (100 * np.log(levels)).diff().dropna().to_csv(table, index=False)
        options = "--max-order 8 --method least-squares --granger --plot fit.png"
        raise SystemExit(main(["fit", str(table), *options.split()]))
