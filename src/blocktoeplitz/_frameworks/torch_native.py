"""PyTorch's native route: custom operators, and the rules for their derivatives.

The rules of an operation are stated once, as an `autograd.Function`, and its operator applies them.
So they still hold in an exported or traced program, which keeps only the operator.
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

_LIBRARY = torch.library.Library("blocktoeplitz", "FRAGMENT")


class State(NamedTuple):
    """Only ``lags`` carries derivatives."""

    lags: Tensor
    symbol: Tensor
    generator: Tensor
    sizes: Tensor
    ends: Tensor
    logdet: Tensor
    is_bad: Tensor


class Rule(torch.autograd.Function):
    """The derivatives of an operator on batches, to which a `torch.vmap` is one more batch axis.

    A subclass gives ``backward`` and ``jvp``, and `define_operator` gives it a ``forward``.
    """

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], *inputs: Any) -> Any:
        moved = [
            (x[None] if axis is None else x.movedim(axis, 0)) if torch.is_tensor(x) else x
            for x, axis in zip(inputs, axes, strict=True)
        ]
        if isinstance(result := cls.apply(*moved), tuple):
            return result, (0,) * len(result)
        return result.expand(info.batch_size, *result.shape[1:]), 0

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)


class _Constant(Rule):
    """The results have no derivative. Detaching the inputs would not do: an export drops that."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        results = output if isinstance(output, tuple) else (output,)
        ctx.mark_non_differentiable(*results)
        ctx.tangents = (None,) * len(results)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        return ctx.tangents


