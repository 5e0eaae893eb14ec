"""A fitted FIR filter."""

import os
from functools import partial
from typing import Any

import numpy as np

from ..._base import saved
from ..._base.arrays import Array, frozen
from ..._base.public import public
from ..._convolution.long_series import filtered
from ..._recordings.opening import Expected, open_recording
from ..._recordings.piece import Piece
from ..._recordings.recording import Census, Recording, census_of
from ..._solvers.least_squares.windows import Windows
from . import rows, storage, validation
from .rows import Window
from .storage import State


def _predictions(
    window: Window, taps: Array, workers: int, piece: Piece
) -> list[tuple[int, int, Array]]:
    """The trial, the first time and the filter's output, for each segment."""
    found, (trials, origins) = rows.segments(piece, window), piece.places()
    parts = rows.align(piece, window, taps.shape[2], found)
    values = [filtered(taps, data, workers)[marked[reach:]] for data, marked, reach in parts]
    outputs = (
        np.split(np.concatenate(values), (found.stop - found.start).cumsum()) if values else []
    )
    return list(zip(trials[found.run], found.start - origins[found.run], outputs, strict=False))


def _misfit(taps: Array, offset: Array, workers: int, windows: Windows) -> Census:
    """Of the errors, and beside them the outputs themselves."""
    outputs = slice(taps.shape[2], None)
    errors = windows.errors(taps, outputs, workers) - offset
    return census_of(np.hstack([errors, windows.data[:, outputs]])[windows.marked])


