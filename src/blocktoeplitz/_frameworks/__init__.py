"""What `blocktoeplitz.torch` and `blocktoeplitz.jax` are made of.

One call to the `host` factors a batch, and returns the generator of each inverse. The rest is the
framework's own arithmetic, written once in `algebra`. Each framework adds its rules for
derivatives, which are stated in terms of solves and products, and so hold to any order.

`on_host` has values and first derivatives by our own kernels instead. JAX needs that without
float64, and PyTorch is quicker with it when nothing is tracing the call.
"""
