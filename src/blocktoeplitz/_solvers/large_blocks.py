"""The iteration of `circulant` for a few large blocks, on the spectra of `_kernels.large_blocks`.

Those keep one triangle at each frequency, so take half of the memory, and the preconditioner is
factored rather than inverted.
"""

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import REAL, Array, aligned, lazy
from .._base.threads import run_all, run_shared, split
from .._jit.target import LANES
from .._kernels.fft.twiddles import on_circle
from .._kernels.large_blocks import cholesky, sums
from .._kernels.large_blocks.layout import row_start
from .._kernels.layouts import Measure
from .._kernels.solve.norms import SMALLEST_UNIT
from .._recursion import costs
from . import circulant
from .conjugate_gradients import Operator
from .protocol import INVALID, Declined, Problem, Solver, Task
from .system import Equations, equilibrated

_POWER_STEPS = 2


def _waves(length: int, n: int, dtype: np.dtype) -> Array:
    """The ``(frequencies, terms, 2)`` weights of a circulant of about that length.

    A real one is skew, so that its frequencies come in pairs, of which one is kept.
    """
    count = length if dtype.kind == "c" else (length + 1) // 2
    whole = 2 * count * (1 if dtype.kind == "c" else 2)
    steps = np.outer(2 * np.arange(count) + 1, np.arange(n)) % whole
    cosine, sine = (part[steps] for part in on_circle(np.arange(whole), whole))
    waves = np.stack([cosine, -sine], axis=2)
    return np.hstack([waves, np.stack([sine, cosine], axis=2)]) if dtype.kind == "c" else waves


def _grouped(weights: Array) -> Array:
    """``(sums, terms, 2)`` weights as the kernels take them."""
    count, terms, _ = weights.shape
    groups = np.zeros((-(-count // sums.TOGETHER), sums.TOGETHER, terms, 2))
    groups.reshape(-1, terms, 2)[:count] = weights
    return np.ascontiguousarray(groups.swapaxes(1, 2)).reshape(len(groups), terms, -1)


class _Circulant:
    """Multiplies by the matrices of a spectrum, or solves with them; threads share frequencies."""

    def __init__(self, spectrum: Array, waves: Array, solves: bool, workers: int) -> None:
        backward = waves.swapaxes(0, 1) / len(waves)
        self._parts = [
            sums.Circulant(
                spectrum[part], _grouped(waves[part]), _grouped(backward[:, part]), solves
            )
            for part in split(len(waves), min(workers, spectrum.size // tuning.THREAD_DOUBLES))
        ]

    def __call__(self, x: Array) -> Array:
        x = np.ascontiguousarray(x)

        def apply(part: sums.Circulant) -> Array:
            doubles, out = sums.convolve_work(part, *x.shape[:2]), np.empty_like(x)
            workspace.call(sums.convolve, doubles, part, x, out)
            return out

        first, *others = run_all(apply, self._parts)
        return sum(others, first)


def _factor(spectrum: Array, m: int, workers: int) -> bool:
    """Replace each matrix by its Cholesky factor; False unless all are definite."""
    products = len(spectrum) * m**3
    parts = [
        spectrum[part]
        for part in split(len(spectrum), min(workers, products // tuning.THREAD_PRODUCTS))
    ]

    def finish(rows: slice) -> bool:
        return all(run_all(lambda part: cholesky.factor(part, m, rows.start, rows.stop), parts))

    return all(map(finish, split(m, int(products / tuning.CALL_FLOPS), cholesky.PANEL)[::-1]))


class LargeBlockSystem(Equations):
    """The matrix and its preconditioner, whose spectra are made in one pass over the blocks.

    ``first`` is lag 0, already equilibrated by ``exponents``. ``precondition`` is None unless the
    circulant is definite.
    """

    def __init__(self, blocks: Array, first: Array, exponents: Array, workers: int) -> None:
        (n, m, _), dtype = blocks.shape, blocks.dtype
        super().__init__(costs.Size(m, n, dtype.kind == "c", workers), exponents)
        own, short = (_waves(length, n, dtype) for length in (2 * n - 1, circulant.length_for(n)))
        taper = np.resize(1 - np.arange(n) / n, short.shape[1])[:, None]
        weights = _grouped(np.concatenate([own, short * taper]))
        spectra = aligned((len(own) + len(short), 2 * row_start(m)), REAL)
        arrays = blocks, first, np.ldexp(1.0, -exponents), weights, spectra

        def fill(rows: slice) -> None:
            doubles = sums.spectra_work(weights.shape[1])
            workspace.call(sums.spectra, doubles, *arrays, rows.start, rows.stop)

        run_shared(fill, split(m, spectra.size // tuning.THREAD_DOUBLES, sums.BAND)[::-1], workers)
        self._product = _Circulant(spectra[: len(own)], own, False, workers)
        factors = spectra[len(own) :]
        self.precondition = (
            _Circulant(factors, short, True, workers) if _factor(factors, m, workers) else None
        )

    @property
    def product(self) -> Operator:
        return self._product

    @lazy
    def measure(self) -> Measure:
        units = np.ldexp(1.0, np.maximum(self.exponents - self.exponents.max(), SMALLEST_UNIT))
        return Measure(units, np.maximum(self.norms_by_power(units, _POWER_STEPS), 0.5))


def costs_for(task: Task) -> circulant.Costs:
    (m, n, _, workers), parts = task.size, task.size.parts
    terms, factors = n * parts, (n + 2) * parts / 2
    summing = terms * (tuning.LARGE_BLOCK_ENTRY_COST + terms * tuning.LARGE_BLOCK_SUM_COST / LANES)
    setup = m * m * (summing + factors * m * tuning.LARGE_BLOCK_FACTOR_COST / LANES)
    setup = costs.on_threads(setup, min(workers, max(1, setup / tuning.LARGE_BLOCK_THREAD_SECONDS)))
    each = tuning.LARGE_BLOCK_VECTOR_COST + (m + terms) * tuning.LARGE_BLOCK_PRODUCT_COST / LANES
    step = (task.columns + tuning.LARGE_BLOCK_PROBE_RATIO) * terms * m * each
    return circulant.Costs(
        tuning.LARGE_BLOCK_CALL_COST + setup, tuning.LARGE_BLOCK_STEP_COST + step
    )


def _solve(problem: Problem, seconds: float | None = None) -> Array | Declined:
    first, exponents, is_valid = equilibrated(problem.blocks[:1], problem.loading)
    if not is_valid:
        return INVALID
    system = LargeBlockSystem(problem.blocks, first[:, :, 0], exponents, problem.task.size.workers)
    steps = costs_for(problem.task).steps_within(seconds)
    return circulant.solve_system(system, system.precondition, problem.b, steps)


SOLVER = Solver("large blocks", ("solution",), lambda task: costs_for(task).easy, _solve)
