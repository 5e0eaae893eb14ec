"""`logpdf` with gaps and noise, against PyTorch's dense algebra and celerite2."""

import math

import celerite2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import blocktoeplitz as bt
import blocktoeplitz.jax as btj
import blocktoeplitz.torch as btt

from ..matrices import assert_close, noise
from ..signals import process
from ..timeseries.test_error_bars import observe


@pytest.fixture(params=[True, False], ids=["x64", "x32"])
def tolerance(request):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", request.param)
    yield 1e-9 if request.param else 2e-4
    jax.config.update("jax_enable_x64", before)


def arguments(dtype=float, n=10):
    blocks = process("matern", 2, n, 2, 0, dtype)
    x, variances = observe(blocks)
    variances[1, 1], x[1, 1] = 1e6, 0
    return blocks, x, np.array(0.01), variances


def by_dense(blocks, x, loading, variances):
    """In PyTorch."""
    (n, m), seen = x.shape, ~x.isnan().ravel()
    both = torch.cat([blocks[1:].flip(0).mH, (blocks[:1] + blocks[:1].mH) / 2, blocks[1:]])
    r = both[torch.arange(n)[:, None] - torch.arange(n) + n - 1].transpose(1, 2).reshape(n * m, -1)
    r, known = (r + torch.diag(loading + variances.ravel()))[seen][:, seen], x.ravel()[seen]
    weight, distance = 1 if r.is_complex() else 0.5, torch.vdot(known, torch.linalg.solve(r, known))
    return -weight * (len(r) * math.log(math.pi / weight) + r.slogdet()[1] + distance.real)


def ours(module, **options):
    return lambda blocks, x, loading, variances: module.logpdf(
        blocks, x, loading=loading, noise=variances, nan_policy="omit", **options
    )


def in_torch(function, given):
    leaves = [torch.tensor(own, requires_grad=True) for own in given]
    value = function(*leaves)
    return [
        own.detach().resolve_conj().numpy() for own in (value, *torch.autograd.grad(value, leaves))
    ]


@pytest.mark.parametrize("n", [10, 200])
def test_torch_derivatives(dtype, n):
    given = arguments(dtype, n)
    expected = in_torch(by_dense, given)
    compiled = torch.compile(ours(btt), backend="aot_eager", fullgraph=True, dynamic=False)
    for function in (ours(btt), compiled):
        for found, own in zip(in_torch(function, given), expected, strict=True):
            assert_close(found, own, 1e-9)
    tangents = [noise(np.random.default_rng(1), own.shape, own.dtype) for own in given]
    found = torch.func.jvp(ours(btt), *(tuple(map(torch.tensor, own)) for own in (given, tangents)))
    assert_close(found[1].numpy(), sum(map(np.vdot, expected[1:], tangents)).real, 1e-9)


def test_mapping_a_compiled_function():
    blocks, x, loading, variances = arguments()
    mapped = torch.vmap(torch.compile(ours(btt), backend="aot_eager"), (None, None, 0, None))
    found = in_torch(lambda *own: mapped(*own)[1], (blocks, x, np.array([1, loading]), variances))
    torch.compiler.reset()
    found[3] = found[3][1]
    for one, other in zip(found, in_torch(by_dense, arguments()), strict=True):
        assert_close(one, other, 1e-9)


def test_jax_derivatives(dtype, tolerance):
    given = arguments(dtype)
    expected = in_torch(by_dense, given)
    value, gradients = jax.jit(jax.value_and_grad(ours(btj), (0, 1, 2, 3)))(*given)
    for found, own in zip((value, *gradients), expected, strict=True):
        assert_close(np.conj(found), own, tolerance)
    found = jax.jacfwd(jax.checkpoint(ours(btj)), 2)(*given)
    assert_close(np.asarray(found), expected[3], tolerance)


def test_bad_items_under_vmap(tolerance):
    blocks, x, loading, variances = arguments()
    stack = np.array([variances, -variances, 2 * variances])
    good = [in_torch(by_dense, (blocks, x, loading, own)) for own in stack[::2]]
    axes, jax_map = (
        (None, None, None, 0),
        jax.vmap(ours(btj, on_error="nan"), (None, None, None, 0)),
    )
    values = jax.jit(jax_map)(blocks, x, loading, stack)
    slope = jax.grad(lambda own: jax_map(own, x, loading, stack).sum())(blocks)
    leaf, *rest = torch.tensor(blocks, requires_grad=True), *map(torch.tensor, (x, loading, stack))
    (others := torch.vmap(ours(btt, on_error="nan"), axes)(leaf, *rest)).sum().backward()
    for found, gradient in (values, slope), (others.detach().numpy(), leaf.grad.numpy()):
        assert np.isnan(found[1])
        assert_close(np.asarray(found[::2]), [own[0] for own in good], tolerance)
        assert_close(np.asarray(gradient), good[0][1] + good[1][1], tolerance)
    with pytest.raises(Exception, match="noise must be"):
        jax.jit(ours(btj))(blocks, x, loading, stack).block_until_ready()
    with pytest.raises(
        ValueError, match=r"noise must be.*batch index \(1,\)|batch index \(1,\).*noise must"
    ):
        ours(btt)(blocks, x, loading, stack)


