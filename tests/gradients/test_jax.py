"""Against JAX's own dense algebra."""

from functools import partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import blocktoeplitz as bt
import blocktoeplitz.jax as ours
from blocktoeplitz._linalg import adjoints

from ..matrices import assert_close, easy
from ..processes import python
from .cases import CASES, assert_examples_run, call, dense_result, problem


@pytest.fixture
def double():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def assert_like_dense(transform, kind, arrays):
    def results(function):
        def loss(*given):
            return (jnp.sin(function(kind, *given)) * (1 + 2j)).real.sum()

        return jax.tree.leaves(transform(loss)(*map(jnp.asarray, arrays)))

    pairs = zip(results(partial(call, ours)), results(partial(dense_result, jnp)), strict=True)
    for found, wanted in pairs:
        assert found.dtype == wanted.dtype
        assert_close(np.asarray(found), np.asarray(wanted), 1e-11)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_values_and_gradients(case, dtype, double):
    arrays = problem(*case[1:], dtype)
    both = partial(jax.value_and_grad, argnums=range(len(arrays)))
    assert_like_dense(lambda loss: jax.jit(both(loss)), case[0], arrays)


def test_without_jit_and_with_mixed_types(double):
    both = partial(jax.value_and_grad, argnums=(0, 1, 2))
    for kinds in ((float, complex), (complex, float)):
        assert_like_dense(both, "solve", problem((), (), (10, 2), *kinds))
    assert_like_dense(both, "solve", [np.array([2, 1, 0.3]), np.array(0.1), np.array([1.0, -1, 2])])


@pytest.mark.parametrize("nesting", list(permutations(["jit", "grad", "vmap"])), ids=str)
@pytest.mark.parametrize(("kind", "own"), [("solve", (10,)), ("logpdf", (2, 5, 2))])
@pytest.mark.parametrize("axes", [(0, None, None), (None, None, 0), (None, 0, 0)], ids=str)
def test_any_nesting(nesting, kind, own, axes, double):
    transforms = {
        "jit": jax.jit,
        "grad": lambda f: jax.grad(lambda *given: f(*given).sum(), (0, 1, 2)),
        "vmap": partial(jax.vmap, in_axes=axes),
    }
    first, second, third = (transforms[name] for name in nesting)
    batch, loading, vectors = ((3,) * (axis == 0) for axis in axes)
    arrays = problem(batch, loading, vectors + own, complex)
    assert_like_dense(lambda loss: third(second(first(loss))), kind, arrays)


def test_two_maps_and_a_jacobian(double):
    def transform(loss):
        return jax.jacrev(jax.vmap(jax.vmap(loss, (0, None, None)), (None, None, 0)), (0, 1, 2))

    assert_like_dense(transform, "solve", problem((2,), (), (3, 10), float))


def test_a_shared_matrix_is_factored_once(monkeypatch):
    calls, factor = [], adjoints.factor
    monkeypatch.setattr(adjoints, "factor", lambda *a, **k: calls.append(1) or factor(*a, **k))
    blocks, _, b = problem((), (), (7, 10), float)
    gradient = jax.grad(lambda c, b: ours.solve(c, b).sum())
    jax.block_until_ready(jax.jit(jax.vmap(gradient, (None, 0)))(blocks, b))
    assert len(calls) == 1


def test_other_derivatives_raise():
    c = jnp.array([2.0, 1.0])
    for loss in (ours.logdet, partial(ours.logpdf, c), lambda v: ours.logdet(c, loading=v[0])):
        for derivative in (jax.jacfwd(loss), jax.hessian(loss), jax.jacrev(jax.grad(loss))):
            with pytest.raises((TypeError, ValueError), match=r"jvp|JVP"):
                derivative(c)


def test_single_precision():
    c = jnp.exp(-((jnp.arange(200.0) / 9) ** 2))
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"float32.*loading="):
        jax.grad(ours.logdet)(c)
    with pytest.raises(Exception, match=r"float32.*loading="):
        jax.jit(ours.logdet)(c).block_until_ready()
    x = jnp.sin(jnp.arange(200.0))
    found = jax.jit(jax.grad(partial(ours.logpdf, loading=2**-16)))(c, x)
    expected = bt.StationaryGaussian(np.asarray(c), loading=2**-16).logpdf_grad(np.asarray(x))
    assert found.dtype == jnp.float32
    assert_close(np.asarray(found), expected, 1e-7)


def test_a_long_series_under_jit(double):
    blocks, x = easy(2, 30_000), np.ones((30_000, 2))
    found = jax.jit(jax.grad(ours.logpdf))(blocks, x)
    assert_close(np.asarray(found), bt.StationaryGaussian(blocks).logpdf_grad(x))


def test_the_package_imports_neither_framework():
    code = "import sys; from blocktoeplitz import *; print({'jax', 'torch'} & set(sys.modules))"
    assert python(code) == (0, "set()\n")


def test_examples():
    assert_examples_run(ours)
