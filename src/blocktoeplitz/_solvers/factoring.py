"""Running the recursion to get a `FactoredSystem`; a `Breakdown` unless the matrix is definite."""

from contextlib import suppress

from .._base.arrays import Array
from .._base.tolerances import MAX_GAIN
from .._recursion import costs, quadratic, superfast
from .._recursion.record import Breakdown, Progress, blank_record, current_after
from . import select
from .factored import FactoredSystem
from .protocol import LOG
from .system import System


def factor(
    system: System,
    blocks: Array,
    loading: float,
    method: str,
    progress: Progress | None = None,
    max_gain: float = MAX_GAIN,
) -> FactoredSystem:
    """Factor the ``system`` of ``blocks``, which already include ``loading``."""
    method, defers_polynomials = select.recursion(system.size, method)
    LOG.debug("factorization at (%d, %d): %s method", system.size.m, system.size.n, method)
    lags, record, polynomials = system.lags, blank_record(system.lags), None
    if method == "superfast":
        polynomials = superfast.by_doubling(lags, record, system.workers, progress, max_gain)
    elif defers_polynomials:
        quadratic.find(lags, range(system.size.n), record, progress)
    else:
        polynomials = quadratic.whole(lags, record, system.workers, progress)
    return FactoredSystem(system, blocks, loading, method, record, polynomials)


def of_order(system: FactoredSystem, order: int) -> tuple[Array, Array]:
    """The polynomials after step ``order``, and their ``(2, m)`` variances."""
    record = system.record
    if order == system.size.n - 1:
        return system.polynomials, record.current
    size = system.size._replace(n=order + 1)
    if costs.superfast(size) < costs.quadratic(size) / 2:  # replaying is half of that work
        lags = system.lags[:, :, : order + 1].copy()
        with suppress(Breakdown):  # on the very edge, another split can round the other way
            again = blank_record(lags)
            return superfast.by_doubling(lags, again, system.workers), again.current
    polynomials = quadratic.replay(record.coefs[: order + 1], system.workers)
    return polynomials, current_after(record.variances, order)


def extend(known: FactoredSystem, blocks: Array) -> FactoredSystem:
    """Factor ``blocks``, which begin with the known ones: by the new steps, if that is accurate."""
    system, before, done = System(blocks, known.workers), known.record, known.size.n
    record = blank_record(system.lags)
    record.coefs[:done], record.variances[:done] = before.coefs, before.variances
    record.current[:] = before.current
    shorter = known.polynomials.astype(blocks.dtype, copy=False)
    with suppress(Breakdown):  # the fresh factorization below confirms it
        if (longer := superfast.extend(system.lags, shorter, record, known.workers)) is not None:
            return FactoredSystem(system, blocks, known.loading, known.method, record, longer)
    del record
    return factor(system, blocks, known.loading, "auto")
