"""Generated recordings, many of them hard: a Granger test must agree with QR, or warn.

A long run is ``python -m tests.timeseries.generated_links 10000``. The named inputs, on which the
tests and ``benchmarks.levels`` count how often a link is found, are here too.
"""

import pickle
import warnings

import numpy as np
import scipy.linalg
import scipy.signal

import blocktoeplitz as bt

from .. import fuzzing
from ..matrices import noise
from . import plain

METHODS = ("yule-walker", "burg", "least-squares")
BAND = scipy.signal.butter(4, [1, 40], "band", fs=250, output="sos")
_SETTLING = 500


def driven(rng, coefs, shape, link=0.0, dtype=float):
    """Autoregressions along the last axis but one. Channel 0 drives channel 1 by ``link``."""
    *trials, length, m = shape
    drive = noise(rng, (*trials, _SETTLING + length, m), dtype)
    drive[..., 1:, 1] += link * drive[..., :-1, 0]
    x = scipy.signal.lfilter([1], np.append(1, -np.asarray(coefs)), drive, axis=-2)
    return x[..., _SETTLING:, :]


def stationary(coefs, *shape):
    return lambda rng, link=0.0: driven(rng, coefs, shape, link)


def decimated(rng, link=0.0):
    x = noise(rng, (8000, 2))
    x[4:, 1] += link * x[:-4, 0]
    return scipy.signal.decimate(x, 4, axis=0)[50:-50]


def walks(rng, link=0.0):
    return (0.3 + driven(rng, [0], (200, 2), link)).cumsum(axis=0)


def band_passed(rng, link=0.0, length=2500, m=2, dtype=float):
    x = driven(rng, [0.9], (length + 2 * _SETTLING, m), link, dtype)
    return scipy.signal.sosfiltfilt(BAND, x, axis=0)[_SETTLING:-_SETTLING]


def evoked(rng, link=0.0):
    t = np.arange(150)[:, None] - [50, 60]
    return driven(rng, [0.7], (60, 150, 2), link) + 3 * np.exp(-((t / 10) ** 2)) * np.sin(t / 5)


def volatile(rng, link=0.0):
    return driven(rng, [0], (1000, 2), link) * np.exp(driven(rng, [0.97], (1000, 2))[:, :1] / 8)


def tested(x, order, method, **options):
    """The p-value from channel 0 to channel 1, and what the test itself warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bt.fit_var(x, order, method=method, **options)
        caught.clear()
        pvalue = model.granger_test(0, 1).pvalue if model.order else 1.0
    return pvalue, [str(warning.message) for warning in caught]


def draw_recording(rng):
    """What is passed, and the runs that it stands for."""
    m, length = int(rng.integers(2, 5)), int(10 ** rng.uniform(1.7, 4))
    dtype, kind = (float, float, complex)[rng.integers(3)], rng.integers(6)
    coefs = ([0], [0.9], [1], plain.AR2, plain.AR4, [0.95])[kind]
    x = driven(rng, coefs, (length + _SETTLING, m), rng.choice([0, 0.3]), dtype)
    if rng.random() < 0.5:
        band = np.sort(rng.uniform(0.005, 0.9, 2)) + np.array([0, 0.05])
        sos = scipy.signal.butter(rng.integers(1, 6), band, "band", output="sos")
        x = scipy.signal.sosfiltfilt(sos, x, axis=0)
    x = x[_SETTLING // 2 :][:length] @ (
        np.eye(m) + rng.choice([0, 0.3]) * noise(rng, (m, m), dtype)
    )
    x = x / x.std(axis=0) + 10 ** -rng.uniform(1, 9) * noise(rng, x.shape, dtype)
    if rng.random() < 0.1:  # a channel of rare events
        x[:, 0] = np.isin(np.arange(length), rng.integers(length, size=length // 50 + 3))
    x += rng.choice([0, 0, 3, 1000]) * noise(rng, m)
    x *= 10.0 ** (rng.choice([0, 20, 60]) * noise(rng, m).clip(-2, 2))
    layout = rng.integers(4)
    if layout == 0:
        return x, [x]
    if layout == 1:
        x = plain.with_gaps(x, 10 ** -rng.uniform(1.3, 3), rng.integers(1 << 30))
        return x, plain.cut(x)
    count = int(rng.integers(2, length // 10))
    if layout == 2:
        x = x[: length - length % count].reshape(count, -1, m)
        return x, list(x)
    trials = np.split(x, np.unique(rng.integers(1, length, count)))
    return trials, trials


def _condition(runs, order, demean):
    rows = plain.lagged(plain.centered(runs, demean), range(order + 1), order)
    return plain.condition(np.hstack([np.ones((len(rows), int(demean))), rows]))


def outcome(seed):
    rng = np.random.default_rng(seed)
    x, runs = draw_recording(rng)
    m, method = runs[0].shape[1], METHODS[rng.integers(3)]
    order = int(np.exp(rng.uniform(0, np.log(41))))
    while order > 1 and sum(max(0, len(run) - order) for run in runs) < 2 * (order + 1) * m:
        order //= 2
    sources, targets = (
        sorted(rng.choice(m, rng.integers(1, 3), replace=False).tolist()) for _ in range(2)
    )
    least = np.concatenate(runs).var(axis=0).min()
    options = {"demean": rng.random() < 0.8, "loading": least * rng.choice([0, 0, 0, 1e-3])}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", bt.FitWarning)
        warnings.simplefilter("always", scipy.linalg.LinAlgWarning)
        try:
            model = bt.fit_var(x, order, method=method, nan_policy="omit", **options)
        except bt.NotPositiveDefiniteError as error:
            assert _condition(runs, order, options["demean"]) > 1e6, "it is not singular"
            assert method != "yule-walker" or "burg" in str(error) or "demean" in str(error)
            return "NotPositiveDefiniteError"
        model = pickle.loads(pickle.dumps(model))
        assert (model.stderr > 0).all() and np.isfinite(model.stderr).all()
        caught.clear()
        test = model.granger_test(sources, targets)
    assert 0 <= test.pvalue <= 1
    if any("exactly" in str(warning.message) for warning in caught):
        assert _condition(runs, order, options["demean"]) > 1e5, "no channel is exact"
        return "warned of an exact channel"
    if any("digits" in str(warning.message) for warning in caught):
        is_singular = _condition(runs, order, options["demean"]) > 1e13  # from rare events
        assert method == "yule-walker" or is_singular, "the other methods have the digits"
        return "warned of its digits"
    exact = plain.granger_statistic(runs, order, sources, targets, **options)
    allowed = 0.05 if method == "yule-walker" else 0.01
    assert abs(test.statistic - exact) <= allowed * max(1, exact), f"{test.statistic} for {exact}"
    return "agreed with QR, and warned" if caught else "agreed with QR"


if __name__ == "__main__":
    fuzzing.main(outcome)
