"""Derivatives across devices. It runs as a program, since JAX fixes their number as it starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import blocktoeplitz.jax as ours

from ..matrices import assert_close
from .cases import dense_result, problem

FIXED, _, SERIES = problem((), (), (4, 5, 2), float)


def loss(result, scales, x):
    blocks, loading = FIXED * scales.sum(), scales.prod()
    return (
        jnp.sin(result("solve", blocks, loading, x.reshape(-1, 10, 1))).sum()
        + result("logdet", blocks, loading)
        + result("logpdf", blocks, loading, SERIES).sum()
        + result("logpdf", FIXED, np.array(0.1), x).sum()
    )


def assert_like_dense(transform, x=SERIES):
    def results(result):
        function = jax.jit(transform(lambda *given: loss(result, *given)))
        return jax.tree.leaves(function(jnp.array([0.5, 1.5]), x))

    found = results(lambda kind, c, loading, *x: getattr(ours, kind)(c, *x, loading=loading))
    for one, other in zip(found, results(lambda *given: dense_result(jnp, *given)), strict=True):
        assert_close(np.asarray(one), other, 1e-11 if jax.config.jax_enable_x64 else 2e-5)


def main():
    whole, rows, columns = PartitionSpec(), PartitionSpec("rows"), PartitionSpec("columns")
    mesh = jax.make_mesh((2, 2), ("rows", "columns"), axis_types=(AxisType.Auto,) * 2)

    def summed(function, *specs):
        def total(*given):
            return lax.psum(lax.psum(function(*given), "rows"), "columns")

        return jax.shard_map(total, mesh=mesh, in_specs=specs, out_specs=whole)

    for specs in ((whole, rows), (columns, rows)):
        assert_like_dense(lambda f, specs=specs: jax.value_and_grad(summed(f, *specs), (0, 1)))

    mesh = jax.make_mesh((2, 2), ("rows", "columns"), axis_types=(AxisType.Explicit,) * 2)
    with jax.set_mesh(mesh):
        x = jax.device_put(SERIES, NamedSharding(mesh, rows))
        assert_like_dense(lambda f: jax.jacfwd(summed(f, whole, rows)), x)
        found = jax.jit(jax.grad(lambda x: ours.logpdf(FIXED, x).sum()))(x)
    expected = jax.grad(lambda x: dense_result(jnp, "logpdf", FIXED, np.array(0), x).sum())(SERIES)
    assert_close(np.asarray(found), expected, 1e-5)


if __name__ == "__main__":
    main()
