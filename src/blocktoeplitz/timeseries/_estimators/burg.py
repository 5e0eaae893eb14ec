"""Burg's method, in Nuttall and Strand's form for several channels.

The lattice is linear in the samples and takes only sums of their products. So it can run on any
trials that have the recording's sums, and a triangular factor of those gives a few short ones.
"""

from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._base.arrays import Array, adjoint
from .._samples.piece import Piece
from .._samples.recording import Recording
from .candidates import Candidates, Estimate
from .design import Design, Shape, triangle_of
from .fit_errors import FitErrors

_PLAIN_CONDITION = 1e7  # of the sums; the coefficients err by up to that times the rounding unit
_HELD_ENTRIES = 1 << 22  # the most samples on which the lattice runs as they are
_FEW_ENTRIES = 1 << 12


class _Lattice:
    """The forward and backward errors of some trials, at one order after another."""

    def __init__(self, values: Array, ages: Array) -> None:
        """``values`` is ``(time, trials, m)``; ``ages`` is the last order that counts each time."""
        self._forward = self._backward = np.ascontiguousarray(values)
        self._ages = ages

    def delay(self) -> None:
        """Pair each forward error with the backward one of the time before."""
        self._forward, self._backward = self._forward[1:], self._backward[:-1]
        self._ages = self._ages[1:]

    def sums(self, order: int) -> Array:
        counted, m = self._ages >= order, self._forward.shape[2]
        f, b = (
            (errors if counted.all() else errors[counted]).reshape(-1, m)
            for errors in (self._forward, self._backward)
        )
        return np.array([f.T @ f.conj(), b.T @ b.conj(), f.T @ b.conj()])

    def advance(self, forward_gain: Array, backward_gain: Array) -> None:
        shape, m = self._forward.shape, len(forward_gain)
        f, b = self._forward.reshape(-1, m), self._backward.reshape(-1, m)
        for_f, for_b = np.dot(b, -forward_gain.T), np.dot(f, -backward_gain.T)
        for_f += f
        for_b += b
        self._forward, self._backward = for_f.reshape(shape), for_b.reshape(shape)


def _on_samples(piece: Piece) -> list[_Lattice]:
    return [_Lattice(piece.data[:, None], piece.ages())]


def _heads(piece: Piece) -> dict[int, Array]:
    return _merged({}, {heads.shape[1]: heads.reshape(len(heads), -1) for heads in piece.heads()})


def _merged(first: dict[int, Array], second: dict[int, Array]) -> dict[int, Array]:
    """Rows by their length in time, with many rows replaced by a few that have their sums."""
    merged = dict(first)
    for length, rows in second.items():
        rows = np.concatenate([first.get(length, rows[:0]), rows])
        merged[length] = triangle_of(rows) if len(rows) > 2 * rows.shape[1] else rows
    return merged


def _stand_ins(recording: Recording, counts: Array, loading: float) -> tuple[list[_Lattice], Array]:
    """Trials with the recording's sums at every order, and the loading that they still lack."""
    m, order, samples = recording.m, len(counts) - 1, int(counts[0])
    can_hold = int(recording.lengths.sum()) * m <= _HELD_ENTRIES
    if not can_hold or samples * m > max(_FEW_ENTRIES, (order * m) ** 2):
        design = Design(recording, Shape(order, m, 0, False), int(counts[-1]))
        triangle, condition = design.by_sums(loading)
        if condition <= _PLAIN_CONDITION or not can_hold:
            if condition > _PLAIN_CONDITION:
                triangle = design.by_qr(loading)
                triangle[:, design.gram.diagonal() + loading == 0] = 0
            newest_first = np.roll(triangle, m, axis=1).reshape(-1, order + 1, m)
            ages = np.append([-1] * order, order)
            trials = [_Lattice(newest_first[:, ::-1].swapaxes(0, 1), ages)]
            heads = recording.sum(_heads, order, _merged, ends_only=not recording.omit)
            for length, rows in heads.items():
                trials.append(
                    _Lattice(rows.reshape(-1, length, m).swapaxes(0, 1), np.arange(length))
                )
            return trials, loading * (counts - counts[-1])
    return recording.sum(_on_samples, order), loading * counts