@pytest.mark.parametrize("module", [btj, btt])
def test_a_singular_kernel_in_tiny_units(module):
    lags, x = process("squared exponential", 1, 50, 10, 0).ravel(), np.cos(np.arange(50) / 5)
    variances = np.linspace(0.1, 0.2, 50)
    expected = bt.StationaryGaussian(lags, loading=0.05).logpdf(x, noise=variances - 0.05)
    found = module.logpdf(1e-46 * lags, 1e-23 * x, noise=1e-46 * variances)
    assert_close(float(found), expected + 50 * 23 * np.log(10), 1e-6)


@pytest.mark.parametrize("module", [btj, btt])
@pytest.mark.parametrize("options", [{}, {"noise": 1.0}])
def test_nan_data_point_to_nan_policy(module, options):
    with pytest.raises(ValueError, match="nan_policy") as caught:
        module.logpdf([2.0, 1.0], [1.0, np.nan], **options)
    assert "on_error" not in str(caught.value)


def test_higher_derivatives_raise():
    def of(module):
        return lambda amount: module.logpdf([2.0, 1.0], [1.0, 0.5], noise=amount)

    func = torch.func
    for outer, inner in [(a, b) for a in ("jacfwd", "jacrev") for b in ("jacfwd", "jacrev")]:
        with pytest.raises(NotImplementedError, match="only first"):
            getattr(jax, outer)(getattr(jax, inner)(of(btj)))(jnp.ones(()))
        with pytest.raises(NotImplementedError, match="only first"):
            getattr(func, outer)(getattr(func, inner)(of(btt)))(torch.ones(()))
    with pytest.raises(NotImplementedError, match="only first"):
        jax.hessian(lambda a: jax.lax.map(of(btj), a * jnp.ones(2)).sum())(1.0)


@pytest.mark.parametrize("module", [btj, btt])
def test_a_singular_kernel_with_a_channel_that_is_never_observed(module):
    blocks, x = process("squared exponential", 2, 100, 10, 0), np.full((100, 2), np.nan)
    x[:, 0] = np.cos(np.arange(100) / 5)
    expected = bt.StationaryGaussian(blocks[:, 0, 0], loading=0.1).logpdf(x[:, 0])
    assert_close(float(module.logpdf(blocks, x, noise=0.1, nan_policy="omit")), expected, 1e-6)
    assert module.logpdf(blocks, np.nan * x, noise=0.1, nan_policy="omit") == 0


def test_against_celerite2():
    term, times = celerite2.terms.SHOTerm(sigma=1.0, rho=40.0, Q=2.0), np.arange(3000.0)
    lags = term.get_value(times)
    x, variances = (own[:, 0] for own in observe(lags))
    seen, law = ~np.isnan(x), bt.StationaryGaussian(lags, loading=0.01)
    peer = celerite2.GaussianProcess(term, t=times[seen], diag=0.01 + variances[seen])
    assert_close(
        law.logpdf(x, nan_policy="omit", noise=variances), peer.log_likelihood(x[seen]), 1e-10
    )
    assert_close(law.smooth(x, noise=variances).mean, peer.predict(x[seen], times), 1e-9)


@pytest.mark.parametrize("module", [btj, btt])
def test_the_noise_at_a_gap_does_not_count(module):
    x, law = [0.3, np.nan, -0.2], bt.StationaryGaussian([2, 1, 0])
    for unused in (0, np.nan, 5):
        found = module.logpdf([2, 1, 0], x, noise=[0.1, unused, 0.2], nan_policy="omit")
        assert_close(float(found), law.logpdf(x, noise=[0.1, 1, 0.2], nan_policy="omit"), 1e-6)


def test_exporting_a_dynamic_batch():
    class Module(torch.nn.Module):
        def forward(self, x):
            return btt.logpdf(0.5 ** torch.arange(5.0), x, nan_policy="omit", noise=0.25)

    batch = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(Module(), (torch.zeros(3, 5, 1),), dynamic_shapes=batch)
    expected = bt.StationaryGaussian(0.5 ** np.arange(5), loading=0.25).logpdf(np.ones((5, 5, 1)))
    assert_close(program.module()(torch.ones(5, 5, 1)).numpy(), expected, 1e-6)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_the_backward_pass_repeats_no_work(is_compiled, log):
    def factorings():
        return sum(line.startswith("factorization at") for line in log())

    compiled = torch.compile(ours(btt), backend="aot_eager", fullgraph=True, dynamic=False)
    leaves = [torch.tensor(own, requires_grad=True) for own in arguments()]
    factorings()
    value = (compiled if is_compiled else ours(btt))(*leaves)
    assert factorings() == 1
    value.backward()
    assert all(own.grad.any() for own in leaves) and not factorings()


def test_a_program_recorded_with_no_gradient_still_has_one():
    given = arguments()
    program = make_fx(ours(btt))(*map(torch.tensor, given))
    for found, own in zip(in_torch(program, given), in_torch(by_dense, given), strict=True):
        assert_close(found, own, 1e-9)
