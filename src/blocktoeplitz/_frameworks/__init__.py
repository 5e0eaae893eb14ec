"""What `blocktoeplitz.torch` and `blocktoeplitz.jax` are made of.

The *host* is NumPy and our own kernels, on the CPU. A call takes one of two routes.

On the *native* route (`torch_native`, `jax_native`), one call to `host` factors a batch and returns
the first and last block columns of each inverse. The rest is the framework's own arithmetic,
written once in `algebra`. Each framework adds its rules for derivatives, which are stated in terms
of solves and products, and so hold to any order.

On the other, `on_host` gives values and first derivatives by our own kernels. JAX needs that
without float64 (`jax_on_host`), and PyTorch is quicker with it when nothing is tracing the call
(`torch_eager`). A density with gaps or noise is always found on the host, by `with_gaps`, which
keeps no factorization and so finds the gradients together with the value.

Throughout, ``kind`` is ``"solve"``, ``"logdet"`` or ``"logpdf"``. In a rule for a derivative,
``x_tangent`` is a change of ``x``, and ``x_grad`` is the gradient of the loss in ``x``.
"""