def _partial_correlation(sums: Array, f: Array, b: Array) -> Array:
    """The solution of ``S_ff rho + rho S_bb = 2 S_fb``, for the errors that f and b whiten."""
    (of_f, left), (of_b, right) = (
        np.linalg.eigh(white @ part @ adjoint(white))
        for white, part in ((f, sums[0]), (b, sums[1]))
    )
    cross = adjoint(left) @ f @ sums[2] @ adjoint(b) @ right
    with np.errstate(all="ignore"):
        return left @ (2 * cross / np.add.outer(of_f, of_b)) @ adjoint(right)


def _whittle_step(
    forward: Array, backward: Array, gains: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The next order's ``(m, terms * m)`` error filters, from delayed ones."""
    return forward - gains[0] @ backward, backward - gains[1] @ forward


def _delayed(forward: Array, backward: Array) -> tuple[Array, Array]:
    zero = np.zeros((len(forward), len(forward)))
    return np.hstack([forward, zero]), np.hstack([zero, backward])


def _root(covariance: Array, order: int, fit_errors: FitErrors) -> Array:
    lower, failed = get_lapack_funcs("potrf", (covariance,))(covariance, lower=1)
    if failed or not np.isfinite(lower).all():
        raise fit_errors.predictable(order * len(lower) + max(failed, 1), len(lower))
    return lower


def _estimate(gains: list[tuple[Array, Array]], noise_roots: list[Array], order: int) -> Estimate:
    root = noise_roots[order]
    m, noise = len(root), root @ adjoint(root)
    filters = np.eye(m), np.eye(m)
    for pair in gains[:order]:
        filters = _whittle_step(*_delayed(*filters), pair)
    coefs = -filters[0][:, m:].reshape(m, order, m).swapaxes(0, 1)
    return Estimate(coefs, (noise + adjoint(noise)) / 2)


def candidates(recording: Recording, counts: Array, fit_errors: FitErrors) -> Candidates:
    m, samples, identity = recording.m, int(counts[0]), np.eye(recording.m, dtype=recording.dtype)
    lattices, ridges = _stand_ins(recording, counts, fit_errors.loading)
    with np.errstate(all="ignore"):
        total = sum(lattice.sums(0)[0] for lattice in lattices) + ridges[0] * identity
        covariance = recording.checked(total + adjoint(total)) / (2 * samples)
    fit_errors.require_independent(covariance)
    roots = [_root(covariance, 0, fit_errors)] * 2
    lags, noise_roots, gains = np.array([covariance] * len(counts)), [roots[0]], []
    forward = backward = identity
    for order in range(1, len(counts)):
        forward, backward = _delayed(forward, backward)
        pairs = ((forward, forward), (backward, backward), (forward, backward))
        sums = ridges[order] * np.array([left @ adjoint(right) for left, right in pairs])
        for lattice in lattices:
            lattice.delay()
            sums += lattice.sums(order)
        whiteners = [np.linalg.inv(root) for root in roots]
        rho = _partial_correlation(sums, *whiteners)
        gains.append((roots[0] @ rho @ whiteners[1], roots[1] @ adjoint(rho) @ whiteners[0]))
        explained = forward[:, m:] @ lags[order - 1 :: -1].reshape(-1, m)
        lags[order] = roots[0] @ rho @ adjoint(roots[1]) - explained
        roots = [
            root @ _root(identity - side @ adjoint(side), order, fit_errors)
            for root, side in zip(roots, (rho, adjoint(rho)), strict=True)
        ]
        noise_roots.append(roots[0])
        forward, backward = _whittle_step(forward, backward, gains[-1])
        for lattice in lattices:
            lattice.advance(*gains[-1])
    return Candidates(
        np.array([2 * np.log(root.diagonal().real).sum() for root in noise_roots]),
        samples,
        covariance - fit_errors.loading * identity,
        partial(_estimate, gains, noise_roots),
        lags,
        np.array([pair[0] for pair in gains], recording.dtype).reshape(-1, m, m),
    )
