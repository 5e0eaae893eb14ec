"""Polynomial products and correlation.

From here up, matrix sequences are laid out ``(rows, columns, time)``. So ``lags``, the first
block row of the matrix, is ``(m, m, n)``, and ``k`` right-hand sides are ``(m, k, n)``.
"""
