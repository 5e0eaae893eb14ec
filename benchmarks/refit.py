"""Refits the cost model to this machine: ``python -m benchmarks.refit [--write]``.

It times every solver on one thread over a grid of shapes, and then finds the constants for which
the model's logarithms are nearest. With ``--write`` they replace those in ``_base/tuning.py``.
"""

import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import blocktoeplitz as bt
from blocktoeplitz._base import tuning
from blocktoeplitz._convolution import long_series
from blocktoeplitz._recursion import costs
from blocktoeplitz._solvers import circulant, from_factors, select
from blocktoeplitz._solvers.protocol import Task
from tests.matrices import easy, noise
from tests.routes import ask

from .timing import best_of

NAMES = [name for name in vars(tuning) if name.endswith("_COST")]
GRID = {1: (10, 40, 200, 1500, 20_000), 2: (8, 60, 500, 5000), 4: (5, 16, 100, 700, 6000)}
GRID |= {
    8: (4, 12, 70, 200, 800),
    15: (2, 7, 25, 90, 250),
    32: (2, 6, 12, 40, 150),
    64: (1, 2, 6, 16, 70),
}
GRID |= {128: (1, 2, 6, 12, 33), 250: (2, 4, 9)}
LONGEST_SECONDS = 0.15
CALLS = {"solution": bt.solve, "logdet": bt.logdet, "inverse": bt.inverse}
RATIO_WEIGHT = 12
ANCHOR = 0.3  # the weight that holds a constant where the timings say little about it


def seconds(call):
    call()
    return min(best_of(call, 0.01) for _ in range(3))


def _iteration(task, steps):
    setup, step = circulant.step_costs(task)
    return setup + steps * step


def _sample(name, task, blocks):
    """The model's time for one matrix, as a function, and the measured time."""
    count = 100 if task.is_batch else 1
    stack = np.array([blocks] * count) if task.is_batch else blocks
    b = noise(np.random.default_rng(0), (blocks[:, 0].size, task.columns), blocks.dtype)
    call = partial(CALLS[task.wanted], stack, *[b] * bool(task.columns), workers=1)
    model = partial(select.SOLVERS[name].cost, task)
    with select.preferring(name):
        if name == "circulant":
            model = partial(_iteration, task, ask(name, "solution", blocks, b).steps)
        return model, seconds(call) / count


def solver_samples(size, blocks):
    for name, solver in select.SOLVERS.items():
        is_factored = solver.takes == "factorization"
        if name == "cholesky":
            continue
        if name == "circulant" and (size.m * size.n < 300 or size.n < 4):
            continue
        for wanted, columns in [("solution", 1), ("solution", 6), ("logdet", 0), ("inverse", 0)]:
            gives = solver.gives + ("logdet", "inverse") * (name == "bezoutian")
            if wanted not in gives:
                continue
            if name == "lattice" and (
                columns > 1 or not from_factors.suits_lattice(Task(wanted, size, 1))
            ):
                continue
            for is_batch in {False, not is_factored and solver.takes == "stack"}:
                task = Task(wanted, size, columns, is_batch=is_batch)
                if solver.cost(task) * (100 if is_batch else 1) < LONGEST_SECONDS:
                    yield f"{name}, {wanted}", *_sample(name, task, blocks)


def _with_overhead(model, size):
    return tuning.FACTOR_CALL_COST + model(size)


def method_samples(size, blocks):
    """Each method's time; and their ratio, many times over, since that is what decides."""
    found = []
    for method in ("quadratic", "superfast"):
        if (model := getattr(costs, method))(size) < LONGEST_SECONDS:
            with select.preferring("bezoutian"):
                measured = seconds(partial(bt.factor, blocks, method=method, workers=1))
            found.append((method, partial(_with_overhead, model, size), measured))
    if len(found) == 2 and size.n > costs.leaf_steps(size.m, size.is_complex):
        (_, first, one), (_, second, other) = found
        found += [("their ratio", lambda: first() / second(), one / other)] * RATIO_WEIGHT
    return found


def correlation_samples():
    for m, length, lags in [
        (1, 300, 8),
        (1, 10**5, 9),
        (3, 2000, 40),
        (8, 30_000, 20),
        (32, 9000, 5),
        (4, 10**5, 300),
        (20, 700, 60),
    ]:
        signal = long_series.Signal(noise(np.random.default_rng(0), (1, length, m)))
        own = long_series._Correlator([signal], signal, length, lags)
        yield "direct correlation", own.direct_seconds, seconds(own.direct)
        for size in (2 << lags.bit_length(), 8 << lags.bit_length()):
            model, call = partial(own.fft_seconds, size), partial(own.by_fft, size, 1)
            yield "correlation by transforms", model, seconds(call)


def measure():
    samples = list(correlation_samples())
    for m, lengths in GRID.items():
        for n, dtype in [(n, float) for n in lengths] + [(n, complex) for n in lengths[1::2]]:
            size, blocks = costs.Size(m, n, dtype is complex), easy(m, n, dtype)
            samples += [*method_samples(size, blocks), *solver_samples(size, blocks)]
        for n in costs.leaf_steps(m, False) * np.array([1.5, 2.5, 4]) if m <= 128 else ():
            samples += method_samples(costs.Size(m, int(n), False), easy(m, int(n)))
    return samples


def fit(samples):
    """The constants by name, and the logarithm of each sample's modelled time over its own."""
    start = np.array([getattr(tuning, name) for name in NAMES])

    def misfits(changes):
        values = dict(zip(NAMES, start * np.exp(changes), strict=True))
        with tuning.replaced(**values, CALL_SECONDS=np.inf):
            ratios = [model() / measured for _, model, measured in samples]
        return np.append(np.log(ratios), ANCHOR * changes)

    result = scipy.optimize.least_squares(misfits, 0 * start, loss="soft_l1", f_scale=0.3)
    return dict(zip(NAMES, start * np.exp(result.x), strict=True)), result.fun[: len(samples)]


if __name__ == "__main__":
    with threadpool_limits(1):
        samples = measure()
    values, misfits = fit(samples)
    print("| Work | Samples | Modelled over measured: least, median, most |\n|---|---|---|")
    labels = np.array([label for label, *_ in samples])
    for label in dict.fromkeys(labels):
        own = np.exp(misfits[labels == label])
        print(f"| {label} | {len(own)} | {own.min():.2f}, {np.median(own):.2f}, {own.max():.2f} |")
    text = Path(tuning.__file__).read_text()
    for name, value in values.items():
        print(f"{name} = {value:.2g}  # was {getattr(tuning, name):.2g}")
        text = re.sub(rf"^{name} = \S+", f"{name} = {value:.2g}", text, flags=re.MULTILINE)
    if "--write" in sys.argv:
        Path(tuning.__file__).write_text(text)
