"""`factor`, `solve`, `logdet` and `logpdf` for JAX arrays, under JAX's transforms.

``R`` is the Hermitian positive definite matrix whose first block column is the ``(n, m, m)``
``blocks``, and has ``N = n m`` rows. Leading axes are a batch, and broadcast.

The work is in float64, and results have the inputs' precision. With ``jax_enable_x64`` there are
derivatives of every order, and only factoring needs to call back to the host (NumPy, on the CPU).
Without it there are only first derivatives, and all the work is done on the host.
"""

from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

try:
    import jax
except ImportError as error:
    raise ImportError("blocktoeplitz.jax needs the 'jax' extra: pip install jax") from error
import jax.numpy as jnp

from ._base import checks
from ._frameworks import calls, host, jax_native, jax_on_host, jax_with_gaps, with_gaps
from ._frameworks.jax_primitives import is_traced, require_finite, with_rule
from ._linalg.matrix import BlockToeplitz

__all__ = ["Factorization", "factor", "logdet", "logpdf", "solve"]

_NARROW_FLOATS = (np.float16, np.float32, np.complex64)


def _inexact(value: Any) -> Any:
    """As a float or complex array. A constant that JAX might round is left to NumPy."""
    value = value.blocks if isinstance(value, BlockToeplitz) else value
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    if not is_jax and str(getattr(value, "dtype", "")) != "bfloat16":
        value = checks.numeric(value, "an input")
        if value.dtype not in _NARROW_FLOATS:
            return checks.floating(value, "an input")
    with jax.ensure_compile_time_eval():  # a constant stays one, so `jit` factors it only once
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, np.inexact) else array.astype(float)


def _evaluate(kind: str, dtype: np.dtype, checks_rows: bool, state: Any, x: Any) -> Any:
    engine = jax_native if isinstance(state, jax_native.State) else jax_on_host
    result = calls.evaluate(jnp, kind, engine.matrices(state), x, checks_rows)
    result = result.astype(dtype if kind == "solve" else jnp.finfo(dtype).dtype)
    return jnp.where(jnp.isfinite(result), result, np.nan) if checks_rows else result


_compiled = jax.jit(_evaluate, static_argnums=(0, 1, 2))


