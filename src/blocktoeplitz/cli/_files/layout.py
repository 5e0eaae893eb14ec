"""Makes a matrix of an array, asking for a flag wherever its shape could mean two things."""

import numpy as np

from ... import BlockToeplitz
from ..._base.checks import finite, integer
from .source import Data

_DIMENSIONS = {"blocks": 3, "matlab": 3, "column": 2, "row": 2, "dense": 2}


def _infer(data: Data, block_size: int | None) -> str:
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
        if block_size is None and shape[0] > 1:
            raise ValueError(
                f"a square table is ambiguous: pass --block-size ({shape[0]} if it is one block)"
            )
        return "dense"
    if shape[0] == 1 and data.from_matlab and np.iscomplexobj(data.values):
        raise ValueError("a complex vector is ambiguous: pass --layout row or --layout column")
    return "row"


def to_matrix(data: Data, layout: str | None, block_size: int | None) -> BlockToeplitz:
    values = finite(data.values, "the matrix")
    if block_size is not None:
        integer(block_size, "--block-size", 1)
    if not values.size or values.ndim > 3:
        raise ValueError(f"an array of shape {values.shape} is not a matrix")
    layout = layout or _infer(data, block_size)
    if values.size == max(values.shape, default=1) and layout != "dense":
        values = values.reshape(
            {"row": (1, -1), "column": (-1, 1), "matlab": (1, 1, -1)}.get(layout, (-1, 1, 1))
        )
    if layout == "matlab" and values.ndim == 2:  # MATLAB drops a last axis of length 1
        values = values[:, :, None]
    if values.ndim != _DIMENSIONS[layout]:
        raise ValueError(f"--layout {layout} does not fit an array of shape {values.shape}")
    if layout == "dense":
        if block_size is None and values.size > 1:
            raise ValueError("a dense matrix needs --block-size")
        return BlockToeplitz.from_dense(values, block_size or 1)

    m = values.shape[0 if layout in ("row", "matlab") else -1]
    if block_size not in (None, m):
        raise ValueError(
            f"its shape {values.shape} gives block size {m}, not --block-size {block_size}"
        )
    if values.size % (m * m) or (values.ndim == 3 and values.shape[1] != m):
        raise ValueError(f"its shape {values.shape} is not a whole number of {m}-by-{m} blocks")
    if layout == "row":
        return BlockToeplitz.from_row(values.reshape(m, -1, m).swapaxes(0, 1))
    return BlockToeplitz(
        np.moveaxis(values, -1, 0) if layout == "matlab" else values.reshape(-1, m, m)
    )
