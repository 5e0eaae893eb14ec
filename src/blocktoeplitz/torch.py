"""`factor`, `solve`, `logdet` and `logpdf` for PyTorch tensors, with derivatives of every order.

``R`` is the Hermitian positive definite matrix whose first block column is the ``(n, m, m)``
``blocks``, and has ``N = n m`` rows. Leading axes are a batch, and broadcast.

The work is in float64, and results have the inputs' precision. Factoring is always done on the
CPU. The rest stays on the tensors' device, if that has float64.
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
from ._frameworks import calls, host, torch_eager, torch_native, torch_with_gaps, with_gaps
from ._linalg.matrix import BlockToeplitz

__all__ = ["Factorization", "factor", "logdet", "logpdf", "solve"]

_REAL_PARTS = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def _in_double(value: Any, device: Any) -> Tensor:
    # Python's own numbers would otherwise go through float32.
    if isinstance(value, (int, float)):  # PyTorch 2.5 cannot compile a union
        return torch.tensor(value, dtype=torch.float64, device=device)
    if not torch.is_tensor(value):
        value = value.blocks if isinstance(value, BlockToeplitz) else value
        value = torch.from_numpy(checks.floating(value, "an input").copy())
    # Move, and only then cast: in one call the cast may be done on MPS, which has no float64.
    return value.to(device).to(torch.complex128 if value.is_complex() else torch.float64)


def _precision(value: Any) -> Any:
    """The dtype of a tensor's real part; None for any input that does not set the result's."""
    is_inexact = torch.is_tensor(value) and (value.is_floating_point() or value.is_complex())
    return _REAL_PARTS.get(value.dtype, value.dtype) if is_inexact else None


def _result_type(blocks_type: Any, loading_type: Any, x_type: Any) -> Any:
    known = [own for own in (blocks_type, x_type) if own is not None]
    known = known or [loading_type or torch.float64]
    return torch.promote_types(known[0], known[-1])


def _result(
    kind: str, matrices: calls.Matrices, x: Any, dtype: Any, on_error: str | None = None
) -> Tensor:
    """What ``kind`` names, in the precision of ``dtype``. With no ``on_error`` it is unchecked."""
    if on_error == "raise" and kind != "logdet":
        x = torch_native.require_finite(x, calls.NAMES[kind][0])
    result = calls.evaluate(torch, kind, matrices, x, on_error == "nan")
    return _finish(kind, result, dtype, on_error)


def _finish(kind: str, result: Tensor, dtype: Any, on_error: str | None) -> Tensor:
    dtype = torch.promote_types(dtype, torch.complex64) if result.is_complex() else dtype
    result = result.to(dtype)
    if on_error == "raise":
        return torch_native.require_finite(result, calls.NAMES[kind][1], is_result=True)
    return torch.where(result.isfinite(), result, math.nan) if on_error else result


class Factorization:
    """A factored matrix ``R``, or a batch of them, as `factor` returns it.

    ``R`` includes the loading. The members make no NumPy call, so they work on any device that has
    float64, and gradients flow through them to the blocks and the loading.

    Examples
    --------
    >>> print(f"{factor(torch.tensor([2.0, 1.0])).logdet:.4f}")
    1.0986
    """

    def __init__(self, state: torch_native.State, precisions: tuple[Any, Any]) -> None:
        """``precisions`` are those of the blocks and of the loading."""
        self._state, self._precisions = state, precisions

    def to(self, device: Any) -> "Factorization":
        """Return the same factorization on ``device``. Gradients flow back through the move.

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
        """Return ``R^-1 b``, in O(m N + N log n) for each column.

        Parameters
        ----------
        b : (N,) or (..., N, k) Tensor
            The right-hand sides. They are not checked: NaN in a column gives NaN in its solution.

        Returns
        -------
        x : (..., N) or (..., N, k) Tensor
            The batch axes of ``b`` broadcast against those of the matrices.

        Examples
        --------
        >>> factor(torch.tensor([2.0, 1.0])).solve(torch.tensor([3.0, 3.0])).shape[0]
        2
        """
        return self._result("solve", b)

    def logpdf(self, x: Any) -> Tensor:
        """Return the zero-mean Gaussian log-density of each series, for the cost of one solve each.

        Parameters
        ----------
        x : (..., n, m) Tensor
            Or ``(n,)`` when ``m`` is 1. It is not checked: NaN in a series gives NaN.

        Returns
        -------
        logpdf : (...) Tensor
            As the function `logpdf` defines it.

        Examples
        --------
        >>> print(f"{factor(torch.tensor([2.0, 1.0])).logpdf(torch.tensor([1.0, 1.0])):.4f}")
        -2.7205
        """
        return self._result("logpdf", x)

    @property
    def logdet(self) -> Tensor:
        """The log-determinant ``log det R`` of each matrix, with the batch's shape."""
        return self._result("logdet", None)


def _device(*values: Any) -> Any:
    return [*(value.device for value in values if torch.is_tensor(value)), torch.device("cpu")][0]


@torch.compiler.allow_in_graph  # which runs it while compiling, as a graph can hold no warning
def _warn_if_loading_is_noise(blocks: Tensor, loading: Tensor, x: Any) -> None:
    calls.warn_if_loading_is_noise(blocks, loading, x)


def _matrices(blocks: Any, loading: Any, x: Any, device: Any) -> tuple[Tensor, Tensor]:
    blocks, loading = _in_double(blocks, device), _in_double(loading, device)
    given = calls.with_one_batch(torch, blocks, loading)
    _warn_if_loading_is_noise(blocks, loading, x)
    return given


