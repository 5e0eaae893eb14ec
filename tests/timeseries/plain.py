"""The estimators as the textbooks give them, on a list of (T, m) trials."""

import numpy as np
import scipy.linalg
import scipy.signal

from ..matrices import noise

AR2 = np.array([1.8984, -0.9604])
AR4 = np.array([2.7607, -3.8106, 2.6535, -0.9238])


def autoregression(coefs, shape, rng):
    """Scalar series along the last axis, long after they started."""
    drive = rng.standard_normal((*shape[:-1], shape[-1] + 1000))
    return scipy.signal.lfilter([1], np.append(1, -np.asarray(coefs)), drive)[..., 1000:]


def coloured(shape, dtype=float, seed=0):
    """(T, m) samples with memory, coupling and a mean."""
    rng = np.random.default_rng(seed)
    x = scipy.signal.lfilter([1], [1, -0.5, 0.3], noise(rng, shape, dtype), axis=0)
    return x + 0.6 * np.roll(x, (1, 1), (0, 1)) + noise(rng, shape[1], dtype)


class Counted:
    """An array that is read by slices, as one on disk is, and that counts the passes over it."""

    def __init__(self, x):
        self._x, self.shape, self.ndim, self.dtype, self.passes = x, x.shape, x.ndim, x.dtype, 0.0

    def __getitem__(self, index):
        self.passes += self._x[index].size / self._x.size
        return self._x[index]


def with_gaps(x, share=0.05, seed=0):
    x, rng = x.copy(), np.random.default_rng(seed)
    times = np.flatnonzero(rng.random(len(x)) < share)
    x[times, rng.integers(x.shape[1], size=len(times))] = np.nan
    return x


def cut(x):
    gaps = np.flatnonzero(np.isnan(x).any(axis=1))
    edges = zip(np.append(0, gaps + 1), np.append(gaps, len(x)), strict=True)
    return [x[start:stop] for start, stop in edges if start < stop]


def centered(trials, demean):
    mean = np.concatenate(trials).mean(axis=0) * demean
    return [trial - mean for trial in trials]


def autocovariance(trials, max_lag, demean=True):
    trials = centered(trials, demean)
    lags = [
        sum(x[k:].T @ x[: max(0, len(x) - k)].conj() for x in trials) for k in range(max_lag + 1)
    ]
    return np.array(lags) / sum(map(len, trials))


def lagged(trials, lags, first):
    """A row for each time from ``first`` on, with the samples at those lags."""
    return np.concatenate(
        [
            np.hstack([x[first:, :0], *(x[first - j : len(x) - j] for j in lags)])
            for x in trials
            if len(x) > first
        ]
    )


def regress(design, targets, constant, loading=0.0):
    """By QR: the constant, the (lags, outputs, inputs) flattened, and the errors' covariance."""
    rows, count = design.shape
    ridge = np.hstack([np.zeros((count, int(constant))), (rows * loading) ** 0.5 * np.eye(count)])
    design = np.vstack([np.hstack([np.ones((rows, int(constant))), design]), ridge])
    targets = np.pad(targets, ((0, count), (0, 0)))
    q, r = np.linalg.qr(design)
    weights = np.linalg.solve(r, q.conj().T @ targets)
    errors = targets - design @ weights
    return weights[:constant].sum(axis=0), weights[constant:], errors.T @ errors.conj() / rows


