"""`logpdf` with gaps or noise, on the host: its value and its first derivatives, item by item.

An *item* is one series with its noise, its blocks and its loading. The four come in that order as
``arrays``, whose batch axes broadcast. A bad item's value is NaN, and its gradients are zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.errors import NotPositiveDefiniteError
from .._linalg.adjoints import require_real_series
from .._linalg.batches import at_index
from .._recordings import NAN_POLICIES
from ..timeseries._gaussian.gaps.pattern import add_floor, noise_floor
from ..timeseries._gaussian.law import StationaryGaussian, all_gradients
from . import algebra, calls, host

NO_HIGHER_DERIVATIVES = 'logpdf has only first derivatives with noise= or nan_policy="omit"'


def is_needed(nan_policy: str, noise: Any) -> bool:
    return checks.choice(nan_policy, "nan_policy", NAN_POLICIES) == "omit" or noise is not None


def arrange(xp: Any, x: Any, noise: Any, blocks: Any, loading: Any) -> tuple[Any, ...]:
    """The checked arrays with one batch shape, given blocks and loading that have one already."""
    require_real_series(algebra.is_complex(x), algebra.is_complex(blocks))
    (n, m, _), given = blocks.shape[-3:], tuple(x.shape)
    x = x.reshape(checks.series_shape(given, n, m))
    noise = noise.reshape(checks.noise_shape(tuple(noise.shape), given))
    return broadcast(xp, x, noise, blocks, loading)


def broadcast(xp: Any, *arrays: Any) -> tuple[Any, ...]:
    (n, m, _), batch = arrays[2].shape[-3:], batch_of(*arrays)
    pairs = zip(arrays, ((n, m), (n, m), (n, m, m), ()), strict=True)
    return tuple(calls.library_for(xp, own).broadcast_to(own, batch + each) for own, each in pairs)


def batch_of(x: Any, noise: Any, blocks: Any, loading: Any) -> calls.Shape:
    batch = calls.broadcast(tuple(blocks.shape[:-3]), tuple(loading.shape), "blocks and loading")
    batch = calls.broadcast(batch, tuple(x.shape[:-2]), "blocks and x")
    return calls.broadcast(batch, tuple(noise.shape[:-2]), "blocks and noise")


def gradient_shape(arrays: Sequence[Any], has_gradients: bool) -> calls.Shape:
    """That of the gradients, which travel side by side: in the blocks, ``x`` and the noise."""
    n, m, _ = arrays[2].shape[-3:]
    return (*batch_of(*arrays), n, m, m + 2 if has_gradients else 0)


def split(gradients: Any, arrays: Sequence[Any]) -> list[Any]:
    """The gradient in each of the arrays."""
    loading_grad = gradients[..., 0, :, :-2].diagonal(0, -2, -1).sum(-1)
    each = gradients[..., -2], gradients[..., -1], gradients[..., :-2], loading_grad
    pairs = zip(each, arrays, strict=True)
    return [own if algebra.is_complex(array) else own.real for own, array in pairs]


def contract(gradients: Any, arrays: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The change of each item's value, given each array's tangent, or None for a zero."""
    change = 0
    for gradient, tangent in zip(split(gradients, arrays), tangents, strict=True):
        if tangent is not None:
            product = (algebra.conjugate(gradient) * tangent).real
            axes = tuple(range(gradients.ndim - 3, product.ndim))
            change = change + (product.sum(axes) if axes else product)
    return change


def evaluate(
    nan_policy: str, raises: bool, has_gradients: bool, *arrays: Array
) -> tuple[Array, Array]:
    """The log-densities, and their gradients or an empty array."""
    batch, whole, key = batch_of(*arrays), broadcast(np, *arrays), None
    values = np.full(batch, np.nan)
    gradients = np.zeros(gradient_shape(arrays, has_gradients), arrays[2].dtype)
    for item, index in enumerate(np.ndindex(batch)):
        x, noise, blocks, loading = (array[index] for array in whole)
        # The covariance need be definite only with the noise that all the entries have.
        floor = noise_floor(np.isnan(x), noise.real, blocks)
        rest = np.where(np.isnan(x), noise, noise - floor)
        try:
            with at_index(item, batch):
                if (own := (blocks.tobytes(), loading.tobytes(), floor.tobytes())) != key:
                    factorization = host.one_factorization(add_floor(blocks, floor), loading)
                    law, key = StationaryGaussian(factorization), own
                value = law.logpdf(x, nan_policy=nan_policy, noise=rest)
                if has_gradients:
                    gradients[index] = all_gradients(law, x, rest)
                values[index] = value
        except (ValueError, TypeError) as error:
            if isinstance(error, NotPositiveDefiniteError) and (rest.real > 0).any():
                error.args = (f"{error}. Of the noise, only each channel's least counts here",)
            if raises:
                raise (error if "nan_policy" in str(error) else host.add_advice(error)) from None
    return values, gradients
