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
    if rng.random() < 0.2:  # an input of rare events, which a fold may lack
        x[:, 0] = np.isin(np.arange(length), rng.integers(length, size=rng.integers(1, 6)))
    if rng.random() < 0.1:
        x[:, -1] = x[:, 0] if m_x > 1 and rng.random() < 0.5 else rng.choice([0, 0.3])
    if m_y > 1 and rng.random() < 0.3:
        y[:, -1] = rng.uniform(0, 10)
    levels = [0, 0, 5, 10 ** rng.uniform(2, 5)]
    x, y = (z + rng.choice(levels) * noise(rng, z.shape[1]) for z in (x, y))
    x, y = (z * 10.0 ** (rng.choice([0, 0, 6]) * rng.uniform(-1, 1, z.shape[1])) for z in (x, y))
    x, y = (z * rng.choice([1, 1e-5, 1e-13, 1e-23]) for z in (x, y))
    if rng.random() < 0.3:
        x = plain.with_gaps(x, 10 ** -rng.uniform(1.5, 2.5), rng.integers(1 << 30))
    cuts = np.sort(rng.choice(np.arange(3, length - 2, 3), count - 1, replace=False))
    first, n_taps = int(rng.choice([0, rng.integers(-25, 15)])), int(25 ** rng.random())
    options = {
        "penalty": rng.choice(["ridge", "ridge", "smooth"]).item(),
        "mode": rng.choice(["same", "same", "valid", "full"]).item(),
        "demean": bool(rng.random() < 0.7),
    }
    variance = rng.choice(np.nanvar(x - x[np.isfinite(x).all(axis=1)][0], axis=0)) or 1.0
    amounts = variance * 10 ** -rng.uniform(-1, 12, 2) * [rng.random() < 0.5, 1]
    return np.split(x, cuts), np.split(y, cuts), (first, first + n_taps - 1), amounts, options


def _condition(xs, ys, lags, amount, penalty, mode, demean):
    """Of the explicit problem with its columns at one size; and those sizes, shaped as the taps."""
    inputs, *_, recorded = plain.filter_rows(xs, ys, lags, mode, demean)
    m, constant = xs[0].shape[1], demean and mode != "full"
    rows = plain.penalised_rows(inputs, m, constant, amount * recorded.sum(), penalty)
    sizes = np.linalg.norm(rows, axis=0)
    return plain.condition(rows) if len(inputs) else np.inf, sizes[int(constant) :].reshape(
        -1, 1, m
    )


def is_degenerate(xs):
    """Whether an input is rare, constant or a copy of another."""
    x = np.concatenate(xs)
    x = x[np.isfinite(x).all(axis=1)]
    return min(len(np.unique(column)) for column in x.T) <= 2 or plain.condition(x - x[0]) > 1e8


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
    if options["demean"]:  # the reference then takes out what rounding left of each mean
        xs, ys = ([z - np.nanmean(np.concatenate(zs), axis=0) for z in zs] for zs in (xs, ys))
    condition, sizes = _condition(xs, ys, lags, model.loading, **options)
    if caught:
        worst = _condition(xs, ys, lags, min(amounts), **options)[0]
        # With no dense form, a lag that few runs are long enough for can warn too.
        is_short = min(map(len, xs)) < 30
        is_excused = validates or (patches[:1] == _ROUTES[-1][:1] and is_short)
        assert worst > 1e6 or is_excused, f"{caught[0].message}, at a condition of {worst:.1e}"
        return "warned"
    expected = plain.filter_taps(xs, ys, lags, model.loading, **options)
    errors, wholes = (np.abs(sizes * z).max(axis=(0, 2)) for z in (model.taps - expected, expected))
    allowed = 1e-8 if condition < 1e6 else max(1e-6, 100 * EPS * condition)
    # Large residuals beside a duplicated or constant column move QR's own answer by this much.
    outputs = plain.filter_rows(xs, ys, lags, options["mode"], options["demean"])[1]
    sensitivity = EPS * condition**2 * np.linalg.norm(outputs, axis=0) * is_degenerate(xs)
    assert (errors <= allowed * wholes + sensitivity).all(), (
        f"{errors / wholes} at a condition of {condition:.1e}"
    )
    if validates:
        scores = plain.filter_scores(
            xs, ys, lags, amounts, folds, conditions=(each := []), **options
        )
        worst = np.reshape(each, (folds, -1)).max(axis=0)
        for found, exact, condition in zip(model.scores, scores, worst, strict=True):
            if np.isnan(found).all():
                assert condition > 1e6, f"no scores at a condition of {condition:.1e}"
            elif condition < 1e10:  # beyond which QR has no six digits to compare with
                assert np.allclose(found, exact, 1e-5, 1e-6, True), f"{found} for {exact}"
    return "agreed with QR" + ", with its scores" * validates


if __name__ == "__main__":
    fuzzing.main(outcome)
