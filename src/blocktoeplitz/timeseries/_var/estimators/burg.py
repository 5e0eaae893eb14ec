"""Burg's method, in Nuttall and Strand's form for several channels.

The lattice is linear in the samples and takes only sums of their products. So it can run on any
trials that have the recording's sums. The rows of a triangular factor of those sums, with the first
samples of each run, make a few short such trials: the *stand-ins*.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import get_lapack_funcs

from ...._base.arrays import Array, adjoint
from ...._convolution.long_series import Signal, lagged_products
from ...._fitting.diagnosis import FitErrors
from ...._fitting.samples import Samples
from ...._recordings.piece import Piece
from ...._solvers.least_squares.dense import QR, Cholesky, first_dependent
from ...._solvers.least_squares.windows import compress
from ..orders import Candidates
from ..state import Fit, State, new_state
from . import moments
from .least_squares import equations_of

_SAFE_CONDITION = 1e7  # of the sums; the coefficients err by up to that times the rounding unit
_HELD_ENTRIES = 1 << 22  # the most samples on which the lattice runs as they are
_FEW_ENTRIES = 1 << 12
_SAFE_INFLATION, _LONG_INFLATION = 1e6, 1e11
"""The lagged samples' summed variance inflation, up to which sums have the digits for a test."""
_SHORT_FLOPS = 3e6  # of a QR factorization
_TESTABLE_CONDITION = moments.ROUNDED_CONDITION / 10


def _sums(forward: Array, backward: Array) -> Array:
    f, b = (errors.reshape(-1, errors.shape[2]) for errors in (forward, backward))
    return np.array([f.T @ f.conj(), b.T @ b.conj(), f.T @ b.conj()])


class _Lattice:
    """The forward and backward errors of some trials, at one order after another."""

    def __init__(self, values: Array, ages: Array) -> None:
        """``values`` is ``(time, trials, m)``; ``ages`` is the last order that counts each time."""
        self.forward = self.backward = np.ascontiguousarray(values)
        self._ages = ages

    def delay(self) -> None:
        """Pair each forward error with the backward one of the time before."""
        self.forward, self.backward = self.forward[1:], self.backward[:-1]
        self._ages = self._ages[1:]

    def sums(self, order: int) -> Array:
        both, counted = (self.forward, self.backward), self._ages >= order
        return _sums(*(errors if counted.all() else errors[counted] for errors in both))

    def advance(self, forward_gain: Array, backward_gain: Array) -> None:
        shape, m = self.forward.shape, len(forward_gain)
        f, b = self.forward.reshape(-1, m), self.backward.reshape(-1, m)
        for_f, for_b = np.dot(b, -forward_gain.T), np.dot(f, -backward_gain.T)
        for_f += f
        for_b += b
        self.forward, self.backward = for_f.reshape(shape), for_b.reshape(shape)


class _Filters(_Lattice):
    """The errors of an impulse in each channel, which are the filters' terms, transposed."""

    def __init__(self, identity: Array) -> None:
        super().__init__(identity[None], np.array([np.inf]))

    def delay(self) -> None:
        zero = np.zeros_like(self.forward[:1])
        self.forward = np.concatenate([self.forward, zero])
        self.backward = np.concatenate([zero, self.backward])


def _on_samples(piece: Piece) -> list[_Lattice]:
    return [_Lattice(piece.data[:, None], piece.ages())]


def _heads(piece: Piece) -> dict[int, Array]:
    return _merged({}, {heads.shape[1]: heads.reshape(len(heads), -1) for heads in piece.heads()})


def _merged(first: dict[int, Array], second: dict[int, Array]) -> dict[int, Array]:
    """Join two sets of heads, keyed by length. Many rows are replaced by a few with their sums."""
    return first | {n: compress([first.get(n, rows[:0]), rows]) for n, rows in second.items()}


def _stand_ins(
    samples: Samples, counts: Array, loading: float, factor: Callable[[int], Cholesky]
) -> tuple[list[_Lattice], Array, Array | None]:
    """Trials with the recording's sums, and the loading that those still lack at each order.

    The third result is `Samples.lagged_products`, if they come at no cost.
    """
    m, order = samples.m, len(counts) - 1
    can_hold = int(samples.lengths.sum()) * m <= _HELD_ENTRIES
    is_short = counts[0] * m <= max(_FEW_ENTRIES, (order * m) ** 2)
    if can_hold and (is_short or factor(order).condition > _SAFE_CONDITION):
        return samples.sum(_on_samples, order), loading * counts, None
    triangle, equations = factor(order).triangle, factor(order).equations
    if factor(order).condition > _SAFE_CONDITION:
        triangle = QR(equations).triangle
        triangle[:, equations.design.gram.diagonal() + loading == 0] = 0
    newest_first = np.roll(triangle[:, -(order + 1) * m :], m, axis=1).reshape(-1, order + 1, m)
    trials = [_Lattice(newest_first[:, ::-1].swapaxes(0, 1), np.append([-1] * order, order))]
    products = equations.design.sums.correlations[:, :m].copy()
    for length, rows in samples.sum(_heads, order, _merged, ends_only=not samples.omit).items():
        heads = rows.reshape(-1, length, m)
        trials.append(_Lattice(heads.swapaxes(0, 1), np.arange(length)))
        products[:length] += lagged_products([Signal(heads)], Signal(heads), length - 1, 1)
    return trials, loading * (counts - counts[-1]), products


