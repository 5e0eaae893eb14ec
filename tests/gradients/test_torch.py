"""Against PyTorch's own dense algebra."""

from functools import partial

import numpy as np
import pytest
import torch

import blocktoeplitz as bt
import blocktoeplitz.torch as ours

from ..matrices import assert_close
from .cases import CASES, assert_examples_run, call, dense_result, problem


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


@pytest.mark.parametrize("case", [CASES[0], CASES[4], CASES[6]], ids=str)
def test_other_derivatives_raise(case):
    given = leaves(problem(*case[1:], float))
    for index, chosen in enumerate(given):

        def loss(value, index=index):
            return call(ours, case[0], *given[:index], value, *given[index + 1 :]).sum()

        for derivative in (
            partial(torch.autograd.functional.hessian, loss),
            torch.func.jacrev(torch.func.grad(loss)),
            torch.func.jacfwd(loss),
        ):
            with pytest.raises(NotImplementedError):
                derivative(chosen)


def test_single_precision():
    c = torch.exp(-((torch.arange(200.0) / 9) ** 2)).requires_grad_()
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"float32.*loading="):
        ours.logdet(c)
    x = ours.solve(c, torch.ones(200), loading=1e-5)
    assert x.dtype == torch.autograd.grad(x.sum(), c)[0].dtype == torch.float32
    assert_close(x.detach().numpy(), bt.solve(c.detach().numpy(), np.ones(200), loading=1e-5), 1e-7)


def test_the_backward_pass_does_not_factor(monkeypatch):
    given = leaves(problem((), (), (10,), float))
    loss = call(ours, "solve", *given).sum() + ours.logdet(given[0])
    monkeypatch.setattr("blocktoeplitz._recursion.quadratic.whole", None)
    loss.backward()
    assert given[0].grad.abs().sum() > 0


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
