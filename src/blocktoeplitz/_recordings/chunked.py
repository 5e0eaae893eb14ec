"""Dask collections, reduced on Dask's own scheduler. Imported only when one is given."""

import uuid
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import accumulate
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


def _index(partition: Any, name: str) -> Any:
    """The partition's index, or only its length if the index cannot tell the time.

    Mere row numbers may restart in each partition, and would then look like a flawed clock.
    """
    if not len(partition):  # whose columns may be of any type
        return 0
    index = frames.read_pandas(partition, name).index
    if index.dtype.kind in "iuf":
        return index if clocks.is_clock_name(str(index.name)) else len(index)
    # Text is parsed later, since that changes the warning filters, which is not safe in a thread.
    return index if index.inferred_type != "string" or stamps.has_digits(index) else len(index)


def _read_frame(x: Any, name: str, notes: Notes) -> Labelled:
    """A frame whose numbers become a Dask array, and whose index is held in memory."""
    example, partitions = frames.read_pandas(x._meta_nonempty, name), x.to_delayed()
    dtype, m = np.result_type(example.data, np.float32), example.data.shape[1]
    indexes = dask.compute(*(dask.delayed(_index)(partition, name) for partition in partitions))
    lengths = [index if isinstance(index, int) else len(index) for index in indexes]
    numbers = dask.delayed(lambda partition: frames.read_pandas(partition, name).data)
    chunks = [
        dask.array.from_delayed(numbers(partition), (length, m), dtype)
        for partition, length in zip(partitions, lengths, strict=True)
    ]
    kept = [index for index, length in zip(indexes, lengths, strict=True) if length]
    given = Labelled(dask.array.concatenate(chunks), example.names)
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
        elif not store.is_dask(part):
            part = dask.array.from_array(part, name=False, asarray=False)
        part = part[:, None] if part.ndim == 1 else part
        stacks.append(part[None] if part.ndim == 2 else part)
    return dask.array.concatenate(stacks, axis=2).rechunk({2: -1})


def _join(chunks: list[Any]) -> Array:
    if len(chunks) == 1:
        return chunks[0]
    is_masked = any(isinstance(chunk, np.ma.MaskedArray) for chunk in chunks)
    return (np.ma.concatenate if is_masked else np.concatenate)(chunks, axis=1)


def _tail(count: int, chunks: list[Any]) -> Array:
    return _join([chunk[:, -count:] for chunk in chunks])[:, -count:].copy()  # not a view


def _merge_all(merge: Callable[[Any, Any], Any], results: list[Any]) -> Any:
    with np.errstate(all="ignore"):
        return reduce(merge, results)


def _stretches(lengths: tuple[int, ...], least: int) -> Iterator[tuple[int, int, list[int]]]:
    """The start, stop and chunks of each task. Small chunks share one, to repay its overhead."""
    stops, start = list(accumulate(lengths)), 0
    while start < stops[-1]:
        first, last = (bisect_left(stops, min(start + size, stops[-1])) for size in (1, least))
        yield start, stops[last], [i for i in range(first, last + 1) if lengths[i]]
        start = stops[last]


def reduced(groups: list[Block], task: Any, merge: Any, scan: Scan) -> Any:
    """As `store.reduced`. It writes the graph directly, since each `delayed` call would copy it."""
    name, results = f"blocktoeplitz-{uuid.uuid4().hex}", []
    graph: dict[Any, Any] = {}
    arrays = [trials.parts[0] for trials in groups]

    def add(*work: Any) -> tuple[str, int]:
        graph[key := (name, len(graph))] = work
        return key

    def reduce_stretch(place: Block, chunks: list[Any]) -> Any:
        return store.reduced([place._replace(parts=[_join(chunks)])], task, merge, scan)

    for trials, array in zip(groups, arrays, strict=True):
        first, (_, length, m) = trials.trial, array.shape
        for row, count in enumerate(array.chunks[0]):
            least = max(1, int(_SHARED_FRACTION * scan.entries) // (m * count or 1), scan.overlap)
            tail: list[Any] = []
            for start, stop, indices in _stretches(array.chunks[1], least) if count else ():
                keys, lead = [(array.name, row, i, 0) for i in indices], min(start, scan.overlap)
                if not scan.ends_only or not start or stop == length:
                    place = Block([], first, start - lead, lead, stop == length)
                    results.append(add(partial(reduce_stretch, place), tail + keys))
                if scan.overlap and stop < length:
                    tail = [add(partial(_tail, scan.overlap), keys)]
            first += count
    while len(results) > 1:
        batches = (results[i : i + _FAN_IN] for i in range(0, len(results), _FAN_IN))
        results = [add(partial(_merge_all, merge), batch) for batch in batches]
    layers = HighLevelGraph.from_collections(name, graph, arrays)
    return Delayed(results[0], layers, layer=name).compute()
