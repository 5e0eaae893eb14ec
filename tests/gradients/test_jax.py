"""Against JAX's own dense algebra."""

import pickle
import re
from functools import partial
from itertools import permutations

import dask.array
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import blocktoeplitz as bt
import blocktoeplitz.jax as ours
from blocktoeplitz._frameworks import jax_with_gaps

from ..matrices import assert_close, dense, easy
from ..processes import python
from ..signals import smooth_kernel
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


@pytest.fixture(params=["single", "double"])
def precision(request):
    if request.param == "double":
        request.getfixturevalue("double")


def assert_like_dense(transform, kind, arrays, call=call):
    def results(function):
        def loss(*given):
            return (jnp.sin(function(kind, *given)) * (1 + 2j)).real.sum()

        return jax.tree.leaves(transform(loss)(*map(jnp.asarray, arrays)))

    pairs = zip(results(partial(call, ours)), results(partial(dense_result, jnp)), strict=True)
    for found, wanted in pairs:
        assert found.dtype == wanted.dtype
        assert_close(
            np.asarray(found), np.asarray(wanted), 1e-11 if jax.config.jax_enable_x64 else 2e-4
        )


@pytest.mark.parametrize("case", CASES, ids=str)
def test_values_and_gradients(case, dtype, precision):
    arrays = problem(*case[1:], dtype)
    both = partial(jax.value_and_grad, argnums=range(len(arrays)))
    assert_like_dense(lambda loss: jax.jit(both(loss)), case[0], arrays)


def test_without_jit_and_with_mixed_types(precision):
    both = partial(jax.value_and_grad, argnums=(0, 1, 2))
    for kinds in ((float, complex), (complex, float)):
        assert_like_dense(both, "solve", problem((), (), (10, 2), *kinds))
    assert_like_dense(both, "solve", [np.array([2, 1, 0.3]), np.array(0.1), np.array([1.0, -1, 2])])


@pytest.mark.parametrize("nesting", list(permutations(["jit", "grad", "vmap"])), ids=str)
@pytest.mark.parametrize(("kind", "own"), [("solve", (10,)), ("logpdf", (2, 5, 2))])
@pytest.mark.parametrize("axes", [(0, None, None), (None, None, 0), (None, 0, 0)], ids=str)
def test_any_nesting(nesting, kind, own, axes, precision):
    transforms = {
        "jit": jax.jit,
        "grad": lambda f: jax.grad(lambda *given: f(*given).sum(), (0, 1, 2)),
        "vmap": partial(jax.vmap, in_axes=axes),
    }
    first, second, third = (transforms[name] for name in nesting)
    batch, loading, vectors = ((3,) * (axis == 0) for axis in axes)
    arrays = problem(batch, loading, vectors + own, complex)
    assert_like_dense(lambda loss: third(second(first(loss))), kind, arrays)


def test_two_maps_and_a_jacobian(precision):
    def transform(loss):
        return jax.jacrev(jax.vmap(jax.vmap(loss, (0, None, None)), (None, None, 0)), (0, 1, 2))

    assert_like_dense(transform, "solve", problem((2,), (), (3, 10), float))


@pytest.fixture
def factorings(log, prefer):
    """Counts the matrices that were factored since it was last called."""
    prefer("bezoutian")  # a compiled loop would log one line for a whole batch
    return lambda: sum(line.startswith("factorization at") for line in log())


def test_a_shared_matrix_is_factored_once(factorings, precision):
    blocks, _, b = problem((), (), (7, 10), float)
    gradient = jax.grad(lambda c, b: ours.solve(c, b).sum())
    jax.block_until_ready(jax.jit(jax.vmap(gradient, (None, 0)))(blocks, b))
    assert factorings() == 1
    jax.block_until_ready(jax.jit(jax.vmap(gradient))(np.array([blocks] * 7), b))
    assert factorings() == 7


