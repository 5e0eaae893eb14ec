"""What is kept from call to call, and workspaces of exactly the stated size."""

import gc
import tracemalloc

import numpy as np
import pytest

import blocktoeplitz as bt
from blocktoeplitz._base import workspace
from blocktoeplitz._base.routines import cholesky_in_place
from blocktoeplitz._kernels.fft import twiddles

from ..matrices import BOUND, assert_close, backward_error, dense, easy, noise
from ..norms import spectral_norm


def test_the_tests_get_exact_workspaces_of_nan():
    work = workspace.borrow(24)
    assert work.shape == (24,) and np.isnan(work).all()


@pytest.mark.parametrize("m", range(1, 9))
@pytest.mark.parametrize("n", [3, 5, 37, 150])
def test_a_first_solve_that_needs_corrections(m, n, dtype, tmp_path):
    rng = np.random.default_rng(m)
    waves = np.exp(1j * np.outer(np.arange(n), rng.uniform(0, 3, 6)))
    steering = noise(rng, (6, m), complex)
    blocks = np.einsum("ts,si,sj->tij", waves, steering, steering.conj()) / 12
    blocks = blocks if dtype is complex else blocks.real
    r, b = dense(blocks) + 1e-7 * np.eye(m * n), noise(rng, (m * n, 3), dtype)
    (f := bt.factor(blocks, loading=1e-7)).save(tmp_path / "f.npz")
    b[:, 0] = r @ b[:, 0]
    norm = spectral_norm(r)
    if m * n >= 20 and n > 3:  # three blocks take the lattice, which needs no correction
        assert backward_error(r, f.solve(b, refine=False), b, norm) > BOUND
    x = [each.solve(b) for each in (bt.factor(f.matrix), bt.load(tmp_path / "f.npz"), f)]
    x = np.column_stack([*x, bt.solve(f.matrix, b[:, 0])])
    assert backward_error(r, x, np.column_stack([b, b, b, b[:, 0]]), norm) <= BOUND


@pytest.mark.kept_workspaces
def test_a_long_solve_leaves_no_more_than_the_manual_says():
    c = 0.5 ** np.minimum(np.arange(1_200_000), 1000.0)
    bt.factor(c[:300_000]).solve(c[:300_000])  # so that no compile is counted
    tracemalloc.start()
    try:
        assert abs(bt.factor(c).solve(c)[0] - 1) < 1e-12
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] <= 64e6
    finally:
        tracemalloc.stop()
    assert sum(work.nbytes for work in workspace._spare) + twiddles._kept.nbytes <= 64e6
    assert not twiddles._in_use


def test_a_large_dense_factor_goes_by_panels(dtype, tune):
    tune(DENSE_PANEL=7)
    r = dense(easy(5, 9, dtype))
    lower = np.asfortranarray(np.where(np.tri(45), r, np.nan))
    assert not cholesky_in_place(lower)
    assert_close(lower, np.linalg.cholesky(r))
    r[30, 30] = -1
    assert cholesky_in_place(np.asfortranarray(r)) == 31
