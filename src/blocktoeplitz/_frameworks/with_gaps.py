"""`logpdf` with gaps or noise, on the host: its value and its first derivatives, item by item.

An *item* is one series with its noise, its blocks and its loading. The four come in that order as
``arrays``, whose batch axes broadcast. A bad item's value is NaN, and its gradients are zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._linalg.adjoints import require_real_series
from .._recordings import NAN_POLICIES
from ..timeseries._gaussian.gaps.pattern import add_floor, noise_floor
from ..timeseries._gaussian.law import StationaryGaussian, all_gradients
from . import algebra, host, shapes

RANKS = 2, 2, 3, 0
"""The axes that each of the arrays has after its batch axes."""
NO_HIGHER_DERIVATIVES = 'logpdf has only first derivatives with noise= or nan_policy="omit"'


def is_needed(nan_policy: str, noise: Any) -> bool:
    return checks.choice(nan_policy, "nan_policy", NAN_POLICIES) == "omit" or noise is not None


def broadcast(xp: Any, x: Any, noise: Any, blocks: Any, loading: Any) -> tuple[Any, ...]:
    """The arrays with one batch shape, given blocks and loading from `shapes.matrices`."""
    require_real_series(algebra.is_complex(x), algebra.is_complex(blocks))
    (n, m, _), given = blocks.shape[-3:], tuple(x.shape)
    x = x.reshape(checks.series_shape(given, n, m))
    noise = noise.reshape(checks.noise_shape(tuple(noise.shape), given))
    batch = shapes.broadcast(tuple(loading.shape), tuple(x.shape[:-2]), "blocks and x")
    batch = shapes.broadcast(batch, tuple(noise.shape[:-2]), "blocks and noise")
    pairs = zip((x, noise, blocks, loading), ((n, m), (n, m), (n, m, m), ()), strict=True)
    return tuple(shapes.library_for(xp, own).broadcast_to(own, batch + each) for own, each in pairs)


def batch_of(*arrays: Any) -> shapes.Shape:
    batch: shapes.Shape = ()
    for array, rank in zip(arrays, RANKS, strict=True):
        batch = shapes.broadcast(batch, tuple(array.shape[: array.ndim - rank]), "the arguments")
    return batch


def _each_item(
    evaluate: Callable[..., None], raises: bool, arrays: tuple[Array, ...]
) -> Exception | None:
    """Call ``evaluate(index, law, x, noise)`` for each good item. Return an error to raise."""
    batch, key, law = batch_of(*arrays), None, None
    whole = [
        np.broadcast_to(array, batch + array.shape[array.ndim - rank :])
        for array, rank in zip(arrays, RANKS, strict=True)
    ]
    for index in np.ndindex(batch):
        x, noise, blocks, loading = (array[index] for array in whole)
        # The covariance need be definite only with the noise that all the entries have.
        floor = noise_floor(np.isnan(x), noise.real)
        try:
            with host.at_index(index, int(np.prod(batch))):
                if (own := (blocks.tobytes(), loading.tobytes(), floor.tobytes())) != key:
                    factorization = host.one_factorization(add_floor(blocks, floor), loading)
                    law, key = StationaryGaussian(factorization), own
                evaluate(index, law, x, np.where(np.isnan(x), noise, noise - floor))
        except MemoryError as error:
            return error
        except (ValueError, TypeError) as error:
            if raises:
                return error if "nan_policy" in str(error) else host.add_advice(error)
    return None


def evaluate(
    nan_policy: str, raises: bool, has_gradients: bool, *arrays: Array
) -> tuple[list[Array], Exception | None]:
    """The log-densities, then perhaps their gradients in each array; and any error to raise."""
    batch = batch_of(*arrays)
    values, pairs = np.full(batch, np.nan), zip(arrays, RANKS, strict=True)
    kinds = [(batch + array.shape[array.ndim - rank :], array.dtype) for array, rank in pairs]
    gradients = [np.zeros(*kind) for kind in kinds if has_gradients]

    def of_item(index: tuple[int, ...], law: StationaryGaussian, x: Array, noise: Array) -> None:
        value = law.logpdf(x, nan_policy=nan_policy, noise=noise)
        if has_gradients:
            both = all_gradients(law, x, noise)
            in_blocks, in_x, in_noise = both[..., :-2], both[..., -2], both[..., -1]
            found = in_x, in_noise, in_blocks, in_blocks[0].trace()
            for gradient, own in zip(gradients, found, strict=True):
                gradient[index] = own if gradient.dtype.kind == "c" else own.real
        values[index] = value

    return [values, *gradients], _each_item(of_item, raises, arrays)


def contract(gradient: Any, tangent: Any, rank: int) -> Any:
    """The change of each item's value, from one array's gradient and tangent."""
    product = algebra.conjugate(gradient) * tangent
    product = product.real if algebra.is_complex(product) else product
    return product.sum(tuple(range(-rank, 0))) if rank else product