def test_a_fixed_matrix_is_factored_once_under_jit(factorings, precision):
    blocks, _, x = problem((), (), (5, 2), float)
    slope = jax.jit(jax.grad(lambda a: ours.logpdf(bt.BlockToeplitz(blocks), a * x, loading=0.1)))
    assert np.allclose(slope(2.0), 2 * slope(1.0), rtol=1e-5, atol=0) and factorings() == 1


def test_an_eager_map_compiles_once(precision):
    mapped, events = jax.vmap(jax.grad(ours.logdet)), []
    mapped(blocks := jnp.array([[2.0, 1]] * 2))
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    mapped(blocks)
    assert not [name for name in events if "backend_compile" in name]


DERIVATIVES = {
    "forward": lambda loss: jax.jacfwd(loss),
    "hessian": jax.hessian,
    "reverse twice": lambda loss: jax.jacrev(jax.jacrev(loss)),
    "forward twice": lambda loss: jax.jacfwd(jax.jacfwd(loss)),
    "third": lambda loss: jax.jacrev(jax.jacfwd(jax.jacrev(loss))),
}


def along_two_directions(derivative):
    """Of a function of two real numbers, each of which moves every argument."""

    def transform(loss):
        def moved(t, *given):
            return loss(
                *(x * (1 + t[0] * jnp.cos(i + x)) + t[1] * x**2 for i, x in enumerate(given))
            )

        return jax.jit(partial(derivative(moved), jnp.zeros(2)))

    return transform


@pytest.mark.parametrize("name", DERIVATIVES)
@pytest.mark.parametrize("case", [CASES[1], CASES[4], CASES[7]], ids=str)
def test_derivatives_of_any_order(name, case, dtype, double):
    transform, arrays = along_two_directions(DERIVATIVES[name]), problem(*case[1:], dtype)
    assert_like_dense(transform, case[0], arrays, call if dtype is float else through_factor)


@pytest.mark.parametrize("case", [CASES[1], CASES[4], CASES[7]], ids=str)
def test_single_precision_has_first_derivatives_only(case, dtype):
    arrays = problem(*case[1:], dtype)
    assert_like_dense(along_two_directions(jax.jacfwd), case[0], arrays, through_factor)
    for name in list(DERIVATIVES)[1:]:
        with pytest.raises(NotImplementedError, match="jax_enable_x64"):
            assert_like_dense(along_two_directions(DERIVATIVES[name]), case[0], arrays)


def test_a_factorization_goes_through_transforms(precision):
    blocks, _, x = problem((3,), (), (3, 5, 2), float)
    expected = [bt.StationaryGaussian(c).logpdf(own) for c, own in zip(blocks, x, strict=True)]
    for f in (ours.factor(blocks), jax.vmap(ours.factor)(blocks), jax.jit(ours.factor)(blocks)):
        scanned = jax.lax.scan(lambda _, pair: (None, pair[0].logpdf(pair[1])), None, (f, x))[1]
        for found in (f.logpdf(x), jax.jit(jax.vmap(ours.Factorization.logpdf))(f, x), scanned):
            assert_close(np.asarray(found), expected, 1e-6)


def test_a_built_factorization_makes_no_host_call(double):
    blocks, _, x = problem((), (), (5, 2), float)

    def loss(f, x):
        return f.logpdf(x) + f.solve(x.ravel()).sum() + f.logdet

    program = jax.jit(jax.hessian(loss, 1)).lower(f := ours.factor(blocks), x).as_text()
    assert "callback" not in program and np.isnan(loss(f, x * np.nan))


def test_hard_matrices(double):
    assert_solves_hard_matrices(lambda blocks, b: np.asarray(ours.factor(blocks).solve(b)))
    with pytest.warns(LinAlgWarning, match="singular") as caught:
        ours.factor(lags := 2.0**-100 * np.array([1, 1 - 2e-16]))
    advised = float(re.search(r"about (\S+) here", str(caught[-1].message))[1])
    assert jnp.isfinite(ours.logdet(lags, loading=advised)) and advised < 1e-6 * lags[0]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.vmap], ids=["eager", "jit", "vmap"])
