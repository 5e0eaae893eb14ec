"""`with_gaps` for PyTorch. If gradients will be wanted, one call to the host gives them too."""

from typing import Any

import torch
from torch import Tensor

from . import with_gaps
from .torch_native import Rule, define_operator, in_forward_mode


class _Last(Rule):
    """The rule of an operator that has no derivative, where zero would be wrong."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(with_gaps.NO_HIGHER_DERIVATIVES)

    jvp = backward


def _blank_gradients(*inputs: Any) -> Tensor:
    return inputs[2].new_empty(with_gaps.gradient_shape(inputs[:4], True))


@define_operator("gradients_with_gaps", _Last, _blank_gradients)
def _gradients(x: Tensor, noise: Tensor, blocks: Tensor, loading: Tensor, known: Tensor) -> Tensor:
    """Forward mode and a recorded program may ask for gradients that are not yet ``known``."""
    arrays = x, noise, blocks, loading
    if known.shape[-1]:
        return _blank_gradients(*arrays).copy_(known)
    return _evaluate(*arrays, "omit", False, True)[1]


def _value_tangent(saved: Any, tangents: Any) -> Any:
    return with_gaps.contract(_gradients(*saved), saved[:4], tangents[:4]), None


class _Value(Rule):
    jvp = in_forward_mode(_value_tangent)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(known := output[1])
        ctx.save_for_backward(*inputs[:4], known)
        ctx.save_for_forward(*inputs[:4], known)

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor, _: Any) -> Any:
        saved = ctx.saved_tensors
        gradients = result_grad[..., None, None, None] * _gradients(*saved)
        return *with_gaps.split(gradients, saved[:4]), None, None, None


def _blank_results(*inputs: Any) -> Any:
    gradients = inputs[2].new_empty(with_gaps.gradient_shape(inputs[:4], inputs[-1]))
    return gradients.new_empty(gradients.shape[:-3], dtype=torch.float64), gradients


@define_operator("logpdf_with_gaps", _Value, _blank_results)
def _evaluate(
    x: Tensor,
    noise: Tensor,
    blocks: Tensor,
    loading: Tensor,
    nan_policy: str,
    raises: bool,
    has_gradients: bool,
) -> tuple[Tensor, Tensor]:
    arrays = (array.numpy(force=True) for array in (x, noise, blocks, loading))
    values, gradients = with_gaps.evaluate(nan_policy, raises, has_gradients, *arrays)
    return torch.from_numpy(values), torch.from_numpy(gradients)


def logpdf(arrays: tuple[Tensor, ...], nan_policy: str, raises: bool) -> Tensor:
    has_gradients = torch.is_grad_enabled() and any(array.requires_grad for array in arrays)
    return _evaluate(*arrays, nan_policy, raises, has_gradients)[0]
