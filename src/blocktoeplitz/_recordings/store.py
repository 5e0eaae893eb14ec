"""Where samples are kept, and going through them a bounded amount at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._convolution.long_series import pieces
from .piece import Block

_T = TypeVar("_T")
_OWN_FOR_EACH_REPEATED = 8


class Scan(NamedTuple):
    """How to cut a recording into blocks."""

    overlap: int = 0
    entries: int = 1 << 20
    ends_only: bool = False
    """Whether the blocks between each trial's first and last may be skipped."""

    def samples(self, m: int) -> int:
        """The most new samples in a block of ``m`` channels."""
        return max(1, self.entries // m, _OWN_FOR_EACH_REPEATED * self.overlap)


def shape_of(part: Any) -> tuple[int, int, int]:
    """The trials, samples and channels of an array of one to three dimensions."""
    shape = tuple(map(int, part.shape))
    count, length, m = (1, *shape, 1) if len(shape) == 1 else (1, *shape)[-3:]
    return count, length, m


def is_dask(x: Any) -> bool:
    return hasattr(x, "__dask_graph__") and x.__dask_graph__() is not None


def is_xarray(x: Any) -> bool:
    is_ours = any(kind.__module__.startswith("xarray.") for kind in type(x).__mro__)
    return is_ours and hasattr(x, "dtype") and hasattr(x, "dims")


def is_stored(x: Any) -> bool:
    """Whether slices of it can be read on their own, as from HDF5, Zarr or netCDF."""
    has_shape = isinstance(getattr(x, "shape", None), tuple) and len(x.shape) > 0
    has_dtype = isinstance(getattr(x, "dtype", None), np.dtype)
    return has_shape and has_dtype and hasattr(x, "__getitem__") and not isinstance(x, np.ndarray)


def package_of(x: Any) -> str:
    return type(x).__module__.partition(".")[0]


def read(part: Any, trials: slice, start: int, stop: int) -> Array:
    """Those samples as ``(trials, time, channels)``, with any mask."""
    found = part[trials, start:stop] if len(part.shape) == 3 else part[start:stop]
    found = found.compute() if is_dask(found) else found  # converting it would drop its mask
    values = checks.maybe_masked(found, "x")
    return values.reshape(shape_of(values))


class _Columns:
    """Some channels of an array, which may stay on disk."""

    def __init__(self, whole: Any, kept: Array) -> None:
        self.whole, self._kept, self.dtype, self.ndim = whole, kept, whole.dtype, len(whole.shape)
        self.shape = (*whole.shape[:-1], int(kept.sum()))

    def __getitem__(self, index: Any) -> Array:
        rows, channels = np.index_exp[index][: self.ndim - 1], np.index_exp[index][self.ndim - 1 :]
        return checks.maybe_masked(self.whole[rows], "x")[..., self._kept][..., *channels]


def columns(part: Any, kept: Array) -> Any:
    """The channels that a mask marks, without reading any samples."""
    return part[..., kept] if is_dask(part) else _Columns(part, kept)


def needs_scheduler(parts: list[Any]) -> bool:
    """Whether Dask should make the passes. netCDF is not thread-safe, so never if it is read."""
    has_netcdf = any(package_of(getattr(part, "whole", part)) == "netCDF4" for part in parts)
    return any(map(is_dask, parts)) and not has_netcdf


def _blocks(whole: Block, scan: Scan) -> Iterator[Block]:
    """Read a block of any size, from whatever storage it is in, as blocks that fit in memory."""
    count, length, _ = shape_of(whole.parts[0])
    samples = scan.samples(sum(shape_of(part)[2] for part in whole.parts))
    own, edge = length - whole.lead, scan.overlap + 1
    work: Iterable[tuple[slice, int, int]] = pieces(count, own, samples)
    if scan.ends_only and own > 2 * edge:
        groups = (trials for trials, _, _ in pieces(count, edge, samples))
        work = ((trials, *end) for trials in groups for end in ((0, edge), (own - 1, own)))
    for trials, start, stop in work:
        start, stop = start + whole.lead, stop + whole.lead
        back = max(0, start - scan.overlap)
        parts = [read(part, trials, back, stop) for part in whole.parts]
        is_last = whole.is_last and stop == length
        yield Block(parts, whole.trial + trials.start, whole.start + back, start - back, is_last)


def _packed(blocks: Iterable[Block], entries: int) -> Iterator[list[Block]]:
    """Short trials share a piece, so that each does not pay for a piece's setting up."""
    pack: list[Block] = []
    size = 0
    for block in blocks:
        pack.append(block)
        size += sum(part.size for part in block.parts)
        if 2 * size >= entries:
            yield pack
            pack, size = [], 0
    if pack:
        yield pack


def reduced(
    groups: Iterable[Block],
    task: Callable[[list[Block]], _T],
    merge: Callable[[_T, _T], _T],
    scan: Scan,
) -> _T:
    """The results of ``task`` on all the blocks, merged in order."""
    blocks = (block for whole in groups for block in _blocks(whole, scan))
    with np.errstate(all="ignore"):
        return reduce(merge, map(task, _packed(blocks, scan.entries)))
