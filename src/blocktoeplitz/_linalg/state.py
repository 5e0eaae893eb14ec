"""What a factorization holds, and running the recursion to get it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._recursion import quadratic, reruns, superfast
from .._recursion.record import Breakdown, Progress, blank_record, current_after
from .._solvers import select
from .._solvers.factored import FactoredSystem
from .._solvers.system import System
from .diagnosis import breakdown_error
from .matrix import BlockToeplitz, adopted, loaded


class State(NamedTuple):
    matrix: BlockToeplitz
    loading: float
    method: str
    factored: FactoredSystem

    @property
    def system(self) -> System:
        return self.factored.system


def compute(
    given: BlockToeplitz,
    loading: float,
    method: str,
    workers: int,
    progress: Progress | None = None,
    system: System | None = None,
) -> State:
    """Factor ``given + loading * I``, whose ``system`` the caller may have at hand."""
    matrix = loaded(given, loading)
    system = system or System(matrix.blocks, workers)
    method, defers_polynomials = select.recursion(system.size, method)
    lags, record, polynomials = system.lags, blank_record(system.lags), None
    try:
        if method == "superfast":
            polynomials = reruns.by_doubling(lags, record, workers, progress)
        elif defers_polynomials:
            quadratic.find(lags, range(system.size.n), record, progress)
        else:
            polynomials = quadratic.whole(lags, record, workers, progress)
    except Breakdown as breakdown:
        raise breakdown_error(given.blocks, loading, breakdown.minor) from None
    return State(matrix, loading, method, FactoredSystem(system, record, polynomials))


def of_order(state: State, order: int) -> tuple[Array, Array]:
    """The polynomials after step ``order``, and their ``(2, m)`` variances."""
    system, record = state.system, state.factored.record
    if order == system.size.n - 1:
        return state.factored.polynomials, record.current
    if select.refactors_lower_order(system.size._replace(n=order + 1)):
        lags = system.lags[:, :, : order + 1].copy()
        with suppress(Breakdown):  # on the very edge, another split can round the other way
            again = blank_record(lags)
            return reruns.by_doubling(lags, again, system.workers), again.current
    polynomials = quadratic.replayed(record.coefs[: order + 1], system.workers)
    return polynomials, current_after(record.variances, order)


def extended(state: State, more_blocks: Array) -> State:
    """The state with more lags: by the new steps alone, unless that could cost accuracy."""
    matrix = adopted(np.concatenate([state.matrix.blocks, more_blocks]))
    workers, done = state.system.workers, state.matrix.n_blocks
    system, before = System(matrix.blocks, workers), state.factored.record
    record = blank_record(system.lags)
    record.coefs[:done], record.variances[:done] = before.coefs, before.variances
    record.current[:] = before.current
    known = state.factored.polynomials.astype(matrix.dtype, copy=False)
    with suppress(Breakdown):  # the fresh factorization below confirms it, and reports it
        if (polynomials := superfast.extend(system.lags, known, record, workers)) is not None:
            return state._replace(
                matrix=matrix, factored=FactoredSystem(system, record, polynomials)
            )
    del record
    fresh = compute(matrix, 0.0, "auto", workers, system=system)
    return fresh._replace(loading=state.loading)
