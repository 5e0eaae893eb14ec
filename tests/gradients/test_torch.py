"""Against PyTorch's own dense algebra."""

import importlib
import operator
import re
from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, jacrev
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import blocktoeplitz as bt
import blocktoeplitz.torch as ours
from blocktoeplitz._frameworks import torch_private

from ..matrices import assert_close, easy
from .cases import (
    CASES,
    assert_curves_on_a_smooth_kernel,
    assert_examples_run,
    assert_solves_hard_matrices,
    assert_warns_of_noise_as_loading,
    call,
    dense_result,
    overflowing_batch,
    problem,
    spoilt_batch,
    through_factor,
)


def fails_before(version, reason):
    """A fault of PyTorch's own, which ``docs/gradients.md`` lists."""
    return pytest.mark.xfail(torch.__version__ < version, reason=reason, raises=RuntimeError)


def leaves(arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def value_and_gradients(function, arrays):
    result = function(*(given := leaves(arrays)))
    loss = (torch.sin(result) * (1 + 2j)).real.sum()
    return [part.numpy(force=True) for part in (result, *torch.autograd.grad(loss, given))]


def assert_like_dense(function, kind, arrays):
    expected = value_and_gradients(partial(dense_result, torch, kind), arrays)
    for found, wanted in zip(value_and_gradients(function, arrays), expected, strict=True):
        assert found.dtype == wanted.dtype
        assert_close(found, wanted, 1e-11)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_values_and_gradients(case, dtype):
    function = partial(call, ours, case[0])
    assert_like_dense(function, case[0], arrays := problem(*case[1:], dtype))
    assert not arrays[-1].size or torch.autograd.gradcheck(function, leaves(arrays))


def test_real_with_complex_and_one_channel():
    for kinds in ((float, complex), (complex, float)):
        assert_like_dense(partial(call, ours, "solve"), "solve", problem((), (), (10, 2), *kinds))
    assert_like_dense(
        partial(call, ours, "logpdf"), "logpdf", problem((), (), (5, 2), complex, float)
    )
    scalar = [np.array([2, 1, 0.3]), np.array(0.1), np.array([1.0, -1, 2])]
    assert_like_dense(partial(call, ours, "solve"), "solve", scalar)
    assert ours.logpdf([2, 1], [1, 1]).item() == bt.StationaryGaussian([2, 1]).logpdf([1, 1])


@pytest.mark.parametrize("case", [CASES[1], CASES[5], CASES[8]], ids=str)
def test_inside_compile(case, dtype):
    function = torch.compile(partial(call, ours, case[0]), fullgraph=True, backend="aot_eager")
    assert_like_dense(function, case[0], problem(*case[1:], dtype))
    torch.compiler.reset()


@fails_before("2.7", "Inductor fails on a conjugate")
def test_the_default_compiler_with_changing_shapes():
    loss = torch.compile(lambda c, x: ours.logpdf(c.exp(), x, loading=0.1), fullgraph=True)
    for n in (5, 9, 12):
        c, x = leaves([-np.arange(n) / 3, np.cos(np.arange(n))])
        loss(c, x).backward()
        law = bt.StationaryGaussian(lags := c.exp().detach().numpy(), loading=0.1)
        assert_close(c.grad.numpy(), lags * law.logpdf_grad(x.detach().numpy()))


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_function_transforms(axes):
    blocks, _, x = map(torch.tensor, problem((3,), (), (3, 5, 2), float))
    given = [
        value[0] if axis is None else value for value, axis in zip((blocks, x), axes, strict=True)
    ]
    found, expected = (
        torch.vmap(
            torch.func.grad(lambda c, x, f=f: f("logpdf", c, torch.tensor(0.0), x), (0, 1)), axes
        )(*given)
        for f in (partial(call, ours), partial(dense_result, torch))
    )
    for one, other in zip(found, expected, strict=True):
        assert_close(one.numpy(), other.numpy())


DERIVATIVES = {
    "forward": jacfwd,
    "hessian": torch.func.hessian,
    "by autograd": lambda loss: partial(torch.autograd.functional.hessian, loss),
    "forward twice": lambda loss: jacfwd(jacfwd(loss)),
    "reverse of forward": lambda loss: jacrev(jacfwd(loss)),
    "third": lambda loss: jacfwd(jacrev(jacrev(loss))),
    "mapped hessian": lambda loss: lambda t: torch.vmap(torch.func.hessian(loss))(t[None])[0],
    "third, forward": lambda loss: jacfwd(jacfwd(jacfwd(loss))),
}


@pytest.mark.parametrize("name", DERIVATIVES)
@pytest.mark.parametrize("case", [CASES[1], CASES[4], CASES[7]], ids=str)
def test_derivatives_of_any_order(name, case, dtype):
    given = list(map(torch.tensor, problem(*case[1:], dtype)))

    def loss(function, t):
        moved = (x * (1 + t[0] * torch.cos(i + x)) + t[1] * x**2 for i, x in enumerate(given))
        return (torch.sin(function(case[0], *moved)) * (1 + 2j)).real.sum()

    own, origin = partial(call if dtype is float else through_factor, ours), torch.zeros(2).double()
    found = DERIVATIVES[name](partial(loss, own))(origin)
    # In reverse mode, since derivatives of PyTorch's own forward rule for `slogdet` are wrong.
    dense = partial(loss, partial(dense_result, torch))
    for _ in range(found.ndim):
        dense = jacrev(dense)
    expected = dense(origin)
    assert_close(found.numpy(force=True), expected.numpy(force=True), 1e-10)


@pytest.fixture(
    params=[
        "_C._are_functorch_transforms_active",
        "_C._len_torch_dispatch_stack",
        "_C._functorch.is_legacy_batchedtensor",
        "autograd.forward_ad._current_level",
        "autograd.forward_ad._set_fwd_grad_enabled",
        "_C._AutoDispatchBelowAutograd",
    ]
)
def missing_name(request):
    """The name is gone only while we look for it, since PyTorch itself needs it."""
    owner, name = request.param.rsplit(".", 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(operator.attrgetter(owner)(torch), name)
        importlib.reload(torch_private)
    yield name
    importlib.reload(torch_private)


@pytest.mark.parametrize("case", [CASES[1], CASES[7]], ids=str)
def test_without_a_private_name(case, missing_name):
    can_detect = missing_name in ("_set_fwd_grad_enabled", "_AutoDispatchBelowAutograd")
    assert torch_private.is_eager(torch.ones(1)) == can_detect
    assert_like_dense(partial(call, ours, case[0]), case[0], problem(*case[1:], float))
    for name in ("forward twice", "reverse of forward"):
        test_derivatives_of_any_order(name, case, float)


@pytest.mark.parametrize("case", [CASES[0], CASES[4], CASES[6]], ids=str)
def test_against_finite_differences(case, dtype):
    function, given = partial(call, ours, case[0]), leaves(problem(*case[1:], dtype))
    assert torch.autograd.gradcheck(function, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, given, check_fwd_over_rev=True, fast_mode=True)


def test_compiling_a_mapped_gradient():
    compiled = torch.compile(torch.vmap(grad(our_loss)), backend="aot_eager", fullgraph=True)
    assert_close(compiled(torch.stack([2 * POINT, POINT]))[1].numpy(), grad(dense_loss)(POINT))
    torch.compiler.reset()


def test_a_built_factorization_makes_no_host_call(monkeypatch):
    blocks, _, x = leaves(problem((), (), (5, 2), float))
    f = ours.factor(blocks).to("cpu")
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    (f.logpdf(x) + f.solve(x.ravel()).sum()).backward()
    assert blocks.grad.abs().sum() > 0 and f.logpdf(x * torch.nan).isnan()
    assert f.to("meta").solve(x.ravel()).device.type == "meta"


def test_hard_matrices():
    assert_solves_hard_matrices(lambda c, b: ours.factor(bt.BlockToeplitz(c)).solve(b).numpy())


@pytest.mark.parametrize("wrap", [lambda f: f, torch.vmap], ids=["batch", "vmap"])
@pytest.mark.parametrize(
    ("kind", "own"), [("solve", (10, 1)), ("logdet", None), ("logpdf", (5, 2))]
)
def test_a_bad_item_changes_no_other(wrap, kind, own):
    given = [*spoilt_batch(), *([] if own is None else [np.ones((8, *own))])]
    given[-1][7] = np.inf

    def results(function, given):
        found, pull_back = torch.func.vjp(wrap(function), *map(torch.tensor, given))
        return [part.numpy() for part in (found, *pull_back(torch.ones_like(found)))]

    found = results(partial(call, ours, kind, on_error="nan"), given)
    alone = results(partial(call, ours, kind), [part[:1] for part in given])
    assert np.isnan(found[0][1:]).all() and not any(part[1:].any() for part in found[1:])
    for part, expected in zip(found, alone, strict=True):
        assert_close(part[:1], expected)
    for item in range(1, 8):
        with pytest.raises(ValueError, match='on_error="nan"'):
            results(partial(call, ours, kind), [part[[0, item]] for part in given])


@pytest.mark.parametrize("n", [5, 3000], ids=["small", "large"])
@pytest.mark.parametrize("kind", ["solve", "logdet", "logpdf"])
def test_a_bad_item_in_a_plain_backward_pass(kind, n):
    lags = np.array([0.5, 0.7, 0.9])[:, None, None, None] ** np.arange(n)[:, None, None]
    given = [lags, np.full(3, 0.1), *[np.ones((3, n, 1))] * (kind != "logdet")]

    def results(create_graph=False):
        found = call(ours, kind, *(inputs := leaves(given)), on_error="nan")
        slopes = torch.autograd.grad(found.sum(), inputs, create_graph=create_graph)
        return [part.numpy(force=True) for part in (found, *slopes)]

    good = results()
    lags[1, 1] = 2
    for found in (results(), results(True)):
        assert np.isnan(found[0][1]).all() and not any(part[1].any() for part in found[1:])
        for part, expected in zip(found, good, strict=True):
            assert_close(part[::2], expected[::2], 1e-10)
    with pytest.raises(bt.NotPositiveDefiniteError, match=r'index \(1,\).*on_error="nan"'):
        call(ours, kind, *leaves(given))


def test_a_tracer_records_the_call_and_not_its_value():
    c, other = torch.tensor([[2.0, 1.0, 0.2], [3.0, 1.0, 0.5]], dtype=torch.float64)
    traced = make_fx(lambda c: ours.logdet(c))(c)
    assert_close(traced(other).numpy(), bt.logdet(other.numpy()))


@pytest.mark.parametrize("m", [1, 2])
def test_vectorized_jacobians(m):
    c, functional = torch.tensor(easy(m, 8)), torch.autograd.functional

    def loss(c):
        return ours.solve(c, c[:, 0].ravel()).sum() + ours.factor(c).logpdf(c[:, 0])

    for derivative in (functional.jacobian, functional.hessian):
        assert_close(derivative(loss, c, vectorize=True).numpy(), derivative(loss, c).numpy())


def test_higher_derivatives_on_a_smooth_kernel():
    assert_curves_on_a_smooth_kernel(ours.logdet, grad, partial(torch.tensor, dtype=torch.float64))


@pytest.mark.parametrize("function", [ours.solve, ours.logpdf])
def test_an_item_that_overflows_spares_a_shared_gradient(function):
    lags, x = map(torch.tensor, overflowing_batch())
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    found, alone = (function(scale * lags[:k], x[:k], on_error="nan") for k in (3, 1))
    assert found[1:].isnan().all()
    assert_close(*(torch.autograd.grad(y[0].sum(), scale)[0].numpy() for y in (found, alone)))


def test_an_infinite_cotangent_stays_with_its_item():
    c, weights = torch.tensor([2.0, 1]), torch.tensor([1.0, torch.inf])
    for function in (ours.logdet, lambda c: ours.solve(c, c.flip(0)).sum()):
        slope = grad(lambda c, w, function=function: w * function(c))
        assert (torch.vmap(slope, (None, 0))(c, weights)[0] == slope(c, weights[0])).all()


def test_a_result_too_large_for_half_precision():
    c, x = torch.exp(-torch.arange(4096) / 20).half(), 5 * torch.randn(4096).half()
    with pytest.raises(ValueError, match="overflows float16"):
        ours.logpdf(c, x, loading=0.1)
    assert ours.logpdf(c, x, loading=0.1, on_error="nan").isnan()


def test_the_advised_loading_is_enough():
    x = torch.sin(0.3 * torch.arange(4000)) * torch.hann_window(4000)
    tone = torch.fft.irfft(torch.fft.rfft(x, 8000).abs() ** 2)[:256]
    for c in (tone, *(torch.exp(-0.5 * (torch.arange(4096) / w) ** 2) for w in (5, 200, 3000))):
        with pytest.raises(bt.NotPositiveDefiniteError, match="float32") as caught:
            ours.logdet(c)
        advised = float(re.search(r"about (\S+) here", str(caught.value))[1])
        assert ours.logdet(c, loading=advised).isfinite() and advised < 1e-2 * c[0]


def test_single_precision():
    c = torch.exp(-((torch.arange(200.0) / 9) ** 2)).requires_grad_()
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"float32.*loading="):
        ours.logdet(c)
    x = ours.solve(c, torch.ones(200), loading=1e-5)
    assert x.dtype == torch.autograd.grad(x.sum(), c)[0].dtype == torch.float32
    assert_close(x.detach().numpy(), bt.solve(c.detach().numpy(), np.ones(200), loading=1e-5), 1e-7)


@pytest.mark.parametrize("function", [call, through_factor])
def test_the_backward_pass_does_not_factor(function, log):
    def factorings():
        return sum(line.startswith(("factorization at", "ends at")) for line in log())

    given = leaves(problem((), (), (10,), float))
    loss = function(ours, "solve", *given).sum() + function(ours, "logdet", *given[:2])
    assert factorings() == 2
    loss.backward()
    assert given[0].grad.abs().sum() > 0 and not factorings()


def test_bad_input():
    blocks, _, b = leaves(problem((2,), (), (3, 10, 1), float))
    with pytest.raises(ValueError, match="do not broadcast"):
        ours.solve(blocks, b)
    with pytest.raises(ValueError, match=r"index \(1,\).*negative"):
        ours.logdet(blocks, loading=torch.tensor([1.0, -1]))
    with pytest.raises(ValueError, match="Hermitian"):
        ours.logdet(blocks.triu())
    (ours.solve(blocks, b[0]).sum() * torch.inf).backward()
    assert blocks.grad.isnan().all()


def test_examples():
    assert_examples_run(ours)


POINT = 0.5 ** torch.arange(6, dtype=torch.float64)
DIRECTION = torch.cos(torch.arange(6, dtype=torch.float64))


def every_kind(result, c):
    """A loss of all three functions, in which every argument depends on ``c``."""
    given, x = (c, c[1] ** 2), (DIRECTION * c)[:, None]
    return (
        result("solve", *given, x).sin().sum()
        + 3 * result("logdet", *given)
        + result("logpdf", *given, x)
    )


def our_loss(c):
    return every_kind(partial(call, ours), c)


def dense_loss(c):
    return every_kind(partial(dense_result, torch), c)


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *given):
        return self.function(*given)


