"""`factor`, `solve`, `logdet` and `logpdf` for PyTorch tensors, with derivatives of every order.

The work is in float64, and results have the inputs' precision. Only factoring is done on the CPU.
"""

import math
from contextlib import suppress
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("blocktoeplitz.torch needs the 'torch' extra: pip install torch") from error
from torch import Tensor

from ._base import checks
from ._frameworks import calls, host, shapes, torch_eager, torch_native
from ._linalg.matrix import BlockToeplitz

__all__ = ["Factorization", "factor", "logdet", "logpdf", "solve"]

_REAL_PARTS = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def _in_double(value: Any, device: Any) -> Tensor:
    # Python's own numbers would otherwise go through float32.
    if isinstance(value, int | float):
        return torch.tensor(value, dtype=torch.float64, device=device)
    if not torch.is_tensor(value):
        value = value.blocks if isinstance(value, BlockToeplitz) else value
        value = torch.tensor(checks.floating(value, "an input").copy())
    return value.to(device, torch.complex128 if value.is_complex() else torch.float64)


def _precision(value: Any) -> Any:
    """That of a tensor's real numbers; None for what has no say in a result's."""
    is_inexact = torch.is_tensor(value) and (value.is_floating_point() or value.is_complex())
    return _REAL_PARTS.get(value.dtype, value.dtype) if is_inexact else None


def _result_type(of_blocks: Any, of_loading: Any, of_x: Any) -> Any:
    known = [own for own in (of_blocks, of_x) if own is not None] or [of_loading or torch.float64]
    return torch.promote_types(known[0], known[-1])


def _result(
    kind: str, matrices: calls.Matrices, x: Any, dtype: Any, on_error: str | None = None
) -> Tensor:
    """With no ``on_error``, neither the vectors nor the result are checked."""
    if kind == "logdet":
        result = calls.logdet(torch, matrices)
    else:
        x = torch_native.checked(x, calls.NAMES[kind][0]) if on_error == "raise" else x
        result = getattr(calls, kind)(torch, matrices, x, on_error == "nan")
    result = result.to(
        torch.promote_types(dtype, torch.complex64) if result.is_complex() else dtype
    )
    if on_error == "raise":
        return torch_native.checked(result, calls.NAMES[kind][1], is_result=True)
    return torch.where(result.isfinite(), result, math.nan) if on_error else result


class Factorization:
    """What `factor` returns. Using it makes no NumPy call, so it works on any device with float64.

    Examples
    --------
    >>> print(f"{factor(torch.tensor([2.0, 1.0])).logdet:.4f}")
    1.0986
    """

    def __init__(self, state: torch_native.State, precisions: tuple[Any, Any]) -> None:
        """``precisions`` are those of the blocks and of the loading."""
        self._state, self._precisions = state, precisions

    def to(self, device: Any) -> "Factorization":
        """The same factorization on that device. Gradients flow back through the move.

        Examples
        --------
        >>> factor(torch.tensor([2.0, 1.0])).to("cpu").logdet.device
        device(type='cpu')
        """
        moved = [part.to(torch.device(device)) for part in self._state]
        return Factorization(torch_native.State(*moved), self._precisions)

    def _result(self, kind: str, x: Any) -> Tensor:
        vectors = None if kind == "logdet" else _in_double(x, self._state.lags.device)
        dtype = _result_type(*self._precisions, _precision(x))
        return _result(kind, torch_native.matrices(self._state), vectors, dtype)

    def solve(self, b: Any) -> Tensor:
        """``R^-1 b`` for ``(N,)`` or ``(..., N, k)`` columns, in O(m N + N log n) for each.

        ``b`` is not checked: NaN in a column gives NaN in its solution.

        Examples
        --------
        >>> factor(torch.tensor([2.0, 1.0])).solve(torch.tensor([3.0, 3.0])).shape[0]
        2
        """
        return self._result("solve", b)

    def logpdf(self, x: Any) -> Tensor:
        """The Gaussian log-density of each ``(..., n, m)`` series, for one solve each.

        Examples
        --------
        >>> print(f"{factor(torch.tensor([2.0, 1.0])).logpdf(torch.tensor([1.0, 1.0])):.4f}")
        -2.7205
        """
        return self._result("logpdf", x)

    @property
    def logdet(self) -> Tensor:
        """``log det R``, of the batch's shape."""
        return self._result("logdet", None)


