"""Block Toeplitz matrices that need not be definite, Hermitian or square.

This layer is above the time series, since least squares with such a matrix is fitting a filter.
"""
