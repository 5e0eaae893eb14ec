"""All that needs Numba. With native kernels, nothing here is ever imported."""