@pytest.mark.parametrize(
    ("kind", "own"), [("solve", (10, 1)), ("logdet", None), ("logpdf", (5, 2))]
)
def test_a_bad_item_changes_no_other(wrap, kind, own, precision):
    given = [*spoilt_batch(), *([] if own is None else [np.ones((8, *own))])]
    given[-1][7] = np.inf

    def results(function, given):
        found, pull_back = jax.vjp(wrap(function), *map(jnp.asarray, given))
        return [np.asarray(part) for part in (found, *pull_back(jnp.ones_like(found)))]

    found = results(partial(call, ours, kind, on_error="nan"), given)
    alone = results(partial(call, ours, kind), [part[:1] for part in given])
    assert np.isnan(found[0][1:]).all() and not any(part[1:].any() for part in found[1:])
    for part, expected in zip(found, alone, strict=True):
        assert_close(part[:1], expected, 1e-6)


def test_an_infinite_cotangent_stays_with_its_item(precision):
    blocks, _, b = problem((2,), (), (2, 10, 1), float)
    for function in (ours.logdet, partial(ours.solve, b=b)):
        found, pull_back = jax.vjp(function, jnp.asarray(blocks))
        (spoilt,), (usual,) = (pull_back(jnp.ones_like(found).at[1].set(w)) for w in (np.inf, 1))
        assert (spoilt[0] == usual[0]).all() and not np.isfinite(spoilt[1]).any()


@pytest.mark.parametrize("flag", ["False", "True"])
def test_by_default_a_bad_item_raises(flag):
    """In a process of its own, since JAX remembers a failed callback until it exits."""
    code = f"""
import jax, jax.numpy as jnp, pytest, blocktoeplitz as bt, blocktoeplitz.jax as ours
jax.config.update("jax_enable_x64", {flag})
good, bad = jnp.array([2.0, 1]), jnp.array([1.0, 2])
with pytest.raises(bt.NotPositiveDefiniteError, match='minor 2.*on_error="nan"'):
    jax.grad(ours.logdet)(bad)
with pytest.raises(ValueError, match=r'b must be finite.*\\[1\\].*on_error="nan"'):
    ours.solve(good, jnp.array([1, jnp.nan]))
for wrap in (jax.jit, lambda f: jax.jit(jax.grad(f))):
    infinite = lambda c: ours.logpdf(good, 1 / (c - 1))
    for use, words in [(ours.logdet, "minor 2"), (infinite, "finite")]:
        with pytest.raises(Exception, match=words + '.*on_error="nan"'):
            jax.block_until_ready(wrap(use)(bad))
        with pytest.raises(Exception, match=words + '.*on_error="nan"'):
            jax.block_until_ready(jax.vmap(wrap(use))(jnp.array([2 * good, bad])))
with pytest.raises(Exception, match="has NaN.*nan_policy"):
    jax.block_until_ready(jax.jit(ours.logpdf)(good, jnp.array([1, jnp.nan])))
print("all raised")
"""
    output = python(code)[1]
    assert "all raised" in output, output


def test_transposes_that_raise_say_why(precision):
    blocks, b = jnp.array([2.0, 1.0]), jnp.array([3.0, 3.0])
    for on_error in "raise", "nan":
        with pytest.raises(NotImplementedError, match=r"Use jax\.vjp"):
            jax.linear_transpose(partial(ours.solve, blocks, on_error=on_error), b)(b)


def test_a_backward_pass_after_x64_has_ended():
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64():
        blocks, b = jnp.array([2.0, 1.0]), jnp.array([3.0, 3.0])
        assert_close(jax.linear_transpose(ours.factor(blocks).solve, b)(b)[0], np.ones(2))
        _, pull_back = jax.vjp(lambda own: ours.solve(own, b).astype("float32"), blocks)
    with pytest.raises(ValueError, match="needs jax_enable_x64"):
        pull_back(jnp.ones(2))


