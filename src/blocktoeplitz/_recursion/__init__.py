"""The recursion, on a matrix scaled so that its diagonal is near 1.

`quadratic` takes the steps by rotations, and `superfast` by doubling, with the FFT products of
`products`. `cholesky` runs the steps again for the Cholesky factor. The package `_kernels.schur`
defines rows, residuals and steps, and its `runs` defines runs, departures and gain.
"""