@public
class FilterModel:
    """A fitted FIR filter, ``y[t] = intercept + sum_j taps[j] @ x[t - lags[0] - j]``.

    It has ``m_x`` inputs, ``m_y`` outputs and ``n_taps`` lags. `fit_filter` or `load` makes one. It
    is immutable and picklable.

    Examples
    --------
    >>> model = bt.fit_filter([1, 2, 4, 3, 0], [3, 5, 9, 7, 1], (0, 0))
    >>> model.lags, model.taps.ravel().round(12), model.intercept.round(12)
    ((0, 0), array([2.]), array([1.]))
    """

    def __init__(self, state: State) -> None:
        if not isinstance(state, State):
            raise TypeError("a FilterModel is made by fit_filter() or load()")
        self._state = state
        for array in (state.taps, state.intercept, state.input_mean, state.scores):
            if array is not None:
                frozen(array)

    @property
    def taps(self) -> Array:
        """The ``(n_taps, m_y, m_x)`` weights; ``[j, i, k]`` is from input ``k`` to output ``i``."""
        return self._state.taps

    @property
    def lags(self) -> tuple[int, int]:
        """The lags of the first tap and of the last. A negative one looks ahead."""
        return self._state.window.first, self._state.window.last

    @property
    def intercept(self) -> Array:
        """The ``(m_y,)`` constant of each output; zero if fitted with ``demean=False``."""
        return self._state.intercept

    @property
    def loading(self) -> float:
        """The weight of the penalty in the fit: as given, or as cross-validation chose it."""
        return self._state.loading

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the input channels, or None if ``x`` had none."""
        return self._state.names

    @property
    def scores(self) -> Array | None:
        """The ``(L, m_y)`` held-out `score` of each loading tried, in the order given.

        It is NaN for a constant output, and for a loading that left the fit singular in some fold.
        It is None unless ``loading`` was a sequence.
        """
        return self._state.scores

    @property
    def _offset(self) -> Array:
        """The output while the inputs are at their mean."""
        return self.intercept + self.taps.sum(axis=0) @ self._state.input_mean

    def _opened(self, *signals: Any) -> Recording:
        state, (_, m_y, m_x) = self._state, self.taps.shape
        outputs = Expected(m_y, state.output_names)
        expected = Expected(m_x, state.names, step=state.step, outputs=outputs)
        policy = "omit" if state.has_gaps else "raise"
        recording = open_recording(*signals, nan_policy=policy, expected=expected)
        recording.center = np.append(state.input_mean, recording.center[m_x:])
        return recording

    def predict(self, x: Any) -> Any:
        """Return the filter's output at every time of ``x``, in O(T m_y (m_x + log n_taps)).

        Outside the recording, ``x`` is at the mean that it had in the fit, or at zero without
        ``demean``. A model fitted with ``nan_policy="omit"`` takes gaps, and gives NaN in them.
        The whole result is held in memory.

        Parameters
        ----------
        x : (T,), (T, m_x) or (trials, T, m_x) array_like, list of trials, or data frame

        Returns
        -------
        y : (T, m_y) or (trials, T, m_y) ndarray, or a list for a list

        Examples
        --------
        >>> model = bt.fit_filter([1, 2, 4, 3], [0, 2, 4, 8], (1, 1), demean=False)
        >>> model.predict([5, 1, 1]).ravel().round(12) + 0
        array([ 0., 10.,  2.])
        """
        recording, window = self._opened(x), self._state.window._replace(mode="same")
        task = partial(_predictions, window, self.taps, recording.task_workers)
        lengths, offset = recording.lengths, self._offset
        tops, dtype = lengths.cumsum() - lengths, np.result_type(self.taps, recording.dtype)
        y = np.full((lengths.sum(), len(offset)), np.nan, dtype)
        for trial, start, values in recording.sum(task, window.span):
            top = tops[np.searchsorted(recording.numbers, trial)] + start
            y[top : top + len(values)] = recording.checked(values) + offset
        return recording.shaped(np.split(y, tops[1:]))

    def score(self, x: Any, y: Any) -> Array:
        """Return the ``(m_y,)`` share of each output's variance that `predict` explains.

        That is ``1 - sum |y - predict(x)|^2 / sum |y - mean(y)|^2``, for ``x`` and ``y`` as
        `fit_filter` takes them.

        It is 1 for a perfect prediction, and NaN for a constant output. A model fitted with
        ``mode="valid"`` counts only the times whose inputs were all recorded. It costs what
        `predict` does, but holds only a piece of the samples at a time.

        Examples
        --------
        >>> model = bt.fit_filter([1, 2, 4, 3], [2, 4, 8, 6], (0, 0))
        >>> model.score([0, 1, 2], [0, 2, 5]).round(2)
        array([0.92])
        """
        recording, window = self._opened(x, y), self._state.window
        window = window._replace(mode="same") if window.mode == "full" else window
        task = partial(_misfit, self.taps, self._offset, recording.task_workers)
        found = rows.Layout(window, self.taps.shape[2]).read(recording, task, Census.merged)
        if not found:
            raise ValueError(
                f"x and y have no time to score: that takes {window.span + 1} samples with no gap"
                if window.mode == "valid"
                else "every sample of x and y has a missing entry"
            )
        (_, means, scatters), count = found[0]
        (bias, _), (errors, deviations) = np.split(means, 2), np.split(scatters, 2)
        with np.errstate(over="ignore"):
            errors = recording.checked(errors + count * np.abs(bias) ** 2)
        return validation.scores(errors, deviations)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file with no pickle, for `load`, at exactly ``path``.

        The write is atomic: if it fails, what was at ``path`` stays whole.

        Examples
        --------
        >>> bt.fit_filter([1, 2, 4, 3], [2, 4, 8, 6], (0, 1)).save(folder / "filter.npz")
        >>> bt.load(folder / "filter.npz").lags
        (0, 1)
        """
        saved.write(storage.FORMAT, storage.to_arrays(self._state), path)

    def __getstate__(self) -> dict[str, Array]:
        return storage.to_arrays(self._state)

    def __setstate__(self, arrays: dict[str, Array]) -> None:
        FilterModel.__init__(self, storage.from_arrays(arrays))

    def __repr__(self) -> str:
        _, m_y, m_x = self.taps.shape
        return (
            f"FilterModel(inputs={m_x}, outputs={m_y}, lags={self.lags}, loading={self.loading:g})"
        )