def test_single_precision():
    c = jnp.exp(-((jnp.arange(200.0) / 9) ** 2))
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"float32.*loading="):
        jax.grad(ours.logdet)(c)
    assert np.isnan(jax.jit(partial(ours.logdet, on_error="nan"))(c))
    x = jnp.sin(jnp.arange(200.0))
    found = jax.jit(jax.grad(partial(ours.logpdf, loading=2**-16)))(c, x)
    expected = bt.StationaryGaussian(np.asarray(c), loading=2**-16).logpdf_grad(np.asarray(x))
    assert found.dtype == jnp.float32
    assert_close(np.asarray(found), expected, 1e-7)


def test_a_long_series_under_jit(double):
    blocks, x = easy(2, 30_000), np.ones((30_000, 2))
    found = jax.jit(jax.grad(ours.logpdf))(blocks, x)
    assert_close(np.asarray(found), bt.StationaryGaussian(blocks).logpdf_grad(x))


@pytest.fixture
def as_if_long(double, monkeypatch):
    """Any single series goes the way that a long one does."""
    monkeypatch.setattr(jax_with_gaps, "_LONG_SERIES", 0)


def in_a_scan(derivative):
    """JAX drops the rules of `custom_jvp` there. Each step has its own matrix and vectors."""

    def transform(loss):
        def summed(*given):
            return jax.lax.map(lambda k: loss(*(k * x for x in given)), jnp.array([1, 1.5])).sum()

        return along_two_directions(derivative)(summed)

    return transform


@pytest.mark.parametrize("name", ["hessian", "reverse twice"])
@pytest.mark.parametrize("case", [CASES[1], CASES[4], CASES[7]], ids=str)
def test_second_derivatives_through_a_scan(name, case, precision):
    check = partial(assert_like_dense, in_a_scan(DERIVATIVES[name]), case[0])
    if jax.config.jax_enable_x64:
        check(problem(*case[1:], float))
    else:
        with pytest.raises(NotImplementedError, match="jax_enable_x64"):
            check(problem(*case[1:], float))


def test_the_curvature_of_a_long_series_in_a_scan(as_if_long):
    assert_like_dense(in_a_scan(jax.hessian), "logpdf", problem((), (), (5, 2), float))


@pytest.mark.parametrize("options", [{}, {"noise": 0.0}])
def test_a_scan_that_was_linearized_in_another_argument(options, precision):
    def loss(a, weight):
        def term(k):
            return weight * ours.logpdf(k * jnp.array([a, 0.0]), np.zeros(2), **options)

        return jax.lax.map(term, jnp.array([1.0, 2.0])).sum()

    assert_close(float(jax.grad(jax.grad(loss, 1))(4.0, 1.0)), -2 / 4, 1e-6)


def test_forward_mode_on_a_long_complex_band():
    lags = np.zeros(20_000, complex)
    lags[:2] = 2, 0.5j
    slope = jax.jacfwd(lambda a: ours.logdet(a * jnp.asarray(lags)))(2.0)
    assert_close(float(slope), len(lags) / 2, 1e-5)


@pytest.mark.parametrize("name", ["forward", "hessian", "reverse twice", "third"])
def test_every_derivative_of_a_long_series(name, dtype, as_if_long):
    arrays = problem((), (), (5, 2), dtype)
    assert_like_dense(along_two_directions(DERIVATIVES[name]), "logpdf", arrays)


def test_a_long_series_needs_no_fft_from_jax(as_if_long, factorings):
    blocks, _, x = problem((), (), (5, 2), float)
    assert "fft" not in str(jax.make_jaxpr(jax.value_and_grad(ours.logpdf))(blocks, x))
    of_fixed = jax.jit(partial(ours.logpdf, blocks))
    assert of_fixed(x) != of_fixed(2 * x) and factorings() == 1


