"""What people use today, each written as well as we know how."""

import contextlib
import importlib
import os
from unittest import mock

import ctrlsys
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg

import blocktoeplitz as bt

LARGEST_DENSE = 8200


def build(blocks):
    """The dense matrix in Fortran order, by one strided copy."""
    n, m, _ = blocks.shape
    lags = np.concatenate([blocks[:0:-1].conj(), blocks.swapaxes(1, 2)]).swapaxes(0, 1)
    windows = np.lib.stride_tricks.sliding_window_view(lags.reshape(m, -1), n * m, axis=1)
    return windows[:, ::-m].swapaxes(0, 1).copy().reshape(n * m, -1).T


def cholesky(matrix, overwrite=False):
    return scipy.linalg.cho_factor(matrix, lower=True, overwrite_a=overwrite, check_finite=False)


def dense_solve(matrix, b, overwrite=False):
    return scipy.linalg.cho_solve(cholesky(matrix, overwrite), b, check_finite=False)


def dense_logdet(blocks):
    return 2 * np.log(cholesky(build(blocks), True)[0].diagonal().real).sum()


def mb02ed(blocks, b):
    """SLICOT's solver; NaN where it finds the matrix indefinite."""
    n, m, _ = blocks.shape
    column, rhs = (np.array(a.reshape(n * m, -1), order="F") for a in (blocks, b))
    x, _, info = ctrlsys.mb02ed("C", m, n, rhs.shape[1], column, rhs)
    return x.reshape(b.shape) * (np.nan if info else 1)


def mb02id(column, row, b):
    """SLICOT's least squares for a scalar matrix. ``row`` lacks the first entry."""
    r, c = len(column), row.size + 1
    given = (np.array(a, order="F") for a in (column, row, b[:, None], np.zeros((c, 1))))
    x, _, info = ctrlsys.mb02id("O", 1, 1, r, c, *given)
    return x[:c, 0] * (np.nan if info else 1)


def hector():
    """Its superfast solver, or None if it is not installed."""
    with contextlib.suppress(ImportError), mock.patch.dict(os.environ):  # it limits the threads
        return importlib.import_module("hector._schur_gsa").SchurGSA


def direct_solvers(blocks, b):
    """Every peer that takes this system; dense Cholesky is handed the matrix ready."""
    n, m, _ = blocks.shape
    found = {}
    if blocks.dtype.kind != "c":
        found["MB02ED"] = lambda: mb02ed(blocks, b)
    if n * m <= LARGEST_DENSE:
        matrix = build(blocks)
        found["dense Cholesky"] = lambda: dense_solve(matrix, b)
    if m == 1:
        found["solve_toeplitz"] = lambda: scipy.linalg.solve_toeplitz(blocks.ravel(), b, False)
    return found


def circulant_cg(blocks, b, residual):
    """Conjugate gradients with T. Chan's preconditioner, for a real matrix, to that residual."""
    n, m, _ = blocks.shape
    length, above = scipy.fft.next_fast_len(2 * n - 1, True), blocks[:0:-1].swapaxes(1, 2)
    embedded = np.concatenate([blocks, np.zeros((length - 2 * n + 1, m, m)), above])
    share = (np.arange(n) / n)[:, None, None]
    chan = (1 - share) * blocks
    chan[1:] += share[1:] * above
    spectrum = scipy.fft.rfft(embedded, axis=0)
    inverse = np.linalg.inv(scipy.fft.rfft(chan, axis=0))

    def apply(matrices, x, size):
        product = matrices @ scipy.fft.rfft(x, size, axis=0)[:, :, None]
        return scipy.fft.irfft(product[:, :, 0], size, axis=0)[:n]

    r = b.reshape(n, m).copy()
    x, direction, previous = np.zeros_like(r), 0, 1
    while np.linalg.norm(r) > residual:
        z = apply(inverse, r, n)
        energy = np.vdot(r, z)
        direction = z + energy / previous * direction
        image = apply(spectrum, direction, length)
        size, previous = energy / np.vdot(direction, image), energy
        x += size * direction
        r -= size * image
    return x.ravel()


def norm(blocks):
    """The 2-norm, roughly."""
    return scipy.sparse.linalg.eigsh(bt.BlockToeplitz(blocks), 1, tol=1e-2)[0][0]


def residual_check(blocks, b, tolerance=1e-11):
    matrix = bt.BlockToeplitz(blocks)

    def check(x):
        assert np.linalg.norm(matrix @ x - b) <= tolerance * np.linalg.norm(b)

    return check


def agreement(expected, tolerance=1e-9):
    def check(value):
        assert np.abs(value - expected).max() <= tolerance * np.abs(expected).max()

    return check
