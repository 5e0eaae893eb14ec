"""A filter's regression on some samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._fitting.diagnosis import FitErrors
from ..._fitting.samples import Samples, describe
from ..._solvers.least_squares import iteration
from ..._solvers.least_squares.design import Design
from ..._solvers.least_squares.windows import Shape, Windows
from .rows import Layout, Window

PENALTIES = ("ridge", "smooth")
_MOST_IDLE_LAGS = 100_000  # too far to meet any sample. A loading fixes their taps, but slowly
_MOST_IDLE_ENTRIES = 2_000_000  # lags times inputs squared, which `factor` takes in a few seconds


@dataclass
class FilterProblem:
    samples: Samples
    """The inputs, and then the outputs."""
    shape: Shape
    layout: Layout
    demean: bool
    is_smooth: bool
    counts: Array
    """Entry ``k`` is the number of samples that follow ``k`` others with no gap between."""
    means: Array
    scatters: Array
    """Each channel's mean, less the center, and its summed squares about that."""
    output_names: tuple[str, ...] | None

    @property
    def window(self) -> Window:
        return self.layout.window

    @property
    def power(self) -> Array:
        """Each output's mean square about the center."""
        return (self.scatters / self.counts[0] + abs(self.means) ** 2)[self.shape.targets]

    @property
    def inside(self) -> int:
        """How many rows ``"valid"`` has."""
        return int(self.counts[self.window.span :][:1].sum())

    @property
    def count(self) -> int:
        """How many rows have a recorded output."""
        return self.inside if self.window.mode == "valid" else int(self.counts[0])

    @property
    def is_toeplitz(self) -> bool:
        """Whether one call of `factor` solves the normal equations."""
        return self.window.mode == "full" and not self.is_smooth

    def require_enough(self, subject: str, loaded: bool, validates: bool = False) -> None:
        """Raise if the samples are too few for the taps.

        ``subject`` begins the message, with the argument that set the lags.
        """
        counts, window = self.counts, self.window
        count, furthest = self.count, max(window.ahead, window.behind)
        if window.mode == "full":
            count += int(counts[0] - counts[1]) * window.reach
        is_beyond = window.mode == "same" and not counts[furthest:][:1].any()
        if not count or (not loaded and (is_beyond or self.shape.unknowns > count)):
            remedy = f", {self.errors(0.0).advise_loading()}" * bool(count)
            raise ValueError(
                f"{subject} for {self.shape.inputs} inputs and {describe(counts)}, which leave "
                f"the filter undetermined. Use fewer taps or more samples{remedy}"
            )
        longest, most_idle = self.samples.lengths.max(), _MOST_IDLE_LAGS
        if self.is_toeplitz and not validates:  # as for the long inverse of a short response
            most_idle = max(most_idle, _MOST_IDLE_ENTRIES // self.shape.inputs**2)
        if window.reach > 2 * longest + most_idle:
            raise ValueError(
                f"{subject} for {describe(counts)}: no lag of {longest} or more, either way, meets "
                "a sample. Use fewer taps, and note that lags count samples"
            )
        if longest <= window.reach and 4 * longest < len(self.samples.lengths):
            warn(
                f"the filter is longer than each of the {len(self.samples.lengths)} trials, "
                f"which have at most {longest} samples. If time is first, pass swapaxes(0, 1)",
                FitWarning,
            )

    def errors(self, loading: float) -> FitErrors:
        m = self.shape.inputs
        levels = self.means[:m], self.scatters[:m] / self.counts[0]
        return FitErrors(self.samples.names, loading, self.demean, lambda: levels, self.is_smooth)

    def design(self, mode: str | None = None) -> Design:
        """All the rows, or those of another ``mode``."""
        samples, runs = self.samples, int(self.counts[0] - self.counts[1])
        layout = self.layout._replace(window=self.window._replace(mode=mode or self.window.mode))

        def read(task: Callable[[Windows], Any], merge: Any) -> Any:
            return layout.read(samples, task, merge)[0][0]

        iterates = iteration.is_quicker(self.shape, samples.dtype, samples.workers, runs)
        return Design(self.shape, read, self.count, samples.task_workers, iterates)