def test_a_long_series_in_a_map_with_bad_items(as_if_long):
    test_a_bad_item_changes_no_other(jax.vmap, "logpdf", (5, 2), None)


def test_the_curvature_of_a_long_series_in_single_precision(as_if_long):
    lags, x = jnp.float32(0.5 ** np.arange(6)), jnp.float32(np.cos(np.arange(6)))
    found = jax.hessian(ours.logpdf, 1)(lags, x)
    assert found.dtype == np.float32
    assert_close(np.asarray(found), -np.linalg.inv(dense(0.5 ** np.arange(6))), 1e-6)


def test_the_package_imports_neither_framework():
    code = "import sys; from blocktoeplitz import *; print({'jax', 'torch'} & set(sys.modules))"
    assert python(code) == (0, "set()\n")


def test_examples():
    assert_examples_run(ours)


def test_higher_derivatives_on_a_smooth_kernel(double):
    assert_curves_on_a_smooth_kernel(ours.logdet, jax.jacfwd, jnp.asarray)


@pytest.mark.parametrize("function", [ours.solve, ours.logpdf])
def test_an_item_that_overflows_spares_a_shared_gradient(function, double):
    lags, x = overflowing_batch()

    def first(scale, count):
        return function(scale * lags[:count], x[:count], on_error="nan")[0].sum()

    assert jnp.isnan(function(lags, x, on_error="nan")[1:]).all()
    assert_close(jax.grad(first)(1.0, 3), jax.grad(first)(1.0, 1))


@pytest.mark.parametrize("function", [ours.solve, ours.logpdf])
def test_no_scale_of_one_item_spoils_a_shared_gradient(function, double):
    @jax.jit
    @jax.grad
    def slope(length, variances):
        lags = variances[:, None] * jnp.exp(-jnp.arange(20) / length)
        return function(lags[..., None, None], jnp.ones((20, 1)), on_error="nan")[0].sum()

    alone = slope(5.0, jnp.ones(2))
    for exponent in range(-300, 301, 20):
        assert_close(slope(5.0, jnp.array([1, 10.0**exponent])), alone)
    assert jnp.isfinite(function(jnp.array([1e-200]), jnp.array([1e-200]), on_error="nan")).all()
    tiny = jax.grad(
        lambda v: jnp.nansum(function(v * jnp.array([1e-160]), jnp.ones(1), on_error="nan"))
    )
    assert tiny(1.0) == 0


def test_single_precision_does_not_round_numpy_lags(dtype):
    blocks = smooth_kernel(2, 100, 20, 1e-9).astype(dtype)
    found = jax.vmap(lambda loading: ours.logdet(blocks, loading=loading))(jnp.array([0, 1e-9]))
    assert_close(found, [bt.logdet(blocks, loading=amount) for amount in (0, 1e-9)], 1e-6)
    with pytest.raises(bt.NotPositiveDefiniteError, match="jax_enable_x64"):
        ours.logdet(jnp.asarray(blocks))


@pytest.mark.parametrize("scale", [1e-46, 1e46])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_single_precision_rounds_no_constant(scale, wrap, dtype):
    blocks, loading, x = problem((), (), (5, 2), dtype)
    blocks, loading = scale * blocks, scale * loading
    for kind, *vectors in [("logdet",), ("logpdf", scale**0.5 * x), ("solve", scale * x.ravel())]:
        expected = dense_result(np, kind, blocks, loading, *vectors)
        for amount, on_error in ((loading.item(), "raise"), (loading, "nan")):
            found = wrap(partial(call, ours, kind, blocks, amount, *vectors, on_error=on_error))()
            assert_close(np.asarray(found), expected, 1e-6)