def define_operator(name: str, rule: type[Rule], blank: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function an operator that follows ``rule``. ``blank`` gives its results' shapes.

    `torch.library.custom_op` would not do: in forward mode its derivative is silently zero.
    """

    def define(function: Callable[..., Any]) -> Any:
        _LIBRARY.define(torch.library.infer_schema(function, mutates_args=(), op_name=name))
        operator = getattr(torch.ops.blocktoeplitz, name).default

        class Operation(rule):  # type: ignore[valid-type, misc]
            @staticmethod
            def forward(*inputs: Any) -> Any:
                return torch_private.call_below_autograd(operator, *inputs)

        # Where `torch.compile` falls back on eager mode, it would go on to trace these kernels.
        _LIBRARY.impl(name, torch.compiler.disable(function), "CompositeExplicitAutograd")
        for key in ("Autograd", "FuncTorchDynamicLayerFrontMode"):  # the second is for `torch.func`
            _LIBRARY.impl(name, torch.compiler.disable(Operation.apply), key)
        torch.library.register_fake(operator, blank, lib=_LIBRARY)
        return operator

    return define


def _blank_factors(blocks: Tensor, loading: Tensor, raises: bool) -> Any:
    batch, (n, m, _) = torch.broadcast_shapes(blocks.shape[:-3], loading.shape), blocks.shape[-3:]
    ends, logdet = blocks.new_empty((*batch, 2 * m, m, n)), blocks.real.new_empty(batch)
    return ends, logdet, logdet.new_empty(batch, dtype=torch.bool)


@define_operator("factor", _Constant, _blank_factors)
def _factor(blocks: Tensor, loading: Tensor, raises: bool) -> tuple[Tensor, Tensor, Tensor]:
    given = blocks.numpy(force=True), loading.numpy(force=True)
    found = host.factor_batch(*given, raises)
    if raises:
        host.require_good(*given, found[2])
    ends, logdet, is_bad = (torch.from_numpy(part).to(blocks.device) for part in found)
    return ends, logdet, is_bad


def _blank_inverse(lags: Tensor, ends: Tensor) -> Any:
    count, kind = algebra.frequencies(lags), torch.complex128
    symbol, generator = (x.new_empty((*x.shape[:-1], count), dtype=kind) for x in (lags, ends))
    return symbol, generator, lags.new_empty((*lags.shape[:-2], 1), dtype=torch.float64)


@define_operator("prepare", _Constant, _blank_inverse)
def _prepare(lags: Tensor, ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if not lags.numel():
        return _blank_inverse(lags, ends)
    ramp = torch.arange(lags.shape[-1], 0, -1, device=lags.device)
    symbol, generator, sizes = algebra.prepare(torch, lags, ends, ramp)
    return symbol.contiguous(), generator.contiguous(), sizes.contiguous()


def _empty_mask(values: Tensor, *_: str) -> Tensor:
    return values.new_zeros(values.shape, dtype=torch.bool)


@define_operator("require_finite", _Constant, _empty_mask)
def _require_finite(values: Tensor, name: str, result_type: str) -> Tensor:
    """Raise unless the values are finite; else return a mask that is all False.

    The caller applies the mask, so that its result depends on the check and no compiler drops it.
    """
    if not values.isfinite().all():
        double = values.cpu().to(torch.complex128 if values.is_complex() else torch.float64)
        host.require_finite(name, double.numpy(force=True), result_type)
    return _empty_mask(values)


def require_finite(values: Tensor, name: str, is_result: bool = False) -> Tensor:
    if is_eager(values) and values.isfinite().all():
        return values
    result_type = str(values.dtype).removeprefix("torch.") * is_result
    return values.masked_fill(_require_finite(values, name, result_type), 0)


def _product(lags: Tensor, x: Tensor) -> Tensor:
    return algebra.product(torch, algebra.symbol(torch, lags), x) if x.numel() else x


def _product_gradient(y: Tensor, x: Tensor, lags: Tensor) -> Tensor:
    return algebra.product_gradient(torch, y, x) if x.numel() else torch.zeros_like(lags)


def in_forward_mode(push_forward: Callable[..., Tensor]) -> Any:
    """A ``jvp`` that runs ``push_forward`` with forward mode on.

    PyTorch turns that mode off within a rule, which would make a second derivative zero.
    """

    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        with torch_private.set_forward_mode(True):
            # There is only one level. In a compiled program PyTorch does not track it for us.
            saved = [forward_ad.unpack_dual(x, level=0).primal for x in ctx.saved_tensors]
            return push_forward(saved, tangents)

    return staticmethod(jvp)


def _solution_tangent(saved: Any, tangents: Any) -> Tensor:
    *matrix, _, x = saved
    change = torch.zeros_like(x) if tangents[-1] is None else tangents[-1]
    return _solve(*matrix, change if tangents[0] is None else change - _product(tangents[0], x))


class _Solve(Rule):
    jvp = in_forward_mode(_solution_tangent)

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor | None) -> Any:
        if result_grad is None:
            return (None,) * 5
        *matrix, _, x = ctx.saved_tensors
        b_grad = _solve(*matrix, result_grad)
        lags_grad = -_product_gradient(b_grad, x, matrix[0]) if ctx.needs_input_grad[0] else None
        return lags_grad, None, None, None, b_grad


def _blank_solution(lags: Tensor, *rest: Tensor) -> Tensor:
    b = rest[-1]
    return b.new_empty(torch.broadcast_shapes(lags.shape[:-3], b.shape[:-3]) + b.shape[-3:])


@define_operator("solve", _Solve, _blank_solution)
def _solve(lags: Tensor, symbol: Tensor, generator: Tensor, sizes: Tensor, b: Tensor) -> Tensor:
    if not (b.numel() and lags.numel()):
        return _blank_solution(lags, b)
    return algebra.solve(torch, Inverse(symbol, generator, sizes), b)[0].contiguous()


@define_operator("solved_ends", _Solve, _blank_solution)
def _solved_ends(
    lags: Tensor, symbol: Tensor, generator: Tensor, sizes: Tensor, ends: Tensor
) -> Tensor:
    """``ends`` unchanged, but with the derivative of a solve with fixed right-hand sides."""
    return _blank_solution(lags, ends).copy_(ends)


def _logdet_gradient(*inputs: Tensor) -> Tensor:
    """The inputs are those of `_logdet`, as far as ``ends``."""
    *matrix, ends = inputs[:5]
    ramp = torch.arange(ends.shape[-1], 0, -1, device=ends.device)
    return algebra.logdet_gradient(torch, _solved_ends(*matrix, ends), ends, ramp)


class _Logdet(Rule):
    jvp = in_forward_mode(
        lambda saved, tangents: algebra.inner(_logdet_gradient(*saved), tangents[0]).sum(-1)
    )

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor | None) -> Any:
        if result_grad is None or not result_grad.numel():
            return (None,) * 6
        lags_grad = result_grad[..., None, None, None] * _logdet_gradient(*ctx.saved_tensors)
        return lags_grad, None, None, None, None, None


def _blank_logdet(lags: Tensor, *rest: Tensor) -> Tensor:
    return rest[-1].new_empty(torch.broadcast_shapes(lags.shape[:-3], rest[-1].shape))


@define_operator("logdet", _Logdet, _blank_logdet)
def _logdet(
    lags: Tensor, symbol: Tensor, generator: Tensor, sizes: Tensor, ends: Tensor, value: Tensor
) -> Tensor:
    return _blank_logdet(lags, value).copy_(value)


def _distance_tangent(saved: Any, tangents: Any) -> Tensor:
    (_, _, y, _), (lags_tangent, x_tangent, _) = saved, tangents
    change = torch.zeros_like(y) if x_tangent is None else 2 * x_tangent
    return algebra.inner(y, change if lags_tangent is None else change - _product(lags_tangent, y))


class _Distances(Rule):
    """``x^H R^-1 x``, given ``y = R^-1 x``. Its rule spares the second solve of `_Solve`'s."""

    jvp = in_forward_mode(_distance_tangent)

    @staticmethod
    def backward(ctx: Any, result_grad: Tensor | None) -> Any:
        if result_grad is None:
            return None, None, None
        lags, _, y, _ = ctx.saved_tensors
        half = result_grad[..., None, None] * y
        lags_grad = -_product_gradient(half, y, lags) if ctx.needs_input_grad[0] else None
        return lags_grad, 2 * half, None


@define_operator("distances", _Distances, lambda lags, x, y: y.real.new_empty(y.shape[:-2]))
def _distances(lags: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return algebra.inner(x, y).contiguous()


def factor(blocks: Tensor, loading: Tensor, raises: bool) -> State:
    ends, logdet, is_bad = _factor(blocks, loading, raises)
    eye = torch.eye(blocks.shape[-1], dtype=torch.float64, device=blocks.device)
    lags = algebra.halved_lags(torch, blocks, loading.real, eye)
    if not raises:
        identity = torch.nn.functional.pad(eye[..., None] / 2, (0, blocks.shape[-3] - 1))
        lags = torch.where(is_bad[..., None, None, None], identity, lags)
    symbol, generator, sizes = _prepare(lags, ends)
    return State(lags, symbol, generator, sizes, ends, logdet, is_bad)


def evaluate(state: State, kind: str, rows: Tensor) -> Tensor:
    matrix = state.lags, state.symbol, state.generator, state.sizes
    if kind == "solve":
        return _solve(*matrix, rows)
    logdet = _logdet(*matrix, state.ends, state.logdet)
    if kind == "logdet":
        return logdet[..., None]
    distances = _distances(state.lags, rows, _solve(*matrix, rows))
    # To `torch.jit.trace` a length is an integer tensor, whose product with a float is float32.
    count = logdet.new_ones(()) * rows.shape[-2] * rows.shape[-1]
    return algebra.log_density(logdet, distances, count, rows.is_complex())


def pull_back(state: State, kind: str, rows: Tensor, result_grad: Tensor) -> tuple[Tensor, Tensor]:
    """As `on_host.pull_back`, but by operations that can themselves be differentiated or mapped."""
    matrix = state.lags, state.symbol, state.generator, state.sizes
    solution = _solve(*matrix, rows)
    if kind == "solve":
        rows_grad = _solve(*matrix, result_grad)
        return -_product_gradient(rows_grad, solution, state.lags), rows_grad
    weights = algebra.logdet_weight(kind, rows.is_complex()) * result_grad[..., None, None]
    logdet_grad = weights.sum(-3)[..., None] * _logdet_gradient(*matrix, state.ends)
    weighted = weights * solution
    return logdet_grad - _product_gradient(weighted, solution, state.lags), 2 * weighted


def matrices(state: State) -> calls.Matrices:
    (m, _, n), is_bad, apply = state.lags.shape[-3:], state.is_bad, partial(evaluate, state)
    is_complex = state.lags.is_complex()
    return calls.Matrices(tuple(is_bad.shape), n, m, is_complex, is_bad, apply, state.sizes)