def _device(*values: Any) -> Any:
    return [*(value.device for value in values if torch.is_tensor(value)), torch.device("cpu")][0]


def _once(kind: str, blocks: Any, loading: Any, on_error: str, x: Any) -> Tensor:
    home, raises = _device(blocks, x, loading), host.raises(on_error)
    device = torch.device("cpu") if home.type == "mps" else home  # which has no float64
    dtype = _result_type(_precision(blocks), _precision(loading), _precision(x))
    given = shapes.matrices(torch, _in_double(blocks, device), _in_double(loading, device))
    x = None if kind == "logdet" else _in_double(x, device)
    if torch_eager.suits(kind, *given, x):
        with suppress(ValueError):  # which the native route explains, or turns into NaN
            return _result(kind, torch_eager.matrices(*given, raises), x, dtype, on_error).to(home)
    matrices = torch_native.matrices(torch_native.factor(*given, raises))
    return _result(kind, matrices, x, dtype, on_error).to(home)


def factor(blocks: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Factorization:
    """Factor ``R + loading * I`` once, for many solves. Gradients reach both through the result.

    It costs one `blocktoeplitz.factor` for each matrix. It warns if a matrix is so nearly singular
    that solutions will miss a backward error of 1e-14.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) Tensor, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    loading : float or Tensor
        It broadcasts against the batch.
    on_error : {"raise", "nan"}
        What a matrix gets if it is not finite, Hermitian and positive definite. With ``"nan"`` its
        results are NaN, it adds nothing to any gradient, and the other items are unaffected.

    Examples
    --------
    >>> print(f"{factor(torch.tensor([2.0, 1.0])).solve(torch.tensor([3.0, 3.0])).sum():.4f}")
    2.0000
    """
    device = _device(blocks, loading)
    given = shapes.matrices(torch, _in_double(blocks, device), _in_double(loading, device))
    state = torch_native.factor(*given, host.raises(on_error))
    return Factorization(state, (_precision(blocks), _precision(loading)))


def solve(blocks: Any, b: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Tensor:
    """``(R + loading * I)^-1 b``, for ``(N,)`` or ``(..., N, k)`` columns ``b``.

    It gives what `factor` and its ``solve`` do, but ``on_error`` also covers a column that is not
    finite, or whose solution overflows. The backward pass costs one more solve and one correlation.

    Examples
    --------
    >>> c = torch.tensor([2.0, 1.0], requires_grad=True)
    >>> solve(c, torch.tensor([3.0, 3.0])).sum().backward()
    >>> c.grad
    tensor([-0.6667, -0.6667])
    """
    return _once("solve", blocks, loading, on_error, b)


def logdet(blocks: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Tensor:
    """``log det(R + loading * I)``, of the batch's shape. The arguments are those of `factor`.

    It costs one `factor`, and its gradient one correlation.

    Examples
    --------
    >>> print(f"{logdet(torch.tensor([2.0, 1.0])):.4f}")
    1.0986
    """
    return _once("logdet", blocks, loading, on_error, None)


def logpdf(blocks: Any, x: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Tensor:
    """The Gaussian log-density of ``(..., n, m)`` series, as `StationaryGaussian.logpdf`.

    ``x`` broadcasts against the batch, and for one channel may be ``(n,)``. ``on_error`` is as
    for `solve`. It costs a `factor` for each matrix and a solve for each series, and its gradient
    one correlation.

    Examples
    --------
    >>> print(f"{logpdf(torch.tensor([2.0, 1.0]), torch.tensor([1.0, 1.0])):.4f}")
    -2.7205
    """
    return _once("logpdf", blocks, loading, on_error, x)
