"""A Dask array, reduced chunk by chunk on Dask's own scheduler. Imported only when given one."""

from collections.abc import Iterator
from typing import Any

import dask
import dask.array
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._convolution import correlation
from ._recording import Place, Recording, first_not_finite, sum_about

_FAN_IN = 8


def _task(function: Any, *arguments: Any) -> Any:
    return dask.delayed(function)(*arguments)


def _head(chunk: Array, count: int) -> Array:
    return chunk[:, :count].copy()  # a view would keep the whole chunk alive


def _chunk_products(chunk: Array, heads: list[Array], center: Array | None, max_lag: int) -> Array:
    """The products whose earlier factor is in this chunk; ``heads`` are the samples after it."""
    chunk = checks.numeric(chunk, "x")
    own = correlation.Signal(chunk, center)
    longer = correlation.Signal(np.concatenate([chunk, *heads], axis=1), center) if heads else own
    return correlation.lagged_products([longer], own, max_lag, 1)


def _add(parts: list[Array]) -> Array:
    with np.errstate(all="ignore"):
        return np.sum(parts, axis=0)


def _total(parts: list[Any]) -> Array:
    while len(parts) > 1:
        parts = [_task(_add, parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0].compute()


class DaskRecording(Recording):
    def _as_array(self, x: Any) -> Any:
        data = x.to_dask_array() if hasattr(x, "to_dask_array") else dask.array.asarray(x)
        checks.numeric(np.empty(0, data.dtype), self.name)
        return data.copy().compute_chunk_sizes() if np.isnan(data.size) else data

    def _rows(self) -> Iterator[tuple[int, list[tuple[int, int, Any]]]]:
        """For each group of trials, its first and its chunks in time: start, length and task."""
        samples = self.samples.rechunk({2: -1})
        trial_counts, lengths, _ = samples.chunks
        starts = np.cumsum([0, *lengths]).tolist()
        first = 0
        for count, tasks in zip(trial_counts, samples.to_delayed()[:, :, 0], strict=True):
            if count:
                yield first, [row for row in zip(starts, lengths, tasks, strict=False) if row[1]]
            first += count

    def _sum_about(self, origin: Array) -> Array:
        return _total(
            [_task(sum_about, task, origin) for _, row in self._rows() for *_, task in row]
        )

    def lagged_products(self, center: Array | None, max_lag: int) -> Array:
        parts = []
        for _, row in self._rows():
            heads = [_task(_head, task, max_lag) for *_, task in row]
            for i, (start, length, task) in enumerate(row):
                stop = i + 1
                while stop < len(row) and row[stop][0] < start + length + max_lag:
                    stop += 1
                parts.append(_task(_chunk_products, task, heads[i + 1 : stop], center, max_lag))
        return _total(parts)

    def _first_not_finite(self) -> tuple[Place, complex] | None:
        chunks = [(first, start, task) for first, row in self._rows() for start, _, task in row]
        results = dask.compute(*(_task(first_not_finite, task) for *_, task in chunks))
        found = [
            ((first + result[0][0], start + result[0][1], result[0][2]), result[1])
            for (first, start, _), result in zip(chunks, results, strict=True)
            if result
        ]
        return min(found, key=lambda item: item[0], default=None)