class Factorization:
    """A factored matrix ``R``, or a batch of them, as `factor` returns it.

    ``R`` includes the loading. It is a pytree, to close over or to pass through `jit`, `scan` and
    `vmap`, and gradients flow through its members to the blocks and the loading.

    Examples
    --------
    >>> f = factor(jnp.array([2.0, 1.0]))
    >>> print(f"{jax.jit(lambda f, x: f.logpdf(x))(f, jnp.ones(2)):.4f}")
    -2.7205
    """

    def __init__(self, state: Any, like: np.dtype) -> None:
        """``like`` is the dtype of the blocks."""
        self._state, self._dtype = state, like

    def __getstate__(self) -> dict[str, Any]:
        # As NumPy arrays, since JAX rounds its own when it unpickles them without x64.
        return {"_state": jax.device_get(self._state), "_like": (self._dtype,)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        state, self._dtype = saved["_state"], saved["_like"][0]
        with suppress(ValueError):  # it still opens, and raises when it is used
            state = jax_on_host.adopt(state)
        self._state = jax.tree.map(jnp.asarray, state)

    def tree_flatten(self) -> tuple[Any, Any]:
        """Split it into arrays and static data, as JAX's pytree protocol requires."""
        return (self._state,), self._dtype

    @classmethod
    def tree_unflatten(cls, dtype: np.dtype, children: Any) -> "Factorization":
        """Rebuild it from what `tree_flatten` gave."""
        return cls(children[0], dtype)

    def _result(self, kind: str, x: Any, on_error: str | None = None) -> jax.Array:
        """What ``kind`` names. With no ``on_error``, the vectors and the result are unchecked."""
        state, dtype = jax_on_host.adopt(self._state), jax.dtypes.canonicalize_dtype(self._dtype)
        if x is not None:
            x = _inexact(x)
            dtype = jnp.promote_types(dtype, jax.dtypes.canonicalize_dtype(x.dtype))
            if on_error == "raise":
                require_finite(calls.NAMES[kind][0], x)
        # A host call that is not compiled keeps the type of its warnings, and a NumPy x's digits.
        is_eager = isinstance(state, jax_on_host.State) and (
            isinstance(x, np.ndarray) or not is_traced(state, x)
        )
        result = (_evaluate if is_eager else _compiled)(kind, dtype, on_error == "nan", state, x)
        if x is not None and on_error == "raise":
            require_finite(calls.NAMES[kind][1], result, True)
        # A rule stops `linear_transpose` with a clear error, before that reaches the checks.
        is_checked = on_error is not None and is_traced(result)
        return with_rule(lambda _, tangent: tangent, result, result) if is_checked else result

    def solve(self, b: Any) -> jax.Array:
        """Return ``R^-1 b``, in O(m N + N log n) for each column.

        Parameters
        ----------
        b : (N,) or (..., N, k) Array
            The right-hand sides. They are not checked: NaN in a column gives NaN in its solution.

        Returns
        -------
        x : (..., N) or (..., N, k) Array
            The batch axes of ``b`` broadcast against those of the matrices.

        Examples
        --------
        >>> factor(jnp.array([2.0, 1.0])).solve(jnp.array([3.0, 3.0])).shape[0]
        2
        """
        return self._result("solve", b)

    def logpdf(self, x: Any) -> jax.Array:
        """Return the zero-mean Gaussian log-density of each series, for the cost of one solve each.

        Parameters
        ----------
        x : (..., n, m) Array
            Or ``(n,)`` when ``m`` is 1. It is not checked: NaN in a series gives NaN.

        Returns
        -------
        logpdf : (...) Array
            As the function `logpdf` defines it.

        Examples
        --------
        >>> print(f"{factor(jnp.array([2.0, 1.0])).logpdf(jnp.array([1.0, 1.0])):.4f}")
        -2.7205
        """
        return self._result("logpdf", x)

    @property
    def logdet(self) -> jax.Array:
        """The log-determinant ``log det R`` of each matrix, with the batch's shape."""
        return self._result("logdet", None)


# Not as a decorator, which would hide the class from the reference, built without JAX.
jax.tree_util.register_pytree_node_class(Factorization)


def _factor(blocks: Any, loading: Any, on_error: str, x: Any = None) -> Factorization:
    """``x`` is the vectors that the factorization is for, if they are known."""
    raises, blocks, loading = host.raises(on_error), _inexact(blocks), _inexact(loading)
    engine = jax_native if jax.config.jax_enable_x64 else jax_on_host
    with nullcontext() if is_traced(blocks, loading) else jax.ensure_compile_time_eval():
        given = calls.with_one_batch(jnp, blocks, loading)
        calls.warn_if_loading_is_noise(blocks, loading, x)
        return Factorization(
            engine.factor(*given, raises), jax.dtypes.canonicalize_dtype(blocks.dtype)
        )


def _once(kind: str, blocks: Any, loading: Any, on_error: str, x: Any) -> jax.Array:
    x = None if kind == "logdet" else _inexact(x)
    return _factor(blocks, loading, on_error, x)._result(kind, x, on_error)


def factor(blocks: Any, *, loading: Any = 0.0, on_error: str = "raise") -> Factorization:
    """Factor ``R + loading * I`` once, for many solves, with gradients in blocks and loading.

    It costs one `blocktoeplitz.factor` for each matrix. It warns if a matrix is so nearly singular
    that solutions will miss a backward error of 1e-14.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) Array, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    loading : float or Array
        The amount to add to the diagonal, at least 0. It broadcasts against the batch, so a vector
        gives a batch of matrices, and not a variance for each sample.
    on_error : {"raise", "nan"}
        What to do if a matrix is not finite, Hermitian and positive definite. With ``"nan"`` its
        results are NaN, it adds nothing to any gradient, and the rest of the batch is unaffected.

    Returns
    -------
    Factorization
        This module's own class, not `blocktoeplitz.Factorization`.

    Examples
    --------
    >>> print(f"{factor(jnp.array([2.0, 1.0])).solve(jnp.array([3.0, 3.0])).sum():.4f}")
    2.0000
    """
    return _factor(blocks, loading, on_error)


def solve(blocks: Any, b: Any, *, loading: Any = 0.0, on_error: str = "raise") -> jax.Array:
    """Return ``(R + loading * I)^-1 b``.

    It costs a `factor` for each matrix, and O(m N + N log n) for each column. The backward pass
    costs one more solve and one correlation.

    Parameters
    ----------
    blocks, loading
        As for `factor`.
    b : (N,) or (..., N, k) Array
        The right-hand sides. Their batch axes broadcast against those of ``blocks``.
    on_error : {"raise", "nan"}
        As for `factor`. It also covers a column that is not finite, or whose solution overflows.

    Returns
    -------
    x : (..., N) or (..., N, k) Array

    Examples
    --------
    >>> gradient = jax.grad(lambda c: solve(c, jnp.array([3.0, 3.0])).sum())
    >>> print((3 * gradient(jnp.array([2.0, 1.0]))).round(5))
    [-2. -2.]
    """
    return _once("solve", blocks, loading, on_error, b)


def logdet(blocks: Any, *, loading: Any = 0.0, on_error: str = "raise") -> jax.Array:
    """Return ``log det(R + loading * I)`` for each matrix, with the batch's shape.

    The arguments are those of `factor`. It costs a `factor` for each matrix, and its gradient one
    correlation.

    Examples
    --------
    >>> print(f"{logdet(jnp.array([2.0, 1.0])):.4f}")
    1.0986
    """
    return _once("logdet", blocks, loading, on_error, None)


def logpdf(
    blocks: Any,
    x: Any,
    *,
    loading: Any = 0.0,
    on_error: str = "raise",
    nan_policy: str = "raise",
    noise: Any = None,
) -> jax.Array:
    """Return the log-density of each series under a Gaussian of covariance ``R + loading * I``.

    With ``C`` that covariance, it is ``-(N log 2pi + log det C + x^T C^-1 x) / 2``, or for complex
    blocks ``-(N log pi + log det C + x^H C^-1 x)``. It costs a `factor` for each matrix and a solve
    for each series, and its gradient one correlation.

    Parameters
    ----------
    blocks, loading
        As for `factor`.
    x : (..., n, m) Array
        The series, of mean zero; or ``(n,)`` when ``m`` is 1. Their batch axes broadcast against
        those of ``blocks``.
    on_error : {"raise", "nan"}
        As for `factor`. It also covers a bad series or bad noise, and a result that overflows.
    nan_policy : {"raise", "omit"}
        ``"omit"`` gives the exact density of the entries that are not NaN.
    noise : Array, optional
        A variance of zero or more for each entry, which broadcasts against ``x`` and adds to the
        diagonal of ``C``. With ``noise`` or ``"omit"``, all the work is done on the CPU, at the
        cost of `blocktoeplitz.StationaryGaussian.logpdf`, and there are only first derivatives.

    Returns
    -------
    logpdf : (...) Array

    Examples
    --------
    >>> print(f"{logpdf(jnp.array([2.0, 1.0]), jnp.array([1.0, 1.0])):.4f}")
    -2.7205
    """
    has_gaps = with_gaps.is_needed(nan_policy, noise)
    x, noise, blocks, loading = map(_inexact, (x, 0.0 if noise is None else noise, blocks, loading))
    if not (has_gaps or jax_with_gaps.is_quicker(x, blocks, loading)):
        return _once("logpdf", blocks, loading, on_error, x)
    arrays = with_gaps.arrange(jnp, x, noise, *calls.with_one_batch(jnp, blocks, loading))
    calls.warn_if_loading_is_noise(blocks, loading, x)
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(blocks.dtype, x.dtype))
    result = jax_with_gaps.logpdf(arrays, nan_policy, host.raises(on_error), has_gaps)
    result = result.astype(jnp.finfo(dtype).dtype)
    if on_error == "raise":
        require_finite(calls.NAMES["logpdf"][1], result, True)
    return jnp.where(jnp.isfinite(result), result, np.nan)
