"""What a factorization holds, and running the recursion to get it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, lazy
from .._recursion import costs, leaves, quadratic, superfast
from .._recursion.record import Breakdown, Progress, Record
from .._solvers.solver import Solver
from .._solvers.system import System
from .diagnosis import breakdown_error
from .matrix import BlockToeplitz, adopted, loaded


@dataclass(frozen=True, eq=False)
class State:
    """``record`` and ``polynomials`` are those of the equilibrated matrix, ``system``."""

    matrix: BlockToeplitz
    loading: float
    method: str
    system: System
    record: Record
    known_polynomials: Array | None
    """None if they were put off."""

    @lazy
    def solver(self) -> Solver:
        return Solver(self.system, self.known_polynomials, self.record)

    @property
    def polynomials(self) -> Array:
        return self.solver.polynomials


def system_of(matrix: BlockToeplitz, workers: int) -> System:
    return System(matrix.blocks, workers)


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
    system = system or system_of(matrix, workers)
    lags, m = system.lags, matrix.block_size
    shape = m, matrix.n_blocks, lags.dtype.kind == "c"
    if method == "auto":
        method = costs.faster_method(*shape, workers)
    record, polynomials = Record.blank(lags), None
    try:
        if method == "superfast":
            polynomials = superfast.run(lags, record, workers, progress)
        elif costs.suits_lattice(*shape):
            leaves.find_whole(lags, record, workers, progress)
        else:
            polynomials = leaves.run_whole(lags, record, workers, progress)
    except Breakdown as breakdown:
        raise breakdown_error(given.blocks, loading, breakdown.minor) from None
    return State(matrix, loading, method, system, record, polynomials)


def of_order(state: State, order: int) -> tuple[Array, Array]:
    """The polynomials after that step, and their variances."""
    (m, _, n), system = state.system.lags.shape, state.system
    if order == n - 1:
        return state.polynomials, state.record.current
    if costs.doubles_for_polynomials(costs.Size(m, order + 1, system.lags.dtype.kind == "c")):
        lags = system.lags[:, :, : order + 1].copy()
        with suppress(Breakdown):  # on the very edge, another split can round the other way
            record = Record.blank(lags)
            return superfast.run(lags, record, system.workers), record.current
    (polynomials,) = quadratic.replay(state.record.coefs, range(order, order + 1))
    return polynomials, state.record.after(order)


def extended(state: State, more_blocks: Array) -> State:
    """The state with more lags: by the new steps alone, unless that could cost accuracy."""
    matrix = adopted(np.concatenate([state.matrix.blocks, more_blocks]))
    workers, done = state.system.workers, state.matrix.n_blocks
    system = system_of(matrix, workers)
    record = Record.blank(system.lags)
    record.coefs[:done], record.variances[:done] = state.record.coefs, state.record.variances
    record.current[:] = state.record.current
    known = state.polynomials.astype(matrix.dtype, copy=False)
    with suppress(Breakdown):  # the fresh factorization below confirms it, and reports it
        if (polynomials := superfast.extend(system.lags, known, record, workers)) is not None:
            return State(matrix, state.loading, state.method, system, record, polynomials)
    del record
    fresh = compute(matrix, 0.0, "auto", workers, system=system)
    return replace(fresh, loading=state.loading)
