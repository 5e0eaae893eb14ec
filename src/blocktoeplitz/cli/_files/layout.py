"""Makes a matrix of an array, asking for a flag wherever its shape could mean two things."""

import numpy as np

from ... import BlockToeplitz
from ..._base.arrays import Array
from ..._base.checks import finite
from .source import Data


def _infer(data: Data) -> str:
    shape = data.values.shape
    if len(shape) == 3:
        if shape[0] == shape[1] == shape[2] > 1:
            raise ValueError(
                f"its shape {shape} is ambiguous: pass --layout blocks for (n, m, m), "
                "or --layout matlab for (m, m, n)"
            )
        return "matlab" if shape[0] == shape[1] else "blocks"
    if len(shape) < 2 or shape[0] > shape[1]:
        return "column"
    if shape[0] == shape[1]:
        return "dense"
    if shape[0] == 1 and data.from_matlab and np.iscomplexobj(data.values):
        raise ValueError("a complex vector is ambiguous: pass --layout row or --layout column")
    return "row"


def _blocks(values: Array, layout: str) -> Array:
    """Those of the first block column or row."""
    if values.size == max(values.shape, default=1):
        return values.reshape(-1, 1, 1)
    if layout == "matlab":  # which drops a last axis of length 1
        return np.moveaxis(np.atleast_3d(values), -1, 0)
    if values.ndim != (3 if layout == "blocks" else 2):
        raise ValueError(f"--layout {layout} does not fit an array of shape {values.shape}")
    m = values.shape[0 if layout == "row" else 1]
    if values.size % (m * m) or values.shape[2:] not in ((), (m,)):
        raise ValueError(f"its shape {values.shape} is not a whole number of {m}-by-{m} blocks")
    return values.reshape(m, -1, m).swapaxes(0, 1) if layout == "row" else values.reshape(-1, m, m)


def to_matrix(data: Data, layout: str | None, block_size: int | None) -> BlockToeplitz:
    values = finite(data.values, "the matrix")
    if not values.size or values.ndim > 3:
        raise ValueError(f"an array of shape {values.shape} is not a matrix")
    if (layout := layout or _infer(data)) == "dense":
        if block_size is None and values.size > 1:
            raise ValueError(f"a dense matrix needs --block-size ({len(values)} for one block)")
        return BlockToeplitz.from_dense(values, 1 if block_size is None else block_size)
    blocks = _blocks(values, layout)
    if block_size not in (None, m := blocks.shape[1]):
        raise ValueError(f"its shape {values.shape} gives block size {m}, not {block_size}")
    return BlockToeplitz.from_row(blocks) if layout == "row" else BlockToeplitz(blocks)
