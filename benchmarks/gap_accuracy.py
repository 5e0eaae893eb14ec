"""Prints the tables of docs/accuracy.md for series with gaps."""

import sys
import warnings

import numpy as np

from tests.timeseries import generated_gaps as gaps

ENTRIES = 480
CONDITIONS = (1e3, 1e6, 1e9, 1e12, 1e13, 1e14)
LAWS = (
    ("kernel", 1, float),
    ("kernel", 3, float),
    ("detector", 1, float),
    ("filtered", 2, float),
    ("high-passed", 1, float),
    ("band-limited", 2, complex),
)
HEADINGS = ("mean", "variance", "logpdf", "logpdf_grad")


def measure(law, pattern, condition):
    """Our errors above dense Cholesky's, or None if we warned."""
    name, m, dtype = law
    rng, n = np.random.default_rng([LAWS.index(law), gaps.PATTERNS.index(pattern)]), ENTRIES // m
    blocks = gaps.draw_law(name, m, n, condition, dtype, rng)
    x, missing = gaps.draw_series(blocks, 1, rng), gaps.draw_gaps(pattern, m, n, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = gaps.by_library(blocks, x, missing, 2.0 ** (20 * np.arange(m)))
    if caught:
        return None
    exact, dense = (gaps.by_cholesky(blocks, x, missing, extended) for extended in (True, False))
    return [gaps.errors(ours, exact), gaps.errors(dense, exact)]


def print_table(title, rows):
    print(f"\n| {title} | {' | '.join(HEADINGS)} | warned |\n{'|---' * 6}|")
    for label, results in rows.items():
        silent = np.array([result for result in results if result is not None]).reshape(-1, 2, 4)
        worst = silent.max(axis=0, initial=0).T
        cells = " | ".join(f"{ours:.0e} ({dense:.0e})" for ours, dense in worst)
        print(f"| {label} | {cells} | {len(results) - len(silent)} |")


def main():
    if not gaps.HAS_EXTENDED:
        sys.exit("These figures need a long double that is wider than float64.")
    results = {
        (condition, pattern): [measure(law, pattern, condition) for law in LAWS]
        for condition in CONDITIONS
        for pattern in gaps.PATTERNS
    }
    print("The worst errors that came with no warning, and dense Cholesky's in parentheses.")
    print_table(
        "Condition",
        {
            f"1e{np.log10(c):.0f}": [
                one for pattern in gaps.PATTERNS for one in results[c, pattern]
            ]
            for c in CONDITIONS
        },
    )
    print_table("Gaps, at condition 1e12", {p: results[1e12, p] for p in gaps.PATTERNS})


if __name__ == "__main__":
    main()