def _once(kind: str, blocks: Any, loading: Any, on_error: str, x: Any) -> Tensor:
    """Factor and use the factorization once: by `torch_eager` if it suits, else `torch_native`."""
    home, raises = _device(blocks, x, loading), host.raises(on_error)
    device = torch.device("cpu") if home.type == "mps" else home  # MPS has no float64
    dtype = _result_type(_precision(blocks), _precision(loading), _precision(x))
    x = None if kind == "logdet" else _in_double(x, device)
    given = _matrices(blocks, loading, x, device)
    if torch_eager.suits(kind, *given, x):
        with suppress(ValueError):  # the native route then explains it, or gives NaN
            return _result(kind, torch_eager.matrices(*given, raises), x, dtype, on_error).to(home)
    matrices = torch_native.matrices(torch_native.factor(*given, raises))
    return _result(kind, matrices, x, dtype, on_error).to(home)


def factor(blocks: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Factorization:
    """Factor ``R + loading * I`` once, for many solves, with gradients in blocks and loading.

    It costs one `blocktoeplitz.factor` for each matrix. It warns if a matrix is so nearly singular
    that solutions will miss a backward error of 1e-14.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) Tensor, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    loading : float or Tensor
        The amount to add to the diagonal, at least 0. It broadcasts against the batch, so a vector
        gives a batch of matrices, and not a variance for each sample.
    on_error : {"raise", "nan"}
        What to do if a matrix is not finite, Hermitian and positive definite. With ``"nan"`` its
        results are NaN, it adds nothing to any gradient, and the rest of the batch is unaffected.

    Returns
    -------
    Factorization
        This module's own class, not `blocktoeplitz.Factorization`.

    Examples
    --------
    >>> print(f"{factor(torch.tensor([2.0, 1.0])).solve(torch.tensor([3.0, 3.0])).sum():.4f}")
    2.0000
    """
    given = _matrices(blocks, loading, None, _device(blocks, loading))
    state = torch_native.factor(*given, host.raises(on_error))
    return Factorization(state, (_precision(blocks), _precision(loading)))


def solve(blocks: Any, b: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Tensor:
    """Return ``(R + loading * I)^-1 b``.

    It costs a `factor` for each matrix, and O(m N + N log n) for each column. The backward pass
    costs one more solve and one correlation.

    Parameters
    ----------
    blocks, loading
        As for `factor`.
    b : (N,) or (..., N, k) Tensor
        The right-hand sides. Their batch axes broadcast against those of ``blocks``.
    on_error : {"raise", "nan"}
        As for `factor`. It also covers a column that is not finite, or whose solution overflows.

    Returns
    -------
    x : (..., N) or (..., N, k) Tensor

    Examples
    --------
    >>> c = torch.tensor([2.0, 1.0], requires_grad=True)
    >>> solve(c, torch.tensor([3.0, 3.0])).sum().backward()
    >>> c.grad
    tensor([-0.6667, -0.6667])
    """
    return _once("solve", blocks, loading, on_error, b)


def logdet(blocks: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Tensor:
    """Return ``log det(R + loading * I)`` for each matrix, with the batch's shape.

    The arguments are those of `factor`. It costs a `factor` for each matrix, and its gradient one
    correlation.

    Examples
    --------
    >>> print(f"{logdet(torch.tensor([2.0, 1.0])):.4f}")
    1.0986
    """
    return _once("logdet", blocks, loading, on_error, None)


def logpdf(
    blocks: Any,
    x: Any,
    *,
    loading: Any = 0.0,
    on_error: str = "raise",
    nan_policy: str = "raise",
    noise: Any = None,
) -> Tensor:
    """Return the log-density of each series under a Gaussian of covariance ``R + loading * I``.

    With ``C`` that covariance, it is ``-(N log 2pi + log det C + x^T C^-1 x) / 2``, or for complex
    blocks ``-(N log pi + log det C + x^H C^-1 x)``. It costs a `factor` for each matrix and a solve
    for each series, and its gradient one correlation.

    Parameters
    ----------
    blocks, loading
        As for `factor`.
    x : (..., n, m) Tensor
        The series, of mean zero; or ``(n,)`` when ``m`` is 1. Their batch axes broadcast against
        those of ``blocks``.
    on_error : {"raise", "nan"}
        As for `factor`. It also covers a bad series or bad noise, and a result that overflows.
    nan_policy : {"raise", "omit"}
        ``"omit"`` gives the exact density of the entries that are not NaN.
    noise : Tensor, optional
        A variance of zero or more for each entry, which broadcasts against ``x`` and adds to the
        diagonal of ``C``. With ``noise`` or ``"omit"``, all the work is done on the CPU, at the
        cost of `blocktoeplitz.StationaryGaussian.logpdf`, and there are only first derivatives.

    Returns
    -------
    logpdf : (...) Tensor

    Examples
    --------
    >>> print(f"{logpdf(torch.tensor([2.0, 1.0]), torch.tensor([1.0, 1.0])):.4f}")
    -2.7205
    """
    if not with_gaps.is_needed(nan_policy, noise):
        return _once("logpdf", blocks, loading, on_error, x)
    home, host_device = _device(blocks, x, loading, noise), torch.device("cpu")
    dtype = _result_type(_precision(blocks), _precision(loading), _precision(x))
    x, noise = _in_double(x, host_device), _in_double(0.0 if noise is None else noise, host_device)
    arrays = with_gaps.arrange(torch, x, noise, *_matrices(blocks, loading, x, host_device))
    result = torch_with_gaps.logpdf(arrays, nan_policy, host.raises(on_error))
    return _finish("logpdf", result, dtype, on_error).to(home)
