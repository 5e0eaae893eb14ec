"""Draws the picture of `blocktoeplitz fit --plot` that the docs show."""

import tempfile
from pathlib import Path

import numpy as np
from statsmodels.datasets import macrodata

from blocktoeplitz.cli import main

if __name__ == "__main__":
    levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    picture = Path(__file__).parents[1] / "docs" / "fit.png"
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "growth.csv"
        (100 * np.log(levels)).diff().dropna().to_csv(table, index=False)
        raise SystemExit(
            main(
                [
                    "fit",
                    str(table),
                    "--max-order",
                    "8",
                    "--method",
                    "least-squares",
                    "--plot",
                    str(picture),
                ]
            )
        )
