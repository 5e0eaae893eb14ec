"""Prints by simulation how often the tests find what is not there, for docs/accuracy.md.

Run it as ``python -m benchmarks.levels [RECORDINGS]``.
"""

import sys
import warnings

import numpy as np

import blocktoeplitz as bt
from tests.timeseries import generated_links as links
from tests.timeseries import test_bootstrap as resampled
from tests.timeseries.generated_links import METHODS, stationary
from tests.timeseries.plain import AR2

# How to draw each input, the order (None to choose it), and the link that the power is for.
INPUTS = {
    "AR(1) at 0.7, 1,000 samples": (stationary([0.7], 1000, 2), 2, 0.1),
    "AR(1) at 0.5, 50 samples": (stationary([0.5], 50, 2), 2, 0.45),
    "AR(1) at 0.9, 100 samples": (stationary([0.9], 100, 2), 2, 0.3),
    "100 trials of 20 samples": (stationary([0.5], 100, 20, 2), 10, 0.12),
    "White noise, decimated by 4": (links.decimated, None, 0.1),
    "The 10 Hz rhythm, 5,000 samples": (stationary(AR2, 5000, 2), None, 0.04),
    "Random walks with drift": (links.walks, 2, 0.2),
    "Band-passed at 1-40 Hz": (links.band_passed, 10, 0.1),
    "Trials with an evoked response": (links.evoked, 5, 0.04),
    "Shared volatility": (links.volatile, 5, 0.12),
}
RESIDUALS = {
    "32 channels, 2,000 samples, order 5": (stationary([0.5], 2000, 32), 5),
    "100 trials of 20 samples, order 2": (stationary([1.8, -0.9], 100, 20, 2), 2),
    "2 channels, 2,000 samples, order 2": (stationary([0.5], 2000, 2), 2),
}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def percents(shares):
    """One figure if the methods agree."""
    cells = [f"{100 * share:.0f}" for share in shares]
    return (cells[0] if len(set(cells)) == 1 else " / ".join(cells)) + "%"


def drawn(draw, count, link=0.0):
    return (draw(np.random.default_rng([seed, bool(link)]), link) for seed in range(count))


def findings(recordings, order):
    """``(recordings, methods)``: whether a link is found, and whether the test warns."""
    results = ([links.tested(x, order, method) for method in METHODS] for x in recordings)
    return np.transpose([[(p < 0.05, bool(said)) for p, said in r] for r in results], (2, 0, 1))


def granger(count):
    heading("Input", "Finds a link", "Warns", "Finds one with no warning", "Power")
    for name, (draw, order, link) in INPUTS.items():
        found, warned = findings(drawn(draw, count), order)
        power = findings(drawn(draw, count, link), order)[0]
        row(name, *(percents(c.mean(axis=0)) for c in (found, warned, found & ~warned, power)))


def standard_errors(count):
    heading("`stderr` over the true spread, on 100 trials of 20 at order 10", "Least", "Most")
    for method in METHODS:
        recordings = drawn(stationary([0.5], 100, 20, 2), count)
        fits = [bt.fit_var(x, 10, method=method) for x in recordings]
        ratios = np.mean([f.stderr for f in fits], axis=0) / np.std([f.coefs for f in fits], axis=0)
        by_lag = ratios.mean(axis=(1, 2))
        row(f'`"{method}"`', f"{by_lag.min():.2f}", f"{by_lag.max():.2f}")


def bands(count):
    heading("90% bands of responses and means, from 199 resamples", "Cover the truth")
    truth = resampled.statistic(resampled.TRUTH)
    for layout in resampled.LAYOUTS:
        shares = []
        for method in METHODS:
            found = (
                resampled.interval(layout, method, s, n_resamples=199)
                for s in range(2 * count // 5)
            )
            shares.append(np.mean([(low < truth) & (truth < high) for low, high, _ in found]))
        row(layout.capitalize(), percents(shares))


def forecasts(count):
    """Five independent series of 80 samples, with a pole at 0.6, and fitted at order 4."""
    heading("95% forecast bands, 1; 4; 8 steps ahead", "Model taken as exact", "`parameter_error`")
    time = np.arange(88)
    cases = {f'`"{method}"`': (method, None) for method in METHODS}
    cases["With a trend and seasons as `exog`"] = METHODS[-1], np.c_[time, np.eye(4)[time % 4, 1:]]
    for name, (method, exog) in cases.items():
        covered = []
        for x in drawn(stationary([0.6], 88, 5), count):
            model = bt.fit_var(x[:80], 4, method=method, exog=exog if exog is None else exog[:80])
            both = (
                model.forecast(x[:80], 8, exog=exog, parameter_error=on) for on in (False, True)
            )
            covered.append(
                [abs(x[80:] - f.mean) < 1.96 * f.cov.diagonal(0, 1, 2) ** 0.5 for f in both]
            )
        shares = np.mean(covered, axis=(0, 3))[:, [0, 3, 7]]
        row(name, *("; ".join(f"{share:.0%}" for share in each) for each in shares))


def whiteness(count):
    heading("`summary()` of the right model, by least squares", "Not white", "No verdict")
    for name, (draw, order) in RESIDUALS.items():
        texts = [bt.fit_var(x, order, method="least-squares").summary() for x in drawn(draw, count)]
        shares = (np.mean([words in t for t in texts]) for words in ("not white", "no verdict"))
        row(name, *(percents([share]) for share in shares))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bt.FitWarning)
    for table in (granger, standard_errors, whiteness, bands, forecasts):
        table(int(sys.argv[1]) if sys.argv[1:] else 500)
