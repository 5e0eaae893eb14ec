"""Unit white noise."""

import numpy as np

from .arrays import Array


def white_noise(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Independent Gaussians of unit variance, circular if complex."""
    if dtype.kind != "c":
        return rng.standard_normal(shape)
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]
