"""`solve`, `logdet` and `logpdf` for PyTorch tensors, with exact first derivatives.

The work is done on the CPU in float64, and results have the inputs' precision and device.
"""

from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("blocktoeplitz.torch needs the 'torch' extra: pip install torch") from error
from torch import Tensor

from ._base import checks
from ._base.arrays import Array
from ._linalg import adjoints
from ._linalg.adjoints import Packing

__all__ = ["logdet", "logpdf", "solve"]

_REAL_PARTS = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def _array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def _tensors(*arrays: Array) -> Any:
    return tuple(torch.from_numpy(array).contiguous() for array in arrays)


def _packing(blocks: Tensor) -> Packing:
    return Packing(blocks.shape[-3], blocks.shape[-1], blocks.is_complex())


@torch.library.custom_op("blocktoeplitz::forward", mutates_args=())
def _forward(
    kind: str, blocks: Tensor, loading: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    state = adjoints.factored(_array(blocks), _array(loading))
    return _tensors(*adjoints.forward(kind, _packing(blocks), state, _array(vectors)), state)


@_forward.register_fake
def _(kind: str, blocks: Tensor, loading: Tensor, vectors: Tensor) -> Any:
    matrices = torch.broadcast_shapes(blocks.shape[:-3], loading.shape)
    full = torch.broadcast_shapes(matrices, vectors.shape[:-2])
    dtype = torch.promote_types(blocks.dtype, vectors.dtype)
    solved = blocks.new_empty((*full, *vectors.shape[-2:]), dtype=dtype)
    result = torch.empty_like(solved) if kind == "solve" else loading.new_empty(full)
    return result, solved, loading.new_empty((*matrices, _packing(blocks).size))


@torch.library.custom_op("blocktoeplitz::backward", mutates_args=())
def _backward(
    kind: str, rank: int, blocks: Tensor, state: Tensor, solved: Tensor, cotangent: Tensor
) -> tuple[Tensor, Tensor]:
    arrays = _array(state), _array(solved), _array(cotangent)
    return _tensors(*adjoints.backward(kind, _packing(blocks), rank, *arrays))


@_backward.register_fake
def _(
    kind: str, rank: int, blocks: Tensor, state: Tensor, solved: Tensor, cotangent: Tensor
) -> Any:
    return blocks.new_empty((*state.shape[:-1], *blocks.shape[-3:])), torch.empty_like(solved)


def _in_front(arguments: tuple[Any, ...], axes: tuple[int | None, ...]) -> list[Any]:
    """With the axis of a `torch.vmap` as one more batch axis."""
    return [
        (given[None] if axis is None else given.movedim(axis, 0))
        if torch.is_tensor(given)
        else given
        for given, axis in zip(arguments, axes, strict=True)
    ]


@_forward.register_vmap
def _(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    result, solved, state = _forward(*_in_front(arguments, axes))
    is_shared = axes[1] is None and axes[2] is None
    return (result, solved, state[0] if is_shared else state), (0, 0, None if is_shared else 0)


@_backward.register_vmap
def _(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    return _backward(*_in_front(arguments, axes)), (0, 0)


class _Gradient(torch.autograd.Function):
    """It takes every input that the gradient depends on, so that a second derivative raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        kind: str,
        blocks: Tensor,
        loading: Tensor,
        vectors: Tensor,
        state: Tensor,
        solved: Tensor,
        cotangent: Tensor,
    ) -> Any:
        return _backward(kind, loading.ndim, blocks, state, solved, cotangent)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError("blocktoeplitz.torch has first derivatives only")


class _Result(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(kind: str, blocks: Tensor, loading: Tensor, vectors: Tensor) -> Any:
        return _forward(kind, blocks, loading, vectors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.kind, (_, solved, state) = inputs[0], output
        ctx.mark_non_differentiable(solved, state)
        ctx.save_for_backward(*inputs[1:], state, solved)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor, *_: Tensor) -> Any:
        vectors = (saved := ctx.saved_tensors)[2]
        of_blocks, of_vectors = _Gradient.apply(ctx.kind, *saved, cotangent)
        of_loading = of_blocks[..., 0, :, :].diagonal(0, -2, -1).sum(-1).real
        of_vectors = of_vectors if vectors.is_complex() else of_vectors.real
        return None, of_blocks, of_loading, of_vectors.sum_to_size(vectors.shape)


def _in_double(value: Any) -> Tensor:
    # Python's own numbers would otherwise go through float32.
    if isinstance(value, int | float):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    tensor = (
        value.cpu() if torch.is_tensor(value) else torch.tensor(checks.floating(value, "an input"))
    )
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def _call(kind: str, blocks: Any, loading: Any, vectors: Any) -> Tensor:
    given = [value for value in (blocks, vectors) if torch.is_tensor(value)]
    given = given or [value for value in (loading,) if torch.is_tensor(value)]
    blocks, loading = _in_double(blocks), _in_double(loading)
    vectors = loading.new_empty(0, 0) if vectors is None else _in_double(vectors)
    shapes = adjoints.layout(kind, tuple(blocks.shape), tuple(loading.shape), tuple(vectors.shape))
    blocks = (blocks[:, None, None] if blocks.ndim == 1 else blocks).expand(shapes.blocks)
    arguments = blocks, loading.expand(shapes.loading), vectors.reshape(shapes.vectors)
    result = _Result.apply(kind, *arguments)[0].reshape(shapes.result)
    inexact = [value.dtype for value in given if value.is_floating_point() or value.is_complex()]
    dtype = torch.promote_types(inexact[0], inexact[-1]) if inexact else torch.float64
    dtype = _REAL_PARTS.get(dtype, dtype)
    dtype = torch.promote_types(dtype, torch.complex64) if result.is_complex() else dtype
    return result.to(dtype).to(given[0].device if given else "cpu")


def solve(blocks: Any, b: Any, *, loading: Any = 0.0) -> Tensor:
    """``(R + loading * I)^-1 b``, as `blocktoeplitz.solve`, with gradients in all three.

    The backward pass costs one more solve and one correlation.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) Tensor
        The first block **column** of ``R``, or a batch of them.
    b : (N,) or (..., N, k) Tensor
    loading : float or Tensor
        It broadcasts against the batch.

    Examples
    --------
    >>> c = torch.tensor([2.0, 1.0], requires_grad=True)
    >>> solve(c, torch.tensor([3.0, 3.0])).sum().backward()
    >>> c.grad
    tensor([-0.6667, -0.6667])
    """
    return _call("solve", blocks, loading, b)


def logdet(blocks: Any, *, loading: Any = 0.0) -> Tensor:
    """``log det(R + loading * I)``, of the batch's shape. The arguments are those of `solve`.

    It costs one `factor`, and its gradient one correlation.

    Examples
    --------
    >>> logdet(torch.tensor([2.0, 1.0])).exp()
    tensor(3.)
    """
    return _call("logdet", blocks, loading, None)


def logpdf(blocks: Any, x: Any, *, loading: Any = 0.0) -> Tensor:
    """The Gaussian log-density of ``(..., n, m)`` series, as `StationaryGaussian.logpdf`.

    ``x`` broadcasts against the batch, and for one channel may be ``(n,)``. It costs a `factor`
    for each matrix and a solve for each series, and its gradient one correlation.

    Examples
    --------
    >>> logpdf(torch.tensor([2.0, 1.0]), torch.tensor([1.0, 1.0]))
    tensor(-2.7205)
    """
    return _call("logpdf", blocks, loading, x)