def export(function):
    return torch.export.export(Module(function), (2 * POINT,))


def by_duals(function, c):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(c, DIRECTION))).tangent


def by_autograd(function, c):
    c = c if c.requires_grad else c.clone().requires_grad_()
    return torch.autograd.grad(function(c), c, create_graph=True)[0] @ DIRECTION


def by_jvp(function, c):
    return torch.func.jvp(function, (c,), (DIRECTION,))[1]


def by_grad(function, c):
    return grad(function)(c) @ DIRECTION


RECORDERS = {
    "export": lambda f: export(f).module(),
    "decomposed": lambda f: export(f).run_decompositions().module(),
    "make_fx": lambda f: make_fx(f)(2 * POINT),
    "trace": lambda f: torch.jit.trace(f, 2 * POINT),
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("recorder", RECORDERS)
def test_a_recorded_program_keeps_every_derivative(recorder):
    program, slope = RECORDERS[recorder](our_loss), partial(by_grad, dense_loss)
    assert_close(program(POINT).numpy(), dense_loss(POINT).numpy())
    for way in (by_duals, by_autograd, by_jvp, by_grad):
        assert_close(way(program, POINT).numpy(force=True), slope(POINT).numpy())
    assert_close(torch.func.hessian(program)(POINT).numpy(), jacrev(grad(dense_loss))(POINT))


def test_a_recorded_gradient_keeps_its_own_derivative():
    program = make_fx(lambda c: by_grad(our_loss, c))(2 * POINT)
    assert_close(grad(program)(POINT).numpy(), grad(partial(by_grad, dense_loss))(POINT))


def test_compiling_forward_mode():
    found = torch.compile(lambda c: by_jvp(our_loss, c), backend="aot_eager")(POINT)
    torch.compiler.reset()
    assert_close(found.numpy(), by_grad(dense_loss, POINT).numpy())


@pytest.mark.parametrize("on_error", ["raise", "nan"])
@pytest.mark.parametrize(("kind", "own"), [("solve", (10, 2)), ("logpdf", (5, 2))])
@pytest.mark.parametrize("axes", [(0, 0, 1), (1, 1, 1), (0, 1, 0)], ids=str)
def test_exporting_a_dynamic_batch(kind, own, axes, on_error):
    def given(length):
        batch, loading, vectors = ((length,) * has_axis for has_axis in axes)
        return tuple(map(torch.tensor, problem(batch, loading, vectors + own, float)))

    batch = {0: torch.export.Dim("batch")}
    shapes = (tuple(batch if has_axis else None for has_axis in axes),)
    module = Module(partial(call, ours, kind, on_error=on_error))
    program = torch.export.export(module, given(3), dynamic_shapes=shapes).module()
    for length in (2, 5):
        assert_close(program(*given(length)).numpy(), dense_result(torch, kind, *given(length)))


def test_a_second_derivative_through_a_checkpoint():
    slope = partial(by_autograd, partial(checkpoint, our_loss, use_reentrant=False))
    with torch.autograd.graph.save_on_cpu():
        found = by_autograd(slope, POINT)
    assert_close(found.numpy(force=True), by_grad(partial(by_grad, dense_loss), POINT).numpy())


def test_another_default_device():
    with torch.device("meta"):
        our_loss(leaf := POINT.clone().requires_grad_()).backward()
        found = ours.factor(POINT).solve(np.ones(6))
    assert_close(leaf.grad.numpy(), grad(dense_loss)(POINT).numpy())
    assert_close(found.numpy(), dense_result(np, "solve", POINT.numpy(), np.zeros(()), np.ones(6)))


def test_no_copy_both_moves_and_casts():
    """Apple's MPS has no float64, and fails on such a copy."""
    copies = []

    class Watcher(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if function is torch.ops.aten._to_copy.default:
                copies.append((args[0].device != result.device, args[0].dtype != result.dtype))
            return result

    factorization = ours.factor(POINT).to("meta")
    with Watcher():
        factorization.solve(torch.ones(6))
    assert set(copies) == {(True, False), (False, True)}


@pytest.mark.parametrize("is_compiled", [False, True])
def test_noise_variances_as_a_loading(is_compiled):
    def wrap(function):
        torch.compiler.reset()
        return torch.compile(function, fullgraph=True, backend="eager") if is_compiled else function

    assert_warns_of_noise_as_loading(ours, torch.tensor, wrap)


def test_functionalize_raises():
    with pytest.raises(RuntimeError, match="Functionalize"):
        torch.func.functionalize(our_loss)(POINT)
