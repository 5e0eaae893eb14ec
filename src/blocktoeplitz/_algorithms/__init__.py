"""Algorithms on checked arrays, scaled so that the diagonal of the matrix is near 1.

Matrix sequences are laid out ``(rows, columns, time)``. So ``lags``, the first block row of
the matrix, is ``(m, m, n)``, and ``k`` right-hand sides are ``(m, k, n)``.
"""
