"""`with_gaps` for PyTorch: one operator for the value, and another for its gradients."""

from typing import Any

import torch
from torch import Tensor

from . import with_gaps
from .torch_native import Rule, define_operator, in_forward_mode


def _on_host(options: tuple[str, bool, bool], *arrays: Tensor) -> list[Tensor]:
    found, error = with_gaps.evaluate(*options, *(array.numpy(force=True) for array in arrays))
    if error is not None:
        raise error
    return [torch.from_numpy(own).to(arrays[0].device) for own in found]


class _Last(Rule):
    """The rule of an operator that has no derivative, where zero would be wrong."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(with_gaps.NO_HIGHER_DERIVATIVES)

    jvp = backward


def _blank_gradients(*arrays: Tensor) -> Any:
    batch, pairs = with_gaps.batch_of(*arrays), zip(arrays, with_gaps.RANKS, strict=True)
    return tuple(own.new_empty((*batch, *own.shape[own.ndim - rank :])) for own, rank in pairs)


@define_operator("gradients_with_gaps", _Last, _blank_gradients)
def _gradients(
    x: Tensor, noise: Tensor, blocks: Tensor, loading: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    _, *found = _on_host(("omit", False, True), x, noise, blocks, loading)
    return found[0], found[1], found[2], found[3]


def _value_tangent(saved: Any, tangents: Any) -> Any:
    each = zip(_gradients(*saved), tangents, with_gaps.RANKS, strict=False)
    return sum(with_gaps.contract(*own) for own in each if own[1] is not None)


class _Value(Rule):
    jvp = in_forward_mode(_value_tangent)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.save_for_forward(*inputs[:4])

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor) -> Any:
        pairs = zip(_gradients(*ctx.saved_tensors), with_gaps.RANKS, strict=True)
        return (
            *(result_grad.reshape(result_grad.shape + (1,) * rank) * own for own, rank in pairs),
            None,
            None,
        )


def _blank_value(*inputs: Any) -> Tensor:
    return inputs[0].new_empty(with_gaps.batch_of(*inputs[:4]), dtype=torch.float64)


@define_operator("logpdf_with_gaps", _Value, _blank_value)
def logpdf(
    x: Tensor, noise: Tensor, blocks: Tensor, loading: Tensor, nan_policy: str, raises: bool
) -> Tensor:
    return _on_host((nan_policy, raises, False), x, noise, blocks, loading)[0]
