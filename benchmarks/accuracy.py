"""Prints the tables of docs/accuracy.md, and draws its plot."""

import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import blocktoeplitz as bt
from blocktoeplitz._base import tuning
from tests import matrices
from tests.matrices import BOUND, EPS, FAMILIES
from tests.routes import leaves_of

from . import peers

M, N_BLOCKS = 4, 100
CONDITIONS = 10.0 ** np.arange(2, 16)
SOLVERS = ("quadratic", "superfast", "formula alone", "dense Cholesky", "MB02ED")


def measure(family, condition, dtype):
    """Figures by name; a solver that refuses the matrix has none."""
    blocks = matrices.hard(family, M, N_BLOCKS, condition, dtype)
    r = matrices.dense(blocks)
    noise = matrices.noise(np.random.default_rng(0), len(r), dtype)
    b = np.column_stack([noise, np.ones(len(r)), r @ noise, r[:, 0]])
    exact, norm = matrices.extended_cholesky(r), np.linalg.norm(r, 2)
    logdet, inverse = matrices.extended_logdet(exact), matrices.extended_inverse(exact)
    diagonal = np.einsum("iaib->iab", inverse.reshape(N_BLOCKS, M, N_BLOCKS, M))
    figures = {}

    def judge(name, x):
        figures[name] = matrices.backward_error(r, x, b, norm)

    def compare(name, value, truth):
        figures[name] = float(np.abs(value - truth).max() / np.abs(truth).max() / (condition * EPS))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            for method in ("superfast", "quadratic"):
                f = bt.factor(blocks, method=method)
                judge(method, f.solve(b))
                figures[f"logdet {method}"] = float(
                    abs(f.logdet - logdet) / (len(r) * condition * EPS)
                )
            judge("formula alone", f.solve(b, refine=False))
            compare("inverse", f.inverse(), inverse)
            compare("inverse_diagonal", f.inverse_diagonal(), diagonal)
        except bt.NotPositiveDefiniteError:
            figures["refused"] = 1
    figures["warned"] = bool(caught)
    try:
        factor = peers.cholesky(r)
        judge("dense Cholesky", scipy.linalg.cho_solve(factor, b))
        error = 2 * np.log(factor[0].diagonal().real).sum() - logdet
        figures["logdet dense"] = float(abs(error) / (len(r) * condition * EPS))
        compare("dense inverse", scipy.linalg.cho_solve(factor, np.eye(len(r))), inverse)
    except np.linalg.LinAlgError:
        pass
    if dtype is float and np.isfinite(x := peers.mb02ed(blocks, b)).all():
        judge("MB02ED", x)
    return figures


def worst(results, name, condition, families=FAMILIES):
    found = (results[family, condition, dtype] for family in families for dtype in (float, complex))
    return max((figures[name] for figures in found if name in figures), default=np.nan)


def print_table(results, names, conditions, form, tallies=()):
    headings = ["Condition", *names, *tallies]
    print(f"\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for condition in conditions:
        cells = [format(worst(results, name, condition), form) for name in names]
        cases = [figures for key, figures in results.items() if key[1] == condition]
        cells += [str(sum(figures.get(name, 0) for figures in cases)) for name in tallies]
        print(f"| 1e{np.log10(condition):.0f} | {' | '.join(cells)} |")


def draw(results):
    figure = Figure(figsize=(14, 3.2), layout="constrained")
    panels = figure.subplots(1, len(FAMILIES), sharey=True)
    for axes, family in zip(panels, FAMILIES, strict=True):
        for name in SOLVERS:
            errors = [worst(results, name, condition, [family]) for condition in CONDITIONS]
            axes.loglog(CONDITIONS, errors, ".-" if name in SOLVERS[:2] else "--", label=name)
        axes.axhline(BOUND, color="k", linestyle=":", label="the bound")
        axes.set(title=family, xlabel="condition")
    panels[0].set_ylabel("backward error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "accuracy.png", dpi=90)


def print_delayed_pairs():
    """The worst log-determinant of four pairs, in units of ``N * cond * eps``."""
    conditions, pairs = (1e6, 1e10, 1e13), [(0.9, 0.533), (0.97, 0.5), (0.99, 0.4), (0.5, 0.3)]
    print(f"\n| n | {' | '.join(f'{c:.0e}' for c in conditions)} | bound |\n{'|---' * 5}|")
    for n in (100, 500, 2000, 8000):
        cells = []
        for condition in conditions:
            errors = []
            for band, share in pairs:
                blocks = matrices.delayed_pair(band, n, round(share * n), condition)
                exact = matrices.extended_schur_logdet(blocks)
                errors += [abs(bt.logdet(blocks, method=name) - exact) for name in SOLVERS[:2]]
            cells.append(f"{max(errors) / (2 * n * condition * EPS):.2g}")
        print(f"| {n} | {' | '.join(cells)} | {1 + n**0.5 / 4:.1f} |")


if __name__ == "__main__":
    cases = [(f, c, dtype) for f in FAMILIES for c in CONDITIONS for dtype in (float, complex)]
    with tuning.replaced(**leaves_of(16)):  # so that this size is doubled
        results = {case: measure(*case) for case in cases}
    print_table(results, SOLVERS, CONDITIONS, ".0e", ["warned", "refused"])
    names = ["logdet quadratic", "logdet superfast", "logdet dense", "inverse", "inverse_diagonal"]
    print_table(results, [*names, "dense inverse"], CONDITIONS[[0, 3, 6, 9, 11]], ".2g")
    draw(results)
    print_delayed_pairs()
