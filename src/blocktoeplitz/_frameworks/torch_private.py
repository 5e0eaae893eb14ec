"""Every private PyTorch name that we use. Any release may drop one, so each has a public route."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

try:
    _are_transforms_active = torch._C._are_functorch_transforms_active
    _dispatch_mode_count = torch._C._len_torch_dispatch_stack
    _is_batched = torch._C._functorch.is_legacy_batchedtensor
    _CAN_DETECT_TRACING = isinstance(forward_ad._current_level, int)
except AttributeError:
    _CAN_DETECT_TRACING = False
_below_autograd = getattr(torch._C, "_AutoDispatchBelowAutograd", None)


def is_eager(x: Tensor) -> bool:
    """Whether it is a plain tensor on the CPU, and nothing is tracing or transforming the call.

    False is always safe: the call then takes the native route, which is only slower.
    """
    if torch.compiler.is_compiling() or not _CAN_DETECT_TRACING:
        return False
    is_traced = (
        torch.jit.is_tracing()
        or _are_transforms_active()
        or _dispatch_mode_count()
        or _is_batched(x)
        or forward_ad._current_level >= 0
    )
    return not is_traced and type(x) in (Tensor, torch.nn.Parameter) and x.is_cpu


@contextmanager
def _outside_inference_mode(enabled: bool) -> Iterator[None]:
    """Leaving inference mode turns on both modes of differentiation, so reverse mode is reset."""
    was_grad_enabled = torch.is_grad_enabled()
    with torch.inference_mode(not enabled), torch.set_grad_enabled(was_grad_enabled):
        yield


set_forward_mode = getattr(forward_ad, "_set_fwd_grad_enabled", _outside_inference_mode)


def call_below_autograd(operator: Callable[..., Any], *inputs: Any) -> Any:
    """Call the operator's kernel, and not its rules for derivatives."""
    if _below_autograd is not None:
        with _below_autograd():
            return operator(*inputs)
    with torch.inference_mode():
        results = operator(*inputs)
    # Autograd can save only a copy of what inference mode has made.
    return results.clone() if torch.is_tensor(results) else tuple(x.clone() for x in results)
