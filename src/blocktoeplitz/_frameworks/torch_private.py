"""Every private PyTorch name that we use. Any release may drop one, so each has a public route."""

from collections.abc import Iterator
from contextlib import contextmanager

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
