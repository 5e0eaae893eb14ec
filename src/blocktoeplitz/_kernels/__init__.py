"""Numba kernels. They allocate nothing, release the GIL, and return a status rather than raise."""
