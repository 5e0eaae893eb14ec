"""PyTorch's native route: custom operators, and the rules for their derivatives.

A rule is stated once, as an `autograd.Function`, which `torch.func` and forward mode need. The
operator has its backward rule too, since an exported program holds only the operator.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import algebra, calls, host, torch_private
from .algebra import Inverse
from .torch_private import is_eager


class State(NamedTuple):
    """Only ``lags`` carries derivatives."""

    lags: Tensor
    symbol: Tensor
    generator: Tensor
    sizes: Tensor
    ends: Tensor
    logdet: Tensor
    is_bad: Tensor


def _move_mapped_axes(axes: tuple[int | None, ...], arguments: Any) -> list[Any]:
    """With the axis of a `torch.vmap` as the first batch axis."""
    return [
        (x[None] if axis is None else x.movedim(axis, 0)) if torch.is_tensor(x) else x
        for x, axis in zip(arguments, axes, strict=True)
    ]


def _operator(name: str) -> Callable[[Callable[..., Any]], Any]:
    """An operator on batches, to which a `torch.vmap` is one more batch axis."""

    def define(function: Callable[..., Any]) -> Any:
        operator = torch.library.custom_op(f"blocktoeplitz::{name}", function, mutates_args=())

        @operator.register_vmap
        def _(_info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
            results = operator(*_move_mapped_axes(axes, arguments))
            return results, (0,) * len(results) if isinstance(results, tuple) else 0

        return operator

    return define


@_operator("factor")
def _factor(blocks: Tensor, loading: Tensor, raises: bool) -> tuple[Tensor, Tensor, Tensor]:
    given = blocks.numpy(force=True), loading.numpy(force=True)
    found = host.factor_batch(*given, raises)
    if raises and (error := host.explain(*given, found.is_bad)) is not None:
        raise error
    ends, logdet, is_bad = (torch.from_numpy(part).to(blocks.device) for part in found)
    return ends, logdet, is_bad


@_factor.register_fake
def _(blocks: Tensor, loading: Tensor, raises: bool) -> Any:
    batch, (n, m, _) = torch.broadcast_shapes(blocks.shape[:-3], loading.shape), blocks.shape[-3:]
    logdet = blocks.new_empty(batch, dtype=torch.float64)
    return (
        blocks.new_empty((*batch, 2 * m, m, n)),
        logdet,
        logdet.new_empty(batch, dtype=torch.bool),
    )


@_operator("require_finite")
def _require_finite(values: Tensor, name: str, result_type: str) -> Tensor:
    """Raise unless the values are finite; else return a mask that is all False.

    The caller applies the mask, so that its result depends on the check and no compiler drops it.
    """
    if not values.isfinite().all():
        double = values.to(torch.complex128 if values.is_complex() else torch.float64)
        host.require_finite(name, double.numpy(force=True), result_type or None)
    return values.new_zeros(values.shape, dtype=torch.bool)


@_require_finite.register_fake
def _(values: Tensor, name: str, result_type: str) -> Tensor:
    return values.new_empty(values.shape, dtype=torch.bool)


def require_finite(values: Tensor, name: str, is_result: bool = False) -> Tensor:
    if is_eager(values) and values.isfinite().all():
        return values
    result_type = str(values.dtype).removeprefix("torch.") * is_result
    return values.masked_fill(_require_finite(values.detach(), name, result_type), 0)


@_operator("solve")
def _solve(lags: Tensor, symbol: Tensor, generator: Tensor, sizes: Tensor, b: Tensor) -> Tensor:
    if not (b.numel() and lags.numel()):
        return _blank_solution(lags, symbol, generator, sizes, b)
    return algebra.solve(torch, Inverse(symbol, generator, sizes), b)[0].contiguous()


@_solve.register_fake
def _blank_solution(
    lags: Tensor, symbol: Tensor, generator: Tensor, sizes: Tensor, b: Tensor
) -> Tensor:
    return b.new_empty(torch.broadcast_shapes(symbol.shape[:-3], b.shape[:-3]) + b.shape[-3:])


@_operator("logdet")
def _logdet(
    lags: Tensor, symbol: Tensor, generator: Tensor, sizes: Tensor, ends: Tensor, value: Tensor
) -> Tensor:
    return value.expand(torch.broadcast_shapes(lags.shape[:-3], value.shape)).clone(
        memory_format=torch.contiguous_format
    )


@_logdet.register_fake
def _(lags: Tensor, *rest: Tensor) -> Tensor:
    return rest[-1].new_empty(torch.broadcast_shapes(lags.shape[:-3], rest[-1].shape))


def _product(lags: Tensor, x: Tensor) -> Tensor:
    return algebra.product(torch, algebra.symbol(torch, lags), x) if x.numel() else x


def _lag_sums(y: Tensor, x: Tensor, lags: Tensor) -> Tensor:
    return algebra.lag_sums(torch, y, x, True) if x.numel() else torch.zeros_like(lags)


class _Rule(torch.autograd.Function):
    """An operation with derivatives, whose first input is the ``lags``.

    A subclass gives ``forward``, ``backward``, and a ``jvp`` made by `_in_forward_mode`.
    """

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        result = cls.apply(*_move_mapped_axes(axes, inputs))
        return result.expand(info.batch_size, *result.shape[1:]), 0

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)


def _in_forward_mode(push_forward: Callable[..., Tensor]) -> Any:
    """A ``jvp`` that runs ``push_forward`` with forward mode on.

    PyTorch turns that mode off within a rule, which would make a second derivative zero.
    """

    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        with torch_private.set_forward_mode(True):
            saved = [forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
            return push_forward(saved, tangents)

    return staticmethod(jvp)


def _solution_tangent(saved: Any, tangents: Any) -> Tensor:
    *matrix, _, x = saved
    change = torch.zeros_like(x) if tangents[-1] is None else tangents[-1]
    return _Solve.apply(
        *matrix, change if tangents[0] is None else change - _product(tangents[0], x)
    )


class _Solve(_Rule):
    jvp = _in_forward_mode(_solution_tangent)

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        return _solve(*inputs)

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor | None) -> Any:
        if result_grad is None:
            return (None,) * 5
        *matrix, _, x = ctx.saved_tensors
        b_grad = _Solve.apply(*matrix, result_grad)
        lags_grad = -_lag_sums(b_grad, x, matrix[0]) if ctx.needs_input_grad[0] else None
        return lags_grad, None, None, None, b_grad


class _SolvedEnds(_Solve):
    """``ends`` unchanged, but with the derivative of a solve with fixed right-hand sides."""

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        return inputs[-1].clone()


def _logdet_gradient(saved: Any) -> Tensor:
    *matrix, ends, _, _ = saved
    ramp = torch.arange(ends.shape[-1], 0, -1, device=ends.device)
    return algebra.logdet_gradient(torch, _SolvedEnds.apply(*matrix, ends), ends, ramp)


class _Logdet(_Rule):
    jvp = _in_forward_mode(
        lambda saved, tangents: algebra.inner(_logdet_gradient(saved), tangents[0]).sum(-1)
    )

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        return _logdet(*inputs)

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor | None) -> Any:
        if result_grad is None or not result_grad.numel():
            return (None,) * 6
        return result_grad[..., None, None, None] * _logdet_gradient(ctx.saved_tensors), *(
            None,
        ) * 5


def _distance_tangent(saved: Any, tangents: Any) -> Tensor:
    (_, _, y, _), (lags_tangent, x_tangent, _) = saved, tangents
    change = torch.zeros_like(y) if x_tangent is None else 2 * x_tangent
    return algebra.inner(y, change if lags_tangent is None else change - _product(lags_tangent, y))


class _Distances(_Rule):
    """``x^H R^-1 x``, given ``y = R^-1 x``. Its rule spares the second solve of `_Solve`'s."""

    jvp = _in_forward_mode(_distance_tangent)

    @staticmethod
    def forward(lags: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return algebra.inner(x, y)

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor | None) -> Any:
        if result_grad is None:
            return None, None, None
        lags, _, y, _ = ctx.saved_tensors
        half = result_grad[..., None, None] * y
        return -_lag_sums(half, y, lags) if ctx.needs_input_grad[0] else None, 2 * half, None


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(*inputs, output)


