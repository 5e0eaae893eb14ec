"""Turns what callers pass into checked arrays and numbers, or says what is wrong with it."""

import math
import numbers
import operator
import sys
from importlib import import_module
from typing import Any

import numpy as np

from .arrays import COMPLEX, REAL, Array, adjoint, frozen
from .resources import available_cores, default_limit
from .tolerances import HERMITIAN_TOLERANCE

METHODS = ("auto", "quadratic", "superfast")
_UNMASKED_KINDS = {float, int, complex, np.ndarray, np.float64}
_WORKING_DTYPES = (REAL, COMPLEX)


class Empty(ValueError):
    """There are no blocks."""


class Overflow(ValueError):
    """A result has left the range of float64."""


class HasBlocks:
    """A matrix whose blocks `hermitian_blocks` has made, known without importing SciPy's class."""

    _blocks: Array


def position(index: Any) -> str:
    return f"[{', '.join(str(int(i)) for i in index)}]"


def first_true(mask: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def _is_masked(value: Any) -> bool:
    """Whether some entry is masked. A plain array is judged without importing `numpy.ma`."""
    return hasattr(value, "_mask") and isinstance(value, np.ndarray) and np.ma.is_masked(value)


def decode_arrow(values: Any) -> Any:
    """An Arrow column without any encoding by runs or by dictionary."""
    types = sys.modules["pyarrow"].types
    if types.is_run_end_encoded(values.type):
        values = import_module("pyarrow.compute").run_end_decode(values)
    return values.cast(values.type.value_type) if types.is_dictionary(values.type) else values


def _read(value: Any, depth: int = 0) -> Any:
    """Array-likes as arrays, since some only show their mask once they are read.

    Nested lists become one masked array if they hold any masked entry.
    """
    if isinstance(value, list | tuple):
        if depth >= 8 or _UNMASKED_KINDS.issuperset(map(type, value)):
            return value
        items = [_read(item, depth + 1) for item in value]
        return np.ma.stack(items) if any(map(_is_masked, items)) else items
    if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__array__"):
        return value
    # NumPy alone would give numbers for an encoded Arrow column's nulls, and for Dask's masks.
    if hasattr(value, "itercolumns"):
        return np.column_stack([*map(_read, value.itercolumns())])
    if hasattr(getattr(value, "dtype", None), "pyarrow_dtype") and hasattr(value, "array"):
        value = value.array.__arrow_array__()
    if hasattr(getattr(value, "type", None), "value_type"):
        value = decode_arrow(value)
    array = np.asanyarray(value.compute() if hasattr(value, "__dask_graph__") else value)
    return value if array.dtype.kind == "O" else array


def maybe_masked(value: Any, name: str) -> Array:
    """``value`` as an array of numbers of any dtype, with any mask, and not copied needlessly."""
    value = _read(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows are not all of one length") from error
    if array.dtype.kind in "biufc":
        return value if _is_masked(value) else array
    if array.dtype.kind == "O" and not isinstance(value, np.ndarray):
        # Python integers past 64 bits come this way.
        if all(isinstance(item, numbers.Number) for item in array.flat):
            try:
                return array.astype(complex if any(item.imag for item in array.flat) else float)
            except OverflowError:
                raise ValueError(f"{name} holds an integer too large for float64") from None
        if array.ndim == 0:
            raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    held = {"O": "Python objects", "U": "text", "S": "text", "T": "text"}.get(array.dtype.kind)
    raise TypeError(
        f"{name} must hold numbers, but it holds {held or 'other values'} (dtype {array.dtype}); "
        "convert it first, as with .astype(float)"
    )


def numeric(value: Any, name: str) -> Array:
    """As `maybe_masked`, but masked entries are refused."""
    if _is_masked(array := maybe_masked(value, name)):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    return array


def floating(value: Any, name: str) -> Array:
    """``value`` as float64 or complex128."""
    array = value if type(value) is np.ndarray else numeric(value, name)
    if array.dtype in _WORKING_DTYPES:
        return array
    with np.errstate(over="ignore"):
        return numeric(array, name).astype(_WORKING_DTYPES[array.dtype.kind == "c"])


def finite(value: Any, name: str) -> Array:
    """As `floating`, and with no NaN or infinity."""
    array = floating(value, name)
    good = np.isfinite(array)
    if np.count_nonzero(good) < good.size:  # quicker than all(), on a small array
        index = first_true(~good)
        kind = "NaN" if np.isnan(array[index]) else "infinity"
        raise ValueError(f"{name} must be finite, but has {kind} at {position(index)}")
    return array


def real(value: Any, name: str) -> Array:
    array = finite(value, name)
    if array.dtype.kind == "c":
        if array.imag.any():
            index = first_true(array.imag != 0)
            raise ValueError(f"{name} must be real, but {name}{position(index)} is {array[index]}")
        return array.real
    return array


def block_stack(
    value: Any, name: str = "blocks", *, batch: bool = False, may_be_nonfinite: bool = False
) -> Array:
    """Finite ``(n, m, m)`` blocks, or with ``batch`` ``(..., n, m, m)``."""
    if type(value) is tuple and len(value) == 2 and np.ndim(value[0]) == np.ndim(value[1]) == 1:
        raise ValueError(
            f"{name} is a pair of vectors, which is ambiguous as a 2-D array. For SciPy's (c, r), "
            "pass c alone if r is conj(c), and otherwise use blocktoeplitz.solve_toeplitz"
        )
    blocks = (floating if may_be_nonfinite else finite)(value, name)
    return blocks.reshape(block_shape(blocks.shape, name, batch))


def block_shape(given: tuple[int, ...], name: str, batch: bool) -> tuple[int, ...]:
    """The shape of `block_stack`'s result, for blocks of the shape ``given``."""
    shape = (*given, 1, 1) if len(given) == 1 else given
    if len(shape) == 2:
        raise ValueError(
            f"{name} is 2-D, of shape {shape}, which is ambiguous. Pass the first block column "
            "as (n, m, m), or use BlockToeplitz.from_dense(a, block_size) for a dense matrix, "
            "BlockToeplitz.from_row(row_blocks) for the first block row, or factor_hermitian(a)"
            + ". For a pair (c, r), use blocktoeplitz.solve_toeplitz"
            * (shape[0] == 2)
        )
    if not shape or (len(shape) > 3 and not batch):
        hint = "; only solve, logdet, inverse and predictors take batches" if shape else ""
        raise ValueError(f"{name} must have shape (n, m, m) or (n,), not {shape}{hint}")
    if 0 in shape[-3:]:
        raise Empty(f"{name} is empty: its shape is {given}")
    if shape[-1] != shape[-2]:
        hint = "; for (m, m, n) use np.moveaxis(a, -1, 0)" if shape[-3] == shape[-2] else ""
        raise ValueError(f"{name} must be square blocks, (n, m, m), not {shape}{hint}")
    return shape


def square(value: Any, name: str) -> Array:
    matrix = finite(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    if not matrix.size:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}")
    return matrix


def mismatch(
    actual: Array,
    expected: Array,
    row_variances: Array,
    column_variances: Array,
    tolerance: float = HERMITIAN_TOLERANCE,
) -> Array:
    """Which entries differ by more than the tolerance, relative to their channels' sizes."""
    with np.errstate(over="ignore", under="ignore"):
        rows, columns = np.sqrt(np.abs(row_variances)), np.sqrt(np.abs(column_variances))
        return np.abs(actual - expected) > tolerance * rows[:, None] * columns


def hermitian_part(matrix: Array, name: str, tolerance: float = HERMITIAN_TOLERANCE) -> Array:
    """``(matrix + matrix^H) / 2``; a `ValueError` unless it is Hermitian within the tolerance."""
    mirrored = adjoint(matrix)
    same = matrix == mirrored
    if np.count_nonzero(same) == same.size:
        return matrix
    wrong = mismatch(matrix, mirrored, matrix.diagonal(), matrix.diagonal(), tolerance)
    if wrong.any():
        i, j = first_true(wrong)
        other = "is not real" if i == j else f"entry [{j}, {i}] is {matrix[j, i]:.8g}"
        raise ValueError(
            f"{name} must be Hermitian, but entry [{i}, {j}] is {matrix[i, j]:.8g} and {other}"
        )
    return np.where(same, matrix, matrix / 2 + mirrored / 2)


def hermitian_blocks(value: Any) -> Array:
    """Read-only ``(n, m, m)`` blocks that the caller cannot change, with lag 0 made Hermitian."""
    if isinstance(value, HasBlocks):
        return value._blocks
    own = np.array(block_stack(value), order="C")
    if (first := own[0]).dtype.kind == "c" or first.tobytes() != first.T.tobytes():
        try:
            own[0] = hermitian_part(first, "blocks[0]")
        except ValueError as error:
            raise ValueError(f"{error}. For any other matrix, use GeneralBlockToeplitz") from None
    return frozen(own)


def add_loading(blocks: Array, amount: float) -> Array:
    """The read-only blocks of ``R + amount * I``."""
    if not amount:
        return blocks
    own = blocks.copy()
    with np.errstate(over="ignore"):
        own[0] += amount * np.eye(blocks.shape[1])
    representable(own[0], "blocks[0] with its loading")
    return frozen(own)


def right_hand_side(value: Any, size: int, name: str = "b") -> Array:
    b = finite(value, name)
    require_columns(b.shape, size, name, False)
    return b


def require_columns(shape: tuple[int, ...], size: int, name: str, batch: bool) -> None:
    rank = len(shape)
    if rank == 0 or (rank > 2 and not batch) or shape[-2 if rank > 1 else 0] != size:
        stack = "..., " if batch and rank > 2 else ""
        hint = ""
        if rank >= 2 and shape[-1] == size:
            hint = "; vectors are columns, so transpose it, or for a batch add [..., None]"
        elif math.prod(shape) == size:
            hint = f"; for a series of shape (n, m), pass {name}.reshape(-1)"
        raise ValueError(
            f"{name} must have shape ({size},) or ({stack}{size}, k), not {shape}{hint}"
        )


def series_shape(given: tuple[int, ...], n: int, m: int) -> tuple[int, ...]:
    """``(..., n, m)``, which for one channel may be given as ``(n,)``."""
    shape = (n, 1) if len(given) == 1 == m and given[0] == n else given
    if shape[-2:] != (n, m):
        hint = "; it looks like channels by time" if shape[-2:] == (m, n) else ""
        raise ValueError(f"x must have shape (..., {n}, {m}), not {shape}{hint}")
    return shape


def noise_shape(given: tuple[int, ...], of_x: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of variances for the entries of series, once those are ``(..., n, m)``."""
    pairs = list(zip(given[::-1], of_x[::-1], strict=False))
    fits = all(a == 1 or a == b or (b == 1 and i > 1) for i, (a, b) in enumerate(pairs))
    if not fits or len(of_x) == 1 < len(given):
        hint = "; for a variance at each time, add [:, None]" * (given == of_x[-2:-1])
        raise ValueError(f"noise of shape {given} does not broadcast against x, {of_x}{hint}")
    return (*given, 1) if len(of_x) == 1 else given


def integer(value: Any, name: str, least: int, most: int | None = None) -> int:
    is_scalar = type(value) is int or (hasattr(value, "__index__") and np.ndim(value) == 0)
    if isinstance(value, bool | np.bool_) or not is_scalar:
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = operator.index(value)
    if number < least or (most is not None and number > most):
        limits = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {limits}, not {number}")
    return number


def real_number(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not abs(value) <= sys.float_info.max:  # type: ignore[operator]
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def loading(value: Any) -> float:
    if type(value) is float and not value:
        return 0.0
    amount = real_number(value, "loading")
    if amount < 0:
        raise ValueError(f"loading must not be negative, but is {amount}")
    return amount


def choice(value: Any, name: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def worker_count(workers: Any) -> int:
    limit = default_limit() if workers is None else integer(workers, "workers", 1)
    return 1 if limit == 1 else int(min(available_cores(), limit))


def callback(progress: Any) -> None:
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of (done, total) or None, not {progress!r}")


def representable(result: Array, what: str) -> Array:
    """The result, unless it has left the range of float64."""
    if not np.isfinite(result).all():
        raise Overflow(f"{what} overflows float64; rescale the input")
    return result