def _partial_correlation(sums: Array, f: Array, b: Array) -> Array:
    """The solution of ``S_ff rho + rho S_bb = 2 S_fb``, for the errors that f and b whiten."""
    (of_f, left), (of_b, right) = (
        np.linalg.eigh(white @ part @ adjoint(white))
        for white, part in ((f, sums[0]), (b, sums[1]))
    )
    cross = adjoint(left) @ f @ sums[2] @ adjoint(b) @ right
    with np.errstate(all="ignore"):
        return left @ (2 * cross / np.add.outer(of_f, of_b)) @ adjoint(right)


def _root(covariance: Array, order: int, fit_errors: FitErrors) -> Array:
    lower, failed = get_lapack_funcs("potrf", (covariance,))(covariance, lower=1)
    if failed or not np.isfinite(lower).all():
        raise fit_errors.predictable(order * len(lower) + max(failed, 1), len(lower))
    return lower


def _whitener(root: Array) -> Array:
    """The inverse of a lower triangle, with no pivoting, which would mix the channels' units."""
    return get_lapack_funcs("trtri", (root,))(root, lower=1)[0]


def _predictor(
    m: int, gains: list[tuple[Array, Array]], whiteners: list[Array], sizes: Array
) -> tuple[Array, Array]:
    """The coefficients, and `Fit.coef_variances`.

    Each order regresses on one more backward error, which ``whiteners`` scales to unit variance.
    That coefficient's variance is in ``sizes``, and its error is independent of the others'.
    """
    filters, variances = _Filters(np.eye(m)), np.zeros((len(gains), m))
    for k, pair in enumerate(gains):
        added = (np.abs(np.tensordot(filters.backward, whiteners[k], (2, 1))) ** 2).sum(axis=2)
        variances[: k + 1] += sizes[k] * added
        filters.delay()
        filters.advance(*pair)
    return -filters.forward[1:].swapaxes(1, 2), variances


def candidates(samples: Samples, counts: Array, fit_errors: FitErrors) -> Candidates:
    m, count, identity = samples.m, int(counts[0]), np.eye(samples.m, dtype=samples.dtype)

    @cache
    def factor(order: int) -> Cholesky:
        return Cholesky(equations_of(samples, counts, fit_errors, order))

    lattices, ridges, products = _stand_ins(samples, counts, fit_errors.loading, factor)
    with np.errstate(all="ignore"):
        total = sum(lattice.sums(0)[0] for lattice in lattices) + ridges[0] * identity
        covariance = samples.checked(total + adjoint(total)) / (2 * count)
    fit_errors.require_independent(covariance)
    roots = [_root(covariance, 0, fit_errors)] * 2
    lags, noise_roots, gains = np.array([covariance] * len(counts)), [roots[0]], []
    filters, backward_whiteners = _Filters(identity), []
    for order in range(1, len(counts)):
        filters.delay()
        # The loading's part. It is scaled first, or channels in far-apart units would overflow.
        ridge = ridges[order] ** 0.5
        sums = _sums(ridge * filters.forward, ridge * filters.backward)
        for lattice in lattices:
            lattice.delay()
            sums += lattice.sums(order)
        whiteners = [_whitener(root) for root in roots]
        backward_whiteners.append(whiteners[1])
        rho = _partial_correlation(sums, *whiteners)
        gains.append((roots[0] @ rho @ whiteners[1], roots[1] @ adjoint(rho) @ whiteners[0]))
        explained = filters.forward[1:].reshape(-1, m).T @ lags[order - 1 :: -1].reshape(-1, m)
        lags[order] = roots[0] @ rho @ adjoint(roots[1]) - explained
        roots = [
            root @ _root(identity - side @ adjoint(side), order, fit_errors)
            for root, side in zip(roots, (rho, adjoint(rho)), strict=True)
        ]
        noise_roots.append(roots[0])
        for lattice in (filters, *lattices):
            lattice.advance(*gains[-1])

    def estimate(order: int) -> State:
        noise = noise_roots[order] @ adjoint(noise_roots[order])
        sizes = 1 / counts[1 : order + 1]
        coefs, variances = _predictor(m, gains[:order], backward_whiteners, sizes)
        last = np.array([pair[0] for pair in gains], samples.dtype).reshape(-1, m, m)
        fit = Fit(lags, partial=last, coef_variances=variances)
        found = new_state(coefs, (noise + adjoint(noise)) / 2, samples.center, fit)
        if not moments.are_kept(order, m):
            return found
        newest = (np.abs(_whitener(noise_roots[order])) ** 2).sum(axis=0)
        inflation = (count * variances.sum(axis=0) + newest) @ covariance.diagonal().real
        # With few samples, short runs or a loading, the lattice can far understate the inflation.
        flops = counts[order] * ((order + 1) * m) ** 2
        is_rough = fit_errors.loading or flops < _SHORT_FLOPS or 2 * counts[order] < count
        is_easy = inflation <= (_SAFE_INFLATION if is_rough else _LONG_INFLATION) or m == 1
        if not is_easy and factor(order).condition > _TESTABLE_CONDITION * counts[order] / count:
            triangle, shape = QR(factor(order).equations).triangle, factor(order).equations.shape
            if first_dependent(shape, triangle) is None:  # else the sums will make the tests warn
                return found.with_fit(moments=moments.pack_qr(triangle, shape))
        own = samples.lagged_products(order) if products is None else products[: order + 1]
        ends = samples.sum(moments.ends_of, order, moments.join_ends, ends_only=not samples.omit)
        return found.with_fit(moments=moments.pack(own, ends))

    logdets = np.array([2 * np.log(root.diagonal().real).sum() for root in noise_roots])
    return Candidates(logdets, count, covariance - fit_errors.loading * identity, estimate)
