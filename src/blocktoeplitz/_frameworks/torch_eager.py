"""PyTorch's usual call, with nothing tracing it: the value and its first gradient by our kernels.

That takes about half the time of `torch_native`, whose FFTs and operators are slow to start.
Whatever else is asked of the gradient, such as its own derivative, goes back to `torch_native`.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import calls, on_host, torch_native
from .torch_private import is_eager


def _where_good(is_bad: Tensor, values: Tensor, other: float) -> Tensor:
    return values.masked_fill(
        is_bad.reshape(is_bad.shape + (1,) * (values.ndim - is_bad.ndim)), other
    )


def _pull_back(ctx: Any, inputs: Any, result_grad: Tensor) -> tuple[Tensor | None, Tensor]:
    """The gradients in the ``lags`` and the rows."""
    if is_eager(result_grad) and not torch.is_grad_enabled():
        given = ctx.kind, ctx.batch, ctx.solution, result_grad.numpy(force=True)
        with suppress(ValueError), np.errstate(all="ignore"):
            lags_grad, rows_grad = on_host.pull_back(*given, any(ctx.needs_input_grad[2:4]))
            lags_grad = None if lags_grad is None else torch.from_numpy(lags_grad)
            return lags_grad, torch.from_numpy(rows_grad)
    blocks, loading, rows = inputs
    state = torch_native.factor(blocks, loading, ctx.raises)
    return torch_native.pull_back(state, ctx.kind, rows, _where_good(state.is_bad, result_grad, 0))


class _Result(torch.autograd.Function):
    """`on_host.evaluate`, with NaN for a bad matrix. An overflow raises `ValueError`."""

    @staticmethod
    def forward(ctx: Any, kind: str, raises: bool, *inputs: Tensor) -> Tensor:
        blocks, loading, rows = (x.numpy(force=True) for x in inputs)
        with np.errstate(all="ignore"):
            ctx.batch, is_bad, (result, ctx.solution) = on_host.factor_and_evaluate(
                kind, blocks, loading, rows
            )
        if raises and is_bad.any():
            raise ValueError("a matrix is bad")
        ctx.kind, ctx.raises, ctx.is_bad = kind, raises, torch.from_numpy(np.asarray(is_bad))
        ctx.save_for_backward(*inputs)
        return _where_good(ctx.is_bad, torch.from_numpy(result), torch.nan)

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor) -> Any:
        inputs, result_grad = ctx.saved_tensors, _where_good(ctx.is_bad, result_grad, 0)
        lags_grad, rows_grad = _pull_back(ctx, inputs, result_grad)
        if lags_grad is None:
            return None, None, None, None, rows_grad
        first = lags_grad[..., 0].div_(2)
        blocks_grad = lags_grad.transpose(-1, -2).transpose(-2, -3)
        loading_grad = first.diagonal(0, -1, -2).real.sum(-1).to(inputs[1].dtype)
        return None, None, blocks_grad, loading_grad, rows_grad


def suits(kind: str, blocks: Tensor, loading: Tensor, x: Tensor | None) -> bool:
    """Whether a call can take this route.

    Many small matrices can only for a solve: no compiled loop gives their log-determinants'
    gradients.
    """
    if not all(is_eager(own) and own.numel() for own in (blocks, loading, x) if own is not None):
        return False
    return kind == "solve" or not on_host.are_small(tuple(blocks.shape), blocks.is_complex(), 1)


def matrices(blocks: Tensor, loading: Tensor, raises: bool) -> calls.Matrices:
    """Unfactored matrices: each use factors them. A bad one gives NaN, or a bare `ValueError`."""
    batch, (n, m, _) = tuple(loading.shape), blocks.shape[-3:]

    def apply(kind: str, rows: Tensor | None) -> Tensor:
        rows = blocks.new_zeros((*batch, 1, m, n)) if rows is None else rows
        return _Result.apply(kind, raises, blocks, loading, rows)

    is_bad = blocks.new_zeros(batch, dtype=torch.bool)
    return calls.Matrices(batch, n, m, blocks.is_complex(), is_bad, apply)