def test_a_mask_that_shows_only_when_it_is_read():
    hidden = dask.array.ma.masked_equal(dask.array.from_array(np.float32([1, 0])), 0)
    with pytest.raises(ValueError, match="masked"):
        ours.logpdf([2, 1], hidden)


def test_other_kinds_of_constant(precision):
    widest = jnp.zeros(()).dtype
    for kind, expected in [(int, widest), (">f8", widest), (np.float32, np.float32)]:
        found = ours.solve(np.array([2, 1], kind), np.array([3, 3], kind))
        assert found.dtype == expected and np.allclose(found, 1)
        with pytest.raises(ValueError, match="masked"):
            ours.logpdf([2, 1], np.ma.array([1, 2], kind, mask=[0, 1]))


def test_a_traced_matrix_meets_unrounded_vectors():
    c, b = np.float32(1e-20 * 0.5 ** np.arange(6)), 1e-50 * np.cos(np.arange(6))
    found = jax.jit(lambda c: jax.jvp(lambda c: ours.solve(c, b), (c,), (c,)))(c)
    expected = np.linalg.solve(dense(c[:, None, None].astype(float)), b)
    assert_close(np.array(found), [expected, -expected], 1e-6)


def test_lags_too_small_for_jax_are_refused(double):
    """JAX takes numbers below 2e-308 as zero, which would change such a matrix."""
    lags, x = smooth_kernel(1, 60, 6, 1e-6), np.ones((60, 1))
    with pytest.raises(ValueError, match=r"so small.*Rescale"):
        ours.logpdf(1e-300 * lags, 1e-150 * x)
    expected = dense_result(np, "logpdf", lags, np.zeros(()), x) - 30 * np.log(1e-288)
    assert_close(np.asarray(jax.jit(ours.logpdf)(1e-288 * lags, 1e-144 * x)), expected, 1e-9)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_noise_variances_as_a_loading(wrap):
    assert_warns_of_noise_as_loading(ours, jnp.asarray, wrap)


@pytest.mark.skipif(not hasattr(jax, "set_mesh"), reason="it has only the experimental shard_map")
@pytest.mark.parametrize("x64", ["0", "1"])
def test_across_devices(x64):
    settings = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_ENABLE_X64": x64}
    status, output = python(["-m", "tests.gradients.sharded"], settings)
    assert status == 0, output


@pytest.mark.parametrize("x64", ["0", "1"])
def test_a_device_for_every_thread(x64):
    """Every one of JAX's threads is then in a callback, and none is free to copy its arguments."""
    code = """
import jax, numpy as np, blocktoeplitz as bt, blocktoeplitz.jax as ours
lags, x = np.float32([[0.5], [0.25]] ** np.arange(30_000)), np.cos(np.arange(30_000))
for options in {}, {"noise": 0.5}:
    slope = jax.pmap(jax.grad(lambda c: ours.logpdf(c, x, **options)))
    expected = [bt.StationaryGaussian(c).logpdf_grad(x, **options) for c in lags]
    for _ in range(3):
        assert abs(np.asarray(slope(lags)) - expected).max() < 1e-6 * np.abs(expected).max()
"""
    settings = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "PJRT_NPROC": "2"}
    status, output = python(code, settings | {"JAX_ENABLE_X64": x64}, timeout=300)
    assert status == 0, output


def enable_x64(is_on=True):
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(is_on)


def test_double_precision_within_a_block(dtype):
    """An input that is still being computed sends the callback to a thread outside the block."""
    blocks, loading, x = problem((), (), (5, 2), dtype)
    with enable_x64():
        function, large = jax.jit(partial(call, ours, "logpdf")), jnp.ones((500, 500))
        for _ in range(5):
            found = function(blocks, loading + 0 * (large @ large)[0, 0], x)
            assert_close(np.asarray(found), dense_result(np, "logpdf", blocks, loading, x))