def filter_rows(xs, ys, lags, mode, demean):
    """A filter's explicit problem: the lagged inputs, the outputs, and each row's trial and time.

    Trials may have gaps. Last comes which rows have a recorded output.
    """
    (first, last), m = lags, xs[0].shape[1]
    both = [np.hstack(pair) for pair in zip(xs, ys, strict=True)]
    whole = np.concatenate(both)
    whole = whole[~np.isnan(whole).any(axis=1)]
    mean = (whole[0] + (whole - whole[0]).mean(axis=0)) * demean  # exact for a constant
    rows, places, pad = [], [], 2 * (abs(first) + abs(last))
    for number, trial in enumerate(both):
        edges = np.flatnonzero(np.diff(~np.isnan(trial).any(axis=1), prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            run, length = np.pad(trial[start:stop] - mean, ((pad, pad), (0, 0))), stop - start
            t = {
                "same": np.arange(length),
                "valid": np.arange(max(0, last), length + min(0, first)),
                "full": np.arange(min(0, first), length + max(0, last)),
            }[mode]
            inputs = [run[pad + t - lag, :m] for lag in range(first, last + 1)]
            rows.append(np.hstack([*inputs, run[pad + t, m:]]))
            places.append(np.column_stack([0 * t + number, start + t, (t >= 0) & (t < length)]))
    inputs, outputs = np.split(np.concatenate(rows), [(last - first + 1) * m], axis=1)
    trials, times, recorded = np.concatenate(places).T
    return inputs, outputs, trials, times, recorded > 0


def penalised_rows(inputs, m, constant, amount, penalty):
    """With the constant's column in front, and the penalty's rows below."""
    eye = np.eye(inputs.shape[1])
    extra = amount**0.5 * (eye if penalty == "ridge" else eye[m:] - eye[:-m])
    first = np.append(np.ones(len(inputs)), np.zeros(len(extra)))[:, None][:, : int(constant)]
    return np.hstack([first, np.vstack([inputs, extra])])


def condition(rows):
    """With the columns at one size."""
    sizes = np.linalg.norm(rows, axis=0)
    return np.linalg.cond(rows / sizes) if len(rows) >= len(sizes) and sizes.all() else np.inf


def by_qr(rows, outputs):
    q, r = np.linalg.qr(rows)
    return scipy.linalg.solve_triangular(r, q[: len(outputs)].conj().T @ outputs)


def by_corrected_qr(rows, outputs):
    """With residuals in extended precision, since QR alone errs by a large residual's rounding."""
    r, weights = np.linalg.qr(rows, "r"), by_qr(rows, outputs)
    long = rows.astype(np.result_type(rows, np.longdouble))
    for _ in range(2):
        left = np.pad(outputs, ((0, len(rows) - len(outputs)), (0, 0))) - long @ weights
        slope = (long.conj().T @ left).astype(weights.dtype)
        weights = weights + scipy.linalg.cho_solve((r, False), slope)
    return weights


def filter_taps(xs, ys, lags, loading=0.0, penalty="ridge", mode="same", demean=True):
    inputs, outputs, _, _, recorded = filter_rows(xs, ys, lags, mode, demean)
    m, constant = xs[0].shape[1], demean and mode != "full"
    rows = penalised_rows(inputs, m, constant, loading * recorded.sum(), penalty)
    return by_qr(rows, outputs)[int(constant) :].reshape(-1, m, outputs.shape[1]).swapaxes(1, 2)


def filter_scores(
    xs, ys, lags, loading, folds=5, penalty="ridge", mode="same", demean=True, conditions=None
):
    """A list given as ``conditions`` gets each fit's, fold by fold."""
    inputs, outputs, trials, times, recorded = filter_rows(xs, ys, lags, mode, demean)
    m, constant, fold = xs[0].shape[1], demean and mode != "full", np.zeros(len(inputs), int)
    for number, x in enumerate(xs):
        own = trials == number
        places, count = (trials, len(xs)) if len(xs) >= folds else (times, len(x))
        stops = np.cumsum([len(part) for part in np.array_split(np.arange(count), folds)])
        fold[own] = np.searchsorted(stops[:-1], places[own], "right")
    conditions = [] if conditions is None else conditions
    errors = np.zeros((len(loading), outputs.shape[1]))
    for held in (fold == k for k in range(folds)):
        for error, amount in zip(errors, loading, strict=True):
            rows = penalised_rows(
                inputs[~held], m, constant, amount * recorded[~held].sum(), penalty
            )
            conditions.append(condition(rows))
            if conditions[-1] > 1e15:
                error += np.nan
                continue
            weights = by_corrected_qr(rows, outputs[~held])
            predicted = inputs[held] @ weights[int(constant) :] + constant * weights[0]
            error += (np.abs(outputs[held] - predicted) ** 2).sum(axis=0)
    scored = outputs[recorded] - outputs[recorded][0]  # so that a constant gives exactly zero
    return 1 - errors / np.where(scored.any(axis=0), len(scored) * scored.var(axis=0), np.nan)


def least_squares(trials, order, demean=True, loading=0.0, first=None):
    m, first = trials[0].shape[1], order if first is None else first
    past, now = lagged(trials, range(1, order + 1), first), lagged(trials, [0], first)
    intercept, weights, cov = regress(past, now, int(demean), loading)
    return weights.reshape(order, m, m).swapaxes(1, 2), cov + loading * np.eye(m), intercept


def burg(trials, order, demean=True, loading=0.0):
    """Nuttall and Strand's lattice: the coefficients and the error covariance of each order."""
    trials, m = centered(trials, demean), trials[0].shape[1]
    p_f = p_b = autocovariance(trials, 0, False)[0] + loading * np.eye(m)
    errors, a, b = [(x.T, x.T) for x in trials], np.eye(m)[None], np.eye(m)[None]
    found = [(a[1:], p_f)]
    for _ in range(order):
        errors = [(f[:, 1:], g[:, :-1]) for f, g in errors]
        a, b = np.concatenate([a, 0 * a[:1]]), np.concatenate([0 * b[:1], b])
        f, g = (np.hstack(side) for side in zip(*errors, strict=True))
        size = (loading * f.shape[1]) ** 0.5
        f, g = np.hstack([f, *(size * a)]), np.hstack([g, *(size * b)])
        inverse_f, inverse_b = np.linalg.inv(p_f), np.linalg.inv(p_b)
        delta = scipy.linalg.solve_sylvester(
            f @ f.conj().T @ inverse_f, inverse_b @ g @ g.conj().T, 2 * f @ g.conj().T
        )
        k_f, k_b = delta @ inverse_b, delta.conj().T @ inverse_f
        errors = [(f - k_f @ g, g - k_b @ f) for f, g in errors]
        a, b = a - k_f @ b, b - k_b @ a
        p_f, p_b = p_f - k_f @ delta.conj().T, p_b - k_b @ delta
        found.append((-a[1:], p_f))
    return found


def scalar_burg(x, order):
    """Burg's own lattice, in extended precision."""
    f = b = x.astype(np.longdouble) - x.astype(np.longdouble).mean()
    a = np.ones(1, np.longdouble)
    for _ in range(order):
        f, b, a = f[1:], b[:-1], np.append(a, 0)
        k = 2 * (f @ b) / (f @ f + b @ b)
        f, b, a = f - k * b, b - k * f, a - k * a[::-1]
    return -a[1:]


def granger_statistic(trials, order, sources, targets, demean=True, loading=0.0):
    """Wald's F, from a QR with the sources' lags last. It squares no condition."""
    m = trials[0].shape[1]
    rows = lagged(centered(trials, demean), [*range(1, order + 1), 0], order)
    count, unknowns = len(rows), order * m + demean
    ridge = (count * loading) ** 0.5 * np.eye(rows.shape[1])
    constant = np.append(np.ones(count), np.zeros(len(ridge)))[:, None][:, : int(demean)]
    rows, tested = np.vstack([rows, ridge]), np.tile(np.isin(np.arange(m), sources), order)
    past, now = rows[:, :-m], rows[:, -m:][:, targets]
    r = np.linalg.qr(np.hstack([constant, past[:, ~tested], past[:, tested], now]), "r")
    extra, rest = r[unknowns - tested.sum() : unknowns, unknowns:], r[unknowns:, unknowns:]
    white = scipy.linalg.solve_triangular(rest, extra.T, "T")
    return (count - unknowns) * np.mean(np.abs(white) ** 2)
