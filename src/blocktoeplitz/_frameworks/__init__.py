"""What `blocktoeplitz.torch` and `blocktoeplitz.jax` are made of.

One call to the `host` factors a batch, and returns the generator of each inverse. The rest is the
framework's own arithmetic, written once in `algebra`. Each framework adds its rules for
derivatives, which are stated in terms of solves and products, and so hold to any order.
"""