_solve.register_autograd(_Solve.backward, setup_context=_save)
_logdet.register_autograd(_Logdet.backward, setup_context=_save)


# The compiler's front end takes no rule for forward mode, so these are kept from it.
@torch.compiler.allow_in_graph
def _differentiable_solve(*inputs: Tensor) -> Tensor:
    return _Solve.apply(*inputs)


@torch.compiler.allow_in_graph
def _distances(*inputs: Tensor) -> Tensor:
    return _Distances.apply(inputs[0], inputs[-1], _Solve.apply(*inputs))


@torch.compiler.allow_in_graph
def _differentiable_logdet(*inputs: Tensor) -> Tensor:
    return _Logdet.apply(*inputs)


@_operator("prepare")
def _prepare(lags: Tensor, ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if not lags.numel():
        return _blank_inverse(lags, ends)
    ramp = torch.arange(lags.shape[-1], 0, -1, device=lags.device)
    symbol, generator, sizes = algebra.prepare(torch, lags, ends, ramp)
    return symbol.contiguous(), generator.contiguous(), sizes.contiguous()


@_prepare.register_fake
def _blank_inverse(lags: Tensor, ends: Tensor) -> Any:
    count, kind = algebra.frequencies(lags), torch.complex128
    symbol, generator = (x.new_empty((*x.shape[:-1], count), dtype=kind) for x in (lags, ends))
    return symbol, generator, lags.new_empty((*lags.shape[:-2], 1), dtype=torch.float64)


def factor(blocks: Tensor, loading: Tensor, raises: bool) -> State:
    ends, logdet, is_bad = _factor(blocks.detach(), loading.detach(), raises)
    eye = torch.eye(blocks.shape[-1], dtype=torch.float64, device=blocks.device)
    lags = algebra.halved_lags(torch, blocks, loading.real, eye)
    if not raises:
        identity = torch.nn.functional.pad(eye[..., None] / 2, (0, blocks.shape[-3] - 1))
        lags = torch.where(is_bad[..., None, None, None], identity, lags)
    symbol, generator, sizes = _prepare(lags.detach(), ends)
    return State(lags, symbol, generator, sizes, ends, logdet, is_bad)


def evaluate(state: State, kind: str, rows: Tensor) -> Tensor:
    matrix = state.lags, state.symbol, state.generator, state.sizes
    if kind == "solve":
        return _differentiable_solve(*matrix, rows)
    logdet = _differentiable_logdet(*matrix, state.ends, state.logdet)
    if kind == "logdet":
        return logdet[..., None]
    size = rows.shape[-2] * rows.shape[-1]
    return algebra.log_density(logdet, _distances(*matrix, rows), size, rows.is_complex())


def matrices(state: State) -> calls.Matrices:
    (m, _, n), is_bad, apply = state.lags.shape[-3:], state.is_bad, partial(evaluate, state)
    is_complex = state.lags.is_complex()
    return calls.Matrices(tuple(is_bad.shape), n, m, is_complex, is_bad, apply, state.sizes)
