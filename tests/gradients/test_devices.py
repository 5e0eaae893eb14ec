"""The modules on each kind of device, against the NumPy functions. An absent device is skipped."""

import jax
import numpy as np
import pytest
import torch

import blocktoeplitz as bt
import blocktoeplitz.jax as btj
import blocktoeplitz.torch as btt

from ..matrices import assert_close, easy, noise

PRECISIONS = [(np.float64, 1e-10), (np.float32, 1e-4)]


@pytest.fixture(params=["cpu", "cuda", "mps"])
def torch_device(request):
    if not getattr(torch, request.param).is_available():
        pytest.skip(f"PyTorch has no {request.param} device")
    return request.param


@pytest.fixture(params=["cpu", "gpu"])
def jax_device(request):
    try:
        return jax.devices(request.param)[0]
    except RuntimeError:
        pytest.skip(f"JAX has no {request.param} device")


def problem(precision, has_gaps):
    """The blocks and the series; the options; and the density, its gradient and a solution."""
    blocks, x = easy(2, 300), noise(np.random.default_rng(0), (300, 2))
    solution, options = bt.solve(blocks, x.ravel()), {}
    if has_gaps:
        x[::7, 0], options = np.nan, {"nan_policy": "omit", "noise": 0.1}
    law = bt.StationaryGaussian(blocks)
    expected = law.logpdf(x, **options), law.logpdf_grad(x, **options), solution
    return blocks.astype(precision), x.astype(precision), options, expected


@pytest.mark.parametrize("mode", ["eager", "autocast", "compiled", "gaps"])
@pytest.mark.parametrize(("precision", "tolerance"), PRECISIONS)
def test_torch(torch_device, precision, tolerance, mode):
    if torch_device == "mps" and precision is np.float64:
        pytest.skip("MPS has no float64")
    blocks, x, options, expected = problem(precision, mode == "gaps")
    blocks, x = (torch.tensor(own, device=torch_device, requires_grad=True) for own in (blocks, x))

    def both(blocks, x):
        return btt.logpdf(blocks, x, **options), btt.solve(blocks, x.nan_to_num().ravel())

    with torch.autocast(torch_device, enabled=mode == "autocast"):
        value, solution = (
            torch.compile(both, backend="aot_eager") if mode == "compiled" else both
        )(blocks, x)
    found = value, torch.autograd.grad(value, blocks)[0], solution
    for own, other in zip(found[: 3 - bool(options)], expected, strict=False):
        assert (own.device, own.dtype) == (blocks.device, blocks.dtype)
        assert_close(own.numpy(force=True), other, tolerance)


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(("precision", "tolerance"), PRECISIONS)
def test_jax(jax_device, precision, tolerance, has_gaps):
    *arrays, options, expected = problem(precision, has_gaps)
    blocks, x = jax.device_put(arrays, jax_device)
    found = jax.jit(jax.value_and_grad(lambda *own: btj.logpdf(*own, **options)))(blocks, x)
    found += () if has_gaps else (jax.jit(btj.solve)(blocks, x.ravel()),)
    for own, other in zip(found, expected, strict=False):
        assert own.devices() == {jax_device} and own.dtype == precision
        assert_close(np.asarray(own), other, tolerance)