@pytest.mark.skipif(not hasattr(jax, "enable_x64"), reason="older versions cannot lower this")
def test_double_precision_within_a_compiled_function():
    """The block has ended by the time that JAX lowers the program."""
    lags = 0.5 ** np.arange(20)

    def function(scale):
        with enable_x64():
            return ours.logdet(scale.astype(float) * lags).astype(np.float32)

    with enable_x64(False):
        found = jax.jit(function)(np.float32(2))
    assert found == pytest.approx(20 * np.log(2) + 19 * np.log(0.75))


@pytest.mark.skipif(not hasattr(jax, "enable_x64"), reason="older versions cannot lower this")
@pytest.mark.parametrize("name", ["logdet", "solve", "noise"])
def test_a_transform_outside_double_precision_says_why(name):
    def function(lags):
        with enable_x64():
            x = jnp.ones(2, "float32")
            if name == "noise":
                return ours.logpdf(lags, x, noise=0.1)
            return ours.logdet(lags) if name == "logdet" else ours.solve(lags, x)[0]

    for transformed in (
        jax.vmap(jax.jit(function)),
        jax.grad(lambda lags: jax.jit(function)(lags[0])),
        jax.grad(lambda lags: jax.checkpoint(function)(lags[0])),
        jax.grad(lambda lags: jax.lax.map(function, lags).sum()),
        jax.grad(lambda lags: jax.lax.cond(lags[0, 0] > 1, function, jnp.sum, lags[0])),
    ):
        with enable_x64(False), pytest.raises(ValueError, match="traced with jax_enable_x64"):
            transformed(np.float32([[2, 1], [3, 1]]))


def test_a_branch_that_is_not_taken_gives_no_warning():
    def function(scale):
        solve = partial(ours.solve, b=np.ones(2))
        return jax.lax.cond(scale > 2, lambda: solve(scale * jnp.array([2, 1]))[0], lambda: scale)

    with enable_x64(False):
        found = jax.jit(jax.vmap(jax.grad(function)))(jnp.array([1.0, 3.0]))
    assert_close(np.asarray(found), np.array([1, -1 / 27]), 1e-6)


@pytest.mark.parametrize("was_double", [False, True])
@pytest.mark.parametrize("is_double", [False, True])
def test_a_factorization_in_another_precision(was_double, is_double, dtype):
    blocks = np.array([smooth_kernel(2, 40, 6, 1e-8)] * 2, dtype)
    blocks[1, 0] = 0
    b = np.float32(np.cos(np.arange(80)))
    expected = np.linalg.solve(dense(blocks[0]), b)
    with enable_x64(was_double):
        saved = pickle.dumps(made := ours.factor(blocks, on_error="nan"))
    with enable_x64(is_double):
        opened, vector = pickle.loads(saved), jnp.asarray(b, float)
        for found in (made.solve(vector), jax.jit(ours.Factorization.solve)(opened, vector)):
            assert jnp.isnan(found[1]).all() and jnp.finfo(found.dtype).bits == 32 << is_double
            assert_close(np.asarray(found[0]), expected, 1e-5)


def test_a_factorization_that_jax_has_rounded():
    """As it does when it opens a pickle from 1.0.0 without x64."""

    def round_factorization(blocks):
        with enable_x64():
            leaves = jax.device_get(ours.factor(blocks))
        return jax.tree.map(jnp.asarray, leaves)

    blocks, b = easy(2, 5), np.ones(10)
    usable = round_factorization(blocks)
    assert_close(np.asarray(usable.solve(b)), np.linalg.solve(dense(blocks), b), 1e-5)
    for lost in (smooth_kernel(1, 10, 6, 1e-6), 1e-44 * blocks):
        opened = pickle.loads(pickle.dumps(round_factorization(lost)))
        with pytest.raises(ValueError, match="made with jax_enable_x64"):
            opened.solve(b)
    with pytest.raises(ValueError, match="made with jax_enable_x64"):
        jax.jit(ours.Factorization.solve)(usable, b)
