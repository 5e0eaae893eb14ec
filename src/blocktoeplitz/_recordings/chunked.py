"""Dask collections, reduced on Dask's own scheduler. Imported only when one is given."""

import uuid
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from .._base.arrays import Array
from . import clocks, frames, stamps, store
from .labelled import Labelled, Notes
from .piece import Block
from .store import Scan

_FAN_IN = 8
_SHARED_FRACTION = 1 / 16  # of a piece, up to which chunks are joined


def _index(partition: Any) -> Any:
    """The partition's index, or only its length if the index cannot tell the time.

    Mere row numbers may restart in each partition, and would then look like a flawed clock.
    """
    index = frames.index_by_dates(partition).index
    if index.dtype.kind in "iuf":
        return index if clocks.is_clock_name(str(index.name)) else len(index)
    # Text is parsed later, since that changes the warning filters, which is not safe in a thread.
    return index if index.inferred_type != "string" or stamps.has_digits(index) else len(index)


def _values(partition: Any, name: str) -> Array:
    return frames.pandas_values(frames.index_by_dates(partition), name)


def _read_frame(x: Any, name: str, notes: Notes) -> Labelled:
    """A frame whose numbers become a Dask array, and whose index is held in memory."""
    example = frames.index_by_dates(x._meta_nonempty)
    numbers, partitions = frames.pandas_values(example, name), x.to_delayed()
    dtype, m = np.result_type(numbers, np.float32), numbers.shape[1]
    indexes = dask.compute(*map(dask.delayed(_index), partitions))
    lengths = [index if isinstance(index, int) else len(index) for index in indexes]
    chunks = [
        dask.array.from_delayed(dask.delayed(_values)(partition, name), (length, m), dtype)
        for partition, length in zip(partitions, lengths, strict=True)
    ]
    kept = [index for index, length in zip(indexes, lengths, strict=True) if length]
    given = Labelled(dask.array.concatenate(chunks), frames.column_names(example))
    if kept and not any(isinstance(index, int) for index in kept):
        whole = kept[0].append(kept[1:])
        given = given._replace(stamps=stamps.of_index(whole), index=whole)
    frames.note_misplaced_time(x, given, name, notes)
    return given


def read(x: Any, name: str, notes: Notes) -> Labelled:
    """Any collection, as a Dask array with chunks of known length."""
    if hasattr(x, "to_dask_array"):
        return _read_frame(x, name, notes)
    data = dask.array.asarray(x)
    return Labelled(data.copy().compute_chunk_sizes() if np.isnan(data.size) else data)


def side_by_side(parts: list[Any]) -> Any:
    """One ``(trials, T, m)`` Dask array, with whole samples in each chunk."""
    stacks = []
    for part in parts:
        if store.is_xarray(part):  # whose own slices would not take a new axis
            part = part.chunk("auto").data
        lazy = (
            part
            if dask.is_dask_collection(part)
            else dask.array.from_array(part, name=False, asarray=False)
        )
        stacks.append(
            lazy if lazy.ndim == 3 else lazy[None] if lazy.ndim == 2 else lazy[None, :, None]
        )
    return dask.array.concatenate(stacks, axis=2).rechunk({2: -1})


def _join(chunks: list[Any]) -> Array:
    if len(chunks) == 1:
        return chunks[0]
    is_masked = any(isinstance(chunk, np.ma.MaskedArray) for chunk in chunks)
    return (np.ma.concatenate if is_masked else np.concatenate)(chunks, axis=1)


def _tail(count: int, chunks: list[Any]) -> Array:
    return _join([chunk[:, -count:] for chunk in chunks])[:, -count:].copy()  # not a view


def _stretch(job: tuple[Any, ...], place: Block, tails: list[Any], chunks: list[Any]) -> Any:
    before = [_tail(place.lead, tails)] if place.lead else []
    return store.reduced([place._replace(parts=[_join(before + chunks)])], *job)


def _merge_all(merge: Callable[[Any, Any], Any], results: list[Any]) -> Any:
    with np.errstate(all="ignore"):
        return reduce(merge, results)


def _stretches(lengths: tuple[int, ...], least: int) -> Iterator[tuple[int, int, list[int]]]:
    """The start, stop and chunks of each task. Small chunks share one, to repay its overhead."""
    start = stop = 0
    chunks: list[int] = []
    for index, length in enumerate(lengths):
        chunks += [index] * bool(length)
        stop += length
        if stop - start >= least:
            yield start, stop, chunks
            start, chunks = stop, []
    if chunks:
        yield start, stop, chunks


def reduced(groups: list[Block], task: Any, merge: Any, scan: Scan) -> Any:
    """As `store.reduced`. It writes the graph directly, since each `delayed` call would copy it."""
    name, results = f"blocktoeplitz-{uuid.uuid4().hex}", []
    graph: dict[Any, Any] = {}
    arrays = [trials.parts[0] for trials in groups]

    def add(*work: Any) -> tuple[str, int]:
        graph[key := (name, len(graph))] = work
        return key

    for trials, array in zip(groups, arrays, strict=True):
        first, (_, length, m) = trials.trial, array.shape
        for row, count in enumerate(array.chunks[0]):
            least = max(1, int(_SHARED_FRACTION * scan.entries) // (m * count or 1), scan.overlap)
            tail = None
            for start, stop, indices in _stretches(array.chunks[1], least) if count else ():
                keys, lead = [(array.name, row, i, 0) for i in indices], min(start, scan.overlap)
                if not scan.ends_only or not start or stop == length:
                    place = Block([], first, start - lead, lead, stop == length)
                    job = partial(_stretch, (task, merge, scan), place)
                    results.append(add(job, [tail] * bool(lead), keys))
                if scan.overlap and stop < length:
                    tail = add(partial(_tail, scan.overlap), keys)
            first += count
    while len(results) > 1:
        results = [
            add(partial(_merge_all, merge), results[i : i + _FAN_IN])
            for i in range(0, len(results), _FAN_IN)
        ]
    layers = HighLevelGraph.from_collections(name, graph, arrays)
    return Delayed(results[0], layers, layer=name).compute()
