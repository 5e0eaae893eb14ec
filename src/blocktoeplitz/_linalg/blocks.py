"""A Hermitian matrix as its checked first block column.

This is apart from `BlockToeplitz`, so that factoring need not import SciPy's `LinearOperator`.
"""

from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array, frozen


class HasBlocks:
    """A matrix whose blocks `hermitian_blocks` has already made."""

    _blocks: Array


def hermitian_blocks(value: Any) -> Array:
    """Read-only ``(n, m, m)`` blocks that the caller cannot change, with lag 0 made Hermitian."""
    if isinstance(value, HasBlocks):
        return value._blocks
    own = np.array(checks.block_stack(value), order="C")
    if (first := own[0]).dtype.kind == "c" or first.tobytes() != first.T.tobytes():
        try:
            own[0] = checks.hermitian_part(first, "blocks[0]")
        except ValueError as error:
            raise ValueError(f"{error}. For any other matrix, use GeneralBlockToeplitz") from None
    return frozen(own)


def add_loading(blocks: Array, loading: float) -> Array:
    """The read-only blocks of ``R + loading * I``."""
    if not loading:
        return blocks
    own = blocks.copy()
    with np.errstate(over="ignore"):
        own[0] += loading * np.eye(blocks.shape[1])
    checks.representable(own[0], "blocks[0] with its loading")
    return frozen(own)
