"""Generated filter problems, many of them hard: taps and scores must agree with QR, or warn.

A long run is ``python -m tests.timeseries.generated_filters 10000``.
"""

import contextlib
import warnings
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.signal

import blocktoeplitz as bt
from blocktoeplitz._recordings import store
from blocktoeplitz._solvers.least_squares import iteration

from .. import fuzzing
from ..matrices import EPS, noise
from . import plain

_SETTLING = 200
# What larger problems do, on small ones: iterate first, or have no dense form at all.
_ROUTES = (
    [],
    [],
    [(iteration, "_affordable_steps", lambda *_: 40)],
    [(iteration, "_LARGEST_DENSE", 0)],
)
_IN_PIECES = [
    (store.Scan, "samples", lambda self, m: max(61, self.overlap + 1)),
    (store, "_packed", lambda blocks, entries: ([block] for block in blocks)),
]


def low_passed(rng, length, m_x, floor, m_y=1, dtype=float):
    """Inputs through a low-pass filter, with white noise of that size on top; and noisy outputs."""
    drive = noise(rng, (_SETTLING + length, m_x), dtype)
    x = scipy.signal.lfilter(*scipy.signal.butter(4, 0.2), drive, axis=0)
    x += floor * noise(rng, x.shape, dtype)
    y = sum(np.roll(x, lag, 0) @ noise(rng, (m_x, m_y), dtype) for lag in (0, 2, 7)) / m_x**0.5
    return x[_SETTLING:], y[_SETTLING:] + 0.3 * noise(rng, (length, m_y), dtype)


def draw(rng):
    m_x, m_y, count = *rng.integers(1, 4, 2), int(rng.choice([1, 1, 2, 3, 6, 11]))
    length, dtype = int(10 ** rng.uniform(2, 3.2)), (float, float, complex)[rng.integers(3)]
    x, y = low_passed(rng, length, m_x, 10 ** -rng.uniform(0, 7), m_y, dtype)
    x = x @ (np.eye(m_x) + rng.choice([0, 0.5]) * noise(rng, (m_x, m_x)))
    x, y = (z + rng.choice([0, 5]) * noise(rng, z.shape[1]) for z in (x, y))
    x, y = (z * 10.0 ** (rng.choice([0, 0, 6]) * rng.uniform(-1, 1, z.shape[1])) for z in (x, y))
    if rng.random() < 0.3:
        x = plain.with_gaps(x, 10 ** -rng.uniform(1.5, 2.5), rng.integers(1 << 30))
    cuts = np.sort(rng.choice(np.arange(3, length - 2, 3), count - 1, replace=False))
    first, n_taps = int(rng.choice([0, rng.integers(-25, 15)])), int(25 ** rng.random())
    options = {
        "penalty": rng.choice(["ridge", "ridge", "smooth"]).item(),
        "mode": rng.choice(["same", "same", "valid", "full"]).item(),
        "demean": bool(rng.random() < 0.7),
    }
    amounts = np.nanvar(x, axis=0).min() * 10 ** -rng.uniform(-1, 12, 2) * [rng.random() < 0.5, 1]
    return np.split(x, cuts), np.split(y, cuts), (first, first + n_taps - 1), amounts, options


def _condition(xs, ys, lags, amount, penalty, mode, demean):
    """Of the explicit problem with its columns at one size; and those sizes, shaped as the taps."""
    inputs, *_, recorded = plain.filter_rows(xs, ys, lags, mode, demean)
    m, constant = xs[0].shape[1], demean and mode != "full"
    rows = plain.penalised_rows(inputs, m, constant, amount * recorded.sum(), penalty)
    sizes = np.linalg.norm(rows, axis=0)
    if len(rows) < len(sizes) or not (sizes.all() and len(inputs)):
        return np.inf, sizes
    return np.linalg.cond(rows / sizes), sizes[int(constant) :].reshape(-1, 1, m)


def outcome(seed):
    rng = np.random.default_rng(seed)
    xs, ys, lags, amounts, options = draw(rng)
    validates, folds = rng.random() < 0.5, int(rng.integers(2, 7))
    loading = amounts if validates else amounts[0]
    patches = _ROUTES[rng.integers(len(_ROUTES))] + _IN_PIECES * (rng.random() < 0.5)
    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as stack:
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", bt.FitWarning)
        warnings.simplefilter("always", scipy.linalg.LinAlgWarning)
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        try:
            model = bt.fit_filter(
                xs, ys, lags, loading=loading, folds=folds, nan_policy="omit", **options
            )
        except ValueError as error:
            if "fold" in str(error) and validates:
                return "too few samples for a fold"
            assert _condition(xs, ys, lags, amounts[0], **options)[0] > 1e6, "it is not singular"
            return type(error).__name__
    condition, sizes = _condition(xs, ys, lags, model.loading, **options)
    if caught:
        worst = _condition(xs, ys, lags, min(amounts), **options)[0]
        # With no dense form, a lag that few runs are long enough for can warn too.
        is_excused = validates or (patches[:1] == _ROUTES[-1][:1] and min(map(len, xs)) < 30)
        assert worst > 1e6 or is_excused, f"{caught[0].message}, at a condition of {worst:.1e}"
        return "warned"
    expected = plain.filter_taps(xs, ys, lags, model.loading, **options)
    errors, wholes = (np.abs(sizes * z).max(axis=(0, 2)) for z in (model.taps - expected, expected))
    allowed = 1e-8 if condition < 1e6 else max(1e-6, 100 * EPS * condition)
    assert (errors <= allowed * wholes).all(), (
        f"{errors / wholes} at a condition of {condition:.1e}"
    )
    if validates:
        scores = plain.filter_scores(xs, ys, lags, amounts, folds, **options)
        assert np.allclose(model.scores, scores, 1e-4, 1e-6), f"{model.scores} for {scores}"
    return "agreed with QR" + ", with its scores" * validates


if __name__ == "__main__":
    fuzzing.main(outcome)
